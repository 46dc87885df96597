"""Replay: a calibration row that is handed in again as a later row gets exactly the score that it had.

`tests/conftest.py` calls `check` on the nulls of every test of containers, so a new case covers streams too.
"""

import warnings

import numpy as np

import ecot_framework as ecot
from ecot_framework.api.monitor import calibration_of, read
from ecot_framework.data.schema.containers import as_rows


def _mixed(rows):
    """A number that changes with every bit of a row, and with nothing else."""
    values = np.asarray(rows.toarray() if hasattr(rows, "toarray") else rows, np.float64) + 0.0
    keys = np.random.default_rng(0).integers(2**63, size=values.shape[1], dtype=np.uint64) * np.uint64(2) + np.uint64(1)
    bits = np.ascontiguousarray(values).view(np.uint64)
    return ((bits ^ (bits >> np.uint64(32))) @ keys >> np.uint64(11)).astype(float)


@ecot.score(symmetry="fixed", train=0.5)
def fingerprint(view, rng):
    return _mixed


def scores_of(monitor, rows):
    return read(monitor, rows)[1]


def monitor_of(null, non_null=None):
    with warnings.catch_warnings(action="ignore"):
        return ecot.Monitor(null, non_null, method=fingerprint, rng=0)


def assert_replayed(monitor, scores):
    """Each calibration score is among the `scores` of all nulls, as often as it is among the calibration scores."""
    for score, count in zip(*np.unique(calibration_of(monitor), return_counts=True), strict=True):
        assert np.sum(scores == score) >= count


def check(null, non_null):
    """Hand the nulls in again, in their own container: all at once, and the first few one by one."""
    monitor = monitor_of(null, non_null)
    with warnings.catch_warnings(action="ignore"):
        scores, rows = scores_of(monitor, null), as_rows(null, "null")
        assert_replayed(monitor, scores)
        rows = rows.tocsr() if hasattr(rows, "tocsr") else rows
        for row in range(min(4, len(scores))):
            assert scores_of(monitor, ecot.take(rows, slice(row, row + 1))).tolist() == [scores[row]]
