"""Cells as text, and where in them the header and the data begin."""

import re
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from ecot_framework.data.schema.spelling import MISSING
from ecot_framework.errors import InputError

# The layout of a file is judged from so many of its first rows.
SAMPLE_ROWS = 60
_NUMBER = re.compile(r"[-+\u2212]?[$\u20ac\u00a3]?\s?(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%\u20ac]?")
_UNIT = re.compile(r"[-\u2013\u2014]+|\[.*\]|\(.*\)")


@attrs.frozen(eq=False)
class Grid:
    """The cells of a delimited file or a spreadsheet.

    Attributes:
        names: The cells of the header, or None if there is none.
        columns: The cells below it, as columns of Arrow text.
        line: Gives the line of the file on which a row starts.
        semicolons: Whether semicolons separate the cells, as they do where the decimal mark is a comma.
        notes: What the user should know about how the file was read.
        is_text: False for a spreadsheet. Its numbers were stored as numbers, so they are in no country's spelling.
        in_per_cent: The positions of a spreadsheet's columns of shares that are shown as per cents.
    """

    names: list[str] | None
    columns: list[Any]
    line: Callable[[int], int]
    semicolons: bool = False
    notes: tuple[str, ...] = ()
    is_text: bool = True
    in_per_cent: frozenset[int] = frozenset()


class Ambiguous(InputError):
    """A file can be read in two ways, and another file of the run might show which is meant."""


class UnclearHeader(Ambiguous):
    """A first line, with these `cells`, that may hold column names or data."""

    cells: Sequence[str] = ()


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some country's spelling."""
    return bool(_NUMBER.fullmatch(cell.strip()))


def is_unit(cell: str) -> bool:
    """Whether a cell is a dash or a unit in brackets, as may stand between a header and numbers."""
    return bool(_UNIT.fullmatch(cell.strip()))


def usual_width(records: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells in a row, and the larger of two that are as common."""
    return max(statistics.multimode(map(len, records)))


def _is_title(record: Sequence[str], width: int) -> bool:
    has_one_cell = width > 1 and not any(cell.strip() for cell in record[1:])
    return (has_one_cell or len(record) != width) and not is_number(record[0])


def _count_titles(records: Sequence[Sequence[str]], width: int) -> int:
    """How many rows stand above the table."""
    if width == 1 and len(records) > 2:
        # In a single column, only two words above a number show a title and a header.
        first, second, third = (is_number(record[0]) for record in records[:3])
        if third and not first and not second:
            return 1
    n_titles = 0
    while n_titles < len(records) - 1 and _is_title(records[n_titles], width):
        n_titles += 1
    return n_titles + _names_groups_of_columns(records[n_titles:])


def _names_groups_of_columns(records: Sequence[Sequence[str]]) -> bool:
    """Whether the first row has gaps, as merged cells leave, and stands above a whole header with numbers below it."""
    if len(records) < 5 or all(map(str.strip, records[0][1:])) or any(map(is_number, [*records[0], *records[1]])):
        return False
    above_numbers = _above_numbers(records[1:])
    are_names = not any(map(_is_missing, records[1])) and not any(map(is_unit, above_numbers))
    return len(above_numbers) > 1 and are_names


def _above_numbers(records: Sequence[Sequence[str]]) -> list[str]:
    """The cells of the first row that stand above columns of numbers."""
    n_numbers = (sum(is_number(record[k]) for record in records if k < len(record)) for k in range(len(records[0])))
    return [cell for cell, count in zip(records[0], n_numbers, strict=True) if 2 * count > len(records)]


def _is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def _has_header(name: str, line: int, first: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether the `first` row, which is on this `line`, is a header. A header has words above columns of numbers."""
    headings = []  # The cells of the first row that stand above numbers.
    body_is_whole_numbers = True
    for k, heading in enumerate(first):
        cells = [record[k].strip() for record in body if k < len(record) and not _is_missing(record[k])]
        if 2 * sum(map(is_number, cells)) > len(cells) and not _is_missing(heading):
            headings.append(heading.strip())
            body_is_whole_numbers &= all(cell.lstrip("-").isdigit() for cell in cells)
    if not body:
        headings = [heading.strip() for heading in first if heading.strip()]
    numbers = [heading for heading in headings if is_number(heading)]
    words = [heading for heading in headings if not is_number(heading)]
    if not numbers:
        return True
    # Columns are often named 0, 1, 2, ..., or by year.
    start = int(numbers[0]) if numbers[0].isdecimal() else -1
    counts_up = len(numbers) > 1 and numbers == [str(start + k) for k in range(len(numbers))]
    are_usual_names = counts_up and (start == 0 or 1900 <= start <= 2100)
    if not words and not are_usual_names:
        return False
    if counts_up and (words or not body_is_whole_numbers):
        return True
    example = words[0] if words else numbers[0]
    column_number = [heading.strip() for heading in first].index(example) + 1
    unclear = UnclearHeader(
        f"{name}, line {line}, column {column_number}: cannot tell whether this line, with {example!r}, holds column "
        "names or data. Say which with --header or --no-header."
    )
    unclear.cells = first
    raise unclear


def _holds_units(body: Sequence[Sequence[str]]) -> bool:
    """Whether the first row has no number, and a dash or a unit in brackets above every column of numbers."""
    if len(body) < 3 or any(map(is_number, body[0])):
        return False
    above_numbers = _above_numbers(body)
    return len(above_numbers) > 1 and all(map(is_unit, above_numbers))


def find_start(
    name: str, records: Sequence[Sequence[str]], lines: Sequence[int], header: bool | None
) -> tuple[int, list[str] | None, tuple[str, ...]]:
    """Find where the data begin, below any titles, header and row of units.

    Args:
        name: What the file is called in messages.
        records: The cells of the file's first rows that are not empty.
        lines: The line on which each of those rows starts.
        header: Whether there is a header, or None to tell from the cells.

    Returns:
        How many of the rows precede the data; the column names, or None; and notes for the user.
    """
    width = usual_width(records)
    # The rows may end in a delimiter that the header lacks.
    n_used = max(place for record in records for place, cell in enumerate(record, 1) if cell.strip())
    records = [[*record, *[""] * (width - len(record))] if len(record) >= n_used else record for record in records]
    n_titles = _count_titles(records, width)
    first, body = records[n_titles], records[n_titles + 1 :]
    notes = [f"{name}: skipped a title on line {line}." for line in lines[:n_titles]]
    if header is None:
        header = _has_header(name, lines[n_titles], first, body)
    if header and _holds_units(body):
        notes.append(f"{name}: skipped a row of units on line {lines[n_titles + 1]}.")
        return n_titles + 2, list(first), tuple(notes)
    if header:
        return n_titles + 1, list(first), tuple(notes)
    # A last title with several cells is more likely a header that lacks a name.
    if n_titles and sum(bool(cell.strip()) for cell in records[n_titles - 1]) > 1:
        raise InputError(
            f"{name}, line {lines[n_titles - 1]}: there are {len(records[n_titles - 1])} cells here and {width} in the "
            "rows below. Give every column a name, or remove the line."
        )
    notes.append(f"{name}: no header, so the columns are named column1, column2 and so on.")
    return n_titles, None, tuple(notes)
