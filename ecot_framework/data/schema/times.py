"""Bring durations and dates to one unit and one time zone."""

import datetime
import itertools
import re
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.dates import in_utc
from ecot_framework.data.schema.encoding import not_of_its_kind
from ecot_framework.data.schema.precision import BULK
from ecot_framework.errors import BadRows, InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pd

# NumPy's units, from the coarsest to the finest.
_UNITS = {
    "Y": "years", "M": "months", "W": "weeks", "D": "days", "h": "hours", "m": "minutes", "s": "seconds",
    "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds",
}  # fmt: skip
_FEWEST = 20
DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)
_SHOWN_BY_VALUES = ("D", "m", "s", "ms", "us")
_OFFSET = re.compile(r"\d:\d\d[\d:.,]* ?(Z|[-+]\d\d(?::?\d\d)?)$")


def cut_to(unit: str | None, values: Array) -> Array:
    """NumPy's durations or dates in whole numbers of a unit, or as they are if there is none."""
    return values.astype(f"{values.dtype.kind}8[{unit}]") if unit else values


def _whole_share(unit: str, values: Array) -> float:
    return float(np.mean(cut_to(unit, values) == values))


def _unit_by_values(sides: Mapping[str, Array]) -> tuple[str, str, str] | None:
    """The largest unit of which one of two sides holds only whole numbers, while the bulk of the other does not.

    Returns:
        The unit, the side that has whole numbers of it, and the other side; or None if there is no such unit.
    """
    present = {side: values[~np.isnat(values)] for side, values in sides.items()}
    if min(map(len, present.values())) < _FEWEST:
        return None
    for unit in _SHOWN_BY_VALUES:
        for coarse_side, fine_side in itertools.permutations(present):
            coarse, fine = present[coarse_side], present[fine_side]
            if coarse.min() < coarse.max() and _whole_share(unit, coarse) == 1 and _whole_share(unit, fine) < BULK / 2:
                return unit, coarse_side, fine_side
    return None


def coarsest_unit(sides: Mapping[str, Array], compared: tuple[str, str]) -> tuple[str | None, str]:
    """The coarsest unit that a side's type of NumPy durations or dates declares, or that its values show.

    Args:
        sides: A flat array for each side.
        compared: The two sides whose values are searched for a unit, such as the nulls and the test rows.

    Returns:
        The unit, if there is any time; and a phrase that tells how the sides differed, if they did.
    """
    coarse_to_fine = list(_UNITS)
    units = {side: np.datetime_data(values.dtype)[0] for side, values in sides.items() if not np.isnat(values).all()}
    unknown_units = set(units.values()) - set(_UNITS)
    if unknown_units:
        raise InputError(f"Times in the unit {min(unknown_units)!r} cannot be compared. Convert them to seconds.")
    if not units:
        return None, ""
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
    return unit, change


def _zone_of(date: Any) -> str | None:
    """The time zone of a date, or of its text. It is None if there is none, and "UTC" for an offset of 0."""
    if isinstance(date, str):
        offset = _OFFSET.search(date[-40:])
        return offset and (offset[1] if offset[1].strip("Z+-0:") else "UTC")
    zone = getattr(date, "tzinfo", None)
    return zone and ("UTC" if zone.utcoffset(None) == datetime.timedelta() else str(zone))


def _zones(column: Any) -> set[str | None]:
    dates = column.dropna()
    return set(map(_zone_of, dates[:1] if column.dtype.kind == "M" else dates))  # A typed column has one zone.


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


def _as_numpy(name: object, column: Any, kind: str) -> Array:
    """A column as NumPy's durations, or as its dates in UTC."""
    if column.isna().all():
        return np.full(len(column), "NaT", "m8[s]" if kind == "duration" else "M8[s]")
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        return np.asarray(pa.array(column).to_numpy(zero_copy_only=False))
    try:
        if kind == "duration":
            return np.asarray(pd.to_timedelta(column))
        times, are_dates = np.asarray(in_utc(column).dt.tz_localize(None)), pd.api.types.infer_dtype(column) == "date"
        are_days = are_dates and not any(isinstance(cell, datetime.datetime) for cell in column)
        return times.astype("M8[D]") if are_days else times
    except (TypeError, ValueError, OverflowError) as error:
        raise not_of_its_kind(name, kind, error) from None


@attrs.frozen(eq=False)
class Times:
    """How a table's column of durations or dates is read.

    Attributes:
        name: What the column is called in messages.
        kind: "duration" or "date".
        unit: What all times are cut to.
        zones: The time zones that the rows were given in, with None for no zone.
        zone: The one that they are handed on in, if any.
        change: A phrase that tells how the sides differed, which is empty if they did not.
        is_left_alone: Whether all rows are stored alike already.
    """

    name: object
    kind: str
    unit: str | None
    zones: set[str | None]
    zone: Any
    change: str = ""
    is_left_alone: bool = False

    @classmethod
    def learn(cls, name: object, columns: Mapping[str, Any], kind: str) -> "Times":
        """Find one type, unit and zone for each side's Series."""
        zones_by_side = {side: _zones(column) for side, column in columns.items()} if kind == "date" else {}
        zone_change = _check_zones(name, zones_by_side)
        times = {side: _as_numpy(name, column, kind) for side, column in columns.items()}
        unit, unit_change = coarsest_unit(times, ("null", "test"))
        change = "; ".join(filter(None, (zone_change, unit_change)))
        zones, zone = set().union(*zones_by_side.values()), None
        if zones - {None}:
            # A pipeline may read the hour, so a zone that every side has is kept.
            declared_zones = [getattr(column.dtype, "tz", None) for column in columns.values()]
            zone = next(filter(None, declared_zones), "UTC") if len(zones - {None}) == 1 else "UTC"
        return cls(name, kind, unit, zones, zone, change, not change and _are_stored_alike(columns))

    def for_later_rows(self, training: Any, *, restores_ties: bool) -> "Times":
        """Later times are cut to the largest unit of which all the `training` times are whole numbers.

        Too few different times show no unit. They still get one, since as floats their last bits depend on it.
        """
        times, unit = _as_numpy(self.name, training.dropna(), self.kind), None
        if restores_ties and len(times):
            units = _SHOWN_BY_VALUES if len(times) >= _FEWEST and times.min() < times.max() else _SHOWN_BY_VALUES[-1:]
            unit = next((unit for unit in units if _whole_share(unit, times) == 1), None)
        return attrs.evolve(self, unit=unit, is_left_alone=False)

    def apply(self, column: Any, side: str) -> Any:
        """Read a Series."""
        if self.is_left_alone:
            return column
        for zone in _zones(column) - self.zones if self.kind == "date" else ():
            try:
                _check_zones(self.name, {"null": self.zones, side: {zone}})
            except InputError as error:
                is_in_it = [_zone_of(date) == zone for date in column] & column.notna().to_numpy()
                raise BadRows(str(error), np.flatnonzero(is_in_it)) from None
        times = pd.Series(cut_to(self.unit, _as_numpy(self.name, column, self.kind)))
        return times.dt.tz_localize("UTC").dt.tz_convert(self.zone) if self.zone else times


def _are_stored_alike(columns: Mapping[str, Any]) -> bool:
    """Whether times have one type on every side and, if they are text or objects, the same layouts too."""
    first, *others = columns.values()
    if not all(column.dtype == first.dtype for column in others):
        return False
    return first.dtype.kind in "mM" or len(set(map(_layouts, columns.values()))) == 1


def _layouts(column: Any) -> frozenset[tuple[type, str]]:
    """The types of a column's cells, each with a pattern such as "0000-00-00"."""
    return frozenset((type(cell), str(cell).translate(DIGITS_TO_ZERO)) for cell in column.dropna().unique())
