"""Bring durations and dates to one unit and one time zone."""

import datetime
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ecot_framework.data.precision import BULK
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pd

# NumPy's units, from the coarsest to the finest.
_UNITS = {
    "Y": "years", "M": "months", "W": "weeks", "D": "days", "h": "hours", "m": "minutes", "s": "seconds",
    "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds",
}  # fmt: skip
_FEWEST = 20
_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)
_OFFSET = r"\d:\d\d.*?(Z|[-+]\d\d(?::?\d\d)?)?$"


def _cut_to(unit: str, values: Array) -> Array:
    return values.astype(f"{values.dtype.kind}8[{unit}]")


def _whole_share(unit: str, values: Array) -> float:
    return float(np.mean(_cut_to(unit, values) == values))


def _unit_by_values(sides: Mapping[str, Array]) -> tuple[str, str, str] | None:
    """The largest unit of which one of two sides holds only whole numbers, while the bulk of the other does not.

    Returns:
        The unit, the side that has whole numbers of it, and the other side; or None if there is no such unit.
    """
    present = {side: values[~np.isnat(values)] for side, values in sides.items()}
    if min(map(len, present.values())) < _FEWEST:
        return None
    for unit in ("D", "m", "s", "ms", "us"):
        for coarse_side, fine_side in itertools.permutations(present):
            coarse, fine = present[coarse_side], present[fine_side]
            if coarse.min() < coarse.max() and _whole_share(unit, coarse) == 1 and _whole_share(unit, fine) < BULK / 2:
                return unit, coarse_side, fine_side
    return None


def one_unit(sides: Mapping[str, Array], compared: tuple[str, str]) -> tuple[dict[str, Array], str]:
    """Cut NumPy durations or dates to the coarsest unit that a side's type declares or its values show.

    Args:
        sides: A flat array for each side.
        compared: The two sides whose values are searched for a unit, such as the nulls and the test rows.

    Returns:
        The arrays; and a phrase that tells how the sides differed, which is empty if they did not.
    """
    coarse_to_fine = list(_UNITS)
    units = {side: np.datetime_data(values.dtype)[0] for side, values in sides.items() if not np.isnat(values).all()}
    unknown_units = set(units.values()) - set(_UNITS)
    if unknown_units:
        raise InputError(f"Times in the unit {min(unknown_units)!r} cannot be compared. Convert them to seconds.")
    if not units:
        return dict(sides), ""
    coarse_side = min(units, key=lambda side: coarse_to_fine.index(units[side]))
    fine_side = max(units, key=lambda side: coarse_to_fine.index(units[side]))
    unit = units[coarse_side]
    difference = ""
    if unit != units[fine_side]:
        difference = (
            f"in {_UNITS[unit]} in the {coarse_side} rows but in {_UNITS[units[fine_side]]} in the {fine_side} rows"
        )
    if all(side in units for side in compared):
        by_values = _unit_by_values({side: sides[side] for side in compared})
        if by_values and coarse_to_fine.index(by_values[0]) < coarse_to_fine.index(unit):
            unit, coarse_side, fine_side = by_values
            difference = f"whole {_UNITS[unit]} in the {coarse_side} rows but not in the {fine_side} rows"
    change = f"{difference}, so all were compared in whole {_UNITS[unit]}" if difference else ""
    return {side: _cut_to(unit, values) for side, values in sides.items()}, change


def _name_of_offset(offset: str) -> str | None:
    if not offset:
        return None
    return offset if offset.strip("Z+-0:") else "UTC"


def _name_of_zone(zone: datetime.tzinfo | None) -> str | None:
    if zone is None:
        return None
    return "UTC" if zone.utcoffset(None) == datetime.timedelta() else str(zone)


def _zones(column: Any) -> set[str | None]:
    """The time zones in a column of dates. None stands for a date with no zone, and "UTC" for an offset of 0."""
    dates = column.dropna()
    if pd.api.types.infer_dtype(dates) == "string":
        offsets = dates.str.extract(_OFFSET)[0].fillna("").unique()
        return set(map(_name_of_offset, offsets))
    if column.dtype != object:
        dates = dates[:1]  # A typed column has one zone.
    zones = {getattr(date, "tzinfo", None) for date in dates}
    return set(map(_name_of_zone, zones))


def _check_zones(name: object, zones_by_side: Mapping[str, set[str | None]]) -> str:
    """A time with no zone is read as UTC. Refuse that where another side's times are local, and else say so."""
    naive_side = next((side for side, zones in zones_by_side.items() if zones == {None}), None)
    zoned_sides = [side for side, zones in zones_by_side.items() if zones - {None}]
    if naive_side is None or not zoned_sides:
        return ""
    for side in zoned_sides:
        local_zones = zones_by_side[side] - {None, "UTC"}
        if local_zones:
            raise InputError(
                f"Column {name!r} has times in the zone {min(map(str, local_zones))} in the {side} rows, but with no "
                f"zone in the {naive_side} rows. Those may be local times or UTC: give them a zone, or take it off the "
                "others."
            )
    return f"in UTC in the {zoned_sides[0]} rows but with no zone in the {naive_side} rows, so those were taken as UTC"


def _as_numpy(column: Any, kind: str) -> Array:
    """A column as NumPy's durations, or as its dates in UTC."""
    if column.isna().all():
        return np.full(len(column), "NaT", "m8[s]" if kind == "duration" else "M8[s]")
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        return np.asarray(pa.array(column).to_numpy(zero_copy_only=False))
    if kind == "duration":
        return np.asarray(pd.to_timedelta(column))
    if pd.api.types.infer_dtype(column) == "date" and not any(isinstance(cell, datetime.datetime) for cell in column):
        return np.asarray(pd.to_datetime(column)).astype("M8[D]")
    return np.asarray(pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None))


def one_time_column(name: object, columns: Mapping[str, Any], kind: str) -> tuple[dict[str, Any], str]:
    """Give a table's column of durations or dates one type, unit and zone on every side.

    Args:
        name: What the column is called in messages.
        columns: Each side's Series.
        kind: "duration" or "date".

    Returns:
        Each side's new Series; and a phrase that tells how the sides differed, which is empty if they did not.
    """
    zones_by_side = {side: _zones(column) for side, column in columns.items()} if kind == "date" else {}
    zone_change = _check_zones(name, zones_by_side)
    try:
        times = {side: _as_numpy(column, kind) for side, column in columns.items()}
        times, unit_change = one_unit(times, ("null", "test"))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Column {name!r} should hold {kind}s in every table ({error}).") from None
    change = "; ".join(filter(None, (zone_change, unit_change)))
    if not change and _are_stored_alike(columns):
        return dict(columns), ""
    new_columns = {side: pd.Series(values) for side, values in times.items()}
    zones = set().union(*zones_by_side.values()) - {None}
    if zones:
        # A pipeline may read the hour, so a zone that every side has is kept.
        declared_zones = [getattr(column.dtype, "tz", None) for column in columns.values()]
        zone = next(filter(None, declared_zones), "UTC") if len(zones) == 1 else "UTC"
        new_columns = {side: column.dt.tz_localize("UTC").dt.tz_convert(zone) for side, column in new_columns.items()}
    return new_columns, change


def _are_stored_alike(columns: Mapping[str, Any]) -> bool:
    """Whether times have one type on every side and, if they are text or objects, the same layouts too."""
    first, *others = columns.values()
    if not all(column.dtype == first.dtype for column in others):
        return False
    return first.dtype.kind in "mM" or len(set(map(_layouts, columns.values()))) == 1


def _layouts(column: Any) -> frozenset[tuple[type, str]]:
    """The types of a column's cells, each with a pattern such as "0000-00-00"."""
    return frozenset((type(cell), str(cell).translate(_DIGITS_TO_ZERO)) for cell in column.dropna().unique())
