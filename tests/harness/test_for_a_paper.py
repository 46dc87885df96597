"""Metrics, raw results, figures, tables, suites and methods from other libraries."""

import itertools
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ecot_framework as ecot
from ecot_framework.harness import executors, worker
from ecot_framework.harness.fingerprint import fingerprint
from ecot_framework.harness.store import Outcome, open_store
from tests.support import gaussian

SMALL = {"null": 60, "non_null": 10, "test": 40, "share": 0.25, "alpha": 0.3}


@pytest.fixture(autouse=True)
def in_this_process(tmp_path, monkeypatch):
    """Starting a worker takes longer than these studies do."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(worker, "_one_thread", lambda: None)
    monkeypatch.setattr(executors, "locally", lambda jobs, _: ((tag, worker.run(*job)) for tag, job in jobs))


@ecot.score(symmetry="joint")
def noisy(view, rng, noise=1.0):
    return view.pool[:, :5].sum(axis=1) + noise * rng.normal(size=len(view.pool))


def compare(methods=(noisy,), datasets="mean-shift", **options):
    return ecot.compare(methods, datasets, **{"replicates": 10, **SMALL, **options})


def test_metrics_and_replicates_agree_with_the_summary_and_load_again():
    metrics = {"found": lambda rejected, truth: rejected.sum(), "upper": "fdp-90", "stable": "stability"}
    made = compare(grid={"noise": [0.0, 3.0]}, metrics=metrics, out="out")
    rows, summary = made.replicates, made.summary.set_index("noise")
    assert (len(rows), rows["found"].tolist()) == (20, rows["rejections"].tolist())
    by_noise = rows.groupby("noise")
    assert summary["found"].tolist() == pytest.approx(by_noise["found"].mean().tolist())
    assert summary["found_se"].tolist() == pytest.approx(by_noise["found"].sem().tolist())
    assert summary["upper"].tolist() == [np.quantile(fdp, 0.9, method="inverted_cdf") for _, fdp in by_noise["fdp"]]
    assert summary["stable"][0.0] == 1 > summary["stable"][3.0]
    assert "stable" in repr(made)
    loaded = ecot.load_comparison("out")
    pd.testing.assert_frame_equal(loaded.summary, made.summary)
    pd.testing.assert_frame_equal(loaded.replicates, rows)
    assert loaded.plans == made.plans


def test_a_new_or_changed_metric_reruns_no_method(monkeypatch):
    compare(metrics={"mine": lambda rejected, truth: 1}, out="out")
    monkeypatch.setattr(worker, "run", None)
    assert compare(metrics={"mine": lambda rejected, truth: truth.sum()}, out="out").summary["mine"].tolist() == [10]


def test_a_metric_that_raises_fails_alone():
    with pytest.warns(ecot.EcotWarning, match="The metric broken raised ZeroDivisionError"):
        row = compare(metrics={"broken": lambda rejected, truth: 1 / 0, "sound": "fdp-90"}).summary.iloc[0]
    assert (row["replicates"], row["flags"], np.isnan(row["broken"])) == (10, "the metric broken failed", True)
    assert 0 <= row["sound"] <= 1


@pytest.mark.parametrize(
    ("metrics", "message"),
    [("fdp90", "Did you mean 'fdp-90'"), ({"power": "fdp-90"}, "column 'power' already"), ([3], "A metric is a name")],
)
def test_bad_metrics_are_refused(metrics, message):
    with pytest.raises(ecot.InputError, match=message):
        compare(metrics=metrics)


def test_loading_from_the_wrong_folder_creates_nothing():
    with pytest.raises(ecot.InputError, match="Name the folder"):
        ecot.load_comparison(".")
    assert not os.listdir()


def test_a_function_is_a_method_with_no_guarantee():
    def like_noisy(test, null, alpha, columns=5):
        return ecot.from_scores(test[:, :columns].sum(axis=1), null[:, :columns].sum(axis=1), alpha=alpha).rejected

    Path("theirs.py").write_text("def first_rows(test, null, count=1):\n    return list(range(count))\n")
    methods = [ecot.method(noisy, noise=0), like_noisy, {"name": "theirs.py:first_rows", "count": 3}]
    made = compare(methods)
    assert made.summary["guarantee"].tolist() == ["finite-sample", "none", "none"]
    found = made.replicates.pivot(index="replicate", columns="method", values="rejections")[made.summary["method"]]
    assert found.iloc[:, 0].tolist() == found.iloc[:, 1].tolist()
    assert set(found.iloc[:, 2]) == {3}
    with pytest.warns(ecot.EcotWarning, match="must return a mask of the 40 test rows"):
        compare([lambda test, null: -np.ones(len(test), int)])


def test_a_folder_or_a_pattern_is_a_suite_and_a_small_file_is_named():
    Path("suite").mkdir()
    for name, size in (("a", 100), ("b", 100), ("tiny", 20)):
        draw = gaussian(size, test_null=size, test_non_null=30)
        np.savez(f"suite/{name}.npz", X=draw.test, y=draw.truth)
    Path("suite/README.md").write_text("Not data.")
    for suite in ("suite", "suite/*.npz"):
        with pytest.warns(ecot.EcotWarning, match="Left out: tiny.npz. A draw needs 60"):
            made = compare([lambda test, null: test[:, 0] > 2], suite, replicates=1)
        assert made.summary["dataset"].tolist() == ["a", "b"]
    with pytest.raises(ecot.InputError, match="no data file in"):
        compare(datasets="suite/*.mat")


@pytest.fixture
def many():
    methods = {f"noise_{sd} & co": ecot.method(noisy, noise=sd) for sd in (0, 0.01, 6)} | {"oracle": "oracle"}
    return compare(methods, {f"set {k}%": {"name": "mean-shift", "signal": 1 + k / 4} for k in range(5)})


def test_standings_and_ranks_against_their_definitions(many):
    power = many.replicates.pivot(index=["dataset", "replicate"], columns="method", values="power")
    for (dataset, method), standing in many.summary.set_index(["dataset", "method"])["standing"].items():
        rivals = power.loc[dataset].drop(columns="oracle")
        if method == "oracle" or rivals[method].mean() == rivals.mean().max():
            assert standing == ("" if method == "oracle" else "best")
        else:
            p_value = stats.ttest_rel(rivals[method], rivals[rivals.mean().idxmax()], alternative="less").pvalue
            assert standing == ("worse" if p_value < 0.05 else "not significantly worse")
    ranks, means = many.ranks(), many.summary.pivot(index="dataset", columns="method", values="power")
    assert ranks[means.columns].tolist() == pytest.approx(stats.rankdata(-means, axis=1).mean(axis=0))
    # Demsar's Table 5 has 2.569 for four methods.
    assert ranks.attrs["critical difference"] == pytest.approx(2.569 * (4 * 5 / (6 * 5)) ** 0.5, abs=1e-3)


@pytest.mark.slow
def test_the_table_compiles(many):
    many.save("out")
    table = Path("out/table.tex").read_text()
    assert table.count(r"\textbf{0.") + table.count(r"\textbf{1.") == (many.summary["standing"] == "best").sum()
    assert Path("out/figures/mean-ranks.pdf").exists()
    if not shutil.which("pdflatex"):
        pytest.skip("TeX is not installed")
    Path("paper.tex").write_text(r"\documentclass{article}\begin{document}\noindent\input{out/table}\end{document}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True, text=True, check=True)
    assert "Overfull" not in done.stdout


def test_fifteen_methods_differ_without_colour_and_fit_a_column():
    methods = {f"method {k}": ecot.method(noisy, noise=k) for k in range(15)}
    figure = compare(methods, grid={"signal": [1, 2]}, replicates=2).figure()
    figure.draw_without_rendering()
    (legend,), (above, below) = figure.legends, figure.axes
    assert (figure.get_figwidth(), above.get_ylabel(), below.get_ylabel()) == (3.4, "FDR", "power")
    assert len({(line.get_marker(), line.get_markerfacecolor() == "white") for line in legend.get_lines()[:15]}) == 15
    boxes = [part.get_tightbbox() for part in (legend, above, below)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.x0 <= box.x0 and box.x1 <= figure.bbox.x1 for box in boxes)


class Touchy:
    def __getattr__(self, name):
        raise KeyError(name)


TOUCHY, DEEP = Touchy(), []
for _ in range(5000):
    DEEP = [DEEP]


def with_touchy(test, null):
    return [0] if TOUCHY is not None else []


def with_deep(test, null):
    return [0] if DEEP else []


@pytest.mark.parametrize("function", [with_touchy, with_deep])
def test_what_cannot_be_digested_is_rerun_with_a_note(function):
    with pytest.warns(ecot.EcotWarning, match="is rerun each time"):
        assert compare([function]).summary["replicates"].tolist() == [10]
    with pytest.warns(ecot.EcotWarning):
        assert fingerprint(function) != fingerprint(function)


def test_an_outcome_replaces_only_a_failure_in_sql_that_old_versions_know():
    with open_store(None) as store:
        statements = []
        store._connection.set_trace_callback(statements.append)
        for outcome in (Outcome(error="first"), Outcome(1, 0.0, 1.0, 0.1), Outcome(2, 0.5, 1.0, 0.1)):
            store.add("key", 0, outcome)
        assert list(store.results("key", 1)) == [(0, 1, 0.0, 1.0, 0.1, None)]
    assert not any("ON CONFLICT" in statement for statement in statements)


def test_a_worker_notices_its_parents_death_where_getppid_does_not(monkeypatch):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent:
        monkeypatch.setattr(os, "getppid", lambda: parent.pid)
        watcher = threading.Thread(target=worker.wait_for_exit, args=[parent.pid], daemon=True)
        watcher.start()
        watcher.join(0.1)
        assert watcher.is_alive()
        parent.kill()
    watcher.join(30)
    assert not watcher.is_alive()


@pytest.mark.slow
def test_the_command_exits_with_neither_pgrep_nor_psutil():
    Path("psutil.py").write_text("raise ImportError('No module named psutil')")
    command = [sys.executable, "-c", "from ecot_framework.cli import main; main()", "compare", "--method", "oracle"]
    command += ["--dataset", "mean-shift", "--replicates", "1", "--jobs", "1"]
    paths = {"PATH": "", "PYTHONPATH": os.pathsep.join([os.getcwd(), os.environ.get("PYTHONPATH", "")])}
    done = subprocess.run(command, env=os.environ | paths, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False)


@pytest.mark.parametrize("count", [3, 7])
def test_the_ticks_of_values_that_move_together_stay_apart(count):
    grid = {"null,non_null": [[100 + 10 * k, 10 + k] for k in range(count)]}
    figure = compare(datasets=["mean-shift", "variance-shift"], grid=grid, replicates=2).figure()
    figure.draw_without_rendering()
    labels = figure.axes[-1].get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert (len(labels), labels[0].get_text()) == (count, "100\n10")
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
