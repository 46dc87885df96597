"""Columns whose cells are vectors, such as embeddings. Each element becomes a column of numbers."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ecot_framework.data.schema.uses import Form, Use
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pd

# A list or an array of numbers, as it is written into a cell of a CSV file.
_WRITTEN_VECTOR = re.compile(r"\s*\[(?=\D*\d)[-+.\deEnaN,\s]*\]\s*")


def holds_objects(column: Any) -> bool:
    """Whether a column's cells are lists, arrays or records, as far as its first few show."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return bool(pa.types.is_nested(column.dtype.pyarrow_dtype))
    if column.dtype != object:
        return False
    # An object that compares by its identity, as an image or a molecule does, is no category either.
    cell_types: set[Any] = {type(cell) for cell in column.dropna().iloc[:20]}
    return any(cell_type.__hash__ is None or cell_type.__hash__ is object.__hash__ for cell_type in cell_types)


def one_column_per_element(frames: Mapping[str, Any]) -> tuple[dict[str, Any], dict[Hashable, int]]:
    """Replace each column of vectors, in frames that have the same columns, by a column for each element.

    Returns:
        Each side's new frame, and the length of the vectors in each column that was replaced.
    """
    first_frame = next(iter(frames.values()))
    may_hold_vectors = [dtype.kind in "OV" for dtype in first_frame.dtypes]
    by_name = {name: found for name in first_frame.columns[may_hold_vectors] if (found := _matrices(name, frames))}
    flat = {side: _with_elements(frames[side], {name: by_name[name][side] for name in by_name}) for side in frames}
    return flat, {name: next(iter(matrices.values())).shape[1] for name, matrices in by_name.items()}


def with_known_lengths(frame: Any, lengths: Mapping[Hashable, int]) -> Any:
    """Replace each column of vectors by a column for each element, where the vectors must have these lengths."""
    matrices = {}
    for name, length in lengths.items():
        matrix = _matrix(frame[name])
        if matrix is None or matrix.shape[1] not in (0, length):
            raise InputError(f"Column {name!r} must hold vectors of {length:,} numbers, as it does in the null rows.")
        matrices[name] = matrix if matrix.shape[1] else np.full((len(frame), length), np.nan)
    return _with_elements(frame, matrices)


def _with_elements(frame: Any, matrices: Mapping[Hashable, Array]) -> Any:
    if not matrices:
        return frame
    elements = (pd.DataFrame(own, frame.index, _element_names(name, own.shape[1])) for name, own in matrices.items())
    return pd.concat([frame.drop(columns=list(matrices)), *elements], axis=1)


def one_use_per_vector(uses: Mapping[str, Use], lengths: Mapping[Hashable, int]) -> dict[str, Use]:
    """`Data.uses` with one entry for each column of vectors, in place of the entries of its elements."""
    uses = dict(uses)
    for name, length in lengths.items():
        element_uses = [uses.pop(element) for element in _element_names(name, length)]
        fullest = max((use.words for use in element_uses), key=len)
        is_filled = any(use.is_filled for use in element_uses)
        uses[str(name)] = Use(Form.VECTOR, f"vector of {length:,} elements, each a {fullest}", is_filled)
    return uses


def with_whole_vectors(flat_frame: Any, original: Any, lengths: Mapping[Hashable, int]) -> Any:
    """Put the `original` frame's columns of vectors back, for a pipeline or an embedding that reads them."""
    if not lengths:
        return flat_frame
    columns = [original[name] if name in lengths else flat_frame[name] for name in original.columns]
    return pd.concat([column.reset_index(drop=True) for column in columns], axis=1)


def _element_names(name: Hashable, length: int) -> list[str]:
    return [f"{name}[{element}]" for element in range(length)]


def _is_missing(cell: Any) -> bool:
    return cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell))


def _as_vector(cell: Any) -> Array | None:
    """The cell's numbers, or None if it holds anything else."""
    if type(cell) is np.ndarray and cell.ndim == 1 and cell.dtype.char in "efd" and len(cell):
        return cell
    if isinstance(cell, str):
        if not _WRITTEN_VECTOR.fullmatch(cell):
            return None
        cell = cell.strip()[1:-1].replace(",", " ").split()
    elif isinstance(cell, list | tuple):
        if any(isinstance(element, str) for element in cell):
            return None
    elif not getattr(cell, "shape", None):
        return None
    try:
        is_narrow = getattr(cell, "dtype", None) in (np.float16, np.float32)
        return np.asarray(cell, None if is_narrow else np.float64).ravel()
    except (TypeError, ValueError):
        return None


def _matrix(column: Any) -> Array | None:
    """A row for each cell, with NaN for a missing one. It is None unless all the others are vectors of one length."""
    filled_rows = []
    vectors: list[Array] = []
    for row, cell in enumerate(column.tolist()):
        if _is_missing(cell):
            continue
        vector = _as_vector(cell)
        if vector is None or (vectors and len(vector) != len(vectors[0])):
            return None
        filled_rows.append(row)
        vectors.append(vector)
    stacked = np.array(vectors) if vectors else np.zeros((0, 0), np.float32)
    matrix = np.full((len(column), stacked.shape[1]), np.nan, stacked.dtype)
    matrix[filled_rows] = stacked
    return matrix


def _matrices(name: Hashable, frames: Mapping[str, Any]) -> dict[str, Array]:
    """Each side's matrix for a column, or an empty dict unless every side holds vectors in it."""
    if any(frame[name].dtype.kind not in "OV" or hasattr(frame[name], "cat") for frame in frames.values()):
        return {}
    matrices = {}
    for side, frame in frames.items():
        matrix = _matrix(frame[name])
        if matrix is None:
            return {}
        matrices[side] = matrix
    side_by_length = {matrix.shape[1]: side for side, matrix in matrices.items() if matrix.shape[1]}
    if not side_by_length:
        return {}
    if len(side_by_length) > 1:
        contrast = " but ".join(f"{length} in the {side} rows" for length, side in side_by_length.items())
        raise InputError(f"The vectors in column {name!r} have the length {contrast}. Make them with one model.")
    (length,) = side_by_length
    for side, matrix in matrices.items():
        if not matrix.shape[1]:  # Every cell of this side is missing.
            matrices[side] = np.full((len(matrix), length), np.nan)
    return matrices
