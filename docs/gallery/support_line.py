"""The conformal support line: bound the chance that the last reported row, the weakest finding, is null.

Gao, Roquain and Xiang (2026), "Conformal novelty detection with false discovery rate control at the boundary". It needs
more than m / alpha calibration rows for m test rows.
"""

import numpy as np

import ecot_framework as ecot


def last_is_null(result, truth):
    return result.rejected.any() and not truth[result.details["last finding"]]


boundary_fdr = ecot.ErrorRate(
    name="bfdr", abbreviation="bFDR", statement="the chance that the weakest finding is null", loss=last_is_null
)


def touch_the_p_values(evidence, rng, pruning):
    """Report the rows up to the one at which a line, raised from below, first touches the sorted p-values."""
    n, m = evidence.n_calibration, len(evidence.p_values)
    # The proof allows no ties, so they are broken at random.
    scores = np.append(evidence.ranks.scores, np.sort(evidence.scores.calibration))
    falling = np.lexsort([np.append(evidence.uniforms(rng), rng.random(n)), -scores])
    is_test = falling < m
    test_rows, p_values = falling[is_test], (1 + np.cumsum(~is_test)[is_test]) / (n + 1)
    slope = evidence.alpha / m - 1 / (n + 1)
    n_reported = np.argmin(np.append(0, p_values - slope * np.arange(1, m + 1)))
    if n_reported:
        evidence.report("last finding", test_rows[n_reported - 1])
    return np.isin(np.arange(m), test_rows[:n_reported])


support_line = ecot.Tester(
    name="support-line",
    controls=boundary_fdr,
    needs="one-score",
    run=touch_the_p_values,
    why="A null row is the last finding with a chance of at most the slope plus 1 / (n + 1), which is alpha / m.",
)

if __name__ == "__main__":
    print(ecot.check(support_line))
    plain = ecot.method("ecot-bi", learner="logistic")
    methods = {"BH": plain, "support line": ecot.method(plain, tester=support_line)}
    data = {"name": "mean-shift", "dimension": 5}
    sizes = {"null": 2000, "test": 100, "share": 0.3, "alpha": 0.2}
    comparison = ecot.compare(methods, [data], **sizes, grid={"signal": [0.5, 1, 1.5]}, replicates=40, n_jobs=1)
    comparison.figure().savefig("support_line.png", dpi=150)
