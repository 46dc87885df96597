"""Weighted BH: give more of the level to the rows that were expected to be non-null before they were measured.

Genovese, Roeder and Wasserman (2006), "False discovery control with p-value weighting". Blanchard and Roquain (2008)
prove it for positively dependent p-values, as conformal ones are.
"""

import attrs
import numpy as np

import ecot_framework as ecot


def bh_with_weights(evidence, rng, pruning):
    prior = evidence.side("prior")
    if (prior <= 0).any():
        raise ecot.InputError("Every row's prior must be positive.")
    weights = prior / prior.mean()
    return ecot.bh(np.minimum(evidence.p_values / weights, 1), evidence.alpha)


weighted_bh = ecot.Tester(
    name="weighted-bh",
    needs="positive-dependence",
    run=bh_with_weights,
    why="Each null row adds at most alpha w / m to the FDR, and the weights w have the mean 1.",
)


def with_a_hint(rng, *counts, signal=2.5):
    """A hint marks 80% of the non-null test rows and 10% of the null ones, and gives them ten times the prior."""
    is_non_null = np.arange(10_000) < 2000
    rows = rng.normal(size=(10_000, 1)) + signal * is_non_null[:, None]
    draw = ecot.Draw.from_labelled(rows, is_non_null, rng, *counts)
    is_hinted = rng.random(len(draw.truth)) < np.where(draw.truth, 0.8, 0.1)
    return attrs.evolve(draw, side={"prior": {"test": np.where(is_hinted, 10, 1)}})


if __name__ == "__main__":
    print(ecot.check(weighted_bh))
    plain = ecot.method("ecot-bi", learner="logistic")
    methods = {"BH": plain, "weighted BH": ecot.method(plain, tester=weighted_bh)}
    data = ecot.Dataset("with a hint", with_a_hint, sizes={"null": 1000, "test": 500, "share": 0.1})
    comparison = ecot.compare(methods, [data], grid={"signal": [2, 2.5, 3]}, replicates=20, n_jobs=1)
    comparison.figure().savefig("weighted_bh.png", dpi=150)
