"""Broken relations: a cell that is ordinary by itself, and wrong for its row."""

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.relations.cells import spread_of
from ecot_plugins.relations.surprises import Relations, learn_relations

# What other plugins may build on. The modules of this package are its own.
__all__ = ["Relations", "learn_relations", "spread_of"]

_MOST_ROWS = 5000
# Each cell gets a surprise, so a sparse matrix of words would fill the memory.
_MOST_COLUMNS = 5000
_ROWS_IN_A_BLOCK = 4096
# The nulls that calibrate decide how few rows a monitor can report, so most are kept for that.
_TRAINING_SHARE = 1 / 3


@attrs.frozen(eq=False)
class _Largest:
    """The score, and its values for the rows that it was learnt from, as if each had been left out."""

    relations: Relations
    held_out_scores: Array

    def __call__(self, rows: ecot.Rows) -> Array:
        blocks = [rows[start : start + _ROWS_IN_A_BLOCK] for start in range(0, rows.shape[0], _ROWS_IN_A_BLOCK)]
        with ecot.one_blas_thread():
            return np.concatenate(ecot.threaded(lambda block: self.relations.surprises(block).max(axis=1), blocks))


def _learnt(view: ecot.View, rows: ecot.Rows, rng: np.random.Generator) -> _Largest:
    """Texts are left out, unless there is nothing else. Their axes are then taken for numbers."""
    kinds = view.column_kinds
    if len(kinds) > _MOST_COLUMNS:
        raise ecot.InputError(
            f"surprise takes up to {_MOST_COLUMNS:,} columns, and these rows have {len(kinds):,}. Use auto."
        )
    if np.isin(kinds, ("text", "log")).all():
        kinds = np.full(len(kinds), "number")
    with ecot.one_blas_thread():
        relations, held_out = learn_relations(rows, view.sources, kinds, rng)
    return _Largest(relations, held_out.max(axis=1))


@ecot.score(symmetry="joint", tags={"contaminant": None})
def _within_the_pool(view: ecot.View, rng: np.random.Generator) -> ecot.Explained:
    pool = view.cluster_means().pool
    sample = rng.permutation(pool.shape[0])[:_MOST_ROWS]
    score, others = _learnt(view, pool[sample], rng), np.delete(np.arange(pool.shape[0]), sample)
    scores = np.empty(pool.shape[0])
    scores[sample] = score.held_out_scores
    if len(others):
        scores[others] = score(pool[others])
    return ecot.Explained(scores[view.clusters()], score, score.relations.suggested)


@ecot.score(symmetry="fixed", tags={"constants": True})
def _from_training_nulls(view: ecot.View, rng: np.random.Generator) -> ecot.Explained:
    score = _learnt(view, view.train, rng)
    return ecot.Explained(score, score, score.relations.suggested)


@ecot.composition()
def surprise(task: ecot.Task) -> ecot.Builder:
    """Predict each cell from the rest of its row, and score a row by its most surprising cell.

    A batch learns within its pool. A monitor learns from a third of its nulls.
    """
    if not task.is_stream:
        return _within_the_pool.replace(name="surprise")
    if task.n_null * _TRAINING_SHARE < 1:
        raise ecot.InputError(f"To watch a stream, surprise needs 3 known nulls, and there are {task.n_null}.")
    return _from_training_nulls.replace(name="surprise", train=min(_TRAINING_SHARE, _MOST_ROWS / task.n_null))


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [surprise]
