"""Rows that are arbitrary objects, such as molecules or graphs. Only the user's embedding can read them."""

from typing import Any, Self

import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Rows
from ecot_framework.numerics.deferred import pd


def _is_flat_array_of_objects(rows: Rows) -> bool:
    return isinstance(rows, np.ndarray) and rows.dtype == object and rows.ndim == 1


def are_objects(rows: Rows) -> bool:
    """Whether a side has rows, and each is an object that is neither text nor numbers."""
    return _is_flat_array_of_objects(rows) and len(rows) > 0 and not any(isinstance(row, str) for row in rows)


def all_as_objects(sides: dict[str, Rows]) -> dict[str, Rows]:
    """Every side as a flat array of objects."""
    sides = {side: rows if rows.shape[0] else np.zeros(0, object) for side, rows in sides.items()}
    if not sides["null"].shape[0] or not all(map(_is_flat_array_of_objects, sides.values())):
        raise InputError("Some rows are objects for embed=, and others are not or are empty. Pass one kind everywhere.")
    return sides


class ObjectSchema:
    """Hands rows on as they are."""

    def aligned(self, given: Any, side: str) -> Rows:
        """A list, a tuple, an array or a Series holds many rows. So a row that is one of those goes in a list."""
        rows = given if isinstance(given, list | tuple | np.ndarray | pd.Series) else [given]
        return np.fromiter(rows, object, len(rows))

    def apply(self, rows: Rows, side: str) -> Rows:
        """See `Schema`."""
        return rows

    def for_later_rows(self, training: Rows, *, restores_ties: bool = True) -> Self:
        """There is nothing to learn."""
        return self

    def tell(self) -> None:
        """Nothing is changed."""
