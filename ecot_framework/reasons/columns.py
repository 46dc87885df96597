"""Change a row's columns to those of known nulls that resemble it, or to the values that the score suggests."""

import functools
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from ecot_framework.numerics.arrays import Array, Rows, is_frame
from ecot_framework.numerics.deferred import pd
from ecot_framework.reasons.search import Trials

# Up to this width, each column is also predicted from all the others.
_MOST_COLUMNS_REGRESSED = 300
_RIDGE = 1e-3
# In the distance to a null, no column counts for more than so many standard deviations, so one wild value hides
# nothing.
_MOST_DEVIATIONS = 2
_NEAREST = 40


@attrs.frozen(eq=False, slots=False)
class NullSample:
    """Some known nulls as numbers, and what they say of the columns.

    Attributes:
        numbers: Their encoded rows.
        column_of: For each encoded column, the number of the user's column that it comes from.
    """

    numbers: Array
    column_of: Array

    @functools.cached_property
    def _centre_and_unit(self) -> tuple[Array, Array]:
        numbers = self.numbers.clip(-1e100, 1e100)
        spread = numbers.std(axis=0)
        return numbers.mean(axis=0), np.where(spread > 0, spread, 1)

    def standardised(self, numbers: Array) -> Array:
        """Encoded rows, in standard deviations from the nulls' mean."""
        centre, unit = self._centre_and_unit
        return np.asarray(((numbers.clip(-1e100, 1e100) - centre) / unit).clip(-1e6, 1e6))

    @functools.cached_property
    def scaled(self) -> Array:
        """The nulls, standardised."""
        return self.standardised(self.numbers)

    @functools.cached_property
    def _precision(self) -> Array | None:
        n_rows, width = self.scaled.shape
        if width > min(_MOST_COLUMNS_REGRESSED, n_rows // 2):
            return None
        return np.linalg.inv(self.scaled.T @ self.scaled / n_rows + _RIDGE * np.eye(width))

    def residuals(self, row: Array) -> tuple[Array, Array]:
        """A standardised row less what its other columns predict; and that in the nulls' standard deviations of it."""
        if self._precision is None:
            return row, row
        product, diagonal = self._precision @ row, np.diag(self._precision)
        return product / diagonal, product / np.sqrt(diagonal)

    def by_column(self, values: Array) -> Array:
        """The mean over the encoded columns, on the last axis, of each of the user's columns."""
        if len(self._starts) == len(self.column_of):
            return values
        return np.asarray(
            np.add.reduceat(values, self._starts, axis=-1) / np.diff(self._starts, append=len(self.column_of))
        )

    @functools.cached_property
    def _starts(self) -> Array:
        return np.flatnonzero(np.diff(self.column_of, prepend=-1))

    @functools.cached_property
    def columns(self) -> Array:
        """The numbers of the user's columns that are encoded, in the order of `by_column`."""
        return np.asarray(self.column_of[self._starts])


@attrs.frozen(eq=False, kw_only=True)
class _Likeness:
    """How one row compares with the nulls.

    Attributes:
        columns: The user's columns, from the most unusual.
        nearest: Some nulls, from the nearest.
        gaps: For each of those and each of the user's columns, how far it is from the row.
        predicted: For each column, the null whose value is nearest to what the row's other columns predict.
    """

    columns: Array
    nearest: Array
    gaps: Array
    predicted: Callable[[int], int]


def _likeness(nulls: NullSample, numbers: Array, n_columns: int) -> _Likeness:
    row = nulls.standardised(numbers)
    residuals, surprise = nulls.residuals(row)
    suspicion = np.full(n_columns, 0.0)
    suspicion[nulls.columns] = nulls.by_column(np.maximum(row**2, surprise**2))
    all_gaps = nulls.by_column(np.minimum(np.abs(nulls.scaled - row), _MOST_DEVIATIONS))
    nearest = np.argsort(all_gaps.sum(axis=1) - all_gaps.max(axis=1) / 2, kind="stable")[:_NEAREST]
    gaps = np.zeros((len(nearest), n_columns))
    gaps[:, nulls.columns] = all_gaps[nearest]

    def predicted(column: int) -> int:
        encoded = np.flatnonzero(nulls.column_of == column)
        return int(np.abs(nulls.scaled[:, encoded] - (row - residuals)[encoded]).sum(axis=1).argmin())

    return _Likeness(columns=np.argsort(-suspicion, kind="stable"), nearest=nearest, gaps=gaps, predicted=predicted)


class ColumnChanges:
    """See `Changes`. A change says for each of the user's columns which row of `table` it is taken from.

    Args:
        nulls: The nulls that the rows are compared with.
        rows: The encoded test rows, by their places.
        table: The same nulls and then the same rows, as a matrix, a frame or images.
        column_of: For each column or pixel of `table`, the number of the user's column that it comes from.
        encode: Turns rows like those of `table` into what the score takes.
        suggested: If `table` is a matrix: for each row, the values that the score suggests in it, and NaN elsewhere.
    """

    def __init__(
        self,
        nulls: NullSample,
        rows: dict[int, Array],
        table: Rows,
        column_of: Array,
        encode: Callable[[Rows], Rows],
        suggested: Array | None = None,
    ) -> None:
        self.width = len(column_of)
        # For each row that has suggestions: where it stands with those in the table, and the columns that have one.
        self._suggested: dict[int, tuple[int, set[int]]] = {}
        if suggested is not None and (is_given := np.isfinite(suggested)).any():
            for place, row in enumerate(rows):
                self._suggested[row] = len(table) + place, set(column_of[is_given[place]].tolist())
            table = np.vstack([table, np.where(is_given, suggested, table[len(nulls.numbers) :]).astype(float)])
        self._table, self._column_of, self._encode = table, column_of, encode
        self._n_columns = int(max(column_of.max(), nulls.column_of.max(initial=0))) + 1
        self._in_table = {row: len(nulls.numbers) + place for place, row in enumerate(rows)}
        self._likeness = {row: _likeness(nulls, numbers, self._n_columns) for row, numbers in rows.items()}

    def parts(self, row: int) -> Array:
        """See `Changes`."""
        columns = self._likeness[row].columns
        return np.asarray(columns[np.isin(columns, self._column_of)])

    def donors(self, row: int, groups: Sequence[Array], n_ways: int) -> Array:
        """For each way and group, the null to mend it from: the nearest in other columns, and the predicted one."""
        likeness = self._likeness[row]
        distances = likeness.gaps.sum(axis=1)
        elsewhere = distances[:, None] - np.column_stack([likeness.gaps[:, group].sum(axis=1) for group in groups])
        donors = likeness.nearest[np.argsort(elsewhere, axis=0, kind="stable")[:n_ways]]
        if n_ways > 1:
            donors[-1] = [likeness.predicted(group[0]) for group in groups]
        return np.asarray(donors)

    def trials(self, row: int, groups: Sequence[Array], n_ways: int) -> Trials:
        """See `Changes`."""
        own, is_in_group = self._in_table[row], np.zeros((len(groups), self._n_columns), bool)
        for place, group in enumerate(groups):
            is_in_group[place, group] = True
        ordinary, donors = self._likeness[row].nearest[:n_ways], self.donors(row, groups, n_ways)
        as_suggested, columns = self._suggested.get(row, (own, set()))
        donors[:, [len(group) == 1 and group[0] in columns for group in groups]] = as_suggested
        if columns:
            # A value that is tied to the rest of its row would spoil any other row, however right it is.
            ordinary = ordinary[:0]
        return Trials(
            itself=np.full(self._n_columns, own),
            mended=[list(np.where(is_in_group, of_way[:, None], own)) for of_way in donors],
            ordinary=[np.full(self._n_columns, null) for null in ordinary],
            spoilt=[list(np.where(is_in_group, own, null)) for null in ordinary],
        )

    def build(self, changes: Sequence[Array]) -> Rows:
        """See `Changes`."""
        sources, table = np.array(changes)[:, self._column_of], self._table
        if is_frame(table):
            cells = (table.iloc[sources[:, k], k].reset_index(drop=True) for k in range(self.width))
            return self._encode(pd.concat(cells, axis=1))
        flat = table.reshape(len(table), -1)[sources, np.arange(self.width)]
        return self._encode(flat.reshape(len(sources), *table.shape[1:]))
