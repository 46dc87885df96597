"""Rows that are tables, whose columns have names and may hold categories, dates, vectors or missing values."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from ecot_framework.data.schema import vectors
from ecot_framework.data.schema.categories import holds_only_words, refuse_quantities
from ecot_framework.data.schema.column_names import same_columns
from ecot_framework.data.schema.column_types import ColumnTypes
from ecot_framework.data.schema.containers import are_named_rows, as_rows, frame_of_cells, is_named_row
from ecot_framework.data.schema.remarks import tell_by_column
from ecot_framework.data.schema.spelling import loose
from ecot_framework.data.schema.uses import Use
from ecot_framework.errors import InputError, note, warn
from ecot_framework.numerics.arrays import Rows, is_frame, is_sparse
from ecot_framework.numerics.deferred import pd


def needs_a_table(rows: Rows) -> bool:
    """Whether a side is a frame, or an array of dates or durations, which are encoded as a frame's are."""
    return is_frame(rows) or rows.dtype.kind in "mM"


def all_as_frames(sides: dict[str, Rows]) -> dict[str, Any]:
    """The sides as frames with the same columns. An array takes the column names of the first frame."""
    names = next((rows.columns for rows in sides.values() if is_frame(rows)), None)
    frames = {}
    for side, rows in sides.items():
        if is_frame(rows):
            frames[side] = rows
        elif rows.shape[0]:
            try:
                frames[side] = pd.DataFrame(rows.toarray() if is_sparse(rows) else rows, columns=names)
            except (TypeError, ValueError) as error:
                raise InputError(f"The {side} rows do not fit the other tables ({error}).") from None
    frames = same_columns(frames)
    return {side: frames.get(side, frames["null"][:0]) for side in sides}


@attrs.frozen(eq=False)
class TableSchema:
    """Frames with the same columns.

    Attributes:
        no_rows: A frame with those columns, and no rows.
        lengths: The length of the vectors in each column that holds some. Each element becomes a column.
        types: How those columns and the others are read.
        is_named: Whether the user passed frames, and not arrays of dates or durations.
        own_types: If later rows go to a learner or an embedding that reads tables itself, each column's type.
        with_gaps: For later rows, the columns in which a labelled row has no value. A dict need not have their keys.
        with_words: For later rows, the columns in which the labelled rows have nothing but words.
    """

    no_rows: Any
    lengths: Mapping[Hashable, int]
    types: ColumnTypes
    is_named: bool = True
    own_types: Mapping[Hashable, Any] | None = None
    with_gaps: Sequence[Hashable] = ()
    with_words: Sequence[Hashable] = ()

    @classmethod
    def learn(cls, frames: Mapping[str, Any], *, is_named: bool) -> "TableSchema":
        """The schema in which no column's type, spelling or precision tells these aligned sides apart."""
        flat, lengths = vectors.one_column_per_element({side: rows for side, rows in frames.items() if len(rows)})
        return cls(frames["null"][:0].copy(), lengths, ColumnTypes.learn(flat), is_named)

    def refusing_rows_unlike(self, labelled: Any) -> Self:
        """The schema that knows which later rows to refuse. That changes no value, so all labelled rows have a say."""
        texts = [self.types.names[position] for position, how in self.types.others.items() if how.kind == "text"]
        return attrs.evolve(
            self,
            with_gaps=list(labelled.columns[labelled.isna().any()]),
            with_words=[name for name in texts if holds_only_words(labelled[name])],
        )

    def for_later_rows(self, training: Rows, *, restores_ties: bool = True) -> Self:
        """See `Schema`."""
        flat = vectors.with_known_lengths(training, self.lengths)
        return attrs.evolve(self, types=self.types.for_later_rows(flat, restores_ties=restores_ties))

    def aligned(self, given: Any, side: str) -> Any:
        """See `Schema`. Columns go by their names in any container that has names, and otherwise by their positions."""
        names = self.no_rows.columns
        if isinstance(given, pd.Series):
            given = given.to_dict() if len(names) > 1 or given.index.equals(names) else given.to_frame(names[0])
        if self._is_a_dict_of_columns(given):
            raise InputError(f"The {side} rows are a dict of columns, and a dict is one row. Pass pd.DataFrame(rows).")
        if is_named_row(given) or np.isscalar(given) or hasattr(given, "isoformat"):
            given = [given]
        if isinstance(given, list | tuple) and given and isinstance(given[0], pd.Series):
            has_the_names = set(given[0].index) == set(names)
            given = list(map(dict, given)) if has_the_names else given
        is_plain_list = isinstance(given, list | tuple) and not are_named_rows(given)
        rows: Rows = np.array(given, object) if is_plain_list else given
        if type(rows) is not np.ndarray or rows.dtype.names:
            rows = as_rows(rows, side)
        if not rows.shape[0]:
            return self.no_rows
        if not is_frame(rows) or not self.is_named:
            cells = rows.toarray() if is_sparse(rows) else np.asarray(rows)
            if cells.shape[-1] != len(names) and (cells.ndim, len(names)) != (1, 1):
                raise InputError(
                    f"The {side} rows have the shape {cells.shape}, but the nulls have {len(names)} columns."
                )
            return frame_of_cells(cells.reshape(-1, len(names)), names, side)
        if rows.attrs.get("has_positions") is False:
            keys = set(map(loose, rows.columns))
            rows = rows.reindex(columns=[*rows.columns, *(name for name in self.with_gaps if loose(name) not in keys)])
        return same_columns({"null": self.no_rows, side: rows})[side]

    def _is_a_dict_of_columns(self, given: Any) -> bool:
        """Whether each value is a list, although the nulls have a column that holds none."""
        if not isinstance(given, Mapping) or not given or self.lengths or not (self.with_words or self.types.numeric):
            return False
        return all(isinstance(cells, list | np.ndarray | pd.Series) for cells in given.values())

    def apply(self, rows: Rows, side: str) -> Any:
        """See `Schema`. A column of vectors becomes a column for each element."""
        for name in self.with_words:
            refuse_quantities(rows[name], side)
        return self.types.apply(vectors.with_known_lengths(rows, self.lengths), side)

    def for_a_learner(self, read: Any, aligned: Any) -> Any:
        """Rows that have been read, with their vectors whole again, and in the `own_types` where those lose nothing."""
        table = vectors.with_whole_vectors(read, aligned, self.lengths).copy(deep=False)
        for name, dtype in (self.own_types or {}).items():
            if table[name].dtype != dtype and table[name].dtype.kind not in "mM":
                table[name] = _cast(table[name], dtype)
        return table

    def tell(self) -> None:
        """See `Schema`."""
        tell_by_column(note, self.types.changes)
        tell_by_column(warn, self.types.doubts)

    def uses(self, of_the_encoder: Mapping[str, Use]) -> dict[str, Use]:
        """How each of the user's columns is used, with what this schema changes in it."""
        uses, changes = dict(of_the_encoder), self.types.changes
        for name in uses.keys() & changes.keys():
            uses[name] = attrs.evolve(uses[name], words=f"{uses[name].words}; {changes[name]}")
        return vectors.one_use_per_vector(uses, self.lengths)


def _cast(column: Any, dtype: Any) -> Any:
    cells, is_missing = column.astype(object), column.isna()
    if isinstance(dtype, pd.CategoricalDtype):
        return cells.astype(dtype) if (is_missing | cells.isin(dtype.categories)).all() else cells.astype("category")
    with contextlib.suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
        cast = cells.astype(dtype)
        if cast.isna().equals(is_missing) and cast[~is_missing].tolist() == cells[~is_missing].tolist():
            return cast
    return column if column.dtype.kind == "f" else cells
