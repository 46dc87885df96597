"""Let a later value tie with the training rows' values, although it was stored with more or fewer digits.

A batch compares its sides to see which was rounded, as `precision` explains. A row that comes alone shows nothing of
the kind. So the training rows say which decimals and which repeated values a column has, and a value that differs from
those only by a rounding is read as they were written.
"""

import math

import attrs
import numpy as np

from ecot_framework.data.schema.precision import HARMLESS, IMPERCEPTIBLE, fits_digits
from ecot_framework.errors import warn
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compiling import compiled

_MOST_ROWS = 5000
_MOST_DECIMALS = 9
_FLOAT32_STEP = 2.0**-23
# With so few decimals or digits, a value that looks like the rounding of another is as likely a value of its own.
_FEW_DECIMALS = 4
_FEW_DIGITS = 3


@compiled
def _is_a_rounding(value: float, other: float) -> bool:
    """Whether `value` is `other` as a float32, a float16 or a decimal."""
    mantissa, exponent = math.frexp(other)
    if np.float32(value) == np.float32(other) or math.ldexp(np.rint(mantissa * 2048) / 2048, exponent) == value:
        return True
    power = 1.0
    for _ in range(_MOST_DECIMALS + 1):
        if np.rint(other * power) / power == value:
            return True
        power *= 10
    return False


@compiled
def _restore(
    values: Array, powers: Array, limits: Array, has_ties: Array, repeated: Array, reaches: Array, starts: Array
) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            value, limit = values[row, column], limits[column]
            if powers[column]:
                rounded = np.rint(value * powers[column]) / powers[column]
                if abs(rounded - value) <= (limit if has_ties[column] else min(limit, _FLOAT32_STEP * abs(value))):
                    value = rounded
            low, high = starts[column], starts[column + 1]
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if repeated[middle] < value else (low, middle)
            is_past_the_last = low == starts[column + 1]
            if low > starts[column] and (is_past_the_last or value - repeated[low - 1] < repeated[low] - value):
                low -= 1
            if low < starts[column + 1] and 0 < abs(repeated[low] - value) <= min(limit, reaches[low]):  # noqa: SIM102
                if _is_a_rounding(value, repeated[low]) or _is_a_rounding(repeated[low], value):
                    value = repeated[low]
            values[row, column] = value


@attrs.frozen(eq=False)
class Ties:
    """What the training rows show of each column's precision.

    Attributes:
        powers: Ten to the power of the decimals that all its values fit in, or 0 if they need too many.
        limits: The furthest that a value may be moved.
        has_ties: Whether any value repeats. If none does, only the error of a float32 is removed.
        repeated: The values with many digits that repeat, column after column, each in rising order.
        reaches: For each of those, half of the way to the nearest other value, which must stay as it is.
        starts: Where each column's begin among those, and then their number.
    """

    powers: Array
    limits: Array
    has_ties: Array
    repeated: Array
    reaches: Array
    starts: Array

    @classmethod
    @np.errstate(all="ignore")
    def learn(cls, training: Array) -> "Ties | None":
        """Look at a matrix, in which NaN is a missing value. The result is None if there is nothing to restore."""
        if not training.size:
            return None
        ordered = np.sort(np.asarray(training[:_MOST_ROWS].T, np.float64, order="C"))
        differs = ordered[:, 1:] != ordered[:, :-1]
        is_first = np.pad(differs, ((0, 0), (1, 0)), constant_values=True) & np.isfinite(ordered)
        repeats = is_first & ~np.pad(differs, ((0, 0), (0, 1)), constant_values=True)

        powers = np.zeros(len(ordered))
        for power in 10.0 ** np.arange(_MOST_DECIMALS, -1, -1):
            powers[~(is_first & (np.rint(ordered * power) / power != ordered)).any(axis=1)] = power
        is_discrete = (repeats == is_first).all(axis=1)
        is_kept = repeats & (is_discrete | (powers == 0) | (powers > 10**_FEW_DECIMALS))[:, None]
        is_kept[is_kept] = ~fits_digits(ordered[is_kept], _FEW_DIGITS)
        if not powers.any() and not is_kept.any():
            return None

        ranks = np.cumsum(is_first, axis=1) - 1
        quarter, columns = (ranks[:, -1:] + 1) // 4, np.arange(len(ordered))
        low, high = (ordered[columns, np.argmax(ranks >= rank, axis=1)] for rank in (quarter, ranks[:, -1:] - quarter))
        limits = np.where(high > low, HARMLESS * (high - low), IMPERCEPTIBLE * np.abs(low))
        of_column, distinct = np.nonzero(is_first)[0], ordered[is_first]
        gaps = np.pad(np.where(np.diff(of_column) == 0, np.diff(distinct), np.inf), 1, constant_values=np.inf)
        reaches = np.minimum(gaps[:-1], gaps[1:])[is_kept[is_first]] / 2
        starts = np.append(0, np.cumsum(is_kept.sum(axis=1)))
        return cls(powers, limits, repeats.any(axis=1), ordered[is_kept], reaches, starts)

    def apply(self, matrix: Array) -> Array:
        """A copy of a matrix of floats, with its ties restored."""
        values = np.array(matrix, np.float64, order="C")
        _restore(values, self.powers, self.limits, self.has_ties, self.repeated, self.reaches, self.starts)
        return values.astype(matrix.dtype, copy=False)


def warn_of_float32(values: Array) -> None:
    """Warn if later values are float32 fractions. This is for where the nulls have more digits and no rows train."""
    if values.dtype == np.float32 and (np.abs(np.rint(values) - values) > 0).any():
        warn(
            "The new rows are float32, and the nulls have more digits. Values that should tie then differ, which can "
            "pass for a change. Give both one type."
        )
