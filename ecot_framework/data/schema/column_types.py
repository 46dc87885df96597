"""Give each column of a test's tables one type and one precision on every side.

Here `columns` is one column of the tables: a dict from each side to its Series.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema import precision
from ecot_framework.data.schema.categories import Categories, is_categorical, levels
from ecot_framework.data.schema.encoding import as_numbers, kind_of
from ecot_framework.data.schema.spelling import MISSING, category, is_a_code
from ecot_framework.data.schema.ties import Ties, warn_of_float32
from ecot_framework.data.schema.times import Times
from ecot_framework.data.schema.vectors import holds_objects
from ecot_framework.errors import BadRows, InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type

# A duration as pandas writes it, such as "0 days 00:01:30".
_DURATION = r"(-?\d+ days?,? ?\+?)?(\d+:\d\d:\d\d(\.\d+)?)?"


@attrs.frozen(eq=False, kw_only=True)
class ColumnTypes:
    """How each column of a table is read. Columns go by their positions, and one that holds objects is left alone.

    Attributes:
        names: The names of the columns.
        others: How each column of categories, dates or durations is read.
        numeric: The columns of numbers. Where the next three speak of a column, they give its place among these.
        as_floats: Those that are handed on as float64.
        narrow: For those that a side has as float32 or float16, that type.
        roundings: How they are rounded.
        empty: The columns that no row has a value in.
        is_for_later_rows: Whether the rows to be read had no part in the learning, so that they must be checked.
        ties: For such rows, what the training rows showed of the numbers' precision.
        is_untrained: Whether there were no training rows to show it.
    """

    names: list[Hashable]
    others: Mapping[int, Categories | Times]
    numeric: list[int]
    as_floats: Sequence[int]
    narrow: Mapping[int, Any]
    roundings: Mapping[int, precision.Rounding]
    empty: Sequence[int] = ()
    is_for_later_rows: bool = False
    ties: Ties | None = None
    is_untrained: bool = False

    @classmethod
    def learn(cls, frames: Mapping[str, Any]) -> "ColumnTypes":
        """Find how to make every column alike on all sides. The frames have the same columns, and none is empty."""
        names = list(next(iter(frames.values())).columns)
        dtypes_by_column = list(zip(*(frame.dtypes for frame in frames.values()), strict=True))
        others: dict[int, Categories | Times] = {}
        numeric: list[int] = []
        as_floats = set()
        for position, (name, dtypes) in enumerate(zip(names, dtypes_by_column, strict=True)):
            if not _are_plain_numbers(dtypes):
                columns = {side: frame.iloc[:, position] for side, frame in frames.items()}
                if any(map(holds_objects, columns.values())):
                    continue
                if (kind := _common_kind(name, columns)) != "number":
                    is_text = kind == "text"
                    others[position] = Categories.learn(name, columns) if is_text else Times.learn(name, columns, kind)
                    continue
                if dtypes[0].kind not in "fiub" or any(dtype != dtypes[0] for dtype in dtypes):
                    as_floats.add(len(numeric))
            numeric.append(position)

        narrow, by_types = _by_types(list(frames), [dtypes_by_column[position] for position in numeric])
        numbers = {side: precision.rounded(as_matrix(frame, numeric, side), by_types) for side, frame in frames.items()}
        roundings = precision.combined(by_types, precision.roundings_by_values(numbers, ("null", "test")))
        as_floats |= {k for k, rounding in roundings.items() if rounding.apply}
        may_be_empty = np.flatnonzero(np.isnan(numbers["null"][0])).tolist()
        empty = [numeric[k] for k in may_be_empty if all(np.isnan(matrix[:, k]).all() for matrix in numbers.values())]
        return cls(
            names=names,
            others=others,
            numeric=numeric,
            as_floats=sorted(as_floats),
            narrow=narrow,
            roundings=roundings,
            empty=empty,
        )

    def for_later_rows(self, training: Any, *, restores_ties: bool) -> "ColumnTypes":
        """The same kinds, with all else learnt from the `training` rows. A column that is empty may hold anything."""
        others = {
            position: column.for_later_rows(training.iloc[:, position], restores_ties=restores_ties)
            for position, column in {**self.others, **dict.fromkeys(self.empty, Categories(None))}.items()
        }
        kept = [k for k, position in enumerate(self.numeric) if position not in others]
        roundings = {}
        for place, k in enumerate(kept):
            if k in self.narrow:
                reason = self.roundings[k].reason if k in self.roundings else ""
                roundings[place] = precision.Rounding(partial(precision.narrowed, dtype=self.narrow[k]), reason)
        numeric = [self.numeric[k] for k in kept]
        numbers = precision.rounded(as_matrix(training, numeric, "null"), roundings)
        return ColumnTypes(
            names=self.names,
            others=others,
            numeric=numeric,
            as_floats=range(len(numeric)),
            narrow={},
            roundings=roundings,
            is_for_later_rows=True,
            ties=Ties.learn(numbers) if restores_ties else None,
            is_untrained=not len(training),
        )

    def apply(self, frame: Any, side: str) -> Any:
        """Read a frame that has these columns."""
        replacements = {}
        for position, how in self.others.items():
            column = frame.iloc[:, position]
            if self.is_for_later_rows and how.kind != "text":
                _check_kind(column, how.kind, side)
            replacements[position] = how.apply(column, side)
        if self.is_untrained and not self.roundings:
            warn_of_float32(frame.select_dtypes(np.float32).to_numpy())
        if self.as_floats:
            numbers = precision.rounded(as_matrix(frame, self.numeric, side), self.roundings)
            if self.is_for_later_rows and (is_infinite := np.isinf(numbers)).any():
                name = self.names[self.numeric[is_infinite.any(axis=0).argmax()]]
                fault = f"The {side} rows have infinite values{{at}} (first in column {name}). Replace them."
                raise BadRows(fault, np.flatnonzero(is_infinite.any(axis=1)))
            numbers = self.ties.apply(numbers) if self.ties else numbers
            if len(self.as_floats) == len(self.names):
                return pd.DataFrame(numbers, columns=frame.columns)
            replacements |= {self.numeric[k]: numbers[:, k] for k in self.as_floats}
        return _replaced(frame, replacements)

    @property
    def changes(self) -> dict[str, str]:
        """By column name, what has to be changed to make the sides alike."""
        changes = {position: how.change for position, how in self.others.items()}
        changes |= {self.numeric[k]: rounding.reason for k, rounding in self.roundings.items()}
        return {str(self.names[position]): change for position, change in changes.items() if change}

    @property
    def doubts(self) -> dict[str, str]:
        """By column name, a difference between the sides that is too large to remove."""
        return {str(self.names[self.numeric[k]]): each.doubt for k, each in self.roundings.items() if each.doubt}


def _are_plain_numbers(dtypes: tuple[Any, ...]) -> bool:
    """Whether a column has NumPy's numbers on every side, or NumPy's truth values on every side."""
    if not all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return False
    kinds = {dtype.kind for dtype in dtypes}
    return kinds <= set("fiu") or kinds == {"b"}


def _holds_codes(column: Any) -> bool:
    """Whether a column is categorical, with numbers or truth values for its categories."""
    if not is_categorical(column):
        return False
    _, distinct = levels(column)
    return all(category(value) in MISSING or is_a_code(value) for value in distinct)


def _holds_durations(column: Any) -> bool:
    return bool(column.dropna().astype(str).str.fullmatch(_DURATION).all())


def _common_kind(name: Hashable, columns: Mapping[str, Any]) -> str:
    """The one `kind_of` a column on all sides, or an error."""
    kind_by_side = {side: kind_of(column) for side, column in columns.items() if column.notna().any()}
    kinds = set(kind_by_side.values())
    text_columns = [columns[side] for side, kind in kind_by_side.items() if kind == "text"]
    if kinds == {"text", "number"} and all(map(_holds_codes, text_columns)):
        return "text"
    if kinds == {"text", "duration"} and all(map(_holds_durations, text_columns)):
        return "duration"
    if len(kinds) > 1:
        first_side_by_kind: dict[str, str] = {}
        for side, kind in kind_by_side.items():
            first_side_by_kind.setdefault(kind, side)
        contrast = " but ".join(f"{kind} in the {side} rows" for kind, side in first_side_by_kind.items())
        raise InputError(f"Column {name!r} is {contrast}. Give it one type everywhere (in files, --text).")
    return kinds.pop() if kinds else "number"


def _check_kind(column: Any, kind: str, side: str) -> None:
    """Refuse a later column of another kind. Text may yet spell numbers or times."""
    if column.notna().any() and (found := kind_of(column)) not in (kind, "text"):
        raise InputError(f"Column {column.name!r} is {kind} in the null rows but {found} in the {side} rows.")


def _replaced(frame: Any, replacements: Mapping[int, Any]) -> Any:
    """The frame with new columns at some positions. The other columns are not copied."""
    if not replacements:
        return frame
    by_position = {}
    for position in range(frame.shape[1]):
        column = replacements[position] if position in replacements else frame.iloc[:, position]
        by_position[position] = column.reset_index(drop=True) if hasattr(column, "iloc") else column
    return pd.DataFrame(by_position, copy=False).set_axis(frame.columns, axis=1)


def as_matrix(table: Any, positions: list[int], side: str) -> Array:
    """Some columns of numbers as a matrix of float64, with NaN where a value is missing."""
    numeric = table if len(positions) == table.shape[1] else table.iloc[:, positions]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in numeric.dtypes):
        return np.asarray(numeric.to_numpy(np.float64))
    matrix = np.full(numeric.shape, np.nan, order="F")
    for k, (_, column) in enumerate(numeric.items()):
        if column.dtype.kind not in "fiub":
            _check_kind(column, "number", side)
        if column.notna().any():
            matrix[:, k] = as_numbers(column, "number")
    return matrix


def _by_types(
    sides: list[str], dtypes_by_column: list[tuple[Any, ...]]
) -> tuple[dict[int, Any], dict[int, precision.Rounding]]:
    """From the types that each column of numbers came in on each side: its narrow float type, and its rounding."""
    found = {}
    for dtypes in set(dtypes_by_column):  # Thousands of columns share a few combinations.
        float_types = dict(zip(sides, map(float_type, dtypes), strict=True))
        found[dtypes] = precision.narrowest(float_types.values()), precision.rounding_by_types(float_types)
    by_column = list(enumerate(map(found.__getitem__, dtypes_by_column)))
    narrow = {k: dtype for k, (dtype, _) in by_column if dtype is not None}
    return narrow, {k: rounding for k, (_, rounding) in by_column if rounding}
