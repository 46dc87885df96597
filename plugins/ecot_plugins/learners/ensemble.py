"""An ensemble of compiled trees, grown in batches on threads."""

import math
from collections.abc import Callable

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_plugins.learners import kernels, trees
from ecot_plugins.learners.trees import Array

_BATCH = 50
_BLOCK = 4096
_NO_COUNTS = np.zeros((0, 0), np.uint8)

Sampler = Callable[[np.random.Generator], Array]


def _columns(rows: Array) -> Array:
    limit = np.finfo(np.float32).max
    columns = np.array(np.clip(rows, -limit, limit).T, np.float32, order="C")
    if columns.ndim != 2:
        raise ValueError(f"the trees need a table of rows and columns, and got the shape {rows.shape}")
    if np.isnan(columns.max(initial=0)):
        raise ValueError("the rows hold NaN, which these trees cannot place. Fill it in, as SimpleImputer does")
    return columns


def _binned(columns: Array) -> tuple[Array, Array]:
    """Each value's bin and each bin's range. Every distinct value has its own bin, up to `BINS` of them."""
    bins = np.zeros(columns.shape, np.int32)
    edges = np.zeros((len(columns), min(columns.shape[1], trees.BINS), 2))
    for f, column in enumerate(columns):
        values, ranks = np.unique(column, return_inverse=True)
        step = math.ceil(len(values) / trees.BINS)
        low = np.arange(0, len(values), step)
        bins[f] = ranks // step
        edges[f, : len(low)] = np.column_stack([values[low], values[np.minimum(low + step, len(values)) - 1]])
    return bins, edges


@attrs.frozen(eq=False)
class Ensemble:
    """Grown trees. `out_of_bag`, if asked for, is each training row's mean output over the trees that left it out."""

    batches: list[tuple[Array, Array, Array, Array]]
    out_of_bag: Array

    def __call__(self, rows: Array) -> Array:
        """The trees' mean output. The order of the sum is fixed, so the number of threads changes no bit."""

        def block(start: int) -> Array:
            columns = _columns(rows[start : start + size])
            return np.sum([kernels.read(batch, columns, _NO_COUNTS) for batch in self.batches], axis=0)  # type: ignore[no-any-return]

        size = max(1, min(_BLOCK, math.ceil(len(rows) / 2)))
        totals = ecot.threaded(block, range(0, len(rows), size))
        return np.asarray(np.concatenate([np.zeros(0), *totals]) / sum(len(batch[0]) for batch in self.batches))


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
    """Grow `n_trees` trees, each on the row numbers that `sample` draws, trying `tries` columns at a node."""
    columns, labels = _columns(rows), np.ascontiguousarray(labels, np.float64)
    if labels.shape != columns.shape[1:]:
        raise ValueError(f"there are {labels.size} labels for {columns.shape[1]} rows")
    if not columns.size or not np.isfinite(labels).all():
        raise ValueError(f"the trees need at least one row and one column, and finite labels; got {rows.shape}")
    bins, edges = _binned(columns if kind == trees.BEST else columns[:1, :1])
    tries = tries or max(1, math.isqrt(len(columns)))

    def batch(job: tuple[int, np.random.Generator]) -> tuple[tuple[Array, Array, Array, Array], Array]:
        start, own = job
        counts = np.zeros((min(_BATCH, n_trees - start), len(labels)), np.uint8)
        for tree in counts:
            tree[:] = np.minimum(np.bincount(sample(own), minlength=len(labels)), 255)
        grown = kernels.grow(columns, bins, edges, labels, counts, kind, tries, leaf, int(own.integers(2**62)))
        if not out_of_bag:
            return grown, np.zeros((2, 0))
        return grown, np.array([kernels.read(grown, columns, counts), (counts == 0).sum(axis=0)])

    starts = range(0, n_trees, _BATCH)
    done = ecot.threaded(batch, zip(starts, rng.spawn(len(starts)), strict=True))
    total, votes = np.sum([part for _, part in done], axis=0)
    return Ensemble([grown for grown, _ in done], total / np.maximum(votes, 1))


def isolate(rows: Array, rng: np.random.Generator, *, n_trees: int, size: int = 256) -> Ensemble:
    """An isolation forest, whose output is the mean depth: small for an outlier."""
    if len(rows) > n_trees * size:
        rows = rows[rng.choice(len(rows), n_trees * size, replace=False)]

    def sample(own: np.random.Generator) -> Array:
        return own.choice(len(rows), min(size, len(rows)), replace=False)

    return grow(rows, np.zeros(len(rows)), sample, rng, kind=trees.ISOLATE, n_trees=n_trees, tries=1)
