"""The exact worst cases, against known figures and against plain loops that follow the definitions."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import quad

import ecot_framework as ecot
from ecot_framework.audit.bets import integral
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.judging.cuts import levels_of_change
from ecot_framework.audit.judging.laws import Law
from ecot_framework.audit.judging.search import Claim
from ecot_framework.audit.rules import chance_of_any
from ecot_framework.audit.worst_cases.dependence import Promise, Table
from ecot_framework.audit.worst_cases.interleavings import Layout, worst_law
from ecot_framework.audit.worst_cases.of_a_tester import TesterSubject
from ecot_framework.planning.rates import rate_controlled_by
from ecot_framework.registry.plugins import catalogue
from tests.audit.wrong import WRONG

pytestmark = pytest.mark.filterwarnings("ignore::ecot_framework.EcotWarning")


def subject_of(plugin, **fields):
    plugin = ecot.tester(WRONG.get(plugin, plugin))
    kind = catalogue().get("evidence kind", plugin.needs)
    return TesterSubject(plugin=plugin, kind=kind, rate=rate_controlled_by(plugin), request=Request(), **fields)


@pytest.mark.parametrize(
    ("name", "n", "m", "alpha", "ratio"),
    [
        ("bh", 4, 2, "2/5", 1),
        ("BH on mid-p-values", 9, 2, "1/10", 1.82),
        ("two-stage BH at alpha", 14, 3, "2/5", 1.08),
        ("the support line with no correction", 6, 5, "1/4", 1.33),
    ],
)
def test_the_known_worst_cases_on_one_score(name, n, m, alpha, ratio):
    law = worst_law(subject_of(name), Layout.untied(n, m), Fraction(alpha))
    assert law.ratio == pytest.approx(ratio, abs=1e-12 if ratio == 1 else 0.005)


@pytest.mark.parametrize(
    ("name", "promise", "ratio"),
    [("bh", Promise.P_VALUES, Fraction(11, 6)), ("holm", Promise.P_VALUES, 1), ("e-bh", Promise.E_VALUES, 1)],
)
def test_the_known_worst_cases_under_any_dependence(name, promise, ratio):
    alpha = Fraction(1, 10)
    assert max(law.rate for law in Table.of(subject_of(name), promise, 3, alpha).laws()) == ratio * alpha


def plain_worst_rate(subject, layout, alpha):
    """For each set of places of the non-nulls, the mean loss over the places of the null test rows."""
    places, m, rates = range(len(layout.scores)), layout.m, []
    weights = np.ones(len(places)) if layout.weights is None else layout.weights
    settings = {"tester": subject.plugin, "error_rate": subject.rate, "pruning": subject.pruning}
    for k in range(m + 1):
        for non_nulls in itertools.combinations(places, k):
            losses, chances = [], []
            for nulls in itertools.combinations(sorted(set(places) - set(non_nulls)), m - k):
                rows = layout.given(np.array([*non_nulls, *nulls]))
                losses.append(ecot.from_scores(**rows, alpha=alpha, **settings).loss(np.arange(m) < k))
                chances.append(weights[list(nulls)].prod())
            rates.append(np.average(losses, weights=chances))
    return max(rates)


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("two-stage BH at alpha", Layout.untied(4, 3)),
        ("BH for the FWER", Layout.untied(4, 3, is_ordered=True)),
        ("BH in which ties favour the test row", Layout(scores=np.array([4.0, 3, 3, 3, 2, 1, 1]), m=2)),
        ("conditional calibration with no pruning", Layout.untied(5, 2, weights=np.array([1, 4, 1, 1, 4, 4, 1]) / 4)),
    ],
)
def test_the_enumeration_equals_a_plain_loop(name, layout):
    subject = subject_of(name)
    for alpha in (Fraction(3, 10), Fraction(1, 2)):
        assert float(worst_law(subject, layout, alpha).rate) == pytest.approx(plain_worst_rate(subject, layout, alpha))


def test_non_nulls_that_follow_the_nulls_do_more_harm():
    layout, alpha = Layout.untied(5, 3), Fraction(1, 2)
    lenient = subject_of("two-stage BH at alpha")
    assert worst_law(lenient, layout, alpha, adapts=True).ratio > worst_law(lenient, layout, alpha).ratio


def test_the_levels_of_change_are_the_simple_fractions():
    def answer(alpha):
        return alpha >= Fraction(2, 15), alpha > Fraction(1, 3)

    first, second = levels_of_change(answer, Fraction(1, 2))
    assert first == Fraction(2, 15) and Fraction(1, 3) < second < 1.01 / 3


def test_the_chance_that_a_row_is_within_its_cut_equals_a_count():
    n, cuts = 5, np.array([1, 3, 0, 2])
    orders = np.array(list(itertools.permutations(range(n + len(cuts)), len(cuts))))
    ranks = 1 + orders - (orders[:, None, :] < orders[:, :, None]).sum(axis=2)
    assert chance_of_any(cuts, n) == pytest.approx((ranks <= cuts).any(axis=1).mean())


@pytest.mark.parametrize(
    "function", [lambda p: p**-0.9, lambda p: 3.0 * (p < 1 / math.e), lambda p: np.sin(40 * p) ** 2]
)
def test_the_integral_equals_scipys(function):
    mean, error = integral(function, 240, 3000)
    assert mean == pytest.approx(quad(function, 0, 1, points=[1 / math.e], limit=200)[0], abs=1e-6) and error < 1e-6


@pytest.mark.parametrize(
    ("n_lost", "last", "is_random", "refuted"), [(51, 10 / 11, True, 0), (51, 1, False, 30), (54, 1, True, 30)]
)
def test_a_loss_that_nearly_always_comes_again_refutes_no_valid_rule(n_lost, last, is_random, refuted):
    """At the level 14/55, a smoothed p-value has a loss in 50 of 200 places, and with the chance 10/11 in one more."""
    law = Law(
        words="",
        claim=Claim(quantity="The FDR", alpha=Fraction(14, 55), bound=14 / 55, fix=""),
        chances=[Fraction(1, 200)] * 200,
        losses=1.0 * (np.arange(200) < n_lost),
        rerun=lambda place, rng: float(place < n_lost - 1 or rng.random() < last),
        code=str,
        n_rows=200,
    )
    assert sum(law.is_stable(np.random.default_rng(seed), is_random=is_random) for seed in range(30)) == refuted
