"""Draw the pictures of the README and of concepts.md, beside this file."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import ecot_framework as ecot
from ecot_plugins.datasets.bundled import DATASETS

FOLDER = Path(__file__).parent
GREY, BLUE, ORANGE, INK = "#9aa0a8", "#0072b2", "#d55e00", "#1d2127"
ALPHA = 0.2
matplotlib.rcParams.update({"font.size": 10, "axes.spines.top": False, "axes.spines.right": False})


def example():
    """The rows of concepts.md: 99 nulls, and 30 test rows of which the first 8 are non-null."""
    rng = np.random.default_rng(0)
    null = rng.normal(size=(99, 2))
    return null, np.vstack([rng.normal(2.4, size=(8, 2)), rng.normal(size=(22, 2))])


@ecot.score(symmetry="joint")
def from_centre(view, rng):
    centre = np.median(view.pool, axis=0)
    return lambda x: np.linalg.norm(x - centre, axis=1)


def save(figure, name):
    figure.savefig(FOLDER / f"{name}.png", dpi=110, metadata={"Software": None})


def plane(ax, title):
    ax.set(title=title, xticks=[], yticks=[], xlim=(-3.4, 5.2), ylim=(-3.4, 5.2), aspect="equal")
    ax.spines[:].set(visible=True, color="#d5d9df")


def pool_and_score(null, test):
    figure = Figure(figsize=(8.4, 3.1), layout="constrained")
    known, pooled, scored = figure.subplots(1, 3)
    pool = np.vstack([null, test])
    known.plot(*null.T, ".", color=GREY, label="known nulls")
    known.plot(*test.T, "^", color=BLUE, markersize=5, label="test rows")
    known.legend(loc="upper left", frameon=False, handletextpad=0)
    for ax in (pooled, scored):
        ax.plot(*pool.T, ".", color=INK)
    grid = np.stack(np.meshgrid(*[np.linspace(-3.4, 5.2, 200)] * 2), axis=-1)
    distance = np.linalg.norm(grid - np.median(pool, axis=0), axis=-1)
    scored.clabel(scored.contour(grid[..., 0], grid[..., 1], distance, [1, 2, 3, 4, 5], colors=ORANGE, linewidths=1))
    for ax, title in ((known, "What you have"), (pooled, "The pool"), (scored, "A score, built from the pool")):
        plane(ax, title)
    save(figure, "pool")


def ranks(null, test):
    centre = np.median(np.vstack([null, test]), axis=0)
    calibration, scores = (np.linalg.norm(rows - centre, axis=1) for rows in (null, test))
    own = np.sort(scores)[-10]
    above = calibration >= own
    figure = Figure(figsize=(8.4, 2.3), layout="constrained")
    ax = figure.subplots()
    ax.vlines(calibration, 0.75, 1.25, np.where(above, ORANGE, GREY))
    ax.plot(scores, np.zeros(len(scores)), "^", color=BLUE)
    ax.plot([own, own], [0, 1.6], color=INK, linestyle=":")
    count = int(above.sum())
    text = f"{count} of the 99 nulls score at least as high,\nso p = (1 + {count}) / (99 + 1) = {(1 + count) / 100:g}"
    ax.annotate(text, (own, 1.6), (5, 0), textcoords="offset points", va="center")
    ax.set(xlabel="score", ylim=(-0.4, 2.1), yticks=[0, 1], yticklabels=["test rows", "known nulls"])
    ax.spines.left.set_visible(False)
    ax.tick_params(left=False)
    save(figure, "ranks")


def bh_line(result):
    order = np.argsort(result.p_values, kind="stable")[:16]
    rank, p_values, rejected = np.arange(1, 17), result.p_values[order], result.rejected[order]
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.plot(rank, ALPHA * rank / 30, "--", color=ORANGE, label="the BH line, 0.2 r / 30")
    ax.plot(rank[rejected], p_values[rejected], "^", color=BLUE, label="reported")
    ax.plot(rank[~rejected], p_values[~rejected], "^", color=GREY, markerfacecolor="none", label="not reported")
    ax.set(xlabel="rank r of the p-value (the smallest 16 of 30)", ylabel="p-value", xticks=rank[1::2], ylim=(0, None))
    ax.legend(frameon=False)
    save(figure, "bh")


def views():
    """A line for each symmetry. Rows in one box cannot be told apart, and a row outside the boxes is not shown."""
    boxes = {
        "fixed": [],
        "joint": [("pool", 0, 9)],
        "jackknife": [("pool", 0, 5), ("the same pool", 6, 9)],
        "calibration": [("pool", 0, 6), ("others", 6, 9)],
        "set": [("calibration", 0, 5), ("point", 5, 6), ("others", 6, 9)],
        "none": [("calibration, in its given order", 0, 5), ("point", 5, 6), ("others", 6, 9)],
    }
    calls = ["1", "1", "n + m", "m", "m (n + 1)", "m (n + 1)!"]
    figure = Figure(figsize=(8.4, 4), layout="constrained")
    ax = figure.subplots()
    for line, ((name, own), cost) in enumerate(zip(boxes.items(), calls, strict=True)):
        shown = [k for _, start, stop in own for k in range(start, stop)]
        for k in range(9):
            look = {"marker": "o" if k < 5 else "^", "color": INK if k < 5 else ORANGE if k == 5 else BLUE}
            ax.plot(k + 0.5, line, **look, alpha=1 if k in shown else 0.15)
        for label, start, stop in own:
            ax.bar(start + 0.06, 0.7, stop - start - 0.12, line - 0.25, align="edge", color="#eef1f5", edgecolor=GREY)
            ax.text((start + stop) / 2, line + 0.33, label, ha="center", va="center", fontsize=8.5)
        ax.text(-0.2, line + 0.1, f'"{name}"', ha="right", va="center")
        ax.text(9.3, line + 0.1, cost, va="center")
    for place, label in ((2.5, "n calibration rows"), (5.5, "row j"), (7.5, "the other test rows"), (9.85, "fits")):
        ax.text(place, -0.65, label, ha="center", fontweight="bold")
    ax.set(xlim=(-1.6, 10.7), ylim=(5.6, -1))
    ax.set_axis_off()
    save(figure, "views")


def digits():
    """The example of `ecot run --seed 0`."""
    draw = DATASETS[0].draw(np.random.default_rng(0), 400, 100, 950, 50)
    result = ecot.conformal_test(draw.test, draw.null, draw.non_null, rng=0)
    shown = np.argsort(result.p_values, kind="stable")[: result.rejected.sum()]
    figure = Figure(figsize=(8, 2.7), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2, 3], wspace=0.05)
    left.suptitle("A few of 1,000 digits to test.\nThe task is to find the 50 eights.")
    wrong = int((result.rejected & ~draw.truth).sum())
    verdict = f"{wrong} of them, in orange, are other digits." if wrong else "In this run, all of them are eights."
    right.suptitle(f"The {len(shown)} that are reported, at an FDR of 10%.\n{verdict}")
    for side, rows, width in ((left, np.arange(24), 6), (right, shown, 9)):
        for k, ax in enumerate(side.subplots(-(-len(rows) // width), width, gridspec_kw={"hspace": 0}).flat):
            ax.set_axis_off()
            if k < len(rows):
                is_false = side is right and not draw.truth[rows[k]]
                ax.imshow(draw.test[rows[k]].reshape(8, 8), cmap="Oranges" if is_false else "gray_r")
    save(figure, "digits")


if __name__ == "__main__":
    null, test = example()
    pool_and_score(null, test)
    ranks(null, test)
    bh_line(ecot.conformal_test(test, null, method=from_centre, alpha=ALPHA, rng=0))
    views()
    digits()
