"""Online rules. Each spreads the level evenly over its window.

The usual weights, which decay over an endless stream, soon ask for smaller p-values than any calibration set can give.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array

# As in `ecot.bh`, a p-value that rounding has put a few units in the last place above its line is on it.
_SLACK = 1 + 8 * float(np.finfo(np.float64).eps)
_NONE = np.zeros(0, np.intp)
# The columns of online BH's table, which has a line for each seat: the row in it, counted from 1 so that 0 is a free
# seat; a lower seat such that all between the two are taken; and the row at whose arrival the seat's row was reported.
_ROW, _LOWER, _REPORTED_AT = range(3)


@ecot.compiled
def _seat(p_values: Array, first: int, level: float, table: Array, n_reported: int) -> int:
    """Seat the rows from `first` on, and return how many are then reported."""
    horizon = len(table) - 2
    for place in range(len(p_values)):
        if not p_values[place] <= level:
            continue
        seat = min(math.ceil(p_values[place] * horizon / level), horizon)
        while seat > n_reported and table[seat, _ROW]:
            lower = table[seat, _LOWER]
            if table[lower, _ROW]:  # Halving the path keeps later searches short.
                table[seat, _LOWER] = table[lower, _LOWER]
            seat = table[seat, _LOWER]
        seat = max(seat, n_reported + 1)
        table[seat, _ROW], table[seat, _LOWER] = first + place + 1, seat - 1
        while table[n_reported + 1, _ROW]:
            n_reported += 1
            table[n_reported, _REPORTED_AT] = first + place
    return n_reported


class OnlineBH:
    """After each row, BH as if the rest of the window had the p-value 1 (Fischer, Xu and Ramdas).

    A row can be reported once k rows are, where k is its p-value times horizon / alpha, rounded up. Think of numbered
    seats. The row takes the highest free seat up to k, or if there is none, the lowest free seat of all. BH then
    reports just the rows in the unbroken run of taken seats from seat 1. So a row costs one search for a free seat, and
    no sort.
    """

    def __init__(self, alpha: float, horizon: int, n_calibration: int) -> None:
        self._level, self._table = alpha * _SLACK, np.zeros((horizon + 2, 3), np.int32)
        self._n_rows = self._n_reported = 0

    def __call__(self, p_values: Array) -> tuple[Array, Array]:
        """Return the rows that these p-values get reported, and the row at whose arrival each was."""
        n_before = self._n_reported
        self._n_reported = _seat(p_values, self._n_rows, self._level, self._table, n_before)
        self._n_rows += len(p_values)
        if self._n_reported == n_before:
            return _NONE, _NONE
        seats = self._table[n_before + 1 : self._n_reported + 1]
        return seats[:, _ROW] - 1, seats[:, _REPORTED_AT]


class Lond:
    """Report a row at once if its p-value is at most alpha (R + 1) / horizon, after R findings."""

    def __init__(self, alpha: float, horizon: int, n_calibration: int) -> None:
        self._level, self._horizon, self._n_reported = alpha * _SLACK, horizon, 0

    def __call__(self, p_values: Array) -> Array:
        """Return for each of these p-values whether its row is reported."""
        is_reported = np.zeros(len(p_values), bool)
        for place in np.flatnonzero(p_values <= self._level):
            if p_values[place] * self._horizon <= self._level * (self._n_reported + 1):
                is_reported[place] = True
                self._n_reported += 1
        return is_reported


lond = Lond  # Pickled monitors know it by this name.


def e_lond(alpha: float, horizon: int, n_calibration: int) -> Callable[[Array], Array]:
    """LOND on the inverses of e-values (Xu and Ramdas), which are made from the p-values.

    A row of rank r among the n + 1 has the e-value (n + 1) / (r h) if r <= k, and otherwise 0. Here h = 1 + 1/2 + ... +
    1/k, so that its mean is 1. And k is the largest number with which a row of rank 1 can still be the first finding.
    """
    k, harmonic_sum = _ranks_with_an_e_value(alpha, horizon, n_calibration)
    return partial(_by_e_values, Lond(alpha, horizon, n_calibration), n_calibration, k, harmonic_sum)


@lru_cache(maxsize=16)
def _ranks_with_an_e_value(alpha: float, horizon: int, n_calibration: int) -> tuple[int, float]:
    harmonic = np.cumsum(1 / np.arange(1, n_calibration + 2))
    k = max(1, int(np.searchsorted(harmonic, alpha * _SLACK * (n_calibration + 1) / horizon, "right")))
    return k, float(harmonic[k - 1])


def _by_e_values(by_lond: Lond, n_calibration: int, k: int, harmonic_sum: float, p_values: Array) -> Array:
    has_an_e_value = p_values * (n_calibration + 1) <= k * _SLACK
    return by_lond(np.where(has_an_e_value, p_values * harmonic_sum, np.inf))


def _at_most(alpha: float, n_shares: int, p_values: Array) -> Array:
    return p_values * n_shares <= alpha * _SLACK


def bonferroni(alpha: float, horizon: int, n_calibration: int) -> Callable[[Array], Array]:
    """Report a row at once if its p-value is at most alpha / horizon."""
    return partial(_at_most, alpha, horizon)


def each_row(alpha: float, horizon: int, n_calibration: int) -> Callable[[Array], Array]:
    """Report a row at once if its p-value is at most alpha."""
    return partial(_at_most, alpha, 1)


RULES = [
    ecot.OnlineRule(
        name="online-bh",
        start=OnlineBH,
        why="After each row, online BH is BH with the p-value 1 for the rest of the window, and BH holds the FDR under "
        "positive dependence (Fischer, Xu and Ramdas).",
    ),
    ecot.OnlineRule(
        name="lond",
        start=Lond,
        why="LOND decides on each row as it arrives, and holds the FDR under positive dependence (Zrnic, Ramdas and "
        "Jordan).",
    ),
    ecot.OnlineRule(
        name="e-lond",
        start=e_lond,
        needs="p-values",
        why="e-LOND decides on each row as it arrives, and holds the FDR under any dependence (Xu and Ramdas).",
    ),
    ecot.OnlineRule(
        name="online-bonferroni",
        start=bonferroni,
        needs="p-values",
        controls="fwer",
        why="Each row of a window is falsely reported with a chance of at most alpha over the horizon.",
    ),
    ecot.OnlineRule(
        name="each-row",
        start=each_row,
        needs="p-values",
        controls="fpr",
        why="A null row's p-value is at most alpha with a chance of at most alpha.",
    ),
]
