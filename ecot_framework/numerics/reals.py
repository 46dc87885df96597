"""Check that what was passed as scores, weights or p-values is one real number for each row."""

from typing import Any

import numpy as np

from ecot_framework.errors import InputError, positions
from ecot_framework.numerics.arrays import Array


def masked_rows(values: object) -> Array:
    """Return the positions of the rows that have a masked entry, in a masked array or in a list of its rows."""
    if isinstance(values, list | tuple):
        is_masked = [isinstance(row, np.ma.MaskedArray) and bool(np.ma.getmaskarray(row).any()) for row in values]
        return np.flatnonzero(is_masked)
    if not isinstance(values, np.ma.MaskedArray) or not values.size:
        return np.zeros(0, np.intp)
    mask = np.ascontiguousarray(np.ma.getmaskarray(values))
    # A structured array has a flag for each field, and the view puts those side by side.
    flags = mask.view(bool).reshape(len(mask), -1)
    return np.flatnonzero(flags.any(axis=1))


def refuse_masked(values: object, what: str) -> None:
    """Raise an `InputError` if any entry is masked. `what` names the values in its message.

    NumPy drops a mask without a word, and the filler under it would then pass for data.
    """
    if len(rows := masked_rows(values)):
        raise InputError(f"The {what} are masked at {positions(rows)}. Remove those rows or fill them in.")


def float_type(dtype: Any) -> Any:
    """Return the NumPy float type in which a NumPy, pandas or Arrow dtype stores its values, or None if it has none."""
    if hasattr(dtype, "numpy_dtype"):  # A nullable or an Arrow column.
        dtype = dtype.numpy_dtype
    elif hasattr(dtype, "subtype"):  # A sparse column.
        dtype = dtype.subtype
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        return np.dtype(dtype.type)
    return None


def as_stored(values: object, what: str) -> Array:
    """Return the values as a flat array with no NaN, or raise an `InputError`.

    Floats that are narrower than float64, durations and dates keep their type. All else becomes float64.

    Args:
        values: One number for each row, as a sequence or as a table of one column.
        what: The name of the values in an error's message, such as "p-values".
    """
    if type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 1 and not np.isnan(values).any():
        return values
    refuse_masked(values, what)
    try:
        array = _as_real_array(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be real numbers ({error}).") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"The {what} must be one number a row, but their shape is {array.shape}.")
    if len(nan_rows := np.flatnonzero(np.isnan(array))):
        raise InputError(f"The {what} are NaN at {positions(nan_rows)}. Remove those rows or fill them in.")
    return array


def _as_real_array(values: object) -> Array:
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise TypeError("they are complex")
    if array.dtype.kind in "mM":  # Durations and dates.
        return array
    dtype = float_type(getattr(values, "dtype", None)) or float_type(array.dtype)
    if dtype is None or dtype.itemsize >= 8:
        dtype = np.float64
    if array.dtype == object:  # Only the container knows how to turn its missing values into NaN.
        return np.asarray(values, dtype)
    return np.asarray(array, dtype)


def numbers(values: object, what: str) -> Array:
    """Return the values as a flat float64 array with no NaN, or raise an `InputError` that calls them `what`."""
    return as_stored(values, what).astype(np.float64, copy=False)
