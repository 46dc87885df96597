"""Load and unpack a file within limits on its size, which are checked before anything large is held in memory."""

import bz2
import contextlib
import gzip
import io
import lzma
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from ecot_framework.errors import InputError

MOST_BYTES = 2 * 2**30
MOST_CELLS = 250_000_000
MOST_COLUMNS = 20_000
MOST_SHEET_CELLS = 20_000_000
# Past `FREE_BYTES`, a file may be at most `MOST_RATIO` times its packed size. Real tables pack 3 to 50 times.
FREE_BYTES = 64 * 2**20
MOST_RATIO = 200
# A row of a stream, and so each of its lines and cells, is held in memory until it is whole.
MOST_ROW_BYTES = 16 * 2**20
MOST_ROW_LINES = 10_000
ZIP_START = b"PK\x03\x04"
# By the first bytes of a packed file: the name of its format, and the function that opens it.
_PACKINGS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\x00": ("xz", lzma.open),
    **{b"BZh%d1AY&SY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
}


def check_bytes(name: str, size: int, packed: int) -> None:
    """Refuse data of `size` bytes if that is too large, or too many times the `packed` size."""
    if size > MOST_BYTES:
        raise InputError(f"{name} is too large: the limit is {MOST_BYTES // 2**30} GiB, unpacked. Split it.")
    if size > max(FREE_BYTES, MOST_RATIO * packed):
        raise InputError(
            f"{name} expands to more than {MOST_RATIO} times its size and {FREE_BYTES // 2**20} MiB, which is past the "
            "limit. If it is a real table, save it uncompressed."
        )


def check_shape(name: str, rows: int, columns: int, most: int = MOST_CELLS) -> None:
    """Refuse a table with too many columns, or with more than `most` cells."""
    if columns > MOST_COLUMNS or rows * columns > most:
        raise InputError(
            f"{name} is too large: {rows:,} rows or more by {columns:,} columns is past the limit of {most:,} cells "
            f"and {MOST_COLUMNS:,} columns. Split it, or drop columns."
        )


def _spooled(name: str, blocks: Iterable[bytes]) -> bytes:
    """Join blocks of unknown number. They go to disk first, so that a stream past the limit is never held in memory."""
    with tempfile.SpooledTemporaryFile(FREE_BYTES) as spool:
        for block in blocks:
            check_bytes(name, spool.tell() + len(block), MOST_BYTES)
            spool.write(block)
        spool.seek(0)
        return spool.read()


def _read_within_limit(name: str, stream: IO[bytes]) -> bytes:
    return _spooled(name, iter(lambda: stream.read(2**24), b""))


def joined(name: str, blocks: Iterable[bytes]) -> bytes:
    """What `load` gives for a file whose unpacked bytes come in these blocks."""
    return _out_of_its_archive(name, _spooled(name, blocks))


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Name the file if the system cannot read it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from None


@contextlib.contextmanager
def unpacking(name: str, first_bytes: bytes, opened: IO[bytes]) -> Iterator[Any]:
    """The unpacked stream of an opened file, or that file itself if its `first_bytes` show no packing."""
    start = next(filter(first_bytes.startswith, _PACKINGS), None)
    if start is None:
        yield opened
        return
    kind, opener = _PACKINGS[start]
    try:
        with opener(opened) as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} is a damaged {kind} file ({error}). Fetch or save it again.") from None


def _unpacked(name: str, content: bytes) -> bytes:
    if not content.startswith(tuple(_PACKINGS)):
        return content
    # The first pass keeps nothing, so a file that expands hugely costs no memory.
    with unpacking(name, content, io.BytesIO(content)) as stream:
        while stream.read(2**22):
            check_bytes(name, stream.tell(), len(content))
        size = stream.tell()
        stream.seek(0)
        return bytes(stream.read(size))


def _out_of_its_archive(name: str, content: bytes) -> bytes:
    """The one table in a zip archive, as pandas writes it. Any other content is returned as it is."""
    if not content.startswith(ZIP_START):
        return content
    with contextlib.suppress(zipfile.BadZipFile, zlib.error):
        archive = open_zip(name, content)
        members = archive.namelist()
        if len(members) == 1 and members[0].lower().endswith((".csv", ".tsv", ".json", ".jsonl")):
            return archive.read(members[0])
    return content


def load(source: str, name: str) -> bytes:
    """The unpacked bytes of the file at the path `source`, or of standard input for "-"."""
    with reading(name):
        if source == "-":
            content = _read_within_limit(name, sys.stdin.buffer)
        elif Path(source).is_file():
            check_bytes(name, Path(source).stat().st_size, MOST_BYTES)
            content = Path(source).read_bytes()
        else:
            with open(source, "rb") as stream:
                content = _read_within_limit(name, stream)
    return _out_of_its_archive(name, _unpacked(name, content))


def open_zip(name: str, content: bytes) -> zipfile.ZipFile:
    """An archive whose declared sizes are within the limits. Reading a member stops at its declared size."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_bytes(name, sum(member.file_size for member in archive.infolist()), len(content))
    return archive
