"""Metrics beside the error rate and the power.

Most are worked out from the stored masks, so a new one reruns nothing. One that takes the whole result is worked out by
the worker that has it.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.harness import streams
from ecot_framework.harness.store import LOSS, RESULT_COLUMNS, Store
from ecot_framework.harness.study import as_list
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry.entries import OUTCOME, Metric
from ecot_framework.registry.plugins import catalogue
from ecot_framework.report import error_rate
from ecot_framework.scoring.parameters import keyword_options, parameters_of

_NAMES_OF_THE_TRUTH = ("truth", "true", "y", "labels", "label", "actual", "target", "targets", "ground_truth")
# The columns that the summary or the replicates always have. A metric cannot take one of these names.
_BUILT_IN_COLUMNS = (
    *RESULT_COLUMNS,
    "fdr",
    "fdr_se",
    "dataset",
    "method",
    "replicates",
    "power_se",
    "alpha",
    "baseline",
    "gain",
    "gain_low",
    "gain_high",
    "failed",
    "guarantee",
    "flags",
    "standing",
)


def second_seed_key(key: str) -> str:
    """Return the key under which the cell with this key keeps its runs with a second seed."""
    return f"{key}/again"


def _first_parameter(function: Callable[..., float]) -> str:
    try:
        return next(iter(inspect.signature(function).parameters), "")
    except (TypeError, ValueError):
        return ""


def takes_the_result(metric: Metric) -> bool:
    """Tell from the name of its first parameter whether a metric wants the whole `Result`, and not just its mask."""
    return _first_parameter(metric.function) == "result"


def _takes_the_outcome(metric: Metric) -> bool:
    return OUTCOME in keyword_options(metric.function, 2)


def _takes_the_truth_first(function: Callable[..., float]) -> bool:
    """Tell from the name of its first parameter whether a function is written as scikit-learn's metrics are."""
    first = _first_parameter(function)
    if first == "estimator":
        raise InputError("A scorer reads a fitted estimator. Pass its function, such as sklearn.metrics.recall_score.")
    return first in _NAMES_OF_THE_TRUTH or first.endswith("_true")


def _with_the_truth_first(function: Callable[..., float], rejected: Array, truth: Array, *others: Array) -> float:
    return function(truth, rejected, *others)


def _as_metric(given: Any) -> Metric:
    """Turn a name, a function or a `Metric` into a `Metric` whose function takes (rejected, truth) in that order."""
    metric = given
    if isinstance(given, str):
        metric = catalogue().get("metric", given)
    elif callable(given):
        metric = Metric(getattr(given, "__name__", "metric"), given)
    if not isinstance(metric, Metric):
        raise InputError(f"A metric is a name, a Metric, or a function of (rejected, truth); got {given!r}.")
    if takes_the_result(metric) and metric.second_seed:
        raise InputError(f"The metric {metric.name} takes the whole result, so it cannot have a second seed as well.")
    parameter = parameters_of(metric.function).get(OUTCOME) if _takes_the_outcome(metric) else None
    if parameter and parameter.default is parameter.empty and not (takes_the_result(metric) or metric.second_seed):
        raise InputError(f"The metric {metric.name} takes the outcome, so call its first parameter result.")
    if _takes_the_truth_first(metric.function):
        return attrs.evolve(metric, function=partial(_with_the_truth_first, metric.function))
    return metric


def metrics_of(given: Any, axes: tuple[str, ...], *, has_own_rates: bool, has_streams: bool = False) -> list[Metric]:
    """Return the metrics that a study asks for, and refuse one whose column would clash with another.

    Args:
        given: A name, a function or a `Metric`; a list of them; or a dict of them by title.
        axes: The axes of the study's grid, which have columns too.
        has_own_rates: Whether the results will have columns for each method's own error rate.
        has_streams: Whether some method runs as a monitor, whose alarm brings metrics of its own.
    """
    if isinstance(given, Mapping):
        metrics = [attrs.evolve(_as_metric(item), name=str(title)) for title, item in given.items()]
    else:
        metrics = [_as_metric(item) for item in as_list(given)]
    metrics = [*(streams.METRICS if has_streams else ()), *metrics]
    used_columns = {*_BUILT_IN_COLUMNS, *axes}
    if has_own_rates:
        used_columns |= {*error_rate.OWN_COLUMNS, LOSS}
    for metric in metrics:
        columns = {metric.name, f"{metric.name}_se"}
        if clashes := columns & used_columns:
            raise InputError(f"The results have a column {min(clashes)!r} already. Give the metric another name.")
        used_columns |= columns
    return metrics


def measured(metric: Metric, *arguments: Any) -> tuple[float | None, str | None]:
    """Call a metric's function, and return its value, or None if it has none there, and any error."""
    try:
        value = metric.function(*arguments)
        if value is None or math.isnan(value):
            return None, None
        if math.isinf(value):
            raise ValueError("it is infinite")
    except (Exception, SystemExit) as raised:
        return None, f"The metric {metric.name} raised {type(raised).__name__}: {raised}"
    return float(value), None


def measured_on_a_result(metric: Metric, result: Any, truth: Array, outcome: Any) -> tuple[float | None, str | None]:
    """`measured`, for a metric that takes the whole result, and perhaps the test rows' true responses."""
    if _takes_the_outcome(metric) and outcome is not None:
        metric = attrs.evolve(metric, function=partial(metric.function, outcome=np.asarray(outcome)))
    elif _takes_the_outcome(metric) and parameters_of(metric.function)[OUTCOME].default is inspect.Parameter.empty:
        return None, f"The metric {metric.name} needs the test rows' true responses. Give the Draw an outcome."
    return measured(metric, result, truth)


def _from_masks(store: Store, key: str, replicate: int, metric: Metric, masks: Any) -> tuple[float | None, str | None]:
    if not metric.second_seed:
        return measured(metric, *masks)
    second_masks = store.masks(second_seed_key(key), replicate)
    if second_masks is None:
        return None, f"The metric {metric.name} has no value, since the run with a second seed failed."
    rejected_with_second_seed, _ = second_masks
    return measured(metric, *masks, rejected_with_second_seed)


def store_metric(store: Store, key: str, replicates: int, metric: Metric, metric_key: str) -> None:
    """Work out a metric for each successful replicate of a cell that lacks it, and store its value or its error.

    Args:
        store: The store that holds the cell's outcomes.
        key: The key of the cell.
        replicates: The number of replicates in the study.
        metric: The metric.
        metric_key: The key under which its values are stored.
    """
    with store.transaction():
        for replicate in range(replicates):
            if store.has_metric_value(key, metric_key, replicate):
                continue
            masks = store.masks(key, replicate)
            if masks is None:
                continue
            store.add_metric_value(key, metric_key, replicate, *_from_masks(store, key, replicate, metric, masks))
