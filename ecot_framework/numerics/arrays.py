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
    """Whether `rows` is a pandas DataFrame."""
    return "pandas" in sys.modules and isinstance(rows, sys.modules["pandas"].DataFrame)


def is_sparse(rows: object) -> bool:
    """Whether `rows` is a SciPy sparse matrix."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(rows))


def unsorted(values: Array, order: Array) -> Array:
    """Undo `values = original[order]`."""
    result = np.empty_like(values)
    result[order] = values
    return result


def take(rows: Rows, which: Array | slice) -> Rows:
    """Some of `rows`, by position or mask. A frame gets a fresh index, since an index can tell where a row is from."""
    return rows.iloc[which].reset_index(drop=True) if is_frame(rows) else rows[which]


def stack(*parts: Rows) -> Rows:
    """Sets of rows of one kind (arrays, frames or sparse matrices), one below the other."""
    if is_frame(parts[0]):
        return sys.modules["pandas"].concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    if is_sparse(parts[0]):
        return sys.modules["scipy.sparse"].vstack(parts, format="csr")
    return np.concatenate(parts)


def ratio(numerator: Array, count: Array) -> Array:
    """A ratio of integers. Division rounds correctly, so below 2^26 it keeps their exact order and their ties."""
    with np.errstate(divide="ignore"):
        return np.asarray(numerator / count)
