"""Signs that rows depend on each other: in who their nearest neighbours are, and in the order of the nulls."""

import math
from statistics import NormalDist

import numpy as np

from ecot_framework.data.diagnostics.sides import Sides, dense, shortfall, some_of
from ecot_framework.numerics.arrays import Array

_FALSE_ALARM = 0.002
# The neighbours of so many rows of each side are found, among the first rows of both that fill so many cells.
_QUERIES, _MOST_CELLS = 200, 2**19
_MOST_IN_ORDER = 2000
# A correlation between neighbours has a skewed law in a column of few values, so it must be this many standard errors.
_SERIAL = 6.0
_LAG, _FEWEST_COLUMNS = 10, 5
_CLUSTER_REMEDY = (
    "Such rows are not exchangeable one by one, and the FDR is not held. Keep one row for each source, or combine each "
    "source's rows into one, such as their mean."
)


def _squared_distances(sides: Sides) -> tuple[Array, Array]:
    """For some nulls and some test rows: to the nearest other null, to the nearest other row, and to the centre."""
    most = _MOST_CELLS // sides.null.shape[1]
    null, test = dense(sides.all_null[:most]), dense(sides.all_test[:most])
    rows = sides.scaled(np.concatenate([null, test]))
    asked_nulls = some_of(len(null), _QUERIES)
    asked = np.append(asked_nulls, len(null) + some_of(len(test), _QUERIES))
    lengths = np.square(rows).sum(axis=1)
    # |a - b|^2 = |a|^2 + (a, 1) . (-2b, |b|^2), and only the second term decides which row is nearest.
    table = np.column_stack([rows[asked], np.ones(len(asked), np.float32)]) @ np.column_stack([-2 * rows, lengths]).T
    table[np.arange(len(asked)), asked] = np.inf
    to_a_null, to_a_test_row = np.minimum.reduceat(table, [0, len(null)], axis=1).T + lengths[asked]
    # Rounding must not tell equal rows from each other.
    distances = np.column_stack([to_a_null, np.minimum(to_a_null, to_a_test_row), lengths[asked]]).clip(1e-5)
    return distances[: len(asked_nulls)], distances[len(asked_nulls) :]


def clusters(sides: Sides) -> str | None:
    """Rows that lie closer to their own side than to the other, where the sides as a whole lie in the same place."""
    to_a_null, to_any, to_the_centre = shortfall(*_squared_distances(sides))
    if max(to_a_null, to_any) < max(math.log(1 / _FALSE_ALARM), 2 * to_the_centre):
        return None
    return (
        "Rows have their nearest neighbours on their own side, among the nulls or among the test rows, far more often "
        "than chance allows. The likely cause is clusters: several rows come from one source, such as a patient, a "
        f"device or a visit, or are near copies. {_CLUSTER_REMEDY}"
    )


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    spread = centred.std(axis=0)
    return np.asarray(centred / np.where(spread > 0, spread, np.inf))


def drift(sides: Sides) -> str | None:
    """Nulls that follow a trend, with the test rows at one end of it. Nulls that were merely sorted are no concern."""
    low, high = sides.null_quantile(0.1), sides.null_quantile(0.9)
    null, order = sides.null.clip(low, high), _standardised(np.arange(len(sides.null), dtype=float))
    correlation = order @ _standardised(null) / len(null)
    by_chance = -NormalDist().inv_cdf(_FALSE_ALARM / (2 * len(correlation))) / math.sqrt(len(null))
    trending = np.flatnonzero(np.abs(correlation) > by_chance)
    if not len(trending):
        return None
    direction = correlation[trending] / null[:, trending].std(axis=0)
    of_null, of_test = (rows.clip(low, high)[:, trending] @ direction for rows in (sides.null, sides.test))
    shift = abs(of_test.mean() - of_null.mean())
    # The ends of a straight trend lie 1.7 of its own standard deviations from its middle.
    if shift < order @ of_null / len(null) or shift < 2.5 * of_null.std() * math.sqrt(1 / len(null) + 1 / len(of_test)):
        return None
    return (
        f"The nulls drift over their file: column {sides.named(trending[np.argsort(-np.abs(correlation[trending]))])} "
        "follows a trend from the first row to the last, and the test rows lie towards one end of it. The likely cause "
        "is a change over time, and then the FDR is not held. Use only the nulls that are closest in time to the test "
        "rows, take the trend out of both sides, or allow for it with weights=."
    )


def _lie_among_the_nulls(sides: Sides) -> bool:
    """Whether test rows are as near to a null as nulls are to each other. In few columns, any row is near to one."""
    if sides.null.shape[1] < _FEWEST_COLUMNS:
        return False
    of_null, of_test = _squared_distances(sides)
    return bool(np.mean(of_test[:, 0] <= np.median(of_null[:, 0])) > 0.35)


def correlated_neighbours(sides: Sides) -> str | None:
    """Nulls that resemble the null before them, unless that is so because their file is sorted or split at random."""
    low, high = sides.null_quantile(0.1), sides.null_quantile(0.9)
    in_order = _standardised(dense(sides.all_null[:_MOST_IN_ORDER]).clip(low, high))
    correlation = (in_order[1:] * in_order[:-1]).mean(axis=0)
    serial = np.flatnonzero(correlation * math.sqrt(len(in_order)) > _SERIAL)
    if not len(serial):
        return None
    steps = np.diff(in_order[:, serial], axis=0)
    is_sorted = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).any()
    # A file that falls into long stretches does no harm if the test rows are spread over all of them.
    is_lasting = (in_order[_LAG:, serial] * in_order[:-_LAG, serial]).mean() > correlation[serial].mean() / 4
    if is_sorted or (is_lasting and _lie_among_the_nulls(sides)):
        return None
    column = int(correlation.argmax())
    return (
        f"Neighbouring nulls are correlated, by {correlation[column]:.2f} in column {sides.named([column])}. The "
        "likely cause is clusters, where several rows come from one source such as a patient, or readings in a time "
        f"series, where a source is a stretch of time. {_CLUSTER_REMEDY} If the test rows were picked at random from "
        "the same file, all is well."
    )
