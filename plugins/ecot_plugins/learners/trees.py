"""Compiled kernels that grow and read decision trees.

scikit-learn spends about a millisecond of Python on each tree, which is most of the cost at the sizes of conformal
tests. A tree here is three arrays by node: `feature` (-1 at a leaf), `value` (the threshold, or a leaf's output)
and `left` (the left child; the right one follows it). `native.c` has the same kernels in C.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import ecot_framework as ecot

Array = NDArray[Any]

BEST, RANDOM, ISOLATE = 0, 1, 2
BINS = 4096
_DE_BRUIJN = 0x077CB531
_LOWEST_BIT = np.argsort([((_DE_BRUIJN << bit) & 0xFFFFFFFF) >> 27 for bit in range(32)])


@ecot.compiled
def _uniform(state: Array) -> float:
    """One step of the SplitMix64 generator."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = state[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@ecot.compiled
def _purity(left: float, left_positive: float, total: float, positive: float) -> float:
    """What a split maximises when it minimises the Gini impurity."""
    return left_positive**2 / left + (positive - left_positive) ** 2 / (total - left)


@ecot.compiled
def _best_cut(
    bins: Array, edges: Array, rows: Array, mass: Array, total: float, positive: float, sums: Array, filled: Array
) -> tuple[float, float]:
    """The purest cut of one column. A bit set of the filled bins takes the place of sorting the node's rows."""
    for row in rows:
        at = bins[row]
        sums[at, 0] += mass[row, 0]
        sums[at, 1] += mass[row, 1]
        filled[at >> 5] |= 1 << (at & 31)
    best, cut, left, left_positive, previous = -1.0, 0.0, 0.0, 0.0, -1
    for word in range(len(filled)):
        bits = filled[word]
        filled[word] = 0
        while bits:
            lowest = bits & -bits
            bits ^= lowest
            at = 32 * word + _LOWEST_BIT[((lowest * _DE_BRUIJN) & 0xFFFFFFFF) >> 27]
            if previous >= 0:
                purity = _purity(left, left_positive, total, positive)
                if purity > best:
                    best, cut = purity, (edges[previous, 1] + edges[at, 0]) / 2
            left += sums[at, 0]
            left_positive += sums[at, 1]
            sums[at, 0] = sums[at, 1] = 0.0
            previous = at
    return best, cut


@ecot.compiled
def _random_cut(
    column: Array, rows: Array, mass: Array, total: float, positive: float, share: float
) -> tuple[float, float]:
    """A cut at `share` of the column's range in the node, with its purity, or -1 if the column is constant."""
    low = high = column[rows[0]]
    for row in rows:
        low, high = min(low, column[row]), max(high, column[row])
    cut = low + share * (np.float64(high) - low)
    if cut >= high:
        return -1.0, 0.0
    left = left_positive = 0.0
    for row in rows:
        below = column[row] <= cut
        left += below * mass[row, 0]
        left_positive += below * mass[row, 1]
    return _purity(left, left_positive, total, positive), cut


@ecot.compiled
def path_length(size: float) -> float:
    """The mean depth of a failed search in a binary tree of `size` rows (Liu, Ting and Zhou, 2008)."""
    if size <= 2:
        return max(size - 1.0, 0.0)
    return float(2 * (np.log(size - 1) + np.euler_gamma) - 2 * (size - 1) / size)


@ecot.compiled
def grow(
    columns: Array, bins: Array, edges: Array, labels: Array, counts: Array, kind: int, tries: int, leaf: int, seed: int
) -> tuple[Array, Array, Array, Array]:
    """Grow one tree for each row of `counts`, which says how often the tree drew each training row.

    A node of `leaf` rows or fewer is not split. Returns the roots, then the three arrays by node.
    """
    state = np.full(1, seed, np.uint64)
    most = 2 * np.count_nonzero(counts) + len(counts)
    feature, value, left = np.full(most, -1, np.int32), np.zeros(most), np.zeros(most, np.int32)
    roots = np.zeros(len(counts), np.int32)
    order = np.arange(len(columns))
    mass, sums = np.zeros((len(labels), 2)), np.zeros((edges.shape[1], 2))
    filled = np.zeros(edges.shape[1] // 32 + 1, np.int64)
    size = 0
    for tree in range(len(counts)):
        drawn = np.flatnonzero(counts[tree]).astype(np.uint32)
        for row in drawn:
            mass[row, 0], mass[row, 1] = counts[tree, row], counts[tree, row] * labels[row]
        deepest = np.ceil(np.log2(max(len(drawn), 2)))
        roots[tree] = size
        stack = [(size, 0, len(drawn), 0)]
        size += 1
        while stack:
            node, start, stop, depth = stack.pop()
            rows = drawn[start:stop]
            total = positive = 0.0
            for row in rows:
                total += mass[row, 0]
                positive += mass[row, 1]
            output = depth + path_length(total) if kind == ISOLATE else positive / total
            value[node] = output
            if len(rows) <= leaf or (depth >= deepest if kind == ISOLATE else positive == 0 or positive == total):
                continue
            best, tried = -1.0, 0
            for k in range(len(order)):
                other = k + int(_uniform(state) * (len(order) - k))
                order[k], order[other] = order[other], order[k]
                f = order[k]
                if kind == BEST:
                    purity, cut = _best_cut(bins[f], edges[f], rows, mass, total, positive, sums, filled)
                else:
                    purity, cut = _random_cut(columns[f], rows, mass, total, positive, _uniform(state))
                if purity > best:
                    best, feature[node], value[node] = purity, f, cut
                tried += purity >= 0
                if tried == tries:
                    break
            if best < 0:
                continue
            column, middle = columns[feature[node]], 0
            for k in range(len(rows)):
                row = rows[k]
                rows[k], rows[middle] = rows[middle], row
                middle += column[row] <= value[node]
            if middle == 0 or middle == len(rows):  # A cut that parts nothing would be made again for ever.
                feature[node], value[node] = -1, output
                continue
            left[node] = size
            stack.append((size, start, start + middle, depth + 1))
            stack.append((size + 1, start + middle, stop, depth + 1))
            size += 2
    return roots, feature[:size].copy(), value[:size].copy(), left[:size].copy()


@ecot.compiled
def read(roots: Array, feature: Array, value: Array, left: Array, columns: Array, counts: Array) -> Array:
    """Sum the trees' outputs for each row, leaving out a tree that drew the row according to `counts` (if any).

    The rows go down a tree together, by partition, which has no branch for the processor to mispredict.
    """
    total = np.zeros(columns.shape[1])
    everyone = np.arange(columns.shape[1]).astype(np.uint32)
    for tree in range(len(roots)):
        active = np.flatnonzero(counts[tree] == 0).astype(np.uint32) if len(counts) else everyone
        stack = [(np.int64(roots[tree]), 0, len(active))]
        while stack:
            node, start, stop = stack.pop()
            rows, cut = active[start:stop], value[node]
            if feature[node] < 0:
                for row in rows:
                    total[row] += cut
                continue
            column, middle = columns[feature[node]], 0
            for k in range(len(rows)):
                row = rows[k]
                rows[k], rows[middle] = rows[middle], row
                middle += column[row] <= cut
            if middle:
                stack.append((np.int64(left[node]), start, start + middle))
            if start + middle < stop:
                stack.append((np.int64(left[node] + 1), start + middle, stop))
    return total
