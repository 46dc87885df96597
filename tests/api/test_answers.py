"""Ranks, q-values, the bounds that hold for one run, and one calibration set for many batches."""

import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import betabinom, norm

import ecot_framework as ecot
from ecot_framework.decision import bounds
from ecot_plugins.modifiers.calibration_confidence import upper_bounds
from tests.support import gaussian, integers, run

RIDGE = ecot.method("ecot-bi", learner="ridge")


@given(integers(1, 30, 12), integers(1, 20, 16), st.sampled_from([0.1, 0.25, 0.3, 0.5]))
def test_ranks_and_q_values(calibration, test, alpha):
    result = ecot.from_scores(test, calibration, alpha=alpha)
    assert np.argsort(result.ranks).tolist() == sorted(range(len(test)), key=lambda j: -test[j])
    p = [Fraction(1 + sum(c >= t for c in calibration), len(calibration) + 1) for t in test]
    expected = [min(1, *(b * len(p) / sum(c <= b for c in p) for b in p if b >= a)) for a in p]
    np.testing.assert_allclose(result.q_values, np.array(expected, float))
    assert (result.q_values <= alpha).tolist() == result.rejected.tolist()


@pytest.mark.parametrize(
    ("method", "has_q_values"),
    [
        (RIDGE, True),
        (ecot.method(RIDGE, null_proportion="labels"), True),
        (ecot.method("acs", learner="ridge"), True),
        ("auto", False),
        (ecot.method("ecot-oc", learner="knn"), False),
        (ecot.method("localized", learner="knn"), False),
        (ecot.method(RIDGE, repeats=2), False),
    ],
    ids=str,
)
def test_the_frame_has_the_users_ids_and_the_summary_starts_with_the_strongest(method, has_q_values):
    draw = gaussian(0, null=200, shift=3.5)
    test = pd.DataFrame(draw.test, index=[f"id{k}" for k in range(40)])
    result = ecot.conformal_test(test, draw.null, draw.non_null, method=method, alpha=0.2, rng=0)
    frame = result.to_frame().sort_values("rank")
    assert frame.index.tolist() == frame.sort_values(["p_value", "score"], ascending=[True, False]).index.tolist()
    assert frame["score"][:10].nunique() > (0 if result.plan.runs or "localized" in str(method) else 3)
    assert f"strongest   {', '.join(frame.query('rejected').index[:3])}" in repr(result).replace("t  id", "t   id")
    assert ("q_value" in frame) == has_q_values
    assert not has_q_values or frame["rejected"].equals(frame["q_value"] <= 0.2)


def counts_above(n, m):
    """For every interleaving of n calibration rows and m nulls: how many calibration rows are above each null."""
    return np.array(list(itertools.combinations(range(n + m), m)), int).reshape(math.comb(n + m, m), m) - np.arange(m)


@pytest.mark.parametrize(("n", "m", "confidence"), [(1, 3, 0.5), (7, 5, 0.9), (10, 6, 0.8), (12, 4, 0.6)])
def test_the_envelope_is_that_of_its_definition(n, m, confidence):
    ranks = np.arange((n + 1) // 2)
    passed = (counts_above(n, m)[:, :, None] <= ranks).sum(axis=1)
    tails = betabinom.sf(np.arange(m + 1), m, ranks[:, None] + 1, n - ranks[:, None]) * np.sqrt(ranks + 1)[:, None]
    envelopes = [(tails > gamma + 1e-12).sum(axis=1) for gamma in np.unique(tails)]
    covered = [(passed <= own).all(axis=1).mean() for own in envelopes]
    assert [bounds.coverage(n, m, own) for own in envelopes] == pytest.approx(covered)
    expected = [own for own, share in zip(envelopes, covered, strict=True) if share >= confidence][-1]
    assert bounds.envelope(n, m, confidence)[1].tolist() == expected.tolist()


@pytest.mark.parametrize(("n", "nulls", "non_nulls", "exact"), [(9, 5, 0, 10**6), (8, 4, 12, 10**6), (9, 5, 9, 0)])
@pytest.mark.parametrize("confidence", [0.6, 0.9])
def test_coverage_by_enumeration(n, nulls, non_nulls, exact, confidence, monkeypatch):
    """The bound holds for every set if it holds for the set of all nulls."""
    monkeypatch.setattr(bounds, "_EXACT", exact)
    bounds.envelope.cache_clear()
    held = [
        bounds.NullBound(np.append(above, np.zeros(non_nulls, int)), n, confidence).nulls_in(slice(nulls)) == nulls
        for above in counts_above(n, nulls)
    ]
    bounds.envelope.cache_clear()
    assert confidence <= np.mean(held) < 1


@pytest.mark.parametrize(
    ("n", "m", "non_null", "count"), [(400, 1000, 50, 600), (200, 300, 150, 600), (2000, 5000, 900, 200)]
)
def test_coverage_by_simulation_for_a_set_chosen_with_the_truth(n, m, non_null, count):
    rng, is_null = np.random.default_rng(0), np.arange(m) >= non_null
    results = [ecot.from_scores(rng.normal(size=m) + 4 * ~is_null, rng.normal(size=n)) for _ in range(count)]
    missed = np.mean([result.non_null_count(is_null) > 0 for result in results])
    assert 0.01 < missed <= 0.1 + 3 * math.sqrt(0.09 / count)
    assert np.mean([result.non_null_count() for result in results]) > non_null / 2


def test_the_default_method_has_a_bound_through_its_first_score():
    draws = [gaussian(seed, null=200, test_null=70, test_non_null=30) for seed in range(40)]
    results = [run(draw, "auto", rng=k, n_jobs=1) for k, draw in enumerate(draws)]
    assert np.mean([own.non_null_count(~draw.truth, 0.8) > 0 for own, draw in zip(results, draws, strict=True)]) <= 0.39
    result = pickle.loads(pickle.dumps(results[0]))
    found, false = result.rejected.sum(), round(result.fdp_bound() * result.rejected.sum())
    assert f"With 90% confidence, at most {false} of these {found} are false" in repr(result)
    assert (result.bound_score, 0 < false < found / 2) == ("blend", True)
    assert result.fdp_bound(np.flatnonzero(result.rejected).tolist() * 2) == result.fdp_bound()
    assert result.fdp_bound([]) == 0


def test_non_nulls_that_calibrate_do_not_count_as_nulls_in_the_bound():
    first = ecot.score(symmetry="fixed", label_integrated=True)(lambda view, rng: lambda x, y: x[:, 0] - 99 * y)
    draw = gaussian(0, null=100, non_null=100)
    plain = ecot.from_scores(draw.test[:, 0], draw.null[:, 0])
    assert run(draw, first).non_null_count() == plain.non_null_count() > 0


def test_when_nothing_is_found_the_summary_says_what_is_known():
    rng = np.random.default_rng(0)
    text = repr(ecot.from_scores(np.append(rng.normal(size=980), np.full(20, 9)), rng.uniform(-3, 4, 400)))
    assert text.startswith("0 of 1,000")
    assert "of all 1,000 are non-null" in text
    assert "833 calibration nulls would lower that to 12" in text


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"method": ecot.method("ecot-oc", learner="knn")}, {}, "a score of its own. Use a method with one score"),
        ({"weights": lambda x: np.ones(len(x))}, {}, "With weights"),
        ({"groups": {"test": [0] * 40, "null": [0] * 60}}, {}, "one group at a time"),
        ({}, {"confidence": 90}, "confidence must be a number between 0 and 1"),
        ({}, {"rows": [40]}, "positions from 0 to 39"),
        ({}, {"rows": [True, False]}, "a mask of the 40"),
    ],
)
def test_where_no_bound_is_proved_the_error_says_why(options, arguments, message):
    with pytest.raises(ecot.InputError, match=message):
        run(gaussian(0), **{"method": RIDGE, **options}).fdp_bound(**arguments)


@pytest.mark.parametrize("n", [1, 2, 9, 200])
def test_the_adjusted_p_values_bound_the_order_statistics(n):
    uniforms = np.sort(np.random.default_rng(0).random((20_000, n)))
    assert (uniforms <= upper_bounds(n, 0.9)[:-1]).all(axis=1).mean() == pytest.approx(0.9, abs=0.007)
    assert upper_bounds(n, 0.9)[-1] == 1


def test_the_fdr_holds_in_every_batch_for_most_calibration_sets():
    """With one null row in a batch, a calibration set's FDR is the chance that this row is reported."""
    first = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: x[:, 0])
    grid = norm.ppf((np.arange(1000) + 0.5) / 1000)

    def share_that_fail(method):
        results = (
            ecot.conformal_test(grid, np.random.default_rng(k).normal(size=99), method=method) for k in range(150)
        )
        return np.mean([np.mean(result.p_values <= 0.1) > 0.1 for result in results])

    assert share_that_fail(ecot.method(first, calibration_confidence=0.9)) <= 0.1 < 0.3 < share_that_fail(first)


def test_the_estimator_keeps_one_calibration_set():
    method = ecot.method("cp-oc", learner="knn", calibration_confidence=0.9)
    detector = ecot.ConformalDetector(method, alpha=0.2, random_state=0).fit(gaussian(0, null=1000).null)
    result = pickle.loads(pickle.dumps(detector)).test(gaussian(1, shift=6).test)
    assert (result.plan.fits, result.rejected[-10:].all(), result.p_values.min()) == (
        0,
        True,
        upper_bounds(500, 0.9)[0],
    )
    assert "every later batch" in " ".join(result.plan.explain().split())
    assert ecot.e_bh(result.e_values, 0.2).tolist() == result.rejected.tolist()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("auto", {}, "learns from each batch"),
        ("cp-oc", {"weights": "estimate"}, "no proof with weights"),
        ("cp-oc", {"repeats": 2}, "does not combine"),
        ("cp-oc", {"calibration_confidence": 1}, "between 0 and 1"),
    ],
)
def test_calibration_confidence_is_refused_where_it_has_no_proof(name, options, message):
    with pytest.raises(ecot.InputError, match=message):
        ecot.explain(ecot.method(name, **{"calibration_confidence": 0.9, **options}), null=400, test=100)


def test_the_plan_states_a_cost_that_is_not_near_linear():
    weighted = ecot.method("ecot-oc", weights="estimate")
    assert "m N log N" in " ".join(ecot.explain(weighted, null=400, non_null=100, test=1000).explain().split())
    assert not ecot.explain(ecot.method("auto", weights="estimate"), null=400, non_null=100, test=1000).work
