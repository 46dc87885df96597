"""Error rates, testers and bounds that a third party writes: the plan, the audit and the comparison follow them."""

import math
import pickle
import shlex
import sys
import warnings

import attrs
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import cdist

import ecot_framework as ecot
from ecot_framework.audit import scores
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.methods.problems import SmallProblems
from ecot_framework.cli import main
from ecot_framework.registry.plugins import catalogue
from tests.support import gaussian, run


@ecot.score(symmetry="joint")
def first_column(view, rng):
    return lambda rows: rows[:, 0]


def bonferroni(evidence, rng, pruning, *, times=1):
    return evidence.p_values <= times * evidence.alpha / len(evidence.p_values)


COUNT = ecot.ErrorRate(
    name="pfer",
    statement="the mean number of false findings",
    loss=lambda result, truth: (result.rejected & ~truth).sum(),
    largest_loss=math.inf,
)
COUNTING = ecot.Tester(name="counting", controls=COUNT, needs="positive-dependence", run=bonferroni, why="")
SIZES = {"null": 300, "non_null": 0, "test": 20, "share": 0.25, "n_jobs": 1}


def test_a_new_rate_needs_only_its_record_and_a_tester():
    draw = gaussian(0, 300, 20)
    with ecot.register(COUNTING):
        result = run(draw, "auto", error_rate="pfer", alpha=2)
    assert result.plan.promise == "pfer <= 2 in finite samples (the mean number of false findings)"
    assert "FDR" not in repr(result) + result.plan.explain() + result._repr_html_()
    assert np.array_equal(result.rejected, result.p_values <= 2 / 40)
    assert pickle.loads(pickle.dumps(result)).at(4).loss(draw.truth) == (result.p_values[~draw.truth] <= 0.1).sum()
    assert run(draw, first_column, tester=COUNTING).plan.error_rate == "pfer"
    with pytest.raises(ecot.InputError, match="No installed tester controls pfer"):
        run(draw, first_column, error_rate=COUNT)


def test_a_tester_serves_only_the_options_of_its_rate_that_it_declares():
    draw = gaussian(0, 300)
    five = attrs.evolve(COUNTING, name="five", controls=ecot.error_rate("k-fwer", k=5), cost=-1, options={"times": 5})
    with ecot.register(five):
        testers = [run(draw, first_column, error_rate=f"k-fwer(k={k})").plan.tester for k in (5, 2)]
    assert testers == ["five", "exact-k-fwer"]
    assert run(draw, first_column, tester=five).plan.rate_name == "5-FWER"
    with pytest.raises(ecot.InputError, match="does not say for which k"):
        run(draw, first_column, tester=attrs.evolve(five, controls="k-fwer"), error_rate="k-fwer(k=2)")


def test_a_composition_may_bring_its_own_rate():
    strict = ecot.composition(name="strict")(lambda task: ecot.method("auto", error_rate="fwer"))
    assert ecot.explain(strict, null=400, non_null=10, test=20).tester == "exact-fwer"


@pytest.mark.parametrize(
    "method",
    [
        first_column,
        "auto",
        ecot.method("ecot-oc", learner="knn"),
        ecot.method("localized", learner="knn"),
        ecot.method(first_column, weights=lambda rows: np.exp(rows[:, 1] / 3)),
        ecot.method(first_column, groups={"test": np.arange(60) % 2, "null": np.arange(80) % 2}),
    ],
    ids=range(6),
)
def test_a_tester_gets_its_arrays_in_the_users_order_with_the_sizes_and_its_options(method):
    seen = {}

    def first_rows(evidence, rng, pruning, *, count):
        seen.update(p_values=evidence.p_values, e_values=evidence.e_values, n=evidence.n_calibration)
        return np.arange(len(evidence.p_values)) < count

    tester = ecot.Tester(name="first-rows", needs="conditional", run=first_rows, why="")
    draw = gaussian(0, 80, 20, 45, 15)
    result, usual = run(draw, method, tester=ecot.tester(tester, count=3)), run(draw, method)
    assert np.flatnonzero(result.rejected).tolist() == [0, 1, 2]
    assert np.array_equal(seen["p_values"], usual.p_values) and np.allclose(seen["e_values"], usual.e_values)
    assert seen["n"] == usual.plan.n_calibration and "with count=3" in result.plan.explain()


def test_a_tester_that_reads_its_own_class_of_scores_still_reports_the_right_rows():
    class Flags:
        reusable = True

        def __init__(self, problem):
            self.is_high = problem.rows(problem.test)[:, 0] > 2
            self.answer = ecot.SharedScores(np.zeros(len(problem.calibration)), 1.0 * self.is_high).answer

    kind = ecot.EvidenceKind(name="flags", description="flags")
    calibrator = ecot.Calibrator(
        name="flags", reduction="joint", symmetries=["joint"], yields=["flags"], fits=lambda task: 0, run=Flags, why=""
    )
    tester = ecot.Tester(name="flagged", needs="flags", run=lambda evidence, *_: evidence.scores.is_high, why="")
    with ecot.register(type("Plugin", (), {"kind": kind, "calibrator": calibrator, "tester": tester})):
        assert np.array_equal(run(gaussian(0), first_column).rejected, gaussian(0).test[:, 0] > 2)


@pytest.mark.parametrize("name", sorted(set(catalogue().entries["tester"]) - {"stopping", "barber-candes", "by-loss"}))
def test_a_seed_gives_the_same_findings_in_any_order_with_every_tester(name):
    entry, draw = catalogue().get("tester", name), gaussian(3, 150, 20, 20, 20, shift=1.6)
    options = dict(next(iter(ecot.error_rate(entry.controls).examples), {}))
    is_for_any_score = entry.needs in ("p-values", "e-values", "conditional")
    method = ecot.method("ecot-oc", learner="knn") if is_for_any_score else first_column
    settings = {"tester": ecot.tester(name, **options), "pruning": "heterogeneous", "alpha": 0.4}
    order = np.random.default_rng(0).permutation(40)
    result = run(draw, method, **settings)
    shuffled = run(attrs.evolve(draw, test=draw.test[order], null=draw.null[::-1]), method, **settings)
    assert np.array_equal(result.rejected[order], shuffled.rejected)


@pytest.mark.parametrize("give", [ecot.warn, lambda text: warnings.warn(text, ecot.EcotWarning, stacklevel=1)])
def test_a_plugins_warning_points_at_the_users_line_and_is_kept(give):
    def warning(evidence, rng, pruning):
        give("Look here.")
        return evidence.bh()

    tester, shown = ecot.Tester(name="warning", needs="positive-dependence", run=warning, why=""), warnings.showwarning
    with pytest.warns(ecot.EcotWarning, match="Look here") as caught:
        result, line = ecot.from_scores([1, 9], np.arange(30) / 10, tester=tester), sys._getframe().f_lineno
    assert (caught[0].filename, caught[0].lineno, result.warnings) == (__file__, line, ("Look here.",))
    assert warnings.showwarning is shown


def twice_bh(evidence, rng, pruning):
    return ecot.bh(evidence.p_values, 2 * evidence.alpha)


def with_assumption(**fields):
    assumption = ecot.Assumption(name="loose", statement="Something holds.", **fields)
    tester = ecot.Tester(name="twice", needs="positive-dependence", run=twice_bh, why="")
    return assumption, first_column.replace(assumes=("loose",), tester=tester)


@pytest.mark.parametrize(
    ("fields", "bound", "words"),
    [
        ({"guarantee": "FDR <= 2 alpha"}, 0.2, "FDR <= 0.2 in finite samples, as FDR <= 2 alpha with alpha=0.1"),
        ({"guarantee": "The FDR is at most 1.5*alpha + 0.01 in each batch."}, 0.16, "FDR <= 0.16"),
        (
            {"factor": 2, "excess": lambda task: 1 / task.n_null},
            0.21,
            "FDR <= 0.21 in finite samples, when it is run at",
        ),
        ({"guarantee": "FDR <= alpha + sqrt(2 / n)"}, None, "FDR <= alpha + sqrt(2 / n), with alpha=0.1"),
        ({"guarantee": "FPR <= 2 alpha"}, 0.2, "FPR <= 2 alpha, with alpha=0.1"),
    ],
)
def test_the_plan_prints_an_assumptions_own_bound(fields, bound, words):
    assumption, method = with_assumption(**fields)
    with ecot.register(assumption):
        result = run(gaussian(0, 100), method)
        repeated = ecot.explain(ecot.method(method, repeats=2), null=100, test=40)
    assert result.plan.bound == (bound and pytest.approx(bound))
    assert result.plan.promise.startswith(words) and "FDR <= 0.1 " not in repr(result) + repeated.promise
    assert result.why_no_bound and result.global_p_value is None
    assert "10% of the reported" not in result._repr_html_()


def test_check_tests_the_bound_that_is_printed():
    for fields, status in (({"guarantee": "FDR <= 2 alpha"}, "passed"), ({}, "failed")):
        assumption, method = with_assumption(**fields)
        with ecot.register(assumption):
            checks = dict(scores.checks(SmallProblems(method, Request(600))))
            assert checks["holds the FDR with only nulls"]().status == status


def test_a_calibrators_own_bound_is_printed_and_simulated():
    def shifted(problem):
        fitted = problem.fit()
        calibration = np.sort(fitted.at(problem.calibration))
        return ecot.SharedScores(np.append(calibration, np.full(len(calibration), -np.inf)), fitted.at(problem.test))

    halving = ecot.Calibrator(
        name="halving", reduction="joint", symmetries=["joint"], yields=["positive-dependence"], fits=lambda task: 0,
        run=shifted, why="", factor=2,
    )  # fmt: skip
    with ecot.register(halving):
        assert run(gaussian(0), first_column).plan.bound == 0.2
    assert ecot.check(halving, replicates=150).ok
    assert not ecot.check(attrs.evolve(halving, factor=0.5), replicates=150).ok


def test_bounds_need_a_calibrator_that_declares_them():
    joint = catalogue().get("calibrator", "joint")
    for supports, has_bounds in ((None, False), (["p-values"], False), (["p-values", "bounds"], True)):
        mine = attrs.evolve(joint, name="mine", validity=None, supports=supports, yields=["conditional"], cost=-1)
        with ecot.register(mine):
            results = [run(gaussian(0), m) for m in (first_column, ecot.method(first_column, repeats=2))]
            assert run(gaussian(0), first_column, error_rate="fwer").plan.tester == "holm"
        assert [result.why_no_bound is None for result in results] == [has_bounds] * 2


def test_a_tester_whose_evidence_has_no_scenarios_fails(tmp_path):
    (tmp_path / "everything.py").write_text(
        "import ecot_framework as ecot\n"
        "kind = ecot.EvidenceKind(name='hunch', description='a hunch')\n"
        "tester = ecot.Tester(name='everything', needs='hunch', run=lambda e, *_: e.p_values <= 1, why='')\n"
    )
    printed = CliRunner().invoke(main, ["check", "everything", "--plugin", str(tmp_path / "everything.py")])
    assert printed.exit_code == 1 and "scenarios=" in printed.stdout


SPLIT = ecot.Symmetry(name="split", holds=["reference"])


@ecot.score(symmetry="split")
def nearest(view, rng):
    return lambda rows: cdist(rows, view.reference).min(axis=1)


def audit_of(run_calibrator, *plugins, replicates=20, **declared):
    calibrator = ecot.Calibrator(
        name="own", reduction="own", symmetries=["split"], yields=["positive-dependence"], fits=lambda task: 1,
        run=run_calibrator, why="", **declared,
    )  # fmt: skip
    with ecot.register(SPLIT, *plugins):
        return ecot.check(calibrator, replicates=replicates)


def test_a_calibrator_for_a_new_symmetry_fails_if_it_crashes_or_takes_no_score():
    assert "raised ZeroDivisionError" in audit_of(lambda problem: 1 / 0, nearest).failures[0].message
    assert "must return SharedScores" in audit_of(lambda problem: None).failures[0].message
    choosy = audit_of(lambda problem: None, refuses=lambda task: "it needs a tag")
    assert "it needs a tag" in choosy.failures[0].message and "Register a score with" in choosy.failures[0].fix


def test_a_calibrator_that_scores_its_own_training_rows_is_caught():
    def calibrate(problem, overlap):
        reference = problem.calibration[:30]
        fitted = problem.fit_on({"reference": reference})
        return ecot.SharedScores(fitted.at(problem.calibration[30 - overlap :]), fitted.at(problem.test))

    assert audit_of(lambda problem: calibrate(problem, 0), nearest, replicates=50).ok
    failures = audit_of(lambda problem: calibrate(problem, 30), nearest, replicates=150).failures
    assert failures[0].verdict == "refuted"


@pytest.mark.parametrize(
    "name",
    ["bh", "holm", "exact-fwer", "lehmann-romano(k=2)", "exact-k-fwer(k=7)", "exact-fdx(share=0.2)", "unadjusted"],
)
def test_a_tester_at_twice_its_level_is_caught(name):
    sound = ecot.tester(name)
    rate = ecot.error_rate(sound.controls, **sound.options)

    def at_twice_the_level(evidence, rng, pruning):
        return sound.run(evidence.at(2 * evidence.alpha), rng, pruning, **sound.options)

    doubled = ecot.Tester(name="doubled", controls=rate, needs=sound.needs, run=at_twice_the_level, why="")
    assert rate.short_name in ecot.check(doubled, replicates=120).failures[0].name


def test_the_audit_takes_a_loss_above_one_and_says_what_it_could_have_missed():
    audit = ecot.check(COUNTING, replicates=200)
    assert audit.ok and "could have missed an excess of up to" in repr(audit)
    assert not ecot.check(ecot.tester(COUNTING, times=2), replicates=200).ok


def test_a_comparison_shows_each_methods_own_rate_and_flags_a_false_one(tmp_path):
    false_holm = ecot.Tester(name="false-holm", controls="fwer", needs="p-values", run=lambda e, *_: e.bh(), why="")
    assumption, twice = with_assumption(guarantee="FDR <= 2 alpha")
    methods = {
        "false": ecot.method(first_column, tester=false_holm),
        "holm": ecot.method(first_column, tester="holm"),
        "bh": first_column,
        "twice": twice,
    }

    def draw(rng, n_null, n_non_null, n_test_null, n_test_non_null):
        return gaussian(rng, n_null, n_non_null, n_test_null, n_test_non_null)

    options = {"replicates": 40, "out": tmp_path, **SIZES, "share": 0.5}
    with ecot.register(assumption):
        ecot.compare(methods, ecot.Dataset("shift", draw), **options)
    comparison = ecot.load_comparison(tmp_path)
    summary = comparison.summary.set_index("method")
    assert summary["rate_name"].tolist() == ["FWER", "FWER", "FDR", "FDR"]
    assert summary["bound"].tolist() == [0.1, 0.1, 0.1, 0.2]
    assert summary["flags"].tolist() == ["FWER above alpha", "", "", ""]
    assert summary["standing"].tolist() == ["", "best", "best", "best"]
    assert summary["rate"]["false"] > 0.25 > 0.1 > summary["fdr"]["false"] == summary["rate"]["bh"]
    assert comparison.replicates.groupby("method")["loss"].mean()["false"] == pytest.approx(summary["rate"]["false"])
    assert "FWER 0." in repr(comparison) and "FWER above alpha" in (tmp_path / "report.html").read_text()
    assert "Own rate FWER: false, holm" in (tmp_path / "table.tex").read_text()


def test_a_metric_may_take_the_whole_result_even_in_a_finished_study(tmp_path):
    def smallest(result, truth):
        return result.p_values.min()

    options = {"replicates": 3, "out": tmp_path, "error_rate": "fpr", **SIZES}
    before = ecot.compare(first_column, "mean-shift", **options).summary
    after = ecot.compare(first_column, "mean-shift", metrics=[smallest], **options).summary
    assert 1 / 301 <= after["smallest"][0] < 0.2
    assert (after["seconds"][0], after["rate_name"][0]) == (before["seconds"][0], "FPR")


@pytest.mark.parametrize("kind", ["tester", "calibrator"])
def test_a_new_package_passes_its_audit(kind, tmp_path):
    printed = CliRunner().invoke(main, ["new", str(tmp_path / "my-rule"), "--kind", kind])
    commands = [line.strip() for line in printed.stdout.splitlines() if line.strip().startswith("ecot ")]
    plugin = ["--plugin", str(tmp_path / "my-rule/src/ecot_my_rule/__init__.py")]
    for command, further in zip(commands, (["--replicates", "50"], ["--help"]), strict=True):
        done = CliRunner().invoke(main, [*shlex.split(command)[1:], *plugin, *further])
        assert done.exit_code == 0, done.output
