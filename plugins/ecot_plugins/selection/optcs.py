"""OptCS (Bai and Jin): the choice for each row, among label-integrated scores."""

from collections.abc import Sequence
from typing import Any

import ecot_framework as ecot
from ecot_plugins.methods import label_integrated_full, label_integrated_split
from ecot_plugins.selection.per_row import Rule, select

_LEARNERS = ("random-forest", "svm", "logistic")


def _among(task: ecot.Task, base: ecot.Builder, learners: Any, purify: float | None = None) -> ecot.Builder:
    learners = learners.split(",") if isinstance(learners, str) else learners
    if not isinstance(learners, list | tuple) or not learners:
        raise ecot.InputError(f"{task.builder.name} has no learner to choose from. Pass learners=[...].")
    base = base.replace(name=task.builder.name)
    if purify:
        base = ecot.method(base, purify=purify)
    candidates = [task.resolve(ecot.method(base, learner=learner)) for learner in learners]
    return select(task, candidates, Rule(refined=False))


@ecot.composition()
def optcs_msel(task: ecot.Task, *, learners: Sequence[Any] = _LEARNERS, learner: Any = None) -> ecot.Builder:
    """Choose among learners that train on half of the labelled rows (Bai and Jin)."""
    return _among(task, label_integrated_split, learners if learner is None else [learner])


@ecot.composition()
def optcs_full_msel(
    task: ecot.Task, *, learners: Sequence[Any] = _LEARNERS, learner: Any = None, purify: float | None = None
) -> ecot.Builder:
    """Choose among learners that are refitted without each row in turn (Bai and Jin)."""
    return _among(task, label_integrated_full, learners if learner is None else [learner], purify)
