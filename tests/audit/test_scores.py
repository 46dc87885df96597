"""Mistakes that a researcher would make: each is caught, or made harmless by the views."""

import functools

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors

import ecot_framework as ecot
from ecot_framework.audit import scores
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.methods.problems import SmallProblems
from ecot_framework.registry.plugins import catalogue
from tests.support import UNPRUNED

joint = ecot.score(symmetry="joint")
MODEL = {}
SHARED_ESTIMATOR = NearestNeighbors()


def from_centre(rows):
    return lambda x: np.linalg.norm(x - np.median(rows, axis=0), axis=1)


@joint
def forgets_to_negate(view, rng):
    return IsolationForest(n_estimators=5, random_state=0).fit(view.pool).score_samples


@joint
def unseeded_generator(view, rng):
    direction = np.random.default_rng().normal(size=view.pool.shape[1])
    return lambda x: abs(x @ direction)


@joint
def seeds_the_global_state(view, rng):
    np.random.seed(len(view.pool) + int(view.pool.sum() % 1000))  # noqa: NPY002
    return from_centre(view.pool)


@ecot.score(symmetry="calibration")
def caches_its_first_fit(view, rng):
    return MODEL.setdefault("score", from_centre(view.pool))


@joint
def refits_a_global_estimator(view, rng):
    SHARED_ESTIMATOR.fit(view.pool)
    return lambda x: SHARED_ESTIMATOR.kneighbors(x)[0][:, -1]


@joint
def centres_in_place(view, rng):
    pool = view.pool
    pool -= pool.mean(axis=0)
    return from_centre(pool)


@joint
def returns_two_columns(view, rng):
    return lambda x: x[:, :2]


@joint
def divides_by_the_spread(view, rng):
    return lambda x: abs((x - view.pool.mean(axis=0)) / view.pool.std(axis=0)).sum(axis=1)


@joint
def takes_the_log_of_zero(view, rng):
    return lambda x: np.log(cdist(x, view.pool).min(axis=1))


@joint
def peeks_at_the_calibration_rows(view, rng):
    return from_centre(view.calibration)


@ecot.score(symmetry="set")
def trains_on_the_calibration_rows(view, rng):
    return lambda x: cdist(x, view.calibration).min(axis=1)


@joint
def assumes_the_test_rows_come_last(view, rng):
    return lambda x: cdist(x, view.pool[: -view.n_test]).min(axis=1) + from_centre(view.pool)(x)


@joint
def normalises_within_its_batch(view, rng):
    return lambda x: from_centre(x)(x) / from_centre(x)(x).max(initial=1e-9)


CAUGHT = {
    forgets_to_negate: "points the right way",
    unseeded_generator: "reproducible from its seed",
    seeds_the_global_state: "reproducible from its seed",
    caches_its_first_fit: "keeps no state",
    refits_a_global_estimator: "keeps no state",
    centres_in_place: "leaves its inputs alone",
    returns_two_columns: "finite scores of the right shape",
    divides_by_the_spread: "survives ties and duplicates",
    takes_the_log_of_zero: "finite scores of the right shape",
    peeks_at_the_calibration_rows: "finite scores of the right shape",
    ecot.method("ecot-as", candidates=[normalises_within_its_batch], criterion="naive"): "holds the FDR",
}


@pytest.mark.parametrize(("plugin", "check"), CAUGHT.items(), ids=str)
def test_a_mistake_is_caught_with_a_counterexample_and_the_fix(plugin, check, request):
    if check != "keeps no state":
        request.getfixturevalue("without_a_new_process")
    failures = {finding.name: finding for finding in ecot.check(plugin, replicates=20).failures}
    assert failures[check].counterexample
    assert failures[check].fix


@pytest.mark.parametrize(
    "plugin", [trains_on_the_calibration_rows, assumes_the_test_rows_come_last, normalises_within_its_batch], ids=str
)
def test_a_mistake_is_made_harmless(plugin, without_a_new_process):
    assert ecot.check(plugin, replicates=100).ok


def test_a_cache_that_was_filled_before_the_audit_is_caught():
    @functools.cache
    def slot():
        return []

    @joint
    def remembers(view, rng):
        slot().append(view.pool)
        return from_centre(slot()[0])

    assert ecot.check(remembers, replicates=12).failures[0].name == "keeps no state"


def test_the_statistical_checks_can_fail():
    """No builder can do this through its view, so the fault is put in a calibrator: it forgets half of the nulls."""

    def run(problem):
        fitted = problem.fit()
        return ecot.SharedScores(np.sort(fitted.at(problem.calibration))[:30], fitted.at(problem.test))

    leaky = ecot.Calibrator(name="leaky", reduction="joint", symmetries=["joint"], fits=lambda task: 0, run=run, why="")
    with ecot.register(leaky):
        failed = {finding.name for finding in ecot.check(normalises_within_its_batch, replicates=60).failures}
    assert {"super-uniform null p-values", "holds the FDR"} <= failed


@pytest.mark.parametrize(
    ("symmetry", "rows", "stronger"),
    [
        ("none", lambda view: view.calibration, "set"),
        ("set", lambda view: np.vstack([view.calibration, view.point]), "calibration"),
        ("set", lambda view: np.vstack([view.calibration, view.others]), "jackknife"),
        ("none", lambda view: np.vstack([view.calibration, view.point, view.others]), "joint"),
        ("none", lambda view: view.calibration[:2], None),
    ],
)
def test_a_cheaper_symmetry_is_advised_and_not_applied(symmetry, rows, stronger, without_a_new_process):
    plugin = ecot.score(symmetry=symmetry)(lambda view, rng: from_centre(rows(view)))
    audit = ecot.check(plugin, replicates=12)
    assert audit.ok
    assert plugin.symmetry == symmetry
    assert (
        (f'behaved as "{stronger}"' in audit.findings[-1].message)
        if stronger
        else audit.findings[-1].status == "passed"
    )


def test_faulty_calibrators_and_testers_are_caught():
    def shared(problem, shift=0.0):
        fitted = problem.fit(problem.test[0])
        return ecot.SharedScores(fitted.at(problem.calibration), fitted.at(problem.test) + shift)

    common = {"name": "faulty", "reduction": "joint", "fits": lambda task: 1, "why": ""}
    refit = catalogue().get("calibrator", "calibration").run
    for plugin in (
        ecot.Calibrator(symmetries=["joint"], run=lambda problem: shared(problem, 1e-9), **common),
        ecot.Calibrator(symmetries=["calibration"], run=shared, **common),
        ecot.Calibrator(symmetries=["calibration"], run=refit, yields=["conditional", "positive-dependence"], **common),
        ecot.Tester(name="raw", needs="positive-dependence", run=lambda e, *_: e.p_values <= e.alpha, why=""),
        ecot.Tester(name="rows", needs="positive-dependence", run=lambda e, *_: np.flatnonzero(e.bh()), why=""),
        UNPRUNED,
    ):
        assert ecot.check(plugin, replicates=60).failures[0].counterexample


# The default forests take most of a second a fit, and their compiled versions stand in for them.
QUICK = {"learner": {"name": "fast-isolation-forest", "n_estimators": 50}}
LEARNERS = {
    "auto": {},
    "surprise": {},
    "jackknife": {},
    **{name: {"learner": "ridge"} for name in ("adadetect-enhanced", "optcs-full-msel", "cfbh", "acs")},
    **{
        name: {"learner": "fast-forest"} for name in ("ecot-bi", "cp-bi", "adadetect", "label-integrated", "optcs-msel")
    },
}
BUNDLED = [ecot.method(name, **LEARNERS.get(name, QUICK)) for name in ecot.methods()]


@pytest.mark.slow
@ecot.parametrize_with_checks(BUNDLED, replicates=20)
def test_every_bundled_score_passes(plugin, check, without_a_new_process):
    check(plugin)


@pytest.mark.slow
@pytest.mark.parametrize("plugin", BUNDLED, ids=lambda plugin: plugin.name)
def test_every_bundled_score_is_the_same_in_a_new_process(plugin):
    assert dict(scores.checks(SmallProblems(plugin, Request(20))))["keeps no state"]().status == "passed"


@ecot.parametrize_with_checks(["conditional", "calibrator:joint", "lond", "power"], replicates=24)
def test_the_parametriser_takes_every_kind(plugin, check):
    check(plugin)
