"""The tests behind an audit's statistical checks. Each holds at any number of draws."""

import math
from collections.abc import Sequence

import numpy as np

from ecot_framework.numerics.arrays import Array

FALSE_ALARM = 0.001
# An audit says how high a rate could be, with this confidence, for all that it has seen.
_CONFIDENCE = 0.99
# A search looks at its draws about so many times, and stops when they are low. Each look gets a share of the risk.
_LOOKS = 10
# The shares of their wealth that the gamblers of `mean_exceeds_one` stake.
_STAKES = np.array([0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8])


def _divergence(mean: float, other: float) -> float:
    """The Kullback-Leibler divergence between two coins."""
    mean = min(max(mean, 1e-12), 1 - 1e-12)
    return mean * math.log(mean / other) + (1 - mean) * math.log((1 - mean) / (1 - other))


def exceeds(values: Sequence[float], bound: float, tests: int = 1) -> bool:
    """Whether independent values in [0, 1] have a mean above `bound`, with false alarms shared among `tests`.

    Hoeffding's bound in its Kullback-Leibler form holds at any sample size, so `FALSE_ALARM` is a true maximum.
    """
    mean = sum(values) / len(values)
    return bound < min(mean, 1) and len(values) * _divergence(mean, bound) > math.log(tests / FALSE_ALARM)


def mean_exceeds_one(values: Sequence[float], tests: int = 1) -> bool:
    """Whether independent values of 0 or more have a mean above 1. They need no upper bound.

    Betting a share of one's wealth on each is fair if the mean is 1, so by Ville's inequality the wealth then reaches
    1 / FALSE_ALARM with a chance of at most FALSE_ALARM.
    """
    log_wealth = np.cumsum(np.log1p(_STAKES[:, None] * (np.minimum(values, 1e300) - 1)), axis=1)
    log_mean_wealth = np.logaddexp.reduce(log_wealth) - math.log(len(_STAKES))
    return bool(log_mean_wealth.max() > math.log(tests / FALSE_ALARM))


def standard_error(values: Sequence[float]) -> float:
    """That of their mean."""
    return float(np.std(values, ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.inf


def loss_exceeds(losses: Sequence[float], bound: float, tests: int = 1) -> bool:
    """Whether independent losses have a mean above `bound`. Only for losses below 0 is the test approximate."""
    from scipy.stats import t

    if min(losses) >= 0:
        return mean_exceeds_one([loss / bound for loss in losses], tests)
    return bool(np.mean(losses) - t.isf(FALSE_ALARM / tests, len(losses) - 1) * standard_error(losses) > bound)


def highest_plausible_mean(losses: Sequence[float]) -> float:
    """An upper confidence limit for the mean loss. An error rate below it could have passed unseen."""
    from scipy.optimize import brentq
    from scipy.stats import t

    mean, allowed = float(np.mean(losses)), -math.log(1 - _CONFIDENCE) / len(losses)
    if min(losses) < 0 or max(losses) > 1:
        return mean + float(t.isf((1 - _CONFIDENCE) / _LOOKS, max(len(losses) - 1, 1))) * standard_error(losses)
    nearly_one = 1 - 1e-9
    if mean >= nearly_one or _divergence(mean, nearly_one) <= allowed:
        return 1.0
    return float(brentq(lambda other: _divergence(mean, other) - allowed, max(mean, 1e-12), nearly_one))


def at_the_worst_row(values: Sequence[Array]) -> tuple[int, list[float]]:
    """The row with the highest mean in the first half of some draws, and its values in the second half.

    The draws that pick the row do not judge it, so the search adds no false alarms.
    """
    half = len(values) // 2
    n_rows = min(map(len, values))
    row = int(np.sum([of_a_draw[:n_rows] for of_a_draw in values[: half or 1]], axis=0).argmax())
    return row, [float(of_a_draw[row]) for of_a_draw in values[half:]]


def over(draws: int) -> str:
    """The note that every statistical finding carries."""
    return f"({draws:,} draws; false-alarm rate at most {FALSE_ALARM})"
