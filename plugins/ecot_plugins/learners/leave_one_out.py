"""Closed forms of refitting without each row: nearest neighbours, Gaussian kernel densities and ridge regression."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array

_BLOCK_CELLS = 2**20
# A metric whose parameters come from the training rows would change with each row left out.
_FITTED_METRICS = ("mahalanobis", "seuclidean", "precomputed")


def _neighbour_distance(estimator: Any, rows: Array, labels: Array | None) -> Array:
    """A row's neighbours among the others are its neighbours among all rows, less itself."""
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(**{key: getattr(estimator, key) for key in NearestNeighbors().get_params()})
    distances = search.fit(rows).kneighbors()[0]
    summary = {"largest": np.max, "mean": np.mean, "median": np.median}[getattr(estimator, "method", "largest")]
    return np.asarray(summary(distances, axis=1))  # type: ignore[operator]


def _neighbour_vote(estimator: Any, rows: Array, labels: Array | None) -> Array:
    return np.asarray(estimator.fit(rows, labels).predict_proba(None)[:, 1])


def _density(estimator: Any, rows: Array, labels: Array | None) -> Array:
    """Minus the log of the kernel sum over the other rows, which differs from the log density by a constant."""
    from scipy.spatial.distance import cdist
    from scipy.special import logsumexp

    step = max(1, _BLOCK_CELLS // len(rows))

    def block(start: int) -> Array:
        exponents = cdist(rows[start : start + step], rows, "sqeuclidean") / (-2 * estimator.bandwidth**2)
        np.fill_diagonal(exponents[:, start:], -np.inf)
        return -np.asarray(logsumexp(exponents, axis=1))

    return np.concatenate(ecot.threaded(block, range(0, len(rows), step)))


def is_plain_ridge(estimator: Any) -> bool:
    """Whether this is ridge regression with an exact solver, an intercept and no constraint."""
    from sklearn.linear_model import Ridge

    exact = type(estimator) is Ridge and estimator.solver in ("auto", "cholesky", "svd")
    return bool(exact and estimator.fit_intercept and not estimator.positive and estimator.alpha > 0)


def ridge_basis(estimator: Any, rows: Array) -> Callable[[Array], Array]:
    """The map z for which ridge regression on `rows` predicts z(x) . sum_i z(x_i) y_i."""
    centre = rows.mean(axis=0, dtype=np.float64)
    _, singular, axes = np.linalg.svd(rows - centre, full_matrices=False)
    whiten = axes.T / np.sqrt(singular**2 + estimator.alpha)
    return lambda x: np.column_stack([np.einsum("ij,jk->ik", x - centre, whiten), np.full(len(x), len(rows) ** -0.5)])


def _ridge(estimator: Any, rows: Array, labels: Array | None) -> Array:
    """The fit without row i predicts (f_i - h_i y_i) / (1 - h_i) there, where h_i is its leverage."""
    basis, y = ridge_basis(estimator, rows)(rows), np.asarray(labels)
    leverage = np.square(basis).sum(axis=1)
    return np.asarray((np.einsum("ij,j->i", basis, y @ basis) - leverage * y) / (1 - leverage))


def form_of(estimator: Any) -> Callable[[Array, Array | None], Array] | None:
    """The form for an estimator of exactly one of these classes. A subclass may fit otherwise."""
    from sklearn.neighbors import KernelDensity, KNeighborsClassifier, NearestNeighbors

    kind = type(estimator)
    if is_plain_ridge(estimator):
        return partial(_ridge, estimator)
    if kind is KernelDensity:
        plain = (estimator.kernel, estimator.metric, estimator.atol, estimator.rtol) == ("gaussian", "euclidean", 0, 0)
        return partial(_density, estimator) if plain and not isinstance(estimator.bandwidth, str) else None
    if getattr(estimator, "metric", None) in _FITTED_METRICS:
        return None
    if kind is NearestNeighbors or (kind.__module__, kind.__name__) == ("pyod.models.knn", "KNN"):
        return partial(_neighbour_distance, estimator)
    return partial(_neighbour_vote, estimator) if kind is KNeighborsClassifier else None
