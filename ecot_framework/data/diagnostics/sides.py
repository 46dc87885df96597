"""The rows that the checks compare, and the test that most of them use.

Nothing is known of the non-nulls, so a surplus of test rows anywhere proves nothing. A shortfall does: if a share BULK
of the test rows are null, a region that holds a share q of the known nulls holds BULK * q of the test rows or more.
"""

import functools

import attrs
import numpy as np

from ecot_framework.data.inputs import Data
from ecot_framework.data.precision import BULK
from ecot_framework.errors import listed
from ecot_framework.numerics.arrays import Array, Rows, is_sparse, stack

FEWEST_ROWS = 20
_SAMPLE = 2000
_COLUMNS = 500
# Regions between these quantiles of the nulls: both tails at several depths, and the middle.
_LOW = np.array([0, 0, 0, 0, 0.5, 0.65, 0.8, 0.9, 0.25])
_HIGH = np.array([0.1, 0.2, 0.35, 0.5, 1, 1, 1, 1, 0.75])


def dense(rows: Rows) -> Array:
    """The first `_COLUMNS` columns, as an array of float64."""
    rows = rows[:, :_COLUMNS]
    return np.asarray(rows.toarray() if is_sparse(rows) else rows, np.float64)


def some_of(size: int, most: int) -> Array:
    """Up to `most` positions in rising order, picked by a fixed rule that follows no pattern in the data."""
    return np.arange(size) if size <= most else np.sort(np.random.default_rng(0).choice(size, most, replace=False))


def sample(rows: Rows) -> Array:
    """Up to `_SAMPLE` rows, in their order."""
    return dense(rows if rows.shape[0] <= _SAMPLE else rows[some_of(rows.shape[0], _SAMPLE)])


@attrs.frozen(eq=False, slots=False)
class Sides:
    """Two sets of rows that the guarantee takes to be exchangeable, but for the non-nulls among the test rows.

    `all_null` and `all_test` are whole and in the user's order. `null` and `test` are samples of them.
    """

    all_null: Rows
    all_test: Rows
    labels: list[str]

    @classmethod
    def of(cls, data: Data) -> "Sides":
        """The known nulls and the test rows. With a response, all labelled rows stand for the nulls."""
        null, test, groups = data.null, data.test, data.side.groups
        n_null, n_non_null, n_test = data.sizes
        known = np.arange(n_null)
        if data.labelled_order is not None:
            known = np.argsort(data.labelled_order)
            null = stack(data.null, data.non_null)[known]
        if groups is None or not n_test:
            return cls(null, test, data.labels)
        of_null, of_test = groups[known], groups[n_null + n_non_null :]
        group = largest_group(of_null, of_test)
        return cls(null[of_null == group], test[of_test == group], data.labels)

    @functools.cached_property
    def null(self) -> Array:
        """A sample of the nulls."""
        return sample(self.all_null)

    @functools.cached_property
    def test(self) -> Array:
        """A sample of the test rows."""
        return sample(self.all_test)

    @functools.cached_property
    def sorted_null(self) -> Array:
        """That sample of the nulls, with each column sorted."""
        return np.sort(self.null, axis=0)

    def null_quantile(self, share: float) -> Array:
        """Each column's quantile among the nulls."""
        return np.asarray(self.sorted_null[int(share * (len(self.null) - 1))])

    def scaled(self, rows: Array) -> Array:
        """Dense rows with each column centred and scaled by the nulls, and its wild values drawn in."""
        spread = self.null_quantile(0.9) - self.null_quantile(0.1)
        spread = np.where(spread > 0, spread, self.null_quantile(1) - self.null_quantile(0))
        with np.errstate(all="ignore"):
            scaled = (rows - self.null_quantile(0.5)) / np.where(spread > 0, spread, np.inf)
        return np.asarray(np.nan_to_num(scaled.clip(-3, 3).astype(np.float32), copy=False))

    def named(self, columns: Array | list[int]) -> str:
        """The user's names for some columns."""
        return listed(dict.fromkeys(repr(self.labels[column]) for column in columns))


def largest_group(of_null: Array, of_test: Array) -> int:
    """Rows need only be exchangeable within a group, so only the one with most rows on both sides is looked at."""
    size = max(of_null.max(), of_test.max()) + 1
    return int(np.minimum(np.bincount(of_null, minlength=size), np.bincount(of_test, minlength=size)).argmax())


@np.errstate(all="ignore")
def surprise(nulls: Array | float, n: int, tests: Array | float, m: int) -> Array:
    """-log of a bound on the chance that a region holds so few of m test rows, beside so many of n nulls.

    Given the region's total, its count of test rows is at least binomial, and Chernoff's bound applies.
    """
    total = np.maximum(nulls + tests, 1)
    seen, expected = tests / total, BULK * m / (BULK * m + n)
    of_tests = seen * np.log(np.maximum(seen, 1e-300) / expected)
    of_nulls = (1 - seen) * np.log(np.maximum(1 - seen, 1e-300) / (1 - expected))
    return np.asarray(total * (of_tests + of_nulls) * (seen < expected))


def shortfall(null: Array, test: Array) -> Array:
    """For each column, the largest `surprise` of a few regions between quantiles of the nulls."""
    n, m = len(null), len(test)
    columns = np.sort(null.T, axis=1)
    low = np.where(_LOW > 0, columns[:, (_LOW * (n - 1)).astype(int)], -np.inf)[:, :, None]
    high = np.where(_HIGH < 1, columns[:, (_HIGH * (n - 1)).astype(int)], np.inf)[:, :, None]
    nulls, tests = (
        np.count_nonzero((rows >= low) & (rows <= high), axis=2)
        for rows in (columns[:, None], np.ascontiguousarray(test.T)[:, None])
    )
    return np.asarray(surprise(nulls, n, tests, m).max(axis=1))
