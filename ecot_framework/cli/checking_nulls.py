"""Files of rows to be checked. With `ecot run --label-trim`, one run writes nulls and the next reads the answers."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.cli.inputs import TableRows
from ecot_framework.errors import EcotError, InputError, listed
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.output import column_as_text, write_rows
from ecot_framework.files.table import read_table
from ecot_framework.numerics.arrays import Array

# A checklist's own columns come first, and the user's follow them.
ANSWER, _ROW, _SEED = "is_outlier", "null_row", "run_seed"
_WORDS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False, "": None}


def write_checklist(path: Path, rows: TableRows, places: Array, row_column: str, fixed: Mapping[str, Any]) -> None:
    """Write some of the `rows`, after an empty column for the answers, their numbers and the `fixed` columns."""
    names, n_rows = list(rows.table.frame.columns), len(places)
    own = {ANSWER: [""] * n_rows, row_column: (rows.positions[places] + 1).tolist()}
    own |= {name: [value] * n_rows for name, value in fixed.items()}
    columns = [column_as_text(rows.spelled(name, places)) for name in names]
    header = [*own, *(f"{name} (input)" if name in own else name for name in names)]
    try:
        write_rows(path, header, zip(*own.values(), *columns, strict=True))
    except OSError as error:
        raise EcotError(f"Cannot write {path}: {error.strerror}.") from None


def read_answers(path: Path, row_column: str, fixed_column: str) -> tuple[dict[int, bool | None], list[str]]:
    """A checklist's answer for each row's number, and the cells of one more column."""
    own = (ANSWER, row_column, fixed_column)
    listed_rows = TableRows.all_of(read_table(str(path), ReadOptions(all_as_text=True, header=True)))
    columns = (listed_rows.spelled(listed_rows.table.column(name), slice(None)) for name in own)
    # A spreadsheet may have given whole numbers decimals.
    words, rows, fixed = ([re.sub(r"[.,]0+$", "", cell.strip().lower()) for cell in column] for column in columns)
    if strange := [repr(word) for word in words if word not in _WORDS]:
        raise InputError(f"{path}, column {ANSWER!r}: write 1, 0 or nothing, and not {listed(strange)}.")
    if not all(map(str.isdecimal, rows)):
        raise InputError(f"{path}: leave the columns {row_column!r} and {fixed_column!r} as they were written.")
    answers: dict[int, bool | None] = {}
    for row, word in zip(map(int, rows), words, strict=True):
        if answers.setdefault(row, _WORDS[word]) != _WORDS[word]:
            raise InputError(f"{path} has two different answers for the row {row}. Keep one.")
    return answers, fixed


@attrs.define(eq=False)
class Checklist:
    """The function that `label_trim` asks. It knows a null by its row's number in its file, counted from 1.

    Attributes:
        path: The file.
        answers: For each row that the file lists: True for an outlier, False for a null, None if it is not checked.
            There are no answers if the file does not exist yet.
        seed: The seed of the run that wrote the file.
        nulls: The rows of the known nulls, once they are read.
        ids: What the test calls each of those rows.
        asked: The places among them of the rows that the test has asked about, the most suspect first.
    """

    path: Path
    answers: dict[int, bool | None] | None = None
    seed: int | None = None
    nulls: TableRows | None = None
    ids: Sequence[Any] = ()
    asked: Array = attrs.field(factory=lambda: np.zeros(0, np.intp))
    name = "checklist"

    @classmethod
    def read(cls, path: Path) -> "Checklist":
        """The answers in the file, if it exists."""
        if not path.exists():
            return cls(path)
        answers, seeds = read_answers(path, _ROW, _SEED)
        if not all(map(str.isdecimal, seeds)):
            raise InputError(f"{path}: leave the columns {_ROW!r} and {_SEED!r} as they were written.")
        return cls(path, answers, int(seeds[0]) if seeds else None)

    def __call__(self, suspects: Sequence[Any]) -> list[bool | None]:
        """Answer for some nulls or clusters. A cluster is an outlier if any of its rows is."""
        assert self.nulls is not None
        places_by_id: dict[Any, list[int]] = {}
        for place, name in enumerate(self.ids):
            places_by_id.setdefault(name, []).append(place)
        places = [places_by_id[name] for name in suspects]
        self.asked = np.array([place for of_suspect in places for place in of_suspect], np.intp)
        if self.answers is None:
            return [None] * len(suspects)
        numbers = self.nulls.positions + 1
        if unlisted := sorted(set(numbers[self.asked].tolist()) - set(self.answers)):
            raise InputError(
                f"{self.path} does not list the null rows {listed(unlisted)}, so it was written for another run. Use "
                "the same files and flags as then, or name a new file. This one was left as it was."
            )
        answers = [[self.answers[numbers[place]] for place in of_suspect] for of_suspect in places]
        return [None if set(of_rows) == {None} else any(of_rows) for of_rows in answers]

    def write(self, seed: int) -> None:
        """Write the rows that were asked about, with an empty column for the answers."""
        assert self.nulls is not None
        write_checklist(self.path, self.nulls, self.asked, _ROW, {_SEED: seed})

    @property
    def instructions(self) -> str:
        """What to do with the file once it is written."""
        return (
            f"Wrote {self.path}, with the {len(self.asked):,} most suspect null rows. Check each, and in its column "
            f"{ANSWER} write 1 for an outlier and 0 for a null. Then run the same command again."
        )
