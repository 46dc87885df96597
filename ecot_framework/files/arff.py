"""ARFF, with Weka's grammar: commas, spaces and tabs all part values, and a per cent sign starts a comment.

SciPy's `loadarff` reads neither sparse rows nor string attributes.
"""

import io
import math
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
    """A column, as the header declares it.

    Attributes:
        name: The column's name.
        is_numeric: Whether it holds numbers.
        absent: Its value where a sparse row gives none.
        pattern: The `strptime` pattern of its dates, if it has one.
    """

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
        tokens = [token for token in _TOKEN.findall(line) if token[0] != "%"]
        if tokens:
            yield number, tokens


def _value(token: str) -> str | None:
    """A token without its quotes and escapes, or None for a missing value."""
    if len(token) > 1 and token[0] == token[-1] and token[0] in "'\"":
        return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), token[1:-1])
    return None if token == "?" else token


def _python_pattern(java: str) -> str:
    parts = "|".join(_DATE_PARTS)
    return re.sub(rf"'([^']*)'|{parts}", lambda match: _DATE_PARTS.get(match[0]) or match[1], java)


def _skip_to_end(name: str, lines: Lines) -> bool:
    """Pass over the inner attributes of a relational one, and say whether its @end was found."""
    return any(tokens[0].lower() == "@end" and list(map(_value, tokens[1:])) == [name] for _, tokens in lines)


def _attribute(place: str, tokens: list[str], lines: Lines) -> _Attribute:
    """The column that a line of the header declares."""
    if len(tokens) > 2 and tokens[0].lower() == "@attribute":
        name, kind = str(_value(tokens[1])), tokens[2].lower()
        if kind in _NUMERIC:
            return _Attribute(name, is_numeric=True)
        if kind == "{":
            return _Attribute(name, is_numeric=False, absent=tokens[3] if len(tokens) > 4 else "?")
        if kind == "date" and len(tokens) > 3:
            return _Attribute(name, is_numeric=False, pattern=_python_pattern(str(_value(tokens[3]))))
        # The rows of a relational attribute stand in one quoted value, which is kept as text.
        if kind in ("string", "date") or (kind == "relational" and _skip_to_end(name, lines)):
            return _Attribute(name, is_numeric=False)
    raise InputError(f"{place}: this is no numeric, nominal, string or date @attribute, nor one that has an @end.")


def _number(token: str) -> float:
    return math.nan if token == "?" else float(token.strip("'\""))


def _sparse_cells(place: str, tokens: list[str], attributes: list[_Attribute]) -> list[str]:
    """All cells of a sparse row, whose tokens are the number of a column and its value in turn."""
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
            _number(cell) if attribute.is_numeric else _value(cell)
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
    """A DataFrame from an ARFF file in UTF-8. A row's weight, which Weka allows after its values, is left out."""
    lines = _lines(content)
    attributes = _header(name, lines)
    # A sparse file is far smaller than its table, so the rows are counted before any is built.
    n_rows = sum(1 for _ in re.finditer(rb"(?:^|[\r\n])[ \t]*[^\s%@]", content))
    limits.check_shape(name, n_rows, len(attributes))
    rows = (_row(f"{name}, line {number}", tokens, attributes) for number, tokens in lines)
    batch_size = max(1, _BATCH_CELLS // len(attributes))
    frames = []
    while batch := list(islice(rows, batch_size)):
        frames.append(pd.DataFrame(batch))
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=range(len(attributes)))
    frame = frame.infer_objects()
    for k, attribute in enumerate(attributes):
        if attribute.pattern:
            dates = pd.to_datetime(frame[k], format=attribute.pattern, errors="coerce", utc="%z" in attribute.pattern)
            if dates.isna().equals(frame[k].isna()):  # Otherwise some cell does not fit, and all stay text.
                frame[k] = dates
    names = [attribute.name for attribute in attributes]
    frame = frame.set_axis(names, axis=1)
    if {"id", "outlier"} <= set(names):  # DAMI's files, whose ids often follow the classes.
        frame.attrs.update(labels="outlier", index="id")
    return frame
