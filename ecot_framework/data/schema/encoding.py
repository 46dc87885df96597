"""Tables to numbers. An encoder is a function of the set of rows it was fitted on, whatever their order."""

import re
from collections.abc import Callable, Hashable
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.categories import is_categorical, levels
from ecot_framework.data.schema.dates import in_utc
from ecot_framework.data.schema.ngrams import NgramAxes, names_a_log, normalised_text
from ecot_framework.data.schema.released import as_first_released
from ecot_framework.data.schema.spelling import category, whole_characters
from ecot_framework.data.schema.uses import EMPTY, LIKE_AN_ID, NUMBER, OBJECTS, Form, Use
from ecot_framework.data.schema.vectors import holds_objects
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd

MOST_CATEGORIES = 32
_NUDGE = 1e-13
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
# What pandas' `infer_dtype` calls a column of objects that are numbers.
_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_QUANTITY_USES = {
    "number": NUMBER,
    "date": Use(Form.TIME, "date, as days since 1970"),
    "duration": Use(Form.TIME, "duration, in days"),
}


def kind_of(column: Any) -> str:
    """What a Series holds: "number", "duration", "date" or "text". Categories and objects count as text."""
    if pd.api.types.is_complex_dtype(column):
        raise InputError(f"Column {column.name!r} holds complex numbers. Split it into real columns.")
    if pd.api.types.is_numeric_dtype(column):
        return "number"
    if is_categorical(column) or holds_objects(column):
        return "text"
    present = column.dropna()
    inferred = pd.api.types.infer_dtype(present)
    if column.dtype.kind == "m" or inferred.startswith("timedelta"):
        return "duration"
    if column.dtype.kind == "M" or inferred.startswith("date"):
        return "date"
    if inferred in _NUMERIC or column.dtype.kind == "b":
        return "number"
    if inferred == "string" and len(present) and all(map(_ISO_DATE.fullmatch, present)):
        return "date" if in_utc(present, strict=False).notna().all() else "text"
    return "text"


def not_of_its_kind(name: object, kind: str, error: Exception) -> InputError:
    """The error for a column that pandas could not convert. Its advice on formats is left out."""
    cause = str(error).partition(". You might")[0]
    return InputError(f"Column {name!r} should hold {kind}s in every table ({cause:.200}).")


def as_numbers(column: Any, kind: str) -> Array:
    """A Series of this `kind_of` as float64: durations in days, dates in days since 1970, and NaN if missing."""
    try:
        if kind == "date":
            # In nanoseconds, which the difference would otherwise take, no date lies past the year 2262.
            column = in_utc(column) - pd.Timestamp(0, tz="UTC").as_unit("s")
        if kind == "duration" or column.dtype.kind == "m":
            column = pd.to_timedelta(column) / pd.Timedelta(days=1).as_unit("s")
        return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise not_of_its_kind(column.name, kind, error) from None


def _category_names(column: Any) -> tuple[Array, list[str]]:
    """Each row's position in a list of names, and that list. Its last name is the empty one, for a missing value.

    A name ignores the spelling, unless the column itself has two spellings: its declared categories keep them apart.
    """
    codes, distinct = levels(column)
    names = list(map(category, distinct))
    if len(set(names)) < len(names):
        names = list(map(str, distinct))
    return codes, [*names, ""]


@attrs.frozen
class _Quantity:
    """Numbers, durations or dates. A missing one becomes the median, and a column of flags says where.

    Attributes:
        name: The name of the table's column.
        kind: "number", "duration" or "date".
        median: The median of the rows that the encoder was fitted on.
        missing: How many of those rows had no value.
    """

    name: Hashable
    kind: str
    median: float
    missing: int

    @property
    def labels(self) -> list[str]:
        return [str(self.name), f"{self.name} (missing)"] if self.missing else [str(self.name)]

    @property
    def use(self) -> Use:
        plain = _QUANTITY_USES[self.kind]
        if not self.missing:
            return plain
        words = f"{plain.words}; {self.missing:,} missing (NaN) set to the median, and flagged"
        return Use(plain.form, words, is_filled=True)

    def write(self, column: Any, out: Array) -> None:
        """Fill `out`, which has a column for each of the `labels`."""
        numbers = as_numbers(column, self.kind)
        is_missing = np.isnan(numbers)
        out[:, 0] = numbers
        out[is_missing, 0] = self.median
        if self.missing:
            out[:, 1] = is_missing


@attrs.frozen
class _Text:
    """A flag for each of the commonest values and, if there are more, how common a row's value is.

    Attributes:
        name: The name of the table's column.
        shares: Each value's share of the rows that the encoder was fitted on, the commonest first.
    """

    name: Hashable
    shares: dict[str, float]
    kind = "text"

    @property
    def labels(self) -> list[str]:
        return [str(self.name)] * min(len(self.shares), MOST_CATEGORIES + 1)

    @property
    def use(self) -> Use:
        if len(self.shares) <= MOST_CATEGORIES:
            return Use(Form.CATEGORY, f"text, one flag for each of its {len(self.shares)} values")
        commonest = f"the {MOST_CATEGORIES} commonest of its {len(self.shares):,} values"
        return Use(Form.CATEGORY, f"text, flags for {commonest}, and their frequency")

    def write(self, column: Any, out: Array) -> None:
        """Fill `out`, which has a column for each of the `labels`. A value that was never seen gets zeros."""
        rank_by_name = {name: rank for rank, name in enumerate(self.shares)}
        rank_by_category = {category(name): rank for name, rank in reversed(rank_by_name.items())}
        codes, distinct = levels(column)
        ranks_of_names = [
            rank_by_name.get(str(value), rank_by_category.get(category(value), -1)) for value in [*distinct, ""]
        ]
        ranks = np.array(ranks_of_names)[codes]
        out[:] = ranks[:, None] == np.arange(out.shape[1])
        if len(self.shares) > MOST_CATEGORIES:
            out[:, -1] = np.array([*self.shares.values(), 0.0])[ranks]


def _strings(cells: Any) -> Array:
    """A missing cell is the empty text."""
    return np.array(["" if pd.isna(cell) else whole_characters(normalised_text(cell)) for cell in cells], object)


@attrs.frozen(eq=False)
class _FreeText:
    """Sentences or formulas, as the axes of their n-grams.

    Attributes:
        name: The name of the table's column.
        axes: What was learnt from the rows that the encoder was fitted on.
    """

    name: Hashable
    axes: NgramAxes
    kind = "text"

    @property
    def use(self) -> Use:
        return self.axes.use

    @property
    def labels(self) -> list[str]:
        return [str(self.name)] * self.axes.width

    def numbers(self, cells: Any) -> Array:
        """A row for each cell, with a column for each of the `labels`."""
        return self.axes.of_distinct(_strings(cells))

    def write(self, column: Any, out: Array) -> None:
        """Fill `out`, which has a column for each of the `labels`."""
        out[:] = self.numbers(column)


def _is_free_text(texts: Array) -> bool:
    """An id is one word, and a long one has much the same length in every row. Sentences and formulas do not."""
    n_words, lengths = np.sort([[len(text.split()), len(text)] for text in texts if text], axis=0).T
    return bool(n_words.mean() >= 3 or (lengths.mean() >= 12 and lengths.std() > 4))


def _fit(column: Any, *, reads_free_text: bool) -> _Quantity | _Text | _FreeText | Use:
    """How to encode a column, or else the reason to leave it out."""
    kind = kind_of(column)
    fitted = _fit_text(column) if kind == "text" else _fit_quantity(column, kind)
    is_named_a_log = kind == "text" and fitted != EMPTY and names_a_log(column.name)
    if reads_free_text and (is_named_a_log or fitted == LIKE_AN_ID):
        texts = _strings(column)
        if is_named_a_log or _is_free_text(texts):
            return _FreeText(column.name, NgramAxes.fit(texts, column.name))
    return fitted


def _fit_quantity(column: Any, kind: str) -> _Quantity | Use:
    numbers = as_numbers(column, kind)
    n_missing = int(np.isnan(numbers).sum())
    if n_missing == len(column):
        return EMPTY
    return _Quantity(column.name, kind, float(np.nanmedian(numbers)), n_missing)


def _fit_text(column: Any) -> _Text | Use:
    if column.isna().all():
        return EMPTY
    codes, names = _category_names(column)
    counts = pd.Series(np.array(names, object)[codes]).value_counts()
    # Values that are equally common go by their names, so that the order of the rows does not matter.
    counts = counts.sort_index().sort_values(ascending=False, kind="stable")
    if len(counts) > max(MOST_CATEGORIES, len(column) / 2):
        return OBJECTS if holds_objects(column) else LIKE_AN_ID
    # Beyond the flags, a value is known only by its share. So the shares of equally common values differ a little.
    nudge = 0 if as_first_released.get() else _NUDGE
    shares = counts / len(column) - nudge * np.arange(len(counts))
    return _Text(column.name, shares.to_dict())


@attrs.frozen
class Encoder:
    """Turns tables with the columns that it was fitted on into float matrices.

    Attributes:
        columns: How to encode each column that is used.
        uses: For every column, how it is encoded or why it is left out.
    """

    columns: list[_Quantity | _Text | _FreeText]
    uses: dict[str, Use]

    @classmethod
    def fit(cls, frame: Any, *, reads_free_text: bool = True) -> "Encoder":
        """Learn each column's kind, median, values or n-grams from the rows of `frame`."""
        # The Series of a MultiIndex's column would have NumPy's numbers in its name, which print otherwise.
        fitted = {str(name): _fit(frame[name].rename(name), reads_free_text=reads_free_text) for name in frame.columns}
        uses = {name: column if isinstance(column, Use) else column.use for name, column in fitted.items()}
        return cls([column for column in fitted.values() if not isinstance(column, Use)], uses)

    @property
    def labels(self) -> list[str]:
        """The name behind each column of the matrix."""
        return [label for column in self.columns for label in column.labels]

    @property
    def free_texts(self) -> dict[str, Callable[[Any], Array]]:
        """For each column of free text, the function that gives texts their numbers."""
        return {str(column.name): column.numbers for column in self.columns if isinstance(column, _FreeText)}

    def transform(self, frame: Any) -> Array:
        """The matrix for `frame`, with a column for each of the `labels`."""
        matrix = np.empty((len(frame), len(self.labels)), order="F")
        start = 0
        for column in self.columns:
            stop = start + len(column.labels)
            column.write(frame[column.name], matrix[:, start:stop])
            start = stop
        return matrix
