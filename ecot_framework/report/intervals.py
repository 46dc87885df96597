"""Intervals for a mean over replicates. They use Student's t, since a study may have only a few replicates."""

from typing import Any

# The probability that each end of a two-sided 95% interval leaves out.
TAIL_OF_95 = 0.025


def t_margin(standard_error: Any, count: Any, tail: float = TAIL_OF_95) -> Any:
    """Return the distance from a mean to an end of its t-interval, or NaN for a mean of fewer than two values.

    Args:
        standard_error: The standard error of the mean, or an array of them.
        count: The number of values in each mean.
        tail: The probability beyond that end. A one-sided test passes its level.
    """
    # This is the quantile function of scipy.stats.t, which takes far longer to import.
    from scipy.special import stdtrit

    return stdtrit(count - 1, 1 - tail) * standard_error


def error_bars(summary: Any, column: str) -> Any:
    """Return the half-width of the 95% interval of a column, such as "power", for each row of a summary."""
    return t_margin(summary[f"{column}_se"], summary["replicates"])
