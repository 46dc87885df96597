"""Give the tables of a test the same columns, in the same order."""

from collections.abc import Hashable
from typing import Any

from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import InputError, listed, note


def same_columns(frames: dict[str, Any]) -> dict[str, Any]:
    """Each side's frame with the first one's columns.

    Names match exactly, or else without regard to their type, case and spaces. A column that a side lacks is an error.
    """
    frames = _without_saved_index(frames)
    frames = {side: _with_usable_names(frame, side) for side, frame in frames.items()}
    first_side = next(iter(frames))
    names = frames[first_side].columns
    return {side: _with_columns(frame, side, names, first_side) for side, frame in frames.items()}


def _loose_name(name: Hashable) -> str:
    """A name without its spelling. pandas calls the empty name above a saved index "Unnamed: 0"."""
    return "" if name == "Unnamed: 0" else loose(name)


def _without_saved_index(frames: dict[str, Any]) -> dict[str, Any]:
    """Drop an unnamed first column, unless every side has an unnamed column."""
    indexed_sides = [side for side, frame in frames.items() if frame.shape[1] > 1 and not _loose_name(frame.columns[0])]
    if not indexed_sides or all("" in map(_loose_name, frame.columns) for frame in frames.values()):
        return frames
    note(
        f"The unnamed first column of the {' and '.join(indexed_sides)} rows was taken as a saved index, and left out."
    )
    return {side: frame.iloc[:, 1:] if side in indexed_sides else frame for side, frame in frames.items()}


def _with_usable_names(frame: Any, side: str) -> Any:
    if frame.columns.inferred_type.startswith("mixed") and any(isinstance(name, str) for name in frame.columns):
        frame = frame.rename(columns=str)  # scikit-learn refuses names of mixed types.
    if frame.columns.has_duplicates:
        repeated = listed(map(repr, frame.columns[frame.columns.duplicated()]))
        raise InputError(f"The {side} rows have more than one column named {repeated}. Rename or drop the copies.")
    return frame


def _with_columns(frame: Any, side: str, names: Any, first_side: str) -> Any:
    """The frame of `side` under the `names` that the frame of `first_side` has."""
    if frame.columns.equals(names):
        return frame
    unmatched = {_loose_name(name): name for name in frame.columns if name not in names}
    matches = [name if name in frame.columns else unmatched.pop(_loose_name(name), None) for name in names]
    if frame.attrs.get("has_positions") and len(names) == frame.shape[1]:
        # A tuple's field cannot have every name: pandas calls "trip distance" _3. Such a field goes by its position.
        spare = list(unmatched.values())
        matches = [own if match is None and own in spare else match for own, match in zip(frame, matches, strict=True)]
    absent = [name for name, match in zip(names, matches, strict=True) if match is None]
    if absent:
        raise _no_such_columns(absent, lacking_side=side, having_side=first_side)
    extra = frame.columns[~frame.columns.isin(matches)].tolist()
    if extra:
        raise _no_such_columns(extra, lacking_side=first_side, having_side=side)
    return frame.loc[:, matches].set_axis(names, axis=1)


def _no_such_columns(names: list[Hashable], *, lacking_side: str, having_side: str) -> InputError:
    return InputError(
        f"The {lacking_side} rows have no column {listed(map(repr, names))}, which the {having_side} rows have. "
        "Every table needs the same columns: add it, or drop it everywhere."
    )
