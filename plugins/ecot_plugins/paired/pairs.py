"""Pairs (Zhao and Sun): each test row competes with a calibration row of its own, which stands at its position.

A builder sees each pair as a set. So for a null test row a win is a fair coin, and the losses estimate the false wins.
"""

import math
from fractions import Fraction

import numpy as np

import ecot_framework as ecot

SYMMETRY = ecot.Symmetry(
    name="paired",
    holds=["pool", "spare"],
    labelled=["spare"],
    summary="It sees each test row in a pair with a calibration row, both with that position's side data, and the "
    "spare nulls apart.",
)


def _pair_up(problem: ecot.Problem) -> ecot.SharedScores:
    """`view.facts["partner"]` gives, for each row of the pool, the place of the other row of its pair."""
    test = problem.test
    nulls = problem.rng().permutation(np.sort(problem.calibration))
    partners, spare = nulls[: len(test)], nulls[len(test) :]
    paired, others = np.append(test, partners), np.append(partners, test)
    anonymous_order = np.argsort(paired)
    partner = np.searchsorted(paired[anonymous_order], others[anonymous_order])
    fitted = problem.placed(partners, at=test).fit_on({"pool": paired, "spare": spare}, partner=partner)
    return ecot.SharedScores(fitted.at(partners), fitted.at(test))


def shortage_of_nulls(task: ecot.Task) -> str | None:
    """How many nulls are needed, if there are too few."""
    if task.n_calibration >= task.n_test:
        return None
    needed = math.ceil(task.n_test / (1 - max(task.train, task.builder.train)) - 1e-9)
    return (
        f"each of the {task.n_test:,} test rows needs a null of its own, so it takes at least {needed:,} known nulls, "
        f"and there are {task.n_null:,}"
    )


CALIBRATOR = ecot.Calibrator(
    name="random-pairs",
    reduction="pairs",
    symmetries=["paired"],
    yields=["paired contests"],
    fits=lambda task: task.builder.fits,
    run=_pair_up,
    validity=ecot.Validity(pairs=True, refuses=shortage_of_nulls),
    ranks_parts=False,
    cost=9,  # A plugin that has its own symmetry of this name keeps its own calibrator.
    summary="Each test row competes with a null that stands at its position",
    why="The builder sees each pair as a set, so a null test row beats its partner with a chance of at most a half, "
    "whatever the other pairs do.",
)


EVIDENCE = ecot.EvidenceKind(
    name="paired contests",
    description="a fair contest between each null row and its partner",
    needs_scores=True,
    fair_pairs=True,
)


def _count_losses(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> ecot.Array:
    """The wins in the longest top of the pairs in which (1 + losses) / max(1, wins) <= alpha. A tie is a loss."""
    partner, own = evidence.scores.calibration, evidence.scores.test
    larger, is_a_win = np.maximum(partner, own), own > partner
    falling = np.argsort(-larger)
    wins = np.cumsum(is_a_win[falling])
    losses = np.arange(1, len(wins) + 1) - wins
    alpha = Fraction(evidence.alpha).limit_denominator(10**9)
    # Pairs with one larger score are taken together or not at all.
    ends_a_tie = np.append(larger[falling][1:] != larger[falling][:-1], True)
    passes = ends_a_tie & ((1 + losses) * alpha.denominator <= alpha.numerator * wins)
    if not passes.any():
        return np.zeros(len(own), bool)
    return np.asarray(is_a_win & (larger >= larger[falling][passes][-1]))


def _fewest_findings(n: int, m: int, alpha: Fraction) -> float:
    return math.ceil(1 / alpha)


TESTER = ecot.Tester(
    name="barber-candes",
    needs="paired contests",
    run=_count_losses,
    fewest_findings=_fewest_findings,
    why="Among the pairs with the highest scores, the losses estimate the false wins, and optional stopping bounds "
    "the FDR (Barber and Candes).",
)
