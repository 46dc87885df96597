"""Bounds on the number of nulls in every set of test rows at once (Gazin, Blanchard and Roquain).

With one joint score and no weights, every interleaving of the n calibration rows and the null test rows is equally
likely. Let V(k) count the null test rows with at most k calibration scores at or above their own. An envelope G has
V(k) <= G(k) for all k, with the stated confidence. Then for any set S, even one that was chosen after looking,

    nulls in S <= min over k of [G(k) + the rows of S with more than k calibration scores at or above them].
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.joint_score import JointScore
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import exact

# Up to these sizes the envelope's coverage is worked out exactly. That takes a step for each calibration row, and a
# pass over the test rows for each rung of the ladder below. Beyond them a union bound serves.
_EXACT_NULLS, _EXACT_TESTS, _EXACT = 1000, 7500, 1_000_000
_GRID_RATIO = 1.25
# A bound on the number of nulls may replace m. It is rounded up to a ladder of sizes with this ratio.
_LADDER = 0.97
_SHARE_OF_THE_FIRST = 0.7
_SMALL_LOG_FACTORIALS = np.array([math.lgamma(value + 1) for value in range(256)])


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@functools.lru_cache(maxsize=1)
def _log_factorials(largest: int) -> Array:
    return np.append(0, np.cumsum(np.log(np.arange(1, largest + 1))))


def _log_factorial(value: Array) -> Array:
    """Exact below 256, and from Stirling's series above, where that is right to the last digits.

    SciPy's `gammaln` would do, but every summary needs this, and importing it takes longer than a small test does.
    """
    x = np.maximum(value, 1).astype(np.float64)
    series = (x + 0.5) * np.log(x) - x + math.log(2 * math.pi) / 2 + 1 / (12 * x) - 1 / (360 * x**3)
    return np.where(value < len(_SMALL_LOG_FACTORIALS), _SMALL_LOG_FACTORIALS[np.minimum(value, 255)], series)


def _quantiles(n: int, m: int, ranks: Array, level: float) -> Array:
    """For each rank k, the least v with P(V(k) > v) <= level, by bisection. It needs no pass over the rows.

    V(k) > v when the top k + v + 1 rows hold at most k calibration rows. That is a hypergeometric tail, whose terms
    fall so fast that those within a few standard deviations are all that count.
    """
    lengths = np.minimum(np.ceil(5 * np.sqrt(np.minimum(ranks, m))).astype(np.int64) + 20, np.minimum(ranks, m) + 1)
    starts = np.cumsum(lengths) - lengths
    of_term = np.repeat(np.arange(len(ranks)), lengths)
    steps = np.arange(len(of_term)) - starts[of_term]
    nulls = ranks[of_term] - steps
    ways_for_nulls = _log_factorial(nulls) + _log_factorial(n - nulls)

    def is_rare(v: Array) -> Array:
        top, tests = ranks + v + 1, v[of_term] + 1 + steps
        ways = _log_factorial(top) + _log_factorial(n + m - top) - _log_choose(n + m, m)
        terms = ways[of_term] - ways_for_nulls - _log_factorial(tests) - _log_factorial(np.maximum(m - tests, 0))
        return np.asarray(np.add.reduceat(np.exp(np.where(tests <= m, terms, -np.inf)), starts) <= level)

    # Below the mean the terms would rise at first, and a chance there is never as small as the level.
    low, high = np.maximum(ranks * m // n - 1, -1), np.full(len(ranks), m)
    while (is_open := high - low > 1).any():
        middle = np.minimum((low + high + 1) // 2, m - 1)
        rare = is_rare(middle)
        low, high = np.where(is_open & ~rare, middle, low), np.where(is_open & rare, middle, high)
    return np.asarray(high)


def _upper_tails(n: int, m: int, ranks: Array) -> Array:
    """P(V(k) > v) for each k in `ranks` and each v from 0 to m. V(k) is beta-binomial (m, k + 1, n - k)."""
    log_factorial = _log_factorials(n + m)
    result = np.zeros((len(ranks), m + 1))
    for row, k in zip(result, ranks.tolist(), strict=True):
        before = log_factorial[k : k + m + 1] - log_factorial[: m + 1] - log_factorial[k]
        after = log_factorial[n - k - 1 : n - k + m] - log_factorial[: m + 1] - log_factorial[n - k - 1]
        row[:-1] = np.cumsum(np.exp(before + after[::-1] - _log_choose(n + m, m))[:0:-1])[::-1]
    return result


def coverage(n: int, m: int, envelope: Array) -> float:
    """The chance that V(k) <= envelope[k] for every k that it has: the share of the lattice paths that stay under it.

    Paths that are too few to register beside the others are lost, which can only understate the chance.
    """
    paths, log_scale = np.zeros(m + 1), 0.0
    paths[0], limits = 1, np.minimum.accumulate(envelope[::-1])[::-1]
    for limit in limits.tolist():
        reached = np.cumsum(paths[: limit + 1], out=paths[: limit + 1])
        if reached[-1] > 1e100:
            log_scale += math.log(reached[-1])
            reached /= reached[-1]
    left, counts = n - len(limits), np.flatnonzero(paths)
    log_factorial = _log_factorials(n + m)
    onward = log_factorial[left + m - counts] - log_factorial[m - counts] - log_factorial[left]
    return float(np.exp(np.log(paths[counts]) + onward + log_scale - _log_choose(n + m, m)).sum())


def _exact_envelope(n: int, m: int, confidence: float, ceiling: Array | int) -> Array:
    """For k < n/2, the quantiles at the levels gamma / sqrt(k + 1), with the largest gamma that has the coverage."""
    ranks = np.arange((n + 1) // 2)
    scaled = _upper_tails(n, m, ranks) * np.sqrt(ranks + 1)[:, None]
    # The envelope changes only where gamma passes one of these values. By a union bound, the smallest is safe.
    is_open = (scaled > (1 - confidence) / (2 * math.sqrt(n) + 1)) & (scaled <= (1 - confidence) * math.sqrt(n) + 1e-9)
    gammas = np.append((1 - confidence) / (2 * math.sqrt(n) + 1), np.unique(scaled[is_open]))

    def envelope(place: int) -> Array:
        return np.asarray(np.minimum((scaled > gammas[place]).sum(axis=1), ceiling))

    low, high = -1, len(gammas)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if coverage(n, m, envelope(middle)) >= confidence - 1e-12 else (low, middle)
    return envelope(low) if low >= 0 else np.minimum(np.full(len(ranks), m), ceiling)


def _size_at(m: int, rung: int) -> int:
    return math.ceil(m * _LADDER**rung)


@functools.lru_cache(maxsize=256)
def envelope(n: int, m: int, confidence: float, rung: int = 0) -> tuple[Array, Array]:
    """Ranks k and the bounds G(k), for at most as many nulls as this rung of the ladder down from m.

    No rung's envelope is above the one before. So while the envelope of the true number's rung holds, so do all the
    wider ones, whichever of them the data lead to.
    """
    size = _size_at(m, rung)
    if n <= _EXACT_NULLS and m <= _EXACT_TESTS and n * m <= _EXACT:
        ceiling = envelope(n, m, confidence, rung - 1)[1] if rung else m
        is_as_before = rung > 0 and size == _size_at(m, rung - 1)
        limits = np.asarray(ceiling) if is_as_before else _exact_envelope(n, size, confidence, ceiling)
        return np.arange((n + 1) // 2), limits
    steps = math.ceil(math.log(max(n / 2, 2), _GRID_RATIO))
    ranks = np.unique(np.geomspace(1, max(1, (n + 1) // 2), steps).astype(int)) - 1
    level = (1 - confidence) / len(ranks)
    return ranks, _quantiles(n, size, ranks, level)


@attrs.frozen(eq=False, slots=False)
class NullBound:
    """The bound for one run. `above` counts, for each test row, the calibration scores at or above its own."""

    above: Array
    n: int
    confidence: float

    def _in(self, above: Array, rung: int) -> int:
        """The bound for the rows with these counts, which are sorted."""
        ranks, limits = envelope(self.n, len(self.above), self.confidence, rung)
        beyond = len(above) - np.searchsorted(above, ranks, "right")
        return min(len(above), int((limits + beyond).min()))

    @functools.cached_property
    def _sorted(self) -> Array:
        return np.sort(self.above)

    @functools.cached_property
    def _rung(self) -> int:
        """The lowest rung that the bound on the number of all nulls allows."""
        m, rung, above = len(self.above), 0, self._sorted
        while True:
            nulls = max(self._in(above, rung), 1, m // 20)
            lower = rung
            while _size_at(m, lower + 1) >= nulls and _size_at(m, lower) > nulls:
                lower += 1
            if lower == rung:
                return rung
            rung = lower

    def nulls_in(self, rows: Array | slice) -> int:
        """At most this many of the rows are null."""
        above = np.sort(self.above[rows])
        return self._in(above, self._rung) if len(above) else 0

    def nulls_in_each_top(self) -> Array:
        """For r from 1 to m: at most this many of the r highest-scoring rows are null."""
        m = len(self.above)
        ranks, limits = envelope(self.n, m, self.confidence, self._rung)
        reached = np.searchsorted(self._sorted, ranks, "right")
        # A rank k that r rows do not reach allows G(k) nulls. One that they pass allows all further rows as well.
        within = np.append(np.minimum.accumulate(limits[::-1])[::-1], m)
        beyond = np.minimum.accumulate(np.append(0, limits - reached))
        sizes_between = np.diff(reached, prepend=0, append=m)
        tops = np.arange(1, m + 1)
        return np.asarray(np.minimum(np.repeat(within, sizes_between), tops + np.repeat(beyond, sizes_between)))


@attrs.frozen(eq=False)
class BestBound:
    """The least of the bounds from several scores. They hold together, since they share the chance of failing."""

    bounds: tuple[NullBound, ...]

    @classmethod
    def of(cls, scores: Sequence[JointScore], confidence: float) -> "BestBound":
        """The first score gets most of that chance, as the one that a selection prefers. The others share the rest."""
        n_others = len(scores) - 1
        shares = [_SHARE_OF_THE_FIRST, *[(1 - _SHARE_OF_THE_FIRST) / n_others] * n_others] if n_others else [1]
        confidences = [confidence + (1 - share) * (1 - confidence) for share in shares]
        pairs = zip(scores, confidences, strict=True)
        return cls(tuple(NullBound(score.nulls_above, len(score.calibration), own) for score, own in pairs))

    def by_score(self, rows: Array) -> list[int]:
        """For each score: at most this many of the rows are null."""
        return [bound.nulls_in(rows) if bound.n else len(rows) for bound in self.bounds]


def nulls_in_each_top(evidence: Any, confidence: float) -> Array:
    """For a tester that needs "interleaved-nulls": bound the number of nulls in every top of the ranking at once.

    Args:
        evidence: The tester's evidence.
        confidence: The chance that all the bounds hold together.

    Returns:
        For r from 1 to m, a number such that at most so many of the r highest-scoring test rows are null. These are the
        bounds of `Result.fdp_bound`.
    """
    above = evidence.ranks.tail - 1
    if not evidence.n_calibration:
        return np.arange(1, len(above) + 1)
    return NullBound(above, evidence.n_calibration, float(exact(confidence, "confidence"))).nulls_in_each_top()
