"""Compiled loops that grow and read decision trees.

scikit-learn spends about a millisecond of Python on each tree, which is most of the cost at the sizes of conformal
tests. Here a batch of trees is four arrays. `roots` has the first node of each tree, and the others go by node:

- `feature` is the column that the node splits, or `LEAF`.
- `value` is the cut, or a leaf's output. A row at or below the cut goes to the left child.
- `left` is the left child. The right child is the node after it.

A first run waits while these loops compile, and numba compiles each NumPy function and list type that they use as well.
So they only index arrays and do arithmetic, and `grow` and `sum_outputs` allocate all that they need.
"""

import math

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array

Trees = tuple[Array, Array, Array, Array]

# The kinds of tree.
BEST = 0  # Breiman's: a node takes the purest cut of the columns that it tries.
RANDOM = 1  # Extremely randomised: a node tries one random cut in each column, and takes the purest.
ISOLATE = 2  # An isolation tree: the cuts are random, and a leaf's output is its depth.

LEAF = -1
# The purity of a column that is constant in a node. That of any cut is 0 or more.
_NO_CUT = -1.0
# A set of bins is kept as bits, 32 to a word. Multiplied by this de Bruijn sequence, each single bit gives a product
# whose top five bits differ from those of the others, so a table finds the bit's position.
_DE_BRUIJN = 0x077CB531
_BIT_POSITION = np.argsort([((_DE_BRUIJN << bit) & 0xFFFFFFFF) >> 27 for bit in range(32)])


def grow(
    columns: Array,
    bins: Array,
    edges: Array,
    labels: Array,
    counts: Array,
    kind: int,
    tries: int,
    leaf: int,
    seed: int,
) -> Trees:
    """Grow one tree for each row of `counts`.

    Args:
        columns: The training rows as float32, transposed so that each column is contiguous.
        bins: For each entry of `columns`, the number of its bin. Only the kind `BEST` reads the bins.
        edges: For each column and bin, the lowest and the highest value in the bin.
        labels: The label of each training row.
        counts: For each tree and training row, how often the tree drew the row.
        kind: `BEST`, `RANDOM` or `ISOLATE`.
        tries: How many columns a node tries. One that is constant in the node does not count.
        leaf: A node with this many distinct rows, or fewer, is not split.
        seed: The seed for the choice of columns and cuts.

    Returns:
        The arrays `roots`, `feature`, `value` and `left`.
    """
    n_trees, n_rows = counts.shape
    n_bins = edges.shape[1]
    most_nodes = 2 * np.count_nonzero(counts) + n_trees
    roots = np.zeros(n_trees, np.int32)
    feature = np.full(most_nodes, LEAF, np.int32)
    value = np.zeros(most_nodes)
    left = np.zeros(most_nodes, np.int32)
    n_nodes = _grow_trees(
        columns, bins, edges, labels, counts, kind, tries, leaf, roots, feature, value, left,
        rng_state=np.array([seed], np.uint64),
        column_order=np.arange(len(columns)),
        drawn=np.zeros(n_rows, np.uint32),
        row_sums=np.zeros((n_rows, 2)),
        bin_sums=np.zeros((n_bins, 2)),
        filled_bins=np.zeros(n_bins // 32 + 1, np.int64),
        waiting=np.zeros((n_rows + 1, 4), np.int64),
    )  # fmt: skip
    return roots, feature[:n_nodes].copy(), value[:n_nodes].copy(), left[:n_nodes].copy()


def sum_outputs(grown: Trees, columns: Array, counts: Array | None = None) -> Array:
    """Add up the outputs of a batch of trees for each row.

    Args:
        grown: The trees, as `grow` returns them.
        columns: The rows as float32, transposed so that each column is contiguous.
        counts: The table that `grow` was given, if these are its rows. A tree then skips the rows that it drew.
    """
    roots, feature, value, left = grown
    n_columns, n_rows = columns.shape
    if feature.max() >= n_columns:
        raise ValueError(f"the trees were grown on more than the {n_columns} columns that these rows have")
    if counts is None:
        counts = np.zeros((0, 0), np.uint8)
    totals = np.zeros(n_rows)
    active = np.zeros(n_rows, np.uint32)
    waiting = np.zeros((n_rows + 1, 4), np.int64)
    _add_outputs(roots, feature, value, left, columns, counts, totals, active, waiting)
    return totals


@ecot.compiled
def _grow_trees(
    columns: Array,
    bins: Array,
    edges: Array,
    labels: Array,
    counts: Array,
    kind: int,
    tries: int,
    leaf: int,
    roots: Array,
    feature: Array,
    value: Array,
    left: Array,
    rng_state: Array,
    column_order: Array,
    drawn: Array,
    row_sums: Array,
    bin_sums: Array,
    filled_bins: Array,
    waiting: Array,
) -> int:
    """Fill in the trees' four arrays, and return the number of nodes. The arguments after `left` are working space.

    `drawn` lists the rows of the current tree, and is reordered so that those of a node are `drawn[start:stop]`.
    `waiting` is a stack of the nodes that are yet to be split, each as (node, start, stop, depth).
    `row_sums` has each drawn row's count, and its count times its label.
    """
    n_trees, n_rows = counts.shape
    n_columns = len(columns)
    n_nodes = 0
    for tree in range(n_trees):
        n_drawn = 0
        for row in range(n_rows):
            if counts[tree, row] > 0:
                drawn[n_drawn] = row
                n_drawn += 1
                row_sums[row, 0] = counts[tree, row]
                row_sums[row, 1] = counts[tree, row] * labels[row]
        roots[tree] = n_nodes
        waiting[0, 0], waiting[0, 1], waiting[0, 2], waiting[0, 3] = n_nodes, 0, n_drawn, 0
        n_waiting = 1
        n_nodes += 1
        while n_waiting > 0:
            n_waiting -= 1
            top = n_waiting
            node, start, stop, depth = waiting[top, 0], waiting[top, 1], waiting[top, 2], waiting[top, 3]
            rows = drawn[start:stop]
            total = positive = 0.0
            for row in rows:
                total += row_sums[row, 0]
                positive += row_sums[row, 1]
            if kind == ISOLATE:
                value[node] = depth + _further_depth(total)
                is_finished = (1 << depth) >= n_drawn  # The depth is limited to log2 of the tree's rows.
            else:
                value[node] = positive / total
                is_finished = positive == 0 or positive == total
            if is_finished or len(rows) <= leaf:
                continue

            best_purity, best_column, best_cut = _NO_CUT, 0, 0.0
            n_tried = 0
            for place in range(n_columns):
                # One step of a Fisher-Yates shuffle draws a column that this node has not tried.
                other = place + int(_uniform(rng_state) * (n_columns - place))
                column = column_order[other]
                column_order[other] = column_order[place]
                column_order[place] = column
                if kind == BEST:
                    purity, cut = _purest_cut(
                        bins[column], edges[column], rows, row_sums, total, positive, bin_sums, filled_bins
                    )
                else:
                    purity, cut = _cut_at(_uniform(rng_state), columns[column], rows, row_sums, total, positive)
                if purity > best_purity:
                    best_purity, best_column, best_cut = purity, column, cut
                if purity >= 0:
                    n_tried += 1
                if n_tried == tries:
                    break
            if best_purity == _NO_CUT:
                continue

            middle = start + _partition(rows, columns[best_column], best_cut)
            if middle == start or middle == stop:  # noqa: SIM109
                continue  # A cut that parts nothing would be made again for ever.
            feature[node], value[node], left[node] = best_column, best_cut, n_nodes
            waiting[top, 0], waiting[top, 1], waiting[top, 2], waiting[top, 3] = n_nodes, start, middle, depth + 1
            top += 1
            waiting[top, 0], waiting[top, 1], waiting[top, 2], waiting[top, 3] = n_nodes + 1, middle, stop, depth + 1
            n_waiting += 2
            n_nodes += 2
    return n_nodes


@ecot.compiled
def _add_outputs(
    roots: Array,
    feature: Array,
    value: Array,
    left: Array,
    columns: Array,
    counts: Array,
    totals: Array,
    active: Array,
    waiting: Array,
) -> None:
    """Add each tree's outputs to `totals`. An empty `counts` skips no row.

    The rows go down a tree together, so that the processor has no branch to mispredict for each of them. Those at a
    node are `active[start:stop]`. `waiting` is a stack of the nodes that rows have reached, as (node, start, stop).
    """
    for tree in range(len(roots)):
        n_active = 0
        for row in range(len(totals)):
            if len(counts) == 0 or counts[tree, row] == 0:
                active[n_active] = row
                n_active += 1
        waiting[0, 0], waiting[0, 1], waiting[0, 2] = roots[tree], 0, n_active
        n_waiting = 1
        while n_waiting > 0:
            n_waiting -= 1
            node, start, stop = waiting[n_waiting, 0], waiting[n_waiting, 1], waiting[n_waiting, 2]
            rows = active[start:stop]
            if feature[node] == LEAF:
                output = value[node]
                if output != 0:
                    for row in rows:
                        totals[row] += output
                continue
            middle = start + _partition(rows, columns[feature[node]], value[node])
            if middle > start:
                waiting[n_waiting, 0], waiting[n_waiting, 1], waiting[n_waiting, 2] = left[node], start, middle
                n_waiting += 1
            if middle < stop:
                waiting[n_waiting, 0], waiting[n_waiting, 1], waiting[n_waiting, 2] = left[node] + 1, middle, stop
                n_waiting += 1


@ecot.compiled
def _partition(rows: Array, column: Array, cut: float) -> int:
    """Move the rows that are at or below the cut to the front, and return their number."""
    n_below = np.uint64(0)  # An unsigned index spares numba its test for a negative one.
    for place in range(len(rows)):
        row = rows[place]
        rows[place] = rows[n_below]
        rows[n_below] = row
        n_below += np.uint64(column[row] <= cut)
    return np.int64(n_below)  # type: ignore[return-value]


@ecot.compiled
def _purest_cut(
    bins: Array,
    edges: Array,
    rows: Array,
    row_sums: Array,
    total: float,
    positive: float,
    bin_sums: Array,
    filled_bins: Array,
) -> tuple[float, float]:
    """The highest purity of any cut in one column, and that cut.

    Going through the filled bins in order takes the place of sorting the node's rows. `bin_sums` and `filled_bins`
    come as zeros, and are left so.
    """
    for row in rows:
        bin_ = bins[row]
        bin_sums[bin_, 0] += row_sums[row, 0]
        bin_sums[bin_, 1] += row_sums[row, 1]
        filled_bins[bin_ >> 5] |= 1 << (bin_ & 31)
    best_purity, best_cut = _NO_CUT, 0.0
    left_total = left_positive = 0.0
    previous_bin = -1
    for word in range(len(filled_bins)):
        bits = filled_bins[word]
        filled_bins[word] = 0
        while bits != 0:
            lowest_bit = bits & -bits
            bits ^= lowest_bit
            next_bin = 32 * word + _BIT_POSITION[((lowest_bit * _DE_BRUIJN) & 0xFFFFFFFF) >> 27]
            if previous_bin >= 0:
                purity = _purity(left_total, left_positive, total, positive)
                if purity > best_purity:
                    best_purity = purity
                    best_cut = (edges[previous_bin, 1] + edges[next_bin, 0]) / 2
            left_total += bin_sums[next_bin, 0]
            left_positive += bin_sums[next_bin, 1]
            bin_sums[next_bin, 0] = bin_sums[next_bin, 1] = 0.0
            previous_bin = next_bin
    return best_purity, best_cut


@ecot.compiled
def _cut_at(
    share: float, column: Array, rows: Array, row_sums: Array, total: float, positive: float
) -> tuple[float, float]:
    """The purity of the cut that lies at `share` of the column's range in the node, and that cut."""
    low = high = column[rows[0]]
    for row in rows:
        if column[row] < low:
            low = column[row]
        if column[row] > high:
            high = column[row]
    cut = low + share * (np.float64(high) - low)
    if cut >= high:
        return _NO_CUT, 0.0
    left_total = left_positive = 0.0
    for row in rows:
        goes_left = column[row] <= cut  # As a factor, it needs no branch, which would often be mispredicted.
        left_total += goes_left * row_sums[row, 0]
        left_positive += goes_left * row_sums[row, 1]
    return _purity(left_total, left_positive, total, positive), cut


@ecot.compiled
def _purity(left_total: float, left_positive: float, total: float, positive: float) -> float:
    """What a cut maximises when it minimises the Gini impurity, or the squared error of any labels."""
    right_total = total - left_total
    right_positive = positive - left_positive
    return left_positive * left_positive / left_total + right_positive * right_positive / right_total


@ecot.compiled
def _further_depth(n_rows: float) -> float:
    """The mean depth at which further cuts would isolate one of a leaf's rows: c(n) of Liu, Ting and Zhou (2008)."""
    if n_rows <= 1:
        return 0.0
    if n_rows <= 2:
        return 1.0
    return 2 * (math.log(n_rows - 1) + np.euler_gamma) - 2 * (n_rows - 1) / n_rows


@ecot.compiled
def _uniform(rng_state: Array) -> float:
    """A number from 0 up to 1, by one step of the SplitMix64 generator, whose constants these are."""
    rng_state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = rng_state[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return np.float64(bits >> np.uint64(11)) / 2.0**53
