"""Plain log files, in which each line is a row and there is no header."""

import itertools
import re

from ecot_framework.data.schema.log_lines import COLUMN, TIME_STAMP
from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.files.csv_rows import cells_of
from ecot_framework.files.grid import SAMPLE_ROWS, is_number
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.sheets import Sheet
from ecot_framework.numerics.deferred import pa

# A log that has been rotated ends in a number or a date, and may be packed.
_NAME_OF_A_LOG = re.compile(r"\.log([-._][-\d]+)?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
_NAME_OF_A_TABLE = re.compile(r"\.[ct]sv(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_SAMPLE_BYTES = 2**18


def text_of(line: str) -> str:
    """A line without its end, its indentation, and the colours of a terminal."""
    return _COLOURS.sub("", line).strip().strip("\ufeff\0")


def _is_a_table(lines: list[str]) -> bool:
    """Whether some delimiter cuts all lines into equally many cells, under a header or with no message at the end."""
    for delimiter in ",;\t|":
        rows = [cells_of(TIME_STAMP.sub("0", line), delimiter) for line in lines]
        has_a_header = not any(map(str.isdigit, lines[0])) and not any(len(cell.split()) > 2 for cell in rows[0])
        has_a_message = 2 * sum(len(row[-1].split()) > 2 for row in rows) > len(rows)
        if len(set(map(len, rows))) == 1 and len(rows[0]) > 1 and (has_a_header or not has_a_message):
            return True
    return False


def looks_like_a_log(name: str, content: bytes, options: ReadOptions) -> bool:
    """Whether UTF-8 text has words and no columns, and has either the name of a log or time stamps in most lines."""
    if options.delimiter or options.header is not None or _NAME_OF_A_TABLE.search(name):
        return False
    every_line = map(text_of, content[:_SAMPLE_BYTES].decode("utf-8", "replace").splitlines())
    lines = list(itertools.islice(filter(None, every_line), SAMPLE_ROWS))
    words = (TIME_STAMP.sub("", line).split() for line in lines)
    n_with_words = sum(len(each) > 1 and not all(map(is_number, each)) for each in words)
    if 2 * n_with_words <= len(lines) or _is_a_table(lines):
        return False
    are_stamped = [bool(TIME_STAMP.search(line)) for line in lines]
    return bool(_NAME_OF_A_LOG.search(name)) or (are_stamped[0] and 2 * sum(are_stamped) > len(lines))


def read_log(name: str, content: bytes) -> Sheet:
    """The lines of UTF-8 text that are not empty, as one column."""
    lines = [text_of(line.decode()) for line in content.splitlines()]
    numbers = [number for number, line in enumerate(lines, 1) if line]
    if not numbers:
        raise InputError(f"{name} is empty. It needs a row for each observation.")
    limits.check_shape(name, len(numbers), 1)
    return Sheet(
        name=name,
        columns={COLUMN: pa.chunked_array([list(filter(None, lines))], pa.large_string())},
        place=lambda row: f"line {numbers[row]}",
        has_header=True,
        notes=(f"{name}: read as a log, with each line a row.",),
        is_a_log=True,
    )
