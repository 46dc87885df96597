"""Bring whatever holds a set of rows to a pandas frame, a sparse matrix or an array."""

from typing import Any

import numpy as np

from ecot_framework.data import text
from ecot_framework.data.spelling import whole_characters
from ecot_framework.errors import InputError, NotNumbers, note, positions, warn
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse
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


def are_objects(rows: Rows) -> bool:
    """Whether each row is an object of the user's own, and neither text nor numbers."""
    is_flat = isinstance(rows, np.ndarray) and rows.dtype == object and rows.ndim == 1
    return is_flat and len(rows) > 0 and not any(isinstance(row, str) for row in rows)


def _mended(cells: Any, whose: str) -> Any:
    """A column or an array of objects, in which no text holds half of a character."""
    broken = [k for k, cell in enumerate(cells) if isinstance(cell, str) and whole_characters(cell) != cell]
    if not broken:
        return cells
    note(f"The {whose} rows' text has half of a character at {positions(np.array(broken))}, which is read as U+FFFD.")
    mended = np.array(cells, object)
    mended[broken] = [whole_characters(cell) for cell in mended[broken]]
    return mended


def _with_whole_characters(frame: Any, whose: str) -> Any:
    for k, dtype in enumerate(frame.dtypes):
        is_python_text = dtype == np.dtype(object) or getattr(dtype, "storage", None) == "python"
        if is_python_text and (mended := _mended(column := frame.iloc[:, k], whose)) is not column:
            frame = frame.copy(deep=False)
            frame.isetitem(k, mended)
    return frame


def _as_array(rows: Any, whose: str) -> Rows:
    is_text = isinstance(rows, list | tuple) and any(isinstance(row, str) for row in rows[:100])
    array = np.asarray(rows, object if is_text else None)
    if array.ndim == 1 and array.dtype.kind in "OUT" and any(isinstance(row, str) for row in array):
        array = text.cells_of(rows, whose) if hasattr(rows, "iloc") else array.astype(object, copy=False)
        return _mended(array, whose)
    if array.dtype.kind == "c":
        raise TypeError("Complex data not supported")
    if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]):
        array = np.array(array.tolist())  # A column of vectors or of images.
    if array.dtype.kind not in "fiubmM":
        array = array.astype(float_type(getattr(rows, "dtype", None)) or np.float64)
    return array


def _as_objects(rows: Any) -> Array:
    return np.fromiter(rows, object, len(rows))


def as_rows(rows: Any, whose: str, *, keep_objects: bool = False) -> Rows:
    """A frame, a sparse matrix, an array of strings, or an array of numbers in the type that it was stored in.

    With `keep_objects`, rows that are none of these come as an array of the user's own objects.
    """
    if is_sparse(rows):
        return rows
    if is_frame(rows):
        return _with_whole_characters(rows, whose)
    if rows is None or isinstance(rows, str | bytes | dict):
        raise InputError(f"The {whose} rows must be an array, a list or a DataFrame, not {type(rows).__name__}.")
    refuse_masked(rows, f"{whose} rows")
    if (frame := _as_frame(rows)) is not None:
        return frame
    is_column_of_objects = getattr(rows, "dtype", None) == np.dtype(object) and np.ndim(rows) == 1 and len(rows) > 0
    if keep_objects and is_column_of_objects and isinstance(next(iter(rows)), list | np.ndarray):
        return _as_objects(rows)
    try:
        array = _as_array(rows, whose)
    except (TypeError, ValueError) as error:
        if keep_objects and hasattr(rows, "__len__"):
            return _as_objects(rows)
        _refuse_ragged(rows, whose)
        raise (NotNumbers if isinstance(error, TypeError) else InputError)(
            f"The {whose} rows must be real numbers, in rows of one length ({error}). "
            "For text, pass a list of strings or a DataFrame. For other objects, pass embed=."
        ) from None
    if not array.ndim:
        raise InputError(f"The {whose} rows must have the shape (rows, features), not {array.shape}. Reshape them.")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def check_order(values: Any, rows: Any, what: str) -> None:
    """Warn if a Series has the rows' labels in another order, since it is matched to them by position."""
    own, theirs = index_of(values), index_of(rows)
    if own is None or theirs is None or len(own) != len(theirs) or own.equals(theirs) or not own.isin(theirs).all():
        return
    warn(
        f"The {what} have the rows' index in another order, and are matched to the rows by position. If they should go "
        "by the index, pass them as series.loc[rows.index]."
    )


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
