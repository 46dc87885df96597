"""Signs in single columns: the label, an id, cells filled on each side apart, and a shift in the bulk."""

import math

import numpy as np

from ecot_framework.data.diagnostics.sides import Sides, shortfall, surprise
from ecot_framework.data.spelling import loose
from ecot_framework.numerics.arrays import Array, Rows, is_sparse

_FALSE_ALARM = 0.01
_LABEL_NAMES = ("y", "label", "class", "target", "truth", "outlier", "anomaly", "is_outlier", "is_anomaly")


def label_among_features(sides: Sides) -> str | None:
    """A column that is named as labels are, has one value among the nulls, and has another among the test rows."""
    null, test = sides.null, sides.test
    is_telling = (null == null[0]).all(axis=0) & (test != null[0]).any(axis=0)
    names = [sides.labels[column] for column in np.flatnonzero(is_telling)]
    name = next((name for name in names if loose(name) in _LABEL_NAMES), None)
    return name and (
        f"Column {name!r} is used as a feature, and looks like the label. If it is, the findings only repeat it: "
        "drop the column (on the command line, --drop)."
    )


def _counts_rows(whole: Rows, sample: Array, column: int) -> bool:
    """Whether a column rises from row to row, or numbers the rows in some order."""
    if (np.diff(sample[:, column]) > 0).all():
        return True
    if is_sparse(whole) or (sample[:, column] % 1).any():
        return False
    return bool(np.ptp(whole[:, column]) == len(whole) - 1 and len(np.unique(whole[:, column])) == len(whole))


def bookkeeping(sides: Sides) -> str | None:
    """Columns that say where a row stood in its file, and that put test rows where there is no null."""
    null, test = sides.null, sides.test
    low, high = sides.null_quantile(0), sides.null_quantile(1)
    outside = ((test < low) | (test > high)).mean(axis=0)
    separating = [
        column
        for column in np.flatnonzero(outside > 0.1).tolist()
        if (outside[column] == 1 and (test[:, column].min() > high[column] or test[:, column].max() < low[column]))
        or (_counts_rows(sides.all_null, null, column) and _counts_rows(sides.all_test, test, column))
    ]
    if not separating:
        return None
    return (
        f"Column {sides.named(separating)} separates the test rows from the nulls, as an id, a row number or a time "
        "does. If so, they are not exchangeable and the FDR is not held: drop the column (on the command line, --id or "
        "--drop). If it is a real feature that has shifted, see weights=."
    )


def _commonest(ordered: Array) -> Array:
    """The commonest value of each sorted column."""
    place = np.arange(len(ordered), dtype=np.int32)[:, None]
    is_new = np.ones(ordered.shape, bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    run_length = place - np.maximum.accumulate(place * is_new, axis=0)
    return np.asarray(ordered[run_length.argmax(axis=0), np.arange(ordered.shape[1])])


def _nearest_to(rows: Array, centre: Array) -> Array:
    return np.asarray(rows[np.abs(rows - centre).argmin(axis=0), np.arange(rows.shape[1])])


def _filled_among_nulls(sides: Sides) -> tuple[Array, Array]:
    """For each column, a value that is frequent among the nulls, and whether the test rows clearly lack it."""
    null, test = sides.null, sides.test
    central, commonest = _nearest_to(null, null.mean(axis=0)), _commonest(sides.sorted_null)
    # Filling with the mean leaves the mean as it was, and chance does not put three rows exactly on it.
    is_the_mean = np.abs(central - null.mean(axis=0)) < 1e-6 * null.std(axis=0)
    is_the_mean &= ((null == central).sum(axis=0) >= 3) & (central % 1 != 0)
    values = np.where(is_the_mean, central, commonest)
    nulls, tests = (null == values).sum(axis=0), (test == values).sum(axis=0)
    is_clear = surprise(nulls, len(null), tests, len(test)) > math.log(len(values) / _FALSE_ALARM)
    return values, (tests == 0) & (is_the_mean | is_clear) & (nulls < len(null))


def _filled_among_test_rows(sides: Sides) -> tuple[Array, Array]:
    """The same for the test rows. Non-nulls may share any value, so it must also be in the very middle of a column."""
    null, test = sides.null, sides.test
    values = _commonest(np.sort(test, axis=0))
    nulls, tests = (null == values).sum(axis=0), (test == values).sum(axis=0)
    is_clear = tests * math.log(1 + len(null) / len(test)) > math.log(100 * len(values) / _FALSE_ALARM)
    is_suspect = (nulls == 0) & is_clear & (sides.null_quantile(0) < values) & (values < sides.null_quantile(1))
    for column in np.flatnonzero(is_suspect):
        centres = [centre(rows[:, column]) for rows in (null, test) for centre in (np.mean, np.median)]
        is_suspect[column] = np.abs(values[column] - centres).min() < 0.02 * null[:, column].std()
    return values, is_suspect


def filled_cells(sides: Sides) -> str | None:
    """A value that is frequent on one side and absent from the other."""
    for find, here, there, rows in (
        (_filled_among_nulls, "nulls", "test row", sides.null),
        (_filled_among_test_rows, "test rows", "null", sides.test),
    ):
        values, is_filled = find(sides)
        if not is_filled.any():
            continue
        column, *others = np.flatnonzero(is_filled).tolist()
        share = np.mean(rows[:, column] == values[column])
        also = f" Column {sides.named(others)} has such a value too." if others else ""
        return (
            f"In column {sides.named([column])}, the value {values[column]:.6g} is in {share:.0%} of the {here} and in "
            f"no {there}.{also} The likely cause is that missing cells were filled on each side apart, as with each "
            "file's own mean. That tells the sides apart, and the FDR is not held. Leave such cells empty and pass "
            "DataFrames or files, which are filled in alike; or fill both sides with one value."
        )
    return None


def shifted_bulk(sides: Sides) -> str | None:
    """A region that holds many nulls and too few test rows: in one column, or along the difference of the means."""
    null, test = sides.null, sides.test
    # A small shift in many columns shows along that difference, learnt on half of the rows and tested on the rest.
    spread = null.std(axis=0) + test.std(axis=0)
    spread[spread == 0] = np.inf
    gap = (test[::2].mean(axis=0) - null[::2].mean(axis=0)) / spread
    along = shortfall(*((rows[1::2] @ (gap / spread))[:, None] for rows in (null, test)))[0]
    by_column = shortfall(null, test)
    if not (by_column.max() > math.log(len(by_column) / _FALSE_ALARM) or along > math.log(1 / _FALSE_ALARM)):
        return None
    blame = by_column if by_column.max() > along else np.abs(gap)
    worst = [column for column in np.argsort(-blame)[:3] if blame[column] >= blame.max() / 2]
    return (
        "The bulk of the test rows does not look exchangeable with the nulls, most of all in column "
        f"{sides.named(worst)}. Unless most test rows are non-null, the FDR is not held. Use nulls from the test rows' "
        "source, or allow for the shift with weights=."
    )
