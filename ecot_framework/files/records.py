"""JSON: a record on each line, or one whole table in any of the layouts that pandas writes."""

import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from ecot_framework.data.spelling import MISSING, loose, whole_characters
from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.numerics.deferred import pd

_COMMENTS = rb"(?:\s*(?:#|//|```)[^\r\n]*+)*+"
_RECORD = re.compile(_COMMENTS + rb'\s*\{\s*"(?:[^"\\\n]|\\.)*+"\s*:')
_ARRAY = re.compile(rb'\s*\[\s*(\{\s*"|\[[^\]]*\]\s*,\s*\[)')
# A number as JSON would write it. One with a leading zero is a code.
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")

Record = dict[str, Any]


def _records_by_line(name: str, content: bytes, notes: list[str], lines: list[int]) -> Iterator[Record]:
    """Each record. Its line is added to `lines`, and what the user should know to `notes`."""
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(content), encoding="utf-8-sig"), 1):
        if line.lstrip().startswith(("#", "//", "```")):
            if not notes:
                notes.append(f"{name}: skipped a comment on line {number}, and any later ones.")
        elif line.strip():
            try:
                record = json.loads(line)
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"{name}, line {number}: this is not JSON ({error}). Each line must hold one whole record."
                ) from None
            if not isinstance(record, dict):
                raise InputError(f"{name}, line {number}: this is not a record with named fields.")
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
    inner = list(dict.fromkeys(key for value in table.values() for key in value))
    outer_are_rows, inner_are_rows = (all(map(str.isdecimal, keys)) for keys in (table, inner))
    if outer_are_rows > inner_are_rows or (outer_are_rows == inner_are_rows and len(table) > len(inner)):
        return list(table.values())
    limits.check_shape("The table", len(inner), len(table))
    return [{column: values.get(row) for column, values in table.items()} for row in inner]


def _whole_table(name: str, content: bytes) -> list[Any] | None:
    """The rows, if the content is one JSON value that holds a table."""
    try:
        return _records_of(json.loads(content))
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        if _ARRAY.match(content):
            raise InputError(f"{name} begins as a JSON array, but is not one ({error}).") from None
        return None


def _by_column(name: str, records: Iterable[Any]) -> dict[str, list[Any]]:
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


def _stray_container(values: list[Any]) -> int | None:
    """The first row with a list or a record, in a column that otherwise holds numbers."""
    has_numbers = any(isinstance(value, int | float) for value in values)
    return next((row for row, value in enumerate(values) if has_numbers and isinstance(value, list | dict)), None)


def _mended(values: list[Any]) -> list[Any]:
    return [whole_characters(value) if isinstance(value, str) else value for value in values]


def read_records(name: str, content: bytes, unread: Collection[str] = ()) -> Any:
    """A DataFrame from UTF-8 text, or None if that is no JSON. The columns in its `attrs["cells"]` are to be typed."""
    if not _RECORD.match(content) and not _ARRAY.match(content):
        return None
    notes: list[str] = []
    lines: list[int] = []
    rows = _whole_table(name, content)
    columns, cells = {}, []
    for key, values in _by_column(
        name, _records_by_line(name, content, notes, lines) if rows is None else rows
    ).items():
        if loose(key) not in map(loose, unread) and (row := _stray_container(values)) is not None:
            place = f"line {lines[row]}" if lines else f"row {row + 1}"
            raise InputError(f"{name}, {place}, column {key!r}: it holds a list or a record among numbers. Correct it.")
        key, whole = whole_characters(key), _mended(values)
        if any(isinstance(value, str) and value != mended for value, mended in zip(values, whole, strict=True)):
            notes.append(f"{name}, column {key!r}: half of a character is read as U+FFFD.")
        if _must_keep_its_spelling(values):
            cells.append(key)
            whole = ["" if value is None else str(value) for value in values]
        columns[key] = pd.Series(whole)
    frame = pd.DataFrame(columns)
    frame.attrs.update(cells=cells, notes=tuple(notes), named=not (rows and isinstance(rows[0], list)))
    return frame
