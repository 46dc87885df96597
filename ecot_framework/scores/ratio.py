"""Scores that are a ratio of ranks, as in ECOT-oc and Integ, in O(N log N)."""

from fractions import Fraction
from functools import partial

import attrs
import numpy as np

from ecot_framework.arrays import Array
from ecot_framework.levels import slope
from ecot_framework.scores.measures import Answer, Level, Question
from ecot_framework.scores.per_row import RowScore, RowScores


def ratio(numerator: Array, count: Array) -> Array:
    """A ratio of integers. Division rounds correctly, so below 2^26 it keeps their exact order and their ties."""
    with np.errstate(divide="ignore"):
        return np.asarray(numerator / count)


@attrs.frozen(eq=False)
class RatioScores:
    """S^(j)(x) = numerator(x) / #{i in C + j: s0(x) <= s0(X_i)}. The first `n` rows calibrate, the rest are tested."""

    s0: Array
    numerator: Array
    n: int
    reusable = True

    def answer(self, question: Question) -> Answer:
        """See `Scores.answer`."""
        from ecot_framework.scores import sweeps

        n, m = self.n, len(self.s0) - self.n
        order = np.argsort(self.s0)
        s0, numerator, is_test = self.s0[order], self.numerator[order], order >= n
        count = n - np.searchsorted(s0[~is_test], s0)
        values = ratio(numerator, count), ratio(numerator, count + 1)
        back = np.empty_like(order)
        back[order] = np.arange(n + m)
        if question.weights is not None:
            return RowScores(partial(self._row, values[0][back], values[1][back]), m, refits=False).answer(question)
        distinct, ranks = np.unique(-np.concatenate(values), return_inverse=True)
        stops = np.append(np.flatnonzero(s0[1:] != s0[:-1]) + 1, n + m)
        sweep = ranks[: n + m], ranks[n + m :], is_test, stops, len(distinct)
        tail = sweeps.ratio_tails(*sweep)[back[n:]]

        def sizes(level: Level, value: Fraction) -> Array:
            return sweeps.ratio_sizes(*sweep, *slope(value, n + 1, m), level.spare, level.everyone)[back[n:]]  # type: ignore[no-any-return]

        return Answer(tail, n + 1, tuple(lv.by_group(tail, n + 1, partial(sizes, lv)) for lv in question.levels))

    def _row(self, high: Array, low: Array, j: int) -> RowScore:
        scores = np.where(self.s0 <= self.s0[self.n + j], low, high)
        return RowScore.of(scores[: self.n], scores[self.n :], j)
