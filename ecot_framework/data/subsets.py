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


def _places(labels: Any, index: Any, size: int) -> Array:
    """The positions of the rows with these labels. Rows that have no index are labelled by their positions."""
    index = pd.RangeIndex(size) if index is None else index
    if not index.is_unique:
        raise InputError("The test rows' index repeats labels, so it cannot name rows. Pass a plain mask.")
    places = index.get_indexer(labels)
    if (places < 0).any():
        raise InputError(f"The test rows' index has no label {listed(labels[places < 0])}. Pass a plain mask.")
    return np.asarray(places)


def _is_in_order(labels: Any, index: Any) -> bool:
    """Whether a Series has the rows' own index, or none to speak of."""
    if index is None:
        return not labels.sort_values().equals(pd.RangeIndex(len(labels))) or labels.is_monotonic_increasing
    return bool(labels.equals(index) or (labels.equals(pd.RangeIndex(len(labels))) and not labels.isin(index).all()))


def chosen_rows(rows: Any, size: int, index: Any = None) -> Array:
    """The positions, each once and in rising order, of the chosen ones among `size` rows with this `index`.

    A Series of flags goes by its index, and so does a pandas Index. One flag for each row is always a mask.
    """
    refuse_masked(rows, "chosen rows")
    if index is not None and isinstance(rows, pd.Index) and rows.dtype != bool:
        return np.unique(_places(rows, index, size))
    given = np.asarray(rows)
    is_mask = given.shape == (size,) and _are_flags(given)
    if is_mask and size <= 2 and given.dtype.kind in "iu" and len(set(given.tolist())) == size and given.max() < size:
        raise InputError(f"{given.tolist()} could be flags or positions. Pass a mask of True and False.")
    if is_mask and hasattr(rows, "iloc") and not _is_in_order(rows.index, index):
        return np.unique(_places(rows.index, index, size)[given.astype(bool)])
    if is_mask:
        return np.flatnonzero(given)
    if not given.size and given.dtype != bool:
        return np.zeros(0, np.intp)
    are_positions = given.ndim == 1 and given.dtype.kind in "iu" and -size <= given.min() and given.max() < size
    if not are_positions or (len(given) > 2 and _are_flags(given)):
        raise InputError(f"rows must be a mask of the {size:,} test rows, or their positions from 0 to {size - 1:,}.")
    return np.unique(given.astype(np.intp) % size)
