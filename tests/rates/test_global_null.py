"""The p-value for "no test row is non-null"."""

import itertools

import numpy as np
import pytest
from hypothesis import given

import ecot_framework as ecot
from ecot_framework.decision import global_null
from tests.support import gaussian, integers, run
from tests.validity.simulation import is_within


def by_every_interleaving(test, calibration):
    n, m = len(calibration), len(test)
    observed = np.prod([1 + sum(other >= score for other in calibration) for score in test])
    products = [
        np.prod([1 + place - k for k, place in enumerate(at)]) for at in itertools.combinations(range(n + m), m)
    ]
    return np.mean(np.array(products) <= observed)


@given(integers(1, 4, 12), integers(1, 8, 12))
def test_for_a_few_rows_it_is_fishers_statistic_over_every_interleaving(test, calibration):
    assert ecot.from_scores(test, calibration).global_p_value == pytest.approx(by_every_interleaving(test, calibration))


def test_the_draws_agree_with_the_enumeration(monkeypatch):
    above = np.array([3, 40])
    exact = global_null.global_p_value(above, 200, None)
    monkeypatch.setattr(global_null, "_MOST_ENUMERATED", 0)
    drawn = [global_null.global_p_value(above, 200, np.random.default_rng(seed)) for seed in range(10)]
    assert np.mean(drawn) == pytest.approx(exact, rel=0.05)


def test_it_holds_its_level_with_one_seed_but_not_at_one_and_a_half_times_that():
    draws = (np.random.default_rng(seed).normal(size=130) for seed in range(400))
    p_values = np.array([ecot.from_scores(scores[:100], scores[100:], rng=0).global_p_value for scores in draws])
    assert is_within(1.0 * (p_values <= 0.3), 0.3)
    assert not is_within(1.0 * (p_values <= 0.45), 0.3)


def test_it_sees_a_weak_signal_where_no_row_is_reported_and_the_summary_says_so():
    draw = gaussian(1, 400, 0, 700, 300, shift=0.8, width=1)
    result = ecot.from_scores(draw.test[:, 0], draw.null[:, 0], rng=0)
    assert not result.rejected.any() and result.global_p_value < 0.02
    assert f'"no test row is non-null" is {result.global_p_value:.2g}' in repr(result)
    assert result.global_p_value == ecot.from_scores(draw.test[::-1, 0], draw.null[::-1, 0], rng=0).global_p_value
    assert "no test row is non-null" not in repr(run(gaussian(0), "auto", alpha=0.3))


def test_there_is_none_without_a_proof():
    draw = gaussian(0)
    groups = {"test": np.arange(40) % 2, "null": np.arange(60) % 2}
    assert run(draw, "auto").global_p_value < 0.05
    assert run(draw, ecot.method("ecot-oc", learner="knn")).global_p_value is None
    assert run(draw, "auto", weights="estimate").global_p_value is None
    assert run(draw, "auto", groups=groups).global_p_value is None
    assert ecot.from_scores([], [1, 2]).global_p_value is None
