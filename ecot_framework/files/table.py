"""One way in for every kind of file."""

import contextlib
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.spelling import MISSING, loose
from ecot_framework.errors import InputError, listed
from ecot_framework.files import limits, values
from ecot_framework.files.column_typing import type_together
from ecot_framework.files.formats import read_sheets
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.run_columns import RunColumns
from ecot_framework.files.sheets import INDEX, TRUTH, Sheet
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd

_LABELS = {**values.TRUTHS, "t": 1, "y": 1, "f": 0, "n": 0, "1": 1, "0": 0}
UNLABELLED = -1


@attrs.frozen(eq=False)
class Table:
    """One file, with its columns typed.

    Attributes:
        name: What the file is called in messages.
        frame: Its rows, as a pandas DataFrame.
        place: Says where in the file a row is, as in "line 7".
        spelling: For each column that came as text, the Arrow text to write back.
        notes: What the user should know about how the file was read.
        digest: A hash of the file's content.
        aside: The columns that are no features whatever the user asks, each with its role. They are a saved index, or
            the labels of a file such as an `.npz`.
    """

    name: str
    frame: Any
    place: Callable[[int], str]
    spelling: dict[str, Any] = attrs.field(factory=dict)
    notes: tuple[str, ...] = ()
    digest: str = ""
    aside: dict[str, str] = attrs.field(factory=dict)

    def find(self, wanted: str) -> str | None:
        """The column that a user means, by its name in any case and spacing, or None if there is none."""
        return find(wanted, list(self.frame.columns))

    def column(self, wanted: str) -> str:
        """The column that a user means, as `find` gives it. It is an error if there is none."""
        name = self.find(wanted)
        if name is None:
            raise InputError(f"{self.name} has no column {wanted!r}. Its columns are {listed(self.frame.columns, 40)}.")
        return name

    def labels(self, wanted: str, null_words: Sequence[str] = ()) -> Array:
        """Read the column `wanted` as labels: 0 for a null, 1 for a non-null and `UNLABELLED` for an empty cell.

        With `null_words`, those are the nulls and any other word is non-null. Without, the labels must be 0 and 1,
        or words such as yes and no.
        """
        name = self.column(wanted)
        codes, distinct = pd.factorize(self.frame[name])
        words = list(map(_word, distinct))
        nulls = set(map(_word, null_words))
        meanings = []
        for code, word in enumerate(words):
            if word in nulls:
                meanings.append(0)
            elif word in MISSING:
                meanings.append(UNLABELLED)
            elif nulls:
                meanings.append(1)
            elif word in _LABELS:
                meanings.append(_LABELS[word])
            else:
                first_row = int((codes == code).argmax())
                raise InputError(
                    f"{self.name}, {self.place(first_row)}, column {name!r}: the label {str(distinct[code])!r} is not "
                    "0/1, true/false or yes/no. Name the null with --null-label."
                )
        absent = nulls - set(words)
        if absent:
            raise InputError(
                f"{self.name}, column {name!r}: no label is {min(absent)!r}. It has {listed(distinct, 12)}."
            )
        # The code -1 of an empty cell picks the last entry.
        return np.asarray(np.array([*meanings, UNLABELLED])[codes])

    def truth(self, wanted: str, null_words: Sequence[str] = ()) -> Array:
        """The mask of the non-nulls, from the `labels`. Here every row must have one."""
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
    if re.search(r"[-.,e+]", word):
        with contextlib.suppress(ValueError):
            number = float(word.replace(",", "."))
            if number.is_integer():
                return str(int(number))
    return word


def find(wanted: str, names: Collection[str]) -> str | None:
    """The name that matches exactly, or else loosely. In a file with no header, "3" means "column3"."""
    if wanted in names:
        return wanted
    for spelling in (loose(wanted), f"column{wanted}"):
        for name in names:
            if loose(name) == spelling:
                return name
    return None


def name_of(source: str) -> str:
    """What the file at a path, or standard input for "-", is called in messages."""
    return "standard input" if source == "-" else source


def _verbatim_columns(sheet: Sheet, options: ReadOptions) -> set[str]:
    """The columns that are not to be typed: those that the user named, and a saved index."""
    if sheet.is_a_log or options.all_as_text:
        return set(sheet.columns)
    matches = (find(wanted, list(sheet.columns)) for wanted in options.text)
    indexes = {name for name, role in sheet.aside.items() if role == INDEX}
    return set(filter(None, matches)) | indexes


def _tables(sources: Sequence[str], options: ReadOptions, *, is_whole: bool) -> tuple[list[Table], RunColumns]:
    contents = {name_of(source): limits.load(source, name_of(source)) for source in dict.fromkeys(sources)}
    sheets = list(read_sheets(contents, options).values())
    del contents  # The bytes may be as large as the typed columns.
    verbatim = {sheet: _verbatim_columns(sheet, options) for sheet in sheets}
    # A column that holds the labels in one file is no feature in the others either.
    label_columns = [name for sheet in sheets for name, role in sheet.aside.items() if role == TRUTH]
    tables, run = {}, type_together(sheets, verbatim, options, is_whole=is_whole)
    for sheet, typed in run.typed.items():
        tables[sheet.name] = Table(
            name=sheet.name,
            frame=pd.DataFrame(typed.columns, copy=False),
            place=sheet.place,
            spelling=typed.spelling,
            notes=tuple(typed.notes),
            digest=sheet.digest,
            aside=sheet.aside | {name: TRUTH for name in label_columns if name in sheet.columns},
        )
    return [tables[name_of(source)] for source in sources], run


def read_run(sources: Sequence[str], options: ReadOptions, *, is_whole: bool) -> tuple[list[Table], RunColumns]:
    """What `read_tables` gives, and how the columns were typed. Unless the run `is_whole`, a stream will join it."""
    try:
        return _tables(sources, options, is_whole=is_whole)
    except MemoryError:
        names = " with ".join(map(name_of, sources))
        raise InputError(f"{names} is too large for the memory at hand. Split it, or drop columns.") from None


def read_tables(sources: Sequence[str], options: ReadOptions) -> list[Table]:
    """Read the files of one run, and type their columns together.

    Args:
        sources: The path of each file, or "-" for standard input. A file may be in any of the formats, packed or not.
        options: What the user said about the files.

    Returns:
        A table for each source, in the same order.
    """
    return read_run(sources, options, is_whole=True)[0]


def read_table(source: str, options: ReadOptions = ReadOptions()) -> Table:  # noqa: B008
    """Read one file, as `read_tables` does."""
    return read_tables([source], options)[0]
