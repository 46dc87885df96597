"""The summary as text and HTML. Users' names stay text in each."""

import html
import math
import re
from collections.abc import Sequence
from typing import Any


def printable(text: object) -> str:
    """One line with no control characters, which could steer a terminal or break a file."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", str(text))


def _estimate(mean: float, error: float) -> str:
    return "-" if math.isnan(mean) else f"{mean:.3f}" if math.isnan(error) else f"{mean:.3f} ({error:.3f})"


def _gain(row: Any) -> str:
    if row["method"] == row["baseline"]:
        return "baseline"
    interval = "" if math.isnan(row["gain_low"]) else f" [{row['gain_low']:+.2f}, {row['gain_high']:+.2f}]"
    return "-" if math.isnan(row["gain"]) else f"{row['gain']:+.2f}{interval}"


def blocks(
    summary: Any, axes: Sequence[str], metrics: Sequence[str] = ()
) -> list[tuple[str, list[str], list[list[str]]]]:
    """For each data set: its name, the column titles and the rows, all as text."""
    result = []
    for dataset, part in summary.groupby("dataset", sort=False):
        flagged = bool(part["flags"].any())
        titles = [
            "method",
            *axes,
            "FDR (s.e.)",
            "power (s.e.)",
            "gain [95%]",
            *metrics,
            "seconds",
            *["flags"] * flagged,
        ]
        rows = [
            [
                row["method"],
                *(row[axis] for axis in axes),
                _estimate(row["fdr"], row["fdr_se"]),
                _estimate(row["power"], row["power_se"]),
                _gain(row),
                *(_estimate(row[name], row.get(f"{name}_se", math.nan)) for name in metrics),
                "-" if math.isnan(row["seconds"]) else f"{row['seconds']:.3f}",
                *[row["flags"]] * flagged,
            ]
            for row in part.to_dict("records")
        ]
        level = "" if "alpha" in axes else f", alpha={part['alpha'].iloc[0]:g}"
        heading = f"{dataset}{level}, {(part['replicates'] + part['failed']).max()} replicates"
        result.append((printable(heading), list(map(printable, titles)), [list(map(printable, row)) for row in rows]))
    return result


def as_text(summary: Any, axes: Sequence[str], metrics: Sequence[str] = ()) -> str:
    """Aligned columns for a terminal."""
    tables = []
    for heading, titles, rows in blocks(summary, axes, metrics):
        widths = [max(map(len, column)) for column in zip(titles, *rows, strict=True)]
        lines = [titles, ["-" * width for width in widths], *rows]
        tables.append("\n".join([heading, *("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)]))
    return "\n\n".join(tables)


def as_html(summary: Any, axes: Sequence[str], metrics: Sequence[str] = ()) -> str:
    """A table for each data set."""

    def line(tag: str, cells: list[str], flagged: bool = False) -> str:
        start = '<tr class="flagged">' if flagged else "<tr>"
        return start + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "".join(
        f"<table><caption>{html.escape(heading)}</caption><thead>{line('th', titles)}</thead><tbody>"
        f"{''.join(line('td', row, titles[-1] == 'flags' and bool(row[-1])) for row in rows)}</tbody></table>"
        for heading, titles, rows in blocks(summary, axes, metrics)
    )
