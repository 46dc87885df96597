"""Learn how each cell follows from the rest of its row, and say how surprising the cells of any row are."""

import itertools
import math

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.relations.cells import Cells, Table, find_cells
from ecot_plugins.relations.counts import Counts, count
from ecot_plugins.relations.numbers import Numbers, Precision, fit_numbers

# A wider table is cut into runs of neighbouring columns, so that the cost is linear in their number.
_MOST_IN_A_RUN = 64
_BINS = 10
# A cell's surprise is measured from its column's median, in units of the way to this quantile. One is added to that
# unit, or a column that hardly ever surprises would make much of little.
_HIGH = 0.95
_LARGEST_VALUE = 1e150


@attrs.frozen(eq=False)
class _Run:
    """The models of some neighbouring columns.

    Attributes:
        columns: Those columns of the matrix.
        cells: Where the cells are among them.
        numbers: The model of the numbers, if there are any.
        edges: For each number, the edges of the bins by which it predicts a category.
        counts: The model of each category.
    """

    columns: Array
    cells: Cells
    numbers: Numbers | None
    edges: list[Array]
    counts: list[Counts]

    def surprises(self, rows: Array, dtype: Precision) -> Array:
        table = self.cells.read(_columns_of(rows, self.columns))
        of_numbers = self.numbers.surprises(table, dtype) if self.numbers else table.numbers
        codes = _codes(table, self.edges)
        return np.column_stack([of_numbers, *(-np.log(each.chances(codes)) for each in self.counts)])

    def suggested(self, rows: Array, is_surprising: Array) -> Array:
        own = _columns_of(rows, self.columns)
        table, suggested = self.cells.read(own), np.full(own.shape, np.nan)
        of_numbers, of_categories = np.split(is_surprising, [len(self.cells.columns)], axis=1)
        if self.numbers:
            # The start of a span tells much of its end, whatever the other columns do.
            is_told = of_numbers & (self.numbers.is_related | (self.cells.starts >= 0))
            numbers = self.numbers.suggested(table) + self.cells.origins(own)
            suggested[:, self.cells.columns] = np.where(is_told, numbers, np.nan)
        codes = _codes(table, self.edges)
        for category, counts, is_asked in zip(self.cells.categories, self.counts, of_categories.T, strict=True):
            asked = np.flatnonzero(is_asked)
            likeliest = counts.likeliest(codes[asked])
            suggested[np.ix_(asked[likeliest >= 0], category.columns)] = category.encodings[likeliest[likeliest >= 0]]
        return suggested


def _columns_of(rows: ecot.Rows, columns: Array) -> Array:
    part = rows[:, columns]
    dense = part.toarray() if hasattr(part, "toarray") else part
    return np.asarray(dense, np.float64).clip(-_LARGEST_VALUE, _LARGEST_VALUE)


def _codes(table: Table, edges: list[Array]) -> Array:
    """The categories' codes, and then the numbers' bins. A missing number falls into the highest."""
    if not edges:
        return table.categories
    return np.column_stack([table.categories, *map(np.searchsorted, edges, table.numbers.T)])


def _fit_run(
    rows: ecot.Rows, columns: Array, sources: Array, kinds: Array, rng: np.random.Generator
) -> tuple[_Run, Array]:
    own = _columns_of(rows, columns)
    cells = find_cells(own, sources[columns], kinds[columns])
    table = cells.read(own)
    numbers, of_numbers = fit_numbers(table, rng) if len(cells.columns) else (None, table.numbers)
    deciles = np.arange(1, _BINS) / _BINS
    binned = list(table.numbers.T) if cells.categories else []
    edges = [np.unique(np.quantile(each[~np.isnan(each)], deciles, method="lower")) for each in binned]
    codes = _codes(table, edges)
    counts = [count(codes, target) for target in range(len(cells.categories))]
    held_out = np.column_stack([of_numbers, *(-np.log(each.chances(codes, own=1)) for each in counts)])
    return _Run(columns, cells, numbers, edges, counts), held_out


def _runs(sources: Array, kinds: Array) -> list[Array]:
    """The columns but those of texts, in runs of equal length that part no category, and no number from its flag."""
    goes_on = (kinds == "missing") | ((kinds == "category") & (np.diff(sources, prepend=-1) == 0))
    columns = np.flatnonzero(~np.isin(kinds, ("text", "log")))
    firsts = np.flatnonzero(~goes_on[columns])
    n_runs = math.ceil(len(firsts) / _MOST_IN_A_RUN)
    starts = [firsts[run * len(firsts) // n_runs] for run in range(n_runs)]
    return [columns[start:stop] for start, stop in itertools.pairwise([*starts, len(columns)])]


@attrs.frozen(eq=False)
class Relations:
    """What has been learnt of how a table's cells go together."""

    _runs: list[_Run]
    _centre: Array
    _unit: Array

    def surprises(self, rows: ecot.Rows, dtype: Precision = np.float64) -> Array:
        """Return a column for each cell, on a scale on which few ordinary cells are above 1. float32 is quicker."""
        by_run = [run.surprises(rows, dtype) for run in self._runs]
        return np.asarray((np.hstack(by_run) - self._centre) / self._unit)

    def suggested(self, rows: ecot.Rows) -> Array:
        """Return what the other cells of its row suggest for each surprising cell, and NaN elsewhere."""
        suggested = np.full(rows.shape, np.nan)
        ends = np.cumsum([len(run.cells.columns) + len(run.counts) for run in self._runs])
        for run, is_surprising in zip(self._runs, np.split(self.surprises(rows) > 1, ends[:-1], axis=1), strict=True):
            suggested[:, run.columns] = run.suggested(rows, is_surprising)
        return suggested


def learn_relations(rows: ecot.Rows, sources: Array, kinds: Array, rng: np.random.Generator) -> tuple[Relations, Array]:
    """Learn from some rows, of which most should be nulls.

    Args:
        rows: The rows. At least one column must be no text.
        sources: What `View.sources` gives.
        kinds: What `View.column_kinds` gives.
        rng: Starts the search for the mixtures' components.

    Returns:
        The relations; and the `surprises` of these rows, each as if it had not been learnt from.
    """
    runs = _runs(sources, kinds)
    jobs = zip(runs, rng.spawn(len(runs)), strict=True)
    fits = ecot.threaded(lambda job: _fit_run(rows, job[0], sources, kinds, job[1]), jobs)
    held_out = np.hstack([of_run for _, of_run in fits])
    centre, high = np.quantile(held_out, [0.5, _HIGH], axis=0)
    unit = high - centre + 1
    return Relations([run for run, _ in fits], centre, unit), (held_out - centre) / unit
