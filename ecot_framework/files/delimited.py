"""CSV and its relatives: the delimiter and the cells."""

import csv
import functools
import io
import itertools
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.files.grid import Grid, find_start, is_number, usual_width
from ecot_framework.files.options import ReadOptions
from ecot_framework.numerics.deferred import pa, pc

_SAMPLE = 60
_NO_DELIMITER = "\x1f"


def _next_record(reader: Iterator[list[str]], longest: int) -> list[str] | None:
    """The limit on a cell's length holds for the whole process, so it is raised only for this one row."""
    limit = csv.field_size_limit(min(max(longest, 1), 2**31 - 1))
    try:
        return next(reader, None)
    finally:
        csv.field_size_limit(limit)


def _records(
    name: str, content: bytes, delimiter: str, *, strict: bool = False
) -> Iterator[tuple[int, int, list[str]]]:
    """Each row that is not empty, with its first and last line."""
    text = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    reader, last = csv.reader(text, delimiter=delimiter, strict=strict), 0
    try:
        while (record := _next_record(reader, len(content))) is not None:
            if any(cell.strip() for cell in record):
                yield last + 1, reader.line_num, record
            last = reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {last + 1}: a quote is not closed ({error}).") from None


def _sample(name: str, content: bytes, delimiter: str) -> list[list[str]]:
    try:
        return [record for _, _, record in itertools.islice(_records(name, content, delimiter), _SAMPLE)]
    except InputError:
        return []


def _delimiter(name: str, content: bytes) -> str:
    """The one that gives the largest share of rows one width. The comma comes last, as it may be a decimal mark."""
    best, most, best_start = _NO_DELIMITER, 0.0, 0
    for delimiter in "\t;|,":
        records = _sample(name, content, delimiter)
        if not records or (width := usual_width(records)) == 1:
            continue
        # Rows above the first of the usual width may be a title, and do not count.
        body = list(itertools.dropwhile(lambda record: len(record) != width, records))
        share, start = sum(len(record) == width for record in body) / len(body), len(records) - len(body)
        # Among equals the earlier one wins, unless it is only in the text below a header that this one splits.
        splits_header = start < best_start and len(body) > 1 and best not in "".join(body[0])
        if share > most or (share == most and splits_header):
            best, most, best_start = delimiter, share, start
    if best == ",":
        first, *rest = _sample(name, content, _NO_DELIMITER) or [[""]]
        if rest and "," not in first[0] and all(re.fullmatch(r"\s*-?[\d.]+(,\d+)?\s*", row[0]) for row in rest):
            return _NO_DELIMITER
    return best


def _spaced(name: str, content: bytes) -> bool:
    """Whether the rows are numbers with spaces between them, as NumPy's `savetxt` writes them."""
    rows = [record[0].split() for record in _sample(name, content, _NO_DELIMITER)[1:]]
    numeric = all(len(row) > 1 and all(map(is_number, row)) for row in rows)
    return numeric and any(not re.fullmatch(r"\d{3}([.,]\d+)?", row[1]) for row in rows)


def _line_end(content: bytes, line: int) -> int:
    ends = [0, *(match.end() for match in itertools.islice(re.finditer(rb"\r\n|\r|\n|\Z", content), line))]
    return ends[-1]


def _has_a_marked_header(content: bytes) -> bool:
    """Whether the first line is a header after "# ", as NumPy's `savetxt` writes it: as wide as the numbers below."""
    head, row, *_ = [*content[2:100_000].decode("utf-8", "replace").splitlines(), "", ""]
    names, cells = (re.split(r"[,;\s]+", line.strip()) for line in (head, row))
    return len(names) == len(cells) > 1 and all(map(is_number, cells))


def _lines_of_rows(columns: list[Any], first_line: int, content: bytes, start: int) -> Callable[[int], int] | None:
    """If each row is one line, the function from rows to lines, which needs nothing of the content to be kept."""
    lines = content.count(b"\n", start) + (not content.endswith(b"\n"))
    is_plain = lines == len(columns[0]) and content.count(b"\r", start) in (0, content.count(b"\r\n", start))
    has_no_empty_row = any(pc.min(pc.binary_length(pc.utf8_trim_whitespace(column))).as_py() for column in columns[:3])
    return functools.partial(operator.add, first_line) if is_plain and has_no_empty_row else None


def read_text(name: str, content: bytes, options: ReadOptions) -> Grid:
    """Split UTF-8 text into cells."""
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter)
    if declared := re.match(rb'"?sep=([^\r\n])"?(?=[\r\n])', content):
        delimiter, content = delimiter or declared[1].decode("latin-1"), content[declared.end() :]
    if content.startswith(b"# ") and _has_a_marked_header(content):
        content = content[2:]
    if delimiter and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'):
        raise InputError(f"The delimiter must be one plain character, or the word tab; got {delimiter!r}.")
    delimiter = delimiter or _delimiter(name, content)
    if delimiter == " " or (delimiter == _NO_DELIMITER and _spaced(name, content)):
        delimiter, content = "\t", b"\n".join(b"\t".join(line.split()) for line in content.splitlines())
    if f'{delimiter} "'.encode() in content:
        # A quote that follows a space still opens a cell. Quoted cells are matched first, and stay as they are.
        mark = re.escape(delimiter).encode()
        content = re.sub(rb'("[^"]*")|(' + mark + rb') +(?=")', lambda match: match[1] or match[2], content)

    sample = list(itertools.islice(_records(name, content, delimiter), _SAMPLE))
    if not sample:
        raise InputError(f"{name} is empty. It needs a row for each observation.")
    records = [record for _, _, record in sample]
    limits.check_shape(name, 1, max(map(len, records)))
    skipped, names, notes = find_start(name, records, [first for first, _, _ in sample], options.header)
    width = len(names or records[skipped])
    limits.check_shape(name, max(content.count(b"\n"), content.count(b"\r")), width)

    def body(strict: bool = False) -> Iterator[tuple[int, int, list[str]]]:
        return itertools.islice(_records(name, content, delimiter, strict=strict), skipped, None)

    if content.count(b'"') % 2:
        for _ in body(strict=True):
            pass
    start = _line_end(content, sample[skipped - 1][1]) if skipped else 0
    columns = _parse(memoryview(content)[start:], delimiter, width) if skipped < len(sample) else None
    if columns is None:
        rows = []
        for number, _, record in body():
            if len(record) < width or any(cell.strip() for cell in record[width:]):
                raise InputError(
                    f"{name}, line {number}: {len(record)} cells, where the other rows have {width}. "
                    "Quote any cell that holds the delimiter, or set --delimiter."
                )
            rows.append(record)
        columns = [pa.chunked_array([[row[k] for row in rows]], pa.string()) for k in range(width)]
    line = _lines_of_rows(columns, sample[skipped][0], content, start) if skipped < len(sample) else None
    return Grid(
        names, columns, line or (lambda row: next(itertools.islice(body(), row, None))[0]), delimiter == ";", notes
    )


def _parse(content: memoryview, delimiter: str, width: int) -> list[Any] | None:
    """The columns, quickly; or None where the rows need a closer look."""
    from pyarrow import csv as arrow_csv

    names = [str(k) for k in range(width)]

    def judge(row: Any) -> str:
        return "error" if row.text.replace(delimiter, "").strip() else "skip"

    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content),
            arrow_csv.ReadOptions(column_names=names, block_size=2**22, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=judge),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return list(table.columns)
