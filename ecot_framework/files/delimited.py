"""CSV and its relatives: the encoding, the delimiter and the cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from ecot_framework.errors import InputError
from ecot_framework.files import limits
from ecot_framework.files.grid import Grid, find_start, is_number, usual_width
from ecot_framework.files.options import ReadOptions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A word that starts with a run of high bytes, a run of two-byte characters, or a byte that Windows-1252 lacks.
_NOT_WESTERN = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]{3}|([\x81-\x9f].){3}|[\x81\x8d\x8f\x90\x9d]")
_SAMPLE = 60
_NO_DELIMITER = "\x1f"


def _legacy(content: bytes) -> str:
    """The likeliest code page. Statistics mislead on a few accents, so text that looks Western is Windows-1252."""
    from charset_normalizer import from_bytes

    lines = (line[:2000] for line in io.BytesIO(content) if not line.isascii())
    sample = b"".join(itertools.islice(lines, 200))
    if not _NOT_WESTERN.search(sample):
        return "cp1252"
    best = from_bytes(sample).best()
    return best.encoding if best else "latin-1"


def _mostly_utf8(content: bytes) -> bool:
    """Whether this is UTF-8 with stray bytes, which another code page would garble throughout."""
    text = content.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")


def _utf8(name: str, content: bytes, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    encoding = next((known for mark, known in _MARKS.items() if content.startswith(mark)), encoding)
    head, notes = content[:2000], ()
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if encoding is not None or not content.isascii():
            content = content.decode(encoding or "utf-8").encode()
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, cp1252 or shift_jis.") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        if encoding is not None or _mostly_utf8(content):
            line = content.count(b"\n", 0, start) + 1
            raise InputError(f"{name}, line {line}: not valid {encoding or 'UTF-8'} text. Set --encoding.") from None
        guess = _legacy(content)
        note = f"{name}: not UTF-8, so read as {guess}. If its text looks wrong, set --encoding."
        return _utf8(name, content, guess)[0], (note,)
    if b"\0" in content:
        raise InputError(f"{name} is not a table: it holds binary data. Save it as CSV, Excel (.xlsx) or Parquet.")
    return content.removesuffix(b"\x1a"), notes


def _records(
    name: str, content: bytes, delimiter: str, *, strict: bool = False
) -> Iterator[tuple[int, int, list[str]]]:
    """Each row that is not empty, with its first and last line."""
    text = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    reader, last = csv.reader(text, delimiter=delimiter, strict=strict), 0
    try:
        for record in reader:
            if any(cell.strip() for cell in record):
                yield last + 1, reader.line_num, record
            last = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, line {last + 1}: a quote is not closed, or a cell is past the limit on length ({error})."
        ) from None


def _sample(name: str, content: bytes, delimiter: str) -> list[list[str]]:
    try:
        return [record for _, _, record in itertools.islice(_records(name, content, delimiter), _SAMPLE)]
    except InputError:
        return []


def _delimiter(name: str, content: bytes) -> str:
    """The one that gives the largest share of rows one width. The comma comes last, as it may be a decimal mark."""
    best, most = _NO_DELIMITER, 0.0
    for delimiter in "\t;|,":
        records = _sample(name, content, delimiter)
        if not records or (width := usual_width(records)) == 1:
            continue
        # Rows above the first of the usual width may be a title, and do not count.
        body = list(itertools.dropwhile(lambda record: len(record) != width, records))
        share = sum(len(record) == width for record in body) / len(body)
        # Among equals the earlier one wins, unless it is only in the text below a header that this one splits.
        if share > most or (share == most and len(body) > 1 and best not in "".join(body[0])):
            best, most = delimiter, share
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


def read_text(name: str, content: bytes, options: ReadOptions) -> Grid:
    """Split a text file into cells."""
    content, notes = _utf8(name, content, options.encoding)
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options.delimiter or "", options.delimiter)
    if declared := re.match(rb'"?sep=([^\r\n])"?(?=[\r\n])', content):
        delimiter, content = delimiter or declared[1].decode("latin-1"), content[declared.end() :]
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
    skipped, names, remarks = find_start(name, records, [first for first, _, _ in sample], options.header)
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
        for line, _, record in body():
            if len(record) < width or any(cell.strip() for cell in record[width:]):
                raise InputError(
                    f"{name}, line {line}: {len(record)} cells, where the other rows have {width}. "
                    "Quote any cell that holds the delimiter, or set --delimiter."
                )
            rows.append(record)
        columns = [pa.chunked_array([[row[k] for row in rows]], pa.string()) for k in range(width)]
    return Grid(
        names, columns, lambda row: next(itertools.islice(body(), row, None))[0], delimiter == ";", notes + remarks
    )


def _parse(content: memoryview, delimiter: str, width: int) -> list[Any] | None:
    """The columns, quickly; or None where the rows need a closer look."""
    names = [str(k) for k in range(width)]

    def judge(row: Any) -> str:
        return "error" if row.text.replace(delimiter, "").strip() else "skip"

    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content),
            arrow_csv.ReadOptions(column_names=names, block_size=2**24, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=judge),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return list(table.columns)
