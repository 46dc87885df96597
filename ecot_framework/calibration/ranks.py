"""The ranks of test rows among calibration rows, and the sizes |R_j| that conditional calibration needs.

R_j is what BH would reject if test row j were a calibration row and had the p-value 0.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Protocol, runtime_checkable

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import SLACK, slope


@attrs.frozen(eq=False)
class Weights:
    """Likelihood ratios, test over labelled, for the calibration rows and the test rows."""

    calibration: Array
    test: Array

    def swapped(self, i: int, j: int) -> "Weights":
        """The weights with calibration row i and test row j exchanged."""
        return Weights(*exchanged(self.calibration, self.test, i, j))


@attrs.frozen(eq=False)
class Groups:
    """The groups of the calibration rows and of the test rows, as numbers from 0."""

    calibration: Array
    test: Array


def exchanged(calibration: Array, test: Array, i: int, j: int) -> tuple[Array, Array]:
    """Copies in which `calibration[i]` and `test[j]` have changed places."""
    calibration, test = calibration.copy(), test.copy()
    calibration[i], test[j] = test[j], calibration[i]
    return calibration, test


@attrs.frozen(eq=False)
class Level:
    """The BH line behind R_j. Row l passes at rank r when p_l^(j) - spare/(n + 1) <= level * r/m.

    Attributes:
        values: The distinct levels.
        group: For each test row, the place of its level in `values`. With None, every row has the first.
        spare: How many calibration rows may be above a row without counting against it.
        padding: Weight that is added to the denominator of every weighted p-value.
        everyone: Whether every row needs its |R_j|. Otherwise it may be given as 0 for a row that does not itself pass.
        thresholds: Whether the thresholds are wanted, from which e-values are made. At most one level of a query asks.
    """

    values: tuple[Fraction, ...]
    group: Array | None = None
    spare: int = 0
    padding: float = 0.0
    everyone: bool = False
    thresholds: bool = False

    def allowed(self, sizes: Array, total: Array | int) -> Array:
        """Return the most weight that may be at or above each row's score, if it is to pass at its rank in `sizes`.

        `total` is the weight of the row's bag, as in `Ranks`.
        """
        if not len(sizes):
            return sizes
        if not isinstance(total, int):
            return self.floats() * SLACK / len(sizes) * sizes * (total + self.padding)
        slopes = np.array([slope(value, total, len(sizes)) for value in self.values])
        a, b = slopes[0 if self.group is None else self.group].T
        return np.asarray(a * sizes // b)

    def floats(self) -> Array | float:
        """Return each row's level, or the one level that all rows have."""
        if self.group is None:
            return float(self.values[0])
        return np.array([float(value) for value in self.values])[self.group]

    def by_group(self, tail: Array, total: Array | int, sizes: Callable[[Fraction], Array]) -> Array:
        """Return each row's |R_j| at its own level.

        Args:
            tail: The numerators of the p-values, as in `Ranks`.
            total: Their denominators.
            sizes: Takes one level, and gives every row's |R_j| at it.
        """
        if self.group is None:
            return sizes(self.values[0])
        could_pass = tail <= self.floats() * SLACK * (total + self.padding)
        result = np.zeros(len(tail), np.int64)
        for group in np.unique(self.group[could_pass | self.everyone]):
            rows = self.group == group
            result[rows] = sizes(self.values[group])[rows]
        return result


@attrs.frozen(eq=False)
class RankQuery:
    """What to compute from scores: every p-value, and every |R_j| at each of some levels.

    Attributes:
        alpha: The level of the test.
        levels: The BH lines at which the sizes |R_j| are wanted.
        weights: The rows' weights, if there are any.
        groups: The rows' groups, if there are any. Each test row is then ranked among its own group's calibration rows.
    """

    alpha: Fraction
    levels: tuple[Level, ...] = ()
    weights: Weights | None = None
    groups: Groups | None = None

    def with_thresholds(self, ranks: "Ranks", find: Callable[[Array], Array]) -> "Ranks":
        """Return `ranks`, with thresholds if a level asks for them. `find` gets those from the allowed weights."""
        for level, sizes in zip(self.levels, ranks.sizes, strict=True):
            if level.thresholds:
                return attrs.evolve(ranks, thresholds=find(level.allowed(np.maximum(sizes, 1), ranks.total)))
        return ranks


@attrs.frozen(eq=False)
class Ranks:
    """The answer to a `RankQuery`. Row j's p-value is `tail[j] / total`, in integers unless there are weights.

    Row j's bag is the calibration rows and j.

    Attributes:
        tail: The weight of row j's bag at or above j's own score.
        total: The weight of the whole bag. It is one number, unless there are weights or groups.
        sizes: For each level of the query, every row's |R_j|.
        selected: After a selection, the place among the `candidates` of the one that each row used.
        candidates: Their names.
        thresholds: If a level asks for them, the weight of row j's bag at or above its threshold t_j, or infinity if
            j's own score is below t_j. Scores that leave this None get e-values that are valid, and a little smaller.
        scores: The score that each row got from its own S^(j).
    """

    tail: Array
    total: Array | int
    sizes: tuple[Array, ...]
    selected: Array | None = None
    candidates: tuple[str, ...] = ()
    thresholds: Array | None = None
    scores: Array | None = None


class Scores(Protocol):
    """What a calibrator returns: the score functions S^(j), in whatever form makes them cheap to rank.

    They may also be `SwappableScores`. A selection has `candidates()`, which lists pairs of a name and scores, and
    those that are `SharedScores` give the result's bounds. With one score for all rows, `cut(alpha)` may give the score
    above which an unweighted p-value is at most alpha.
    """

    @property
    def reusable(self) -> bool:
        """Whether `answer` may be called again, without a fit, on a pickled copy too."""

    def answer(self, question: RankQuery) -> Ranks:
        """Return the p-values and the sizes that `question` asks for, in the order of `Problem.test`."""


@runtime_checkable
class SwappableScores(Protocol):
    """What `Scores` must also do if their calibrator yields the evidence "swaps"."""

    def bag(self, j: int, selected: int | None = None) -> Array:
        """Return the scores of the calibration rows and then row j, under S^(j) or its `selected` candidate."""

    def swapped(self, i: int, j: int) -> Scores:
        """Return the scores with calibration row i and test row j exchanged."""


@runtime_checkable
class CanAnswer(Protocol):
    """The least that a calibrator must return."""

    def answer(self, question: RankQuery) -> Ranks:
        """See `Scores`."""


@runtime_checkable
class HasCandidates(Protocol):
    """Scores that are made from others."""

    def candidates(self) -> list[tuple[str | None, Scores]]:
        """See `Scores`."""


@runtime_checkable
class HasACut(Protocol):
    """Scores that may have one threshold for all rows."""

    def cut(self, alpha: Fraction) -> float | None:
        """See `Scores`."""


def swappable(scores: Scores) -> SwappableScores:
    """The same scores, for a tester that swaps rows."""
    if not isinstance(scores, SwappableScores):
        raise InputError("This tester swaps rows, and these scores would need new fits for that. Use another one.")
    return scores
