"""What travels with the rows and is no feature: their groups, responses and thresholds."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.categories import are_on_one_side, levels, one_spelling
from ecot_framework.data.containers import as_rows
from ecot_framework.data.spelling import category, loose
from ecot_framework.errors import InputError, listed, note, positions
from ecot_framework.numerics.arrays import Array, is_frame
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import refuse_masked


@attrs.frozen(eq=False, kw_only=True)
class SideData:
    """An entry for each row, or None where there is no such data.

    Attributes:
        groups: Each row's group, as a position in `group_names`. A known non-null with no group has -1.
        group_names: The distinct groups, in sorted order.
        response: The labelled rows' responses, and NaN for the test rows.
        thresholds: A row is null if its response is at most its threshold.
    """

    groups: Array | None = None
    group_names: tuple[Any, ...] = ()
    response: Array | None = None
    thresholds: Array | None = None

    def at(self, rows: Array) -> "SideData":
        """The entries at some row numbers."""
        arrays = {"groups": self.groups, "response": self.response, "thresholds": self.thresholds}
        selected: dict[str, Any] = {name: array[rows] for name, array in arrays.items() if array is not None}
        return attrs.evolve(self, **selected)


def without_column(sides: Mapping[str, Any], name: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Take the column of groups with this `name` out of each side. The known non-nulls need not have it.

    Returns:
        The sides without that column, and the column of each side that had it.
    """
    remaining = dict(sides)
    columns = {}
    for side, container in sides.items():
        if container is None:
            continue
        rows = as_rows(container, side)
        if not rows.shape[0]:
            continue
        if not is_frame(rows):
            raise InputError(f"groups={name!r} names a column, but the {side} rows are no DataFrame. Pass a dict.")
        match = _matching_column(rows, name)
        if match is not None:
            remaining[side] = rows.drop(columns=[match])
            columns[side] = rows[match]
        elif side != "non-null":
            raise InputError(f"The {side} rows have no column {name!r} of groups. They have {listed(rows.columns)}.")
    return remaining, columns


def _matching_column(frame: Any, name: Any) -> Any:
    """The frame's spelling of a column's name, or None."""
    if name in frame.columns:
        return name
    return next((candidate for candidate in frame.columns if loose(candidate) == loose(name)), None)


def by_side(argument: object, name: str, sides: Sequence[str], optional: str = "") -> dict[str, Any]:
    """Check an argument that has an entry for each side, and return the entries that are not None.

    Args:
        argument: What the user passed. It should be a dict, whose keys are spelt as in "non_null".
        name: What the argument is called in messages.
        sides: The sides, spelt as in "non-null". The result has these keys.
        optional: A key that the argument need not have.
    """
    keys = [side.replace("-", "_") for side in sides]
    required = set(keys) - {optional}
    if not isinstance(argument, Mapping) or not required <= set(argument) <= set(keys):
        raise InputError(f"{name} must have the keys {listed(map(repr, keys))}, each with a value for every such row.")
    return {side: argument[key] for side, key in zip(sides, keys, strict=True) if argument.get(key) is not None}


def _as_column(labels: Any, side: str, size: int) -> Any:
    """One side's groups as a Series, which must have `size` entries."""
    refuse_masked(labels, f"{side} groups")
    column = _as_series(labels)
    is_flat = column is not None and column.ndim == 1
    if not is_flat or isinstance(labels, str) or len(column) != size:
        how_many = f"{len(column):,}" if is_flat else "no list of"
        raise InputError(f"There are {how_many} {side} groups for {size:,} {side} rows. Give one a row.")
    return column


def _as_series(labels: Any) -> Any:
    """A Series, or None if the labels are no flat list."""
    if hasattr(labels, "iloc"):
        return labels
    try:
        if not isinstance(labels, list | tuple):
            return pd.Series(np.asarray(labels))
        if labels and isinstance(labels[0], list | np.ndarray):
            return None  # A list within a list is a table, whereas a tuple is one label.
        return pd.Series(labels, dtype=object)
    except ValueError:
        return None


def _sort_key(name: Any) -> tuple[str, Any]:
    """A key by which labels of any types can be sorted."""
    if isinstance(name, int | float):
        return "", name
    if isinstance(name, str | datetime.date):
        return str(type(name)), name
    return str(type(name)), repr(name)


def _number_groups(columns: Mapping[str, Any]) -> tuple[dict[str, Array], list[Any]]:
    """Each side's group numbers, with -1 for an empty label; and the groups in an order that ignores the sides."""
    levels_by_side = {side: levels(column) for side, column in columns.items()}
    occurring = set()
    for codes, distinct in levels_by_side.values():
        occurring.update([distinct[code] for code in np.flatnonzero(np.bincount(codes[codes >= 0]))])
    names = sorted(occurring, key=_sort_key)
    number_by_name = {name: number for number, name in enumerate(names) if name != ""}
    numbers = {}
    for side, (codes, distinct) in levels_by_side.items():
        number_by_code = [number_by_name.get(name, -1) for name in distinct]
        numbers[side] = np.array([*number_by_code, -1])[codes]  # The code -1 of a missing label picks the last entry.
    return numbers, names


def _note_similar_names(names: Sequence[Any]) -> None:
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(category(name), []).append(repr(name))
    similar = [" and ".join(alike) for alike in spellings.values() if len(alike) > 1]
    if similar:
        note(f"The groups {listed(similar, 3)} are kept apart. If they are one group, give it one spelling.")


def encode_groups(labels: Mapping[str, Any], sizes: Mapping[str, int]) -> SideData:
    """Give each group one number. Each side may spell or type a group in its way, as long as it keeps to that way.

    Args:
        labels: For each side, the group of each row. The known non-nulls need not have any.
        sizes: The number of rows on each side, in the order in which the result lists the rows.
    """
    columns = {}
    for side, side_labels in labels.items():
        if sizes[side] or len(side_labels):
            columns[side] = _as_column(side_labels, side, sizes[side])
    for side, size in sizes.items():
        if size and side not in columns and side != "non-null":
            raise InputError(f"The {side} rows have no groups. Give one a row.")
    if not all(column.dtype.kind in "iu" for column in columns.values()):
        # To merge two groups voids the guarantee, and to split one only costs power. So in doubt they stay apart.
        columns, change = one_spelling("groups", columns, are_on_one_side)
        if change:
            note(f"The groups: {change}.")
    numbers, names = _number_groups(columns)
    _note_similar_names(names)
    for side, side_numbers in numbers.items():
        missing = np.flatnonzero(side_numbers < 0)
        if len(missing):
            raise InputError(f"The {side} groups are missing at {positions(missing)}. Give every row a group.")
    groups = np.concatenate([numbers.get(side, np.full(size, -1)) for side, size in sizes.items()])
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]
    return SideData(groups=groups.astype(np.int32), group_names=tuple(names))
