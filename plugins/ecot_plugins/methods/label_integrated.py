"""Label-integrated scores, for which the known non-nulls calibrate too (Huo et al., Section A.3).

A calibration row with label 1 gets the lowest score there is, so it adds to a p-value's denominator alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.methods import jackknife
from ecot_plugins.methods.trained import WITH_NON_NULLS

LabelledScore = Callable[[ecot.Rows, ecot.Array], ecot.Array]


def _clipped(score: ecot.ScoreFunction) -> LabelledScore:
    return partial(_lowest_if_non_null, score)


def _lowest_if_non_null(score: ecot.ScoreFunction, x: ecot.Rows, y: ecot.Array) -> ecot.Array:
    return np.where(y == 1, np.finfo(float).min, score(x))


@ecot.score(symmetry="fixed", train=0.5, needs_non_null=True, label_integrated=True, if_trained=WITH_NON_NULLS)
def label_integrated(view: ecot.View, rng: np.random.Generator, *, learner: Any = "random-forest") -> LabelledScore:
    """Train on half of the labelled rows, and calibrate on the rest, of both classes (Jin and Candes)."""
    return _clipped(ecot.fit_classifier(learner, negative=view.train, positive=view.non_null, rng=rng))


def _exact(*, learner: Any = "random-forest") -> Callable[..., LabelledScore] | None:
    build = jackknife.exact(learner=learner)
    return None if build is None else lambda view, rng: _clipped(lambda x: build(view, rng))


@ecot.score(symmetry="jackknife", needs_non_null=True, label_integrated=True, shortcut=_exact, if_trained={"fits": 0})
def label_integrated_full(
    view: ecot.View, rng: np.random.Generator, *, learner: Any = "random-forest"
) -> LabelledScore:
    """Train on all rows but the one to be scored, with the test rows labelled 0 (Bai and Jin)."""
    flagged = view.labels() == 1
    positive = ecot.stack(view.non_null, ecot.take(view.pool, flagged))
    return _clipped(ecot.fit_classifier(learner, negative=ecot.take(view.pool, ~flagged), positive=positive, rng=rng))
