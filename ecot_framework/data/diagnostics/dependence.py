"""Signs that rows depend on each other: in who their nearest neighbours are, and in the order of the nulls."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ecot_framework.data.diagnostics.compared import (
    FEWEST_ROWS,
    ComparedRows,
    dense,
    shortfall,
    some_positions,
    sorted_columns,
    standardised,
)
from ecot_framework.numerics.arrays import Array

_FALSE_ALARM = 0.002
# The neighbours of so many rows of each side are found, among the first rows of both that fill so many cells.
_QUERIES = 200
_MOST_CELLS = 2**19
# Every query has a distance to each of those rows, so a narrow table needs a limit of its own.
_MOST_ROWS = 2**14
# One in four of the queries is tried first. The others follow only if those show at least this much surprise.
_SOME_SIGN = 0.3
_MOST_IN_ORDER = 2000
# A correlation between neighbours has a skewed law in a column of few values, so it must be this many standard errors.
_STANDARD_ERRORS = 6.0
_MOST_KURTOSIS = 6
_PLAIN_CORRELATION = 0.5
_FEWEST_PAIRS = 10
_LAG = 10
_FEWEST_COLUMNS = 5
_CLUSTER_REMEDY = (
    "Such rows are not exchangeable one by one, and the guarantee fails. Name each row's source with clusters=, or "
    "--cluster COLUMN, so that the sources are tested. Or keep one row for each source."
)


class _Neighbours:
    """The first rows of both sides, scaled, among which some rows look for their nearest neighbours.

    A product of matrices gives the distances. To import scikit-learn's search takes longer than the default method.
    """

    def __init__(self, compared: ComparedRows) -> None:
        most_rows = min(_MOST_CELLS // compared.null.shape[1], _MOST_ROWS)
        null, test = dense(compared.all_null[:most_rows]), dense(compared.all_test[:most_rows])
        self.n_null = len(null)
        self.rows = np.concatenate([compared.scaled(null), compared.scaled(test)])
        self.squared_norms = np.einsum("ij,ij->i", self.rows, self.rows)
        # Room for all distances, of which the first look touches a part. Once a block of this size has been freed, the
        # C library also keeps smaller ones for reuse, which saves a loop of small tests a quarter of its time.
        self.room = np.empty(2 * _QUERIES * len(self.rows), np.float32)

    def squared_distances(self, every: int = 1) -> tuple[Array, Array]:
        """Squared distances for some nulls and for some test rows, or for only one in `every` of those.

        The columns are the distance to the nearest other null, to the nearest other row, and to the centre.
        """
        n_null, n_rows = self.n_null, len(self.rows)
        null_queries = some_positions(n_null, _QUERIES)[::every]
        queries = np.append(null_queries, n_null + some_positions(n_rows - n_null, _QUERIES)[::every])
        # |a - b|^2 = |a|^2 + (|b|^2 - 2 a.b), and only the second term decides which of the rows b is nearest.
        second_terms = self.room[: len(queries) * n_rows].reshape(len(queries), n_rows)
        np.matmul(-2 * self.rows[queries], self.rows.T, out=second_terms)
        second_terms += self.squared_norms
        second_terms[np.arange(len(queries)), queries] = np.inf  # No row is a neighbour of itself.
        to_the_centre = self.squared_norms[queries]
        to_a_null = second_terms[:, :n_null].min(axis=1) + to_the_centre
        to_a_test_row = second_terms[:, n_null:].min(axis=1) + to_the_centre
        distances = np.column_stack([to_a_null, np.minimum(to_a_null, to_a_test_row), to_the_centre])
        distances = np.maximum(distances, 1e-5)  # Rounding must not tell equal rows from each other.
        return distances[: len(null_queries)], distances[len(null_queries) :]


def clusters(compared: ComparedRows) -> str | None:
    """Rows that lie closer to their own side than to the other, where the sides as a whole lie in the same place."""
    neighbours = _Neighbours(compared)

    def surprises(every: int) -> Array:
        return shortfall(*map(sorted_columns, neighbours.squared_distances(every)))

    has_all_queries = min(len(compared.null), len(compared.test)) >= _QUERIES
    if has_all_queries and surprises(every=4)[:2].max() < _SOME_SIGN:
        return None
    to_a_null, to_any, to_the_centre = surprises(every=1)
    if max(to_a_null, to_any) < max(math.log(1 / _FALSE_ALARM), 2 * to_the_centre):
        return None
    return (
        "Rows have their nearest neighbours on their own side, among the nulls or among the test rows, far more often "
        "than chance allows. The likely cause is clusters: several rows come from one source, such as a patient, a "
        f"device or a visit, or are near copies. {_CLUSTER_REMEDY}"
    )


def drift(compared: ComparedRows) -> str | None:
    """Nulls that follow a trend, with the test rows at one end of it. Nulls that were merely sorted are no concern."""
    n_null = len(compared.null)
    position = (np.arange(n_null) - (n_null - 1) / 2) / math.sqrt((n_null**2 - 1) / 12)
    correlation = position @ compared.standard_null / n_null
    by_chance = -NormalDist().inv_cdf(_FALSE_ALARM / (2 * len(correlation))) / math.sqrt(n_null)
    trending = np.flatnonzero(np.abs(correlation) > by_chance)
    if not len(trending):
        return None
    null, test = compared.clipped(compared.null), compared.clipped(compared.test)
    direction = correlation[trending] / null[:, trending].std(axis=0)
    null_along, test_along = null[:, trending] @ direction, test[:, trending] @ direction
    shift = abs(test_along.mean() - null_along.mean())
    # The ends of a straight trend lie 1.7 of its standard deviations from its middle.
    deviation_of_trend = position @ null_along / len(null)
    shift_by_chance = 2.5 * null_along.std() * math.sqrt(1 / len(null) + 1 / len(test))
    if shift < deviation_of_trend or shift < shift_by_chance:
        return None
    strongest_first = trending[np.argsort(-np.abs(correlation[trending]))]
    return (
        f"The nulls drift over their file: {compared.named(strongest_first)} "
        "follows a trend from the first row to the last, and the test rows lie towards one end of it. The likely cause "
        "is a change over time, and then the guarantee fails. Use only the nulls that are closest in time to the test "
        "rows, take the trend out of both sides, or allow for it with weights=."
    )


def _lie_among_the_nulls(compared: ComparedRows) -> bool:
    """Whether test rows are as near to a null as nulls are to each other. In few columns, any row is near to one."""
    if compared.null.shape[1] < _FEWEST_COLUMNS:
        return False
    null_distances, test_distances = _Neighbours(compared).squared_distances()
    return bool(np.mean(test_distances[:, 0] <= np.median(null_distances[:, 0])) > 0.35)


def correlated_neighbours(compared: ComparedRows) -> str | None:
    """Nulls that resemble the null before them, unless that is so because their file is sorted or split at random."""
    in_order = compared.standard_null
    if len(in_order) < compared.all_null.shape[0]:  # A sample has lost the neighbours.
        in_order = standardised(compared.clipped(dense(compared.all_null[:_MOST_IN_ORDER])))
    correlation = np.einsum("ij,ij->j", in_order[1:], in_order[:-1]) / (len(in_order) - 1)
    correlated_columns = np.flatnonzero(correlation * math.sqrt(len(in_order)) > _STANDARD_ERRORS)
    if not len(correlated_columns):
        return None
    steps = np.diff(in_order[:, correlated_columns], axis=0)
    is_sorted = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).any()
    # A file that falls into long stretches does no harm if the test rows are spread over all of them.
    lagged_correlation = (in_order[_LAG:, correlated_columns] * in_order[:-_LAG, correlated_columns]).mean()
    is_lasting = lagged_correlation > correlation[correlated_columns].mean() / 4
    if is_sorted or (is_lasting and _lie_among_the_nulls(compared)):
        return None
    column = int(correlation.argmax())
    how_much = f", by {correlation[column]:.2f}" if compared.is_as_given[column] else ""
    return (
        f"Neighbouring nulls are correlated{how_much} in {compared.named([column])}. The "
        "likely cause is clusters, where several rows come from one source such as a patient, or readings in a time "
        f"series, where a source is a stretch of time. {_CLUSTER_REMEDY} If the test rows were picked at random from "
        "the same file, all is well."
    )


def in_time(rows: Array, names: Sequence[str], is_as_given: Sequence[bool]) -> str | None:
    """For a stream: nulls that resemble the null before them.

    `names` says what each column is, and `is_as_given` whether it holds the user's numbers, for the message.
    """
    rows = rows[:_MOST_IN_ORDER]
    if len(rows) < FEWEST_ROWS or not rows.shape[1]:
        return None
    # Ranks ignore wild values, and tied values share one.
    ordered = np.sort(rows, axis=0)
    ranks = np.column_stack(
        [np.searchsorted(sorted_column, column) for sorted_column, column in zip(ordered.T, rows.T, strict=True)]
    )
    in_order = standardised(ranks.astype(float))
    correlation = (in_order[1:] * in_order[:-1]).mean(axis=0)
    # Where one value is very common, two neighbours with another make a large correlation by themselves.
    has_a_normal_law = np.mean(in_order**4, axis=0) < _MOST_KURTOSIS
    by_chance = -NormalDist().inv_cdf(_FALSE_ALARM / (2 * len(correlation)))
    is_clear = correlation * math.sqrt(len(rows)) > np.where(has_a_normal_law, by_chance, np.inf)
    is_clear |= (correlation > _PLAIN_CORRELATION) & (((in_order[1:] * in_order[:-1]) > 1).sum(axis=0) >= _FEWEST_PAIRS)
    if not is_clear.any():
        return None
    column = int(np.where(is_clear, correlation, 0).argmax())
    if (np.diff(ranks[:, column]) >= 0).all():
        return (
            f"The nulls never fall in {names[column]}. If that is a time or a counter, every new row will lie beyond "
            "them and be reported: leave it out. If you have sorted the nulls by it, pass them in the order of their "
            "time."
        )
    how_much = f", by {correlation[column]:.2f}" if is_as_given[column] else ""
    return (
        f"Neighbouring nulls are correlated{how_much} in {names[column]}, as the readings of most "
        "sensors are. Such rows are not exchangeable, which voids both guarantees: expect false findings in runs, and "
        "a false alarm. Watch one row for each block of time, or the residuals of a forecast from the earlier rows."
    )
