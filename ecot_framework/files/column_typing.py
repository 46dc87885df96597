"""Type the columns of all the files of a run together, so that one value is read in one way on every side."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.files.date_columns import type_dates
from ecot_framework.files.number_columns import check_units, marks_shown, type_numbers
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.run_columns import FileColumn, RunColumns
from ecot_framework.files.sheets import Sheet, is_text
from ecot_framework.files.values import PATTERNS
from ecot_framework.numerics.deferred import pc, pd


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
            type_as("number", run, namesakes, options)
            check_units(run, namesakes)
        elif all(column.text.is_dates for column in namesakes):
            type_as("date", run, namesakes, options)
        elif _are_durations(run, namesakes):
            type_as("duration", run, namesakes, options)
        else:
            _refuse_stray_text(namesakes)
            for column in namesakes:
                run.store(column, as_text(column.text.written))
    return run


def type_as(kind: str, run: RunColumns, namesakes: Sequence[FileColumn], options: ReadOptions) -> None:
    """Store the values of some namesakes whose kind is "number", "date" or "duration"."""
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


def as_text(written: Any) -> Any:
    """Cells that stay text, as a Series in which an empty one is missing."""
    cells = pc.replace_substring(written, "\u00a0", " ")
    return pc.if_else(pc.equal(cells, ""), None, cells).to_pandas()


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
