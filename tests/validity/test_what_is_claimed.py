"""A procedure, a kind of evidence and a bound claim only what their own arguments give."""

import itertools
import runpy
from fractions import Fraction

import attrs
import numpy as np
import pytest

import ecot_framework as ecot
from ecot_framework.decision.bounds import NullBound
from ecot_plugins.modifiers.calibration_confidence import upper_bounds
from tests.support import ROOT, gaussian, run
from tests.validity.simulation import is_within

SIZES = {"null": 400, "non_null": 100, "test": 100}
RATES = ["fwer", "k-fwer(k=2)", "fdx(share=0.2)", "fpr"]
FIRST = ecot.score(symmetry="fixed", name="first")(lambda view, rng: lambda x: x[:, 0])
SECOND = ecot.score(symmetry="fixed", name="second")(lambda view, rng: lambda x: x[:, 1])


def from_the_gallery(file, name):
    return runpy.run_path(str(ROOT / f"docs/gallery/{file}.py"))[name]


def of_one_run(method, yields, read):
    return ecot.procedure(runs=[method], yields=yields, name="mine")(lambda results, rng: read(results[0]))


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(
    "method",
    [
        ecot.method("claw", repeats=2),
        ecot.method("e-average", candidates=["claw", FIRST]),
        of_one_run("claw", "p-values", lambda result: result.p_values),
        of_one_run("claw", "e-values", lambda result: result.e_values),
        of_one_run("claw", "e-values-by-row", lambda result: result.e_values),
        of_one_run(ecot.method("label-integrated", error_rate="fdr"), "p-values", lambda result: result.p_values),
        of_one_run(ecot.method("claw", repeats=2), "positive-dependence", lambda result: result.p_values),
    ],
    ids=range(7),
)
def test_no_procedure_controls_a_rate_by_figures_that_its_runs_lack(method, rate):
    with pytest.raises(ecot.InputError):
        ecot.explain(method, error_rate=rate, **SIZES)


def test_a_procedure_cannot_read_p_values_that_are_not_proved():
    paired = ecot.score(symmetry="paired")(lambda view, rng: view.pool[:, 0])
    with pytest.raises(ecot.InputError, match="cannot use the p-values of"):
        run(gaussian(0), of_one_run(paired, "e-values", lambda result: 0.5 / np.sqrt(result.p_values)))
    assert run(gaussian(0, shift=6), of_one_run(paired, "e-values", lambda result: result.e_values)).plan.guarantee


def all_on_one_row(result):
    """These e-values are valid in their sum, and the last row's is far from valid by itself."""
    return np.append(np.zeros(len(result.e_values) - 1), len(result.e_values))


def test_e_values_that_are_valid_in_sum_are_no_p_values():
    """As p-values, their inverses would report the last row in every test."""
    method, draws = of_one_run(FIRST, "e-values", all_on_one_row), [gaussian(seed, 60, 0, 40, 0) for seed in range(200)]
    assert "only rank the rows" in run(draws[0], method).plan.explain()
    assert run(draws[0], method).p_values[-1] == 1 / 40
    results = [run(draw, method, error_rate="fpr") for draw in draws]
    assert is_within([result.rejected[-1] for result in results], 0.1)
    assert 'declare yields="e-values-by-row"' in " ".join(results[0].plan.explain().split())
    assert all(np.array_equal(result.at(0.3).p_values, result.p_values) for result in results[:10])


@pytest.mark.parametrize("rate", RATES)
def test_a_procedure_that_declares_only_e_values_still_serves_each_rate(rate):
    draw = gaussian(0, 3000, 0, 0, 2, shift=8)
    method = of_one_run(FIRST, "e-values", lambda result: 0.5 / np.sqrt(result.p_values))
    assert run(draw, method, error_rate=rate, alpha=0.2).rejected.all()


def test_e_values_by_row_serve_other_rates_and_are_checked_by_row():
    honest = of_one_run(FIRST, "e-values-by-row", lambda result: result.e_values)
    assert ecot.explain(honest, error_rate="fwer", **SIZES).tester == "holm"
    assert ecot.check(honest, replicates=10).ok
    audit = ecot.check(of_one_run(FIRST, "e-values-by-row", all_on_one_row), replicates=10)
    assert audit.verdict == "refuted" and "row's e-value" in audit.failures[0].message, audit


def test_a_procedure_does_not_inherit_the_promise_of_a_calibration_confidence():
    careful = [ecot.method(method, calibration_confidence=0.9) for method in (FIRST, SECOND)]
    assert "every later batch" in " ".join(run(gaussian(0), careful[0]).plan.explain().split())
    result = run(gaussian(0), ecot.method("e-average", candidates=careful))
    assert "later batch" not in " ".join(result.plan.explain().split())
    assert any("is not proved for e-average" in warning for warning in result.warnings)


def test_a_bound_above_alpha_leaves_no_valid_p_values_and_scales_the_e_values():
    with ecot.register(ecot.Assumption(name="loose", statement="It is loose.", factor=2)):
        result = run(gaussian(0), FIRST.replace(assumes=("loose",)))
    assert result.plan.figures.why_no_p_values and result.e_values.sum() == pytest.approx(40 / 0.2)


def test_masking_serves_the_exact_testers_and_not_those_that_need_fixed_non_nulls():
    for rate, tester in zip(RATES, ("exact-fwer", "exact-k-fwer", "exact-fdx"), strict=False):
        assert ecot.explain("acs", error_rate=rate, response=True, **SIZES).tester == tester
    for tester in (from_the_gallery("support_line", "support_line"), from_the_gallery("quantile_bh", "quantile_bh")):
        with pytest.raises(ecot.InputError, match="masking calibrator does not yield"):
            ecot.explain(ecot.method("acs", tester=tester), response=True, **SIZES)


def test_the_audit_tells_the_weaker_kind_from_one_score():
    def above_a_close_pair(evidence, rng, pruning):
        """With fixed non-nulls, a null row is the very next below another test row in at most 2 / (n + 2) of cases."""
        null, test = evidence.scores.calibration, evidence.scores.test
        are_close = not ((test.min() <= null) & (null <= test.max())).any()
        return (test < test.max()) & (are_close and len(test) == 2 and evidence.alpha >= 2 / (len(null) + 2))

    tester = ecot.Tester(name="close", controls="fwer", needs="one-score", run=above_a_close_pair, why="")
    assert ecot.check(tester, replicates=60).ok
    assert not ecot.check(attrs.evolve(tester, needs="interleaved-nulls"), replicates=60).ok


def test_a_tester_that_reads_side_data_is_warned_of_where_the_share_of_nulls_is_used():
    rng = np.random.default_rng(0)
    rows, tester = rng.normal(size=(300, 2)), from_the_gallery("weighted_bh", "weighted_bh")
    prior = np.where(rows[:, 0] > 0, 1, 10)
    side = {"prior": {"test": prior[:100], "labelled": prior[100:]}}

    def select(name, **options):
        method = ecot.method(name, learner="ridge", **options)
        return ecot.conformal_select(rows[:100], rows[100:], rows[100:, 0], 0, method=method, side=side, rng=0)

    result = select("cfbh", tester=tester)
    assert any("read the side data 'prior'" in warning for warning in result.warnings)
    assert any("nothing of which rows are null" in assumption for assumption in result.plan.assumptions)
    assert not select("cfbh").warnings and not select("ecot-bi", tester=tester).warnings


def worst_mean_loss(tester, n, m, alpha):
    """Over all numbers and places of the non-nulls among n + m rows, with each choice of the null test rows."""
    results = {}
    for test in itertools.combinations(range(n + m), m):
        results[test] = ecot.from_scores(test, np.delete(np.arange(n + m), test), alpha=alpha, tester=tester, rng=0)
    places = (set(own) for size in range(m) for own in itertools.combinations(range(n + m), size))
    return max(
        np.mean([result.loss(np.isin(test, list(own))) for test, result in results.items() if own <= set(test)])
        for own in places
    )


LEVELS = (0.25, 0.4, 0.5, 0.6)


@pytest.mark.parametrize(("file", "n", "m"), [("support_line", 14, 2), ("quantile_bh", 6, 3)])
def test_the_gallery_testers_hold_at_their_exact_worst_case_but_not_at_a_higher_level(file, n, m):
    tester = from_the_gallery(file, file)
    assert all(worst_mean_loss(tester, n, m, alpha) <= alpha + 1e-12 for alpha in LEVELS)
    assert any(worst_mean_loss(tester, n, m, 1.5 * alpha) > alpha + 1e-12 for alpha in LEVELS)


def test_the_support_line_holds_where_the_uncorrected_one_fails():
    """At a level that is higher by m/(n + 1), the line has the slope alpha/m, with no correction."""
    tester, n, m = from_the_gallery("support_line", "support_line"), 9, 3
    assert all(worst_mean_loss(tester, n, m, alpha) <= alpha + 1e-12 for alpha in (0.31, 0.5, 0.7, 0.9))
    assert worst_mean_loss(tester, n, m, 0.31 + m / (n + 1)) > 0.35


@pytest.mark.parametrize("n", [1, 2, 9, 100])
def test_the_calibration_conditional_bounds_cover_the_order_statistics(n):
    ordered = np.sort(np.random.default_rng(0).random((4000, n)), axis=1)
    misses = 1.0 * (ordered > upper_bounds(n, 0.9)[:n]).any(axis=1)
    assert is_within(misses, 0.1) and not is_within(misses, 0.1 / 1.5)


def of_a_kind_that_the_first_score_misses(seed, shift=8):
    draw = gaussian(seed, 400, 0, 482, 18, shift=0)
    draw.test[draw.truth, 1] += shift
    return draw, run(draw, ecot.method("ecot-as", candidates=[FIRST, SECOND]))


def test_the_bound_follows_the_score_that_made_the_findings():
    _, result = of_a_kind_that_the_first_score_misses(0)
    assert result.bound_score == "second" and result.fdp_bound() < 0.5
    assert 'by the score "second"' in repr(result)


def test_the_bounds_of_several_scores_hold_together_and_would_not_at_the_whole_confidence():
    columns = [ecot.score(symmetry="fixed", name=f"x{k}")(lambda view, rng, k=k: lambda x: x[:, k]) for k in range(4)]
    method = ecot.method("ecot-as", candidates=columns)
    results = [run(gaussian(seed, 60, 0, 30, 0, width=4), method) for seed in range(200)]
    assert is_within([1.0 * (result.non_null_count(confidence=Fraction(4, 5)) > 0) for result in results], 0.2)
    unshared = [
        any(NullBound(joint.nulls_above, 60, 0.8).nulls_in(slice(None)) < 30 for joint in result._joints)
        for result in results
    ]
    assert not is_within(1.0 * np.array(unshared), 0.2)
