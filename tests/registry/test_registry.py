import ast

import pytest

import ecot_framework as ecot
from ecot_framework.registry.plugins import catalogue
from tests.support import ROOT, gaussian, run

GOOD = """
import ecot_framework as ecot

@ecot.score(symmetry="calibration", name="{name}")
def first(view, rng):
    return lambda x: x[:, 0]
"""


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_module", "ModuleNotFoundError"),
        ("import sys; sys.exit(3)", "exited on import, with 3"),
        ("def broken(:", "SyntaxError"),
        (GOOD + "@ecot.hookimpl\ndef ecot_score_builders(config): return [first]", "config"),
        (GOOD + "@ecot.hookimpl\ndef ecot_score_builder(): return [first]", "unknown hook"),
        (GOOD + "@ecot.hookimpl\ndef ecot_testers(): return [first]", "list of Tester"),
        (GOOD + "@ecot.hookimpl\ndef ecot_testers(): return 1 / 0", "ZeroDivisionError"),
        (GOOD.format(name="mine"), "duplicate name: good already has"),
        ("x = 1", "no hook and no builder"),
    ],
)
def test_a_broken_plugin_is_named_and_takes_nothing_down(tmp_path, source, cause):
    (tmp_path / "bad.py").write_text(source)
    (tmp_path / "good.py").write_text(GOOD.format(name="mine"))
    before = ecot.methods()
    with ecot.register(tmp_path / "good.py", tmp_path / "bad.py"):
        with pytest.warns(ecot.EcotWarning, match=f"plugin bad is broken.*{cause}"):
            assert set(ecot.methods()) == {*before, "mine"}
        assert ecot.methods()["fullnd"] is before["fullnd"]
        with pytest.raises(ValueError, match="plugin bad is broken"):
            ecot.method("missing")
    assert "mine" not in ecot.methods()


def test_a_file_plugin_reaches_parallel_workers(tmp_path):
    (tmp_path / "good.py").write_text(GOOD.format(name="mine"))
    with ecot.register(tmp_path / "good.py"):
        assert run(gaussian(0), "mine", n_jobs=2).p_values.tolist() == run(gaussian(0), "mine").p_values.tolist()


def test_blocking(monkeypatch):
    with ecot.register(block=["ecot-selection", "leave-one-out"]):
        assert "ecot-as" not in ecot.methods()
        assert ecot.explain("jackknife", null=10, test=10).fits == 20
    monkeypatch.setenv("ECOT_BLOCK", "cp-oc")
    with pytest.raises(ValueError, match="blocked"):
        ecot.method("cp-oc")


def test_the_bundled_plugins_use_only_public_names():
    assert not catalogue().broken
    for path in (ROOT / "plugins").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self":
                assert not node.attr.startswith("_") or node.attr.startswith("__"), (path, node.attr)
                if getattr(node.value, "id", None) == "ecot":
                    assert node.attr in ecot.__all__, (path, node.attr)
