"""Selection by a response: report the rows whose unseen response is above a threshold."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.checks import check_result, check_rows
from ecot_framework.api.finishing import for_the_user
from ecot_framework.api.reading import embedding_function, side_arguments
from ecot_framework.api.result import Result
from ecot_framework.api.steps import run
from ecot_framework.data.auxiliary import without_columns
from ecot_framework.data.diagnostics import check_row_by_row
from ecot_framework.data.inputs import Data, prepare
from ecot_framework.data.order.anonymous import Seed, repeatable, seed_from
from ecot_framework.data.schema.containers import as_rows, check_order, index_of
from ecot_framework.data.schema.scores import comparable
from ecot_framework.data.side_data.arguments import by_side
from ecot_framework.data.side_data.losses import LossFunction
from ecot_framework.data.side_data.side import LOSSES, MARGIN, RESPONSE, THRESHOLDS, Column, Kind
from ecot_framework.data.side_data.values import encode_column
from ecot_framework.errors import InputError, collecting, positions
from ecot_framework.numerics.arrays import Array, array_or_frame, is_sparse, take
from ecot_framework.numerics.compute import on_cores
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import as_stored
from ecot_framework.planning import options
from ecot_framework.planning.labelled import rate_for_losses
from ecot_framework.planning.planner import task_for_data
from ecot_framework.planning.rates import holds_out_labelled, rate_of
from ecot_framework.planning.remembering import planned
from ecot_framework.planning.settings import settings_of
from ecot_framework.registry.entries import ErrorRate, Tester
from ecot_framework.report.provenance import SMALL_LOSS, Provenance, wanted_response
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


def _in_the_region(region: Callable[[Any], Any], response: Any) -> tuple[Any, float]:
    """What the function makes of the responses, and the threshold above which a row is in the region."""
    try:
        output = region(array_or_frame(response))
    except Exception as error:
        raise InputError(f"The function region raised {type(error).__name__}: {error}") from error
    if np.shape(output) != (len(response),):
        raise InputError(
            f"region gave the shape {np.shape(output)} for {len(response):,} responses. It gets them all at once, and "
            "must return True or a positive number for each that is wanted."
        )
    check_row_by_row("region", region, response, output)
    return output, 0.5 if np.asarray(output).dtype == bool else 0.0


def _check_both_classes(margins: Array, is_null: Array, *, has_region: bool) -> None:
    if is_null.any() and not is_null.all():
        return
    which = "No labelled row's response is" if is_null.all() else "Every labelled row's response is"
    if has_region:
        raise InputError(f"{which} in the region. Choose one that holds some of them.")
    span = f"They run from {margins.min():g} to {margins.max():g}" if len(margins) else "There are none"
    raise InputError(f"{which} above its threshold. {span}: choose a threshold between those.")


def _as_margins(margins: Array, n_test: int) -> Column:
    margins = np.append(margins, np.full(n_test, np.nan))
    return Column(values=margins, kind=Kind.LABELLED_ONLY, is_given=~np.isnan(margins))


def _columns_of_losses(response: Any, loss: LossFunction, sizes: Mapping[str, int]) -> dict[str, Column]:
    """A learner is to predict minus the loss. A row with no loss is just above the threshold of 0, and so non-null."""
    if not np.ndim(response) or len(response) != sizes["labelled"]:
        how_many = f"{len(response):,}" if np.ndim(response) else "no list of"
        raise InputError(f"There are {how_many} responses for {sizes['labelled']:,} labelled rows. Give one a row.")
    is_missing = np.asarray(pd.isna(np.asarray(response))).reshape(len(response), -1).any(axis=1)
    if is_missing.any():  # A comparison in the function would turn these into a loss without a word.
        raise InputError(f"The responses are missing at {positions(np.flatnonzero(is_missing))}. Give every row one.")
    losses = loss(response, "labelled")
    if loss.function:
        check_row_by_row("loss", loss.function, response, losses)
    margin = _as_margins(np.where(losses > 0, -losses, np.finfo(np.float32).tiny), sizes["test"])
    thresholds = Column(values=np.zeros(sum(sizes.values())))
    return {RESPONSE: margin, MARGIN: margin, THRESHOLDS: thresholds, LOSSES: _as_margins(losses, sizes["test"])}


def _columns_of_a_response(
    response: Any, above: Any, region: Any, sizes: Mapping[str, int], *, needs_classes: bool
) -> dict[str, Column]:
    """The responses, their margins and the thresholds as side data, for the labelled rows and then the test rows."""
    if (above is None) == (region is None) or callable(above) or not (region is None or callable(region)):
        raise InputError("Give either above=, a threshold, or region= or loss=, a function of the responses.")
    if region is None and np.ndim(response) > 1 and np.shape(response)[1:] != (1,):
        raise InputError(
            f"The responses must be one number a row, but their shape is {np.shape(response)}. For vectors, give "
            "region=, a function that says which are wanted, in place of a threshold."
        )
    as_given = None if region is None else encode_column("responses", {"labelled": response}, sizes)
    margins, above = (response, above) if region is None else _in_the_region(region, response)
    margins, thresholds, test_thresholds = _responses_and_thresholds(margins, above, sizes)
    if needs_classes or not len(margins):
        _check_both_classes(margins, margins <= thresholds, has_region=region is not None)
    margin = _as_margins(margins, sizes["test"])
    return {
        RESPONSE: as_given or margin,
        MARGIN: margin,
        THRESHOLDS: Column(values=np.append(thresholds, test_thresholds)),
    }


def _if_any_will_do(response: Any) -> tuple[float | None, Any]:
    """`above` and `region` where no row need be null or non-null. A number is then above 0, or else it is null."""
    if np.ndim(response) == 1 and np.asarray(response).dtype.kind == "f":
        return 0.0, None
    is_a_number = np.ndim(response) == 1 and np.asarray(response).dtype.kind in "iub"
    return None, lambda given: 1.0 * np.asarray(given) if is_a_number else np.zeros(len(given))


def _split_weights(weights: Any, is_null: Array) -> dict[str, Any]:
    """A dict of weights for the test and the labelled rows, as one for the test rows, the nulls and the non-nulls."""
    sides = by_side(weights, "weights", _SIDES)
    labelled = as_stored(sides.get("labelled", ()), "labelled weights")
    if len(labelled) != len(is_null):
        raise InputError(f"There are {len(labelled):,} labelled weights for {len(is_null):,} rows. Give one a row.")
    return {"test": sides.get("test"), "null": labelled[is_null], "non_null": labelled[~is_null]}


def split_by_response(
    builder: Builder,
    test: Any,
    labelled: Any,
    response: Any,
    above: Any,
    region: Any,
    loss: Any = None,
    auxiliary: Any = None,
    **arguments: Any,
) -> tuple[Data, Array]:
    """The encoded rows, where labelled rows whose response is not wanted are the known nulls; and the mask of those.

    The `arguments` are the `groups`, `clusters`, `side`, `tester` and `error_rate` of the call.
    """
    if loss is not None and not (callable(loss) and above is None and region is None):
        raise InputError(
            "loss must be a function of the responses, and takes the place of above= and region=. If you have the "
            "losses already, give them as the responses, with loss=lambda y: y."
        )
    settings = settings_of(builder, **arguments)
    given = side_arguments(settings, {"labelled": labelled, "test": test})
    check_order(response, labelled, "responses")
    rows, test_rows = (as_rows(given.rows[side], side, keep_objects=settings.embed is not None) for side in given.rows)
    rows = rows.tocsr() if is_sparse(rows) else rows
    n_labelled, n_test = rows.shape[0], test_rows.shape[0]
    sizes = {"labelled": n_labelled, "test": n_test}
    loss_function = None if loss is None else LossFunction(loss)
    if loss_function:
        of_the_response = _columns_of_losses(response, loss_function, sizes)
    else:
        needs_classes = not holds_out_labelled(settings)
        if above is None and region is None and not needs_classes and rate_of(settings).reads_outcome:
            above, region = _if_any_will_do(response)
        of_the_response = _columns_of_a_response(response, above, region, sizes, needs_classes=needs_classes)
    side = given.encode(sizes)[0].with_columns(of_the_response)
    is_null = (side.columns[MARGIN].values <= side.columns[THRESHOLDS].values)[:n_labelled]
    is_null |= not is_null.any()  # The nulls' place cannot be empty. `Data.is_non_null` still tells the truth.

    nulls_first = np.argsort(~is_null, kind="stable")
    embed, further = embedding_function(settings.embed), without_columns(auxiliary, given.uses)
    data = prepare(given.rows["test"], take(rows, is_null), take(rows, ~is_null), embed, nulls_first, auxiliary=further)
    return attrs.evolve(
        data,
        side=side.at(np.append(nulls_first, n_labelled + np.arange(n_test))),
        uses=data.uses | given.uses,
        loss_function=loss_function,
        null_index=np.flatnonzero(is_null) if index_of(labelled) is None else labelled.index[is_null],
    ), is_null


def conformal_select(
    test: Any,
    labelled: Any,
    response: Any,
    above: Any = None,
    *,
    region: Callable[[Any], Any] | None = None,
    method: str | Builder = "auto",
    alpha: float = 0.1,
    weights: Any = None,
    groups: Any = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    error_rate: str | ErrorRate | None = None,
    tester: str | Tester | None = None,
    side: Any = None,
    loss: Callable[[Any], Any] | None = None,
    auxiliary: Mapping[str, Any] | None = None,
    clusters: Any = None,
) -> Result:
    """Report the test rows whose unseen response is above a threshold, with an error rate at most `alpha`.

    A row is null if its response is at most its threshold (Jin and Candes). The labelled rows must be a random sample
    of the population that the test rows come from.

    Args:
        test: The rows to choose from, in any form that `conformal_test` takes.
        labelled: Rows whose response is known.
        response: Their responses: a number for each row, or with `region` a vector or a category too.
        above: The threshold: a number, or `{"test": ..., "labelled": ...}` with one for each row.
        region: In place of a threshold, a function that takes all responses and says which are wanted. It returns a
            mask, or numbers that are positive inside the region and larger further in, which tell a learner more.
        loss: In place of either, a function that takes all responses and returns their losses, from 0 to 1. `alpha`
            then bounds the mean loss of the selected rows (Bai and Jin).
        method: "auto", "cfbh", "acs", or any other method, which then sees only which labelled rows are null.
        alpha: The bound on the error rate.
        error_rate: As in `conformal_test`. By default, the FDR.
        tester: As in `conformal_test`.
        weights: As in `conformal_test`, with arrays under the keys "test" and "labelled".
        groups: A column's name, or the groups under those keys.
        side: As in `conformal_test`, with arrays under those keys.
        clusters: As `groups`, for a tester of labelled scores that allows for rows in clusters.
        auxiliary: As in `conformal_test`.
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
        rng = repeatable(rng)
        builder, seed = options.method(method), seed_from(rng)
        beside_rows = {"groups": groups, "clusters": clusters, "side": side, "auxiliary": auxiliary}
        settings = {"tester": tester, "error_rate": error_rate}
        if loss is not None:
            settings["error_rate"] = rate_for_losses(settings_of(builder, **settings))
        wanted = {"above": above, "region": region, "loss": loss}
        data, is_null = split_by_response(builder, test, labelled, response, **wanted, **beside_rows, **settings)
        weighed = settings_of(builder, weights=weights).weights
        if isinstance(weighed, Mapping):
            weighed = _split_weights(weighed, is_null)

        task, plan = planned(task_for_data(builder, data, alpha), weights=weighed, **settings)
        looks_exchangeable = check_rows(task, plan, data)
        result = run(task, plan, data, seed)
        check_result(result, with_scores=looks_exchangeable)

    given = {**wanted, "weights": weights, **beside_rows, "tester": tester, "error_rate": error_rate}
    provenance = Provenance.of_a_call("conformal_select", "test, labelled, response", data.sizes, rng, builder, given)
    in_words = SMALL_LOSS if loss else wanted_response(getattr(response, "name", None), above, region)
    return for_the_user(result, data, warnings, attrs.evolve(provenance, wanted=in_words))
