"""A score for each test row, ranked one row at a time, so that no m x m array exists."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from ecot_framework.calibration.ranks import Groups, RankQuery, Ranks, Scores, Weights
from ecot_framework.errors import InputError
from ecot_framework.numerics import sweeps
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
        calibration: With groups, where `reference` covers only j's own: every calibration row's score, as in `others`.
    """

    reference: Array = attrs.field(converter=_scores)
    holders: Array
    own: float
    others: Array = attrs.field(converter=_scores)
    selected: str | None = None
    calibration: Array | None = None

    @classmethod
    def of(cls, calibration: Array, test: Array, j: int, selected: str | None = None) -> "RowScore":
        """Make one from the scores that a calibration-symmetric S^(j) gives to every row.

        Args:
            calibration: The calibration rows' scores under S^(j).
            test: All test rows' scores under S^(j).
            j: The place of the row among the test rows.
            selected: The name of the candidate that served the row, if there was a choice.
        """
        reference = np.append(calibration, test[j])
        return cls(reference, np.arange(len(reference)), test[j], np.delete(test, j), selected)


class _RowRanks(NamedTuple):
    """One test row's entries of `Ranks`."""

    tail: float
    total: float
    sizes: list[int]
    selected: str | None
    threshold: float
    score: float


@attrs.frozen(eq=False)
class RowScores:
    """A score of its own for each test row.

    Attributes:
        row: Takes the place j of a test row, and returns its `RowScore`.
        n_test: The number of test rows.
        refits: Whether `row` fits a model, and so is worth worker processes if `n_jobs` asks for them.
        swap: If that needs no new fit, `swap(i, j)` gives the scores with calibration row i and test row j exchanged.
    """

    row: Callable[[int], RowScore]
    n_test: int
    refits: bool = True
    swap: Callable[[int, int], Scores] | None = None
    reusable = False

    def answer(self, question: RankQuery) -> Ranks:
        """See `Scores.answer`."""
        rank = partial(self._rank, question)
        rows: Iterable[_RowRanks] = each_row(rank, self.n_test) if self.refits else map(rank, range(self.n_test))
        tails, totals, sizes, names, thresholds, scores = zip(*rows, strict=True)
        total = int(totals[0]) if question.weights is None and question.groups is None else np.array(totals)
        ranks = Ranks(np.array(tails), total, tuple(np.array(sizes, np.int64).T), scores=np.array(scores))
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
        if question.groups is not None:
            return _rank_in_group(self.row(j), question, question.groups, j)
        return _rank_among_all(self.row(j), question, self.n_test, j)


def _weight_from(weights: Array) -> Array:
    """For each place, the sum of the weights from there on; and then 0."""
    return np.append(sweeps.running_total(np.array(weights[::-1], np.float64))[::-1], 0)


def _rank_among_all(row: RowScore, question: RankQuery, m: int, j: int) -> _RowRanks:
    """Row j's p-value and sizes, with no groups. Without weights every comparison is made in integers."""
    weights = question.weights
    order = np.argsort(row.reference)
    reference = row.reference[order]
    # weight_from[k] is the weight of the reference scores from the k-th lowest up.
    if weights is None:
        weight_from = np.arange(len(order), -1, -1)
    else:
        in_order = np.append(weights.calibration, weights.test[j])[row.holders[order]]
        weight_from = _weight_from(in_order)
    tail, total = weight_from[np.searchsorted(reference, row.own)], weight_from[0]
    # With whole permutations, each row of the bag stands in j's place this many times.
    copies = len(order) / (row.holders.max() + 1)
    ranks = np.arange(2, m + 1)
    tails_of_others, sizes = None, []
    threshold = tail if row.own >= reference[-1] else np.inf
    for level in question.levels:
        value = level.values[0 if level.group is None else level.group[j]]
        line = float(value) * (total + level.padding * copies)
        if not level.everyone and tail > line * SLACK:
            sizes.append(0)
            continue
        if tails_of_others is None:
            tails_of_others = weight_from[np.searchsorted(reference, np.sort(row.others))][::-1]
        if weights is None:
            a, b = slope(value, int(total), m)
            passes = (tails_of_others - level.spare * int(copies)) * b <= a * ranks
        else:
            spare_weight = level.spare * total * copies / len(order)
            passes = tails_of_others <= (line * ranks / m + spare_weight) * SLACK
        size = int(ranks[passes].max(initial=1))
        sizes.append(size)
        allowed = a * size // b if weights is None else line * SLACK * size / m
        if level.thresholds and tail <= allowed:
            steps = weight_from[np.searchsorted(reference, reference)]
            threshold = steps[steps <= allowed].max(initial=tail)
    if weights is not None:
        tail, total, threshold = tail / copies, total / copies, threshold / copies
    return _RowRanks(tail, total, sizes, row.selected, threshold, row.own)


def _shares_in_groups(scores: Array, others: Array, weights: Weights, groups: Groups) -> Array:
    """The p-values of test rows among the calibration rows of their own groups."""
    values, ranks = np.unique(np.append(-scores, -others), return_inverse=True)
    keys = np.append(groups.calibration, groups.test).astype(np.int64) * len(values) + ranks
    order = np.argsort(keys[: len(scores)])
    ordered, first = keys[order], groups.test.astype(np.int64) * len(values)
    mass = np.append(0, sweeps.running_total_by_group(weights.calibration[order], ordered // len(values)))
    start = np.searchsorted(ordered, first)
    reached, end = np.searchsorted(ordered, keys[len(scores) :], "right"), np.searchsorted(ordered, first + len(values))
    above, total = (np.where(stop > start, mass[stop], 0) for stop in (reached, end))
    return _share(above + weights.test, total + weights.test)


def _share(part: Array, whole: Any) -> Array:
    """A bag with no weight gives the p-value 1."""
    return np.asarray(np.divide(part, whole, out=np.ones(np.shape(part)), where=whole > 0))


def _rank_in_group(row: RowScore, question: RankQuery, groups: Groups, j: int) -> _RowRanks:
    """Row j's bag is its group's. In R_j, that group's rows are ranked in it, and the others in their own groups."""
    n, m = len(groups.calibration), len(groups.test)
    weights = question.weights or Weights(np.ones(n), np.ones(m))
    in_bag = np.append(groups.calibration == groups.test[j], True)[row.holders]
    order = np.flatnonzero(in_bag)[np.argsort(row.reference[in_bag])]
    reference = row.reference[order]
    in_order = np.append(weights.calibration, weights.test[j])[row.holders[order]]
    weight_from = _weight_from(in_order)
    shares = _share(weight_from, weight_from[0])
    p_value = shares[np.searchsorted(reference, row.own)]
    threshold = p_value if row.own >= reference[-1] else np.inf
    others, sizes = None, []
    for level in question.levels:
        line = float(level.values[0 if level.group is None else level.group[j]]) * SLACK
        if not level.everyone and p_value > line:
            sizes.append(0)
            continue
        if others is None:
            calibration = row.reference[:n] if row.calibration is None else row.calibration
            other_groups = Groups(groups.calibration, np.delete(groups.test, j))
            other_weights = Weights(weights.calibration, np.delete(weights.test, j))
            in_their_groups = _shares_in_groups(calibration, row.others, other_weights, other_groups)
            in_this_bag = shares[np.searchsorted(reference, row.others)]
            others = np.sort(np.where(other_groups.test == groups.test[j], in_this_bag, in_their_groups))
        ranks = np.arange(2, m + 1)
        sizes.append(int(ranks[others * m <= line * ranks].max(initial=1)))
        if level.thresholds and p_value * m <= line * sizes[-1]:
            steps = shares[np.searchsorted(reference, reference)]
            threshold = steps[steps * m <= line * sizes[-1]].max(initial=p_value)
    return _RowRanks(p_value, 1.0, sizes, row.selected, threshold, row.own)
