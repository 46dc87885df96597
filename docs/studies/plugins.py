"""Candidates for `candidates.toml`: one that knows the simulation's answer, and twenty that know nothing."""

import numpy as np

import ecot_framework as ecot
from ecot_plugins.datasets.simulations import mean_shift


@ecot.score(symmetry="fixed")
def knows(view, rng):
    """Score by the true likelihood ratio of the simulation "mean-shift", which any draw from it carries."""
    smallest_draw = mean_shift(rng, 1, 1, 1, 1)
    return smallest_draw.likelihood_ratio


@ecot.score(symmetry="fixed")
def useless(view, rng, *, number=0):
    """Score by a wave so fast that it is noise. Each `number` gives the wave another direction."""
    direction = np.random.default_rng(number).normal(size=view.train.shape[1])
    return lambda x: np.sin(1e6 * x @ direction)


@ecot.composition()
def with_useless(task, *, others=()):
    """Offer `auto` twenty useless candidates, and these others."""
    useless_candidates = [ecot.method(useless, number=number) for number in range(20)]
    return ecot.method("auto", candidates=[*useless_candidates, *others])
