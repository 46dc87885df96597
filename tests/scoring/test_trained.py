"""Models that are trained already."""

import pickle
import warnings

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from pyod.models.ecod import ECOD
from pyod.models.iforest import IForest
from pyod.models.knn import KNN
from pyod.models.lof import LOF
from pyod.models.xgbod import XGBOD
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier, IsolationForest, RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity, LocalOutlierFactor, NearestNeighbors
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC, OneClassSVM

import ecot_framework as ecot
from tests.support import gaussian, general_methods, holds, real_draw, run, simulate

PAST, NOW = gaussian(1, null=300, non_null=60, shift=4), gaussian(0, null=120, shift=4)
X, Y = np.vstack([PAST.null, PAST.non_null]), np.repeat([0, 1], [300, 60])
WORDS = np.where(Y, "fraud", "ok")
WITH_A_LEARNER = [name for name in general_methods() if name not in ("auto", "surprise", "e-average", "cfbh", "acs")]


def found(result, least=9):
    return result.rejected[-10:].sum() >= least and result.rejected[:-10].sum() <= 5


def frozen_last(pipeline):
    return Pipeline([*pipeline.steps[:-1], ("last", FrozenEstimator(pipeline[-1]))])


def each_frozen(pipeline):
    return Pipeline([(name, FrozenEstimator(step)) for name, step in pipeline.steps])


@pytest.mark.parametrize("name", WITH_A_LEARNER)
@pytest.mark.parametrize("kind", ["detector", "classifier"])
def test_every_method_uses_it_as_it_is(name, kind):
    model = IsolationForest(n_estimators=50, random_state=0) if kind == "detector" else LogisticRegression()
    model.fit(*((PAST.null,) if kind == "detector" else (X, WORDS)))
    before, options = pickle.dumps(model), {"non_null_class": "fraud"} if kind == "classifier" else {}
    result = run(NOW, ecot.method(name, learner=FrozenEstimator(model), **options), alpha=0.15)
    assert found(result, least=8 if name == "localized" else 9)  # It ranks a row only among the nulls near it.
    assert result.plan.n_calibration >= len(NOW.null)
    assert result.plan.fits <= 1
    assert "has not seen the calibration rows" in result.plan.explain().replace("\n", " ")
    assert pickle.dumps(model) == before


def test_it_equals_the_models_own_scores():
    model = IsolationForest(n_estimators=20, random_state=0).fit(PAST.null)
    expected = ecot.from_scores(-model.score_samples(NOW.test), -model.score_samples(NOW.null)).p_values.tolist()
    for options in ({}, {"train": 0}):
        assert run(NOW, ecot.method("cp-oc", learner=FrozenEstimator(model), **options)).p_values.tolist() == expected
    assert run(NOW, ecot.method("cp-oc", learner=FrozenEstimator(model), train=0.25)).plan.n_calibration == 90


@pytest.mark.parametrize("freeze", [FrozenEstimator, frozen_last, each_frozen])
@pytest.mark.parametrize(
    "detector",
    [KNN(), ECOD(), LOF(), LocalOutlierFactor(), KernelDensity(), NearestNeighbors(), OneClassSVM()],
    ids=str,
)
def test_a_detector_in_a_pipeline_points_the_right_way(detector, freeze):
    learner = freeze(make_pipeline(StandardScaler(), detector).fit(PAST.null))
    result = run(NOW, ecot.method("cp-oc", learner=learner))
    assert found(result)
    assert result.plan.n_calibration == len(NOW.null)


def test_a_pipeline_that_is_partly_frozen_is_fitted_where_it_is_not():
    knn = KNN().fit(StandardScaler().fit_transform(PAST.null))
    for steps in ((StandardScaler(), FrozenEstimator(knn)), (FrozenEstimator(PCA(2).fit(X)), KNN())):
        result = run(NOW, ecot.method("cp-oc", learner=make_pipeline(*steps)), alpha=0.15)
        assert found(result)
        assert (result.plan.n_calibration, len(result.plan.assumptions)) == (60, 2)


CLASSIFIERS = [
    RandomForestClassifier(20, random_state=0),
    SVC(),
    HistGradientBoostingClassifier(max_iter=10),
    lightgbm.LGBMClassifier(n_estimators=10, verbose=-1),
    GridSearchCV(make_pipeline(StandardScaler(), LogisticRegression()), {"logisticregression__C": [1, 2]}, cv=2),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cp-bi", "ecot-bi", pytest.param("jackknife", marks=pytest.mark.slow)])
@pytest.mark.parametrize("labels", [Y, WORDS, 1 - 2 * Y, Y == 1], ids=["0 1", "words", "1 -1", "truths"])
@pytest.mark.parametrize("model", CLASSIFIERS, ids=lambda model: type(model).__name__)
def test_the_known_non_nulls_settle_the_class(model, labels, name):
    assert found(run(NOW, ecot.method(name, learner=FrozenEstimator(model.fit(X, labels)))))


def test_a_class_that_is_unclear_is_asked_for():
    learner = FrozenEstimator(LogisticRegression().fit(X, WORDS))
    for name in ("cp-bi", "cp-oc"):
        with pytest.raises(ecot.InputError, match=r"classes 'fraud', 'ok'.*non_null_class"):
            ecot.conformal_test(NOW.test, NOW.null, method=ecot.method(name, learner=learner))
        named = ecot.method(ecot.method(name, non_null_class="Fraud"), learner=learner)
        assert found(ecot.conformal_test(NOW.test, NOW.null, method=named))
    with pytest.raises(ecot.InputError, match=r"'theft' must name.*'fraud', 'ok'"):
        run(NOW, ecot.method("cp-bi", learner=learner, non_null_class="theft"))
    with pytest.raises(ecot.InputError, match="for a trained classifier"):
        run(NOW, ecot.method("cp-bi", learner="ridge", non_null_class=1))


def test_a_model_whose_non_nulls_are_class_0_warns():
    learner = FrozenEstimator(LogisticRegression().fit(X, 1 - Y))
    with pytest.warns(ecot.EcotWarning, match="look like 0"):
        run(NOW, ecot.method("cp-bi", learner=learner))
    assert found(run(NOW, ecot.method("cp-bi", learner=learner, non_null_class=0)))


@pytest.mark.parametrize("model", [LogisticRegression(), SVC()], ids=str)
def test_several_non_null_classes(model):
    learner = FrozenEstimator(model.fit(X, np.where(Y, np.where(X[:, 0] > 4, "a", "z"), "ok")))
    with pytest.raises(ecot.InputError, match="'a', 'ok', 'z'"):
        run(NOW, ecot.method("cp-bi", learner=learner))
    candidates = [ecot.method("cp-bi", learner=learner), {"name": "fullnd", "learner": "knn"}]
    result = run(NOW, ecot.method("ecot-as", candidates=candidates, non_null_class=["a", "z"]))
    assert found(result)
    assert result.plan.n_calibration == len(NOW.null)


def test_a_wrapper_around_a_frozen_classifier_is_fitted_with_its_classes():
    calibrated = CalibratedClassifierCV(FrozenEstimator(LogisticRegression().fit(X, WORDS)))
    assert found(run(NOW, ecot.method("cp-bi", learner=calibrated), alpha=0.15))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Ridge().fit(X, Y),
        lambda: xgboost.XGBClassifier(n_estimators=5).fit(X, Y),
        lambda: xgboost.XGBClassifier(n_estimators=5).fit(X, Y).get_booster(),
        lambda: lightgbm.LGBMClassifier(n_estimators=9, verbose=-1).fit(X, Y).booster_,
    ],
)
def test_regressors_and_bare_boosters_need_no_known_non_nulls(make):
    assert found(ecot.conformal_test(NOW.test, NOW.null, method=ecot.method("cp-bi", learner=FrozenEstimator(make()))))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_supervised_pyod_model_is_a_classifier():
    def model():
        return XGBOD(estimator_list=[KNN(), ECOD()], standardization_flag_list=[True, False], n_estimators=10)

    assert ecot.is_supervised(model())
    assert not ecot.is_supervised(KNN())
    assert found(run(NOW, ecot.method("cp-bi", learner=model()), alpha=0.15))
    assert found(run(NOW, ecot.method("cp-bi", learner=FrozenEstimator(model().fit(X, Y)))))


def table(rows, order=("a", "the b", "c", "kind")):
    """Only `the b` and `kind` tell the classes apart."""
    noise = np.random.default_rng(0).normal(size=(2, len(rows)))
    kinds = np.where(rows[:, 0] > 2, "Web", np.where(rows[:, 0] > 0, "Shop", "Phone"))
    frame = pd.DataFrame({"a": noise[0], "the b": rows[:, 1], "c": noise[1], "kind": kinds})
    frame.loc[::11, "a"] = np.nan
    return frame[list(order)]


def encoder():
    text = make_pipeline(SimpleImputer(strategy="most_frequent"), OneHotEncoder())
    return make_column_transformer((text, ["kind"]), (SimpleImputer(), ["a", "the b", "c"]))


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(encoder(), LogisticRegression()),
        HistGradientBoostingClassifier(max_iter=10, categorical_features="from_dtype"),
        lightgbm.LGBMClassifier(n_estimators=10, verbose=-1, min_data_per_group=5),
        xgboost.XGBClassifier(n_estimators=5, enable_categorical=True),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_its_own_names_order_and_categories(model, dtype):
    as_fitted = {"kind": pd.CategoricalDtype(["Web", "Phone", "Shop"])}
    model.fit(table(X).astype(as_fitted), Y)
    scores = [model.predict_proba(table(rows).astype(as_fitted))[:, 1] for rows in (NOW.test, NOW.null)]
    test, null = (table(rows, ("kind", "c", "the b", "a")).assign(extra=1) for rows in (NOW.test, NOW.null))
    test = test.assign(kind=test["kind"].str.upper().astype(dtype))
    null = null.assign(kind=null["kind"].str.lower().astype(dtype)).rename(columns=str.upper)
    method = ecot.method("cp-bi", learner=FrozenEstimator(model))
    assert (
        ecot.conformal_test(test, null, method=method).p_values.tolist() == ecot.from_scores(*scores).p_values.tolist()
    )
    detector = pickle.loads(pickle.dumps(ecot.ConformalDetector(method).fit(null)))
    assert detector.p_values(test).tolist() == ecot.from_scores(*scores).p_values.tolist()
    with pytest.raises(ecot.InputError, match=r"the.b"):
        ecot.conformal_test(test.drop(columns="the b"), null.drop(columns="THE B"), method=method)


@pytest.mark.parametrize("fitted_on_frames", [False, True])
def test_arrays_for_frames_and_frames_for_arrays(fitted_on_frames):
    def shaped(rows, as_frame):
        return pd.DataFrame(rows, columns=list("abc")) if as_frame else rows

    learner = FrozenEstimator(LogisticRegression().fit(shaped(X, fitted_on_frames), Y))
    rows = [shaped(side, not fitted_on_frames) for side in (NOW.test, NOW.null)]
    with warnings.catch_warnings(action="error"):
        assert found(ecot.conformal_test(*rows, method=ecot.method("cp-bi", learner=learner)))


@pytest.mark.parametrize("name", ["ecot-bi", "cp-bi"])
def test_a_booster_gets_one_set_of_categories(name):
    test, null, non_null = (table(rows).astype({"kind": "category"}) for rows in (NOW.test, NOW.null, NOW.non_null))
    test["kind"] = test["kind"].cat.add_categories("App").where(test.index > 0, "App")
    method = ecot.method(
        name, learner=make_pipeline(lightgbm.LGBMClassifier(min_child_samples=3, verbose=-1, n_jobs=1))
    )
    assert ecot.conformal_test(test, null, non_null, method=method, alpha=0.2, rng=0).rejected[-10:].sum() >= 8
    detector = ecot.ConformalDetector(method, alpha=0.2, random_state=0)
    labelled = pd.concat([null, non_null]).astype({"kind": "category"})
    assert detector.fit(labelled, [0] * len(null) + [1] * len(non_null)).predict(test)[-10:].sum() >= 8


SMALL_FOREST = IForest(n_estimators=10, random_state=0)
KEEPERS = [KNN(), LOF(), ECOD(), SMALL_FOREST, NearestNeighbors(), KernelDensity(), OneClassSVM()]


@pytest.mark.parametrize("model", [*KEEPERS, make_pipeline(StandardScaler(), KNN())], ids=lambda m: type(m).__name__)
def test_a_model_that_has_seen_the_calibration_rows_is_refused(model):
    method = ecot.method("cp-oc", learner=FrozenEstimator(clone(model).fit(np.vstack([PAST.null, NOW.null[::2]]))))
    with pytest.raises(ecot.InputError, match=r"has seen the calibration rows: \d+ of the 120 null rows"):
        run(NOW, method)
    with pytest.raises(ecot.InputError, match="has seen the calibration rows"):
        ecot.ConformalDetector(method).fit(NOW.null)


@pytest.mark.parametrize("model", KEEPERS, ids=lambda model: type(model).__name__)
def test_repeated_rows_are_no_overlap(model):
    draw = real_draw("mammography", 0, (3000, 0, 5, 0))
    for rows in (draw.null, draw.null.round(), draw.null[:, :2].round(1)):
        method = ecot.method("cp-oc", learner=FrozenEstimator(clone(model).fit(rows[:1000])))
        assert ecot.conformal_test(rows[-3:], rows[1000:-3], method=method).plan.n_calibration == 1997
    with pytest.raises(ecot.InputError, match="has seen"):
        method = ecot.method("cp-oc", learner=FrozenEstimator(clone(model).fit(draw.null[:1000])))
        ecot.conformal_test(draw.test, draw.null[:400], method=method)


def test_a_fitted_model_that_is_not_frozen_is_refitted_with_a_note():
    with pytest.warns(ecot.EcotWarning, match=r"fitted already.*FrozenEstimator"):
        fitted = run(NOW, ecot.method("cp-oc", learner=KNN().fit(PAST.non_null)))
    for fresh in (KNN(), "logistic", make_pipeline(StandardScaler(), SVC()), lightgbm.LGBMClassifier(verbose=-1)):
        with warnings.catch_warnings(action="error", category=ecot.EcotWarning):
            run(NOW, ecot.method("cp-bi", learner=fresh))
    assert fitted.p_values.tolist() == run(NOW, ecot.method("cp-oc", learner=KNN())).p_values.tolist()


def test_the_fdr_is_held():
    method = ecot.method("cp-oc", learner=FrozenEstimator(KNN().fit(PAST.null)))
    measured = simulate(method, (gaussian(seed) for seed in range(2, 122)), alpha=0.2)
    assert holds(measured, 0.2)
    assert measured[2] > 0.8


def test_a_registered_one_runs_by_name_in_the_harness():
    model = FrozenEstimator(LogisticRegression().fit(X, WORDS))
    with ecot.register(
        ecot.Learner("mine", lambda: model), ecot.Dataset("toy", lambda rng, *_: gaussian(rng, shift=4))
    ):
        method = {"name": "cp-bi", "learner": "mine", "non_null_class": "fraud"}
        comparison = ecot.compare([method], "toy", replicates=3, n_jobs=1)
    assert comparison.summary["power"].tolist() == [1]
    assert next(iter(comparison.plans.values())).n_calibration == 60
