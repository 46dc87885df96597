"""Make the problem for a calibrator: put the rows in anonymous order, and say which of them calibrate."""

from functools import partial
from typing import Any

import numpy as np

from ecot_framework.calibration.problem import Problem
from ecot_framework.calibration.weights import weights_by_position
from ecot_framework.data.inputs import Data
from ecot_framework.data.order.anonymous import AnonymousRows, Stream, anonymise
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.task import Task, calibrates_on_nulls_alone
from ecot_framework.scoring.builder import all_builders


def anonymous_rows(task: Task, data: Data, seed: int) -> tuple[AnonymousRows, Array]:
    """The rows in anonymous order, and their origin.

    `origin[position]` is the row's number when the nulls, the non-nulls and the test rows are counted as passed.
    With clusters it is the cluster's.
    """
    builder = task.builder
    groups = data.side.groups
    if builder.label_integrated and groups is not None and (groups < 0).any():
        raise InputError(f'{builder.label} calibrates on the known non-nulls too. Add their groups, under "non_null".')
    if builder.label_integrated and data.clusters and None in data.clusters.names.tolist():
        raise InputError(f'{builder.label} calibrates on the known non-nulls too. Add their clusters, as "non_null".')
    frames = any(part.wants_frames for part in all_builders(builder))
    return anonymise(data, seed, train=builder.train, label_integrated=builder.label_integrated, frames=frames)


def make_problem(task: Task, data: Data, rows: AnonymousRows, origin: Array) -> Problem:
    """The problem for a resolved task, on the `rows` and the `origin` that `anonymous_rows` gave."""
    pool = np.arange(len(origin) - task.n_calibration - task.n_test, len(origin))
    is_test = origin[pool] >= len(origin) - task.n_test
    calibration, test = pool[~is_test], pool[is_test]
    if calibrates_on_nulls_alone(task):
        calibration = calibration[rows.labels[calibration] == 0]
    if task.builder.label_integrated:
        # As given, the nulls come before the non-nulls, and that order is not exchangeable.
        calibration = Stream.GIVEN.of(rows.seed).permutation(calibration)
    else:
        calibration = calibration[np.argsort(origin[calibration])]
    weights = None if task.settings.weights is None else weights_by_position(task, data, rows, origin)
    return Problem(task, calibration, test, rows, weights, null_ids=partial(_ids, data.null_ids, origin))


def _ids(null_ids: Any, origin: Array, positions: Array) -> Any:
    return null_ids[origin[positions]]
