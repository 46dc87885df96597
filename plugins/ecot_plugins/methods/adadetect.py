"""Scores that learn what the test rows have and the nulls lack."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.learners import is_plain_ridge, ridge_basis
from ecot_plugins.methods.trained import AS_IT_IS


@ecot.score(symmetry="joint", train=0.5, tags={"contaminant": "null"}, if_trained=AS_IT_IS)
def adadetect(view: ecot.View, rng: np.random.Generator, *, learner: Any = "random-forest") -> ecot.ScoreFunction:
    """Tell the pool of nulls and test rows from the training nulls (Marandon et al.)."""
    return ecot.fit_classifier(learner, negative=view.train, positive=view.pool, rng=rng)


def _as_it_is(learner: Any, view: ecot.View, rng: np.random.Generator) -> ecot.Localized:
    return ecot.Localized(ecot.fit_detector(learner, view.pool, rng=rng), lambda nulls, batch: batch[:, 0])


def _ridge_update(*, learner: Any = None) -> Callable[..., ecot.Localized] | None:
    """Every refit has the same rows and one label changed, and ridge regression is linear in its labels.

    A trained model is not refitted at all.
    """
    if learner is None:
        return None
    if ecot.is_trained(learner):
        return partial(_as_it_is, learner)
    ridge = ecot.make_learner(learner)
    if not is_plain_ridge(ridge):
        return None

    def build(view: ecot.View, rng: np.random.Generator) -> ecot.Localized:
        basis = ridge_basis(ridge, view.pool)
        everything = basis(view.pool).sum(axis=0)
        return ecot.Localized(basis, lambda nulls, batch: np.einsum("ij,j->i", batch, everything - nulls.sum(axis=0)))

    return build


@ecot.score(symmetry="calibration", tags={"contaminant": "null"}, shortcut=_ridge_update)
def adadetect_enhanced(
    view: ecot.View, rng: np.random.Generator, *, learner: Any = "random-forest"
) -> ecot.ScoreFunction:
    """For each test row, tell the other test rows from the nulls and that row (Huo et al., Example 6)."""
    return ecot.fit_classifier(learner, negative=view.pool, positive=view.others, rng=rng)
