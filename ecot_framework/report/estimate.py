"""A mean over replicates, with its standard error."""

import math

import attrs

from ecot_framework.report.intervals import t_margin


@attrs.frozen
class Estimate:
    """The mean of `count` values. It is NaN if there are none, and its standard error is NaN unless there are two."""

    count: int
    mean: float
    standard_error: float

    @classmethod
    def from_sums(cls, count: int, total: float, total_of_squares: float) -> "Estimate":
        """Make the estimate from sums, which the store can take without loading the values."""
        if count == 0:
            return cls(count, math.nan, math.nan)
        mean = total / count
        if count == 1:
            return cls(count, mean, math.nan)
        # Rounding can make this slightly negative when all the values are equal.
        mean_squared_deviation = max(0.0, total_of_squares / count - mean**2)
        return cls(count, mean, math.sqrt(mean_squared_deviation / (count - 1)))

    def lower_bound(self, tail: float) -> float:
        """Return the lower end of a t-interval that leaves out the probability `tail` below it."""
        return self.mean - float(t_margin(self.standard_error, self.count, tail))

    def upper_bound(self, tail: float) -> float:
        """Return the upper end of a t-interval that leaves out the probability `tail` above it."""
        return self.mean + float(t_margin(self.standard_error, self.count, tail))
