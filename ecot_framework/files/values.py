"""What a column of text can be read as, and its numbers or dates under a given convention."""

import functools
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.spelling import MISSING
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pc, pd

Where = Callable[[int], str]

TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_GAP = "[ '\u00a0\u202f\u2009\u2019]"
# For each decimal mark, the mark that may group thousands.
_GROUPING = {".": ",", ",": "."}
_AFFIX = "[$\u20ac\u00a3\u00a5%]"
_TIME = r"([T ,]+\d{1,2}:\d\d.*)?$"
_DAY_AND_MONTH = r"^(?P<a>\d{1,2})[-/.](?P<b>\d{1,2})[-/.](?P<year>\d{4}|\d\d)(?P<time>[ ,]+\d{1,2}:\d\d.*)?$"
_ZONE = r":\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)$"
_DURATION = r"^(-?\d+ days?,? ?\+?)?(\d+:\d\d:\d\d(\.\d+)?)?$"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
_PLAIN_DATE = rf"^(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}){_TIME}"


def _pattern(mark: str) -> str:
    group = f"(?:[{_GROUPING[mark]}]|{_GAP})"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return rf"^[-+]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


PATTERNS = {"a number": [_pattern(mark) for mark in _GROUPING], "a date": [_PLAIN_DATE, _DAY_AND_MONTH]}


def _matches(cells: Any, pattern: str) -> Any:
    return pc.match_substring_regex(cells, pattern)


def _all(mask: Any) -> bool:
    return pc.all(mask).as_py() is not False


def _first(mask: Any) -> int:
    return int(pc.index(mask, True).as_py())


def trimmed(text: Any) -> Any:
    """Cells without their outer spaces. If none has any, they are not copied."""
    bare = pc.utf8_trim_whitespace(text)
    return text if pc.sum(pc.binary_length(bare)) == pc.sum(pc.binary_length(text)) else bare


def times_100(cells: Any) -> Array:
    """Shares as per cents. The decimal point is moved, so that 0.07 gives just what "7%" does."""
    return np.array([np.nan if cell is None else float(Decimal(cell).scaleb(2)) for cell in cells.to_pylist()])


@attrs.frozen(eq=False, slots=False)
class Column:
    """A column of trimmed `text`.

    Attributes:
        cells: The same, null where a value is missing. Numbers have lost their `sign` of currency or per cent.
        marks: Each decimal mark under which all cells are numbers.
        plain: The numbers, if they are spelt as Python spells them.
    """

    text: Any
    cells: Any
    marks: tuple[str, ...]
    plain: Any = None
    sign: str = ""

    @classmethod
    def of(cls, text: Any) -> "Column":
        """Look at a column of trimmed text."""
        try:
            cells = pc.if_else(pc.equal(text, ""), None, text) if pc.any(pc.equal(text, "")).as_py() else text
            plain = pc.cast(cells, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            cells, plain = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(MISSING)), None, text), None
        if plain is not None:
            either = all(_all(_matches(part, _pattern(",") + "|^(?i:-?nan)$")) for part in (cells[:100], cells))
            return cls(text, cells, (".", ",") if either else (".",), plain)
        bare = pc.replace_substring(cells, "\u2212", "-")
        if pc.any(pc.or_(pc.ends_with(bare, ")"), pc.ends_with(bare, "-"))).as_py():
            bare = pc.replace_substring_regex(
                bare, r"^\((.*)\)$|^(.*)-$", r"-\1\2"
            )  # Negatives, as accounts write them.
        sign = ""
        if _all(_matches(bare, _AFFIX)):
            signs = pc.unique(pc.extract_regex(bare.drop_null(), f"(?P<sign>{_AFFIX})").flatten()[0])
            sign = "".join(sorted(signs.to_pylist()))
            bare = pc.replace_substring_regex(bare, f"{_GAP}?{_AFFIX}{_GAP}?", "")
        marks = tuple(mark for mark in _GROUPING if _all(_matches(bare, _pattern(mark))))
        return cls(text, bare if marks else cells, marks, sign=sign)

    def spelled(self, mark: str) -> Any:
        """The cells with a decimal point and no grouping."""
        if self.plain is not None and mark == ".":
            return self.cells
        return pc.replace_substring(pc.replace_substring_regex(self.cells, f"[{_GROUPING[mark]}]|{_GAP}", ""), ",", ".")

    def numbers(self, mark: str) -> Array:
        """The values under a decimal mark."""
        text = self.spelled(mark)
        return np.asarray(self.plain if text is self.cells else pc.cast(text, pa.float64()).to_numpy())

    def truths(self) -> Array | None:
        """The values as 0 and 1, if all are words such as yes and no."""
        places = pc.index_in(pc.utf8_lower(self.cells), pa.array(TRUTHS))
        if len(places) - places.null_count < self.present:
            return None
        return pa.array(TRUTHS.values(), pa.float64()).take(places).to_numpy()  # type: ignore[no-any-return]

    @property
    def present(self) -> int:
        """The number of cells that are not missing."""
        return int(len(self.cells) - self.cells.null_count)

    def first(self, pattern: str) -> int:
        """The first row that has a pattern in it, or -1."""
        return _first(_matches(self.cells, pattern))

    def looks_like(self, kind: str) -> tuple[int, int]:
        """How many cells look like "a number" or "a date", and the first that is unlike most of those, or -1."""
        masks = [_matches(self.cells, pattern) for pattern in PATTERNS[kind]]
        best = max(masks, key=lambda mask: pc.sum(mask).as_py() or 0)
        return pc.sum(pc.or_(*masks)).as_py() or 0, _first(pc.invert(best))

    @functools.cached_property
    def has_day_and_month(self) -> bool:
        """Whether the cells are dates that start with the day or the month, as a number."""
        return self.present > 0 and all(_all(_matches(part, _DAY_AND_MONTH)) for part in (self.cells[:99], self.cells))

    @property
    def is_dates(self) -> bool:
        """Whether every cell is a date."""
        return self.has_day_and_month or _all(_matches(self.cells, _PLAIN_DATE))

    @property
    def is_durations(self) -> bool:
        """Whether every cell could be a duration, such as "0 days 00:01:30" or "0:01:30"."""
        return _all(_matches(self.cells, _DURATION))

    @functools.cached_property
    def order(self) -> str | None:
        """Whether such dates show themselves to be "dmy" or "mdy"."""
        if not self.has_day_and_month:
            return None
        first, second, *_ = pc.extract_regex(self.cells.drop_null(), _DAY_AND_MONTH).flatten()
        highest = {"dmy": first, "mdy": second}
        return next((own for own, part in highest.items() if pc.max(pc.cast(part, pa.int32())).as_py() > 12), None)


def dates(column: Column, order: str | None, where: Where) -> Any:
    """A column's dates. They have a zone only if the text gives one."""
    cells, text = column.cells, column.cells.to_pandas()
    if column.has_day_and_month:
        parts = text.str.extract(_DAY_AND_MONTH)
        day, month = ("a", "b") if order == "dmy" else ("b", "a")
        century = parts["year"].map(lambda year: "" if len(year) == 4 else "19" if year > "68" else "20", "ignore")
        text = century + parts["year"] + "-" + parts[month].str.zfill(2) + "-" + parts[day].str.zfill(2)
        text += parts["time"].fillna("")
    found = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if (found.isna() & text.notna()).any():
        found = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
    if (bad := (found.isna() & text.notna()).to_numpy()).any():
        raise InputError(f"{where(int(bad.argmax()))}: {cells[int(bad.argmax())].as_py()!r} is not a date. Correct it.")
    zones = (pd.Timestamp(text.iloc[row]).tzinfo for row in [column.first(_ZONE)] if row >= 0)
    return found.dt.tz_convert(next(zones, None))
