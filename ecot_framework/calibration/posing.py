"""Put the rows in anonymous order, and remember which of the user's rows each position holds."""

from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.problem import Problem
from ecot_framework.calibration.weights import weights_by_position
from ecot_framework.data.anonymous import AnonymousRows, Stream, anonymise
from ecot_framework.data.inputs import Data
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, unsorted
from ecot_framework.planning.task import Task
from ecot_framework.scoring.builder import all_builders


@attrs.frozen(eq=False)
class Posed:
    """A problem with its anonymous rows. `origin` gives each position's number among the rows as they were passed."""

    problem: Problem
    rows: AnonymousRows
    origin: Array

    @property
    def back(self) -> Array:
        """The order that puts the problem's test rows as the user had them."""
        n_test = len(self.problem.test)
        return unsorted(np.arange(n_test), self.origin[self.problem.test] - (len(self.origin) - n_test))


def pose(task: Task, data: Data, seed: int, weights: Any = None) -> Posed:
    """The problem for a calibrator."""
    builder = task.builder
    if builder.label_integrated and data.side.groups is not None and (data.side.groups < 0).any():
        raise InputError(f'{builder.label} calibrates on the known non-nulls too. Add their groups, under "non_null".')
    frames = any(own.wants_frames for own in all_builders(builder))
    rows, origin = anonymise(data, seed, train=builder.train, label_integrated=builder.label_integrated, frames=frames)
    start = len(origin) - task.n_calibration - task.n_test
    is_test = origin[start:] >= len(origin) - task.n_test
    calibration = np.flatnonzero(~is_test) + start
    if builder.label_integrated:
        # As given, the nulls come before the non-nulls, and that order is not exchangeable.
        calibration = Stream.GIVEN.of(seed).permutation(calibration)
    else:
        calibration = calibration[np.argsort(origin[calibration])]
    by_position = None if weights is None else weights_by_position(weights, task, data, rows, origin)
    return Posed(Problem(task, calibration, np.flatnonzero(is_test) + start, rows, by_position), rows, origin)
