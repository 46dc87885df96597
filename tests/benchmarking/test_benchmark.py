"""`ecot.benchmark` and `ecot benchmark`, on the simulations, which need no files."""

import pickle
import sqlite3

import attrs
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.benchmarking import pairing
from ecot_framework.benchmarking.design import read_design
from ecot_framework.cli import main
from ecot_plugins.datasets import simulations
from tests.support import adbench_folder

SMALL = {"datasets": ["mean-shift", "variance-shift"], "replicates": 3, "n_jobs": 1}
PLUGIN = """
import numpy as np
import ecot_framework as ecot

@ecot.score(symmetry="joint")
def far(view, rng):
    with open(__file__ + ".calls", "a") as log:
        log.write("x")
    centre = np.median(view.pool, axis=0)
    return lambda x: np.linalg.norm(x - centre, axis=1)
"""


@ecot.score(symmetry="joint")
def far(view, rng):
    centre = np.median(view.pool, axis=0)
    return lambda x: np.linalg.norm(x - centre, axis=1)


def by_method(comparison, method):
    return comparison.replicates.query("method == @method")[["rejections", "fdp", "power"]].to_numpy()


def test_a_known_method_that_is_run_again_pairs_with_its_shipped_results_which_have_no_times():
    comparison = ecot.benchmark("fullnd", **SMALL)
    assert by_method(comparison, "fullnd").any()
    assert np.allclose(by_method(comparison, "fullnd"), by_method(comparison, "fullnd (known)"))
    summary = comparison.summary
    assert (summary["seconds"].notna() == (summary["method"] == "fullnd")).all()
    assert (summary["baseline"] == "fullnd").all() and summary["method"].nunique() == 14
    assert "tied with" in repr(comparison) and "fullnd (known) +0.000" in " ".join(repr(comparison).split())


def test_the_command_runs_only_the_users_method_resumes_and_writes_what_compare_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ECOT_DATA", str(tmp_path))
    (tmp_path / "mine.py").write_text(PLUGIN)
    command = ["benchmark", "--plugin", "mine.py", "--method", "far", "--out", "out", "--jobs", "1", "--replicates"]
    for replicates in (2, 3):
        run = CliRunner().invoke(main, [*command, str(replicates)])
        assert run.exit_code == 0 and len((tmp_path / "mine.py.calls").read_text()) == 2 * 2 * replicates
    assert run.stdout.startswith("far\n  Its FDR ") and "on 2 data sets" in run.stdout
    assert run.stderr.count("Left out: adbench/") == 19 and "no network" in run.stderr
    written = {path.name for path in (tmp_path / "out").rglob("*")}
    assert {"report.html", "summary.csv", "table.tex", "standings.tex", "results.sqlite"} <= written
    assert "mean-ranks-with-20-known-non-nulls.pdf" in written and not any("time" in name for name in written)
    assert r"\textbf{far}" in (tmp_path / "out/standings.tex").read_text()
    again = ecot.load_comparison("out")
    assert run.stdout.startswith(repr(again)) and repr(pickle.loads(pickle.dumps(again))) == repr(again)
    assert len(again.ranks()) == 9 and len(again.ranks(non_null=20)) == 14 and again.rank_figure(non_null=20).axes

    with sqlite3.connect("out/results.sqlite") as connection:  # As if it had been cut short.
        connection.execute("DELETE FROM results WHERE seconds NOT NULL AND replicate > 0")
    assert "its rank is" in repr(ecot.load_comparison("out"))
    with sqlite3.connect("out/results.sqlite") as connection:
        connection.execute("DELETE FROM results WHERE seconds NOT NULL")
    assert "no results yet" in repr(ecot.load_comparison("out"))


def test_an_invalid_method_gets_no_rank_and_its_name_stays_text(tmp_path):
    name = "<script>x</script> & 100%"
    comparison = ecot.benchmark({name: lambda test, null: np.ones(len(test), bool)}, out=tmp_path, **SMALL)
    assert "did NOT hold" in repr(comparison) and "It beats" not in repr(comparison)
    assert comparison.standings.query("method == @name")["rank"].isna().all() and name not in comparison.ranks()
    assert "<script>" not in (tmp_path / "report.html").read_text() + comparison._repr_html_()
    assert r"\& 100\%" in (tmp_path / "standings.tex").read_text()


def test_a_method_is_left_out_where_it_is_refused_and_finds_nothing_where_it_fails():
    @ecot.score(symmetry="joint", needs_non_null=True)
    def flaky(view, rng):
        if rng.random() < 0.5:
            raise RuntimeError("no luck")
        return far.function(view, rng)

    with pytest.warns(ecot.EcotWarning) as caught:
        comparison = ecot.benchmark([flaky], **SMALL)
    assert "no luck" in str(caught[0].message) and "needs known non-nulls" in str(caught[1].message)
    assert set(comparison.summary["non_null"]) == {20} and "They count as finding" in " ".join(repr(comparison).split())
    power = comparison.replicates.query("method == 'flaky'")["power"]
    assert comparison.standings.query("method == 'flaky'")["power"].item() == pytest.approx(power.fillna(0).mean())


@pytest.mark.parametrize("fails_with", [{0}, {0, 20}])
def test_a_method_gets_no_rank_where_it_always_fails(fails_with, tmp_path):
    def broken(test, null, non_null):
        assert len(non_null) not in fails_with
        return test[:, 0] > 99

    comparison = ecot.benchmark([broken], out=tmp_path, **SMALL)
    unranked = comparison.standings.loc[comparison.standings["rank"].isna()]
    assert set(unranked["non_null"]) == fails_with and set(unranked["method"]) == {"broken"}
    assert "failed on" in repr(comparison) and "nan" not in repr(comparison).split()


def test_other_draws_are_never_paired_and_a_rerun_computes_the_known_methods(monkeypatch):
    (usual,) = [dataset for dataset in simulations.DATASETS if dataset.name == "mean-shift"]

    def as_another_numpy_might(rng, *counts):
        rng.random()
        return usual.draw(rng, *counts)

    design = read_design()
    few = attrs.evolve(design, methods=["cp-oc", *design.methods[-1:]], points=design.points[:1])
    monkeypatch.setattr(pairing, "read_design", lambda: attrs.evolve(few, libraries={"peers.py:by_fcnd": "absent"}))
    with ecot.register(attrs.evolve(usual, draw=as_another_numpy_might)):
        with pytest.warns(ecot.EcotWarning, match="Left out: mean-shift. Its draws differ.*rerun"):
            assert set(ecot.benchmark(far, **SMALL).summary["dataset"]) == {"variance-shift"}
        with pytest.warns(ecot.EcotWarning, match="Left out: fcnd, SVM. It needs absent"):
            summary = ecot.benchmark(far, rerun=True, **SMALL).summary
    assert summary["method"].tolist() == ["far", "cp-oc"] * 2 and summary["seconds"].notna().all()


def test_a_tester_meets_the_known_ones_of_its_rate_on_the_same_scores():
    def cut(evidence, rng, pruning, share=1.0):
        return evidence.p_values <= share * evidence.alpha

    twin = ecot.Tester(name="twin", needs="positive-dependence", run=lambda evidence, *_: evidence.bh(), why="")
    strict = ecot.Tester(name="strict", needs="p-values", run=cut, controls="fpr", why="")
    with ecot.register(twin, strict):
        comparison = ecot.benchmark([twin, "strict(share=0.5)", "holm"], **SMALL)
    assert by_method(comparison, "twin").any()
    assert np.allclose(by_method(comparison, "twin"), by_method(comparison, "bh"))
    ranks = comparison.standings.query("rate_name not in ('FDR', 'FWER')").groupby("method")["rank"].max()
    assert ranks.to_dict() == {"unadjusted": 1, "strict(share=0.5)": 2}
    text = " ".join(repr(comparison).split())
    assert "each on the scores of ecot-bi(learner=logistic)" in text and "no other method here holds the same" in text
    assert "holm It reported no row on any draw" in text


def test_a_tester_need_not_be_registered():
    twin = ecot.Tester(name="twin", needs="positive-dependence", run=lambda evidence, *_: evidence.bh(), why="")
    assert "its rank is" in repr(ecot.benchmark(twin, **SMALL))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["bh", far]}, "each kind by itself"),
        ({"methods": "fulnd"}, "Did you mean 'fullnd'"),
        ({"methods": ecot.method("ecot-oc", tester="bh")}, "cannot run.*no guarantee"),
        ({"datasets": ["digits"]}, "For any other, use compare"),
        ({"datasets": []}, "datasets is empty"),
        ({"datasets": ["adbench/wilt"]}, "No data set can be used.*no network"),
        ({"replicates": 1}, "at least 2"),
        ({"replicates": 21}, "rerun"),
    ],
)
def test_bad_input(arguments, message, monkeypatch):
    monkeypatch.delenv("ECOT_DATA", raising=False)
    with pytest.raises(ecot.InputError, match=message):
        ecot.benchmark(**{"methods": far, **SMALL, **arguments})


@pytest.mark.slow
def test_on_a_cluster_and_real_rows():
    adbench_folder()
    distributed = pytest.importorskip("distributed")
    settings = {**SMALL, "datasets": ["adbench/musk", "adbench/shuttle"]}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        there = ecot.benchmark(far, scheduler=cluster.scheduler_address, **settings)
    pd.testing.assert_frame_equal(there.standings, ecot.benchmark(far, **settings).standings)
    assert "on the 1 held-out set" in " ".join(repr(there).split())


@pytest.mark.slow
def test_bh_keeps_its_rank_at_its_full_level_and_loses_it_at_one_and_a_half_times_that():
    adbench_folder()

    def raised(evidence, rng, pruning, factor=1.0):
        return ecot.bh(evidence.p_values, float(evidence.alpha) * factor)

    tester = ecot.Tester(name="raised", needs="positive-dependence", run=raised, why="")
    # Nine test rows in ten are null, so with the first factor the FDR is alpha.
    testers = {"full": ecot.tester(tester, factor=1 / 0.9), "invalid": ecot.tester(tester, factor=1.5)}
    with ecot.register(tester):
        comparison = ecot.benchmark(testers)
    standings, best_somewhere = comparison.standings, set(comparison.summary.query("standing == 'best'")["method"])
    assert "full" in best_somewhere and "invalid" not in best_somewhere
    assert set(standings.loc[standings["rank"].isna(), "method"]) == {"invalid"}
