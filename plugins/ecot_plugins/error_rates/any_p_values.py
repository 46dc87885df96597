"""Testers that need only that each null row's p-value is valid. They are from Lehmann and Romano (2005)."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

import ecot_framework as ecot
from ecot_plugins.error_rates.rates import as_typed

# A p-value that is on its threshold but for rounding is rejected.
SLACK = 1 + 1e-12


def _step_down(p_values: ecot.Array, thresholds_at: Callable[[ecot.Array], ecot.Array]) -> ecot.Array:
    """Reject from the smallest p-value up, until the i-th smallest is above the threshold of the rank i."""
    rising = np.sort(p_values)
    thresholds = thresholds_at(np.arange(1, len(rising) + 1))
    is_above = rising > thresholds * SLACK
    return p_values < rising[is_above.argmax()] if is_above.any() else np.ones(len(rising), bool)


def k_fwer(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str, *, k: int) -> ecot.Array:
    """The thresholds are k alpha / m up to the rank k, and k alpha / (m + k - i) from there on."""
    m = len(evidence.p_values)
    return _step_down(evidence.p_values, lambda ranks: k * evidence.alpha / np.minimum(m, m + k - ranks))


def holm(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> ecot.Array:
    """The thresholds are alpha / (m + 1 - i)."""
    return k_fwer(evidence, rng, pruning, k=1)


@functools.lru_cache(maxsize=8)
def _harmonic_factor(m: int, share: float) -> float:
    """The price of any dependence: 1 + 1/2 + ... + 1/(floor(share m) + 1)."""
    return float(np.sum(1 / np.arange(1, math.floor(as_typed(share) * m) + 2)))


def fdx(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str, *, share: float) -> ecot.Array:
    """The threshold of the rank i is that of the k-FWER with k = floor(share i) + 1, over the harmonic factor."""
    m, exact_share = len(evidence.p_values), as_typed(share)
    level = evidence.alpha / _harmonic_factor(m, share)

    def thresholds_at(ranks: ecot.Array) -> ecot.Array:
        k = ranks * exact_share.numerator // exact_share.denominator + 1
        return np.asarray(k * level / (m + k - ranks))

    return _step_down(evidence.p_values, thresholds_at)


def unadjusted(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> ecot.Array:
    """Reject each row whose p-value is at most alpha."""
    return evidence.p_values <= evidence.alpha * SLACK


def _one_or_none(n: int, first_threshold: float | Fraction) -> float:
    """A step-down rule reports a single row, or else none, by whether 1/(n + 1) is within its first threshold."""
    return 1 if 1 / (n + 1) <= first_threshold * SLACK else math.inf


def fewest_for_k_fwer(n: int, m: int, alpha: Fraction, *, k: int = 1) -> float:
    """See `Tester.fewest_findings`."""
    return _one_or_none(n, k * alpha / m)


def fewest_for_fdx(n: int, m: int, alpha: Fraction, *, share: float) -> float:
    """See `Tester.fewest_findings`."""
    return _one_or_none(n, alpha / m / _harmonic_factor(m, share))


def fewest_for_fpr(n: int, m: int, alpha: Fraction) -> float:
    """See `Tester.fewest_findings`."""
    return _one_or_none(n, alpha)
