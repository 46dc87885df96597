"""Excel sheets as cells of text. Only cells that hold something count, whatever else has a format."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import attrs

from ecot_framework.data.spelling import loose
from ecot_framework.errors import InputError, listed, unknown
from ecot_framework.files import limits
from ecot_framework.files.grid import Grid, find_start
from ecot_framework.files.options import ReadOptions
from ecot_framework.numerics.deferred import pa

_FORMULA = re.compile(rb"<(\w+:)?f[ />]")
_LAST_ROW = 1_048_576


def _cell_text(value: object) -> str:
    """A typed number is written so that no country's rule can read it as thousands."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    text = "" if value is None else str(value)
    has_three_decimals = isinstance(value, float) and text[-4:-3] == "." and "e" not in text
    return f"{text}0" if has_three_decimals else text


@attrs.define
class _Cells:
    """The rows of a sheet that hold something, their lines, and the columns that have numbers in each format."""

    rows: list[list[str]] = attrs.field(factory=list)
    lines: list[int] = attrs.field(factory=list)
    in_per_cent: set[int] = attrs.field(factory=set)
    plain: set[int] = attrs.field(factory=set)


def _rows(name: str, sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()
    for line, cells in enumerate(sheet.iter_rows(), 1):
        if line > _LAST_ROW:
            raise InputError(f"{name} is too large: it has rows past Excel's limit of {_LAST_ROW:,}.")
        if cells:
            yield line, cells


def _cells(name: str, sheet: Any) -> _Cells:
    found, width = _Cells(), 0
    for line, cells in _rows(name, sheet):
        filled = {k: cell for k, cell in enumerate(cells) if cell.value is not None and str(cell.value).strip()}
        if not filled:
            continue
        width = max(width, max(filled) + 1)
        limits.check_shape(name, line, width, limits.MOST_SHEET_CELLS)
        found.rows.append([_cell_text(cell.value) for cell in cells[: max(filled) + 1]])
        found.lines.append(line)
        for k, cell in filled.items():
            if cell.data_type == "n":
                is_per_cent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)
                (found.in_per_cent if is_per_cent else found.plain).add(k)
    return found


def _has_formulas(content: bytes) -> bool:
    archive = zipfile.ZipFile(io.BytesIO(content))
    return any(_FORMULA.search(archive.read(member)) for member in archive.namelist() if "worksheets/" in member)


def _workbook(content: bytes, *, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)


def _refuse_bare_formulas(name: str, content: bytes, sheet: Any, ignored: set[int]) -> None:
    """A program that writes a formula need not store its value. The cell would then pass for an empty one."""
    formulas = _workbook(content, values=False)[sheet.title]
    for (_, cells), (_, values) in zip(_rows(name, formulas), _rows(name, sheet), strict=True):
        for k, (cell, value) in enumerate(zip(cells, values, strict=True)):
            # A formula whose value is the empty text has a type of its own.
            if cell.data_type == "f" and value.value is None and value.data_type == "n" and k not in ignored:
                raise InputError(
                    f"{name}, cell {cell.coordinate}: its formula has no stored value. Open the file in Excel or "
                    "LibreOffice and save it, which works out the formulas."
                )


def _grid(name: str, found: _Cells, options: ReadOptions) -> tuple[Grid, list[int]]:
    """The grid, and the place in the sheet of each of its columns."""
    rows, lines = found.rows, found.lines
    used = [k for k in range(max(map(len, rows))) if any(k < len(row) and row[k].strip() for row in rows)]
    rows = [[row[k] if k < len(row) else "" for k in used] for row in rows]
    skipped, names, notes = find_start(name, rows[:60], lines, options.header)
    columns = [pa.chunked_array([[row[k] for row in rows[skipped:]]], pa.string()) for k in range(len(used))]
    shares = frozenset(place for place, k in enumerate(used) if k in found.in_per_cent - found.plain)
    return Grid(names, columns, lambda row: lines[skipped + row], notes=notes, is_text=False, in_per_cent=shares), used


def read_excel(name: str, content: bytes, options: ReadOptions) -> Grid:
    """The one sheet that holds data, or the one named."""
    with warnings.catch_warnings(action="ignore"):
        book = _workbook(content, values=True)
        if options.sheet is not None and options.sheet not in book.sheetnames:
            raise unknown(f"sheet of {name}:", options.sheet, book.sheetnames)
        sheets = [book[options.sheet]] if options.sheet else [s for s in book.worksheets if s.sheet_state == "visible"]
        filled = {sheet.title: found for sheet in sheets if (found := _cells(name, sheet)).rows}
        if len(filled) != 1:
            cause = (
                f"has data on the sheets {listed(map(repr, filled))}. Pick one with --sheet" if filled else "is empty"
            )
            raise InputError(f"{name} {cause}.")
        ((title, found),) = filled.items()
        grid, places = _grid(name, found, options)
        if _has_formulas(content):
            unread = set(map(loose, options.unread))
            ignored = {place for place, head in zip(places, grid.names or (), strict=False) if loose(head) in unread}
            _refuse_bare_formulas(name, content, book[title], ignored)
    return grid
