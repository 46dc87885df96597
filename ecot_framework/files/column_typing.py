"""Type the columns of all the files of a run together, so that one value is read in one way on every side."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.files.date_columns import type_dates
from ecot_framework.files.number_columns import FEWEST, check_units, marks_shown, type_numbers
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.run_columns import FileColumn, RunColumns, TypedSheet, as_arrow_text
from ecot_framework.files.sheets import Sheet, is_text
from ecot_framework.files.values import PATTERNS, TextColumn, trimmed
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pc, pd

# Once so many cells of a stream's column have shown how it is written, a cell that is written otherwise is a mistake.
_ENOUGH_SHOWN = 3


def type_together(
    sheets: Sequence[Sheet], verbatim: Mapping[Sheet, set[str]], options: ReadOptions, *, is_whole: bool = True
) -> RunColumns:
    """Read each column of text as numbers, dates, durations or text, and as the same one of those in every file.

    Args:
        sheets: The files of the run.
        verbatim: For each sheet, the names of the columns that stay as they were written.
        options: What the user said about decimal marks and dates.
        is_whole: Whether these are all the rows of the run, and no stream follows.
    """
    run = attrs.evolve(RunColumns.of(sheets, verbatim), is_whole=is_whole)
    for sheet in sheets:
        run.typed[sheet].marks = marks_shown(run, sheet)
    for namesakes in run.by_name:
        if all(column.text.marks or column.text.truths() is not None for column in namesakes):
            _type_as("number", run, namesakes, options)
            check_units(run, namesakes)
        elif all(column.text.is_dates for column in namesakes):
            _type_as("date", run, namesakes, options)
        elif _are_durations(run, namesakes):
            _type_as("duration", run, namesakes, options)
        else:
            _refuse_stray_text(namesakes)
            for column in namesakes:
                run.store(column, _as_text(column.text.written))
    return run


def _type_as(kind: str, run: RunColumns, namesakes: Sequence[FileColumn], options: ReadOptions) -> None:
    if kind == "number":
        type_numbers(run, namesakes, {sheet: typed.marks for sheet, typed in run.typed.items()}, options.decimal)
    elif kind == "date":
        type_dates(run, namesakes, options.dates)
    else:
        for column in itertools.filterfalse(run.is_settled, namesakes):
            texts = column.text.cells.to_pandas()
            run.store(column, pd.to_timedelta(texts, errors="coerce"))
            unread = np.flatnonzero(run.stored(column).isna() & texts.notna())
            run.refuse(column, unread.tolist(), "is not a duration", "Correct it.")


def _as_text(written: Any) -> Any:
    cells = pc.replace_substring(written, "\u00a0", " ")
    return pc.if_else(pc.equal(cells, ""), None, cells).to_pandas()


class LaterTyping:
    """Types the batches of a stream, each as a further file of the labelled rows' run, which is not changed.

    A column has the kind that it has among the nulls. A few of its cells are kept from batch to batch, so that what
    they have shown of its decimal mark, its sign or its order of day and month holds for the whole input.

    Args:
        run: The typed files of the labelled rows.
        kinds: The `kind_of` each column that is to be typed.
        options: What the user said about decimal marks and dates.
    """

    def __init__(self, run: RunColumns, kinds: Mapping[str, str], options: ReadOptions) -> None:
        self._run, self._kinds, self._options = run, kinds, options
        self._namesakes = {namesakes[0].name: namesakes for namesakes in reversed(run.by_name)}
        self._kept: dict[str, list[str]] = {name: [] for name in kinds}
        self._n_shown = dict.fromkeys(kinds, 0)

    def holds_words(self, name: str) -> bool:
        """Whether a column of numbers is written in words such as yes and no."""
        return any(not column.text.marks for column in self._namesakes.get(name, ()))

    def typed(self, sheet: Sheet, n_rows: int, *, is_whole: bool) -> TypedSheet:
        """Type a batch. It is an `InputError` if the batch leaves a convention unclear, or contradicts another file."""
        faults: dict[int, str] = {}
        typed = TypedSheet(dict(sheet.columns), {}, [], faults=faults)
        settled = {own: attrs.evolve(each, notes=[], is_settled=True) for own, each in self._run.typed.items()}
        run = RunColumns([], settled | {sheet: typed}, is_whole)
        for name, cells in sheet.columns.items():
            if self._kinds[name] == "text":
                typed.columns[name] = _as_text(trimmed(cells)) if is_text(cells) else cells
            elif is_text(cells) or pd.api.types.infer_dtype(cells) == "string":
                column = self._without_stray_cells(run, sheet, name, trimmed(as_arrow_text(cells)))
                run.by_name.append([*self._namesakes.get(name, ()), column])
            elif name in self._namesakes:
                check_units(run, self._namesakes[name])
        typed.marks = marks_shown(run, sheet)
        # JSON has numbers of its own, with a point.
        options = self._options if sheet.grid else attrs.evolve(self._options, decimal=".")
        for namesakes in run.by_name:
            name = namesakes[-1].name
            _type_as(self._kinds[name], run, namesakes, options)
            if self._kinds[name] == "number" and len(self._kept[name]) < FEWEST:
                check_units(run, namesakes)
        is_good = ~np.isin(np.arange(n_rows), list(faults))
        for *_, column in run.by_name:
            typed.columns[column.name] = typed.columns[column.name][:n_rows]
            self._keep_cells(column, is_good)
        return typed

    def _without_stray_cells(self, run: RunColumns, sheet: Sheet, name: str, written: Any) -> FileColumn:
        """A batch's cells and then the kept ones. Any that is not written as most of the others are makes a bad row."""
        kind, kept, n_rows = self._kinds[name], self._kept[name], len(written)
        written = pa.chunked_array([*written.chunks, pa.array(kept, written.type)])
        column = FileColumn(sheet, name, TextColumn.of(written))
        if kind == "number" and column.text.marks and len(column.text.sign) <= 1:
            return column
        is_settled = self._n_shown[name] >= _ENOUGH_SHOWN
        masks = column.text.spellings(kind)
        fits = max(masks, key=lambda mask: (is_settled and mask[n_rows:].all(), mask.sum()))
        is_stray = ~fits & np.asarray(pc.is_valid(column.text.cells))
        if not is_stray.any():
            return column
        run.refuse(column, np.flatnonzero(is_stray).tolist(), f"is not a {kind} like the rest of the column", "")
        return FileColumn(sheet, name, TextColumn.of(pc.if_else(is_stray, "", written)))

    def _keep_cells(self, column: FileColumn, is_good: Array) -> None:
        """Keep a column's first few cells, and the first few that can be read in only one way."""
        name, text, kept = column.name, column.text, self._kept[column.name]
        if self._n_shown[name] >= _ENOUGH_SHOWN and len(kept) >= FEWEST:
            return
        is_usable = is_good & np.asarray(pc.is_valid(text.cells))[: len(is_good)]
        shows = is_usable & text.has_one_reading(self._kinds[name])[: len(is_good)]
        showing = np.flatnonzero(shows)[: max(0, _ENOUGH_SHOWN - self._n_shown[name])]
        rows = np.union1d(showing, np.flatnonzero(is_usable)[: max(0, FEWEST - len(kept))])
        kept += text.written.take(rows).to_pylist()
        self._n_shown[name] += len(showing)


def _are_durations(run: RunColumns, namesakes: Sequence[FileColumn]) -> bool:
    """Alone, "7 days" may be a category and "10:30:00" a time of day. Both in one cell, or a typed file, settle it."""
    if not all(column.text.is_durations for column in namesakes):
        return False
    if any(not is_text(other) and other.dtype.kind == "m" for other in run.in_other_files(namesakes[0])):
        return True
    return any(column.text.has("day.*:") for column in namesakes)


def _refuse_stray_text(namesakes: Sequence[FileColumn]) -> None:
    """If most cells of all the files are numbers or dates, the column is no text, and the others are mistakes."""
    n_present = sum(column.text.n_present for column in namesakes)
    for kind in PATTERNS:
        n_alike = 0
        strays = []
        for column in namesakes:
            count, stray_row = column.text.looks_like(kind)
            n_alike += count
            if stray_row >= 0:
                strays.append((column, stray_row))
        if 2 * n_alike >= n_present:
            column, row = strays[0] if strays else (namesakes[0], 0)
            raise InputError(
                f"{column.where(row)}: {column.text.cell(row)!r:.60} is not {kind} like the rest of the column. "
                "Correct it or leave it empty; or name the column in --text, --id or --drop."
            )
