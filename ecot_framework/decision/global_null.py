"""A p-value for "no test row is non-null", from one score for all rows.

Let A_j count the calibration scores at or above that of test row j. With no non-null, every interleaving of the n
calibration rows and the m test rows is equally likely. The numbers of test rows with A_j = 0, 1, ..., n then have a
uniform Dirichlet-multinomial law, against which any statistic can be tested. The one here is Fisher's, -sum log p_j.
A tie raises A_j, and so can only raise the p-value.
"""

import itertools
import math

import numpy as np

from ecot_framework.numerics.arrays import Array

# The values of A_j are put into bins, within which the p-values differ by at most this ratio. The law of the bins'
# counts is exact, and a draw from it costs next to nothing however many rows there are.
_BIN_RATIO = 1.1
# All ways to put the test rows into the bins are enumerated, if that places no more rows than this in all.
_MOST_ENUMERATED = 12_000
_MOST_DRAWS = 9999
# Drawing stops once so many draws are as extreme as the data, which keeps the p-value valid (Besag and Clifford).
_ENOUGH_EXTREME = 400
_BATCH = 1111
# Two statistics that differ by less than this share are taken to be equal.
_ROUNDING = 1e-12


def _bin_edges(n: int) -> Array:
    """The first value of A_j in each bin, and last n + 1. Small values have a bin each."""
    edges = [0]
    while edges[-1] <= n:
        edges.append(min(n + 1, max(edges[-1] + 1, math.floor(edges[-1] * _BIN_RATIO))))
    return np.array(edges)


def _by_enumeration(widths: Array, terms: Array, m: int, observed: float) -> float:
    """The exact p-value. Each way to fill the bins counts as many times as there are interleavings that give it."""
    extreme = total = 0
    for bins in itertools.combinations_with_replacement(range(len(widths)), m):
        counts = ((int(widths[k]), len(list(rows))) for k, rows in itertools.groupby(bins))
        interleavings = math.prod(math.comb(width + count - 1, count) for width, count in counts)
        total += interleavings
        if terms[list(bins)].sum() >= observed:
            extreme += interleavings
    return extreme / total


def _by_drawing(widths: Array, terms: Array, m: int, observed: float, rng: np.random.Generator) -> float:
    n_extreme = 0
    for n_drawn in range(0, _MOST_DRAWS, _BATCH):
        statistics = rng.multinomial(m, rng.dirichlet(widths, _BATCH)) @ terms
        so_far = n_extreme + np.cumsum(statistics >= observed)
        n_extreme = int(so_far[-1])
        if n_extreme >= _ENOUGH_EXTREME:
            draws_needed = n_drawn + int(np.searchsorted(so_far, _ENOUGH_EXTREME)) + 1
            return _ENOUGH_EXTREME / draws_needed
    return (1 + n_extreme) / (1 + _MOST_DRAWS)


def global_p_value(above: Array, n: int, rng: np.random.Generator) -> float:
    """The p-value for the counts A_j in `above`, among n calibration rows. `rng` must be independent of them."""
    edges, m = _bin_edges(n), len(above)
    widths = np.diff(edges)
    middle_p_values = (edges[:-1] + edges[1:] + 1) / (2 * (n + 1))
    terms = -np.log(middle_p_values)
    counts = np.add.reduceat(np.bincount(above, minlength=n + 1), edges[:-1])
    observed = float(counts @ terms) * (1 - _ROUNDING)
    if m <= _MOST_ENUMERATED and math.comb(len(widths) + m - 1, m) * m <= _MOST_ENUMERATED:
        return _by_enumeration(widths, terms, m, observed)
    return _by_drawing(widths, terms, m, observed, rng)
