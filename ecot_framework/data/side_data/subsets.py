"""Read the user's choice of some rows, whether it is a mask, flags of 0 and 1, positions or labels."""

from typing import Any

import numpy as np

from ecot_framework.errors import InputError, listed, warn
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


def _are_labels(series: Any, index: Any) -> bool:
    """Whether a Series holds labels of this index. Whole numbers that are not all among them may be positions."""
    return series.ndim == 1 and series.dtype != bool and (series.dtype.kind not in "iu" or series.isin(index).all())


def _warn_if_labels(choice: Array, is_reported: Array, index: Any) -> None:
    """Positions that look like the labels of findings, as the column `row` of the reasons gives them."""
    if index is None or index.dtype.kind not in "iu" or is_reported[choice].all():
        return
    if np.isin(choice, index[is_reported]).all():
        remedy = "pass them as pandas.Index(rows)" if index.is_unique else "pass a mask, since those labels repeat"
        warn(
            f"The rows {listed(choice)} were taken as positions, but they are also the labels of reported rows. If you "
            f"mean those, {remedy}."
        )


def chosen_rows(rows: Any, is_reported: Array, index: Any = None) -> Array:
    """The positions of the rows that the user chose, each once and in rising order.

    Args:
        rows: The choice. One flag for each row is a mask, and a Series of flags goes by its index. A pandas Index, and
            any other Series, holds labels, as do texts and times. Other whole numbers are positions.
        is_reported: For each of the rows to choose from, whether it is a finding.
        index: The index of those rows, if they have one.
    """
    refuse_masked(rows, "chosen rows")
    size = len(is_reported)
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
    if index is not None and hasattr(rows, "iloc") and _are_labels(rows, index):
        return np.unique(_positions_of(pd.Index(rows.tolist()), index, size))
    if index is not None and choice.ndim and choice.dtype.kind in "OUTmM" and pd.Index(list(rows)).isin(index).all():
        return np.unique(_positions_of(pd.Index(list(rows)), index, size))
    are_positions = choice.ndim == 1 and choice.dtype.kind in "iu" and -size <= choice.min() and choice.max() < size
    if not are_positions or (len(choice) > 2 and _are_flags(choice)):
        raise InputError(f"rows must be a mask of the {size:,} test rows, or their positions from 0 to {size - 1:,}.")
    _warn_if_labels(choice, is_reported, index)
    return np.unique(choice.astype(np.intp) % size)
