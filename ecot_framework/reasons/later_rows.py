"""The reasons for rows of a stream. They are put in the form of a batch, and explained as one."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.encoded import Data
from ecot_framework.data.schema.text import are_texts
from ecot_framework.data.schema.uses import Form, Use
from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows, ScoreFunction, is_frame, is_sparse, stack, take
from ecot_framework.reasons.explainer import reasons_by
from ecot_framework.reasons.known_nulls import KnownNulls
from ecot_framework.reasons.reason import Reason
from ecot_framework.reasons.tested import TestedScore


@attrs.frozen(eq=False, slots=False)
class LaterReasons:
    """What a monitor compares its rows with. All rows here are as its schema has read them.

    Attributes:
        nulls: All known nulls.
        uses: How each column is used.
        encode: If the score reads our encoding of a table, that encoding. Otherwise it is None.
        labels: The labels of the columns that it makes.
    """

    nulls: Rows
    uses: dict[str, Use]
    encode: Callable[[Rows], Rows] | None
    labels: list[str]

    def _numbers(self, rows: Rows) -> Rows:
        if self.encode:
            return self.encode(rows)
        if is_frame(rows) or are_texts(rows):
            return np.zeros((len(rows), 1))  # These are not read, and only say how many rows there are.
        return rows if is_sparse(rows) else rows.reshape(len(rows), -1)

    @functools.cached_property
    def _of_the_nulls(self) -> tuple[Data, KnownNulls]:
        numbers, no_rows = self._numbers(self.nulls), take(self.nulls, NO_ROWS)
        texts: dict[str, Any] = dict.fromkeys(name for name, use in self.uses.items() if use.form is Form.FREE_TEXT)
        data = Data(
            numbers, numbers[:0], numbers[:0], self.labels, self.uses, (self.nulls, no_rows, no_rows), free_texts=texts
        )
        return data, KnownNulls(data, np.arange(numbers.shape[0]))

    def of(
        self, rows: Rows, score: ScoreFunction, suggests: Callable[[Rows], Array] | None, top: int
    ) -> list[list[Reason]]:
        """Up to `top` reasons for each of some rows, which one score has served."""
        (data, known), places = self._of_the_nulls, np.arange(rows.shape[0])
        data = attrs.evolve(data, test=self._numbers(rows), tables=(*data.tables[:2], rows))
        if is_frame(rows) and not self.encode:
            data = attrs.evolve(data, unembedded=stack(self.nulls, rows))
        tested = TestedScore(
            rows=places, of=lambda _, changed: score(changed), takes_tables=not are_texts(rows), suggests=suggests
        )
        return list(reasons_by([tested], data, places, top, {0: known}).values())
