"""The learners in the blend. Each scores its own training rows as if it had not seen them, and then any others."""

import threading
from collections.abc import Callable

import attrs
import numpy as np

from ecot_framework import Array
from ecot_plugins.learners import ensemble, trees

_LANDMARKS = 150
# The intercept's column is this large so that the penalty hardly shrinks it.
_INTERCEPT = 10.0
# So many rows' distances to all others stay in the processor's cache.
_CACHED_ROWS = 256


@attrs.frozen(eq=False)
class TrainingSet:
    """Rows with 0/1 labels. Only those in `use` train, but all of them are scored."""

    x: Array
    y: Array
    use: Array

    def side(self, label: int) -> Array:
        """The positions of the training rows with a label."""
        return np.flatnonzero(self.use & (self.y == label))


@attrs.frozen(eq=False)
class Member:
    """The scores of a training set's rows, each held out of its own fit, and the function that scores further rows."""

    held_out: Array
    predict: Callable[[Array], Array]


def remembering(member: Member) -> Member:
    """The same member, for one that serves two scores: asked twice for the same block of rows, it works once."""
    last = threading.local()

    def predict(rows: Array) -> Array:
        if getattr(last, "rows", None) is not rows:
            last.rows, last.scores = rows, member.predict(rows)
        return np.asarray(last.scores)

    return Member(member.held_out, predict)


def expit(margin: Array) -> Array:
    """The logistic function. Importing SciPy's would take longer than a small run does."""
    return np.asarray((1 + np.tanh(margin / 2)) / 2)


def _log_odds(votes: Array) -> Array:
    return np.log((votes + 0.01) / (1.01 - votes))


def forest(training: TrainingSet, rng: np.random.Generator, *, extra: bool, n_trees: int, leaf: int) -> Member:
    """Extremely randomised trees that try half of the columns, or Breiman's forest. Out-of-bag log odds."""
    sides = training.side(0), training.side(1)
    width = training.x.shape[1]

    def sample(own: np.random.Generator) -> Array:
        return np.concatenate([side[own.integers(len(side), size=len(side))] for side in sides])

    kind, tries = (trees.RANDOM, min(max(2, width // 2), 32)) if extra else (trees.BEST, None)
    grown = ensemble.grow(
        training.x, training.y, sample, rng, kind=kind, n_trees=n_trees, tries=tries, leaf=leaf, out_of_bag=True
    )
    return Member(_log_odds(grown.out_of_bag), lambda x: _log_odds(grown(x)))


def mid_ranks(values: Array) -> Array:
    """Ranks from 1, with equal values sharing the mean of theirs."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[inverse])


def relevance(training: TrainingSet) -> Array:
    """A stretch for each column, by how far apart the two labels' mean ranks are."""
    ranks = np.column_stack([mid_ranks(column) for column in training.x.T]) / len(training.x)
    gap = np.abs(ranks[training.side(1)].mean(axis=0) - ranks[training.side(0)].mean(axis=0)) + 1e-6
    return np.asarray(gap / np.sqrt(np.mean(gap**2)))


def _squared_distances(a: Array, b: Array) -> Array:
    squares = a @ (-2 * b.T)
    squares += np.square(a).sum(axis=1)[:, None]
    squares += np.square(b).sum(axis=1)
    return np.asarray(np.maximum(squares, 0, out=squares))


class KernelBasis:
    """A Nystrom basis of a Gaussian kernel, on `size` of the rows, with a column for the intercept."""

    def __init__(self, x: Array, rng: np.random.Generator, stretch: Array | float, size: int) -> None:
        x = x * stretch
        self.stretch, self.width = stretch, 2 * x.var(axis=0).sum() + 1e-12
        self.landmarks = x[rng.choice(len(x), min(size, len(x)), replace=False)]
        values, vectors = np.linalg.eigh(self.similarity(self.landmarks))
        self.whiten = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])

    def similarity(self, stretched: Array) -> Array:
        table = _squared_distances(stretched, self.landmarks)
        table /= -self.width
        return np.asarray(np.exp(table, out=table))

    def features(self, rows: Array) -> Array:
        return np.column_stack([self.similarity(rows * self.stretch) @ self.whiten, np.full(len(rows), _INTERCEPT)])

    def function(self, beta: Array) -> Callable[[Array], Array]:
        """The map from rows to `features(rows) @ beta`, which need not form the features."""
        by_landmark, marks = self.whiten @ beta[:-1], self.landmarks
        # One product gives the whole exponent, since -|a - b|^2 = (a, |a|^2, 1) . (2b, -1, -|b|^2).
        lifted = np.column_stack([2 * marks, -np.ones(len(marks)), -np.square(marks).sum(axis=1)]).T / self.width

        def predict(rows: Array) -> Array:
            a = rows * self.stretch
            table = np.column_stack([a, np.einsum("ij,ij->i", a, a), np.ones(len(a))]) @ lifted
            return np.asarray(np.exp(table, out=table) @ by_landmark + _INTERCEPT * beta[-1])

        return predict


def kernel(training: TrainingSet, rng: np.random.Generator, *, stretch: Array | float, penalty: float) -> Member:
    """Logistic regression on that basis. One Newton step leaves each row out."""
    basis = KernelBasis(training.x, rng, stretch, _LANDMARKS)
    features, use = basis.features(training.x), training.use.astype(float)
    beta, ridge = np.zeros(features.shape[1]), penalty * np.eye(features.shape[1])
    for _ in range(12):
        chance = expit(features @ beta)
        curvature = use * chance * (1 - chance)
        weighted = features * np.sqrt(curvature)[:, None]
        hessian = weighted.T @ weighted + ridge
        step = np.linalg.solve(hessian, features.T @ (use * (training.y - chance)) - penalty * beta)
        beta += step
        if np.abs(step).max() < 0.05:
            break
    margin = features @ beta
    spread = ((features @ np.linalg.inv(hessian)) * features).sum(axis=1)
    pull = use * (training.y - expit(margin)) * spread / (1 - np.minimum(curvature * spread, 0.99))
    return Member(margin - pull, basis.function(beta))


def smallest(table: Array, k: int) -> Array:
    """Return the k smallest values of each row of a table, in rising order. The table is overwritten."""
    if k > 12:
        return np.sort(np.partition(table, k - 1, axis=1)[:, :k], axis=1)
    rows = np.arange(len(table))
    found = np.empty((len(table), k), table.dtype)
    for rank in range(k):
        places = table.argmin(axis=1)
        found[:, rank] = table[rows, places]
        table[rows, places] = np.inf
    return found


def distance(x: Array, among: Array, k: int, project: Callable[[Array], Array] = np.asarray) -> Member:
    """The log of the mean distance to the k nearest of the rows at `among`, itself aside."""
    reference = project(x[among]).astype(np.float32)
    k = max(1, min(k, len(among) - 1))
    # |a - b|^2 = |a|^2 + (a, 1) . (-2b, |b|^2), and only the second term decides which rows are nearest.
    lifted = np.column_stack([-2 * reference, np.square(reference).sum(axis=1)]).T.copy()

    def nearest(rows: Array, own: bool = False) -> Array:
        points = np.ones((len(rows), len(lifted)), np.float32)
        points[:, :-1] = project(rows)
        places = np.full(len(rows), -1)
        if own and len(among) > 1:
            places[among] = np.arange(len(among))
        squares = np.empty((len(rows), k), np.float32)
        for start in range(0, len(rows), _CACHED_ROWS):
            table, itself = points[start : start + _CACHED_ROWS] @ lifted, places[start : start + _CACHED_ROWS]
            table[itself >= 0, itself[itself >= 0]] = np.inf
            squares[start : start + _CACHED_ROWS] = smallest(table, k)
        squares += np.square(points[:, :-1]).sum(axis=1)[:, None]
        return np.asarray(np.log(np.sqrt(np.maximum(squares, 0)).mean(axis=1, dtype=np.float64) + 0.01))

    return Member(nearest(x, own=True), nearest)


def whitening(rows: Array) -> Callable[[Array], Array]:
    """The map after which `rows` are uncorrelated, with unit variance wherever they vary."""
    centre = rows.mean(axis=0)
    values, vectors = np.linalg.eigh((rows - centre).T @ (rows - centre) / len(rows))
    matrix = vectors / np.sqrt(np.maximum(values, 0) + 0.01 * values.mean() + 1e-12)
    return lambda x: (x - centre) @ matrix
