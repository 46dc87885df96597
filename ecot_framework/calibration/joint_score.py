"""The one score of a run, if it has one, under which calibration nulls and null test rows are interleaved at random."""

from typing import Any

import attrs

from ecot_framework.calibration.one_score import SharedScores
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
