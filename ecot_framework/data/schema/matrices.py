"""Rows that are numbers already: dense, sparse, or images. They only need one precision, which `precision` explains."""

import math
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from ecot_framework.data.schema import precision
from ecot_framework.data.schema.containers import as_rows, sizes_of
from ecot_framework.data.schema.remarks import tell_by_column
from ecot_framework.data.schema.ties import Ties, warn_of_float32
from ecot_framework.errors import InputError, note, warn
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse
from ecot_framework.numerics.reals import float_type


@attrs.frozen(eq=False, kw_only=True)
class MatrixSchema:
    """Rows of one shape.

    Attributes:
        shape: The shape of a row.
        dtype: The type that rows are handed on in, where their values fit it. Only images have one of whole numbers.
        narrow: The narrowest of the sides' float types, if that is float32 or float16. All values are rounded to it.
        reason: Why, if the sides differed.
        stays_sparse: Whether the rows are too many and too wide to be made dense.
        roundings: What the sides' values showed of each column's precision.
        ties: For later rows, what the training rows showed of it.
        is_untrained: Whether it reads later rows, and there were no training rows.
        brightest: For images, the largest pixel of the nulls, in an array of their type.
    """

    shape: tuple[int, ...]
    dtype: Any
    narrow: Any = None
    reason: str = ""
    stays_sparse: bool = False
    roundings: Mapping[int, precision.Rounding] = attrs.field(factory=dict)
    ties: Ties | None = None
    is_untrained: bool = False
    brightest: Array | None = None

    @classmethod
    def learn(cls, sides: dict[str, Rows], *, dense_cells: int) -> "MatrixSchema":
        """If any of these sides of one shape is sparse, all become so, unless they have at most `dense_cells` cells."""
        shape, filled = sides["null"].shape[1:], {side: rows for side, rows in sides.items() if rows.shape[0]}
        float_types = {side: float_type(rows.dtype) for side, rows in filled.items()}
        narrow, rounding = precision.narrowest(float_types.values()), precision.rounding_by_types(float_types)
        is_any_sparse = any(map(is_sparse, sides.values()))
        if is_any_sparse and narrow is None:  # All the stored values count as one column.
            stored = {side: _as_csr(rows).data[:, None] for side, rows in filled.items()}
            rounding = precision.float32_columns(stored).get(0)
            narrow = np.dtype(np.float32) if rounding else None
        schema = cls(
            shape=shape,
            dtype=np.dtype(np.float32 if narrow == np.float32 and not is_any_sparse else np.float64),
            narrow=narrow,
            reason=rounding.reason if rounding else "",
            stays_sparse=is_any_sparse and shape[0] * sum(sizes_of(sides).values()) > dense_cells,
        )
        if len(shape) > 1:
            _check_one_scale(filled)
            schema = attrs.evolve(schema, brightest=sides["null"].max(keepdims=True))
            if narrow is None and not any(float_types.values()):
                return attrs.evolve(schema, dtype=np.result_type(*filled.values()))
        if schema.stays_sparse:
            return schema
        matrices = {side: flattened(schema.apply(rows, side)) for side, rows in filled.items()}
        return attrs.evolve(schema, roundings=precision.roundings_by_values(matrices, ("null", "test")))

    def for_later_rows(self, training: Rows, *, restores_ties: bool = True) -> Self:
        """See `Schema`."""
        schema = attrs.evolve(self, roundings={}, is_untrained=not training.shape[0])
        if not restores_ties or self.stays_sparse or len(self.shape) > 1:
            return schema
        return attrs.evolve(schema, ties=Ties.learn(schema.apply(training, "null")))

    def aligned(self, given: Any, side: str) -> Rows:
        """See `Schema`. A flat array is one row, unless each row is a single number."""
        rows: Rows = given
        if type(given) is not np.ndarray:
            rows = np.array([given]) if isinstance(given, float | int | np.number | np.bool_) else as_rows(given, side)
            rows = rows.to_numpy() if is_frame(rows) else rows
        if rows.dtype.kind not in "fiub":
            rows = _as_floats(rows, side)
        if rows.shape[1:] != self.shape:
            is_flat_column = rows.ndim <= 1 and self.shape == (1,)
            if rows.shape != self.shape and not is_flat_column and rows.shape[:1] != (0,):
                raise InputError(
                    f"The {side} rows have the shape {rows.shape}, but each null row has the shape {self.shape}."
                )
            rows = rows.reshape(-1, *self.shape)
        if self.brightest is not None and len(rows):
            _check_one_scale({"null": self.brightest, side: rows})
        return rows

    def apply(self, rows: Rows, side: str) -> Rows:
        """See `Schema`. Arrays of float32 or float64 are copied only if they have to be rounded."""
        if self.is_untrained and self.narrow is None:
            warn_of_float32(rows.data if is_sparse(rows) else rows)
        if self.stays_sparse:
            matrix = _as_csr(rows)
            matrix.data[:] = precision.narrowed(matrix.data, self.narrow)
            matrix.eliminate_zeros()  # Equal rows must be stored alike, or the storage would tell where a row is from.
            return matrix
        rows = _as_csr(rows).toarray() if is_sparse(rows) else rows
        if self.dtype.kind != "f":
            with np.errstate(invalid="ignore"):
                whole = rows.astype(self.dtype, copy=False)
            return whole if whole is rows or np.array_equal(whole, rows) else rows.astype(np.float64)
        rows = precision.narrowed(rows, self.narrow)
        rows = rows if rows.dtype == self.dtype else rows.astype(np.float64)
        if self.roundings:
            rows = precision.rounded(flattened(rows), self.roundings).reshape(rows.shape)
        return self.ties.apply(rows) if self.ties else rows

    def tell(self) -> None:
        """See `Schema`."""
        if self.reason:
            note(f"The values: {self.reason}.")
        tell_by_column(note, {str(k): rounding.reason for k, rounding in self.roundings.items() if rounding.apply})
        tell_by_column(warn, {str(k): rounding.doubt for k, rounding in self.roundings.items() if rounding.doubt})


def flattened(rows: Rows) -> Rows:
    """A matrix of floats with a column for each pixel of some images. A matrix is left as it is."""
    if rows.ndim == 2:
        return rows
    matrix = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    return matrix if matrix.dtype.kind == "f" else matrix.astype(np.float64)


def _as_floats(rows: Array, side: str) -> Array:
    try:
        if rows.dtype.kind in "cmM":
            raise TypeError(f"they are {rows.dtype}")
        return rows.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {side} rows must be real numbers, as the nulls are ({error}).") from None


def _as_csr(rows: Rows) -> Rows:
    """A copy as a CSR matrix of float64, with one entry for each cell."""
    from scipy import sparse

    matrix = sparse.csr_matrix(rows if is_sparse(rows) else rows.astype(np.float64), dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def _check_one_scale(sides: dict[str, Array]) -> None:
    up_to_255 = [side for side, rows in sides.items() if rows.dtype == np.uint8 and rows.max() > 1]
    up_to_1 = [side for side, rows in sides.items() if rows.dtype.kind == "f" and 0 < rows.max() <= 1]
    if up_to_255 and up_to_1:
        raise InputError(
            f"The pixels run from 0 to 255 in the {up_to_255[0]} rows, but from 0 to 1 in the {up_to_1[0]} rows. "
            "Put them on one scale."
        )
