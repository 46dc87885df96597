"""Candidates for `candidates.toml`: one that knows the simulation's answer, and twenty that know nothing."""

import numpy as np

import ecot_framework as ecot
from ecot_plugins.datasets.simulations import mean_shift


@ecot.score(symmetry="fixed")
def knows(view, rng):
    return mean_shift(rng, 1, 1, 1, 1).likelihood_ratio


@ecot.score(symmetry="fixed")
def useless(view, rng, *, number=0):
    direction = np.random.default_rng(number).normal(size=view.train.shape[1])
    return lambda x: np.sin(1e6 * x @ direction)


@ecot.composition()
def with_useless(task, *, others=()):
    return ecot.method("auto", candidates=[*(ecot.method(useless, number=k) for k in range(20)), *others])
