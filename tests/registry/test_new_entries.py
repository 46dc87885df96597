"""A plugin file adds a symmetry, a kind of evidence and an assumption, with no change to the core."""

import numpy as np
import pytest

import ecot_framework as ecot
from tests.support import gaussian, holds, run, simulate

PLUGIN = """
import numpy as np
import ecot_framework as ecot

thinned = ecot.Symmetry(
    name="thinned", holds=["sample"], implies=["joint"], narrow=lambda parts: {"sample": parts["pool"][::2]}
)
any_dependence = ecot.EvidenceKind(
    name="any-dependence", description="valid p-values of any dependence", follows_from=["conditional"]
)
smooth = ecot.Assumption(name="smooth", statement="The nulls' law is smooth.", approximate=True)

def benjamini_yekutieli(evidence, rng, pruning):
    harmonic = (1 / np.arange(1, len(evidence.p_values) + 1)).sum()
    return ecot.bh(evidence.p_values, evidence.alpha / harmonic)

by = ecot.Tester(name="by", needs="any-dependence", run=benjamini_yekutieli, why="BY holds under any dependence.")

@ecot.score(symmetry="thinned", tester="by")
def from_sample(view, rng):
    centre = np.median(view.sample, axis=0)
    return lambda x: np.abs(x - centre).sum(axis=1)
"""


@pytest.fixture(autouse=True)
def plugin(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    with ecot.register(tmp_path / "mine.py"):
        yield


def test_the_plan_tells_the_truth_and_the_fdr_is_held():
    plan = ecot.explain("from-sample", null=400, test=1000)
    assert (plan.symmetry, plan.calibrator, plan.tester, plan.fits) == ("thinned", "joint", "by", 1)
    measured = simulate("from-sample", (gaussian(seed, null=200, shift=4) for seed in range(60)), alpha=0.2)
    assert holds(measured, 0.2)
    assert measured[2] > 0.8


def test_its_view_holds_only_its_own_parts_in_every_reduction():
    seen = []

    @ecot.score(symmetry="thinned")
    def spy(view, rng):
        seen.append((view.sample.tobytes(), len(view.sample), hasattr(view, "pool"), hasattr(view, "calibration")))
        return lambda x: x[:, 0]

    draw = gaussian(0, null=6, test_null=3, test_non_null=1)
    results = [run(draw, spy), run(draw, ecot.method("ecot-as", criterion="permutation", candidates=[spy]))]
    assert results[0].p_values.tolist() == results[1].p_values.tolist()
    assert [own[1:] for own in set(seen)] == [(5, False, False)]


def test_check_and_compare_take_them():
    assert ecot.check("from-sample", replicates=20).ok
    assert ecot.check("by", replicates=200).ok
    reckless = ecot.Tester(name="raw", needs="any-dependence", run=lambda e, *_: e.p_values <= e.alpha, why="")
    assert not ecot.check(reckless, replicates=200).ok
    summary = ecot.compare("from-sample", "variance-shift", test=100, replicates=2, n_jobs=1).summary
    assert summary["replicates"].tolist() == [2]


def test_an_assumption_that_a_builder_declares_is_in_the_plan():
    method = ecot.score(symmetry="joint", assumes=["smooth"])(lambda view, rng: view.pool[:, 0])
    plan = ecot.explain(method, null=10, test=10)
    assert (plan.assumptions[-1], plan.guarantee) == ("The nulls' law is smooth.", "approximate")


def test_a_symmetry_with_a_calibrator_of_its_own():
    def by_sign(problem):
        pool = np.append(problem.calibration, problem.test)
        is_high = problem.rows(pool)[:, 0] > 0
        fitted = problem.fit_on({"high": pool[is_high]}, low=int((~is_high).sum()))
        return ecot.SharedScores(fitted.at(problem.calibration), fitted.at(problem.test))

    @ecot.score(symmetry="signed")
    def above(view, rng):
        view.report("rows", len(view.high) + view.facts["low"])
        return lambda x: x[:, 0] - view.high[0, 0]

    calibrator = ecot.Calibrator(
        name="by-sign", reduction="signed", symmetries=["signed"], fits=lambda task: 1, run=by_sign, why=""
    )
    with ecot.register(ecot.Symmetry(name="signed", holds=["high"]), calibrator):
        result = run(gaussian(0, shift=5), above)
    assert (result.plan.calibrator, result.details["rows"], result.rejected[-10:].all()) == ("by-sign", 100, True)
