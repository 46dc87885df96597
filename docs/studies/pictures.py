"""The manual's picture of each study, drawn from its summary. The pictures are read about 700 pixels wide."""

import math

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from tables import PAPER

from ecot_framework.report.figures import overview
from ecot_framework.report.intervals import error_bars
from ecot_framework.report.p_values import ALPHA_LINE

# The studies that have a picture.
PICTURED = ("purification", "real-data", "sample-size", "signal")
WIDTH_IN_PIXELS = 1050
OUR_MARK = {"color": "#0072b2", "marker": "o", "markersize": 3.5}
PAPERS_MARK = {"color": "#8a8f98", "marker": "|", "markersize": 10, "markeredgewidth": 2, "linestyle": "none"}
DOT_STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "axes.spines.left": False}


def draw_dots(ax, rows, paper_rows, column, methods):
    """Draw a column of one data set's summary, with a line for each method: our interval, and the paper's figure."""
    ax.plot(paper_rows[column], paper_rows["method"].map(methods.index), **PAPERS_MARK)
    lines = rows["method"].map(methods.index)
    ax.errorbar(rows[column], lines, xerr=error_bars(rows, column), linestyle="none", elinewidth=1.2, **OUR_MARK)
    ax.set_yticks(range(len(methods)), methods)
    ax.set_ylim(len(methods) - 0.4, -0.6)
    ax.tick_params(left=False, labelleft=False)
    ax.grid(color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)


def dot_plot(summary, paper):
    """Return a figure with the methods down the side, and a pair of panels for each data set, two pairs across."""
    methods = list(summary["method"].unique())
    datasets = list(summary["dataset"].unique())
    alpha = summary["alpha"].iloc[0]
    highest_fdr = max(alpha, (summary["fdr"] + error_bars(summary, "fdr")).max())
    n_rows = math.ceil(len(datasets) / 2)
    row_height = 0.8 + 0.165 * len(methods)
    figure = Figure(figsize=(7, n_rows * row_height + 0.35), layout="constrained")
    figure.get_layout_engine().set(hspace=0.06)
    # The narrow third column is a gap between the pairs.
    grid = figure.add_gridspec(n_rows, 5, width_ratios=[3, 2, 0.35, 3, 2])

    for position, dataset in enumerate(datasets):
        grid_row, side = divmod(position, 2)
        power_ax = figure.add_subplot(grid[grid_row, 3 * side])
        fdr_ax = figure.add_subplot(grid[grid_row, 3 * side + 1])
        rows = summary[summary["dataset"] == dataset]
        paper_rows = paper[paper["dataset"] == dataset]
        draw_dots(power_ax, rows, paper_rows, "power", methods)
        draw_dots(fdr_ax, rows, paper_rows, "fdr", methods)
        power_ax.set_title(dataset, loc="left", fontsize=10, fontweight="bold")
        power_ax.set(xlabel="power", xlim=(-0.05, 1.05), xticks=[0, 0.5, 1], xticklabels=["0", "0.5", "1"])
        power_ax.tick_params(labelleft=side == 0)
        fdr_ax.set(xlabel="FDR", xlim=(-0.08 * highest_fdr, 1.08 * highest_fdr))
        fdr_ax.set_xticks([0, alpha], ["0", f"{alpha:g}"])
        fdr_ax.axvline(alpha, **ALPHA_LINE)

    legend = {f"mean of {summary['replicates'].min()} replicates, with its 95% interval": Line2D([], [], **OUR_MARK)}
    if len(paper):
        legend["the paper's figure"] = Line2D([], [], **PAPERS_MARK)
    legend["\N{GREEK SMALL LETTER ALPHA}"] = Line2D([], [], **ALPHA_LINE)
    figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=len(legend), frameon=False)
    return figure


def save_picture(summary, axes, study, path):
    """Draw the summary of the study with this name into a PNG: as curves along the `axes` of its grid, or as dots."""
    if axes:
        # At this width, the small type that the report has for print is legible on a screen.
        figure = overview(summary, axes, list(summary["method"].unique()), width=5.2)
    else:
        with matplotlib.rc_context(DOT_STYLE):
            figure = dot_plot(summary, PAPER[PAPER["study"] == study])
    figure.savefig(path, dpi=WIDTH_IN_PIXELS / figure.get_figwidth(), metadata={"Software": None})
