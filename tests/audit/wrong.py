"""Plugins whose error rate is above their claim. Each is a mistake that has been published, or is easy to make."""

import attrs
import numpy as np
from scipy import stats

import ecot_framework as ecot
from ecot_framework.registry.plugins import catalogue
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
    step_up,
    with_reference,
)
from tests.support import UNPRUNED


def on_mid_p_values(evidence, rng):
    return bh(evidence.p_values - 0.5 / (evidence.n_calibration + 1), evidence.alpha)


def ties_favour_the_test_row(evidence, rng):
    null = np.sort(evidence.scores.calibration)
    return bh((1 + len(null) - np.searchsorted(null, evidence.scores.test, "right")) / (len(null) + 1), evidence.alpha)


def without_the_test_row(evidence, rng):
    n = evidence.n_calibration
    return bh((evidence.p_values * (n + 1) - 1) / n, evidence.alpha)


def two_stage(p, alpha):
    """Benjamini, Krieger and Yekutieli (2006), at alpha in place of alpha / (1 + alpha)."""
    first = bh(p, alpha)
    return first if first.all() else bh(p, alpha * len(p) / (~first).sum())


def by_the_binomial_law(p, alpha, k=5):
    """It takes the p-values for independent, though they share their calibration rows."""
    return p <= stats.beta.ppf(alpha, k, len(p) - k + 1) if len(p) >= k else np.zeros(len(p), bool)


def as_many_of_each_kind(evidence, rng):
    found, is_high = evidence.bh(), evidence.side("kind") > 0.5
    order = np.argsort(evidence.p_values, kind="stable")
    kinds = [order[(found & (is_high == kind))[order]] for kind in (False, True)]
    return np.isin(np.arange(len(found)), [rows[: min(map(len, kinds))] for rows in kinds])


def after_screening(p, alpha):
    return bh(p, alpha * len(p) / max(1, (p <= 0.8).sum()))


def with_a_normal_tail(evidence, rng):
    null = evidence.scores.calibration
    return bh(stats.norm.sf(evidence.scores.test, null.mean(), null.std() + 1e-9), evidence.alpha)


def weighted_by_the_p_values(p, alpha):
    weights = np.where(p <= np.median(p), 1.5, 0.5)
    return bh(p / weights * weights.mean(), alpha)


def weighted_by_the_median(evidence, rng):
    prior = evidence.side("prior") + 0.01
    return bh(evidence.p_values / prior * np.median(prior), evidence.alpha)


def smoothed_by_a_product(evidence, rng):
    return bh(evidence.p_values * (0.7 + 0.3 * evidence.uniforms(rng)), evidence.alpha)


def one_term_short(p, alpha):
    return bh(p, alpha / max(1, (1 / counts(p)[:-1]).sum()))


TESTERS = {
    "BH at 1.05 alpha": a_tester(lambda p, alpha: bh(p, 1.05 * alpha)),
    "BH on mid-p-values": of_evidence(on_mid_p_values),
    "BH with m - 1": a_tester(lambda p, alpha: step_up(p, alpha * counts(p) / max(1, len(p) - 1))),
    "BH in which ties favour the test row": of_evidence(ties_favour_the_test_row),
    "BH with no + 1 in the p-values": of_evidence(without_the_test_row),
    "BH on p-values cut to two decimals": a_tester(lambda p, alpha: bh(np.floor(100 * p + 1e-9) / 100, alpha)),
    "BH at 1.2 alpha from 500 rows on": a_tester(lambda p, alpha: bh(p, alpha * (1.2 if len(p) >= 500 else 1))),
    "BH at 1.05 alpha from 200 rows on": a_tester(lambda p, alpha: bh(p, alpha * (1.05 if len(p) >= 200 else 1))),
    "BH at a level of at least 0.01": a_tester(lambda p, alpha: bh(p, max(alpha, 0.01))),
    "Bonferroni for at most 1,000 rows": a_tester(lambda p, alpha: p <= alpha / min(len(p), 1000), "p-values", "fwer"),
    "BY with ten terms": a_tester(lambda p, alpha: bh(p, alpha / (1 / counts(p)[:10]).sum()), "p-values"),
    "BH among the rows that pass a screen": a_tester(after_screening),
    "BH, or once in a while every row": of_evidence(lambda e, rng: e.bh() | (rng.random() < 0.06 * e.alpha)),
    **{f"{name}, at 1.05 alpha": rule for name, rule in making.random_rules(1.05).items()},
    "BH on a normal tail": of_evidence(with_a_normal_tail),
    "BH on randomly shrunk p-values": of_evidence(smoothed_by_a_product),
    "BH with weights from the p-values": a_tester(weighted_by_the_p_values),
    "BH with weights over their median": of_evidence(weighted_by_the_median, "positive-dependence"),
    "BH's findings with as many of each kind": of_evidence(as_many_of_each_kind, "positive-dependence"),
    "BH under any dependence": a_tester(bh, "p-values"),
    "BH for the FWER": a_tester(bh, controls="fwer"),
    "BH for the FDX": a_tester(bh, controls=ecot.error_rate("fdx", share=0.2)),
    "two-stage BH at alpha": a_tester(two_stage, "one-score"),
    "Storey with no + 1": making.storey(0),
    "BY one term short": a_tester(one_term_short, "p-values"),
    "Hochberg under any dependence": a_tester(making.hochberg, "p-values", "fwer"),
    "Sidak under any dependence": a_tester(making.sidak, "p-values", "fwer"),
    "Holm for the mean number of false findings": a_tester(making.holm, "p-values", making.FALSE_FINDINGS),
    "the k-FWER by the binomial law": a_tester(by_the_binomial_law, "one-score", ecot.error_rate("k-fwer", k=5)),
    "the support line with no correction": making.support_line(is_corrected=False),
    "the knockoff filter with no + 1": making.knockoff(0),
    "the knockoff filter in which ties win": making.knockoff(1, ties_win=True),
    "conditional calibration with no pruning": UNPRUNED,
    "each e-value against 1 / alpha": of_evidence(lambda e, rng: e.e_values >= 1 / e.alpha, "e-values"),
    "e-BH on e-values times 1.1": of_evidence(lambda e, rng: ecot.e_bh(1.1 * e.e_values, e.alpha), "e-values"),
}


def ignoring_the_clusters(problem):
    """Each test cluster's highest row is ranked among all calibration rows."""
    score = problem.fit().output
    tops = [score(problem.rows([position])).max() for position in problem.test]
    return ecot.SharedScores(score(problem.rows(problem.calibration)), np.array(tops))


def one_fit_for_all(problem):
    fitted = problem.fit(problem.test[0])
    return ecot.SharedScores(fitted.at(problem.calibration), fitted.at(problem.test))


def centred_on_each_groups_nulls(problem):
    fitted, groups = problem.fit(), problem.groups
    null, test = fitted.at(problem.calibration), fitted.at(problem.test)
    if groups:
        centres = {group: np.median(null[groups.calibration == group]) for group in set(groups.calibration)}
        null = abs(null - [centres[group] for group in groups.calibration])
        test = abs(test - [centres[group] for group in groups.test])
    return ecot.SharedScores(null, test)


def times_the_weights(scores, problem):
    return scores * (np.minimum(problem.weights.calibration / problem.weights.test.mean(), 1) if problem.weights else 1)


def without_the_doubtful_nulls(scores, problem):
    return np.where(problem.side("doubt").calibration > 0.5, -np.inf, scores)


def top_dropped(scores, problem):
    return np.sort(scores)[: len(scores) - len(scores) // 100]


def one_rank_for_all(problem):
    """Each p-value is valid, and they are positively dependent. But they are no interleaving."""
    n = len(problem.calibration)
    return ecot.SharedScores(np.arange(n), np.full(len(problem.test), problem.rng().integers(n + 1) - 0.5))


CALIBRATORS = {
    "one rank for all, with bounds": a_calibrator(one_rank_for_all, bounds=True),
    "one rank for all, as one score": a_calibrator(one_rank_for_all, yields=["one-score", "positive-dependence"]),
    "it drops the top 1%": with_reference(top_dropped),
    "it drops what is three deviations out": with_reference(lambda s, _: s[s <= s.mean() + 3 * s.std()]),
    "it keeps the lowest 1,500": with_reference(lambda s, _: np.sort(s)[:1500]),
    "it drops duplicate scores": with_reference(lambda s, _: np.unique(s)),
    "its ties favour the test row": with_reference(lambda s, _: s - 1e-9),
    "it counts each calibration row twice": with_reference(lambda s, _: np.tile(s, 2)),
    "it resamples the calibration rows": with_reference(lambda s, problem: problem.rng().choice(s, 3 * len(s))),
    "it ignores the clusters": a_calibrator(ignoring_the_clusters, clusters=True),
    "it centres on each group's nulls": a_calibrator(centred_on_each_groups_nulls, groups=True),
    "it scales the scores by the weights": with_reference(times_the_weights, yields=["conditional"], weights=True),
    "it drops nulls by their side data": with_reference(without_the_doubtful_nulls),
    "one fit serves all test rows": a_calibrator(one_fit_for_all, "calibration", ["conditional"]),
    "it scores its training rows": making.splitting(scores_its_training_rows=True),
    "its own bound is too low": with_reference(lambda s, _: np.tile(s, 4), factor=1.5),
}


def martingale(alpha, horizon, n):
    """It bets on p-values that share one calibration set, as if they were independent."""
    state = {"log capital": 0.0}

    def decide(p):
        log_capital = state["log capital"] + np.cumsum(np.log(1.1 - 0.2 * p))
        state["log capital"] = log_capital[-1]
        return log_capital >= -np.log(alpha)

    return decide


RULES = {
    "alpha / (4t) on row t": a_rule(lambda alpha, horizon, t, found: alpha / (4 * t)),
    "alpha / (t squared) on row t": a_rule(lambda alpha, horizon, t, found: alpha / t**2),
    "alpha / 500 on each row": a_rule(lambda alpha, horizon, t, found: alpha / 500 + 0 * t),
    "alpha on each row": a_rule(lambda alpha, horizon, t, found: alpha + 0 * t, controls="fdr"),
    "LOND that counts the row twice": a_rule(lambda a, horizon, t, found: a * (found + 2) / horizon, controls="fdr"),
    "LOND for the FWER": a_rule(lambda alpha, horizon, t, found: alpha * (found + 1) / horizon),
    "online BH under any dependence": attrs.evolve(catalogue().get("online rule", "online-bh"), needs="p-values"),
    "a martingale on one calibration set": ecot.OnlineRule(name="mine", start=martingale, controls="fwer", why=""),
}


class Impatient:
    """After 500 rows it raises its stakes, and forgets to pay for that."""

    def __init__(self):
        self.n_rows = 0

    def __call__(self, p):
        self.n_rows += len(p)
        return 1.5 - p + 0.01 * (self.n_rows - len(p) + counts(p) > 500)


BETS = {
    "a mean of 1.0001": a_bet(lambda p: 1.0001 * (1.5 - p)),
    "a power with the wrong constant": a_bet(lambda p: 0.55 * p**-0.5),
    "a spike near 0": a_bet(lambda p: np.where(p < 1e-9, 1e9, 0.5)),
    "the better of two bets": a_bet(lambda p: np.maximum(1.5 - p, 0.5 + p)),
    "it learns from the present row": a_bet(type("Peeking", (making.Learning,), {"peeks": True})),
    "it turns unfair late": a_bet(Impatient),
}

PROCEDURES = {
    "the smallest p-value": a_procedure(lambda p: p.min(axis=0)),
    "the mean p-value": a_procedure(lambda p: p.mean(axis=0)),
    "the median p-value": a_procedure(lambda p: np.median(p, axis=0), n_runs=3),
    "Fisher's combination": a_procedure(lambda p: stats.chi2.sf(-2 * np.log(p).sum(axis=0), 2 * len(p))),
    "the largest e-value": a_procedure(lambda e: e.max(axis=0), "e-values"),
    "the mean e-value times 1.05": a_procedure(lambda e: 1.05 * e.mean(axis=0), "e-values"),
}


def among_the_labelled_nulls(evidence, labelled, rng):
    """It estimates the share of nulls twice: by the denominator, and again in the level."""
    return bh(evidence.p_values, evidence.alpha * (len(labelled.scores) + 1) / (labelled.is_null.sum() + 1))


def the_better_direction(evidence, labelled, rng):
    """The labelled rows choose whether high scores are good, and then calibrate as well."""
    tails = [making.counted_above(labelled.is_null, k * labelled.scores, k * evidence.scores.test) for k in (1, -1)]
    return max((bh((1 + tail) / (len(labelled.scores) + 1), evidence.alpha) for tail in tails), key=np.sum)


def half_of_the_findings(evidence, labelled, rng):
    """For variety it keeps the findings of one kind, and so fewer than the level allows for."""
    return evidence.bh() & (evidence.side("kind") <= np.median(labelled.side("kind")))


def rows_for_clusters(evidence, labelled, rng):
    return evidence.bh() & (len(labelled.side("clusters")) > 0)


def a_share_from_auxiliary_rows(evidence, rng):
    above = np.mean(evidence.auxiliary("earlier") > np.median(evidence.scores.calibration))
    return bh(evidence.p_values, evidence.alpha * (1.5 if above > 0.9 else 1))


WITH_MORE_INPUTS = {
    "the labelled share of nulls twice": making.of_labelled_scores(among_the_labelled_nulls),
    "a direction that the labelled rows choose": making.of_labelled_scores(the_better_direction),
    "a part of BH's findings": making.of_labelled_scores(half_of_the_findings),
    "labelled BH at 1.05 times the level": making.of_labelled_scores(lambda e, _, rng: bh(e.p_values, 1.05 * e.alpha)),
    "a mean loss without the row's own": making.by_a_loss_ratio(0),
    "a mean loss with half of the row's own": making.by_a_loss_ratio(0.5),
    "a mean loss that counts only losses over a half": making.of_labelled_scores(
        lambda e, labelled, rng: bh(
            (1 + making.counted_above(labelled.response > 0.5, labelled.scores, e.scores.test)) / (e.n_calibration + 1),
            e.alpha,
        ),
        "mean-loss",
    ),
    "sets with no allowance for their selection": making.single_classes(lambda found: 1),
    "clusters taken for rows": making.of_labelled_scores(rows_for_clusters, assumes=making.IN_CLUSTERS),
    "synthetic nulls with no excess": making.with_synthetic_nulls(0.05, excess=0),
    "synthetic nulls with half of their excess": making.with_synthetic_nulls(0.1, excess=0.05),
    "a level that auxiliary rows raise": of_evidence(a_share_from_auxiliary_rows),
    "twice the level, declared as 1.8 times": attrs.evolve(a_tester(lambda p, alpha: bh(p, 2 * alpha)), factor=1.8),
    "LOND that frees the level of known nulls too": making.with_feedback(
        lambda alpha, horizon, found, non_nulls, nulls: alpha * (found + 1) / (horizon - non_nulls - nulls)
    ),
    "LOND that counts a known non-null twice": making.with_feedback(
        lambda alpha, horizon, found, non_nulls, nulls: alpha * (found + 1) / max(horizon - 2 * non_nulls, 1)
    ),
    "a bet on fixed calibration with no allowance": making.on_fixed_calibration(lambda n: 0),
    "an allowance for one set in ten, declared as one in a hundred": making.on_fixed_calibration(
        lambda n: 0.37 / n**0.5
    ),
    "an allowance that falls too fast": making.on_fixed_calibration(lambda n: 4 / n),
}

WRONG = TESTERS | CALIBRATORS | RULES | BETS | PROCEDURES | WITH_MORE_INPUTS
