"""Quantile-BH: estimate the share of nulls from the median p-value, and raise the level to make up for it.

Benjamini, Krieger and Yekutieli (2006) gave it for independent p-values. Marandon, Lei, Mary and Roquain (2024),
"Adaptive novelty detection with false discovery rate guarantee", prove it for conformal ones.
"""

import numpy as np

import ecot_framework as ecot


def adaptive_bh(evidence, rng, pruning, *, quantile=0.5):
    p_values, m = evidence.p_values, len(evidence.p_values)
    k = max(1, int(quantile * m))
    kth_smallest = np.sort(p_values)[k - 1]
    if kth_smallest == 1:
        return np.zeros(m, bool)
    null_share = (m - k + 1) / (m * (1 - kth_smallest))
    evidence.report("share of nulls", null_share)
    return ecot.bh(np.minimum(p_values * null_share, 1), evidence.alpha)


quantile_bh = ecot.Tester(
    name="quantile-bh",
    needs="one-score",
    run=adaptive_bh,
    why="The null rows fall among the calibration rows at random, so the estimate is on average high enough.",
)

if __name__ == "__main__":
    print(ecot.check(quantile_bh))
    plain = ecot.method("ecot-bi", learner="logistic")
    methods = {"BH": plain, "quantile-BH": ecot.method(plain, tester=quantile_bh)}
    data = {"name": "mean-shift", "signal": 0.5, "dimension": 5}
    comparison = ecot.compare(methods, [data], grid={"share": [0.2, 0.4, 0.6]}, replicates=20, n_jobs=1)
    comparison.figure().savefig("quantile_bh.png", dpi=150)
