"""Tables to numbers. An encoder is a function of the set of rows it was fitted on, whatever their order."""

import re
from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np

from ecot_framework.data import unused
from ecot_framework.data.categories import is_categorical, levels
from ecot_framework.data.spelling import category
from ecot_framework.data.vectors import holds_objects
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd

MOST_CATEGORIES = 32
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def kind_of(values: Any) -> str:
    """Whether a column holds numbers, durations, dates or text."""
    if pd.api.types.is_complex_dtype(values):
        raise InputError(f"Column {values.name!r} holds complex numbers. Split it into real columns.")
    if pd.api.types.is_numeric_dtype(values):
        return "number"
    if is_categorical(values) or holds_objects(values):
        return "text"
    present = values.dropna()
    inferred = pd.api.types.infer_dtype(present)
    if values.dtype.kind == "m" or inferred.startswith("timedelta"):
        return "duration"
    if values.dtype.kind == "M" or inferred.startswith("date"):
        return "date"
    if inferred in _NUMERIC or values.dtype.kind == "b":
        return "number"
    if inferred == "string" and len(present) and all(map(_ISO_DATE.fullmatch, present)):
        return "date" if pd.to_datetime(present, format="ISO8601", utc=True, errors="coerce").notna().all() else "text"
    return "text"


def as_numbers(values: Any, kind: str) -> Array:
    """A column of numbers, durations or dates (as days since 1970), with NaN where it is missing."""
    try:
        if kind == "date":
            # In nanoseconds, which the difference would otherwise take, no date lies past the year 2262.
            values = pd.to_datetime(values, format="ISO8601", utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
        if kind == "duration" or values.dtype.kind == "m":
            values = pd.to_timedelta(values) / pd.Timedelta(days=1).as_unit("s")
        return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {values.name!r} should hold {kind}s in every table ({error}).") from None


def _named(values: Any) -> tuple[Array, list[str]]:
    """Each row's position in a list of names, and that list. Its last name is the empty one, for a missing value.

    A name ignores the spelling, unless the column itself has two spellings: its declared categories keep them apart.
    """
    codes, distinct = levels(values)
    names = list(map(category, distinct))
    return codes, [*(names if len(set(names)) == len(names) else map(str, distinct)), ""]


@attrs.frozen
class _Quantity:
    """Numbers, durations or dates. A missing one becomes the median, and a column of flags says where."""

    name: Hashable
    kind: str
    median: float
    missing: int

    @property
    def labels(self) -> list[str]:
        return [str(self.name), f"{self.name} (missing)"] if self.missing else [str(self.name)]

    @property
    def use(self) -> str:
        filled = f"; {self.missing:,} missing (NaN) set to the median, and flagged" if self.missing else ""
        return {"date": "date, as days since 1970", "duration": "duration, in days"}.get(self.kind, "number") + filled

    def write(self, values: Any, out: Array) -> None:
        out[:, 0] = numbers = as_numbers(values, self.kind)
        absent = np.isnan(numbers)
        out[absent, 0] = self.median
        if self.missing:
            out[:, 1] = absent


@attrs.frozen
class _Text:
    """A flag for each of the commonest values and, if there are more, how common a row's value is."""

    name: Hashable
    shares: dict[str, float]
    kind = "text"

    @property
    def labels(self) -> list[str]:
        return [str(self.name)] * min(len(self.shares), MOST_CATEGORIES + 1)

    @property
    def use(self) -> str:
        if len(self.shares) <= MOST_CATEGORIES:
            return f"text, one flag for each of its {len(self.shares)} values"
        return (
            f"text, flags for the {MOST_CATEGORIES} commonest of its {len(self.shares):,} values, and their frequency"
        )

    def write(self, values: Any, out: Array) -> None:
        exact = {name: k for k, name in enumerate(self.shares)}
        respelt = {category(name): k for name, k in reversed(exact.items())}
        rows, names = _named(values)
        codes = np.array([exact.get(name, respelt.get(category(name), -1)) for name in names])[rows]
        out[:] = codes[:, None] == np.arange(out.shape[1])
        if len(self.shares) > MOST_CATEGORIES:
            out[:, -1] = np.array([*self.shares.values(), 0.0])[codes]


def _fit(values: Any) -> _Quantity | _Text | str:
    """How to encode a column, or why not to."""
    kind = kind_of(values)
    numbers = None if kind == "text" else as_numbers(values, kind)
    missing = int((values.isna() if numbers is None else np.isnan(numbers)).sum())
    if missing == len(values):
        return unused.EMPTY
    if numbers is not None:
        return _Quantity(values.name, kind, float(np.nanmedian(numbers)), missing)
    rows, names = _named(values)
    counts = (
        pd.Series(np.array(names, object)[rows]).value_counts().sort_index().sort_values(ascending=False, kind="stable")
    )
    if len(counts) > max(MOST_CATEGORIES, len(values) / 2):
        return unused.OBJECTS if holds_objects(values) else unused.LIKE_AN_ID
    return _Text(values.name, (counts / len(values)).to_dict())


@attrs.frozen
class Encoder:
    """Turns tables with the columns that it was fitted on into float matrices."""

    columns: list[_Quantity | _Text]
    uses: dict[str, str]

    @classmethod
    def fit(cls, frame: Any) -> "Encoder":
        """Learn each column's kind, median or values from the rows of `frame`."""
        fitted = {str(name): _fit(frame[name]) for name in frame.columns}
        uses = {name: column if isinstance(column, str) else column.use for name, column in fitted.items()}
        return cls([column for column in fitted.values() if not isinstance(column, str)], uses)

    @property
    def labels(self) -> list[str]:
        """The name behind each column of the matrix."""
        return [label for column in self.columns for label in column.labels]

    def transform(self, frame: Any) -> Array:
        """The matrix for `frame`."""
        matrix = np.empty((len(frame), len(self.labels)), order="F")
        start = 0
        for column in self.columns:
            column.write(frame[column.name], matrix[:, start : start + len(column.labels)])
            start += len(column.labels)
        return matrix
