"""The default classifier: a random forest of scikit-learn's trees, grown so that threads help."""

import functools
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import check_array

import ecot_framework as ecot

_BLOCK = 16384


def _tree(rows: Any, labels: ecot.Array, seed: int, **options: bool) -> Any:
    size = len(labels)
    counts = np.bincount(np.random.default_rng(seed).integers(size, size=size), minlength=size)
    tree = DecisionTreeRegressor(max_features="sqrt", random_state=seed)
    with config_context(skip_parameter_validation=True, assume_finite=True):
        return tree.fit(rows, labels, sample_weight=counts.astype(np.float64), **options)


def _bare_tree(rows: Any, labels: ecot.Array, seed: int) -> Any:
    """The same tree without its checks, by means that scikit-learn does not promise to keep."""
    return _tree(rows, labels, seed, check_input=False).tree_


def _as_float32(rows: Any) -> Any:
    return rows.tocsr().astype(np.float32) if sparse.issparse(rows) else np.array(rows, np.float32, order="C")


@functools.cache
def _bare_trees_work() -> bool:
    """Whether a bare tree predicts exactly what the public one does, in this version of scikit-learn."""
    dense = np.random.default_rng(0).normal(size=(40, 4)).clip(0).astype(np.float32, order="F")
    labels = 1.0 * (dense[:, 0] > dense[:, 1])
    try:
        for rows in (dense, sparse.csc_matrix(dense)):
            bare, public = (grow(rows, labels, 0).predict(_as_float32(rows)) for grow in (_bare_tree, _tree))
            if not np.array_equal(bare.reshape(-1), public):
                return False
    except Exception:  # Whatever has changed, the public means still serve.
        return False
    return True


class RandomForest(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Breiman's forest for labels 0 and 1, with `RandomForestClassifier`'s settings.

    That class clones and validates each tree while it holds the GIL, so a second core gains nothing on small data.
    On 0/1 labels a regression tree makes the splits of a Gini tree, with fewer checks.
    """

    scale_invariant = True

    def __init__(self, n_estimators: int = 500, random_state: int | None = None) -> None:
        self.n_estimators = n_estimators
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Grow each tree on a bootstrap sample."""
        rows = check_array(X, accept_sparse="csc", dtype=np.float32, order="F")
        grow = functools.partial(_bare_tree if _bare_trees_work() else _tree, rows, np.asarray(y, np.float64))
        seeds = np.random.default_rng(self.random_state).integers(2**31, size=self.n_estimators).tolist()
        self.classes_, self.trees_ = np.arange(2), ecot.threaded(grow, seeds)
        return self

    def predict_proba(self, X: Any) -> ecot.Array:
        """The trees' mean vote. Threads take blocks of rows, so their number changes no bit of the sum."""

        def block(start: int) -> ecot.Array:
            rows = _as_float32(X[start : start + _BLOCK])
            return sum((tree.predict(rows).reshape(-1) for tree in self.trees_), np.zeros(rows.shape[0]))

        votes = np.concatenate(ecot.threaded(block, range(0, X.shape[0], _BLOCK))) / len(self.trees_)
        return np.column_stack([1 - votes, votes])
