"""The summary as a table for a paper: data sets across, methods down."""

import math
from collections.abc import Sequence
from typing import Any

from ecot_framework.report.tables import printable

_ESCAPES = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_MARKS = {"best": r"\textbf{{{}}}", "not significantly worse": r"\underline{{{}}}"}
_KEY = {
    r"\dagger": r"FDR significantly above $\alpha$.",
    r"\ddagger": "No guarantee.",
    r"\S": "Some replicates failed.",
}
# So many data sets fit across a page. Further ones go into another block below.
_ACROSS = 4


def _escaped(text: object) -> str:
    return "".join(_ESCAPES.get(mark, mark) for mark in printable(text))


def _flags(row: Any) -> list[str]:
    raised = "FDR above alpha" in row["flags"], row["guarantee"] == "none", row["failed"]
    return [mark for mark, is_raised in zip(_KEY, raised, strict=True) if is_raised]


def _cells(row: Any) -> list[str]:
    if row is None:
        return ["--", "--"]
    fdr, power = ("--" if math.isnan(row[key]) else f"{row[key]:.3f}" for key in ("fdr", "power"))
    flags = rf"\rlap{{$^{{{''.join(_flags(row))}}}$}}" if _flags(row) else ""
    return [fdr + flags, _MARKS.get(row["standing"], "{}").format(power)]


def as_latex(summary: Any, axes: Sequence[str]) -> str:
    """One tabular, which needs no package."""
    records = summary.to_dict("records")
    rows = {(row["dataset"], tuple(row[axis] for axis in axes), row["method"]): row for row in records}
    datasets, points, methods = (list(dict.fromkeys(key[k] for key in rows)) for k in range(3))
    across = math.ceil(len(datasets) / math.ceil(len(datasets) / _ACROSS))
    width = 1 + 2 * across

    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    def spanning(text: str) -> str:
        return line([rf"\multicolumn{{{width}}}{{l}}{{{text}}}"])

    lines = [rf"\begin{{tabular}}{{l{'rr' * across}}}"]
    for start in range(0, len(datasets), across):
        own = datasets[start : start + across]
        lines += [r"\hline", line(["", *(rf"\multicolumn{{2}}{{c}}{{{_escaped(name)}}}" for name in own)])]
        lines += [line(["method", *["FDR", "power"] * len(own)])]
        for point in points:
            setting = ", ".join(f"{axis} = {value}" for axis, value in zip(axes, point, strict=True))
            lines += [r"\hline", *[spanning(rf"\textit{{{_escaped(setting)}}}")] * bool(axes)]
            for method in methods:
                cells = [cell for name in own for cell in _cells(rows.get((name, point, method)))]
                lines.append(line([_escaped(method), *cells]))
    used = {mark for row in records for mark in _flags(row)}
    error = summary["power_se"].max()
    notes = [
        r"\textbf{Best}; \underline{not significantly worse} (paired, 5\%).",
        *([] if math.isnan(error) else [f"Standard errors of power are at most {error:.3f}."]),
        *(f"$^{mark}$ {meaning}" for mark, meaning in _KEY.items() if mark in used),
    ]
    return "\n".join([*lines, r"\hline", *(spanning(rf"\footnotesize {note}") for note in notes), r"\end{tabular}", ""])
