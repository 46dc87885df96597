"""SynthBH: let synthetic nulls lower the p-values, but by so little that the worst of them add only epsilon to the FDR.

Lee, Bashari, Dobriban and Romano (2025), on synthetic-powered multiple testing.
"""

import attrs
import numpy as np

import ecot_framework as ecot


def guarded_bh(evidence, rng, pruning, epsilon=0.1):
    """At BH's k-th step, a p-value may fall towards the pooled one by at most k epsilon / m."""
    real, alpha = evidence.p_values, evidence.alpha
    nulls = np.sort(np.append(evidence.scores.calibration, evidence.auxiliary("synthetic")))
    pooled = (1 + len(nulls) - np.searchsorted(nulls, evidence.scores.test)) / (1 + len(nulls))
    return ecot.bh(np.clip(pooled, real * alpha / (alpha + epsilon), real), alpha)


synth_bh = ecot.Tester(
    name="synth-bh",
    needs="one-score",
    run=guarded_bh,
    excess=lambda task, epsilon: epsilon,
    why="Each of its R findings has a real p-value of at most (alpha + epsilon) R / m.",
)


def with_synthetic_nulls(rng, *counts, spread=1.0):
    """The real nulls have a spread of 1. Synthetic ones with less make every row look unusual."""
    is_non_null = np.arange(10_000) < 2000
    draw = ecot.Draw.from_labelled(rng.normal(size=(10_000, 1)) + 4 * is_non_null[:, None], is_non_null, rng, *counts)
    return attrs.evolve(draw, auxiliary={"synthetic": spread * rng.normal(size=(2000, 1))})


@ecot.score(symmetry="fixed")
def distance(view, rng):
    return lambda rows: np.abs(rows[:, 0])


if __name__ == "__main__":
    print(ecot.check(synth_bh))
    methods = {"BH": distance, "SynthBH": ecot.method(distance, tester=synth_bh)}
    data = ecot.Dataset("few real nulls", with_synthetic_nulls, sizes={"null": 60, "test": 200, "share": 0.1})
    comparison = ecot.compare(methods, [data], grid={"spread": [0.25, 0.5, 0.75, 1]}, replicates=200, n_jobs=1)
    print(comparison.summary[["method", "spread", "fdr", "bound", "power"]])
    comparison.figure().savefig("synth_bh.png", dpi=150)
