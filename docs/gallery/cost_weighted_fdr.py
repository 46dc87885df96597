"""The weighted FDR: bound the share of the money, and not of the rows, that goes into following up false findings.

Benjamini and Hochberg (1997), "Multiple hypotheses testing with weights". Blanchard and Roquain (2008) prove it for
positively dependent p-values, as conformal ones are.
"""

import attrs
import numpy as np

import ecot_framework as ecot


def share_wasted(result, truth):
    spent = result.side("cost") * result.rejected
    return spent[~truth].sum() / spent.sum() if spent.any() else 0.0


wasted_cost = ecot.ErrorRate(
    name="wasted-cost", statement="the mean share of the reported rows' cost that is spent on nulls", loss=share_wasted
)


def bh_by_cost(evidence, rng, pruning):
    """BH, in which a row's rank is the share of the whole cost that lies at or before it."""
    p_values, cost = evidence.p_values, evidence.side("cost")
    rising = np.argsort(p_values)
    passes = p_values[rising] <= evidence.alpha * np.cumsum(cost[rising]) / cost.sum()
    return p_values <= p_values[rising][passes].max(initial=0)


cost_bh = ecot.Tester(
    name="cost-bh",
    controls=wasted_cost,
    needs="positive-dependence",
    run=bh_by_cost,
    why="Each null row adds at most alpha times its share of the whole cost to the rate.",
)


def dear_nulls(rng, *counts, ratio=1):
    """It costs `ratio` times as much to follow up a null row as a non-null one."""
    is_non_null = np.arange(10_000) < 2000
    rows = rng.normal(size=(10_000, 1)) + 3.5 * is_non_null[:, None]
    draw = ecot.Draw.from_labelled(rows, is_non_null, rng, *counts)
    return attrs.evolve(draw, side={"cost": {"test": np.where(draw.truth, 1, ratio)}})


if __name__ == "__main__":
    print(ecot.check(cost_bh))
    plain = ecot.method("ecot-bi", learner="logistic")
    methods = {"BH": plain, "BH by cost": ecot.method(plain, tester=cost_bh)}
    data = ecot.Dataset("dear nulls", dear_nulls, sizes={"null": 2000, "test": 500, "share": 0.2})
    options = {"grid": {"ratio": [1, 2, 4]}, "metrics": {"wasted": share_wasted}}
    comparison = ecot.compare(methods, [data], **options, replicates=20, n_jobs=1)
    print(comparison.summary[["method", "ratio", "wasted", "power"]])
    comparison.figure().savefig("cost_weighted_fdr.png", dpi=150)
