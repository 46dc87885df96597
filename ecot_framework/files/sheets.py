"""A file as named columns, before any text is typed. It is made from a grid of cells, or from a typed frame."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.files.grid import Grid, is_number
from ecot_framework.numerics.arrays import NO_ROWS, Array
from ecot_framework.numerics.deferred import pa, pc, pd

# The roles of the columns that a file sets aside.
INDEX = "a saved index"
TRUTH = "the labels y"
TOTALS = "this looks like a row of totals"
_WORDS_FOR_TOTALS = frozenset({"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamtergebnis"})


@attrs.frozen(eq=False, kw_only=True)
class Sheet:
    """One file's columns.

    Attributes:
        name: What the file is called in messages.
        columns: Each column by name: Arrow text that is still to be typed, or a Series where the format has types.
        place: Says where in the file a row is, as in "line 7".
        has_header: Whether the names come from the file.
        aside: The columns that are no features, each with its role.
        in_per_cent: The columns of shares that a spreadsheet shows as per cents.
        grid: For a file of cells, how they were split.
        notes: What the user should know about how the file was read.
        digest: A hash of the file's content.
        is_a_log: Whether its one column holds the lines of a log.
    """

    name: str
    columns: dict[str, Any]
    place: Callable[[int], str]
    has_header: bool
    aside: dict[str, str] = attrs.field(factory=dict)
    in_per_cent: frozenset[str] = frozenset()
    grid: Grid | None = None
    notes: tuple[str, ...] = ()
    digest: str = ""
    is_a_log: bool = False


def is_text(column: Any) -> bool:
    """Whether a sheet's column is still text."""
    return isinstance(column, pa.ChunkedArray)


def sheet_from_grid(name: str, grid: Grid) -> Sheet:
    """The sheet for the file `name`, without the grid's empty rows and its columns that are empty and unnamed."""
    is_filled = [pc.not_equal(pc.utf8_trim_whitespace(column), "") for column in grid.columns]
    all_headings = grid.names or [""] * len(grid.columns)
    kept = [k for k, heading in enumerate(all_headings) if heading.strip() or pc.any(is_filled[k]).as_py()]
    headings = [all_headings[k] for k in kept]
    columns = [grid.columns[k] for k in kept]
    row_is_filled = reduce(pc.or_, is_filled)
    if not pc.all(row_is_filled).as_py():
        columns = [column.filter(row_is_filled) for column in columns]
    notes, headers = grid.notes, _repeated_headers(headings, columns)
    rows = np.delete(np.arange(len(columns[0])), headers) if len(headers) else None
    if rows is not None:
        columns = [column.take(rows) for column in columns]
        notes += (f"{name}: skipped a repeated header on line {grid.line(int(headers[0]))}, and any later ones.",)

    def place(row: int) -> str:
        return f"line {grid.line(row if rows is None else int(rows[row]))}"

    if columns and len(columns[0]) > 2 and _ends_in_totals(columns):
        raise InputError(f"{name}, {place(len(columns[0]) - 1)}: {TOTALS}. Remove it.")
    names = _column_names(name, headings)
    return Sheet(
        name=name,
        columns=dict(zip(names, columns, strict=True)),
        place=place,
        has_header=grid.names is not None,
        aside={names[0]: INDEX} if columns and _is_saved_index(headings, columns[0]) else {},
        in_per_cent=frozenset(column for column, k in zip(names, kept, strict=True) if k in grid.in_per_cent),
        grid=grid,
        notes=notes,
    )


def _repeated_headers(headings: list[str], columns: list[Any]) -> Array:
    """The rows that are the header again, as joined files have. Each of those may begin with a byte order mark."""
    if len(headings) < 2 or not any(headings):
        return NO_ROWS
    rows = np.flatnonzero(pc.ends_with(columns[-1], headings[-1]))
    for heading, column in zip(headings, columns, strict=True) if len(rows) else ():
        rows = rows[np.asarray(pc.equal(pc.utf8_trim(column.take(rows), '\ufeff"'), heading))]
    return rows


def _ends_in_totals(columns: list[Any]) -> bool:
    """Beyond the first column, a word that an earlier row has too is a category."""
    place = place_of_total([column[-1].as_py() for column in columns])
    return place is not None and (not place or not pc.any(pc.equal(columns[place][:-1], columns[place][-1])).as_py())


def sheet_from_frame(name: str, frame: Any) -> Sheet:
    """The sheet for the file `name`, which a reader has made into a DataFrame.

    The reader may say more in the frame's `attrs`:

    - "named": False if the file has no column names.
    - "labels", "index": the column that holds the true labels, or a saved index.
    - "cells": the columns of strings that are still to be typed.
    - "notes": what the user should know.
    """
    headings = list(map(str, frame.columns))
    names = _column_names(name, headings)
    aside = {}
    for key, role in (("labels", TRUTH), ("index", INDEX)):
        if frame.attrs.get(key) in names:
            aside[frame.attrs[key]] = role
    if headings and _is_saved_index(headings, frame.iloc[:, 0]):
        aside[names[0]] = INDEX
    columns = {column: frame.iloc[:, position] for position, column in enumerate(names)}
    for heading in frame.attrs.get("cells", ()):
        column = names[headings.index(heading)]
        columns[column] = pa.chunked_array([columns[column].tolist()], pa.string())
    return Sheet(
        name=name,
        columns=columns,
        place=lambda row: f"row {row + 1}",
        has_header=frame.attrs.get("named", True),
        aside=aside,
        notes=frame.attrs.get("notes", ()),
    )


def _column_names(name: str, headings: Iterable[str]) -> list[str]:
    """The headings, with "column3" for an empty third one. Two that are the same are an error."""
    names = [str(heading).strip() or f"column{number}" for number, heading in enumerate(headings, 1)]
    index = pd.Index(names)
    if index.has_duplicates:
        repeated = index[index.duplicated()][0]
        raise InputError(f"{name}: more than one column is named {repeated!r}. Rename or remove the copies.")
    return names


def is_a_total(cell: str) -> bool:
    """Whether a cell is a word such as "Total"."""
    return cell.strip().lower().rstrip(":") in _WORDS_FOR_TOTALS


def place_of_total(cells: Sequence[str]) -> int | None:
    """The cell by which a row says that it sums up the others: the first, or any other if the first is empty."""
    if cells[0][-1:].isdigit():  # This settles most rows of a stream at once.
        return None
    if cells[0].strip():
        return 0 if is_a_total(cells[0]) else None
    return next((place for place, cell in enumerate(cells) if is_a_total(cell)), None)


def _is_saved_index(headings: list[str], first_column: Any) -> bool:
    """Whether the first column is what pandas and R save of an index: no name, above row numbers or row names."""
    if len(headings) < 2 or headings[0].strip() not in ("", "Unnamed: 0"):
        return False
    if not all(heading.strip() for heading in headings[1:]):
        return False
    sample = first_column[:1000].to_pylist() if is_text(first_column) else first_column[:1000]
    cells = pd.Series(sample).astype(str).str.strip()
    if cells.str.fullmatch(r"\d+").all():
        return True
    return bool(cells.is_unique and not cells.map(is_number).any())
