"""The marginal deployment risk: bound the loss that acting on the reported rows brings, for each row that is tested.

Bai and Jin (2026), whose package score-select has it as SCoRE_MDR.
"""

import numpy as np

import ecot_framework as ecot


def loss_for_each_row(result, truth, outcome):
    return np.mean(outcome * result.rejected)


deployment_risk = ecot.ErrorRate(
    name="mdr",
    abbreviation="MDR",
    statement="the expected loss of a test row, which is 0 unless the row is reported",
    loss=loss_for_each_row,
)


def within_the_budget(evidence, rng, pruning):
    """Report a row if it and the labelled rows that score as high stay within the budget, whatever its own loss."""
    labelled = evidence.labelled
    falling = np.argsort(-labelled.scores)
    n_above = np.searchsorted(-labelled.scores[falling], -evidence.scores.test, side="right")
    loss_above = np.append(0, np.cumsum(labelled.response[falling]))[n_above]
    return (1 + loss_above) / (len(falling) + 1) <= evidence.alpha


budget = ecot.Tester(
    name="loss-budget",
    needs="labelled-scores",
    controls=deployment_risk,
    run=within_the_budget,
    why="Of any n + 1 rows, those that would be reported have losses that add up to at most alpha (n + 1).",
)


def shortfall(response):
    return np.clip(-response, 0, 1)


def forecasts(rng, *counts, noise=0.5):
    x = rng.normal(size=(4000, 1))
    return ecot.Draw.from_response(x, x[:, 0] + rng.normal(0, noise, 4000), 0, rng, *counts, loss=shortfall)


if __name__ == "__main__":
    print(ecot.check(budget))
    plain = ecot.method("cfbh", learner="ridge")
    methods = {"mean loss": ecot.method(plain, error_rate="mean-loss"), "MDR": ecot.method(plain, tester=budget)}
    data = ecot.Dataset("forecasts", forecasts, sizes={"null": 1000, "test": 500})
    comparison = ecot.compare(methods, [data], grid={"noise": [0.5, 1, 1.5]}, alpha=0.05, replicates=40, n_jobs=1)
    print(comparison.summary[["method", "noise", "rate", "power"]])
    comparison.figure().savefig("deployment_risk.png", dpi=150)
