"""Has anything changed? Bet against each row's rank among the calibration rows and all rows before it (Vovk).

Without a change those ranks are independent and uniform, so the capital is a martingale that starts at 1. By Ville's
inequality it ever reaches 1/d with a chance of at most d. One long bet would lose its capital while all is quiet, so a
new bet starts at each row t, with the share T / ((T + t)(T + t + 1)) of the capital. Those shares add up to 1.

An alarm that sounds again stakes 1 on each row, sounds when the capital reaches N, and then clears it (Shiryaev and
Roberts). The capital plus all that was cleared grows by at most 1 a row on average, so on average t rows have at
most t / N alarms.
"""

from typing import Any

import numpy as np

from ecot_framework.data.order.anonymous import Stream, digest_of
from ecot_framework.errors import PluginError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compiling import compiled
from ecot_framework.numerics.running_ranks import RunningRanks
from ecot_framework.registry.stream_entries import Bet

# Half of the capital is staked on a change within the first T rows.
_T = 1000.0
# To cap the capital only lowers it, and the evidence then fits in a float32.
_MOST_CAPITAL = 1e30
# The lines of the ledger, which has a column for each bet: the capital of all its starts together, that of its best
# start, and the row of that start.
_TOTAL, _BEST, _START = range(3)


@compiled
def _uniform_ranks(ranks: Array, n_before: int, growth: int, key: Array, p_values: Array) -> None:
    """Fill in the p-values, with ties and a row's own place broken by a uniform number.

    The first row is ranked among `n_before` rows, and each later one among `growth` more.
    That number is a hash (SplitMix64) of the seed and of all ranks so far. So streams that share a seed get other
    numbers once their ranks differ. Where nearly all scores tie that comes late, so the guarantee is over the seed too.
    """
    state = key[0]
    for t in range(len(ranks)):
        larger, equal = ranks[t, 0], ranks[t, 1]
        state += np.uint64(0x9E3779B97F4A7C15) + np.uint64(larger) + (np.uint64(equal) << np.uint64(32))
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
        uniform = ((state >> np.uint64(12)) + 0.5) / 2.0**52
        p_values[t] = (larger + uniform * (equal + 1)) / (n_before + growth * t + 1)
    key[0] = state


@compiled
def _stake(
    factors: Array,
    ranks: Array,
    first: int,
    n_before: int,
    growth: int,
    limit: float,
    repeats: bool,
    ledger: Array,
    evidence: Array,
) -> int:
    """Settle the bets on some rows, and fill in the evidence.

    The rows begin at the position `first`, and are ranked as in `_uniform_ranks`. It stops after a row whose evidence
    reaches `limit`, and returns that row's place. It returns the number of rows if there is none, and -1 for a factor
    that is negative or NaN.
    """
    n_bets = ledger.shape[1]
    for t in range(len(factors)):
        row = first + t
        share = 1.0 if repeats else _T / ((_T + row) * (_T + row + 1))
        # While all scores are equal, every such stream has the same uniform numbers. To give up the stakes is safe.
        are_all_equal = ranks[t, 1] == n_before + growth * t
        capital = 0.0
        for bet in range(n_bets):
            if not factors[t, bet] >= 0:
                return -1
            factor = 0.0 if are_all_equal else factors[t, bet]
            if share > ledger[_BEST, bet]:
                ledger[_BEST, bet], ledger[_START, bet] = share, row
            ledger[_BEST, bet] = min(ledger[_BEST, bet] * factor, _MOST_CAPITAL)
            ledger[_TOTAL, bet] = min((ledger[_TOTAL, bet] + share) * factor, _MOST_CAPITAL)
            capital += ledger[_TOTAL, bet]
        not_yet_staked = 0.0 if repeats else _T / (_T + row + 1)
        evidence[t] = capital = capital / n_bets + not_yet_staked
        if capital >= limit:
            return t
    return len(factors)


def factors_of(output: object, n_rows: int, name: str) -> Array:
    """What a bet returned for so many p-values, with a column for each of its parts."""
    factors = np.ascontiguousarray(output, np.float64)
    if len(factors) != n_rows or factors.ndim > 2 or not factors.size:
        raise PluginError(f"The bet {name} gave the shape {factors.shape} for {n_rows} p-values. Give a line for each.")
    return factors if factors.ndim == 2 else factors[:, None]


class _FixedRanks:
    """Ranks each number among the calibration scores alone, and otherwise serves as `RunningRanks` does."""

    def __init__(self, calibration: Array) -> None:
        self._rising = np.sort(calibration)

    def add(self, values: Array) -> Array:
        below, at_most = np.searchsorted(self._rising, values), np.searchsorted(self._rising, values, "right")
        return np.column_stack([len(self._rising) - at_most, at_most - below])


class Alarm:
    """The evidence that a stream of scores has changed.

    Args:
        calibration: The scores of the calibration nulls.
        bet: The bet.
        limit: The evidence at which it sounds.
        seed: The seed of the monitor.
        repeats: Whether it sounds again.

    Attributes:
        sounded: For each time that it sounded: the start of the bet that had won most by then, which estimates where
            the change began; and the row.
    """

    def __init__(self, calibration: Array, bet: Bet, limit: float, seed: int, *, repeats: bool) -> None:
        self.sounded: list[tuple[int, int]] = []
        self._name, self._factors = bet.name, bet.for_a_stream(len(calibration))
        self._limit, self._repeats = limit, repeats
        self._n_null, self._n_rows, self._growth = len(calibration), 0, 0 if bet.has_fixed_calibration else 1
        self._key = Stream.TIES.of(seed, digest_of([calibration])).integers(2**64, size=1, dtype=np.uint64)
        self._ranks = RunningRanks() if self._growth else _FixedRanks(calibration)
        self._ranks.add(calibration)
        self._ledger = np.zeros((3, 0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "sounded" not in state:  # It is from a release in which the alarm sounded once.
            stretch = state.pop("began_at"), state.pop("at")
            state |= {"sounded": [] if None in stretch else [stretch], "_repeats": False, "_growth": 1}
        vars(self).update(state)

    def advance(self, scores: Array) -> Array:
        """Take the next scores, of which there is at least one, and return the evidence after each."""
        n_new, growth = len(scores), self._growth
        ranks, p_values, evidence = self._ranks.add(scores), np.empty(n_new), np.empty(n_new, np.float32)
        _uniform_ranks(ranks, self._n_null + growth * self._n_rows, growth, self._key, p_values)
        factors = factors_of(self._factors(p_values), n_new, self._name)
        if factors.shape[1] != self._ledger.shape[1]:
            if self._n_rows:
                raise PluginError(f"The bet {self._name} changed its number of columns.")
            self._ledger = np.zeros((3, factors.shape[1]))
        unsettled = evidence
        while True:
            first, n_before = self._n_rows, self._n_null + growth * self._n_rows
            stop = _stake(factors, ranks, first, n_before, growth, self._limit, self._repeats, self._ledger, unsettled)
            if stop < 0:
                raise PluginError(f"The bet {self._name} gave a factor that is negative or NaN.")
            self._n_rows += stop
            if stop == len(factors):
                return evidence
            self._sound()
            factors, ranks, unsettled = factors[stop + 1 :], ranks[stop + 1 :], unsettled[stop + 1 :]

    def _sound(self) -> None:
        self.sounded.append((int(self._ledger[_START, self._ledger[_BEST].argmax()]), self._n_rows))
        self._n_rows += 1
        if self._repeats:
            self._ledger[:] = 0
        else:
            self._limit = np.inf
