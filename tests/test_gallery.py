"""Each file of the gallery is short, uses only public names, passes `check`, and draws its picture."""

import ast
import re
import runpy
import types

import numpy as np
import pytest
from SCoRE import SCoRE_MDR

import ecot_framework as ecot
from tests.support import ROOT

GALLERY = ROOT / "docs/gallery"
each_file = pytest.mark.parametrize("path", sorted(GALLERY.glob("*.py")), ids=lambda path: path.stem)
# Each takes the summaries of the first method and of the second.
MAIN_EFFECTS = {
    "feedback_lond": lambda lond, own: (own.power > lond.power).all() and own.fdr.max() < 0.1,
    "conditional_martingale": lambda ranks, own: own.missed.max() < 0.1 and own.false_alarms.max() < 0.05,
    "synth_bh": lambda bh, own: (own.power > bh.power + 0.5).all() and 0.1 < own.fdr.max() < 0.2,
    "info_sp": lambda own, plain: plain.rate.max() > 0.2 and (own.rate < 0.1 + 3 * own.rate_se).all(),
    "diverse_selection": lambda bh, own: (own.rarest_share > 1.8 * bh.rarest_share).all(),
    "hierarchical_selection": lambda bh, own: (bh.fdr - 2 * bh.fdr_se > 0.2).any() and own.fdr.max() < 0.2,
}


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
    if path.stem in MAIN_EFFECTS:
        plain, own = (lines.reset_index() for _, lines in comparison.summary.groupby("method", sort=False))
        assert MAIN_EFFECTS[path.stem](plain, own)


def from_the_gallery(name):
    with ecot.register():
        return types.SimpleNamespace(**runpy.run_path(str(GALLERY / f"{name}.py")))


def test_the_deployment_risk_selects_what_the_authors_package_does():
    rng = np.random.default_rng(0)
    test, labelled = rng.normal(size=(2, 200)).round(1)
    losses = np.clip(rng.normal(0.3 - labelled / 3, 0.2), 0, 1)
    result = ecot.from_scores(
        test, labelled, calibration_losses=losses, tester=from_the_gallery("deployment_risk").budget
    )
    theirs = SCoRE_MDR((losses, -labelled), -test, 0.1, gamma=0.1)
    assert 0 < len(theirs) < 200 and np.flatnonzero(result.rejected).tolist() == list(theirs)
