"""Text to numbers and dates, in the spelling that the file itself shows."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ecot_framework.errors import InputError
from ecot_framework.files.grid import MISSING

Where = Callable[[int], str]

TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_GAP = "[ '\u00a0\u202f\u2009\u2019]"
# For each decimal mark, the mark that may group thousands.
_GROUPING = {".": ",", ",": "."}
_AFFIX = "[$\u20ac\u00a3\u00a5%]"
_TIME = r"([T ,]+\d{1,2}:\d\d.*)?$"
_DAY_AND_MONTH = r"^(?P<a>\d{1,2})[-/.](?P<b>\d{1,2})[-/.](?P<year>\d{4}|\d\d)(?P<time>[ ,]+\d{1,2}:\d\d.*)?$"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
_PLAIN_DATE = rf"^(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}){_TIME}"


def _pattern(mark: str) -> str:
    group = f"(?:[{_GROUPING[mark]}]|{_GAP})"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return rf"^[-+]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


def _matches(cells: Any, pattern: str) -> Any:
    return pc.match_substring_regex(cells, pattern)


def _all(mask: Any) -> bool:
    return pc.all(mask).as_py() is not False


def _first(mask: Any) -> int:
    return int(pc.index(mask, True).as_py())


@attrs.frozen(eq=False)
class Column:
    """A column's trimmed `cells`, null where missing. `marks` holds each decimal mark under which all are numbers."""

    cells: Any
    marks: tuple[str, ...]
    plain: Any = None

    @classmethod
    def of(cls, text: Any) -> "Column":
        """Look at a column of trimmed text."""
        try:
            cells = pc.if_else(pc.equal(text, ""), None, text) if pc.any(pc.equal(text, "")).as_py() else text
            plain = pc.cast(cells, pa.float64())
        except pa.ArrowInvalid:
            cells, plain = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(MISSING)), None, text), None
        if plain is not None:
            either = all(_all(_matches(part, _pattern(",") + "|^(?i:-?nan)$")) for part in (cells[:100], cells))
            return cls(cells, (".", ",") if either else (".",), plain)
        bare = pc.replace_substring(cells, "\u2212", "-")
        if pc.any(pc.or_(pc.ends_with(bare, ")"), pc.ends_with(bare, "-"))).as_py():
            bare = pc.replace_substring_regex(
                bare, r"^\((.*)\)$|^(.*)-$", r"-\1\2"
            )  # Negatives, as accounts write them.
        if _all(_matches(bare, _AFFIX)):
            bare = pc.replace_substring_regex(bare, f"{_GAP}?{_AFFIX}{_GAP}?", "")
        marks = tuple(mark for mark in _GROUPING if _all(_matches(bare, _pattern(mark))))
        return cls(bare if marks else cells, marks)

    def spelled(self, mark: str) -> Any:
        """The cells with a decimal point and no grouping."""
        if self.plain is not None and mark == ".":
            return self.cells
        return pc.replace_substring(pc.replace_substring_regex(self.cells, f"[{_GROUPING[mark]}]|{_GAP}", ""), ",", ".")


def numbers(column: Column, shown: set[str], semicolons: bool, where: Where) -> tuple[Any, Any]:
    """A numeric column's values and their plain spelling. `shown` holds the marks that the file or the user gave."""
    mark = column.marks[0]
    if len(column.marks) == 2 and len(shown) == 1:
        (mark,) = shown
    elif len(column.marks) == 2:
        row = _first(_matches(column.cells, "[.,]" if semicolons or shown else ","))
        if row >= 0:
            raise InputError(
                f"{where(row)}: {column.cells[row].as_py()!r} is ambiguous, as its mark may start decimals or group "
                "thousands. Give the decimal mark with --decimal . or --decimal ,"
            )
    text = column.spelled(mark)
    values = (column.plain if text is column.cells else pc.cast(text, pa.float64())).to_numpy()
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise InputError(f"{where(row)}: {text[row].as_py()!r} is infinite. Use a finite number, or leave it empty.")
    return values, text


def _day_first(parts: Any, cells: Any, order: str | None, where: Where) -> bool:
    if order is not None:
        return order == "dmy"
    if (parts["a"].astype(float) > 12).any() or (parts["b"].astype(float) > 12).any():
        return bool((parts["a"].astype(float) > 12).any())
    row = int(parts["a"].notna().argmax())
    raise InputError(
        f"{where(row)}: the date {cells[row].as_py()!r} is ambiguous, as the day or the month may come first. "
        "Say which with --dates dmy or --dates mdy."
    )


def _dates(cells: Any, order: str | None, where: Where) -> Any:
    text = cells.to_pandas()
    if _all(_matches(cells, _DAY_AND_MONTH)):
        parts = text.str.extract(_DAY_AND_MONTH)
        day, month = ("a", "b") if _day_first(parts, cells, order, where) else ("b", "a")
        century = parts["year"].map(lambda year: "" if len(year) == 4 else "19" if year > "68" else "20", "ignore")
        text = (
            century
            + parts["year"]
            + "-"
            + parts[month].str.zfill(2)
            + "-"
            + parts[day].str.zfill(2)
            + parts["time"].fillna("")
        )
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if (dates.isna() & text.notna()).any():
        dates = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
    if (bad := (dates.isna() & text.notna()).to_numpy()).any():
        raise InputError(f"{where(int(bad.argmax()))}: {cells[int(bad.argmax())].as_py()!r} is not a date. Correct it.")
    return dates


def other(column: Column, text: Any, order: str | None, where: Where) -> Any:
    """The values of a column that is not all numbers: truth values, dates or text. A stray cell is an error."""
    cells = column.cells
    present = len(cells) - cells.null_count
    truths = pc.index_in(pc.utf8_lower(cells), pa.array(TRUTHS))
    if len(truths) - truths.null_count == present:
        return pa.array(TRUTHS.values(), pa.float64()).take(truths).to_numpy()
    kinds = {"a number": [_pattern(mark) for mark in _GROUPING], "a date": [_PLAIN_DATE, _DAY_AND_MONTH]}
    for kind, patterns in kinds.items():
        masks = [_matches(cells, pattern) for pattern in patterns]
        best = max(masks, key=lambda mask: pc.sum(mask).as_py())
        if _all(best):
            return _dates(cells, order, where)
        if 2 * pc.sum(pc.or_(*masks)).as_py() >= present:
            row = _first(pc.invert(best))
            raise InputError(
                f"{where(row)}: {cells[row].as_py()!r} is not {kind} like the rest of the column. "
                "Correct it or leave it empty; or name the column in --text, --id or --drop."
            )
    return pc.if_else(pc.equal(text, ""), None, pc.replace_substring(text, "\u00a0", " ")).to_pandas()
