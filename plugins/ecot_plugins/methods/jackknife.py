"""Leave-one-out scores, which need no split and never score a row that they trained on."""

from collections.abc import Callable
from typing import Any

import numpy as np

import ecot_framework as ecot


def exact(*, learner: Any = "knn") -> Callable[..., ecot.Array] | None:
    """All leave-one-out scores from one fit, where the learner has a closed form for them."""
    form = ecot.leave_one_out(learner)
    if form is None:
        return None

    def build(view: ecot.View, rng: np.random.Generator) -> ecot.Array:
        if not ecot.is_supervised(learner):
            return form(view.pool, None)
        labels = np.append(view.labels(), np.ones(view.non_null.shape[0], int))
        return form(ecot.stack(view.pool, view.non_null), labels)[: view.pool.shape[0]]

    return build


@ecot.score(symmetry="jackknife", name="jackknife", shortcut=exact, if_trained={"fits": 0})
def _refitted(view: ecot.View, rng: np.random.Generator, *, learner: Any) -> ecot.ScoreFunction:
    return ecot.fit_classifier(learner, negative=view.pool, positive=view.non_null, rng=rng)


@ecot.composition()
def jackknife(task: ecot.Task, *, learner: Any = "knn", train: float = 0.0) -> ecot.Builder:
    """Score each row with a learner fitted to all the others (Huo et al., Section A.5)."""
    needs_non_null = ecot.is_supervised(learner) and not ecot.is_trained(learner)
    return _refitted.replace(options={"learner": learner}, train=train, needs_non_null=needs_non_null)
