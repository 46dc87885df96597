"""Bring the sides of a test to one precision.

Equal values tie, and a tie counts against the test row. If one side was rounded and another was not, every tie breaks
the same way, and a score can tell the sides apart. So each column is rounded as its most rounded side was. A dtype
declares that rounding. Where it was lost, as in a list or a text file, the values show it.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import counted
from ecot_framework.numerics.arrays import Array

# The bulk of the test rows is taken to mean that at least this share of them are nulls.
BULK = 0.4
_FALSE_ALARM = 1e-6
_SAMPLE = 1000
# Rounding that moves values by less than these shares of a column's spread is imperceptible, or else harmless.
_IMPERCEPTIBLE, _HARMLESS = 1e-5, 1e-2
# Writing 15 digits, or parsing 17 in a hurry, moves a value by less than this share of itself.
_LAST_DIGITS = 1e-14
_NEIGHBOURS = np.array([[1], [0]])
_POWERS = 10.0 ** np.arange(23)


@attrs.frozen
class Rounding:
    """What to do with a column on every side, and the reason. Without `apply`, the reason is only a warning."""

    apply: Callable[[Array], Array] | None
    reason: str


def narrowed(values: Array, dtype: Any) -> Array:
    """`values` in a narrower float type. One that is too large for that type can tie with nothing, so it stays."""
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(dtype, copy=False)
    if np.isinf(narrow).any():
        return np.where(np.isinf(narrow), values, narrow)
    return narrow


def declared(types: Mapping[str, Any]) -> Rounding | None:
    """The rounding that the sides' float types ask for. A side of whole numbers has the type None."""
    floats = {whose: dtype for whose, dtype in types.items() if dtype is not None}
    if not floats or len({getattr(dtype, "itemsize", None) for dtype in types.values()}) == 1:
        return None
    narrow, wide = (pick(floats, key=lambda whose: floats[whose].itemsize) for pick in (min, max))
    dtype = floats[narrow]
    if dtype.itemsize >= 8:
        return None
    reason = f"{dtype} in the {narrow} rows but {floats[wide]} in the {wide} rows, so all were rounded to {dtype}"
    return Rounding(partial(narrowed, dtype=dtype), reason if floats[wide] != dtype else "")


def _as_printed(form: Callable[[Any], str], values: Array) -> Array:
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.array([float(form(value)) for value in distinct.tolist()])[inverse]


def _as_printed_float32(values: Array) -> Array:
    return narrowed(values, np.float32).astype(str).astype(np.float64)


def _to_decimals(decimals: int, values: Array) -> Array:
    with np.errstate(over="ignore"):
        rounded = values.round(decimals)
    return np.where(np.isfinite(rounded), rounded, values)


def _fits_digits(values: Array, digits: Array | int) -> Array:
    """Whether each value is a decimal of so many significant digits. Where that cannot be computed, it counts as so."""
    places = (digits - 1 - np.floor(np.log10(np.abs(values) + (values == 0)))).astype(int)
    power = _POWERS[np.minimum(np.abs(places), 22)]
    rounded = np.where(places >= 0, np.rint(values * power) / power, np.rint(values / power) * power)
    return np.asarray((rounded == values) | (np.abs(places) > 22))


def _is_widened(own: Array, other: Array) -> bool:
    """Whether values that all fit float32 do so because they were float32, and not as halves and counts do."""
    own, other = (np.unique(values[np.isfinite(values)]) for values in (own, other))
    if not len(own) or not len(other):
        return False
    long = own[(own.astype(np.float32).view(np.uint32) & 0xFF) != 0]
    if not _fits_digits(long, 13).all():
        return True
    share = np.mean(narrowed(other, np.float32) == other)
    return len(long[(long % 1 != 0) | (np.abs(long) > 2**24)]) >= 20 and share < 0.5


def _grids(distinct: Array) -> Iterator[tuple[str, Callable[[Array], Array]]]:
    """The ways of rounding or printing that leave all of these values as they are."""
    decimals = np.flatnonzero((np.rint(distinct * _POWERS[:15, None]) / _POWERS[:15, None] == distinct).all(axis=1))
    digits = np.flatnonzero(_fits_digits(distinct, np.arange(1, 15)[:, None]).all(axis=1)) + 1
    for count in decimals[:1].tolist():
        # NumPy and the printing of text round a half differently.
        name = counted(count, "decimal")
        yield name, partial(_to_decimals, count)
        yield name, partial(_as_printed, f"{{:.{count}f}}".format)
    for count in digits[:1].tolist():
        yield f"{count} significant digits", partial(_as_printed, f"{{:.{count}g}}".format)
    if len(digits) and 6 <= digits[0] <= 9 and np.array_equal(_as_printed_float32(distinct), distinct):
        yield "the digits of float32", _as_printed_float32


def _snapped(targets: Array, values: Array) -> Array:
    """Each value, or the one of the sorted `targets` from which it differs only in its last digits."""
    at = np.searchsorted(targets, values - _LAST_DIGITS * np.abs(values))
    nearest = targets[np.minimum(at, len(targets) - 1)]
    return np.where(np.abs(nearest - values) <= _LAST_DIGITS * np.abs(nearest), nearest, values)


@attrs.frozen(eq=False)
class _Tally:
    """The distinct finite values of one side of a column, in rising order, and how often each occurs."""

    distinct: Array
    counts: Array
    size: int

    @classmethod
    def of(cls, ordered: Array) -> "_Tally":
        ordered = ordered[np.isfinite(ordered)]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))[: len(ordered) + 1]
        return cls(ordered[edges[:-1]], edges[1:] - edges[:-1], len(ordered))

    def lacks(self, values: Array) -> Array:
        return np.asarray(self.distinct.take(self.distinct.searchsorted(values), mode="clip") != values)


def _broken_ties(own: _Tally, other: _Tally, names: tuple[str, str]) -> tuple[int, Rounding] | None:
    """The rounding of `other` that restores most ties with `own`, and their number, if chance cannot explain them.

    The sign is a value that repeats on one side and is absent from the other, until that side is rounded too.
    """
    if not own.size or not other.size:
        return None
    distinct, counts = own.distinct, own.counts
    lonely, strays = (counts > 1) & other.lacks(distinct), other.distinct[own.lacks(other.distinct)]
    # One whole number shows no way of rounding.
    is_constant = any(len(side.distinct) == 1 and side.distinct[0] % 1 == 0 for side in (own, other))
    if is_constant or not lonely.any() or not len(strays):
        return None
    tied, repeats = distinct[lonely], counts[lonely] - 1
    spread = float(distinct[-1 - len(distinct) // 4] - distinct[len(distinct) // 4]) or abs(distinct[0])
    # Each repeat of a value that only `own` holds has at most this chance, if the sides are exchangeable.
    needed = math.log(_FALSE_ALARM) / math.log(own.size / (own.size + BULK * other.size))
    gap = np.abs(tied - strays.take(strays.searchsorted(tied) - _NEIGHBOURS, mode="clip"))
    if repeats.sum() < needed and gap.min() > _IMPERCEPTIBLE * spread:
        return None
    ways = [(f"rounded to {name}", apply) for name, apply in _grids(distinct)]
    if len(fractional := tied[tied % 1 != 0]):
        ways.append(("", partial(_snapped, fractional)))
    best = None
    for name, apply in ways:
        moved = apply(strays)
        landed, restored = np.isin(moved, tied), int(repeats[np.isin(tied, moved)].sum())
        change = np.abs(moved - strays)[landed].max(initial=0)
        is_clear = restored > 0 and (change <= _IMPERCEPTIBLE * spread or restored >= needed)
        if is_clear and (best is None or restored > best[0]):
            best = restored, _explained(name, apply, names, harmless=change <= _HARMLESS * spread)
    return best


def _explained(name: str, apply: Callable[[Array], Array], names: tuple[str, str], *, harmless: bool) -> Rounding:
    if not name:
        return Rounding(apply, "equal values differ between the sides in their last digits, so they were made equal")
    cause = f"{name} in the {names[0]} rows but not in the {names[1]} rows"
    if harmless:
        return Rounding(apply, f"{cause}, so all were rounded alike")
    return Rounding(None, f"{cause}. If that is so, the FDR is not held: round all rows alike")


def _of_column(ordered: Mapping[str, Array]) -> Rounding | None:
    sides = {whose: _Tally.of(values) for whose, values in ordered.items()}
    pairs = itertools.permutations(sides, 2)
    found = [_broken_ties(sides[own], sides[other], (own, other)) for own, other in pairs]
    return max(filter(None, found), key=lambda each: each[0], default=(0, None))[1]


def _sampled(sides: Mapping[str, Array]) -> dict[str, Array]:
    """For each side that has rows, a sample of each column, sorted, in a row of its own."""
    samples = {}
    for whose, rows in sides.items():
        if len(rows):
            samples[whose] = np.array(rows[:: max(1, len(rows) // _SAMPLE)].T, np.float64, order="C")
            samples[whose].sort()
    return samples


def _widened(samples: Mapping[str, Array]) -> dict[int, Rounding]:
    fits = {whose: ~(np.abs(sample.astype(np.float32) - sample) > 0).any(axis=1) for whose, sample in samples.items()}
    found = {}
    for own, other in itertools.permutations(samples, 2):
        for column in (fits[own] > fits[other]).nonzero()[0].tolist():
            if _is_widened(samples[own][column], samples[other][column]):
                reason = f"float32 values in the {own} rows but not in the {other} rows, so all were rounded to float32"
                found[column] = Rounding(partial(narrowed, dtype=np.float32), reason)
    return found


@np.errstate(all="ignore")
def widened(sides: Mapping[str, Array]) -> dict[int, Rounding]:
    """The columns of these matrices that were float32 on one side before they were stored as float64."""
    return _widened(_sampled(sides))


def _printed(sides: Mapping[str, Array], samples: Mapping[str, Array]) -> dict[int, Rounding]:
    """The columns of two matrices whose ties are broken because one side was written with fewer digits."""
    first, second = samples.values()
    has_ties = (first[:, 1:] == first[:, :-1]).any(axis=1) | (second[:, 1:] == second[:, :-1]).any(axis=1)
    if not has_ties.any():
        return {}
    has_fractions = np.any([(np.abs(np.rint(sample) - sample) > 0).any(axis=1) for sample in samples.values()], axis=0)
    found = {}
    for column in np.flatnonzero(has_ties & has_fractions).tolist():
        # The sample only says where to look. The whole column decides, so that the order of the rows does not.
        if _of_column({whose: sample[column] for whose, sample in samples.items()}):
            found[column] = _of_column({whose: np.sort(sides[whose][:, column].astype(float)) for whose in samples})
    return {column: rounding for column, rounding in found.items() if rounding}


def rounded(sides: Mapping[str, Array], roundings: Mapping[int, Rounding]) -> dict[str, Array]:
    """The matrices with some columns rounded. They are copied only if there is any."""
    changes = {column: rounding.apply for column, rounding in roundings.items() if rounding.apply}
    if not changes:
        return dict(sides)
    result = {whose: np.array(rows) for whose, rows in sides.items()}
    for rows in result.values():
        for column, apply in changes.items():
            rows[:, column] = apply(rows[:, column].astype(np.float64))
    return result


@np.errstate(all="ignore")
def as_the_values_show(
    sides: Mapping[str, Array], compared: tuple[str, str]
) -> tuple[dict[str, Array], dict[int, Rounding]]:
    """Round the matrices where their values show a side to be rounded. Ties count between the sides in `compared`."""
    samples = _sampled(sides)
    if found := _widened(samples):
        sides = rounded(sides, found)
        samples = _sampled(sides)
    short = _printed(sides, {whose: samples[whose] for whose in compared}) if set(compared) <= set(samples) else {}
    return rounded(sides, short), found | short
