"""A comparison's summary as a table for a paper: data sets across, methods down."""

import math
from collections.abc import Sequence
from typing import Any

from ecot_framework.report import error_rate
from ecot_framework.report.latex_text import escaped
from ecot_framework.report.tables import Table

# The command that sets off a method's power, by its standing.
_EMPHASIS = {"best": r"\textbf", "not significantly worse": r"\underline"}
_ABOVE_ALPHA, _NO_GUARANTEE, _FAILED = r"\dagger", r"\ddagger", r"\S"
_FOOTNOTES = {
    _ABOVE_ALPHA: r"{rate} significantly above {bound}.",
    _NO_GUARANTEE: "No guarantee.",
    _FAILED: "Some replicates failed.",
}
# This many data sets fit across a page, or one fewer if each has a column for the methods' own rates.
# Further ones go into another block below.
_MOST_ACROSS = 4


def _footnote_marks(row: Any) -> list[str]:
    applies = {
        _ABOVE_ALPHA: error_rate.is_flagged(row["flags"]),
        _NO_GUARANTEE: row["guarantee"] == "none",
        _FAILED: row["failed"] > 0,
    }
    return [mark for mark in _FOOTNOTES if applies[mark]]


def _number(value: float) -> str:
    return "--" if math.isnan(value) else f"{value:.3f}"


def _rates_and_power(row: Any, rate_columns: Sequence[str]) -> list[str]:
    """Return the cells of one row of the summary. The row is None where a method was not run."""
    if row is None:
        return ["--"] * (len(rate_columns) + 1)
    rates, power = [_number(row[column]) for column in rate_columns], _number(row["power"])
    if marks := "".join(_footnote_marks(row)):
        rates[-1] += rf"\rlap{{$^{{{marks}}}$}}"
    if emphasis := _EMPHASIS.get(row["standing"]):
        power = f"{emphasis}{{{power}}}"
    return [*rates, power]


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _line_across(text: str, n_columns: int) -> str:
    return _line([rf"\multicolumn{{{n_columns}}}{{l}}{{{text}}}"])


def _notes(summary: Any) -> list[str]:
    """Return the lines under the table, which explain its emphasis and the footnote marks that it uses."""
    notes = [r"\textbf{Best}; \underline{not significantly worse} (paired, 5\%)."]
    largest_error = summary["power_se"].max()
    if not math.isnan(largest_error):
        notes.append(f"Standard errors of power are at most {largest_error:.3f}.")
    used_marks = {mark for row in summary.to_dict("records") for mark in _footnote_marks(row)}
    words = {"rate": error_rate.FDR_NAME, "bound": r"$\alpha$"}
    if error_rate.has_own_rates(summary):
        words = {"rate": "Own rate", "bound": "its bound"}
        for name, rows in summary.groupby(error_rate.NAME, sort=False):
            notes.append(escaped(f"Own rate {name}: {', '.join(rows['method'].unique())}."))
    notes += [f"$^{mark}$ {meaning.format(**words)}" for mark, meaning in _FOOTNOTES.items() if mark in used_marks]
    return notes


def as_latex(summary: Any, axes: Sequence[str]) -> str:
    """Return the summary as one `tabular` that needs no package, with a section for each point of the grid's `axes`."""
    rows = {}
    for row in summary.to_dict("records"):
        point = tuple(row[axis] for axis in axes)
        rows[row["dataset"], point, row["method"]] = row
    datasets = list(summary["dataset"].unique())
    methods = list(summary["method"].unique())
    points = list(dict.fromkeys(point for _, point, _ in rows))
    n_blocks = math.ceil(len(datasets) / (_MOST_ACROSS - 1 if error_rate.has_own_rates(summary) else _MOST_ACROSS))
    n_across = math.ceil(len(datasets) / n_blocks)
    rate_titles = {"fdr": error_rate.FDR_NAME}
    if error_rate.has_own_rates(summary):
        rate_titles[error_rate.RATE] = "own"
    width = len(rate_titles) + 1
    n_columns = 1 + width * n_across

    alignment = "l" + "r" * (width * n_across)
    lines = [rf"\begin{{tabular}}{{{alignment}}}"]
    for start in range(0, len(datasets), n_across):
        block = datasets[start : start + n_across]
        dataset_titles = [rf"\multicolumn{{{width}}}{{c}}{{{escaped(dataset)}}}" for dataset in block]
        column_titles = [*rate_titles.values(), "power"] * len(block)
        lines += [r"\hline", _line(["", *dataset_titles]), _line(["method", *column_titles])]
        for point in points:
            lines.append(r"\hline")
            if axes:
                setting = ", ".join(f"{axis} = {value}" for axis, value in zip(axes, point, strict=True))
                lines.append(_line_across(rf"\textit{{{escaped(setting)}}}", n_columns))
            for method in methods:
                cells = [escaped(method)]
                for dataset in block:
                    cells += _rates_and_power(rows.get((dataset, point, method)), list(rate_titles))
                lines.append(_line(cells))
    lines.append(r"\hline")
    lines += [_line_across(rf"\footnotesize {note}", n_columns) for note in _notes(summary)]
    lines.append(r"\end{tabular}")
    return "\n".join(lines) + "\n"


def of_a_table(table: Table, in_bold: Sequence[str]) -> str:
    """Return any table as a `tabular`. A line is set in bold if its first cell is among `in_bold`."""
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(table.titles) - 1)}}}"]
    lines += [_line_across(escaped(table.heading), len(table.titles)), r"\hline"]
    lines += [_line([escaped(title) for title in table.titles]), r"\hline"]
    for cells in table.lines:
        lines.append(
            _line([rf"\textbf{{{escaped(cell)}}}" if cells[0] in in_bold else escaped(cell) for cell in cells])
        )
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
