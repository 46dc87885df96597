"""The two simulations of Huo et al., one with a covariate shift, and one with a new kind of non-null."""

from collections.abc import Callable

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array


def _independent(
    sample: Callable[[int, bool], Array], rng: np.random.Generator, counts: tuple[int, ...], ratio: ecot.ScoreFunction
) -> ecot.Draw:
    null, non_null, *test = (sample(count, kind % 2 == 1) for kind, count in enumerate(counts))
    order = rng.permutation(counts[2] + counts[3])
    return ecot.Draw(
        null=null, non_null=non_null, test=np.vstack(test)[order], truth=order >= counts[2], likelihood_ratio=ratio
    )


def mean_shift(rng: np.random.Generator, *counts: int, signal: float = 1.0, dimension: int = 50) -> ecot.Draw:
    """The first simulation: non-nulls are shifted by sqrt(signal * log d) in five of d normal coordinates."""
    shift = np.sqrt(signal * np.log(dimension)) * (np.arange(dimension) < 5)
    return _independent(lambda n, far: rng.normal(size=(n, dimension)) + far * shift, rng, counts, lambda x: x @ shift)


def variance_shift(rng: np.random.Generator, *counts: int, signal: float = 3.5, dimension: int = 50) -> ecot.Draw:
    """The second simulation: normal clusters around d fixed centres, sqrt(1 + signal) times as wide for non-nulls."""
    centres = np.random.default_rng(dimension).uniform(-3, 3, (dimension, dimension))

    def sample(n: int, wide: bool) -> Array:
        return np.sqrt(1 + signal * wide) * rng.normal(size=(n, dimension)) + rng.choice(centres, n)  # type: ignore[no-any-return]

    def ratio(x: Array) -> Array:
        from scipy.spatial.distance import cdist
        from scipy.special import logsumexp

        exponents = cdist(x, centres, "sqeuclidean") / -2
        return np.asarray(logsumexp(exponents / (1 + signal), axis=1) - logsumexp(exponents, axis=1))

    return _independent(sample, rng, counts, ratio)


def covariate_shift(
    rng: np.random.Generator, *counts: int, signal: float = 4.0, shift: float = 1.0, dimension: int = 5
) -> ecot.Draw:
    """Non-nulls lie `signal` out in two coordinates, and the test rows drift by `shift` in the lesser of them.

    The test rows' density is the labelled rows' times exp(shift * x1), within each class.
    """
    away = signal * np.append([5 / 13, 12 / 13], np.zeros(dimension - 2))
    drift = shift * (np.arange(dimension) == 0)
    plain = _independent(lambda n, far: rng.normal(size=(n, dimension)) + far * away, rng, counts, lambda x: x @ away)
    return ecot.Draw(
        null=plain.null,
        non_null=plain.non_null,
        test=plain.test + drift,
        truth=plain.truth,
        likelihood_ratio=plain.likelihood_ratio,
        weights=lambda x: np.exp(x @ drift),
    )


def new_kind(rng: np.random.Generator, *counts: int, signal: float = 4.0, dimension: int = 10) -> ecot.Draw:
    """Known non-nulls lie `signal` out in the first three coordinates. Half of the test's lie so in the last three."""
    known = signal * (np.arange(dimension) < 3)

    def ratio(x: Array) -> Array:
        return np.asarray(np.logaddexp(x @ known, x @ known[::-1]))

    draw = _independent(lambda n, far: rng.normal(size=(n, dimension)) + far * known, rng, counts, ratio)
    draw.test[np.flatnonzero(draw.truth)[::2]] += known[::-1] - known
    return draw


DATASETS = [
    ecot.Dataset("mean-shift", mean_shift, "The paper's first simulation, which favours classifiers."),
    ecot.Dataset(
        "variance-shift", variance_shift, "The paper's second simulation, which favours detectors.", {"share": 0.2}
    ),
    ecot.Dataset("covariate-shift", covariate_shift, "The test rows drift away from the nulls.", {"share": 0.2}),
    ecot.Dataset("new-kind", new_kind, "Half of the non-null test rows are unlike the known non-nulls."),
]
