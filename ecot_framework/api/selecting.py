"""Selection by a response: report the rows whose unseen response is above a threshold."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.checks import check_before_fitting, check_scores
from ecot_framework.api.findings import Finisher, with_context
from ecot_framework.api.procedures import fit_steps
from ecot_framework.api.result import Result
from ecot_framework.api.rows import encode
from ecot_framework.data.anonymous import Seed, seed_from
from ecot_framework.data.containers import as_rows, check_order, index_of
from ecot_framework.data.inputs import Data
from ecot_framework.data.scores import comparable
from ecot_framework.data.side import by_side, without_column
from ecot_framework.errors import InputError, collecting, positions
from ecot_framework.numerics.arrays import Array, take
from ecot_framework.numerics.compute import on_cores
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import as_stored
from ecot_framework.planning import options
from ecot_framework.planning.planner import plan_steps, traits_of
from ecot_framework.scoring.builder import Builder

_SIDES = ("test", "labelled")


def _numbers(response: Any, above: Any, sizes: Mapping[str, int]) -> tuple[Array, Array, Array]:
    """The responses, and the labelled and the test rows' thresholds, all at one precision."""
    given = by_side(above, "above, if it is no number,", _SIDES) if isinstance(above, Mapping) else None
    if given is None and np.ndim(above):
        raise InputError('above must be a number, or {"test": ..., "labelled": ...} with a threshold for each row.')
    arrays = {"responses": as_stored(response, "responses of the labelled rows")}
    for whose in _SIDES:
        own: Any = above if given is None else given.get(whose)
        arrays[f"{whose} thresholds"] = as_stored(
            np.full(sizes[whose], own) if not np.ndim(own) else own, f"{whose} thresholds"
        )
    for (what, values), whose in zip(arrays.items(), ("labelled", *_SIDES), strict=True):
        if len(values) != sizes[whose]:
            raise InputError(f"There are {len(values):,} {what} for {sizes[whose]:,} {whose} rows. Give one a row.")
        if len(infinite := np.flatnonzero(np.isinf(values))):
            raise InputError(f"The {what} are infinite at {positions(infinite)}. Replace them with finite numbers.")
    alike = comparable(arrays, "responses and thresholds", quietly=given is None)
    return alike["responses"], alike["labelled thresholds"], alike["test thresholds"]


def _split(values: Any, is_null: Array, name: str) -> dict[str, Any]:
    """A dict of values for the test and the labelled rows, as one for the test rows, the nulls and the non-nulls."""
    given = by_side(values, name, _SIDES)
    labelled = given.get("labelled", ())
    if len(labelled) != len(is_null):
        raise InputError(f"There are {len(labelled):,} labelled {name} for {len(is_null):,} rows. Give one a row.")
    if isinstance(labelled, list | tuple):
        labelled = pd.Series(labelled, dtype=object)
    elif not hasattr(labelled, "iloc"):
        labelled = np.asanyarray(labelled)
    if name == "groups" and len(missing := np.flatnonzero(pd.isna(labelled))):
        raise InputError(f"The labelled groups are missing at {positions(missing)}. Give every row a group.")
    return {"test": given.get("test"), "null": labelled[is_null], "non_null": labelled[~is_null]}


def split_by_response(
    builder: Builder, test: Any, labelled: Any, response: Any, above: Any, groups: Any
) -> tuple[Data, Array]:
    """The encoded rows, where labelled rows at or below their threshold are the known nulls; and the mask of those."""
    groups = options.settings_of(builder, groups=groups).get("groups")
    if isinstance(groups, str):
        sides, groups = without_column({"test": test, "labelled": labelled}, groups)
        test, labelled, groups = sides["test"], sides["labelled"], {"test": [], **groups}
    check_order(response, labelled, "responses")
    is_embedded = "embed" in options.settings_of(builder)
    rows = as_rows(labelled, "labelled", keep_objects=is_embedded)
    sizes = {"labelled": rows.shape[0], "test": as_rows(test, "test", keep_objects=is_embedded).shape[0]}
    response, thresholds, test_thresholds = _numbers(response, above, sizes)
    is_null = response <= thresholds
    if is_null.all() or not is_null.any():
        span = f"They run from {response.min():g} to {response.max():g}" if len(response) else "There are none"
        which = "No labelled row's response is" if is_null.all() else "Every labelled row's response is"
        raise InputError(f"{which} above its threshold. {span}: choose a threshold between those.")
    rows = rows.tocsr() if hasattr(rows, "tocsr") else rows
    groups = _split(groups, is_null, "groups") if isinstance(groups, Mapping) else groups
    order = np.argsort(~is_null, kind="stable")
    data = encode(builder, test, take(rows, is_null), take(rows, ~is_null), groups, labelled_order=order)
    side = attrs.evolve(
        data.side,
        response=np.append(response[order], np.full(sizes["test"], np.nan)),
        thresholds=np.append(thresholds[order], test_thresholds),
    )
    null_index = np.flatnonzero(is_null) if index_of(labelled) is None else labelled.index[is_null]
    return attrs.evolve(data, side=side, null_index=null_index), is_null


def conformal_select(
    test: Any,
    labelled: Any,
    response: Any,
    above: Any,
    *,
    method: str | Builder = "auto",
    alpha: float = 0.1,
    weights: Any = None,
    groups: Any = None,
    rng: Seed = None,
    n_jobs: int | None = None,
) -> Result:
    """Report the test rows whose unseen response is above a threshold, with the FDR at most `alpha`.

    A row is null if its response is at most its threshold (Jin and Candes). The labelled rows must be a random sample
    of the population that the test rows come from.

    Args:
        test: The rows to choose from, in any form that `conformal_test` takes.
        labelled: Rows whose response is known.
        response: Their responses.
        above: The threshold: a number, or `{"test": ..., "labelled": ...}` with one for each row.
        method: "auto", "cfbh", "acs", or any other method, which then sees only which labelled rows are null.
        alpha: The bound on the FDR.
        weights: As in `conformal_test`, with arrays under the keys "test" and "labelled".
        groups: A column's name, or the groups under those keys.
        rng: A seed or a Generator.
        n_jobs: The cores to use.

    >>> x = np.random.default_rng(0).normal(size=(600, 2))
    >>> y = x[:, 0] + x[:, 1] / 10
    >>> result = conformal_select(x[:200], x[200:], y[200:], above=0.5, rng=0)
    >>> bool(result.rejected[y[:200] > 1].all())
    True
    """
    with on_cores(n_jobs), collecting() as warnings:
        builder, seed = options.method(method), seed_from(rng)
        data, is_null = split_by_response(builder, test, labelled, response, above, groups)
        weights = options.settings_of(builder, weights=weights).get("weights")
        weights = _split(weights, is_null, "weights") if isinstance(weights, Mapping) else weights
        steps = plan_steps(builder, data.sizes, alpha, traits_of(data), weights=weights)
        looks_sound = check_before_fitting(steps, data)
        result = Finisher.of(steps, fit_steps(steps, data, seed), seed, **data.result_labels)(alpha)
        if looks_sound:
            check_scores(result)
    return with_context(result, data, warnings)
