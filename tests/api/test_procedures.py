"""A whole procedure as one plugin."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.audit.judging.statistics import mean_exceeds_one
from ecot_framework.cli import main
from tests.support import gaussian, run

RUNS = [ecot.method("cp-oc", learner="knn"), ecot.method("fullnd", learner="knn")]


def of_e_values(combine, **declaration):
    def function(results, rng):
        """A reason of the author's."""
        return combine(np.array([result.e_values for result in results]))

    return ecot.procedure(**{"runs": RUNS, "yields": "e-values", "level": 0.5, "name": "mine", **declaration})(function)


def of_p_values(factor):
    declare = ecot.procedure(runs=RUNS, yields="positive-dependence")
    return declare(lambda results, rng: np.minimum(factor * np.min([own.p_values for own in results], axis=0), 1))


MEAN = of_e_values(lambda e: e.mean(axis=0))


def test_the_plan_describes_it():
    plan = ecot.explain(of_e_values(np.mean, runs=["cp-oc", "cp-oc", "ecot-oc"]), null=400, non_null=100, test=1000)
    text = " ".join(plan.explain().split())
    assert (plan.fits, plan.tester, [own.alpha for own in plan.runs]) == (4, "e-bh", [0.05] * 3)
    assert "2 times, each from a seed of its own: cp-oc at alpha=0.05, with 200 calibration rows" in text
    assert "mine declares that it yields e-values. A reason of the author's." in text
    assert "bh: it needs positively dependent p-values, which mine does not yield" in text


def test_it_inherits_the_assumptions_the_settings_and_the_modifiers_of_its_runs():
    method = ecot.method(of_e_values(np.mean, runs=["fullnd", "ecot-bi"]), purify=0.5, weights="estimate")
    plan = ecot.explain(method, null=400, non_null=100, test=1000)
    assert (plan.fits, plan.guarantee, plan.calibrator) == (4, "approximate", "weighted")
    assert "density ratio" in plan.assumptions[0]
    assert "past the budget" in ecot.explain(ecot.method("adadetect-enhanced", repeats=20), null=9, test=999).refusal


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (ecot.method(MEAN, tester="conditional"), "the tester conditional is not valid here"),
        (of_e_values(np.mean, yields="conditional"), "only a calibrator can"),
        (of_e_values(np.mean, yields="evalues"), "Did you mean 'e-values'"),
        (of_e_values(np.mean, runs=[ecot.method("ecot-as", criterion="naive")]), "no guarantee"),
        (ecot.method("ecot-as", candidates=[MEAN]), "it is a procedure"),
        (of_e_values(lambda e: -1 - e[0]), "mine returned bad e-values. The e-values are negative at rows 0, 1"),
        (of_e_values(lambda e: e[0, :3]), "mine gave 3 e-values for 40 test rows"),
        (of_e_values(lambda e: 1 / 0), "mine raised ZeroDivisionError"),
    ],
)
def test_a_mistake_is_named(method, message):
    with pytest.raises(ecot.EcotError, match=message):
        run(gaussian(0), method)


def test_one_that_yields_p_values_gets_bh_and_has_e_values():
    result = run(gaussian(0, null=200, shift=5), of_p_values(2), alpha=0.2)
    assert (result.plan.tester, result.rejected[-10:].all()) == ("bh", True)
    assert ecot.e_bh(result.e_values, 0.2).tolist() == result.rejected.tolist()


def test_no_test_rows():
    assert ecot.conformal_test([], gaussian(0).null, method=MEAN).e_values.tolist() == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "ok"),
    [
        (MEAN, True),
        (of_p_values(2), True),
        (of_e_values(lambda e: 1.5 * e.mean(axis=0)), False),
        (of_e_values(lambda e: e.max(axis=0)), False),
        (of_e_values(lambda e: e.prod(axis=0)), False),
        (of_p_values(1), False),
    ],
    ids=["mean", "Bonferroni", "1.5 times", "maximum", "product", "minimum"],
)
def test_the_audit(method, ok):
    audit = ecot.check(method, replicates=12)
    assert audit.ok == ok
    assert all(finding.counterexample and finding.fix for finding in audit.failures)


def test_the_test_of_the_mean_raises_few_false_alarms():
    rng = np.random.default_rng(0)
    assert sum(mean_exceeds_one(rng.exponential(size=400)) for _ in range(2000)) <= 6
    assert all(mean_exceeds_one(rng.exponential(1.5, 400)) for _ in range(20))


def command(*arguments):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.slow
def test_the_scaffold_is_listed_checked_compared_and_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("new", "my-mean", "--kind", "procedure")
    plugin = "--plugin", "my-mean/src/ecot_my_mean/__init__.py"
    assert "passed 7 of 7" in command("check", "my-mean", "--replicates", "12", *plugin)
    with ecot.register(plugin[1]):
        summary = ecot.compare("my-mean", "variance-shift", test=200, replicates=2, n_jobs=1).summary
    assert summary["power"][0] > 0.5
    for side in ("test", "null"):
        pd.DataFrame(getattr(gaussian(0, null=300, shift=6), side), columns=list("abc")).to_csv(side, index=False)
    files = "--test", "test", "--null", "null", "--out", "out.csv"
    found = json.loads(command("run", *files, "--method", "my-mean", "--e-values", "--json", *plugin))
    assert pd.read_csv("out.csv")["e_value"].tolist() == pytest.approx(found["e_values"])
    assert ecot.e_bh(found["e_values"], 0.1).tolist() == found["rejected"]


def test_a_users_entry_takes_the_place_of_a_bundled_one(tmp_path):
    tester = "ecot.Tester(name='e-bh', needs='conditional', run=lambda *_: None, why='Mine.')"
    source = f"import ecot_framework as ecot\nt = {tester}"
    Path(tmp_path / "mine.py").write_text(source)
    listing = command("plugins", "--plugin", str(tmp_path / "mine.py"))
    assert "the tester e-bh of mine takes the place of the bundled one" in listing
    assert "Broken" not in listing
    with ecot.register(tmp_path / "mine.py"):
        assert ecot.explain(ecot.method("fullnd", tester="e-bh"), null=9, test=9).reasons[-1] == "Mine."
