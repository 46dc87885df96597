"""The columns of all the files of a run, while they are being typed.

`namesakes` are the columns of one name, one from each file that has it.
"""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs

from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import InputError
from ecot_framework.files.sheets import Sheet, is_text
from ecot_framework.files.values import TextColumn, trimmed
from ecot_framework.numerics.deferred import pa, pc, pd


@attrs.frozen(eq=False)
class FileColumn:
    """A column of one file that is to be typed.

    Attributes:
        sheet: The file.
        name: The column's name in that file.
        text: Its cells, and what they can be read as.
    """

    sheet: Sheet
    name: str
    text: TextColumn

    def where(self, row: int) -> str:
        """The place of a cell, for a message."""
        return f"{self.sheet.name}, {self.sheet.place(row)}, column {self.name!r}"


@attrs.define(eq=False)
class TypedSheet:
    """What is made of one file.

    Attributes:
        columns: Its columns by name. Each is Arrow text until it has been typed.
        spelling: For each column that came as text, the text to write back. Numbers have a point and no grouping.
        notes: What the user should know about how the file was read.
        marks: The decimal marks that its numbers show.
        faults: For a stream, what is wrong with each bad row. It is None for a file, which is refused at the first.
        is_settled: Whether it was typed earlier, and now only shows a stream how to read its own columns.
        has_guessed: Whether another file could have changed how one of its columns is read.
    """

    columns: dict[str, Any]
    spelling: dict[str, Any]
    notes: list[str]
    marks: set[str] = attrs.field(factory=set)
    faults: dict[int, str] | None = None
    is_settled: bool = False
    has_guessed: bool = False


@attrs.frozen(eq=False, slots=False)
class RunColumns:
    """The columns of every file.

    Attributes:
        by_name: The columns that are to be typed, as a list of namesakes for each name.
        typed: What has been made of each file so far.
        is_whole: Whether these are all the rows. If not, more of a stream will follow.
    """

    by_name: list[list[FileColumn]]
    typed: dict[Sheet, TypedSheet]
    is_whole: bool = True

    @classmethod
    def of(cls, sheets: Sequence[Sheet], verbatim: Mapping[Sheet, set[str]]) -> "RunColumns":
        """Find the columns to type, which are all but those in `verbatim`.

        Text in a typed file, such as a Parquet file, is typed too if another file has that column as cells of text.
        """
        text_names = {loose(name) for sheet in sheets for name, column in sheet.columns.items() if is_text(column)}
        by_name: dict[tuple[str, int], list[FileColumn]] = {}
        typed = {}
        for sheet in sheets:
            spelling = {name: column for name, column in sheet.columns.items() if is_text(column)}
            typed[sheet] = TypedSheet(dict(sheet.columns), spelling, list(sheet.notes))
            occurrences: Counter[str] = Counter()  # A file may have both "x" and "X".
            for name, column in sheet.columns.items():
                key = loose(name)
                occurrences[key] += 1
                if name in verbatim[sheet]:
                    typed[sheet].columns[name] = _as_written(column, is_text_elsewhere=key in text_names)
                elif is_text(column) or (key in text_names and _holds_strings(column)):
                    text = TextColumn.of(trimmed(as_arrow_text(column)))
                    by_name.setdefault((key, occurrences[key]), []).append(FileColumn(sheet, name, text))
        return cls(list(by_name.values()), typed)

    def store(self, column: FileColumn, values: Any) -> None:
        """Keep a column's typed values."""
        self.typed[column.sheet].columns[column.name] = values

    def stored(self, column: FileColumn) -> Any:
        """The values that were kept for a column."""
        return self.typed[column.sheet].columns[column.name]

    def note(self, column: FileColumn, remark: str) -> None:
        """Tell the user how a column was read."""
        self.typed[column.sheet].notes.append(f"{column.sheet.name}, column {column.name!r}: {remark}")

    def refuse(self, column: FileColumn, rows: Iterable[int], fault: str, remedy: str) -> None:
        """Say that some cells cannot be read. That is an error in a file, and in a stream it makes their rows bad."""
        faults = self.typed[column.sheet].faults
        for row in rows:
            cell = f"{column.text.written[row].as_py()!r:.60} {fault}"
            if faults is None:
                raise InputError(f"{column.where(row)}: {cell}. {remedy}")
            faults.setdefault(row, f"in column {column.name!r}, {cell}")

    def is_settled(self, column: FileColumn) -> bool:
        """Whether a column was typed earlier, and must stay as it is."""
        return self.typed[column.sheet].is_settled

    @property
    def has_guessed(self) -> bool:
        """Whether a further file could change how one of these is read. Beside a CSV file, any strings are typed."""
        if any(typed.has_guessed or sheet.in_per_cent for sheet, typed in self.typed.items()):
            return True
        typed_cells = (cells for sheet in self.typed for cells in sheet.columns.values() if not is_text(cells))
        texts = (TextColumn.of(trimmed(as_arrow_text(cells))) for cells in typed_cells if _holds_strings(cells))
        texts = (text for text in texts if not text.has(r"^\d{4}-\d\d-\d\d"))  # Such dates are read in any case.
        return any(text.marks or text.truths() is not None or text.is_dates for text in texts)

    @functools.cached_property
    def _holders(self) -> dict[str, list[tuple[Sheet, str]]]:
        holders: dict[str, list[tuple[Sheet, str]]] = {}
        for sheet, typed in self.typed.items():
            for name in typed.columns:
                holders.setdefault(loose(name), []).append((sheet, name))
        return holders

    def in_other_files(self, column: FileColumn) -> list[Any]:
        """The column of that name in each other file, whether it has been typed or not."""
        holders = self._holders[loose(column.name)]
        return [self.typed[sheet].columns[name] for sheet, name in holders if sheet is not column.sheet]


def as_arrow_text(column: Any) -> Any:
    """A column of any type as text, with the empty text for a missing value."""
    if is_text(column):
        return column
    strings = column.astype(str).where(column.notna(), "")
    return pa.chunked_array([pa.array(strings, pa.string())])


def _as_written(column: Any, *, is_text_elsewhere: bool) -> Any:
    """A column that is not to be typed. Codes that are numbers here become text, if they are text in another file."""
    if is_text(column):
        return pc.utf8_trim_whitespace(column).to_pandas()
    if is_text_elsewhere and column.dtype.kind in "fiub":
        return as_arrow_text(column).to_pandas()
    return column


def _holds_strings(column: Any) -> bool:
    values = getattr(column.dtype, "categories", column)
    return bool(pd.api.types.infer_dtype(values, skipna=True) == "string")
