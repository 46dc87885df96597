"""The learners in the blend. Each scores its training rows as if it had not seen them, and then any other rows.

The ranks, the kernel basis, the kernel's logistic fit and the neighbour search are written here, though SciPy and
scikit-learn have them. Importing those would add more than a fifth to a whole `ecot run` at
the paper's sizes, as `python -m tests.benchmarks libraries` shows.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import attrs
import numpy as np

from ecot_framework import Array
from ecot_plugins.learners import BEST, RANDOM, grow

MOST_TRIED_COLUMNS = 32
_LANDMARKS = 150
_SVM_LANDMARKS = 100
_SVM_PENALTY = 0.004
# The intercept's column is this large so that the penalty hardly shrinks it.
_INTERCEPT = 10.0
# An eigenvalue of the landmarks' kernel matrix below this is rounding noise.
_SMALLEST_EIGENVALUE = 1e-6
_MOST_NEWTON_STEPS = 12
_NEGLIGIBLE_STEP = 0.05
_MOST_LEVERAGE = 0.99
# This is added before a logarithm, so that a vote or a distance of 0 has a finite score.
_LOG_OFFSET = 0.01
# The distances from so many rows to all others stay in the processor's cache.
_CACHED_ROWS = 256
# Up to this many of a row's smallest values are found sooner one by one than by a partition.
_MOST_FOUND_SINGLY = 12


@attrs.frozen(eq=False)
class TrainingSet:
    """Rows with labels. All of them are scored, though some may not train.

    Attributes:
        rows: The scaled rows.
        labels: 0 or 1 for each row.
        trains: For each row, whether the learners are fitted to it.
    """

    rows: Array
    labels: Array
    trains: Array

    @classmethod
    def of_all(cls, rows: Array, labels: Array) -> "TrainingSet":
        """Return the set in which every row trains."""
        return cls(rows, labels.astype(float), np.ones(len(rows), bool))

    def with_label(self, label: int) -> Array:
        """Return the positions of the rows that train and have this label."""
        return np.flatnonzero(self.trains & (self.labels == label))


@attrs.frozen(eq=False)
class FittedLearner:
    """What a learner gives once it is fitted.

    Attributes:
        held_out: The score of each row of the training set, from a fit that left the row out.
        predict: The function that scores further rows.
    """

    held_out: Array
    predict: Callable[[Array], Array]


def in_turn(first: Callable[[Any], Array], second: Callable[[Array], Array], rows: Any) -> Array:
    """Apply two functions. A monitor is pickled with its score, and a closure would put bytecode into the pickle."""
    return second(first(rows))


class _LastBlock:
    """A score function that keeps, for each thread, its answer for the last block of rows."""

    def __init__(self, predict: Callable[[Array], Array]) -> None:
        self._predict, self._last = predict, threading.local()

    def __reduce__(self) -> Any:
        return _LastBlock, (self._predict,)

    def __call__(self, rows: Array) -> Array:
        if getattr(self._last, "rows", None) is not rows:
            self._last.scores = self._predict(rows)
            self._last.rows = rows
        return np.asarray(self._last.scores)


def caching_last_block(learner: FittedLearner) -> FittedLearner:
    """Return a learner that works only once when two scores ask it for the same block of rows in turn."""
    return FittedLearner(learner.held_out, _LastBlock(learner.predict))


def on_columns(learner: FittedLearner, columns: slice) -> FittedLearner:
    """Return the learner that takes whole rows, where this one was fitted to some of their columns."""
    return FittedLearner(learner.held_out, partial(in_turn, itemgetter((slice(None), columns)), learner.predict))


def forest(training: TrainingSet, rng: np.random.Generator, *, extra: bool, n_trees: int, leaf: int) -> FittedLearner:
    """Fit a forest, whose score is the log odds of its vote. A training row is scored out of bag.

    Args:
        training: The rows and their labels. A tree draws a bootstrap sample from each label's rows.
        rng: The source of all randomness.
        extra: True for extremely randomised trees that try half of the columns, and False for Breiman's trees.
        n_trees: The number of trees.
        leaf: A node with this many distinct rows, or fewer, is not split.
    """
    classes = training.with_label(0), training.with_label(1)

    def sample(tree_rng: np.random.Generator) -> Array:
        return np.concatenate([rows[tree_rng.integers(len(rows), size=len(rows))] for rows in classes])

    kind, tries = BEST, None
    if extra:
        half_of_the_columns = max(2, training.rows.shape[1] // 2)
        kind, tries = RANDOM, min(half_of_the_columns, MOST_TRIED_COLUMNS)
    grown = grow(
        training.rows, training.labels, sample, rng, kind=kind, n_trees=n_trees, tries=tries, leaf=leaf, out_of_bag=True
    )
    return FittedLearner(_log_odds(grown.out_of_bag), partial(in_turn, grown, _log_odds))


def _log_odds(votes: Array) -> Array:
    return np.asarray(np.log((votes + _LOG_OFFSET) / (1 + _LOG_OFFSET - votes)))


def mid_ranks(values: Array) -> Array:
    """Return each value's rank, counted from 1. Equal values share the mean of their ranks."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    highest_ranks = np.cumsum(counts)
    mean_ranks = highest_ranks - (counts - 1) / 2
    return np.asarray(mean_ranks[inverse])


def in_upper_spreads(scores: Array, reference: Array | None = None) -> Array:
    """Return scores in units of the distance from the median to the upper decile, which a few outliers do not move.

    Those are the quantiles of the `reference` scores, or by default of the scores themselves.
    """
    median, spread = upper_spread(scores if reference is None else reference)
    return np.asarray((scores - median) / spread)


def upper_spread(scores: Array) -> tuple[float, float]:
    """Return the median of some scores, and the unit of `in_upper_spreads`."""
    median, decile = np.quantile(scores, [0.5, 0.9])
    return median, (decile - median) or scores.std() or 1.0


def relevance(training: TrainingSet) -> Array:
    """Return a factor for each column, in proportion to the gap between the mean ranks of the two labels.

    The factors' mean square is 1.
    """
    ranks = np.column_stack([mid_ranks(column) for column in training.rows.T]) / len(training.rows)
    mean_of_ones = ranks[training.with_label(1)].mean(axis=0)
    mean_of_zeros = ranks[training.with_label(0)].mean(axis=0)
    gaps = np.abs(mean_of_ones - mean_of_zeros) + 1e-6  # Never all 0.
    return np.asarray(gaps / np.sqrt(np.mean(gaps**2)))


class KernelBasis:
    """A Nyström basis of a Gaussian kernel, with a column for the intercept.

    Args:
        rows: The rows from which the landmarks are drawn. Their variance sets the kernel's width.
        rng: Draws the landmarks.
        stretch: A factor for each column, or one for all, applied before distances are taken.
        n_landmarks: The largest number of landmarks that are drawn.
        width: The kernel's width, as a share of the mean squared distance between two rows.
        also: The positions of rows that are landmarks in any case.
    """

    def __init__(
        self,
        rows: Array,
        rng: np.random.Generator,
        stretch: Array | float,
        n_landmarks: int,
        width: float = 1.0,
        also: Iterable[int] = (),
    ) -> None:
        stretched = rows * stretch
        self._stretch = stretch
        self._width = width * 2 * stretched.var(axis=0).sum() + 1e-12  # Never 0.
        self._landmarks = stretched[[*rng.choice(len(rows), min(n_landmarks, len(rows)), replace=False), *also]]
        eigenvalues, eigenvectors = np.linalg.eigh(self._similarity(self._landmarks))
        is_kept = eigenvalues > _SMALLEST_EIGENVALUE
        self._whiten = eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])

    def features(self, rows: Array) -> Array:
        """Return the rows in this basis. The last column is the intercept's."""
        similarity = self._similarity(rows * self._stretch)
        return np.column_stack([similarity @ self._whiten, np.full(len(rows), _INTERCEPT)])

    def linear_function(self, coefficients: Array) -> Callable[[Array], Array]:
        """Return the function that gives `features(rows) @ coefficients`, and need not form the features."""
        landmark_weights = self._whiten @ coefficients[:-1]
        intercept = _INTERCEPT * coefficients[-1]
        # One product gives the whole exponent, since -|a - b|^2 = (a, |a|^2, 1) . (2b, -1, -|b|^2).
        landmark_norms = np.square(self._landmarks).sum(axis=1)
        landmark_terms = np.column_stack([2 * self._landmarks, -np.ones(len(landmark_norms)), -landmark_norms])
        return partial(_kernel_sum, self._stretch, landmark_terms.T / self._width, landmark_weights, intercept)

    def _similarity(self, stretched: Array) -> Array:
        """The kernel between each row and each landmark. The table is large, so it is changed in place."""
        table = stretched @ (-2 * self._landmarks.T)
        table += np.square(stretched).sum(axis=1)[:, None]
        table += np.square(self._landmarks).sum(axis=1)
        np.maximum(table, 0, out=table)
        table /= -self._width
        return np.asarray(np.exp(table, out=table))


def _kernel_sum(stretch: Array | float, landmark_terms: Array, weights: Array, intercept: float, rows: Array) -> Array:
    stretched = rows * stretch
    norms = np.einsum("ij,ij->i", stretched, stretched)
    exponents = np.column_stack([stretched, norms, np.ones(len(rows))]) @ landmark_terms
    return np.asarray(np.exp(exponents, out=exponents) @ weights + intercept)


def kernel_logistic(
    training: TrainingSet, rng: np.random.Generator, *, stretch: Array | float, penalty: float
) -> FittedLearner:
    """Fit a logistic regression on a kernel basis by Newton's method. The score is the log odds.

    A training row is left out by one Newton step from the whole fit.

    Args:
        training: The rows and their labels.
        rng: Draws the landmarks.
        stretch: A factor for each column, or one for all, applied before distances are taken.
        penalty: The weight of half the coefficients' squared norm in the loss.
    """
    from scipy.special import expit

    basis = KernelBasis(training.rows, rng, stretch, _LANDMARKS)
    features = basis.features(training.rows)
    row_weights = training.trains.astype(float)
    coefficients = np.zeros(features.shape[1])
    ridge = penalty * np.eye(features.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        chance = expit(features @ coefficients)
        residuals = row_weights * (training.labels - chance)
        curvature = row_weights * chance * (1 - chance)
        weighted = features * np.sqrt(curvature)[:, None]
        hessian = weighted.T @ weighted + ridge
        step = np.linalg.solve(hessian, features.T @ residuals - penalty * coefficients)
        coefficients += step
        if np.abs(step).max() < _NEGLIGIBLE_STEP:
            break
    log_odds = features @ coefficients
    residuals = row_weights * (training.labels - expit(log_odds))
    variances = ((features @ np.linalg.inv(hessian)) * features).sum(axis=1)
    leverages = np.minimum(curvature * variances, _MOST_LEVERAGE)
    held_out = log_odds - residuals * variances / (1 - leverages)
    return FittedLearner(held_out, basis.linear_function(coefficients))


def support_vectors(training: TrainingSet, rng: np.random.Generator) -> FittedLearner:
    """Fit a least-squares support vector machine, in which the two labels have the same total weight.

    It ranks rows by how deep they lie among those with the label 1, where trees only tell whether they lie among them.
    """
    ones, zeros = training.with_label(1), training.with_label(0)
    basis = KernelBasis(training.rows, rng, 1.0, _SVM_LANDMARKS, width=0.5, also=ones[: _SVM_LANDMARKS // 2])
    features = basis.features(training.rows)
    weights, signs = np.zeros(len(features)), 2 * training.labels - 1
    weights[ones], weights[zeros] = 1 / len(ones), 1 / len(zeros)
    inverse = np.linalg.inv((features.T * weights) @ features + _SVM_PENALTY * np.eye(features.shape[1]))
    coefficients = inverse @ (features.T @ (weights * signs))
    leverages = np.minimum(weights * ((features @ inverse) * features).sum(axis=1), _MOST_LEVERAGE)
    held_out = signs - (signs - features @ coefficients) / (1 - leverages)
    return FittedLearner(held_out, basis.linear_function(coefficients))


def distance(
    rows: Array,
    references: Array,
    k: int,
    project: Callable[[Array], Array] = np.asarray,
    dtype: type[np.floating] = np.float32,
) -> FittedLearner:
    """Score a row by the log of its mean distance to the k nearest reference rows, other than itself.

    Args:
        rows: The rows of the training set.
        references: The positions of the reference rows among those.
        k: The number of neighbours. It is lowered if there are too few references.
        project: A map that is applied to all rows before distances are taken.
        dtype: The type in which distances are computed.
    """
    k = max(1, min(k, len(references) - 1))
    # |a - b|^2 = |a|^2 + (a, 1) . (-2b, |b|^2), and only the second term decides which rows are nearest.
    reference_rows = project(rows[references]).astype(dtype)
    reference_norms = np.square(reference_rows).sum(axis=1)
    reference_terms = np.column_stack([-2 * reference_rows, reference_norms]).T.copy()
    score = partial(_log_distance, reference_terms, k, project)
    place_as_reference = np.full(len(rows), -1)
    if len(references) > 1:  # A sole reference has no neighbour but itself.
        place_as_reference[references] = np.arange(len(references))
    return FittedLearner(score(rows, place_as_reference), score)


def _log_distance(
    reference_terms: Array, k: int, project: Callable[[Array], Array], queries: Array, as_reference: Array | None = None
) -> Array:
    """`as_reference` says which reference each query is, and is -1 for one that is none."""
    query_terms = np.ones((len(queries), len(reference_terms)), reference_terms.dtype)
    query_terms[:, :-1] = project(queries)
    squares = np.empty((len(queries), k), reference_terms.dtype)
    for start in range(0, len(queries), _CACHED_ROWS):
        block = slice(start, start + _CACHED_ROWS)
        table = query_terms[block] @ reference_terms
        if as_reference is not None:
            places = as_reference[block]
            table[places >= 0, places[places >= 0]] = np.inf
        squares[block] = smallest(table, k)
    squares += np.square(query_terms[:, :-1]).sum(axis=1)[:, None]
    distances = np.sqrt(np.maximum(squares, 0))
    return np.asarray(np.log(distances.mean(axis=1, dtype=np.float64) + _LOG_OFFSET))


def distance_by_blocks(
    rows: Array, references: Array, k: int, blocks: Sequence[slice], dtype: type[np.floating] = np.float32
) -> FittedLearner:
    """Score a row by its `distance` in the block of columns where that is most unusual, as a smooth maximum."""
    if len(blocks) == 1:
        return distance(rows, references, k, dtype=dtype)
    learners = [on_columns(distance(rows[:, block], references, k, dtype=dtype), block) for block in blocks]
    scales = [upper_spread(np.exp(learner.held_out[references])) for learner in learners]
    held_out = _most_unusual([learner.held_out for learner in learners], scales)
    return FittedLearner(held_out, partial(_in_any_block, [learner.predict for learner in learners], scales))


def _in_any_block(by_block: list[Callable[[Array], Array]], scales: list[tuple[float, float]], rows: Array) -> Array:
    return _most_unusual([predict(rows) for predict in by_block], scales)


def _most_unusual(by_block: list[Array], scales: list[tuple[float, float]]) -> Array:
    spreads = [(np.exp(scores) - median) / spread for scores, (median, spread) in zip(by_block, scales, strict=True)]
    return np.asarray(np.arcsinh(np.logaddexp.reduce(2 * np.array(spreads)) / 4))


def smallest(table: Array, k: int) -> Array:
    """Return the k smallest values of each row of a table, in rising order. The table may be overwritten."""
    if k > _MOST_FOUND_SINGLY:
        partitioned = np.partition(table, k - 1, axis=1)
        return np.sort(partitioned[:, :k], axis=1)
    rows = np.arange(len(table))
    found = np.empty((len(table), k), table.dtype)
    for rank in range(k):
        places = table.argmin(axis=1)
        found[:, rank] = table[rows, places]
        table[rows, places] = np.inf
    return found


def whitening(rows: Array) -> Callable[[Array], Array]:
    """Return the map after which `rows` are uncorrelated, with unit variance wherever they vary."""
    centre = rows.mean(axis=0)
    covariance = (rows - centre).T @ (rows - centre) / len(rows)
    variances, axes = np.linalg.eigh(covariance)
    # A hundredth of the mean variance is added, so that an axis along which nothing varies is not blown up.
    matrix = axes / np.sqrt(np.maximum(variances, 0) + 0.01 * variances.mean() + 1e-12)
    return partial(_whitened, centre, matrix)


def _whitened(centre: Array, matrix: Array, rows: Array) -> Array:
    return np.asarray((rows - centre) @ matrix)
