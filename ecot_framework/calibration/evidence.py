"""What a tester decides from."""

from fractions import Fraction

import attrs
import numpy as np

from ecot_framework.calibration.ranks import Level, RankQuery, Ranks, Scores, Weights
from ecot_framework.errors import PluginError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import SLACK, bh_counts, bh_floats, slope
from ecot_framework.registry.entries import EvidenceKind


@attrs.frozen(eq=False)
class NullShares:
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
    ranks: Ranks = attrs.field(alias="answer")

    @property
    def alpha(self) -> float:
        """The level of the test."""
        return float(self._alpha)

    @property
    def p_values(self) -> Array:
        """The conformal p-values."""
        return np.minimum(self.ranks.tail / self.ranks.total, 1.0)

    @property
    def null_proportion(self) -> Array:
        """Each row's estimate of the share of nulls, which scales its p-value; 1 without an estimate."""
        total = self.ranks.total
        share = self.alpha / self._level.floats() * total / (total + self._level.padding)
        return np.broadcast_to(share, self.ranks.tail.shape)

    @property
    def sizes(self) -> Array:
        """|R_j| for each row in `initial`. For any other row it is only known to be at least 1."""
        if not self.ranks.sizes:
            raise PluginError('Only a tester that declares needs="conditional" is given `sizes` and `initial`.')
        return np.maximum(self.ranks.sizes[0], 1)

    @property
    def initial(self) -> Array:
        """The mask of R_init: the rows whose scaled p-value is at most alpha |R_j| / m."""
        sizes, level = self.sizes, self._level
        tail, total, m = self.ranks.tail, self.ranks.total, len(sizes)
        if not isinstance(total, int):
            return tail <= level.floats() * SLACK / m * sizes * (total + level.padding)
        slopes = np.array([slope(value, total, m) for value in level.values])
        a, b = slopes[0 if level.group is None else level.group].T
        return np.asarray(tail * b <= a * sizes)

    def bh(self) -> Array:
        """The mask of BH's rejections on the scaled p-values, in integers where they lie on a grid."""
        tail, total = self.ranks.tail, self.ranks.total
        if isinstance(total, int) and self._level.group is None:
            return bh_counts(tail, total, self._level.values[0])
        return bh_floats(self.p_values * self.null_proportion, self.alpha)


def evidence_from(
    scores: Scores, alpha: Fraction, shares: NullShares, weights: Weights | None, kind: EvidenceKind
) -> Evidence:
    """Rank the scores, as far as a tester of this kind of evidence needs."""
    level = Level(tuple(alpha / share for share in shares.values), shares.group, padding=shares.padding)
    return Evidence(alpha, level, scores.answer(RankQuery(alpha, (level,) if kind.sizes else (), weights)))
