"""What a column of text can be read as: numbers under some decimal mark, truth values, dates or durations."""

import functools
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.spelling import MISSING
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pc

TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}
# The spaces and apostrophes that may group thousands.
_SPACE = "[ '\u00a0\u202f\u2009\u2019]"
# For each decimal mark, the mark that may group thousands.
_GROUPING = {".": ",", ",": "."}
# The signs of currencies and of per cent.
_SIGN = "[$\u20ac\u00a3\u00a5%]"
_TIME = r"([T ,]+\d{1,2}:\d\d.*)?$"
# A date whose parts `a` and `b` are the day and the month, in either order.
DAY_AND_MONTH = r"^(?P<a>\d{1,2})[-/.](?P<b>\d{1,2})[-/.](?P<year>\d{4}|\d\d)(?P<time>[ ,]+\d{1,2}:\d\d.*)?$"
# The starts of such dates whose second number, or whose first, can be a month.
_MONTH_PLACES = (r"^\d+\D(0?\d|1[0-2])\D", r"^(0?\d|1[0-2])\D")
_DURATION = r"^(-?\d+ days?,? ?\+?)?(\d+:\d\d:\d\d(\.\d+)?)?$"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
# A date that starts with the year or names its month.
_CLEAR_DATE = rf"^(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}){_TIME}"


def _number_pattern(mark: str) -> str:
    """The numbers with this decimal mark. Their digits may be grouped in threes, or as in India: 12,34,567."""
    separator = f"(?:[{_GROUPING[mark]}]|{_SPACE})"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return rf"^[-+]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


PATTERNS = {"a number": [_number_pattern(mark) for mark in _GROUPING], "a date": [_CLEAR_DATE, DAY_AND_MONTH]}


def _all_match(cells: Any, pattern: str) -> bool:
    """Whether every cell that is not missing has the pattern. The first few cells rule out most columns quickly."""
    return all(pc.all(pc.match_substring_regex(some, pattern)).as_py() is not False for some in (cells[:100], cells))


def _count(mask: Any) -> int:
    return pc.sum(mask).as_py() or 0


def _first(mask: Any) -> int:
    return int(pc.index(mask, True).as_py())


def trimmed(cells: Any) -> Any:
    """Arrow text without its outer spaces. If no cell has any, the original is returned, so that one copy is kept."""
    bare = pc.utf8_trim_whitespace(cells)
    is_unchanged = pc.sum(pc.binary_length(bare)) == pc.sum(pc.binary_length(cells))
    return cells if is_unchanged else bare


def _with_plain_minus(cells: Any) -> Any:
    """Cells with a leading hyphen for the typographic minus, and for the (5) and 5- of accounts."""
    cells = pc.replace_substring(cells, "\u2212", "-")
    if pc.any(pc.or_(pc.ends_with(cells, ")"), pc.ends_with(cells, "-"))).as_py():
        return pc.replace_substring_regex(cells, r"^\((.*)\)$|^(.*)-$", r"-\1\2")
    return cells


def _without_sign(cells: Any) -> tuple[Any, str]:
    """If every cell has a sign of currency or per cent, the cells without it and the signs. Else the cells and ""."""
    if not _all_match(cells, _SIGN):
        return cells, ""
    signs = pc.unique(pc.extract_regex(cells.drop_null(), f"(?P<sign>{_SIGN})").flatten()[0])
    return pc.replace_substring_regex(cells, f"{_SPACE}?{_SIGN}{_SPACE}?", ""), "".join(sorted(signs.to_pylist()))


@attrs.frozen(eq=False, slots=False)
class TextColumn:
    """A column of Arrow text, and what it can be read as.

    Attributes:
        written: The cells as they were written, but for their outer spaces.
        cells: The same, with null where a value is missing. Numbers have lost their `sign`.
        marks: Each decimal mark under which all cells are numbers.
        plain: The numbers, if they are spelt as Python spells them.
        sign: The sign of currency or per cent that the cells have, if all have one.
    """

    written: Any
    cells: Any
    marks: tuple[str, ...]
    plain: Any = None
    sign: str = ""

    @classmethod
    def of(cls, written: Any) -> "TextColumn":
        """Look at a column of trimmed text."""
        is_empty = pc.equal(written, "")
        cells = pc.if_else(is_empty, None, written) if pc.any(is_empty).as_py() else written
        try:
            plain = pc.cast(cells, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return cls._of_other_spellings(written)
        comma_fits_too = _all_match(cells, _number_pattern(",") + "|^(?i:-?nan)$")
        return cls(written, cells, (".", ",") if comma_fits_too else (".",), plain)

    @classmethod
    def _of_other_spellings(cls, written: Any) -> "TextColumn":
        is_missing = pc.is_in(pc.utf8_lower(written), pa.array(MISSING))
        cells = pc.if_else(is_missing, None, written)
        digits, sign = _without_sign(_with_plain_minus(cells))
        marks = tuple(mark for mark in _GROUPING if _all_match(digits, _number_pattern(mark)))
        return cls(written, digits if marks else cells, marks, sign=sign)

    def cell(self, row: int) -> str | None:
        """One of the `cells`, for a message."""
        cell: str | None = self.cells[row].as_py()
        return cell

    def spelled(self, mark: str) -> Any:
        """The cells, read with this decimal mark and written with a point and no grouping."""
        if self.plain is not None and mark == ".":
            return self.cells
        ungrouped = pc.replace_substring_regex(self.cells, f"[{_GROUPING[mark]}]|{_SPACE}", "")
        return pc.replace_substring(ungrouped, ",", ".")

    def numbers(self, mark: str) -> Array:
        """The values under a decimal mark, with NaN where one is missing."""
        if self.plain is not None and mark == ".":
            return np.asarray(self.plain)
        return np.asarray(pc.cast(self.spelled(mark), pa.float64()).to_numpy())

    def truths(self) -> Array | None:
        """The values as 0 and 1, if all are words such as yes and no. Otherwise None."""
        word_numbers = pc.index_in(pc.utf8_lower(self.cells), pa.array(TRUTHS))
        if len(word_numbers) - word_numbers.null_count < self.n_present:
            return None
        return np.asarray(pa.array(TRUTHS.values(), pa.float64()).take(word_numbers).to_numpy())

    @property
    def n_present(self) -> int:
        """The number of cells that are not missing."""
        return int(len(self.cells) - self.cells.null_count)

    def first(self, pattern: str) -> int:
        """The first row that has a pattern in it, or -1."""
        return _first(pc.match_substring_regex(self.cells, pattern))

    def has(self, pattern: str) -> bool:
        """Whether any cell has a pattern in it."""
        return self.first(pattern) >= 0

    def looks_like(self, kind: str) -> tuple[int, int]:
        """How many cells look like "a number" or "a date"; and the first row that is unlike most of those, or -1."""
        masks = [pc.match_substring_regex(self.cells, pattern) for pattern in PATTERNS[kind]]
        commonest = max(masks, key=_count)
        return _count(pc.or_(*masks)), _first(pc.invert(commonest))

    def spellings(self, kind: str) -> list[Array]:
        """For each way in which a column of this `kind` may be written throughout, the mask of the cells that are."""

        def mask(of_cells: Any) -> Array:
            return np.asarray(of_cells.fill_null(False))

        if kind == "duration":
            return [mask(pc.match_substring_regex(self.cells, _DURATION))]
        if kind == "date":
            day_first, month_first = (mask(pc.match_substring_regex(self.cells, start)) for start in _MONTH_PLACES)
            has_both = mask(pc.match_substring_regex(self.cells, DAY_AND_MONTH))
            return [
                mask(pc.match_substring_regex(self.cells, _CLEAR_DATE)),
                has_both & day_first,
                has_both & month_first,
            ]
        cells = _with_plain_minus(pc.if_else(pc.is_null(self.cells), None, self.written))
        digits = pc.replace_substring_regex(cells, f"{_SPACE}?{_SIGN}{_SPACE}?", "")
        by_mark = [mask(pc.match_substring_regex(digits, pattern)) for pattern in PATTERNS["a number"]]
        by_sign = [mask(pc.match_substring(cells, sign)) for sign in _SIGN[1:-1]]
        by_sign.insert(0, ~np.any(by_sign, axis=0))
        words = mask(pc.is_in(pc.utf8_lower(cells), pa.array(TRUTHS)))
        return [*(with_sign & with_mark for with_sign in by_sign for with_mark in by_mark), words]

    def has_one_reading(self, kind: str) -> Array:
        """For each cell of a column of this `kind`, whether it shows its decimal mark or which number is its day."""
        patterns = PATTERNS["a number"] if kind == "number" else _MONTH_PLACES
        first, second = (pc.match_substring_regex(self.cells, pattern) for pattern in patterns)
        return np.asarray(pc.xor(first, second).fill_null(False))

    @functools.cached_property
    def has_day_and_month(self) -> bool:
        """Whether the cells are dates that start with the day or the month, as a number."""
        return self.n_present > 0 and _all_match(self.cells, DAY_AND_MONTH)

    @property
    def is_dates(self) -> bool:
        """Whether every cell is a date."""
        return self.has_day_and_month or _all_match(self.cells, _CLEAR_DATE)

    @property
    def is_durations(self) -> bool:
        """Whether every cell could be a duration, such as "0 days 00:01:30" or "0:01:30"."""
        return _all_match(self.cells, _DURATION)

    @functools.cached_property
    def order(self) -> str | None:
        """For dates with a day and a month: "dmy" or "mdy" if a number above 12 shows which is the day. Else None."""
        if not self.has_day_and_month:
            return None
        first, second, *_ = pc.extract_regex(self.cells.drop_null(), DAY_AND_MONTH).flatten()
        for order, days in (("dmy", first), ("mdy", second)):
            if pc.max(pc.cast(days, pa.int32())).as_py() > 12:
                return order
        return None
