"""What a tester decides from."""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.ranks import Groups, Level, RankQuery, Ranks, Scores, Weights
from ecot_framework.errors import InputError, PluginError
from ecot_framework.moved import fill_defaults
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import bh_counts, bh_floats
from ecot_framework.registry.entries import EvidenceKind


@attrs.frozen(eq=False, slots=False)
class NullShares:
    """Estimates of the share of nulls among the test rows: row j's is `values[group[j]]`, or else `values[0]`.

    With weights, `padding` stands for a share of (W + w_j) / (W + w_j + padding). If the estimates depend on the
    scores, `swapped(i, j)` gives them again with calibration row i and test row j exchanged.
    """

    values: tuple[Fraction, ...] = (Fraction(1),)
    group: Array | None = None
    padding: float = 0.0
    swapped: Callable[[int, int], "NullShares"] | None = None
    __setstate__ = fill_defaults


@attrs.frozen(eq=False, slots=False)
class Evidence:
    """The test rows' p-values and e-values, and the terms of conditional calibration.

    Row j's bag is the calibration rows and j, taken as a set. A quantity is blind if it depends only on the bag and
    the other test rows, as |R_j| does, so that it cannot tell j from a calibration row.

    Attributes:
        ranks: What ranking the scores gave.
        scores: What the calibrator returned, for a kind of evidence that needs more than ranks.
        weights: The rows' weights, if there are any.
        groups: The rows' groups, if there are any.
        notes: What the tester has reported.
    """

    _alpha: Fraction
    _level: Level
    ranks: Ranks = attrs.field(alias="answer")
    scores: Any = None
    weights: Weights | None = None
    _shares: NullShares = attrs.field(factory=NullShares)
    groups: Groups | None = None
    notes: dict[str, Any] = attrs.field(factory=dict)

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
        return np.asarray(self.ranks.tail <= self._level.allowed(self.sizes, self.ranks.total))

    @functools.cached_property
    def e_values(self) -> Array:
        """e_j = 1{S_j >= t_j} / (the share of the bag's weight at or above t_j), over the null proportion.

        The threshold t_j is the lowest score whose share is at most alpha |R_j| / m, or else the bag's top score.
        """
        ranks = self.ranks
        if ranks.thresholds is None and (not ranks.sizes or getattr(self.scores, "reusable", False)):
            level = attrs.evolve(self._level, thresholds=True)
            ranks = self.scores.answer(RankQuery(self._alpha, (level,), self.weights, self.groups))
        thresholds = ranks.thresholds
        if thresholds is None:  # These scores know no thresholds, and the most that one could have let pass will do.
            allowed = self._level.allowed(np.maximum(ranks.sizes[0], 1), ranks.total)
            thresholds = np.where(ranks.tail <= allowed, allowed, np.inf)
        with np.errstate(divide="ignore"):
            return np.asarray((ranks.total + self._level.padding) * (self._level.floats() / self.alpha) / thresholds)

    def bh(self) -> Array:
        """The mask of BH's rejections on the scaled p-values, in integers where they lie on a grid."""
        tail, total = self.ranks.tail, self.ranks.total
        if isinstance(total, int) and self._level.group is None:
            return bh_counts(tail, total, self._level.values[0])
        return bh_floats(self.p_values * self.null_proportion, self.alpha)

    def report(self, key: str, value: Any) -> None:
        """Put a value in `result.details`."""
        self.notes[key] = value

    def bag(self, j: int) -> tuple[Array, Array]:
        """For the kind "swaps": the scores in row j's bag, j's last, and the chance of each to be the test row."""
        selected = None if self.ranks.selected is None else int(self.ranks.selected[j])
        scores = self._ability("bag")(j, selected)
        weights = np.append(self.weights.calibration, self.weights.test[j]) if self.weights else np.ones(len(scores))
        if self.groups:
            weights = weights * np.append(self.groups.calibration == self.groups.test[j], True)
        return scores, weights / weights.sum()

    def swapped(self, i: int, j: int) -> "Evidence":
        """For the kind "swaps": the evidence, had calibration row i been tested in j's place and j calibrated."""
        shares = self._shares.swapped(i, j) if self._shares.swapped else self._shares
        if shares.group is not None and not shares.swapped:
            raise InputError("This estimate of the share of nulls cannot be swapped. Use another tester.")
        weights = self.weights and self.weights.swapped(i, j)
        return _ranked(
            self._ability("swapped")(i, j), self._alpha, shares, weights, self.groups, sizes=True, thresholds=True
        )

    def _ability(self, name: str) -> Any:
        if not hasattr(self.scores, name):
            raise InputError("This tester swaps rows, and these scores would need new fits for that. Use another one.")
        return getattr(self.scores, name)


@attrs.frozen(eq=False)
class GivenEvidence:
    """The p-values or the e-values that a procedure has made from the results of other methods.

    With e-values, `p_values` are their inverses. Those are valid only if each e-value is, so `merged_p_values` stand in
    for them otherwise. `ignores_level` says that the p-values would be the same at any other level.
    """

    alpha: float
    p_values: Array
    e_values: Array | None = None
    notes: dict[str, Any] = attrs.field(factory=dict)
    merged_p_values: Array | None = None
    ignores_level: bool = False

    @property
    def null_proportion(self) -> Array:
        """1 for every row: any estimate of the share of nulls is in the values already."""
        return np.ones(len(self.p_values))

    def bh(self) -> Array:
        """The mask of BH's rejections."""
        return bh_floats(self.p_values, self.alpha)

    def report(self, key: str, value: Any) -> None:
        """Put a value in `result.details`."""
        self.notes[key] = value


def _ranked(
    scores: Scores,
    alpha: Fraction,
    shares: NullShares,
    weights: Weights | None,
    groups: Groups | None,
    *,
    sizes: bool,
    thresholds: bool,
) -> Evidence:
    values = tuple(alpha / share for share in shares.values)
    level = Level(values, shares.group, padding=shares.padding, thresholds=thresholds)
    ranks = scores.answer(RankQuery(alpha, (level,) if sizes or thresholds else (), weights, groups))
    return Evidence(alpha, level, ranks, scores, weights, shares, groups)


def evidence_from(
    scores: Scores,
    alpha: Fraction,
    shares: NullShares,
    weights: Weights | None,
    kind: EvidenceKind,
    groups: Groups | None = None,
) -> Evidence:
    """Rank the scores, as far as a tester of this kind needs. Those that can be ranked only once give all at once."""
    thresholds = kind.values == "e-values" or not getattr(scores, "reusable", False)
    return _ranked(scores, alpha, shares, weights, groups, sizes=kind.sizes, thresholds=thresholds)
