"""Write files whole or not at all, and keep users' text from becoming formulas."""

import contextlib
import csv
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ecot_framework.errors import InputError
from ecot_framework.numerics.deferred import pa, pc

_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PLAINLY_HARMLESS = r"^([0-9A-Za-z]|-[0-9]+(\.[0-9]*)?$|$)"


def check_target(target: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse, before any work, a `target` that cannot be written or is one of the `inputs` ("-" is standard input)."""
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.resolve().parent, os.W_OK):
        raise InputError(f"Cannot write {target}: it must be a file, in a folder that exists and can be written.")
    for source in inputs:
        with contextlib.suppress(OSError):
            source_status = os.fstat(0) if source == "-" else os.stat(source)
            if os.path.samestat(target.stat(), source_status):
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
    """The cell, with an apostrophe before it if a spreadsheet would take it for a formula. Numbers get none."""
    if not isinstance(cell, str) or _NEGATIVE_NUMBER.fullmatch(cell):
        return cell
    would_be_evaluated = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if would_be_evaluated else cell


def column_as_text(cells: Sequence[str]) -> Sequence[object]:
    """`as_text` for each cell. Most columns need no apostrophe, and one search shows that for all their cells."""
    is_harmless = pc.match_substring_regex(pa.array(cells, pa.large_string()), _PLAINLY_HARMLESS)
    return cells if pc.all(is_harmless).as_py() else list(map(as_text, cells))


def write_rows(target: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file in UTF-8, whole or not at all. The rows' text must have been through `as_text` already."""
    with atomic(target) as path, open(path, "w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(as_text, header))
        writer.writerows(rows)


def write_csv(target: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file as `write_rows` does, from any cells. No text in them becomes a formula."""
    write_rows(target, header, (map(as_text, row) for row in rows))
