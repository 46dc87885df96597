"""Exact levels, and the Benjamini-Hochberg procedure for p-values and for e-values."""

import functools
import math
from fractions import Fraction
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ecot_framework.errors import InputError, positions
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.reals import as_stored

# Where a comparison cannot be made in integers, a value this close to its line is on it.
SLACK = 1 + 8 * float(np.finfo(np.float64).eps)


@functools.lru_cache(maxsize=64, typed=True)
def as_fraction(value: object) -> Fraction:
    """Return the decimal that was typed, or the simple fraction that was meant, as 1/10 is by the computed 1 - 0.9."""
    if isinstance(value, Fraction):
        return value
    typed = Fraction(str(value))
    # Rounding explains a unit or two in the last place of 1, but no sizeable part of a tiny level.
    if isinstance(value, np.float32 | np.float16):
        simple = typed.limit_denominator(100)
        rounding = min(2.0**-23, float(typed) / 10**4)
    else:
        simple = typed.limit_denominator(10**6)
        rounding = min(2.0**-51, float(typed) / 10**9)
    if simple < 1 and abs(simple - typed) <= rounding:
        return simple
    return typed


def exact(value: object, name: str = "alpha") -> Fraction:
    """Return a level as a fraction. If it is not between 0 and 1, raise an `InputError` that calls it `name`."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, both excluded, such as 0.1; got {value!r}.")
    return as_fraction(value)  # type: ignore[arg-type]


def slope(level: Fraction, denominator: int, m: int) -> tuple[int, int]:
    """Give the BH line a slope of small integers, so that p-values on a grid are compared with it exactly.

    No ratio count/r lies between the true slope and the largest fraction below it with a denominator up to m + 1,
    so that fraction decides every comparison, and the products fit in 64 bits.

    Args:
        level: The level of BH.
        denominator: Each p-value is a count over this number.
        m: The number of p-values.

    Returns:
        Integers a and b such that count/denominator <= level*r/m exactly when count*b <= a*r, for ranks r <= m + 1.
    """
    true_slope = min(level * denominator / m, Fraction(denominator))
    nearest = true_slope.limit_denominator(m + 1)
    a, b = nearest.numerator, nearest.denominator
    if nearest <= true_slope:
        return a, b
    # The next fraction below a/b is the c/d with a*d - b*c = 1 and the largest d up to m + 1 (its Farey neighbour).
    smallest_d = pow(a, -1, b)
    d = smallest_d + (m + 1 - smallest_d) // b * b
    c = (a * d - 1) // b
    return c, d


def bh_counts(counts: Array, denominator: int, level: Fraction) -> Array:
    """Return the mask of BH's rejections among the p-values counts/denominator. It compares integers only."""
    a, b = slope(level, denominator, len(counts))
    ranks = np.cumsum(np.bincount(counts))  # For each possible count, the number of counts up to it.
    possible_counts = np.arange(len(ranks))
    passing = np.flatnonzero(possible_counts * b <= a * ranks)  # A count of 0 always passes.
    return np.asarray(counts <= passing[-1])


def bh_floats(p_values: Array, level: float) -> Array:
    """Return the mask of BH's rejections among p-values that lie on no grid.

    If they are narrower than float64, the line is rounded as they were.
    """
    m = len(p_values)
    ordered = np.sort(p_values)
    ranks = np.arange(1, m + 1)
    if ordered.dtype == np.float64:
        passing = ordered[ordered * m <= level * SLACK * ranks]
    else:
        line = (level * SLACK * ranks / m).astype(ordered.dtype)
        passing = ordered[ordered <= line]
    if not len(passing):
        return np.zeros(m, bool)
    return np.asarray(p_values <= passing[-1])


def bh(p_values: ArrayLike, alpha: float) -> Array:
    """Reject the r smallest of m p-values, for the largest r with p_(r) <= alpha*r/m (Benjamini and Hochberg, 1995).

    A p-value on the line is rejected, even where rounding puts it a few units in the last place above.
    The FDR is at most alpha for independent or positively dependent p-values.

    Args:
        p_values: One p-value for each hypothesis.
        alpha: The level of the FDR, between 0 and 1.

    Returns:
        For each p-value, in the order given, whether it is rejected.

    Examples:
        >>> bh([0.01, 0.5, 0.04], 0.1).tolist()
        [True, False, True]
    """
    return bh_floats(checked_p_values(p_values), float(exact(alpha)))


def q_values(p_values: Array, rejected: Array, alpha: float) -> Array:
    """Return BH's adjusted p-values, each of which is the lowest level at which its row would be rejected.

    `rejected` is what BH found at `alpha`. A value that rounding has put on the wrong side of alpha is moved to agree.
    """
    m = len(p_values)
    order = np.argsort(p_values)
    scaled = p_values[order] * m / np.arange(1, m + 1)
    least_from_here_on = np.minimum.accumulate(scaled[::-1])[::-1]
    adjusted = np.empty(m)
    adjusted[order] = least_from_here_on
    just_above_alpha = np.nextafter(alpha, 1)
    return np.where(rejected, np.minimum(adjusted, alpha), np.clip(adjusted, just_above_alpha, 1))


def checked_p_values(p_values: object) -> Array:
    """Return p-values in the float type that they were stored in. Raise an `InputError` unless all lie in [0, 1]."""
    values = as_stored(p_values, "p-values")
    if values.dtype.kind != "f":
        raise InputError(f"The p-values must be real numbers, not {values.dtype}.")
    if len(outside := np.flatnonzero((values < 0) | (values > 1))):
        raise InputError(f"The p-values must lie in [0, 1], and do not at {positions(outside)}.")
    return values


def checked_e_values(e_values: object) -> Array:
    """Return e-values in the float type that they were stored in. Raise an `InputError` unless all lie in [0, inf]."""
    values = as_stored(e_values, "e-values")
    if values.dtype.kind != "f":
        raise InputError(f"The e-values must be real numbers, not {values.dtype}.")
    if len(negative := np.flatnonzero(values < 0)):
        raise InputError(f"The e-values are negative at {positions(negative)}. An e-value is 0 or more.")
    return values


def e_bh(e_values: ArrayLike, alpha: float) -> Array:
    """Reject the k largest of m e-values, for the largest k whose k-th is at least m/(alpha*k) (Wang and Ramdas).

    The FDR is at most alpha under any dependence, if the null rows' e-values have means that sum to at most m.
    An e-value on the line is rejected, even where rounding puts it a few units in the last place below.

    Args:
        e_values: One e-value for each hypothesis. It is 0 or more, and may be infinite.
        alpha: The level of the FDR, between 0 and 1.

    Returns:
        For each e-value, in the order given, whether it is rejected.

    Examples:
        >>> e_bh([40, 1, 15], 0.1).tolist()
        [True, False, True]
    """
    level = float(exact(alpha))
    values = checked_e_values(e_values)
    m = len(values)
    falling = np.sort(values[values >= 1])[::-1]  # The line is never below 1.
    ranks = np.arange(1, len(falling) + 1)
    with np.errstate(over="ignore"):
        line = (m / (level * SLACK * ranks)).astype(values.dtype)
    passing = falling[falling >= line]
    if not len(passing):
        return np.zeros(m, bool)
    return np.asarray(values >= passing[-1])


def fewest_rejections(n_calibration: int, n_test: int, alpha: Fraction) -> int:
    """Return the fewest rows that BH can reject if it rejects any, given that no p-value is below 1/(n + 1).

    Here n is `n_calibration`.
    """
    return math.ceil(n_test / (alpha * (n_calibration + 1)))


def nulls_needed(group: int, n_test: int, alpha: Fraction) -> int:
    """Return the fewest calibration nulls with which `group` rows that stand out among `n_test` can be reported."""
    return math.ceil(n_test / (alpha * group)) - 1
