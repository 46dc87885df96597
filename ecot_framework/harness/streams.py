"""Run a method of a study as a monitor. A draw's test rows are its stream: some nulls first, and then the others."""

import math
import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.monitor import Monitor
from ecot_framework.data.draws import Draw
from ecot_framework.data.schema.containers import as_rows
from ecot_framework.decision.online import Windows, with_labels
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, take
from ecot_framework.planning import streams
from ecot_framework.planning.settings import settings_of
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Metric
from ecot_framework.scoring.builder import Builder

# Any of these options makes a method a monitor. All but the last two are arguments of `Monitor`.
_DEFAULTS = {
    "horizon": 1000,
    "rule": None,
    "bet": "power",
    "false_alarm": streams.FALSE_ALARM,
    "alarm_every": None,
    "learn": True,
    "quiet": None,
    "label_delay": 0,
}
OPTIONS = tuple(_DEFAULTS)


@attrs.frozen(eq=False)
class AsAStream:
    """How one method watches the draws of a data set.

    Attributes:
        choices: Its level, its windows, its rule and its bet.
        learn: Whether a score that can learn does.
        quiet: The number of null rows before the change.
        label_delay: A rule that takes labels gets each one so many rows after its row.
    """

    choices: streams.Choices
    learn: bool
    quiet: int
    label_delay: int

    @classmethod
    def planned(
        cls, builder: Builder, draw: Draw, alpha: float, options: Mapping[str, Any]
    ) -> tuple["AsAStream", Task]:
        """The record for some of the `OPTIONS`, and the method's task. What a monitor would refuse is refused."""
        for name in ("weights", "groups", "clusters", "response"):
            if getattr(draw, name) is not None:
                raise InputError(f"A monitor takes no {name}, which this data set has.")
        given, n_test_null = {**_DEFAULTS, **options}, int(np.sum(np.logical_not(draw.truth)))
        quiet = n_test_null // 2 if given["quiet"] is None else given["quiet"]
        quiet = streams.number_of_rows(quiet, "quiet", 0, n_test_null)
        label_delay = streams.number_of_rows(given["label_delay"], "label_delay", 0, len(draw.truth))
        of_the_alarm, rate = (given["false_alarm"], given["alarm_every"]), settings_of(builder).error_rate
        choices = streams.Choices.checked(alpha, given["horizon"], *of_the_alarm, rate, given["rule"], given["bet"])
        n_null, n_non_null = (0 if rows is None else np.shape(rows)[0] for rows in (draw.null, draw.non_null))
        task = streams.task_of_a_stream(builder, n_null, n_non_null, alpha, choices.horizon)
        return cls(choices, given["learn"], quiet, label_delay), task

    def run(self, builder: Builder, draw: Draw, seed: int) -> tuple[Any, Draw]:
        """What a metric gets as the result, and the draw with its truth and outcome in the order of the stream."""
        choices, truth, rng = self.choices, np.asarray(draw.truth, bool), np.random.default_rng([seed, 1])
        quiet = rng.permutation(np.flatnonzero(~truth))[: self.quiet]
        order = np.append(quiet, rng.permutation(np.delete(np.arange(len(truth)), quiet)))
        names = "alpha", "horizon", "rule", "bet", "false_alarm", "alarm_every"
        arguments = {name: getattr(choices, name) for name in names}
        monitor = Monitor(draw.null, draw.non_null, method=builder, rng=seed, n_jobs=1, learn=self.learn, **arguments)
        monitor.update(take(as_rows(draw.test, "test", keep_objects=True), order))
        rejected = monitor.rejected
        if choices.rule.takes_labels:  # The p-values do not depend on the labels, so only the rule runs again.
            windows = Windows(choices.rule, choices.alpha, choices.horizon, monitor.plan.n_calibration)
            rejected = with_labels(windows, monitor.p_values, truth[order], self.label_delay)
        result = types.SimpleNamespace(
            rejected=rejected,
            p_values=monitor.p_values,
            alpha=choices.alpha,
            monitor=monitor,
            change=len(quiet) if truth.any() else len(truth),
        )
        outcome = None if draw.outcome is None else np.asarray(draw.outcome)[order]
        return result, attrs.evolve(draw, truth=truth[order], outcome=outcome)

    def by_window(self, result: Any, truth: Array) -> list[tuple[Any, Array]]:
        """The result and the truth of each window, within which the error rate is bounded."""
        horizon = self.choices.horizon
        return [
            (
                types.SimpleNamespace(
                    rejected=result.rejected[rows], p_values=result.p_values[rows], alpha=result.alpha
                ),
                truth[rows],
            )
            for rows in (slice(start, start + horizon) for start in range(0, len(truth), horizon))
        ]


def _is_of_a_stream(result: Any) -> bool:
    return isinstance(result, types.SimpleNamespace) and "monitor" in vars(result)


def _false_alarms(result: Any, truth: Array) -> float:
    """Whether the alarm sounded before the change."""
    return (
        float((result.monitor.alarms < result.change).any()) if _is_of_a_stream(result) and result.change else math.nan
    )


def _true_alarms(result: Any, truth: Array) -> Array | None:
    """Those from the change on. It is None if there is no change, or if the only alarm has been spent before it."""
    if not _is_of_a_stream(result) or not truth.any():
        return None
    alarms: Array = result.monitor.alarms
    return (
        None
        if (alarms < result.change).any() and not result.monitor.plan.alarm_every
        else alarms[alarms >= result.change]
    )


def _delay(result: Any, truth: Array) -> float:
    """The rows from the change to the alarm, or if there is none, to the end of the stream."""
    alarms = _true_alarms(result, truth)
    return math.nan if alarms is None else float(alarms.min(initial=len(truth) - 1) + 1 - result.change)


def _missed(result: Any, truth: Array) -> float:
    alarms = _true_alarms(result, truth)
    return math.nan if alarms is None else float(not len(alarms))


METRICS = (Metric("false_alarms", _false_alarms), Metric("delay", _delay), Metric("missed", _missed))
