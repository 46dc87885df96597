"""InfoSP: report only the intervals that lie above the threshold, and bound the share of those that miss.

Gazin, Heller, Marandon and Roquain (2025), "Selecting informative conformal prediction sets with false coverage rate
control". The score must be the prediction less the threshold, as that of cfbh is.
"""

import numpy as np

import ecot_framework as ecot


def share_missed(result, truth, outcome):
    low, high = result.outputs["interval"].T
    return ((outcome < low) | (outcome > high))[result.rejected].sum() / max(1, result.rejected.sum())


fcr = ecot.ErrorRate(
    name="fcr", abbreviation="FCR", statement="the mean share of the reported intervals that miss", loss=share_missed
)


def informative_intervals(evidence, rng, pruning, adjust=True):
    """BH on the least level at which each row's interval is informative. R findings get the level alpha R / m.

    adjust=False is the usual mistake, for the comparison: it keeps the level alpha, and has no guarantee.
    """
    labelled, scores = evidence.labelled, evidence.scores.test
    errors = np.sort(np.abs(labelled.response - labelled.side("thresholds") - labelled.scores))
    n = len(errors)
    reported = ecot.bh((1 + n - np.searchsorted(errors, scores)) / (n + 1), evidence.alpha)
    level = evidence.alpha * (reported.mean() if adjust else 1)
    radius = np.append(np.inf, errors[::-1])[int(level * (n + 1) + 1e-9)] + 1e-12  # Both terms allow for rounding.
    evidence.output("interval", np.add.outer(scores + evidence.side("thresholds"), [-radius, radius]))
    return reported if adjust else scores > radius


info_sp = ecot.Tester(
    name="info-sp",
    needs="labelled-scores",
    controls=fcr,
    run=informative_intervals,
    why="Each of its R intervals misses with a chance of at most alpha R / m.",
)


def noisier_at_the_top(rng, *counts, above=0.0):
    x = rng.normal(size=(4000, 1))
    return ecot.Draw.from_response(x, x[:, 0] + 0.2 * np.exp(x[:, 0] / 2) * rng.normal(size=4000), above, rng, *counts)


if __name__ == "__main__":
    print(ecot.check(info_sp))
    testers = {"InfoSP": info_sp, "plain 90% intervals": ecot.tester(info_sp, adjust=False)}
    methods = {title: ecot.method("cfbh", learner="ridge", tester=tester) for title, tester in testers.items()}
    data = ecot.Dataset("noisier at the top", noisier_at_the_top, sizes={"null": 2000, "test": 500})
    comparison = ecot.compare(methods, [data], grid={"above": [-1, -0.5, 0]}, replicates=30, n_jobs=1)
    print(comparison.summary[["method", "above", "rate", "power"]])
    comparison.figure().savefig("info_sp.png", dpi=150)
