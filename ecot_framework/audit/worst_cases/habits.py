"""What a tester's answer depends on, as far as some trials show. That decides how much has to be enumerated."""

from collections.abc import Iterator
from fractions import Fraction

import attrs
import numpy as np

from ecot_framework.audit.inputs import hard_cases
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.worst_cases.subjects import Subject
from ecot_framework.numerics.arrays import Array

_SIZES = ((19, 2), (9, 3), (39, 4), (99, 6), (99, 10), (399, 30))
N_TRIALS = 72


@attrs.frozen(kw_only=True)
class Habits:
    """Whether a rule was seen to read more than the interleaving.

    Attributes:
        reads_order: Its loss changes with the order of the test rows.
        reads_values: Its loss changes when the scores are stretched, and keep their ranks.
    """

    reads_order: bool
    reads_values: bool


def trials(subject: Subject, count: int = N_TRIALS) -> Iterator[tuple[Fraction, Given, Array]]:
    """Small tests with many findings: a level, the rows and the truth. Every third has ties."""
    rng = subject.request.rng(0)
    for number in range(count):
        n, m = _SIZES[number // 3 % len(_SIZES)]
        truth, rows = hard_cases.one_score(rng, n, m, int(rng.integers(m + 1)), place=0.7, spread=0.4, order="random")
        if number % 3 == 2:
            hard_cases.with_ties(rng, truth, rows, values=20)
        if side := subject.request.side.draw({"test": m}, [number]):
            rows["side"] = side
        yield subject.level(1, 2 if number % 2 else 5), rows | subject.request.side.auxiliary_patterns(1)[0], truth


def habits_of(subject: Subject) -> Habits:
    """Run each trial as it is, and with one thing changed. This also sets `reads_calibration_order`."""
    changed = dict.fromkeys(["order", "values", "calibration"], False)
    rng = subject.request.rng(1)
    subject.reads_calibration_order = False

    def outcome(alpha: Fraction, rows: Given, truth: Array, order: Array) -> tuple[list[bool], float]:
        rows = rows | {"test_scores": rows["test_scores"][order]}
        rejected = subject.result(alpha, rows, np.random.default_rng(0)).rejected
        loss = subject.loss(alpha, rows, truth[order], np.random.default_rng(0))
        return rejected[np.argsort(order)].tolist(), round(loss, 9)

    for alpha, rows, truth in trials(subject, max(12, min(N_TRIALS, int(subject.request.budget(10 * N_TRIALS))))):
        as_given = np.arange(len(truth))
        stretched = {key: np.exp(9 * rows[key]) for key in ("test_scores", "calibration_scores")}
        shuffled = {"calibration_scores": np.sort(rows["calibration_scores"])[::-1]}
        try:
            subject.result(alpha, rows)  # This shows whether it draws random numbers.
            first = outcome(alpha, rows, truth, as_given)
            changed["order"] |= outcome(alpha, rows, truth, rng.permutation(as_given)) != first
            changed["values"] |= outcome(alpha, rows | stretched, truth, as_given) != first
            changed["calibration"] |= outcome(alpha, rows | shuffled, truth, as_given) != first
        except Declined:
            continue
    subject.reads_calibration_order = changed["calibration"]
    return Habits(reads_order=changed["order"] or bool(subject.request.side.kinds), reads_values=changed["values"])
