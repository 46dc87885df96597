"""Each method against its formula, and each learner against its twin."""

import importlib
import inspect
import pkgutil
import warnings
from fractions import Fraction

import numpy as np
import pyod.models
import pytest
from pyod.models.base import BaseDetector
from pyod.models.knn import KNN
from sklearn.base import BaseEstimator
from sklearn.cluster import KMeans
from sklearn.covariance import EllipticEnvelope
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity, KNeighborsClassifier, LocalOutlierFactor, NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import ecot_framework as ecot
from ecot_framework.registry.plugins import catalogue
from ecot_plugins.learners import ensemble, trees
from tests import oracle
from tests.support import assert_equals_oracle, gaussian, real_draw, run


class FromMean(BaseEstimator):
    def fit(self, rows, y=None):
        self.rows_ = np.array(rows)
        FromMean.fitted.append(self.rows_)
        return self

    def score_samples(self, rows):
        return -np.abs(rows - self.rows_.mean(axis=0)).sum(axis=1).round(1)


@pytest.fixture(autouse=True)
def fresh_record():
    FromMean.fitted = []


def far_from(rows):
    return lambda row: np.abs(np.array(row) - rows.mean(axis=0)).sum().round(1)


def without(rows, dropped):
    return [tuple(row) for row in rows if row.tolist() not in dropped.tolist()]


@pytest.mark.parametrize("name", ["ecot-oc", "integ"])
def test_the_integrative_scores_are_algorithm_2(name):
    draw, alpha = gaussian(0, null=24, non_null=10, test_null=8, test_non_null=6, shift=4), Fraction(2, 5)
    result = run(draw, ecot.method(name, learner=FromMean()), alpha=alpha, pruning="deterministic")
    s0, s1 = map(far_from, FromMean.fitted)
    held_out, test = without(draw.non_null, FromMean.fitted[1]), list(map(tuple, draw.test))
    calibration = without(draw.null, FromMean.fitted[0] if name == "integ" else np.zeros(0))

    def score(j):
        def function(row):
            u0 = sum(s0(row) <= s0(other) for other in [*calibration, test[j]])
            return Fraction(1 + sum(s1(row) <= s1(other) for other in held_out), int(u0)) if u0 else np.inf

        return function

    rows = [oracle.reduced_p_values(score(j), calibration, test, j) for j in range(len(test))]
    assert_equals_oracle(result, oracle.calibrate(rows, alpha))
    assert result.rejected.any()


def test_the_localised_score_is_the_kernel_estimate():
    draw = gaussian(0, null=24, test_null=8, test_non_null=4)
    result = run(draw, ecot.method("localized", learner=FromMean(), bandwidth=0.7))
    (train,) = FromMean.fitted
    base, calibration, test = far_from(train), without(draw.null, train), list(map(tuple, draw.test))

    def score(j):
        pool = np.array([*calibration, test[j]])

        def function(row):
            kernel = np.exp(-np.square((pool - row) / train.std(axis=0)).sum(axis=1) / (2 * 0.7**2 * 6)) + 2.0**-30
            return kernel[[base(row) >= base(other) for other in pool]].sum() / kernel.sum()

        return function

    expected = [float(oracle.reduced_p_values(score(j), calibration, test, j)[0]) for j in range(len(test))]
    assert result.p_values.tolist() == expected


@pytest.mark.parametrize(("contaminant", "kept"), [("non-null", range(7)), ("null", range(3, 10))])
def test_purification_drops_the_contaminating_end(contaminant, kept):
    pools = []

    @ecot.score(symmetry="joint", tags={"contaminant": contaminant})
    def identity(view, rng):
        pools.append(sorted(view.pool.ravel()))
        return lambda x: x[:, 0]

    ecot.conformal_test([1, 3, 5, 7, 9], [0, 2, 4, 6, 8], method=ecot.method(identity, purify=0.5))
    assert pools == [list(range(10)), list(kept)]


@pytest.mark.parametrize("name", ["ecot-bi", "ecot-oc", "fullnd", "adadetect"])
def test_a_purified_method_keeps_its_symmetry(name):
    draw = gaussian(0, null=8, test_null=2, test_non_null=2)
    method = ecot.method(name, learner="ridge" if name == "adadetect" else FromMean(), purify=0.5)
    assert run(draw, method).p_values.tolist() == run(draw, method, reduction="swap").p_values.tolist()


@pytest.mark.parametrize(
    ("name", "learner"),
    [
        *(("jackknife", each) for each in (NearestNeighbors(), KNN(method="mean"), KernelDensity(bandwidth=0.7))),
        *(("jackknife", each) for each in (Ridge(3.0), KNeighborsClassifier(weights="distance"))),
        ("optcs-full-msel", Ridge()),
        ("adadetect-enhanced", Ridge()),
    ],
)
def test_a_closed_form_gives_the_p_values_of_refitting(name, learner):
    method, draw = ecot.method(name, learner=learner), gaussian(0, shift=1.5)
    fast = run(draw, method, alpha=0.3)
    with ecot.register(block=["leave-one-out", "fit-once"]):
        slow = run(draw, method, alpha=0.3)
    assert fast.plan.fits == 1 < slow.plan.fits
    assert fast.p_values.tolist() == slow.p_values.tolist()
    assert fast.rejected.tolist() == slow.rejected.tolist()


def test_the_neighbour_form_is_exact_on_duplicates():
    rows = np.random.default_rng(0).integers(4, size=(60, 2))
    fast, slow = (ecot.conformal_test(rows[:20], rows[20:], method="jackknife", reduction=r) for r in (None, "swap"))
    assert fast.p_values.tolist() == slow.p_values.tolist()


LEARNERS = [
    *catalogue().entries["learner"],
    LocalOutlierFactor(),
    GaussianMixture(),
    EllipticEnvelope(),
    KMeans(2),
    make_pipeline(StandardScaler(), KNN()),
    make_pipeline(StandardScaler(), LocalOutlierFactor()),
    GridSearchCV(SVC(), {"C": [1, 2]}, cv=2),
    LinearRegression(),
]


@pytest.mark.slow
@pytest.mark.parametrize("learner", LEARNERS, ids=str)
def test_every_kind_of_learner_points_the_right_way(learner):
    draw = gaussian(0, null=120, non_null=40, shift=4)
    linear = str(learner) in ("logistic", "ridge", "LinearRegression()")
    for name in ["cp-bi"] if linear else ["cp-bi", "cp-oc"]:
        p_values = run(draw, ecot.method(name, learner=learner)).p_values
        assert p_values[draw.truth].mean() < p_values[~draw.truth].mean() / 2


def pyod_detectors():
    for module in pkgutil.iter_modules(pyod.models.__path__):
        try:
            with warnings.catch_warnings(action="ignore"):
                loaded = importlib.import_module(f"pyod.models.{module.name}")
            for cls in vars(loaded).values():
                if inspect.isclass(cls) and issubclass(cls, BaseDetector) and cls.__module__ == loaded.__name__:
                    yield cls()
        except Exception:  # It needs an extra dependency, or arguments.
            continue


@pytest.mark.slow
@pytest.mark.parametrize("detector", list(pyod_detectors()), ids=lambda detector: type(detector).__name__)
@pytest.mark.parametrize("duplicated", [False, True])
def test_every_pyod_detector_is_valid_or_named(detector, duplicated):
    """Every row takes a turn as the test row. With one pool and one seed, valid p-values are exactly super-uniform."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(48, 3))[rng.integers(10, size=48) if duplicated else slice(None)]
    try:
        with warnings.catch_warnings(action="ignore"):
            turns = [np.roll(rows, 12 * k, axis=0) for k in range(4)]
            full, split = (
                np.concatenate([ecot.conformal_test(t[:12], t[12:], method=method, rng=0).p_values for t in turns])
                for method in (ecot.method("fullnd", learner=detector), ecot.method("cp-oc", learner=detector))
            )
    except ecot.InputError as error:
        assert type(detector).__name__ in str(error)
    else:
        assert all(np.mean(full <= cut) <= cut + 0.1 for cut in (0.1, 0.25, 0.5))
        assert np.mean(split <= 0.25) <= 0.45


@pytest.mark.parametrize("learner", ["lof", "knn", "hbos", "ecod"])
def test_real_duplicates(learner):
    draws = [real_draw("mammography", seed, (300, 0, 200, 0)) for seed in range(10)]
    small = [np.mean(run(draw, ecot.method("fullnd", learner=learner)).p_values <= 0.1) for draw in draws]
    assert np.mean(small) <= 0.1 + 3 * np.std(small) / np.sqrt(len(small))


def test_a_compiled_tree_is_the_gini_tree():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 4)).round(2)
    labels, new = rows[:, 0] * rows[:, 1] + rng.normal(size=300) > 0, rng.normal(size=(200, 4))
    compiled = ensemble.grow(rows, labels, lambda _: np.arange(300), rng, kind=trees.BEST, n_trees=1, tries=4, leaf=59)
    plain = DecisionTreeClassifier(min_samples_split=60).fit(rows, labels)
    np.testing.assert_allclose(compiled(new), plain.predict_proba(new)[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("random-forest", RandomForestClassifier(500)),
        ("fast-forest", RandomForestClassifier(500)),
        ("fast-isolation-forest", IsolationForest(n_estimators=500)),
    ],
)
def test_a_forest_agrees_with_scikit_learns_as_two_of_its_seeds_do(name, twin):
    draw = gaussian(0, null=300, non_null=100, test_null=200, test_non_null=200, shift=1, width=6)
    ours, theirs, again = (
        ecot.fit_classifier(learner, negative=draw.null, positive=draw.non_null, rng=np.random.default_rng(seed))(
            draw.test
        )
        for seed, learner in enumerate((name, twin, twin))
    )
    assert 1 - np.corrcoef(ours, theirs)[0, 1] < 2 * (1 - np.corrcoef(again, theirs)[0, 1])


def test_out_of_bag_votes_come_from_the_trees_that_left_a_row_out():
    rng = np.random.default_rng(0)
    rows, labels = rng.normal(size=(200, 3)), rng.random(200) < 0.5
    grown = ensemble.grow(rows, labels, lambda _: np.arange(100), rng, kind=trees.RANDOM, n_trees=60, out_of_bag=True)
    np.testing.assert_allclose(grown.out_of_bag[100:], grown(rows[100:]))
    assert grown(rows[:100]).tolist() == labels[:100].tolist()
    assert not grown.out_of_bag[:100].any()
