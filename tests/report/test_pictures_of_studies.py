"""docs/studies/redraw.py, on a copy of its folder."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest

from tests.support import ROOT

STUDY = 'replicates = {}\ndatasets = ["mean-shift"]\nmethods = ["oracle"]\n'


@pytest.fixture
def docs(tmp_path):
    shutil.copytree(ROOT / "docs/studies", tmp_path / "docs/studies")
    (tmp_path / "docs/figures").mkdir()
    return tmp_path / "docs"


def redraw(docs, *arguments):
    return subprocess.run([sys.executable, docs / "studies/redraw.py", *arguments], capture_output=True, text=True)


@pytest.mark.slow
def test_a_picture_is_redrawn_from_its_summary_but_never_from_too_few_replicates(docs):
    study, picture, page = docs / "studies/purification.toml", docs / "figures/purification.png", docs / "page.md"
    study.write_text(STUDY.format(3))
    page.write_text("<!-- table: purification -->\n<!-- end -->\n")
    assert redraw(docs, "purification").returncode == 0
    assert "| oracle |" in page.read_text()
    assert pd.read_csv(docs / "studies/summaries/purification.csv")["replicates"].tolist() == [3]

    first_picture = picture.read_bytes()
    picture.unlink()
    shutil.rmtree(docs.parent / "ecot-results")
    assert redraw(docs, "--from-summaries", "purification").returncode == 0
    assert picture.read_bytes() == first_picture

    study.write_text(STUDY.format(4))
    assert "asks for 4 replicates" in redraw(docs, "--from-summaries", "purification").stderr
