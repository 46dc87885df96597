"""Rerun the manual's studies, and redraw their tables and pictures.

A page marks the place of a study's table with `<!-- table: STUDY -->` and `<!-- end -->`. A study's picture is
`figures/STUDY.png`, and the numbers that it shows are kept in `summaries/STUDY.csv`. A run that was cut short resumes.
"""

import argparse
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
from pictures import PICTURED, save_picture
from tables import table

import ecot_framework as ecot

STUDIES = Path(__file__).resolve().parent
SUMMARIES = STUDIES / "summaries"
DOCS = STUDIES.parent


def settings_of(study):
    return tomllib.loads((STUDIES / f"{study}.toml").read_text(encoding="utf-8"))


def run(study, folder):
    ecot_command = [sys.executable, "-c", "from ecot_framework.cli import main; main()"]
    plugins = [word for name in ("plugins", "simple", "faults") for word in ("--plugin", STUDIES / f"{name}.py")]
    arguments = ["compare", STUDIES / f"{study}.toml", *plugins, "--out", folder]
    subprocess.run([*ecot_command, *arguments], check=True)


def stop_unless_complete(summary, study):
    """The manual states each study's number of replicates, so nothing may be shown from any other number."""
    wanted = settings_of(study)["replicates"]
    if (summary["replicates"] != wanted).any():
        fewest, most = summary["replicates"].min(), summary["replicates"].max()
        sys.exit(f"{study}.toml asks for {wanted} replicates, and its results have {fewest} to {most}. Run it again.")


def keep_summary(comparison, study):
    columns = ["dataset", "method", *comparison.axes, "alpha", "replicates", "fdr", "fdr_se", "power", "power_se"]
    SUMMARIES.mkdir(exist_ok=True)
    comparison.summary[columns].round(5).to_csv(SUMMARIES / f"{study}.csv", index=False, lineterminator="\n")


def redraw_picture(study):
    """Draw a study's picture from the summary that was kept of it."""
    path = SUMMARIES / f"{study}.csv"
    if not path.exists():
        sys.exit(f"No summary of {study} is kept. The studies with a picture get one when they are run.")
    summary = pd.read_csv(path)
    stop_unless_complete(summary, study)
    axes = list(settings_of(study).get("grid", {}))
    save_picture(summary, axes, study, DOCS / "figures" / f"{study}.png")


def rewrite_tables(comparison, study):
    """Put a study's table between its markers, on each page that has them."""
    for page in sorted(DOCS.rglob("*.md")):
        text = page.read_text(encoding="utf-8")
        if markers := re.search(rf"<!-- table: {study} -->\n(.*?)<!-- end -->", text, re.DOTALL):
            before, after = text[: markers.start(1)], text[markers.end(1) :]
            page.write_text(f"{before}\n{table(comparison, study)}\n{after}", encoding="utf-8")


def redraw(study, folder):
    """Redraw a study's table and its picture from the results in a folder."""
    comparison = ecot.load_comparison(folder)
    stop_unless_complete(comparison.summary, study)
    rewrite_tables(comparison, study)
    if study in PICTURED:
        keep_summary(comparison, study)
        redraw_picture(study)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="the name of a study file; by default, all")
    parser.add_argument(
        "--results", type=Path, default=DOCS.parent / "ecot-results", help="holds a folder of results for each study"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--from-results", action="store_true", help="run nothing, and use the results as they are")
    source.add_argument("--from-summaries", action="store_true", help="run nothing, and redraw only the pictures")
    arguments = parser.parse_args()

    if arguments.from_summaries:
        for study in arguments.studies or sorted(path.stem for path in SUMMARIES.glob("*.csv")):
            redraw_picture(study)
        return
    for study in arguments.studies or sorted(path.stem for path in STUDIES.glob("*.toml")):
        if not arguments.from_results:
            run(study, arguments.results / study)
        redraw(study, arguments.results / study)


if __name__ == "__main__":
    main()
