"""What a tester decides from."""

from fractions import Fraction

import attrs
import numpy as np

from ecot_framework.arrays import Array
from ecot_framework.errors import PluginError
from ecot_framework.levels import SLACK, bh_counts, bh_floats, slope
from ecot_framework.scores.measures import Answer, Level, Question, Scores, Weights


@attrs.frozen(eq=False)
class Shares:
    """Estimates of the share of nulls among the test rows: row j's is `values[group[j]]`, or else `values[0]`.

    With weights, `padding` stands for a share of (W + w_j) / (W + w_j + padding).
    """

    values: tuple[Fraction, ...] = (Fraction(1),)
    group: Array | None = None
    padding: float = 0.0


@attrs.frozen(eq=False)
class Evidence:
    """The test rows' p-values and, for a tester that needs `"conditional"`, the terms of conditional calibration."""

    _alpha: Fraction
    _level: Level
    _answer: Answer

    @property
    def alpha(self) -> float:
        """The level of the test."""
        return float(self._alpha)

    @property
    def p_values(self) -> Array:
        """The conformal p-values."""
        return np.minimum(self._answer.tail / self._answer.total, 1.0)

    @property
    def null_proportion(self) -> Array:
        """Each row's estimate of the share of nulls, which scales its p-value; 1 without an estimate."""
        total = self._answer.total
        share = self.alpha / self._level.floats() * total / (total + self._level.padding)
        return np.broadcast_to(share, self._answer.tail.shape)

    @property
    def sizes(self) -> Array:
        """|R_j| for each row in `initial`. For any other row it is only known to be at least 1."""
        if not self._answer.sizes:
            raise PluginError('Only a tester that declares needs="conditional" is given `sizes` and `initial`.')
        return np.maximum(self._answer.sizes[0], 1)

    @property
    def initial(self) -> Array:
        """The mask of R_init: the rows whose scaled p-value is at most alpha |R_j| / m."""
        sizes, level = self.sizes, self._level
        tail, total, m = self._answer.tail, self._answer.total, len(sizes)
        if not isinstance(total, int):
            return tail <= level.floats() * SLACK / m * sizes * (total + level.padding)
        a, b = np.array([slope(value, total, m) for value in level.values]).T[
            :, 0 if level.group is None else level.group
        ]
        return np.asarray(tail * b <= a * sizes)

    def bh(self) -> Array:
        """The mask of BH's rejections on the scaled p-values, in integers where they lie on a grid."""
        tail, total = self._answer.tail, self._answer.total
        if isinstance(total, int) and self._level.group is None:
            return bh_counts(tail, total, self._level.values[0])
        return bh_floats(self.p_values * self.null_proportion, self.alpha)


def weigh(
    scores: Scores, alpha: Fraction, shares: Shares, weights: Weights | None, *, conditional: bool
) -> tuple[Evidence, Answer]:
    """Ask the scores for what a tester needs."""
    level = Level(tuple(alpha / share for share in shares.values), shares.group, padding=shares.padding)
    answer = scores.answer(Question(alpha, (level,) * conditional, weights))
    return Evidence(alpha, level, answer), answer
