"""A score for each test row, ranked one row at a time, so that no m x m array exists."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from ecot_framework.calibration.ranks import RankQuery, Ranks, Scores
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compute import each_row
from ecot_framework.numerics.levels import SLACK, slope
from ecot_framework.numerics.reals import numbers


def _scores(values: object) -> Array:
    return numbers(values, "scores for a test row")


@attrs.frozen(eq=False)
class RowScore:
    """What row j is compared with: the terms of the paper's permutation p-values.

    Attributes:
        reference: S_sigma(X_sigma(j)), for each permutation or each equally large class of them.
        holders: For each of those, the calibration row that stood in j's place, or n for j itself.
        own: S^(j)(X_j).
        others: The other test rows' scores: their median over the permutations, if they vary.
        selected: The name of the candidate that served the row, if there was a choice.
    """

    reference: Array = attrs.field(converter=_scores)
    holders: Array
    own: float
    others: Array = attrs.field(converter=_scores)
    selected: str | None = None

    @classmethod
    def of(cls, calibration: Array, test: Array, j: int, selected: str | None = None) -> "RowScore":
        """From the scores that a calibration-symmetric S^(j) gives to every row."""
        reference = np.append(calibration, test[j])
        return cls(reference, np.arange(len(reference)), test[j], np.delete(test, j), selected)


class _RowRanks(NamedTuple):
    """One test row's entries of `Ranks`."""

    tail: float
    total: float
    sizes: list[int]
    selected: str | None
    threshold: float


@attrs.frozen(eq=False)
class RowScores:
    """Calls `row(j)` for each of `n_test` rows: in worker processes, if it `refits` and `n_jobs` asks for them.

    If no new fit is needed for it, `swap(i, j)` gives the scores with calibration row i and test row j exchanged.
    """

    row: Callable[[int], RowScore]
    n_test: int
    refits: bool = True
    swap: Callable[[int, int], Scores] | None = None
    reusable = False

    def answer(self, question: RankQuery) -> Ranks:
        """See `Scores.answer`."""
        one = partial(self._rank, question)
        rows: Iterable[_RowRanks] = each_row(one, self.n_test) if self.refits else map(one, range(self.n_test))
        tails, totals, sizes, names, thresholds = zip(*rows, strict=True)
        total = int(totals[0]) if question.weights is None else np.array(totals)
        ranks = Ranks(np.array(tails), total, tuple(np.array(sizes, np.int64).T))
        if any(level.thresholds for level in question.levels):
            ranks = attrs.evolve(ranks, thresholds=np.array(thresholds))
        if None in names:
            return ranks
        candidates, selected = np.unique(names, return_inverse=True)
        return attrs.evolve(ranks, selected=selected, candidates=tuple(candidates.tolist()))

    def bag(self, j: int, selected: int | None = None) -> Array:
        """See `Scores`."""
        return self.row(j).reference

    def swapped(self, i: int, j: int) -> Scores:
        """See `Scores`."""
        if self.swap is None:
            raise InputError("This tester swaps rows, and a score that is refitted for each row cannot be swapped.")
        return self.swap(i, j)

    def _rank(self, question: RankQuery, j: int) -> _RowRanks:
        row, m, weights = self.row(j), self.n_test, question.weights
        order = np.argsort(row.reference)
        reference = row.reference[order]
        if weights is None:
            mass = np.arange(len(order), -1, -1)
        else:
            each = np.append(weights.calibration, weights.test[j])[row.holders[order]]
            mass = np.append(np.cumsum(each[::-1], dtype=np.longdouble)[::-1], 0).astype(np.float64)
        tail, total = mass[np.searchsorted(reference, row.own)], mass[0]
        copies = len(order) / (row.holders.max() + 1)
        ranks = np.arange(2, m + 1)
        others, sizes = None, []
        threshold = tail if row.own >= reference[-1] else np.inf
        for level in question.levels:
            value = level.values[0 if level.group is None else level.group[j]]
            line = float(value) * (total + level.padding * copies)
            if not level.everyone and tail > line * SLACK:
                sizes.append(0)
                continue
            if others is None:
                others = mass[np.searchsorted(reference, np.sort(row.others))][::-1]
            if weights is None:
                a, b = slope(value, int(total), m)
                passing = (others - level.spare * int(copies)) * b <= a * ranks
            else:
                passing = others <= (line * ranks / m + level.spare * total * copies / len(order)) * SLACK
            sizes.append(int(ranks[passing].max(initial=1)))
            allowed = a * sizes[-1] // b if weights is None else line * SLACK * sizes[-1] / m
            if level.thresholds and tail <= allowed:
                steps = mass[np.searchsorted(reference, reference)]
                threshold = steps[steps <= allowed].max(initial=tail)
        if weights is not None:
            tail, total, threshold = tail / copies, total / copies, threshold / copies
        return _RowRanks(tail, total, sizes, row.selected, threshold)
