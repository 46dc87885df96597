"""Watch a stream: report its non-null rows as they arrive, and sound an alarm when something has changed."""

import array
import threading
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from ecot_framework.api.first_fit import fit_fixed_score
from ecot_framework.api.fixed_score import FixedScore
from ecot_framework.api.streams.memory import Memory
from ecot_framework.api.streams.released import warning_of_misread_rows
from ecot_framework.data import diagnostics
from ecot_framework.data.inputs import Labelled
from ecot_framework.data.order.anonymous import Seed, seed_from
from ecot_framework.data.schema.objects import are_objects
from ecot_framework.data.schema.scores import ScoreReader
from ecot_framework.data.schema.uses import lost_signal
from ecot_framework.data.side_data.labels import revealed
from ecot_framework.data.side_data.subsets import chosen_rows
from ecot_framework.decision.alarm import Alarm
from ecot_framework.decision.online import Windows, fewest_standing_out
from ecot_framework.errors import EcotError, InputError, PluginError, blamed, collecting, counted, positions, warn
from ecot_framework.numerics import pickling
from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows
from ecot_framework.numerics.compute import on_cores
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.running_ranks import p_values_among
from ecot_framework.planning import options, streams
from ecot_framework.planning.settings import settings_of
from ecot_framework.planning.task import Task
from ecot_framework.reasons.reason import as_frame, checked_top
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
_GOES_ON = "It has been reset, and may sound again. If the null rows have changed, later findings have no guarantee."
_NO_ROWS_KEPT = (
    "This monitor has no columns to name: it watches scores or objects, or is from an earlier release. For reasons, "
    "make a monitor of the rows, with your model as a trained learner."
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

    The score is fitted to some of the nulls and any known non-nulls, and the other nulls calibrate it. Between windows
    it is fitted again, with the rows that have come. The answers do not depend on how the stream is cut into calls,
    and a monitor can be pickled between any two. Another thread may read it meanwhile.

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
        learn: Whether to refit a score that can learn from the stream: auto, or one that reads `view.earlier`.
        alarm_every: Let the alarm sound again, with on average at most one false alarm in so many rows. This takes the
            place of `false_alarm`.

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
    # A monitor of scores has none, and nor has a pickle of an earlier release.
    _memory: Memory | None = None

    def __init__(
        self,
        null: Any,
        non_null: Any = None,
        *,
        method: str | Builder = "auto",
        alpha: float = 0.1,
        horizon: int = 1000,
        false_alarm: float = streams.FALSE_ALARM,
        rng: Seed = None,
        error_rate: str | ErrorRate | None = None,
        rule: str | OnlineRule | None = None,
        bet: str | Bet = "power",
        n_jobs: int | None = None,
        learn: bool = True,
        alarm_every: int | None = None,
    ) -> None:
        if not isinstance(learn, bool | np.bool_):
            raise InputError(f"learn must be True or False; got {learn!r}.")
        with on_cores(n_jobs), collecting() as warnings:
            builder, seed = options.method(method), seed_from(rng)
            settings = settings_of(builder, error_rate=error_rate)
            choices = streams.Choices.checked(alpha, horizon, false_alarm, alarm_every, settings.error_rate, rule, bet)
            labelled = Labelled.read(null, non_null, will_embed=settings.embed is not None)
            n_null, n_non_null, _ = labelled.data.sizes
            task = streams.task_of_a_stream(
                builder, n_null, n_non_null, alpha, choices.horizon, is_a_log=labelled.data.is_a_log
            )
            first = fit_fixed_score(task, labelled, seed)
            if lost := lost_signal(first.fixed.columns):
                warn(lost)
            diagnostics.check_nulls_of_a_stream(labelled.data, first.fixed.calibration)
            if (learn and first.fit.learns) or not are_objects(first.nulls):
                self._memory = Memory(first, choices.horizon, n_jobs, learn=bool(learn))
            self._start(first.fixed, task, choices, seed)
        self.warnings = tuple(warnings)

    @classmethod
    def from_scores(
        cls,
        calibration_scores: Any,
        *,
        alpha: float = 0.1,
        horizon: int = 1000,
        false_alarm: float = streams.FALSE_ALARM,
        rng: Seed = None,
        error_rate: str | ErrorRate | None = None,
        rule: str | OnlineRule | None = None,
        bet: str | Bet = "power",
        alarm_every: int | None = None,
    ) -> Self:
        """Return a monitor of scores that are made elsewhere, and are larger for non-nulls. `update` takes scores.

        `calibration_scores` are those of known nulls that the score was not fitted to. The other arguments are the
        same.

        >>> Monitor.from_scores(np.random.default_rng(0).normal(size=999), horizon=100).update(9.0).found.tolist()
        [0]
        """
        monitor = cls.__new__(cls)
        with collecting() as warnings:
            choices = streams.Choices.checked(alpha, horizon, false_alarm, alarm_every, error_rate, rule, bet)
            read, calibration = ScoreReader.with_calibration(calibration_scores)
            diagnostics.check_nulls_of_a_stream(None, calibration)
            score = FixedScore(read=read, score=np.asarray, calibration=calibration)
            monitor._start(score, None, choices, seed_from(rng))
        monitor.warnings = tuple(warnings)
        return monitor

    def _start(self, score: FixedScore, task: Task | None, choices: streams.Choices, seed: int) -> None:
        n, learning = len(score.calibration), self._memory and self._memory.learning
        self._score, self._sorted_calibration = score, np.sort(score.calibration)
        # The p-values are stored only if the score learns. Otherwise they follow from the scores.
        self._scores, self._p_values, self._evidence = array.array("d"), array.array("d"), array.array("f")
        self._failure: str | None = None
        self._lock = threading.RLock()
        with blamed(f"The rule {choices.rule.name}"):
            self._windows = Windows(choices.rule, choices.alpha, choices.horizon, n)
            fewest = fewest_standing_out(choices.rule, choices.alpha, choices.horizon, n)
        of_refits = {"refit_every": learning.period, "n_earlier": learning.n_earlier} if learning else {}
        self.plan = choices.plan(task, score.remarks, n_calibration=n, fewest_findings=fewest, **of_refits)
        with blamed(f"The bet {choices.bet.name}"):
            repeats = bool(choices.alarm_every)
            self._alarm = Alarm(score.calibration, choices.bet, self.plan.alarm_limit, seed, repeats=repeats)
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
        rows, first_scores = self._read(rows)
        with self._lock:
            return self._take(rows, first_scores) if self._memory else self._advance(first_scores)

    def _read(self, given: Any) -> tuple[Rows, Array]:
        """The rows as the schema reads them, and the first score of each."""
        rows = self._score.read(given)
        if not rows.shape[0]:
            return rows, np.zeros(0)
        return rows, self._score.score(rows.copy() if self._memory else rows)  # A score may change what it is given.

    def _take(self, rows: Rows | None, first_scores: Array, recorded: tuple[Array, Array] | None = None) -> News:
        """Advance by some rows. If their scores and p-values are `recorded`, the rows themselves may be None."""
        memory, first = self._memory, len(self._scores)
        if memory is None or self._failure or not len(first_scores):
            return self._advance(first_scores)
        if memory.learning:
            recorded = recorded or memory.learning.scored(first, rows, first_scores)
        news = self._advance(first_scores, recorded)
        if rows is not None and memory.kept.add(first, rows):
            self._drop_rows(memory)
        return news

    def _drop_rows(self, memory: Memory) -> None:
        memory.kept.join()
        kept, n_rows = memory.kept.positions, len(self._scores)
        is_reported = np.frombuffer(self._windows.is_reported, bool)[kept]
        is_open = kept >= n_rows - n_rows % self.plan.horizon
        may_be_reported = is_open & ~is_reported & (self._p_values_at(kept) <= self.plan.alpha)
        memory.drop_rows(n_rows, is_reported, may_be_reported, self._alarm.sounded)

    def _advance(self, first_scores: Array, learnt: tuple[Array, Array] | None = None) -> News:
        """The alarm gets the first scores. So do the findings, unless there are `learnt` scores and p-values."""
        if self._failure:
            raise PluginError(f"This monitor stopped in the middle of a call, and cannot go on. {self._failure}")
        if not 0 < len(first_scores) <= _PART:
            return self._advance_in_parts(first_scores, learnt)
        scores, p_values = learnt or (first_scores, p_values_among(self._sorted_calibration, first_scores))
        n_alarms = len(self._alarm.sounded)
        # The rule and the bet remember what they have seen, so rows that either took only in part cannot be retried.
        self._failure = "It was interrupted."
        try:
            evidence = self._alarm.advance(first_scores)
            if learnt:
                self._p_values.frombytes(p_values.tobytes())
            found, found_at = self._windows.advance(p_values)
        except Exception as error:
            self._failure = (
                f"The rule {self.plan.rule} or the bet {self.plan.bet} raised {type(error).__name__}: {error}"
            )
            raise error if isinstance(error, EcotError) else PluginError(self._failure) from error
        self._scores.frombytes(scores.tobytes())
        self._evidence.frombytes(evidence.tobytes())
        self._failure = None
        return News(found, found_at, p_values, len(self._alarm.sounded) > n_alarms)

    def _advance_in_parts(self, first_scores: Array, learnt: tuple[Array, Array] | None) -> News:
        news = News(NO_ROWS, NO_ROWS, np.empty(len(first_scores)), False)
        found, found_at = [NO_ROWS], [NO_ROWS]
        for start in range(0, len(first_scores), _PART):
            places = slice(start, start + _PART)
            part = self._advance(first_scores[places], learnt and (learnt[0][places], learnt[1][places]))
            news.p_values[places] = part.p_values
            news.alarm |= part.alarm
            found.append(part.found)
            found_at.append(part.found_at)
        return attrs.evolve(news, found=np.concatenate(found), found_at=np.concatenate(found_at))

    def reveal(self, rows: Any, is_non_null: Any) -> None:
        """Give the online rule the true labels of some rows that have come. The score never gets them.

        Only a rule that `takes_labels` uses them, and only those of the window that is still open.

        Args:
            rows: One position in the stream, or several.
            is_non_null: True or 1 for each non-null row, and False or 0 for each null; or one of those for all.
        """
        with self._lock:
            self._windows.reveal(*revealed(rows, is_non_null, len(self._scores)))

    def _with_rows(self) -> Memory:
        if self._memory is None or not self._memory.has_columns:
            raise InputError(_NO_ROWS_KEPT)
        return self._memory

    def reasons(self, rows: Any = None, top: int = 3, *, in_words: bool = False) -> Any:
        """Name the columns, or for text the words, that made some rows stand out, as `Result.reasons` does.

        A monitor keeps its latest 3,000 rows, and its latest 3,000 findings.

        Args:
            rows: Positions in the stream, or a mask of all its rows. By default they are the findings that are kept.
            top: The most reasons to give for a row.
            in_words: Add the columns `suggested` and `reason`.

        Returns:
            The DataFrame of `Result.reasons`, in the order of the stream.
        """
        top, memory = checked_top(top), self._with_rows()
        with self._lock:
            rejected = self.rejected
            chosen = np.flatnonzero(rejected) if rows is None else chosen_rows(np.atleast_1d(rows), rejected, None)
            is_kept = memory.kept.has(chosen)
            if not is_kept.all():
                message = (
                    f"There are no reasons for {positions(chosen[~is_kept])}, since a monitor keeps only its latest "
                    f"{memory.kept.size:,} rows, and as many findings. Ask sooner."
                )
                if rows is not None:
                    raise InputError(message)
                warn(message)
            return as_frame(chosen[is_kept].tolist(), memory.reasons(chosen[is_kept], top), in_words=in_words)

    def changes(self) -> Any:
        """Say which columns had moved at each alarm, and how. This carries no guarantee.

        The rows from the estimated change to the alarm are compared with the known nulls, column by column.

        Returns:
            A DataFrame with a line for each column that had moved, from the clearest: the row of the `alarm`, its
            `change_at`, the `column`, and `how` in words. An alarm has no line if no column moved by itself, or if its
            rows are no longer kept.
        """
        memory = self._with_rows()
        with self._lock:
            lines = [
                (at, began, moved.column, str(moved))
                for began, at in self._alarm.sounded
                for moved in memory.moved(began, at)
            ]
        return pd.DataFrame(lines, columns=["alarm", "change_at", "column", "how"])

    @property
    def n_rows(self) -> int:
        """The number of rows so far."""
        with self._lock:
            return len(self._scores)

    @property
    def scores(self) -> Array:
        """The score of each row so far. Those of different fits are on different scales."""
        with self._lock:
            return np.array(self._scores)

    @property
    def p_values(self) -> Array:
        """The p-value of each row so far, from its rank among the calibration nulls."""
        with self._lock:
            return self._p_values_at(slice(None))

    def _p_values_at(self, rows: Array | slice) -> Array:
        if self.plan.refit_every:
            return np.array(np.frombuffer(self._p_values)[rows])
        p_values = np.array(np.frombuffer(self._scores)[rows])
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
        """The evidence of a change after each row so far. The alarm sounds when it reaches `plan.alarm_limit`."""
        with self._lock:
            return np.array(self._evidence)

    @property
    def alarms(self) -> Array:
        """The position of each row that has raised the alarm. Without `alarm_every` there is at most one."""
        with self._lock:
            return np.array([at for _, at in self._alarm.sounded], np.intp)

    @property
    def alarm_at(self) -> int | None:
        """The position of the row that last raised the alarm, or None."""
        return self._alarm.sounded[-1][1] if self._alarm.sounded else None

    @property
    def change_at(self) -> int | None:
        """An estimate of the position at which the change behind the last alarm began, or None."""
        return self._alarm.sounded[-1][0] if self._alarm.sounded else None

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
        with self._lock:
            lines += self._lines_of_the_alarm()
        lines += [f"  guarantee  {self.plan.promise}", f"  method     {self.plan.method}"]
        if not rejected.any():
            lines.append(f"  note       {self.plan.resolution}")
        return "\n".join(lines)

    def _lines_of_the_alarm(self) -> list[str]:
        if not self._alarm.sounded:
            return ["  alarm      It has not sounded."]
        (began, at), n_alarms = self._alarm.sounded[-1], len(self._alarm.sounded)
        how_often = f"{n_alarms:,} times, last " if n_alarms > 1 else ""
        return [
            f"  alarm      It sounded {how_often}at row {at}. The change began near row {began}.",
            *(f"  moved      {moved}" for moved in (self._memory.moved(began, at) if self._memory else ())),
            f"  next       {_GOES_ON if self.plan.alarm_every else _START_AFRESH}",
        ]

    def __getstate__(self) -> tuple[Any, ...]:
        """A user's score, rule or bet may be a closure, which `pickle` itself cannot store."""
        with self._lock:
            return 3, *pickling.dumps({name: value for name, value in vars(self).items() if name != "_lock"})

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        version, *pickled = state
        if version > 3:
            raise InputError("This monitor was pickled by a later release. Upgrade the library to open it.")
        vars(self).update(pickling.loads(*pickled), _lock=threading.RLock())
        if version == 1 and (warning := warning_of_misread_rows(self.warnings)):
            self.warnings += (warning,)
            warn(warning)


def read(monitor: Monitor, rows: Any) -> tuple[Rows, Array]:
    """For the command, which records all that it learns: the first half of `Monitor.update`. It changes nothing."""
    return monitor._read(rows)


def advance(
    monitor: Monitor, rows: Rows | None, first_scores: Array, recorded: tuple[Array, Array] | None
) -> tuple[News, Array]:
    """The second half of `Monitor.update`, which also returns the scores for the findings."""
    n_before = monitor.n_rows
    return monitor._take(rows, first_scores, recorded), np.array(monitor._scores[n_before:])


def calibration_of(monitor: Monitor) -> Array:
    """The first scores of a monitor's calibration nulls, in rising order."""
    return monitor._sorted_calibration


def memory_of(monitor: Monitor) -> Memory | None:
    """Its rows and fits, unless it watches scores."""
    return monitor._memory


def alarms_of(monitor: Monitor) -> list[tuple[int, int]]:
    """For each of its alarms, where the change began and the row that raised it."""
    return monitor._alarm.sounded
