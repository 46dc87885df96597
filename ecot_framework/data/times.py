"""Bring durations and dates to one unit and one time zone."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from ecot_framework.data.precision import BULK
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pd

_UNITS = {
    "Y": "years", "M": "months", "W": "weeks", "D": "days", "h": "hours", "m": "minutes", "s": "seconds",
    "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds",
}  # fmt: skip
_FEWEST = 20


def _in(unit: str, values: Array) -> Array:
    return values.astype(f"{values.dtype.kind}8[{unit}]")


def _whole_share(unit: str, values: Array) -> float:
    return float(np.mean(_in(unit, values) == values))


def _shown_unit(null: Array, test: Array) -> tuple[str, int] | None:
    """The largest unit of which one side holds only whole numbers and the bulk of the other does not, and that side."""
    sides = [values[~np.isnat(values)] for values in (null, test)]
    if min(map(len, sides)) < _FEWEST:
        return None
    for unit in ("D", "m", "s", "ms", "us"):
        for k, (own, other) in enumerate((sides, sides[::-1])):
            if own.min() < own.max() and _whole_share(unit, own) == 1 and _whole_share(unit, other) < BULK / 2:
                return unit, k
    return None


def one_unit(sides: Mapping[str, Array], compared: tuple[str, str]) -> tuple[dict[str, Array], str]:
    """NumPy durations or dates, cut to the coarsest unit that a side declares or shows, and a note if one differed."""
    order = list(_UNITS)
    units = {whose: np.datetime_data(values.dtype)[0] for whose, values in sides.items() if not np.isnat(values).all()}
    if strange := set(units.values()) - set(order):
        raise InputError(f"Times in the unit {min(strange)!r} cannot be compared. Convert them to seconds.")
    if not units:
        return dict(sides), ""
    coarse, fine = (pick(units, key=lambda whose: order.index(units[whose])) for pick in (min, max))
    unit, note = units[coarse], ""
    if unit != units[fine]:
        note = f"in {_UNITS[unit]} in the {coarse} rows but in {_UNITS[units[fine]]} in the {fine} rows"
    shown = _shown_unit(*(sides[whose] for whose in compared)) if set(compared) <= set(units) else None
    if shown and order.index(shown[0]) < order.index(unit):
        unit, k = shown
        note = f"whole {_UNITS[unit]} in the {compared[k]} rows but not in the {compared[1 - k]} rows"
    result = {whose: _in(unit, values) for whose, values in sides.items()}
    return result, note and f"{note}, so all were compared in whole {_UNITS[unit]}"


def _zones(values: Any) -> set[str | None]:
    """The time zones in a column of dates. None stands for a date with no zone, and "UTC" for an offset of 0."""
    present = values.dropna()
    if pd.api.types.infer_dtype(present) == "string":
        offsets = present.str.extract(r"\d:\d\d.*?(Z|[-+]\d\d(?::?\d\d)?)?$")[0].fillna("").unique()
        return {None if not offset else offset if offset.strip("Z+-0:") else "UTC" for offset in offsets}
    zones = {getattr(value, "tzinfo", None) for value in (present if values.dtype == object else present[:1])}
    return {zone and ("UTC" if zone.utcoffset(None) == datetime.timedelta() else str(zone)) for zone in zones}


def check_zones(name: object, zones: Mapping[str, set[str | None]]) -> str:
    """A time with no zone is read as UTC. That is refused where another side's times are local, and else noted."""
    bare = next((whose for whose, own in zones.items() if own == {None}), None)
    zoned = {whose: own - {None} for whose, own in zones.items() if own - {None}}
    if bare is None or not zoned:
        return ""
    for whose, own in zoned.items():
        if local := own - {"UTC"}:
            raise InputError(
                f"Column {name!r} has times in the zone {min(map(str, local))} in {whose}, but with no zone in {bare}. "
                "Those may be local times or UTC: give them a zone, or take it off the others."
            )
    return f"in UTC in {next(iter(zoned))} but with no zone in {bare}, so those were taken as UTC"


def _as_numpy(values: Any, kind: str) -> Array:
    if values.isna().all():
        return np.full(len(values), "NaT", "m8[s]" if kind == "duration" else "M8[s]")
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "mM":
        return np.asarray(pa.array(values).to_numpy(zero_copy_only=False))
    if kind == "duration":
        return np.asarray(pd.to_timedelta(values))
    if pd.api.types.infer_dtype(values) == "date" and not any(isinstance(v, datetime.datetime) for v in values):
        return np.asarray(pd.to_datetime(values)).astype("M8[D]")
    return np.asarray(pd.to_datetime(values, format="ISO8601", utc=True).dt.tz_localize(None))


def one_time_column(name: object, columns: Mapping[str, Any], kind: str) -> tuple[dict[str, Any], str]:
    """A table's column of durations or dates, with one type on every side, and a note if the sides differed."""
    zones = {f"the {whose} rows": _zones(values) for whose, values in columns.items() if kind == "date"}
    zone_note = check_zones(name, zones)
    try:
        times, unit_note = one_unit({w: _as_numpy(values, kind) for w, values in columns.items()}, ("null", "test"))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Column {name!r} should hold {kind}s in every table ({error}).") from None
    first, *rest = columns.values()
    alike = not (zone_note or unit_note) and all(values.dtype == first.dtype for values in rest)
    if alike and (first.dtype.kind in "mM" or _spelt_alike(columns)):
        return dict(columns), ""
    result = {whose: pd.Series(values) for whose, values in times.items()}
    if known := set().union(*zones.values()) - {None}:
        # A pipeline may read the hour, so a zone that every side has is kept.
        declared = [getattr(values.dtype, "tz", None) for values in columns.values()]
        zone = next(filter(None, declared), "UTC") if len(known) == 1 else "UTC"
        result = {whose: values.dt.tz_localize("UTC").dt.tz_convert(zone) for whose, values in result.items()}
    return result, "; ".join(filter(None, (zone_note, unit_note)))


def _spelt_alike(columns: Mapping[str, Any]) -> bool:
    """Whether times that are text or objects have the same types and layouts on every side."""

    def layouts(values: Any) -> frozenset[tuple[type, str]]:
        return frozenset((type(value), str(value).translate(_DIGITS)) for value in values.dropna().unique())

    return len({layouts(values) for values in columns.values()}) == 1


_DIGITS = str.maketrans("123456789", "0" * 9)
