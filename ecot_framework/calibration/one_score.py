"""One score for every test row: all p-values and all |R_j| from one sort.

`numerics/sweeps.py` derives the counts. Without weights, each of its two cases is one pass in integers. A selection
needs two more counts, from the paper's Section B.1. The regularised count follows from the plain one. The refined
p-value, (c - 1) / n for a row of rank c, needs one more pass that ignores one calibration row. Storey's estimate may
differ by row, but takes few values, and the pass runs once for each among the rows that could be reported.
"""

import math
from fractions import Fraction
from functools import partial

import attrs
import numpy as np

from ecot_framework.calibration.grouped import grouped_ranks
from ecot_framework.calibration.per_row import RowScore, RowScores
from ecot_framework.calibration.ranks import Level, RankQuery, Ranks, Weights, exchanged
from ecot_framework.numerics import sweeps
from ecot_framework.numerics.arrays import Array, unsorted
from ecot_framework.numerics.levels import SLACK, slope
from ecot_framework.numerics.reals import numbers


def _calibration(values: object) -> Array:
    return numbers(values, "calibration scores")


def _test(values: object) -> Array:
    return numbers(values, "test scores")


@attrs.frozen(eq=False)
class SharedScores:
    """One score for all rows, so that S^(j) is the same for every test row j. Ranking them takes O(N log N).

    Attributes:
        calibration: The scores of the calibration rows, in the order of `Problem.calibration`.
        test: The scores of the test rows, in the order of `Problem.test`.
    """

    calibration: Array = attrs.field(converter=_calibration)
    test: Array = attrs.field(converter=_test)
    reusable = True

    def answer(self, question: RankQuery) -> Ranks:
        """See `Scores.answer`."""
        return attrs.evolve(self._ranks(question), scores=self.test)

    def bag(self, j: int, selected: int | None = None) -> Array:
        """See `Scores`."""
        return np.append(self.calibration, self.test[j])

    def swapped(self, i: int, j: int) -> "SharedScores":
        """See `Scores`."""
        return SharedScores(*exchanged(self.calibration, self.test, i, j))

    def cut(self, alpha: Fraction) -> float:
        """See `Scores`."""
        n = len(self.calibration)
        rank = math.floor(alpha * (n + 1))
        if not 1 <= rank <= n:
            return math.inf if rank < 1 else -math.inf
        return float(np.partition(self.calibration, n - rank)[n - rank])

    def _ranks(self, question: RankQuery) -> Ranks:
        if not len(self.test):
            nothing = np.zeros(0, np.int64)
            return Ranks(nothing, len(self.calibration) + 1, tuple(nothing for _ in question.levels))
        if question.groups is not None:
            has_plain_levels = all(not level.spare and level.group is None for level in question.levels)
            if question.weights is None and has_plain_levels:
                return grouped_ranks(self.calibration, self.test, question.groups, question)
            row = partial(RowScore.of, self.calibration, self.test)
            return RowScores(row, len(self.test), refits=False).answer(question)
        order = np.argsort(self.test)[::-1].copy()
        if question.weights is not None:
            return self._weighted(order, question.weights, question)
        return self._unweighted(order, question)

    def _unweighted(self, order: Array, question: RankQuery) -> Ranks:
        """`order` sorts the test scores from the highest down."""
        test, rising = self.test[order], np.sort(self.calibration)
        n, m = len(rising), len(test)
        above = n - np.searchsorted(rising, test[::-1])[::-1]
        tail = unsorted(above + 1, order)
        if not question.levels:
            return Ranks(tail, n + 1, ())
        # Each distinct test score t is a threshold, with `reached` test scores and `above` calibration scores >= t.
        reached = np.append(np.flatnonzero(test[1:] != test[:-1]) + 1, m)
        above = above[reached - 1]

        def sizes_at(level: Level, value: Fraction) -> Array:
            a, b = slope(value, n + 1, m)
            sizes = np.zeros(m, np.int64)
            if level.everyone:
                # At a threshold above S_j, row j only adds its own p-value of 0.
                passes_above = (above - level.spare) * b <= a * (reached + 1)
                most_reached = np.maximum.accumulate(np.where(passes_above, reached, 0))
                sizes = np.repeat(np.append(0, most_reached[:-1]) + 1, np.diff(reached, prepend=0))
            # At or below S_j, row j counts as a calibration row.
            passes_below = (above + 1 - level.spare) * b <= a * reached
            n_rejected = reached[passes_below].max(initial=0)
            sizes[:n_rejected] = n_rejected
            return unsorted(sizes, order)

        sizes = tuple(level.by_group(tail, n + 1, partial(sizes_at, level)) for level in question.levels)
        return question.with_thresholds(Ranks(tail, n + 1, sizes), partial(self._thresholds, rising[::-1], None, tail))

    def _weighted(self, order: Array, weights: Weights, question: RankQuery) -> Ranks:
        """`order` sorts the test scores from the highest down."""
        test, test_weights = self.test[order], weights.test[order]
        calibration_order = np.argsort(self.calibration)[::-1]
        falling = self.calibration[calibration_order]
        sorted_weights = Weights(weights.calibration[calibration_order], weights.test)
        above, calibration_weight = sweeps.weight_above(falling, sorted_weights.calibration, test)
        tail, total = unsorted(above + test_weights, order), calibration_weight + weights.test

        def sizes_at(level: Level, value: Fraction) -> Array:
            step = float(value) * SLACK / len(test)
            spare = level.spare * SLACK / (len(falling) + 1)
            in_order = sweeps.weighted_sizes(
                test, above, test_weights, calibration_weight, step, spare, level.padding, level.everyone
            )
            # Usually only the first few rows pass, and scattering the others' zeros would cost more than the sweep.
            passing, sizes = np.flatnonzero(in_order != 0), np.zeros(len(test), np.int64)
            sizes[order[passing]] = in_order[passing]
            return sizes

        sizes = tuple(level.by_group(tail, total, partial(sizes_at, level)) for level in question.levels)
        find_thresholds = partial(self._thresholds, falling, sorted_weights, tail)
        return question.with_thresholds(Ranks(tail, total, sizes), find_thresholds)

    def _thresholds(self, falling: Array, weights: Weights | None, tail: Array, allowed: Array) -> Array:
        """The bag's weight at the lowest score that is allowed. The calibration weights are in `falling` order."""
        thresholds = np.where(self.test >= falling[:1].max(initial=-np.inf), tail, np.inf)
        passing = np.flatnonzero(tail <= allowed)
        test_weight = weights.test[passing] if weights else 1
        last_of_ties = np.flatnonzero(np.append(falling[1:] != falling[:-1], True))[: len(falling)]
        weight_down_to = sweeps.running_total(weights.calibration)[last_of_ties] if weights else last_of_ties + 1
        steps = np.append(0, weight_down_to)
        last_that_fits = np.maximum(np.searchsorted(steps, allowed[passing] - test_weight, "right") - 1, 0)
        thresholds[passing] = np.maximum(steps[last_that_fits] + test_weight, tail[passing])
        return thresholds
