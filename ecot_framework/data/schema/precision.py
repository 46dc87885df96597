"""Bring the sides of a test to one precision.

Equal values tie, and a tie counts against the test row. If one side was rounded and another was not, every tie breaks
the same way, and a score can tell the sides apart. So each column is rounded as its most rounded side was. A dtype
declares that rounding: see `rounding_by_types`. Where it was lost, as in a list or a text file, the values show it: see
`roundings_by_values`.

Where two sides are compared, `coarse` is the one that is suspected of being rounded, and `fine` is the other.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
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
IMPERCEPTIBLE = 1e-5
HARMLESS = 1e-2
# Writing 15 digits, or parsing 17 inexactly, moves a value by less than this share of itself.
_LAST_DIGITS = 1e-14
# Taken from a position that `searchsorted` gives, these lead to the values below and above it.
_NEIGHBOURS = np.array([[1], [0]])
# The powers of ten that float64 holds exactly.
_POWERS = 10.0 ** np.arange(23)

RoundingFunction = Callable[[Array], Array]


@attrs.frozen
class Rounding:
    """What to do with a column on every side.

    Attributes:
        apply: Rounds the values. It is None if that would change them too much, and the user is only warned.
        reason: What to tell the user of that. It is empty if there is nothing worth telling.
        doubt: What to warn of, if the sides still differ.
    """

    apply: RoundingFunction | None
    reason: str = ""
    doubt: str = ""

    def then(self, later: "Rounding") -> "Rounding":
        """This rounding, followed by another."""
        if self.apply and later.apply:
            return attrs.evolve(later, apply=partial(_in_turn, self.apply, later.apply))
        return attrs.evolve(self, doubt=later.doubt) if self.apply else later


def _in_turn(first: RoundingFunction, second: RoundingFunction, values: Array) -> Array:
    return second(first(values).astype(np.float64))


def combined(first: Mapping[int, Rounding], later: Mapping[int, Rounding]) -> dict[int, Rounding]:
    """By column, the `first` roundings and then the `later` ones."""
    return {**first, **{k: first[k].then(rounding) if k in first else rounding for k, rounding in later.items()}}


def narrowest(float_types: Iterable[Any]) -> Any:
    """The narrowest of some float types, if it is narrower than float64. Whole numbers have the type None."""
    narrow_types = (dtype for dtype in float_types if dtype is not None and dtype.itemsize < 8)
    return min(narrow_types, key=lambda dtype: dtype.itemsize, default=None)


def rounding_by_types(float_types: Mapping[str, Any]) -> Rounding | None:
    """The rounding to the narrowest of the sides' float types, if they differ. Whole numbers have the type None."""
    floats = {side: dtype for side, dtype in float_types.items() if dtype is not None}
    item_sizes = {getattr(dtype, "itemsize", None) for dtype in float_types.values()}
    if not floats or len(item_sizes) == 1:
        return None
    narrow_side = min(floats, key=lambda side: floats[side].itemsize)
    wide_side = max(floats, key=lambda side: floats[side].itemsize)
    narrow, wide = floats[narrow_side], floats[wide_side]
    if narrow.itemsize >= 8:
        return None
    reason = f"{narrow} in the {narrow_side} rows but {wide} in the {wide_side} rows, so all were rounded to {narrow}"
    return Rounding(partial(narrowed, dtype=narrow), reason if wide != narrow else "")


@np.errstate(all="ignore")
def roundings_by_values(sides: Mapping[str, Array], compared: tuple[str, str]) -> dict[int, Rounding]:
    """A rounding for each column of the sides' matrices whose values show that one side is rounded.

    `compared` are the two sides whose ties matter, such as the nulls and the test rows.
    """
    samples = _samples(sides)
    to_float32 = _float32_columns(samples)
    if not all(side in samples for side in compared):
        return to_float32
    if to_float32:
        sides = {side: rounded(sides[side], to_float32) for side in compared}
        samples = _samples(sides)
    return combined(to_float32, _columns_with_fewer_digits(sides, {side: samples[side] for side in compared}))


@np.errstate(all="ignore")
def float32_columns(sides: Mapping[str, Array]) -> dict[int, Rounding]:
    """A rounding for each column of these matrices that was float32 on one side before it was stored as float64."""
    return _float32_columns(_samples(sides))


def rounded(matrix: Array, roundings: Mapping[int, Rounding]) -> Array:
    """A matrix with the `roundings` applied to its columns. It is copied only if a column changes."""
    functions = {column: rounding.apply for column, rounding in roundings.items() if rounding.apply}
    matrix = np.array(matrix) if functions else matrix
    for column, function in functions.items():
        matrix[:, column] = function(matrix[:, column].astype(np.float64))
    return matrix


def _samples(sides: Mapping[str, Array]) -> dict[str, Array]:
    """For each side that has rows, a matrix in which row j is a sample of column j."""
    filled = {side: rows for side, rows in sides.items() if len(rows)}
    return {side: np.asarray(rows[:: max(1, len(rows) // _SAMPLE)], np.float64).T for side, rows in filled.items()}


# The ways in which values get rounded.


def narrowed(values: Array, dtype: Any) -> Array:
    """`values` in a narrower float type, if one is given. A value too large for it can tie with nothing, and stays."""
    if dtype is None or values.dtype == dtype:
        return values
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(dtype, copy=False)
    if np.isinf(narrow).any():
        return np.where(np.isinf(narrow), values, narrow)
    return narrow


def _as_printed(format_spec: str, values: Array) -> Array:
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.array([float(format(value, format_spec)) for value in distinct.tolist()])[inverse]


def _as_printed_float32(values: Array) -> Array:
    return narrowed(values, np.float32).astype(str).astype(np.float64)


def _to_decimals(decimals: int, values: Array) -> Array:
    with np.errstate(over="ignore"):
        rounded_values = values.round(decimals)
    return np.where(np.isfinite(rounded_values), rounded_values, values)


def _snapped(targets: Array, values: Array) -> Array:
    """Each value, or the one of the sorted `targets` from which it differs only in its last digits."""
    places = np.searchsorted(targets, values - _LAST_DIGITS * np.abs(values))
    nearest = targets[np.minimum(places, len(targets) - 1)]
    return np.where(np.abs(nearest - values) <= _LAST_DIGITS * np.abs(nearest), nearest, values)


def fits_digits(values: Array, digits: Array | int) -> Array:
    """Whether each value is a decimal of so many significant digits. Where that cannot be computed, it counts as so."""
    magnitudes = np.floor(np.log10(np.where(values == 0, 1, np.abs(values))))
    decimals = (digits - 1 - magnitudes).astype(int)
    power = _POWERS[np.minimum(np.abs(decimals), 22)]
    rounded_values = np.where(decimals >= 0, np.rint(values * power) / power, np.rint(values / power) * power)
    return np.asarray((rounded_values == values) | (np.abs(decimals) > 22))


def _roundings_that_keep(values: Array) -> Iterator[tuple[str, RoundingFunction]]:
    """The coarsest ways of rounding or printing that leave all of these values as they are, each with its name."""
    powers = _POWERS[:15, None]
    fitting_decimals = np.flatnonzero((np.rint(values * powers) / powers == values).all(axis=1))
    fitting_digits = np.flatnonzero(fits_digits(values, np.arange(1, 15)[:, None]).all(axis=1)) + 1
    if len(fitting_decimals):
        decimals = int(fitting_decimals[0])
        # NumPy and the printing of text round a half differently.
        yield counted(decimals, "decimal"), partial(_to_decimals, decimals)
        yield counted(decimals, "decimal"), partial(_as_printed, f".{decimals}f")
    if len(fitting_digits):
        digits = int(fitting_digits[0])
        yield f"{digits} significant digits", partial(_as_printed, f".{digits}g")
        if 6 <= digits <= 9 and np.array_equal(_as_printed_float32(values), values):
            yield "the digits of float32", _as_printed_float32


# Columns that were float32 on one side.


def _float32_columns(samples: Mapping[str, Array]) -> dict[int, Rounding]:
    fits_float32 = {}
    for side, sample in samples.items():
        fits = fits_float32[side] = _all_fit_float32(sample[:, :1])
        if fits.any():
            fits[fits] = _all_fit_float32(sample[fits])
    roundings = {}
    for coarse, fine in itertools.permutations(samples, 2):
        for column in np.flatnonzero(fits_float32[coarse] & ~fits_float32[fine]).tolist():
            if _was_float32(samples[coarse][column], samples[fine][column]):
                reason = (
                    f"float32 values in the {coarse} rows but not in the {fine} rows, so all were rounded to float32"
                )
                roundings[column] = Rounding(partial(narrowed, dtype=np.float32), reason)
    return roundings


def _all_fit_float32(sample: Array) -> Array:
    is_changed = np.abs(sample.astype(np.float32) - sample) > 0  # This is False for NaN.
    return np.asarray(~is_changed.any(axis=1))


def _was_float32(coarse: Array, fine: Array) -> bool:
    """Whether the `coarse` values all fit float32 because they were float32, and not as halves and counts do."""
    coarse = np.unique(coarse[np.isfinite(coarse)])
    fine = np.unique(fine[np.isfinite(fine)])
    if not len(coarse) or not len(fine):
        return False
    last_bits = coarse.astype(np.float32).view(np.uint32) & 0xFF
    long_values = coarse[last_bits != 0]
    if not fits_digits(long_values, 13).all():
        return True
    is_no_count = (long_values % 1 != 0) | (np.abs(long_values) > 2**24)
    share_of_fine_that_fit = np.mean(narrowed(fine, np.float32) == fine)
    return bool(np.count_nonzero(is_no_count) >= 20 and share_of_fine_that_fit < 0.5)


# Columns that were written with fewer digits on one side.


@attrs.frozen(eq=False)
class _Tally:
    """The finite values of one column on one side.

    Attributes:
        side: The name of the side.
        distinct: The distinct values, in rising order.
        counts: How often each of them occurs.
        size: The sum of the counts.
    """

    side: str
    distinct: Array
    counts: Array
    size: int

    @classmethod
    def of(cls, side: str, ordered: Array) -> "_Tally":
        """Count values that are sorted already, which `np.unique` would sort again for each column."""
        ordered = ordered[np.isfinite(ordered)]
        is_edge = np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])
        edges = np.flatnonzero(is_edge)[: len(ordered) + 1]
        return cls(side, ordered[edges[:-1]], edges[1:] - edges[:-1], len(ordered))

    def lacks(self, values: Array) -> Array:
        """For each value, whether this side does not have it."""
        return np.asarray(self.distinct.take(self.distinct.searchsorted(values), mode="clip") != values)

    @property
    def is_one_whole_number(self) -> bool:
        """Whether all values are the same whole number, which shows no way of rounding."""
        return bool(len(self.distinct) == 1 and self.distinct[0] % 1 == 0)

    @property
    def spread(self) -> float:
        """The interquartile range of the distinct values, or the size of the only one."""
        quarter = len(self.distinct) // 4
        return float(self.distinct[-1 - quarter] - self.distinct[quarter]) or float(abs(self.distinct[0]))


def _columns_with_fewer_digits(sides: Mapping[str, Array], samples: Mapping[str, Array]) -> dict[int, Rounding]:
    """A rounding for each column whose ties between the two sampled sides are broken by rounding."""
    first, second = samples.values()
    has_ties = _may_have_ties(first) | _may_have_ties(second)
    if not has_ties.any():
        return {}
    has_fractions = _has_fractions(first) | _has_fractions(second)
    roundings = {}
    for column in np.flatnonzero(has_ties & has_fractions).tolist():
        # The sample only says where to look. The whole column decides, so that the order of the rows does not.
        if not _rounding_of_column({side: np.sort(sample[column]) for side, sample in samples.items()}):
            continue
        rounding = _rounding_of_column({side: np.sort(sides[side][:, column].astype(float)) for side in samples})
        if rounding:
            roundings[column] = rounding
    return roundings


def _may_have_ties(sample: Array) -> Array:
    """Equal values agree in their last 32 bits, which sort much faster than the values do."""
    last_bits = sample.view(np.uint64).astype(np.uint32, order="C")
    last_bits.sort()
    return np.asarray((last_bits[:, 1:] == last_bits[:, :-1]).any(axis=1))


def _has_fractions(sample: Array) -> Array:
    return np.asarray((np.abs(np.rint(sample) - sample) > 0).any(axis=1))


def _rounding_of_column(ordered: Mapping[str, Array]) -> Rounding | None:
    """Of all roundings of either side's sorted values, the first that restores the most ties with the other side."""
    tallies = [_Tally.of(side, values) for side, values in ordered.items()]
    best, most_restored = None, 0
    for coarse, fine in itertools.permutations(tallies, 2):
        for n_restored, rounding in _roundings_that_restore_ties(coarse, fine):
            if n_restored > most_restored:
                best, most_restored = rounding, n_restored
    return best


def _roundings_that_restore_ties(coarse: _Tally, fine: _Tally) -> Iterator[tuple[int, Rounding]]:
    """Each rounding of `fine` that restores more ties with `coarse` than chance explains, after the number of them.

    The sign is a value that repeats on one side and is absent from the other, until that side is rounded too.
    """
    if not coarse.size or not fine.size or coarse.is_one_whole_number or fine.is_one_whole_number:
        return
    repeats_only_in_coarse = (coarse.counts > 1) & fine.lacks(coarse.distinct)
    only_in_fine = fine.distinct[coarse.lacks(fine.distinct)]
    if not repeats_only_in_coarse.any() or not len(only_in_fine):
        return
    repeated = coarse.distinct[repeats_only_in_coarse]
    n_repeats = coarse.counts[repeats_only_in_coarse] - 1
    spread = coarse.spread
    # If the sides are exchangeable, each repeat of a value falls on the coarse side with at most this chance.
    chance = coarse.size / (coarse.size + BULK * fine.size)
    n_needed = math.log(_FALSE_ALARM) / math.log(chance)
    neighbours = only_in_fine.take(only_in_fine.searchsorted(repeated) - _NEIGHBOURS, mode="clip")
    if n_repeats.sum() < n_needed and np.abs(repeated - neighbours).min() > IMPERCEPTIBLE * spread:
        return

    candidates: list[tuple[str | None, RoundingFunction]] = [*_roundings_that_keep(coarse.distinct)]
    fractional = repeated[repeated % 1 != 0]
    if len(fractional):
        candidates.append((None, partial(_snapped, fractional)))
    for name, function in candidates:
        moved = function(only_in_fine)
        n_restored = int(n_repeats[np.isin(repeated, moved)].sum())
        largest_move = np.abs(moved - only_in_fine)[np.isin(moved, repeated)].max(initial=0)
        if n_restored > 0 and (largest_move <= IMPERCEPTIBLE * spread or n_restored >= n_needed):
            is_harmless = largest_move <= HARMLESS * spread
            yield n_restored, _with_reason(function, name, coarse.side, fine.side, is_harmless=is_harmless)


def _with_reason(
    function: RoundingFunction, name: str | None, coarse: str, fine: str, *, is_harmless: bool
) -> Rounding:
    """A rounding to `name`, such as "2 decimals", or with no name one that only changes last digits."""
    if name is None:
        return Rounding(function, "equal values differ between the sides in their last digits, so they were made equal")
    cause = f"rounded to {name} in the {coarse} rows but not in the {fine} rows"
    if is_harmless:
        return Rounding(function, f"{cause}, so all were rounded alike")
    return Rounding(None, doubt=f"{cause}. If that is so, the guarantee fails: round all rows alike")
