"""Selection by a response: report the rows whose unseen response is above a threshold."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.from_rows import plan_and_run
from ecot_framework.api.result import Result
from ecot_framework.api.rows import encode
from ecot_framework.data.anonymous import Seed, seed_from
from ecot_framework.data.containers import as_rows, check_order, index_of
from ecot_framework.data.inputs import Data
from ecot_framework.data.scores import comparable
from ecot_framework.data.side import by_side, without_column
from ecot_framework.errors import InputError, collecting, positions
from ecot_framework.numerics.arrays import Array, is_sparse, take
from ecot_framework.numerics.compute import on_cores
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import as_stored
from ecot_framework.planning import options
from ecot_framework.planning.settings import settings_of
from ecot_framework.registry.entries import ErrorRate, Tester
from ecot_framework.scoring.builder import Builder

_SIDES = ("test", "labelled")


def _thresholds_by_side(above: Any, sizes: Mapping[str, int]) -> dict[str, Array]:
    if isinstance(above, Mapping):
        given = by_side(above, "above, if it is no number,", _SIDES)
    elif np.ndim(above):
        raise InputError('above must be a number, or {"test": ..., "labelled": ...} with a threshold for each row.')
    else:
        given = dict.fromkeys(_SIDES, above)
    thresholds = {}
    for side in _SIDES:
        values: Any = given.get(side)
        thresholds[side] = as_stored(values if np.ndim(values) else np.full(sizes[side], values), f"{side} thresholds")
    return thresholds


def _check_numbers(values: Array, what: str, side: str, size: int) -> None:
    if len(values) != size:
        raise InputError(f"There are {len(values):,} {what} for {size:,} {side} rows. Give one a row.")
    infinite = np.flatnonzero(np.isinf(values))
    if len(infinite):
        raise InputError(f"The {what} are infinite at {positions(infinite)}. Replace them with finite numbers.")


def _responses_and_thresholds(response: Any, above: Any, sizes: Mapping[str, int]) -> tuple[Array, Array, Array]:
    """The responses, and the labelled and the test rows' thresholds, all at one precision."""
    thresholds = _thresholds_by_side(above, sizes)
    arrays = {"responses": as_stored(response, "responses of the labelled rows")}
    _check_numbers(arrays["responses"], "responses", "labelled", sizes["labelled"])
    for side in _SIDES:
        _check_numbers(thresholds[side], f"{side} thresholds", side, sizes[side])
        arrays[f"{side} thresholds"] = thresholds[side]
    arrays = comparable(arrays, "responses and thresholds", quietly=not isinstance(above, Mapping))
    return arrays["responses"], arrays["labelled thresholds"], arrays["test thresholds"]


def _check_both_classes(response: Array, is_null: Array) -> None:
    if is_null.any() and not is_null.all():
        return
    span = f"They run from {response.min():g} to {response.max():g}" if len(response) else "There are none"
    which = "No labelled row's response is" if is_null.all() else "Every labelled row's response is"
    raise InputError(f"{which} above its threshold. {span}: choose a threshold between those.")


def _split(values: Any, is_null: Array, name: str) -> dict[str, Any]:
    """A dict of values for the test and the labelled rows, as one for the test rows, the nulls and the non-nulls."""
    sides = by_side(values, name, _SIDES)
    labelled = sides.get("labelled", ())
    if len(labelled) != len(is_null):
        raise InputError(f"There are {len(labelled):,} labelled {name} for {len(is_null):,} rows. Give one a row.")
    if isinstance(labelled, list | tuple):
        labelled = pd.Series(labelled, dtype=object)
    elif not hasattr(labelled, "iloc"):
        labelled = np.asanyarray(labelled)
    missing = np.flatnonzero(pd.isna(labelled))
    if name == "groups" and len(missing):
        raise InputError(f"The labelled groups are missing at {positions(missing)}. Give every row a group.")
    return {"test": sides.get("test"), "null": labelled[is_null], "non_null": labelled[~is_null]}


def split_by_response(
    builder: Builder, test: Any, labelled: Any, response: Any, above: Any, groups: Any
) -> tuple[Data, Array]:
    """The encoded rows, where labelled rows at or below their threshold are the known nulls; and the mask of those."""
    settings = settings_of(builder, groups=groups)
    groups, is_embedded = settings.groups, settings.embed is not None
    if isinstance(groups, str):
        sides, columns = without_column({"test": test, "labelled": labelled}, groups)
        test, labelled, groups = sides["test"], sides["labelled"], {"test": [], **columns}
    check_order(response, labelled, "responses")
    rows = as_rows(labelled, "labelled", keep_objects=is_embedded)
    rows = rows.tocsr() if is_sparse(rows) else rows
    sizes = {"labelled": rows.shape[0], "test": as_rows(test, "test", keep_objects=is_embedded).shape[0]}
    response, thresholds, test_thresholds = _responses_and_thresholds(response, above, sizes)
    is_null = response <= thresholds
    _check_both_classes(response, is_null)

    if isinstance(groups, Mapping):
        groups = _split(groups, is_null, "groups")
    nulls_first = np.argsort(~is_null, kind="stable")
    data = encode(builder, test, take(rows, is_null), take(rows, ~is_null), groups, labelled_order=nulls_first)
    side = attrs.evolve(
        data.side,
        response=np.append(response[nulls_first], np.full(sizes["test"], np.nan)),
        thresholds=np.append(thresholds[nulls_first], test_thresholds),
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
    error_rate: str | ErrorRate | None = None,
    tester: str | Tester | None = None,
) -> Result:
    """Report the test rows whose unseen response is above a threshold, with an error rate at most `alpha`.

    A row is null if its response is at most its threshold (Jin and Candes). The labelled rows must be a random sample
    of the population that the test rows come from.

    Args:
        test: The rows to choose from, in any form that `conformal_test` takes.
        labelled: Rows whose response is known.
        response: Their responses.
        above: The threshold: a number, or `{"test": ..., "labelled": ...}` with one for each row.
        method: "auto", "cfbh", "acs", or any other method, which then sees only which labelled rows are null.
        alpha: The bound on the error rate.
        error_rate: As in `conformal_test`. By default, the FDR.
        tester: As in `conformal_test`.
        weights: As in `conformal_test`, with arrays under the keys "test" and "labelled".
        groups: A column's name, or the groups under those keys.
        rng: A seed or a Generator.
        n_jobs: The cores to use.

    Returns:
        The findings, in the order of the test rows, with the plan that was followed.

    >>> x = np.random.default_rng(0).normal(size=(600, 2))
    >>> y = x[:, 0] + x[:, 1] / 10
    >>> result = conformal_select(x[:200], x[200:], y[200:], above=0.5, rng=0)
    >>> bool(result.rejected[y[:200] > 1].all())
    True
    """
    with on_cores(n_jobs), collecting() as warnings:
        builder, seed = options.method(method), seed_from(rng)
        data, is_null = split_by_response(builder, test, labelled, response, above, groups)
        weights = settings_of(builder, weights=weights).weights
        if isinstance(weights, Mapping):
            weights = _split(weights, is_null, "weights")
        result = plan_and_run(builder, data, alpha, seed, weights=weights, error_rate=error_rate, tester=tester)
    return attrs.evolve(result, warnings=tuple(warnings))
