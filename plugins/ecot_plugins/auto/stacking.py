"""Join several learners' scores into one, with weights that are fitted to their held-out scores."""

from functools import partial

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto.learners import FittedLearner, TrainingSet

# The stack's weights are shrunk to equal ones as strongly as this many observations would pull them apart.
_SHRINKAGE = 30.0
_MOST_NEWTON_STEPS = 50
_MOST_HALVINGS = 30
_NEGLIGIBLE_GAIN = 1e-9


def stacked(
    learners: dict[str, FittedLearner], training: TrainingSet, *, equal_weights: bool
) -> tuple[FittedLearner, dict[str, float]]:
    """A weighted sum of the learners' standardised scores, and the weights, which add up to 1."""
    if not learners:
        raise ecot.InputError("auto has no learner left. Name fewer parts in without=.")
    held_out, centre, spread = _table(list(learners.values()))
    weights = np.full(len(learners), 1 / len(learners))
    if not equal_weights:
        standardised = (held_out - centre) / spread
        weights = logistic_weights(standardised[training.trains], training.labels[training.trains], prior=weights)
        weights += 1e-6  # If all are 0, they become equal.
    weights /= weights.sum()
    return averaged(list(learners.values()), weights), dict(zip(learners, weights.tolist(), strict=True))


def averaged(learners: list[FittedLearner], weights: Array | None = None) -> FittedLearner:
    """The mean of the learners' standardised scores, with equal weights unless others are given."""
    held_out, centre, spread = _table(learners)
    factors = (np.full(len(learners), 1 / len(learners)) if weights is None else weights) / spread
    return FittedLearner((held_out - centre) @ factors, partial(_weighted_sum, learners, centre, factors))


def _weighted_sum(learners: list[FittedLearner], centre: Array, factors: Array, rows: Array) -> Array:
    return np.asarray((np.column_stack([learner.predict(rows) for learner in learners]) - centre) @ factors)


def _table(learners: list[FittedLearner]) -> tuple[Array, Array, Array]:
    """A column of held-out scores for each learner, and each column's mean and spread."""
    held_out = np.column_stack([learner.held_out for learner in learners])
    return held_out, held_out.mean(axis=0), held_out.std(axis=0) + 1e-9  # A constant score would divide by 0.


def logistic_weights(scores: Array, labels: Array, prior: Array) -> Array:
    """Fit a logistic regression with an intercept, and return its other coefficients, which are at least 0.

    It takes Newton steps within those bounds. Importing `scipy.optimize` instead would add more than a fifth to a whole
    `ecot run` at the paper's sizes, as `python -m tests.benchmarks libraries` shows.

    Args:
        scores: A column of standardised scores for each learner.
        labels: 0 or 1 for each row.
        prior: The coefficients towards which the fit is shrunk.
    """
    from scipy.special import expit

    design = np.column_stack([np.ones(len(scores)), scores])
    # The intercept comes first. It has no bound, and only as much penalty as keeps the Hessian invertible.
    centre = np.append(0.0, prior)
    penalties = np.append(1e-9, np.full(len(prior), _SHRINKAGE))
    lower_bounds = np.append(-np.inf, np.zeros(len(prior)))

    def loss(coefficients: Array) -> float:
        log_odds = design @ coefficients
        misfit = np.logaddexp(0, log_odds).sum() - log_odds @ labels
        return float(misfit + penalties @ np.square(coefficients - centre) / 2)

    coefficients = centre
    for _ in range(_MOST_NEWTON_STEPS):
        chance = expit(design @ coefficients)
        gradient = design.T @ (chance - labels) + penalties * (coefficients - centre)
        hessian = (design.T * (chance * (1 - chance))) @ design + np.diag(penalties)
        # A coefficient at its bound moves only if the loss falls as it rises.
        is_free = (coefficients > lower_bounds) | (gradient < 0)
        step = np.zeros(len(coefficients))
        step[is_free] = np.linalg.solve(hessian[np.ix_(is_free, is_free)], gradient[is_free])
        loss_before = loss(coefficients)
        for n_halvings in range(_MOST_HALVINGS):
            trial = np.maximum(coefficients - step / 2**n_halvings, lower_bounds)
            if loss(trial) <= loss_before:
                coefficients = trial
                break
        if loss_before - loss(coefficients) < _NEGLIGIBLE_GAIN:
            break
    return coefficients[1:]
