"""Compiled sweeps over sorted scores, which give the counts of conditional calibration without running BH m times.

S_j and w_j are the score and the weight of test row j. M(t) counts the test rows that score t or more, W(t) is the
weight of the calibration rows that do, and W is that of them all. A threshold t passes if its p-value is on or under
the BH line. |R_j| is the number of rows at or above the lowest threshold that passes when row j joins the calibration
rows. With one score for all rows there are two cases:

- t <= S_j passes if (W(t) + w_j) / (W + w_j) <= alpha M(t) / m. That rearranges to w_j <= g(t), for a function g that
  does not involve j. So the running maximum of g is computed once, and a binary search in it gives each row's lowest t.
- t > S_j passes if W(t) / (W + w_j) <= alpha (M(t) + 1) / m. That rearranges to w_j >= h(t), and a monotone stack of
  the values of h gives the lowest such t. Only a selection needs this case, since j is then not reported itself.

In the sweeps for a ratio of ranks, the rows come sorted by the first score s0, and each has a high and a low value.
The sweep takes the rows in turn and lets each fall to its low value, so that on reaching row j it holds the scores that
row j is compared with. Values are given as ranks, where rank 0 is the highest.
"""

import numpy as np

from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compiling import compiled

# The columns of a segment tree. Over the ranks below it, a node holds the sum of the gains, the largest sum of the
# gains from its first rank up to some other, and the number of test rows.
_SUM, _BEST_PREFIX, _TEST_ROWS = 0, 1, 2


@compiled
def weight_above(calibration: Array, weights: Array, test: Array) -> tuple[Array, float]:
    """Sum the calibration weights at or above each test score. The sum is compensated for rounding (Kahan).

    Args:
        calibration: The calibration scores, in falling order.
        weights: Their weights.
        test: The test scores, in falling order.

    Returns:
        W(t) at each test score, and W.
    """
    above = np.empty(len(test))
    total = rounding_error = 0.0
    j = 0
    for i in range(len(calibration)):
        while j < len(test) and test[j] > calibration[i]:
            above[j] = total
            j += 1
        term = weights[i] - rounding_error
        rounding_error = (total + term - total) - term
        total += term
    above[j:] = total
    return above, total


@compiled
def running_total(weights: Array) -> Array:
    """Return the cumulative sums, compensated as in `weight_above`, so that the two agree to the last bit."""
    sums = np.empty(len(weights))
    total = rounding_error = 0.0
    for i in range(len(weights)):
        term = weights[i] - rounding_error
        rounding_error = (total + term - total) - term
        total += term
        sums[i] = total
    return sums


@compiled
def running_total_by_group(weights: Array, groups: Array) -> Array:
    """Return cumulative sums that start afresh in each run of one group, so that a heavy group swamps no light one."""
    sums, start = np.empty(len(weights)), 0
    for end in range(1, len(weights) + 1):
        if end == len(weights) or groups[end] != groups[start]:
            sums[start:end] = running_total(weights[start:end])
            start = end
    return sums


@compiled
def weighted_sizes(
    test: Array,
    above: Array,
    test_weights: Array,
    total_weight: float,
    step: float,
    spare: float,
    padding: float,
    everyone: bool,
) -> Array:
    """Return |R_j| for each test row, where all rows share one score and have weights.

    Args:
        test: The test scores, in falling order.
        above: W(t) at each of them.
        test_weights: w_j for each of them.
        total_weight: W.
        step: The slope of the BH line, which at rank r is `step * r + spare`.
        spare: The line's height at rank 0.
        padding: A weight that is added to the denominator of every p-value.
        everyone: Whether to count also for a row that is not in its own R_j. Otherwise such a row gets 0.
    """
    m = len(test)
    sizes = np.zeros(m, np.int64)
    # Both passes keep a stack of the thresholds that are the lowest to pass for some weight. For each, it has the
    # bound on that weight, and the number of rejections.
    bounds = np.empty(m)
    n_rejected = np.empty(m, np.int64)

    # A threshold at or below S_j passes if w_j is at most some bound, which is g(t) in the derivation.
    height = 0
    for j in range(m - 1, -1, -1):
        is_last_of_tie = j == m - 1 or test[j] != test[j + 1]
        if is_last_of_tie:
            rank = j + 1
            line = step * rank + spare
            most_weight = np.inf
            if line < 1:
                most_weight = (line * total_weight + step * rank * padding - above[j]) / (1 - line)
            if most_weight >= 0 and (height == 0 or most_weight > bounds[height - 1]):
                bounds[height], n_rejected[height] = most_weight, rank
                height += 1
        if height > 0 and test_weights[j] <= bounds[height - 1]:
            sizes[j] = n_rejected[np.searchsorted(bounds[:height], test_weights[j])]
    if not everyone:
        return sizes

    # Above S_j, w_j is in the denominator alone, so a threshold passes if w_j is at least some bound, which is h(t).
    height = 0
    for j in range(m):
        if sizes[j] == 0:
            n_passing = np.searchsorted(bounds[:height], test_weights[j], side="right")
            sizes[j] = n_rejected[n_passing - 1] if n_passing else 1
        is_last_of_tie = j == m - 1 or test[j] != test[j + 1]
        if is_last_of_tie:
            rank = j + 2  # The row that joins the calibration rows counts too.
            least_weight = (above[j] - step * rank * padding) / (step * rank + spare) - total_weight
            while height > 0 and bounds[height - 1] >= least_weight:
                height -= 1
            bounds[height], n_rejected[height] = least_weight, rank
            height += 1
    return sizes


@compiled
def ratio_tails(high: Array, low: Array, is_test: Array, stops: Array, n_ranks: int) -> Array:
    """Return the numerator of each row's p-value, for a ratio of ranks. Only those of the test rows have a meaning.

    Args:
        high: The rank of each calibration row's high value.
        low: The rank of every row's low value.
        is_test: For every row, whether it is a test row.
        stops: The end of each run of rows with equal s0. The rows of a run fall together.
        n_ranks: The number of ranks.
    """
    counts = np.zeros(n_ranks + 1, np.int32)  # A Fenwick tree of the calibration rows at each rank.
    for rank in high:
        _add_count(counts, rank, 1)
    tails = np.ones(len(low), np.int64)
    start = n_fallen = 0
    for stop in stops:
        for row in range(start, stop):
            if not is_test[row]:
                _add_count(counts, high[n_fallen], -1)
                _add_count(counts, low[row], 1)
                n_fallen += 1
        for row in range(start, stop):
            tails[row] += _count_before(counts, low[row] + 1)
        start = stop
    return tails


@compiled
def ratio_thresholds(
    high: Array, low: Array, beaten: Array, room: Array, is_test: Array, stops: Array, n_ranks: int
) -> tuple[Array, Array]:
    """Make two counts of calibration rows for each test row, in the sweep of `ratio_tails`.

    Args:
        high: As for `ratio_tails`, and so are `low`, `is_test`, `stops` and `n_ranks`.
        beaten: For every row, the number of ranks that are strictly above its score.
        room: For every row, the most calibration rows that may lie at or above a threshold.

    Returns:
        The most that lie at or above some threshold without exceeding the row's room, and the number that lie
        strictly above the row's score.
    """
    counts = np.zeros(n_ranks + 1, np.int32)
    for rank in high:
        _add_count(counts, rank, 1)
    within = np.zeros(len(low), np.int64)
    above = np.zeros(len(low), np.int64)
    start = n_fallen = 0
    for stop in stops:
        for row in range(start, stop):
            if not is_test[row]:
                _add_count(counts, high[n_fallen], -1)
                _add_count(counts, low[row], 1)
                n_fallen += 1
        for row in range(start, stop):
            above[row] = _count_before(counts, beaten[row])
            if room[row] > 0:
                within[row] = _largest_count_within(counts, room[row])
        start = stop
    return within, above


@compiled
def _add_count(counts: Array, rank: int, change: int) -> None:
    """Change the count at a rank. Entry k of a Fenwick tree sums as many ranks before k as k's lowest bit says."""
    entry = rank + 1
    while entry < len(counts):
        counts[entry] += change
        entry += entry & -entry


@compiled
def _count_before(counts: Array, rank: int) -> int:
    """The sum of a Fenwick tree's counts at the ranks before this one."""
    total = 0
    entry = rank
    while entry:
        total += counts[entry]
        entry -= entry & -entry
    return total


@compiled
def _largest_count_within(counts: Array, limit: int) -> int:
    """The largest value of `_count_before` that is at most the limit, found by halving steps."""
    total = entry = 0
    step = 1 << int(np.log2(len(counts) - 1))
    while step:
        if entry + step < len(counts) and total + counts[entry + step] <= limit:
            entry += step
            total += counts[entry]
        step //= 2
    return total


@compiled
def ratio_sizes(
    high: Array, low: Array, is_test: Array, stops: Array, n_ranks: int, a: int, b: int, spare: int, everyone: bool
) -> Array:
    """Return |R_j| for each test row, for a ratio of ranks. A calibration row gets 0.

    A count c of calibration rows passes at rank r when (c - spare) * b <= a * r. So a test row gains a and a
    calibration row loses b, and a threshold passes when the sum of the gains above it is large enough.

    Args:
        high: The rank of every row's high value.
        low: As for `ratio_tails`, and so are `is_test`, `stops` and `n_ranks`.
        a: The numerator of the BH line's slope.
        b: Its denominator.
        spare: The number of calibration rows that a p-value does not count.
        everyone: Whether to count also for a row that is not in its own R_j. Otherwise such a row gets 0.
    """
    # In this segment tree, node k has the children 2k and 2k + 1, and the second half has a leaf for each rank.
    n_leaves = 1
    while n_leaves < n_ranks:
        n_leaves *= 2
    tree = np.zeros((2 * n_leaves, 3), np.int64)
    for row in range(len(high)):
        gain, n_tests = (a, 1) if is_test[row] else (-b, 0)
        _add_to_leaf(tree, high[row], gain, n_tests)
    for node in range(n_leaves - 1, 0, -1):
        _update_node(tree, node)

    # At or below S_j, row j counts as a calibration row. Above S_j it only adds its own zero p-value.
    needed_below = (1 - spare) * b
    needed_above = -a - spare * b
    sizes = np.zeros(len(high), np.int64)
    last_rank = n_rejected = last_rank_above = n_rejected_above = 0
    start = 0
    has_changed = True
    for stop in stops:
        for row in range(start, stop):
            if high[row] != low[row]:
                gain, n_tests = (a, 1) if is_test[row] else (-b, 0)
                _move(tree, high[row], low[row], gain, n_tests)
                has_changed = True
        if has_changed:
            last_rank, n_rejected = _last_passing(tree, needed_below, n_leaves)
            if everyone:
                last_rank_above, n_rejected_above = _last_passing(tree, needed_above, n_leaves)
            has_changed = False
        for row in range(start, stop):
            if not is_test[row]:
                continue
            if last_rank >= low[row]:
                sizes[row] = n_rejected
            elif everyone and last_rank_above < low[row]:
                sizes[row] = n_rejected_above + 1
            elif everyone:
                _, n_rejected_before_row = _last_passing(tree, needed_above, low[row])
                sizes[row] = n_rejected_before_row + 1
        start = stop
    return sizes


@compiled
def _add_to_leaf(tree: Array, rank: int, gain: int, n_tests: int) -> int:
    """Add to the leaf of a rank, and return that leaf. The nodes above it are not updated."""
    leaf = len(tree) // 2 + rank
    tree[leaf, _SUM] += gain
    tree[leaf, _BEST_PREFIX] += gain
    tree[leaf, _TEST_ROWS] += n_tests
    return leaf


@compiled
def _update_node(tree: Array, node: int) -> None:
    """Compute a node from its children."""
    left, right = 2 * node, 2 * node + 1
    tree[node, _SUM] = tree[left, _SUM] + tree[right, _SUM]
    tree[node, _BEST_PREFIX] = max(tree[left, _BEST_PREFIX], tree[left, _SUM] + tree[right, _BEST_PREFIX])
    tree[node, _TEST_ROWS] = tree[left, _TEST_ROWS] + tree[right, _TEST_ROWS]


@compiled
def _move(tree: Array, source: int, target: int, gain: int, n_tests: int) -> None:
    """Move a row between ranks. The two paths to the root are walked once where they have joined."""
    source_node = _add_to_leaf(tree, source, -gain, -n_tests)
    target_node = _add_to_leaf(tree, target, gain, n_tests)
    while source_node > 1:
        source_node //= 2
        target_node //= 2
        _update_node(tree, source_node)
        if target_node != source_node:
            _update_node(tree, target_node)


@compiled
def _last_passing(tree: Array, needed: int, end: int) -> tuple[int, int]:
    """The last rank before `end` up to which the gains sum to at least `needed` (or -1), and the test rows up to it."""
    n_leaves = len(tree) // 2
    # Cover the ranks before `end` with ever smaller nodes, from the left, and note the last that has a passing rank.
    node, first_rank, span = 1, 0, n_leaves
    gained = n_tests = 0
    found = gained_before_found = n_tests_before_found = 0
    while first_rank < end:
        if first_rank + span <= end:
            if gained + tree[node, _BEST_PREFIX] >= needed:
                found, gained_before_found, n_tests_before_found = node, gained, n_tests
            gained += tree[node, _SUM]
            n_tests += tree[node, _TEST_ROWS]
            first_rank += span
            node += 1
        node *= 2
        span //= 2
    if found == 0:
        return -1, 0
    # Go down from that node, into the right child wherever it has a passing rank.
    node, gained, n_tests = found, gained_before_found, n_tests_before_found
    while node < n_leaves:
        left, right = 2 * node, 2 * node + 1
        node = left
        if gained + tree[left, _SUM] + tree[right, _BEST_PREFIX] >= needed:
            gained += tree[left, _SUM]
            n_tests += tree[left, _TEST_ROWS]
            node = right
    return node - n_leaves, n_tests + tree[node, _TEST_ROWS]
