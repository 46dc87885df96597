"""Give the tables of a test the same columns, each with one type and one precision on every side."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data import precision
from ecot_framework.data.categories import is_categorical, levels, one_spelling
from ecot_framework.data.encoding import as_numbers, kind_of
from ecot_framework.data.spelling import MISSING, category, loose
from ecot_framework.data.times import one_time_column
from ecot_framework.data.vectors import holds_objects
from ecot_framework.errors import InputError, listed, note
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type

_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def _key(name: Hashable) -> str:
    """pandas calls the empty name above a saved index "Unnamed: 0"."""
    return "" if name == "Unnamed: 0" else loose(name)


def _without_stray_index(frames: dict[str, Any]) -> dict[str, Any]:
    indexed = [whose for whose, frame in frames.items() if frame.shape[1] > 1 and not _key(frame.columns[0])]
    if not indexed or all(any(not _key(name) for name in frame.columns) for frame in frames.values()):
        return frames
    note(f"The unnamed first column of the {' and '.join(indexed)} rows was taken as a saved index, and left out.")
    return {whose: frame.iloc[:, 1:] if whose in indexed else frame for whose, frame in frames.items()}


def aligned(frames: dict[str, Any]) -> dict[str, Any]:
    """The frames with the first one's columns. Names match exactly, or else without regard to type, case and spaces."""
    frames = _without_stray_index(frames)
    for whose, frame in frames.items():
        if frame.columns.inferred_type.startswith("mixed") and any(isinstance(name, str) for name in frame.columns):
            frames[whose] = frame = frame.rename(columns=str)  # scikit-learn refuses names of mixed types.
        if frame.columns.has_duplicates:
            twice = listed(map(repr, frame.columns[frame.columns.duplicated()]))
            raise InputError(f"The {whose} rows have more than one column named {twice}. Rename or drop the copies.")
    (first, reference), *_ = frames.items()
    return {whose: _like(reference.columns, frame, first, whose) for whose, frame in frames.items()}


def _like(names: Any, frame: Any, first: str, whose: str) -> Any:
    if frame.columns.equals(names):
        return frame
    spare = {_key(name): name for name in frame.columns if name not in names}
    found = [name if name in frame.columns else spare.pop(_key(name), None) for name in names]
    absent = [name for name, match in zip(names, found, strict=True) if match is None]
    extra = frame.columns[~frame.columns.isin(found)].tolist()
    for unmatched, lacking, having in ((absent, whose, first), (extra, first, whose)):
        if unmatched:
            raise InputError(
                f"The {lacking} rows have no column {listed(map(repr, unmatched))}, which the {having} rows have. "
                "Every table needs the same columns: add it, or drop it everywhere."
            )
    return frame.loc[:, found].set_axis(names, axis=1)


def _holds_codes(values: Any) -> bool:
    """Whether a column is categorical, with numbers or truth values for its categories."""
    keys = map(category, levels(values)[1])
    return is_categorical(values) and all(key in MISSING or _NUMBER.fullmatch(key) for key in keys)


def _holds_durations(values: Any) -> bool:
    """Whether a column of text holds durations as pandas writes them, such as "0 days 00:01:30"."""
    return bool(values.dropna().astype(str).str.fullmatch(r"(-?\d+ days?,? ?\+?)?(\d+:\d\d:\d\d(\.\d+)?)?").all())


def _common_kind(name: Hashable, columns: Mapping[str, Any]) -> str:
    kinds = {whose: kind_of(values) for whose, values in columns.items() if values.notna().any()}
    found, texts = set(kinds.values()), [columns[whose] for whose, kind in kinds.items() if kind == "text"]
    if found == {"text", "number"} and all(map(_holds_codes, texts)):
        return "text"
    if found == {"text", "duration"} and all(map(_holds_durations, texts)):
        return "duration"
    if len(found) > 1:
        examples = {kind: whose for whose, kind in reversed(kinds.items())}
        where = " but ".join(f"{kind} in the {whose} rows" for whose, kind in kinds.items() if examples[kind] == whose)
        raise InputError(f"Column {name!r} is {where}. Give it one type everywhere (in files, --text).")
    return found.pop() if found else "number"


def _one_number_type(columns: Mapping[str, Any]) -> dict[str, Any]:
    first, *rest = columns.values()
    if first.dtype.kind in "fiub" and all(values.dtype == first.dtype for values in rest):
        return dict(columns)
    return {
        whose: as_numbers(values, "number") if values.notna().any() else np.full(len(values), np.nan)
        for whose, values in columns.items()
    }


def _replaced(frame: Any, columns: Mapping[int, Any]) -> Any:
    if not columns:
        return frame
    parts = {k: columns[k] if k in columns else frame.iloc[:, k] for k in range(frame.shape[1])}
    parts = {k: part.reset_index(drop=True) if hasattr(part, "iloc") else part for k, part in parts.items()}
    return pd.DataFrame(parts, copy=False).set_axis(frame.columns, axis=1)


@attrs.frozen(eq=False)
class Unified:
    """The tables, their numeric columns as float64 matrices, and by column what had to be made alike."""

    tables: dict[str, Any]
    numbers: dict[str, Array]
    changes: dict[str, str]
    doubts: dict[str, str]


def unified(frames: Mapping[str, Any]) -> Unified:
    """Settle every column of these aligned tables, none of which is empty."""
    names = next(iter(frames.values())).columns
    types = list(zip(*(frame.dtypes for frame in frames.values()), strict=True))
    new: dict[str, dict[int, Any]] = {whose: {} for whose in frames}
    numeric, changes = [], {}
    for k, (name, own) in enumerate(zip(names, types, strict=True)):
        is_plain = all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in own)
        if is_plain and len({dtype.kind == "b" for dtype in own}) == 1:
            numeric.append(k)
            continue
        columns = {whose: frame.iloc[:, k] for whose, frame in frames.items()}
        if any(map(holds_objects, columns.values())):
            continue
        kind = _common_kind(name, columns)
        if kind == "number":
            numeric.append(k)
            settled = _one_number_type(columns)
        elif kind == "text":
            settled, changes[str(name)] = one_spelling(name, columns)
        else:
            settled, changes[str(name)] = one_time_column(name, columns, kind)
        for whose, values in settled.items():
            new[whose][k] = values
    tables = {whose: _replaced(frame, new[whose]) for whose, frame in frames.items()}
    numbers, roundings = _one_precision(tables, numeric, [types[k] for k in numeric])
    for whose, table in tables.items():
        rounded = {numeric[k]: numbers[whose][:, k] for k, rounding in roundings.items() if rounding.apply}
        tables[whose] = _replaced(table, rounded)
    changes |= {str(names[numeric[k]]): own.reason for k, own in roundings.items() if own.apply}
    doubts = {str(names[numeric[k]]): own.reason for k, own in roundings.items() if not own.apply}
    return Unified(tables, numbers, {name: change for name, change in changes.items() if change}, doubts)


def _matrix(table: Any, numeric: list[int]) -> Array:
    part = table if len(numeric) == table.shape[1] else table.iloc[:, numeric]
    if all(isinstance(dtype, np.dtype) for dtype in part.dtypes):
        return np.asarray(part.to_numpy(np.float64))
    return np.column_stack([as_numbers(part.iloc[:, k], "number") for k in range(part.shape[1])])


def _one_precision(
    tables: Mapping[str, Any], numeric: list[int], types: list[tuple[Any, ...]]
) -> tuple[dict[str, Array], dict[int, precision.Rounding]]:
    by_types = {own: precision.declared(dict(zip(tables, map(float_type, own), strict=True))) for own in set(types)}
    declared = {k: rounding for k, own in enumerate(types) if (rounding := by_types[own])}
    numbers = precision.rounded({whose: _matrix(table, numeric) for whose, table in tables.items()}, declared)
    numbers, shown = precision.as_the_values_show(numbers, ("null", "test"))
    return numbers, declared | shown
