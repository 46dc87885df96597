"""Write a comparison's folder: summary.csv, table.tex, the figures and report.html."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.files.output import atomic, check_target, write_csv
from ecot_framework.report import error_rate, figures, latex, standings_words, tables
from ecot_framework.report.rendering import STYLE, as_svg, render
from ecot_framework.report.standings import Standings

_FILES = ("results.sqlite", "summary.csv", "table.tex", "standings.tex", "report.html")
_LEAST_DATASETS_FOR_RANKS = 5


def prepare_folder(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Create the folder. Raise an `InputError` if a file that will be written there is one of the study's `inputs`."""
    try:
        (folder / "figures").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}. Choose another.") from None
    inputs = list(inputs)
    for name in _FILES:
        check_target(folder / name, inputs)


def _save_figure(title: str, figure: Any, folder: Path, used_stems: set[str]) -> tuple[str, str, float]:
    """Save a figure as a PDF, under a name that is not in `used_stems`, and add the name to them.

    Returns:
        What the page needs to show the figure: its title, its SVG and its width in inches.
    """
    import matplotlib

    stem = re.sub(r"[^a-z0-9]+", "-", title.lower())[-100:].strip("-")
    if stem in used_stems:
        stem = f"{stem}-{len(used_stems)}"
    used_stems.add(stem)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        with atomic(folder / "figures" / f"{stem}.pdf") as path:
            figure.savefig(path, format="pdf", metadata={"CreationDate": None})
        # The SVG reuses the layout that was worked out for the PDF, which is the slow part of drawing.
        figure.set_layout_engine("none")
        svg = as_svg(figure)
    return tables.printable(title), svg, figure.get_figwidth()


def _figures_of_standings(standings: Standings, methods: list[str]) -> Iterator[tuple[str, Any]]:
    """Yield the mean ranks in each contest, on all data sets and on each part of them."""
    for contest in (each for each in standings.contests if each.ranked):
        for part in (part for part, sets in contest.sets.items() if len(sets) > 1):
            title = standings_words.title_of(contest, part)
            yield f"mean ranks {title}", figures.rank_plot(contest.mean_ranks(part), methods, title)


def _overall_figures(comparison: Any, standings: Standings | None) -> Iterator[tuple[str, Any]]:
    """Yield the figures that show all the data sets together, each after its title."""
    if standings:
        yield from _figures_of_standings(standings, list(comparison.summary["method"].unique()))
    title = f"{error_rate.title_of(comparison.summary)} and power"
    if not comparison.axes:
        yield title, comparison.figure()
    for axis in comparison.axes:
        yield f"{title} by {axis}", comparison.figure(axis)
    for metric in comparison.metrics:
        yield f"the metric {metric}", comparison.figure(metric=metric)
    if not standings and comparison.summary["dataset"].nunique() >= _LEAST_DATASETS_FOR_RANKS:
        # There are no ranks if too few methods ran on all of the data sets.
        with contextlib.suppress(InputError):
            yield "mean ranks", comparison.rank_figure()


def write_all(comparison: Any, standings: Standings | None, folder: Path) -> None:
    """Write the files of a `Comparison` into the folder. Each is written whole or not at all."""
    summary, axes = comparison.summary, comparison.axes
    prepare_folder(folder)
    blank_where_missing = summary.astype(object).where(summary.notna(), "")
    write_csv(folder / "summary.csv", summary.columns, blank_where_missing.to_numpy())
    with atomic(folder / "table.tex") as path:
        path.write_text(latex.as_latex(summary, axes), encoding="utf-8")
    if standings:
        with atomic(folder / "standings.tex") as path:
            path.write_text(standings_words.as_latex(standings), encoding="utf-8")

    used_stems: set[str] = set()
    overall = [_save_figure(*titled, folder, used_stems) for titled in _overall_figures(comparison, standings)]
    methods = list(summary["method"].unique())
    sections = []
    for dataset, rows in summary.groupby("dataset", sort=False):
        section_figures = []
        timed = rows.dropna(subset="seconds") if standings else rows
        # Shipped results have no times, so a benchmark of one method has none to compare.
        if timed["seconds"].notna().any() and (not standings or timed["method"].nunique() > 1):
            figure = figures.against_time(timed, methods)
            section_figures.append(_save_figure(f"{dataset} time", figure, folder, used_stems))
        sections.append((dataset, tables.as_html(rows, axes, comparison.metrics), section_figures))

    flagged = summary[summary["flags"] != ""].drop_duplicates(["dataset", "method", "flags"])
    if standings:  # They judge the error rates over all data sets, and single flags would arise by chance.
        flagged = flagged[flagged["failed"] > 0]
    page = render(
        "report.html.j2",
        comparison=comparison,
        standings=standings and standings_words.as_html(standings),
        overall_figures=overall,
        sections=sections,
        flagged=flagged.to_dict("records"),
    )
    with atomic(folder / "report.html") as path:
        path.write_text(page, encoding="utf-8", errors="replace")
