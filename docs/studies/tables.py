"""The manual's table of each study. `paper.csv` holds the paper's figures.

Each layout takes a comparison and the study's name, and yields the table's header and then its rows, as lists of text.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

PAPER = pd.read_csv(Path(__file__).with_name("paper.csv"))
SIMULATION = "mean-shift"


def number(value, sign=""):
    """Write a number as .123. With sign="+", a positive one gets its sign too."""
    return f"{value:{sign}.3f}".replace("0.", ".").replace("-", "\N{MINUS SIGN}")


def estimate(mean, standard_error, sign=""):
    return f"{number(mean, sign)} ({number(standard_error)})"


def pooled(replicates, column, sign=""):
    """Write the mean of a column over data sets and shares, which are drawn independently, with its standard error."""
    settings = ["dataset", "share"] if "share" in replicates else ["dataset"]
    by_setting = replicates.groupby(settings)[column]
    variance_of_sum = np.square(by_setting.sem()).sum()
    return estimate(by_setting.mean().mean(), np.sqrt(variance_of_sum) / by_setting.ngroups, sign)


def with_gain(comparison):
    """Return the replicates with a column "gain": the power less that of the first method on the same draw."""
    replicates = comparison.replicates
    baseline_power = replicates.groupby(["dataset", "replicate"])["power"].transform("first")
    return replicates.assign(gain=replicates["power"] - baseline_power)


def powers(comparison, study, down=None, across=("dataset",)):
    """Power, with the paper's after a slash where it has one, and the highest error rate of each row.

    `down` names the columns of the summary that tell the table's rows apart, and `across` those for its columns.
    """
    paper_power = PAPER[PAPER["study"] == study].set_index(["dataset", "method"])["power"]
    summary = comparison.summary
    if "tester,pruning" in summary:
        # Only conditional calibration is pruned, so the other testers are named without a pruning.
        names = summary["tester,pruning"].str.strip("[]")
        summary = summary.assign(tester=names.str.replace(r"^(e-bh.*), .*", r"\1", regex=True))
    down = down or [*comparison.axes, "method"]
    row_titles = [name.replace("null,non_null", "nulls, non-nulls") for name in down]
    column_titles = summary[list(across)].drop_duplicates().agg(", ".join, axis=1)
    rate, rate_name = ("rate", "own error rate") if "rate" in summary else ("fdr", "FDR")
    yield [*row_titles, *column_titles, f"highest {rate_name}"]
    for row_names, rows in summary.groupby(down, sort=False):
        cells = [str(name).strip("[]") for name in row_names]
        for row in rows.itertuples():
            cell = estimate(row.power, row.power_se)
            if (row.dataset, row.method) in paper_power.index:
                cell += f" / {number(paper_power[row.dataset, row.method])}"
            cells.append(cell)
        worst = rows.loc[rows[rate].idxmax()]
        yield [*cells, estimate(worst[rate], worst[f"{rate}_se"])]


def gains(comparison, study):
    """Two methods, with data sets down. The last row leaves out the simulation."""
    replicates = with_gain(comparison)
    baseline, method = comparison.summary["method"].unique()
    papers_best = PAPER[PAPER["study"] == "real-data"].groupby("dataset")["power"].max()
    on_real_data = replicates[replicates["dataset"] != SIMULATION]
    yield ["data", baseline, method, "paired gain", f"{method}'s FDR", "the paper's best"]
    for name, rows in [*replicates.groupby("dataset", sort=False), ("**mean of the real sets**", on_real_data)]:
        of_baseline = rows[rows["method"] == baseline]
        of_method = rows[rows["method"] == method]
        yield [
            name,
            pooled(of_baseline, "power"),
            pooled(of_method, "power"),
            pooled(of_method, "gain", "+"),
            pooled(of_method, "fdp"),
            number(papers_best[name]) if name in papers_best else "",
        ]


def changes(comparison, study):
    """Each method's paired change in power from the first, over all data sets and on its worst."""
    yield ["variant", "mean change in power", "on its worst data set"]
    _baseline, *variants = with_gain(comparison).groupby("method", sort=False)
    for method, rows in variants:
        gain_by_dataset = rows.groupby("dataset")["gain"].mean()
        worst = f"{number(gain_by_dataset.min(), '+')}, {gain_by_dataset.idxmin()}"
        yield [method, pooled(rows, "gain", "+"), worst]


def by_share(comparison, study):
    """Means over the real data sets at each share of non-nulls, and the simulation at the lowest."""
    shares = sorted(comparison.summary["share"].unique())
    share_titles = [f"{share:.0%} non-null" for share in shares]
    yield ["method", *share_titles, "both", "FDR", f"{SIMULATION}, {shares[0]:.0%}"]
    for method, rows in comparison.replicates.groupby("method", sort=False):
        real = rows[rows["dataset"] != SIMULATION]
        simulated = rows[(rows["dataset"] == SIMULATION) & (rows["share"] == shares[0])]
        power_by_share = [pooled(real[real["share"] == share], "power") for share in shares]
        yield [method, *power_by_share, pooled(real, "power"), pooled(real, "fdp"), pooled(simulated, "power")]


def errors(comparison, study):
    """The FDR alone at each point of the grid, over all data sets and on the worst."""
    (axis,) = comparison.axes
    yield ["nulls, test rows", "method", "FDR", "on its worst data set"]
    for (sizes, method), rows in comparison.replicates.groupby([axis, "method"], sort=False):
        worst_dataset = rows.groupby("dataset")["fdp"].mean().idxmax()
        on_worst = rows[rows["dataset"] == worst_dataset]
        yield [sizes.strip("[]"), method, pooled(rows, "fdp"), pooled(on_worst, "fdp")]


def clusters(comparison, study):
    """With one row for each patient, it makes no difference whether the clusters are named."""
    summary = comparison.summary.query("visits > 1 or method == 'clusters ignored'")
    yield ["auto", "FDR", "power"]
    for row in summary.itertuples():
        title = f"{row.visits} rows a patient, {row.method}" if row.visits > 1 else "one row a patient"
        yield [title, estimate(row.fdr, row.fdr_se), estimate(row.power, row.power_se)]


def regrets(comparison):
    """For each setting: the power of auto, that of the best simple score, and the paired difference.

    The score that is best in the even replicates is measured in the odd ones, and the other way round.
    """
    for setting, rows in comparison.replicates.groupby(["dataset", *comparison.axes], sort=False):
        power = rows.pivot_table("power", "replicate", "method", sort=False)
        of_auto, is_even = power.pop("auto"), power.index % 2 == 0
        of_best = power[power[is_even].mean().idxmax()].where(~is_even, power[power[~is_even].mean().idxmax()])
        yield setting, of_auto.mean(), of_best.mean(), power.mean().idxmax(), (of_best - of_auto).sem()


def regret(comparison, study):
    """The power of auto and of the best simple score. Where auto loses by over 0.05, that score is named."""
    cells, titles = {}, {}
    for (dataset, *sizes), of_auto, of_best, best, standard_error in regrets(comparison):
        titles[", ".join(map(str, sizes)) or "power"] = None
        cell = f"{of_auto:.2f} / {of_best:.2f}"
        if of_best - of_auto > 0.05:
            cell = f"**{cell}** {best} ({standard_error:.2f})"
        cells.setdefault(dataset, []).append(cell.replace("0.", "."))
    yield ["data", *titles]
    for dataset, row in cells.items():
        yield [dataset, *row]


# The layout of each study that does not use `powers` as it stands.
LAYOUTS = {
    "auto": gains,
    "auto-ablation": changes,
    "auto-ablation-few": changes,
    "auto-all-null": errors,
    "auto-no-labels": by_share,
    "clusters": clusters,
    "default-forest": changes,
    "regret": regret,
    "regret-carpet": regret,
    "regret-faults": regret,
    "regret-response": regret,
    "testers": partial(powers, down=["tester"], across=("method", "dataset")),
    "testers-weighted": partial(powers, down=["tester"]),
}


def table(comparison, study):
    """Return the Markdown table of a comparison, in the layout of the study with this name."""
    layout = LAYOUTS.get(study, powers)
    header, *rows = layout(comparison, study)
    rule = ["---"] * len(header)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, rule, *rows])
