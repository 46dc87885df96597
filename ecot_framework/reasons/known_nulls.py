"""What a reason says of the known nulls. It is counted over all of them, and never over a sample."""

import functools
from typing import Any

import numpy as np

from ecot_framework.data.encoded import Data
from ecot_framework.data.schema.uses import Form
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse
from ecot_framework.numerics.deferred import pd
from ecot_framework.reasons.reason import ORDINARY_ROWS, ColumnOfNulls, Reason, of_a_word
from ecot_framework.reasons.words import words_of


def cells_of(rows: Rows, place: int) -> tuple[Any, Any]:
    """The name of the user's column, or of the pixel, at this place; and its cells as a Series."""
    if is_frame(rows):
        return rows.columns[place : place + 1].tolist()[0], rows.iloc[:, place]
    if is_sparse(rows):
        return place, pd.Series(rows[:, [place]].toarray().ravel())
    pixel = tuple(map(int, np.unravel_index(place, rows.shape[1:])))
    return place if rows.ndim == 2 else pixel, pd.Series(rows.reshape(len(rows), -1)[:, place])


class KnownNulls:
    """The nulls with these row numbers in `data`: all of them, or all of one group."""

    def __init__(self, data: Data, rows: Array) -> None:
        self._data, self._rows = data, rows
        self._among = ORDINARY_ROWS if len(rows) == data.sizes[0] else "its group's ordinary rows"
        self._columns: dict[int, ColumnOfNulls] = {}
        self._words: dict[tuple[Any, str], Reason] = {}

    @functools.cached_property
    def _as_passed(self) -> Rows:
        return self._data.as_passed(self._rows)

    def column(self, place: int) -> ColumnOfNulls:
        """The user's column, or the pixel, at this place."""
        if place not in self._columns:
            name, values = cells_of(self._as_passed, place)
            use = self._data.uses.get(str(name)) if is_frame(self._as_passed) else None
            holds_vectors = use is not None and use.form is Form.VECTOR
            self._columns[place] = ColumnOfNulls(name, values, self._among, holds_vectors=holds_vectors)
        return self._columns[place]

    def word(self, column: Any, word: str) -> Reason:
        """The reason that a word of the column of this name is."""
        if (column, word) not in self._words:
            texts = self._as_passed[column] if is_frame(self._as_passed) else self._as_passed
            likely = (text for text in texts if isinstance(text, str) and word in text.lower())
            share = sum(word in words_of(text) for text in likely) / len(texts)
            self._words[column, word] = of_a_word(column, word, share, self._among)
        return self._words[column, word]
