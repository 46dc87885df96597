"""Rerun the manual's studies, and redraw their tables and plots: python docs/studies/redraw.py [STUDY]...

A page marks the place of a study's table with `<!-- table: STUDY -->` and `<!-- end -->`, and shows its plot as
`figures/STUDY.png`. Results are kept in `ecot-results`, so a run that was cut short resumes.
"""

import re
import subprocess
import sys
from pathlib import Path

from layouts import plot, table

import ecot_framework as ecot

STUDIES = Path(__file__).resolve().parent
DOCS, RESULTS = STUDIES.parent, STUDIES.parents[1] / "ecot-results"


def rerun(study):
    command = [
        sys.executable,
        "-c",
        "from ecot_framework.cli import main; main()",
        "compare",
        f"{STUDIES / study}.toml",
    ]
    subprocess.run([*command, "--plugin", STUDIES / "plugins.py", "--out", RESULTS / study], check=True)


def redraw(study):
    comparison = ecot.load_comparison(RESULTS / study)
    for page in sorted(DOCS.glob("*.md")):
        text = page.read_text(encoding="utf-8")
        if f"figures/{study}.png" in text:
            plot(comparison, study).savefig(DOCS / "figures" / f"{study}.png", dpi=130, metadata={"Software": None})
        if place := re.search(rf"<!-- table: {study} -->\n(.*?)<!-- end -->", text, re.DOTALL):
            before, after = text[: place.start(1)], text[place.end(1) :]
            page.write_text(f"{before}\n{table(comparison, study)}\n{after}", encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.stem for path in STUDIES.glob("*.toml")):
        rerun(name)
        redraw(name)
