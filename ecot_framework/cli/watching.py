"""Feed the rows of `ecot watch` to a monitor, and put what is new in the user's terms: rows, lines and ids."""

import array
import contextlib
import itertools
import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import click
import numpy as np

from ecot_framework.api.monitor import Monitor, advance, scores_of
from ecot_framework.cli.terminal import say
from ecot_framework.errors import BadRows, EcotError, InputError, counted
from ecot_framework.files.stream_layout import StreamRow
from ecot_framework.files.watch_state import Batch
from ecot_framework.numerics.arrays import Array

Event = dict[str, Any]
# Before any row of an input could be read, so many bad ones are named at once, and after so many it is given up.
_NAMED_AT_ONCE = 3
_MOST_BAD_AT_FIRST = 10_000
_START_AFRESH = (
    "If the null rows have changed, later findings have no guarantee. To start afresh, run again with a new --state "
    "file: with the same nulls if you have undone the change, or else with nulls from after it."
)


def _score_or_find_fault(monitor: Monitor, rows: list[StreamRow]) -> dict[StreamRow, float]:
    """Score rows of one table. If that is refused for no rows in particular, it is halved until the bad stand alone."""
    try:
        table = rows[0].table.iloc[[row.place for row in rows]] if rows else None
        return dict(zip(rows, scores_of(monitor, table).tolist(), strict=True)) if rows else {}
    except InputError as error:
        fault = error.fault.replace("{at}", "") if isinstance(error, BadRows) else str(error).replace(" at row 0", "")
        bad = error.rows.tolist() if isinstance(error, BadRows) and error.rows.max() < len(rows) else []
    for place in bad or range(len(rows) == 1):
        rows[place].fault = f"{fault.rstrip('.'):.400}"
    rows = [row for row in rows if not row.fault]
    half = len(rows) if bad else len(rows) // 2
    return _score_or_find_fault(monitor, rows[:half]) | _score_or_find_fault(monitor, rows[half:])


def scored(monitor: Monitor, rows: Sequence[StreamRow]) -> Array:
    """The rows' scores. A bad row gets NaN, and has a `fault` afterwards."""
    scores: dict[StreamRow, float] = {}
    for _, of_a_table in itertools.groupby(
        (row for row in rows if row.cells and not row.fault), lambda row: id(row.table)
    ):
        scores |= _score_or_find_fault(monitor, list(of_a_table))
    return np.array([scores.get(row, np.nan) for row in rows])


def _rows_to_score(batches: Iterable[list[StreamRow]], name: str) -> Iterator[list[StreamRow]]:
    """The batches without empty rows. A row that is cut off comes alone, so that a later run can take it back."""
    has_told = False
    for rows in batches:
        if not has_told and (empty := next((row for row in rows if row.is_empty), None)):
            say(f"Note: {name}: skipped an empty row on line {empty.line}, and any later ones.")
            has_told = True
        rows = [row for row in rows if not row.is_empty]
        n_whole = len(rows) - (bool(rows) and rows[-1].is_cut_off)
        yield from filter(None, [rows[:n_whole], rows[n_whole:]])


def scored_batches(
    watcher: "Watcher",
    batches: Iterable[list[StreamRow]],
    name: str,
    *,
    has_ids: bool,
    is_new: bool,
) -> Iterator[Batch]:
    """Score each batch, and name its bad rows. An input of which no row can be read is an error, and gives no batch.

    Args:
        watcher: Must take each batch before the next is asked for.
        batches: The rows.
        name: What their input is called in messages.
        has_ids: Whether each row's last cell is its id.
        is_new: Whether the first row is the first of that input.
    """
    waiting: list[StreamRow] = []
    for rows in _rows_to_score(batches, name):
        scores = scored(watcher.monitor, rows)
        if is_new and np.isnan(scores).all():
            _name_bad_rows(rows[: max(0, _NAMED_AT_ONCE - len(waiting))], name)
            waiting += [StreamRow(row.line, row.checksum, fault=row.fault) for row in rows]
            if len(waiting) >= _MOST_BAD_AT_FIRST:
                break
            continue
        _name_bad_rows(waiting[_NAMED_AT_ONCE:] + rows, name)
        rows, scores, waiting = waiting + rows, np.append(np.full(len(waiting), np.nan), scores), []
        yield Batch(
            first_row=watcher.n_rows,
            scores=scores,
            checksums=np.array([row.checksum for row in rows]),
            lines=np.array([row.line for row in rows]),
            ids=[row.cells[-1] if row.cells else None for row in rows] if has_ids else None,
            starts_an_input=is_new,
            is_cut_off=len(rows) == 1 and rows[0].is_cut_off,
        )
        is_new = False
    if waiting:
        which = f"its first {len(waiting):,} rows" if len(waiting) >= _MOST_BAD_AT_FIRST else "its rows"
        raise InputError(f"{name}: none of {which} can be read. On line {waiting[0].line}, {waiting[0].fault}.")


def _name_bad_rows(rows: Iterable[StreamRow], name: str) -> None:
    for row in rows:
        if row.fault:
            say(f"Warning: {name}, line {row.line}: {row.fault}. The row is skipped.")


def _as_json(event: Event) -> str:
    """JSON has no NaN, which an id may be."""
    return json.dumps(json.loads(json.dumps(event, default=str), parse_constant=lambda _: None))


class Watcher:
    """A monitor, and what the user calls its rows. Their numbers count from 1, and count the bad rows too.

    Attributes:
        monitor: The monitor.
        n_rows: The number of rows so far.
    """

    def __init__(self, monitor: Monitor) -> None:
        self.n_rows = 0
        self.monitor = monitor
        self._numbers = array.array("q")
        # The line, id, score and p-value of each row from `_first_kept` on. Earlier windows get no further findings.
        self._first_kept = 0
        self._kept: list[tuple[int, Event, float, float]] = []

    def take(self, batch: Batch) -> list[Event]:
        """Advance the monitor by a batch, and return its findings and any alarm, in the order of their rows."""
        good = np.flatnonzero(~np.isnan(batch.scores))
        news = advance(self.monitor, batch.scores[good])
        self.n_rows += len(batch.scores)
        self._numbers.extend((batch.first_row + good + 1).tolist())
        ids = [{}] * len(good) if batch.ids is None else [{"id": batch.ids[place]} for place in good.tolist()]
        scores = np.nan_to_num(batch.scores[good]).tolist()  # JSON has no infinity.
        self._kept += zip(batch.lines[good].tolist(), ids, scores, news.p_values.tolist(), strict=True)

        events = [self._finding(row, at) for row, at in zip(news.found.tolist(), news.found_at.tolist(), strict=True)]
        events += self._alarm() if news.alarm else ()
        start_of_window = self.monitor.n_rows - self.monitor.n_rows % self.monitor.plan.horizon
        del self._kept[: start_of_window - self._first_kept]
        self._first_kept = start_of_window
        return sorted(events, key=lambda event: event.get("reported_at_row", event["row"]))

    def write(self, batch: Batch) -> int:
        """Take a batch, write its events to standard output, and return their number."""
        events = self.take(batch)
        try:
            for event in events:
                click.echo(_as_json(event))
        except OSError as error:
            with contextlib.suppress(OSError):  # Python would otherwise try again as it exits, and print a traceback.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise EcotError(f"Cannot write the findings: {error.strerror}. Their rows are not recorded.") from None
        return len(events)

    def _event(self, kind: str, position: int) -> Event:
        line, name, _, _ = self._kept[position - self._first_kept]
        return {"event": kind, "row": self._numbers[position], "line": line} | name

    def _finding(self, position: int, at: int) -> Event:
        _, _, score, p_value = self._kept[position - self._first_kept]
        facts = {"p_value": p_value, "score": score, "reported_at_row": self._numbers[at]}
        return self._event("finding", position) | facts

    def _alarm(self) -> Iterator[Event]:
        at, began = self.monitor.alarm_at, self.monitor.change_at
        assert at is not None and began is not None
        yield self._event("alarm", at) | {"change_near_row": self._numbers[began], "next": _START_AFRESH}

    def summary(self) -> str:
        """The counts so far, and the state of the alarm."""
        monitor = self.monitor
        counts = f"{counted(self.n_rows, 'row')} so far: {monitor.rejected.sum():,} reported"
        counts += f", and {self.n_rows - monitor.n_rows:,} skipped as bad."
        if monitor.alarm_at is None or monitor.change_at is None:
            return f"{counts} The alarm has not sounded."
        at, began = self._numbers[monitor.alarm_at], self._numbers[monitor.change_at]
        return f"{counts} The alarm sounded at row {at:,}, for a change near row {began:,}. {_START_AFRESH}"
