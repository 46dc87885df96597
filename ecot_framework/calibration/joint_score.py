"""The scores of a run, if it has any, under which calibration nulls and null test rows are interleaved at random."""

from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.rank_ratio import RatioScores
from ecot_framework.calibration.ranks import Groups, HasCandidates
from ecot_framework.numerics.arrays import Array


@attrs.frozen(eq=False)
class JointScore:
    """The scores of the calibration nulls, and of the test rows in the user's order. A selection sets `name`."""

    calibration: Array
    test: Array
    name: str | None = None

    @property
    def nulls_above(self) -> Array:
        """For each test row, how many calibration nulls score at or above it."""
        return np.asarray(len(self.calibration) - np.searchsorted(np.sort(self.calibration), self.test))


def joint_scores_of(
    scores: Any, is_null: Array | slice, order: Array | slice, name: str | None = None
) -> tuple[JointScore, ...]:
    """The scores themselves, or else those of their `candidates()` at any depth, in an order that no row has changed.

    `is_null` picks the nulls among the calibration rows, and `order` puts the test rows as the user had them.
    """
    if isinstance(scores, SharedScores):
        return (JointScore(scores.calibration[is_null], scores.test[order], name),)
    candidates = scores.candidates() if isinstance(scores, HasCandidates) else ()
    return tuple(joint for own, each in candidates for joint in joint_scores_of(each, is_null, order, own or name))


@attrs.frozen(eq=False)
class Rankings:
    """Every score of a run that ranks calibration nulls and test rows together. They describe it, and prove nothing.

    Attributes:
        scores: For each, those of the calibration nulls and those of the test rows.
        rows: Each calibration null's position among the nulls as the user passed them.
        groups: The groups of the same rows, if there are any.
    """

    scores: tuple[tuple[Array, Array], ...]
    rows: Array
    groups: Groups | None = None


def _common_scores(scores: Any) -> list[tuple[Array, Array]]:
    """The scores of the calibration rows and the test rows, for each candidate at any depth that has such a pair."""
    if isinstance(scores, SharedScores):
        return [(scores.calibration, scores.test)]
    if isinstance(scores, RatioScores):
        return [(scores.s0[: scores.n], scores.s0[scores.n :])]
    candidates = scores.candidates() if isinstance(scores, HasCandidates) else ()
    return [pair for _, candidate in candidates for pair in _common_scores(candidate)]


def rankings_of(
    scores: Any, is_null: Array | slice, rows: Array, groups: Groups | None, order: Array | slice
) -> Rankings | None:
    """Those of a calibrator's scores that rank all rows together, if it has any.

    `rows` gives each calibration row's position as passed. `is_null` and `order` are as in `joint_scores_of`.
    """
    # A calibrator that leaves out some calibration rows does not say which, so those scores name no rows.
    pairs = tuple((nulls[is_null], test[order]) for nulls, test in _common_scores(scores) if len(nulls) == len(rows))
    if not pairs:
        return None
    groups_of_nulls = Groups(groups.calibration[is_null], groups.test[order]) if groups else None
    return Rankings(pairs, rows[is_null], groups_of_nulls)
