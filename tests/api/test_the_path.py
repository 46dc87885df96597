"""A test goes one short way from its rows to its findings, and every plugin meets the rows in the same order."""

import ast
import importlib
import pickle
import sys
import traceback
from importlib import metadata

import attrs
import numpy as np
import pytest

import ecot_framework as ecot
from ecot_framework.planning.support import validity_of
from tests.support import ROOT, gaussian, run
from tests.validity.test_declarations import FIRST, calibrator, one_score

DRAW = gaussian(0)
LABELLED, RESPONSE = np.vstack([DRAW.null, DRAW.non_null]), np.repeat([0.0, 1.0], [60, 20])
ENTRIES = {
    "conformal_test": lambda tester: run(DRAW, FIRST, tester=tester),
    "from_scores": lambda tester: ecot.from_scores(DRAW.test[:, 0], DRAW.null[:, 0], tester=tester),
    "conformal_select": lambda tester: ecot.conformal_select(
        DRAW.test, LABELLED, RESPONSE, 0.5, method=FIRST, tester=tester
    ),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_tester_is_at_most_four_calls_below_the_users(entry):
    stacks = []

    def recording(evidence, rng, pruning):
        stacks.append([frame.name for frame in traceback.extract_stack()])
        return evidence.bh()

    ENTRIES[entry](ecot.Tester(name="recording", needs="positive-dependence", run=recording, why=""))
    (stack,) = stacks
    assert 1 <= len(stack) - 1 - stack.index(entry) <= 4


def called_during(work):
    """The files and the names of the library's functions that run."""
    called = set()

    def record(frame, event, _):
        if event == "call" and "ecot_framework" in frame.f_code.co_filename:
            called.add((frame.f_code.co_filename.rpartition("ecot_framework")[2][1:], frame.f_code.co_qualname))

    sys.setprofile(record)
    try:
        work()
    finally:
        sys.setprofile(None)
    return called


def test_no_report_reason_or_translation_runs_until_it_is_asked_for():
    def beside_the_path(called):
        return {name for file, name in called if file.startswith(("report", "reasons", "compatibility"))}

    result = run(DRAW, FIRST)
    # These only make the records that keep the call's arguments, its date and its fits.
    keeping = {"Provenance.of_a_call", "Provenance.<lambda>", "__init__"}
    assert beside_the_path(called_during(lambda: run(DRAW, FIRST))) <= keeping
    assert len(beside_the_path(called_during(result.reasons))) > 10


@pytest.mark.parametrize("module", ["ecot_framework.compatibility", "ecot_plugins.compatibility"])
def test_compatibility_patches_nothing(module):
    with open(importlib.import_module(module).__file__, encoding="utf-8") as source:
        tree = ast.parse(source.read())
    imported = {
        name.asname or name.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for name in node.names
    }
    assigned = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
    assert [ast.unparse(node) for node in assigned if ast.unparse(node).partition(".")[0] in imported] == []
    assert "setattr" not in {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def test_a_plugin_takes_from_another_only_what_its_package_offers():
    taken = set()
    for path in (ROOT / "plugins/ecot_plugins").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            package = getattr(node, "module", "").split(".")
            if package[0] == "ecot_plugins" and package[1:2] not in ([], [path.parent.name], ["compatibility"]):
                taken |= {(node.module, name.name) for name in node.names}
    assert len(taken) > 10
    assert [each for each in taken if each[1] not in getattr(importlib.import_module(each[0]), "__all__", ())] == []


def test_the_version_is_no_earlier_releases():
    assert ecot.__version__ == metadata.version("ecot-framework")
    assert ecot.__version__ not in ("0.1.0", "0.2.0")


def refusal(task):
    return None if task.n_test > 1 else "it needs two rows"


def test_the_released_spellings_become_the_same_record():
    released = calibrator(supports=["p-values", "null-proportion"], takes_groups=True, refuses=refusal)
    declared = ecot.Validity(p_values=True, null_proportion=True, groups=True, refuses=refusal)
    read = attrs.asdict(validity_of(released, FIRST))
    assert {name: read[name] for name in attrs.asdict(declared)} == attrs.asdict(declared)
    assert validity_of(calibrator(validity=declared), FIRST) == declared


@pytest.mark.parametrize(("field", "option"), [("weights", {"weights": "estimate"}), ("groups", {"groups": 2})])
def test_a_setting_runs_only_if_its_field_is_set(field, option):
    def explain(**fields):
        with ecot.register(calibrator(validity=ecot.Validity(**fields))):
            method = ecot.method(FIRST, calibrator="mine", weights=option.get("weights"))
            return ecot.explain(method, null=100, test=50, groups=option.get("groups"))

    assert explain(**{field: True}).calibrator == "mine"
    with pytest.raises(ecot.InputError, match=field):
        explain()


def seen_by_a_strangers_tester(n_null, run_calibrator, **declared):
    """The test rows, and the evidence of a plugin's own kind on them."""
    seen = []

    def recording(evidence, rng, pruning):
        seen.append(evidence)
        return evidence.scores.test > 2

    kind = ecot.EvidenceKind(name="own", description="")
    tester = ecot.Tester(name="recording", needs="own", run=recording, why="")
    draw = gaussian(0, null=n_null)
    with ecot.register(kind, tester, calibrator(yields=["own"], run=run_calibrator, **declared)):
        result = run(draw, ecot.method(FIRST, calibrator="mine"))
    np.testing.assert_array_equal(result.rejected, draw.test[:, 0] > 2)
    return draw.test[:, 0], seen[0]


@pytest.mark.parametrize("n_null", [40, 60])
def test_a_strangers_tester_sees_the_users_order_and_nothing_is_taken_for_pairs(n_null):
    given = []

    def recording(problem):
        given.append(one_score(problem))
        return given[0]

    test, evidence = seen_by_a_strangers_tester(n_null, recording, validity=ecot.Validity())
    assert not np.array_equal(given[0].test, test)
    np.testing.assert_array_equal(evidence.scores.test, test)
    np.testing.assert_array_equal(evidence.scores.calibration, given[0].calibration)


def with_marked_partners(problem):
    scores = one_score(problem)
    return ecot.SharedScores(scores.test - 100, scores.test)


@pytest.mark.parametrize("declared", [{"validity": ecot.Validity(pairs=True)}, {}], ids=["declared", "as released"])
def test_partners_stay_with_their_test_rows(declared):
    test, evidence = seen_by_a_strangers_tester(60, with_marked_partners, **declared)
    np.testing.assert_array_equal(evidence.scores.calibration, test - 100)


def test_pairs_of_unequal_lengths_are_refused():
    with pytest.raises(ecot.PluginError, match="declares pairs=True"):
        seen_by_a_strangers_tester(60, one_score, validity=ecot.Validity(pairs=True))


def test_without_a_validity_a_plugins_own_kind_keeps_the_released_order():
    test, evidence = seen_by_a_strangers_tester(60, one_score)
    assert not np.array_equal(evidence.scores.test, test)
    np.testing.assert_array_equal(evidence.scores.test[evidence.order], test)


def test_a_remembered_plan_follows_the_level_the_sizes_and_the_plugins():
    plan = run(DRAW, FIRST).plan
    assert run(gaussian(1), FIRST).plan is plan
    assert run(DRAW, FIRST, alpha=0.3).plan.alpha == 0.3
    assert run(gaussian(1, null=70), FIRST).plan.n_calibration == 70
    assert run(DRAW, FIRST, error_rate="fpr").plan.error_rate == "fpr"
    with ecot.register(calibrator()):
        assert run(DRAW, FIRST).plan.calibrator == "mine"
    assert run(DRAW, FIRST).plan == plan


def test_a_remembered_plan_gives_its_warnings_each_time():
    few = gaussian(0, null=5)
    first, second = (run(few, FIRST).warnings for _ in range(2))
    assert first
    assert first == second


def test_a_pickled_result_has_what_the_summary_and_the_report_read_from_the_rows():
    rng = np.random.default_rng(0)
    null, test = rng.normal(size=(600, 10)), rng.normal(size=(100, 10))
    null[:30] += 2.5
    test[:20] += 2.5
    pickled, kept = (ecot.conformal_test(test, null, alpha=0.05, rng=0) for _ in range(2))
    again = pickle.loads(pickle.dumps(pickled))
    assert len(kept.suspect_nulls) > 20
    assert str(again) == str(kept)
    assert list(again._strongest_rows) == np.argsort(kept.ranks)[:100].tolist()
