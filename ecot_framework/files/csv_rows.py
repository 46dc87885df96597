"""Split lines of CSV into rows, as RFC 4180 has it, each as soon as it is whole. A stray quote harms no other row."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ecot_framework.files import limits
from ecot_framework.files.grid import is_number

# A character that no table uses, so that each line is one cell.
NO_DELIMITER = "\x1f"
NOT_CLOSED = "a quote is not closed"
# A quote is a stray one if its cell would hold so many rows in a run: with numbers in one column, or else with none.
_ROWS_WITH_NUMBERS = 3
_ROWS_OF_TEXT = 20
# An input that ends within so many lines of an open quote may have been cut off inside that cell.
_LINES_OF_A_CUT_CELL = 50
# A row may have so many cells with line ends in them, or as many as the rows before it had cells.
_CELLS_WITH_LINE_ENDS = 50
_INSIDE_QUOTES = r'(?:[^"]++|"")*+"'


class Row(NamedTuple):
    """A row as it was written.

    Attributes:
        first_line: The line on which it starts.
        n_lines: How many it takes, since a quoted cell may hold line ends.
        text: Those lines.
        cells: Its cells.
        fault: What is wrong with it, if anything.
        is_cut_off: Whether the input ends before the row does.
    """

    first_line: int
    n_lines: int
    text: str
    cells: list[str]
    fault: str | None = None
    is_cut_off: bool = False


def cells_of(text: str, delimiter: str) -> list[str]:
    """One row's cells. The delimiter " " stands for any run of spaces. They stop past the limit on columns."""
    if delimiter == " ":
        return text.split(None, limits.MOST_COLUMNS)
    if '"' not in text or text.count(delimiter) > 100 * limits.MOST_COLUMNS:
        return text.rstrip("\r\n").split(delimiter, limits.MOST_COLUMNS)
    # The limit holds for the whole process, so it is never lowered, and is put back.
    limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    try:
        return next(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)) or [""]
    finally:
        csv.field_size_limit(limit)


class _OpenRow:
    """The lines of a row that is inside a quoted cell. `width` is the number of cells that the rows before it had."""

    def __init__(self, line: str, delimiter: str, width: int) -> None:
        self.lines, self.size, self.n_cells = [line], len(line), 1
        self._delimiter, self._width = delimiter, width
        self.n_like_rows = 0
        self._with_numbers: set[int] = set()

    def shows_a_stray_quote(self, line: str, *, has_limits: bool) -> bool:
        """Take the next line, and say whether it is better explained as a row of its own than as part of this one."""
        self.lines.append(line)
        self.size += len(line)
        is_too_long = self.size > limits.MOST_ROW_BYTES or len(self.lines) > limits.MOST_ROW_LINES
        if (has_limits and is_too_long) or (self._width and self.n_cells > max(self._width, _CELLS_WITH_LINE_ENDS)):
            return True
        cells = cells_of(line, self._delimiter)
        if closing := re.match(_INSIDE_QUOTES, line):
            self.n_cells += 1
            ends_its_cell = line[closing.end() :].lstrip(" ")[:1] in (self._delimiter, "\r", "\n", "")
            was_like_rows, self.n_like_rows = self.n_like_rows > 0, 0
            return not ends_its_cell and (was_like_rows or len(cells) == self._width)
        if line.strip():
            numbers = {k for k, cell in enumerate(cells) if is_number(cell)} if len(cells) == self._width else set()
            self._with_numbers = numbers & self._with_numbers if self.n_like_rows else numbers
            self.n_like_rows = self.n_like_rows + 1 if len(cells) == self._width and (numbers or self._width > 1) else 0
        return self.n_like_rows >= (_ROWS_WITH_NUMBERS if self._with_numbers else _ROWS_OF_TEXT)

    @property
    def may_be_cut_off(self) -> bool:
        """At the end of the input: whether the cell may go on, since the lines in it do not look like rows."""
        are_rows = self.n_like_rows == len(self.lines) - 1 and bool(self._with_numbers)
        return not are_rows and len(self.lines) <= _LINES_OF_A_CUT_CELL


def split_rows(
    lines: Iterable[str | None], delimiter: str, *, first_line: int = 1, width: int = 0, has_limits: bool = False
) -> Iterator[Row | None]:
    """Each row, empty ones too.

    Args:
        lines: The lines with their ends. None says that no more have arrived yet, and is passed on.
        delimiter: The character between cells.
        first_line: The number of the first line.
        width: The number of cells in a row, if it is known.
        has_limits: Whether the limits on the length of a stream's row hold.
    """
    other = f"[^{re.escape(delimiter)}]*+"
    cell = f'(?: *+"{_INSIDE_QUOTES}{other}|(?! *"){other})'
    is_closed = re.compile(f"{cell}(?:{re.escape(delimiter)}{cell})*+").fullmatch
    number, last_width, open_row = first_line, 0, None
    unread: collections.deque[str] = collections.deque()
    for arrived in itertools.chain(lines, [""]):  # The empty text marks the end.
        if arrived is None:
            yield None
            continue
        unread.append(arrived)
        while unread and ((line := unread.popleft()) or open_row):
            if open_row is None and '"' in line and delimiter != " " and not is_closed(line):
                open_row = _OpenRow(line, delimiter, width)
                continue
            if open_row is None:
                row = Row(number, 1, line, cells_of(line, delimiter), None, line[-1] not in "\r\n")
            elif not line and open_row.may_be_cut_off:
                row = Row(number, len(open_row.lines), "".join(open_row.lines), [], NOT_CLOSED, True)
            elif not line or open_row.shows_a_stray_quote(line, has_limits=has_limits):
                first, *others = open_row.lines
                unread.extendleft(reversed(others if line else [*others, line]))
                row = Row(number, 1, first, [], NOT_CLOSED)
            elif is_closed(f'"{line}'):
                text = "".join(open_row.lines)
                row = Row(number, len(open_row.lines), text, cells_of(text, delimiter), None, text[-1] not in "\r\n")
            else:
                continue
            number, open_row = number + row.n_lines, None
            if row.cells and line.strip():  # One short or long row does not change the width.
                width = len(row.cells) if width <= 1 or len(row.cells) == last_width else width
                last_width = len(row.cells)
            yield row
