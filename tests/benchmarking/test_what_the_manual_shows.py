"""The output and the standings in the README, the manual and a new package are those that the commands give."""

import re
import runpy
import shlex

import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.benchmarking.design import read_design
from ecot_framework.cli import main
from tests.support import ROOT, adbench_folder, blocks


def test_the_manuals_standings_are_the_shipped_ones():
    page = (ROOT / "docs/benchmark.md").read_text(encoding="utf-8")
    with_tables = runpy.run_path(str(ROOT / "docs/studies/standings.py"))["with_tables"]
    assert with_tables(page.replace("| auto | 0", "| auto | 9")) == page, "Run: python docs/studies/standings.py"


def test_so_are_the_readmes_figures():
    summary, design = ecot.benchmark().summary, read_design()
    power = summary.pivot(index=["non_null", "dataset"], columns="method", values="power")
    none, twenty = (power.loc[point].loc[design.held_out] for point in (0, 20))
    new = none.drop(["adbench/thyroid", "adbench/satimage-2"]).mean()
    best = [none.filter(regex=names).mean().max() for names in ("auto", "nonconform", "adadetect|fullnd|cp-oc", "fcnd")]
    figures = [*best, *new[["auto", "nonconform, neighbours"]], *twenty[["auto", "ecot-bi", "cp-bi"]].mean()]
    section = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Figures")[2].partition("## Limits")[0]
    assert re.findall(r"\b0\.\d\d\b", section) == [f"{figure:.2f}" for figure in figures]


def assert_shows_real_output(readme, *further):
    lines = [line for block in blocks(readme, "sh") for line in block.splitlines()]
    commands = [line for line in lines if line.startswith(("ecot check", "ecot benchmark"))]
    for command, shown in zip(commands, blocks(readme, "text"), strict=True):
        run = CliRunner().invoke(main, [*shlex.split(command)[1:], *further])
        assert run.exit_code == 0 and " ".join(shown.replace("...", "").split()) in " ".join(run.stdout.split())


@pytest.mark.slow
def test_the_readmes_three_steps(tmp_path, monkeypatch):
    adbench_folder()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(blocks(ROOT / "README.md", "python")[0])
    assert_shows_real_output(ROOT / "README.md")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["score", "procedure", "tester", "calibrator"])
def test_those_of_a_new_package(kind, tmp_path, monkeypatch):
    adbench_folder()
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(main, ["new", "an-idea", "--kind", kind]).exit_code == 0
    assert_shows_real_output(tmp_path / "an-idea/README.md", "--plugin", "an-idea/src/ecot_an_idea/__init__.py")
