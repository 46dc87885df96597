"""The plot of one result."""

import textwrap
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array

ALPHA_LINE: Any = {"color": "#b3261e", "linestyle": "--", "linewidth": 1}


def p_value_plot(p_values: Array, rejected: Array, alpha: float, title: str, promise: str, ax: Any) -> Any:
    """See `Result.plot`."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    order = np.argsort(p_values, kind="stable")
    ranks, p_values, rejected = np.arange(1, len(order) + 1), p_values[order], rejected[order]
    for mask, colour, label in ((~rejected, "#8a8f98", "not rejected"), (rejected, "#1f5fbf", "rejected")):
        ax.plot(ranks[mask], p_values[mask], ".", color=colour, label=label)
    ax.plot(ranks, alpha * ranks / max(1, len(ranks)), label="BH line", **ALPHA_LINE)
    ax.set(xlabel="rank", ylabel="p-value", **({"xscale": "log", "yscale": "log"} if len(ranks) else {}))
    ax.set_title(f"{title}\n{textwrap.shorten(promise, 80)}", fontsize=10, parse_math=False)
    ax.legend(frameon=False)
    return ax
