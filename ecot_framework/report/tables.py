"""A comparison's summary as text and as HTML. Users' names stay text in each.

Both take the summary, the names of the axes of its grid, and the names of its further metrics.
"""

import html
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import attrs

from ecot_framework.report import error_rate
from ecot_framework.report.rendering import without_overrides


def printable(text: object) -> str:
    """Return the text as one line with no control characters, which could steer a terminal or break a file."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", without_overrides(str(text)))


@attrs.frozen
class Table:
    """A table as printable text. If it `has_flags`, they are its last column."""

    heading: str
    titles: list[str]
    lines: list[list[str]]
    has_flags: bool


def _estimate(mean: float, standard_error: float = math.nan) -> str:
    if math.isnan(mean):
        return "-"
    if math.isnan(standard_error):
        return f"{mean:.3f}"
    return f"{mean:.3f} ({standard_error:.3f})"


def _own_rate(row: Any) -> str:
    text = f"{row[error_rate.NAME]} {_estimate(row[error_rate.RATE], row[error_rate.RATE_SE])}"
    bound = row[error_rate.BOUND]
    return text if bound == row["alpha"] or math.isnan(bound) else f"{text}, bound {bound:g}"


def _gain(row: Any) -> str:
    if row["method"] == row["baseline"]:
        return "baseline"
    if math.isnan(row["gain"]):
        return "-"
    if math.isnan(row["gain_low"]):
        return f"{row['gain']:+.2f}"
    return f"{row['gain']:+.2f} [{row['gain_low']:+.2f}, {row['gain_high']:+.2f}]"


def _tables(summary: Any, axes: Sequence[str], metrics: Sequence[str]) -> Iterator[Table]:
    for dataset, rows in summary.groupby("dataset", sort=False):
        has_flags = bool(rows["flags"].any())
        has_own_rates = error_rate.has_own_rates(rows)
        rates = [f"{error_rate.FDR_NAME} (s.e.)"]
        if has_own_rates:
            rates.append("own rate (s.e.)")
        titles = ["method", *axes, *rates, "power (s.e.)", "gain [95%]", *metrics, "seconds"]
        if has_flags:
            titles.append("flags")
        lines = []
        for row in rows.to_dict("records"):
            cells = [
                row["method"],
                *(row[axis] for axis in axes),
                _estimate(row["fdr"], row["fdr_se"]),
                *([_own_rate(row)] if has_own_rates else []),
                _estimate(row["power"], row["power_se"]),
                _gain(row),
                *(_estimate(row[metric], row.get(f"{metric}_se", math.nan)) for metric in metrics),
                _estimate(row["seconds"]),
            ]
            if has_flags:
                cells.append(row["flags"])
            lines.append([printable(cell) for cell in cells])
        level = "" if "alpha" in axes else f", alpha={rows['alpha'].iloc[0]:g}"
        n_replicates = (rows["replicates"] + rows["failed"]).max()
        heading = f"{dataset}{level}, {n_replicates} replicates"
        yield Table(printable(heading), [printable(title) for title in titles], lines, has_flags)


def text_table(table: Table) -> str:
    """Return one table in aligned columns."""
    columns = zip(table.titles, *table.lines, strict=True)
    widths = [max(len(cell) for cell in column) for column in columns]
    rule = ["-" * width for width in widths]
    text_lines = [table.heading]
    for cells in (table.titles, rule, *table.lines):
        padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        text_lines.append("  ".join(padded).rstrip())
    return "\n".join(text_lines)


def as_text(summary: Any, axes: Sequence[str], metrics: Sequence[str] = ()) -> str:
    """Return a table for each data set, in aligned columns for a terminal."""
    return "\n\n".join(text_table(table) for table in _tables(summary, axes, metrics))


def _html_row(tag: str, cells: list[str], *, is_flagged: bool = False) -> str:
    start = '<tr class="flagged">' if is_flagged else "<tr>"
    content = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"{start}{content}</tr>"


def html_table(table: Table) -> str:
    """Return one table as HTML."""
    caption = html.escape(table.heading)
    head = _html_row("th", table.titles)
    body = "".join(_html_row("td", cells, is_flagged=table.has_flags and cells[-1] != "") for cells in table.lines)
    return f"<table><caption>{caption}</caption><thead>{head}</thead><tbody>{body}</tbody></table>"


def as_html(summary: Any, axes: Sequence[str], metrics: Sequence[str] = ()) -> str:
    """Return an HTML table for each data set. A row with flags has the class "flagged"."""
    return "".join(html_table(table) for table in _tables(summary, axes, metrics))
