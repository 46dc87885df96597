"""The ranks of test rows among calibration rows, and the sizes |R_j| that conditional calibration needs.

R_j is what BH would reject if test row j were a calibration row and had the p-value 0.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Protocol

import attrs
import numpy as np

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

    Row j's level is `values[group[j]]`, or `values[0]` without groups. `padding` is weight that is added to the
    denominator of every weighted p-value. Unless `everyone` is set, |R_j| may be given as 0 for a row that does not
    itself pass at that rank. At most one level of a query asks for `thresholds`, from which e-values are made.
    """

    values: tuple[Fraction, ...]
    group: Array | None = None
    spare: int = 0
    padding: float = 0.0
    everyone: bool = False
    thresholds: bool = False

    def allowed(self, sizes: Array, total: Array | int) -> Array:
        """The most weight that row j's bag may have at or above its score, if j is to pass at the rank |R_j|."""
        if not len(sizes):
            return sizes
        if not isinstance(total, int):
            return self.floats() * SLACK / len(sizes) * sizes * (total + self.padding)
        slopes = np.array([slope(value, total, len(sizes)) for value in self.values])
        a, b = slopes[0 if self.group is None else self.group].T
        return np.asarray(a * sizes // b)

    def floats(self) -> Array | float:
        """Each row's level."""
        return float(self.values[0]) if self.group is None else np.array([float(v) for v in self.values])[self.group]

    def by_group(self, tail: Array, total: Array | int, sizes: Callable[[Fraction], Array]) -> Array:
        """Each row's |R_j| at its own level, from a function that gives all rows' at one level."""
        if self.group is None:
            return sizes(self.values[0])
        hopeful = self.everyone | (tail <= self.floats() * SLACK * (total + self.padding))
        result = np.zeros(len(tail), np.int64)
        for group in np.unique(self.group[hopeful]):
            rows = self.group == group
            result[rows] = sizes(self.values[group])[rows]
        return result


@attrs.frozen(eq=False)
class RankQuery:
    """What to compute from scores: every p-value, and every |R_j| at each of `levels`, in a test at level `alpha`.

    With `groups`, each test row is ranked among the calibration rows of its own group.
    """

    alpha: Fraction
    levels: tuple[Level, ...] = ()
    weights: Weights | None = None
    groups: Groups | None = None

    def with_thresholds(self, ranks: "Ranks", find: Callable[[Array], Array]) -> "Ranks":
        """The ranks, with the thresholds if a level asks for them. `find` takes the weight allowed for each row."""
        for level, sizes in zip(self.levels, ranks.sizes, strict=True):
            if level.thresholds:
                return attrs.evolve(ranks, thresholds=find(level.allowed(np.maximum(sizes, 1), ranks.total)))
        return ranks


@attrs.frozen(eq=False)
class Ranks:
    """Row j's p-value is `tail[j] / total`, in integers unless there are weights.

    `total` is one number, unless there are weights or groups. `sizes` has an array for each level.

    A selection also gives the names of its `candidates`, and in `selected` the one that each row used.
    If a level asks for them, `thresholds` holds the weight of row j's bag at or above its threshold t_j, or infinity
    if j's own score is below t_j. Scores that leave it None get e-values that are valid, and a little smaller.
    `scores` holds the score that each row got from its own S^(j).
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

    For the evidence "swaps" they also have `bag(j, selected)`, the scores of the calibration rows and j under S^(j),
    and `swapped(i, j)`, themselves with calibration row i and test row j exchanged. A selection lists its
    `candidates()` as pairs of a name and scores, and the first that is `SharedScores` gives the result's bounds.
    """

    @property
    def reusable(self) -> bool:
        """Whether `answer` may be called again, without a fit, on a pickled copy too."""

    def answer(self, question: RankQuery) -> Ranks:
        """Compute the p-values and the sizes, with the test rows in the order of `Problem.test`."""
