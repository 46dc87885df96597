"""Columns whose cells are vectors, such as embeddings. Each element becomes a column of numbers."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pd

# A list or an array of numbers, as it is written into a cell of a CSV file.
_WRITTEN = re.compile(r"\s*\[[-+.\deEnaN,\s]*\d[-+.\deEnaN,\s]*\]\s*")


def _is_missing(cell: Any) -> bool:
    return cell is None or cell is pd.NA or (isinstance(cell, float) and cell != cell)


def _as_vector(cell: Any) -> Array | None:
    """The cell's numbers, or None if it holds anything else."""
    if isinstance(cell, str):
        if not _WRITTEN.fullmatch(cell):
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


def holds_objects(values: Any) -> bool:
    """Whether a column's cells are lists, arrays or records, as far as its first few show."""
    if isinstance(values.dtype, pd.ArrowDtype):
        return bool(pa.types.is_nested(values.dtype.pyarrow_dtype))
    if values.dtype != object:
        return False
    # An object that compares by its identity, as an image or a molecule does, is no category either.
    kinds: set[Any] = {type(cell) for cell in values.dropna().iloc[:20]}
    return any(kind.__hash__ is None or kind.__hash__ is object.__hash__ for kind in kinds)


def _matrix(values: Any) -> Array | None:
    """A row for each cell, with NaN for a missing one. None unless all the others are vectors of one length."""
    vectors = {}
    for row, cell in enumerate(values):
        if not _is_missing(cell):
            vectors[row] = vector = _as_vector(cell)
            if vector is None or len(vector) != len(next(iter(vectors.values()))):  # type: ignore[arg-type]
                return None
    filled = np.stack(list(vectors.values())) if vectors else np.zeros((0, 0), np.float32)  # type: ignore[arg-type]
    matrix = np.full((len(values), filled.shape[1]), np.nan, filled.dtype)
    matrix[list(vectors)] = filled
    return matrix


def _matrices(name: Hashable, frames: Mapping[str, Any]) -> dict[str, Array] | None:
    """Each side's matrix for a column, if every side holds vectors in it."""
    if any(frame[name].dtype.kind not in "OV" or hasattr(frame[name], "cat") for frame in frames.values()):
        return None
    matrices = {}
    for whose, frame in frames.items():
        if (matrix := _matrix(frame[name])) is None:
            return None
        matrices[whose] = matrix
    widths = {matrix.shape[1]: whose for whose, matrix in matrices.items() if matrix.shape[1]}
    if len(widths) > 1:
        where = " but ".join(f"{width} in the {whose} rows" for width, whose in widths.items())
        raise InputError(f"The vectors in column {name!r} have the length {where}. Make them with one model.")
    if not widths:
        return None
    return {w: own if own.shape[1] else np.full((len(own), min(widths)), np.nan) for w, own in matrices.items()}


def element_names(name: Hashable, width: int) -> list[str]:
    """The names of the columns that a column of vectors becomes."""
    return [f"{name}[{element}]" for element in range(width)]


def expanded(frames: Mapping[str, Any]) -> tuple[dict[str, Any], dict[Hashable, int]]:
    """Aligned frames with a column for each element of their vectors; and the vectors' length, by column."""
    result, widths = dict(frames), {}
    first = next(iter(frames.values()))
    for name in first.columns[[dtype.kind in "OV" for dtype in first.dtypes]]:
        matrices = _matrices(name, frames)
        for whose, matrix in (matrices or {}).items():
            widths[name] = matrix.shape[1]
            elements = pd.DataFrame(matrix, result[whose].index, element_names(name, matrix.shape[1]))
            result[whose] = pd.concat([result[whose].drop(columns=[name]), elements], axis=1)
    return result, widths
