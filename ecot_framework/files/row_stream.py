"""The lines of a file or a pipe, as soon as they arrive."""

import codecs
import contextlib
import io
import itertools
import os
import select
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.files import code_pages, limits

# So many bytes are read at once for every four columns, so that a batch has as many rows however wide they are.
_CHUNK = 2**16
_LARGEST_CHUNK = 2**25
# What a pipe brings within so many seconds is one batch.
_GATHERING = 0.02


class BadLine(str):
    """A line that cannot be read, with the reason as its `fault`."""

    fault: str

    @classmethod
    def of(cls, text: str, fault: str) -> "BadLine":
        """The line with this text, as far as it can be shown."""
        line = cls(text)
        line.fault = fault
        return line


def _is_ready(opened: Any, deadline: float) -> bool:
    """Whether more of a pipe can be read before the deadline."""
    with contextlib.suppress(OSError, ValueError):  # Not every system can ask that of a pipe.
        left = deadline - time.monotonic()
        return left > 0 and bool(select.select([opened], [], [], left / 10)[0])
    return False


def chunks(source: str, name: str, width: int) -> Iterator[bytes]:
    """The unpacked bytes that have arrived at the path `source`, or at standard input for "-"."""
    size = min(_CHUNK * max(1, width // 4), _LARGEST_CHUNK)
    with limits.reading(name), contextlib.nullcontext(sys.stdin.buffer) if source == "-" else open(source, "rb") as raw:
        opened: Any = raw if hasattr(raw, "peek") else io.BufferedReader(raw)
        with limits.unpacking(name, opened.peek(16), opened) as stream:
            while parts := list(filter(None, [stream.read1(size)])):
                n_read, deadline = len(parts[0]), time.monotonic() + _GATHERING
                try:
                    while parts[-1] and n_read < size and (os.path.isfile(source) or _is_ready(opened, deadline)):
                        parts.append(stream.read1(size - n_read))
                        n_read += len(parts[-1])
                except Exception:  # A packed file may be whole up to some point.
                    yield b"".join(parts)
                    raise
                yield b"".join(parts)


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least `size` first bytes if there are so many, and all the chunks again. An error keeps its place in them."""
    first: list[bytes] = []
    fault = None
    try:
        while sum(map(len, first)) < size and (chunk := next(chunks, b"")):
            first.append(chunk)
    except InputError as error:
        fault = error

    def again() -> Iterator[bytes]:
        yield from first
        if fault:
            raise fault
        yield from chunks

    return b"".join(first), again()


def _with_plain_line_ends(chunks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    """The chunks with \\n for every line end. UTF-16 and UTF-32, whose line end is no one byte, become UTF-8."""
    first = next(chunks, b"")
    wide = code_pages.wide_encoding(first, encoding)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(wide or "latin-1")("replace"), translate=True)
    for chunk in itertools.chain([first.removeprefix(codecs.BOM_UTF8)], chunks):
        yield decoder.decode(chunk).encode("utf-8" if wide else "latin-1")
    yield decoder.decode(b"", final=True).encode()


def _whole_lines(chunks: Iterable[bytes]) -> Iterator[list[bytes]]:
    """The lines that each chunk ends, and at last any that has no end. A line is cut soon after the limit."""
    begun: list[bytes] = []
    size = 0
    for chunk in chunks:
        lines = chunk.splitlines(keepends=True)
        rest = lines.pop() if lines and not lines[-1].endswith(b"\n") else b""
        if lines:
            lines[:1] = [] if size > limits.MOST_ROW_BYTES else [b"".join([*begun, lines[0]])]
            begun, size = [], 0
        if size <= limits.MOST_ROW_BYTES < size + len(rest):
            lines.append(b"".join([*begun, rest]))  # It is refused now, since it may never end.
        size += len(rest)
        begun = [] if size > limits.MOST_ROW_BYTES else [*begun, rest]
        yield lines
    yield list(filter(None, [b"".join(begun).removesuffix(b"\x1a")]))


def _decoded(line: bytes, encoding: str) -> str:
    if len(line) > limits.MOST_ROW_BYTES:
        return BadLine.of("...\n", f"it is longer than the limit of {limits.MOST_ROW_BYTES // 2**20} MiB")
    try:
        return line.decode(encoding)
    except UnicodeError:
        shown = "UTF-8" if encoding == "utf-8" else encoding
        return BadLine.of(
            line.decode(encoding, "replace"), f"it is not {shown} text. Name its encoding with --encoding"
        )


def lines(
    chunks: Iterator[bytes], encoding: str | None, known_text: list[str], tell: Callable[[str], None]
) -> Iterator[str | None]:
    """Each line with its end, and None whenever no more have arrived.

    Args:
        chunks: The bytes.
        encoding: The one that the user named, for text that is not Unicode.
        known_text: A sample of the text in the other files, which helps to guess a code page.
        tell: Takes a note for the user.
    """
    sample: list[bytes] = []
    page = "utf-8"
    for whole in _whole_lines(_with_plain_line_ends(chunks, encoding)):
        accented = (line[:2000] for line in whole if not line.isascii() and (not sample or line.endswith(b"\n")))
        if more := list(itertools.islice(accented, code_pages.SAMPLE_LINES - len(sample))):
            sample += more
            page, before = code_pages.encoding_of_sample(b"".join(sample), encoding, known_text), page
            if page not in (before, encoding, "utf-8"):
                tell(code_pages.GUESSED.format(page))
        yield from (_decoded(line, page) for line in whole)
        yield None
