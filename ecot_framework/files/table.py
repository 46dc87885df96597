"""One way in for every kind of file."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ecot_framework.arrays import Array
from ecot_framework.data.encoding import loose
from ecot_framework.errors import EcotError, InputError, listed
from ecot_framework.files import binary, delimited, limits, values
from ecot_framework.files.grid import MISSING, Grid
from ecot_framework.files.options import ReadOptions

_LABELS = {**values.TRUTHS, "t": 1, "y": 1, "f": 0, "n": 0, "1": 1, "0": 0}
UNLABELLED = -1


@attrs.frozen(eq=False)
class Table:
    """A file's typed `frame`, and for some columns the `spelling` to write back. `place` says where a row is."""

    name: str
    frame: Any
    place: Callable[[int], str]
    spelling: dict[str, Any] = attrs.field(factory=dict)
    notes: tuple[str, ...] = ()
    digest: str = ""

    @property
    def has_header(self) -> bool:
        """Whether the file named its columns."""
        return "column1" not in self.frame.columns

    def find(self, wanted: str) -> str | None:
        """The column that a user means, by its name in any case and spacing."""
        return _find(wanted, list(self.frame.columns))

    def column(self, wanted: str) -> str:
        """The same, or an error."""
        if (name := self.find(wanted)) is None:
            raise InputError(f"{self.name} has no column {wanted!r}. Its columns are {listed(self.frame.columns, 40)}.")
        return name

    def labels(self, wanted: str, null_words: Sequence[str] = ()) -> Array:
        """0 for a null, 1 for a non-null and `UNLABELLED` for an empty cell. Any word but `null_words` is non-null."""
        name = self.column(wanted)
        codes, words = pd.factorize(self.frame[name])
        nulls = {_word(word) for word in null_words}
        meanings = []
        for code, word in enumerate(map(_word, words)):
            if word in nulls or (word not in MISSING and nulls):
                meanings.append(int(word not in nulls))
            elif word in MISSING or word in _LABELS:
                meanings.append(_LABELS.get(word, UNLABELLED))
            else:
                raise InputError(
                    f"{self.name}, {self.place(int((codes == code).argmax()))}, column {name!r}: the label "
                    f"{str(words[code])!r} is not 0/1, true/false or yes/no. Name the null with --null-label."
                )
        if absent := nulls - set(map(_word, words)):
            raise InputError(f"{self.name}, column {name!r}: no label is {min(absent)!r}. It has {listed(words, 12)}.")
        return np.array([*meanings, UNLABELLED])[codes]  # type: ignore[no-any-return]


def _word(label: object) -> str:
    word = loose(label)
    return word.rstrip("0")[:-1] if word.rstrip("0").endswith((".", ",")) and word[0] in "-0123456789" else word


def _find(wanted: str, names: list[str]) -> str | None:
    spellings = [loose(wanted), f"column{wanted}"]
    return wanted if wanted in names else next((n for s in spellings for n in names if loose(n) == s), None)


def _names(name: str, given: Iterable[str]) -> list[str]:
    names = [str(cell).strip() or f"column{k + 1}" for k, cell in enumerate(given)]
    if twice := pd.Index(names)[pd.Index(names).duplicated()].tolist():
        raise InputError(f"{name}: more than one column is named {twice[0]!r}. Rename or remove the copies.")
    return names


def _typed(name: str, grid: Grid, options: ReadOptions) -> Table:
    trimmed = [pc.utf8_trim_whitespace(column) for column in grid.columns]
    filled = [pc.not_equal(column, "") for column in trimmed]
    rows = reduce(pc.or_, filled)
    heads = grid.names or [""] * len(trimmed)
    kept = [k for k, head in enumerate(heads) if head.strip() or pc.any(filled[k]).as_py()]
    names = _names(name, (heads[k] for k in kept))
    raw, text = (
        {own: side[k] if pc.all(rows).as_py() else side[k].filter(rows) for own, k in zip(names, kept, strict=True)}
        for side in (grid.columns, trimmed)
    )
    if names and len(first := text[names[0]]) > 2 and first[-1].as_py().lower().rstrip(":") in ("total", "sum"):
        raise InputError(f"{name}, line {grid.line(len(first) - 1)}: this looks like a row of totals. Remove it.")

    def where(column: str, row: int) -> str:
        return f"{name}, line {grid.line(row)}, column {column!r}"

    verbatim = {_find(wanted, names) for wanted in options.text}
    columns = {own: values.Column.of(text[own]) for own in names if own not in verbatim}
    shown = {options.decimal} if options.decimal else {c.marks[0] for c in columns.values() if len(c.marks) == 1}
    frame = {}
    for own in names:
        if own in verbatim:
            frame[own] = text[own].to_pandas()
        elif columns[own].marks:
            frame[own], raw[own] = values.numbers(columns[own], shown, grid.semicolons, partial(where, own))
        else:
            frame[own] = values.other(columns[own], text[own], options.dates, partial(where, own))
    return Table(name, pd.DataFrame(frame, copy=False), lambda row: f"line {grid.line(row)}", raw, grid.notes)


def _read(name: str, content: bytes, options: ReadOptions) -> Any:
    """A Grid or a DataFrame. The first bytes tell the format, whatever the file is called."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or locked Excel file. Save it as .xlsx or CSV, without a password.")
    if content[:1] == b"\x80" and content[1:2] < b"\x06":
        raise InputError(f"{name} is a pickle, which is never loaded. Save the table as CSV or Parquet.")
    if not content.startswith((b"PK\x03\x04", b"PAR1", b"\x93NUMPY")):
        return delimited.read_text(name, content, options)
    try:
        if content.startswith(b"PAR1"):
            return binary.read_parquet(name, content)
        if content.startswith(b"\x93NUMPY"):
            return binary.read_npy(name, content)
        archive = limits.open_zip(name, content)
        if all(member.endswith(".npy") for member in archive.namelist()):
            return binary.read_npz(name, archive)
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(f"{name} is a zip archive, but not an Excel (.xlsx) or NumPy file. Unpack the table.")
        return binary.read_excel(name, content, options)
    except EcotError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"{name} is damaged and cannot be read ({type(error).__name__}: {error}).") from None


def read_table(source: str, options: ReadOptions = ReadOptions()) -> Table:  # noqa: B008
    """Read CSV, TSV, Excel, Parquet or NumPy data, gzipped or not, from a path or from standard input ("-")."""
    name = "standard input" if source == "-" else source
    try:
        content = limits.load(source, name)
        found = _read(name, content, options)
        if isinstance(found, Grid):
            table = _typed(name, found, options)
        else:
            table = Table(name, found.set_axis(_names(name, found.columns), axis=1), lambda row: f"row {row + 1}")
    except MemoryError:
        raise InputError(f"{name} is too large for the memory at hand. Split it, or drop columns.") from None
    return attrs.evolve(table, digest=hashlib.sha256(content).hexdigest())
