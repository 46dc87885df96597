"""A conditional test martingale: rank each row among the known nulls alone, so that changed rows never dilute them.

After Shaer, Bar, Prinster and Romano (2026), on conditional conformal test martingales.
"""

import numpy as np

import ecot_framework as ecot

EXCESS = 0.01
STAKES = np.array([0.1, 0.25, 0.5, 1])


def on_low_p_values(p_values, n_calibration):
    """Win on p-values below 1/2, less the most by which an unlucky calibration set lowers their mean."""
    allowance = np.sqrt(np.log(1 / EXCESS) / (6 * n_calibration))
    return np.maximum(1 + STAKES * (0.5 - min(allowance, 0.5) - p_values[:, None]), 0)


conditional = ecot.Bet(
    name="conditional",
    factors=on_low_p_values,
    needs="fixed-calibration",
    excess=EXCESS,
    why="By Chernoff's bound, the p-values' mean is at least 1/2 less the allowance, but for 1% of the sets.",
)


def shifted(rng, *counts, shift=1.0):
    is_non_null = np.arange(6000) < 3000
    return ecot.Draw.from_labelled(rng.normal(size=(6000, 1)) + shift * is_non_null[:, None], is_non_null, rng, *counts)


@ecot.score(symmetry="fixed")
def value(view, rng):
    return lambda rows: rows[:, 0]


if __name__ == "__main__":
    print(ecot.check(conditional))
    bets = {"running ranks": "power", "fixed calibration": conditional}
    methods = {title: {"name": value, "bet": bet, "quiet": 50} for title, bet in bets.items()}
    data = ecot.Dataset("a lasting shift", shifted, sizes={"null": 1000, "non_null": 0, "test": 2000, "share": 0.975})
    comparison = ecot.compare(methods, [data], grid={"shift": [0.3, 0.5, 1, 2]}, replicates=100, n_jobs=1)
    print(comparison.summary[["method", "shift", "false_alarms", "delay", "missed"]])
    delays = comparison.summary.pivot(index="shift", columns="method", values="delay")
    ax = delays.plot(style="o-", figsize=(4.5, 3), logy=True, ylabel="rows from the change to the alarm")
    ax.figure.savefig("conditional_martingale.png", dpi=150, bbox_inches="tight")
