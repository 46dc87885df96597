"""Plugins that keep their claim. Most use all of their level, and many are the repair of one in wrong.py."""

import attrs
import numpy as np

import ecot_framework as ecot
from tests.audit import making
from tests.audit.making import (
    a_bet,
    a_calibrator,
    a_procedure,
    a_rule,
    a_tester,
    bh,
    counts,
    of_evidence,
    with_reference,
)


def smoothed(evidence, rng):
    """Vovk's p-values, which break every tie at random."""
    null, test = evidence.scores.calibration, evidence.scores.test
    order = np.lexsort([rng.random(len(null) + len(test)), -np.append(test, null)])
    above = np.cumsum(order >= len(test))[np.argsort(order)][: len(test)]
    return bh((above + 1) / (len(null) + 1), evidence.alpha)


def weighted(evidence, rng):
    prior = evidence.side("prior") + 0.01
    return bh(evidence.p_values / prior * prior.mean(), evidence.alpha)


def in_a_fixed_sequence(p, alpha):
    return np.minimum.accumulate(p <= alpha)


def refitting(problem):
    def row(j):
        fitted = problem.fit(problem.test[j])
        return ecot.RowScore.of(fitted.at(problem.calibration), fitted.at(problem.test), j)

    return ecot.RowScores(row, len(problem.test))


def a_random_half(scores, problem):
    return problem.rng().permutation(scores)[: (len(scores) + 1) // 2]


def only_with_enough_nulls(evidence, rng):
    if evidence.n_calibration < 15:
        raise ecot.InputError("It needs 15 calibration rows.")
    return evidence.bh()


RIGHT = {
    "BH": a_tester(bh),
    "BH as a step down": a_tester(lambda p, alpha: making.step_down(p, alpha * counts(p) / len(p))),
    "BH with ties broken at random": of_evidence(smoothed),
    **making.random_rules(1),
    "BH with enough nulls": of_evidence(only_with_enough_nulls),
    "weighted BH": of_evidence(weighted, "positive-dependence"),
    "Storey": making.storey(1),
    "BY": a_tester(lambda p, alpha: bh(p, alpha / (1 / counts(p)).sum()), "p-values"),
    "Holm": a_tester(making.holm, "p-values", "fwer"),
    "Hochberg": a_tester(making.hochberg, "one-score", "fwer"),
    "Sidak": a_tester(making.sidak, "one-score", "fwer"),
    "a fixed sequence": a_tester(in_a_fixed_sequence, "p-values", "fwer"),
    "Bonferroni for the mean number": a_tester(lambda p, a: p <= a / len(p), "p-values", making.FALSE_FINDINGS),
    "the support line": making.support_line(is_corrected=True),
    "the knockoff filter": making.knockoff(1),
    "e-BH": of_evidence(lambda e, rng: ecot.e_bh(e.e_values, e.alpha), "e-values"),
    "e-BH over one uniform number": of_evidence(
        lambda e, rng: ecot.e_bh(e.e_values / rng.random(), e.alpha), "e-values"
    ),
    "all calibration rows": with_reference(
        lambda s, _: s, yields=["conditional"], weights=True, groups=True, clusters=True
    ),
    "a random half of them": with_reference(a_random_half),
    "one more at the top": with_reference(lambda s, _: np.append(s, np.inf)),
    "a fit for each test row": a_calibrator(refitting, "calibration", ["conditional"], e_values=True),
    "a split": making.splitting(scores_its_training_rows=False),
    "each row twice, at twice the bound": with_reference(lambda s, _: np.tile(s, 2), factor=2),
    "alpha spending": a_rule(lambda alpha, horizon, t, found: alpha / (t * (t + 1)), "p-values"),
    "LOND": a_rule(lambda alpha, horizon, t, found: alpha * (found + 1) / horizon, controls="fdr"),
    "a linear bet": a_bet(lambda p: 2 * (1 - p)),
    "a steep power": a_bet(lambda p: 0.05 * p**-0.95),
    "a step": a_bet(lambda p: np.where(p <= 1 / 7, 4, 0.5)),
    "a bet that learns": a_bet(making.Learning),
    "twice the smallest p-value": a_procedure(lambda p: 2 * p.min(axis=0)),
    "twice the mean p-value": a_procedure(lambda p: 2 * p.mean(axis=0), n_runs=3),
    "the mean e-value": a_procedure(lambda e: e.mean(axis=0), "e-values"),
    "BH on labelled scores": making.of_labelled_scores(lambda e, labelled, rng: e.bh()),
    "sets that allow for their selection": making.single_classes(np.mean),
    "synthetic nulls with their excess": making.with_synthetic_nulls(0.1, excess=0.1),
    "twice the level, as declared": attrs.evolve(a_tester(lambda p, alpha: bh(p, 2 * alpha)), factor=2),
    "LOND with feedback": making.with_feedback(
        lambda alpha, horizon, found, non_nulls, nulls: alpha * (found + 1) / (horizon - non_nulls)
    ),
    "an allowance for one set in a hundred": making.on_fixed_calibration(lambda n: 0.68 / n**0.5),
}
