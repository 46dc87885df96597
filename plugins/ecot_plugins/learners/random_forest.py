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

_ROWS_IN_A_BLOCK = 16384


def _grow_tree(rows: Any, labels: ecot.Array, seed: int) -> DecisionTreeRegressor:
    """Fit one tree to a bootstrap sample, which is given to it as the number of times that each row was drawn."""
    n_rows = len(labels)
    drawn = np.random.default_rng(seed).integers(n_rows, size=n_rows)
    counts = np.bincount(drawn, minlength=n_rows).astype(np.float64)
    tree = DecisionTreeRegressor(max_features="sqrt", random_state=seed)
    # The forest has checked the rows once, so each tree need not.
    with config_context(skip_parameter_validation=True, assume_finite=True):
        return tree.fit(rows, labels, sample_weight=counts)


def _as_float32(rows: Any) -> Any:
    """The rows in the form that a tree reads, so that they are converted once for all trees."""
    if sparse.issparse(rows):
        return rows.tocsr().astype(np.float32)
    return np.array(rows, np.float32, order="C")


class RandomForest(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Breiman's forest for labels 0 and 1, with `RandomForestClassifier`'s settings.

    That class clones and validates each tree while it holds the GIL, so a second core gains nothing on small data.
    On 0/1 labels a regression tree makes the splits of a Gini tree, with fewer checks.
    """

    scale_invariant = True  # So the core may centre and rescale a column that float32 would blur.

    def __init__(self, n_estimators: int = 500, random_state: int | None = None) -> None:
        self.n_estimators = n_estimators
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Grow each tree on a bootstrap sample of the rows `X` with the labels `y`, and return the forest."""
        rows = check_array(X, accept_sparse="csc", dtype=np.float32, order="F")
        labels = np.asarray(y, np.float64)
        seeds = np.random.default_rng(self.random_state).integers(2**31, size=self.n_estimators).tolist()
        self.classes_ = np.arange(2)
        self.trees_ = ecot.threaded(functools.partial(_grow_tree, rows, labels), seeds)
        return self

    def predict_proba(self, X: Any) -> ecot.Array:
        """Return the trees' mean vote for the labels 0 and 1, in two columns."""

        def sum_for_block(start: int) -> ecot.Array:
            rows = _as_float32(X[start : start + _ROWS_IN_A_BLOCK])
            totals = np.zeros(rows.shape[0])
            with config_context(assume_finite=True):
                for tree in self.trees_:
                    totals += tree.predict(rows).reshape(-1)  # A tree from an earlier release's pickle gives a column.
            return totals

        # Threads take blocks of rows. Each row's sum keeps its order, so their number changes no bit.
        totals = np.concatenate(ecot.threaded(sum_for_block, range(0, X.shape[0], _ROWS_IN_A_BLOCK)))
        votes = totals / len(self.trees_)
        return np.column_stack([1 - votes, votes])
