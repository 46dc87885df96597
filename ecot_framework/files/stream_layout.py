"""Find the rows of a stream, and their cells under the names of the nulls' columns.

A whole file shows its layout in a sample of its rows. A stream must be read from its first row on, so its header,
delimiter and titles are told by what the nulls' columns are called and hold.
"""

import collections
import functools
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import attrs

from ecot_framework.data.schema.spelling import MISSING, loose, whole_characters
from ecot_framework.data.schema.times import DIGITS_TO_ZERO
from ecot_framework.errors import InputError, counted, listed
from ecot_framework.files import limits, logs, records
from ecot_framework.files.csv_rows import NO_DELIMITER, Row, cells_of, split_rows
from ecot_framework.files.delimited import asked_delimiter
from ecot_framework.files.grid import SAMPLE_ROWS, is_number, is_unit
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.row_stream import BadLine
from ecot_framework.files.sheets import TOTALS, place_of_total
from ecot_framework.files.values import TRUTHS

# Lines above a header are titles, even if so many of them could be rows.
_TITLES_LIKE_ROWS = 2
# A line that has no end is compared with so many before it.
_LAST_CELLS = 1000
# Records may each have keys of their own, so only the first few are named.
_NOTES_ON_COLUMNS = 5


@attrs.define(eq=False)
class StreamRow:
    """One row of a stream.

    Attributes:
        line: The line at which it begins, counted from 1.
        checksum: That of its text, by which it is known again.
        cells: Its cells as they were written, one for each column that is needed.
        fault: What is wrong with it, if anything.
        is_cut_off: Whether the input ended before it is known to have.
        is_empty: Whether it has delimiters and nothing else, so that it is no row.
        table: Once it is typed, the frame that has its values.
        place: Its position in that frame.
    """

    line: int
    checksum: int
    cells: Sequence[Any] = ()
    fault: str | None = None
    is_cut_off: bool = False
    is_empty: bool = False
    table: Any = None
    place: int = 0


def _checksum(text: str) -> int:
    return zlib.crc32(text.rstrip("\n").encode(errors="replace"))


def rows_of_a_log(lines: Iterable[str | None], *, may_go_on: bool) -> Iterator[StreamRow | None]:
    """A row for each line that is not empty, and None whenever no more have arrived."""
    numbers = itertools.count(1)
    for line in lines:
        if line is None:
            yield None
        elif (number := next(numbers)) and (text := logs.text_of(line)):
            is_cut_off = not line.endswith("\n")
            fault = line.fault if isinstance(line, BadLine) else None
            if is_cut_off and may_go_on:  # A part of a line would pass for a new kind of line.
                fault = "it has no line end, and may be half written. A later run reads it once it has one"
            yield StreamRow(number, _checksum(line), () if fault else [text], fault, is_cut_off)


def _to_the_closing_quote(lines: list[str]) -> str:
    """The first line, with those that a quoted cell takes it on to. A spreadsheet's headings often have line ends."""
    n_quotes = itertools.accumulate(line.count('"') for line in lines)
    return "".join(lines[: next((k for k, count in enumerate(n_quotes, 1) if not count % 2), 1)])


def _shown(cells: Iterable[str]) -> str:
    return listed((f"{cell.strip():.40}" for cell in cells), 12)


@attrs.define(eq=False, kw_only=True)
class StreamLayout:
    """Reads the lines of one input.

    Attributes:
        name: What the input is called in messages.
        needed: The columns that it must have.
        header: The columns of a row of CSV. Until a header is read, they are those that an input without one has.
        with_numbers: The `loose` names of the columns that hold numbers.
        is_named: Whether the nulls' file names its columns. If not, a header only stands above them.
        has_total_as_a_value: Says of a column whether a null has a word such as "total" in it, so that a row may.
        may_go_on: Whether a later run may resume this one, and so can read a last line that is not whole yet.
        options: What the user said about the files.
        tell: Takes a note for the user.
        delimiter: The character between cells, once it is known. JSON Lines have the empty one.
        unseen: The needed columns that no record of JSON Lines has had.
    """

    name: str
    needed: Sequence[str]
    header: list[str]
    with_numbers: set[str]
    is_named: bool
    has_total_as_a_value: Callable[[str], bool]
    may_go_on: bool
    options: ReadOptions
    tell: Callable[[str], None]
    delimiter: str | None = None
    unseen: dict[int, str] = attrs.field(factory=dict)
    _last_cells: collections.deque[str] = attrs.field(factory=lambda: collections.deque(maxlen=_LAST_CELLS), init=False)
    _n_notes_on_columns: int = attrs.field(default=0, init=False)
    _known_names: set[str] = attrs.field(init=False)

    @_known_names.default
    def _names_at_first(self) -> set[str]:
        return set(map(loose, [*self.header, *self.needed]))

    def rows(self, lines: Iterator[str | None]) -> Iterator[StreamRow | None]:
        """Each row, and None whenever no more have arrived."""
        head: list[str] = []
        start = None
        for line in lines:
            head += filter(None, [line])
            if (line is None or len(head) > SAMPLE_ROWS) and (start := self._find_start(head)) is not None:
                break
            if len(head) > SAMPLE_ROWS:
                break
        if start is None and any(line.strip() for line in head):
            if any("\0" in line for line in head):
                raise InputError(f"{self.name} is not a table: it holds binary data. Send CSV or JSON Lines.")
            raise self._no_such_columns(next(line for line in head if line.strip()))
        for number, title in enumerate(head[:start], 1):
            if isinstance(title, BadLine):
                self.tell(f"skipped line {number}, above the first row: {title.fault}.")
            elif title.strip():
                self.tell(f"skipped a title on line {number}.")
        rest, first_line = itertools.chain(head[start:], [None], lines), (start or 0) + 1
        yield from self._from_csv(rest, first_line) if self.delimiter else self._from_json(rest, first_line)

    def _readings(self, line: str) -> Iterator[tuple[str, list[str]]]:
        """A line's cells under each delimiter that it may have. NumPy writes "# " before a header."""
        asked = asked_delimiter(self.options.delimiter)
        for delimiter in asked or f"\t;|,{NO_DELIMITER} ":
            cells = cells_of(line.removeprefix("# "), delimiter)
            if len(cells) > 1 or delimiter in (asked, NO_DELIMITER):
                yield delimiter, cells

    def _n_absent(self, cells: list[str]) -> int:
        return len(set(map(loose, self.needed)).difference(map(loose, cells)))

    def _lacks_some_names(self, cells: list[str]) -> bool:
        """Whether a row that is no whole header has so many of the names that it is meant for one."""
        return len(self.needed) - self._n_absent(cells) >= max(2, len(self.needed) / 2)

    def _is_numeric(self, name: str) -> bool:
        return loose(name) in self.with_numbers

    def _share_of_numbers(self, cells: list[str]) -> float | None:
        """The share of numbers among a row's filled cells that should hold one, or None if it is no such row."""
        if len(cells) != len(self.header) or sum(bool(cell.strip()) for cell in cells) < min(2, len(cells)):
            return None
        numbers = [cell for name, cell in zip(self.header, cells, strict=True) if self._is_numeric(name)]
        numbers = [cell for cell in numbers if loose(cell) not in (*MISSING, *TRUTHS)]
        return sum(map(is_number, numbers)) / len(numbers) if numbers else 1

    def _find_start(self, head: list[str]) -> int | None:
        """The place of the header or the first row among these lines, if it has arrived. This settles the format."""
        like_rows: list[tuple[int, str]] = []
        for place, line in enumerate(head):
            if line.lstrip().startswith("{") and (not like_rows or f'"{self.needed[0]}"' in line):
                self.delimiter = ""
                return place
            line = _to_the_closing_quote(head[place:])
            readings = list(self._readings(line)) if line.strip() else []
            for delimiter, cells in readings if self.options.header is not False else ():
                is_above_numbers = not self.is_named and self._share_of_numbers(cells) == 0
                if not self._n_absent(cells) or (is_above_numbers and not like_rows):
                    self.delimiter = delimiter
                    return place + bool(self._n_absent(cells))
                if self._lacks_some_names(cells) and delimiter != " " and not line.count('"') % 2:
                    raise self._no_such_columns(line)
            like_rows += [(place, delimiter) for delimiter, cells in readings if self._share_of_numbers(cells)][:1]
            if len(like_rows) > _TITLES_LIKE_ROWS:
                break
        if not like_rows or self.options.header:
            return None
        above = (self._readings(line) for line in head[: like_rows[0][0]])
        if any(self._share_of_numbers(cells) == 0 for readings in above for _, cells in readings):
            raise self._no_such_columns(next(line for line in reversed(head[: like_rows[0][0]]) if line.strip()))
        start, self.delimiter = like_rows[0]
        if self.options.header is None:
            self.tell(f"no header, so its columns are taken to be {_shown(self.header)}.")
        return start

    def _no_such_columns(self, line: str, which: str = "Its first line") -> InputError:
        if isinstance(line, BadLine):
            return InputError(f"The first line of {self.name} cannot be read: {line.fault}.")
        _, cells = min(self._readings(line), key=lambda reading: (self._n_absent(reading[1]), reading[0] == " "))
        limits.check_shape(self.name, 1, len(cells))
        keys = set(map(loose, cells))
        absent = [repr(name) for name in self.needed if loose(name) not in keys]
        return InputError(f"{self.name} has no column {listed(absent)}. {which} has {_shown(cells)}.")

    def _places(self, header: list[str]) -> list[int]:
        """Where each needed column is under a header. A name matches exactly, or else loosely."""
        limits.check_shape(self.name, 1, len(header))
        exactly: dict[str, list[int]] = {}
        loosely: dict[str, list[int]] = {}
        for place, heading in enumerate(header):
            exactly.setdefault(heading.strip(), []).append(place)
            loosely.setdefault(loose(heading), []).append(place)
        found = [exactly.get(name) or loosely.get(loose(name), []) for name in self.needed]
        if absent := [repr(name) for name, places in zip(self.needed, found, strict=True) if not places]:
            raise InputError(f"{self.name} has no header, and so no column {listed(absent)}. Give it a header.")
        if repeated := [repr(name) for name, places in zip(self.needed, found, strict=True) if len(places) > 1]:
            raise InputError(f"{self.name} has more than one column named {listed(repeated)}. Rename the copies.")
        return [places[0] for places in found]

    def _from_csv(self, lines: Iterable[str | None], first_line: int) -> Iterator[StreamRow | None]:
        faults: dict[int, str] = {}

        def noting_faults() -> Iterator[str | None]:
            numbers = itertools.count(first_line)
            for line in lines:
                if line is not None and (number := next(numbers)) and isinstance(line, BadLine):
                    faults[number] = line.fault
                yield line

        places, names, is_below_header = None, set(self.needed), False
        keys = set(map(loose, self.needed))
        starts_of_no_name = set("-0123456789") - {key[:1] for key in keys}
        options: dict[str, Any] = {"first_line": first_line, "width": len(self.header), "has_limits": True}
        for row in split_rows(noting_faults(), self.delimiter or ",", **options):
            if row is None or not row.text.strip():
                if row is None:
                    yield None
                continue
            cells = cells_of(row.text[2:], self.delimiter or ",") if row.text.startswith("# ") else row.cells
            # Files that were joined have a header each, and their columns may be in other orders.
            may_be_a_header = places is None or len(cells) != len(self.header) or not names.isdisjoint(cells)
            if not may_be_a_header and cells[0][:1] not in starts_of_no_name:
                may_be_a_header = loose(cells[0]) in keys
            if not may_be_a_header and cells[-1][:1] not in starts_of_no_name:
                may_be_a_header = loose(cells[-1]) in keys
            if may_be_a_header and self.options.header is not False:
                if not self._n_absent(cells):
                    self._tell_of_further_columns(cells)
                    self.header, places, is_below_header = cells, self._places(cells), True
                    continue
                if self._lacks_some_names(cells) and self.with_numbers and not any(map(is_number, cells)):
                    raise self._no_such_columns(row.text, f"The header on line {row.first_line}")
            places = places or self._places(self.header)
            if is_below_header and self._are_units(row.cells):
                self.tell(f"skipped a row of units on line {row.first_line}.")
            else:
                lines_at_fault = range(row.first_line, row.first_line + row.n_lines) if faults else ()
                yield self._row(row, places, next(filter(None, (faults.pop(k, None) for k in lines_at_fault)), None))
            is_below_header = False

    def _tell_of_further_columns(self, names: Iterable[str]) -> None:
        """Name, once each, the columns that the nulls do not have."""
        further = [name for name in names if loose(name) not in self._known_names and name.strip()]
        if further and self._n_notes_on_columns < _NOTES_ON_COLUMNS:
            self._n_notes_on_columns += 1
            self.tell(f"the nulls have no column {_shown(further)}, so that is ignored.")
            self._known_names.update(map(loose, further))

    def _are_units(self, cells: list[str]) -> bool:
        above_numbers = [cell for name, cell in zip(self.header, cells, strict=False) if self._is_numeric(name)]
        return len(above_numbers) > 1 and all(map(is_unit, above_numbers)) and not any(map(is_number, cells))

    def _row(self, row: Row, places: list[int], fault: str | None) -> StreamRow:
        cells, width = row.cells, len(self.header)
        is_empty = bool(cells) and not cells[0].strip() and not any(cell.strip() for cell in cells)
        fault = fault or row.fault
        if not fault and width > 1 and (place := place_of_total(cells[:width])) is not None:
            fault = None if self.has_total_as_a_value(self.header[place]) else TOTALS
        if not fault and len(cells) != width and (len(cells) < width or any(cell.strip() for cell in cells[width:])):
            count = f"over {limits.MOST_COLUMNS:,} cells" if len(cells) > limits.MOST_COLUMNS else None
            fault = f"it has {count or counted(len(cells), 'cell')}, where {width:,} are expected"
        if not fault and row.is_cut_off and width - 1 in places and self._looks_half_written(cells[-1]):
            fault = "it has no line end, and may be half written"
            fault += ". A later run reads it once it has one" if self.may_go_on else ""
        if not fault:
            self._last_cells.append(cells[-1])
        needed = () if fault or is_empty else [cells[place] for place in places]
        return StreamRow(row.first_line, _checksum(row.text), needed, fault, row.is_cut_off, is_empty)

    def _looks_half_written(self, last_cell: str) -> bool:
        """Whether, but for its digits, a cell is the start of an earlier one, as "20.1" is of "13.25".

        If no later run can read it, it is taken to be whole where an earlier cell was as short.
        """
        shape = last_cell.translate(DIGITS_TO_ZERO)
        earlier = {cell.translate(DIGITS_TO_ZERO) for cell in self._last_cells}
        is_a_start = any(other != shape and other.startswith(shape) for other in earlier)
        return is_a_start and (self.may_go_on or shape not in earlier)

    def _from_json(self, lines: Iterable[str | None], first_line: int) -> Iterator[StreamRow | None]:
        numbers, has_told = itertools.count(first_line), False
        exactly = {name: place for place, name in enumerate(self.needed)}
        loosely = {**dict.fromkeys(map(loose, self.header), -1), **{loose(name): k for name, k in exactly.items()}}

        @functools.lru_cache(limits.MOST_COLUMNS)
        def place_of(key: str) -> int | None:
            """A field's place among the needed columns: -1 for another column of the nulls, and None for none."""
            self._tell_of_further_columns([key])
            return exactly[key] if key in exactly else loosely.get(loose(key))

        self.unseen = dict(enumerate(self.needed))
        for line in lines:
            if line is None:
                yield None
                continue
            row = StreamRow(next(numbers), _checksum(line))
            if records.is_a_comment(line):
                if not has_told:
                    self.tell(f"skipped a comment on line {row.line}, and any later ones.")
                has_told = True
            elif line.strip():
                try:
                    row.fault = line.fault if isinstance(line, BadLine) else self._fill_in(row, line, place_of)
                except ValueError as error:
                    row.fault = f"it is {error}"
                row.is_cut_off = bool(row.fault) and not line.endswith("\n")
                yield row

    def _fill_in(self, row: StreamRow, line: str, place_of: Callable[[str], int | None]) -> str | None:
        """Give a row a record's values, or return its fault. As in a whole file, an absent field is a missing value."""
        by_place = {place_of(key): value for key, value in records.record_of(line).items()}
        if not by_place:
            row.is_empty = True
            return None
        if len(by_place) == 1 and None in by_place:
            return f"it has no field {listed(map(repr, self.needed))}"
        for place in self.unseen.keys() & by_place.keys():
            del self.unseen[place]
        cells = [by_place.get(place) for place in range(len(self.needed))]
        for name, cell in zip(self.needed, cells, strict=True):
            if isinstance(cell, str) and whole_characters(cell) != cell:
                return f"in column {name!r}, {cell!a:.60} holds half of a character"
        row.cells = cells
        return None
