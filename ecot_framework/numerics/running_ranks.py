"""Rank each number of a stream among all those before it, in O(log N) time and about 12 bytes a number.

The numbers are kept in a B+ tree that counts. A leaf holds up to 64 of them, in any order. An inner node holds, for
each of up to 64 children in rising order, the lowest number below that child and how many lie below the children before
it. A full node is split on the way down, so its parent always has room for the new half.

Unused places hold NaN, which fails every comparison. So a node is searched by counting over all its places, which has
no branch to mispredict and is quicker than a bisection.
"""

from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compiling import compiled

_WIDTH = 64
_HALF = _WIDTH // 2
# The entries of a tree's header.
_ROOT, _HEIGHT, _N_LEAVES, _N_INNER, _N_NUMBERS = range(5)


@compiled
def _n_at_most(nodes: Array, node: int, value: float) -> int:
    count = 0
    for place in range(_WIDTH):
        count += nodes[node, place] <= value
    return count


@compiled
def _n_below(nodes: Array, node: int, value: float) -> int:
    count = 0
    for place in range(_WIDTH):
        count += nodes[node, place] < value
    return count


@compiled
def _sort_leaf(leaves: Array, leaf: int) -> None:
    rising = np.full(_WIDTH, np.nan)
    for value in leaves[leaf]:
        place = _n_below(leaves, leaf, value)
        while rising[place] == value:
            place += 1
        rising[place] = value
    for place in range(_WIDTH):
        leaves[leaf, place] = rising[place]


@compiled
def _split_child(tree: Any, parent: int, place: int, is_a_leaf: bool) -> None:
    """Move the upper half of a full child to a new node, which follows it."""
    header, leaves, lowest, children, before = tree
    child, counter = children[parent, place], _N_LEAVES if is_a_leaf else _N_INNER
    new, numbers, n_kept = header[counter], leaves if is_a_leaf else lowest, _HALF
    header[counter] += 1
    if is_a_leaf:
        _sort_leaf(leaves, child)
    else:
        n_kept = before[child, _HALF]
        for k in range(_HALF):
            children[new, k], before[new, k] = children[child, _HALF + k], before[child, _HALF + k] - n_kept
    for k in range(_HALF):
        numbers[new, k] = numbers[child, _HALF + k]
        numbers[new, _HALF + k] = numbers[child, _HALF + k] = np.nan
    for later in range(_WIDTH - 1, place + 1, -1):
        lowest[parent, later] = lowest[parent, later - 1]
        children[parent, later], before[parent, later] = children[parent, later - 1], before[parent, later - 1]
    lowest[parent, place + 1], children[parent, place + 1] = numbers[new, 0], new
    before[parent, place + 1] = before[parent, place] + n_kept


@compiled
def _count_below(tree: Any, value: float) -> int:
    header, leaves, lowest, children, before = tree
    node, below = header[_ROOT], 0
    for _ in range(header[_HEIGHT]):
        place = max(_n_below(lowest, node, value) - 1, 0)
        below += before[node, place]
        node = children[node, place]
    return below + _n_below(leaves, node, value)


@compiled
def _insert(
    header: Array, leaves: Array, lowest: Array, children: Array, before: Array, values: Array, start: int, ranks: Array
) -> int:
    """Insert the values from `start` on and fill in their `ranks`. Return where it stopped for want of room."""
    tree = header, leaves, lowest, children, before  # numba takes arrays from Python sooner than a tuple of them.
    for t in range(start, len(values)):
        if header[_N_LEAVES] == len(leaves) or header[_N_INNER] + header[_HEIGHT] + 1 > len(lowest):
            return t
        if not np.isnan(lowest[header[_ROOT], -1]):
            root = header[_N_INNER]
            lowest[root] = np.nan
            lowest[root, 0], children[root, 0], before[root, 0] = -np.inf, header[_ROOT], 0
            header[_ROOT] = root
            header[_N_INNER] += 1
            header[_HEIGHT] += 1

        value, node, in_earlier_leaves = values[t], header[_ROOT], 0
        for height in range(header[_HEIGHT], 0, -1):
            place = _n_at_most(lowest, node, value) - 1
            child = children[node, place]
            if not np.isnan(leaves[child, -1] if height == 1 else lowest[child, -1]):
                _split_child(tree, node, place, height == 1)
                place += value >= lowest[node, place + 1]
            in_earlier_leaves += before[node, place]
            for other in range(_WIDTH):
                before[node, other] += other > place
            node = children[node, place]

        in_this_leaf = _n_at_most(leaves, node, value)
        at_most = in_earlier_leaves + in_this_leaf
        # A number's equals may fill earlier leaves too, but only if this one holds some.
        has_a_tie = in_this_leaf > _n_below(leaves, node, value)
        ranks[t, 0] = header[_N_NUMBERS] - at_most
        ranks[t, 1] = at_most - _count_below(tree, value) if has_a_tie else 0
        leaves[node, _n_at_most(leaves, node, np.inf)] = value
        header[_N_NUMBERS] += 1
    return len(values)


@compiled
def p_values_among(rising: Array, values: Array) -> Array:
    """For each value, (1 + the numbers of `rising` at or above it) / (1 + all of them).

    The bisection has no branch to mispredict, which makes it several times as quick as NumPy's `searchsorted`.
    """
    n = width = len(rising)
    below = np.zeros(len(values), np.int64)
    while width > 0:
        half = (width + 1) // 2
        for t in range(len(values)):
            below[t] += half * (rising[min(below[t] + half, n) - 1] < values[t])
        width //= 2
    p_values = below.view(np.float64)  # For a single value, a second array would take as long as the search.
    for t in range(len(values)):
        p_values[t] = (n + 1 - min(below[t], n)) / (n + 1)
    return p_values


def _with_room(nodes: Array, n_used: int) -> Array:
    """The nodes, with an eighth more to spare. They are enlarged in place, since a copy would double the memory."""
    nodes = np.require(nodes, requirements=["OWNDATA", "WRITEABLE"])  # An unpickled array may only borrow its memory.
    nodes.resize((max(len(nodes), n_used + n_used // 8 + _WIDTH), *nodes.shape[1:]), refcheck=False)
    return nodes


class RunningRanks:
    """The numbers that have been added so far. None may be NaN."""

    def __init__(self) -> None:
        header = np.array([0, 1, 1, 1, 0])  # The root has one child, which is an empty leaf.
        leaves, lowest = np.full((1, _WIDTH), np.nan), np.full((1, _WIDTH), np.nan)
        lowest[0, 0] = -np.inf
        children, before = np.zeros((1, _WIDTH), np.int64), np.zeros((1, _WIDTH), np.int64)
        self._tree = header, leaves, lowest, children, before

    def add(self, values: Array) -> Array:
        """Add floats in turn. For each, return how many earlier ones are larger and how many are equal."""
        ranks = np.empty((len(values), 2), np.int64)
        n_added = _insert(*self._tree, values, 0, ranks)
        while n_added < len(values):
            header, leaves, *of_inner_nodes = self._tree
            lowest, children, before = (_with_room(nodes, header[_N_INNER]) for nodes in of_inner_nodes)
            self._tree = header, _with_room(leaves, header[_N_LEAVES]), lowest, children, before
            n_added = _insert(*self._tree, values, n_added, ranks)
        return ranks
