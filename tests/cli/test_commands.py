import json
import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ecot_framework.cli import main
from tests.support import ROOT, data_file, gaussian

QUICK = ["--method", "ecot-bi", "--set", "learner=logistic", "--seed", "0"]
FILES = ["--test", "test.csv", "--null", "null.csv", "--non-null", "non_null.csv"]


def ecot(*arguments, status=0, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    draw = gaussian(0, shift=4)
    parts = {name: pd.DataFrame(getattr(draw, name), columns=list("abc")) for name in ("null", "non_null", "test")}
    for name, part in parts.items():
        part.to_csv(f"{name}.csv", index=False)
    pd.concat([part.assign(y=y) for part, y in zip(parts.values(), ("0", "1", ""), strict=True)]).to_csv(
        "all.csv", index=False
    )


def test_both_forms_and_standard_input_agree():
    three = json.loads(ecot("run", *FILES, *QUICK, "--json").stdout)
    one = json.loads(ecot("run", "all.csv", "--label", "Y", *QUICK, "--json").stdout)
    piped = json.loads(ecot("run", "-", "--label", "y", *QUICK, "--json", input=Path("all.csv").read_bytes()).stdout)
    assert three["p_values"] == one["p_values"] == piped["p_values"]
    assert all(three["rejected"][-10:])
    assert one["columns"] == {"a": "number", "b": "number", "c": "number", "y": "not used: the label"}


def test_output_keeps_ids_as_typed_and_is_plain_csv():
    test = pd.read_csv("test.csv").assign(ID=["007", "1e5", "=cmd()", "é,1", *(f"r{k}" for k in range(36))])
    test.to_csv("test.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    ecot("run", *FILES, *QUICK, "--id", "id", "--out", "out.csv")
    out = pd.read_csv("out.csv", dtype={"ID": str, "rejected": str})
    assert list(out) == ["a", "b", "c", "ID", "p_value", "rejected", "score", "rank", "q_value"]
    assert out["ID"][:4].tolist() == ["007", "1e5", "'=cmd()", "é,1"]
    assert set(out["rejected"][-10:]) == {"true"}
    np.testing.assert_allclose(out["a"], test["a"])


@pytest.mark.parametrize(
    "options",
    [
        ["--method", "ecot-as", "--set", "candidates=[ecot-bi,fullnd]", "--set", "learner=svm", "--set", "purify=0.5"],
        [
            "--method",
            "ecot-as",
            "--set",
            'candidates=[{name="fullnd", learner="knn"}]',
            "--set",
            "null_proportion=storey",
        ],
        [*QUICK, "--set", "weights=estimate", "--set", "pruning=deterministic"],
        [*QUICK, "--set", "reduction=calibration", "--jobs", "1"],
    ],
)
def test_options_are_reachable(options):
    assert "test rows rejected" in ecot("run", *FILES, *options).stdout


def test_weights_from_a_column_and_a_run_without_guarantee():
    for name in ("null", "non_null", "test"):
        pd.read_csv(f"{name}.csv").assign(w=2).to_csv(f"{name}.csv", index=False)
    invalid = ["--set", "weights=w", "--set", "tester=bh", "--set", "allow_invalid=true"]
    output = ecot("run", *FILES, *QUICK, *invalid, "--out", "out.csv").stdout
    assert "effective sample size 60.0" in output
    assert "no guarantee" in output
    assert "no guarantee" in Path("out.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", *FILES, "--alpha", "1.5"], "between 0 and 1"),
        (["run", *FILES, "--method", "ecot"], "Unknown method"),
        (["run", *FILES[:4], "--method", "ecot-bi"], "needs known non-nulls"),
        (["run", "--test", "all.csv", "--null", "null.csv"], "no column 'y'"),
        (["run", "--test", "gone.csv", "--null", "null.csv"], "Cannot read gone.csv"),
        (["run", "all.csv"], "--label"),
        (["run", "all.csv", "--label", "z"], "no column 'z'"),
        (["run", *FILES, "--set", "purify"], "KEY=VALUE"),
        (["run", *FILES, "--out", "./test.csv"], "is an input"),
        (["run", *FILES, "--out", "no/out.csv"], "Cannot write"),
        (["run", *FILES, "--plugin", "gone.py"], "no plugin file"),
        (["explain", "ecot-oc", "--set", "tester=bh"], "no guarantee"),
        (["compare", "--dataset", "nowhere"], "Unknown data set"),
        (["compare", "--dataset", "breast-cancer", "--null", "999"], "the data have 357"),
        (["compare", "--grid", "sizes=1,2"], "takes 'sizes'"),
        (["compare", "all.csv"], "not a TOML study file"),
        (["check", "nothing"], "Unknown name"),
        (["new", "fullnd"], "taken"),
        (["new", "."], "not an empty folder"),
    ],
)
def test_bad_input_gets_a_short_error(arguments, message):
    result = ecot(*arguments, status=2)
    assert message in result.stderr
    assert "Traceback" not in result.output


def test_the_example_shows_what_it_found_against_the_truth():
    assert "Against the truth" in ecot("run", "--seed", "1").stdout


def test_the_frauds_are_found():
    table = pd.read_csv(data_file("creditcard")).sample(frac=1, random_state=0)
    truth = table["outlier"].to_numpy()[2000:] == 1
    table.assign(outlier=table["outlier"].astype(str).where(np.arange(len(table)) < 2000, "")).to_csv(
        "cards.csv.gz", index=False
    )
    found = np.array(
        json.loads(ecot("run", "cards.csv.gz", "--label", "outlier", "--seed", "0", "--json").stdout)["rejected"]
    )
    assert found[truth].mean() > 0.7
    assert (~truth[found]).mean() < 0.2


def test_a_plugin_file_is_listed_checked_and_blamed():
    Path("mine.py").write_text(
        "import ecot_framework as ecot\n@ecot.score(symmetry='joint')\ndef oops(view, rng):\n    return {}['key']\n"
    )
    Path("bad.py").write_text("raise SystemExit")
    listing = json.loads(
        ecot("plugins", "--plugin", "mine.py", "--plugin", "bad.py", "--block", "integ", "--json").stdout
    )
    names = {entry["name"] for entry in listing["methods"]}
    assert "oops" in names
    assert "integ" not in names
    assert listing["broken"][0]["plugin"] == "bad"
    assert "line 4, in oops" in ecot("run", *FILES, "--plugin", "mine.py", "--method", "oops", status=1).stderr
    assert "FAILED" in ecot("check", "oops", "--plugin", "mine.py", status=1).stdout


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_new_plugin_works_in_an_environment_of_its_own():
    """The framework comes from a git URL and a wheel. Only its dependencies are borrowed from this environment."""

    def call(*command):
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    for name in ("ecot_command", "ecot_framework", "plugins"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "."],
    ):
        call("git", "-C", "source", *command)
    venv.create("env", with_pip=False, symlinks=True)
    python, command = str(Path("env/bin/python").absolute()), "env/bin/ecot"
    pip = [sys.executable, "-m", "pip"]
    call(*pip, "wheel", "--no-deps", "--no-build-isolation", f"git+{Path('source').absolute().as_uri()}")
    call(*pip, "--python", python, "install", "--no-deps", *Path().glob("*.whl"))
    shutil.rmtree("source")
    packages = next(Path("env/lib").glob("*/site-packages"))
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    assert "/env/" in call(python, "-c", "import ecot_plugins; print(ecot_plugins.__file__)")

    call(command, "new", "my-score")
    call(*pip, "wheel", "--no-deps", "--no-build-isolation", "./my-score")
    call(*pip, "--python", python, "install", "--no-deps", *Path().glob("ecot_my_score*.whl"))
    assert "my-score" in call(command, "plugins")
    assert all(json.loads(call(command, "run", *FILES, "--method", "my-score", "--json"))["rejected"][-10:])
    installed = ["--method", "ecot-as", "--set", "candidates=installed", "--set", "learner=ridge", "--json"]
    assert "my-score" in json.loads(call(command, "run", *FILES, *installed))["wins"]
    assert "my-score" in call(command, "compare", "--method", "my-score", "--replicates", "2", "--jobs", "1")
    assert "10 passed" in call(python, "-m", "pytest", "my-score")
