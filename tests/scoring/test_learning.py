"""Learners see what the rows hold, and draw only from the test's seed."""

import pickle
import random

import numpy as np
import pandas as pd
import pytest
from pyod.models.iforest import IForest
from pyod.models.lscp import LSCP
from sklearn.base import BaseEstimator
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier, StackingClassifier
from sklearn.feature_selection import SelectKBest, mutual_info_classif
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold, ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.svm import SVC

import ecot_framework as ecot
from ecot_plugins.learners import random_forest
from tests.support import gaussian, holds, rates, run

FEW = {"n_estimators": 60}


@pytest.mark.parametrize("change", [lambda x: x + 1.7e9, lambda x: x * 1e-9], ids=["offset", "tiny unit"])
@pytest.mark.parametrize(
    ("name", "learner"),
    [
        *(("cp-bi", {"name": name, **FEW}) for name in ("random-forest", "fast-forest", "extra-trees")),
        *(("cp-oc", {"name": name, **FEW}) for name in ("isolation-forest", "fast-isolation-forest")),
        ("cp-bi", make_pipeline(SimpleImputer(), RandomForestClassifier(30))),
        ("cp-bi", make_pipeline(RandomForestClassifier(30))),
        ("cp-oc", {"name": "knn", "algorithm": "brute"}),
        ("jackknife", {"name": "knn", "algorithm": "brute", "n_neighbors": 40}),
        ("auto", None),
    ],
    ids=str,
)
def test_a_large_offset_or_a_tiny_unit_hides_nothing(name, learner, change):
    draw = gaussian(0, null=300, non_null=60, test_null=170, test_non_null=30, shift=5)
    rows = [pd.DataFrame(change(side)) for side in (draw.test, draw.null, draw.non_null)]
    result = ecot.conformal_test(*rows, method=ecot.method(name, learner=learner) if learner else name, rng=0)
    assert result.rejected[-30:].sum() >= 28


def test_a_users_own_learner_sees_the_values_as_they_are():
    class Late(BaseEstimator):
        def fit(self, rows):
            return self

        def score_samples(self, rows):
            return -1.0 * (rows[:, 0] > 1.7e9 + 60)

    result = ecot.conformal_test([1.7e9 + 99], 1.7e9 + np.arange(50), method=ecot.method("cp-oc", learner=Late()))
    assert result.rejected.all()


class Noisy(BaseEstimator):
    def fit(self, rows, y=None):
        return self

    def transform(self, rows):
        return rows + np.random.normal(size=rows.shape) * random.random()  # noqa: NPY002


NESTED = [
    CalibratedClassifierCV(SVC(), cv=KFold(3, shuffle=True)),
    make_pipeline(GridSearchCV(SVC(), {"C": np.geomspace(0.1, 99, 5)}, cv=ShuffleSplit(1), scoring="roc_auc")),
    GridSearchCV(Pipeline([("last", SVC())]), {"last": [ExtraTreesClassifier(3)]}, cv=KFold(2, shuffle=True)),
    CalibratedClassifierCV(SVC(), cv=RepeatedKFold(n_splits=2, n_repeats=1)),
    StackingClassifier([("trees", ExtraTreesClassifier(3))], cv=KFold(2, shuffle=True)),
    make_pipeline(SelectKBest(mutual_info_classif, k=1), LogisticRegression()),
    make_pipeline(Noisy(), LogisticRegression()),
    LSCP([IForest(n_estimators=3), IForest(n_estimators=4)], n_bins=2),
]


@pytest.mark.parametrize("learner", NESTED, ids=lambda learner: type(learner).__name__)
def test_randomness_inside_a_learner_follows_the_seed(learner):
    def state():
        return pickle.dumps((learner, np.random.get_state(), random.getstate()))  # noqa: NPY002

    draw, method, before = gaussian(0, shift=1), ecot.method("ecot-bi", learner=learner), state()
    first = run(draw, method, n_jobs=1).p_values.tolist()
    assert state() == before
    np.random.random(), random.random()  # noqa: NPY002
    assert run(draw, method, n_jobs=2).p_values.tolist() == first


def test_workers_draw_what_one_process_does():
    draw, method = gaussian(0, test_null=3, test_non_null=2), ecot.method("ecot-bi", learner=NESTED[0])
    one, two = (run(draw, method, reduction="calibration", n_jobs=jobs).p_values.tolist() for jobs in (1, 2))
    assert one == two


def test_one_seed_for_every_batch_holds_the_fdr():
    def rejections(seed):
        rng = np.random.default_rng(seed)
        test, calibration = rng.normal(1, size=200), rng.normal(size=200)
        weights = {"test_weights": np.exp(test), "calibration_weights": np.exp(calibration)}
        return ecot.from_scores(test, calibration, rng=7, **weights).rejected

    assert holds(rates(map(rejections, range(3000)), [np.zeros(200, bool)] * 3000), 0.1)


def test_the_pruning_draws_afresh_for_each_pool_and_alike_for_each_order():
    drawn = []

    def spy(evidence, rng, pruning):
        drawn.append(rng.random())
        return evidence.initial

    first = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: x[:, 0])
    with ecot.register(ecot.Tester(name="spy", needs="conditional", run=spy, why="", cost=-1)):
        for seed in range(200):
            draw = gaussian(seed)
            run(draw, first, rng=7)
            ecot.from_scores(draw.test[:, 0], draw.null[:, 0], rng=7)
        ecot.conformal_test(draw.null[::-1], draw.test, method=first, rng=7)
        ecot.from_scores(draw.null[::-1, 0], draw.test[:, 0], rng=7)
    assert drawn[-2:] == drawn[-4:-2]
    for uniforms in (drawn[:-2:2], drawn[1:-2:2]):
        assert np.abs(np.sort(uniforms) - np.linspace(0, 1, 200)).max() < 0.14


def test_a_forest_of_bare_trees_from_an_earlier_release_still_predicts():
    draw = gaussian(0, shift=1)
    forest = random_forest.RandomForest(20, random_state=0).fit(draw.test, draw.truth)
    expected = forest.predict_proba(draw.null).tolist()
    forest.trees_ = [tree.tree_ for tree in forest.trees_]
    assert forest.predict_proba(draw.null).tolist() == expected
