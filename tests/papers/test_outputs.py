"""A tester's outputs reach every form of a result, and the true responses reach only losses and metrics."""

import json
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from tests.support import gaussian, run

pytestmark = pytest.mark.usefixtures("without_warnings_about_rows")
FIRST = ecot.score(symmetry="fixed", name="first")(lambda view, rng: lambda x: x[:, 0])


def giving(**outputs):
    def decide(evidence, rng, pruning):
        for name, function in outputs.items():
            evidence.output(name, function(evidence.p_values))
        return evidence.p_values <= evidence.alpha / len(evidence.p_values)

    return ecot.Tester(name="giving", needs="p-values", run=decide, why="")


TESTER = giving(
    interval=lambda p: np.column_stack([-p, p + np.inf]),
    classes=lambda p: [{"b", "a"} if each < 0.1 else set() for each in p],
    note=lambda p: ["=<script>"] * len(p),
)


@pytest.mark.parametrize(
    "method",
    [
        FIRST,
        ecot.method("ecot-oc", learner="knn"),
        ecot.method("cp-oc", learner="knn", repeats=2),
        ecot.method(FIRST, groups={"test": np.arange(40) % 2, "null": np.arange(500) % 2}),
        ecot.method(FIRST, weights=lambda x: np.ones(len(x))),
        ecot.method(FIRST, clusters={"test": np.arange(40) // 2, "null": 40 + np.arange(500)}),
    ],
    ids=["one score", "a score for each row", "a procedure", "groups", "weights", "clusters"],
)
def test_they_stay_with_their_rows(method):
    result = run(gaussian(0, 500), method, tester=giving(twice=lambda p: 2 * p))
    for each in (result, pickle.loads(pickle.dumps(result)), result.at(0.2)):
        assert np.array_equal(each.outputs["twice"], each.to_frame()["twice"])
        assert each.plan.runs or np.array_equal(each.outputs["twice"], 2 * each.p_values)


def test_intervals_and_sets_are_in_the_table_and_the_page_as_text(tmp_path):
    result = run(gaussian(0, 500), FIRST, tester=TESTER)
    last = result.to_frame().iloc[-1]
    assert last["interval"] == [-last["p_value"], np.inf] and last["classes"] == {"a", "b"}
    result.save_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "interval [-0.001996, inf]" in page and "=&lt;script&gt;" in page and "<script>" not in page


def test_the_command_writes_them_and_selects_by_a_loss(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=600)
    pd.DataFrame({"x": x, "cost": np.where(np.arange(600) < 500, np.clip(-x, 0, 1), np.nan)}).to_csv(
        "rows.csv", index=False
    )

    def command(*flags):
        with ecot.register(FIRST, TESTER):
            return CliRunner().invoke(main, ["run", "rows.csv", "--method", "first", "--seed", "0", *flags])

    flags = ["--response", "cost", "--above", "0", "--set", "tester=giving", "--out", "out.csv", "--json"]
    outputs, written = json.loads(command(*flags).stdout)["outputs"], pd.read_csv("out.csv")
    assert set(written["classes"]) == {"[]", "['a', 'b']"} and set(written["note"]) == {"'=<script>"}
    assert written["interval"][0] == f"[{-written['p_value'][0]}, inf]" and outputs["interval"][0][1] > 1e308

    by_loss = json.loads(command("--loss", "cost", "--json").stdout)
    assert by_loss["error_rate"] == "mean-loss" and np.array(by_loss["rejected"])[x[500:] > 0].all()
    assert "takes the place of" in command("--loss", "cost", "--above", "0").stderr


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"short": lambda p: p[1:]}, "'short' has 39 values for 40 test rows"),
        ({"one": lambda p: 3.0}, "no list of values"),
        ({"p_value": lambda p: p}, "a name of its own"),
    ],
)
def test_a_bad_output_is_named(outputs, message):
    with pytest.raises(ecot.PluginError, match=message):
        run(gaussian(0), FIRST, tester=giving(**outputs))


def mean_response(result, truth, outcome):
    return outcome[result.outputs["twice"] > 0].mean()


RATE = ecot.ErrorRate(name="mean-response", statement="", loss=mean_response)


def test_a_loss_and_a_metric_read_the_outcome():
    def draw(rng, *counts, has_outcome=True):
        drawn = gaussian(rng, *counts)
        return attrs.evolve(drawn, outcome=np.full(len(drawn.truth), 0.07) if has_outcome else None)

    method = ecot.method(FIRST, tester=attrs.evolve(giving(twice=lambda p: 2 * p), controls=RATE))
    options = {"metrics": [mean_response], "grid": {"has_outcome": [True, False]}, "replicates": 2, "n_jobs": 1}
    with pytest.warns(ecot.EcotWarning, match="Give the Draw an outcome"):
        summary = ecot.compare([method], [ecot.Dataset("mine", draw)], **options).summary.set_index("has_outcome")
    assert summary.loc[True, ["rate", "mean_response"]].tolist() == pytest.approx([0.07, 0.07])
    result = run(gaussian(0), method)
    with pytest.raises(ecot.InputError, match=r"outcome has the shape \(3,\) for 40 test rows"):
        result.loss(gaussian(0).truth, [1, 2, 3])
    with pytest.raises(ecot.InputError, match="call its first parameter result"):
        ecot.compare([FIRST], metrics=[lambda rejected, truth, outcome: 0])
