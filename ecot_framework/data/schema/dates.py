"""Parse dates of any year. pandas 2 holds them in nanoseconds, which reach only from 1677 to 2262."""

import contextlib
from typing import Any

import numpy as np

from ecot_framework.numerics.deferred import pd


def in_utc(column: Any, date_format: str = "ISO8601", *, strict: bool = True) -> Any:
    """A Series of dates or their texts, as dates in UTC. Any other cell is an error if `strict`, and else missing."""
    dates = pd.to_datetime(column, format=date_format, utc=True, errors="coerce")
    is_unread = np.array(dates.isna() & column.notna())
    if is_unread.any() and dates.dt.unit == "ns":
        codes, cells = pd.factorize(column[is_unread].astype(object))
        far_dates = np.array(list(map(_if_far_away, cells)), "M8[us]")[codes]
        if not np.isnat(far_dates).all():
            values = dates.dt.tz_localize(None).to_numpy().astype("M8[us]")
            values[is_unread] = far_dates
            dates = pd.Series(values, column.index, name=column.name).dt.tz_localize("UTC")
            is_unread[is_unread] = np.isnat(far_dates)
    if strict and is_unread.any():
        pd.to_datetime(column[is_unread], format=date_format, utc=True)  # Its error names the first such cell.
    return dates


def _if_far_away(cell: Any) -> Any:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not pd.Timestamp.min.year < (date := pd.Timestamp(cell)).year < pd.Timestamp.max.year:
            return date.to_datetime64()
    return "NaT"
