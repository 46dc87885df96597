"""Tables to numbers. An encoder is a function of the set of rows it was fitted on, whatever their order."""

import re
from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ecot_framework.arrays import Array
from ecot_framework.errors import InputError, listed

MOST_CATEGORIES = 32
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def kind_of(values: Any) -> str:
    """Whether a column holds numbers, dates or text."""
    if pd.api.types.is_complex_dtype(values):
        raise InputError(f"Column {values.name!r} holds complex numbers. Split it into real columns.")
    if pd.api.types.is_numeric_dtype(values):
        return "number"
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "text"
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    if inferred in _NUMERIC or inferred.startswith("timedelta"):
        return "number"
    if inferred.startswith("date"):
        return "date"
    present = values.dropna()
    if inferred == "string" and len(present) and all(map(_ISO_DATE.fullmatch, present)):
        return "date" if pd.to_datetime(present, format="ISO8601", utc=True, errors="coerce").notna().all() else "text"
    return "text"


def as_numbers(values: Any, kind: str) -> Array:
    """A column of numbers, durations or dates (as days since 1970), with NaN where it is missing."""
    try:
        if kind == "date":
            values = pd.to_datetime(values, format="ISO8601", utc=True) - pd.Timestamp(0, tz="UTC")
        if pd.api.types.is_timedelta64_dtype(values):
            values = values / pd.Timedelta(days=1)
        return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {values.name!r} should hold {kind}s in every table ({error}).") from None


def _as_text(values: Any) -> Any:
    return values.astype(object).where(values.notna(), "").astype(str)


@attrs.frozen
class _Quantity:
    """Numbers or dates. A missing one becomes the median, and a column of flags says where."""

    name: Hashable
    kind: str
    median: float
    missing: int

    @property
    def labels(self) -> list[str]:
        return [str(self.name)] + [f"{self.name} (missing)"] * bool(self.missing)

    @property
    def use(self) -> str:
        filled = f"; {self.missing:,} missing (NaN) set to the median, and flagged" if self.missing else ""
        return ("date, as days since 1970" if self.kind == "date" else "number") + filled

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
        codes = pd.Index(list(self.shares)).get_indexer(_as_text(values))
        out[:] = codes[:, None] == np.arange(out.shape[1])
        if len(self.shares) > MOST_CATEGORIES:
            out[:, -1] = np.array([*self.shares.values(), 0.0])[codes]


def _fit(values: Any) -> _Quantity | _Text | str:
    """How to encode a column, or why not to."""
    kind, missing = kind_of(values), int(values.isna().sum())
    if missing == len(values):
        return "not used: it is empty"
    if kind != "text":
        return _Quantity(values.name, kind, float(np.nanmedian(as_numbers(values, kind))), missing)
    counts = _as_text(values).value_counts().sort_index().sort_values(ascending=False, kind="stable")
    if len(counts) > max(MOST_CATEGORIES, len(values) / 2):
        return "not used: text that is different in most rows, like an id"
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


def aligned(frames: dict[str, Any]) -> dict[str, Any]:
    """The frames with the first one's columns. Names match exactly or else without regard to case and spacing."""
    (first, reference), *_ = frames.items()
    result = {}
    for whose, frame in frames.items():
        if frame.columns.has_duplicates:
            twice = listed(map(repr, frame.columns[frame.columns.duplicated()]))
            raise InputError(f"The {whose} rows have more than one column named {twice}. Rename or drop the copies.")
        if frame.columns.equals(reference.columns):
            result[whose] = frame
            continue
        spare = {loose(name): name for name in frame.columns if name not in reference.columns}
        found = [name if name in frame.columns else spare.pop(loose(name), None) for name in reference.columns]
        absent = [name for name, match in zip(reference.columns, found, strict=True) if match is None]
        extra = [name for name in frame.columns if name not in found]
        for names, lacking, having in ((absent, whose, first), (extra, first, whose)):
            if names:
                raise InputError(
                    f"The {lacking} rows have no column {listed(map(repr, names))}, which the {having} rows have. "
                    "Every table needs the same columns: add it, or drop it everywhere."
                )
        result[whose] = frame[found].set_axis(reference.columns, axis=1)
    numeric = np.all([[kind.kind in "fiub" for kind in frame.dtypes] for frame in result.values()], axis=0)
    for name in reference.columns[~numeric]:
        kinds = {kind_of(frame[name]): whose for whose, frame in result.items() if frame[name].notna().any()}
        if len(kinds) > 1:
            where = " but ".join(f"{kind} in the {whose} rows" for kind, whose in kinds.items())
            raise InputError(f"Column {name!r} is {where}. Give it one type everywhere (in files, --text).")
    return result


def loose(name: object) -> str:
    """A column's name without its case and spacing."""
    return " ".join(str(name).split()).casefold()
