"""Notice a row that has what no training null had: a gap in a full column, a value in an empty one, a new category.

An encoding that is learnt from those nulls has no column for such a thing, and a learner sees nothing in a column that
never varied. How much it says depends on how often a null has it. That chance is estimated by the share of the training
nulls that were alone in having something of the same kind (Good and Turing).
"""

from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.schema.categories import is_categorical, levels
from ecot_framework.data.schema.matrices import flattened
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse

# Where many columns are nearly constant, as counts of rare words are, one that looks constant seldom is.
_FEW_DEPARTURES = 5


def _numbers(rows: Rows, columns: Array) -> Array:
    return np.asarray(rows.iloc[:, columns] if is_frame(rows) else flattened(rows)[:, columns])


def _shared_by_all(values: Array, few: int = 1) -> tuple[Array, Array, float]:
    """The columns in which all rows agree, their values, and the chance that a further row differs in one.

    That is the share of rows that differ where at most `few` do, over `few`: each such count gives one estimate.
    """
    values = np.asarray(values, np.float64)
    # If at most one of the first three rows differs from the others, their median is the usual value.
    usual = np.fmax(np.fmin(values[0], values[1]), np.fmin(np.fmax(values[0], values[1]), values[2]))
    usual = np.where(np.isnan(usual), np.fmax.reduce(values), usual)
    differs = (values != usual) & ~np.isnan(values)
    counts = differs.sum(axis=0)
    constant = np.flatnonzero((counts == 0) & ~np.isnan(usual))
    return constant, usual[constant], float(differs[:, counts <= few].any(axis=1).mean() / few)


@attrs.frozen(eq=False)
class NeverSeen:
    """What all training nulls agreed on. Each part ends in the estimated chance that a null departs from it.

    Attributes:
        gaps: The columns that were always filled or always empty, and for each whether it was empty.
        constants: The columns of numbers that had one value, and those values.
        categories: For each column of categories, its name and those that it had.
    """

    gaps: tuple[Array, Array, float] | None
    constants: tuple[Array, Array, float] | None
    categories: list[tuple[Hashable, frozenset[Any], float]]

    @classmethod
    def learn(cls, nulls: Rows, *, with_constants: bool) -> "NeverSeen | None":
        """Look at some rows that a schema has read. The result is None if they agree on nothing."""
        n_rows = nulls.shape[0]
        if n_rows < 3 or is_sparse(nulls) or not (is_frame(nulls) or nulls.dtype.kind in "fiub"):
            return None
        gaps = constants = None
        categories = []
        if is_frame(nulls):
            gaps = _shared_by_all(nulls.isna().to_numpy())
            for name in (name for name in nulls if is_categorical(nulls[name])):
                codes, distinct = levels(nulls[name])
                counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
                if 2 * (n_alone := int(np.sum(counts == 1))) < n_rows:
                    seen = frozenset(distinct[code] for code in np.flatnonzero(counts))
                    categories.append((name, seen, n_alone / n_rows))
        if with_constants:
            is_a_number = [dtype.kind == "f" for dtype in nulls.dtypes] if is_frame(nulls) else np.ones(nulls[0].size)
            numeric = np.flatnonzero(is_a_number)
            columns, values, chance = _shared_by_all(_numbers(nulls, numeric), _FEW_DEPARTURES)
            constants = (numeric[columns], values, chance) if len(columns) else None
        return cls(gaps, constants, categories) if gaps or constants else None

    def chances(self, rows: Rows) -> Array:
        """For each row, the least chance of anything new that it has, or 1 if it has nothing new."""
        departures = []
        if self.gaps:
            columns, is_empty, chance = self.gaps
            departures.append(((rows.isna().to_numpy()[:, columns] != is_empty).any(axis=1), chance))
        if self.constants:
            columns, values, chance = self.constants
            numbers = _numbers(rows, columns)
            departures.append((((numbers != values) & ~np.isnan(numbers)).any(axis=1), chance))
        for name, seen, chance in self.categories:
            codes, distinct = levels(rows[name])
            departures.append((np.array([*(value not in seen for value in distinct), False])[codes], chance))
        return np.asarray(np.min([np.where(is_new, chance, 1.0) for is_new, chance in departures], axis=0))
