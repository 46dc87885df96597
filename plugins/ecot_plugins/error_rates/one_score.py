"""Testers for one score, under which the calibration rows and the null test rows are interleaved at random.

A_j counts the calibration scores at or above that of test row j. Of m null test rows, the number with A_j <= c then has
the beta-binomial law (m, c + 1, n - c), or with ties a smaller one. With groups that holds in each, independently.
"""

import bisect
import math
from fractions import Fraction

import numpy as np

import ecot_framework as ecot
from ecot_plugins.error_rates import in_groups
from ecot_plugins.error_rates.rates import as_typed

# A chance that equals alpha but for rounding is allowed.
_SLACK = 1 + 1e-10


def _nulls_above(evidence: ecot.Evidence) -> ecot.Array:
    """A_j for each test row."""
    ranks = evidence.ranks
    if (
        ranks.tail.dtype.kind not in "iu"
        or not isinstance(ranks.total, int)
        or ranks.total != evidence.n_calibration + 1
    ):
        raise ecot.PluginError('A calibrator that yields "one-score" must return SharedScores.')
    return np.asarray(ranks.tail - 1)


def _chance_of_k_or_more(c: int, n: int, m: int, k: int) -> float:
    """The chance that k or more of m null test rows have A_j <= c, which is that the top c + k rows hold k of them."""
    if k > m:
        return 0.0
    if c >= n:
        return 1.0
    return float(-np.expm1(np.logaddexp.reduce(in_groups.log_chances_below(k, c, n, m))))


def _deepest_cut(n: int, m: int, k: int, alpha: float) -> int:
    """The largest c at which k or more of m null rows pass with a chance of at most alpha, or -1 if there is none."""

    def is_too_deep(c: int) -> bool:
        return _chance_of_k_or_more(c, n, m, k) > alpha * _SLACK

    # The cut is seldom deep, and a shallow one is cheap to try, so the search doubles its reach from the top.
    reach = 1
    while reach <= n and not is_too_deep(reach):
        reach *= 2
    return bisect.bisect_left(range(min(reach, n) + 1), True, key=is_too_deep) - 1


def k_fwer(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str, *, k: int) -> ecot.Array:
    """Report the rows with A_j <= c, for the deepest c that the law allows, and step down.

    As long as fewer than k of r findings are false, at most m - r + k - 1 rows are null, which allows a deeper cut.
    """
    if evidence.groups:
        return in_groups.k_fwer(evidence, k, evidence.alpha * _SLACK)
    above = _nulls_above(evidence)
    m, cut, n_reported = len(above), -1, 0
    reported_at = np.cumsum(np.bincount(above, minlength=evidence.n_calibration + 1))
    while n_reported < m:
        most_nulls = min(m, m - n_reported + k - 1)
        deeper = _deepest_cut(evidence.n_calibration, most_nulls, k, evidence.alpha)
        if deeper <= cut:
            break
        cut, n_reported = deeper, int(reported_at[deeper])
    return above <= cut


def fwer(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> ecot.Array:
    """The k-FWER with k = 1."""
    return k_fwer(evidence, rng, pruning, k=1)


def fdx(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str, *, share: float) -> ecot.Array:
    """Report the longest top of the ranking in which, with confidence 1 - alpha, at most `share` is null."""
    above, exact_share = _nulls_above(evidence), as_typed(share)
    most_nulls = ecot.nulls_in_each_top(evidence, 1 - evidence.alpha)
    sizes = np.arange(1, len(above) + 1)
    allowed_sizes = sizes[most_nulls * exact_share.denominator <= sizes * exact_share.numerator]
    scores = -above if evidence.ranks.scores is None else evidence.ranks.scores
    falling = np.sort(scores)[::-1]
    # A top cannot end between two equal scores.
    next_scores = falling.take(allowed_sizes, mode="clip")
    whole_tops = allowed_sizes[(next_scores < falling[allowed_sizes - 1]) | (allowed_sizes == len(above))]
    if not len(whole_tops):
        return np.zeros(len(above), bool)
    return np.asarray(scores >= falling[whole_tops[-1] - 1])


def fewest_for_k_fwer(n: int, m: int, alpha: Fraction, *, k: int = 1) -> float:
    """See `Tester.fewest_findings`. For k = 1 this needs m (1 - alpha) / alpha nulls."""
    return 1 if _chance_of_k_or_more(0, n, m, k) <= alpha * _SLACK else math.inf


def fewest_for_fdx(n: int, m: int, alpha: Fraction, *, share: float) -> float:
    """See `Tester.fewest_findings`. It is a rough figure, since the envelope itself takes too long to search with.

    The number of nulls above every calibration score is about geometric, and the envelope spends about
    alpha / (1 + log(n + 1)) on it.
    """
    if not n:
        return math.inf
    level = float(alpha) / (1 + math.log(n + 1))
    nulls_on_top = math.ceil(math.log(level) / math.log(m / (n + m))) - 1
    if nulls_on_top < 1:
        return 1
    return math.ceil(nulls_on_top / share) if share else math.inf
