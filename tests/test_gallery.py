"""Each file of the gallery is short, uses only public names, passes `check`, and draws its picture."""

import ast
import re
import runpy

import pytest

import ecot_framework as ecot
from tests.support import ROOT

GALLERY = ROOT / "docs/gallery"
each_file = pytest.mark.parametrize("path", sorted(GALLERY.glob("*.py")), ids=lambda path: path.stem)


@each_file
def test_a_stranger_could_have_written_it(path):
    source = path.read_text(encoding="utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert [name for name in imported if name.startswith("ecot")] == ["ecot_framework"]
    assert set(re.findall(r"\becot\.(\w+)", source)) <= set(ecot.__all__)
    assert not [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr.startswith("_")]
    assert len(source.splitlines()) <= 60
    assert f"(gallery/{path.stem}.png)" in (ROOT / "docs/gallery.md").read_text(encoding="utf-8")


@pytest.mark.slow
@each_file
def test_it_passes_check_and_draws_its_picture(path, tmp_path, monkeypatch):
    audits, check = [], ecot.check
    monkeypatch.setattr(ecot, "check", lambda *given, **options: audits.append(check(*given, **options)))
    monkeypatch.chdir(tmp_path)
    with ecot.register():
        comparison = runpy.run_path(str(path), run_name="__main__")["comparison"]
    assert [audit.ok for audit in audits] == [True]
    assert not comparison.summary["failed"].any() and comparison.summary["power"].max() > 0.3
    assert (tmp_path / f"{path.stem}.png").stat().st_size > 10_000
