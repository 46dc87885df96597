"""Warnings about assumptions that the data contradict. They read a sample of the rows, and change no result."""

import math

import numpy as np

from ecot_framework.data.inputs import Data
from ecot_framework.data.precision import BULK
from ecot_framework.data.spelling import loose
from ecot_framework.errors import listed, warn
from ecot_framework.numerics.arrays import Array, Rows, is_sparse

_SAMPLE = 2000
_COLUMNS = 500
_FALSE_ALARM = 0.01
_LABEL_NAMES = ("y", "label", "class", "target", "truth", "outlier", "anomaly", "is_outlier", "is_anomaly")
# Regions between these quantiles of the nulls: both tails at several depths, and the middle.
_LOW = np.array([0, 0, 0, 0, 0.5, 0.65, 0.8, 0.9, 0.25])
_HIGH = np.array([0.1, 0.2, 0.35, 0.5, 1, 1, 1, 1, 0.75])


def _sample(rows: Rows) -> Array:
    """Up to `_SAMPLE` rows, in their order, picked by a fixed rule that follows no pattern in the data."""
    if rows.shape[0] > _SAMPLE:
        rows = rows[np.unique(np.random.default_rng(0).integers(rows.shape[0], size=_SAMPLE))]
    rows = rows[:, :_COLUMNS]
    return np.asarray(rows.toarray() if is_sparse(rows) else rows, np.float64)


def _shortfall(null: Array, test: Array) -> Array:
    """For each column, -log of a bound on the chance that so few test rows fall in some region of the nulls.

    Whatever the non-nulls are, a region that holds a share q of the nulls holds at least `BULK * q` of the test
    rows. Given a region's total, its test count is then at least binomial, and Chernoff's bound applies.
    """
    n, m = len(null), len(test)
    columns = np.sort(null.T, axis=1)
    low = np.where(_LOW > 0, columns[:, (_LOW * (n - 1)).astype(int)], -np.inf)[:, :, None]
    high = np.where(_HIGH < 1, columns[:, (_HIGH * (n - 1)).astype(int)], np.inf)[:, :, None]
    nulls, tests = (
        np.count_nonzero((rows >= low) & (rows <= high), axis=2)
        for rows in (columns[:, None], np.ascontiguousarray(test.T)[:, None])
    )
    total = nulls + tests
    seen, expected = tests / total, BULK * m / (BULK * m + n)
    divergence = seen * np.log(np.maximum(seen, 1e-300) / expected) + (1 - seen) * np.log((1 - seen) / (1 - expected))
    return np.asarray(np.max(total * divergence * (seen < expected), axis=1))


def _counts_rows(whole: Rows, sample: Array, column: int) -> bool:
    """Whether a column rises from row to row, or numbers the rows in some order."""
    if (np.diff(sample[:, column]) > 0).all():
        return True
    if is_sparse(whole) or (sample[:, column] % 1).any():
        return False
    return bool(np.ptp(whole[:, column]) == len(whole) - 1 and len(np.unique(whole[:, column])) == len(whole))


def _bookkeeping(data: Data, null: Array, test: Array) -> list[int]:
    """Columns that say where a row stood in its file, and that put test rows where there is no null."""
    low, high = null.min(axis=0), null.max(axis=0)
    outside = ((test < low) | (test > high)).mean(axis=0)
    return [
        column
        for column in np.flatnonzero(outside > 0.1).tolist()
        if (outside[column] == 1 and (test[:, column].min() > high[column] or test[:, column].max() < low[column]))
        or (_counts_rows(data.null, null, column) and _counts_rows(data.test, test, column))
    ]


def _largest_group(data: Data) -> Data:
    """Rows need only be exchangeable within a group, so only the one with most rows on both sides is looked at."""
    if data.side.groups is None or not data.sizes[2]:
        return data
    null, non_null, test = np.split(data.side.groups, np.cumsum(data.sizes)[:2])
    size = len(data.side.group_names)
    group = np.minimum(np.bincount(null, minlength=size), np.bincount(test, minlength=size)).argmax()
    masks = null == group, non_null == group, test == group
    return Data(*(rows[mask] for rows, mask in zip(data.parts.values(), masks, strict=True)), labels=data.labels)  # type: ignore[misc]


def _labels_among_features(data: Data, null: Array, test: Array) -> list[str]:
    """Columns that are named as labels are, have one value among the nulls, and have another among the test rows."""
    is_telling = (null == null[0]).all(axis=0) & (test != null[0]).any(axis=0)
    return [name for name in (data.labels[k] for k in np.flatnonzero(is_telling)) if loose(name) in _LABEL_NAMES]


@np.errstate(all="ignore")
def check_exchangeable(data: Data, *, weighted: bool) -> None:
    """Warn about id or time columns and, unless weights allow for it, about a shift in the bulk of the test rows."""
    data = _largest_group(data)
    null, test = _sample(data.null), _sample(data.test)
    if min(len(null), len(test)) < 20 or not null.shape[1]:
        return
    if labels := _labels_among_features(data, null, test):
        warn(
            f"Column {labels[0]!r} is used as a feature, and looks like the label. If it is, the findings only repeat "
            "it: drop the column (on the command line, --drop)."
        )
    if separating := _bookkeeping(data, null, test):
        names = listed(dict.fromkeys(repr(data.labels[column]) for column in separating))
        warn(
            f"Column {names} separates the test rows from the nulls, as an id, a row number or a time does. If so, "
            "they are not exchangeable and the FDR is not held: drop the column (on the command line, --id or --drop). "
            "If it is a real feature that has shifted, see weights=."
        )
        return
    if weighted:
        return
    # A small shift in many columns shows along the difference of the means, learnt on half and tested on the rest.
    spread = null.std(axis=0) + test.std(axis=0)
    spread[spread == 0] = np.inf
    gap = (test[::2].mean(axis=0) - null[::2].mean(axis=0)) / spread
    along = _shortfall(*((rows[1::2] @ (gap / spread))[:, None] for rows in (null, test)))[0]
    shortfall = _shortfall(null, test)
    if shortfall.max() > math.log(len(shortfall) / _FALSE_ALARM) or along > math.log(1 / _FALSE_ALARM):
        blame = shortfall if shortfall.max() > along else np.abs(gap)
        worst = [column for column in np.argsort(-blame)[:3] if blame[column] >= blame.max() / 2]
        warn(
            "The bulk of the test rows does not look exchangeable with the nulls, most of all in column "
            f"{listed(dict.fromkeys(repr(data.labels[column]) for column in worst))}. Unless most test rows are "
            "non-null, the FDR is not held. Use nulls from the test rows' source, or allow for the shift with weights=."
        )


@np.errstate(all="ignore")
def check_label_shares(data: Data) -> None:
    """Warn when rows like the known non-nulls are clearly more or less common among the test rows than the labelled."""
    from scipy.stats import fisher_exact

    data = _largest_group(data)
    n_null, n_non_null, _ = data.sizes
    null, non_null, test = map(_sample, data.parts.values())
    if min(len(null), len(non_null), len(test)) < 4:
        return
    # Naive Bayes is fitted on half of the labelled rows, and the other half is compared with the test rows.
    floor = np.concatenate([null[::2], non_null[::2]]).var(axis=0) * 0.1 + 1e-300

    def odds(rows: Array) -> Array:
        far = [np.square(rows - own[::2].mean(0)) / (own[::2].var(0) + floor) for own in (null, non_null)]
        return np.asarray((far[0] - far[1]).sum(axis=1))

    cut = np.median(odds(non_null[::2]))
    rates = [np.mean(odds(rows) > cut) for rows in (null[1::2], non_null[1::2], test)]
    share = n_non_null / (n_null + n_non_null)
    held_out = int(min(len(null[1::2]) / (1 - share), len(non_null[1::2]) / share))
    alike = round(held_out * ((1 - share) * rates[0] + share * rates[1])), round(len(test) * rates[2])
    if fisher_exact([[alike[0], held_out - alike[0]], [alike[1], len(test) - alike[1]]]).pvalue < 0.001:
        warn(
            f"{share:.0%} of the labelled rows are non-null, and the share among the test rows looks clearly "
            f"{'lower' if alike[1] / len(test) < alike[0] / held_out else 'higher'}. This method needs the "
            "labelled rows to be a random sample of the test population. "
            "Use one that calibrates on nulls alone, such as auto."
        )
