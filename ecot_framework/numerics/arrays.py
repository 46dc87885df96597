"""Names for array types, and the few operations that work on every kind of rows."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = Any
"""A 2-D array; or a DataFrame, for a builder that asked for frames; or a CSR matrix, for very large sparse input.

A builder that asks for frames gets text as an array of strings, and images as an array of their own shape.
"""
ScoreFunction: TypeAlias = Callable[[Rows], Array]
"""Takes a batch of rows and returns a score for each. Larger means more evidence against the null."""

NO_ROWS: Array = np.zeros(0, np.intp)


def is_frame(rows: object) -> bool:
    """Tell whether `rows` is a pandas DataFrame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(rows, sys.modules["pandas"].DataFrame)


def is_sparse(rows: object) -> bool:
    """Tell whether `rows` is a SciPy sparse matrix, without importing SciPy."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(rows))


def array_or_frame(values: Any) -> Any:
    """What a user's function gets: an array, a Series or a frame as it is, and a list as an array."""
    return values if hasattr(values, "shape") else np.asarray(values)


def unsorted(values: Array, order: Array) -> Array:
    """Return the array `original` for which `values` is `original[order]`, where `order` is a permutation."""
    result = np.empty_like(values)
    result[order] = values
    return result


def take(rows: Rows, which: Array | slice) -> Rows:
    """Pick some of the rows, whether they are an array, a DataFrame or a sparse matrix.

    Args:
        rows: The rows to pick from.
        which: Their positions, a mask or a slice.

    Returns:
        Rows of the same kind. A DataFrame gets a fresh index, since an index can tell where a row is from.

    Examples:
        >>> take(np.array([[1, 2], [3, 4], [5, 6]]), np.array([2, 0])).tolist()
        [[5, 6], [1, 2]]
    """
    if is_frame(rows):
        return rows.iloc[which].reset_index(drop=True)
    return rows[which]


def stack(*parts: Rows) -> Rows:
    """Put sets of rows one below the other.

    Args:
        *parts: One or more sets of rows with the same columns. All are arrays, or DataFrames, or sparse matrices.

    Returns:
        Rows of the same kind. A DataFrame gets a fresh index.

    Examples:
        >>> stack(np.array([[1, 2]]), np.array([[3, 4], [5, 6]])).tolist()
        [[1, 2], [3, 4], [5, 6]]
    """
    if is_frame(parts[0]):
        # An empty frame is left out, so that it has no say in the columns' types.
        non_empty = [part for part in parts if len(part)]
        return sys.modules["pandas"].concat(non_empty or [parts[0]], ignore_index=True)
    if is_sparse(parts[0]):
        return sys.modules["scipy.sparse"].vstack(parts, format="csr")
    return np.concatenate(parts)


def ratio(numerator: Array, count: Array) -> Array:
    """Divide integers by counts. A positive number over a count of 0 gives infinity, with no warning.

    Division rounds correctly, so for integers below 2^26 the ratios keep their exact order and their ties.
    """
    with np.errstate(divide="ignore"):
        return np.asarray(numerator / count)
