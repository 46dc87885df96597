"""E-values, their testers and their means, against the definitions and in simulation."""

import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecot_framework as ecot
from ecot_plugins.datasets.simulations import covariate_shift
from tests import oracle
from tests.plugins.test_selection import CANDIDATES, raw_candidates
from tests.support import ALPHAS, column, gaussian, general_methods, holds, integers, rates, run, simulate


def weight(row):
    return 1 + row % 3


def selection(c, x, u, alpha):
    functions = raw_candidates(c, x, u)[:3]
    return functions[oracle.choose(functions, c, [x, *u], 0, alpha)]


@ecot.score(symmetry="calibration", fit_once="fixed")
def localised(view, rng):
    return ecot.Localized(np.asarray, lambda pool, batch: (batch[:, 0] + pool.sum()) % 5)


def candidate(k):
    return lambda c, x, u, alpha: raw_candidates(c, x, u)[k]


METHODS = {
    "one score": (CANDIDATES[1], candidate(1)),
    "a ratio of ranks": (CANDIDATES[2], candidate(2)),
    "localised": (localised, candidate(3)),
    "selection": (ecot.method("ecot-as", candidates=CANDIDATES[:3]), selection),
}
VARIANTS = [(name, variant) for name in METHODS for variant in ("plain", "weights", "storey")]
VARIANTS.remove(("selection", "weights"))  # The oracle chooses without weights.


def both(name, variant, alpha):
    """The options of the method, and those of its plain version."""
    method, score = METHODS[name]
    options, plain = {"alpha": alpha, "rng": 0}, {"score": lambda c, x, u: score(c, x, u, alpha), "alpha": alpha}
    if variant == "weights":
        options["weights"], plain["weight"] = lambda x: weight(x[:, 0]), weight
    if variant == "storey":
        method = ecot.method(method, null_proportion="storey", auxiliary=CANDIDATES[0])
        plain["shares"] = lambda c, u: oracle.storey(lambda row: row, c, u)
    return {"method": method, **options}, plain


@pytest.mark.parametrize(("name", "variant"), VARIANTS)
@settings(max_examples=20)
@given(null=integers(1, 8), test=integers(1, 6, 8), alpha=ALPHAS)
def test_e_values_and_boosting_equal_their_definitions(name, variant, null, test, alpha):
    options, plain = both(name, variant, alpha)
    expected = oracle.e_values(calibration=null, test=test, **plain)
    found = ecot.conformal_test(column(test), column(null), **options)
    np.testing.assert_allclose(found.e_values, np.array(expected, float), rtol=1e-12)
    rejected = [
        ecot.conformal_test(column(test), column(null), tester=tester, **options).rejected.tolist()
        for tester in ("e-bh", "e-bh-boosted")
    ]
    assert rejected == [oracle.e_bh(expected, alpha), oracle.boosted_e_bh(calibration=null, test=test, **plain)]


@pytest.mark.slow
def test_boosting_finds_more_than_e_bh_and_equals_its_definition_there():
    gains = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        null, test = rng.integers(20, size=14).tolist(), rng.integers(10, 26, size=7).tolist()
        weights = {"test_weights": weight(np.array(test)), "calibration_weights": weight(np.array(null))}
        plain, boosted = (
            ecot.from_scores(test, null, alpha=0.4, tester=t, **weights) for t in ("e-bh", "e-bh-boosted")
        )
        assert (boosted.rejected >= plain.rejected).all()
        if boosted.rejected.sum() > plain.rejected.sum() or seed < 5:
            expected = oracle.boosted_e_bh(lambda *_: lambda row: row, null, test, Fraction(2, 5), weight)
            assert boosted.rejected.tolist() == expected
            gains += boosted.rejected.sum() > plain.rejected.sum()
    assert gains >= 3


@pytest.mark.parametrize("reduction", [None, "calibration", "swap"])
@pytest.mark.parametrize("weighted", [False, True])
@settings(max_examples=15)
@given(bag=integers(2, 5), others=integers(0, 3), alpha=ALPHAS)
def test_the_mean_over_the_bag_is_exactly_1(reduction, weighted, bag, others, alpha):
    options = {"method": CANDIDATES[1], "alpha": alpha, "reduction": reduction, "rng": 0}
    options["weights"] = (lambda x: weight(x[:, 0])) if weighted else None
    e_values = [
        ecot.conformal_test(column([row, *others]), column(bag[:i] + bag[i + 1 :]), **options).e_values[0]
        for i, row in enumerate(bag)
    ]
    assert np.average(e_values, weights=weight(np.array(bag)) if weighted else None) == pytest.approx(1)


@settings(max_examples=300)
@given(integers(1, 60, 20), integers(1, 40, 30), st.sampled_from([0.05, 0.1, 0.25, 0.5]))
def test_with_one_unweighted_score_e_bh_is_bh(calibration, test, alpha):
    result = ecot.from_scores(test, calibration, alpha=alpha)
    assert ecot.e_bh(result.e_values, alpha).tolist() == result.rejected.tolist()


@given(st.lists(st.sampled_from([0, 1, 2.5, 4, 10, 25, 50, np.inf]), max_size=10), st.sampled_from([0.1, 0.25, 0.4]))
def test_e_bh_equals_its_definition(e_values, alpha):
    expected = oracle.e_bh([e if e == np.inf else Fraction(e) for e in e_values], Fraction(str(alpha)))
    assert ecot.e_bh(e_values, alpha).tolist() == ecot.e_bh(np.float32(e_values), alpha).tolist() == expected


@pytest.mark.parametrize(("bad", "message"), [(-1, "negative at row 1"), (np.nan, "NaN at row 1")])
def test_a_bad_e_value_is_named(bad, message):
    with pytest.raises(ecot.InputError, match=message):
        ecot.e_bh([1, bad], 0.1)


@pytest.mark.parametrize("name", general_methods())
def test_every_method_has_e_values_and_takes_repeats(name):
    draw = gaussian(0, null=30, non_null=10, test_null=6, test_non_null=6, shift=5)
    method = ecot.method(name, **({} if name in ("auto", "surprise") else {"learner": "ridge"}))
    for own in (method, ecot.method(method, repeats=2)):
        result = pickle.loads(pickle.dumps(run(draw, own, alpha=0.4, n_jobs=1)))
        assert result.e_values.shape == (12,)
        assert (result.e_values[result.rejected] > 1).all()
    assert result.plan.fits == 2 * run(draw, method).plan.fits
    assert result.rejected.tolist() == ecot.e_bh(result.e_values, 0.4).tolist()


def test_a_method_with_no_guarantee_has_no_e_values():
    assert run(gaussian(0), ecot.method("ecot-oc", learner="knn"), tester="bh", allow_invalid=True).e_values is None


def test_scores_that_know_no_thresholds_get_smaller_e_values():
    class Plain:
        reusable = True

        def __init__(self, problem):
            fitted = problem.fit()
            self.inner = ecot.SharedScores(fitted.at(problem.calibration), fitted.at(problem.test))

        def answer(self, question):
            ranks = self.inner.answer(question)
            return ecot.Answer(ranks.tail, ranks.total, ranks.sizes)

    method, draw = ecot.method("ecot-bi", learner="ridge"), gaussian(0)
    exact = run(draw, method, alpha=0.3)
    with ecot.register(
        ecot.Calibrator(name="old", reduction="joint", symmetries=["joint"], fits=lambda t: 0, run=Plain, why="")
    ):
        result = run(draw, method, alpha=0.3)
        with pytest.raises(ecot.InputError, match="e-bh-boosted is not valid here"):
            run(draw, method, tester="e-bh-boosted")
    assert (result.e_values <= exact.e_values).all()
    assert ecot.e_bh(result.e_values, 0.3).tolist() == exact.rejected.tolist()


def few_clear_rows(seed):
    rng, truth = np.random.default_rng(seed), np.arange(1000) < 10
    return rng.normal(size=1000) + 9 * truth, rng.normal(size=400), truth


def test_randomised_e_bh_passes_the_cliff_and_says_so():
    draws = [few_clear_rows(seed) for seed in range(600)]
    results = [ecot.from_scores(*draw[:2], tester="e-bh-randomised", rng=7) for draw in draws]
    measured = rates([result.rejected for result in results], [draw[2] for draw in draws])
    assert holds(measured, 0.1)
    assert measured[2] > 0.42
    for result in results[:50]:
        plain = ecot.e_bh(result.e_values, 0.1)
        assert (result.rejected >= plain).all()
        assert ("owe themselves to the random number" in repr(result)) == (result.rejected.sum() > plain.sum())
    assert "e-bh-randomised" in repr(ecot.from_scores(*draws[0][:2]))


def test_the_randomised_tester_is_never_chosen_unasked():
    with ecot.register(block=["e-bh"]), pytest.raises(ecot.InputError, match="No installed tester"):
        ecot.explain("e-average", null=400, test=1000)


BI = ecot.method("cp-bi", learner="ridge")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        ecot.method(BI, repeats=4),
        ecot.method(BI, repeats=3, null_proportion="storey", tester="e-bh-randomised"),
        ecot.method("e-average", candidates=[BI, ecot.method("fullnd", learner="knn")]),
        *(ecot.method("ecot-oc", learner="knn", tester=tester) for tester in ("e-bh", "e-bh-boosted")),
    ],
    ids=str,
)
def test_the_fdr_is_held(method):
    measured = simulate(method, (gaussian(seed, null=120, shift=2.5) for seed in range(80)), alpha=0.2)
    assert holds(measured, 0.2)
    assert measured[2] > 0.1


@pytest.mark.parametrize(
    "options", [{"tester": "e-bh-boosted"}, {"tester": "e-bh-randomised"}, {"repeats": 2}], ids=str
)
def test_the_fdr_is_held_under_a_shift(options):
    draws = [covariate_shift(np.random.default_rng(seed), 600, 50, 80, 20, shift=0.5) for seed in range(80)]
    measured = simulate(ecot.method(BI, **options), draws, alpha=0.2, weights=draws[0].weights)
    assert holds(measured, 0.2)
    assert measured[2] > 0.1


def test_the_same_test_catches_e_values_that_are_too_large():
    inflated = ecot.procedure(runs=[BI], yields="e-values")(lambda results, rng: 30 * results[0].e_values)
    assert not holds(simulate(inflated, (gaussian(seed, test_non_null=0) for seed in range(80)), alpha=0.2), 0.2)


def test_repeats_are_the_mean_at_half_the_level_and_steady_the_findings():
    seen = []
    spy = ecot.procedure(runs=[BI] * 5, yields="e-values", level=0.5)(
        lambda own, rng: (seen.extend(own), own[0].e_values)[1]
    )
    draw = gaussian(0, null=300, test_null=150, test_non_null=80, shift=1.7)
    run(draw, spy, alpha=0.2)
    repeated = run(draw, ecot.method(BI, repeats=5), alpha=0.2)
    assert {result.alpha for result in seen} == {0.1}
    assert len({result.p_values.tobytes() for result in seen}) == 5
    np.testing.assert_allclose(repeated.e_values, np.mean([result.e_values for result in seen], axis=0))
    assert repeated.at(0.3).rejected.tolist() == run(draw, ecot.method(BI, repeats=5), alpha=0.3).rejected.tolist()

    def differing(method):
        masks = [run(draw, method, alpha=0.2, rng=seed).rejected for seed in range(12)]
        return np.mean([(a != b).sum() for a, b in itertools.pairwise(masks)])

    assert differing(ecot.method(BI, repeats=10)) < differing(BI)


@pytest.mark.parametrize("repeats", [0, 1.5, True, "3"])
def test_repeats_must_be_a_count(repeats):
    with pytest.raises(ecot.InputError, match="repeats must be"):
        ecot.explain(ecot.method("cp-oc", repeats=repeats), null=10, test=10)
