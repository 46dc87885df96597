"""An ensemble of compiled trees, grown in batches on threads."""

import math
from collections.abc import Callable

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.learners import trees

_TREES_IN_A_BATCH = 50
_MOST_ROWS_IN_A_BLOCK = 4096
_MOST_BINS = 4096
# How often a tree drew a row is kept in one byte.
_MOST_DRAWS = 255

Sampler = Callable[[np.random.Generator], Array]
"""Draws the positions of the rows on which one tree is grown. A position may come more than once."""


@attrs.frozen(eq=False)
class Ensemble:
    """Grown trees. Called with rows, it returns the trees' mean output for each row.

    Attributes:
        batches: The trees, in the batches in which they were grown.
        out_of_bag: Each training row's mean output over the trees that did not draw it. Empty unless it was asked for.
    """

    batches: list[trees.Trees]
    out_of_bag: Array

    def __call__(self, rows: Array) -> Array:
        if not len(rows):
            return np.zeros(0)
        # Threads take blocks of rows, two at least. Each row's sum keeps its order, so their number changes no bit.
        block_size = min(_MOST_ROWS_IN_A_BLOCK, math.ceil(len(rows) / 2))

        def sum_for_block(start: int) -> Array:
            columns = _as_columns(rows[start : start + block_size])
            return np.asarray(np.sum([trees.sum_outputs(batch, columns) for batch in self.batches], axis=0))

        totals = np.concatenate(ecot.threaded(sum_for_block, range(0, len(rows), block_size)))
        n_trees = sum(len(roots) for roots, *_ in self.batches)
        return np.asarray(totals / n_trees)


def grow(
    rows: Array,
    labels: Array,
    sample: Sampler,
    rng: np.random.Generator,
    *,
    kind: int,
    n_trees: int,
    tries: int | None = None,
    leaf: int = 1,
    out_of_bag: bool = False,
) -> Ensemble:
    """Grow an ensemble of trees.

    Args:
        rows: The training rows, with no NaN.
        labels: A number for each row. A node whose mean label is 0 or 1 is taken to be pure, and is not split.
        sample: Draws the rows of one tree.
        rng: The source of all randomness.
        kind: `trees.BEST`, `trees.RANDOM` or `trees.ISOLATE`.
        n_trees: The number of trees.
        tries: How many columns a node tries. By default, the square root of their number.
        leaf: A node with this many distinct rows, or fewer, is not split.
        out_of_bag: Whether to score each training row by the trees that did not draw it.
    """
    columns = _as_columns(rows)
    labels = np.ascontiguousarray(labels, np.float64)
    n_columns, n_rows = columns.shape
    if labels.shape != (n_rows,):
        raise ValueError(f"there are {labels.size} labels for {n_rows} rows")
    if not columns.size or not np.isfinite(labels).all():
        raise ValueError(f"the trees need at least one row and one column, and finite labels; got {rows.shape}")
    # The other kinds read no bins, so those of a single value serve them.
    bins, edges = _binned(columns if kind == trees.BEST else columns[:1, :1])
    tries = tries or math.isqrt(n_columns)

    def grow_batch(job: tuple[int, np.random.Generator]) -> tuple[trees.Trees, Array, Array]:
        """The trees; and for each row, the sum of the outputs of those that did not draw it, and their number."""
        batch_size, batch_rng = job
        counts = np.zeros((batch_size, n_rows), np.uint8)
        for tree in range(batch_size):
            counts[tree] = np.minimum(np.bincount(sample(batch_rng), minlength=n_rows), _MOST_DRAWS)
        seed = int(batch_rng.integers(2**62))
        batch = trees.grow(columns, bins, edges, labels, counts, kind, tries, leaf, seed)
        if not out_of_bag:
            return batch, np.zeros(0), np.zeros(0)
        return batch, trees.sum_outputs(batch, columns, counts), (counts == 0).sum(axis=0)

    batch_sizes = [min(_TREES_IN_A_BATCH, n_trees - start) for start in range(0, n_trees, _TREES_IN_A_BATCH)]
    jobs = zip(batch_sizes, rng.spawn(len(batch_sizes)), strict=True)
    batches, totals, n_votes = zip(*ecot.threaded(grow_batch, jobs), strict=True)
    return Ensemble(list(batches), sum(totals) / np.maximum(sum(n_votes), 1))


def isolate(rows: Array, rng: np.random.Generator, *, n_trees: int, rows_per_tree: int = 256) -> Ensemble:
    """Grow an isolation forest. Its output is the mean depth of a row, which is small for an outlier."""
    most_rows = n_trees * rows_per_tree
    if len(rows) > most_rows:
        rows = rows[rng.choice(len(rows), most_rows, replace=False)]

    def sample(tree_rng: np.random.Generator) -> Array:
        return tree_rng.choice(len(rows), min(rows_per_tree, len(rows)), replace=False)

    return grow(rows, np.zeros(len(rows)), sample, rng, kind=trees.ISOLATE, n_trees=n_trees, tries=1)


def _as_columns(rows: Array) -> Array:
    """The rows as the trees take them: finite float32, transposed so that each column is contiguous."""
    largest = np.finfo(np.float32).max
    columns = np.array(np.clip(rows, -largest, largest).T, np.float32, order="C")
    if columns.ndim != 2:
        raise ValueError(f"the trees need a table of rows and columns, and got the shape {rows.shape}")
    if np.isnan(columns.max(initial=0)):
        raise ValueError("the rows hold NaN, which these trees cannot place. Fill it in, as SimpleImputer does")
    return columns


def _binned(columns: Array) -> tuple[Array, Array]:
    """The bin of each value, and the lowest and highest value of each bin.

    Every distinct value has a bin to itself, unless a column has more than `_MOST_BINS` of them.
    """
    n_columns, n_rows = columns.shape
    bins = np.zeros(columns.shape, np.int32)
    edges = np.zeros((n_columns, min(n_rows, _MOST_BINS), 2))
    for place, column in enumerate(columns):
        values, ranks = np.unique(column, return_inverse=True)
        values_per_bin = math.ceil(len(values) / _MOST_BINS)
        first = np.arange(0, len(values), values_per_bin)
        last = np.minimum(first + values_per_bin, len(values)) - 1
        bins[place] = ranks // values_per_bin
        edges[place, : len(first)] = np.column_stack([values[first], values[last]])
    return bins, edges
