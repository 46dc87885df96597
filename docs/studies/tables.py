"""How each study is shown in the manual: as rows of a table, or as a plot. `paper.csv` holds the paper's figures."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

PAPER = pd.read_csv(Path(__file__).with_name("paper.csv"))


def number(value, sign=""):
    return f"{value:{sign}.3f}".replace("0.", ".").replace("-", "\N{MINUS SIGN}")


def estimate(mean, error, sign=""):
    return f"{number(mean, sign)} ({number(error)})"


def pooled(replicates, column, sign=""):
    """The mean over data sets and points of the grid, which are drawn independently, with its standard error."""
    cells = replicates.groupby(["dataset", *{"share"} & set(replicates)])[column]
    return estimate(cells.mean().mean(), np.sqrt(np.square(cells.sem()).sum()) / cells.ngroups, sign)


def with_gain(comparison):
    """The replicates, with each one's power less that of the first method on the same draw."""
    replicates = comparison.replicates
    return replicates.assign(
        gain=replicates["power"] - replicates.groupby(["dataset", "replicate"])["power"].transform("first")
    )


def powers(comparison, study, down=None, across=("dataset",)):
    """Power, with the paper's after a slash where it has one, and the highest FDR of each row."""
    paper = PAPER[PAPER["study"] == study].set_index(["dataset", "method"])["power"]
    summary = comparison.summary
    if "tester,pruning" in summary:
        # Only conditional calibration is pruned.
        names = summary["tester,pruning"].str.strip("[]")
        summary = summary.assign(tester=names.str.replace(r"^(e-bh.*), .*", r"\1", regex=True))
    down = down or [*comparison.axes, "method"]
    columns = summary[list(across)].drop_duplicates().agg(", ".join, axis=1)
    yield [*(name.replace("null,non_null", "nulls, non-nulls") for name in down), *columns, "highest FDR"]
    for place, own in summary.groupby(down, sort=False):
        cells = [
            estimate(row.power, row.power_se) + (f" / {number(paper[key])}" if key in paper.index else "")
            for row in own.itertuples()
            for key in [(row.dataset, row.method)]
        ]
        worst = own.loc[own["fdr"].idxmax()]
        yield [*(str(value).strip("[]") for value in place), *cells, estimate(worst["fdr"], worst["fdr_se"])]


def gains(comparison, study):
    """Two methods, with data sets down. The last row leaves out the simulation."""
    replicates, (baseline, method) = with_gain(comparison), comparison.summary["method"].unique()
    best = PAPER[PAPER["study"] == "real-data"].groupby("dataset")["power"].max()
    real = replicates[replicates["dataset"] != "mean-shift"]
    yield ["data", baseline, method, "paired gain", f"{method}'s FDR", "the paper's best"]
    for name, own in [*replicates.groupby("dataset", sort=False), ("**mean of the real sets**", real)]:
        first, second = own[own["method"] == baseline], own[own["method"] == method]
        figures = pooled(first, "power"), pooled(second, "power"), pooled(second, "gain", "+"), pooled(second, "fdp")
        yield [name, *figures, number(best[name]) if name in best else ""]


def changes(comparison, study):
    """Each method's paired change in power from the first, over all data sets and on its worst."""
    yield ["variant", "mean change in power", "on its worst data set"]
    for method, own in list(with_gain(comparison).groupby("method", sort=False))[1:]:
        means = own.groupby("dataset")["gain"].mean()
        yield [method, pooled(own, "gain", "+"), f"{number(means.min(), '+')}, {means.idxmin()}"]


def by_share(comparison, study):
    """Means over the real data sets at each share of non-nulls, and the simulation at the lowest."""
    shares = sorted(comparison.summary["share"].unique())
    yield ["method", *(f"{share:.0%} non-null" for share in shares), "both", "FDR", f"mean-shift, {shares[0]:.0%}"]
    for method, own in comparison.replicates.groupby("method", sort=False):
        real, simulated = own[own["dataset"] != "mean-shift"], own[own["dataset"] == "mean-shift"]
        parts = [*(real[real["share"] == share] for share in shares), real]
        lowest = pooled(simulated[simulated["share"] == shares[0]], "power")
        yield [method, *(pooled(part, "power") for part in parts), pooled(real, "fdp"), lowest]


def errors(comparison, study):
    """The FDR alone at each point of the grid, over all data sets and on the worst."""
    (axis,) = comparison.axes
    yield ["nulls, test rows", "method", "FDR", "on its worst data set"]
    for (sizes, method), own in comparison.replicates.groupby([axis, "method"], sort=False):
        worst = own[own["dataset"] == own.groupby("dataset")["fdp"].mean().idxmax()]
        yield [sizes.strip("[]"), method, pooled(own, "fdp"), pooled(worst, "fdp")]


TABLES = {
    "auto": gains,
    "auto-ablation": changes,
    "auto-all-null": errors,
    "auto-no-labels": by_share,
    "default-forest": changes,
    "testers": partial(powers, down=["tester"], across=("method", "dataset")),
    "testers-weighted": partial(powers, down=["tester"]),
}


def table(comparison, study):
    head, *rows = TABLES.get(study, powers)(comparison, study)
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows])


def plot(comparison, study):
    """The comparison's own figure, with a grey bar at each figure of the paper's."""
    figure, methods = comparison.figure(), list(comparison.summary["method"].unique())
    for dataset, own in PAPER[PAPER["study"] == study].groupby("dataset"):
        above = next(ax for ax in figure.axes if ax.get_title() == dataset)
        place = above.get_subplotspec()
        under = place.get_gridspec()[place.rowspan.stop, place.colspan.start]
        below = next(ax for ax in figure.axes if ax.get_subplotspec() == under)
        for ax, measure in ((above, "fdr"), (below, "power")):
            places = own["method"].map(methods.index)
            ax.hlines(own[measure], places - 0.45, places + 0.45, color="#999999", linewidth=2, zorder=1)
    return figure
