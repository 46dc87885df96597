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
    """The decimal that was typed; or the simple fraction that was meant, as 1/10 is by the computed 1 - 0.9."""
    if isinstance(value, Fraction):
        return value
    typed, is_double = Fraction(str(value)), not isinstance(value, np.float32 | np.float16)
    simple = typed.limit_denominator(10**6 if is_double else 100)
    noise = min(2.0**-51, float(typed) / 10**9) if is_double else min(2.0**-23, float(typed) / 10**4)
    return simple if simple < 1 and abs(simple - typed) <= noise else typed


def exact(value: object, name: str = "alpha") -> Fraction:
    """A level between 0 and 1, as a fraction."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, both excluded, such as 0.1; got {value!r}.")
    return as_fraction(value)  # type: ignore[arg-type]


def slope(level: Fraction, denominator: int, m: int) -> tuple[int, int]:
    """Small integers a, b such that count/denominator <= level*r/m exactly when count*b <= a*r, for r <= m + 1.

    No ratio count/r lies between the true slope and the largest fraction below it with a denominator up to m + 1,
    so that fraction decides every comparison, and the products fit in 64 bits.
    """
    true = min(level * denominator / m, Fraction(denominator))
    near = true.limit_denominator(m + 1)
    a, b = near.numerator, near.denominator
    if near <= true:
        return a, b
    below = pow(a, -1, b)
    below += (m + 1 - below) // b * b
    return (a * below - 1) // b, below


def bh_counts(counts: Array, denominator: int, level: Fraction) -> Array:
    """BH on the p-values counts/denominator, in integers."""
    a, b = slope(level, denominator, len(counts))
    reached = np.cumsum(np.bincount(counts))
    passing = np.flatnonzero(np.arange(len(reached)) * b <= a * reached)
    return counts <= passing[-1]  # type: ignore[no-any-return]


def bh_floats(p_values: Array, level: float) -> Array:
    """BH on p-values that lie on no grid. If they are narrower than float64, the line is rounded as they were."""
    ordered = np.sort(p_values)
    ranks = np.arange(1, len(ordered) + 1)
    if ordered.dtype == np.float64:
        passing = np.flatnonzero(ordered * len(ordered) <= level * SLACK * ranks)
    else:
        passing = np.flatnonzero(ordered <= (level * SLACK * ranks / len(ordered)).astype(ordered.dtype))
    return p_values <= (ordered[passing[-1]] if len(passing) else -1.0)


def bh(p_values: ArrayLike, alpha: float) -> Array:
    """Reject the r smallest of m p-values, for the largest r with p_(r) <= alpha*r/m (Benjamini and Hochberg, 1995).

    A p-value on the line is rejected, even where rounding puts it a few units in the last place above.
    The FDR is at most alpha for independent or positively dependent p-values.

    >>> bh([0.01, 0.5, 0.04], 0.1).tolist()
    [True, False, True]
    """
    return bh_floats(checked_p_values(p_values), float(exact(alpha)))


def q_values(p_values: Array, rejected: Array, alpha: float) -> Array:
    """BH's adjusted p-values. One that rounding has put on the wrong side of alpha is moved to the right one."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum.accumulate((p_values[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return np.where(rejected, np.minimum(adjusted, alpha), np.clip(adjusted, np.nextafter(alpha, 1), 1))


def checked_p_values(p_values: object) -> Array:
    """Floats from 0 to 1, in the type that they were stored in."""
    values = as_stored(p_values, "p-values")
    if values.dtype.kind != "f":
        raise InputError(f"The p-values must be real numbers, not {values.dtype}.")
    if len(outside := np.flatnonzero((values < 0) | (values > 1))):
        raise InputError(f"The p-values must lie in [0, 1], and do not at {positions(outside)}.")
    return values


def checked_e_values(e_values: object) -> Array:
    """Floats of 0 or more, in the type that they were stored in. Infinity is allowed."""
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

    >>> e_bh([40, 1, 15], 0.1).tolist()
    [True, False, True]
    """
    level, values = float(exact(alpha)), checked_e_values(e_values)
    falling = np.sort(values[values >= 1])[::-1]
    with np.errstate(over="ignore"):
        line = (len(values) / (level * SLACK * np.arange(1, len(falling) + 1))).astype(values.dtype)
    passing = np.flatnonzero(falling >= line)
    return values >= falling[passing[-1]] if len(passing) else np.zeros(len(values), bool)


def fewest_rejections(n_calibration: int, n_test: int, alpha: Fraction) -> int:
    """BH rejects nothing or at least this many rows, since no p-value is below 1/(n_calibration + 1)."""
    return math.ceil(n_test / (alpha * (n_calibration + 1)))


def nulls_needed(group: int, n_test: int, alpha: Fraction) -> int:
    """The fewest calibration nulls with which `group` rows that stand out can be reported."""
    return math.ceil(n_test / (alpha * group)) - 1
