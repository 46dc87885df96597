"""What the released commits offered, computed and stored still holds. Each is taken from git and run."""

import contextlib
import json
import pickle
import sqlite3

import pandas as pd
import pytest

import ecot_framework as ecot
from ecot_framework.scoring import released
from ecot_plugins.auto import analysis
from tests.release import program
from tests.release.checkout import run_under
from tests.support import blocks, gaussian, run

# Each release, with the pages of its manual that are run.
RELEASES = {
    "f3420b8": ["README", "index", "methods", "migrating", "tutorial", "plugins", "comparing"],
    "a6353b6": ["e-values", "groups", "plugins", "response", "results", "trained"],
    "6fe32a2": ["streams"],
}
CASES = {**program.cases(), "a user's score": (program.own_method(), "array")}
pytestmark = pytest.mark.xdist_group("release")


# Each release compiles its loops afresh, so the plain test command runs only the latest.
*EARLIER, LATEST = RELEASES


@pytest.fixture(scope="module", params=[*(pytest.param(commit, marks=pytest.mark.slow) for commit in EARLIER), LATEST])
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def release(commit, tmp_path_factory):
    """A folder with the release in `source`, beside all that `program.py` wrote under it."""
    return run_under(commit, program, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def facts(release):
    found = json.loads((release / "facts.json").read_text())
    assert found["source"].startswith(str(release))
    return found


def accepts(new, old):
    """Whether every call that the old parameters allowed means the same under the new ones."""
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    by_name = {name: (kind, default) for name, kind, default in new}
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    kept = all(
        by_name[name][0] == kind and default in ("required", by_name[name][1]) if name in by_name else takes_any
        for name, kind, default in old
    )
    added = [p for p in new if p[0] not in {name for name, _, _ in old} and not p[1].startswith("VAR")]
    in_order = [p[0] for p in new[: len(positional)]] == [p[0] for p in positional]
    return kept and in_order and all(default != "required" for _, _, default in added)


def test_the_comparison_of_parameters_sees_a_break():
    old = program.parameters(lambda a, b=1, *, c=2: None)
    assert accepts(program.parameters(lambda a, b=1, d=0, *, c=2, e=3: None), old)
    for broken in (lambda a, b=1: 0, lambda a, b=2, *, c=2: 0, lambda a, d=0, b=1, *, c=2: 0, lambda a, *, b=1, c=2: 0):
        assert not accepts(program.parameters(broken), old)


@pytest.mark.slow
def test_every_name_flag_and_entry_is_still_there(facts):
    now = program.surface()
    assert set(facts["names"]) - set(now["names"]) == set()
    # A view could never be made from public names, so its constructor is no part of the release.
    assert {name for name, old in facts["names"].items() if not accepts(now["names"][name], old)} <= {"View"}
    for command, flags in facts["flags"].items():
        assert set(flags) <= set(now["flags"][command])
    assert [entry for entry in facts["entries"] if entry not in now["entries"]] == []


@pytest.fixture
def without_surprise(monkeypatch):
    """The default method improves between releases. But for the surprise, it is the same on these rows."""
    monkeypatch.setattr(analysis, "fit_surprise", lambda *_: None)


@pytest.mark.usefixtures("without_surprise")
@pytest.mark.parametrize("title", list(CASES))
def test_a_seed_gives_what_it_gave(facts, title):
    assert program.outcome(*CASES[title]) == facts["outcomes"][title]


@pytest.mark.usefixtures("without_surprise")
@pytest.mark.parametrize("title", list(CASES))
def test_a_pickled_detector_predicts_as_it_did_and_can_be_saved_and_fitted_again(release, facts, title):
    import cloudpickle

    test, null, non_null = program.rows(CASES[title][1])
    detector = pickle.loads((release / f"{title}.pickle").read_bytes())
    assert detector.p_values(test).tolist() == facts["predictions"][title]
    detector = pickle.loads(cloudpickle.dumps(detector))
    assert detector.p_values(test).tolist() == facts["predictions"][title]
    detector.fit(ecot.stack(null, non_null), [0] * len(null) + [1] * len(non_null))
    assert detector.p_values(test).tolist() == facts["predictions"][title]


def test_a_pickled_detector_runs_the_default_method_of_today(release):
    test = program.rows()[0]
    detector = pickle.loads((release / "few non-nulls.pickle").read_bytes())
    assert detector.p_values(test).tolist() == program.with_few_non_nulls().p_values(test).tolist()
    assert detector.predict(test)[:12].all()


@pytest.mark.parametrize("name", program.KEPT_RESULTS)
def test_a_pickled_result_prints_and_takes_another_level(release, name):
    result, at_another_level = pickle.loads((release / f"result of {name}.pickle").read_bytes())
    assert result.plan.method in repr(result) + result.plan.explain()
    assert result.at(0.3).rejected.tolist() == at_another_level.tolist()


def test_stored_replicates_stay_whole_and_a_rerun_agrees_with_them(release, monkeypatch):
    def stored():
        with contextlib.closing(sqlite3.connect(release / "study/results.sqlite")) as database:
            return {table: set(database.execute(f"SELECT * FROM {table}")) for table in ("cells", "results")}

    monkeypatch.chdir(release)
    figures = ["method", "replicates", "fdr", "power", "power_se"]
    before, summary = stored(), pd.read_csv("study/summary.csv")[figures]
    loaded = ecot.load_comparison("study")
    pd.testing.assert_frame_equal(loaded.summary[figures], summary, check_dtype=False)
    assert (len(loaded.replicates), stored()) == (summary["replicates"].sum(), before)
    pd.testing.assert_frame_equal(program.study().summary[figures], summary, check_dtype=False)
    assert len(before["results"]) == 6
    assert before["results"] <= stored()["results"]
    assert {cell[:3] for cell in before["cells"]} <= {cell[:3] for cell in stored()["cells"]}


def test_results_of_later_options_are_computed_and_unpickled_as_they_were(release, facts):
    stored = pickle.loads((release / "later results.pickle").read_bytes())
    assert {title: program.figures(result) for title, result in stored.items()} == facts["later"]
    assert all(result.plan.method in repr(result) + result.plan.explain() for result in stored.values())
    fresh = program.later_results()
    # With a response, auto has other learners than it had, so only its findings can be compared.
    for title in stored.keys() - {"response, auto"}:
        assert program.figures(fresh[title]) == facts["later"][title], title
    if stored:
        assert (fresh["response, auto"].rejected == stored["response, auto"].rejected).mean() >= 0.9


def test_a_stored_study_keeps_the_flag_of_an_approximate_guarantee(release):
    assert "approximate guarantee" in ecot.load_comparison(release / "estimated").summary["flags"][0]


def test_the_released_manual_runs(commit, release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in RELEASES[commit]:
        path, space = release / "source" / ("" if page == "README" else "docs") / f"{page}.md", {"__name__": "__main__"}
        with ecot.register():
            for block in blocks(path, "python"):
                exec(compile(block, str(path), "exec"), space)
        assert "ecot" in space, page


def test_the_released_scaffold_passes_its_audit(release):
    with ecot.register(release / "old-score/src/ecot_old_score/__init__.py"):
        assert ecot.check("old-score", replicates=30).ok


def test_a_plugin_with_every_released_hook():
    def rank(problem):
        fitted = problem.fit()
        return ecot.SharedScores(fitted.at(problem.calibration), fitted.at(problem.test))

    def bare(view, rng):
        return view.pool[:, 0]

    def halve(builder, task, *, halve):
        return builder.replace(train=0.5, remarks=(*builder.remarks, "Half of the nulls are left out."))

    class Plugin:
        @ecot.hookimpl
        def ecot_score_builders(self):
            return [bare]

        @ecot.hookimpl
        def ecot_symmetry(self, builder):
            return "joint" if builder.name == "bare" else None

        @ecot.hookimpl
        def ecot_calibrators(self):
            facts = {"symmetries": ["joint"], "yields": ["positive-dependence"], "fits": lambda task: 0, "why": ""}
            return [ecot.Calibrator(name="rank", reduction="joint", run=rank, **facts)]

        @ecot.hookimpl
        def ecot_testers(self):
            def bonferroni(evidence, rng, pruning):
                return evidence.p_values <= evidence.alpha / len(evidence.p_values)

            return [ecot.Tester(name="strict", needs="positive-dependence", run=bonferroni, why="", cost=-1)]

        @ecot.hookimpl
        def ecot_modifiers(self):
            return [ecot.Modifier(name="halve", apply=halve)]

        @ecot.hookimpl
        def ecot_learners(self):
            return [ecot.Learner("three", lambda: program.NearestNeighbors(n_neighbors=3))]

        @ecot.hookimpl
        def ecot_leave_one_out(self, estimator):
            return (lambda rows, labels: rows[:, 1]) if getattr(estimator, "n_neighbors", 0) == 3 else None

        @ecot.hookimpl
        def ecot_datasets(self):
            return [ecot.Dataset("mine", lambda rng, *counts: gaussian(rng))]

    with ecot.register(Plugin()):
        plan = run(gaussian(0), ecot.method("bare", halve=True)).plan
        assert (plan.symmetry, plan.calibrator, plan.tester, plan.n_calibration) == ("joint", "rank", "strict", 30)
        assert ecot.leave_one_out("three")(gaussian(0).null, None).tolist() == gaussian(0).null[:, 1].tolist()
        assert ecot.compare("bare", "mine", replicates=2, n_jobs=1).summary["replicates"].tolist() == [2]


def test_the_released_constructor_makes_each_kind_of_method():
    def far(view, rng):
        return view.pool[:, 0]

    score = ecot.Builder(function=far, name="far", symmetry="joint", contaminant="null")
    composition = ecot.Builder(function=lambda task: score, name="composed", composition=True)
    procedure = ecot.Builder(
        function=lambda runs, rng: runs[0].e_values, name="first", runs=(score,), yields="e-values"
    )
    expected = run(gaussian(0), score).p_values.tolist()
    assert run(gaussian(0), composition).p_values.tolist() == expected
    assert run(gaussian(0), procedure).plan.runs[0].method == "far"
    assert [each.composition for each in (score, composition, procedure)] == [False, True, False]
    assert (composition.train, composition.symmetry, procedure.declaration.yields) == (0.0, None, "e-values")
    assert (score.contaminant, score.replace(contaminant=None).contaminant) == ("null", None)
    assert score.replace(function=lambda task: score, composition=True).composition
    with pytest.raises(ecot.InputError, match="no contamination"):
        run(gaussian(0), ecot.method(ecot.score(symmetry="joint", contaminant=None)(far), purify=0.2))
    with pytest.raises(TypeError, match="no field 'trian'"):
        score.replace(trian=0.5)


def test_a_choice_reported_under_the_released_key_is_still_a_choice():
    @ecot.score(symmetry="joint")
    def chooser(view, rng):
        view.report("selected", "the first column")
        return view.pool[:, 0]

    assert run(gaussian(0), chooser).wins == {"the first column": 40}


def test_the_library_reads_no_attribute_that_only_a_release_had(monkeypatch):
    for name in {*released.FIELDS, *released.SECTIONS}:
        monkeypatch.delattr(released.ReleasedAttributes, name)
    assert len(program.later_results()) > 5
    for name in ecot.methods():
        repeats = 1 if name == "cross-conformal" else 2
        ecot.explain(ecot.method(name, repeats=repeats), null=1000, non_null=100, test=1000)
    for name in ("auto", "ecot-as", "e-average"):
        assert ecot.explain(ecot.method(name, candidates="installed"), null=400, non_null=100, test=1000).left_out
