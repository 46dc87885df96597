"""ARFF, with Weka's grammar: commas, spaces and tabs all part values, and a per cent sign starts a comment."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import attrs

from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.numerics.deferred import pd

_START = re.compile(rb"(?:\s*%[^\r\n]*[\r\n])*+\s*@relation\b", re.IGNORECASE)
_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|%.*|[{}]|[^\s,{}%]+""")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_NUMERIC = ("numeric", "real", "integer")
# Java's patterns for the parts of a date, the longest first, and Python's.
_DATE_PARTS = {
    "yyyy": "%Y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "dd": "%d", "HH": "%H", "hh": "%I", "mm": "%M",
    "ss": "%S", "SSS": "%f", "a": "%p", "Z": "%z", "M": "%m", "d": "%d", "H": "%H",
}  # fmt: skip
_BATCH_CELLS = 1_000_000

Lines = Iterator[tuple[int, list[str]]]


@attrs.frozen
class _Attribute:
    """A column. `absent` is its value where a sparse row gives none, and `pattern` that of its dates, if it has one."""

    name: str
    is_numeric: bool
    absent: str = "0"
    pattern: str | None = None


def is_arff(content: bytes) -> bool:
    """Whether UTF-8 text begins as an ARFF file does."""
    return bool(_START.match(content))


def _lines(content: bytes) -> Lines:
    """The tokens of each line that has any."""
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(content), encoding="utf-8-sig"), 1):
        if tokens := [token for token in _TOKEN.findall(line) if token[0] != "%"]:
            yield number, tokens


def _value(token: str) -> str | None:
    if len(token) > 1 and token[0] == token[-1] and token[0] in "'\"":
        return re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[1]), token[1:-1])
    return None if token == "?" else token


def _python_pattern(java: str) -> str:
    parts = "|".join(_DATE_PARTS)
    return re.sub(rf"'([^']*)'|{parts}", lambda found: _DATE_PARTS.get(found[0]) or found[1], java)


def _attribute(place: str, tokens: list[str], lines: Lines) -> _Attribute:
    kind = tokens[2].lower() if len(tokens) > 2 and tokens[0].lower() == "@attribute" else ""
    name = str(_value(tokens[1])) if kind else ""
    if kind == "{":
        return _Attribute(name, False, absent=tokens[3] if len(tokens) > 4 else "?")
    if kind == "date" and len(tokens) > 3:
        return _Attribute(name, False, pattern=_python_pattern(str(_value(tokens[3]))))
    # The rows of a relational attribute stand in one quoted value, which is kept as text.
    is_a_bag = kind == "relational" and any(
        inner[0].lower() == "@end" and [*map(_value, inner[1:])] == [name] for _, inner in lines
    )
    if kind not in (*_NUMERIC, "string", "date") and not is_a_bag:
        raise InputError(f"{place}: this is no numeric, nominal, string or date @attribute, nor one that has an @end.")
    return _Attribute(name, kind in _NUMERIC)


def _sparse_cells(place: str, tokens: list[str], attributes: list[_Attribute]) -> list[str]:
    cells = [attribute.absent for attribute in attributes]
    for start in range(0, len(tokens), 2):
        index, *cell = tokens[start : start + 2]
        if not (cell and index.isdecimal() and int(index) < len(cells)):
            raise InputError(f"{place}: {' '.join([index, *cell])!r} is not the number of a column and its value.")
        cells[int(index)] = cell[0]
    return cells


def _row(place: str, tokens: list[str], attributes: list[_Attribute]) -> list[Any]:
    has_a_weight = len(tokens) > 3 and tokens[-3] == "{" and tokens[-1] == "}"
    cells = tokens[:-3] if has_a_weight else tokens
    if cells[0] == "{" and cells[-1] == "}":
        cells = _sparse_cells(place, cells[1:-1], attributes)
    elif len(cells) != len(attributes):
        raise InputError(f"{place}: there are {len(cells)} cells, and the header names {len(attributes)} attributes.")
    try:
        return [
            float("nan" if cell == "?" else cell.strip("'\"")) if attribute.is_numeric else _value(cell)
            for cell, attribute in zip(cells, attributes, strict=True)
        ]
    except ValueError as error:
        raise InputError(f"{place}: a numeric attribute holds text ({error}).") from None


def _header(name: str, lines: Lines) -> list[_Attribute]:
    attributes = []
    for number, tokens in lines:
        if tokens[0].lower() == "@data":
            break
        if tokens[0].lower() != "@relation":
            attributes.append(_attribute(f"{name}, line {number}", tokens, lines))
    if not attributes:
        raise InputError(f"{name} is an ARFF file with no @attribute.")
    return attributes


def read_arff(name: str, content: bytes) -> Any:
    """A DataFrame. A row's weight, which Weka allows after its values, is left out."""
    lines = _lines(content)
    attributes = _header(name, lines)
    # A sparse file is far smaller than its table, so the rows are counted before any is built.
    n_rows = sum(1 for _ in re.finditer(rb"(?:^|[\r\n])[ \t]*[^\s%@]", content))
    limits.check_shape(name, n_rows, len(attributes))
    rows, frames = (_row(f"{name}, line {number}", tokens, attributes) for number, tokens in lines), []
    while batch := list(islice(rows, max(1, _BATCH_CELLS // len(attributes)))):
        frames.append(pd.DataFrame(batch))
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=range(len(attributes)))
    frame = frame.infer_objects()
    for k, attribute in enumerate(attributes):
        if attribute.pattern:
            dates = pd.to_datetime(frame[k], format=attribute.pattern, errors="coerce", utc="%z" in attribute.pattern)
            frame[k] = dates if dates.isna().equals(frame[k].isna()) else frame[k]
    names = [attribute.name for attribute in attributes]
    frame = frame.set_axis(names, axis=1)
    if {"id", "outlier"} <= set(names):  # DAMI's files, whose ids often follow the classes.
        frame.attrs.update(labels="outlier", index="id")
    return frame
