"""A comparison's figures, for print: markers and dashes tell the methods apart, so that colour is never needed.

Each takes the rows of a comparison's summary, and `methods`, the titles of all its methods. A method's position in
`methods` fixes its look, which is therefore the same in every figure. Lengths are in inches.
"""

import functools
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

from ecot_framework.errors import unknown
from ecot_framework.report import error_rate
from ecot_framework.report.intervals import error_bars
from ecot_framework.report.p_values import ALPHA_LINE
from ecot_framework.report.rendering import STYLE
from ecot_framework.report.tables import printable

_PRINT_STYLE: Any = {"font.size": 7, "axes.titlesize": 7.5, "axes.linewidth": 0.6}
# The widths of one column of a journal, and of two.
_COLUMN_WIDTH, _PAGE_WIDTH = 3.4, 7.0
# The room left of the panels, for the labels of their vertical axes.
_LEFT_MARGIN = 0.5
# About how wide one character of a label is.
_CHARACTER_WIDTH = 0.06
# A method's name under a panel is cut to this many characters. The legend has more of it.
_LONGEST_METHOD_TICK = 20
_POWER_LIMITS = (-0.04, 1.04)
# Okabe and Ito's colours, less the yellow that vanishes on white.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^vP<X>*"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))
# An axis of the grid is labelled by its name, but for these.
_SIZES_IN_WORDS = {
    "null": "known nulls",
    "non_null": "known non-nulls",
    "test": "test rows",
    "share": "share of non-null test rows",
}

P = ParamSpec("P")


def _in_print_style(draw: Callable[P, Any]) -> Callable[P, Any]:
    """Decorate a function that returns a figure, so that it draws with the small type and thin lines of a journal."""

    @functools.wraps(draw)
    def styled(*arguments: P.args, **options: P.kwargs) -> Any:
        import matplotlib

        with matplotlib.rc_context(STYLE | _PRINT_STYLE):
            figure = draw(*arguments, **options)
            for ax in figure.axes:
                ax.tick_params(labelsize=6.5, length=2, width=0.6)
            return figure

    return styled


def _new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _wrapped(name: object, characters: int = 30) -> str:
    return textwrap.fill(printable(name), characters, max_lines=3, placeholder="...")


def _longest_line(labels: Sequence[str]) -> int:
    return max((len(line) for label in labels for line in label.split("\n")), default=0)


def _is_numeric(column: Any) -> bool:
    return column.dtype.kind in "fi"


def _value_tick(value: object, axis: str) -> str:
    """Label a value of the grid. Values that move together, as on the axis "null,non_null", get a line each."""
    if "," not in axis:
        return _wrapped(value, 10)
    parts = str(value).strip("[]()").split(", ", axis.count(","))
    return "\n".join(_wrapped(part, 10) for part in parts)


def _method_tick(method: str) -> str:
    """Label a method. A long name loses its middle, since variants of one method differ at the end."""
    name = printable(method)
    if len(name) <= _LONGEST_METHOD_TICK:
        return name
    kept = _LONGEST_METHOD_TICK // 2
    return f"{name[: kept - 1]}\N{HORIZONTAL ELLIPSIS}{name[-kept:]}"


def _axis_label(axis: str | None) -> str:
    """Label the horizontal axis. Names that move together get a line each, as their values do."""
    if axis is None:
        return "method"
    names = [printable(name).strip() for name in axis.split(",")]
    return "\n".join(_SIZES_IN_WORDS.get(name, name) for name in names)


def _method_style(position: int) -> dict[str, Any]:
    """Return the colour, marker and dashes of the method at this position."""
    colour = _COLOURS[position % len(_COLOURS)]
    # Filled and hollow markers alternate, and a shape that comes round again has the other filling.
    lap, shape = divmod(position, len(_MARKERS))
    is_hollow = (position + lap) % 2 == 1
    return {
        "color": colour,
        "marker": _MARKERS[shape],
        "markerfacecolor": "white" if is_hollow else colour,
        "markersize": 3.8,
        "markeredgewidth": 0.7,
        "linewidth": 0.8,
        "linestyle": _DASHES[position % len(_DASHES)],
    }


def _add_legend(figure: Any, summary: Any, methods: Sequence[str], *, with_dashes: bool, with_alpha: bool) -> None:
    """Put a legend of the summary's methods under the figure, which grows to make room for it."""
    from matplotlib.lines import Line2D

    handles, labels = [], []
    for method in summary["method"].unique():
        style = _method_style(methods.index(method))
        if not with_dashes:
            style["linestyle"] = "none"
        handles.append(Line2D([], [], **style))
        labels.append(_wrapped(method))
    if with_alpha:
        handles.append(Line2D([], [], **ALPHA_LINE))
        labels.append("\N{GREEK SMALL LETTER ALPHA}")

    entry_width = 0.48 + _CHARACTER_WIDTH * _longest_line(labels)
    n_that_fit = int(figure.get_figwidth() / entry_width)
    n_columns = max(1, min(len(labels), n_that_fit))
    n_rows = math.ceil(len(labels) / n_columns)
    line_breaks = sum(label.count("\n") for label in labels)
    legend_height = 0.1 + 0.14 * n_rows + 0.1 * min(2 * n_rows, line_breaks)
    figure.set_figheight(figure.get_figheight() + legend_height)
    figure.legend(
        handles, labels, loc="outside lower center", ncols=n_columns, frameon=False, handlelength=2.6, columnspacing=1
    )


def _least_panel_width(summary: Any, axis: str | None, methods: Sequence[str]) -> float:
    """Return the least width at which a panel's markers and the labels of its ticks stay apart."""
    if axis is None:
        return max(0.8, 0.125 * len(methods) + 0.15)
    if _is_numeric(summary[axis]):
        return 1.3
    ticks = [_value_tick(value, axis) for value in summary[axis].unique()]
    tick_width = _CHARACTER_WIDTH * _longest_line(ticks) + 0.08
    return max(1.3, len(ticks) * tick_width)


def _set_up_horizontal_axis(ax: Any, rows: Any, axis: str | None, methods: Sequence[str]) -> Any:
    """Set the ticks, and return the rows with a column "position" that says where along the axis each one stands."""
    if axis is None:
        ax.set_xticks(range(len(methods)), [_method_tick(method) for method in methods], rotation=90)
        ax.set_xlim(-0.8, len(methods) - 0.2)
        return rows.assign(position=rows["method"].map(methods.index))
    if _is_numeric(rows[axis]):
        return rows.assign(position=rows[axis]).sort_values("position", kind="stable")
    positions = {value: position for position, value in enumerate(dict.fromkeys(rows[axis]))}
    ax.set_xticks(range(len(positions)), [_value_tick(value, axis) for value in positions])
    return rows.assign(position=rows[axis].map(positions))


def _draw_panel(ax: Any, rows: Any, column: str, axis: str | None, methods: Sequence[str]) -> Any:
    """Draw one column of the summary along an axis of the grid, and return the rows with their positions.

    With no axis, the methods stand side by side. A metric that is a quantile has no error bars.
    """
    rows = _set_up_horizontal_axis(ax, rows, axis, methods)
    # Curves are shifted a little apart, so that equal values hide nothing.
    span = rows["position"].max() - rows["position"].min()
    shift_per_method = 0 if axis is None else span * min(0.008, 0.07 / len(methods))
    middle = (len(methods) - 1) / 2
    for method, curve in rows.groupby("method", sort=False):
        index = methods.index(method)
        positions = curve["position"] + shift_per_method * (index - middle)
        bars = error_bars(curve, column) if f"{column}_se" in curve else None
        ax.errorbar(positions, curve[column], bars, elinewidth=0.5, **_method_style(index))
    if column == "power":
        ax.set_ylim(*_POWER_LIMITS)
    ax.grid(axis="y", color="#e4e4e4", linewidth=0.4)
    return rows


def _draw_bounds(ax: Any, rows: Any, axis: str | None) -> None:
    """Draw alpha, and any other bound, into a panel of error rates. The rows are those that `_draw_panel` returns."""
    if axis == "alpha":
        ax.plot(rows["position"], rows["alpha"], zorder=1, **ALPHA_LINE)
    else:
        ax.axhline(rows["alpha"].iloc[0], zorder=1, **ALPHA_LINE)
    if error_rate.has_own_rates(rows):
        other_bounds = rows[rows[error_rate.BOUND] != rows["alpha"]]
        ax.plot(other_bounds["position"], other_bounds[error_rate.BOUND], "_", color=ALPHA_LINE["color"], markersize=9)


def _error_rate_limits(summary: Any) -> tuple[float, float]:
    """Return limits that show each bound and every interval of the error rate, as far as 1 or the highest rate."""
    column = error_rate.column_of(summary)
    upper_ends = summary[column] + error_bars(summary, column).fillna(0)
    highest = max(upper_ends.fillna(0).clip(upper=max(1, summary[column].max())).max(), summary["alpha"].max())
    if error_rate.has_own_rates(summary):
        highest = max(highest, summary[error_rate.BOUND].fillna(0).clip(upper=1).max())
    return -0.05 * highest, 1.1 * highest


@_in_print_style
def overview(
    summary: Any,
    axes: Sequence[str],
    methods: Sequence[str],
    x: str | None = None,
    width: float | None = None,
    metric: str = "power",
) -> Any:
    """Return a figure with a pair of panels for each setting: the error rate above, and the power below.

    A setting is a data set with one value of each axis but `x`. Pairs that do not fit across go into further rows.

    Args:
        summary: A comparison's summary.
        axes: The names of the axes of its grid.
        methods: The titles of its methods.
        x: The axis to draw along; by default the first, or the methods if there is no grid.
        width: The width of the figure; by default a journal's column if the panels fit, and else its page.
        metric: The column of the summary to draw below.
    """
    if x is not None and x not in axes:
        raise unknown("axis", x, axes)
    axis = x or next(iter(axes), None)
    other_axes = [other for other in axes if other != axis]
    settings = list(summary.groupby(["dataset", *other_axes], sort=False, dropna=False))

    panel_width = _least_panel_width(summary, axis, methods)
    if not width:
        fits_a_column = len(settings) * panel_width <= _COLUMN_WIDTH - _LEFT_MARGIN
        width = _COLUMN_WIDTH if fits_a_column else _PAGE_WIDTH
    most_columns = max(1, int((width - _LEFT_MARGIN) / panel_width))
    n_rows = math.ceil(len(settings) / most_columns)
    n_columns = math.ceil(len(settings) / n_rows)
    title_characters = max(16, int(15 * (width - _LEFT_MARGIN) / n_columns))

    error_height = 0.9
    if axis is None:
        power_height = 1.3
        text_height = 0.55 + _CHARACTER_WIDTH * _longest_line([_method_tick(method) for method in methods])
    else:
        power_height = 1.5 + 0.04 * len(methods)
        text_height = 0.4 + 0.2 * axis.count(",")
    figure = _new_figure(width, n_rows * (error_height + power_height + text_height))
    heights = [error_height, power_height] * n_rows
    panels = figure.subplots(2 * n_rows, n_columns, squeeze=False, sharey="row", height_ratios=heights)
    pairs = list(zip(panels[0::2].flat, panels[1::2].flat, strict=True))

    for (above, below), ((dataset, *values), rows) in zip(pairs, settings, strict=False):
        _draw_bounds(above, _draw_panel(above, rows, error_rate.column_of(summary), axis, methods), axis)
        _draw_panel(below, rows, metric, axis, methods)
        named_values = [f"{other}={value}" for other, value in zip(other_axes, values, strict=True)]
        above.set_title(_wrapped(", ".join([dataset, *named_values]), title_characters))
        above.set_ylim(*_error_rate_limits(summary))
        above.tick_params(labelbottom=False)
        below.set_xlabel(_axis_label(axis))
    for above, below in pairs[::n_columns]:
        above.set_ylabel(_wrapped(error_rate.title_of(summary), 16))
        below.set_ylabel(_wrapped(metric, 20))
    for above, below in pairs[len(settings) :]:
        above.remove()
        below.remove()
    _add_legend(figure, summary, methods, with_dashes=axis is not None, with_alpha=True)
    return figure


@_in_print_style
def against_time(rows: Any, methods: Sequence[str]) -> Any:
    """Return a figure of each method's power against its time, from the summary's rows for one data set."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    figure = _new_figure(_COLUMN_WIDTH, 2.4)
    ax = figure.subplots()
    for method, points in rows.groupby("method", sort=False):
        style = _method_style(methods.index(method)) | {"linestyle": "none"}
        ax.errorbar(points["seconds"], points["power"], error_bars(points, "power"), elinewidth=0.5, **style)
    fastest, slowest = rows["seconds"].min(), rows["seconds"].max()
    ax.set(xscale="log", xlabel="seconds for one test (log scale)", xlim=(fastest / 2, slowest * 2))
    ax.set(ylabel="power", ylim=_POWER_LIMITS, title=_wrapped(rows["dataset"].iloc[0], 45))
    ticks_in_a_decade = (1, 3) if slowest < 100 * fastest else (1,)
    ax.xaxis.set_major_locator(LogLocator(subs=ticks_in_a_decade))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    _add_legend(figure, rows, methods, with_dashes=False, with_alpha=False)
    return figure


@_in_print_style
def rank_plot(ranks: Any, methods: Sequence[str], title: str = "") -> Any:
    """Return a figure of the Series that `mean_ranks` gives. Each rank has a bar as long as the critical difference."""
    critical_difference = ranks.attrs["critical difference"]
    figure = _new_figure(_COLUMN_WIDTH, 0.8 + 0.19 * len(ranks))
    ax = figure.subplots()
    for position, (method, rank) in enumerate(ranks.items()):
        ax.errorbar([rank], [position], xerr=critical_difference / 2, **_method_style(methods.index(method)))
    ax.set_yticks(range(len(ranks)), [_wrapped(method, 26) for method in ranks.index])
    ax.set(ylabel="method", ylim=(len(ranks) - 0.5, -0.5))
    ax.set_xlabel(f"mean rank by power, on {ranks.attrs['sets']} data sets")
    how_to_read = f"Bars that do not overlap differ at 5% (critical difference {critical_difference:.2f})"
    figure.suptitle(f"{title}\n{how_to_read}".strip(), fontsize=7)
    return figure
