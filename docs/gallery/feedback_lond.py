"""LOND with feedback: a row that proves to be non-null can be no false finding, so its share of the level is freed.

After Lu, Huo, Ren, Wang and Zou (2025), on GAIF, which is generalised alpha-investing with feedback.
"""

import numpy as np

import ecot_framework as ecot


class FeedbackLond:
    """After R findings, and with k rows known to be non-null, report at p <= alpha (R + 1) / (horizon - k)."""

    def __init__(self, alpha, horizon, n_calibration):
        self.alpha, self.may_be_null, self.n_found = alpha, horizon, 0

    def reveal(self, rows, is_non_null):
        self.may_be_null -= int(is_non_null.sum())

    def __call__(self, p_values):
        found = np.zeros(len(p_values), bool)
        for row, p_value in enumerate(p_values):
            found[row] = p_value * self.may_be_null <= self.alpha * (self.n_found + 1)
            self.n_found += int(found[row])
        return found


feedback_lond = ecot.OnlineRule(
    name="feedback-lond",
    start=FeedbackLond,
    takes_labels=True,
    why="No level is above alpha (R + 1) over the number of nulls. The labels of all findings may be sought.",
)


def shifted(rng, *counts):
    is_non_null = np.arange(8000) < 1000
    return ecot.Draw.from_labelled(rng.normal(size=(8000, 1)) + 2 * is_non_null[:, None], is_non_null, rng, *counts)


@ecot.score(symmetry="fixed")
def value(view, rng):
    return lambda rows: rows[:, 0]


if __name__ == "__main__":
    print(ecot.check(feedback_lond))
    rules = {"LOND": "lond", "LOND with feedback": feedback_lond}
    methods = {title: {"name": value, "rule": rule, "quiet": 0, "label_delay": 10} for title, rule in rules.items()}
    data = ecot.Dataset("labels come 10 rows later", shifted, sizes={"null": 3999, "test": 200})
    comparison = ecot.compare(methods, [data], horizon=200, grid={"share": [0.2, 0.5, 0.8]}, replicates=100, n_jobs=1)
    print(comparison.summary[["method", "share", "fdr", "power"]])
    comparison.figure().savefig("feedback_lond.png", dpi=150)
