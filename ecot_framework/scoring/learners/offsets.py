"""Keep a large offset, or a tiny unit, from hiding a column from a learner.

Trees compute in float32, and distances are often taken from squares. Either way, 1.7e9 + x loses x. Such a column is
centred on its training rows, which leaves the builder's symmetry as it is.
"""

from typing import Any, Self

import numpy as np

from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse
from ecot_framework.scoring.learners.inspection import ends_frozen, final_of, is_pipeline, last_step, steps_of

# At this ratio of offset to spread, float32 has 256 steps left for a column.
_RATIO = 2.0**16
# The spread that a constant column is taken to have. It is then far from 0 past 2^24, where float32 skips integers.
_SPREAD_OF_A_CONSTANT = 2**24 / _RATIO
# A narrow column is multiplied by at most 2 to this power.
_MOST_DOUBLINGS = 80
_SAMPLED_ROWS = 256
# This is far enough below the largest float32, 3e38, for all that `_drawn_in` makes of larger values to fit.
_LARGEST = 1e33
_BOOSTERS = ("xgboost", "lightgbm", "catboost")
_LIBRARIES = ("sklearn.", "pyod.", *_BOOSTERS)
_TREES = ("sklearn.ensemble", "sklearn.tree", "pyod.models.iforest")
# These distances do not change when a column is shifted.
_METRICS = ("minkowski", "euclidean", "manhattan", "chebyshev", "l1", "l2")


def _is_tree(final: Any) -> bool:
    return type(final).__module__.startswith(_TREES) or getattr(final, "scale_invariant", False)


def _may_be_centred(final: Any) -> bool:
    """A user's own class may read meaning into a value, so it is centred only if it says that it is invariant."""
    module = type(final).__module__
    is_standard = module.startswith(_LIBRARIES) and "naive_bayes" not in module
    return _is_tree(final) or (is_standard and getattr(final, "metric", "l2") in _METRICS)


def _numeric_columns(rows: Rows) -> Array:
    """The positions of the columns of numbers."""
    if is_frame(rows):
        return np.flatnonzero([isinstance(dtype, np.dtype) and dtype.kind in "fi" for dtype in rows.dtypes])
    is_table_of_numbers = isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.dtype.kind in "fi"
    return np.arange(rows.shape[1] if is_table_of_numbers else 0)


def _five_numbers(rows: Rows, columns: Array) -> Array:
    """The minimum, the quartiles and the maximum of each numeric column in a sample of the rows, NaN aside."""
    step = max(1, len(rows) // _SAMPLED_ROWS)
    sample = rows.iloc[::step, columns] if is_frame(rows) else rows[::step]
    ordered = np.sort(np.asarray(sample, np.float64), axis=0)  # NaN comes last.
    n_present = (~np.isnan(ordered)).sum(axis=0)
    last_place = np.maximum(n_present - 1, 0)
    places = np.array([quarter * last_place // 4 for quarter in range(5)])
    return np.take_along_axis(ordered, places, axis=0)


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
        columns = _numeric_columns(X)
        if not len(columns) or not len(X):
            return self
        low, lower_quartile, median, upper_quartile, high = _five_numbers(X, columns)
        with np.errstate(all="ignore"):
            extent = high - low
            spread = np.where(high > low, extent, _SPREAD_OF_A_CONSTANT)
            spread = np.where(upper_quartile > lower_quartile, upper_quartile - lower_quartile, spread)
            is_far = np.abs(median) > _RATIO * spread
            # scikit-learn's trees take values within 1e-7 of each other as equal.
            is_narrow = self.stretch & (high > low) & (extent < 1 / _RATIO)
        for place in np.flatnonzero(is_far | is_narrow):
            centre = median[place] if is_far[place] else 0.0
            # A power of 2 rounds nothing. This one brings the column's extent near to 1.
            doublings = -np.round(np.log2(extent[place])) if is_narrow[place] else 0
            factor = 2.0 ** min(doublings, _MOST_DOUBLINGS)
            self.changes_.append((int(columns[place]), float(centre), float(factor)))
        return self

    def transform(self, X: Rows) -> Rows:
        """Return the rows with those changes. They are copied only if there is one."""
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
    logarithmic = np.sign(values) * _LARGEST * (1 + np.log(sizes / _LARGEST))
    return np.where(sizes > _LARGEST, logarithmic, values)


def within_float32(estimator: Any, rows: Rows) -> Rows:
    """Return the rows with any value that float32 cannot hold drawn in, if the estimator is made of trees."""
    final = final_of(estimator)
    is_of_trees = _is_tree(final) or type(final).__module__.startswith(_BOOSTERS)
    if not is_of_trees or not (is_frame(rows) or is_sparse(rows) or isinstance(rows, np.ndarray)):
        return rows
    if is_frame(rows):
        for column in _numeric_columns(rows).tolist():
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
    """Return the fitted step that an estimator needs before it sees these rows, or None if it needs none."""
    final = final_of(estimator)
    if ends_frozen(estimator) or not _may_be_centred(final):
        return None
    step = Recentred(stretch=_is_tree(final)).fit(rows)
    return step if step.changes_ else None


def with_recentring(estimator: Any, rows: Rows) -> Any:
    """Return an unfitted estimator with the step that `recentring` gives for these rows, if it gives one.

    In a pipeline, which is changed in place, that step comes after the user's transformers. If any of those lie deeper,
    where it cannot follow them, it is left out.
    """
    step = recentring(estimator, rows)
    if step is None:
        return estimator
    from sklearn.pipeline import Pipeline

    last = last_step(estimator) if is_pipeline(estimator) else estimator
    deeper_transformers, _ = steps_of(last)
    if deeper_transformers:
        return estimator
    if is_pipeline(estimator):
        estimator.steps = [*estimator.steps[:-1], ("ecot-recentred", step), estimator.steps[-1]]
        return estimator
    return Pipeline([("ecot-recentred", step), ("learner", estimator)])
