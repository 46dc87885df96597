"""Type the columns of all the files of a run together, so that one value is read in one way on every side."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.spelling import loose
from ecot_framework.errors import InputError
from ecot_framework.files import values
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.sheets import Sheet, is_text
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pc, pd

_MARK_NAMES = {".": "point", ",": "comma"}
_ORDER_NAMES = {"dmy": "the day first", "mdy": "the month first"}
# Fewer cells than this may all be outliers, so their size says nothing about their unit.
_FEWEST = 5


@attrs.frozen(eq=False)
class Cells:
    """One file's part of a column that is to be typed."""

    sheet: Sheet
    name: str
    column: values.Column

    def where(self, row: int) -> str:
        """The place of a cell, for a message."""
        return f"{self.sheet.name}, {self.sheet.place(row)}, column {self.name!r}"


@attrs.define(eq=False)
class Typed:
    """A file's typed columns, the `spelling` of its numbers for writing them back, and notes for the user."""

    columns: dict[str, Any]
    spelling: dict[str, Any]
    notes: list[str]


def _as_cells(column: Any) -> Any:
    """A typed column as Arrow text."""
    return pa.chunked_array([pa.array(column.astype(str).where(column.notna(), ""), pa.string())])


def _size(numbers: Array) -> float:
    """The order of magnitude of a column, or NaN."""
    sizes = np.abs(numbers[np.abs(numbers) > 0])
    return float(np.median(np.log10(sizes))) if len(sizes) else np.nan


@attrs.frozen(eq=False)
class _Run:
    """The columns of every file, grouped by name, and what has been made of them so far."""

    groups: dict[tuple[str, int], list[Cells]]
    typed: dict[Sheet, Typed]
    options: ReadOptions

    def marks_shown(self, sheet: Sheet) -> set[str]:
        """The decimal marks that a file's unambiguous columns have."""
        own = (cells.column for group in self.groups.values() for cells in group if cells.sheet is sheet)
        return {column.marks[0] for column in own if len(column.marks) == 1}

    def size_elsewhere(self, cells: Cells) -> float:
        """The order of magnitude of the column in the other files where it is settled."""
        settled = [np.asarray(column, np.float64) for column in self.elsewhere(cells) if _is_numeric(column)]
        return _size(np.concatenate([np.zeros(0), *settled]))

    def elsewhere(self, cells: Cells) -> list[Any]:
        """The column of that name in each other file, typed or not."""
        others = (typed.columns for sheet, typed in self.typed.items() if sheet is not cells.sheet)
        return [column for columns in others for name, column in columns.items() if loose(name) == loose(cells.name)]


def _is_numeric(column: Any) -> bool:
    return not is_text(column) and column.dtype.kind in "fiu"


def _needs_a_mark(cells: Cells, shown: Mapping[Sheet, set[str]], decimal: str | None) -> bool:
    column = cells.column
    return len(column.marks) == 2 and not decimal and len(shown[cells.sheet]) != 1 and column.first("[.,]") >= 0


def _borrowed_mark(run: _Run, cells: Cells, shown: Mapping[Sheet, set[str]]) -> str:
    """The mark for numbers such as 6.216 in a file that shows none: that of the others, if their sizes bear it out."""
    column, grid = cells.column, cells.sheet.grid
    is_plain = not (grid and grid.semicolons) and not shown[cells.sheet] and column.first(",") < 0
    # A spreadsheet's numbers are stored as numbers, so they show no country's spelling.
    lenders = {mark: sheet for sheet, own in shown.items() for mark in own if sheet.grid and sheet.grid.is_text}
    mark = next(iter(lenders)) if len(lenders) == 1 else "." if is_plain else None
    row = column.first("[.,]")
    cell, readings = column.cells[row].as_py(), {own: column.numbers(own) for own in _MARK_NAMES}
    if mark is not None:
        other, size = "." if mark == "," else ",", run.size_elsewhere(cells)
        fits_worse = abs(_size(readings[mark]) - size) > abs(_size(readings[other]) - size)
        if fits_worse and other == "." and is_plain:
            mark = other
        elif fits_worse and len(column.cells) >= _FEWEST:
            mark = None
    if mark is None:
        raise InputError(
            f"{cells.where(row)}: {cell!r} is ambiguous, as its mark may start decimals or group thousands: it is "
            f"{readings['.'][row]:.10g} or {readings[','][row]:.10g}. "
            "Give the decimal mark with --decimal . or --decimal ,"
        )
    if lenders and not (is_plain and set(lenders) == {"."}):
        source = f"like {lenders[mark].name}" if mark in lenders else "as the sizes of its numbers suggest"
        run.typed[cells.sheet].notes.append(
            f"{cells.sheet.name}, column {cells.name!r}: read with a decimal {_MARK_NAMES[mark]}, {source}, "
            f"so {cell!r} is {readings[mark][row]:.10g}."
        )
    return mark


def _numbers(run: _Run, group: Sequence[Cells], shown: Mapping[Sheet, set[str]]) -> None:
    decimal = run.options.decimal
    for cells in sorted(group, key=lambda own: _needs_a_mark(own, shown, decimal)):
        column, typed = cells.column, run.typed[cells.sheet]
        if not column.marks:
            typed.columns[cells.name] = column.truths()
            continue
        if _needs_a_mark(cells, shown, decimal):
            mark = _borrowed_mark(run, cells, shown)
        else:
            mark = column.marks[0] if len(column.marks) == 1 else decimal or min(shown[cells.sheet], default=".")
        typed.columns[cells.name] = numbers = column.numbers(mark)
        typed.spelling[cells.name] = column.spelled(mark)
        if cells.name in cells.sheet.in_per_cent and any(other.column.sign == "%" for other in group):
            typed.columns[cells.name] = values.times_100(column.cells)
        if np.isinf(numbers).any():
            row = int(np.isinf(numbers).argmax())
            cell = column.cells[row].as_py()
            raise InputError(f"{cells.where(row)}: {cell!r} is infinite. Use a finite number, or leave it empty.")
    _check_units(run, group)


def _check_units(run: _Run, group: Sequence[Cells]) -> None:
    signs = {cells.column.sign: cells for cells in group if cells.column.sign}
    if len(signs) > 1:
        where = " but ".join(f"in {sign} in {cells.sheet.name}" for sign, cells in signs.items())
        raise InputError(f"Column {group[0].name!r} is {where}. Convert it to one unit.")
    if cells := signs.get("%"):
        gap = _size(run.typed[cells.sheet].columns[cells.name]) - run.size_elsewhere(cells)
        if gap > 1 and sum(bool(own.column.sign) for own in group) < len(run.typed):
            raise InputError(
                f"Column {cells.name!r} is in per cent in {cells.sheet.name}, where 5% is read as 5, but looks like a "
                "share in another file, where that is 0.05. Write it in one way everywhere."
            )


def _orders_shown(group: Sequence[Cells]) -> dict[str, Cells]:
    return {order: cells for cells in reversed(group) if (order := cells.column.order)}


def _orders_on_offer(run: _Run, group: Sequence[Cells], cells: Cells) -> dict[str, Cells]:
    """The orders that this column shows elsewhere, or else any column. 24.02.2024 says nothing about 01/02/2024."""
    separator = next(mark for mark in ("/", "[.]", "-") if cells.column.first(rf"^\d+{mark}") >= 0)

    def alike(others: Iterable[Cells]) -> dict[str, Cells]:
        return _orders_shown([own for own in others if own.column.order and own.column.first(rf"^\d+{separator}") >= 0])

    return alike(group) or alike(own for other in run.groups.values() for own in other)


def _dates(run: _Run, group: Sequence[Cells]) -> None:
    shown = _orders_shown(group)
    if len(shown) > 1:
        where = " but ".join(f"{_ORDER_NAMES[order]} in {cells.sheet.name}" for order, cells in sorted(shown.items()))
        raise InputError(f"Column {group[0].name!r} has {where}. Write its dates in one way, such as 2024-01-31.")
    for cells in group:
        order, typed = run.options.dates or cells.column.order, run.typed[cells.sheet]
        if order is None and cells.column.has_day_and_month:
            row, shown = cells.column.first("."), _orders_on_offer(run, group, cells)
            if len(shown) != 1:
                raise InputError(
                    f"{cells.where(row)}: the date {cells.column.cells[row].as_py()!r} is ambiguous, as the day or the "
                    "month may come first. Say which with --dates dmy or --dates mdy."
                )
            ((order, lender),) = shown.items()
            typed.notes.append(
                f"{cells.sheet.name}, column {cells.name!r}: read with {_ORDER_NAMES[order]}, like column "
                f"{lender.name!r} of {lender.sheet.name}."
            )
        typed.columns[cells.name] = values.dates(cells.column, order, cells.where)
    if len(run.elsewhere(group[0])) < len(group):
        # Every file has these dates as text, so if none gives a zone, there is no other to disagree with UTC.
        columns = [(run.typed[cells.sheet].columns, cells.name) for cells in group]
        for own, name in columns if all(own[name].dt.tz is None for own, name in columns) else ():
            own[name] = own[name].dt.tz_localize("UTC")


def _are_durations(run: _Run, group: Sequence[Cells]) -> bool:
    """Alone, "7 days" may be a category and "10:30:00" a time of day. Both in one cell, or a typed file, settle it."""
    is_typed = any(not is_text(column) and column.dtype.kind == "m" for column in run.elsewhere(group[0]))
    if not all(cells.column.is_durations for cells in group):
        return False
    return is_typed or any(cells.column.first("day.*:") >= 0 for cells in group)


def _text(run: _Run, group: Sequence[Cells]) -> None:
    """Text, unless most cells of all the files are numbers or dates. Then the others are mistakes."""
    present = sum(cells.column.present for cells in group)
    for kind in values.PATTERNS:
        looks = [cells.column.looks_like(kind) for cells in group]
        if 2 * sum(count for count, _ in looks) >= present:
            strays = ((own, row) for own, (_, row) in zip(group, looks, strict=True) if row >= 0)
            cells, row = next(strays, (group[0], 0))
            raise InputError(
                f"{cells.where(row)}: {cells.column.cells[row].as_py()!r} is not {kind} like the rest of the column. "
                "Correct it or leave it empty; or name the column in --text, --id or --drop."
            )
    for cells in group:
        text = pc.replace_substring(cells.column.text, "\u00a0", " ")
        run.typed[cells.sheet].columns[cells.name] = pc.if_else(pc.equal(text, ""), None, text).to_pandas()


def _grouped(
    sheets: Sequence[Sheet], typed: Mapping[Sheet, Typed], verbatim: Mapping[Sheet, set[str]]
) -> dict[tuple[str, int], list[Cells]]:
    """The columns to type, by name. Text in a Parquet file is typed too, if another file has it as cells."""
    as_cells = {loose(name) for sheet in sheets for name, column in sheet.columns.items() if is_text(column)}
    groups: dict[tuple[str, int], list[Cells]] = {}
    for sheet in sheets:
        repeats: Counter[str] = Counter()  # A file may have both "x" and "X".
        for name, column in sheet.columns.items():
            key = loose(name)
            repeats[key] += 1
            if name in verbatim[sheet]:
                as_typed = pc.utf8_trim_whitespace(column).to_pandas() if is_text(column) else column
                is_code = not is_text(column) and column.dtype.kind in "fiub" and key in as_cells
                typed[sheet].columns[name] = _as_cells(column).to_pandas() if is_code else as_typed
            elif is_text(column) or (key in as_cells and _holds_text(column)):
                text = values.trimmed(column if is_text(column) else _as_cells(column))
                groups.setdefault((key, repeats[key]), []).append(Cells(sheet, name, values.Column.of(text)))
    return groups


def _holds_text(column: Any) -> bool:
    return bool(pd.api.types.infer_dtype(getattr(column.dtype, "categories", column), skipna=True) == "string")


def type_together(sheets: Sequence[Sheet], verbatim: Mapping[Sheet, set[str]], options: ReadOptions) -> list[Typed]:
    """The typed columns of each sheet. Those in `verbatim` stay as they were written."""
    typed = {
        sheet: Typed(dict(sheet.columns), {k: own for k, own in sheet.columns.items() if is_text(own)}, [*sheet.notes])
        for sheet in sheets
    }
    run = _Run(_grouped(sheets, typed, verbatim), typed, options)
    shown = {sheet: run.marks_shown(sheet) for sheet in sheets}
    for group in run.groups.values():
        if all(cells.column.marks or cells.column.truths() is not None for cells in group):
            _numbers(run, group, shown)
        elif all(cells.column.is_dates for cells in group):
            _dates(run, group)
        elif _are_durations(run, group):
            for cells in group:
                typed[cells.sheet].columns[cells.name] = pd.to_timedelta(cells.column.cells.to_pandas())
        else:
            _text(run, group)
    return list(typed.values())
