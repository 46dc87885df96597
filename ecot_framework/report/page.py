"""Write a comparison's files."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.files.output import atomic, check_target, write_csv
from ecot_framework.report import figures, latex, tables

_FILES = ("results.sqlite", "summary.csv", "table.tex", "report.html")
# From this many data sets on, the report has mean ranks.
_MANY = 5


def prepare_folder(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Create the folder, and refuse if writing there would replace an input."""
    try:
        (folder / "figures").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}. Choose another.") from None
    inputs = list(inputs)
    for name in _FILES:
        check_target(folder / name, inputs)


def _saved(name: str, figure: Any, folder: Path, taken: set[str]) -> tuple[str, str, float]:
    """Save a figure as PDF, and return its name, its SVG and its width in inches."""
    import matplotlib

    stem = re.sub(r"[^a-z0-9]+", "-", name.lower())[-100:].strip("-")
    stem = f"{stem}-{len(taken)}" if stem in taken else stem
    taken.add(stem)
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings(action="ignore"):
        with atomic(folder / "figures" / f"{stem}.pdf") as path:
            figure.savefig(path, format="pdf", metadata={"CreationDate": None})
        figure.set_layout_engine("none")
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return tables.printable(name), svg.getvalue()[svg.getvalue().index("<svg") :], figure.get_figwidth()


def _of_all(comparison: Any) -> Iterator[tuple[str, Any]]:
    for axis in comparison.axes or [None]:
        yield f"FDR and power by {axis}" if axis else "FDR and power", comparison.figure(axis)
    if comparison.summary["dataset"].nunique() >= _MANY:
        with contextlib.suppress(InputError):
            yield "mean ranks", comparison.rank_figure()


def write_all(comparison: Any, folder: Path) -> None:
    """See `Comparison.save`."""
    import jinja2

    summary, axes = comparison.summary, comparison.axes
    prepare_folder(folder)
    write_csv(folder / "summary.csv", summary.columns, summary.astype(object).where(summary.notna(), "").to_numpy())
    with atomic(folder / "table.tex") as path:
        path.write_text(latex.as_latex(summary, axes), encoding="utf-8")
    taken: set[str] = set()
    of_all, sections = [_saved(*named, folder, taken) for named in _of_all(comparison)], []
    for name, part in summary.groupby("dataset", sort=False):
        timed = [figures.against_time(part, list(summary["method"].unique()))] if part["seconds"].notna().any() else []
        drawn = [_saved(f"{name} time", figure, folder, taken) for figure in timed]
        sections.append((name, tables.as_html(part, axes, comparison.metrics), drawn))
    source = resources.files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(source)
        .render(
            comparison=comparison,
            of_all=of_all,
            sections=sections,
            flagged=summary[summary["flags"] != ""].drop_duplicates(["dataset", "method", "flags"]).to_dict("records"),
        )
    )
    with atomic(folder / "report.html") as path:
        path.write_text(page, encoding="utf-8", errors="replace")
