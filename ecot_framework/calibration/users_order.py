"""Put a calibrator's scores in the order in which the user gave the test rows.

`places[k]` is the place of the user's k-th test row in `Problem.test`.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.evidence import NullShares
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.ranks import Groups, HasACut, RankQuery, Ranks, Scores, Weights, swappable
from ecot_framework.errors import PluginError
from ecot_framework.numerics.arrays import Array, unsorted


def _as_calibrated(sides: Weights | Groups | None, places: Array) -> Any:
    return None if sides is None else type(sides)(sides.calibration, unsorted(sides.test, places))


@attrs.frozen(eq=False)
class _InUsersOrder:
    """Any `Scores`. Each question is put to them in their own order, and the answer is put back in the user's."""

    scores: Scores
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
        ranks = self.scores.answer(RankQuery(question.alpha, levels, weights, groups))
        if ranks.tail.shape != places.shape:
            return ranks  # The step `rank` refuses this, and names the calibrator.

        def reordered(values: Any) -> Any:
            return values[places] if isinstance(values, np.ndarray) and values.shape == places.shape else values

        return attrs.evolve(
            ranks,
            tail=ranks.tail[places],
            total=reordered(ranks.total),
            sizes=tuple(map(reordered, ranks.sizes)),
            selected=reordered(ranks.selected),
            thresholds=reordered(ranks.thresholds),
            scores=reordered(ranks.scores),
        )

    def bag(self, j: int, selected: int | None = None) -> Array:
        return swappable(self.scores).bag(int(self.places[j]), selected)

    def swapped(self, i: int, j: int) -> Scores:
        return _InUsersOrder(swappable(self.scores).swapped(i, int(self.places[j])), self.places)

    def cut(self, alpha: Fraction) -> float | None:
        return self.scores.cut(alpha) if isinstance(self.scores, HasACut) else None


def scores_in_users_order(scores: Scores, places: Array, *, are_pairs: bool) -> Scores:
    """The same scores, whose answers have the test rows in the user's order. A partner stays beside its test row."""
    # A subclass may hold further arrays, which would be left in the other order.
    is_plain = type(scores) is SharedScores and scores.test.shape == places.shape
    if are_pairs and not (is_plain and has_a_score_for_each_test_row(scores)):
        raise PluginError("A calibrator that declares pairs=True must return SharedScores(partners, test rows).")
    if not is_plain:
        return _InUsersOrder(scores, places)
    assert isinstance(scores, SharedScores)
    return SharedScores(scores.calibration[places] if are_pairs else scores.calibration, scores.test[places])


def has_a_score_for_each_test_row(scores: Scores) -> bool:
    """Whether these are plain `SharedScores` with as many calibration scores as test scores."""
    return type(scores) is SharedScores and scores.calibration.shape == scores.test.shape


def _after_a_swap(swapped: Callable[[int, int], NullShares], places: Array, i: int, j: int) -> NullShares:
    return shares_in_users_order(swapped(i, int(places[j])), places)


def shares_in_users_order(shares: NullShares, places: Array) -> NullShares:
    """The same estimates of the share of nulls, with the test rows in the user's order."""
    group = None if shares.group is None else shares.group[places]
    swapped = None if shares.swapped is None else partial(_after_a_swap, shares.swapped, places)
    return attrs.evolve(shares, group=group, swapped=swapped)
