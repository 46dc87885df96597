"""Write files whole or not at all, and keep users' text from becoming formulas."""

import contextlib
import csv
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ecot_framework.errors import InputError

_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def check_target(target: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse, before any work, a target that is an input or cannot be written."""
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.resolve().parent, os.W_OK):
        raise InputError(f"Cannot write {target}: it must be a file, in a folder that exists and can be written.")
    for source in inputs:
        with contextlib.suppress(OSError):
            if os.path.samestat(target.stat(), os.fstat(0) if source == "-" else os.stat(source)):
                raise InputError(f"{target} is an input, and would be overwritten. Choose another name for the output.")


@contextlib.contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """A path to write to, which takes the target's place only if the block succeeds."""
    if target.exists() and not target.is_file():
        yield target  # A pipe or a device is written to, never replaced.
        return
    target = target.resolve()
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        yield partial
        with open(partial, "rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def as_text(cell: object) -> object:
    """A cell that a spreadsheet would evaluate, with an apostrophe before it. Numbers pass."""
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return f"'{cell}" if cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(target: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with commas."""
    with atomic(target) as path, open(path, "w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(as_text, header))
        writer.writerows(map(as_text, row) for row in rows)
