"""One encoding for all the rows of a test, whatever containers and types the sides came in."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data import precision, text, unused, vectors
from ecot_framework.data.containers import are_objects, as_rows, index_of, same_width
from ecot_framework.data.encoding import Encoder
from ecot_framework.data.side import SideData
from ecot_framework.data.tables import aligned, unified
from ecot_framework.errors import InputError, listed, note, positions, warn
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack, take
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type

# Sparse input becomes dense up to this many cells, so that every score and detector can read it.
DENSE_CELLS = 2**25


@attrs.frozen(eq=False, slots=False)
class Data:
    """Three matrices with the same columns. If the input was tables, `tables` holds them in the same order.

    It holds text and images too. After an embedding it is empty, and `unembedded` holds all rows as they were.
    """

    null: Rows
    non_null: Rows
    test: Rows
    labels: list[str]
    uses: dict[str, str] = attrs.field(factory=dict)
    tables: tuple[Any, ...] = ()
    index: Any = None
    side: SideData = attrs.field(factory=SideData)
    unembedded: Rows = None
    labelled_order: Array | None = None
    null_index: Any = None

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

    @property
    def result_labels(self) -> dict[str, Any]:
        """What a result needs to speak of the rows as the user knows them."""
        indexes = {"index": self.index, "null_index": self.null_index}
        return {"columns": self.uses, "group_names": self.side.group_names, **indexes}

    def locate(self, rows: Array) -> str:
        """Say which of the user's rows these row numbers are."""
        found, start, sizes = [], 0, dict(zip(self.parts, self.sizes, strict=True))
        if (order := self.labelled_order) is not None:
            sizes = {"labelled": len(order), "test": sizes["test"]}
            rows = np.append(order[rows[rows < len(order)]], rows[rows >= len(order)])
        for whose, size in sizes.items():
            if len(own := np.sort(rows[(rows >= start) & (rows < start + size)]) - start):
                found.append(f"{whose} {positions(own)}")
            start += size
        return " and ".join(found)


def _check_finite(data: Data, source: str | None) -> None:
    """`source` names what made the numbers, if they are not the user's own."""
    for matrix, start in zip(data.parts.values(), np.cumsum([0, *data.sizes]), strict=False):
        values = matrix.data if is_sparse(matrix) else matrix
        with np.errstate(all="ignore"):
            if np.isfinite(values.sum()):
                continue
        for name, wrong, remedy in (
            ("NaN", np.isnan, "Fill them in, or pass DataFrames, whose missing values are filled in for you."),
            ("infinite values", np.isinf, "Replace them with finite numbers."),
        ):
            if not (bad := wrong(values)).any():
                continue
            rows, columns = (at[bad] for at in matrix.tocoo().coords) if is_sparse(matrix) else np.nonzero(bad)
            if source:
                raise InputError(f"{source} gave {name} for {data.locate(start + np.unique(rows))}.")
            side, _, where = data.locate(start + np.unique(rows)).partition(" ")
            raise InputError(
                f"The {side} rows have {name} at {where} (first in column {data.labels[columns[0]]}). {remedy}"
            )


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


def _with_vectors(uses: dict[str, str], widths: Mapping[Hashable, int]) -> dict[str, str]:
    """The uses, with one entry for each column of vectors in place of those of its elements."""
    uses = dict(uses)
    for name, width in widths.items():
        of_elements = [uses.pop(element) for element in vectors.element_names(name, width)]
        uses[str(name)] = f"vector of {width:,} elements, each a {max(of_elements, key=len)}"
    return uses


def _restored(table: Any, original: Any, widths: Mapping[Hashable, int]) -> Any:
    """A table with the user's own vectors, for a pipeline or an embedding that reads them."""
    columns = [(original if name in widths else table)[name].reset_index(drop=True) for name in original.columns]
    return pd.concat(columns, axis=1)


def _from_frames(given: dict[str, Rows], index: Any) -> Data:
    frames = aligned(_as_frames(given))
    with_elements, widths = vectors.expanded(frames)
    found = unified(with_elements)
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
    if widths:
        uses = _with_vectors(uses, widths)
        tables = tuple(
            _restored(table, frames.get(whose, frames["null"][:0]), widths)
            for whose, table in zip(given, tables, strict=True)
        )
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


def _split(rows: Rows, sizes: Sequence[int]) -> list[Rows]:
    ends = np.cumsum([0, *sizes])
    return [take(rows, slice(start, stop)) for start, stop in itertools.pairwise(ends)]


def _is_text(rows: Rows) -> bool:
    return isinstance(rows, np.ndarray) and rows.dtype == object


def _texts(given: dict[str, Rows]) -> dict[str, Rows]:
    """The sides as text, or as numbers if every string is one."""
    with contextlib.suppress(TypeError, ValueError):
        return {whose: rows.astype(np.float64) if _is_text(rows) else rows for whose, rows in given.items()}
    result = {}
    for whose, rows in given.items():
        rows = text.cells_of(rows.iloc[:, 0], whose) if is_frame(rows) and rows.shape[1] == 1 else rows
        if rows.shape[0] and not _is_text(rows):
            other = next(name for name, own in given.items() if _is_text(own))
            raise InputError(f"The {other} rows are text, but the {whose} rows are not. Pass the same kind everywhere.")
        result[whose] = text.as_text(rows, whose) if rows.shape[0] else np.zeros(0, object)
    if not len(result["null"]):
        raise InputError("The null rows are empty. Pass rows that are known to be null.")
    return result


def _from_text(given: dict[str, Rows], index: Any, name: str, *, featurise: bool) -> Data:
    tables = tuple(given.values())
    everything = stack(*tables)
    matrix = text.features(everything) if featurise else np.zeros((len(everything), 0))
    null, non_null, test = _split(matrix, list(map(len, tables)))
    return Data(null, non_null, test, [name] * matrix.shape[1], {name: text.USE}, tables, index)


def _from_images(given: dict[str, Rows], index: Any) -> Data:
    filled = {whose: rows for whose, rows in given.items() if len(rows)}
    in_bytes = [whose for whose, rows in filled.items() if rows.dtype == np.uint8 and rows.max() > 1]
    in_shares = [whose for whose, rows in filled.items() if rows.dtype.kind == "f" and 0 < rows.max() <= 1]
    if in_bytes and in_shares:
        raise InputError(
            f"The pixels run from 0 to 255 in the {in_bytes[0]} rows, but from 0 to 1 in the {in_shares[0]} rows. "
            "Put them on one scale."
        )
    shape = given["null"].shape[1:]
    data = _from_matrices({whose: rows.reshape(len(rows), math.prod(shape)) for whose, rows in given.items()}, index)
    are_whole = all(rows.dtype.kind in "iub" for rows in filled.values())
    dtype = np.result_type(*filled.values()) if are_whole else np.result_type(*data.parts.values())
    return attrs.evolve(
        data, tables=tuple(rows.reshape(-1, *shape).astype(dtype, copy=False) for rows in data.parts.values())
    )


def _from_objects(given: dict[str, Rows], index: Any) -> Data:
    """Rows that only the user's embedding can read."""
    tables = tuple(rows if rows.shape[0] else np.zeros(0, object) for rows in given.values())
    if not len(tables[0]) or any(rows.ndim != 1 or rows.dtype != object for rows in tables):
        raise InputError("Some rows are objects for embed=, and others are not or are empty. Pass one kind everywhere.")
    null, non_null, test = (np.zeros((len(rows), 0)) for rows in tables)
    return Data(null, non_null, test, [], {"rows": ""}, tables, index)


def _encoded(given: dict[str, Rows], index: Any, *, featurise: bool) -> Data:
    if not featurise and any(map(are_objects, given.values())):
        return _from_objects(given, index)
    if any(map(_is_text, given.values())) and any(map(_is_text, (given := _texts(given)).values())):
        return _from_text(given, index, "text", featurise=featurise)
    given = same_width(given)
    if given["null"].ndim > 2:
        return _from_images(given, index)
    if not any(is_frame(rows) or rows.dtype.kind in "mM" for rows in given.values()):
        return _from_matrices(given, index)
    data = _from_frames(given, index)
    name, *others = data.uses
    if others or not data.uses[name].startswith(unused.LIKE_AN_ID):
        return data
    # A table of nothing but free text is a list of texts. A pipeline still gets it as a table.
    texts = {
        whose: text.as_text(text.cells_of(own.iloc[:, 0], whose), whose)
        for whose, own in zip(given, data.tables, strict=True)
    }
    as_texts = _from_text(texts, index, name, featurise=featurise)
    return attrs.evolve(as_texts, tables=data.tables) if featurise else as_texts


def prepare(
    test: Any,
    null: Any,
    non_null: Any,
    embed: Callable[[Rows], Rows] | None = None,
    labelled_order: Array | None = None,
) -> Data:
    """Validate and encode the three sets of rows. `embed` takes all of them at once, and returns their features."""
    index = test.index if is_frame(test) or type(test).__module__.startswith("pandas") else None
    raw = {"null": null, "non-null": [] if non_null is None else non_null, "test": test}
    given = {whose: as_rows(rows, whose, keep_objects=embed is not None) for whose, rows in raw.items()}
    data = _encoded(given, index, featurise=embed is None)
    as_given = {"labelled_order": labelled_order, "null_index": index_of(null)}
    data = attrs.evolve(data, **as_given)
    _check_finite(data, None)
    if embed is None:
        return data
    rows = data.frame if data.tables else stack(*data.parts.values())
    features = dict(zip(raw, _split(embed(rows), data.sizes), strict=True))
    uses = dict.fromkeys(data.uses, "passed to embed")
    data = attrs.evolve(_from_matrices(features, index), uses=uses, unembedded=rows, **as_given)
    _check_finite(data, "embed")
    return data
