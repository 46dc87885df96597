"""Read the cells of a stream's rows one by one, as the types that the nulls' columns have."""

import contextlib
import datetime
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ecot_framework.data.schema.encoding import kind_of
from ecot_framework.data.schema.spelling import MISSING, loose
from ecot_framework.files.date_columns import as_iso
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import Table
from ecot_framework.files.values import DAY_AND_MONTH, TRUTHS, TextColumn
from ecot_framework.numerics.deferred import pa, pd

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in MISSING)


def _as_text_column(cell: str) -> TextColumn:
    return TextColumn.of(pa.chunked_array([[cell]], pa.string()))


def _spelt_number(cell: str, mark: str | None) -> float:
    """`mark` settles a number such as 1,234. With None, the mark that it has starts the decimals."""
    if cell.lower() in TRUTHS:
        return TRUTHS[cell.lower()]
    text = _as_text_column(cell)
    if not text.marks:
        raise ValueError("is not a number")
    mark = mark or ("," if "," in cell else ".")
    return float(text.numbers(mark if mark in text.marks else text.marks[0])[0])


def _number(mark: str | None, cell: Any) -> float:
    if isinstance(cell, str) and mark != "," and _PLAIN_NUMBER.fullmatch(cell):
        number = float(cell)
    elif _is_missing(cell):
        return math.nan
    elif isinstance(cell, str):
        number = _spelt_number(cell.strip(), mark)
    elif isinstance(cell, int | float):
        number = float(cell)
    else:
        raise ValueError("is not a number")
    if math.isinf(number):
        raise ValueError("is infinite")
    return number


def _date(order: str | None, cell: Any) -> Any:
    if _is_missing(cell):
        return pd.NaT
    text = str(cell).strip()
    with contextlib.suppress(ValueError):
        date = datetime.datetime.fromisoformat(text)
        return date.astimezone(datetime.UTC) if date.tzinfo else date.replace(tzinfo=datetime.UTC)
    if re.match(DAY_AND_MONTH, text):
        order = order or _as_text_column(text).order
        if order is None:
            raise ValueError("is ambiguous, as the day or the month may come first. Set --dates")
        text = as_iso(pd.Series([text]), order)[0]
    elif not _as_text_column(text).is_dates:
        raise ValueError("is not a date")
    date = pd.to_datetime(text, utc=True, errors="coerce")
    if pd.isna(date):
        raise ValueError("is not a date")
    return date


def _duration(cell: Any) -> Any:
    duration = pd.NaT if _is_missing(cell) else pd.to_timedelta(str(cell), errors="coerce")
    if pd.isna(duration) and not _is_missing(cell):
        raise ValueError("is not a duration")
    return duration


def _text(cell: Any) -> Any:
    return cell.strip().replace("\u00a0", " ") or None if isinstance(cell, str) else cell


class CellReader:
    """Types the cells of some columns.

    Args:
        nulls: The file of the known nulls.
        names: Those of its columns to read.
        options: What the user said about decimal marks and dates.
        delimiter: That of the stream, or "" for JSON Lines.
    """

    def __init__(self, nulls: Table, names: Sequence[str], options: ReadOptions, delimiter: str | None) -> None:
        mark = options.decimal or ("." if delimiter in ("", ",") else nulls.decimal)
        if delimiter == ";" and not options.decimal and mark != ",":
            mark = None  # Semicolons suggest decimal commas, whatever the nulls' file has.
        self._names = list(names)
        self._readers: dict[str, Callable[[Any], Any]] = {}
        for name in names:
            shown_order = TextColumn.of(nulls.spelling[name]).order if name in nulls.spelling else None
            by_kind: dict[str, Callable[[Any], Any]] = {
                "number": partial(_number, mark),
                "date": partial(_date, options.dates or shown_order),
                "duration": _duration,
                "text": _text,
            }
            self._readers[loose(name)] = by_kind[kind_of(nulls.frame[name])]

    def values(self, cells: dict[str, Any]) -> list[Any]:
        """One row's values. It raises a `ValueError` that names the first cell that cannot be read."""
        values = []
        for name, (key, read) in zip(self._names, self._readers.items(), strict=True):
            try:
                values.append(read(cells[key]))
            except (ValueError, OverflowError) as error:
                fault = error if isinstance(error, ValueError) else "is out of range"
                raise ValueError(f"in column {name!r}, {cells[key]!r:.60} {fault}") from None
        return values

    def frame(self, rows: list[list[Any]]) -> Any:
        """The values of some rows, as a DataFrame."""
        return pd.DataFrame(rows, columns=self._names)
