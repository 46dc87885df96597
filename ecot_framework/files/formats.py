"""Tell each file's format from its first bytes, read it, and settle the headers of a run's files together."""

import codecs
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import attrs

from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import EcotError, InputError
from ecot_framework.files import arff, binary, delimited, excel, limits, logs, records
from ecot_framework.files.code_pages import as_utf8
from ecot_framework.files.grid import UnclearHeader, is_number
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.sheets import Sheet, is_text, sheet_from_frame, sheet_from_grid

# The readers of typed tables, by a pattern for the first bytes of their files. Each takes a file's name and content,
# and returns a DataFrame for `sheet_from_frame`.
_FRAME_READERS = {
    rb"PAR1": binary.read_parquet,
    rb"\x93NUMPY": binary.read_npy,
    rb"MATLAB (5.0|7.3) MAT": binary.read_matlab,
    rb"ARROW1\x00|\xff{4}[^\xff]": binary.read_feather,
    rb"ORC[^\x20-\x7e\t\r]{1,2}[\x00-\x08\x0b-\x1f\x80-\xff]": binary.read_orc,
    rb"<stata_dta>|[\x72\x73][\x01\x02]\x01\x00": binary.read_stata,
    rb"%%MatrixMarket": binary.read_matrix_market,
}
_OLD_EXCEL, _HDF5 = b"\xd0\xcf\x11\xe0", b"\x89HDF"

# What the first reading of a file gives. Another file may yet settle an unclear header.
FirstReading = Sheet | UnclearHeader


def must_be_read_whole(first_bytes: bytes) -> bool:
    """Whether a file that begins so has a format whose rows cannot be read line by line."""
    first_bytes = first_bytes.removeprefix(codecs.BOM_UTF8)
    is_binary = first_bytes.startswith((limits.ZIP_START, _OLD_EXCEL, _HDF5)) or _frame_reader(first_bytes)
    return bool(
        is_binary or _is_a_pickle(first_bytes) or arff.is_arff(first_bytes) or records.is_one_table(first_bytes)
    )


def read_sheets(contents: Mapping[str, bytes], options: ReadOptions, like: Sheet | None = None) -> dict[str, Sheet]:
    """Split each file into columns. `contents` and the result are both by the files' names.

    A file with no header takes the names of one that has some, or of the sheet `like` from an earlier reading.
    """
    readers: dict[str, Callable[[ReadOptions], Sheet]] = {}
    for name, content in contents.items():
        _refuse_unreadable_formats(name, content)
        if content.startswith(limits.ZIP_START) or _frame_reader(content):
            readers[name] = partial(_read_binary, name, content)
    readings = {name: _first_reading(read, options) for name, read in readers.items()}

    # The binary files come first, since their words help to tell the encoding of the text files.
    text_contents = {name: content for name, content in contents.items() if name not in readers}
    known_text = list(sample_of_text(readings.values()))
    texts = as_utf8(text_contents, options.encoding, known_text)
    if options.log is None:
        # If one file of a run is a log, so are the others, although they may begin with lines that do not show it.
        plain = ((name, content) for name, (content, _) in texts.items() if not _has_records(content))
        are_logs = like.is_a_log if like else any(logs.looks_like_a_log(*file, options) for file in plain)
        options = attrs.evolve(options, log=are_logs)
    for name, (content, notes) in texts.items():
        readers[name] = partial(_read_text, name, content, notes)
        readings[name] = _first_reading(readers[name], options)

    sheets = {}
    for name, content in contents.items():
        reading = readings[name]
        if options.header is None and any(_starts_with_names_of(reading, other) for other in readings.values()):
            reading = readers[name](attrs.evolve(options, header=True))
        if isinstance(reading, UnclearHeader):
            raise reading
        sheets[name] = attrs.evolve(reading, digest=hashlib.sha256(content).hexdigest())

    named = next((sheet for sheet in (*sheets.values(), like) if sheet and sheet.has_header), None)
    if named is None:
        return sheets
    return {name: sheet if sheet.has_header else _with_names_of(sheet, named) for name, sheet in sheets.items()}


def _is_a_pickle(content: bytes) -> bool:
    return content[:1] == b"\x80" and content[1:2] < b"\x06"


def _refuse_unreadable_formats(name: str, content: bytes) -> None:
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an old or locked Excel file. Save it as .xlsx or CSV, without a password.")
    if content.startswith(_HDF5):
        raise InputError(f"{name} is an HDF5 file, which is not read. Save the table as Parquet or CSV.")
    if _is_a_pickle(content):
        raise InputError(f"{name} is a pickle, which is never loaded. Save the table as CSV or Parquet.")


def _frame_reader(content: bytes) -> Callable[[str, bytes], Any] | None:
    return next((reader for start, reader in _FRAME_READERS.items() if re.match(start, content[:20])), None)


def _read_binary(name: str, content: bytes, options: ReadOptions) -> Sheet:
    try:
        if reader := _frame_reader(content):
            return sheet_from_frame(name, reader(name, content))
        archive = limits.open_zip(name, content)
        if all(member.endswith(".npy") for member in archive.namelist()):
            return sheet_from_frame(name, binary.read_npz(name, archive))
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(f"{name} is a zip archive, but not an Excel (.xlsx) or NumPy file. Unpack the table.")
        return sheet_from_grid(name, excel.read_excel(name, content, options))
    except (EcotError, MemoryError):
        raise
    except Exception as error:  # Each library raises other errors for a damaged file.
        raise InputError(f"{name} is damaged and cannot be read ({type(error).__name__}: {error}).") from None


def _has_records(content: bytes) -> bool:
    return arff.is_arff(content) or records.is_json(content)


def _read_text(name: str, content: bytes, encoding_notes: tuple[str, ...], options: ReadOptions) -> Sheet:
    if options.log:
        sheet = logs.read_log(name, content)
    elif arff.is_arff(content):
        sheet = sheet_from_frame(name, arff.read_arff(name, content))
    elif records.is_json(content):
        sheet = sheet_from_frame(name, records.read_json(name, content, options.unread))
    else:
        sheet = sheet_from_grid(name, delimited.read_delimited(name, content, options))
    return attrs.evolve(sheet, notes=encoding_notes + sheet.notes)


def _first_reading(read: Callable[[ReadOptions], Sheet], options: ReadOptions) -> FirstReading:
    try:
        return read(options)
    except UnclearHeader as unclear:
        return unclear


def sample_of_text(readings: Iterable[FirstReading]) -> Iterator[str]:
    """The column names, and the text in the first rows."""
    for reading in readings:
        if isinstance(reading, UnclearHeader):
            continue
        yield from reading.columns
        for column in reading.columns.values():
            if is_text(column):
                yield from column[:2000].unique().tolist()
            elif column.dtype.kind == "O":
                yield from {cell for cell in column[:2000] if isinstance(cell, str)}


def _has_header(reading: FirstReading) -> bool:
    return isinstance(reading, Sheet) and reading.has_header


def _first_line(reading: FirstReading) -> set[str]:
    """The cells of a file's first line, without their spelling."""
    if isinstance(reading, UnclearHeader):
        return set(map(loose, reading.cells)) - {""}
    if reading.has_header:
        return {loose(name) for name in reading.columns if name not in reading.aside}
    return {loose(column[0]) for column in reading.columns.values() if is_text(column) and len(column)} - {""}


def _starts_with_names_of(reading: FirstReading, other: FirstReading) -> bool:
    """Whether a first line that was not taken for a header holds the names that another file has."""
    if reading is other or _has_header(reading):
        return False
    cells = _first_line(reading)
    if not cells or cells != _first_line(other):
        return False
    if isinstance(other, UnclearHeader):
        return not all(map(is_number, cells))  # Two files that start with the same words both start with a header.
    return other.has_header


def _with_names_of(sheet: Sheet, named: Sheet) -> Sheet:
    """A sheet with no header, under the names of one that is as wide, with or without what that one sets aside."""
    old_names = [name for name in sheet.columns if name not in sheet.aside]
    new_names = [name for name in named.columns if name not in named.aside and name not in sheet.aside]
    if len(new_names) != len(old_names):
        new_names = list(named.columns)
    would_repeat_a_name = len({*new_names, *sheet.aside}) < len(sheet.columns)
    if len(new_names) != len(old_names) or would_repeat_a_name:
        return sheet
    renaming = dict(zip(old_names, new_names, strict=True))
    return attrs.evolve(
        sheet,
        columns={renaming.get(name, name): column for name, column in sheet.columns.items()},
        aside=sheet.aside | {name: role for name, role in named.aside.items() if name in new_names},
        notes=(*sheet.notes, f"{sheet.name}: its columns are taken to be those of {named.name}, in that order."),
    )
