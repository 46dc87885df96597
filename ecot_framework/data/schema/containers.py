"""Read whatever holds a side's rows as a pandas frame, a sparse matrix or an array."""

import dataclasses
from collections.abc import Mapping, Sequence
from types import GeneratorType, SimpleNamespace
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.spelling import whole_characters
from ecot_framework.errors import InputError, NotNumbers, note, positions, warn
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, take
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type, refuse_masked


def as_rows(container: Any, side: str, *, keep_objects: bool = False) -> Rows:
    """Read one side's rows.

    Args:
        container: An array, a list, a tensor, a sparse matrix, a Series, or a frame of any library that narwhals knows.
        side: What the rows are called in messages.
        keep_objects: Whether to accept rows that are neither numbers nor text, for an embedding to read.

    Returns:
        A pandas frame, a sparse matrix, an array of strings, an array of numbers in the type that they were stored in,
        or with `keep_objects` an array of the user's objects.
    """
    if is_sparse(container):
        return container
    if is_frame(container):
        return _frame_with_whole_characters(container, side)
    if container is None or isinstance(container, str | bytes | dict | GeneratorType | map | zip):
        raise InputError(f"The {side} rows must be an array, a list or a DataFrame, not {type(container).__name__}.")
    refuse_masked(container, f"{side} rows")
    if not keep_objects and are_named_rows(container):
        return _frame_of_named_rows(container, side)
    frame = _as_frame(container)
    if frame is not None:
        return frame
    if keep_objects and (_is_column_of_sequences(container) or _holds_pictures(container)):
        return _as_objects(container)
    try:
        array = _as_array(container, side)
    except (TypeError, ValueError) as error:
        if keep_objects and hasattr(container, "__len__"):
            return _as_objects(container)
        _refuse_images_of_different_shapes(container, side)
        error_type = NotNumbers if isinstance(error, TypeError) else InputError
        raise error_type(
            f"The {side} rows must be real numbers, in rows of one length ({error}). "
            "For text, pass a list of strings or a DataFrame. For other objects, pass embed=."
        ) from None
    if not array.ndim:
        raise InputError(f"The {side} rows must have the shape (rows, features), not {array.shape}. Reshape them.")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def is_named_row(row: Any) -> bool:
    """Whether this is one row that names its cells: a dict, a named tuple, or a record that has fields."""
    if isinstance(row, np.void):
        return bool(row.dtype.names)
    if hasattr(row, "shape"):
        return False
    has_fields = dataclasses.is_dataclass(row) or attrs.has(type(row)) or isinstance(row, SimpleNamespace)
    # The last of these is the method of pydantic's models, which `dict` reads.
    return has_fields or any(hasattr(row, method) for method in ("keys", "_asdict", "model_dump"))


def are_named_rows(rows: Any) -> bool:
    """Whether this is a sequence of rows that name their cells. Here a Series does, if its index is text."""
    if not isinstance(rows, Sequence) or not rows:
        return False
    return is_named_row(rows[0]) or (hasattr(rows[0], "iloc") and rows[0].index.inferred_type == "string")


def _cells_by_name(row: Any) -> Mapping[Any, Any]:
    if isinstance(row, np.void):
        return {name: row[name] for name in row.dtype.names or ()}
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    if attrs.has(type(row)):
        return attrs.asdict(row, recurse=False)
    if isinstance(row, SimpleNamespace):
        return vars(row)
    return row if isinstance(row, Mapping) else dict(row._asdict() if hasattr(row, "_asdict") else row)


def _frame_of_named_rows(rows: Any, side: str) -> Any:
    if not all(are_named_rows([row]) for row in rows):
        raise InputError(f"Some of the {side} rows name their cells, and others do not. Pass one kind of row.")
    records = list(map(_cells_by_name, rows))
    names = list(dict.fromkeys(name for record in records for name in record))
    frame = frame_of_cells([[record.get(name, np.nan) for name in names] for record in records], names, side)
    frame.attrs["has_positions"] = not isinstance(rows[0], Mapping)
    return frame


def frame_of_cells(cells: Any, names: Any, side: str) -> Any:
    """A frame from an array or from a list of rows. Columns of objects get the types that their cells have."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind not in "OU":
        return pd.DataFrame(cells, columns=names)
    try:
        return pd.DataFrame(cells, columns=names).infer_objects()
    except OverflowError as error:
        raise InputError(f"The {side} rows hold a number that is too large ({error}).") from None
    except UnicodeError:
        return _frame_with_whole_characters(pd.DataFrame(cells, columns=names, dtype=object), side).infer_objects()


def _as_frame(container: Any) -> Any:
    """A pandas frame, if the container names its columns or has a time zone, which no array holds. Otherwise None."""
    dtype = getattr(container, "dtype", None)
    is_series = hasattr(container, "iloc")
    if getattr(dtype, "names", None) or (is_series and getattr(dtype, "tz", None)):
        return pd.DataFrame(container if is_series else np.asarray(container))
    if isinstance(container, np.ndarray | list | tuple):
        return None
    if hasattr(container, "column_names") and hasattr(container, "to_struct_array"):  # Arrow's table or record batch.
        return container.to_pandas()
    import narwhals

    frame = narwhals.from_native(container, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    # Arrow has no integers of 128 bits, so those go by way of Python's.
    too_wide = [name for name, dtype in frame.schema.items() if dtype in (narwhals.Int128, narwhals.UInt128)]
    converted = frame.with_columns(**dict.fromkeys(too_wide, narwhals.lit(0))).to_pandas()
    return converted.assign(**{name: pd.Series(frame[name].to_list()) for name in too_wide})


def _as_array(container: Any, side: str) -> Array:
    if str(getattr(container, "dtype", "")) in ("Int128", "UInt128"):
        container = container.to_list()
    # NumPy's own type for strings would pad every text to the length of the longest.
    is_list_of_texts = isinstance(container, list | tuple) and any(isinstance(row, str) for row in container[:100])
    array = np.asarray(container, object if is_list_of_texts else None)
    if array.ndim == 1 and array.dtype.kind in "OUT" and any(isinstance(row, str) for row in array):
        texts = text_cells(container, side) if hasattr(container, "iloc") else array.astype(object, copy=False)
        return np.asarray(_with_whole_characters(texts, side))
    if array.dtype.kind == "c":
        raise TypeError("Complex data not supported")
    if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]):
        array = np.array(array.tolist())  # A column of vectors or of images.
    if array.dtype.kind not in "fiubmM":
        stored_type = float_type(getattr(container, "dtype", None))
        array = array.astype(stored_type or np.float64)
    return array


def _is_column_of_sequences(container: Any) -> bool:
    """Whether this is a flat array or a Series that holds lists or arrays, such as recordings of different lengths."""
    is_column = getattr(container, "dtype", None) == np.dtype(object) and np.ndim(container) == 1
    return is_column and len(container) > 0 and isinstance(next(iter(container)), list | np.ndarray)


def _holds_pictures(container: Any) -> bool:
    """Whether the rows can be turned into arrays but are none, as PIL's images are. A model wants them as they are."""
    is_column = isinstance(container, list | tuple) or getattr(container, "dtype", None) == np.dtype(object)
    first = next(iter(container), None) if is_column and len(container) else None
    return hasattr(first, "__array_interface__") and not hasattr(first, "shape")


def _as_objects(container: Any) -> Array:
    return np.fromiter(container, object, len(container))


def _refuse_images_of_different_shapes(container: Any, side: str) -> None:
    is_flat_array = isinstance(container, np.ndarray) and container.dtype == object and container.ndim == 1
    if not (is_flat_array or isinstance(container, list | tuple)) or not len(container):
        return
    if not hasattr(container[0], "__array_interface__") or np.ndim(container[0]) < 2:
        return
    shapes = [np.shape(image) for image in container]
    for row, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise InputError(
                f"The {side} rows are images of different shapes: row 0 has {shapes[0]} and row {row} has {shape}. "
                "Resize or pad them to one shape."
            )


def text_cells(column: Any, side: str) -> Array:
    """A Series of text as an array. A missing cell becomes the empty text, and the user is told so."""
    is_empty = np.asarray(column.isna())
    if is_empty.any():
        note(f"The {side} rows' text is empty at {positions(np.flatnonzero(is_empty))}, and is tested as such.")
    return np.where(is_empty, "", column.to_numpy(object))


def _with_whole_characters(cells: Any, side: str) -> Any:
    """`cells` itself, unless a text in it holds half of a character. Then it is a mended copy."""
    broken = [row for row, cell in enumerate(cells) if isinstance(cell, str) and whole_characters(cell) != cell]
    if not broken:
        return cells
    note(f"The {side} rows' text has half of a character at {positions(np.array(broken))}, which is read as U+FFFD.")
    mended = np.array(cells, object)
    mended[broken] = [whole_characters(cell) for cell in mended[broken]]
    return mended


def _frame_with_whole_characters(frame: Any, side: str) -> Any:
    for position, dtype in enumerate(frame.dtypes):
        # Arrow's strings are valid UTF-8, so only Python's can hold half of a character.
        if dtype == np.dtype(object) or getattr(dtype, "storage", None) == "python":
            column = frame.iloc[:, position]
            mended = _with_whole_characters(column, side)
            if mended is not column:
                frame = frame.copy(deep=False)
                frame.isetitem(position, mended)
    return frame


def index_of(container: Any) -> Any:
    """The index by which the user knows the rows of a frame or a Series, or None if they go by their positions."""
    return container.index if hasattr(container, "iloc") else None


def check_order(values: Any, rows: Any, what: str) -> None:
    """Warn if a Series of `values` has the index of `rows` in another order, since the two are matched by position.

    `what` names the values in the message, as in "test weights".
    """
    value_index, row_index = index_of(values), index_of(rows)
    if value_index is None or row_index is None or len(value_index) != len(row_index):
        return
    if not value_index.equals(row_index) and value_index.isin(row_index).all():
        warn(
            f"The {what} have the rows' index in another order, and are matched to the rows by position. If they "
            "should go by the index, pass them as series.loc[rows.index]."
        )


def same_shape(sides: dict[str, Rows]) -> dict[str, Rows]:
    """Check that every row has the shape of a null row. A flat array becomes one column.

    Two frames may differ in width here, since their columns are matched by name later.
    """
    if any(rows.ndim > 2 for rows in sides.values()):
        return _same_image_shape(sides)
    null = sides["null"]
    width = null.shape[1] if null.ndim == 2 else 1
    if null.shape[0] == 0 or width == 0:
        raise InputError(f"The null rows are empty (shape {null.shape}). Pass rows that are known to be null.")
    reshaped = {}
    for side, rows in sides.items():
        if rows.shape[0] == 0:
            rows = np.zeros((0, width), np.float32)  # This type does not widen the other sides when they are stacked.
        elif rows.ndim == 1 and width == 1:
            rows = rows.reshape(-1, 1)
        elif rows.shape[1:] != (width,) and not (is_frame(rows) and is_frame(null)):
            raise InputError(
                f"The {side} rows have shape {rows.shape}, but the null rows have {width} columns. "
                "Give every set of rows the same features, one in each column."
            )
        reshaped[side] = rows
    return reshaped


def _same_image_shape(sides: dict[str, Rows]) -> dict[str, Rows]:
    shape = sides["null"].shape[1:]
    for side, rows in sides.items():
        if side != "null" and not rows.shape[0]:
            continue
        if rows.shape[1:] != shape or not rows.size:
            raise InputError(
                f"The {side} rows have shape {rows.shape}, and each null row has the shape {shape}. "
                "Resize or pad them to one shape, which is not empty."
            )
    return {side: rows if len(rows) else sides["null"][:0] for side, rows in sides.items()}


def sizes_of(sides: Mapping[str, Rows]) -> dict[str, int]:
    """The number of rows on each side."""
    return {side: rows.shape[0] for side, rows in sides.items()}


def split_into_sides(stacked: Rows, sizes: Mapping[str, int]) -> dict[str, Rows]:
    """Undo the stacking of sides that have these numbers of rows."""
    sides = {}
    start = 0
    for side, size in sizes.items():
        sides[side] = take(stacked, slice(start, start + size))
        start += size
    return sides
