"""Show a tester the test rows in the order that the user gave, while the calibrator keeps its anonymous order.

`places[k]` is the place of the user's k-th test row in `Problem.test`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs

from ecot_framework.calibration.evidence import NullShares
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.ranks import Groups, RankQuery, Ranks, Scores, Weights
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, unsorted


def with_test_rows_at(sides: Any, places: Array) -> Any:
    """`Weights` or `Groups`, with those of the test rows taken at `places`. None stays None."""
    return None if sides is None else type(sides)(sides.calibration, sides.test[places])


def _as_calibrated(sides: Weights | Groups | None, places: Array) -> Any:
    return None if sides is None else type(sides)(sides.calibration, unsorted(sides.test, places))


@attrs.frozen(eq=False)
class _InUsersOrder:
    """Any `Scores`. Each question is put to them in their own order, and the answer is put back in the user's."""

    scores: Any
    places: Array

    @property
    def reusable(self) -> bool:
        return bool(self.scores.reusable)

    def answer(self, question: RankQuery) -> Ranks:
        places = self.places
        levels = tuple(
            level if level.group is None else attrs.evolve(level, group=unsorted(level.group, places))
            for level in question.levels
        )
        weights, groups = _as_calibrated(question.weights, places), _as_calibrated(question.groups, places)
        ranks: Ranks = self.scores.answer(RankQuery(question.alpha, levels, weights, groups))
        if ranks.tail.shape != places.shape:
            return ranks  # Whoever asked refuses this, and names the calibrator.

        def reordered(values: Any) -> Any:
            return values[places] if getattr(values, "shape", ()) == places.shape else values

        by_row = {
            name: reordered(getattr(ranks, name)) for name in ("tail", "total", "selected", "thresholds", "scores")
        }
        return attrs.evolve(ranks, sizes=tuple(map(reordered, ranks.sizes)), **by_row)

    def bag(self, j: int, selected: int | None = None) -> Any:
        return self._for_swaps("bag")(int(self.places[j]), selected)

    def swapped(self, i: int, j: int) -> Scores:
        return _InUsersOrder(self._for_swaps("swapped")(i, int(self.places[j])), self.places)

    def cut(self, alpha: Any) -> float | None:
        return self.scores.cut(alpha) if hasattr(self.scores, "cut") else None

    def _for_swaps(self, name: str) -> Any:
        if not hasattr(self.scores, name):
            raise InputError("This tester swaps rows, and these scores would need new fits for that. Use another one.")
        return getattr(self.scores, name)


def scores_in_users_order(scores: Scores, places: Array) -> Scores:
    """The same scores, whose answers have the test rows in the user's order."""
    if type(scores) is SharedScores and scores.test.shape == places.shape:
        return SharedScores(scores.calibration, scores.test[places])
    return _InUsersOrder(scores, places)


def are_pairs(scores: Any, places: Array) -> bool:
    """Whether there is one calibration score for each test score, so that the two may belong together."""
    return type(scores) is SharedScores and scores.calibration.shape == scores.test.shape == places.shape


def pairs_in_users_order(scores: Any, places: Array) -> Scores:
    """Such scores in the user's order, with each calibration score still beside its test score."""
    return SharedScores(scores.calibration[places], scores.test[places])


def _after_a_swap(swapped: Callable[[int, int], NullShares], places: Array, i: int, j: int) -> Any:
    return shares_in_users_order(swapped(i, int(places[j])), places)


def shares_in_users_order(shares: NullShares | None, places: Array) -> Any:
    """The same estimates of the share of nulls, with the test rows in the user's order. None stays None."""
    if shares is None:
        return None
    group = None if shares.group is None else shares.group[places]
    swapped = None if shares.swapped is None else partial(_after_a_swap, shares.swapped, places)
    return attrs.evolve(shares, group=group, swapped=swapped)
