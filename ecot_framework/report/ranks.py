"""Mean ranks of the methods over many data sets, with Nemenyi's critical difference (Demsar)."""

import math
from collections.abc import Sequence
from typing import Any

from ecot_framework.errors import InputError


def mean_ranks(summary: Any, axes: Sequence[str]) -> Any:
    """Rank the methods by power on each data set of a summary, and average their ranks.

    Returns:
        A Series by method, the best first. Its `attrs` hold the "critical difference" at the 5% level, and the number
        of data "sets" on which all the methods ran.
    """
    from scipy.stats import studentized_range

    power = summary.pivot_table(values="power", index=["dataset", *axes], columns="method", sort=False).dropna()
    # The points of a grid share their data, so a data set counts once, with its mean ranks over them.
    ranks = power.rank(axis=1, ascending=False).groupby("dataset").mean()
    n_datasets, n_methods = ranks.shape
    if n_datasets < 2 or n_methods < 2:
        raise InputError("Mean ranks need two methods or more, and two data sets or more on which all of them ran.")
    means = ranks.mean().sort_values(kind="stable").rename("mean rank")
    # If no method is better, the variance of the ranks is known exactly. So the degrees of freedom are infinite.
    quantile = float(studentized_range.ppf(0.95, n_methods, math.inf))
    standard_error = math.sqrt(n_methods * (n_methods + 1) / (12 * n_datasets))
    means.attrs = {"critical difference": quantile * standard_error, "sets": n_datasets}
    return means
