"""Turn the files of `ecot run` into sides.

Here a side goes by the name of the argument that takes its rows: "null", "non_null", "labelled" or "test".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ecot_framework.cli.terminal import say
from ecot_framework.data.schema.encoding import kind_of
from ecot_framework.errors import InputError, listed
from ecot_framework.files.further import read_further
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import UNLABELLED, Table, read_run
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type
from ecot_framework.registry.plugins import catalogue


@attrs.frozen(eq=False)
class TableRows:
    """The rows of one side.

    Attributes:
        table: The file that they are in.
        positions: Which rows of that file they are, counted from 0.
    """

    table: Table
    positions: Array

    @classmethod
    def all_of(cls, table: Table) -> "TableRows":
        """Every row of a table."""
        return cls(table, np.arange(len(table.frame)))

    def features(self, without: Sequence[str], id_column: str | None) -> Any:
        """The rows as a frame, without the named columns and those that the file sets aside.

        The index is the `id_column` if this file has it, and else the rows' numbers, counted from 1.
        """
        named = filter(None, map(self.table.find, without))
        frame = self.table.frame.drop(columns=list({*named, *self.table.aside}))
        if len(self.positions) < len(frame):
            frame = frame.iloc[self.positions]
        if id_column and self.table.find(id_column):
            ids = self.column(id_column)
            return frame.set_axis(pd.Index(ids, name=ids.name))
        return frame.set_axis(pd.Index(self.positions + 1, name="row"))

    def column(self, wanted: str) -> Any:
        """These rows of the column that the user named, as a Series."""
        return self.table.frame[self.table.column(wanted)].iloc[self.positions]

    def numbers(self, wanted: str, what: str) -> Array:
        """These rows of a column that must hold numbers. `what` says in the error what they are, such as "weights"."""
        column = self.table.frame[self.table.column(wanted)]
        if kind_of(column) != "number":
            raise InputError(f"{self.table.name}, column {wanted!r}: {what} must be numbers.")
        return np.asarray(column.iloc[self.positions], float_type(column.dtype) or float)

    def spelled(self, name: str, which: Array | slice) -> list[str]:
        """The cells of some of these rows in one column, as they were written, but with plainly spelt numbers."""
        positions = self.positions[which]
        if name in self.table.spelling:
            return [cell or "" for cell in self.table.spelling[name].take(positions).to_pylist()]
        column = self.table.frame[name].iloc[positions]
        cells = column.astype(object).where(column.notna(), "")
        return [str(cell.tolist() if isinstance(cell, np.ndarray) else cell) for cell in cells]


def say_notes(tables: list[Table]) -> list[Table]:
    """Tell the user how some tables were read, and return them."""
    for note in dict.fromkeys(note for table in tables for note in table.notes):
        say(f"Note: {note}")
    return tables


def read_files(
    paths: Sequence[str], auxiliary: Mapping[str, str], options: ReadOptions
) -> tuple[list[Table], dict[str, TableRows]]:
    """A table for each path, and the rows of the `auxiliary` files by name. Those do not change how the others read."""
    if [*paths, *auxiliary.values()].count("-") > 1:
        raise InputError("Only one file can be standard input. Give the others by their paths.")
    tables, run = read_run(paths, options, is_whole=True)
    further = {name: read_further(path, tables, run, options) for name, path in auxiliary.items()}
    say_notes([*tables, *further.values()])
    return tables, {name: TableRows.all_of(table) for name, table in further.items()}


def split_by_label(table: Table, label: str, null_words: Sequence[str]) -> dict[str, TableRows]:
    """Split a file into "null", "non_null" and "test" as `Table.labels` reads its column `label`."""
    labels = table.labels(label, null_words)
    label_by_side = {"null": 0, "non_null": 1, "test": UNLABELLED}
    sides = {side: TableRows(table, np.flatnonzero(labels == value)) for side, value in label_by_side.items()}
    if not len(sides["null"].positions):
        raise InputError(
            f"{table.name}, column {label!r}: no row is labelled 0, as null. Label the known nulls. If there are none, "
            f"have a random sample checked: give --drop {label} --sample to_check.csv in place of --label."
        )
    if not len(sides["test"].positions):
        raise InputError(
            f"{table.name}, column {label!r}: every row has a label, so none is left to test. Empty the label of the "
            "rows to test; or, to measure methods on labelled data, use `ecot compare --dataset`."
        )
    if null_words:
        words = [repr(str(word)) for word in sides["non_null"].column(label).unique()]
        say(f"Note: {table.name}: the non-null labels are {listed(words, 12) or 'none'}.")
    return sides


def split_by_response(table: Table, response: str) -> dict[str, TableRows]:
    """Split a file into the "labelled" rows, which have a `response`, and the "test" rows."""
    is_empty = np.isnan(TableRows.all_of(table).numbers(response, "responses"))
    place, remedy = f"{table.name}, column {response!r}", "Leave it empty just in the rows to test."
    if is_empty.all():
        raise InputError(f"{place}: no row has a response to learn from. {remedy}")
    if not is_empty.any():
        raise InputError(f"{place}: every row has a response, so none is left to test. {remedy}")
    return {"labelled": TableRows(table, np.flatnonzero(~is_empty)), "test": TableRows(table, np.flatnonzero(is_empty))}


def from_files(sides: Sequence[str], tables: Sequence[Table]) -> dict[str, TableRows]:
    """The rows of each side, from a file for each."""
    with_rows = [table for table in tables if len(table.frame)]
    # A single line is taken for a header, whatever it holds.
    for table in tables if with_rows else ():
        if not len(table.frame) and not any(other.find(name) for other in with_rows for name in table.frame.columns):
            raise InputError(f"{table.name} has no rows, and no column of {with_rows[0].name}. It has one line only.")
    return {side: TableRows.all_of(table) for side, table in zip(sides, tables, strict=True)}


def example(seed: int) -> tuple[dict[str, TableRows], Array]:
    """Sides that are drawn from the bundled digits, and the mask of the test rows that are non-null."""
    dataset = catalogue().get("dataset", "digits")
    say(f"No files were given, so this is an example. {dataset.summary}")
    draw = dataset.draw(np.random.default_rng(seed), 400, 100, 950, 50)
    sides = {}
    for side, rows in (("null", draw.null), ("non_null", draw.non_null), ("test", draw.test)):
        frame = pd.DataFrame(rows).add_prefix("pixel")
        sides[side] = TableRows.all_of(Table("digits", frame, place=str))
    return sides, draw.truth
