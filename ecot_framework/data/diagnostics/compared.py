"""The rows that the checks compare, and the test that most of them use.

Nothing is known of the non-nulls, so a surplus of test rows anywhere proves nothing. A shortfall does: if a share BULK
of the test rows are null, a region that holds a share q of the known nulls holds BULK * q of the test rows or more.
"""

import functools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from ecot_framework.data.encoded import Data, source_of
from ecot_framework.data.schema.precision import BULK
from ecot_framework.data.schema.uses import EMBEDDED, Use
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


@functools.lru_cache(maxsize=16)
def some_positions(size: int, most: int) -> Array:
    """Up to `most` of `size` positions, in rising order. A fixed rule picks them, which follows no pattern."""
    positions = np.arange(size) if size <= most else np.sort(np.random.default_rng(0).choice(size, most, replace=False))
    positions.flags.writeable = False
    return positions


def sorted_columns(rows: Array) -> Array:
    """A line for each column of a matrix, with its values in rising order."""
    columns = np.array(rows.T, order="C")
    columns.sort()
    return columns


def column_means(rows: Array) -> Array:
    """What `rows.mean(axis=0)` gives, which takes several times as long for narrow rows."""
    return np.asarray(np.ones(len(rows)) @ rows / len(rows))


def column_deviations(rows: Array) -> Array:
    """The same for `rows.std(axis=0)`."""
    centred = rows - rows[0]  # So a constant column gives exactly 0, and a large mean costs no digits.
    return np.asarray(np.sqrt(np.abs(np.einsum("ij,ij->j", centred, centred) / len(rows) - column_means(centred) ** 2)))


def sample(rows: Rows) -> Array:
    """Up to `_SAMPLE` rows in their order, as `dense` gives them."""
    if rows.shape[0] > _SAMPLE:
        rows = rows[some_positions(rows.shape[0], _SAMPLE)]
    return dense(rows)


def standardised(rows: Array) -> Array:
    """A matrix with each column centred and scaled. A constant one becomes 0."""
    spread = column_deviations(rows)
    return np.asarray((rows - column_means(rows)) / np.where(spread > 0, spread, np.inf))


@attrs.frozen(eq=False, slots=False)
class ComparedRows:
    """Two sets of rows that the guarantee takes to be exchangeable, but for the non-nulls among the test rows.

    Attributes:
        all_null: All the nulls, in the user's order. `null` is a sample of them.
        all_test: All the test rows, in the user's order. `test` is a sample of them.
        labels: For each column, the name of the user's column that it was made from.
        uses: How each of the user's columns was encoded.
    """

    all_null: Rows
    all_test: Rows
    labels: list[str]
    uses: Mapping[str, Use] = attrs.field(factory=dict)

    @classmethod
    def of(cls, data: Data) -> "ComparedRows":
        """The known nulls and the test rows. With a response, all labelled rows stand for the nulls."""
        null, test, groups = data.null, data.test, data.side.groups
        n_null, n_non_null, n_test = data.sizes
        null_rows = np.arange(n_null)
        if data.labelled_order is not None:
            null_rows = np.argsort(data.labelled_order)
            null = stack(data.null, data.non_null)[null_rows]
        if groups is None or not n_test:
            return cls(null, test, data.labels, data.uses)
        null_groups, test_groups = groups[null_rows], groups[n_null + n_non_null :]
        group = largest_group(null_groups, test_groups)
        return cls(null[null_groups == group], test[test_groups == group], data.labels, data.uses)

    @functools.cached_property
    def null(self) -> Array:
        """A sample of the nulls."""
        return sample(self.all_null)

    @functools.cached_property
    def test(self) -> Array:
        """A sample of the test rows."""
        return sample(self.all_test)

    @functools.cached_property
    def null_columns(self) -> Array:
        """The `sorted_columns` of that sample of the nulls."""
        return sorted_columns(self.null)

    @functools.cached_property
    def test_columns(self) -> Array:
        """Those of the test rows."""
        return sorted_columns(self.test)

    @functools.cached_property
    def has_ties(self) -> Array:
        """For each column, whether a value repeats within either side's sample."""
        null, test = self.null_columns, self.test_columns
        return np.asarray((null[:, 1:] == null[:, :-1]).any(axis=1) | (test[:, 1:] == test[:, :-1]).any(axis=1))

    @property
    def is_whole(self) -> bool:
        """Whether the samples have all rows."""
        return bool(max(self.all_null.shape[0], self.all_test.shape[0]) <= _SAMPLE)

    def null_quantile(self, share: float) -> Array:
        """Each column's quantile among the nulls."""
        return np.ascontiguousarray(self.null_columns[:, int(share * (len(self.null) - 1))])

    def clipped(self, rows: Array) -> Array:
        """Dense rows with each column held between the nulls' 10% and 90% points."""
        clipped = np.maximum(rows, self.null_quantile(0.1))
        return np.asarray(np.minimum(clipped, self.null_quantile(0.9), out=clipped))

    @functools.cached_property
    def standard_null(self) -> Array:
        """The sample of the nulls, clipped and then standardised."""
        return standardised(self.clipped(self.null))

    @np.errstate(all="ignore")
    def scaled(self, rows: Array) -> Array:
        """Dense rows with each column centred and scaled by the nulls, and clipped to the range from -3 to 3."""
        spread = self.null_quantile(0.9) - self.null_quantile(0.1)
        spread = np.where(spread > 0, spread, self.null_quantile(1) - self.null_quantile(0))
        scaled = rows - self.null_quantile(0.5)
        scaled *= np.where(spread > 0, 1 / spread, 0)
        narrow = scaled.astype(np.float32)
        # Unlike `clip`, these two also remove the NaN that an overflow may have left.
        return np.asarray(np.fmax(np.fmin(narrow, 3, out=narrow), -3, out=narrow))

    @functools.cached_property
    def is_as_given(self) -> Array:
        """For each sampled column, whether it holds the user's own numbers, so that a message may quote them."""
        return are_as_given(self.labels[:_COLUMNS], self.uses)

    def named(self, columns: Array | list[int]) -> str:
        """Some columns in the user's terms, as in "column 'fare', 'tip'"."""
        return in_words([self.labels[column] for column in columns], self.uses)


def are_as_given(labels: Sequence[str], uses: Mapping[str, Use]) -> Array:
    """Which encoded columns are the user's numbers, and no dates, flags, n-grams, features or filled-in medians."""
    if not uses:
        return np.ones(len(labels), bool)
    of_columns = (uses.get(source_of(label, uses)) for label in labels)
    return np.array([use is not None and use.is_as_given for use in of_columns], bool)


def in_words(labels: Sequence[str], uses: Mapping[str, Use]) -> str:
    """The user's columns that are behind some encoded ones."""
    if EMBEDDED in uses.values():
        return "a feature from embed="
    return f"column {listed(dict.fromkeys(repr(source_of(label, uses)) for label in labels))}"


def largest_group(null_groups: Array, test_groups: Array) -> int:
    """The group with the most rows on both sides. Rows are exchangeable only within a group, so one is looked at."""
    n_groups = max(null_groups.max(), test_groups.max()) + 1
    n_nulls = np.bincount(null_groups, minlength=n_groups)
    n_tests = np.bincount(test_groups, minlength=n_groups)
    return int(np.minimum(n_nulls, n_tests).argmax())


@np.errstate(all="ignore")
def surprise(nulls_inside: Array | float, n_null: int, tests_inside: Array | float, n_test: int) -> Array:
    """-log of a bound on the chance that a region holds so few of the test rows, beside so many of the nulls.

    Given the region's total, its count of test rows is at least binomial, and Chernoff's bound applies: the total times
    the Kullback-Leibler divergence of the observed share of test rows from the expected one.
    """
    total = np.maximum(nulls_inside + tests_inside, 1)
    observed = tests_inside / total
    expected = BULK * n_test / (BULK * n_test + n_null)
    if not np.any(observed < expected):
        return np.zeros(np.shape(observed))
    test_term = observed * np.log(np.maximum(observed, 1e-300) / expected)
    null_term = (1 - observed) * np.log(np.maximum(1 - observed, 1e-300) / (1 - expected))
    return np.where(observed < expected, total * (test_term + null_term), 0.0)


def shortfall(null_columns: Array, test_columns: Array) -> Array:
    """From two sides' `sorted_columns`: each one's largest `surprise` in a few regions between the nulls' quantiles."""
    n_null, n_test = null_columns.shape[1], test_columns.shape[1]
    first, last = (_LOW * (n_null - 1)).astype(int), (_HIGH * (n_null - 1)).astype(int)
    edges = np.hstack([null_columns[:, first], np.nextafter(null_columns[:, last], np.inf)])

    def count_inside(columns: Array) -> Array:
        below = np.array([column.searchsorted(its_edges) for column, its_edges in zip(columns, edges, strict=True)])
        below_low, up_to_high = below[:, : len(first)], below[:, len(first) :]
        return np.asarray(np.where(_HIGH < 1, up_to_high, columns.shape[1]) - np.where(_LOW > 0, below_low, 0))

    has_ties = (null_columns[:, 1:] == null_columns[:, :-1]).any()
    nulls_inside = count_inside(null_columns) if has_ties else last - first + 1
    return np.asarray(surprise(nulls_inside, n_null, count_inside(test_columns), n_test).max(axis=1))
