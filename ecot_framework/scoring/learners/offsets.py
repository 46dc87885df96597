"""Keep a large offset, or a tiny unit, from hiding a column from a learner.

Trees compute in float32, and distances are often taken from squares. Either way, 1.7e9 + x loses x. Such a column is
centred on its training rows, which leaves the builder's symmetry as it is.
"""

from typing import Any, Self

import numpy as np

from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse
from ecot_framework.scoring.learners.anatomy import ends_frozen, final_of, is_pipeline, steps_of

# At this ratio of offset to spread, float32 has 256 steps left for a column.
_RATIO = 2.0**16
_SAMPLE = 256
_LARGEST = 1e33
_LIBRARIES = ("sklearn.", "pyod.", "xgboost", "lightgbm", "catboost")
_TREES = ("sklearn.ensemble", "sklearn.tree", "pyod.models.iforest")
_METRICS = ("minkowski", "euclidean", "manhattan", "chebyshev", "l1", "l2")


def _is_tree(final: Any) -> bool:
    return type(final).__module__.startswith(_TREES) or getattr(final, "scale_invariant", False)


def _may_be_centred(final: Any) -> bool:
    """A user's own class may read meaning into a value, so it is centred only if it says that it is invariant."""
    module = type(final).__module__
    is_standard = module.startswith(_LIBRARIES) and "naive_bayes" not in module
    return _is_tree(final) or (is_standard and getattr(final, "metric", "l2") in _METRICS)


def _numeric(rows: Rows) -> Array:
    """The positions of the columns of numbers."""
    if is_frame(rows):
        return np.flatnonzero([isinstance(dtype, np.dtype) and dtype.kind in "fi" for dtype in rows.dtypes])
    return np.arange(rows.shape[1] if not is_sparse(rows) and rows.ndim == 2 and rows.dtype.kind in "fi" else 0)


class Recentred:
    """Centres the columns that are far from 0 for their spread. With `stretch`, it also widens the narrowest ones."""

    def __init__(self, stretch: bool = False) -> None:
        self.stretch = stretch

    def __sklearn_tags__(self) -> Any:
        from sklearn.preprocessing import FunctionTransformer

        return FunctionTransformer().__sklearn_tags__()

    def fit(self, X: Rows, y: object = None) -> Self:
        """Find the columns to change, as a list of (position, centre, factor)."""
        self.changes_: list[tuple[int, float, float]] = []
        if not (is_frame(X) or isinstance(X, np.ndarray)) or not len(X) or not len(columns := _numeric(X)):
            return self
        step = max(1, len(X) // _SAMPLE)
        ordered = np.sort(np.asarray(X.iloc[::step, columns] if is_frame(X) else X[::step], np.float64), axis=0)
        last = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0)
        places = np.arange(5)[:, None] * last // 4
        low, lower, centre, upper, high = np.take_along_axis(ordered, places, axis=0)
        with np.errstate(all="ignore"):
            spread = np.where(upper > lower, upper - lower, np.where(high > low, high - low, 2**24 / _RATIO))
            is_far = np.abs(centre) > _RATIO * spread
            # scikit-learn's trees take values within 1e-7 of each other as equal.
            is_narrow = self.stretch & (high > low) & (high - low < 1 / _RATIO)
        for k in np.flatnonzero(is_far | is_narrow):
            factor = 2.0 ** min(-np.round(np.log2(high[k] - low[k])), 80) if is_narrow[k] else 1.0
            self.changes_.append((int(columns[k]), float(centre[k] * is_far[k]), float(factor)))
        return self

    def transform(self, X: Rows) -> Rows:
        """The rows, copied only if a column changes."""
        if not self.changes_:
            return X
        rows: Rows = X.copy() if is_frame(X) else np.array(X, np.float64)
        for column, centre, factor in self.changes_:
            if is_frame(rows):
                rows.isetitem(column, (rows.iloc[:, column] - centre) * factor)
            else:
                rows[:, column] = (rows[:, column] - centre) * factor
        return rows


def _drawn_in(values: Array) -> Array:
    """Values past `_LARGEST` grow only as their logarithm does, which keeps their order."""
    sizes = np.maximum(np.abs(values), _LARGEST)
    return np.where(sizes > _LARGEST, np.sign(values) * _LARGEST * (1 + np.log(sizes / _LARGEST)), values)


def within_float32(estimator: Any, rows: Rows) -> Rows:
    """The rows, with any value that float32 cannot hold drawn in, if the estimator is made of trees."""
    final = final_of(estimator)
    is_of_trees = _is_tree(final) or type(final).__module__.startswith(("xgboost", "lightgbm", "catboost"))
    if not is_of_trees or not (is_frame(rows) or is_sparse(rows) or isinstance(rows, np.ndarray)):
        return rows
    if is_frame(rows):
        for column in _numeric(rows).tolist():
            if (rows.iloc[:, column].abs() > _LARGEST).any():
                rows = rows.copy(deep=False)
                rows.isetitem(column, _drawn_in(rows.iloc[:, column].to_numpy()))
        return rows
    values = rows.data if is_sparse(rows) else rows
    if values.dtype != np.float64 or not values.size or max(values.max(), -values.min()) <= _LARGEST:
        return rows
    if not is_sparse(rows):
        return _drawn_in(rows)
    rows = rows.copy()
    rows.data = _drawn_in(rows.data)
    return rows


def recentring(estimator: Any, rows: Rows) -> Recentred | None:
    """The fitted step that an estimator needs before it sees these rows, if it needs one."""
    final = final_of(estimator)
    if ends_frozen(estimator) or not _may_be_centred(final):
        return None
    step = Recentred(stretch=_is_tree(final)).fit(rows)
    return step if step.changes_ else None


def with_recentring(estimator: Any, rows: Rows) -> Any:
    """An unfitted estimator, with that step if it needs it. In a pipeline it comes last, after the user's own steps."""
    if (step := recentring(estimator, rows)) is None:
        return estimator
    from sklearn.pipeline import Pipeline

    if is_pipeline(estimator) and not steps_of(estimator.steps[-1][1])[0]:
        estimator.steps = [*estimator.steps[:-1], ("ecot-recentred", step), estimator.steps[-1]]
        return estimator
    return estimator if steps_of(estimator)[0] else Pipeline([("ecot-recentred", step), ("learner", estimator)])
