"""The default classifier: a random forest of scikit-learn's trees, grown so that threads help."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import check_array

import ecot_framework as ecot

_BLOCK = 16384


class RandomForest(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Breiman's forest for labels 0 and 1, with `RandomForestClassifier`'s settings.

    That class clones and validates each tree while it holds the GIL, so a second core gains nothing on small data.
    On 0/1 labels a regression tree makes the splits of a Gini tree, with fewer checks.
    """

    def __init__(self, n_estimators: int = 500, random_state: int | None = None) -> None:
        self.n_estimators = n_estimators
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Grow each tree on a bootstrap sample."""
        rows = check_array(X, accept_sparse="csc", dtype=np.float32, order="F")
        labels, size = np.asarray(y, np.float64), rows.shape[0]

        def grow(seed: int) -> Any:
            counts = np.bincount(np.random.default_rng(seed).integers(size, size=size), minlength=size)
            tree = DecisionTreeRegressor(max_features="sqrt", random_state=seed)
            with config_context(skip_parameter_validation=True, assume_finite=True):
                return tree.fit(rows, labels, counts.astype(np.float64), check_input=False).tree_

        seeds = np.random.default_rng(self.random_state).integers(2**31, size=self.n_estimators).tolist()
        self.classes_, self.trees_ = np.arange(2), ecot.threaded(grow, seeds)
        return self

    def predict_proba(self, X: Any) -> ecot.Array:
        """The trees' mean vote. Threads take blocks of rows, so their number changes no bit of the sum."""

        def block(start: int) -> ecot.Array:
            rows = X[start : start + _BLOCK]
            rows = rows.tocsr().astype(np.float32) if sparse.issparse(rows) else np.array(rows, np.float32, order="C")
            return sum((tree.predict(rows)[:, 0] for tree in self.trees_), np.zeros(rows.shape[0]))

        votes = np.concatenate(ecot.threaded(block, range(0, X.shape[0], _BLOCK))) / len(self.trees_)
        return np.column_stack([1 - votes, votes])
