"""ARFF and JSON Lines: text files that say their own types, so that nothing about them is guessed."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.numerics.deferred import pd

_ARFF = re.compile(rb"(?:\s*%[^\n]*\n)*+\s*@relation\b", re.IGNORECASE)
_JSON_LINES = re.compile(rb'\s*\{\s*"(?:[^"\\\n]|\\.)*+"\s*:')
_JSON_ARRAY = re.compile(rb'\s*\[\s*\{\s*"')
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"((?:{_QUOTED}|[^,])*+),")
_BATCH_CELLS = 1_000_000


def _lines(content: bytes) -> Iterator[tuple[int, str]]:
    numbered = enumerate(io.TextIOWrapper(io.BytesIO(content), encoding="utf-8-sig"), 1)
    return ((number, line.strip()) for number, line in numbered if line.strip())


def _split(line: str) -> list[str]:
    return [cell.strip() for cell in (_CELL.findall(line + ",") if "'" in line or '"' in line else line.split(","))]


def _value(cell: str) -> str | None:
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"":
        return re.sub(r"\\(.)", lambda found: {"n": "\n", "t": "\t", "r": "\r"}.get(found[1], found[1]), cell[1:-1])
    return None if cell == "?" else cell


def _arff_row(place: str, line: str, kinds: list[str]) -> list[Any]:
    """The cells of one line. In a sparse one, a cell that is not given holds 0 or the first of its named values."""
    if line.startswith("{") and line.endswith("}"):
        cells = [_split(kind[1:-1])[0] if kind.startswith("{") else "0" for kind in kinds]
        for entry in filter(None, _split(line[1:-1])):
            index, *cell = entry.split(None, 1)
            if not (cell and index.isdecimal() and int(index) < len(kinds)):
                raise InputError(f"{place}: {entry!r} is not the number of a column and its value.")
            cells[int(index)] = cell[0]
    elif len(cells := _split(line)) != len(kinds):
        raise InputError(f"{place}: there are {len(cells)} cells, and the header names {len(kinds)} attributes.")
    try:
        return [
            float("nan" if cell == "?" else cell.strip("'\"")) if kind == "numeric" else _value(cell)
            for cell, kind in zip(cells, kinds, strict=True)
        ]
    except ValueError as error:
        raise InputError(f"{place}: a numeric attribute holds text ({error}).") from None


def _in_batches(name: str, rows: Iterable[Any], width: int) -> Any:
    """A DataFrame, whose size is checked as it grows."""
    frames, count, columns, rows = [], 0, set(), iter(rows)
    while batch := list(islice(rows, max(1, min(1000, _BATCH_CELLS // width)))):
        count += len(batch)
        columns |= {key for row in batch for key in row} if isinstance(batch[0], dict) else set(range(width))
        limits.check_shape(name, count, len(columns))
        frames.append(pd.DataFrame(batch))
    return pd.concat(frames, ignore_index=True).infer_objects() if frames else pd.DataFrame(columns=range(width))


def _read_arff(name: str, content: bytes) -> Any:
    names, kinds, lines = [], [], ((number, line) for number, line in _lines(content) if line[0] != "%")
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if line.lower().startswith("@relation"):
            continue
        if not (found := _ATTRIBUTE.fullmatch(line)) or found[2].lower().startswith("relational"):
            raise InputError(f"{name}, line {number}: this is not a numeric, nominal, string or date @attribute.")
        names.append(_value(found[1]))
        kinds.append("numeric" if found[2].lower().startswith(("numeric", "real", "integer")) else found[2])
    if not names:
        raise InputError(f"{name} is an ARFF file with no @attribute.")
    rows = (_arff_row(f"{name}, line {number}", line, kinds) for number, line in lines)
    frame = _in_batches(name, rows, len(names)).set_axis(names, axis=1)
    if {"id", "outlier"} <= set(names):  # DAMI's files, whose ids often follow the classes.
        frame.attrs.update(labels="outlier", index="id")
    return frame


def _json_row(place: str, line: str) -> dict[str, Any]:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: this is not JSON ({error}). Each line must hold one whole record.") from None
    if not isinstance(row, dict):
        raise InputError(f"{place}: this is not a record with named fields.")
    for key, value in row.items():
        if isinstance(value, list | dict):
            raise InputError(f"{place}, column {key!r}: it holds a list or a record. Give each value a column.")
    return row


def read_records(name: str, content: bytes) -> Any:
    """A DataFrame from UTF-8 text in one of these formats, or None if it is in neither."""
    if _ARFF.match(content):
        return _read_arff(name, content)
    if _JSON_ARRAY.match(content):
        raise InputError(f"{name} is one JSON array. Save it as JSON Lines, with a record on each line.")
    if not _JSON_LINES.match(content):
        return None
    return _in_batches(name, (_json_row(f"{name}, line {number}", line) for number, line in _lines(content)), 1)
