"""Limits on size, checked before anything large is held in memory."""

import gzip
import io
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO

from ecot_framework.errors import InputError

MOST_BYTES = 2 * 2**30
MOST_CELLS = 250_000_000
MOST_COLUMNS = 20_000
MOST_SHEET_CELLS = 20_000_000
# Past `FREE_BYTES`, a file may be at most `MOST_RATIO` times its packed size. Real tables pack 3 to 50 times.
FREE_BYTES = 64 * 2**20
MOST_RATIO = 200


def check_bytes(name: str, size: int, packed: int) -> None:
    """Refuse data that are too large, or that expand too much."""
    if size > MOST_BYTES:
        raise InputError(f"{name} is too large: the limit is {MOST_BYTES // 2**30} GiB, unpacked. Split it.")
    if size > max(FREE_BYTES, MOST_RATIO * packed):
        raise InputError(
            f"{name} expands to more than {MOST_RATIO} times its size and {FREE_BYTES // 2**20} MiB, which is past the "
            "limit. If it is a real table, save it uncompressed."
        )


def check_shape(name: str, rows: int, columns: int, most: int = MOST_CELLS) -> None:
    """Refuse a table with too many columns or cells."""
    if columns > MOST_COLUMNS or rows * columns > most:
        raise InputError(
            f"{name} is too large: {rows:,} rows or more by {columns:,} columns is past the limit of {most:,} cells "
            f"and {MOST_COLUMNS:,} columns. Split it, or drop columns."
        )


def _bounded(name: str, stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**24):
        content.write(block)
        check_bytes(name, content.tell(), content.tell())
    return content.getvalue()


def _unpacked(name: str, content: bytes) -> bytes:
    try:
        # The first pass keeps nothing, so a file that expands hugely costs no memory.
        with gzip.open(io.BytesIO(content)) as stream:
            while stream.read(2**22):
                check_bytes(name, stream.tell(), len(content))
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file ({error}). Fetch or save it again.") from None


def load(source: str, name: str) -> bytes:
    """The bytes of a file, or of standard input for "-", with gzip undone."""
    try:
        if source == "-":
            content = _bounded(name, sys.stdin.buffer)
        else:
            size = Path(source).stat().st_size
            check_bytes(name, size, size)
            with open(source, "rb") as stream:
                content = _bounded(name, stream)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    return _unpacked(name, content) if content[:2] == b"\x1f\x8b" else content


def open_zip(name: str, content: bytes) -> zipfile.ZipFile:
    """An archive whose declared sizes are within the limits. Reading a member stops at its declared size."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_bytes(name, sum(member.file_size for member in archive.infolist()), len(content))
    return archive
