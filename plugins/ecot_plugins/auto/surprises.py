"""One more column for auto's learners: a row's largest surprise, among its cells and its lines of a log.

A line is surprising if the pool has many like it and the training nulls have none, as when a fault repeats.
"""

from typing import Any

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.relations import Relations, learn_relations

# Among more columns than this, which are seldom those of a table, no relations are looked for.
_MOST_RELATED = 600
# This gives the column about the spread of a scaled column.
_STRETCH = 2
# The last columns of a text are its length and the like, and no axes of its n-grams.
_NO_AXES = 3
_CACHED_ROWS = 256


def _directions(axes: Array, dtype: Any) -> Array:
    return np.asarray(axes / np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-12), dtype)


@attrs.frozen(eq=False)
class _Repeats:
    """Sums, over the pool's texts, by how much each is more like a text than the nearest training null is.

    Attributes:
        columns: The axes of one column of texts.
        pool: The directions of the pool's different texts along those.
        counts: How often the pool has each.
        nulls: The directions of the training nulls.
    """

    columns: Array
    pool: Array
    counts: Array
    nulls: Array

    def of(self, rows: Array, *, are_the_nulls: bool = False, are_counted: bool = False) -> Array:
        """A text counts towards its own sum, and `are_counted` says that the pool has it already."""
        directions, sums = _directions(rows[:, self.columns], self.pool.dtype), np.empty(len(rows))
        for start in range(0, len(rows), _CACHED_ROWS):
            block = directions[start : start + _CACHED_ROWS]
            to_nulls = block @ self.nulls.T
            if are_the_nulls:
                np.fill_diagonal(to_nulls[:, start:], 0)
            nearest = to_nulls.max(axis=1)
            of_itself = 0 if are_counted else 1 - nearest
            sums[start : start + len(block)] = (
                np.maximum(block @ self.pool.T - nearest[:, None], 0) @ self.counts + of_itself
            )
        # Rounding must not tell equal texts apart.
        return sums.round(2)


def _fit_repeats(pool: Array, nulls: Array, columns: Array, dtype: Any) -> tuple[_Repeats, Array]:
    """The model, and its held-out sums for the pool and then the nulls."""
    _, first_rows, counts = np.unique(ecot.row_codes(pool[:, columns]), return_index=True, return_counts=True)
    model = _Repeats(
        columns,
        _directions(pool[first_rows][:, columns], dtype),
        counts.astype(dtype),
        _directions(nulls[:, columns], dtype),
    )
    return model, np.append(model.of(pool, are_counted=True), model.of(nulls, are_the_nulls=True))


@attrs.frozen(eq=False)
class Surprise:
    """What gives rows that column.

    Attributes:
        relations: Those between the cells, if the rows are a table.
        repeats: For each column of lines, its model and the sum that counts as a surprise of 1.
        dtype: The type in which the surprises of cells are computed.
    """

    relations: Relations | None
    repeats: list[tuple[_Repeats, float]]
    dtype: type[np.floating] = np.float32

    def of(self, rows: Array) -> Array:
        """Return the column for some rows that were not learnt from."""
        of_cells = [self.relations.surprises(rows, self.dtype)] if self.relations else []
        return _largest([*of_cells, *(model.of(rows) / unit for model, unit in self.repeats)])


def _largest(surprises: list[Array]) -> Array:
    return np.asarray(_STRETCH * np.log1p(np.column_stack(surprises).max(axis=1).clip(-0.5)))


def fit_surprise(
    pool: ecot.Rows,
    nulls: ecot.Rows,
    sources: Array,
    kinds: Array,
    rng: np.random.Generator,
    dtype: type[np.floating] = np.float32,
) -> tuple[Surprise, Array] | None:
    """Learn from some of the pool and the training nulls, if they are a table or have lines of a log.

    Returns:
        The model, and the held-out column for the pool and then the nulls; or None if nothing can be learnt.
    """
    if not isinstance(pool, np.ndarray):
        return None
    is_a_log, relations, repeats, held_out = kinds == "log", None, [], []
    if not np.isin(kinds, ("text", "log")).all() and np.isin(kinds, ("number", "time")).sum() <= _MOST_RELATED:
        relations, of_cells = learn_relations(ecot.stack(pool, nulls), sources, kinds, rng)
        held_out.append(of_cells)
    # The columns of a log that is alone have no common source.
    of_texts = np.zeros(len(kinds)) if is_a_log.all() and np.bincount(sources).max() == 1 else sources
    for source in np.unique(of_texts[is_a_log]) if len(nulls) else ():
        model, sums = _fit_repeats(pool, nulls, np.flatnonzero(of_texts == source)[:-_NO_AXES], dtype)
        unit = float(np.quantile(sums[len(pool) :], 0.95)) + 1
        repeats.append((model, unit))
        held_out.append(sums / unit)
    return (Surprise(relations, repeats, dtype), _largest(held_out)) if held_out else None
