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
        response: The labelled rows' responses, and NaN for the test rows.
        thresholds: A row is null if its response is at most its threshold.
    """

    groups: Array | None = None
    group_names: tuple[Any, ...] = ()
    response: Array | None = None
    thresholds: Array | None = None

    def at(self, rows: Array) -> "SideData":
        """The entries of some rows."""
        arrays = {name: getattr(self, name) for name in ("groups", "response", "thresholds")}
        return attrs.evolve(self, **{name: own[rows] for name, own in arrays.items() if own is not None})


def without_column(sides: Mapping[str, Any], name: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The sides without their column of groups, and that column of each. Known non-nulls need not have it."""
    rest, columns = dict(sides), {}
    for whose, given in sides.items():
        rows = None if given is None else as_rows(given, whose)
        if rows is None or not rows.shape[0]:
            continue
        if not is_frame(rows):
            raise InputError(f"groups={name!r} names a column, but the {whose} rows are no DataFrame. Pass a dict.")
        found = name if name in rows.columns else next((own for own in rows if loose(own) == loose(name)), None)
        if found is not None:
            rest[whose], columns[whose] = rows.drop(columns=[found]), rows[found]
        elif whose != "non-null":
            raise InputError(f"The {whose} rows have no column {name!r} of groups. They have {listed(rows.columns)}.")
    return rest, columns


def by_side(given: object, name: str, sides: Sequence[str], optional: str = "") -> dict[str, Any]:
    """A dict with an entry for each side, under the sides' names in messages."""
    keys = [whose.replace("-", "_") for whose in sides]
    needed = set(keys) - {optional}
    if not isinstance(given, Mapping) or not needed <= set(given) <= set(keys):
        raise InputError(f"{name} must have the keys {listed(map(repr, keys))}, each with a value for every such row.")
    return {whose: given[key] for whose, key in zip(sides, keys, strict=True) if given.get(key) is not None}


def _as_column(labels: Any, whose: str, size: int) -> Any:
    refuse_masked(labels, f"{whose} groups")
    try:
        if isinstance(labels, list | tuple):
            column = pd.Series(labels, dtype=object) if _are_labels(labels) else None
        else:
            column = labels if hasattr(labels, "iloc") else pd.Series(np.asarray(labels))
    except ValueError:
        column = None
    if column is None or column.ndim != 1 or isinstance(labels, str) or len(column) != size:
        found = f"{len(column):,}" if column is not None and column.ndim == 1 else "no list of"
        raise InputError(f"There are {found} {whose} groups for {size:,} {whose} rows. Give one a row.")
    return column


def _are_labels(labels: Sequence[Any]) -> bool:
    """A tuple is one label. A list within a list is a table."""
    return not any(isinstance(label, list | np.ndarray) for label in labels[:1])


def _in_order(name: Any) -> tuple[str, Any]:
    """A key by which labels of any types can be sorted."""
    if isinstance(name, int | float):
        return "", name
    return str(type(name)), name if isinstance(name, str | datetime.date) else repr(name)


def _coded(columns: Mapping[str, Any]) -> tuple[dict[str, Array], list[Any]]:
    """Each side's codes, and the names in sorted order, which does not depend on the sides."""
    coded = {whose: levels(column) for whose, column in columns.items()}
    seen = {names[k] for codes, names in coded.values() for k in np.flatnonzero(np.bincount(codes[codes >= 0]))}
    names = sorted(seen, key=_in_order)
    places = {name: k for k, name in enumerate(names)}
    tables = {whose: [-1 if name == "" else places.get(name, -1) for name in own] for whose, (_, own) in coded.items()}
    return {whose: np.array([*tables[whose], -1])[codes] for whose, (codes, _) in coded.items()}, names


def _note_similar_names(names: Sequence[Any]) -> None:
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(category(name), []).append(repr(name))
    if similar := [" and ".join(alike) for alike in spellings.values() if len(alike) > 1]:
        note(f"The groups {listed(similar, 3)} are kept apart. If they are one group, give it one spelling.")


def encode_groups(labels: Mapping[str, Any], sizes: Mapping[str, int]) -> SideData:
    """One code for each group. The sides may each spell or type it in their own way, as long as each keeps to it."""
    columns = {w: _as_column(own, w, sizes[w]) for w, own in labels.items() if sizes[w] or len(own)}
    if absent := [whose for whose, size in sizes.items() if size and whose not in columns and whose != "non-null"]:
        raise InputError(f"The {absent[0]} rows have no groups. Give one a row.")
    if not all(column.dtype.kind in "iu" for column in columns.values()):
        # To merge two groups voids the guarantee, and to split one only costs power. So in doubt they stay apart.
        columns, change = one_spelling("groups", columns, are_on_one_side)
        if change:
            note(f"The groups: {change}.")
    codes, names = _coded(columns)
    _note_similar_names(names)
    for whose, own in codes.items():
        if len(missing := np.flatnonzero(own < 0)):
            raise InputError(f"The {whose} groups are missing at {positions(missing)}. Give every row a group.")
    parts = [codes.get(whose, np.full(size, -1)) for whose, size in sizes.items()]
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]
    return SideData(groups=np.concatenate(parts).astype(np.int32), group_names=tuple(names))
