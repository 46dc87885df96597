"""Read and score the rows of `ecot watch` batch by batch, and name the bad ones."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ecot_framework.api.monitor import Monitor, read
from ecot_framework.cli.terminal import say
from ecot_framework.cli.watching import Watcher
from ecot_framework.errors import BadRows, InputError
from ecot_framework.files.stream_layout import StreamRow
from ecot_framework.files.watch_state import Batch
from ecot_framework.numerics.arrays import Array, Rows, stack

# Before any row of an input could be read, so many bad ones are named at once, and after so many it is given up.
_NAMED_AT_ONCE = 3
_MOST_BAD_AT_FIRST = 10_000


def _read_or_find_fault(monitor: Monitor, rows: list[StreamRow]) -> Iterator[tuple[Rows, Array]]:
    """Read and score rows of one table. If a refusal names no row, they are halved until the bad ones stand alone."""
    if not rows:
        return
    try:
        yield read(monitor, rows[0].table.iloc[[row.place for row in rows]])
        return
    except InputError as error:
        fault = error.fault.replace("{at}", "") if isinstance(error, BadRows) else str(error).replace(" at row 0", "")
        bad = error.rows.tolist() if isinstance(error, BadRows) and error.rows.max() < len(rows) else []
    for place in bad or range(len(rows) == 1):
        rows[place].fault = f"{fault.rstrip('.'):.400}"
    rows = [row for row in rows if not row.fault]
    half = len(rows) if bad else len(rows) // 2
    yield from _read_or_find_fault(monitor, rows[:half])
    yield from _read_or_find_fault(monitor, rows[half:])


def _read_and_scored(monitor: Monitor, rows: Sequence[StreamRow]) -> tuple[Rows | None, Array]:
    """The good rows as the monitor reads them, if there are any, and what `scored` returns."""
    by_table = itertools.groupby((row for row in rows if row.cells and not row.fault), lambda row: id(row.table))
    parts = [part for _, of_a_table in by_table for part in _read_or_find_fault(monitor, list(of_a_table))]
    scores = np.full(len(rows), np.nan)
    if not parts:
        return None, scores
    scores[[bool(row.cells) and not row.fault for row in rows]] = np.concatenate([of_part for _, of_part in parts])
    return stack(*(good for good, _ in parts)), scores


def scored(monitor: Monitor, rows: Sequence[StreamRow]) -> Array:
    """The rows' first scores. A bad row gets NaN, and has a `fault` afterwards."""
    return _read_and_scored(monitor, rows)[1]


def _rows_to_score(batches: Iterable[list[StreamRow]], name: str, most: int) -> Iterator[list[StreamRow]]:
    """Batches of at `most` so many rows, none empty. One that is cut off comes alone, to be taken back later."""
    has_told = False
    for rows in batches:
        if not has_told and (empty := next((row for row in rows if row.is_empty), None)):
            say(f"Note: {name}: skipped an empty row on line {empty.line}, and any later ones.")
            has_told = True
        rows = [row for row in rows if not row.is_empty]
        n_whole = len(rows) - (bool(rows) and rows[-1].is_cut_off)
        yield from (rows[start : min(start + most, n_whole)] for start in range(0, n_whole, most))
        yield from filter(None, [rows[n_whole:]])


def scored_batches(
    watcher: Watcher,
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
    for rows in _rows_to_score(batches, name, watcher.most_at_once):
        good, scores = _read_and_scored(watcher.monitor, rows)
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
            rows=good if watcher.memory else None,
        )
        is_new = False
    if waiting:
        which = f"its first {len(waiting):,} rows" if len(waiting) >= _MOST_BAD_AT_FIRST else "its rows"
        raise InputError(f"{name}: none of {which} can be read. On line {waiting[0].line}, {waiting[0].fault}.")


def _name_bad_rows(rows: Iterable[StreamRow], name: str) -> None:
    for row in rows:
        if row.fault:
            say(f"Warning: {name}, line {row.line}: {row.fault}. The row is skipped.")
