"""One score for every test row: all p-values and all |R_j| from one sort."""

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
    """The scores of the calibration and test rows, where S^(j) is the same for every j. Takes O(N log N)."""

    calibration: Array = attrs.field(converter=_calibration)
    test: Array = attrs.field(converter=_test)
    reusable = True

    def answer(self, question: RankQuery) -> Ranks:
        """See `Scores.answer`."""
        return attrs.evolve(self._ranks(question), scores=self.test)

    def _ranks(self, question: RankQuery) -> Ranks:
        if not len(self.test):
            return Ranks(
                np.zeros(0, np.int64), len(self.calibration) + 1, (np.zeros(0, np.int64),) * len(question.levels)
            )
        if question.groups is not None:
            if question.weights is None and not any(lv.spare or lv.group is not None for lv in question.levels):
                return grouped_ranks(self.calibration, self.test, question.groups, question)
            return RowScores(partial(RowScore.of, self.calibration, self.test), len(self.test), False).answer(question)
        order = np.argsort(self.test)[::-1].copy()
        test = self.test[order]
        if question.weights is not None:
            return self._weighted(order, test, question.weights, question)
        n, m = len(self.calibration), len(test)
        rising = np.sort(self.calibration)
        above = n - np.searchsorted(rising, test[::-1])[::-1]
        tail = unsorted(above + 1, order)
        if not question.levels:
            return Ranks(tail, n + 1, ())
        # Each distinct test score t is a threshold, with `reached` test scores and `above` calibration scores >= t.
        reached = np.append(np.flatnonzero(test[1:] != test[:-1]) + 1, m)
        above = above[reached - 1]

        def sizes(level: Level, value: Fraction) -> Array:
            a, b = slope(value, n + 1, m)
            # At or below S_j, row j counts as a calibration row. Above S_j it only adds its own zero p-value.
            lowest = reached[(above + 1 - level.spare) * b <= a * reached].max(initial=0)
            result = np.zeros(m, np.int64)
            if level.everyone:
                higher = np.maximum.accumulate(((above - level.spare) * b <= a * (reached + 1)) * reached)
                result = np.repeat(np.append(0, higher[:-1]) + 1, np.diff(reached, prepend=0))
            result[:lowest] = lowest
            return unsorted(result, order)

        ranks = Ranks(tail, n + 1, tuple(lv.by_group(tail, n + 1, partial(sizes, lv)) for lv in question.levels))
        return question.with_thresholds(ranks, partial(self._thresholds, rising[::-1], None, tail))

    def _thresholds(self, falling: Array, weights: Weights | None, tail: Array, allowed: Array) -> Array:
        """The bag's weight at the lowest score that is allowed. The calibration weights are in `falling` order."""
        result = np.where(self.test >= falling[0], tail, np.inf)
        passing = np.flatnonzero(tail <= allowed)
        own = weights.test[passing] if weights else 1
        ends = np.flatnonzero(np.append(falling[1:] != falling[:-1], True))
        steps = np.append(0, sweeps.running_total(weights.calibration)[ends] if weights else ends + 1)
        reached = steps[np.maximum(np.searchsorted(steps, allowed[passing] - own, "right") - 1, 0)]
        result[passing] = np.maximum(reached + own, tail[passing])
        return result

    def bag(self, j: int, selected: int | None = None) -> Array:
        """See `Scores`."""
        return np.append(self.calibration, self.test[j])

    def swapped(self, i: int, j: int) -> "SharedScores":
        """See `Scores`."""
        return SharedScores(*exchanged(self.calibration, self.test, i, j))

    def _weighted(self, order: Array, test: Array, weights: Weights, question: RankQuery) -> Ranks:
        ranked = np.argsort(self.calibration)[::-1]
        falling, in_order = self.calibration[ranked], Weights(weights.calibration[ranked], weights.test)
        above, mass = sweeps.weight_above(falling, in_order.calibration, test)
        own = weights.test[order]
        tail, total = unsorted(above + own, order), mass + weights.test

        def sizes(level: Level, value: Fraction) -> Array:
            step, spare = float(value) * SLACK / len(test), level.spare * SLACK / (len(ranked) + 1)
            found = sweeps.weighted_sizes(test, above, own, mass, step, spare, level.padding, level.everyone)
            # Usually only the first few rows pass, and scattering the others' zeros would cost more than the sweep.
            passing, result = np.flatnonzero(found != 0), np.zeros(len(found), np.int64)
            result[order[passing]] = found[passing]
            return result

        ranks = Ranks(tail, total, tuple(lv.by_group(tail, total, partial(sizes, lv)) for lv in question.levels))
        return question.with_thresholds(ranks, partial(self._thresholds, falling, in_order, tail))
