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
# The ways in which PyOD's KNN makes one score of the distances to a row's neighbours.
_SUMMARIES: dict[str, Callable[..., Any]] = {"largest": np.max, "mean": np.mean, "median": np.median}


def _neighbour_distance(estimator: Any, rows: Array, labels: Array | None) -> Array:
    """A row's neighbours among the others are its neighbours among all rows, less itself."""
    from sklearn.neighbors import NearestNeighbors

    parameters = {name: getattr(estimator, name) for name in NearestNeighbors().get_params()}
    distances, _ = NearestNeighbors(**parameters).fit(rows).kneighbors()
    summarise = _SUMMARIES[getattr(estimator, "method", "largest")]
    return np.asarray(summarise(distances, axis=1))


def _neighbour_vote(estimator: Any, rows: Array, labels: Array | None) -> Array:
    """Given no rows, scikit-learn predicts each training row from its neighbours among the others."""
    return np.asarray(estimator.fit(rows, labels).predict_proba(None)[:, 1])


def _density(estimator: Any, rows: Array, labels: Array | None) -> Array:
    """Minus the log of the kernel sum over the other rows, which differs from the log density by a constant."""
    from scipy.spatial.distance import cdist
    from scipy.special import logsumexp

    block_size = max(1, _BLOCK_CELLS // len(rows))

    def block(start: int) -> Array:
        squared_distances = cdist(rows[start : start + block_size], rows, "sqeuclidean")
        exponents = squared_distances / (-2 * estimator.bandwidth**2)
        np.fill_diagonal(exponents[:, start:], -np.inf)  # Each row is left out of its own sum.
        return -np.asarray(logsumexp(exponents, axis=1))

    return np.concatenate(ecot.threaded(block, range(0, len(rows), block_size)))


def is_plain_ridge(estimator: Any) -> bool:
    """Tell whether an estimator is ridge regression with an exact solver, an intercept and no constraint."""
    from sklearn.linear_model import Ridge

    if type(estimator) is not Ridge:
        return False
    is_exact = estimator.solver in ("auto", "cholesky", "svd")
    return bool(is_exact and estimator.fit_intercept and not estimator.positive and estimator.alpha > 0)


def ridge_basis(estimator: Any, rows: Array) -> Callable[[Array], Array]:
    """Return the map z for which ridge regression on `rows` predicts z(x) . sum_i z(x_i) y_i, whatever the labels y.

    The estimator, which must pass `is_plain_ridge`, gives the penalty.
    """
    centre = rows.mean(axis=0, dtype=np.float64)
    _, singular_values, axes = np.linalg.svd(rows - centre, full_matrices=False)
    whiten = axes.T / np.sqrt(singular_values**2 + estimator.alpha)

    def basis(new_rows: Array) -> Array:
        # Unlike a matrix product, einsum rounds each row alike wherever it stands, so equal rows stay tied.
        whitened = np.einsum("ij,jk->ik", new_rows - centre, whiten)
        intercept = np.full(len(new_rows), len(rows) ** -0.5)
        return np.column_stack([whitened, intercept])

    return basis


def _ridge(estimator: Any, rows: Array, labels: Array | None) -> Array:
    """The fit without row i predicts (f_i - h_i y_i) / (1 - h_i) there, where f is the whole fit and h the leverage."""
    labels = np.asarray(labels)
    basis = ridge_basis(estimator, rows)(rows)
    fitted = np.einsum("ij,j->i", basis, labels @ basis)
    leverage = np.square(basis).sum(axis=1)
    return np.asarray((fitted - leverage * labels) / (1 - leverage))


def _is_plain_density(estimator: Any) -> bool:
    """Whether a `KernelDensity` is an exact Gaussian one, with a bandwidth that does not depend on the rows."""
    is_gaussian = estimator.kernel == "gaussian" and estimator.metric == "euclidean"
    is_exact = estimator.atol == 0 and estimator.rtol == 0
    return bool(is_gaussian and is_exact and not isinstance(estimator.bandwidth, str))


def form_of(estimator: Any) -> Callable[[Array, Array | None], Array] | None:
    """Return an estimator's leave-one-out form, or None if it has none here.

    The form takes rows and their labels, and gives each row's score from a fit to the other rows.
    Only these very classes have one, since a subclass may fit otherwise.
    """
    from sklearn.neighbors import KernelDensity, KNeighborsClassifier, NearestNeighbors

    kind = type(estimator)
    if is_plain_ridge(estimator):
        return partial(_ridge, estimator)
    if kind is KernelDensity and _is_plain_density(estimator):
        return partial(_density, estimator)
    if getattr(estimator, "metric", None) in _FITTED_METRICS:
        return None
    is_pyod_knn = kind.__module__ == "pyod.models.knn" and kind.__name__ == "KNN"
    if kind is NearestNeighbors or is_pyod_knn:
        return partial(_neighbour_distance, estimator)
    if kind is KNeighborsClassifier:
        return partial(_neighbour_vote, estimator)
    return None
