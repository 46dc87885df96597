"""Has anything changed? Bet against each row's rank among the calibration rows and all rows before it (Vovk).

Without a change those ranks are independent and uniform, so the capital is a martingale that starts at 1. By Ville's
inequality it ever reaches 1/d with a chance of at most d. One long bet would lose its capital while all is quiet, so a
new bet starts at each row t, with the share T / ((T + t)(T + t + 1)) of the capital. Those shares add up to 1.
"""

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
def _uniform_ranks(ranks: Array, n_before: int, key: Array, p_values: Array) -> None:
    """Fill in the p-values, with ties and a row's own place broken by a uniform number.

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
        p_values[t] = (larger + uniform * (equal + 1)) / (n_before + t + 1)
    key[0] = state


@compiled
def _stake(factors: Array, ranks: Array, n_null: int, first: int, limit: float, ledger: Array, evidence: Array) -> int:
    """Settle the bets on the rows from `first` on, and fill in the evidence.

    It stops after a row whose evidence reaches `limit`, and returns that row's place. It returns the number of rows if
    there is none, and -1 for a factor that is negative or NaN.
    """
    n_bets = ledger.shape[1]
    for t in range(len(factors)):
        row = first + t
        share = _T / ((_T + row) * (_T + row + 1))
        # While all scores are equal, every such stream has the same uniform numbers. To give up the stakes is safe.
        are_all_equal = ranks[t, 1] == n_null + row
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
        not_yet_staked = _T / (_T + row + 1)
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


class Alarm:
    """The evidence that a stream of scores has changed.

    Attributes:
        at: The row at which the evidence first reached 1 / `false_alarm`, or None.
        began_at: The start of the bet that had won most by then, which estimates where the change began.
    """

    def __init__(self, calibration: Array, bet: Bet, false_alarm: float, seed: int) -> None:
        self.at: int | None = None
        self.began_at: int | None = None
        self._name, self._factors, self._limit = bet.name, bet.for_a_stream(), 1 / false_alarm
        self._n_null, self._n_rows = len(calibration), 0
        self._key = Stream.TIES.of(seed, digest_of([calibration])).integers(2**64, size=1, dtype=np.uint64)
        self._ranks = RunningRanks()
        self._ranks.add(calibration)
        self._ledger = np.zeros((3, 0))

    def advance(self, scores: Array) -> Array:
        """Take the next scores, of which there is at least one, and return the evidence after each."""
        n_new = len(scores)
        ranks, p_values, evidence = self._ranks.add(scores), np.empty(n_new), np.empty(n_new, np.float32)
        _uniform_ranks(ranks, self._n_null + self._n_rows, self._key, p_values)
        factors = factors_of(self._factors(p_values), n_new, self._name)
        if factors.shape[1] != self._ledger.shape[1]:
            if self._n_rows:
                raise PluginError(f"The bet {self._name} changed its number of columns.")
            self._ledger = np.zeros((3, factors.shape[1]))
        self._settle(factors, ranks, evidence)
        return evidence

    def _settle(self, factors: Array, ranks: Array, evidence: Array) -> None:
        stop = _stake(factors, ranks, self._n_null, self._n_rows, self._limit, self._ledger, evidence)
        if stop < 0:
            raise PluginError(f"The bet {self._name} gave a factor that is negative or NaN.")
        if stop == len(factors):
            self._n_rows += stop
            return
        self.at = self._n_rows + stop
        self.began_at = int(self._ledger[_START, self._ledger[_BEST].argmax()])
        self._n_rows, self._limit, rest = self.at + 1, np.inf, slice(stop + 1, None)
        self._settle(factors[rest], ranks[rest], evidence[rest])
