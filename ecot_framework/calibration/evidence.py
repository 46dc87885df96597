"""What a tester decides from."""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ecot_framework.calibration.auxiliary import AuxiliaryScores
from ecot_framework.calibration.labelled import LabelledScores
from ecot_framework.calibration.outputs import checked_output
from ecot_framework.calibration.ranks import Groups, Level, RankQuery, Ranks, Scores, Weights, swappable
from ecot_framework.data.side_data.side import SideData
from ecot_framework.errors import InputError, PluginError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import bh_counts, bh_floats
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.planning.rates import any_level
from ecot_framework.registry.entries import EvidenceKind


@attrs.frozen(eq=False, slots=False)
class NullShares:
    """Estimates of the share of nulls among the test rows.

    Attributes:
        values: The distinct estimates.
        group: For each test row, the place of its estimate in `values`. With None, every row has the first.
        padding: With weights, this stands for a share of (W + w_j) / (W + w_j + padding), where W is the total weight
            of the calibration rows.
        swapped: If the estimates depend on the scores, `swapped(i, j)` gives them again with calibration row i and
            test row j exchanged.
    """

    values: tuple[Fraction, ...] = (Fraction(1),)
    group: Array | None = None
    padding: float = 0.0
    swapped: Callable[[int, int], "NullShares"] | None = None

    __setstate__ = with_defaults


class ForATester:
    """What a score's evidence and a procedure's have in common: they keep what their tester has read and reported."""

    notes: dict[str, Any]

    if TYPE_CHECKING:

        @property
        def p_values(self) -> Array: ...

    @functools.cached_property
    def side_data_read(self) -> set[str]:
        """The names for which `side` has been called."""
        return set()

    def side(self, name: str) -> Array:
        """Return the test rows' side data `name`."""
        self.side_data_read.add(name)
        return self._side_of_test_rows(name)

    def _side_of_test_rows(self, name: str) -> Array:
        raise NotImplementedError

    def report(self, key: str, value: Any) -> None:
        """Put `value` in `result.details`, under `key`."""
        self.notes[key] = value

    @functools.cached_property
    def outputs(self) -> dict[str, Array]:
        """What `output` has been given."""
        return {}

    def output(self, name: str, values: Any) -> None:
        """Give each test row a value, such as an interval or a set, for `result.outputs` and the result's table."""
        self.outputs[name] = checked_output(name, values, len(self.p_values))


@attrs.frozen(eq=False, slots=False)
class Evidence(ForATester):
    """The test rows' p-values and e-values, and the terms of conditional calibration, in the order that the user gave.

    Row j's bag is the calibration rows and j, taken as a set. R_j is what BH would report if j were a calibration row
    and had the p-value 0. Its size depends only on the bag and the other test rows, so it cannot tell j from a
    calibration row.

    Attributes:
        ranks: What ranking the scores gave.
        scores: What the calibrator returned, for a kind of evidence that needs more than ranks. Any class but
            `SharedScores` comes wrapped: it is then in `scores.scores`, and `scores.places` puts its arrays in order.
        weights: The rows' weights, if there are any.
        shares: The estimate behind `null_proportion`, if the method has made one.
        groups: The rows' groups, if there are any.
        notes: What the tester has reported.
        n_calibration: The number of calibration rows.
        order: Only for a calibrator that has no `validity`, and yields a kind of evidence of its own. Its tester may
            get every array in the order of `Problem.test`, which this index turns into the user's.
    """

    _alpha: Fraction
    _level: Level
    ranks: Ranks = attrs.field(alias="answer")
    scores: Any = None
    weights: Weights | None = None
    shares: NullShares | None = attrs.field(factory=NullShares)
    groups: Groups | None = None
    notes: dict[str, Any] = attrs.field(factory=dict)
    n_calibration: int = 0
    order: Array | slice = slice(None)
    # Each test row's place in an order that does not depend on the user's, or a function that works those out.
    _anonymous_places: Array | slice | Callable[[], Array] = slice(None)
    _side: SideData = attrs.field(factory=SideData)
    _labelled: LabelledScores | None = None
    _auxiliary: AuxiliaryScores = attrs.field(factory=AuxiliaryScores)

    __setstate__ = with_defaults

    @property
    def labelled(self) -> LabelledScores:
        """The labelled rows that did not train: their `scores`, `is_null`, `response` and `side(name)`."""
        if self._labelled is None:
            raise PluginError('Only a tester that declares needs="labelled-scores" is given `labelled`.')
        return self._labelled

    def auxiliary(self, name: str) -> Array:
        """Return the scores of the auxiliary rows `name`, in the order in which they were given."""
        return self._auxiliary(name)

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
        can_rank_again = not ranks.sizes or (self.scores is not None and self.scores.reusable)
        if ranks.thresholds is None and can_rank_again:
            level = attrs.evolve(self._level, thresholds=True)
            ranks = self.scores.answer(RankQuery(self._alpha, (level,), self.weights, self.groups))
        thresholds = ranks.thresholds
        if thresholds is None:  # These scores know no thresholds, and the most that one could have let pass will do.
            allowed = self._level.allowed(np.maximum(ranks.sizes[0], 1), ranks.total)
            thresholds = np.where(ranks.tail <= allowed, allowed, np.inf)
        over_null_proportion = self._level.floats() / self.alpha
        with np.errstate(divide="ignore"):
            return np.asarray((ranks.total + self._level.padding) * over_null_proportion / thresholds)

    def bh(self) -> Array:
        """Return the mask of BH's rejections on the scaled p-values, found in integers where they lie on a grid."""
        tail, total = self.ranks.tail, self.ranks.total
        if isinstance(total, int) and self._level.group is None:
            return bh_counts(tail, total, self._level.values[0])
        return bh_floats(self.p_values * self.null_proportion, self.alpha)

    def _side_of_test_rows(self, name: str) -> Array:
        return self._side.of_test_rows(name)

    def uniforms(self, rng: np.random.Generator) -> Array:
        """Return a uniform number from `rng` for each test row. A row gets the same one in any order of the rows."""
        places = self._anonymous_places() if callable(self._anonymous_places) else self._anonymous_places
        return rng.random(len(self.ranks.tail))[places]

    def at(self, alpha: float | Fraction) -> "Evidence":
        """Return the evidence of the same scores at the level `alpha`. They must be `reusable`."""
        wanted = {"sizes": bool(self.ranks.sizes), "thresholds": self._level.thresholds}
        again = _ranked(self.scores, any_level(alpha), self.shares, self.weights, self.groups, **wanted)
        return self._for_the_same_rows(again)

    def _for_the_same_rows(self, other: "Evidence") -> "Evidence":
        rows: dict[str, Any] = {"order": self.order, "anonymous_places": self._anonymous_places, "side": self._side}
        rows |= {"labelled": self._labelled, "auxiliary": self._auxiliary}
        return attrs.evolve(other, n_calibration=self.n_calibration, **rows)

    def bag(self, j: int) -> tuple[Array, Array]:
        """For the kind "swaps": return the scores in row j's bag, j's last, and their chances to be tested."""
        selected = None if self.ranks.selected is None else int(self.ranks.selected[j])
        scores = swappable(self.scores).bag(j, selected)
        weights = np.append(self.weights.calibration, self.weights.test[j]) if self.weights else np.ones(len(scores))
        if self.groups:
            weights = weights * np.append(self.groups.calibration == self.groups.test[j], True)
        return scores, weights / weights.sum()

    def swapped(self, i: int, j: int) -> "Evidence":
        """For the kind "swaps": return the evidence, had calibration row i and test row j changed places."""
        shares = self.shares.swapped(i, j) if self.shares and self.shares.swapped else self.shares
        if shares and shares.group is not None and not shares.swapped:
            raise InputError("This estimate of the share of nulls cannot be swapped. Use another tester.")
        scores = swappable(self.scores).swapped(i, j)
        weights = self.weights.swapped(i, j) if self.weights else None
        swapped = _ranked(scores, self._alpha, shares, weights, self.groups, sizes=True, thresholds=True)
        return self._for_the_same_rows(swapped)


def _ranked(
    scores: Scores,
    alpha: Fraction,
    shares: NullShares | None,
    weights: Weights | None,
    groups: Groups | None,
    *,
    sizes: bool,
    thresholds: bool,
) -> Evidence:
    level = Level((alpha,), thresholds=thresholds)
    if shares:
        raised = tuple(alpha / share for share in shares.values)
        level = Level(raised, shares.group, padding=shares.padding, thresholds=thresholds)
    levels = (level,) if sizes or thresholds else ()
    ranks = scores.answer(RankQuery(alpha, levels, weights, groups))
    return Evidence(alpha, level, ranks, scores, weights, shares, groups)


def evidence_from(
    scores: Scores,
    alpha: Fraction,
    kind: EvidenceKind,
    *,
    shares: NullShares | None = None,
    weights: Weights | None = None,
    groups: Groups | None = None,
    n_calibration: int | None = None,
) -> Evidence:
    """Rank the scores, as far as a tester of this kind needs. Those that can be ranked only once give all at once.

    Without `n_calibration`, that number is read from the p-values' denominator.
    """
    thresholds = kind.values == "e-values" or not scores.reusable
    evidence = _ranked(scores, alpha, shares, weights, groups, sizes=kind.sizes, thresholds=thresholds)
    if n_calibration is None:
        sides = weights or groups
        n_calibration = len(sides.calibration) if sides else int(np.max(evidence.ranks.total)) - 1
    return attrs.evolve(evidence, n_calibration=n_calibration)
