"""Read a further file by the conventions of a run's files, on which it has no effect."""

from collections.abc import Sequence

import attrs

from ecot_framework.data.schema.encoding import kind_of
from ecot_framework.errors import InputError, listed
from ecot_framework.files import limits
from ecot_framework.files.formats import read_sheets
from ecot_framework.files.later_typing import LaterTyping
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.run_columns import RunColumns
from ecot_framework.files.table import Table, find, name_of
from ecot_framework.numerics.deferred import pd


def read_further(source: str, tables: Sequence[Table], run: RunColumns, options: ReadOptions) -> Table:
    """The file's columns that the `tables` have too, under their names. `read_run` has given those and `run`."""
    name = name_of(source)
    sheet = read_sheets({name: limits.load(source, name)}, options, like=next(iter(run.typed)))[name]
    # A column that is empty in every file may hold anything.
    kinds = {column: "text" for table in tables for column in table.frame.columns}
    for table in reversed(tables):
        kinds |= {column: kind_of(cells) for column, cells in table.frame.items() if cells.notna().any()}
    own_names = {column: own for column in kinds if (own := find(column, list(sheet.columns)))}
    if not own_names:
        raise InputError(f"{name} has no column of {tables[0].name}. It has {listed(sheet.columns, 12):.400}.")
    shared = attrs.evolve(sheet, columns={column: sheet.columns[own] for column, own in own_names.items()})
    n_rows = len(next(iter(shared.columns.values())))
    typing = LaterTyping(run, {column: kinds[column] for column in own_names}, options)
    typed = typing.typed(shared, n_rows, is_whole=True)
    if typed.faults:
        row, fault = min(typed.faults.items())
        raise InputError(f"{name}, {sheet.place(row)}: {fault}. Correct it or leave it empty.")

    notes = [*sheet.notes, *typed.notes]
    if others := [repr(own) for own in sheet.columns if own not in own_names.values()]:
        notes.append(f"{name}: the column {listed(others)} is in no other file, and is not read.")
    aside = {column: role for table in tables for column, role in table.aside.items() if column in own_names}
    return Table(name, pd.DataFrame(typed.columns, copy=False), sheet.place, notes=tuple(notes), aside=aside)
