"""The FDR and the power with real learners and real data. tests/validity has each procedure's test of its level."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import ecot_framework as ecot
from ecot_plugins.datasets.simulations import covariate_shift
from tests.support import gaussian, holds, rates, real_draw, simulate

ALPHA = 0.2
FOREST = {"name": "fast-forest", "n_estimators": 20}
ISOLATION = {"name": "fast-isolation-forest", "n_estimators": 30}
BI, OC, ND = (
    ecot.method(n, learner=k) for n, k in (("ecot-bi", FOREST), ("ecot-oc", ISOLATION), ("fullnd", ISOLATION))
)
AS = ecot.method("ecot-as", candidates=[BI, OC, ND])


def draws(count=120):
    return (gaussian(seed, null=80, shift=2.5) for seed in range(count))


@pytest.mark.slow
@pytest.mark.parametrize("method", [BI, OC, ND, ecot.method(AS, purify=0.3, null_proportion="storey")], ids=str)
def test_with_forests_the_fdr_is_held_and_something_is_found(method):
    measured = simulate(method, draws(60), alpha=ALPHA)
    assert holds(measured, ALPHA)
    assert measured[2] > 0.03


def test_the_same_test_catches_a_score_trained_on_the_calibration_rows_alone():
    def rejections(draw):
        test, calibration = (np.sort(cdist(rows, draw.null))[:, :2].sum(axis=1) for rows in (draw.test, draw.null))
        return ecot.from_scores(test, calibration, alpha=ALPHA).rejected

    assert not holds(rates(map(rejections, draws()), [draw.truth for draw in draws()]), ALPHA)


@pytest.mark.slow
def test_under_a_shift_only_the_weighted_test_holds_the_fdr():
    shifted = [covariate_shift(np.random.default_rng(seed), 600, 50, 80, 20, shift=1.3) for seed in range(100)]
    method = ecot.method("ecot-bi", learner="ridge")
    assert not holds(simulate(method, shifted, alpha=ALPHA), ALPHA)
    for weighted in (method, ecot.method(AS, purify=0.2), "auto"):
        measured = simulate(
            weighted, shifted[: 100 if weighted is method else 20], alpha=ALPHA, weights=shifted[0].weights
        )
        assert holds(measured, ALPHA)
        assert measured[2] > 0.1
    assert holds(simulate(method, shifted[:40], alpha=ALPHA, weights="estimate"), ALPHA)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "power"),
    [("creditcard", 0.729), ("satellite", 0.862), ("shuttle", 0.988), ("covtype", 0.895), ("mammography", 0.170)],
)
def test_ecot_bi_reaches_the_papers_power(name, power):
    real = [real_draw(name, seed) for seed in range(16)]
    # The compiled twin of the default forest is several times as quick, so the default serves for one data set.
    method = "ecot-bi" if name == "shuttle" else ecot.method("ecot-bi", learner="fast-forest")
    found = [ecot.conformal_test(d.test, d.null, d.non_null, method=method, rng=0, n_jobs=1).rejected for d in real]
    powers = [rejected[draw.truth].mean() for rejected, draw in zip(found, real, strict=True)]
    assert holds(rates(found, [draw.truth for draw in real]), 0.1)
    assert np.mean(powers) >= power - 3 * np.std(powers, ddof=1) / np.sqrt(len(powers))


@pytest.mark.slow
def test_storey_and_purification_each_raise_the_power_when_half_are_non_null():
    real = [real_draw("spambase", seed, (400, 100, 500, 500)) for seed in range(12)]
    options = {}, {"null_proportion": "storey"}, {"purify": 0.5}
    plain, *others = (simulate(ecot.method("ecot-bi", learner="fast-forest", **own), real) for own in options)
    assert all(holds(measured, 0.1) and measured[2] > plain[2] + 0.08 for measured in others)
