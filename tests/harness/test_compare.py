import contextlib
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ecot_framework as ecot
from ecot_framework.harness.cells import expand
from ecot_framework.harness.comparison import run_study
from ecot_framework.harness.fingerprint import fingerprint
from ecot_framework.harness.study import KEYS, Study, read_study
from tests.support import ROOT, gaussian

SMALL = {"null": 60, "non_null": 10, "test": 40, "share": 0.25}
FIGURES = ["method", "replicates", "fdr", "fdr_se", "power", "power_se"]
PLUGIN = """
import os, time
import ecot_framework as ecot

def note(name):
    with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as log:
        log.write(name)
    time.sleep(float(os.environ.get("PAUSE", 0)))

@ecot.score(symmetry="joint")
def first(view, rng, power=1):
    note("f")
    return lambda x: x[:, 0] ** power

@ecot.score(symmetry="joint")
def second(view, rng):
    note("s")
    return lambda x: x[:, 1] + rng.normal(size=len(x))

@ecot.score(symmetry="joint")
def flaky(view, rng):
    if rng.random() < 0.5:
        raise RuntimeError("no luck")
    return lambda x: x[:, 0]

@ecot.score(symmetry="joint")
def fatal(view, rng):
    os._exit(1)
"""
COMMAND = [sys.executable, "-c", "from ecot_framework.cli import main; main()", "compare", "--plugin", "mine.py"]
COMMAND += ["--dataset", "mean-shift", "--method", "first", "--method", "second", "--replicates", "20", "--jobs", "1"]
COMMAND += ["--metric", "fdp-90"]
COMMAND += [f"--{key.replace('_', '-')}={value}" for key, value in SMALL.items()]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(PLUGIN)
    Path("calls").touch()
    with ecot.register("mine.py"):
        yield


def compare(methods=("first", "second"), datasets="mean-shift", **options):
    return ecot.compare(methods, datasets, **{"replicates": 20, "n_jobs": 1, **SMALL, **options})


def calls():
    text = Path("calls").read_text()
    Path("calls").write_text("")
    return text.count("f"), text.count("s")


def wait_for_calls(count):
    deadline = time.monotonic() + 120
    while len(Path("calls").read_text()) < count:
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_complete(out):
    columns = [*FIGURES, "fdp-90"]
    pd.testing.assert_frame_equal(
        pd.read_csv(f"{out}/summary.csv")[columns], compare(metrics="fdp-90").summary[columns]
    )


def test_the_figures_are_those_of_a_plain_loop_whatever_else_runs():
    alone, among = compare(["second"]).summary, compare(["oracle", "second", "first"], n_jobs=2).summary
    assert alone[FIGURES].iloc[0].tolist() == among[FIGURES].iloc[1].tolist()
    (cell,), _ = expand(Study().updated({"methods": "second", "datasets": "mean-shift", **SMALL}))
    draws = [(cell.sampler.draw(k), cell.sampler.method_seed(k)) for k in range(20)]
    power = [
        ecot.conformal_test(d.test, d.null, d.non_null, method="second", rng=seed).rejected[d.truth].mean()
        for d, seed in draws
    ]
    assert alone[["power", "power_se"]].iloc[0].tolist() == pytest.approx(
        [np.mean(power), np.std(power, ddof=1) / 20**0.5]
    )
    assert among["gain"][1] == pytest.approx(among["power"][1] - among["power"][0])
    assert among["gain_low"][1] < among["gain"][1] < among["gain_high"][1] < 0


@pytest.mark.slow
def test_only_what_is_new_or_changed_is_run():
    def run(methods=("first", "second"), **changes):
        study = Study().updated({"methods": methods, "datasets": "rows.csv", "replicates": 3, **SMALL, **changes})
        with ecot.register("mine.py"):
            run_study(study, Path("out"), 1, None)
        return calls()

    draw = gaussian(0, test_null=100, test_non_null=30)
    table = pd.DataFrame(draw.test, columns=list("abc")).assign(outlier=draw.truth)
    table.to_csv("rows.csv", index=False)
    assert run() == (3, 3)
    assert run(replicates=5) == (2, 2)
    Path("mine.py").write_text("# A comment moves every line.\n" + PLUGIN.replace("x[:, 1]", "x[:, 2]"))
    assert run([{"name": "first", "power": 3}, "first", "second"]) == (3, 3)
    table.assign(a=table["a"] + 1).to_csv("rows.csv", index=False)
    assert run(["first"]) == (3, 0)


def test_a_fingerprint_follows_helpers_and_is_the_same_in_another_process():
    def version(constant):
        space = {"__name__": "__main__", "ecot": ecot}
        exec(
            f"K = {constant}\ndef helper(): return K\n@ecot.score(symmetry='joint')\ndef f(v, r): return helper()",
            space,
        )
        return fingerprint(space["f"])

    assert version(1) == version(1) != version(2)
    code = (
        "from ecot_framework.harness.cells import expand; from ecot_framework.harness.study import Study; "
        "print([cell.key for cell in expand(Study().updated({'datasets': 'mean-shift'}))[0]])"
    )
    keys = [
        subprocess.check_output([sys.executable, "-c", code], env={**os.environ, "PYTHONHASHSEED": s}) for s in "12"
    ]
    assert keys[0] == keys[1]


@pytest.mark.slow
@pytest.mark.parametrize("blow", [pytest.param(signal.SIGINT, marks=pytest.mark.slow), signal.SIGKILL])
def test_a_study_resumes_after_it_is_stopped(blow):
    process = subprocess.Popen([*COMMAND, "--out", "out"], env={**os.environ, "PAUSE": "0.1"})
    wait_for_calls(8)
    process.send_signal(blow)
    assert process.wait() != 0
    calls()
    assert 0 < len(ecot.load_comparison("out").replicates) < 40
    subprocess.run([*COMMAND, "--out", "out"], check=True)
    assert 0 < sum(calls()) <= 34
    assert_complete("out")


@pytest.mark.slow
def test_a_study_resumes_after_a_full_disk():
    import resource

    def tiny_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (41_000, 41_000))

    full = subprocess.run(
        [*COMMAND, "--out", "out", "--replicates", "200"], preexec_fn=tiny_disk, capture_output=True, text=True
    )
    assert (full.returncode, "run the same command again" in full.stderr) == (1, True)
    assert "Traceback" not in full.stderr
    assert sum(calls()) > 5
    subprocess.run([*COMMAND, "--out", "out"], check=True)
    assert sum(calls()) < 40
    assert_complete("out")


@pytest.mark.slow
def test_two_runs_share_a_folder():
    both = [subprocess.Popen([*COMMAND, "--out", "out"], env={**os.environ, "PAUSE": "0.02"}) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    with contextlib.closing(sqlite3.connect("out/results.sqlite")) as database:
        checks = "PRAGMA integrity_check", "PRAGMA user_version", "SELECT COUNT(*) FROM results"
        assert [database.execute(query).fetchone()[0] for query in checks] == ["ok", 1, 40]
    assert_complete("out")


@pytest.mark.parametrize("statement", ["PRAGMA application_id = 1162039124; PRAGMA user_version = 2", "SELECT 1"])
def test_a_newer_or_foreign_database_is_left_alone(statement):
    Path("out").mkdir()
    with contextlib.closing(sqlite3.connect("out/results.sqlite")) as database:
        database.executescript(f"CREATE TABLE t (x); {statement}")
    before = Path("out/results.sqlite").read_bytes()
    with pytest.raises(ecot.InputError, match="another program" if "SELECT" in statement else "format version 2"):
        compare(out="out")
    assert Path("out/results.sqlite").read_bytes() == before


def test_failures_are_shown_and_the_rest_go_on():
    with pytest.warns(ecot.EcotWarning, match="flaky, fatal, ecot-bi failed"):
        summary = compare(["flaky", "fatal", "first", "ecot-bi"], replicates=6, non_null=0, n_jobs=2).summary
    assert 0 < summary["failed"][0] < 6
    assert summary["failed"][1:].tolist() == [6, 0, 6]
    assert (summary["failed"] + summary["replicates"] == 6).all()
    for error, cause in zip(
        summary["error"], ("no luck", "killed its worker", "", "needs known non-nulls"), strict=True
    ):
        assert cause in error


def test_a_death_among_quick_replicates_costs_only_its_own():
    def now_and_then(fail):
        def builder(view, rng):
            if rng.random() < 0.02:
                fail(1)
            return lambda x: x[:, 0]

        return ecot.score(symmetry="joint", name="rarely")(builder)

    with pytest.warns(ecot.EcotWarning, match="failed"):
        dying, raising = (compare([now_and_then(fail)], replicates=100, n_jobs=1) for fail in (os._exit, next))
    assert 0 < dying.summary["failed"][0] == raising.summary["failed"][0]
    assert dying.replicates["fdp"].equals(raising.replicates["fdp"])


def test_a_broken_fdr_and_a_missing_guarantee_are_flagged():
    oracle = {"name": "oracle", "weights": "true"}
    methods = {"plain": "oracle", "weighted": oracle, "bh": {**oracle, "tester": "bh", "allow_invalid": True}}
    summary = compare(methods, "covariate-shift", null=400, test=200, replicates=40).summary
    assert summary["flags"].tolist() == ["FDR above alpha", "", "no guarantee"]
    labels = compare([{"name": "first", "null_proportion": "labels"}], replicates=1, grid={"non_null": [20, 60]})
    assert labels.summary["flags"].tolist() == ["", "assumes equal class shares"]


def test_a_grid_crosses_sizes_levels_and_options():
    Path("study.toml").write_text(
        'replicates = 2\ndatasets = ["mean-shift"]\n[[methods]]\nname = "first"\n'
        '[grid]\n"null,non_null" = [[20, 5], [40, 10]]\nalpha = [0.1, 0.2]\nsignal = [1, 2]\npower = [1, 3]\n'
    )
    cells, _ = expand(read_study(Path("study.toml")))
    assert len({cell.key for cell in cells}) == 16
    last = cells[-1]
    assert (last.sampler.counts[:2], last.alpha, last.sampler.options, last.builder.options) == (
        (40, 10),
        0.2,
        {"signal": 2},
        {"power": 3},
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "docs/studies").glob("*.toml")), ids=lambda path: path.stem)
def test_the_manuals_studies_can_be_planned(path):
    if not os.environ.get("ECOT_DATA"):
        pytest.skip("needs ECOT_DATA")
    with ecot.register(*(path.with_name(f"{name}.py") for name in ("plugins", "simple", "faults"))):
        cells, _ = expand(read_study(path))
    assert [cell.refusal for cell in cells] == [None] * len(cells)


SCALARS = st.sampled_from(["1", "0", "-3", "0.5", "nan", "true", '"fullnd"', '"mean-shift"', '""', "1979-05-27"])
NAMES = st.sampled_from(
    ["name", "title", "null", "alpha", "signal", "purify", "learner", "train", "weights", '"null,test"']
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=2).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(NAMES, inner, max_size=2).map(
            lambda d: "{" + ", ".join(f"{k} = {v}" for k, v in d.items()) + "}"
        )
    ),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from([*KEYS, "typo"]), VALUES, max_size=2))
@example({"options": "{null = nan}"})
def test_any_study_file_is_planned_or_refused_clearly(entries):
    entries = {"methods": '["first"]', "datasets": '["mean-shift"]', **entries}
    Path("study.toml").write_text("\n".join(f"{key} = {value}" for key, value in entries.items()))
    try:
        study = read_study(Path("study.toml"))
        assert study.replicates >= 1
        assert all(0 < cell.alpha < 1 for cell in expand(study)[0])
    except ecot.EcotError as error:
        assert len(str(error)) > 20


@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker():
    distributed = pytest.importorskip("distributed")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )

    def dask(*arguments):
        return subprocess.Popen([sys.executable, "-m", "dask", *arguments, *local], env={**os.environ, "PAUSE": "0.15"})

    processes = [dask("scheduler", "--port", str(port))]
    processes += [dask("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with distributed.Client(address, timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
        processes.append(subprocess.Popen([*COMMAND, "--out", "out", "--scheduler", address]))
        wait_for_calls(8)
        processes[1].kill()
        assert processes[-1].poll() is None
        assert processes[-1].wait(120) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert_complete("out")


def test_the_report_works_offline_and_names_stay_text():
    name = '=<img src=x onerror="document.title=1"> $\\frac$ 50% a_b'
    comparison = compare(
        {name: "first", "oracle": "oracle"},
        {"</h2><script>": "mean-shift"},
        grid={"signal": [1, 2]},
        replicates=3,
        out="out",
    )
    assert pd.read_csv("out/summary.csv")["method"][0] == "'" + name
    assert r"\$\textbackslash{}frac\$ 50\% a\_b" in Path("out/table.tex").read_text()
    assert [path.read_bytes()[:4] for path in Path("out/figures").iterdir()] == [b"%PDF"] * 2
    assert "<img" not in comparison._repr_html_()

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, requests = browser.new_page(viewport={"width": 375, "height": 700}, offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(Path("out/report.html").absolute().as_uri())
        assert len(requests) == 1
        assert page.locator("img, script").count() == 0
        assert page.locator("svg").count() == 2
        assert name in page.inner_text("table")
        assert "Seed 0" in page.inner_text("footer")
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        browser.close()
