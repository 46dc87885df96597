import numpy as np
import pytest

import ecot_framework as ecot
from ecot_plugins.auto import PARTS, analysis, learners
from ecot_plugins.datasets.simulations import mean_shift, new_kind
from tests.support import gaussian, holds, run, simulate


@pytest.mark.slow
def test_it_beats_ecot_bi_on_the_same_draws():
    draws = [mean_shift(np.random.default_rng(seed), 400, 100, 950, 50, signal=0.8) for seed in range(10)]
    auto, plain = (simulate(method, draws) for method in ("auto", ecot.method("ecot-bi", learner="fast-forest")))
    assert holds(auto, 0.1)
    assert auto[2] > plain[2] + 0.03


@pytest.mark.parametrize("null", [40, 200])
def test_the_fdr_is_held_with_no_known_non_nulls(null):
    measured = simulate("auto", (gaussian(seed, null, 0, 45, 15, shift=2.5) for seed in range(80)), alpha=0.2)
    assert holds(measured, 0.2)
    assert measured[2] > 0.4


@pytest.mark.slow
def test_it_finds_a_kind_that_the_labels_do_not_show():
    draws = [new_kind(np.random.default_rng(seed), 400, 100, 950, 50) for seed in range(8)]

    def found(method):
        return np.mean([run(d, method).rejected[d.truth & (d.test[:, -3:].sum(axis=1) > 6)].mean() for d in draws])

    assert found("auto") > found(ecot.method("fullnd", learner="fast-isolation-forest")) - 0.05
    assert found("auto") > found(ecot.method("auto", without="novelty")) + 0.3


def test_it_adapts_to_a_large_share_and_shows_what_it_relied_on():
    result = run(gaussian(0, 300, 50, 200, 200), "auto")
    assert np.median(result.null_proportion) == pytest.approx(0.5, abs=0.15)
    assert sum(result.details["blend"].values()) == pytest.approx(1)
    assert sum(result.wins.values()) == 400


@pytest.mark.parametrize("known", [0, 1, 2, 20])
def test_wild_scales_and_few_labels(known):
    draw = gaussian(0, 300, known, 170, 30, shift=4, width=4)
    scale, offset = np.array([1e-12, 1, 1e15, 1e150]), np.array([0, 1e6, 0, 0])
    rows = [part * scale + offset for part in (draw.test, draw.null, draw.non_null)]
    rows[1][0, 1] = 1e200
    assert ecot.conformal_test(*rows, rng=0).rejected[draw.truth].mean() > 0.85


def test_rows_beyond_its_sample_are_scored_like_those_within(monkeypatch):
    monkeypatch.setattr(analysis, "MOST_POOL", 60)
    monkeypatch.setattr(analysis, "_ROWS_IN_A_BLOCK", 32)
    for known in (0, 20):
        measured = simulate("auto", (gaussian(seed, 120, known, 60, 20) for seed in range(40)), alpha=0.2)
        assert holds(measured, 0.2)
        assert measured[2] > 0.7


@pytest.mark.parametrize("part", PARTS)
def test_any_part_can_be_left_out(part, unpruned):
    for known in (0, 20):
        draw = gaussian(0, 200, known, 50, 20, shift=5)
        assert run(draw, ecot.method("auto", without=part), alpha=0.2, tester="unpruned").rejected[draw.truth].all()


def test_the_kernel_learners_one_step_is_close_to_refitting():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 2))
    y = 1.0 * (x[:, 0] + rng.normal(size=80) > 0.5)

    def fit(use):
        training = learners.TrainingSet(x, y, use)
        return learners.kernel_logistic(training, np.random.default_rng(0), stretch=1.0, penalty=0.3)

    whole = fit(np.ones(80, bool))
    refitted = np.array([fit(np.arange(80) != i).predict(x[i : i + 1])[0] for i in range(80)])
    assert np.abs(whole.held_out - refitted).max() < np.abs(whole.predict(x) - refitted).max() / 5
