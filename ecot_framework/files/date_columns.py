"""Read columns of dates. Their `order` is "dmy" if the day comes first, and "mdy" if the month does."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ecot_framework.data.schema.dates import in_utc
from ecot_framework.errors import InputError
from ecot_framework.files.grid import Ambiguous
from ecot_framework.files.run_columns import FileColumn, RunColumns
from ecot_framework.files.values import DAY_AND_MONTH
from ecot_framework.numerics.deferred import pd

_ORDER_NAMES = {"dmy": "the day first", "mdy": "the month first"}
_ZONE = r":\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)$"


def type_dates(run: RunColumns, namesakes: Sequence[FileColumn], asked_order: str | None) -> None:
    """Store the dates of the `namesakes` in `run`. `asked_order` is the order that the user named, if any."""
    column_by_order = _orders_shown(namesakes)
    if len(column_by_order) > 1:
        contrast = " but ".join(
            f"{_ORDER_NAMES[order]} in {column.sheet.name}" for order, column in sorted(column_by_order.items())
        )
        raise InputError(
            f"Column {namesakes[0].name!r} has {contrast}. Write its dates in one way, such as 2024-01-31."
        )
    for column in itertools.filterfalse(run.is_settled, namesakes):
        order = asked_order or column.text.order
        if order is None and column.text.has_day_and_month:
            order = _order_from_other_columns(run, namesakes, column)
        run.store(column, _parse(run, column, order))
    is_text_in_every_file = len(run.in_other_files(namesakes[0])) < len(namesakes)
    is_one_run = run.is_whole and not any(typed.is_settled for typed in run.typed.values())
    if is_one_run and is_text_in_every_file and all(run.stored(column).dt.tz is None for column in namesakes):
        # No file gives a zone, so there is none to disagree with UTC.
        for column in namesakes:
            run.store(column, run.stored(column).dt.tz_localize("UTC"))


def _orders_shown(columns: Sequence[FileColumn]) -> dict[str, FileColumn]:
    """For each order, the first column whose values show it."""
    return {column.text.order: column for column in reversed(columns) if column.text.order}


def _order_from_other_columns(run: RunColumns, namesakes: Sequence[FileColumn], column: FileColumn) -> str:
    """The order that this column shows in another file, or else that any column shows. It is an error if none does.

    Only dates with the same separator count, since 24.02.2024 says nothing about 01/02/2024.
    """
    start = next(pattern for pattern in (r"^\d+/", r"^\d+[.]", r"^\d+-") if column.text.has(pattern))

    def orders_among(others: Iterable[FileColumn]) -> dict[str, FileColumn]:
        return _orders_shown([other for other in others if other.text.order and other.text.has(start)])

    column_by_order = orders_among(namesakes) or orders_among(itertools.chain.from_iterable(run.by_name))
    if len(column_by_order) != 1:
        row = column.text.first(".")
        raise Ambiguous(
            f"{column.where(row)}: the date {column.text.cell(row)!r} is ambiguous, as the day or the month may come "
            "first. Say which with --dates dmy or --dates mdy."
        )
    ((order, example),) = column_by_order.items()
    run.note(column, f"read with {_ORDER_NAMES[order]}, like column {example.name!r} of {example.sheet.name}.")
    return order


def _with_century(year: str) -> str:
    """A year of two digits lies from 1969 to 2068, as it does for `strptime`."""
    if len(year) == 4:
        return year
    return f"19{year}" if year > "68" else f"20{year}"


def _as_iso(strings: Any, order: str | None) -> Any:
    """Dates that start with the day or the month, rewritten as 2024-01-31."""
    parts = strings.str.extract(DAY_AND_MONTH)
    day, month = (parts["a"], parts["b"]) if order == "dmy" else (parts["b"], parts["a"])
    year = parts["year"].map(_with_century, na_action="ignore")
    return year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts["time"].fillna("")


def _parse(run: RunColumns, column: FileColumn, order: str | None) -> Any:
    """A column's dates as a Series. They have a zone only if the text gives one."""
    strings = column.text.cells.to_pandas()
    if column.text.has_day_and_month:
        strings = _as_iso(strings, order)
    for date_format in ("ISO8601", "mixed"):  # The second is far slower.
        dates = in_utc(strings, date_format, strict=False)
        unread = np.flatnonzero(dates.isna() & strings.notna())
        if not len(unread):
            break
    run.refuse(column, unread.tolist(), "is not a date", "Correct it.")
    if not column.text.has(_ZONE):
        return dates.dt.tz_convert(None)
    strings = strings.where(dates.notna())
    if run.typed[column.sheet].faults is not None and strings.dropna().str.extract(_ZONE)[1].nunique(False) != 1:
        # No row of a stream may take its zone from the rows that happen to arrive with it.
        return pd.Series([pd.Timestamp(text) for text in strings], dtype=object)
    with_a_zone = strings.dropna() if len(unread) else strings.iloc[column.text.first(_ZONE) :]
    return dates.dt.tz_convert(pd.Timestamp(with_a_zone.iloc[0]).tzinfo)
