"""One way in for every kind of file."""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.spelling import MISSING, loose
from ecot_framework.errors import InputError, listed
from ecot_framework.files import limits, values
from ecot_framework.files.conventions import type_together
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.sheets import INDEX, TRUTH, read_sheets
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd

_LABELS = {**values.TRUTHS, "t": 1, "y": 1, "f": 0, "n": 0, "1": 1, "0": 0}
UNLABELLED = -1


@attrs.frozen(eq=False)
class Table:
    """A file's typed `frame`, and for some columns the `spelling` to write back. `place` says where a row is.

    The columns in `aside` are no features, whatever the user asks: a saved index, or the labels of an `.npz` file.
    """

    name: str
    frame: Any
    place: Callable[[int], str]
    spelling: dict[str, Any] = attrs.field(factory=dict)
    notes: tuple[str, ...] = ()
    digest: str = ""
    aside: dict[str, str] = attrs.field(factory=dict)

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

    def truth(self, wanted: str, null_words: Sequence[str] = ()) -> Array:
        """The mask of the non-nulls, where every row must have a label."""
        labels = self.labels(wanted, null_words)
        if (labels == UNLABELLED).any():
            raise InputError(
                f"{self.name}, {self.place(int(labels.argmin()))}, column {wanted!r}: the label is empty. "
                "A comparison needs the truth for every row."
            )
        return np.asarray(labels == 1)


def _word(label: object) -> str:
    """A label without its spelling. A whole number is its digits, however it is written."""
    word = loose(label)
    with contextlib.suppress(ValueError):
        if re.search(r"[-.,e+]", word) and (number := float(word.replace(",", "."))).is_integer():
            return str(int(number))
    return word


def _find(wanted: str, names: list[str]) -> str | None:
    spellings = [loose(wanted), f"column{wanted}"]
    return wanted if wanted in names else next((n for s in spellings for n in names if loose(n) == s), None)


def _name(source: str) -> str:
    return "standard input" if source == "-" else source


def _tables(sources: Sequence[str], options: ReadOptions) -> dict[str, Table]:
    contents = {_name(source): limits.load(source, _name(source)) for source in dict.fromkeys(sources)}
    sheets = list(read_sheets(contents, options).values())
    del contents
    truths = {name: role for sheet in sheets for name, role in sheet.aside.items() if role == TRUTH}
    verbatim = {}
    for sheet in sheets:
        named = filter(None, (_find(wanted, list(sheet.columns)) for wanted in options.text))
        verbatim[sheet] = {*named, *(name for name, role in sheet.aside.items() if role == INDEX)}
    tables = {}
    for sheet, typed in zip(sheets, type_together(sheets, verbatim, options), strict=True):
        aside = sheet.aside | {name: role for name, role in truths.items() if name in sheet.columns}
        frame = pd.DataFrame(typed.columns, copy=False)
        tables[sheet.name] = Table(sheet.name, frame, sheet.place, typed.spelling, (*typed.notes,), sheet.digest, aside)
    return tables


def read_tables(sources: Sequence[str], options: ReadOptions) -> list[Table]:
    """Read the files of one run, which are typed together.

    Each is in any of the formats, gzipped or not, at a path or on standard input ("-").
    """
    try:
        tables = _tables(sources, options)
    except MemoryError:
        names = " with ".join(map(_name, sources))
        raise InputError(f"{names} is too large for the memory at hand. Split it, or drop columns.") from None
    return [tables[_name(source)] for source in sources]


def read_table(source: str, options: ReadOptions = ReadOptions()) -> Table:  # noqa: B008
    """Read one file on its own."""
    return read_tables([source], options)[0]
