"""Number the labels of groups, clusters and other categories, with one number for a label on every side."""

import contextlib
import datetime
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from ecot_framework.data.schema.categories import Categories, are_on_one_side, levels
from ecot_framework.data.schema.spelling import category
from ecot_framework.errors import InputError, listed, note, positions
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import refuse_masked

_GROUPING = re.compile(r"(?<=\d)[,' ](?=\d{3}\b)")


def _as_column(labels: Any, what: str, side: str, size: int) -> Any:
    """One side's labels as a Series, which must have `size` entries."""
    refuse_masked(labels, f"{side} {what}")
    column = _as_series(labels)
    is_flat = column is not None and column.ndim == 1
    if not is_flat or isinstance(labels, str) or len(column) != size:
        how_many = f"{len(column):,}" if is_flat else "no list of"
        raise InputError(f"There are {how_many} {side} {what} for {size:,} {side} rows. Give one a row.")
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


def _numbered(columns: Mapping[str, Any]) -> tuple[dict[str, Array], list[Any]]:
    """Each side's numbers, with -1 for an empty label; and the labels in an order that ignores the sides."""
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


def _meaning(name: Any) -> str | Decimal:
    """A label without its spelling. A number is the same with leading zeros, an exponent or grouped digits."""
    text = category(name)
    with contextlib.suppress(InvalidOperation):
        if (number := Decimal(_GROUPING.sub("", text).replace(",", "."))).is_finite():
            return number
    return text


def _note_similar_names(names: Sequence[Any], what: str) -> None:
    spellings: dict[str | Decimal, list[str]] = {}
    for name in names:
        spellings.setdefault(_meaning(name), []).append(repr(name))
    similar = [" and ".join(alike) for alike in spellings.values() if len(alike) > 1]
    if similar:
        note(f"The {what} {listed(similar, 3)} are kept apart. If they are one and the same, give it one spelling.")


def number_labels(labels: Mapping[str, Any], sizes: Mapping[str, int], what: str) -> tuple[Array, tuple[Any, ...]]:
    """Give each label one number. Each side may spell or type a label in its way, as long as it keeps to that way.

    Args:
        labels: For some sides, the label of each row.
        sizes: The number of rows on each side, in the order in which the result lists the rows.
        what: What the labels are called in messages, such as "groups".

    Returns:
        Each row's number, which is -1 if it has no label; and the label that each number stands for, in sorted order.
    """
    columns = {}
    for side, side_labels in labels.items():
        if sizes[side] or len(side_labels):
            columns[side] = _as_column(side_labels, what, side, sizes[side])
    if not all(column.dtype.kind in "iu" for column in columns.values()):
        # To merge two groups voids the guarantee, and to split one only costs power. So in doubt they stay apart.
        categories = Categories.learn(what, columns, are_on_one_side)
        columns = {side: categories.apply(column, side) for side, column in columns.items()}
        if categories.change:
            note(f"The {what}: {categories.change}.")
    numbers, names = _numbered(columns)
    _note_similar_names(names, what)
    by_row = np.concatenate([numbers.get(side, np.full(size, -1)) for side, size in sizes.items()])
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]
    return by_row.astype(np.int32), tuple(names)


def sides_by_type(labels: Mapping[str, Any]) -> dict[str, str]:
    """For "numbers" and for "text", a side whose labels are all of that type, if there is one."""
    found = {}
    for side, side_labels in labels.items():
        _, distinct = levels(_as_series(side_labels))
        for name, types in (("numbers", int | float), ("text", str | bytes)):
            if distinct and all(isinstance(label, types) for label in distinct):
                found[name] = side
    return found


def number_every_row(labels: Mapping[str, Any], sizes: Mapping[str, int], noun: str) -> tuple[Array, tuple[Any, ...]]:
    """As `number_labels`, where only the known non-nulls may do without. `noun` is "group" or "cluster"."""
    for side, size in sizes.items():
        if size and side not in labels and side != "non-null":
            raise InputError(f"The {side} rows have no {noun}s. Give one a row.")
    numbers, names = number_labels(labels, sizes, f"{noun}s")
    for side, of_side in zip(sizes, np.split(numbers, np.cumsum(list(sizes.values()))[:-1]), strict=True):
        missing = np.flatnonzero(of_side < 0)
        if side in labels and len(missing):
            raise InputError(f"The {side} {noun}s are missing at {positions(missing)}. Give every row a {noun}.")
    return numbers, names


def revealed(rows: Any, is_non_null: Any, n_rows: int) -> tuple[Array, Array]:
    """The arguments of `Monitor.reveal` after so many rows, as positions and a mask of the same length."""
    places, labels = np.atleast_1d(rows), np.asarray(is_non_null)
    if places.ndim > 1 or (places.size and places.dtype.kind not in "iu"):
        raise InputError("rows must be positions in the stream. For a mask, pass np.flatnonzero(mask).")
    if len(strays := places[(places < 0) | (places >= n_rows)]):
        raise InputError(f"Row {strays[0]} has not come: there are {n_rows:,} so far, and they count from 0.")
    if labels.shape not in ((), places.shape) or pd.isna(labels).any() or not set(labels.ravel().tolist()) <= {0, 1}:
        raise InputError(
            f"is_non_null must be True or False for each of the {len(places):,} rows. Leave out any with no label."
        )
    return places.astype(np.intp), np.broadcast_to(labels.astype(bool), places.shape)
