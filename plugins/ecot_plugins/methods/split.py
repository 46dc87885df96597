"""Split conformal scores: half of the nulls train, and the other half calibrate."""

from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.methods.trained import AS_IT_IS


@ecot.score(symmetry="fixed", train=0.5, needs_non_null=True, if_trained=AS_IT_IS)
def cp_bi(view: ecot.View, rng: np.random.Generator, *, learner: Any = "random-forest") -> ecot.ScoreFunction:
    """Tell known non-nulls from the training nulls (Jin and Candes)."""
    return ecot.fit_classifier(learner, negative=view.train, positive=view.non_null, rng=rng)


@ecot.score(symmetry="fixed", train=0.5, shares=("detector of the training nulls",), if_trained=AS_IT_IS)
def cp_oc(view: ecot.View, rng: np.random.Generator, *, learner: Any = "isolation-forest") -> ecot.ScoreFunction:
    """Fit a detector to the training nulls (Bates et al.)."""
    return ecot.fit_detector(learner, view.train, rng=rng)
