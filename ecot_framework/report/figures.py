"""A comparison's figures, for print: markers and dashes tell the methods apart, so that colour is never needed."""

import functools
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

from ecot_framework.errors import unknown
from ecot_framework.report.p_values import ALPHA_LINE
from ecot_framework.report.tables import printable

# Names are drawn as they are, never read as mathematics.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_SMALL: Any = {"font.size": 7, "axes.titlesize": 7.5, "axes.linewidth": 0.6}
# The widths, in inches, of one column of a journal and of two.
_COLUMN, _PAGE = 3.4, 7.0
# Okabe and Ito's colours, less the yellow that vanishes on white.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^vP<X>*"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))
_TITLES = {"fdr": "FDR", "power": "power"}

P = ParamSpec("P")


def _styled(draw: Callable[P, Any]) -> Callable[P, Any]:
    @functools.wraps(draw)
    def styled(*arguments: P.args, **options: P.kwargs) -> Any:
        import matplotlib

        with matplotlib.rc_context(STYLE | _SMALL):
            figure = draw(*arguments, **options)
            for ax in figure.axes:
                ax.tick_params(labelsize=6.5, length=2, width=0.6)
            return figure

    return styled


def _new(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _label(name: object, width: int = 30) -> str:
    return textwrap.fill(printable(name), width, max_lines=3, placeholder="...")


def _tick(value: object, axis: str) -> str:
    """Values that move together, as on the axis "null,non_null", stand one above the other."""
    parts = str(value).strip("[]()").split(", ", axis.count(",")) if "," in axis else [value]
    return "\n".join(_label(part, 10) for part in parts)


def _narrowest(summary: Any, axis: str | None, methods: Sequence[str]) -> float:
    """The least width of a panel, in inches, at which its markers and the labels of its ticks stay apart."""
    if axis is None:
        return max(0.8, 0.085 * len(methods))
    ticks = [] if summary[axis].dtype.kind in "fi" else [_tick(value, axis) for value in summary[axis].unique()]
    longest = max((len(line) for tick in ticks for line in tick.split("\n")), default=0)
    return max(1.3, len(ticks) * (0.06 * longest + 0.08))


def _look(k: int) -> dict[str, Any]:
    colour, is_open = _COLOURS[k % len(_COLOURS)], (k + k // len(_MARKERS)) % 2
    return {
        "color": colour,
        "marker": _MARKERS[k % len(_MARKERS)],
        "markerfacecolor": "white" if is_open else colour,
        "markersize": 3.8,
        "markeredgewidth": 0.7,
        "linewidth": 0.8,
        "linestyle": _DASHES[k % len(_DASHES)],
    }


def _add_legend(figure: Any, shown: Sequence[str], methods: Sequence[str], *, lines: bool, alpha: bool) -> None:
    from matplotlib.lines import Line2D

    style: dict[str, Any] = {} if lines else {"linestyle": "none"}
    handles = [Line2D([], [], **_look(methods.index(own)) | style) for own in shown]
    labels = [*map(_label, shown), *["\N{GREEK SMALL LETTER ALPHA}"] * alpha]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(1, min(len(labels), int(figure.get_figwidth() / (0.5 + 0.058 * longest))))
    rows = math.ceil(len(labels) / columns)
    extra = min(rows * 2, sum(label.count("\n") for label in labels))
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.14 * rows + 0.1 * extra)
    handles += [Line2D([], [], **ALPHA_LINE)] * alpha
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=2.6, columnspacing=1
    )


def _panel(ax: Any, part: Any, measure: str, axis: str | None, methods: Sequence[str]) -> None:
    """With no axis, the methods stand side by side in the legend's order."""
    if axis is None:
        part = part.assign(place=part["method"].map(methods.index))
        ax.set(xticks=[], xlim=(-0.8, len(methods) - 0.2))
    elif part[axis].dtype.kind in "fi":
        part = part.assign(place=part[axis]).sort_values("place", kind="stable")
    else:
        places = {value: k for k, value in enumerate(dict.fromkeys(part[axis]))}
        ax.set_xticks(range(len(places)), [_tick(value, axis) for value in places])
        part = part.assign(place=part[axis].map(places))
    # Curves are set a little apart, so that equal values hide nothing.
    step = 0 if axis is None else (part["place"].max() - part["place"].min()) * min(0.008, 0.07 / len(methods))
    for method, own in part.groupby("method", sort=False):
        k = methods.index(method)
        place = own["place"] + step * (k - (len(methods) - 1) / 2)
        ax.errorbar(place, own[measure], 1.96 * own[f"{measure}_se"], elinewidth=0.5, **_look(k))
    if measure == "power":
        ax.set_ylim(-0.04, 1.04)
    elif axis == "alpha":
        ax.plot(part["place"], part["alpha"], zorder=1, **ALPHA_LINE)
    else:
        ax.axhline(part["alpha"].iloc[0], zorder=1, **ALPHA_LINE)
    ax.grid(axis="y", color="#e4e4e4", linewidth=0.4)


@_styled
def overview(
    summary: Any, axes: Sequence[str], methods: Sequence[str], x: str | None = None, width: float | None = None
) -> Any:
    """See `Comparison.figure`."""
    if x is not None and x not in axes:
        raise unknown("axis", x, axes)
    axis = x or next(iter(axes), None)
    rest = [other for other in axes if other != axis]
    parts = list(summary.groupby(["dataset", *rest], sort=False, dropna=False))
    narrowest = _narrowest(summary, axis, methods)
    width = width or (_COLUMN if len(parts) * narrowest <= _COLUMN - 0.5 else _PAGE)
    bands = math.ceil(len(parts) / max(1, int((width - 0.5) / narrowest)))
    columns = math.ceil(len(parts) / bands)
    tall = 1.3 if axis is None else 1.5 + 0.04 * len(methods)
    figure = _new(width, bands * (tall + 1.3))
    grid = figure.subplots(2 * bands, columns, squeeze=False, sharey="row", height_ratios=[0.9, tall] * bands)
    highest = (summary["fdr"] + 1.96 * summary["fdr_se"].fillna(0)).fillna(0).combine(summary["alpha"], max).max()
    for k in range(bands * columns):
        pair = grid[2 * (k // columns) : 2 * (k // columns) + 2, k % columns]
        if k >= len(parts):
            for ax in pair:
                ax.remove()
            continue
        (dataset, *values), part = parts[k]
        for ax, measure in zip(pair, _TITLES, strict=True):
            _panel(ax, part, measure, axis, methods)
            ax.set_ylabel("" if k % columns else _TITLES[measure])
        title = ", ".join([dataset, *(f"{other}={value}" for other, value in zip(rest, values, strict=True))])
        pair[0].set(
            title=_label(title, max(16, int(15 * (width - 0.5) / columns))), ylim=(-0.05 * highest, 1.1 * highest)
        )
        pair[0].tick_params(labelbottom=False)
        pair[1].set_xlabel(printable(axis or "").replace(",", ", "))
    _add_legend(figure, list(summary["method"].unique()), methods, lines=axis is not None, alpha=True)
    return figure


@_styled
def against_time(part: Any, methods: Sequence[str]) -> Any:
    """The power of each method on one data set, against its time."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    figure = _new(_COLUMN, 2.4)
    ax = figure.subplots()
    for method, own in part.groupby("method", sort=False):
        look = _look(methods.index(method)) | {"linestyle": "none"}
        ax.errorbar(own["seconds"], own["power"], 1.96 * own["power_se"], elinewidth=0.5, **look)
    ax.set(xscale="log", xlabel="seconds for one test", ylabel="power", ylim=(-0.04, 1.04))
    ax.set(title=_label(part["dataset"].iloc[0], 45), xlim=(part["seconds"].min() / 2, part["seconds"].max() * 2))
    narrow = part["seconds"].max() < 100 * part["seconds"].min()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if narrow else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    _add_legend(figure, list(part["method"].unique()), methods, lines=False, alpha=False)
    return figure


@_styled
def rank_plot(ranks: Any, methods: Sequence[str]) -> Any:
    """Mean ranks, each with a bar as long as the critical difference."""
    figure, half = _new(_COLUMN, 0.8 + 0.19 * len(ranks)), ranks.attrs["critical difference"] / 2
    ax = figure.subplots()
    for place, (method, rank) in enumerate(ranks.items()):
        ax.errorbar([rank], [place], xerr=half, **_look(methods.index(method)))
    ax.set_yticks(range(len(ranks)), [_label(method, 26) for method in ranks.index])
    ax.set(ylim=(len(ranks) - 0.5, -0.5), xlabel=f"mean rank by power, on {ranks.attrs['sets']} data sets")
    figure.suptitle(f"Bars that do not overlap differ at 5% (critical difference {2 * half:.2f})", fontsize=7)
    return figure
