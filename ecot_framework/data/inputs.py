"""Check what the user passed, and bring arrays, lists, frames and sparse matrices to one form."""

import functools
from typing import Any

import attrs
import numpy as np

from ecot_framework.arrays import Array, Rows, is_frame, is_sparse, stack
from ecot_framework.errors import InputError, positions

# Sparse input becomes dense up to this many cells, so that every score and detector can read it.
DENSE_CELLS = 2**25


@attrs.frozen(eq=False, slots=False)
class Data:
    """Three matrices with the same columns. If the input was tables, `tables` holds them in the same order."""

    null: Rows
    non_null: Rows
    test: Rows
    labels: list[str]
    uses: dict[str, str] = attrs.field(factory=dict)
    tables: tuple[Any, ...] = ()
    index: Any = None

    @functools.cached_property
    def frame(self) -> Any:
        """The tables in one frame, or None."""
        return stack(*self.tables) if self.tables else None

    @property
    def parts(self) -> dict[str, Rows]:
        """The matrices by name, in the order that row numbers run through them."""
        return {"null": self.null, "non-null": self.non_null, "test": self.test}

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of null, non-null and test rows."""
        return self.null.shape[0], self.non_null.shape[0], self.test.shape[0]

    def locate(self, rows: Array) -> str:
        """Say which of the user's rows these row numbers are."""
        found, start = [], 0
        for whose, size in zip(self.parts, self.sizes, strict=True):
            if len(own := np.sort(rows[(rows >= start) & (rows < start + size)]) - start):
                found.append(f"{whose} {positions(own)}")
            start += size
        return " and ".join(found)


def as_rows(rows: Any, whose: str) -> Rows:
    """A pandas frame, a sparse matrix or an array of one or two dimensions."""
    if is_frame(rows) or is_sparse(rows):
        return rows
    if rows is None or isinstance(rows, str | bytes | dict):
        raise InputError(f"The {whose} rows must be an array, a list or a DataFrame, not {type(rows).__name__}.")
    if not isinstance(rows, np.ndarray | list | tuple):
        import narwhals

        frame = narwhals.from_native(rows, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            frame = frame.collect()
        if isinstance(frame, narwhals.DataFrame):
            return frame.to_pandas()
    try:
        array = np.ma.filled(rows.astype(np.float64), np.nan) if np.ma.is_masked(rows) else np.asarray(rows)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {whose} rows must be real numbers, in rows of one length ({error}). For text, pass a DataFrame."
        ) from None
    if array.ndim not in (1, 2):
        raise InputError(f"The {whose} rows must have the shape (rows, features), not {array.shape}. Reshape them.")
    return array


def _check_finite(matrix: Rows, whose: str, labels: list[str]) -> None:
    values = matrix.data if is_sparse(matrix) else matrix
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return
    for name, wrong, remedy in (
        ("NaN", np.isnan, "Fill them in, or pass DataFrames, whose missing values are filled in for you."),
        ("infinite values", np.isinf, "Replace them with finite numbers."),
    ):
        if (bad := wrong(values)).any():
            rows, columns = (at[bad] for at in matrix.tocoo().coords) if is_sparse(matrix) else np.nonzero(bad)
            where = f"{positions(np.unique(rows))} (first in column {labels[columns[0]]})"
            raise InputError(f"The {whose} rows have {name} at {where}. {remedy}")


def _same_width(given: dict[str, Rows]) -> dict[str, Rows]:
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


def _from_frames(given: dict[str, Rows], index: Any) -> Data:
    import pandas as pd

    from ecot_framework.data.encoding import Encoder, aligned

    names = next(rows.columns for rows in given.values() if is_frame(rows))
    frames = {
        whose: rows if is_frame(rows) else pd.DataFrame(rows.toarray() if is_sparse(rows) else rows, columns=names)
        for whose, rows in given.items()
    }
    tables = tuple(aligned(frames).values())
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for table in tables for kind in table.dtypes):
        null, non_null, test = matrices = [table.to_numpy(np.float64) for table in tables]
        if not any(np.isnan(matrix).any() for matrix in matrices):
            labels = list(map(str, names))
            return Data(null, non_null, test, labels, dict.fromkeys(labels, "number"), tables, index)
    # One encoder for all rows, fitted without their labels, treats calibration and test rows alike.
    frame = stack(*tables)
    encoder = Encoder.fit(frame)
    null, non_null, test = np.split(encoder.transform(frame), np.cumsum(list(map(len, tables)))[:2])
    return Data(null, non_null, test, encoder.labels, encoder.uses, tables, index)


def prepare(test: Any, null: Any, non_null: Any) -> Data:
    """Validate and encode the three sets of rows."""
    index = test.index if is_frame(test) or type(test).__module__.startswith("pandas") else None
    raw = {"null": null, "non-null": [] if non_null is None else non_null, "test": test}
    given = _same_width({whose: as_rows(rows, whose) for whose, rows in raw.items()})
    if any(map(is_frame, given.values())):
        data = _from_frames(given, index)
    else:
        width, parts = given["null"].shape[1], list(given.values())
        if any(map(is_sparse, parts)):
            from scipy import sparse

            parts = [sparse.csr_matrix(rows, dtype=np.float64, copy=True) for rows in parts]
            for rows in parts:  # Equal rows must be stored alike, or the storage would tell where a row is from.
                rows.sum_duplicates()
                rows.eliminate_zeros()
            if width * sum(rows.shape[0] for rows in parts) <= DENSE_CELLS:
                parts = [rows.toarray() for rows in parts]
        data = Data(parts[0], parts[1], parts[2], [str(column) for column in range(width)], index=index)
    for whose, matrix in data.parts.items():
        _check_finite(matrix, whose, data.labels)
    return data
