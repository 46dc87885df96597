"""Rows that are texts, one string each."""

from typing import Any

import numpy as np

from ecot_framework.data.schema.containers import as_rows, is_named_row, text_cells
from ecot_framework.data.schema.ngrams import normalised_text
from ecot_framework.data.schema.objects import ObjectSchema
from ecot_framework.errors import InputError, positions
from ecot_framework.numerics.arrays import Array, Rows, is_frame


def are_texts(rows: Rows) -> bool:
    """Whether a side is an array of strings, as `as_rows` gives it for text."""
    return isinstance(rows, np.ndarray) and rows.dtype == object


def parse_numbers(sides: dict[str, Rows]) -> dict[str, Rows]:
    """The sides with their strings as numbers, if every string on every side is one. Otherwise they are unchanged."""
    try:
        return {side: rows.astype(np.float64) if are_texts(rows) else rows for side, rows in sides.items()}
    except (TypeError, ValueError):
        return sides


def _as_texts(rows: Rows, side: str, text_side: str) -> Array:
    if is_frame(rows) and rows.shape[1] == 1:
        rows = text_cells(rows.iloc[:, 0], side)
    if not rows.shape[0]:
        return np.zeros(0, object)
    if not are_texts(rows):
        raise InputError(f"The {text_side} rows are text, but the {side} rows are not. Pass the same kind everywhere.")
    return np.asarray(rows)


def all_as_texts(sides: dict[str, Rows]) -> dict[str, Array]:
    """Every side, which is an array of strings or a frame with one column, as an array."""
    text_side = next((side for side, rows in sides.items() if are_texts(rows)), "null")
    texts = {side: _as_texts(rows, side, text_side) for side, rows in sides.items()}
    if not len(texts["null"]):
        raise InputError("The null rows are empty. Pass rows that are known to be null.")
    return texts


class TextSchema(ObjectSchema):
    """Gives texts one Unicode form and one kind of line end."""

    def aligned(self, given: Any, side: str) -> Rows:
        """See `Schema`."""
        is_one_row = isinstance(given, str) or is_named_row(given)
        return _as_texts(as_rows([given] if is_one_row else given, side), side, "null")

    def apply(self, rows: Rows, side: str) -> Rows:
        """See `Schema`. A row that is no string is refused."""
        missing = np.flatnonzero([not isinstance(row, str) for row in rows])
        if len(missing):
            raise InputError(
                f"The {side} rows are text, but missing or no strings at {positions(missing)}. Fill them in."
            )
        return np.array([normalised_text(row) for row in rows], object)
