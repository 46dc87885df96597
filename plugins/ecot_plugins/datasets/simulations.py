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


def sites(rng: np.random.Generator, *counts: int, signal: float = 4.0, spread: float = 3.0) -> ecot.Draw:
    """Three sites whose rows lie `spread` apart. The one with fewest known nulls has most of the test rows."""
    draw = _independent(lambda n, far: rng.normal(size=(n, 5)) + far * signal / np.sqrt(5), rng, counts, np.asarray)
    shares = {"null": [0.45, 0.35, 0.2], "non_null": [0.45, 0.35, 0.2], "test": [0.2, 0.2, 0.6]}
    groups = {side: rng.choice(3, len(getattr(draw, side)), p=own) for side, own in shares.items()}
    rows = {side: getattr(draw, side) + spread * own[:, None] / np.sqrt(5) for side, own in groups.items()}
    return ecot.Draw(null=rows["null"], non_null=rows["non_null"], test=rows["test"], truth=draw.truth, groups=groups)


def friedman(rng: np.random.Generator, *counts: int, noise: float = 2.0, above: float = 17.0) -> ecot.Draw:
    """Friedman's first regression problem, in which five of ten columns matter. About 30% of responses pass 17."""
    x = rng.uniform(size=(sum(counts), 10))
    mean = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    return ecot.Draw.from_response(x, mean + noise * rng.normal(size=len(x)), above, rng, *counts)


DATASETS = [
    ecot.Dataset("mean-shift", mean_shift, "The paper's first simulation, which favours classifiers."),
    ecot.Dataset(
        "variance-shift", variance_shift, "The paper's second simulation, which favours detectors.", {"share": 0.2}
    ),
    ecot.Dataset("covariate-shift", covariate_shift, "The test rows drift away from the nulls.", {"share": 0.2}),
    ecot.Dataset("new-kind", new_kind, "Half of the non-null test rows are unlike the known non-nulls."),
    ecot.Dataset(
        "sites", sites, "Groups whose shares differ between nulls and test rows.", {"null": 1000, "share": 0.2}
    ),
    ecot.Dataset("friedman", friedman, "A response, of which the top 30% is wanted.", {"null": 300, "test": 500}),
]
