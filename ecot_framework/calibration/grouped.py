"""One score for all rows, with each test row ranked among the calibration rows of its own group. Takes O(N log N).

In R_j, the rows of j's group are ranked in j's bag, and all others keep their own p-values. So for a row that BH
reports, |R_j| is the number that BH reports. Any other row needs the last rank r in some interval at which the number
of p-values under the line, less r, is large enough. One table of range maxima answers that for all rows.
"""

import attrs
import numpy as np

from ecot_framework.calibration.ranks import Groups, Level, RankQuery, Ranks
from ecot_framework.numerics.arrays import Array, unsorted
from ecot_framework.numerics.levels import SLACK


def _starts(is_new: Array) -> Array:
    """For each place, the latest place at or before it where `is_new` holds."""
    return np.maximum.accumulate(np.where(is_new, np.arange(len(is_new)), 0))


def _changes(*arrays: Array) -> Array:
    """True at the first place, and wherever any of the arrays differs from the place before."""
    return np.append(True, np.logical_or.reduce([values[1:] != values[:-1] for values in arrays]))


@attrs.frozen(eq=False)
class _Sorted:
    """The test rows by group and then by falling score, with what each finds among its group's calibration rows.

    Attributes:
        order: The test rows' positions.
        groups: Their groups.
        scores: Their scores.
        first: The place of the group's first calibration row, among the calibration rows in that same order.
        above: How many of them score at least as high.
        total: One more than the number of calibration rows in the group.
        calibration: The scores of the calibration rows in that order.
    """

    order: Array
    groups: Array
    scores: Array
    first: Array
    above: Array
    total: Array
    calibration: Array


def _sorted(calibration: Array, test: Array, groups: Groups) -> _Sorted:
    counts = np.bincount(groups.calibration, minlength=groups.test.max() + 1)
    narrow = np.uint16 if len(counts) <= 2**16 else np.int64  # NumPy sorts 16 bits in linear time.
    rising, falling = np.argsort(calibration), np.argsort(test)[::-1]
    # A score's rank among all calibration scores is a whole number, so that it can share a key with the group.
    ranks = len(calibration) - np.searchsorted(calibration[rising], test[falling[::-1]])[::-1]
    by_group = np.argsort(groups.calibration.astype(narrow)[rising[::-1]], kind="stable")
    keys = np.repeat(np.arange(len(counts)) * (len(calibration) + 1), counts) + by_group
    test_groups = groups.test.astype(narrow)[falling]
    within = np.argsort(test_groups, kind="stable")
    group, order = test_groups[within].astype(np.int64), falling[within]
    first = (np.cumsum(counts) - counts)[group]
    above = np.searchsorted(keys, group * (len(calibration) + 1) + ranks[within]) - first
    sorted_calibration = calibration[rising[::-1][by_group]]
    return _Sorted(order, group, test[order], first, above, counts[group] + 1, sorted_calibration)


def _last_at_least(values: Array, floor: Array, start: Array, stop: Array) -> Array:
    """For each query, the last place in [start, stop) whose value is at least `floor`, or 0 if there is none."""
    tables = [values]
    while 2 ** len(tables) <= len(values):  # tables[k][i] is the largest of the 2^k values that end at i.
        width = 2 ** (len(tables) - 1)
        tables.append(np.append(tables[-1][:width], np.maximum(tables[-1][width:], tables[-1][:-width])))
    place = np.minimum(stop, len(values)) - 1
    for k, table in reversed(list(enumerate(tables))):
        place = place - np.where((place >= 0) & (table[np.maximum(place, 0)] < floor), 2**k, 0)
    return np.where(place >= start, place, 0)


def _sizes(rows: _Sorted, level: Level) -> Array:
    """|R_j| in the sorted order.

    Let F(r) count the p-values under the line at rank r. Moving j into the calibration rows leaves F as it is wherever
    p_j is under the line itself. Below that, it adds j, and those rows of j's group with a higher score whose p-value
    is within one step of the line.
    """
    m = len(rows.above)
    unit = m / (float(level.values[0]) * SLACK * rows.total)
    # The first rank at which a row's p-value is under the line: as it is, and when it is one step lower.
    passes_from = np.minimum(np.ceil((rows.above + 1) * unit), m + 1).astype(np.int64)
    lowered_from = np.minimum(np.ceil(rows.above * unit), m + 1).astype(np.int64)
    excess = np.cumsum(np.bincount(passes_from, minlength=m + 2))[: m + 1] - np.arange(m + 1)
    n_rejected = int(np.flatnonzero(excess >= 0)[-1])
    if not level.everyone:
        return np.where(passes_from <= n_rejected, n_rejected, 0)
    most = np.cumsum(np.bincount(lowered_from, minlength=m + 2))[: m + 1] + 1 - np.arange(m + 1)
    slack = excess[: np.flatnonzero(most >= 0)[-1] + 1] + 1
    alone = np.maximum.accumulate(np.where(slack >= 0, np.arange(len(slack)), 0))
    sizes = alone[np.minimum(passes_from, len(slack)) - 1]
    near = np.flatnonzero(lowered_from < len(slack))
    is_new_step = _changes(rows.groups, rows.above)
    step_start, window = _starts(is_new_step)[near], (lowered_from[near], passes_from[near])
    higher = _starts(_changes(rows.groups, rows.scores))[near] - step_start
    sizes[near] = np.maximum(sizes[near], _last_at_least(slack, -higher, *window))
    # All the rows on a step count for every row of the group that is on a later one.
    step = np.cumsum(is_new_step) - 1
    by_step = np.zeros(m, np.int64)
    by_step[near] = _last_at_least(slack, -np.bincount(step)[step[near]], *window)
    offset = rows.groups * (m + 1)
    best = np.append(0, np.maximum.accumulate(by_step + offset))[_starts(is_new_step)] - offset
    return np.where(passes_from <= n_rejected, n_rejected, np.maximum(np.maximum(sizes, best), 1))


def _thresholds(rows: _Sorted, allowed: Array) -> Array:
    """See `Ranks`. In the sorted order."""
    tail = rows.above + 1
    if not len(rows.calibration):
        return tail
    is_top = (rows.total == 1) | (rows.scores >= rows.calibration.take(rows.first, mode="clip"))
    room = np.minimum(np.floor(allowed).astype(np.int64), rows.total) - 1
    # A threshold cannot part equal scores, so it stops where the first of those that would not fit begins.
    next_place = np.clip(rows.first + room, 0, len(rows.calibration) - 1)
    fitting = np.maximum(_starts(_changes(rows.calibration))[next_place] - rows.first, 0)
    reached = np.where(room == rows.total - 1, room, fitting)
    return np.where(tail <= allowed, np.maximum(reached + 1, tail), np.where(is_top, tail, np.inf))


def grouped_ranks(calibration: Array, test: Array, groups: Groups, question: RankQuery) -> Ranks:
    """The ranks, for a query with no weights and plain levels."""
    rows = _sorted(calibration, test, groups)
    total = np.bincount(groups.calibration, minlength=groups.test.max() + 1)[groups.test] + 1
    sizes = tuple(unsorted(_sizes(rows, level), rows.order) for level in question.levels)
    ranks = Ranks(unsorted(rows.above + 1, rows.order), total, sizes)
    return question.with_thresholds(ranks, lambda allowed: unsorted(_thresholds(rows, allowed[rows.order]), rows.order))
