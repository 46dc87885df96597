"""Watch a stream: report its non-null rows as they arrive, and sound an alarm when something has changed."""

import array
import re
import threading
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from ecot_framework.api.fixed_score import FixedScore, fit_fixed_score
from ecot_framework.data import diagnostics
from ecot_framework.data.inputs import Labelled
from ecot_framework.data.order.anonymous import Seed, seed_from
from ecot_framework.data.schema.scores import ScoreReader
from ecot_framework.data.schema.spelling import MISSING
from ecot_framework.data.schema.uses import lost_signal
from ecot_framework.decision.alarm import Alarm
from ecot_framework.decision.online import Windows, fewest_standing_out
from ecot_framework.errors import EcotError, InputError, PluginError, blamed, collecting, counted, warn
from ecot_framework.numerics import pickling
from ecot_framework.numerics.arrays import NO_ROWS, Array
from ecot_framework.numerics.compute import on_cores
from ecot_framework.numerics.levels import exact
from ecot_framework.numerics.running_ranks import p_values_among
from ecot_framework.planning import options, streams
from ecot_framework.planning.settings import settings_of
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import ErrorRate
from ecot_framework.registry.stream_entries import Bet, OnlineRule
from ecot_framework.report.stream import stream_plot
from ecot_framework.scoring.builder import Builder

# A long batch is worked through in parts of this size, which bounds the memory that it takes.
_PART = 2**14
_START_AFRESH = (
    "The alarm stays on, and if the null rows have changed, later findings have no guarantee. To start afresh, make a "
    "new monitor: with the same nulls if you have undone the change, or else with nulls from after it."
)
_CLEANED_THE_NULLS_ALONE = re.compile(
    rf"made of .*(NaN|(?i:'({'|'.join(map(re.escape, MISSING))})'))|in the non-null rows but .* so all were"
)
_MISREAD = (
    "This monitor is from an earlier release, which made a change to the nulls and not to later rows. {} So it has "
    "misread such rows, and still does: its findings and its alarm have no guarantee. To go on, make a new monitor "
    "from the same nulls, and give it the stream from its start."
)


@attrs.define(eq=False)
class News:
    """What is new after a call of `Monitor.update`. A row is known by its position in the whole stream, from 0.

    Attributes:
        found: The rows that are reported now, in the order in which that was settled. Some may be from earlier calls.
        found_at: For each of those, the row at whose arrival it was settled.
        p_values: The p-values of the new rows.
        alarm: Whether the alarm sounded at one of the new rows.
    """

    found: Array
    found_at: Array
    p_values: Array
    alarm: bool


class Monitor:
    """Report the non-null rows of a stream as they arrive, and sound an alarm when its distribution changes.

    The score is fitted once, to some of the nulls and any known non-nulls. The other nulls calibrate it. The answers
    do not depend on how the stream is cut into calls, and a monitor can be pickled between any two. Another thread may
    read it meanwhile.

    Args:
        null: Rows that are known to be null, in any form that `conformal_test` takes, and in the order of their time.
        non_null: Rows that are known to be non-null, if there are any.
        method: "auto", or a method with a fixed score, such as cp-oc, cp-bi or a trained model.
        alpha: The bound on the error rate of the findings, within each window.
        horizon: The number of rows in a window.
        false_alarm: The bound on the chance that the alarm ever sounds without a change.
        rng: A seed or a Generator.
        error_rate: "fdr" (the default), "fwer" or "fpr", or another that an installed online rule controls.
        rule: An `OnlineRule` or its name. By default the first for the error rate, which for the FDR is online BH.
        bet: A `Bet` or its name.
        n_jobs: The cores on which the score is fitted.

    Attributes:
        plan: What is guaranteed, for which rows and at which times. `plan.explain()` puts it in words.
        warnings: The warnings and notes about the nulls.

    >>> draw = np.random.default_rng(0).normal
    >>> monitor = Monitor(draw(size=(2000, 3)), horizon=200, rng=0)
    >>> monitor.update(draw(size=(100, 3))).alarm
    False
    >>> news = monitor.update(draw(5, size=(10, 3)))
    >>> news.alarm, monitor.change_at, bool(monitor.rejected[100:].all())
    (True, 100, True)
    """

    plan: streams.StreamPlan
    warnings: tuple[str, ...]

    def __init__(
        self,
        null: Any,
        non_null: Any = None,
        *,
        method: str | Builder = "auto",
        alpha: float = 0.1,
        horizon: int = 1000,
        false_alarm: float = 0.05,
        rng: Seed = None,
        error_rate: str | ErrorRate | None = None,
        rule: str | OnlineRule | None = None,
        bet: str | Bet = "power",
        n_jobs: int | None = None,
    ) -> None:
        with on_cores(n_jobs), collecting() as warnings:
            builder, seed = options.method(method), seed_from(rng)
            settings = settings_of(builder, error_rate=error_rate)
            choices = _Choices.checked(alpha, horizon, false_alarm, settings.error_rate, rule, bet)
            labelled = Labelled.read(null, non_null, will_embed=settings.embed is not None)
            n_null, n_non_null, _ = labelled.data.sizes
            task = streams.task_of_a_stream(builder, n_null, n_non_null, alpha, choices.horizon)
            assumptions = streams.assumptions_of(task)
            score, _, _ = fit_fixed_score(task, labelled, seed)
            if lost := lost_signal(score.columns):
                warn(lost)
            diagnostics.check_nulls_of_a_stream(labelled.data, score.calibration)
            self._start(score, task, assumptions, choices, seed)
        self.warnings = tuple(warnings)

    @classmethod
    def from_scores(
        cls,
        calibration_scores: Any,
        *,
        alpha: float = 0.1,
        horizon: int = 1000,
        false_alarm: float = 0.05,
        rng: Seed = None,
        error_rate: str | ErrorRate | None = None,
        rule: str | OnlineRule | None = None,
        bet: str | Bet = "power",
    ) -> Self:
        """Return a monitor of scores that are made elsewhere, and are larger for non-nulls. `update` takes scores.

        `calibration_scores` are those of known nulls that the score was not fitted to. The other arguments are the
        same.

        >>> Monitor.from_scores(np.random.default_rng(0).normal(size=999), horizon=100).update(9.0).found.tolist()
        [0]
        """
        monitor = cls.__new__(cls)
        with collecting() as warnings:
            choices = _Choices.checked(alpha, horizon, false_alarm, error_rate, rule, bet)
            read, calibration = ScoreReader.with_calibration(calibration_scores)
            diagnostics.check_nulls_of_a_stream(None, calibration)
            score = FixedScore(read=read, score=np.asarray, calibration=calibration)
            monitor._start(score, None, streams.assumptions_of(None), choices, seed_from(rng))
        monitor.warnings = tuple(warnings)
        return monitor

    def _start(
        self, score: FixedScore, task: Task | None, assumptions: tuple[str, ...], choices: "_Choices", seed: int
    ) -> None:
        n = len(score.calibration)
        self._score, self._sorted_calibration = score, np.sort(score.calibration)
        self._scores, self._evidence = array.array("d"), array.array("f")
        self._failure: str | None = None
        self._lock = threading.RLock()
        with blamed(f"The rule {choices.rule.name} or the bet {choices.bet.name}"):
            self._windows = Windows(choices.rule, choices.alpha, choices.horizon, n)
            self._alarm = Alarm(score.calibration, choices.bet, choices.false_alarm, seed)
            fewest = fewest_standing_out(choices.rule, choices.alpha, choices.horizon, n)
        self.plan = streams.StreamPlan(
            method="given scores" if task is None else task.builder.label,
            rule=choices.rule.name,
            bet=choices.bet.name,
            error_rate=choices.rate,
            alpha=choices.alpha,
            horizon=choices.horizon,
            false_alarm=choices.false_alarm,
            n_calibration=n,
            fewest_findings=fewest,
            reasons=(*score.remarks, *streams.WHY_VALID, choices.rule.why, choices.bet.why),
            assumptions=assumptions,
        )
        if fewest is None:
            warn(self.plan.resolution)

    def update(self, rows: Any) -> News:
        """Take the next row or rows of the stream, and return what is new.

        Args:
            rows: Rows of the same kind as the nulls. One row may come by itself: as a flat array, a number, a string,
                an image, or for a table as a dict or a Series.

        Returns:
            The rows that are reported now, earlier ones included, and whether the alarm has just sounded.

        Raises:
            InputError: If any of the rows is bad. The monitor then has taken none of them, and can go on.
        """
        scores = self._scores_of(rows)
        with self._lock:
            return self._advance(scores)

    def _scores_of(self, given: Any) -> Array:
        rows = self._score.read(given)
        return self._score.score(rows) if rows.shape[0] else np.zeros(0)

    def _advance(self, scores: Array) -> News:
        if self._failure:
            raise PluginError(f"This monitor stopped in the middle of a call, and cannot go on. {self._failure}")
        if not 0 < len(scores) <= _PART:
            return self._advance_in_parts(scores)
        p_values, alarm_before = p_values_among(self._sorted_calibration, scores), self._alarm.at
        # The rule and the bet remember what they have seen, so rows that either took only in part cannot be retried.
        self._failure = "It was interrupted."
        try:
            evidence = self._alarm.advance(scores)
            found, found_at = self._windows.advance(p_values)
        except Exception as error:
            self._failure = (
                f"The rule {self.plan.rule} or the bet {self.plan.bet} raised {type(error).__name__}: {error}"
            )
            raise error if isinstance(error, EcotError) else PluginError(self._failure) from error
        self._scores.frombytes(scores.tobytes())
        self._evidence.frombytes(evidence.tobytes())
        self._failure = None
        return News(found, found_at, p_values, self._alarm.at != alarm_before)

    def _advance_in_parts(self, scores: Array) -> News:
        news = News(NO_ROWS, NO_ROWS, np.empty(len(scores)), False)
        found, found_at = [NO_ROWS], [NO_ROWS]
        for start in range(0, len(scores), _PART):
            part = self._advance(scores[start : start + _PART])
            news.p_values[start : start + _PART] = part.p_values
            news.alarm |= part.alarm
            found.append(part.found)
            found_at.append(part.found_at)
        return attrs.evolve(news, found=np.concatenate(found), found_at=np.concatenate(found_at))

    @property
    def n_rows(self) -> int:
        """The number of rows so far."""
        with self._lock:
            return len(self._scores)

    @property
    def scores(self) -> Array:
        """The score of each row so far."""
        with self._lock:
            return np.array(self._scores)

    @property
    def p_values(self) -> Array:
        """The p-value of each row so far, from its rank among the calibration nulls."""
        p_values = self.scores
        for start in range(0, len(p_values), _PART):
            part = slice(start, start + _PART)
            p_values[part] = p_values_among(self._sorted_calibration, p_values[part])
        return p_values

    @property
    def rejected(self) -> Array:
        """For each row so far, whether it has been reported."""
        with self._lock:
            return np.frombuffer(self._windows.is_reported, bool).copy()

    @property
    def evidence(self) -> Array:
        """The evidence of a change after each row so far. The alarm sounds when it reaches 1 / `false_alarm`."""
        with self._lock:
            return np.array(self._evidence)

    @property
    def alarm_at(self) -> int | None:
        """The position of the row that raised the alarm, or None."""
        return self._alarm.at

    @property
    def change_at(self) -> int | None:
        """After the alarm, an estimate of the position at which the change began. Until then it is None."""
        with self._lock:
            return self._alarm.began_at

    @property
    def columns(self) -> Mapping[str, str]:
        """For tables, how each column is used."""
        return self._score.columns

    def plot(self, axes: Any = None) -> Any:
        """Draw the scores with the findings, and the evidence, on two `axes` or a new figure. Return the axes."""
        with self._lock:
            return stream_plot(self, self._sorted_calibration, axes)

    def __repr__(self) -> str:
        rejected = self.rejected
        lines = [f"{rejected.sum():,} of {counted(len(rejected), 'row')} reported so far"]
        if self.alarm_at is None:
            lines.append("  alarm      It has not sounded.")
        else:
            lines.append(f"  alarm      It sounded at row {self.alarm_at}. The change began near row {self.change_at}.")
            lines.append(f"  next       {_START_AFRESH}")
        lines += [f"  guarantee  {self.plan.promise}", f"  method     {self.plan.method}"]
        if not rejected.any():
            lines.append(f"  note       {self.plan.resolution}")
        return "\n".join(lines)

    def __getstate__(self) -> tuple[Any, ...]:
        """A user's score, rule or bet may be a closure, which `pickle` itself cannot store."""
        with self._lock:
            return 2, *pickling.dumps({name: value for name, value in vars(self).items() if name != "_lock"})

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        version, *pickled = state
        if version > 2:
            raise InputError("This monitor was pickled by a later release. Upgrade the library to open it.")
        vars(self).update(pickling.loads(*pickled), _lock=threading.RLock())
        if version == 1 and (causes := changes_to_the_nulls_alone(self)):
            self.warnings += (_MISREAD.format(" ".join(causes)),)
            warn(self.warnings[-1])


def changes_to_the_nulls_alone(monitor: Monitor) -> list[str]:
    """A monitor's notes of changes that the first release made to the nulls, and not to later rows."""
    return list(filter(_CLEANED_THE_NULLS_ALONE.search, monitor.warnings))


def scores_of(monitor: Monitor, rows: Any) -> Array:
    """For the command, which records the scores: the first half of `Monitor.update`. It changes nothing."""
    return monitor._scores_of(rows)


def advance(monitor: Monitor, scores: Array) -> News:
    """The second half of `Monitor.update`."""
    return monitor._advance(scores)


def calibration_of(monitor: Monitor) -> Array:
    """The scores of a monitor's calibration nulls, in rising order."""
    return monitor._sorted_calibration


@attrs.frozen(kw_only=True)
class _Choices:
    """The arguments that both ways to make a monitor have. They are checked before anything is fitted."""

    alpha: float
    horizon: int
    false_alarm: float
    rule: OnlineRule
    rate: ErrorRate
    bet: Bet

    @classmethod
    def checked(cls, alpha: Any, horizon: Any, false_alarm: Any, error_rate: Any, rule: Any, bet: Any) -> "_Choices":
        entry, rate = streams.choose_rule(rule, error_rate)
        return cls(
            alpha=float(exact(alpha)),
            horizon=streams.checked_horizon(horizon),
            false_alarm=float(exact(false_alarm, "false_alarm")),
            rule=entry,
            rate=rate,
            bet=streams.choose_bet(bet),
        )
