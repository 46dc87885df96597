"""The paper's two forests on compiled trees, for studies of many replicates. They take dense rows."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, OutlierMixin

import ecot_framework as ecot
from ecot_plugins import compatibility
from ecot_plugins.learners import ensemble, trees


def _dense(rows: Any) -> ecot.Array:
    return np.asarray(rows.toarray() if hasattr(rows, "toarray") else rows)


class _Forest(BaseEstimator):  # type: ignore[misc]
    scale_invariant = True  # So the core may centre and rescale a column that float32 would blur.

    def __init__(self, n_estimators: int = 500, random_state: int | None = None) -> None:
        self.n_estimators = n_estimators
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(compatibility.current_forest_state(state))


class FastForest(ClassifierMixin, _Forest):  # type: ignore[misc]
    """Breiman's forest for labels 0 and 1: bootstrap samples, the best Gini split of sqrt(d) columns, pure leaves."""

    def fit(self, X: Any, y: Any) -> Self:
        """Grow the trees on the rows `X` with the labels `y`, and return the forest."""

        def bootstrap(tree_rng: np.random.Generator) -> ecot.Array:
            return tree_rng.integers(len(y), size=len(y))

        rng = np.random.default_rng(self.random_state)
        self.classes_ = np.arange(2)
        self.ensemble_ = ensemble.grow(
            _dense(X), np.asarray(y), bootstrap, rng, kind=trees.BEST, n_trees=self.n_estimators
        )
        return self

    def predict_proba(self, X: Any) -> ecot.Array:
        """Return the trees' mean vote for the labels 0 and 1, in two columns."""
        votes = self.ensemble_(_dense(X))
        return np.column_stack([1 - votes, votes])


class FastIsolationForest(OutlierMixin, _Forest):  # type: ignore[misc]
    """The isolation forest of Liu, Ting and Zhou, with 256 rows a tree."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Grow the trees on the rows `X`, and return the forest."""
        rng = np.random.default_rng(self.random_state)
        self.ensemble_ = ensemble.isolate(_dense(X), rng, n_trees=self.n_estimators)
        return self

    def score_samples(self, X: Any) -> ecot.Array:
        """Return the mean depth at which each row is isolated. It is large for an inlier, as in scikit-learn."""
        return self.ensemble_(_dense(X))
