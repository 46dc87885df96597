"""The summary as a table for a paper: data sets across, methods down."""

import math
import re
import unicodedata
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
_MATHS = {
    "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "±": "pm", "\u00d7": "times", "·": "cdot", "→": "to", "∞": "infty",
    "√": "surd", "∈": "in", "∑": "Sigma", "\u2113": "ell",
}  # fmt: skip
_SIGNS = {
    **{sign: f"$\\{name}$" for sign, name in _MATHS.items()},
    **{sign: f"\\{name}{{}}" for sign, name in zip("ßøØæÆłŁ", ("ss", "o", "O", "ae", "AE", "l", "L"), strict=True)},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "\u2212": "$-$", "\u2044": "/", "\u2013": "--", "—": "---", "°": r"$^\circ$", "\u2019": "'", "“": "``", "”": "''",
}  # fmt: skip
_GREEK = {
    "SMALL": "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega",
    "CAPITAL": "gamma delta theta lambda xi pi sigma upsilon phi psi omega",
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_MARKS = {"best": r"\textbf{{{}}}", "not significantly worse": r"\underline{{{}}}"}
_KEY = {
    r"\dagger": r"FDR significantly above $\alpha$.",
    r"\ddagger": "No guarantee.",
    r"\S": "Some replicates failed.",
}
# So many data sets fit across a page. Further ones go into another block below.
_ACROSS = 4


def _character(mark: str) -> str:
    """LaTeX for one character, in ASCII and with no package. One that it has no sign for is given by its code."""
    if mark.isascii():
        return _ESCAPES.get(mark, mark)
    if mark in _SIGNS:
        return _SIGNS[mark]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(mark, ""))
    if greek and (letter := greek[2].lower().replace("lamda", "lambda")) in _GREEK[greek[1]].split():
        return f"$\\{letter.title() if greek[1] == 'CAPITAL' else letter}$"
    base, *accents = list(unicodedata.normalize("NFKD", mark))
    if base.isascii() and base.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    plain = unicodedata.normalize("NFKC", mark)
    return "".join(map(_character, plain)) if plain != mark else f"{{[}}U+{ord(mark):04X}{{]}}"


def _escaped(text: object) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", printable(text))))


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
