"""The exact k-FWER where each row is ranked within its group.

One threshold on the p-values cuts each group at a calibration row of its own. The numbers of null test rows above
those cuts are independent and beta-binomial, so the law of their sum is the convolution of the groups' laws.
"""

import bisect
from collections import Counter
from functools import partial

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.error_rates.any_p_values import SLACK


def log_chances_below(k: int, c: int, n: int, m: int) -> Array:
    """The log chances that 0, 1, ..., k - 1 of m null rows have at most c of n calibration rows above them.

    It needs 0 <= c < n and k <= m + 1.
    """
    # The chance of none is a product of c + 1 factors, or of m. From it, each next term of the law follows by a ratio.
    i = np.arange(min(c + 1, m))
    log_none = np.log1p(-max(c + 1, m) / (n + m - i)).sum()
    v = np.arange(k - 1)
    log_ratios = np.log((m - v) / (v + 1) * (c + 1 + v) / (n - c + m - v - 1))
    return np.asarray(log_none + np.append(0, np.cumsum(log_ratios)))


def _chance_of_k_or_more(threshold: float, *, k: int, n_calibration: Array, n_null: Array) -> float:
    """The chance that k or more null rows have a p-value of at most `threshold`, which is below 1."""
    cuts = np.minimum(np.floor(threshold * SLACK * (n_calibration + 1)).astype(np.int64), n_calibration) - 1
    groups = np.column_stack([cuts, n_calibration, n_null])[(cuts >= 0) & (n_null > 0)]
    law = np.ones(1)
    for (c, n, m), count in Counter(map(tuple, groups.tolist())).items():
        of_one_group = np.exp(log_chances_below(min(k, m + 1), c, n, m))
        for _ in range(count):
            law = np.convolve(law, of_one_group)[:k]
    return float(1 - law.sum())


def k_fwer(evidence: ecot.Evidence, k: int, alpha: float) -> Array:
    """Report the rows up to the largest p-value that the law allows, and step down.

    As long as fewer than k findings are false, a group's nulls are at most its other rows and k - 1 of its findings.
    """
    assert evidence.groups is not None
    p_values, groups = evidence.p_values, evidence.groups.test
    n_test = np.bincount(groups)
    n_calibration = np.bincount(evidence.groups.calibration, minlength=len(n_test))[: len(n_test)]
    thresholds, rejected = np.unique(p_values[p_values < 1]), np.zeros(len(p_values), bool)
    while True:
        n_found = np.bincount(groups[rejected], minlength=len(n_test))
        n_null = n_test - n_found + np.minimum(n_found, k - 1)
        chance = partial(_chance_of_k_or_more, k=k, n_calibration=n_calibration, n_null=n_null)
        n_allowed = bisect.bisect_right(thresholds, alpha, key=chance)
        # Those k - 1 are counted once for each group. Markov's inequality counts them once in all, and may allow more.
        most_nulls = min(len(p_values), len(p_values) - int(rejected.sum()) + k - 1)
        by_markov = k * alpha / most_nulls if most_nulls >= k else 1.0
        passes = p_values <= max(thresholds[:n_allowed].max(initial=0), by_markov)
        if not (passes & ~rejected).any():
            return rejected
        rejected |= passes
