"""The plot of one result's p-values."""

import textwrap
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array

# How every figure draws the line that stands for alpha.
ALPHA_LINE: Any = {"color": "#b3261e", "linestyle": "--", "linewidth": 1}


def p_value_plot(p_values: Array, rejected: Array, slope: float | None, title: str, promise: str, ax: Any) -> Any:
    """Draw the sorted p-values in rising order, and return the matplotlib axes.

    Args:
        p_values: The p-value of each test row.
        rejected: The mask of the reported rows.
        slope: The level of the Benjamini-Hochberg line, or None for an error rate that has no such line.
        title: The first line of the title.
        promise: The guarantee in words, for its second line.
        ax: The axes to draw on, or None for a new figure.
    """
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    n_test = len(p_values)
    order = np.argsort(p_values, kind="stable")
    p_values, rejected = p_values[order], rejected[order]
    ranks = np.arange(1, n_test + 1)
    ax.plot(ranks[~rejected], p_values[~rejected], ".", color="#8a8f98", label="not rejected")
    ax.plot(ranks[rejected], p_values[rejected], ".", color="#1f5fbf", label="rejected")
    if slope is not None:
        ax.plot(ranks, slope * ranks / max(1, n_test), label="BH line", **ALPHA_LINE)
    ax.set(xlabel="rank", ylabel="p-value")
    if n_test:
        ax.set(xscale="log", yscale="log")
    ax.set_title(f"{title}\n{textwrap.shorten(promise, 80)}", fontsize=10, parse_math=False)
    ax.legend(frameon=False)
    return ax
