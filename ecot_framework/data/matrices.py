"""Rows that are numbers already, dense or sparse. They only need one precision, which `precision` explains."""

import numpy as np

from ecot_framework.data import precision
from ecot_framework.data.encoded import Data, sizes_of
from ecot_framework.data.remarks import tell_by_column
from ecot_framework.errors import note, warn
from ecot_framework.numerics.arrays import Array, Rows, is_sparse
from ecot_framework.numerics.reals import float_type


def encode_matrices(sides: dict[str, Rows], *, dense_cells: int) -> Data:
    """Encode matrices of one width. If any is sparse, all become so, unless they have at most `dense_cells` cells."""
    if not any(map(is_sparse, sides.values())):
        return encode_dense(sides)
    sides = _as_rounded_csr(sides)
    n_cells = sides["null"].shape[1] * sum(sizes_of(sides).values())
    if n_cells > dense_cells:
        return _with_numbered_columns(sides)
    sides = {side: rows.toarray() for side, rows in sides.items()}
    return _with_numbered_columns(_rounded_by_values(sides))


def encode_dense(sides: dict[str, Array]) -> Data:
    """Encode arrays of one width. Those of float32 or float64 are copied only if they have to be rounded."""
    rounding = _rounding_by_types(sides)
    if rounding and rounding.apply:
        sides = {side: rounding.apply(rows) for side, rows in sides.items()}
    if rounding and rounding.reason:
        note(f"The values: {rounding.reason}.")
    sides = {side: rows if rows.dtype == np.float32 else np.asarray(rows, np.float64) for side, rows in sides.items()}
    return _with_numbered_columns(_rounded_by_values(sides))


def _with_numbered_columns(sides: dict[str, Rows]) -> Data:
    width = sides["null"].shape[1]
    return Data.of(sides, labels=list(map(str, range(width))))


def _rounding_by_types(sides: dict[str, Rows]) -> precision.Rounding | None:
    return precision.rounding_by_types({side: float_type(rows.dtype) for side, rows in sides.items() if rows.shape[0]})


def _rounded_by_values(sides: dict[str, Array]) -> dict[str, Array]:
    sides, roundings = precision.round_by_values(sides, ("null", "test"))
    tell_by_column(note, {str(column): rounding.reason for column, rounding in roundings.items() if rounding.apply})
    tell_by_column(warn, {str(column): rounding.reason for column, rounding in roundings.items() if not rounding.apply})
    return sides


def _as_csr(rows: Rows) -> Rows:
    """A copy as a CSR matrix of float64, with one entry for each cell."""
    from scipy import sparse

    matrix = sparse.csr_matrix(rows if is_sparse(rows) else rows.astype(np.float64), dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def _as_rounded_csr(sides: dict[str, Rows]) -> dict[str, Rows]:
    """The sides as CSR matrices of one precision. All their stored values count as one column."""
    rounding = _rounding_by_types(sides)
    sides = {side: _as_csr(rows) for side, rows in sides.items()}
    if rounding is None:
        stored_values = {side: rows.data[:, None] for side, rows in sides.items()}
        rounding = precision.float32_columns(stored_values).get(0)
    if rounding and rounding.reason:
        note(f"The values: {rounding.reason}.")
    for rows in sides.values():
        if rounding and rounding.apply:
            rows.data[:] = rounding.apply(rows.data)
        rows.eliminate_zeros()  # Equal rows must be stored alike, or the storage would tell where a row is from.
    return sides
