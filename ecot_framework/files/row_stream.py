"""Split a stream of CSV or JSON Lines into rows, each as soon as it is whole. A bad row harms no other."""

import codecs
import contextlib
import csv
import gzip
import io
import json
import sys
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs

from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import InputError, listed, note
from ecot_framework.files.options import ReadOptions

_CHUNK = 2**16
# A quoted cell may run over so many lines. Past that, its quote is taken for a stray one.
_MOST_LINES = 100
_OTHER_FORMATS = (b"PAR1", b"PK\x03\x04", b"\x93NUMPY", b"\xd0\xcf\x11\xe0", b"ARROW1", b"BZh9", b"\xfd7zXZ")


@attrs.frozen
class StreamRow:
    """One row as it was written.

    Attributes:
        line: The line at which it begins, counted from 1.
        checksum: That of its text, by which it is known again.
        cells: Its cells, under the names of the columns in the form that `loose` gives.
        fault: What is wrong with it, if it could not be split into cells.
        is_cut_off: Whether the input ended before its line did.
    """

    line: int
    checksum: int
    cells: dict[str, Any]
    fault: str | None = None
    is_cut_off: bool = False


def _chunks(source: str) -> Iterator[bytes]:
    """Whatever bytes have arrived, without waiting for more."""
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if source == "-" else open(source, "rb") as opened:
            stream: Any = opened
            if source.endswith(".gz"):
                stream = gzip.GzipFile(fileobj=stream)
            yield from iter(lambda: stream.read1(_CHUNK), b"")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {source}: {getattr(error, 'strerror', None) or error}.") from None


def _decoder(start: bytes, encoding: str | None) -> Any:
    if start.startswith(_OTHER_FORMATS):
        raise InputError("The rows to watch must be CSV or JSON Lines. Convert them, or test them with `ecot run`.")
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    try:
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("replace")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as cp1250.") from None
    return io.IncrementalNewlineDecoder(decoder, translate=True)


def _lines(source: str, encoding: str | None) -> Iterator[list[str]]:
    """The whole lines of each chunk, with their ends. At last comes any line that has no end."""
    decoder, rest = None, ""
    for chunk in _chunks(source):
        decoder = decoder or _decoder(chunk, encoding)
        *whole, rest = (rest + decoder.decode(chunk)).split("\n")
        yield [f"{line}\n" for line in whole]
    rest += decoder.decode(b"", final=True) if decoder else ""
    yield [rest] if rest else []


def _split(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return text.rstrip("\n").split(delimiter)
    limit = csv.field_size_limit(max(len(text), 1))
    try:
        return next(csv.reader(text.splitlines(keepends=True), delimiter=delimiter, strict=True, skipinitialspace=True))
    finally:
        csv.field_size_limit(limit)


@attrs.define(eq=False, kw_only=True)
class RowSplitter:
    """Reads one input. Its first line says whether it is JSON Lines or CSV, and for CSV what the columns are.

    Attributes:
        name: What the input is called in messages.
        needed: The columns that it must have.
        header: The columns of a CSV row. Until a header is read, they are those that an input without one has.
        may_span_lines: Whether a quoted cell may hold a line end. Otherwise no row waits for a quote to be closed.
        options: What the user said about the files.
        delimiter: The character between cells, once it is known. JSON Lines have the empty one.
    """

    name: str
    needed: Sequence[str]
    header: list[str]
    may_span_lines: bool
    options: ReadOptions
    delimiter: str | None = None
    _waiting: list[str] = attrs.field(factory=list, init=False)
    _n_lines_done: int = attrs.field(default=0, init=False)
    _keys: list[str] = attrs.field(factory=list, init=False)
    _header_line: str | None = attrs.field(default=None, init=False)

    def batches(self, source: str) -> Iterator[list[StreamRow]]:
        """The rows of a file, or of standard input for "-", in the batches in which they arrive."""
        for lines in _lines(source, self.options.encoding):
            self._waiting += lines
            yield list(self._whole_rows(is_the_end=False))
        yield list(self._whole_rows(is_the_end=True))

    def _whole_rows(self, *, is_the_end: bool) -> Iterator[StreamRow]:
        lines, start = self._waiting, 0
        while start < len(lines):
            n_lines = 1
            if not self._is_no_row(lines[start]):
                n_lines = self._lines_of_the_row(lines, start) or int(is_the_end)
                if not n_lines:
                    break
                yield self._row("".join(lines[start : start + n_lines]), self._n_lines_done + 1)
            start += n_lines
            self._n_lines_done += n_lines
        del lines[:start]

    def _is_no_row(self, line: str) -> bool:
        """Whether a line is empty or a header. The first one that is not empty settles the format."""
        if not line.strip() or line == self._header_line:
            return True
        if self.delimiter is None and line.lstrip().startswith("{"):
            self.delimiter = ""
        return self.delimiter is None and self._read_header(line)

    def _read_header(self, line: str) -> bool:
        asked_for = "\t" if self.options.delimiter in ("tab", "\\t") else self.options.delimiter
        needed = set(map(loose, self.needed))
        readings = {}
        for delimiter in asked_for or "\t;|,":
            with contextlib.suppress(csv.Error):
                readings[delimiter] = _split(line, delimiter)

        def fit(delimiter: str) -> tuple[int, bool]:
            return len(needed.intersection(map(loose, readings[delimiter]))), len(readings[delimiter]) == len(
                self.header
            )

        self.delimiter = max(readings, key=fit, default=",")
        names = readings.get(self.delimiter, [])
        n_shared, is_as_wide = fit(self.delimiter) if names else (0, False)
        is_a_header = self.options.header if self.options.header is not None else bool(n_shared) or not is_as_wide
        if is_a_header:
            self._check_header(names)
            self.header, self._header_line = names, line
        elif self.options.header is None:
            note(f"{self.name} has no header, so its columns are taken to be {listed(self.header, 12)}.")
        self._keys = list(map(loose, self.header))
        return is_a_header

    def _check_header(self, names: list[str]) -> None:
        keys = list(map(loose, names))
        if absent := [repr(name) for name in self.needed if loose(name) not in keys]:
            raise InputError(f"{self.name} has no column {listed(absent)}. Its first line has {listed(names, 12)}.")
        if repeated := [repr(name) for name in self.needed if keys.count(loose(name)) > 1]:
            raise InputError(f"{self.name} has more than one column named {listed(repeated)}. Rename the copies.")

    def _lines_of_the_row(self, lines: list[str], start: int) -> int:
        """How many lines the row at `start` takes, or 0 if its end has not arrived."""
        if not self.delimiter or not self.may_span_lines or '"' not in lines[start]:
            return 1
        for n_lines in range(1, _MOST_LINES + 1):
            if start + n_lines > len(lines):
                return 0
            try:
                cells = _split("".join(lines[start : start + n_lines]), self.delimiter)
            except csv.Error as error:
                if "end of data" in str(error):
                    continue
                return 1
            return n_lines if len(cells) == len(self._keys) else 1
        return 1

    def _row(self, text: str, line: int) -> StreamRow:
        checksum, is_cut_off = zlib.crc32(text.rstrip("\n").encode(errors="replace")), not text.endswith("\n")
        try:
            if "\ufffd" in text and not self.options.encoding:
                raise ValueError("it is not UTF-8 text. Name its encoding with --encoding")
            cells = self._from_csv(text, self.delimiter) if self.delimiter else self._from_json(text)
        except (ValueError, RecursionError, csv.Error) as error:
            return StreamRow(line, checksum, {}, str(error), is_cut_off)
        return StreamRow(line, checksum, cells, None, is_cut_off)

    def _from_csv(self, text: str, delimiter: str) -> dict[str, Any]:
        try:
            cells = _split(text, delimiter)
        except csv.Error as error:
            raise ValueError(f"a quote is not closed ({error})") from None
        if len(cells) < len(self._keys) or any(cell.strip() for cell in cells[len(self._keys) :]):
            raise ValueError(f"it has {len(cells)} cells, where {len(self._keys)} are expected")
        return dict(zip(self._keys, cells, strict=False))

    def _from_json(self, text: str) -> dict[str, Any]:
        try:
            record = json.loads(text)
        except ValueError as error:
            raise ValueError(f"it is not JSON ({getattr(error, 'msg', error)})") from None
        cells = {loose(key): value for key, value in record.items()} if isinstance(record, dict) else {}
        if absent := _absent(self.needed, cells):
            raise ValueError(f"it has no field {listed(absent)}. Write null for a missing value")
        return cells


def _absent(needed: Iterable[str], cells: dict[str, Any]) -> list[str]:
    return [repr(name) for name in needed if loose(name) not in cells]
