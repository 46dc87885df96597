"""For the author of a score: fit and read any learner, given as an estimator or by name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array, Rows, ScoreFunction
from ecot_framework.planning.options import named_learner
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.learners import models
from ecot_framework.scoring.learners.inspection import learns_from_labels, needs_no_fit
from ecot_framework.scoring.learners.seeding import seeded_copy


def _estimator(learner: Any) -> Any:
    return models.estimator_of(named_learner(learner))


def fit_classifier(
    learner: Any, *, negative: Rows, positive: Rows, rng: np.random.Generator, probability: bool = False
) -> ScoreFunction:
    """Fit a copy of `learner` to tell `positive` from `negative`. The score is larger for rows like `positive`.

    A detector is fitted to `negative` alone, and a trained model is used as it is. With no positive row there is
    nothing to learn, and every score is 0. `probability` asks for `predict_proba` even where there is a margin.
    """
    learner = named_learner(learner)
    return models.fit_classifier(learner, negative=negative, positive=positive, rng=rng, probability=probability)


def fit_detector(learner: Any, rows: Rows, *, rng: np.random.Generator) -> ScoreFunction:
    """Fit a copy of `learner` to `rows`. The score is larger for rows unlike them.

    A classifier or regressor learns to tell them from as many rows drawn uniformly from a box around them. A trained
    model is used as it is.
    """
    return models.fit_detector(named_learner(learner), rows, rng=rng)


def fit_regressor(learner: Any, rows: Rows, response: Array, *, rng: np.random.Generator) -> ScoreFunction:
    """Fit a copy of `learner` to predict `response`. A trained model is used as it is."""
    return models.fit_regressor(named_learner(learner), rows, response, rng=rng)


def is_supervised(learner: Any) -> bool:
    """Whether a learner is a classifier or a regressor, and not a detector."""
    return learns_from_labels(_estimator(learner))


def is_trained(learner: Any) -> bool:
    """Whether a learner is used as it is: a `FrozenEstimator`, or a pipeline of fitted steps that ends in one."""
    return needs_no_fit(_estimator(learner))


def make_learner(learner: Any) -> Any:
    """An unfitted estimator from a name, or a copy of an estimator. A trained model is returned as it is."""
    return seeded_copy(_estimator(learner), 0)


def leave_one_out(learner: Any) -> Callable[[Array, Array | None], Array] | None:
    """The learner's exact leave-one-out form, from the hook `ecot_leave_one_out`, or None if it has none."""

    def find_form(estimator: Any) -> Any:
        return catalogue().first("ecot_leave_one_out", estimator=estimator)

    return models.leave_one_out(named_learner(learner), find_form)
