"""One encoding for scores and weights that were made elsewhere."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema import precision
from ecot_framework.data.schema.ties import warn_of_float32
from ecot_framework.data.schema.times import coarsest_unit, cut_to
from ecot_framework.errors import InputError, note, warn
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.reals import as_stored, float_type

_KINDS = {"f": "numbers", "m": "durations", "M": "dates"}


def comparable(sides: dict[str, Array], noun: str, *, quietly: bool = False) -> dict[str, Array]:
    """Bring each side's values to one unit and one precision, and return them as float64.

    Args:
        sides: For each side, a flat array of floats, durations or dates.
        noun: What the values are called in messages, such as "scores".
        quietly: Whether to leave out the note that values were rounded.
    """
    filled_sides = {side: values for side, values in sides.items() if len(values)}
    side_by_kind = {_KINDS[values.dtype.kind]: side for side, values in filled_sides.items()}
    if len(side_by_kind) > 1:
        contrast = " but ".join(f"{kind} in the {side} rows" for kind, side in side_by_kind.items())
        raise InputError(f"The {noun} are {contrast}. Give them one type.")
    if "durations" in side_by_kind or "dates" in side_by_kind:
        unit, reason = coarsest_unit(filled_sides, ("calibration", "test"))
        filled_sides = {side: cut_to(unit, values) for side, values in filled_sides.items()}
    else:
        filled_sides, reason = one_float_type(filled_sides)
    if reason and not quietly:
        note(f"The {noun}: {reason}.")
    return {side: values.astype(np.float64, copy=False) for side, values in (sides | filled_sides).items()}


def one_float_type(sides: dict[str, Array]) -> tuple[dict[str, Array], str]:
    """The floats of each side, rounded to the narrowest type among them, and the reason if any were rounded."""
    rounding = precision.rounding_by_types({side: float_type(values.dtype) for side, values in sides.items()})
    if rounding is None or rounding.apply is None:
        return sides, ""
    return {side: rounding.apply(values) for side, values in sides.items()}, rounding.reason


def comparable_weights(sides: Mapping[str, object]) -> dict[str, Array]:
    """Each side's weights as a float64 array, at one precision."""
    return comparable({side: as_stored(weights, f"{side} weights") for side, weights in sides.items()}, "weights")


def comparable_scores(calibration: object, test: object) -> tuple[Array, Array]:
    """The scores as new float64 arrays, in one unit and at one precision, so that equal scores tie."""
    sides = {"calibration": as_stored(calibration, "calibration scores"), "test": as_stored(test, "test scores")}
    columns = {side: scores[:, None] for side, scores in comparable(sides, "scores").items()}
    roundings = precision.roundings_by_values(columns, ("calibration", "test"))
    for rounding in roundings.values():
        if rounding.apply:
            note(f"The scores: {rounding.reason}.")
        if rounding.doubt:
            warn(f"The scores: {rounding.doubt}.")
    first, second = (precision.rounded(scores, roundings).flatten() for scores in columns.values())
    return first, second


@attrs.frozen(eq=False)
class ScoreReader:
    """Reads the scores of a stream, one or many. They may be infinite.

    Attributes:
        narrow: If the calibration scores are float32 or float16, that type. New scores are rounded to it.
        has_more_digits: Whether rounding the calibration scores to float32 would change them.
    """

    narrow: Any
    has_more_digits: bool

    @classmethod
    def with_calibration(cls, given: Any) -> tuple["ScoreReader", Array]:
        """The reader of scores like these calibration scores, and those as it reads them."""
        stored = as_stored(given, "calibration scores")
        if not len(stored) or stored.dtype.kind != "f":
            raise InputError("The calibration scores must be numbers, and at least one. Pass those of known nulls.")
        has_more_digits = not np.array_equal(stored, precision.narrowed(stored, np.float32))
        reader = cls(precision.narrowest([stored.dtype]), has_more_digits)
        return reader, reader(stored)

    def __call__(self, given: Any) -> Array:
        """Return the scores as a flat array of float64."""
        if isinstance(given, float) and not math.isnan(given):
            scores = np.array((given,))
        else:
            scores = as_stored([given] if np.isscalar(given) else given, "new scores")
            if scores.dtype.kind != "f":
                raise InputError(f"The new scores must be numbers, not {scores.dtype}.")
            if self.has_more_digits:
                warn_of_float32(scores)
            scores = np.ascontiguousarray(scores, np.float64)
        return scores if self.narrow is None else precision.narrowed(scores, self.narrow).astype(np.float64)
