"""Compiled sweeps over sorted scores. `docs/algorithms.md` derives them."""

import numpy as np

from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compute import compiled


@compiled
def weight_above(calibration: Array, weights: Array, test: Array) -> tuple[Array, float]:
    """W(t) at each test score, and W. Both sets of scores are in falling order. The sum is compensated (Kahan)."""
    above = np.empty(len(test))
    total = lost = 0.0
    j = 0
    for i in range(len(calibration)):
        while j < len(test) and test[j] > calibration[i]:
            above[j] = total
            j += 1
        term = weights[i] - lost
        lost = (total + term - total) - term
        total += term
    above[j:] = total
    return above, total


@compiled
def running_total(weights: Array) -> Array:
    """The cumulative sums, compensated as in `weight_above`, so that the two agree to the last bit."""
    sums = np.empty(len(weights))
    total = lost = 0.0
    for i in range(len(weights)):
        term = weights[i] - lost
        lost = (total + term - total) - term
        total += term
        sums[i] = total
    return sums


@compiled
def weighted_sizes(
    test: Array, above: Array, own: Array, mass: float, step: float, spare: float, padding: float, everyone: bool
) -> Array:
    """|R_j| for test scores in falling order, where the BH line is at `step * r + spare`."""
    m = len(test)
    sizes = np.zeros(m, np.int64)
    # Both passes keep a stack of the thresholds that are the lowest to pass for some weight.
    bound, rank, depth = np.empty(m), np.empty(m, np.int64), 0
    for j in range(m - 1, -1, -1):
        if j == m - 1 or test[j] != test[j + 1]:
            line = step * (j + 1) + spare
            g = (line * mass + step * (j + 1) * padding - above[j]) / (1 - line) if line < 1 else np.inf
            if g >= 0 and (depth == 0 or g > bound[depth - 1]):
                bound[depth], rank[depth] = g, j + 1
                depth += 1
        if depth and own[j] <= bound[depth - 1]:
            sizes[j] = rank[np.searchsorted(bound[:depth], own[j])]
    if not everyone:
        return sizes
    # Above S_j, row j's weight is in the denominator alone, so a threshold passes for weights of at least h.
    depth = 0
    for j in range(m):
        if sizes[j] == 0:
            at = np.searchsorted(bound[:depth], own[j], side="right")
            sizes[j] = rank[at - 1] if at else 1
        if j == m - 1 or test[j] != test[j + 1]:
            h = (above[j] - step * (j + 2) * padding) / (step * (j + 2) + spare) - mass
            while depth and bound[depth - 1] >= h:
                depth -= 1
            bound[depth], rank[depth] = h, j + 2
            depth += 1
    return sizes


@compiled
def ratio_tails(high: Array, low: Array, is_test: Array, stops: Array, width: int) -> Array:
    """The numerator of each test row's p-value, as the rows, sorted by s0, fall from rank `high` to rank `low`.

    `high` is given for the calibration rows alone. Rows of equal s0 fall together, and `stops` ends each such run.
    A Fenwick tree counts the calibration rows.
    """
    tree = np.zeros(width + 1, np.int32)
    for rank in high:
        _count(tree, rank, 1)
    tails = np.ones(len(low), np.int64)
    start = fallen = 0
    for stop in stops:
        for row in range(start, stop):
            if not is_test[row]:
                _count(tree, high[fallen], -1)
                _count(tree, low[row], 1)
                fallen += 1
        for row in range(start, stop):
            at = low[row] + 1
            while at:
                tails[row] += tree[at]
                at &= at - 1
        start = stop
    return tails


@compiled
def ratio_thresholds(
    high: Array, low: Array, beaten: Array, room: Array, is_test: Array, stops: Array, width: int
) -> tuple[Array, Array]:
    """In the sweep of `ratio_tails`, two counts of calibration rows for each test row.

    The first is the most that lie at or above some score without being more than its `room`. The second is of those
    that lie strictly above its own score, which are those of the first `beaten` ranks.
    """
    tree = np.zeros(width + 1, np.int32)
    for rank in high:
        _count(tree, rank, 1)
    within, above = np.zeros(len(low), np.int64), np.zeros(len(low), np.int64)
    start = fallen = 0
    for stop in stops:
        for row in range(start, stop):
            if not is_test[row]:
                _count(tree, high[fallen], -1)
                _count(tree, low[row], 1)
                fallen += 1
        for row in range(start, stop):
            at = beaten[row]
            while at:
                above[row] += tree[at]
                at &= at - 1
            step = 1 << int(np.log2(width)) if room[row] > 0 else 0
            while step:
                if at + step <= width and within[row] + tree[at + step] <= room[row]:
                    at += step
                    within[row] += tree[at]
                step >>= 1
        start = stop
    return within, above


@compiled
def _count(tree: Array, rank: int, change: int) -> None:
    at = rank + 1
    while at < len(tree):
        tree[at] += change
        at += at & -at


@compiled
def _merge(tree: Array, node: int) -> None:
    left, right = 2 * node, 2 * node + 1
    tree[node, 0] = tree[left, 0] + tree[right, 0]
    tree[node, 1] = max(tree[left, 1], tree[left, 0] + tree[right, 1])
    tree[node, 2] = tree[left, 2] + tree[right, 2]


@compiled
def _place(tree: Array, rank: int, gain: int, tests: int) -> int:
    leaf = len(tree) // 2 + rank
    tree[leaf, 0] += gain
    tree[leaf, 1] += gain
    tree[leaf, 2] += tests
    return leaf


@compiled
def _move(tree: Array, source: int, target: int, gain: int, tests: int) -> None:
    """Move a row between ranks. The two paths to the root are walked once where they have joined."""
    one, other = _place(tree, source, -gain, -tests), _place(tree, target, gain, tests)
    while one > 1:
        one, other = one // 2, other // 2
        _merge(tree, one)
        if other != one:
            _merge(tree, other)


@compiled
def _last_passing(tree: Array, need: int, end: int) -> tuple[int, int]:
    """The last rank before `end` whose prefix sum is at least `need` (or -1), and the test rows up to it."""
    leaves = len(tree) // 2
    node, start, span, gained, tests = 1, 0, leaves, 0, 0
    best, best_gained, best_tests = 0, 0, 0
    while start < end:
        if start + span <= end:
            if gained + tree[node, 1] >= need:
                best, best_gained, best_tests = node, gained, tests
            gained, tests, start, node = gained + tree[node, 0], tests + tree[node, 2], start + span, node + 1
        node, span = 2 * node, span // 2
    if best == 0:
        return -1, 0
    node, gained, tests = best, best_gained, best_tests
    while node < leaves:
        node *= 2
        if gained + tree[node, 0] + tree[node + 1, 1] >= need:
            gained, tests, node = gained + tree[node, 0], tests + tree[node, 2], node + 1
    return node - leaves, tests + tree[node, 2]


@compiled
def ratio_sizes(
    high: Array, low: Array, is_test: Array, stops: Array, width: int, a: int, b: int, spare: int, everyone: bool
) -> Array:
    """|R_j| in the sweep of `ratio_tails`, where a count c passes at rank r when (c - spare) * b <= a * r.

    A test row gains a and a calibration row loses b, so a threshold passes when the sum of the gains above it is
    large enough. Each node of a segment tree holds its sum, its largest prefix sum and its number of test rows.
    """
    leaves = 1
    while leaves < width:
        leaves *= 2
    tree = np.zeros((2 * leaves, 3), np.int64)
    for row in range(len(high)):
        _place(tree, high[row], a if is_test[row] else -b, 1 if is_test[row] else 0)
    for node in range(leaves - 1, 0, -1):
        _merge(tree, node)
    sizes = np.zeros(len(high), np.int64)
    start, stale = 0, True
    rank = tests = rank_above = tests_above = 0
    for stop in stops:
        for row in range(start, stop):
            if high[row] != low[row]:
                _move(tree, high[row], low[row], a if is_test[row] else -b, 1 if is_test[row] else 0)
                stale = True
        if stale:
            # At or below S_j, row j counts as a calibration row. Above S_j it only adds its own zero p-value.
            rank, tests = _last_passing(tree, (1 - spare) * b, leaves)
            if everyone:
                rank_above, tests_above = _last_passing(tree, -a - spare * b, leaves)
            stale = False
        for row in range(start, stop):
            if is_test[row] and rank >= low[row]:
                sizes[row] = tests
            elif is_test[row] and everyone and rank_above < low[row]:
                sizes[row] = tests_above + 1
            elif is_test[row] and everyone:
                sizes[row] = _last_passing(tree, -a - spare * b, low[row])[1] + 1
        start = stop
    return sizes
