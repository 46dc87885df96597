"""Metrics beside the error rate and the power. They are worked out from stored masks, so a new one reruns nothing."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs

from ecot_framework.errors import InputError
from ecot_framework.harness.store import RESULT_COLUMNS, Store
from ecot_framework.harness.study import as_list
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry.entries import Metric
from ecot_framework.registry.plugins import catalogue
from ecot_framework.report import error_rate

_NAMES_OF_THE_TRUTH = ("truth", "true", "y", "labels", "label", "actual", "target", "targets", "ground_truth")
# The columns that the summary or the replicates always have. A metric cannot take one of these names.
_BUILT_IN_COLUMNS = (
    *RESULT_COLUMNS,
    error_rate.COLUMN,
    error_rate.SE_COLUMN,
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


def _takes_the_truth_first(function: Callable[..., float]) -> bool:
    """Tell from the name of its first parameter whether a function is written as scikit-learn's metrics are."""
    try:
        parameters = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return False
    first = parameters[0] if parameters else ""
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
    if _takes_the_truth_first(metric.function):
        return attrs.evolve(metric, function=partial(_with_the_truth_first, metric.function))
    return metric


def metrics_of(given: Any, axes: tuple[str, ...]) -> list[Metric]:
    """Return the metrics that a study asks for, and refuse one whose column would clash with another.

    Args:
        given: A name, a function or a `Metric`; a list of them; or a dict of them by title.
        axes: The axes of the study's grid, which have columns too.
    """
    if isinstance(given, Mapping):
        metrics = [attrs.evolve(_as_metric(item), name=str(title)) for title, item in given.items()]
    else:
        metrics = [_as_metric(item) for item in as_list(given)]
    used_columns = {*_BUILT_IN_COLUMNS, *axes}
    for metric in metrics:
        columns = {metric.name, f"{metric.name}_se"}
        if clashes := columns & used_columns:
            raise InputError(f"The results have a column {min(clashes)!r} already. Give the metric another name.")
        used_columns |= columns
    return metrics


def _evaluate(metric: Metric, masks: tuple[Array, Array], second_masks: tuple[Array, Array] | None) -> float | None:
    """Return a metric's value for one replicate, or None if it has none there."""
    rejected, truth = masks
    if not metric.second_seed:
        value = metric.function(rejected, truth)
    elif second_masks is None:
        raise RuntimeError("the run with a second seed failed")
    else:
        rejected_with_second_seed, _ = second_masks
        value = metric.function(rejected, truth, rejected_with_second_seed)
    if value is None or math.isnan(value):
        return None
    if math.isinf(value):
        raise ValueError("it is infinite")
    return float(value)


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
            second_masks = store.masks(second_seed_key(key), replicate) if metric.second_seed else None
            value, error = None, None
            try:
                value = _evaluate(metric, masks, second_masks)
            except (Exception, SystemExit) as raised:
                error = f"The metric {metric.name} raised {type(raised).__name__}: {raised}"
            store.add_metric_value(key, metric_key, replicate, value, error)
