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
    """Fit a copy of a learner to tell one set of rows from another.

    A detector is fitted to `negative` alone, and a trained model is used as it is. With no positive row there is
    nothing to learn, and every score is 0.

    Args:
        learner: An estimator, or the name of one.
        negative: The rows that should score low.
        positive: The rows that should score high.
        rng: The builder's generator, which seeds the learner.
        probability: Whether to read `predict_proba` even where the learner has a margin.

    Returns:
        A function from rows to scores, which are larger for rows like `positive`.

    >>> low, high = np.array([[0.0], [1.0]]), np.array([[5.0], [6.0]])
    >>> score = fit_classifier("logistic", negative=low, positive=high, rng=np.random.default_rng(0))
    >>> bool(score(high).min() > score(low).max())
    True
    """
    learner = named_learner(learner)
    return models.fit_classifier(learner, negative=negative, positive=positive, rng=rng, probability=probability)


def fit_detector(learner: Any, rows: Rows, *, rng: np.random.Generator) -> ScoreFunction:
    """Fit a copy of a learner to a set of rows, so as to find rows that are unlike them.

    A classifier or regressor learns to tell them from as many rows drawn uniformly from a box around them. A trained
    model is used as it is.

    Args:
        learner: An estimator, or the name of one.
        rows: The rows to train on.
        rng: The builder's generator, which seeds the learner.

    Returns:
        A function from rows to scores, which are larger for rows unlike the training rows.

    >>> score = fit_detector("knn", np.arange(10.0)[:, None], rng=np.random.default_rng(0))
    >>> score(np.array([[4.0], [20.0]])).tolist()
    [2.0, 15.0]
    """
    return models.fit_detector(named_learner(learner), rows, rng=rng)


def fit_regressor(learner: Any, rows: Rows, response: Array, *, rng: np.random.Generator) -> ScoreFunction:
    """Fit a copy of a learner to predict a response. A trained model is used as it is.

    Args:
        learner: An estimator, or the name of one.
        rows: The rows to train on.
        response: A number for each of them.
        rng: The builder's generator, which seeds the learner.

    Returns:
        A function from rows to predictions.

    >>> x = np.arange(100.0)
    >>> predict = fit_regressor("ridge", x[:, None], 2 * x, rng=np.random.default_rng(0))
    >>> predict(np.array([[10.0]])).round().tolist()
    [20.0]
    """
    return models.fit_regressor(named_learner(learner), rows, response, rng=rng)


def is_supervised(learner: Any) -> bool:
    """Return whether `learner`, an estimator or a name, is a classifier or a regressor, and not a detector.

    >>> is_supervised("logistic"), is_supervised("isolation-forest")
    (True, False)
    """
    return learns_from_labels(_estimator(learner))


def is_trained(learner: Any) -> bool:
    """Return whether `learner` is used as it is: a `FrozenEstimator`, or a fitted pipeline that ends in one.

    >>> is_trained("logistic")
    False
    """
    return needs_no_fit(_estimator(learner))


def make_learner(learner: Any) -> Any:
    """Return an unfitted estimator for the name `learner`, or a copy of an estimator. A trained model stays as it is.

    >>> make_learner({"name": "knn", "n_neighbors": 3})
    NearestNeighbors(n_neighbors=3)
    """
    return seeded_copy(_estimator(learner), 0)


def leave_one_out(learner: Any) -> Callable[[Array, Array | None], Array] | None:
    """A learner's exact form of refitting without each row in turn, from the hook `ecot_leave_one_out`.

    Args:
        learner: An estimator, or the name of one.

    Returns:
        None if it has no such form. Otherwise a function that takes rows and their 0/1 labels (None for a detector),
        and gives each row's score under the fit to all the others.

    >>> leave_one_out({"name": "knn", "n_neighbors": 1})(np.array([[0.0], [1.0], [5.0]]), None).tolist()
    [1.0, 1.0, 4.0]
    """

    def find_form(estimator: Any) -> Any:
        return catalogue().first("ecot_leave_one_out", estimator=estimator)

    return models.leave_one_out(named_learner(learner), find_form)
