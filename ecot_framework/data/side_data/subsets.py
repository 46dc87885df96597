"""Read the user's choice of some rows, whether it is a mask, flags of 0 and 1, positions or labels."""

from typing import Any

import numpy as np

from ecot_framework.errors import InputError, listed
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import refuse_masked


def _are_flags(values: Array) -> bool:
    if values.dtype == object:
        return all(isinstance(value, bool | np.bool_) for value in values)
    return values.dtype.kind in "biuf" and bool(np.isin(values, (0, 1)).all())


def _positions_of(labels: Any, index: Any, size: int) -> Array:
    """The positions of the rows with these labels. Rows that have no index are labelled by their positions."""
    index = pd.RangeIndex(size) if index is None else index
    if not index.is_unique:
        raise InputError("The test rows' index repeats labels, so it cannot name rows. Pass a plain mask.")
    positions = index.get_indexer(labels)
    if (positions < 0).any():
        raise InputError(f"The test rows' index has no label {listed(labels[positions < 0])}. Pass a plain mask.")
    return np.asarray(positions)


def _goes_by_position(series_index: Any, index: Any) -> bool:
    """Whether a Series of flags can be matched by position to rows with this `index`, which may be None."""
    default_index = pd.RangeIndex(len(series_index))
    if index is None:
        is_shuffled = series_index.sort_values().equals(default_index) and not series_index.is_monotonic_increasing
        return not is_shuffled
    if series_index.equals(index):
        return True
    return bool(series_index.equals(default_index) and not series_index.isin(index).all())


def _could_be_positions(flags: Array) -> bool:
    """Whether a flag for each row also reads as a list of all rows, as [0] and [1, 0] do."""
    return flags.dtype.kind in "iu" and len(flags) <= 2 and flags.max() < len(flags) == len(set(flags.tolist()))


def chosen_rows(rows: Any, size: int, index: Any = None) -> Array:
    """The positions of the rows that the user chose, each once and in rising order.

    Args:
        rows: The choice. One flag for each row is a mask, and a Series of flags goes by its index. A pandas Index
            holds labels. Other whole numbers are positions.
        size: The number of rows to choose from.
        index: The index of those rows, if they have one.
    """
    refuse_masked(rows, "chosen rows")
    if index is not None and isinstance(rows, pd.Index) and rows.dtype != bool:
        return np.unique(_positions_of(rows, index, size))
    choice = np.asarray(rows)
    if choice.shape == (size,) and _are_flags(choice):
        if _could_be_positions(choice):
            raise InputError(f"{choice.tolist()} could be flags or positions. Pass a mask of True and False.")
        if hasattr(rows, "iloc") and not _goes_by_position(rows.index, index):
            return np.unique(_positions_of(rows.index, index, size)[choice.astype(bool)])
        return np.flatnonzero(choice)
    if not choice.size and choice.dtype != bool:
        return np.zeros(0, np.intp)
    are_positions = choice.ndim == 1 and choice.dtype.kind in "iu" and -size <= choice.min() and choice.max() < size
    if not are_positions or (len(choice) > 2 and _are_flags(choice)):
        raise InputError(f"rows must be a mask of the {size:,} test rows, or their positions from 0 to {size - 1:,}.")
    return np.unique(choice.astype(np.intp) % size)
