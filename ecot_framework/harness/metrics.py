"""Metrics beside the FDP and the power. They are worked out from the stored findings, so a new one reruns nothing."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs

from ecot_framework.errors import InputError
from ecot_framework.harness.store import Store
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry.entries import Metric
from ecot_framework.registry.plugins import catalogue

_NAMES_OF_THE_TRUTH = ("truth", "true", "y", "labels", "label", "actual", "target", "targets", "ground_truth")
# The columns of the summary and of the replicates.
_TAKEN = frozenset(
    [
        "dataset",
        "method",
        "replicate",
        "replicates",
        "rejections",
        "fdp",
        "fdr",
        "power",
        "seconds",
        "alpha",
        "baseline",
        "gain",
        "gain_low",
        "gain_high",
        "failed",
        "guarantee",
        "flags",
        "error",
        "standing",
    ]
)


def second_seed(key: str) -> str:
    """The key under which a cell's runs with a second seed are kept."""
    return f"{key}/again"


def _takes_the_truth_first(function: Callable[..., float]) -> bool:
    """Whether it is written as scikit-learn's metrics are, which its first parameter's name shows."""
    try:
        first = next(iter(inspect.signature(function).parameters), "")
    except (TypeError, ValueError):
        return False
    if first == "estimator":
        raise InputError("A scorer reads a fitted estimator. Pass its function, such as sklearn.metrics.recall_score.")
    return first in _NAMES_OF_THE_TRUTH or first.endswith("_true")


def _with_the_truth_first(function: Callable[..., float], rejected: Array, truth: Array, *others: Array) -> float:
    return function(truth, rejected, *others)


def _metric(given: Any, name: str | None) -> Metric:
    if isinstance(given, str):
        given = catalogue().get("metric", given)
    elif callable(given):
        given = Metric(getattr(given, "__name__", "metric"), given)
    if not isinstance(given, Metric):
        raise InputError(f"A metric is a name, a Metric, or a function of (rejected, truth); got {given!r}.")
    function = given.function
    function = partial(_with_the_truth_first, function) if _takes_the_truth_first(function) else function
    return attrs.evolve(given, function=function, name=given.name if name is None else str(name))


def metrics_of(given: Any, axes: tuple[str, ...]) -> list[Metric]:
    """The metrics that a list, or a dict by title, stands for."""
    if isinstance(given, Mapping):
        metrics = [_metric(own, name) for name, own in given.items()]
    else:
        metrics = [_metric(own, None) for own in (given if isinstance(given, list | tuple) else [given])]
    taken = {*_TAKEN, *axes, "fdr_se", "power_se"}
    for metric in metrics:
        if columns := {metric.name, f"{metric.name}_se"} & taken:
            raise InputError(f"The results have a column {min(columns)!r} already. Give the metric another name.")
        taken |= {metric.name, f"{metric.name}_se"}
    return metrics


def measure(store: Store, key: str, replicates: int, metric: Metric, digest: str) -> None:
    """Keep a metric's value, or what it raises, for each finished replicate of a cell that has none yet."""
    with store.transaction():
        for replicate in range(replicates):
            if store.has_measure(key, digest, replicate) or not (masks := store.findings(key, replicate)):
                continue
            try:
                if metric.second_seed:
                    if not (again := store.findings(second_seed(key), replicate)):
                        raise RuntimeError("the run with a second seed failed")
                    masks.append(again[0])
                found = metric.function(*masks)
                value, error = None if found is None or math.isnan(found) else float(found), None
                if value is not None and math.isinf(value):
                    raise ValueError("it is infinite")
            except (Exception, SystemExit) as raised:
                value, error = None, f"The metric {metric.name} raised {type(raised).__name__}: {raised}"
            store.add_measure(key, digest, replicate, value, error)
