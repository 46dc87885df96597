"""The bundled error rates: each tester against a plain twin from its definition, and every way in."""

import collections
import itertools
import json
import math
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import beta, betabinom
from sklearn.base import clone

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_plugins.modifiers.calibration_confidence import deepest_rank
from tests.support import ALPHAS, gaussian, general_methods, integers, run
from tests.validity.simulation import is_within

RATES = ["fwer", "k-fwer(k=3)", "fdx(share=0.3)", "fpr"]
SHARES = st.sampled_from([0, 0.1, 0.3, 0.5])
FIRST_COLUMN = ecot.score(symmetry="fixed", name="first-column")(lambda view, rng: lambda rows: rows[:, 0])


def nulls_above(test, calibration):
    return [sum(other >= score for other in calibration) for score in test]


def chance_of_k_or_more(c, n, m, k):
    """In exact fractions: the top c + k of a random interleaving hold k or more of the m test rows."""
    top = min(c + k, n + m)
    ways = sum(math.comb(m, tests) * math.comb(n, top - tests) for tests in range(k, min(m, top) + 1))
    return Fraction(ways, math.comb(n + m, top))


def step_down(p_values, threshold_at):
    rising = sorted(p_values)
    passed = list(itertools.takewhile(lambda i: rising[i - 1] <= threshold_at(i), range(1, len(rising) + 1)))
    return [bool(passed) and p <= rising[passed[-1] - 1] for p in p_values]


@given(integers(1, 8, 30), integers(1, 40, 25), ALPHAS, st.integers(1, 4))
def test_the_exact_k_fwer_is_its_definition(test, calibration, alpha, k):
    above, n, m = nulls_above(test, calibration), len(calibration), len(test)
    rejected = [False] * m
    for _ in range(m + 1):
        most_nulls = min(m, m - sum(rejected) + k - 1)
        cut = max((c for c in range(n + 1) if chance_of_k_or_more(c, n, most_nulls, k) <= alpha), default=-1)
        rejected = [count <= cut for count in above]
    result = ecot.from_scores(test, calibration, alpha=alpha, error_rate=ecot.error_rate("k-fwer", k=k))
    assert (result.plan.tester, result.rejected.tolist()) == ("exact-k-fwer", rejected)


def chance_in_groups(threshold, n_calibration, n_null, k):
    """In exact fractions: k or more null rows, over all groups, have a p-value of at most the threshold."""
    law = {0: Fraction(1)}
    for n, m in zip(n_calibration, n_null, strict=True):
        c = math.floor(threshold * (n + 1)) - 1
        at_least = [Fraction(1), *(chance_of_k_or_more(c, n, m, v) if c >= 0 else 0 for v in range(1, m + 2))]
        before, law = law, collections.Counter()
        for (total, chance), v in itertools.product(before.items(), range(m + 1)):
            law[total + v] += chance * (at_least[v] - at_least[v + 1])
    return sum(chance for total, chance in law.items() if total >= k)


@given(st.lists(st.tuples(integers(1, 4, 30), integers(1, 20, 25)), min_size=2, max_size=3), ALPHAS, st.integers(1, 3))
def test_the_exact_k_fwer_in_groups_is_its_definition(sides, alpha, k):
    tests, calibrations = zip(*sides, strict=True)
    groups, of_nulls = (np.repeat(np.arange(len(sides)), list(map(len, side))) for side in (tests, calibrations))
    p_values = [Fraction(1 + count, len(own) + 1) for test, own in sides for count in nulls_above(test, own)]
    m, rejected = len(p_values), np.zeros(len(p_values), bool)
    for _ in range(m + 1):
        n_found = [int(rejected[groups == group].sum()) for group in range(len(sides))]
        n_null = [len(test) - found + min(found, k - 1) for test, found in zip(tests, n_found, strict=True)]
        most_nulls = min(m, m - int(rejected.sum()) + k - 1)
        by_the_law = [chance_in_groups(p, list(map(len, calibrations)), n_null, k) <= alpha for p in p_values]
        rejected = np.array(by_the_law) | [most_nulls < k or p <= k * alpha / most_nulls for p in p_values]
    options = {"test_groups": groups, "calibration_groups": of_nulls, "error_rate": f"k-fwer(k={k})"}
    result = ecot.from_scores(np.concatenate(tests), np.concatenate(calibrations), alpha=alpha, **options)
    assert (result.plan.tester, result.rejected.tolist()) == ("exact-k-fwer", rejected.tolist())


@pytest.mark.parametrize(("factor", "holds"), [(1, True), (1.5, False)])
def test_the_k_fwer_in_groups_holds_but_not_at_a_higher_level(factor, holds):
    groups = {
        "test_groups": np.repeat([0, 1, 2], [10, 20, 5]),
        "calibration_groups": np.repeat([0, 1, 2], [200, 90, 150]),
    }

    def loss(seed):
        test, null = (np.random.default_rng([seed, len(own)]).normal(3 * own) for own in groups.values())
        return ecot.from_scores(test, null, alpha=0.4 * factor, error_rate="k-fwer(k=3)", **groups).loss(np.zeros(35))

    assert is_within(list(map(loss, range(400))), 0.4) == holds


def test_a_small_group_costs_the_k_fwer_next_to_no_power():
    groups = {"test_groups": np.arange(1000) < 5, "calibration_groups": np.arange(405) < 5}
    draws = [gaussian(seed, 405, 0, 950, 50, shift=3.5, width=1) for seed in range(20)]
    plain, grouped = (
        [ecot.from_scores(draw.test[:, 0], draw.null[:, 0], error_rate="k-fwer(k=7)", **own).rejected for draw in draws]
        for own in ({}, groups)
    )
    assert np.mean(grouped, axis=0)[950:].mean() > np.mean(plain, axis=0)[950:].mean() - 0.02 > 0.6


def test_the_law_behind_it_is_the_beta_binomial():
    assert float(chance_of_k_or_more(3, 400, 1000, 7)) == pytest.approx(betabinom(1000, 4, 397).sf(6))


@given(integers(1, 12, 30), integers(1, 60, 25), ALPHAS, st.integers(1, 4), SHARES)
def test_the_general_rules_are_their_definitions(test, calibration, alpha, k, share):
    m, gamma = len(test), Fraction(str(share))
    p_values = [Fraction(1 + count, len(calibration) + 1) for count in nulls_above(test, calibration)]
    harmonic = sum(Fraction(1, j) for j in range(1, math.floor(gamma * m) + 2))

    def for_fdx(i):
        return (math.floor(gamma * i) + 1) * alpha / (m + math.floor(gamma * i) + 1 - i) / harmonic

    expected = {
        "holm": step_down(p_values, lambda i: alpha / (m + 1 - i)),
        f"lehmann-romano(k={k})": step_down(p_values, lambda i: k * alpha / (m if i <= k else m + k - i)),
        f"lehmann-romano-fdx(share={share})": step_down(p_values, for_fdx),
        "unadjusted": [p <= alpha for p in p_values],
    }
    for tester, rejected in expected.items():
        assert ecot.from_scores(test, calibration, alpha=alpha, tester=tester).rejected.tolist() == rejected, tester


@given(integers(1, 25, 40), integers(1, 60, 25), ALPHAS, SHARES)
def test_the_exact_fdx_is_the_longest_top_within_the_bound(test, calibration, alpha, share):
    result = ecot.from_scores(test, calibration, alpha=alpha, error_rate=ecot.error_rate("fdx", share=share))
    tops = [np.array(test) >= score for score in set(test)]
    allowed = [top for top in tops if result.fdp_bound(top, confidence=1 - alpha) <= share + 1e-12]
    assert result.rejected.tolist() == max(allowed, key=sum, default=np.zeros(len(test), bool)).tolist()


def test_the_exact_law_finds_what_the_general_rule_cannot():
    draws = [gaussian(seed, 400, 0, 950, 50, shift=3.5, width=1) for seed in range(40)]
    exact, general = (
        [ecot.from_scores(draw.test[:, 0], draw.null[:, 0], tester=f"{name}(k=7)") for draw in draws]
        for name in ("exact-k-fwer", "lehmann-romano")
    )
    assert np.mean([result.rejected[950:].mean() for result in exact]) > 0.6
    assert is_within([result.loss(draws[0].truth) for result in exact], 0.1)
    assert not any(result.rejected.any() for result in general)


@pytest.mark.parametrize(
    ("setting", "needed"),
    [
        ({"error_rate": "fwer"}, 90),
        ({"tester": "holm"}, 99),
        ({"tester": "lehmann-romano(k=2)"}, 49),
        ({"error_rate": "fpr"}, 9),
    ],
)
def test_the_advice_is_the_number_of_nulls_at_which_a_row_is_first_reported(setting, needed):
    test = np.append(1000, np.full(9, -1))
    with pytest.warns(ecot.EcotWarning, match=f"Use at least {needed} nulls"):
        too_few = ecot.from_scores(test, np.arange(needed - 1), **setting)
    enough = ecot.from_scores(test, np.arange(needed), **setting)
    assert (too_few.rejected.sum(), enough.rejected.sum(), enough.warnings) == (0, 1, ())
    assert f"needs at least {needed} of them" in enough.plan.resolution
    assert too_few.at(0.5).rejected[0] and "No row" not in too_few.at(0.5).plan.resolution


@pytest.mark.parametrize(("n", "m"), [(400, 1000), (200, 100), (5000, 2000)])
def test_the_advice_for_the_fdx_is_about_right(n, m):
    def reports(group):
        test = np.append(np.arange(group) + n, np.full(m - group, -1))
        return ecot.from_scores(test, np.arange(n), error_rate="fdx(share=0.2)")

    advised = int(reports(1).plan.resolution.split("about ")[1].split()[0])
    assert reports(math.ceil(1.5 * advised)).rejected.any() and not reports(advised // 2).rejected.any()


@pytest.mark.parametrize("rate", RATES)
def test_every_way_in_takes_the_rate_and_speaks_of_it(rate, tmp_path):
    draw = gaussian(0, 600, 40, 20, 20, shift=5)
    labelled = np.vstack([draw.null, draw.non_null])
    labels = np.repeat([0, 1], [600, 40])
    detector = clone(ecot.ConformalDetector(error_rate=rate, random_state=0)).fit(labelled, labels)
    results = [
        run(draw, "auto", error_rate=rate),
        ecot.conformal_test(draw.test, draw.null, error_rate=rate, rng=0),
        ecot.conformal_select(draw.test, labelled, labelled[:, 0], 3, error_rate=rate, rng=0),
        ecot.from_scores(draw.test[:, 0], draw.null[:, 0], error_rate=rate),
        pickle.loads(pickle.dumps(detector)).test(draw.test),
    ]
    name, statement = ecot.error_rate(rate).short_name, ecot.error_rate(rate).in_words
    for result in results:
        assert result.rejected[20:].mean() > 0.8
        assert f"{name} <= 0.1" in result.plan.promise and statement in result.plan.promise
        assert "FDR" not in repr(result) + result.plan.explain() + result.to_frame().attrs["guarantee"]
        assert result.q_values is None
        assert np.array_equal(pickle.loads(pickle.dumps(result)).at(0.1).rejected, result.rejected)
    page, ax = results[0]._repr_html_(), results[0].plot()
    assert f"{statement} would be at most 0.1." in page and "FDR" not in page and "on average" not in page
    assert name in ax.get_title() and "BH line" not in [text.get_text() for text in ax.get_legend().get_texts()]

    pd.DataFrame(draw.test).add_prefix("x").to_csv(tmp_path / "test.csv", index=False)
    pd.DataFrame(draw.null).add_prefix("x").to_csv(tmp_path / "null.csv", index=False)
    files = ["--test", tmp_path / "test.csv", "--null", tmp_path / "null.csv"]
    printed = CliRunner().invoke(main, ["run", *map(str, files), "--error-rate", rate, "--seed", "0", "--json"])
    as_json = json.loads(printed.stdout)
    assert (as_json["error_rate"], as_json["bound"], as_json["rejected"]) == (rate, 0.1, results[1].rejected.tolist())


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("name", general_methods())
def test_every_method_takes_every_rate(name, rate):
    for options in ({}, {"repeats": 2}, {"weights": "estimate"} if name != "acs" else {}):
        plan = ecot.explain(ecot.method(name, **options), null=400, non_null=100, test=100, error_rate=rate)
        assert plan.error_rate == rate and plan.guarantee


def test_the_default_method_finds_a_few_outliers_with_no_labels_and_spends_no_nulls_that_it_needs():
    null = np.random.default_rng(0).normal(size=(950, 4))
    test = np.vstack([7 * np.eye(4)[:3], np.random.default_rng(1).normal(size=(97, 4))])
    result = ecot.conformal_test(test, null, error_rate="fwer", rng=0)
    assert result.plan.n_calibration == 950 and result.rejected[:3].all()
    fewer = ecot.conformal_test(test[:20], null, error_rate="fwer", rng=0)
    assert fewer.plan.n_calibration == 475 and fewer.rejected[:3].all()


def test_a_label_integrated_score_is_ranked_among_the_nulls_alone():
    """Among all calibration rows, half of which are non-null, twice as many null rows would be reported."""
    draw = gaussian(0, 400, 400, 1000, 0)
    method = ecot.method("label-integrated", learner="logistic")
    result, among_all = run(draw, method, error_rate="fpr"), run(draw, method)
    assert 170 < result.plan.n_calibration < 230
    assert result.rejected.mean() < 0.15 < (among_all.p_values <= 0.1).mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_rate": "fewr"}, "Did you mean 'fwer'"),
        ({"error_rate": "k-fwer"}, r'needs a value for k.*--error-rate "k-fwer\(k=2\)"'),
        ({"error_rate": "k-fwer(k=0)"}, "whole number"),
        ({"error_rate": "k-fwer(7)"}, "Cannot read"),
        ({"error_rate": "k-fwer(k=__import__('os'))"}, "Cannot read"),
        ({"error_rate": "fdx(share=20)"}, "from 0 to below 1"),
        ({"error_rate": "fwer(k=2)"}, "Unknown option of fwer"),
        ({"error_rate": 0.1}, "must be a name"),
        ({"error_rate": "fwer", "alpha": 5}, "between 0 and 1"),
        ({"error_rate": "fwer", "tester": "bh"}, "it controls fdr, and not fwer"),
        ({"error_rate": "fdr", "tester": "holm"}, "it controls fwer, and not fdr"),
        ({"error_rate": "k-fwer(k=2)", "tester": "exact-k-fwer(k=3)"}, "with k=3, and not with k=2"),
        ({"tester": "exact-fwer", "weights": "estimate"}, "the weighted calibrator does not yield"),
        ({"error_rate": "fwer", "null_proportion": "storey"}, "storey.* does not combine with the error rate fwer"),
    ],
)
def test_a_bad_request_names_its_cause(options, message):
    options = dict(options)
    alpha = options.pop("alpha", 0.1)
    with pytest.raises(ecot.InputError, match=message):
        run(gaussian(0), ecot.method(FIRST_COLUMN, **options), alpha=alpha)


def test_a_candidate_cannot_have_a_rate_of_its_own():
    with pytest.raises(ecot.InputError, match="Set error_rate on ecot-as"):
        run(gaussian(0), ecot.method("ecot-as", candidates=[ecot.method(FIRST_COLUMN, error_rate="fpr")]))


@pytest.mark.parametrize("n", [5, 21, 22, 100, 1000, 12345])
@pytest.mark.parametrize(("alpha", "confidence"), [(0.1, 0.9), (0.01, 0.99), (0.3, 0.6)])
def test_the_deepest_rank_is_that_of_the_order_statistic(n, alpha, confidence):
    ranks = np.arange(1, n + 1)
    assert deepest_rank(n, alpha, confidence) == (beta.ppf(confidence, ranks, n + 1 - ranks) <= alpha).sum()


@pytest.mark.parametrize(("factor", "expected"), [(1, True), (1.5, False)])
def test_the_threshold_holds_the_fpr_for_nine_sets_in_ten_but_not_at_a_higher_level(factor, expected):
    method = ecot.method(FIRST_COLUMN, calibration_confidence=0.9)
    detector = ecot.ConformalDetector(method, alpha=0.1 * factor, error_rate="fpr", random_state=0)
    thresholds = [detector.fit(np.random.default_rng(seed).random((200, 1))).threshold_ for seed in range(60)]
    assert is_within(1.0 * (1 - np.array(thresholds) > 0.1), 0.1) == expected


@pytest.mark.parametrize("options", [{}, {"calibration_confidence": 0.9}])
def test_the_estimators_threshold_is_where_its_verdicts_change(options):
    draw = gaussian(0, 300, 0, 200, 20)
    detector = ecot.ConformalDetector(ecot.method("cp-oc", learner="knn", **options), error_rate="fpr", random_state=0)
    threshold = detector.fit(draw.null).threshold_
    assert np.array_equal(detector.predict(draw.test), detector.decision_function(draw.test) > threshold)
    assert threshold == detector.test(draw.test[:3]).threshold
    assert detector.fit(draw.null[:12]).threshold_ == np.inf
    assert not hasattr(detector.set_params(error_rate=None).fit(draw.null), "threshold_")
    assert not hasattr(ecot.ConformalDetector(error_rate="fpr").fit(draw.null), "threshold_")
