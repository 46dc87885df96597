"""JSON: a record on each line, or one whole table in any of the layouts that pandas writes."""

import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from ecot_framework.data.schema.spelling import MISSING, loose, whole_characters
from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.files.values import TextColumn
from ecot_framework.numerics.deferred import pa, pd

_COMMENTS = rb"(?:\s*(?:#|//|```)[^\r\n]*+)*+"
_RECORD = re.compile(_COMMENTS + rb'\s*\{\s*"(?:[^"\\\n]|\\.)*+"\s*:')
_ARRAY = re.compile(rb'\s*\[\s*(\{\s*"|\[[^\]]*\]\s*,\s*\[)')
_NESTED = re.compile(rb'\{\s*("columns"\s*:\s*\[|"[^"]*"\s*:\s*\{)')
# A number as JSON would write it. One with a leading zero is a code.
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")
_YEAR = re.compile(r"\b(19|20)\d\d\b")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")

Record = dict[str, Any]


def is_json(content: bytes) -> bool:
    """Whether UTF-8 text begins as a JSON record or table does."""
    return bool(_RECORD.match(content) or _ARRAY.match(content))


def is_one_table(first_bytes: bytes) -> bool:
    """Whether a file that begins so is one JSON value that holds a table, and not a record on each line."""
    first_bytes = first_bytes.lstrip()
    line, line_end, _ = first_bytes.partition(b"\n")
    if not _NESTED.match(line):
        return bool(_ARRAY.match(first_bytes)) or line.strip() == b"{"
    try:
        return _records_of(json.loads(line)) is not None
    except (ValueError, TypeError, AttributeError, RecursionError):
        return not line_end


def is_a_comment(line: str) -> bool:
    """Whether a line of JSON Lines is a comment or a fence."""
    return line.lstrip().startswith(("#", "//", "```"))


def record_of(line: str) -> Record:
    """The record on a line. It raises a `ValueError` that says what the line is not."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"not JSON ({getattr(error, 'msg', error)!s:.100})") from None
    if not isinstance(record, dict):
        raise ValueError("not a record with named fields")
    return record


def _records_by_line(name: str, content: bytes, notes: list[str], lines: list[int]) -> Iterator[Record]:
    """Each record. Its line is added to `lines`, and what the user should know to `notes`."""
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(content), encoding="utf-8-sig"), 1):
        if is_a_comment(line):
            if not notes:
                notes.append(f"{name}: skipped a comment on line {number}, and any later ones.")
        elif line.strip():
            try:
                record = record_of(line)
            except ValueError as error:
                raise InputError(
                    f"{name}, line {number}: this is {error}. Each line must hold one whole record."
                ) from None
            if record:  # An empty record is no row, as a line of commas is none.
                lines.append(number)
                yield record


def _records_of(table: Any) -> list[Any] | None:
    """The rows of a whole table, or None if this is a single record."""
    if isinstance(table, list):
        return table
    if "schema" in table and isinstance(table.get("data"), list):
        return [{key: value for key, value in row.items() if key != "index"} for row in table["data"]]
    if "columns" in table and isinstance(table.get("data"), list):
        return [dict(zip(map(str, table["columns"]), row, strict=True)) for row in table["data"]]
    if not all(isinstance(value, dict) for value in table.values()):
        return None
    # By column or by row: the keys that are all numbers, or else the more numerous ones, name the rows.
    inner_keys = list(dict.fromkeys(key for value in table.values() for key in value))
    outer_are_numbers = all(map(str.isdecimal, table))
    inner_are_numbers = all(map(str.isdecimal, inner_keys))
    outer_name_rows = len(table) > len(inner_keys) if outer_are_numbers == inner_are_numbers else outer_are_numbers
    if outer_name_rows:
        return list(table.values())
    limits.check_shape("The table", len(inner_keys), len(table))
    return [{column: values.get(row) for column, values in table.items()} for row in inner_keys]


def _whole_table(name: str, content: bytes) -> list[Any] | None:
    """The rows, if the content is one JSON value that holds a table."""
    try:
        return _records_of(json.loads(content))
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        if _ARRAY.match(content):
            raise InputError(f"{name} begins as a JSON array, but is not one ({error}).") from None
        return None


def _by_column(name: str, records: Iterable[Any]) -> dict[str, list[Any]]:
    """The values of each field, with None where a record lacks it."""
    columns: dict[str, list[Any]] = {}
    for count, row in enumerate(records):
        record = {f"column{k + 1}": value for k, value in enumerate(row)} if isinstance(row, list) else row
        if not isinstance(record, dict):
            raise InputError(f"{name}, row {count + 1}: this is not a record with named fields.")
        limits.check_shape(name, count + 1, len(columns.keys() | record.keys()))
        columns |= {key: [None] * count for key in record if key not in columns}
        for key, values in columns.items():
            values.append(record.get(key))
    return columns


def _must_keep_its_spelling(values: list[Any]) -> bool:
    """Whether a column is numbers that no array holds as they were typed: in quotes, or whole with gaps or huge."""
    kinds = set(map(type, values))
    if not kinds <= {int, float, str, type(None)} or kinds == {type(None)}:
        return False
    if str in kinds:
        texts = {value for value in values if isinstance(value, str) and value.lower() not in MISSING}
        return bool(texts or kinds & {int, float}) and all(map(_NUMBER.fullmatch, texts))
    return float not in kinds and (type(None) in kinds or max(map(abs, values)) >= 2**63)


def _holds_local_dates(values: list[Any]) -> bool:
    """Whether a column is dates in a spelling such as 31/01/2024 or 31 Jan 2024, which would pass for categories.

    Each needs its full year, since JSON's strings may as well be versions such as 1.2.10.
    """
    if not all(value is None or isinstance(value, str) for value in values):
        return False
    texts = [value for value in values if value is not None and value.lower() not in MISSING]
    if not all(map(_YEAR.search, texts)) or all(map(_ISO_DATE.match, texts)):
        return False
    return TextColumn.of(pa.chunked_array([texts], pa.string())).is_dates


def _stray_container(values: list[Any]) -> int | None:
    """The first row with a list or a record, in a column that otherwise holds numbers."""
    if not any(isinstance(value, int | float) for value in values):
        return None
    return next((row for row, value in enumerate(values) if isinstance(value, list | dict)), None)


def _with_whole_characters(values: list[Any]) -> list[Any]:
    return [whole_characters(value) if isinstance(value, str) else value for value in values]


def read_json(name: str, content: bytes, unread: Collection[str] = ()) -> Any:
    """A DataFrame from JSON or JSON Lines in UTF-8. Only the `unread` columns may have a list among numbers."""
    notes: list[str] = []
    lines: list[int] = []
    rows = _whole_table(name, content)
    records = _records_by_line(name, content, notes, lines) if rows is None else rows
    unread_keys = set(map(loose, unread))
    columns = {}
    to_be_typed = []
    for key, values in _by_column(name, records).items():
        row = None if loose(key) in unread_keys else _stray_container(values)
        if row is not None:
            place = f"line {lines[row]}" if lines else f"row {row + 1}"
            raise InputError(f"{name}, {place}, column {key!r}: it holds a list or a record among numbers. Correct it.")
        heading = whole_characters(key)
        cells = _with_whole_characters(values)
        if any(isinstance(value, str) and value != cell for value, cell in zip(values, cells, strict=True)):
            notes.append(f"{name}, column {heading!r}: half of a character is read as U+FFFD.")
        if _must_keep_its_spelling(cells) or _holds_local_dates(cells):
            to_be_typed.append(heading)
            cells = ["" if cell is None else str(cell) for cell in cells]
        columns[heading] = pd.Series(cells)
    frame = pd.DataFrame(columns)
    rows_are_lists = rows and isinstance(rows[0], list)
    frame.attrs.update(cells=to_be_typed, notes=tuple(notes), named=not rows_are_lists)
    return frame
