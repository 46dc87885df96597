"""Give each column of a test's tables one type and one precision on every side.

Here `columns` is one column of the tables: a dict from each side to its Series.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data import precision
from ecot_framework.data.categories import is_categorical, levels, one_spelling
from ecot_framework.data.encoding import as_numbers, kind_of
from ecot_framework.data.spelling import MISSING, category
from ecot_framework.data.times import one_time_column
from ecot_framework.data.vectors import holds_objects
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# A duration as pandas writes it, such as "0 days 00:01:30".
_DURATION = r"(-?\d+ days?,? ?\+?)?(\d+:\d\d:\d\d(\.\d+)?)?"


@attrs.frozen(eq=False)
class TypedTables:
    """Tables in which no column's type or precision tells the sides apart.

    Attributes:
        tables: Each side's frame.
        numbers: Each side's numeric columns, as a matrix of float64.
        changes: By column name, what had to be changed to make the sides alike.
        doubts: By column name, a difference between the sides that was too large to remove.
    """

    tables: dict[str, Any]
    numbers: dict[str, Array]
    changes: dict[str, str]
    doubts: dict[str, str]


def same_types(frames: Mapping[str, Any]) -> TypedTables:
    """Make every column alike on all sides. The frames have the same columns, and none of them is empty."""
    names = next(iter(frames.values())).columns
    dtypes_by_column = list(zip(*(frame.dtypes for frame in frames.values()), strict=True))
    replacements: dict[str, dict[int, Any]] = {side: {} for side in frames}
    numeric_positions = []
    changes = {}
    for position, name in enumerate(names):
        if _are_plain_numbers(dtypes_by_column[position]):
            numeric_positions.append(position)
            continue
        columns = {side: frame.iloc[:, position] for side, frame in frames.items()}
        if any(map(holds_objects, columns.values())):
            continue
        kind = _common_kind(name, columns)
        if kind == "number":
            numeric_positions.append(position)
            columns = _one_number_type(columns)
        elif kind == "text":
            columns, changes[str(name)] = one_spelling(name, columns)
        else:
            columns, changes[str(name)] = one_time_column(name, columns, kind)
        for side, column in columns.items():
            replacements[side][position] = column
    tables = {side: _replaced(frame, replacements[side]) for side, frame in frames.items()}

    numeric_dtypes = [dtypes_by_column[position] for position in numeric_positions]
    numbers, roundings = _one_precision(tables, numeric_positions, numeric_dtypes)
    for side, table in tables.items():
        rounded = {numeric_positions[k]: numbers[side][:, k] for k, rounding in roundings.items() if rounding.apply}
        tables[side] = _replaced(table, rounded)
    doubts = {}
    for k, rounding in roundings.items():
        name = str(names[numeric_positions[k]])
        if rounding.apply:
            changes[name] = rounding.reason
        else:
            doubts[name] = rounding.reason
    return TypedTables(tables, numbers, {name: change for name, change in changes.items() if change}, doubts)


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
    return all(name in MISSING or _NUMBER.fullmatch(name) for name in map(category, distinct))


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


def _one_number_type(columns: Mapping[str, Any]) -> dict[str, Any]:
    first, *others = columns.values()
    if first.dtype.kind in "fiub" and all(column.dtype == first.dtype for column in others):
        return dict(columns)
    return {
        side: as_numbers(column, "number") if column.notna().any() else np.full(len(column), np.nan)
        for side, column in columns.items()
    }


def _replaced(frame: Any, replacements: Mapping[int, Any]) -> Any:
    """The frame with new columns at some positions. The other columns are not copied."""
    if not replacements:
        return frame
    by_position = {}
    for position in range(frame.shape[1]):
        column = replacements[position] if position in replacements else frame.iloc[:, position]
        by_position[position] = column.reset_index(drop=True) if hasattr(column, "iloc") else column
    return pd.DataFrame(by_position, copy=False).set_axis(frame.columns, axis=1)


def _matrix(table: Any, numeric_positions: list[int]) -> Array:
    numeric = table if len(numeric_positions) == table.shape[1] else table.iloc[:, numeric_positions]
    if all(isinstance(dtype, np.dtype) for dtype in numeric.dtypes):
        return np.asarray(numeric.to_numpy(np.float64))
    return np.column_stack([as_numbers(numeric.iloc[:, k], "number") for k in range(numeric.shape[1])])


def _one_precision(
    tables: Mapping[str, Any], numeric_positions: list[int], numeric_dtypes: list[tuple[Any, ...]]
) -> tuple[dict[str, Array], dict[int, precision.Rounding]]:
    """Each side's matrix of numeric columns, and the roundings by column of that matrix.

    `numeric_dtypes` has, for each numeric column, the type that it came in on each side.
    """
    rounding_by_dtypes = {}
    for dtypes in set(numeric_dtypes):  # Thousands of columns share a few combinations.
        float_types = dict(zip(tables, map(float_type, dtypes), strict=True))
        rounding_by_dtypes[dtypes] = precision.rounding_by_types(float_types)
    by_types = {}
    for k, dtypes in enumerate(numeric_dtypes):
        if rounding := rounding_by_dtypes[dtypes]:
            by_types[k] = rounding
    numbers = {side: _matrix(table, numeric_positions) for side, table in tables.items()}
    numbers = precision.rounded(numbers, by_types)
    numbers, by_values = precision.round_by_values(numbers, ("null", "test"))
    return numbers, by_types | by_values
