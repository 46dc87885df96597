"""One result as a page. Its size does not grow with the number of rows, and users' text stays text."""

import io
import math
import warnings
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.files.output import atomic, check_target
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, take
from ecot_framework.report.figures import STYLE
from ecot_framework.report.tables import printable

MOST_ROWS = 200
_MOST_COLUMNS = 30
_LONGEST = 160
_GREY, _BLUE = "#8a8f98", "#0072b2"


@attrs.frozen(eq=False)
class View:
    """What the page shows: a `Result` with its summary, its `JointScore`, its ids and its strongest rows' cells."""

    result: Any
    headline: str
    facts: Mapping[str, str]
    joint: Any
    ids: Any
    cells: Mapping[int, Mapping[str, str]]


def _short(value: object) -> str:
    if isinstance(value, float | np.floating):
        digits = 6 if abs(float(value)) < 1e6 else 15
        return "" if np.isnan(value) else f"{value:.{digits}g}"
    text = printable("" if value is None else value)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


def strongest(p_values: Array, scores: Array, count: int) -> Array:
    """The positions of the first ranks, in order, without sorting all rows."""
    cut = np.partition(p_values, count - 1)[count - 1] if len(p_values) > count else np.inf
    rows = np.flatnonzero(p_values <= cut)
    return rows[np.lexsort([-scores[rows], p_values[rows]])[:count]]


@attrs.frozen(eq=False)
class Cells(Mapping[int, Mapping[str, str]]):
    """A copy of the first columns of a few rows, by position. They are put into words only when a page is made."""

    _positions: list[int]
    _names: list[str]
    _rows: Rows

    @classmethod
    def of(cls, rows: Rows, positions: Array) -> "Cells":
        """From a frame, a matrix or texts. Images have no columns to show."""
        if is_frame(rows):
            own: Rows = rows.iloc[positions, :_MOST_COLUMNS]
            return cls(positions.tolist(), list(map(str, own.columns)), own)
        own = take(rows, positions)
        if own.ndim == 1:
            return cls(positions.tolist(), ["text"], np.array(list(map(_short, own)), object)[:, None])
        own = own[:, :_MOST_COLUMNS] if own.ndim == 2 else own.reshape(len(own), math.prod(own.shape[1:]))[:, :0]
        return cls(
            positions.tolist(), list(map(str, range(own.shape[1]))), own.toarray() if is_sparse(own) else own.copy()
        )

    def __getitem__(self, position: int) -> Mapping[str, str]:
        if position not in self._positions:
            raise KeyError(position)
        place = self._positions.index(position)
        row = (
            [self._rows.iloc[place, k] for k in range(len(self._names))] if is_frame(self._rows) else self._rows[place]
        )
        return {_short(name): _short(cell) for name, cell in zip(self._names, row, strict=True)}

    def __iter__(self) -> Any:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)


def _table(view: View) -> tuple[list[str], list[list[str]], list[bool]]:
    """The reported rows from the strongest, or the ten strongest rows if none is reported."""
    result = view.result
    rows = np.flatnonzero(result.rejected) if result.rejected.any() else strongest(result.p_values, result.scores, 10)
    rows = rows[np.argsort(result.ranks[rows])][:MOST_ROWS]
    named = getattr(view.ids, "name", None)
    columns: dict[str, Any] = {
        "rank": result.ranks[rows],
        _short(named or "row"): rows if view.ids is None else view.ids[rows],
    }
    figures = {"p-value": result.p_values, "q-value": result.q_values, "score": result.scores}
    columns |= {title: [f"{value:.3g}" for value in own[rows]] for title, own in figures.items() if own is not None}
    if result.groups is not None:
        columns["group"] = result.groups[rows]
    cells = [view.cells.get(row, {}) for row in rows.tolist()]
    names = list(dict.fromkeys(name for own in cells for name in own))
    lines = [
        [*map(_short, line), *(own.get(name, "") for name in names)]
        for *line, own in zip(*columns.values(), cells, strict=True)
    ]
    return [*columns, *names], lines, result.rejected[rows].tolist()


def _scores_figure(ax: Any, view: View) -> str:
    if view.joint is None or not np.isfinite(view.joint.test).any():
        ax.hist(view.result.p_values, np.linspace(0, 1, 21), color=_BLUE)
        ax.set(xlabel="p-value", ylabel="test rows")
        return "The p-values. Those of null rows are spread evenly, so an excess near 0 points to non-null rows."
    sides = [own[np.isfinite(own)] for own in (view.joint.calibration, view.joint.test)]
    low, high = np.quantile(np.concatenate(sides), [0.001, 0.999]).clip(-1e150, 1e150)
    edges = np.linspace(low, max(high, low + 1e-9 * max(1, abs(low))), 41)
    shares = [np.histogram(own.clip(low, high), edges)[0] / max(1, len(own)) for own in sides]
    ax.stairs(shares[0], edges, fill=True, color=_GREY, alpha=0.5, label="known nulls")
    ax.stairs(shares[1], edges, color=_BLUE, linewidth=1.6, label="test rows")
    ax.set(xlabel="score", ylabel="share of the rows")
    ax.legend(frameon=False)
    return (
        "The scores of the known nulls beside those of the test rows. An excess on the right points to non-null rows."
    )


def _bound_figure(ax: Any, view: View) -> str:
    result = view.result
    found, m = int(result.rejected.sum()), len(result.rejected)
    counts = np.unique(np.linspace(1, min(m, max(2 * found, 50)), 80).astype(int))
    order = np.argsort(result.ranks)
    ax.plot(counts, [100 * result.fdp_bound(order[:count]) for count in counts], color=_BLUE)
    if found:
        ax.axvline(found, color=_GREY, linestyle="--", label=f"{found:,} reported")
        ax.legend(frameon=False)
    ax.set(xlabel="rows taken, from the strongest", ylabel="at most this % are null", ylim=(0, 102), xlim=(0, None))
    return "With 90% confidence the whole curve holds at once, so you may choose where to stop after looking at it."


def _figures(view: View) -> list[tuple[str, str]]:
    """Each figure's SVG and its caption."""
    import matplotlib
    from matplotlib.figure import Figure

    drawn = []
    painters = [_scores_figure] if view.result.why_no_bound else [_scores_figure, _bound_figure]
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        for paint in painters if len(view.result.rejected) else ():
            figure, svg = Figure(figsize=(4.6, 2.8), layout="constrained"), io.StringIO()
            caption = paint(figure.subplots(), view)
            figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
            drawn.append((svg.getvalue()[svg.getvalue().index("<svg") :], caption))
    return drawn


def as_html(view: View, *, whole_page: bool = False) -> str:
    """The view, as a page or as a part of a notebook."""
    import jinja2

    source = resources.files(__package__).joinpath("findings.html.j2").read_text(encoding="utf-8")
    titles, lines, rejected = _table(view)
    return (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(source)
        .render(
            view=view,
            result=view.result,
            plan=view.result.plan,
            found=int(view.result.rejected.sum()),
            titles=titles,
            lines=list(zip(lines, rejected, strict=True)),
            figures=_figures(view),
            whole_page=whole_page,
        )
    )


def write_page(view: View, target: Path) -> None:
    """Write the page whole, or not at all."""
    check_target(target, ())
    page = as_html(view, whole_page=True)
    try:
        with atomic(target) as path:
            path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. It was left as it was.") from None
