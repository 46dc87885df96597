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
            nulls, name, holds_vectors = self._as_passed, place, False
            if is_frame(nulls):
                name, values = list(nulls)[place], nulls.iloc[:, place]
                use = self._data.uses.get(str(name))
                holds_vectors = use is not None and use.form is Form.VECTOR
            elif is_sparse(nulls):
                values = pd.Series(nulls[:, [place]].toarray().ravel())
            else:
                pixel: Any = tuple(map(int, np.unravel_index(place, nulls.shape[1:])))
                name, values = place if nulls.ndim == 2 else pixel, pd.Series(nulls.reshape(len(nulls), -1)[:, place])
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
