"""One encoding for scores and weights that were made elsewhere."""

from collections.abc import Mapping

import numpy as np

from ecot_framework.data import precision
from ecot_framework.data.times import one_unit
from ecot_framework.errors import InputError, note, warn
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.reals import as_stored, float_type

_KINDS = {"f": "numbers", "m": "durations", "M": "dates"}


def comparable(sides: dict[str, Array], noun: str, *, quietly: bool = False) -> dict[str, Array]:
    """Flat arrays as float64, after they have been brought to one unit and one precision."""
    filled = {whose: values for whose, values in sides.items() if len(values)}
    kinds = {_KINDS[values.dtype.kind]: whose for whose, values in filled.items()}
    if len(kinds) > 1:
        where = " but ".join(f"{kind} in the {whose} rows" for kind, whose in kinds.items())
        raise InputError(f"The {noun} are {where}. Give them one type.")
    reason = ""
    if kinds and "numbers" not in kinds:
        filled, reason = one_unit(filled, ("calibration", "test"))
    elif rounding := precision.declared({whose: float_type(values.dtype) for whose, values in filled.items()}):
        filled, reason = {whose: rounding.apply(values) for whose, values in filled.items()}, rounding.reason  # type: ignore[misc]
    if reason and not quietly:
        note(f"The {noun}: {reason}.")
    return {whose: values.astype(np.float64, copy=False) for whose, values in (sides | filled).items()}


def comparable_weights(sides: Mapping[str, object]) -> dict[str, Array]:
    """Each side's weights as a float64 array, at one precision."""
    return comparable({whose: as_stored(values, f"{whose} weights") for whose, values in sides.items()}, "weights")


def comparable_scores(calibration: object, test: object) -> tuple[Array, Array]:
    """The scores as new float64 arrays, in one unit and at one precision, so that equal scores tie."""
    given = {"calibration": as_stored(calibration, "calibration scores"), "test": as_stored(test, "test scores")}
    columns = {whose: values[:, None] for whose, values in comparable(given, "scores").items()}
    columns, shown = precision.as_the_values_show(columns, ("calibration", "test"))
    for rounding in shown.values():
        (note if rounding.apply else warn)(f"The scores: {rounding.reason}.")
    return columns["calibration"].flatten(), columns["test"].flatten()
