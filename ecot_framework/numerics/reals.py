"""Check that what was passed as scores, weights or p-values is one real number for each row."""

from typing import Any

import numpy as np

from ecot_framework.errors import InputError, positions
from ecot_framework.numerics.arrays import Array


def masked_rows(values: object) -> Array:
    """The rows of a masked array, or of a list of its rows, that have a masked entry."""
    if isinstance(values, list | tuple):
        holders = [k for k, row in enumerate(values) if isinstance(row, np.ma.MaskedArray)]
        return np.array([k for k in holders if np.ma.getmaskarray(values[k]).any()], np.intp)
    if not isinstance(values, np.ma.MaskedArray) or not values.size:
        return np.zeros(0, np.intp)
    mask = np.ascontiguousarray(np.ma.getmaskarray(values))
    # A structured array has a flag for each field, and the view puts those side by side.
    return np.flatnonzero(mask.view(bool).reshape(len(mask), -1).any(axis=1))


def refuse_masked(values: object, what: str) -> None:
    """NumPy drops a mask without a word, and the filler under it would then pass for data."""
    if len(rows := masked_rows(values)):
        raise InputError(f"The {what} are masked at {positions(rows)}. Remove those rows or fill them in.")


def float_type(dtype: Any) -> Any:
    """The NumPy float type in which a NumPy, pandas or Arrow dtype stores its values, or None if they are no floats."""
    stored = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return np.dtype(stored.type) if isinstance(stored, np.dtype) and stored.kind == "f" else None


def as_stored(values: object, what: str) -> Array:
    """`values` as a flat array with no NaN. Narrow floats, durations and dates keep their type; the rest is float64."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 1 and not np.isnan(values).any():
        return values
    refuse_masked(values, what)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        if array.dtype.kind not in "mM":
            narrow = float_type(getattr(values, "dtype", None)) or float_type(array.dtype)
            is_narrow = narrow is not None and narrow.itemsize < 8
            array = np.asarray(values if array.dtype == object else array, narrow if is_narrow else np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be real numbers ({error}).") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"The {what} must be one number a row, but their shape is {array.shape}.")
    if (bad := np.isnan(array)).any():
        raise InputError(f"The {what} are NaN at {positions(np.flatnonzero(bad))}. Remove those rows or fill them in.")
    return array


def numbers(values: object, what: str) -> Array:
    """`values` as a flat float64 array with no NaN."""
    return as_stored(values, what).astype(np.float64, copy=False)
