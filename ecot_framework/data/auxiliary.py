"""Auxiliary rows, such as synthetic ones. They are read as the other rows are, and have no say in that."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.containers import as_rows
from ecot_framework.data.schema.learning import Schema
from ecot_framework.data.schema.spelling import loose
from ecot_framework.errors import InputError, NoSideData
from ecot_framework.numerics.arrays import Rows, is_frame, take

# The `kind` of the `NoSideData` that is raised for missing auxiliary rows.
AUXILIARY = "auxiliary"


@attrs.frozen(eq=False)
class AuxiliaryRows:
    """One set of them: as a `matrix`, and as a `table`, texts or images if the other rows have that form too."""

    matrix: Rows
    table: Rows = None

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def read(self, frames: bool) -> Rows:
        """A copy, which is of the `table` if `frames` asks for that."""
        return take(self.table if frames and self.table is not None else self.matrix, np.arange(len(self)))


def side_of(name: str) -> str:
    """What a message calls one set, before the word "rows"."""
    return f"auxiliary {name!r}"


def by_name(argument: Any) -> Mapping[str, Any]:
    """Check the argument `auxiliary`."""
    if argument is None:
        return {}
    if not isinstance(argument, Mapping) or not all(isinstance(name, str) for name in argument):
        raise InputError('auxiliary must be a dict that names each set of rows, such as {"synthetic": rows}.')
    return argument


def named(sets: Mapping[str, Any], name: str) -> Any:
    """The set that a plugin asks for."""
    if name not in sets:
        raise NoSideData(name, AUXILIARY, sets)
    return sets[name]


def without_columns(argument: Any, names: Collection[str]) -> dict[str, Any]:
    """The argument `auxiliary`, less any columns that are side data in the other rows."""
    sets, unwanted = dict(by_name(argument)), set(map(loose, names))
    for name, given in sets.items() if unwanted else ():
        rows = as_rows(given, side_of(name), keep_objects=True)
        if is_frame(rows):
            sets[name] = rows.drop(columns=[column for column in rows.columns if loose(column) in unwanted])
    return sets


def aligned(schema: Schema, sets: Mapping[str, Any], *, will_embed: bool) -> dict[str, Rows]:
    """Each set with the columns or the shape of the other rows."""
    as_given = {name: as_rows(given, side_of(name), keep_objects=will_embed) for name, given in sets.items()}
    return read_each(as_given, schema.aligned)


def read_each(sets: Mapping[str, Rows], read: Callable[[Rows, str], Any]) -> dict[str, Any]:
    """Call `read` with each set and with what a message calls it. An error that does not name the set is made to."""
    results = {}
    for name, rows in sets.items():
        try:
            results[name] = read(rows, side_of(name))
        except InputError as error:
            if side_of(name) in str(error):
                raise
            raise InputError(f"{error} That is in the {side_of(name)} rows.") from error
    return results
