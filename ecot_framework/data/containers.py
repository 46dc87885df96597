"""Bring whatever holds a set of rows to a pandas frame, a sparse matrix or an array."""

from typing import Any

import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Rows, is_frame, is_sparse
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type, refuse_masked


def _as_frame(rows: Any) -> Any:
    """A pandas frame, if the container names its columns or holds more than an array can. Otherwise None."""
    dtype = getattr(rows, "dtype", None)
    if getattr(dtype, "names", None) or (hasattr(rows, "iloc") and getattr(dtype, "tz", None)):
        return pd.DataFrame(rows if hasattr(rows, "iloc") else np.asarray(rows))
    if isinstance(rows, np.ndarray | list | tuple):
        return None
    import narwhals

    frame = narwhals.from_native(rows, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    return frame.to_pandas() if isinstance(frame, narwhals.DataFrame) else None


def as_rows(rows: Any, whose: str) -> Rows:
    """A pandas frame, a sparse matrix, or an array of one or two dimensions in the type that it was stored in."""
    if is_frame(rows) or is_sparse(rows):
        return rows
    if rows is None or isinstance(rows, str | bytes | dict):
        raise InputError(f"The {whose} rows must be an array, a list or a DataFrame, not {type(rows).__name__}.")
    refuse_masked(rows, f"{whose} rows")
    if (frame := _as_frame(rows)) is not None:
        return frame
    try:
        array = np.asarray(rows)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        if array.dtype.kind not in "fiubmM":
            array = array.astype(float_type(getattr(rows, "dtype", None)) or np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {whose} rows must be real numbers, in rows of one length ({error}). For text, pass a DataFrame."
        ) from None
    if array.ndim not in (1, 2):
        raise InputError(f"The {whose} rows must have the shape (rows, features), not {array.shape}. Reshape them.")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def same_width(given: dict[str, Rows]) -> dict[str, Rows]:
    """The sides with two dimensions each. Frames are matched by name later, and all else by its width here."""
    null = given["null"]
    width = null.shape[1] if null.ndim == 2 else 1
    if null.shape[0] == 0 or width == 0:
        raise InputError(f"The null rows are empty (shape {null.shape}). Pass rows that are known to be null.")
    result = {}
    for whose, rows in given.items():
        if rows.shape[0] == 0:
            rows = np.zeros((0, width), np.float32)
        elif rows.ndim == 1 and width == 1:
            rows = rows.reshape(-1, 1)
        elif rows.shape[1:] != (width,) and not (is_frame(rows) and is_frame(null)):
            raise InputError(
                f"The {whose} rows have shape {rows.shape}, but the null rows have {width} columns. "
                "Give every set of rows the same features, one in each column."
            )
        result[whose] = rows
    return result
