"""Ratios of two first-step p-values, one against the nulls and one against the non-nulls.

The score is u1/u0. The paper prints u0/u1, which ranks outliers last.
"""

from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.methods.trained import WITH_NON_NULLS


def split_non_null(view: ecot.View) -> tuple[ecot.Rows, ecot.Rows]:
    """Half of the non-nulls to train on and half to rank among. They come in random order."""
    half = (view.non_null.shape[0] + 1) // 2
    return ecot.take(view.non_null, slice(half)), ecot.take(view.non_null, slice(half, None))


def rank_among(reference: ecot.Array, scores: ecot.Array) -> ecot.Array:
    """The numerator of u1: one more than the number of reference scores at least as large."""
    return 1 + len(reference) - np.searchsorted(np.sort(reference), scores)


def fit_to_non_nulls(learner: Any, rows: ecot.Rows, rng: np.random.Generator) -> ecot.ScoreFunction:
    """s1, which is large for a row unlike the non-nulls. For a trained model, that is where its own score is small."""
    score = ecot.fit_detector(learner, rows, rng=rng)
    return (lambda x: -score(x)) if ecot.is_trained(learner) else score


def _ratio(view: ecot.View, nulls: ecot.Rows, rng: np.random.Generator, learner: Any) -> ecot.RankRatio:
    train, held_out = split_non_null(view)
    s0 = ecot.fit_detector(learner, nulls, rng=rng)
    s1 = fit_to_non_nulls(learner, train, rng)
    reference = s1(held_out)
    return ecot.RankRatio(null_score=s0, numerator=lambda x: rank_among(reference, s1(x)))


@ecot.score(
    symmetry="calibration",
    fit_once="joint",
    needs_non_null=True,
    fits=2,
    shares=("detector of the pool", "detector of the non-nulls"),
    if_trained=WITH_NON_NULLS,
)
def ecot_oc(view: ecot.View, rng: np.random.Generator, *, learner: Any = "isolation-forest") -> ecot.RankRatio:
    """Weigh a detector of the pool against a detector of the non-nulls (Huo et al., Algorithm 2)."""
    return _ratio(view, view.pool, rng, learner)


@ecot.score(
    symmetry="calibration",
    fit_once="fixed",
    train=0.5,
    needs_non_null=True,
    fits=2,
    shares=("detector of the training nulls",),
    if_trained=WITH_NON_NULLS,
)
def integ(view: ecot.View, rng: np.random.Generator, *, learner: Any = "isolation-forest") -> ecot.RankRatio:
    """Weigh a detector of the training nulls against a detector of the non-nulls (Liang, Sesia and Sun)."""
    return _ratio(view, view.train, rng, learner)
