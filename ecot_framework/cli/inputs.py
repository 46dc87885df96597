"""Turn the files of `ecot run` into nulls, non-nulls and test rows."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.result import Result
from ecot_framework.cli.terminal import say
from ecot_framework.data.encoding import kind_of
from ecot_framework.errors import InputError, listed
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.output import column_as_text, write_rows
from ecot_framework.files.table import UNLABELLED, Table, read_tables
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import float_type

_BLOCK = 50_000


@attrs.frozen(eq=False)
class Part:
    """Some rows of a table."""

    table: Table
    rows: Array

    def features(self, without: Sequence[str], id_column: str | None = None) -> Any:
        """The rows, less the named columns and those that the file sets aside, under their ids or numbers."""
        named = filter(None, map(self.table.find, without))
        frame = self.table.frame.drop(columns=list({*named, *self.table.aside}))
        frame = frame if len(self.rows) == len(frame) else frame.iloc[self.rows]
        if id_column is None:
            return frame.set_axis(pd.Index(self.rows + 1, name="row"))
        name = self.table.column(id_column)
        return frame.set_axis(pd.Index(self.table.frame[name].iloc[self.rows], name=name))

    def numbers(self, wanted: str, what: str) -> Array:
        """A numeric column."""
        column = self.table.frame[self.table.column(wanted)]
        if kind_of(column) != "number":
            raise InputError(f"{self.table.name}, column {wanted!r}: {what} must be numbers.")
        return np.asarray(column.iloc[self.rows], float_type(column.dtype) or float)

    def spelled(self, name: str, rows: Array) -> list[str]:
        """A column's cells as they were typed, with plain numbers."""
        if name in self.table.spelling:
            return [cell or "" for cell in self.table.spelling[name].take(rows).to_pylist()]
        column = self.table.frame[name].iloc[rows]
        cells = column.astype(object).where(column.notna(), "")
        return [str(cell.tolist() if isinstance(cell, np.ndarray) else cell) for cell in cells]


def _read(sources: Sequence[str], options: ReadOptions) -> list[Table]:
    tables = read_tables(sources, options)
    for note in dict.fromkeys(note for table in tables for note in table.notes):
        say(f"Note: {note}")
    return tables


def from_one_file(source: str, label: str, null_words: Sequence[str], options: ReadOptions) -> dict[str, Part]:
    """Split a table by its labels."""
    (table,) = _read([source], options)
    labels = table.labels(label, null_words)
    parts = {
        whose: np.flatnonzero(labels == code) for whose, code in (("null", 0), ("non_null", 1), ("test", UNLABELLED))
    }
    if not len(parts["null"]):
        raise InputError(f"{table.name}, column {label!r}: no row is labelled 0, as null. Label the known nulls.")
    if not len(parts["test"]):
        raise InputError(
            f"{table.name}, column {label!r}: every row has a label, so none is left to test. Empty the label of the "
            "rows to test; or, to measure methods on labelled data, use `ecot compare --dataset`."
        )
    if null_words:
        others = table.frame[table.column(label)].iloc[parts["non_null"]].unique()
        say(f"Note: {table.name}: the non-null labels are {listed(map(repr, map(str, others)), 12) or 'none'}.")
    return {whose: Part(table, rows) for whose, rows in parts.items()}


def by_response(source: str, response: str, options: ReadOptions) -> dict[str, Part]:
    """Split a table into the rows that have a response and those that are to be tested."""
    (table,) = _read([source], options)
    is_empty = np.isnan(Part(table, np.arange(len(table.frame))).numbers(response, "responses"))
    if is_empty.all() or not is_empty.any():
        cause = (
            "no row has a response to learn from"
            if is_empty.all()
            else "every row has a response, so none is left to test"
        )
        raise InputError(f"{table.name}, column {response!r}: {cause}. Leave it empty just in the rows to test.")
    return {"labelled": Part(table, np.flatnonzero(~is_empty)), "test": Part(table, np.flatnonzero(is_empty))}


def from_files(sources: dict[str, str], options: ReadOptions) -> dict[str, Part]:
    """A table for each set of rows."""
    if list(sources.values()).count("-") > 1:
        raise InputError("Only one file can be standard input. Give the others by their paths.")
    tables = dict(zip(sources, _read(list(sources.values()), options), strict=True))
    return {whose: Part(table, np.arange(len(table.frame))) for whose, table in tables.items()}


def groups_of(parts: dict[str, Part], wanted: str) -> dict[str, Any]:
    """Each side's column of groups. The known non-nulls need not have one."""
    having = {whose: part for whose, part in parts.items() if whose != "non_null" or part.table.find(wanted)}
    return {whose: part.table.frame[part.table.column(wanted)].iloc[part.rows] for whose, part in having.items()}


def write_findings(target: Path, test: Part, result: Result, *, with_e_values: bool) -> None:
    """The test rows with their p-values and verdicts. A column of the user's that has one of those names is kept."""
    added: dict[str, Any] = {"p_value": result.p_values, "rejected": np.where(result.rejected, "true", "false")}
    added |= {"score": result.scores, "rank": result.ranks}
    if result.q_values is not None:
        added["q_value"] = result.q_values
    if with_e_values and result.e_values is not None:
        added["e_value"] = result.e_values
    if not result.plan.guarantee:
        added["guarantee"] = np.full(len(test.rows), "no guarantee")
    names = list(test.table.frame.columns)

    def rows() -> Iterator[tuple[object, ...]]:
        for start in range(0, len(test.rows), _BLOCK):
            at = slice(start, start + _BLOCK)
            columns = [column_as_text(test.spelled(name, test.rows[at])) for name in names]
            yield from zip(*columns, *(values[at].tolist() for values in added.values()), strict=True)

    write_rows(target, [*(f"{name} (input)" if name in added else name for name in names), *added], rows())
