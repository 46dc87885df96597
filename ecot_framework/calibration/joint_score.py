"""The one score of a run, if it has one, under which calibration nulls and null test rows are interleaved at random."""

from typing import Any

import attrs

from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.rank_ratio import RatioScores
from ecot_framework.calibration.ranks import Groups
from ecot_framework.numerics.arrays import Array


@attrs.frozen(eq=False)
class JointScore:
    """The scores of the calibration nulls, and of the test rows in the user's order. A selection sets `name`."""

    calibration: Array
    test: Array
    name: str | None = None


def joint_score_of(scores: Any, is_null: Array | slice, back: Array | slice) -> JointScore | None:
    """The scores themselves, or else the first of their `candidates()`, which was fixed before any row was seen."""
    named = scores.candidates() if hasattr(scores, "candidates") else [(None, scores)]
    for name, own in named:
        if isinstance(own, SharedScores):
            return JointScore(own.calibration[is_null], own.test[back], name)
    return None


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


def common_scores(scores: Any) -> list[tuple[Array, Array]]:
    """The scores of the calibration rows and the test rows, for each candidate at any depth that has such a pair."""
    if isinstance(scores, SharedScores):
        return [(scores.calibration, scores.test)]
    if isinstance(scores, RatioScores):
        return [(scores.s0[: scores.n], scores.s0[scores.n :])]
    candidates = scores.candidates() if hasattr(scores, "candidates") else ()
    return [pair for _, candidate in candidates for pair in common_scores(candidate)]
