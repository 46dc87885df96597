"""Excel sheets as cells of text. Only cells that hold something count, whatever else has a format."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import attrs

from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import InputError, listed, unknown
from ecot_framework.files import limits
from ecot_framework.files.grid import SAMPLE_ROWS, Grid, find_start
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
    """What a sheet holds.

    Attributes:
        rows: The text of each row that holds something.
        lines: The number of each of those rows in the sheet.
        in_per_cent: The positions of the columns that have a number which is shown as a per cent.
        plain: The positions of the columns that have any other number.
    """

    rows: list[list[str]] = attrs.field(factory=list)
    lines: list[int] = attrs.field(factory=list)
    in_per_cent: set[int] = attrs.field(factory=set)
    plain: set[int] = attrs.field(factory=set)


def _rows(name: str, sheet: Any) -> Iterator[tuple[int, Any]]:
    """Each row's number and cells."""
    sheet.reset_dimensions()  # The size that a file declares may be wrong.
    for line, cells in enumerate(sheet.iter_rows(), 1):
        if line > _LAST_ROW:
            raise InputError(f"{name} is too large: it has rows past Excel's limit of {_LAST_ROW:,}.")
        if cells:
            yield line, cells


def _is_shown_in_per_cent(cell: Any) -> bool:
    """Whether a number's format has a per cent sign that is neither quoted nor escaped."""
    return "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)


def _read_cells(name: str, sheet: Any) -> _Cells:
    contents = _Cells()
    width = 0
    for line, cells in _rows(name, sheet):
        filled = {k: cell for k, cell in enumerate(cells) if cell.value is not None and str(cell.value).strip()}
        if not filled:
            continue
        row_width = max(filled) + 1
        width = max(width, row_width)
        limits.check_shape(name, line, width, limits.MOST_SHEET_CELLS)
        contents.rows.append([_cell_text(cell.value) for cell in cells[:row_width]])
        contents.lines.append(line)
        for k, cell in filled.items():
            if cell.data_type == "n":
                columns_in_this_format = contents.in_per_cent if _is_shown_in_per_cent(cell) else contents.plain
                columns_in_this_format.add(k)
    return contents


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


def _grid(name: str, contents: _Cells, options: ReadOptions) -> tuple[Grid, list[int]]:
    """The grid, and the position in the sheet of each of its columns."""
    lines = contents.lines
    used = sorted({k for row in contents.rows for k, cell in enumerate(row) if cell.strip()})
    rows = [[row[k] if k < len(row) else "" for k in used] for row in contents.rows]
    n_skipped, names, notes = find_start(name, rows[:SAMPLE_ROWS], lines, options.header)
    data_rows = rows[n_skipped:]
    only_per_cents = contents.in_per_cent - contents.plain
    grid = Grid(
        names=names,
        columns=[pa.chunked_array([[row[k] for row in data_rows]], pa.string()) for k in range(len(used))],
        line=lambda row: lines[n_skipped + row],
        notes=notes,
        is_text=False,
        in_per_cent=frozenset(position for position, k in enumerate(used) if k in only_per_cents),
    )
    return grid, used


def _sheet_with_data(name: str, book: Any, asked_title: str | None) -> tuple[Any, _Cells]:
    """The sheet that the user named, or else the only visible one that holds data; and its cells."""
    if asked_title is None:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    elif asked_title in book.sheetnames:
        sheets = [book[asked_title]]
    else:
        raise unknown(f"sheet of {name}:", asked_title, book.sheetnames)
    by_title = {sheet.title: _read_cells(name, sheet) for sheet in sheets}
    titles = [title for title, contents in by_title.items() if contents.rows]
    if not titles:
        raise InputError(f"{name} is empty.")
    if len(titles) > 1:
        raise InputError(f"{name} has data on the sheets {listed(map(repr, titles))}. Pick one with --sheet.")
    return book[titles[0]], by_title[titles[0]]


def read_excel(name: str, content: bytes, options: ReadOptions) -> Grid:
    """Read the one sheet of an .xlsx file that holds data, or the one that `options` name."""
    with warnings.catch_warnings(action="ignore"):
        sheet, contents = _sheet_with_data(name, _workbook(content, values=True), options.sheet)
        grid, positions = _grid(name, contents, options)
        if _has_formulas(content):
            unread = set(map(loose, options.unread))
            headings = dict(zip(positions, grid.names or (), strict=False))
            ignored = {position for position, heading in headings.items() if loose(heading) in unread}
            _refuse_bare_formulas(name, content, sheet, ignored)
    return grid
