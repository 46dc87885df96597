"""One encoding for all the rows of a test, whatever containers and types the sides came in."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data import precision
from ecot_framework.data.containers import as_rows, same_width
from ecot_framework.data.encoding import Encoder
from ecot_framework.data.tables import aligned, unified
from ecot_framework.errors import InputError, listed, note, positions, warn
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type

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


def _tell(say: Callable[[str], None], reasons: Mapping[str, str]) -> None:
    """One message for each reason, with the columns that share it."""
    for reason in dict.fromkeys(reasons.values()):
        names = [repr(name) for name, own in reasons.items() if own == reason]
        say(f"{'Columns' if len(names) > 1 else 'Column'} {listed(names)}: {reason}.")


def _as_frames(given: dict[str, Rows]) -> dict[str, Any]:
    """The sides that have rows, as frames. An array takes the first frame's names."""
    names = next((rows.columns for rows in given.values() if is_frame(rows)), None)
    frames = {}
    for whose, rows in given.items():
        if is_frame(rows):
            frames[whose] = rows
        elif rows.shape[0]:
            try:
                frames[whose] = pd.DataFrame(rows.toarray() if is_sparse(rows) else rows, columns=names)
            except (TypeError, ValueError) as error:
                raise InputError(f"The {whose} rows do not fit the other tables ({error}).") from None
    return frames


def _from_frames(given: dict[str, Rows], index: Any) -> Data:
    found = unified(aligned(_as_frames(given)))
    _tell(note, found.changes)
    _tell(warn, found.doubts)
    tables = tuple(found.tables.get(whose, found.tables["null"][:0]) for whose in given)
    matrices = [found.numbers.get(whose, found.numbers["null"][:0]) for whose in given]
    labels = list(map(str, tables[0].columns))
    uses = dict.fromkeys(labels, "number")
    if matrices[0].shape[1] < len(labels) or any(np.isnan(matrix.min(initial=0)) for matrix in matrices):
        # One encoder for all rows, fitted without their labels, treats calibration and test rows alike.
        frame = stack(*tables)
        encoder = Encoder.fit(frame)
        matrices = np.split(encoder.transform(frame), np.cumsum(list(map(len, tables)))[:2])
        labels, uses = encoder.labels, encoder.uses
    uses = {name: f"{use}; {found.changes[name]}" if name in found.changes else use for name, use in uses.items()}
    # Arrays of durations or dates come this way too, and their pipelines expect numbers.
    were_frames = any(map(is_frame, given.values()))
    return Data(matrices[0], matrices[1], matrices[2], labels, uses, tables if were_frames else (), index)


def _sparse(given: dict[str, Rows], declared: precision.Rounding | None) -> dict[str, Rows]:
    from scipy import sparse

    parts = {}
    for whose, rows in given.items():
        rows = rows if is_sparse(rows) else rows.astype(np.float64)
        parts[whose] = sparse.csr_matrix(rows, dtype=np.float64, copy=True)
        parts[whose].sum_duplicates()
    stored = {whose: rows.data[:, None] for whose, rows in parts.items()}
    rounding = declared or precision.widened(stored).get(0)
    if rounding and rounding.reason:
        note(f"The values: {rounding.reason}.")
    for rows in parts.values():  # Equal rows must be stored alike, or the storage would tell where a row is from.
        if rounding and rounding.apply:
            rows.data[:] = rounding.apply(rows.data)
        rows.eliminate_zeros()
    return parts


def _from_matrices(given: dict[str, Rows], index: Any) -> Data:
    width = given["null"].shape[1]
    declared = precision.declared({whose: float_type(rows.dtype) for whose, rows in given.items() if rows.shape[0]})
    if any(map(is_sparse, given.values())):
        parts = _sparse(given, declared)
        if width * sum(rows.shape[0] for rows in parts.values()) <= DENSE_CELLS:
            parts = {whose: rows.toarray() for whose, rows in parts.items()}
    else:
        if declared and declared.apply:
            given = {whose: declared.apply(rows) for whose, rows in given.items()}
        if declared and declared.reason:
            note(f"The values: {declared.reason}.")
        parts = {w: rows if rows.dtype == np.float32 else np.asarray(rows, np.float64) for w, rows in given.items()}
    if not is_sparse(parts["null"]):
        parts, shown = precision.as_the_values_show(parts, ("null", "test"))
        _tell(note, {str(column): own.reason for column, own in shown.items() if own.apply})
        _tell(warn, {str(column): own.reason for column, own in shown.items() if not own.apply})
    return Data(parts["null"], parts["non-null"], parts["test"], list(map(str, range(width))), index=index)


def prepare(test: Any, null: Any, non_null: Any) -> Data:
    """Validate and encode the three sets of rows."""
    index = test.index if is_frame(test) or type(test).__module__.startswith("pandas") else None
    raw = {"null": null, "non-null": [] if non_null is None else non_null, "test": test}
    given = same_width({whose: as_rows(rows, whose) for whose, rows in raw.items()})
    as_tables = any(is_frame(rows) or rows.dtype.kind in "mM" for rows in given.values())
    data = _from_frames(given, index) if as_tables else _from_matrices(given, index)
    for whose, matrix in data.parts.items():
        _check_finite(matrix, whose, data.labels)
    return data
