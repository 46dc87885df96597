"""Selection by a loss (Bai and Jin's SCoRE), with all e-values from one sort.

Let A(t) be the sum of the losses of the labelled rows that score at least t, and N(t) the number of test rows that do.
For a test row at or above t whose loss is guessed to be l, the cut t passes if m (l + A(t)) / ((n + 1) N(t)) <= alpha.
The row's e-value is the least, over l from 0 to 1, of (n + 1) / (l + A(t)) at the lowest cut that passes, or 0 if the
row is below that cut. None of this depends on which row it is, so all rows above the cut for l = 1 share one e-value.
"""

import math
from fractions import Fraction

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array


def e_values(test_scores: Array, labelled_scores: Array, losses: Array, alpha: float) -> Array:
    """Return the test rows' e-values. Each, times its row's loss, has a mean of at most 1."""
    n, m = len(labelled_scores), len(test_scores)
    scores = np.append(labelled_scores, test_scores)
    falling = np.argsort(-scores)
    cuts = scores[falling]
    n_test_above, loss_above = np.cumsum(falling >= n), np.cumsum(np.append(losses, np.zeros(m))[falling])
    is_a_cut = np.append(cuts[1:] != cuts[:-1], True) & (n_test_above > 0)
    cuts, n_test_above, loss_above = cuts[is_a_cut], n_test_above[is_a_cut], loss_above[is_a_cut]

    def passing(guess: float) -> Array:
        return np.flatnonzero((guess + loss_above) / n_test_above / (n + 1) * m <= alpha)

    at_worst, at_best = passing(1), passing(0)
    if not len(at_worst):
        return np.zeros(m)
    strict, lenient = at_worst[-1], at_best[-1]
    # If a smaller guess reaches a lower cut, the largest such guess makes that cut's inequality an equation.
    shared = (n + 1) / (1 + loss_above[strict]) if strict == lenient else m / (alpha * n_test_above[lenient])
    return np.where(test_scores >= cuts[strict], shared, 0.0)


def _select(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> Array:
    """e-BH on the e-values over uniform numbers. Without those, they usually fall just short of e-BH's threshold."""
    labelled = evidence.labelled
    values = e_values(evidence.scores.test, labelled.scores, labelled.response, evidence.alpha)
    evidence.output("e_value", values)
    if pruning == "deterministic":
        uniforms: Array | float = 1.0
    else:
        uniforms = 1 - (rng.random() if pruning == "homogeneous" else evidence.uniforms(rng))
    rejected = ecot.e_bh(values / uniforms, evidence.alpha)
    if pruning == "homogeneous" and values.any() and not rejected.any():
        chance = values.max() * evidence.alpha * np.count_nonzero(values) / len(values)
        evidence.report(
            "chance",
            f"The top {np.count_nonzero(values):,} rows had a chance of {chance:.0%} to be selected, and the random "
            "number went against them. Trying other seeds voids the guarantee.",
        )
    return rejected


def _fewest_findings(n: int, m: int, alpha: Fraction) -> float:
    return math.ceil(m / (alpha * (n + 1)))


TESTER = ecot.Tester(
    name="by-loss",
    needs="labelled-scores",
    controls="mean-loss",
    run=_select,
    prunes=True,
    fewest_findings=_fewest_findings,
    why="Each row's e-value times its loss has a mean of at most 1, so e-BH bounds the selected rows' mean loss (Bai "
    "and Jin).",
)
