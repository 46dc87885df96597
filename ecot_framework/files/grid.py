"""Cells as text, and where in them the header and the data begin."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from ecot_framework.data.spelling import MISSING
from ecot_framework.errors import InputError

_NUMBER = re.compile(r"[-+\u2212]?[$\u20ac\u00a3]?\s?(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%\u20ac]?")
_UNIT = re.compile(r"[-\u2013\u2014]+|\[.*\]|\(.*\)")


@attrs.frozen(eq=False)
class Grid:
    """Columns of Arrow strings. `line` gives the line of the file on which a row starts.

    `is_text` is false for a spreadsheet, whose numbers were written here and so are in no country's spelling.
    `in_per_cent` are the positions of its columns of shares that are shown as per cents.
    """

    names: list[str] | None
    columns: list[Any]
    line: Callable[[int], int]
    semicolons: bool = False
    notes: tuple[str, ...] = ()
    is_text: bool = True
    in_per_cent: frozenset[int] = frozenset()


class UnclearHeader(InputError):
    """A first line, with these `cells`, that may hold column names or data."""

    cells: Sequence[str] = ()


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some country's spelling."""
    return bool(_NUMBER.fullmatch(cell.strip()))


def usual_width(records: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells in a row, and the larger of two that are as common."""
    return max(Counter(map(len, records)).items(), key=lambda item: (item[1], item[0]))[0]


def _is_title(record: Sequence[str], width: int) -> bool:
    alone = width > 1 and not any(cell.strip() for cell in record[1:])
    return (alone or len(record) != width) and not is_number(record[0])


def _has_header(name: str, line: int, first: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """A header has words above columns of numbers."""
    tops, whole = [], True
    for k, top in enumerate(first):
        cells = [row[k].strip() for row in body if k < len(row) and row[k].strip().lower() not in MISSING]
        if 2 * sum(map(is_number, cells)) > len(cells) and top.strip().lower() not in MISSING:
            tops.append(top.strip())
            whole &= all(cell.lstrip("-").isdigit() for cell in cells)
    if not body:
        tops = [top.strip() for top in first if top.strip()]
    numbers = [top for top in tops if is_number(top)]
    if not numbers:
        return True
    # Columns are often named 0, 1, 2, ..., or by year.
    start = int(numbers[0]) if numbers[0].isdecimal() else -1
    counts_up = len(numbers) > 1 and numbers == [str(start + k) for k in range(len(numbers))]
    if len(numbers) == len(tops) and not (counts_up and (start == 0 or 1900 <= start <= 2100)):
        return False
    if counts_up and not (whole and len(numbers) == len(tops)):
        return True
    word = next((top for top in tops if not is_number(top)), numbers[0])
    unclear = UnclearHeader(
        f"{name}, line {line}, column {[top.strip() for top in first].index(word) + 1}: cannot tell whether this line, "
        f"with {word!r}, holds column names or data. Say which with --header or --no-header."
    )
    unclear.cells = first
    raise unclear


def _holds_units(body: Sequence[Sequence[str]]) -> bool:
    """Whether the first row has no number, and a dash or a unit in brackets above every column of numbers."""
    if len(body) < 3 or any(map(is_number, body[0])):
        return False
    numeric = [
        k for k in range(len(body[0])) if 2 * sum(k < len(row) and is_number(row[k]) for row in body) > len(body)
    ]
    return len(numeric) > 1 and all(_UNIT.fullmatch(body[0][k].strip()) for k in numeric)


def find_start(
    name: str, records: Sequence[Sequence[str]], lines: Sequence[int], header: bool | None
) -> tuple[int, list[str] | None, tuple[str, ...]]:
    """From the first rows that are not empty: how many precede the data, the column names, and notes for the user."""
    width, titles = usual_width(records), 0
    while titles < len(records) - 1 and _is_title(records[titles], width):
        titles += 1
    if (
        width == 1
        and len(records) > 2
        and not any(is_number(row[0]) for row in records[:2])
        and is_number(records[2][0])
    ):
        titles = 1
    first = records[titles]
    if header is None:
        header = _has_header(name, lines[titles], first, records[titles + 1 :])
    if not header and titles and sum(bool(cell.strip()) for cell in records[titles - 1]) > 1:
        raise InputError(
            f"{name}, line {lines[titles - 1]}: there are {len(records[titles - 1])} cells here and {width} in the "
            "rows below. Give every column a name, or remove the line."
        )
    notes = [f"{name}: skipped a title on line {line}." for line in lines[:titles]]
    if not header:
        notes.append(f"{name}: no header, so the columns are named column1, column2 and so on.")
    has_units = header and _holds_units(records[titles + 1 :])
    if has_units:
        notes.append(f"{name}: skipped a row of units on line {lines[titles + 1]}.")
    return titles + header + has_units, list(first) if header else None, tuple(notes)
