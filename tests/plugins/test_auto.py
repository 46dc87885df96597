import attrs
import numpy as np
import pytest
from sklearn.linear_model import Ridge

import ecot_framework as ecot
from ecot_plugins.auto import PARTS, analysis, cascade, learners
from ecot_plugins.datasets.simulations import mean_shift, new_kind
from tests.support import gaussian, holds, run, simulate


@pytest.mark.slow
def test_it_beats_ecot_bi_on_the_same_draws():
    draws = [mean_shift(np.random.default_rng(seed), 400, 100, 950, 50, signal=0.8) for seed in range(10)]
    auto, plain = (simulate(method, draws) for method in ("auto", ecot.method("ecot-bi", learner="fast-forest")))
    assert holds(auto, 0.1)
    assert auto[2] > plain[2] + 0.03


@pytest.mark.slow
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


def test_the_support_vector_machine_leaves_a_row_out_as_a_refit_would():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 2)), 1.0 * (np.arange(60) < 6)
    fitted = learners.support_vectors(learners.TrainingSet.of_all(x, y), np.random.default_rng(1))
    features = learners.KernelBasis(x, np.random.default_rng(1), 1.0, 100, width=0.5, also=range(6)).features(x)
    for row in range(60):
        weights = np.where(y, 1 / 6, 1 / 54) * (np.arange(60) != row)
        ridge = Ridge(0.004, fit_intercept=False).fit(features, 2 * y - 1, sample_weight=weights)
        assert fitted.held_out[row] == pytest.approx(ridge.predict(features[[row]])[0], abs=1e-6)


def test_two_known_non_nulls_do_not_cost_what_the_nulls_alone_would_find():
    def power(known):
        draws = (mean_shift(np.random.default_rng(seed), 1000, 2, 450, 50) for seed in range(5))
        return simulate("auto", (attrs.evolve(draw, non_null=draw.non_null[:known]) for draw in draws))[2]

    assert power(2) >= power(0) - 0.02


@pytest.mark.parametrize("known", [0, 30])
def test_the_cascade_reports_what_scoring_every_row_in_full_does(known, monkeypatch):
    monkeypatch.setattr(analysis, "MOST_POOL", 1000)
    monkeypatch.setattr(analysis, "_FEWEST_FOR_A_CASCADE", 1000)
    draw = gaussian(0, 1000, known, 4700, 300, shift=2.5)
    rough, full = (run(draw, ecot.method("auto", without=part)) for part in ((), "cascade"))
    assert full.rejected.sum() > 100
    assert rough.p_values.tolist() != full.p_values.tolist()
    assert (rough.rejected != full.rejected).sum() <= 0.02 * full.rejected.sum()


def test_the_fdr_is_held_with_a_cascade(monkeypatch):
    monkeypatch.setattr(analysis, "MOST_POOL", 70)
    monkeypatch.setattr(analysis, "_FEWEST_FOR_A_CASCADE", 10)
    measured = simulate("auto", (gaussian(seed, 120, 20, 60, 20) for seed in range(40)), alpha=0.2)
    assert holds(measured, 0.2)
    assert measured[2] > 0.7


def test_a_cascade_scores_a_remote_row_in_full_and_takes_a_block_with_none():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(500, 4))
    learner = learners.distance(rows, np.arange(500), 5)
    stand_in = cascade.Cascade(rows, np.ones(500, bool), {"distance": learner}, rng)
    remote, central = np.full((1, 4), 50.0), np.zeros((1, 4))
    assert stand_in.scores(remote)["distance"] == learner.predict(remote)
    assert stand_in.scores(central)["distance"] < np.median(learner.held_out)
