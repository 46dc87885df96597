"""One reason: a column or a word, with the row's value and what is usual among the nulls, in the user's own units."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema import vectors
from ecot_framework.data.schema.encoding import as_numbers, kind_of
from ecot_framework.errors import InputError
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.pickling import with_defaults

ORDINARY_ROWS = "the ordinary rows"
_MOST_CHARACTERS = 60
_MOST_DECIMALS = 7
_DAY = 86_400
# A time that is suggested stays within the years that can be written.
_MOST_SECONDS = 6 * 10**10
_LEAST_SHARE_OF_THE_FIRST = 0.25


@attrs.frozen(kw_only=True, slots=False)
class Reason:
    """A part of a row that raises its score.

    Attributes:
        column: The name of the user's column. For an array it is the column's number, or the pixel's place.
        value: The row's value, or the word.
        usual: The nulls' median or commonest value. For a word, how many of them have it, in words.
        weight: Its share of all the weight that the row's parts have.
        kind: "quantity", "category", "missing", "word" or "vector".
        share: For a category, a missing cell or a word: the share of the nulls that have it too.
        scale: For a quantity: the nulls' lowest value, their 5%, 50% and 95% points, their highest, and the row's
            value.
        expected: For a value that is common by itself: that of the null which is most like the row in other columns.
        is_typical: Whether `usual` is a median, or a category that most of the nulls have.
        among: The nulls that these facts are about, in words.
        suggested: The value that the score expects from the row's other columns, if it has learnt such a relation.
    """

    column: Any
    value: Any
    usual: Any
    weight: float = 0.0
    kind: str
    share: float | None = None
    scale: tuple[float, ...] = ()
    expected: Any = None
    is_typical: bool = True
    among: str = ORDINARY_ROWS
    suggested: Any = None

    __setstate__ = with_defaults

    @property
    def what(self) -> str:
        """The row's side of it, in words."""
        if self.kind == "word":
            return f'the word "{written(self.value)}"'
        name = name_in_words(self.column)
        if self.kind in ("missing", "vector"):
            return f"{name} is {'missing' if self.kind == 'missing' else 'unlike the known vectors'}"
        return f"{name} is {written(self.value, unlike=self.usual)}"

    @property
    def against(self) -> str:
        """The nulls' side of it, in words."""
        if self.kind in ("word", "vector"):
            return str(self.usual)
        if self.suggested is not None:
            return f"the other columns suggest {written(self.suggested)}"
        if self.expected is not None:
            return f"common by itself, but a similar ordinary row has {written(self.expected)}"
        usually = f"{'usually' if self.is_typical else 'most often'} {written(self.usual, unlike=self.value)}"
        if self.share is None:
            return usually if self.among == ORDINARY_ROWS else f"{usually} in {self.among}"
        alike = "lack it" if self.kind == "missing" else "have this value"
        return f"{usually}; {percent(self.share)} of {self.among} {alike}"

    def __str__(self) -> str:
        return f"{self.what} ({self.against})" if self.suggested is None else f"{self.what}; {self.against}"


def name_in_words(column: Any) -> str:
    """What a sentence calls a column that is known by its name, its number or a pixel's place."""
    return column if isinstance(column, str) else f"{'pixel' if isinstance(column, tuple) else 'column'} {column}"


def percent(share: float) -> str:
    """Only a share of exactly 0 or 1 is given as none or as 100%."""
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%" if share else "none"


def is_missing(value: Any) -> bool:
    """Whether a cell is missing. A vector is not."""
    return not np.ndim(value) and bool(pd.isna(value))


def _rounded(number: float, more_digits: int) -> str:
    """A large number may be a count or an amount of money, which rounding would spoil."""
    return f"{number:,.{more_digits}f}" if 1e4 <= abs(number) < 1e15 else f"{number:.{4 + more_digits}g}"


def written(value: Any, unlike: Any = None) -> str:
    """A cell for a sentence. A number gets enough digits to tell it from another number that it is `unlike`."""
    if is_missing(value):
        return "missing"
    if isinstance(value, float | np.floating):
        enough = (more for more in range(13) if _rounded(float(value), more) != _rounded(float(unlike), more))
        return _rounded(float(value), next(enough, 0) if isinstance(unlike, float | np.floating) else 0)
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00")
    text = " ".join(str(value).split())
    return text if len(text) <= _MOST_CHARACTERS else f"{text[: _MOST_CHARACTERS - 3]}..."


def worth_a_mention(reasons: Sequence[Reason]) -> list[Reason]:
    """Where reasons are shown without their weights, a slight one would seem as good as the first."""
    return [reason for reason in reasons if reason.weight >= _LEAST_SHARE_OF_THE_FIRST * reasons[0].weight]


def checked_top(top: Any) -> int:
    """The argument `top` of `reasons`."""
    if not isinstance(top, Integral) or isinstance(top, bool) or top < 1:
        raise InputError(f"top must be a whole number of reasons, at least 1; got {top!r}.")
    return int(top)


def as_frame(names: Iterable[Any], by_row: Iterable[Sequence[Reason]], *, in_words: bool) -> Any:
    """What `reasons` returns for the rows of these names."""
    lines = [
        (name, reason.column, reason.value, reason.usual, reason.weight, reason.suggested, str(reason))
        for name, reasons in zip(names, by_row, strict=True)
        for reason in reasons
    ]
    frame = pd.DataFrame(lines, columns=["row", "column", "value", "usual", "weight", "suggested", "reason"])
    return frame if in_words else frame.drop(columns=["suggested", "reason"])


def of_a_word(column: Any, word: str, share: float, among: str) -> Reason:
    """The reason that a word is, which this share of some nulls have."""
    usual = f"in {percent(share)} of {among}"
    return Reason(column=column, value=word, usual=usual, kind="word", share=share, among=among)


class ColumnOfNulls:
    """What is usual in one column. `nulls` is a Series, and `among` says which nulls those are."""

    def __init__(self, name: Any, nulls: Any, among: str, *, holds_vectors: bool) -> None:
        self._name, self._nulls, self._among, present = name, nulls, among, nulls.dropna()
        self._kind = "vector" if holds_vectors or vectors.holds_objects(nulls) else kind_of(nulls)
        self._usual: Any = np.nan
        self._is_typical = True
        self._points: tuple[float, ...] = ()
        if self._kind == "vector":
            self._usual = "a vector has no usual value"
        elif self._kind == "text" or pd.api.types.is_bool_dtype(nulls):
            counts = present.value_counts()
            self._usual = counts.index[0] if len(present) else np.nan
            self._is_typical = not len(present) or 2 * int(counts.iloc[0]) > len(nulls)
        elif len(present):
            numbers = as_numbers(present, self._kind)
            self._points = tuple(np.quantile(numbers, [0, 0.05, 0.5, 0.95, 1]).tolist())
            middle = present.iloc[np.argsort(numbers)[(len(numbers) - 1) // 2]]
            self._usual = self._points[2] if self._kind == "number" else middle

    @property
    def is_a_quantity(self) -> bool:
        """Whether the column holds numbers or times."""
        return bool(self._points)

    def _in_its_own_terms(self, number: float) -> Any:
        """A number, or a time in days, as the column would have it."""
        if number < 0 <= self._points[0] and self._kind != "date":  # No count or amount is negative.
            number = self._points[0]
        if self._kind == "number":
            present = as_numbers(self._nulls.dropna(), "number")
            places = next((k for k in range(_MOST_DECIMALS) if (present.round(k) == present).all()), _MOST_DECIMALS)
            return round(float(number), places) + 0.0 if places < _MOST_DECIMALS else float(number)
        days = as_numbers(self._nulls.dropna(), self._kind)
        seconds = round(number) * _DAY if (days == days.round()).all() else round(number * _DAY)
        seconds = int(np.clip(seconds, -_MOST_SECONDS, _MOST_SECONDS))
        if self._kind == "duration":
            return pd.Timedelta(np.timedelta64(seconds, "s"))
        time = pd.Timestamp(np.datetime64(seconds, "s"))
        zone = getattr(self._usual, "tzinfo", None)
        return time.tz_localize("UTC").tz_convert(zone) if zone else time

    def reason(self, value: Any, of_a_similar_null: Any, suggested: Any = None) -> Reason:
        """The reason that a row's value is. A `suggested` time is in days."""
        value = value.item() if isinstance(value, np.generic) and not isinstance(value, np.datetime64) else value
        known = {"column": self._name, "value": value, "usual": self._usual, "among": self._among}
        known["is_typical"] = self._is_typical
        if is_missing(value):
            return Reason(**known, kind="missing", share=float(self._nulls.isna().mean()))
        if self._kind == "vector":
            return Reason(**known, kind="vector")
        if suggested is not None:
            suggested = self._in_its_own_terms(suggested) if self._points else suggested
            is_news = not is_missing(suggested) and written(suggested) != written(value)
            known["suggested"] = suggested if is_news else None
        differs = not is_missing(of_a_similar_null) and written(of_a_similar_null) != written(value)
        if not self._points:
            share = float((self._nulls.astype(object) == value).mean())
            expected = of_a_similar_null if differs and share >= 0.05 else None
            return Reason(**known, kind="category", share=share, expected=expected)
        number = float(value if self._kind == "number" else as_numbers(pd.Series([value]), self._kind)[0])
        expected = of_a_similar_null if differs and self._points[1] <= number <= self._points[3] else None
        return Reason(**known, kind="quantity", scale=(*self._points, number), expected=expected)
