"""Read the columns of a matrix as the cells of a table: numbers, differences of times, and categories."""

import itertools

import attrs
import numpy as np

from ecot_framework import Array
from ecot_plugins.relations.counts import Tally

# Two numbers are taken for the two ends of a span, such as readings of a meter, if their difference has at most this
# share of their spread.
_NARROW_SPAN = 0.05


def spread_of(values: Array) -> Array:
    """Return a spread of each column that a few wild values cannot inflate. It is never 0."""
    low, centre, high = np.quantile(values, [0.01, 0.5, 0.99], axis=0)
    spread = np.abs(np.clip(values, low, high) - centre).mean(axis=0)
    # A column that is nearly constant takes its largest deviation, and one that is constant takes its size.
    spread = np.where(spread > 0, spread, np.abs(values - centre).max(axis=0))
    return np.asarray(np.where(spread > 0, spread, np.maximum(np.abs(centre), 1.0)))


def _keys(block: Array) -> Array:
    """A number for each value of a category. Its columns are flags, of which the last may be a share instead."""
    return np.asarray(block[:, :-1] @ np.arange(2, 2 * block.shape[1], 2.0) + block[:, -1])


@attrs.frozen(eq=False)
class Category:
    """One category.

    Attributes:
        columns: Its columns of the matrix.
        tally: The counts of its values.
        encodings: For each of those values, what the columns hold.
    """

    columns: Array
    tally: Tally
    encodings: Array

    @classmethod
    def of(cls, rows: Array, columns: Array) -> "Category":
        """Learn the values that some rows have."""
        keys, first_rows, counts = np.unique(_keys(rows[:, columns]), return_index=True, return_counts=True)
        return cls(columns, Tally(keys, counts), rows[first_rows][:, columns])


@attrs.frozen(eq=False)
class Table:
    """The cells of some rows.

    Attributes:
        numbers: A column for each number or difference, with NaN where it is missing.
        categories: A column for each category, with a code from 0 for each value. A new value has the next code.
    """

    numbers: Array
    categories: Array


@attrs.frozen(eq=False)
class Cells:
    """Where a table's cells are in its matrix.

    Attributes:
        columns: The column of each number.
        starts: For each number, the column that is subtracted from it, or -1.
        gaps: For each number, the column that flags where it is missing, or -1. A second line has that of its start.
        categories: The categories. A flag, and a number with two values, are categories too.
    """

    columns: Array
    starts: Array
    gaps: Array
    categories: list[Category]

    def origins(self, rows: Array) -> Array:
        """Return what is subtracted from each number."""
        return np.where(self.starts < 0, 0, rows[:, self.starts])

    def read(self, rows: Array) -> Table:
        """Return the cells of some rows of the matrix."""
        numbers = rows[:, self.columns]
        if (self.starts >= 0).any():
            numbers -= self.origins(rows)
        for flags in self.gaps:
            numbers[:, flags >= 0] = np.where(rows[:, flags[flags >= 0]] > 0, np.nan, numbers[:, flags >= 0])
        codes = [each.tally.places(_keys(rows[:, each.columns])) for each in self.categories]
        return Table(numbers, np.array(codes, np.int64).reshape(len(codes), len(rows)).T)


def _starts(values: Array, is_time: Array) -> Array:
    """For each column, an earlier one from which it is best counted, or -1. Every time but the first has one."""
    starts, spreads = np.full(values.shape[1], -1), spread_of(values)
    centres = np.median(values, axis=0)
    for column in range(1, values.shape[1]):
        # A difference can be narrow only between columns that have much the same spread.
        is_alike = np.abs(spreads[:column] - spreads[column]) <= _NARROW_SPAN * spreads[column]
        earlier = np.flatnonzero(is_time[:column] if is_time[column] else is_alike & ~is_time[:column])
        if len(earlier):
            differences = values[:, [column]] - values[:, earlier] - (centres[column] - centres[earlier])
            spans = np.median(np.abs(differences), axis=0)
            deviation = np.median(np.abs(values[:, column] - centres[column]))
            if is_time[column] or spans.min() < _NARROW_SPAN * deviation:
                starts[column] = earlier[spans.argmin()]
    return starts


def find_cells(rows: Array, sources: Array, kinds: Array) -> Cells:
    """Learn from some rows where the cells are. `sources` and `kinds` are as a `View` gives them."""
    is_quantity = np.isin(kinds, ("number", "time"))
    has_two_values = ((rows == rows.min(axis=0)) | (rows == rows.max(axis=0))).all(axis=0)
    is_flag = (kinds == "missing") | (is_quantity & has_two_values)
    of_categories = np.flatnonzero(kinds == "category")
    blocks = [np.array(list(block)) for _, block in itertools.groupby(of_categories, sources.__getitem__)]
    categories = [Category.of(rows, block) for block in (*blocks, *np.flatnonzero(is_flag)[:, None])]

    columns = np.flatnonzero(is_quantity & ~is_flag)
    places = _starts(rows[:, columns], kinds[columns] == "time")
    flags = np.where(np.append(kinds, "")[columns + 1] == "missing", columns + 1, -1)
    starts, flags_of_starts = (np.where(places < 0, -1, each[places]) for each in (columns, flags))
    cells = Cells(columns, starts, np.array([flags, flags_of_starts]), categories)
    is_ever_present = ~np.isnan(cells.read(rows).numbers).all(axis=0)
    return Cells(columns[is_ever_present], starts[is_ever_present], cells.gaps[:, is_ever_present], categories)
