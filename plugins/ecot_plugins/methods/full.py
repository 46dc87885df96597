"""Scores that train on the whole pool, and so calibrate on every null."""

from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.methods.trained import AS_IT_IS


@ecot.score(symmetry="joint", needs_non_null=True, shares=("classifier of the pool",), if_trained=AS_IT_IS)
def ecot_bi(view: ecot.View, rng: np.random.Generator, *, learner: Any = "random-forest") -> ecot.ScoreFunction:
    """Tell known non-nulls from the pool of nulls and test rows (Huo et al., Algorithm 1)."""
    return ecot.fit_classifier(learner, negative=view.pool, positive=view.non_null, rng=rng)


@ecot.score(symmetry="joint", shares=("detector of the pool",), if_trained=AS_IT_IS)
def fullnd(view: ecot.View, rng: np.random.Generator, *, learner: Any = "isolation-forest") -> ecot.ScoreFunction:
    """Fit a detector to the pool of nulls and test rows (Lee, Popov and Ren)."""
    return ecot.fit_detector(learner, view.pool, rng=rng)
