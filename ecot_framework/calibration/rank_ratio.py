"""Scores that are a ratio of ranks, as in ECOT-oc and Integ, in O(N log N).

Each test row j has its own score function. But the score that it gives a row x takes only two values, by whether
s0(x) <= s0(X_j), where s0 is the score of the nulls' detector. So if the test rows are visited in the order of s0, each
row's value changes only once. Whether a threshold passes depends on a sum over the rows above it, in which test rows
count positively and calibration rows negatively. A segment tree keeps these sums, and so BH's cut, up to date as the
values change. A value that lies below more than about alpha n calibration rows can never pass, and is left out of it.
"""

from fractions import Fraction
from functools import partial

import attrs
import numpy as np

from ecot_framework.calibration.per_row import RowScore, RowScores
from ecot_framework.calibration.ranks import Level, RankQuery, Ranks
from ecot_framework.numerics import sweeps
from ecot_framework.numerics.arrays import Array, ratio, unsorted
from ecot_framework.numerics.levels import slope


@attrs.frozen(eq=False)
class RatioScores:
    """S^(j)(x) = numerator(x) / #{i in C + j: s0(x) <= s0(X_i)}. The first `n` rows calibrate, the rest are tested."""

    s0: Array
    numerator: Array
    n: int
    reusable = True

    def answer(self, question: RankQuery) -> Ranks:
        """See `Scores.answer`."""
        n, m = self.n, len(self.s0) - self.n
        order = np.argsort(self.s0)
        s0, numerator, is_test = self.s0[order], self.numerator[order], order >= n
        count = n - np.searchsorted(s0[~is_test], s0)
        # Under S^(j), a row has the low score if j counts in its denominator, and otherwise the high one.
        high, low = ratio(numerator, count), ratio(numerator, count + 1)
        if question.weights is not None or question.groups is not None:
            row = partial(self._row, unsorted(high, order), unsorted(low, order))
            return RowScores(row, m, refits=False).answer(question)
        stops = np.append(np.flatnonzero(s0[1:] != s0[:-1]) + 1, n + m)
        # A p-value counts calibration rows alone, so their values are the only ranks that it needs.
        floors = np.sort(-low[~is_test])
        steps = np.unique(np.append(-high[~is_test], floors))
        before = np.searchsorted(steps, -high[~is_test])
        after = np.searchsorted(steps, -low, "right") - 1
        tail = unsorted(sweeps.ratio_tails(before, after, is_test, stops, len(steps)), order)[n:]

        def thresholds(allowed: Array) -> Array:
            room, beaten = np.append(np.zeros(n, np.int64), allowed - 1)[order], np.searchsorted(steps, -low)
            counts = sweeps.ratio_thresholds(before, after, beaten, room, is_test, stops, len(steps))
            within, above = (unsorted(count, order)[n:] for count in counts)
            return np.where(tail <= allowed, within + 1, np.where(above == 0, tail, np.inf))

        def sizes(level: Level, value: Fraction) -> Array:
            a, b = slope(value, n + 1, m)
            # Below this many calibration rows no threshold can pass, so all lower values share the last rank.
            deepest = a * (m + 1) // b + level.spare
            values = -np.append(high, low)
            could_pass = values < floors[deepest] if deepest < n else np.ones(len(values), bool)
            distinct, inverse = np.unique(values[could_pass], return_inverse=True)
            ranks = np.full(len(values), len(distinct), np.int32)
            ranks[could_pass] = inverse
            sweep = ranks[: n + m], ranks[n + m :], is_test, stops, len(distinct) + 1
            return unsorted(sweeps.ratio_sizes(*sweep, a, b, level.spare, level.everyone), order)[n:]

        all_sizes = tuple(level.by_group(tail, n + 1, partial(sizes, level)) for level in question.levels)
        ranks = Ranks(tail, n + 1, all_sizes)
        return attrs.evolve(question.with_thresholds(ranks, thresholds), scores=unsorted(low, order)[n:])

    def bag(self, j: int, selected: int | None = None) -> Array:
        """See `Scores`."""
        rows = np.append(np.arange(self.n), self.n + j)
        s0 = self.s0[rows]
        return ratio(self.numerator[rows], len(rows) - np.searchsorted(np.sort(s0), s0))

    def swapped(self, i: int, j: int) -> "RatioScores":
        """See `Scores`."""
        order = np.arange(len(self.s0))
        order[[i, self.n + j]] = self.n + j, i
        return RatioScores(self.s0[order], self.numerator[order], self.n)

    def _row(self, high: Array, low: Array, j: int) -> RowScore:
        scores = np.where(self.s0 <= self.s0[self.n + j], low, high)
        return RowScore.of(scores[: self.n], scores[self.n :], j)
