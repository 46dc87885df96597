"""Signs in single columns: the label, an id, cells filled on each side apart, and a shift in the bulk."""

import math

import numpy as np

from ecot_framework.data.diagnostics.compared import (
    ComparedRows,
    column_deviations,
    column_means,
    dense,
    shortfall,
    sorted_columns,
    surprise,
)
from ecot_framework.data.schema.spelling import loose
from ecot_framework.numerics.arrays import Array, Rows, is_sparse

_FALSE_ALARM = 0.01
_LABEL_NAMES = ("y", "label", "class", "target", "truth", "outlier", "anomaly", "is_outlier", "is_anomaly")


def _capitalised(words: str) -> str:
    return words[0].upper() + words[1:]


def label_among_features(compared: ComparedRows) -> str | None:
    """A column that is named as labels are, has one value among the nulls, and has another among the test rows."""
    null, test = compared.null_columns, compared.test_columns
    varies_only_in_test = (null[:, 0] == null[:, -1]) & ((test[:, 0] != null[:, 0]) | (test[:, -1] != null[:, 0]))
    names = [compared.labels[column] for column in np.flatnonzero(varies_only_in_test)]
    name = next((name for name in names if loose(name) in _LABEL_NAMES), None)
    if name is None:
        return None
    return (
        f"Column {name!r} is used as a feature, and looks like the label. If it is, the findings only repeat it: "
        "drop the column (on the command line, --drop)."
    )


def _is_row_number(all_rows: Rows, sample: Array, column: int) -> bool:
    """Whether a column rises from row to row, or numbers the rows in some order."""
    if (np.diff(sample[:, column]) > 0).all():
        return True
    if is_sparse(all_rows) or (sample[:, column] % 1).any():
        return False
    return bool(
        np.ptp(all_rows[:, column]) == len(all_rows) - 1 and len(np.unique(all_rows[:, column])) == len(all_rows)
    )


def separating_columns(compared: ComparedRows) -> str | None:
    """Columns that say where a row stood in its file, and that put test rows where there is no null."""
    null, test = compared.null, compared.test
    low, high = compared.null_quantile(0), compared.null_quantile(1)
    # Over a tenth of the test rows must lie outside the nulls' range, and so over a twentieth at one of its ends.
    end = len(test) // 20
    is_outside_at_an_end = (compared.test_columns[:, end] < low) | (compared.test_columns[:, -1 - end] > high)

    def separates(column: int) -> bool:
        if np.mean((test[:, column] < low[column]) | (test[:, column] > high[column])) <= 0.1:
            return False
        if test[:, column].min() > high[column] or test[:, column].max() < low[column]:
            return True
        return _is_row_number(compared.all_null, null, column) and _is_row_number(compared.all_test, test, column)

    separating = list(filter(separates, np.flatnonzero(is_outside_at_an_end).tolist()))
    if not separating:
        return None
    return (
        f"{_capitalised(compared.named(separating))} separates the test rows from the nulls, as an id, a row number "
        "or a time does. If so, they are not exchangeable and the guarantee fails: drop the column (on the command "
        "line, --id or --drop). If it is a real feature that has shifted, see weights=."
    )


def _commonest(ordered: Array) -> Array:
    """The commonest value of each sorted column."""
    row_numbers = np.arange(len(ordered), dtype=np.int32)[:, None]
    is_new = np.ones(ordered.shape, bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    run_start = np.maximum.accumulate(np.where(is_new, row_numbers, 0), axis=0)
    run_length = row_numbers - run_start
    return np.asarray(ordered[run_length.argmax(axis=0), np.arange(ordered.shape[1])])


def _nearest_to(rows: Array, centre: Array) -> Array:
    """In each column, the value that is nearest to that column's `centre`."""
    nearest_rows = np.abs(rows - centre).argmin(axis=0)
    return np.asarray(rows[nearest_rows, np.arange(rows.shape[1])])


def _filled_among_nulls(compared: ComparedRows) -> tuple[Array, Array]:
    """For each column, a value that is frequent among the nulls, and whether the test rows clearly lack it."""
    null, test = compared.null, compared.test
    mean = null.mean(axis=0)
    central = _nearest_to(null, mean)
    # Filling with the mean leaves the mean as it was, and chance does not put three rows exactly on it.
    is_the_mean = np.abs(central - mean) < 1e-6 * null.std(axis=0)
    is_the_mean &= ((null == central).sum(axis=0) >= 3) & (central % 1 != 0)
    values = np.where(is_the_mean, central, _commonest(compared.null_columns.T))
    in_null = (null == values).sum(axis=0)
    in_test = (test == values).sum(axis=0)
    is_clear = surprise(in_null, len(null), in_test, len(test)) > math.log(len(values) / _FALSE_ALARM)
    return values, (in_test == 0) & (is_the_mean | is_clear) & (in_null < len(null))


def _filled_among_test_rows(compared: ComparedRows) -> tuple[Array, Array]:
    """The same for the test rows. Non-nulls may share any value, so it must also be in the very middle of a column."""
    null, test = compared.null, compared.test
    values = _commonest(compared.test_columns.T)
    in_null = (null == values).sum(axis=0)
    in_test = (test == values).sum(axis=0)
    is_clear = in_test * math.log(1 + len(null) / len(test)) > math.log(100 * len(values) / _FALSE_ALARM)
    is_inside = (compared.null_quantile(0) < values) & (values < compared.null_quantile(1))
    is_suspect = (in_null == 0) & is_clear & is_inside
    for column in np.flatnonzero(is_suspect):
        centres = [centre(rows[:, column]) for rows in (null, test) for centre in (np.mean, np.median)]
        is_suspect[column] = np.abs(values[column] - centres).min() < 0.02 * null[:, column].std()
    return values, is_suspect


def filled_cells(compared: ComparedRows) -> str | None:
    """A value that is frequent on one side and absent from the other."""
    if not compared.has_ties.any():
        return None
    for find_filled, rows_with_it, row_without_it, rows, other_rows in (
        (_filled_among_nulls, "nulls", "test row", compared.all_null, compared.all_test),
        (_filled_among_test_rows, "test rows", "null", compared.all_test, compared.all_null),
    ):
        values, is_filled = find_filled(compared)
        # They were found in samples, and the message speaks of all rows.
        suspects = np.flatnonzero(is_filled & compared.is_as_given).tolist()
        filled = [column for column in suspects if not (dense(other_rows[:, [column]]) == values[column]).any()]
        if not filled:
            continue
        column, *others = filled
        share = np.mean(dense(rows[:, [column]]) == values[column])
        also = f" {_capitalised(compared.named(others))} has such a value too." if others else ""
        return (
            f"In {compared.named([column])}, the value {values[column]:.6g} is in {100 * share:.3g}% of the "
            f"{rows_with_it} and in no {row_without_it}.{also} The likely cause is that missing cells were filled on "
            "each side apart, as with each file's own mean. That tells the sides apart, and the guarantee fails. Leave "
            "such cells empty and pass DataFrames or files, which are filled in alike; or fill both sides with one "
            "value."
        )
    return None


def shifted_bulk(compared: ComparedRows) -> str | None:
    """A region that holds many nulls and too few test rows: in one column, or along the difference of the means."""
    null, test = compared.null, compared.test
    # A small shift in many columns shows along that difference, learnt on half of the rows and tested on the rest.
    spread = column_deviations(null[::2]) + column_deviations(test[::2])
    spread[spread == 0] = np.inf
    difference = (column_means(test[::2]) - column_means(null[::2])) / spread
    direction = difference / spread
    null_along, test_along = null[1::2] @ direction, test[1::2] @ direction
    along_direction = shortfall(sorted_columns(null_along[:, None]), sorted_columns(test_along[:, None]))[0]
    by_column = shortfall(compared.null_columns, compared.test_columns)
    shows_in_a_column = by_column.max() > math.log(len(by_column) / _FALSE_ALARM)
    shows_along_direction = along_direction > math.log(1 / _FALSE_ALARM)
    if not (shows_in_a_column or shows_along_direction):
        return None
    contributions = by_column if by_column.max() > along_direction else np.abs(difference)
    worst = [column for column in np.argsort(-contributions)[:3] if contributions[column] >= contributions.max() / 2]
    return (
        "The bulk of the test rows does not look exchangeable with the nulls, most of all in "
        f"{compared.named(worst)}. Unless most test rows are non-null, the guarantee fails. Use nulls from the test "
        "rows' source, or allow for the shift with weights=."
    )
