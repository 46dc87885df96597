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
from ecot_framework.data.schema.encoding import as_numbers, kind_of
from ecot_framework.data.schema.matrices import flattened
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse

# Where many columns are nearly constant, as counts of rare words are, one that looks constant seldom is.
_FEW_DEPARTURES = 5
# A gap is news in a column where at most this share of the nulls had one, and so is a value among gaps.
_RARE = 0.02
# What even one training null had may be several times as common as that, so it gets at least this chance.
_LEAST_IF_SEEN = 0.005


def _numbers(rows: Rows, columns: Array) -> Array:
    if not is_frame(rows):
        return np.asarray(flattened(rows)[:, columns])
    block = rows.iloc[:, columns]
    for place in np.flatnonzero([dtype.kind in "mM" for dtype in block.dtypes]).tolist():
        block = block.copy(deep=False)
        block.isetitem(place, as_numbers(block.iloc[:, place], kind_of(block.iloc[:, place])))
    return np.asarray(block)


def _rare_gaps(is_missing: Array) -> tuple[Array, Array, Array]:
    """The columns that are nearly always filled or empty, which of those each is, and the chance of the other.

    That is the chance that a row departs from some column that the other rows depart from as seldom.
    """
    n_rows, is_empty = len(is_missing), is_missing.mean(axis=0) > 0.5
    departs = is_missing != is_empty
    counts = departs.sum(axis=0)
    columns = np.flatnonzero(counts <= _RARE * n_rows)
    rarest_of_each_row = np.sort(np.where(departs, counts, n_rows).min(axis=1))
    n_as_rare = np.searchsorted(rarest_of_each_row, counts[columns] + 1, "right") + (counts[columns] > 0)
    return columns, is_empty[columns], np.maximum(n_as_rare / n_rows, np.where(counts[columns], _LEAST_IF_SEEN, 0))


def _constants(values: Array) -> tuple[Array, Array, float]:
    """The columns in which all rows agree, their values, and the chance that a further row differs in one.

    That is the share of rows that differ where at most a few do, over that number: each such count gives one estimate.
    """
    values = np.asarray(values, np.float64)
    # If at most one of the first three rows differs from the others, their median is the usual value.
    usual = np.fmax(np.fmin(values[0], values[1]), np.fmin(np.fmax(values[0], values[1]), values[2]))
    usual = np.where(np.isnan(usual), np.fmax.reduce(values), usual)
    differs = (values != usual) & ~np.isnan(values)
    counts = differs.sum(axis=0)
    constant = np.flatnonzero((counts == 0) & ~np.isnan(usual))
    return constant, usual[constant], float(differs[:, counts <= _FEW_DEPARTURES].any(axis=1).mean() / _FEW_DEPARTURES)


@attrs.frozen(eq=False)
class NeverSeen:
    """What all training nulls agreed on. Each part ends in the estimated chance that a null departs from it.

    Attributes:
        gaps: The columns that were nearly always filled or empty, and for each whether it was empty.
        constants: The columns of numbers or times that had one value, and those values.
        categories: For each column of categories, its name and those that it had.
    """

    gaps: tuple[Array, Array, Array] | None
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
            gaps = _rare_gaps(nulls.isna().to_numpy())
            for name in (name for name in nulls if is_categorical(nulls[name])):
                codes, distinct = levels(nulls[name])
                counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
                if 2 * (n_alone := int(np.sum(counts == 1))) < n_rows:
                    seen = frozenset(distinct[code] for code in np.flatnonzero(counts))
                    categories.append((name, seen, n_alone / n_rows))
        if with_constants:
            kinds = [dtype.kind for dtype in nulls.dtypes] if is_frame(nulls) else ["f"] * nulls[0].size
            numeric = np.flatnonzero([kind in "fmM" for kind in kinds])
            columns, values, chance = _constants(_numbers(nulls, numeric))
            constants = (numeric[columns], values, chance) if len(columns) else None
        return cls(gaps, constants, categories) if gaps or constants else None

    def chances(self, rows: Rows) -> Array:
        """For each row, the least chance of anything new that it has, or 1 if it has nothing new."""
        chances = []
        if self.gaps:
            columns, is_empty, of_columns = self.gaps
            departs = rows.isna().to_numpy()[:, columns] != is_empty
            chances.append(np.where(departs, of_columns, 1.0).min(axis=1, initial=1.0))
        if self.constants:
            columns, values, chance = self.constants
            numbers = _numbers(rows, columns)
            chances.append(np.where(((numbers != values) & ~np.isnan(numbers)).any(axis=1), chance, 1.0))
        for name, seen, chance in self.categories:
            codes, distinct = levels(rows[name])
            chances.append(np.array([*(1.0 if value in seen else chance for value in distinct), 1.0])[codes])
        return np.asarray(np.min(chances, axis=0))
