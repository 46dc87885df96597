"""Boosted e-BH (Lee and Ren), with exact sums over swaps and no random number.

Let R be e-BH's set, and b_j(c) = m / (alpha |R + j|) if j is in R or p_j <= c, and 0 otherwise. Take the largest c for
which b_j(c) has a mean of at most 1 given j's bag, and run e-BH on the b_j. The mean grows with c, so a row outside R
gets a positive b_j exactly when c = p_j is allowed. And e-BH then rejects every such row, together with R.
"""

import numpy as np

import ecot_framework as ecot

# A mean that is 1 but for rounding is allowed.
_SLACK = 1 + 1e-12


def _most_rejections(evidence: ecot.Evidence) -> int:
    """A bound on |R + j| under every swap.

    e-BH rejects no more than BH does on the p-values. With one score for all rows, a swap takes at most one weight out
    of each p-value's numerator, and adds at most one to its denominator.
    """
    scores, weights, m = evidence.scores, evidence.weights, len(evidence.p_values)
    if not isinstance(scores, ecot.SharedScores) or evidence.groups or (evidence.null_proportion != 1).any():
        return m
    calibration = weights.calibration if weights else np.ones(len(scores.calibration))
    test = weights.test if weights else np.ones(m)
    order = np.argsort(-scores.calibration)
    above = np.searchsorted(-scores.calibration[order], -scores.test, "right")
    less_the_heaviest = np.append(0, np.cumsum(calibration[order]) - np.maximum.accumulate(calibration[order]))
    lowest = np.sort((less_the_heaviest[above] + test) / (calibration.sum() + test.max() + test))
    passing = np.flatnonzero(lowest * m <= evidence.alpha * _SLACK * np.arange(2, m + 2))
    return min(m, int(passing.max(initial=-1)) + 2)


def _is_allowed(evidence: ecot.Evidence, j: int, size: int, most: int, has_e_value: bool) -> bool:
    """Whether b_j(p_j) has a mean of at most 1 over the swaps, for a row j that is not among e-BH's `size` rows."""
    scores, chances = evidence.bag(j)
    budget = _SLACK * evidence.alpha / (len(evidence.p_values) * evidence.null_proportion[j])
    is_above = scores >= scores[-1]
    # This starts as a lower bound on the sum, and each swap that is worked out replaces its term by the true one.
    total = chances[-1] / (size + 1) + chances[:-1][is_above[:-1]].sum() / most
    for i in np.argsort(-scores[:-1], kind="stable"):
        if total > budget or not (is_above[i] or has_e_value):
            break
        if not chances[i]:
            continue
        e_values = evidence.swapped(int(i), j).e_values
        rejected = ecot.e_bh(e_values, evidence.alpha)
        if is_above[i]:
            total += chances[i] * (1 / (rejected.sum() + (not rejected[j])) - 1 / most)
        elif rejected[j]:
            total += chances[i] / rejected.sum()
        else:
            has_e_value = e_values[j] > 0  # Below the threshold t_j, no lower row can be rejected in j's place.
    return bool(total <= budget)


def boosted(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> ecot.Array:
    """e-BH's rejections, and each further row whose boosted e-value is allowed."""
    e_values, m = evidence.e_values, len(evidence.p_values)
    rejected, most = ecot.e_bh(e_values, evidence.alpha), _most_rejections(evidence)
    could_pass = evidence.p_values * evidence.null_proportion <= _SLACK * evidence.alpha * most / m
    size = int(rejected.sum())
    for j in np.flatnonzero(could_pass & ~rejected).tolist():
        rejected[j] = _is_allowed(evidence, j, size, most, bool(e_values[j] > 0))
    return rejected
