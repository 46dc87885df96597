"""Write a comparison's files."""

import io
import re
import warnings
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.files.output import atomic, check_target, write_csv
from ecot_framework.report import figures, tables

_FILES = ("results.sqlite", "summary.csv", "table.tex", "report.html")


def prepare_folder(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Create the folder, and refuse if writing there would replace an input."""
    try:
        (folder / "figures").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}. Choose another.") from None
    inputs = list(inputs)
    for name in _FILES:
        check_target(folder / name, inputs)


def _figures(comparison: Any, part: Any, folder: Path, taken: set[str]) -> list[tuple[str, str]]:
    """Save a data set's figures as PDF, and return each one's name and SVG."""
    import matplotlib

    drawn = []
    methods = list(comparison.summary["method"].unique())
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings(action="ignore"):
        for name, figure in figures.panels(part, comparison.axes, methods):
            stem = re.sub(r"[^a-z0-9]+", "-", name.lower())[-100:].strip("-")
            stem = f"{stem}-{len(taken)}" if stem in taken else stem
            taken.add(stem)
            with atomic(folder / "figures" / f"{stem}.pdf") as path:
                figure.savefig(path, format="pdf", metadata={"CreationDate": None})
            figure.set_layout_engine("none")
            svg = io.StringIO()
            figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
            drawn.append((tables.printable(name), svg.getvalue()[svg.getvalue().index("<svg") :]))
    return drawn


def write_all(comparison: Any, folder: Path) -> None:
    """See `Comparison.save`."""
    import jinja2

    summary, axes = comparison.summary, comparison.axes
    prepare_folder(folder)
    write_csv(folder / "summary.csv", summary.columns, summary.astype(object).where(summary.notna(), "").to_numpy())
    with atomic(folder / "table.tex") as path:
        path.write_text(tables.as_latex(summary, axes), encoding="utf-8")
    taken: set[str] = set()
    sections = [
        (name, tables.as_html(part, axes), _figures(comparison, part, folder, taken))
        for name, part in summary.groupby("dataset", sort=False)
    ]
    source = resources.files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(source)
        .render(
            comparison=comparison,
            sections=sections,
            flagged=summary[summary["flags"] != ""].drop_duplicates(["dataset", "method", "flags"]).to_dict("records"),
        )
    )
    with atomic(folder / "report.html") as path:
        path.write_text(page, encoding="utf-8", errors="replace")
