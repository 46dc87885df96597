"""The files of a run as named columns, before any text is typed."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial, reduce
from typing import Any

import attrs

from ecot_framework.data.spelling import loose
from ecot_framework.errors import EcotError, InputError
from ecot_framework.files import arff, binary, delimited, excel, limits, records
from ecot_framework.files.code_pages import as_utf8
from ecot_framework.files.grid import Grid, UnclearHeader, is_number
from ecot_framework.files.options import ReadOptions
from ecot_framework.numerics.deferred import pa, pc, pd

INDEX, TRUTH = "a saved index", "the labels y"
# The readers of typed tables, by a pattern for the first bytes of their files.
_READERS = {
    rb"PAR1": binary.read_parquet,
    rb"\x93NUMPY": binary.read_npy,
    rb"MATLAB (5.0|7.3) MAT": binary.read_matlab,
    rb"ARROW1\x00|\xff{4}[^\xff]": binary.read_feather,
    rb"ORC[^\x20-\x7e\t\r]{1,2}[\x00-\x08\x0b-\x1f\x80-\xff]": binary.read_orc,
    rb"<stata_dta>|[\x72\x73][\x01\x02]\x01\x00": binary.read_stata,
    rb"%%MatrixMarket": binary.read_matrix_market,
}
_ZIP = b"PK\x03\x04"


@attrs.frozen(eq=False, kw_only=True)
class Sheet:
    """A file's columns by name: Arrow text that is still to be typed, or a Series where the format has types.

    Attributes:
        place: Says where in the file a row is.
        aside: The columns that are no features, each with what it is.
        in_per_cent: The columns of shares that a spreadsheet shows as per cents.
        grid: For a file of cells, how they were split.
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


def is_text(column: Any) -> bool:
    """Whether a sheet's column is still text."""
    return isinstance(column, pa.ChunkedArray)


def _names(name: str, given: Iterable[str]) -> list[str]:
    names = [str(cell).strip() or f"column{k + 1}" for k, cell in enumerate(given)]
    if twice := pd.Index(names)[pd.Index(names).duplicated()].tolist():
        raise InputError(f"{name}: more than one column is named {twice[0]!r}. Rename or remove the copies.")
    return names


def _is_index(heads: list[str], first: Any) -> bool:
    """Whether the first column is what pandas and R save of an index: no name, above row numbers or row names."""
    if len(heads) < 2 or heads[0].strip() not in ("", "Unnamed: 0") or not all(head.strip() for head in heads[1:]):
        return False
    cells = pd.Series(first[:1000].to_pylist() if is_text(first) else first[:1000]).astype(str).str.strip()
    return bool(cells.str.fullmatch(r"\d+").all() or (cells.is_unique and not cells.map(is_number).any()))


def _from_grid(name: str, grid: Grid) -> Sheet:
    filled = [pc.not_equal(pc.utf8_trim_whitespace(column), "") for column in grid.columns]
    rows = reduce(pc.or_, filled)
    heads = grid.names or [""] * len(filled)
    kept = [k for k, head in enumerate(heads) if head.strip() or pc.any(filled[k]).as_py()]
    heads, columns = [heads[k] for k in kept], [grid.columns[k] for k in kept]
    if not pc.all(rows).as_py():
        columns = [column.filter(rows) for column in columns]
    if columns and len(first := columns[0]) > 2 and first[-1].as_py().strip().lower().rstrip(":") in ("total", "sum"):
        raise InputError(f"{name}, line {grid.line(len(first) - 1)}: this looks like a row of totals. Remove it.")
    names = _names(name, heads)
    return Sheet(
        name=name,
        columns=dict(zip(names, columns, strict=True)),
        place=lambda row: f"line {grid.line(row)}",
        has_header=grid.names is not None,
        aside={names[0]: INDEX} if columns and _is_index(heads, columns[0]) else {},
        in_per_cent=frozenset(column for column, k in zip(names, kept, strict=True) if k in grid.in_per_cent),
        grid=grid,
        notes=grid.notes,
    )


def _from_frame(name: str, frame: Any) -> Sheet:
    heads = list(map(str, frame.columns))
    names = _names(name, heads)
    aside = {own: TRUTH for own in names if own == frame.attrs.get("labels")}
    aside |= {own: INDEX for own in names if own == frame.attrs.get("index")}
    if heads and _is_index(heads, frame.iloc[:, 0]):
        aside[names[0]] = INDEX
    columns = {own: frame.iloc[:, k] for k, own in enumerate(names)}
    for untyped in frame.attrs.get("cells", ()):
        column = names[heads.index(untyped)]
        columns[column] = pa.chunked_array([columns[column].tolist()], pa.string())
    return Sheet(
        name=name,
        columns=columns,
        place=lambda row: f"row {row + 1}",
        has_header=frame.attrs.get("named", True),
        aside=aside,
        notes=frame.attrs.get("notes", ()),
    )


def _reader(content: bytes) -> Callable[[str, bytes], Any] | None:
    return next((reader for start, reader in _READERS.items() if re.match(start, content[:20])), None)


def _read_binary(name: str, content: bytes, options: ReadOptions) -> Sheet:
    try:
        if reader := _reader(content):
            return _from_frame(name, reader(name, content))
        archive = limits.open_zip(name, content)
        if all(member.endswith(".npy") for member in archive.namelist()):
            return _from_frame(name, binary.read_npz(name, archive))
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(f"{name} is a zip archive, but not an Excel (.xlsx) or NumPy file. Unpack the table.")
        return _from_grid(name, excel.read_excel(name, content, options))
    except (EcotError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"{name} is damaged and cannot be read ({type(error).__name__}: {error}).") from None


def _read_text(name: str, content: bytes, notes: tuple[str, ...], options: ReadOptions) -> Sheet:
    frame = (
        arff.read_arff(name, content) if arff.is_arff(content) else records.read_records(name, content, options.unread)
    )
    sheet = _from_grid(name, delimited.read_text(name, content, options)) if frame is None else _from_frame(name, frame)
    return attrs.evolve(sheet, notes=notes + sheet.notes)


def _refuse_unsafe(name: str, content: bytes) -> None:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or locked Excel file. Save it as .xlsx or CSV, without a password.")
    if content.startswith(b"\x89HDF"):
        raise InputError(f"{name} is an HDF5 file, which is not read. Save the table as Parquet or CSV.")
    if content[:1] == b"\x80" and content[1:2] < b"\x06":
        raise InputError(f"{name} is a pickle, which is never loaded. Save the table as CSV or Parquet.")


def _text_in(sheets: Iterable[Sheet | UnclearHeader]) -> Iterator[str]:
    for sheet in (own for own in sheets if isinstance(own, Sheet)):
        yield from sheet.columns
        for column in sheet.columns.values():
            if is_text(column):
                yield from column[:2000].unique().tolist()
            elif column.dtype.kind == "O":
                yield from {cell for cell in column[:2000] if isinstance(cell, str)}


def _attempt(read: Callable[[ReadOptions], Sheet], options: ReadOptions) -> Sheet | UnclearHeader:
    try:
        return read(options)
    except UnclearHeader as unclear:
        return unclear


def _first_line(found: Sheet | UnclearHeader) -> frozenset[str]:
    if isinstance(found, UnclearHeader):
        return frozenset(map(loose, found.cells)) - {""}
    if found.has_header:
        return frozenset(loose(name) for name in found.columns if name not in found.aside)
    return frozenset(loose(column[0]) for column in found.columns.values() if is_text(column) and len(column)) - {""}


def _names_columns(own: Sheet | UnclearHeader, other: Sheet | UnclearHeader) -> bool:
    """Whether a first line that may be data holds the names that another file has."""
    if (isinstance(own, Sheet) and own.has_header) or own is other or not (line := _first_line(own)):
        return False
    has_words = not all(map(is_number, line)) and isinstance(other, UnclearHeader)
    return line == _first_line(other) and (has_words or (isinstance(other, Sheet) and other.has_header))


def _with_names(sheet: Sheet, named: Sheet) -> Sheet:
    """A sheet with no header, under the names of one that is as wide, with or without what that sets aside."""
    own = [name for name in sheet.columns if name not in sheet.aside]
    choices = [name for name in named.columns if name not in named.aside and name not in sheet.aside], [*named.columns]
    if (theirs := next((names for names in choices if len(names) == len(own)), None)) is None:
        return sheet
    names = dict(zip(own, theirs, strict=True))
    if len({*theirs, *sheet.aside}) < len(sheet.columns):
        return sheet
    return attrs.evolve(
        sheet,
        columns={names.get(name, name): column for name, column in sheet.columns.items()},
        aside=sheet.aside | {name: role for name, role in named.aside.items() if name in theirs},
        notes=(*sheet.notes, f"{sheet.name}: its columns are taken to be those of {named.name}, in that order."),
    )


def read_sheets(contents: Mapping[str, bytes], options: ReadOptions) -> dict[str, Sheet]:
    """Split each file into columns. The first bytes tell the format, whatever the file is called."""
    readers: dict[str, Callable[[ReadOptions], Sheet]] = {}
    for name, content in contents.items():
        _refuse_unsafe(name, content)
        if content.startswith(_ZIP) or _reader(content):
            readers[name] = partial(_read_binary, name, content)
    found = {name: _attempt(read, options) for name, read in readers.items()}
    texts = {name: content for name, content in contents.items() if name not in readers}
    for name, (content, notes) in as_utf8(texts, options.encoding, list(_text_in(found.values()))).items():
        readers[name] = partial(_read_text, name, content, notes)
        found[name] = _attempt(readers[name], options)
    sheets = {}
    for name, content in contents.items():
        sheet = found[name]
        if options.header is None and any(_names_columns(sheet, other) for other in found.values()):
            sheet = readers[name](attrs.evolve(options, header=True))
        if isinstance(sheet, UnclearHeader):
            raise sheet
        sheets[name] = attrs.evolve(sheet, digest=hashlib.sha256(content).hexdigest())
    named = next((sheet for sheet in sheets.values() if sheet.has_header), None)
    return {name: _with_names(own, named) if named and not own.has_header else own for name, own in sheets.items()}
