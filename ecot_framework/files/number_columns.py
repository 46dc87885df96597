"""Read columns of numbers with the right decimal mark, and check that the files give them in one unit."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.files.grid import Ambiguous
from ecot_framework.files.run_columns import FileColumn, RunColumns
from ecot_framework.files.sheets import Sheet, is_text
from ecot_framework.numerics.arrays import Array

_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
# Fewer cells than this may all be outliers, so their size says nothing about their unit.
FEWEST = 5

# For each file, the decimal marks that it shows.
MarksByFile = Mapping[Sheet, set[str]]


def marks_shown(run: RunColumns, sheet: Sheet) -> set[str]:
    """The decimal marks of those columns of a file that can be read in only one way."""
    columns = (column for namesakes in run.by_name for column in namesakes if column.sheet is sheet)
    return {column.text.marks[0] for column in columns if len(column.text.marks) == 1}


def type_numbers(run: RunColumns, namesakes: Sequence[FileColumn], marks: MarksByFile, decimal: str | None) -> None:
    """Store the values of columns that hold numbers or truth values.

    Args:
        run: The columns of all files, which takes the values.
        namesakes: The columns to type.
        marks: What `marks_shown` gives for each file.
        decimal: The decimal mark that the user named, if any.
    """

    def is_ambiguous(column: FileColumn) -> bool:
        if decimal or len(marks[column.sheet]) == 1:
            return False
        return len(column.text.marks) == 2 and column.text.has("[.,]")

    some_have_per_cent_signs = any(column.text.sign == "%" for column in namesakes)
    # The ambiguous columns come last, so that their sizes can be compared with those of the others.
    for column in sorted(namesakes, key=is_ambiguous):
        text = column.text
        if run.is_settled(column):
            if is_ambiguous(column):
                _check_settled_mark(run, column, marks)
            continue
        if not text.marks:
            run.store(column, text.truths())
            continue
        if len(text.marks) == 1:
            mark = text.marks[0]
        elif is_ambiguous(column):
            mark = _mark_from_other_files(run, column, marks)
        else:
            mark = decimal or min(marks[column.sheet], default=".")
        numbers = text.numbers(mark)
        run.typed[column.sheet].spelling[column.name] = text.spelled(mark)
        if some_have_per_cent_signs and column.name in column.sheet.in_per_cent:
            run.store(column, _times_100(text.cells))
        else:
            run.store(column, numbers)
        infinite = np.flatnonzero(np.isinf(numbers)).tolist()
        run.refuse(column, infinite, "is infinite", "Use a finite number, or leave it empty.")


def _times_100(cells: Any) -> Array:
    """Shares as per cents. The decimal point is moved, so that 0.07 gives just what "7%" does."""
    return np.array([np.nan if cell is None else float(Decimal(cell).scaleb(2)) for cell in cells.to_pylist()])


def _check_settled_mark(run: RunColumns, column: FileColumn, marks: MarksByFile) -> None:
    """Refuse a stream that shows the labelled rows to have another decimal mark than they were read with."""
    numbers = column.text.numbers(_mark_from_other_files(run, column, marks))
    if not np.array_equal(numbers, run.stored(column), equal_nan=True):
        raise _ambiguous(column)


def _ambiguous(column: FileColumn) -> Ambiguous:
    row = column.text.first("[.,]")
    with_point, with_comma = (column.text.numbers(mark)[row] for mark in _MARK_NAMES)
    return Ambiguous(
        f"{column.where(row)}: {column.text.cell(row)!r:.60} is ambiguous, as its mark may start decimals or group "
        f"thousands: it is {with_point:.10g} or {with_comma:.10g}. "
        "Give the decimal mark with --decimal . or --decimal ,"
    )


def _magnitude(numbers: Array) -> float:
    """The median order of magnitude of the numbers that are not zero, or NaN if there are none."""
    sizes = np.abs(numbers[np.abs(numbers) > 0])
    return float(np.median(np.log10(sizes))) if len(sizes) else np.nan


def _magnitude_in_other_files(run: RunColumns, column: FileColumn) -> float:
    """The order of magnitude of a column in the other files, as far as it has been typed there."""
    typed = [other for other in run.in_other_files(column) if not is_text(other) and other.dtype.kind in "fiu"]
    return _magnitude(np.concatenate([np.zeros(0), *(np.asarray(other, np.float64) for other in typed)]))


def _mark_from_other_files(run: RunColumns, column: FileColumn, marks: MarksByFile) -> str:
    """The mark for numbers such as 6.216 in a file that shows none: that of the others, if their sizes bear it out."""
    text, grid = column.text, column.sheet.grid
    has_semicolons = grid is not None and grid.semicolons
    suggests_a_point = not has_semicolons and not marks[column.sheet] and not text.has(",")
    # A spreadsheet's numbers are stored as numbers, so they show no country's spelling.
    file_by_mark = {mark: sheet for sheet in marks if sheet.grid and sheet.grid.is_text for mark in marks[sheet]}
    readings = {mark: text.numbers(mark) for mark in _MARK_NAMES}
    row, run.typed[column.sheet].has_guessed = text.first("[.,]"), True
    if len(file_by_mark) == 1:
        (mark,) = file_by_mark
    elif suggests_a_point:
        mark = "."
    else:
        raise _ambiguous(column)

    magnitude_elsewhere = _magnitude_in_other_files(run, column)
    misfit = {mark: abs(_magnitude(numbers) - magnitude_elsewhere) for mark, numbers in readings.items()}
    if misfit[mark] > misfit[_OTHER_MARK[mark]]:
        if mark == "," and suggests_a_point:
            mark = "."
        elif len(text.cells) >= FEWEST or not run.is_whole:
            raise _ambiguous(column)

    all_agree_on_a_point = suggests_a_point and set(file_by_mark) == {"."}
    if file_by_mark and not all_agree_on_a_point:
        reason = f"like {file_by_mark[mark].name}" if mark in file_by_mark else "as the sizes of its numbers suggest"
        example = f"{text.cell(row)!r} is {readings[mark][row]:.10g}"
        run.note(column, f"read with a decimal {_MARK_NAMES[mark]}, {reason}, so {example}.")
    return mark


def check_units(run: RunColumns, namesakes: Sequence[FileColumn]) -> None:
    """Refuse two currencies, and per cents in one file beside shares in another."""
    with_signs = [column for column in namesakes if column.text.sign]
    column_by_sign = {column.text.sign: column for column in with_signs}
    if len(column_by_sign) > 1:
        contrast = " but ".join(f"in {sign} in {column.sheet.name}" for sign, column in column_by_sign.items())
        raise InputError(f"Column {namesakes[0].name!r} is {contrast}. Convert it to one unit.")
    if "%" not in column_by_sign or len(with_signs) >= len(run.typed):
        return
    column = column_by_sign["%"]
    if _magnitude(run.stored(column)) - _magnitude_in_other_files(run, column) > 1:
        raise InputError(
            f"Column {column.name!r} is in per cent in {column.sheet.name}, where 5% is read as 5, but looks like a "
            "share in another file, where that is 0.05. Write it in one way everywhere."
        )
