"""Seeded FDR tests of every procedure, and the proof that they can fail."""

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
ADA, AS = ecot.method("adadetect", learner="svm"), ecot.method("ecot-as", candidates=[BI, OC, ND])
WEIGHTS = {"weights": lambda x: np.ones(len(x))}

METHODS = [
    ecot.method("auto"),
    BI,
    OC,
    ND,
    ADA,
    AS,
    ecot.method("acs", learner="ridge", refits=2),
    ecot.method("e-average", candidates=[BI, ND]),
    ecot.method("cp-bi", learner=FOREST),
    *(ecot.method(name, learner=ISOLATION) for name in ("cp-oc", "integ", "localized")),
    *(ecot.method(name, learner="ridge") for name in ("adadetect-enhanced", "jackknife")),
    *(ecot.method(OC, pruning=pruning) for pruning in ("heterogeneous", "deterministic")),
    *(ecot.method(method, purify=0.3) for method in (BI, OC, ND, ADA, AS)),
    *(ecot.method(method, null_proportion="storey") for method in (BI, OC, AS)),
    ecot.method(AS, purify=0.3, null_proportion="storey"),
    ecot.method(AS, criterion="joint", candidates=[BI, ND]),
    ecot.method(AS, criterion="split", candidates=[ADA, ecot.method("cp-oc", learner=ISOLATION)]),
    ecot.method(
        AS, criterion="median-difference", candidates=[ecot.method("integ", learner=k) for k in (ISOLATION, "kde")]
    ),
]
WITH_RANDOM_LABELS = [
    ecot.method("label-integrated", learner=FOREST),
    ecot.method("optcs-msel", learners=[FOREST, "ridge"]),
    ecot.method("optcs-full-msel", learners=["ridge", {"name": "ridge", "alpha": 50}]),
    *(ecot.method(method, null_proportion="labels") for method in (BI, OC, AS)),
    ecot.method("cfbh", learner="ridge"),
]


def draws(count=120):
    return (gaussian(seed, null=80, shift=2.5) for seed in range(count))


def population(seed, shift=0.0):
    """Labelled and test rows with one law of the label given the row."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(160, 3))
    rows[120:, 0] += shift
    truth = rng.random(160) < 1 / (1 + np.exp(3 - 3 * (rows[:, 0] + rows[:, 1])))
    known = rows[:120]
    return ecot.Draw(null=known[~truth[:120]], non_null=known[truth[:120]], test=rows[120:], truth=truth[120:])


def test_every_installed_method_is_covered():
    assert {method.name for method in METHODS + WITH_RANDOM_LABELS} == set(ecot.methods())


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_the_fdr_is_held_and_something_is_found(method):
    measured = simulate(method, draws(), alpha=ALPHA)
    assert holds(measured, ALPHA)
    assert measured[2] > 0.03


@pytest.mark.parametrize("method", WITH_RANDOM_LABELS, ids=str)
def test_with_labels_that_sample_the_test_population(method):
    measured = simulate(method, map(population, range(150)), alpha=ALPHA)
    assert holds(measured, ALPHA)
    assert measured[2] > 0.2


def test_the_same_test_catches_a_score_trained_on_the_calibration_rows_alone():
    def rejections(draw):
        test, calibration = (np.sort(cdist(rows, draw.null))[:, :2].sum(axis=1) for rows in (draw.test, draw.null))
        return ecot.from_scores(test, calibration, alpha=ALPHA).rejected

    assert not holds(rates(map(rejections, draws()), [draw.truth for draw in draws()]), ALPHA)


def cheap(symmetry):
    def build(view, rng):
        point = view.point if symmetry in ("set", "none") else view.pool
        return lambda x: x.sum(axis=1) + 0.3 * np.abs(x - point.mean(axis=0)).sum(axis=1)

    return ecot.score(symmetry=symmetry, name=symmetry)(build)


@pytest.mark.parametrize(
    "method",
    [
        *map(cheap, ("jackknife", "calibration", "set", "none")),
        ecot.method(AS, criterion="permutation", candidates=[cheap("joint"), ecot.method(cheap("joint"), purify=0.5)]),
    ],
    ids=str,
)
def test_the_costly_reductions(method):
    tiny = (gaussian(seed, null=3, test_null=2, test_non_null=1) for seed in range(150))
    measured = simulate(method, tiny, alpha=0.6)
    assert holds(measured, 0.6 * 2 / 3)
    assert measured[2] > 0.1


def test_under_a_shift_only_the_weighted_test_holds_the_fdr():
    shifted = [covariate_shift(np.random.default_rng(seed), 600, 50, 80, 20, shift=1.3) for seed in range(100)]
    method = ecot.method("ecot-bi", learner="ridge")
    assert not holds(simulate(method, shifted, alpha=ALPHA), ALPHA)
    for weighted in (method, ecot.method(AS, purify=0.2), "auto"):
        measured = simulate(
            weighted, shifted[: 40 if weighted == "auto" else 100], alpha=ALPHA, weights=shifted[0].weights
        )
        assert holds(measured, ALPHA)
        assert measured[2] > 0.1
    assert holds(simulate(method, shifted, alpha=ALPHA, weights="estimate"), ALPHA)


@pytest.mark.parametrize("method", [*WITH_RANDOM_LABELS[:2], WITH_RANDOM_LABELS[3]], ids=str)
def test_the_weighted_label_integrated_form(method):
    shifted = (population(seed, -0.7) for seed in range(200))
    measured = simulate(method, shifted, alpha=ALPHA, weights=lambda x: np.exp(-0.7 * x[:, 0]))
    assert holds(measured, ALPHA)
    assert measured[2] > 0.02


@pytest.mark.parametrize(
    ("name", "power"),
    [("creditcard", 0.729), ("satellite", 0.862), ("shuttle", 0.988), ("covtype", 0.895), ("mammography", 0.170)],
)
def test_ecot_bi_reaches_the_papers_power(name, power):
    real = [real_draw(name, seed) for seed in range(16)]
    found = [ecot.conformal_test(d.test, d.null, d.non_null, method="ecot-bi", rng=0, n_jobs=1).rejected for d in real]
    powers = [rejected[draw.truth].mean() for rejected, draw in zip(found, real, strict=True)]
    assert holds(rates(found, [draw.truth for draw in real]), 0.1)
    assert np.mean(powers) >= power - 3 * np.std(powers, ddof=1) / np.sqrt(len(powers))


def test_storey_and_purification_each_raise_the_power_when_half_are_non_null():
    real = [real_draw("spambase", seed, (400, 100, 500, 500)) for seed in range(12)]
    options = {}, {"null_proportion": "storey"}, {"purify": 0.5}
    plain, *others = (simulate(ecot.method("ecot-bi", learner="fast-forest", **own), real) for own in options)
    assert all(holds(measured, 0.1) and measured[2] > plain[2] + 0.08 for measured in others)
