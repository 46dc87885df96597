"""Mean ranks of the methods over many data sets, with Nemenyi's critical difference (Demsar)."""

import math
from collections.abc import Sequence
from typing import Any

from ecot_framework.errors import InputError


def mean_ranks(summary: Any, axes: Sequence[str]) -> Any:
    """See `Comparison.ranks`."""
    from scipy.stats import studentized_range

    power = summary.pivot_table("power", ["dataset", *axes], "method", sort=False).dropna()
    # The points of a grid share their data, so a data set counts once, with its mean ranks over them.
    ranks = power.rank(axis=1, ascending=False).groupby("dataset").mean()
    sets, methods = ranks.shape
    if sets < 2 or methods < 2:
        raise InputError("Mean ranks need two methods or more, and two data sets or more on which all of them ran.")
    means = ranks.mean().sort_values(kind="stable").rename("mean rank")
    spread = math.sqrt(methods * (methods + 1) / (12 * sets))
    means.attrs = {"critical difference": float(studentized_range.ppf(0.95, methods, math.inf)) * spread, "sets": sets}
    return means
