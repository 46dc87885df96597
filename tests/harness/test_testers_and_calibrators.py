"""The options of testers and calibrators as axes of a grid, and a metric in a figure."""

import attrs
import numpy as np
import pytest

import ecot_framework as ecot
from tests.support import gaussian, run

SMALL = {"null": 100, "non_null": 0, "test": 60, "share": 0.25, "replicates": 3, "n_jobs": 1}
SHIFT = [{"name": "mean-shift", "signal": 4, "dimension": 5}]


@ecot.score(symmetry="joint")
def far(view, rng):
    centre = np.median(view.pool, axis=0)
    return lambda x: np.linalg.norm(x - centre, axis=1)


def bh_at_a_lower_level(evidence, rng, pruning, fraction=1.0):
    return evidence.bh() & (evidence.p_values <= fraction * evidence.alpha)


def with_fewer_nulls(problem, keep=1.0):
    scores, kept = problem.fit_on({"pool": np.append(problem.calibration, problem.test)}), problem.calibration
    return ecot.SharedScores(scores.at(kept[: int(keep * len(kept))]), scores.at(problem.test))


CAPPED = ecot.Tester(name="capped", needs="positive-dependence", run=bh_at_a_lower_level, why="")
FEWER = ecot.Calibrator(
    name="fewer",
    reduction="joint",
    symmetries=["joint"],
    yields=["positive-dependence"],
    fits=lambda task: 1,
    cost=9,
    run=with_fewer_nulls,
    why="",
)


@pytest.fixture(autouse=True)
def registered():
    with ecot.register(CAPPED, FEWER):
        yield


@pytest.mark.parametrize(
    ("step", "name", "option"), [("tester", "capped", "fraction"), ("calibrator", "fewer", "keep")]
)
def test_an_option_of_a_step_is_an_axis(step, name, option):
    def power(methods, grid):
        return ecot.compare(methods, SHIFT, grid=grid, **SMALL).summary["power"].tolist()

    values = [0.02, 1.0]
    one_by_one = power([ecot.method(far, **{step: f"{name}({option}={value})"}) for value in values], None)
    assert one_by_one[0] == 0 and one_by_one[1] > 0.5
    assert power([ecot.method(far, **{step: name})], {option: values}) == one_by_one
    assert power([far], {option: values, step: [name]}) == one_by_one
    assert power([ecot.method(far, **{step: name, option: value}) for value in values], None) == one_by_one
    assert power([far, ecot.method(far, **{step: name})], {option: values})[0] == one_by_one[1]
    with pytest.raises(ecot.InputError, match=f"No method or data set of this study takes '{option}'"):
        power([far], {option: values})
    with pytest.raises(ecot.InputError, match=f"Did you mean '{option}'"):
        ecot.method(far, **{step: name, f"{option}s": 1})


def test_a_calibrators_option_holds_in_each_run_of_a_procedure_and_is_refused_in_a_stream():
    draw, few = gaussian(0), ecot.method(far, calibrator="fewer", keep=0.05)
    assert run(draw, few).p_values.min() == 1 / 4
    assert run(draw, ecot.method("e-average", candidates=[far, far], calibrator="fewer"), alpha=0.3).rejected.any()
    for whole in (
        ecot.method(few, repeats=2),
        ecot.method("e-average", candidates=[far], calibrator="fewer", keep=0.05),
    ):
        assert not run(draw, whole, alpha=0.3).rejected.any()
    with pytest.raises(ecot.InputError, match="A monitor has no proof with calibrator"):
        ecot.Monitor(draw.null, method=ecot.method("cp-oc", calibrator="fewer", keep=0.5))
    with pytest.raises(ecot.InputError, match="Unknown option of fewer"):
        run(draw, ecot.method(far, calibrator="fewer(kept=1)"))


def test_a_size_or_a_data_sets_option_does_not_reach_a_testers_option_of_the_same_name():
    def cut(evidence, rng, pruning, share=1.0, signal=1.0):
        return evidence.bh() & (share == signal == 1)

    with ecot.register(ecot.Tester(name="cut", needs="positive-dependence", run=cut, why="")):
        grid = {"share": [0.25], "signal": [4]}
        assert ecot.compare([ecot.method(far, tester="cut")], SHIFT, grid=grid, **SMALL).summary["power"][0] > 0.5


def test_a_calibrators_option_holds_inside_a_selection_and_in_the_audit():
    def lowered(problem, by=0.0):
        scores = problem.fit_on({"pool": np.append(problem.calibration, problem.test)})
        return ecot.SharedScores(scores.at(problem.calibration) - by, scores.at(problem.test))

    with ecot.register(attrs.evolve(FEWER, name="lowered", run=lowered)):
        valid, invalid = (ecot.method(far, calibrator="lowered", by=by) for by in (0.0, 99.0))
        found = [run(gaussian(0), ecot.method("ecot-as", candidates=[each])).rejected for each in (valid, invalid)]
        assert found[1].all() and not found[0].all()
        assert not ecot.check(invalid, replicates=20).ok


def test_an_unknown_tester_fails_its_own_cells_and_stops_no_other():
    summary = ecot.compare([far], SHIFT, grid={"tester": ["bh", "no-such"], "alpha": [0.2]}, **SMALL).summary
    assert summary["failed"].tolist() == [0, 3]


def test_a_metric_is_drawn_in_place_of_the_power(tmp_path):
    metrics = {"found": lambda rejected, truth: rejected.sum(), "upper": "fdp-90"}
    capped, grid = ecot.method(far, tester="capped"), {"fraction": [0.02, 1.0]}
    comparison = ecot.compare([capped], SHIFT, grid=grid, metrics=metrics, out=tmp_path, **SMALL)
    for name in metrics:
        below = comparison.figure(metric=name).axes[1]
        assert below.get_ylabel() == name and list(below.lines[0].get_ydata()) == list(comparison.summary[name])
        assert (tmp_path / "figures" / f"the-metric-{name}.pdf").exists()
    assert comparison.figure(metric="found").axes[1].get_ylim()[1] >= comparison.summary["found"].max() > 1
    with pytest.raises(ecot.InputError, match="Did you mean 'found'"):
        comparison.figure(metric="fund")
