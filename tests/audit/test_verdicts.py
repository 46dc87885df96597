"""What an audit says: of a plugin that misbehaves, of the sizes and data that it was given, and of what it left out."""

import ast
import re
import subprocess
import sys
import time
from fractions import Fraction

import numpy as np
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from tests.audit import making
from tests.audit.making import (
    a_bet,
    a_calibrator,
    a_rule,
    a_tester,
    bh,
    of_evidence,
    printed_by,
    with_reference,
)
from tests.audit.right import RIGHT
from tests.audit.wrong import WRONG

QUICKLY = {"replicates": 40}


def for_ever(*arguments):
    while True:
        time.sleep(0.01)


def of_each_kind(function):
    score = ecot.score(symmetry="joint", name="mine")(lambda view, rng: function)
    rule = ecot.OnlineRule(name="mine", start=lambda *arguments: function, why="")
    return [a_tester(function), a_calibrator(function), rule, a_bet(function), score]


@pytest.mark.parametrize("kind", range(5), ids=["tester", "calibrator", "rule", "bet", "score"])
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (for_ever, r"it hangs. .* \(at .*py, line \d+\)"),
        (lambda *arguments: 1 / 0, r"raised ZeroDivisionError.* \(at .*py, line \d+\)"),
        (lambda *arguments: np.zeros((2, 3, 4)), "shape|must return"),
    ],
    ids=["hangs", "raises", "wrong shape"],
)
def test_a_plugin_that_misbehaves_gets_a_verdict_that_names_the_cause(kind, function, cause, without_a_new_process):
    audit = ecot.check(of_each_kind(function)[kind], timeout=0.5 if function is for_ever else None, **QUICKLY)
    assert audit.verdict == "not checked" and not audit.ok
    assert re.search(cause, audit.failures[0].message)


def test_a_refutation_is_the_smallest_and_has_its_exact_rate():
    plugin = WRONG["BH on mid-p-values"]
    finding = ecot.check(plugin).failures[0]
    assert finding.counterexample.startswith("1 calibration row and 1 test row, all null")
    assert (finding.rate, finding.bound) == (Fraction(1, 2), 0.25)
    assert printed_by(finding.reproduction, plugin=plugin) == 0.5


def test_a_proof_names_its_sizes_and_a_random_rule_gets_none():
    proof, simulated = (ecot.check(RIGHT[name], **QUICKLY) for name in ("BH", "BH with ties broken at random"))
    assert proof.verdict == "proved by enumeration at some sizes" and "every n + m <= " in repr(proof)
    assert "at no others" in repr(proof) and "could have missed an excess of up to" in repr(proof)
    assert simulated.verdict == "no counterexample found" and "Proved" not in repr(simulated)


def test_a_rule_that_reads_values_gets_no_proof():
    plugin = of_evidence(
        lambda e, rng: (e.p_values <= e.alpha / len(e.p_values)) & (e.scores.test < 50), controls="fwer"
    )
    assert ecot.check(plugin, **QUICKLY).verdict == "no counterexample found"


def test_a_wasteful_rule_is_told_so():
    wasteful, tight = (ecot.check(a_tester(lambda p, a, k=k: bh(p, a / k)), **QUICKLY) for k in (2, 1))
    assert wasteful.ok and "much of its level unused" in wasteful.findings[-1].message
    assert tight.findings[-1].status == "passed"


def test_the_sizes_that_a_plugin_declines_are_named():
    audit = ecot.check(RIGHT["BH with enough nulls"], replicates=200)
    assert audit.ok and "Not checked at (1, 1)" in repr(audit) and "It needs 15 calibration rows" in repr(audit)


def test_an_audit_is_repeatable():
    first, again, other = (repr(ecot.check(RIGHT["the support line"], seed=seed, **QUICKLY)) for seed in (3, 3, 4))
    assert first == again != other


def only_at_777(p, alpha):
    return bh(p, alpha * (3 if len(p) == 777 else 1))


class Tiring:
    def __init__(self):
        self.n_rows = 0

    def __call__(self, p):
        self.n_rows += len(p)
        return 1.0 + (self.n_rows - len(p) + np.arange(len(p)) == 777)


@pytest.mark.parametrize(
    "plugin",
    [
        a_tester(only_at_777),
        with_reference(lambda scores, problem: np.sort(scores)[: 600 if len(scores) == 654 else None]),
        a_rule(lambda alpha, horizon, t, found: (9 if horizon == 777 else 1) * alpha / horizon + 0 * t),
        a_bet(Tiring),
    ],
    ids=["tester", "calibrator", "rule", "bet"],
)
def test_the_users_sizes_are_tried(plugin):
    assert ecot.check(plugin, **QUICKLY).ok
    assert ecot.check(plugin, sizes={"null": 654, "test": 777}, replicates=200).verdict == "refuted"


VALUES = np.random.default_rng(0).choice([-7.0, 0.25, 3.5, 77.0], 900)


def keen_on_77(evidence, rng):
    return evidence.bh() | (evidence.scores.test == 77)


@pytest.mark.parametrize(
    "plugin",
    [of_evidence(keen_on_77), with_reference(lambda s, _: s[(s != 77) | (s.min() != -7)])],
    ids=["tester", "calibrator"],
)
def test_the_users_rows_are_tried(plugin):
    finding = ecot.check(plugin, data=(VALUES[:100], VALUES[100:]), replicates=100).failures[0]
    assert "on your data" in finding.name and "700 nulls" in finding.counterexample
    assert printed_by(finding.reproduction, plugin=plugin, rows=np.roll(VALUES, -100)) > 1.5 * finding.bound


@pytest.mark.parametrize("name", ["lond", "power", "barber-candes"])
def test_every_other_kind_takes_data(name):
    audit = ecot.check(name, data="mean-shift", sizes={"null": 120, "test": 30}, replicates=20)
    assert audit.ok and ("histories" in repr(audit) if name == "power" else "120 nulls" in repr(audit))


@pytest.mark.parametrize(("name", "status"), [("bh", "skipped"), ("lond", "skipped"), ("e-bh", "passed")])
def test_a_shift_in_the_data_is_not_blamed_on_the_plugin(name, status):
    audit = ecot.check(name, data="covariate-shift", replicates=100)
    assert audit.ok and [finding.status for finding in audit.findings if "your data" in finding.name] == [status]


def test_a_score_says_when_it_uses_fewer_rows_than_it_was_given(without_a_new_process):
    score = ecot.score(symmetry="fixed", name="mine")(lambda view, rng: lambda rows: rows[:, 0])
    data = VALUES[:100], VALUES[100:]
    assert "60 nulls" in (cut := repr(ecot.check(score, data=data, replicates=12))) and "give sizes" in cut
    assert "500 nulls" in repr(ecot.check(score, data=data, sizes={"null": 500, "test": 200}, replicates=12))


def test_a_calibrator_gets_the_example_side_data_for_all_rows():
    def by_class(scores, problem):
        assert set(problem.side("class").calibration) <= {0, 1}
        return scores

    assert ecot.check(with_reference(by_class), side={"class": [0, 1]}, **QUICKLY).ok


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sizes": (400, 100)}, "sizes must be a dict"),
        ({"sizes": {"nulls": 400}}, "nulls"),
        ({"sizes": {"test": 0}}, "at least 1"),
        ({"sizes": {"null": 900}, "data": (VALUES[:100], VALUES[100:])}, "at least 1,000 known nulls"),
        ({"timeout": 0}, "above 0"),
        ({"replicates": 0.5}, "whole number"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ecot.InputError, match=message):
        ecot.check("bh", **arguments)


def test_the_command_takes_sizes_and_data_and_its_lines_run_in_a_new_process(tmp_path):
    (tmp_path / "keen.py").write_text(
        "import ecot_framework as ecot\n"
        "def run(evidence, rng, pruning):\n"
        "    return ecot.bh(evidence.p_values, min(0.99, evidence.alpha * (1 + (len(evidence.p_values) == 77))))\n"
        "keen = ecot.Tester(name='keen', needs='positive-dependence', run=run, why='')\n"
    )
    (tmp_path / "rows.csv").write_text("x\n" + "\n".join(map(str, VALUES)))
    command = ["check", "keen", "--plugin", str(tmp_path / "keen.py"), "--replicates", "100"]
    passing = CliRunner().invoke(main, [*command, "--data", str(tmp_path / "rows.csv")])
    assert passing.exit_code == 0 and "drawn from your rows" in passing.stdout and "Checking: " in passing.stderr
    assert "as in null=400,test=1000" in CliRunner().invoke(main, [*command, "--sizes", "null=1,000"]).stderr
    failing = CliRunner().invoke(main, [*command, "--sizes", "null=500,test=77"])
    assert failing.exit_code == 1 and failing.stdout.endswith("Verdict: refuted.\n")
    lines = failing.stdout.split("To reproduce it:")[1].split("\nkeen: ")[0]
    assert float(subprocess.run([sys.executable, "-c", lines], capture_output=True, check=True).stdout) > 0.1


@pytest.mark.slow
def test_a_claim_of_selection_is_refuted_if_the_count_tells_which_row_is_tested(capsys):
    with_a_margin = making.with_reference(lambda s, _: s + np.ptp(s) / 10, yields=["conditional"], selection=True)
    (finding,) = ecot.check(with_a_margin, replicates=40).failures
    assert finding.verdict == "refuted" and "selection=True" in finding.fix
    with ecot.register():
        exec(finding.reproduction, {"plugin": with_a_margin})
    assert len(set(ast.literal_eval(capsys.readouterr().out))) == 2


@pytest.mark.slow
def test_each_refutation_of_a_procedure_has_lines_that_reproduce_it():
    smallest = making.a_procedure(lambda p: p.min(axis=0))
    failures = ecot.check(smallest, replicates=200).failures
    assert "null evidence from runs that disagree" in [finding.name for finding in failures]
    assert all(making.printed_by(finding.reproduction, plugin=smallest) > finding.bound for finding in failures)
