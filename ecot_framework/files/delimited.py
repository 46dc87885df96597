"""CSV and its relatives: the delimiter and the cells."""

import functools
import io
import itertools
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.files.csv_rows import NO_DELIMITER, Row, cells_of, split_rows
from ecot_framework.files.grid import SAMPLE_ROWS, Grid, find_start, is_number, usual_width
from ecot_framework.files.options import ReadOptions
from ecot_framework.numerics.deferred import pa, pc


def _rows(name: str, content: bytes, delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    """Each row that is not empty. A quote that is not closed is an error if `strict`, and otherwise ends its line."""
    for row in filter(None, split_rows(io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""), delimiter)):
        if row.fault and strict:
            raise InputError(f"{name}, line {row.first_line}: {row.fault}.")
        cells = cells_of(row.text, delimiter) if row.fault else row.cells
        if any(cell.strip() for cell in cells):
            yield row._replace(cells=cells) if row.fault else row


def _sample(name: str, content: bytes, delimiter: str) -> list[list[str]]:
    """The cells of the first rows under a delimiter."""
    return [row.cells for row in itertools.islice(_rows(name, content, delimiter), SAMPLE_ROWS)]


def _guess_delimiter(name: str, content: bytes) -> str:
    """The one that gives the largest share of rows one width. The comma comes last, as it may be a decimal mark."""
    best, best_share, best_start = NO_DELIMITER, 0.0, 0
    for delimiter in "\t;|,":
        records = _sample(name, content, delimiter)
        width = usual_width(records) if records else 1
        if width == 1:
            continue
        # Rows above the first of the usual width may be a title, and do not count.
        widths = list(map(len, records))
        start = widths.index(width)
        body = records[start:]
        share = widths.count(width) / len(body)
        # Among equals the earlier one wins, unless it is only in the text below a header that this one splits.
        splits_header = start < best_start and len(body) > 1 and best not in "".join(body[0])
        if share > best_share or (share == best_share and splits_header):
            best, best_share, best_start = delimiter, share, start
    if best == "," and _is_one_column_with_decimal_commas(name, content):
        return NO_DELIMITER
    return best


def _is_one_column_with_decimal_commas(name: str, content: bytes) -> bool:
    lines = [cells[0] for cells in _sample(name, content, NO_DELIMITER)]
    if len(lines) < 2 or "," in lines[0]:
        return False
    return all(re.fullmatch(r"\s*-?[\d.]+(,\d+)?\s*", line) for line in lines[1:])


def _is_separated_by_spaces(name: str, content: bytes) -> bool:
    """Whether the rows are numbers with spaces between them, as NumPy's `savetxt` writes them."""
    rows = [record[0].split() for record in _sample(name, content, NO_DELIMITER)[1:]]
    are_numbers = all(len(row) > 1 and all(map(is_number, row)) for row in rows)
    # A space before three digits may group the thousands of a single number.
    return are_numbers and any(not re.fullmatch(r"\d{3}([.,]\d+)?", row[1]) for row in rows)


def _line_end(content: bytes, line: int) -> int:
    """The position of the first byte after so many lines."""
    line_ends = re.finditer(rb"\r\n|\r|\n|\Z", content)
    return max((match.end() for match in itertools.islice(line_ends, line)), default=0)


def _has_a_marked_header(content: bytes) -> bool:
    """Whether the first line is a header after "# ", as NumPy's `savetxt` writes it: as wide as the numbers below."""
    lines = content[2:100_000].decode("utf-8", "replace").splitlines()
    if len(lines) < 2:
        return False
    names, cells = (re.split(r"[,;\s]+", line.strip()) for line in lines[:2])
    return len(names) == len(cells) > 1 and all(map(is_number, cells))


def _has_a_line_end(column: Any) -> bool:
    return bool(pc.any(pc.or_(pc.match_substring(column, "\n"), pc.match_substring(column, "\r"))).as_py())


def _has_one_row_per_line(columns: list[Any], content: bytes, start: int) -> bool:
    """Whether the `columns` have a filled row for each line of the content from the byte `start` on."""
    n_lines = content.count(b"\n", start)
    if not content.endswith(b"\n"):
        n_lines += 1
    if n_lines != len(columns[0]) or content.count(b"\r", start) not in (0, content.count(b"\r\n", start)):
        return False
    # A column that has no empty cell shows that no row is empty.
    return any(pc.min(pc.binary_length(pc.utf8_trim_whitespace(column))).as_py() for column in columns[:3])


def asked_delimiter(option: str | None) -> str | None:
    """The character that the user named, if any."""
    delimiter = "\t" if option in ("tab", "\\t") else option
    if delimiter and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'):
        raise InputError(f"The delimiter must be one plain character, or the word tab; got {delimiter!r}.")
    return delimiter


def _standardised(name: str, content: bytes, delimiter: str | None) -> tuple[bytes, str]:
    """The content as a CSV parser expects it, and its delimiter."""
    declaration = re.match(rb'"?sep=([^\r\n])"?(?=[\r\n])', content)  # Excel reads such a first line.
    if declaration:
        delimiter = delimiter or declaration[1].decode("latin-1")
        content = content[declaration.end() :]
    if content.startswith(b"# ") and _has_a_marked_header(content):
        content = content[2:]
    delimiter = asked_delimiter(delimiter) or _guess_delimiter(name, content)
    if delimiter == " " or (delimiter == NO_DELIMITER and _is_separated_by_spaces(name, content)):
        delimiter = "\t"
        content = b"\n".join(b"\t".join(line.split()) for line in content.splitlines())
    if f'{delimiter} "'.encode() in content:
        # A quote that follows a space still opens a cell. Quoted cells are matched first, and stay as they are.
        escaped = re.escape(delimiter).encode()
        content = re.sub(rb'("[^"]*")|(' + escaped + rb') +(?=")', lambda match: match[1] or match[2], content)
    return content, delimiter


def read_delimited(name: str, content: bytes, options: ReadOptions) -> Grid:
    """Split UTF-8 text into cells. Of the `options`, the delimiter and the header matter."""
    content, delimiter = _standardised(name, content, options.delimiter)
    sample = list(itertools.islice(_rows(name, content, delimiter), SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{name} is empty. It needs a row for each observation.")
    records = [row.cells for row in sample]
    limits.check_shape(name, 1, max(map(len, records)))
    n_skipped, names, notes = find_start(name, records, [row.first_line for row in sample], options.header)
    width = len(names or records[n_skipped])
    limits.check_shape(name, max(content.count(b"\n"), content.count(b"\r")), width)

    def data_rows() -> Iterator[Row]:
        return itertools.islice(_rows(name, content, delimiter, strict=True), n_skipped, None)

    def search_for_line(row: int) -> int:
        return next(itertools.islice(data_rows(), row, None)).first_line

    has_data = n_skipped < len(sample)
    start = _line_end(content, sample[n_skipped - 1].first_line + sample[n_skipped - 1].n_lines - 1) if n_skipped else 0
    columns = _split_quickly(memoryview(content)[start:], delimiter, width) if has_data else None
    if columns is None:
        columns = _split_row_by_row(name, data_rows(), width)
    elif b'"' in content and (content.count(b'"') % 2 or any(map(_has_a_line_end, columns))):
        for _ in data_rows():  # This raises at a stray quote, whose cell would swallow the rows below it.
            pass
    line: Callable[[int], int] = search_for_line
    if has_data and _has_one_row_per_line(columns, content, start):
        line = functools.partial(operator.add, sample[n_skipped].first_line)  # This lets the content be freed.
    return Grid(names, columns, line, semicolons=delimiter == ";", notes=notes)


def _split_row_by_row(name: str, rows: Iterator[Row], width: int) -> list[Any]:
    """The columns. This is slow, but it allows empty cells at the end of a row, and can name a line that is wrong."""
    records = []
    for row in rows:
        if len(row.cells) < width or any(cell.strip() for cell in row.cells[width:]):
            raise InputError(
                f"{name}, line {row.first_line}: {len(row.cells)} cells, where the other rows have {width}. "
                "Quote any cell that holds the delimiter, or set --delimiter. For a plain log, pass --log."
            )
        records.append(row.cells)
    return [pa.chunked_array([[record[k] for record in records]], pa.string()) for k in range(width)]


def _split_quickly(content: memoryview, delimiter: str, width: int) -> list[Any] | None:
    """The columns as Arrow splits them, or None if it finds a row of another width."""
    from pyarrow import csv as arrow_csv

    names = [str(k) for k in range(width)]

    def skip_if_empty(row: Any) -> str:
        return "error" if row.text.replace(delimiter, "").strip() else "skip"

    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content),
            arrow_csv.ReadOptions(column_names=names, block_size=2**22, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=skip_if_empty),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return list(table.columns)
