"""Feed the rows of `ecot watch` to a monitor, and put what is new in the user's terms: rows, lines and ids."""

import array
import contextlib
import json
import os
import sys
from typing import Any

import attrs
import click
import numpy as np

from ecot_framework.api.monitor import Monitor, advance, alarms_of, memory_of
from ecot_framework.cli.terminal import say
from ecot_framework.errors import EcotError, counted
from ecot_framework.files.watch_state import Batch
from ecot_framework.numerics.arrays import Array
from ecot_framework.reasons.reason import Reason, is_missing, worth_a_mention

Event = dict[str, Any]
_REASONS_FOR_A_ROW = 3
_GOES_ON = (
    "The alarm has been reset, and may sound again. If the null rows have changed, later findings have no guarantee."
)
_START_AFRESH = (
    "If the null rows have changed, later findings have no guarantee. To start afresh, run again with a new --state "
    "file: with the same nulls if you have undone the change, or else with nulls from after it."
)


def _as_json(event: Event) -> str:
    """JSON has no NaN, which an id may be."""
    return json.dumps(json.loads(json.dumps(event, default=str), parse_constant=lambda _: None))


def _of_a_reason(reason: Reason) -> Event:
    value = None if is_missing(reason.value) else reason.value
    return {"column": reason.column, "value": value, "reason": str(reason)}


class Watcher:
    """A monitor, and what the user calls its rows. Their numbers count from 1, and count the bad rows too.

    Attributes:
        monitor: The monitor.
        memory: Its rows and fits, if it learns from those or gives reasons.
        n_rows: The number of rows so far.
    """

    def __init__(self, monitor: Monitor, *, gives_reasons: bool) -> None:
        self.n_rows = 0
        self.monitor, self._gives_reasons = monitor, gives_reasons
        self.memory = memory_of(monitor) if gives_reasons or monitor.plan.refit_every else None
        self._numbers = array.array("q")
        # The line, id, score and p-value of each row from `_first_kept` on. Earlier windows get no further findings.
        self._first_kept = 0
        self._kept: list[tuple[int, Event, float, float]] = []

    @property
    def most_at_once(self) -> int:
        """After a batch of so many rows, the monitor still has the rows and the fits behind all its events."""
        if not self.memory:
            return sys.maxsize
        return min(self.memory.kept.size, self.monitor.plan.refit_every or sys.maxsize)

    @property
    def needed(self) -> range:
        """The positions of the rows that a monitor needs if it is to go on from here, or from one row earlier."""
        n_rows, plan = self.monitor.n_rows, self.monitor.plan
        if not self.memory:
            return range(n_rows, n_rows)
        start = n_rows - 1 - (n_rows - 1) % (plan.refit_every or plan.horizon)
        return range(start - self.memory.kept.size, n_rows)

    def take(self, batch: Batch, *, explains: bool = False) -> tuple[Batch, list[Event]]:
        """Advance the monitor. Return the batch with all that is to be recorded, and its events in their order."""
        good, monitor, n_alarms = np.flatnonzero(~np.isnan(batch.scores)), self.monitor, len(alarms_of(self.monitor))
        news, scores = advance(monitor, batch.rows, batch.scores[good], batch.learnt)
        self.n_rows += len(batch.scores)
        self._numbers.extend((batch.first_row + good + 1).tolist())
        ids = [{}] * len(good) if batch.ids is None else [{"id": batch.ids[place]} for place in good.tolist()]
        finite = np.nan_to_num(scores).tolist()  # JSON has no infinity.
        self._kept += zip(batch.lines[good].tolist(), ids, finite, news.p_values.tolist(), strict=True)

        reasons = self._reasons(news.found) if explains else {}
        found = zip(news.found.tolist(), news.found_at.tolist(), strict=True)
        events = [self._finding(row, at) | reasons.get(row, {}) for row, at in found]
        events += [self._alarm(began, at, explains=explains) for began, at in alarms_of(monitor)[n_alarms:]]
        start_of_window = monitor.n_rows - monitor.n_rows % monitor.plan.horizon
        del self._kept[: start_of_window - self._first_kept]
        self._first_kept = start_of_window
        batch = attrs.evolve(batch, learnt=(scores, news.p_values)) if monitor.plan.refit_every else batch
        return batch, sorted(events, key=lambda event: event.get("reported_at_row", event["row"]))

    def write(self, batch: Batch) -> tuple[Batch, int]:
        """Take a batch, and write its events to standard output. Return it as `take` does, and their number."""
        batch, events = self.take(batch, explains=self._gives_reasons)
        try:
            for event in events:
                click.echo(_as_json(event))
        except OSError as error:
            with contextlib.suppress(OSError):  # Python would otherwise try again as it exits, and print a traceback.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise EcotError(f"Cannot write the findings: {error.strerror}. Their rows are not recorded.") from None
        return batch, len(events)

    def _reasons(self, found: Array) -> dict[int, Event]:
        """A score that fails on the changed rows behind the reasons must not cost the findings."""
        if not self.memory or not len(found):
            return {}
        found = found[self.memory.kept.has(found)]
        try:
            by_row = zip(found.tolist(), self.memory.reasons(found, _REASONS_FOR_A_ROW), strict=True)
        except EcotError as error:
            say(f"Warning: The findings come without reasons from here on. {error}")
            self._gives_reasons = False
            return {}
        return {row: {"reasons": list(map(_of_a_reason, worth_a_mention(reasons)))} for row, reasons in by_row}

    def _event(self, kind: str, position: int) -> Event:
        line, name, _, _ = self._kept[position - self._first_kept]
        return {"event": kind, "row": self._numbers[position], "line": line} | name

    def _finding(self, position: int, at: int) -> Event:
        _, _, score, p_value = self._kept[position - self._first_kept]
        facts = {"p_value": p_value, "score": score, "reported_at_row": self._numbers[at]}
        return self._event("finding", position) | facts

    @property
    def _next(self) -> str:
        return _GOES_ON if self.monitor.plan.alarm_every else _START_AFRESH

    def _alarm(self, began: int, at: int, *, explains: bool) -> Event:
        event = self._event("alarm", at) | {"change_near_row": self._numbers[began]}
        if explains and self.memory:
            event["moved"] = [{"column": moved.column, "how": str(moved)} for moved in self.memory.moved(began, at)]
        return event | {"next": self._next}

    def summary(self) -> str:
        """The counts so far, and the state of the alarm."""
        monitor = self.monitor
        counts = f"{counted(self.n_rows, 'row')} so far: {monitor.rejected.sum():,} reported"
        counts += f", and {self.n_rows - monitor.n_rows:,} skipped as bad."
        if monitor.alarm_at is None or monitor.change_at is None:
            return f"{counts} The alarm has not sounded."
        at, began = self._numbers[monitor.alarm_at], self._numbers[monitor.change_at]
        how_often = f"{len(monitor.alarms):,} times, last " if len(monitor.alarms) > 1 else ""
        return f"{counts} The alarm sounded {how_often}at row {at:,}, for a change near row {began:,}. {self._next}"
