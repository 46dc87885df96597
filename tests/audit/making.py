"""Short ways to make the plugins of wrong.py and right.py, and to run a reproduction."""

import contextlib
import io
import math
import warnings
from fractions import Fraction

import attrs
import numpy as np

import ecot_framework as ecot


def printed_by(lines, **variables):
    """The number that the lines of a reproduction print."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, ecot.register(), warnings.catch_warnings():
        exec(lines, variables)
    return float(Fraction(printed.getvalue()))


def a_tester(decide, needs="positive-dependence", controls="fdr"):
    """`decide` takes the p-values and the level."""
    return of_evidence(lambda evidence, rng: decide(evidence.p_values, evidence.alpha), needs, controls)


def of_evidence(decide, needs="one-score", controls="fdr"):
    return ecot.Tester(name="mine", needs=needs, controls=controls, run=lambda e, rng, pruning: decide(e, rng), why="")


def up_to(p, count):
    return p <= np.sort(p)[count - 1] if count else np.zeros(len(p), bool)


def step_up(p, cuts):
    return up_to(p, np.flatnonzero(np.append(True, np.sort(p) <= cuts * (1 + 1e-12)))[-1])


def step_down(p, cuts):
    return up_to(p, np.argmin(np.append(np.sort(p) <= cuts * (1 + 1e-12), False)))


def counts(p):
    return np.arange(1, len(p) + 1)


def bh(p, alpha):
    return step_up(p, alpha * counts(p) / len(p))


def holm(p, alpha):
    return step_down(p, alpha / counts(p)[::-1])


def hochberg(p, alpha):
    return step_up(p, alpha / counts(p)[::-1])


def sidak(p, alpha):
    return p <= 1 - (1 - alpha) ** (1 / len(p))


def smoothed_p_values(evidence, rng):
    """Vovk's, which are exactly uniform."""
    null, test = np.sort(evidence.scores.calibration), evidence.scores.test
    below, up_to_it = np.searchsorted(null, test), np.searchsorted(null, test, "right")
    return (len(null) - up_to_it + rng.random(len(test)) * (1 + up_to_it - below)) / (len(null) + 1)


def random_rules(factor):
    """Each uses all of its level, times the factor."""
    return {
        "BH on smoothed p-values": of_evidence(lambda e, rng: bh(smoothed_p_values(e, rng), factor * e.alpha)),
        "Bonferroni on smoothed p-values": of_evidence(
            lambda e, rng: smoothed_p_values(e, rng) <= factor * e.alpha / len(e.p_values), controls="fwer"
        ),
        "BH at twice the level, half of the time": of_evidence(
            lambda e, rng: bh(e.p_values, 2 * factor * e.alpha) & (rng.random() < 0.5)
        ),
        "BH at a random level": of_evidence(lambda e, rng: bh(e.p_values, factor * e.alpha * (0.5 + rng.random()))),
    }


def storey(plus):
    def decide(evidence, rng):
        p, n = evidence.p_values, evidence.n_calibration
        cut = ((n + 1) // 2) / (n + 1)
        share = max(plus + (p > cut + 1e-12).sum(), 1) / (len(p) * (1 - cut))
        return bh(np.where(p <= cut + 1e-12, p, np.inf), evidence.alpha / share)

    return of_evidence(decide)


def knockoff(plus, ties_win=False):
    def decide(evidence, rng):
        partner, own = evidence.scores.calibration, evidence.scores.test
        larger, wins, losses = np.maximum(partner, own), own + 1e-12 * ties_win > partner, own < partner
        is_above = larger >= larger[:, None]
        is_low = plus + (is_above & losses).sum(axis=1) <= evidence.alpha * (is_above & wins).sum(axis=1)
        return wins & (larger >= larger[is_low].min(initial=np.inf))

    return of_evidence(decide, "paired contests")


def _last_is_null(result, truth):
    return result.rejected.any() and not truth[result.details["last"]]


BOUNDARY_FDR = ecot.ErrorRate(name="bfdr", statement="the chance that the last finding is null", loss=_last_is_null)
FALSE_FINDINGS = ecot.ErrorRate(
    name="pfer",
    statement="the mean number of false findings",
    loss=lambda result, truth: (result.rejected & ~truth).sum(),
    largest_loss=math.inf,
)


def support_line(is_corrected, breaks_ties=True):
    def decide(evidence, rng):
        n, m = evidence.n_calibration, len(evidence.p_values)
        scores = np.append(evidence.scores.test, evidence.scores.calibration)
        has_ties = breaks_ties and len(np.unique(scores)) < n + m
        falling = np.lexsort([rng.random(n + m) if has_ties else np.zeros(n + m), -scores])
        rows, p = falling[falling < m], (1 + np.cumsum(falling >= m)[falling < m]) / (n + 1)
        gaps = np.append(0, p - (evidence.alpha / m - is_corrected / (n + 1)) * counts(p))
        count = np.flatnonzero(gaps <= gaps.min() + 1e-12)[-1]
        evidence.report("last", rows[count - 1])
        return np.isin(np.arange(m), rows[:count])

    return of_evidence(decide, controls=BOUNDARY_FDR)


def a_calibrator(run, symmetry="joint", yields=("positive-dependence",), factor=1.0, **validity):
    return ecot.Calibrator(
        name="mine", reduction="mine", symmetries=[symmetry], yields=yields, fits=lambda task: 1, run=run, why="",
        factor=factor, validity=ecot.Validity(p_values=factor == 1, **validity),
    )  # fmt: skip


def with_reference(change, **declared):
    """A calibrator that changes the calibration rows' scores. `change` takes those and the problem."""

    def run(problem):
        fitted = problem.fit()
        return ecot.SharedScores(change(fitted.at(problem.calibration), problem), fitted.at(problem.test))

    return a_calibrator(run, **declared)


SPLIT = ecot.Symmetry(name="split", holds=["reference"])


def splitting(scores_its_training_rows):
    def run(problem):
        shuffled = problem.rng().permutation(np.sort(problem.calibration))
        fitted = problem.fit_on({"reference": shuffled[1::2]})
        calibration = shuffled if scores_its_training_rows else shuffled[::2]
        return ecot.SharedScores(fitted.at(calibration), fitted.at(problem.test))

    return a_calibrator(run, "split")


def a_rule(cut, needs="positive-dependence", controls="fwer"):
    """A rule that reports row t, from 1, if its p-value is at most `cut(alpha, horizon, t, number of findings)`."""

    def start(alpha, horizon, n):
        state = {"rows": 0, "findings": 0}

        def decide(p):
            t, reported = state["rows"] + counts(p), np.zeros(len(p), bool)
            for place in np.flatnonzero(p <= cut(alpha, horizon, t, state["findings"] + counts(p) - 1)):
                reported[place] = p[place] <= cut(alpha, horizon, t[place], state["findings"])
                state["findings"] += reported[place]
            state["rows"] += len(p)
            return reported

        return decide

    return ecot.OnlineRule(name="mine", start=start, needs=needs, controls=controls, why="")


def with_feedback(level):
    """LOND, with a `level` that takes alpha, the horizon, the findings and the numbers of both kinds of label."""

    class Rule:
        def __init__(self, alpha, horizon, n_calibration):
            self.arguments, self.n_found, self.labels = (alpha, horizon), 0, []

        def reveal(self, rows, is_non_null):
            self.labels += is_non_null.tolist()

        def __call__(self, p_values):
            counts, found = (self.labels.count(True), self.labels.count(False)), []
            for p_value in p_values:
                found.append(p_value <= level(*self.arguments, self.n_found, *counts))
                self.n_found += found[-1]
            return np.array(found)

    return ecot.OnlineRule(name="mine", start=Rule, takes_labels=True, why="")


def on_fixed_calibration(allowance, excess=0.01):
    def factors(p, n):
        return np.maximum(1.5 - p - allowance(n), 0)

    return ecot.Bet(name="my-bet", factors=factors, needs="fixed-calibration", excess=excess, why="")


def a_bet(factors):
    return ecot.Bet(name="my-bet", factors=factors, why="")


class Learning:
    """It stakes on the half in which more of the earlier p-values lay. With `peeks`, the present one counts too."""

    peeks = False

    def __init__(self):
        self.counts = [1, 1]

    def __call__(self, p_values):
        factors = []
        for half in (1 * (p_values > 0.5)).tolist():
            factors.append(2 * (self.counts[half] + self.peeks) / (sum(self.counts) + self.peeks))
            self.counts[half] += 1
        return factors


def column(number):
    return ecot.score(symmetry="fixed", name=f"column-{number}")(lambda view, rng: lambda x: abs(x[:, number]))


def a_procedure(merge, yields="p-values", n_runs=2):
    """`merge` takes the runs' p-values or e-values, with a line for each run."""
    figure = "p_values" if yields == "p-values" else "e_values"

    @ecot.procedure(runs=[column(number) for number in range(n_runs)], yields=yields, name="mine")
    def merged(results, rng):
        """It merges them."""
        values = merge(np.array([getattr(result, figure) for result in results]))
        return np.minimum(values, 1) if yields == "p-values" else values

    return ecot.method(merged, error_rate="fwer") if yields == "p-values" else merged


def of_labelled_scores(decide, controls="fdr", **declared):
    """`decide` takes the evidence, its labelled rows and the generator."""
    tester = of_evidence(lambda evidence, rng: decide(evidence, evidence.labelled, rng), "labelled-scores", controls)
    return attrs.evolve(tester, **declared)


def counted_above(values, scores, cuts):
    """The sum of the values of the rows that score at least each cut."""
    return (scores >= cuts[:, None]) @ (1.0 * values)


def by_a_loss_ratio(own_loss):
    """Report the most rows whose estimated mean loss is within the level, where a test row may add `own_loss`."""

    def decide(evidence, labelled, rng):
        loss = own_loss + counted_above(labelled.response, labelled.scores, evidence.scores.test)
        return bh(loss / (len(labelled.scores) + 1), evidence.alpha)

    return of_labelled_scores(decide, "mean-loss")


def with_synthetic_nulls(epsilon, excess):
    def decide(evidence, rng):
        nulls, real = np.append(evidence.scores.calibration, evidence.auxiliary("synthetic")), evidence.p_values
        pooled = (1 + len(nulls) - np.searchsorted(np.sort(nulls), evidence.scores.test)) / (1 + len(nulls))
        return bh(np.clip(pooled, real * evidence.alpha / (evidence.alpha + epsilon), real), evidence.alpha)

    return attrs.evolve(of_evidence(decide), excess=excess)


def _sets_that_miss(result, truth, outcome):
    missed = [label not in labels for label, labels in zip(outcome, result.outputs["set"], strict=True)]
    return np.sum(missed & result.rejected) / max(1, result.rejected.sum())


def single_classes(share_of_the_level):
    """Report the set {1} where BH finds it. `share_of_the_level` takes the mask of BH's findings."""

    def decide(evidence, labelled, rng):
        p = (1 + counted_above(labelled.response == 0, labelled.scores, evidence.scores.test)) / (
            1 + len(labelled.scores)
        )
        reported = p <= evidence.alpha * share_of_the_level(bh(p, evidence.alpha)) + 1e-12
        evidence.output("set", [{1} if is_reported else {0, 1} for is_reported in reported])
        return reported

    return of_labelled_scores(decide, ecot.ErrorRate(name="fcr", statement="the share that miss", loss=_sets_that_miss))


IN_CLUSTERS = ecot.Assumption(name="in-clusters", statement="The clusters are a sample.", replaces="random-labels")
