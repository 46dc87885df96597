"""Draw the pictures of the README and of concepts.md, beside this file. They are read about 700 pixels wide."""

import math
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import ecot_framework as ecot
from ecot_plugins.datasets.bundled import DATASETS

FOLDER = Path(__file__).parent
GREY, BLUE, ORANGE, INK = "#9aa0a8", "#0072b2", "#d55e00", "#1d2127"
ALPHA = 0.2
# The range of each of the example's two features.
LIMITS = (-3.4, 5.2)
matplotlib.rcParams.update({"font.size": 11, "axes.spines.top": False, "axes.spines.right": False})


def example():
    """Return the rows of concepts.md: 99 nulls, and 30 test rows of which the first 8 are non-null."""
    rng = np.random.default_rng(0)
    null = rng.normal(size=(99, 2))
    test_non_null = rng.normal(2.4, size=(8, 2))
    test_null = rng.normal(size=(22, 2))
    return null, np.vstack([test_non_null, test_null])


def distance_from_centre(rows, pool):
    return np.linalg.norm(rows - np.median(pool, axis=0), axis=-1)


@ecot.score(symmetry="joint")
def from_centre(view, rng):
    return lambda rows: distance_from_centre(rows, view.pool)


def save(figure, name):
    figure.savefig(FOLDER / f"{name}.png", dpi=110, metadata={"Software": None})


def draw_pool(null, test):
    """Show the known nulls and the test rows, the same rows as one pool, and the contours of a score."""
    pool = np.vstack([null, test])
    figure = Figure(figsize=(8.4, 3.25), layout="constrained")
    given_ax, pool_ax, score_ax = figure.subplots(1, 3, sharey=True)
    given_ax.plot(*null.T, ".", color=GREY, label="known nulls")
    given_ax.plot(*test.T, "^", color=BLUE, markersize=5, label="test rows")
    given_ax.legend(loc="lower right", fontsize=10, handletextpad=0, borderpad=0.2, borderaxespad=0.2, labelspacing=0.1)
    pool_ax.plot(*pool.T, ".", color=INK)
    score_ax.plot(*pool.T, ".", color=INK)

    steps = np.linspace(*LIMITS, 200)
    x, y = np.meshgrid(steps, steps)
    scores = distance_from_centre(np.stack([x, y], axis=-1), pool)
    levels = [1, 2, 3, 4, 5]
    contours = score_ax.contour(x, y, scores, levels, colors=ORANGE, linewidths=1)
    # The labels stand to the lower right of the centre, where few rows hide them.
    centre, direction = np.median(pool, axis=0), np.array([0.87, -0.5])
    score_ax.clabel(contours, manual=[centre + level * direction for level in levels[1:]])

    titles = {given_ax: "What you have", pool_ax: "The pool", score_ax: "A score, built from the pool"}
    for ax, title in titles.items():
        ax.set(title=title, xlabel="first feature", xlim=LIMITS, ylim=LIMITS, xticks=[-2, 0, 2, 4], aspect="equal")
        ax.spines[:].set(visible=True, color="#d5d9df")
    given_ax.set(ylabel="second feature", yticks=[-2, 0, 2, 4])
    save(figure, "pool")


def draw_ranks(null, test):
    """Show all the scores on one axis, with the p-value of the test row that has the tenth highest."""
    pool = np.vstack([null, test])
    null_scores, test_scores = distance_from_centre(null, pool), distance_from_centre(test, pool)
    chosen_score = np.sort(test_scores)[-10]
    is_as_high = null_scores >= chosen_score
    count = int(is_as_high.sum())
    p_value = (1 + count) / (len(null) + 1)

    figure = Figure(figsize=(8.4, 2.3), layout="constrained")
    ax = figure.subplots()
    ax.vlines(null_scores, 0.75, 1.25, np.where(is_as_high, ORANGE, GREY))
    ax.plot(test_scores, np.zeros(len(test)), "^", color=BLUE)
    ax.plot([chosen_score, chosen_score], [0, 1.7], color=INK, linestyle=":")
    text = f"{count} of the 99 nulls score at least as high,\nso p = (1 + {count}) / (99 + 1) = {p_value:g}"
    ax.annotate(text, (chosen_score, 1.7), (5, 0), textcoords="offset points", va="center")
    ax.set(xlabel="score: the distance from the centre of the pool", ylim=(-0.4, 2.1))
    ax.set_yticks([0, 1], ["test rows", "known nulls"])
    ax.spines.left.set_visible(False)
    ax.tick_params(left=False)
    save(figure, "ranks")


def draw_bh_line(null, test):
    """Show the smallest p-values against the Benjamini-Hochberg line."""
    result = ecot.conformal_test(test, null, method=from_centre, alpha=ALPHA, rng=0)
    smallest = np.argsort(result.p_values, kind="stable")[:16]
    p_values, rejected = result.p_values[smallest], result.rejected[smallest]
    rank = np.arange(1, len(smallest) + 1)

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.plot(rank, ALPHA * rank / len(test), "--", color=ORANGE, label="the BH line, 0.2 r / 30")
    ax.plot(rank[rejected], p_values[rejected], "^", color=BLUE, label="reported")
    ax.plot(rank[~rejected], p_values[~rejected], "^", color=GREY, markerfacecolor="none", label="not reported")
    ax.set(xlabel="rank r of the p-value (the smallest 16 of 30)", xticks=rank[1::2])
    ax.set(ylabel="p-value", ylim=(0, None), yticks=[0, 0.05, 0.1, 0.15, 0.2])
    ax.legend(frameon=False)
    save(figure, "bh")


def draw_views():
    """Show a line for each symmetry. Rows in one box cannot be told apart, and a row outside the boxes is hidden."""
    # Five calibration rows, the test row j, and three other test rows: the marker and the colour of each.
    rows = [("o", INK)] * 5 + [("^", ORANGE)] + [("^", BLUE)] * 3
    # For each symmetry: its number of fits, and its boxes, each with a label and the range of its rows.
    symmetries = {
        "fixed": ("1", []),
        "joint": ("1", [("pool", 0, 9)]),
        "jackknife": ("n + m", [("pool", 0, 5), ("the same pool", 6, 9)]),
        "calibration": ("m", [("pool", 0, 6), ("others", 6, 9)]),
        "set": ("m (n + 1)", [("calibration", 0, 5), ("point", 5, 6), ("others", 6, 9)]),
        "none": ("m (n + 1)!", [("calibration, in its given order", 0, 5), ("point", 5, 6), ("others", 6, 9)]),
    }
    figure = Figure(figsize=(8.4, 4.4), layout="constrained")
    ax = figure.subplots()
    for line, (symmetry, (fits, boxes)) in enumerate(symmetries.items()):
        for position, (marker, colour) in enumerate(rows):
            is_shown = any(start <= position < stop for _, start, stop in boxes)
            ax.plot(position + 0.5, line, marker=marker, color=colour, alpha=1 if is_shown else 0.15)
        for label, start, stop in boxes:
            left, width = start + 0.06, stop - start - 0.12
            ax.bar(left, 0.75, width, bottom=line - 0.22, align="edge", color="#eef1f5", edgecolor=GREY)
            ax.text((start + stop) / 2, line + 0.34, label, ha="center", va="center", fontsize=10)
        ax.text(-0.2, line + 0.1, f'"{symmetry}"', ha="right", va="center")
        ax.text(9.3, line + 0.1, fits, va="center")
    headings = {-0.9: "symmetry", 2.5: "n calibration rows", 5.5: "row j", 7.5: "the other test rows", 9.55: "fits"}
    for position, heading in headings.items():
        ax.text(position, -0.65, heading, ha="center", fontweight="bold")
    ax.set(xlim=(-1.8, 10.8), ylim=(5.6, -1))
    ax.set_axis_off()
    save(figure, "views")


def show_digits(subfigure, images, is_orange, n_columns):
    """Fill a part of a figure with a grid of digits, which are grey but for those that `is_orange` marks."""
    n_rows = math.ceil(len(images) / n_columns)
    panels = subfigure.subplots(n_rows, n_columns, gridspec_kw={"hspace": 0}).ravel()
    for ax in panels:
        ax.set_axis_off()
    for ax, image, orange in zip(panels, images, is_orange, strict=False):
        ax.imshow(image.reshape(8, 8), cmap="Oranges" if orange else "gray_r")


def draw_digits():
    """Show the example of `ecot run --seed 0`: some of its test rows, and those that are reported."""
    draw = DATASETS[0].draw(np.random.default_rng(0), 400, 100, 950, 50)
    result = ecot.conformal_test(draw.test, draw.null, draw.non_null, rng=0)
    reported = np.argsort(result.p_values, kind="stable")[: result.rejected.sum()]
    is_false = ~draw.truth[reported]
    if is_false.any():
        verdict = f"{is_false.sum()} of them, in orange, are other digits."
    else:
        verdict = "In this run, all of them are eights."

    figure = Figure(figsize=(8, 2.7), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2, 3], wspace=0.05)
    left.suptitle("A few of 1,000 digits to test.\nThe task is to find the 50 eights.", fontsize=12)
    right.suptitle(f"The {len(reported)} that are reported, at an FDR of 10%.\n{verdict}", fontsize=12)
    show_digits(left, draw.test[:24], np.zeros(24, bool), n_columns=6)
    show_digits(right, draw.test[reported], is_false, n_columns=9)
    save(figure, "digits")


if __name__ == "__main__":
    null, test = example()
    draw_pool(null, test)
    draw_ranks(null, test)
    draw_bh_line(null, test)
    draw_views()
    draw_digits()
