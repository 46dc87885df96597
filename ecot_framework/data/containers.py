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


def _refuse_ragged(rows: Any, whose: str) -> None:
    is_list = isinstance(rows, list | tuple) or (
        isinstance(rows, np.ndarray) and rows.dtype == object and rows.ndim == 1
    )
    if not is_list or not len(rows) or not hasattr(rows[0], "__array_interface__") or np.ndim(rows[0]) < 2:
        return
    shapes = [np.shape(row) for row in rows]
    if (odd := next((k for k, shape in enumerate(shapes) if shape != shapes[0]), None)) is not None:
        raise InputError(
            f"The {whose} rows are images of different shapes: row 0 has {shapes[0]} and row {odd} has {shapes[odd]}. "
            "Resize or pad them to one shape."
        )


def index_of(rows: Any) -> Any:
    """The index by which the user knows the rows of a frame or a Series, or None if they go by their positions."""
    return rows.index if hasattr(rows, "iloc") else None


def as_rows(rows: Any, whose: str) -> Rows:
    """A frame, a sparse matrix, an array of strings, or an array of numbers in the type that it was stored in."""
    if is_frame(rows) or is_sparse(rows):
        return rows
    if rows is None or isinstance(rows, str | bytes | dict):
        raise InputError(f"The {whose} rows must be an array, a list or a DataFrame, not {type(rows).__name__}.")
    refuse_masked(rows, f"{whose} rows")
    if (frame := _as_frame(rows)) is not None:
        return frame
    _refuse_ragged(rows, whose)
    try:
        is_text = isinstance(rows, list | tuple) and any(isinstance(row, str) for row in rows[:100])
        array = np.asarray(rows, object if is_text else None)
        if array.ndim == 1 and array.dtype.kind in "OUT" and any(isinstance(row, str) for row in array):
            return array.astype(object, copy=False)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        if array.dtype.kind not in "fiubmM":
            array = array.astype(float_type(getattr(rows, "dtype", None)) or np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {whose} rows must be real numbers, in rows of one length ({error}). "
            "For text, pass a list of strings or a DataFrame."
        ) from None
    if not array.ndim:
        raise InputError(f"The {whose} rows must have the shape (rows, features), not {array.shape}. Reshape them.")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def same_width(given: dict[str, Rows]) -> dict[str, Rows]:
    """The sides with two dimensions each. Frames are matched by name later, and all else by its width here."""
    null = given["null"]
    if any(rows.ndim > 2 for rows in given.values()):
        return _same_shape(given)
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


def _same_shape(given: dict[str, Rows]) -> dict[str, Rows]:
    shape = given["null"].shape[1:]
    for whose, rows in given.items():
        if (rows.shape[0] or whose == "null") and (rows.shape[1:] != shape or not rows.size):
            raise InputError(
                f"The {whose} rows have shape {rows.shape}, and each null row has the shape {shape}. "
                "Resize or pad them to one shape, which is not empty."
            )
    return {whose: rows if len(rows) else given["null"][:0] for whose, rows in given.items()}
