"""Rerun the manual's studies, and redraw their tables and plots: python docs/studies/redraw.py [STUDY]...

A page marks the place of a study's table with `<!-- table: STUDY -->` and `<!-- end -->`, and shows its plot as
`figures/STUDY.png`. Results are kept in `ecot-results`, so a run that was cut short resumes.
"""

import re
import subprocess
import sys
from pathlib import Path

import ecot_framework as ecot

STUDIES = Path(__file__).resolve().parent
DOCS, RESULTS = STUDIES.parent, STUDIES.parents[1] / "ecot-results"


def estimate(mean, error):
    return f"{mean:.3f} ({error:.3f})".replace("0.", ".")


def table(comparison):
    """Power with its standard error, data sets across, and each method's highest FDR over them."""
    summary, axes = comparison.summary, list(comparison.axes)
    datasets = list(summary["dataset"].unique())
    lines = [[*axes, "method", *datasets, "highest FDR"], ["---"] * (len(axes) + len(datasets) + 2)]
    for place, own in summary.groupby([*axes, "method"], sort=False):
        worst = own.loc[own["fdr"].idxmax()]
        powers = map(estimate, own["power"], own["power_se"])
        lines.append([*map(str, place), *powers, estimate(worst["fdr"], worst["fdr_se"])])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def redraw(name, pages):
    command = [sys.executable, "-c", "from ecot_framework.cli import main; main()", "compare", f"{STUDIES / name}.toml"]
    subprocess.run([*command, "--plugin", STUDIES / "plugins.py", "--out", RESULTS / name], check=True)
    comparison = ecot.load_comparison(RESULTS / name)
    for page in pages:
        text = page.read_text(encoding="utf-8")
        if f"figures/{name}.png" in text:
            comparison.figure().savefig(DOCS / "figures" / f"{name}.png", dpi=130, metadata={"Software": None})
        place = re.search(rf"<!-- table: {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if place:
            page.write_text(f"{text[: place.start(1)]}\n{table(comparison)}\n{text[place.end(1) :]}", encoding="utf-8")


if __name__ == "__main__":
    for study in sys.argv[1:] or sorted(path.stem for path in STUDIES.glob("*.toml")):
        redraw(study, sorted(DOCS.glob("*.md")))
