"""Fit auto's scores to a sample of bounded size, and score the rest of the pool in blocks."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto import blends
from ecot_plugins.auto.cascade import Cascade
from ecot_plugins.auto.columns import Scaling, scaling_by_blocks
from ecot_plugins.auto.surprises import Surprise, fit_surprise
from ecot_plugins.relations import Relations

MOST_POOL = 3000
MOST_LABELLED = 1500
_ROWS_IN_A_BLOCK = 4096
_FEWEST_FOR_A_CASCADE = 20_000


@attrs.frozen(eq=False)
class Analysis:
    """What auto's learners make of a pool.

    Attributes:
        scores: For each score's name, its value for each row of the pool.
        weights: Each learner's weight in the blend.
        pool_sample: The positions of the pool's rows that the learners saw.
        labelled_sample: The positions of the labelled rows that they saw.
        labelled_scores: For each score's name, its held-out value for each of those labelled rows.
        predict: Gives the score of some name to any rows.
        train_scores: For each score's name, its held-out value for each of the training nulls that they saw.
        of_a_block: Takes some names and a few rows, and gives each of those scores by its name.
        relations: Those between the columns, if they were looked for.
    """

    scores: dict[str, Array]
    weights: dict[str, float]
    pool_sample: Array
    labelled_sample: Array
    labelled_scores: dict[str, Array]
    predict: Callable[..., Array]
    train_scores: dict[str, Array] = attrs.field(factory=dict)
    of_a_block: Any = None
    relations: Relations | None = None


def analyse(
    pool: ecot.Rows,
    non_null: ecot.Rows,
    train: ecot.Rows,
    n_test: float,
    rng: np.random.Generator,
    without: frozenset[str],
    sources: Array | None = None,
    kinds: Array | None = None,
    dtype: type[np.floating] = np.float32,
) -> Analysis:
    """Fit auto's learners, and score the pool.

    Args:
        pool: The calibration and test rows together. Nothing here knows which are which.
        non_null: The known non-nulls. If there are any, they are the labelled rows.
        train: The training nulls, which are the labelled rows otherwise. There may be none.
        n_test: How many of the pool's rows are test rows.
        rng: The source of all randomness.
        without: The names of the parts of auto to leave out.
        sources: What `View.sources` gives, if the columns are those of a view.
        kinds: What `View.column_kinds` gives. Without that, no relations between the columns are looked for.
        dtype: The type of the distance and the surprise. In float32, a row's last bits depend on its place in a batch.
    """
    n_pool = pool.shape[0]
    pool_sample = sample(n_pool, MOST_POOL, rng)
    known_sample, train_sample = (sample(part.shape[0], MOST_LABELLED, rng) for part in (non_null, train))
    rows = ecot.stack(pool[pool_sample], non_null[known_sample], train[train_sample])
    part_of_row = np.repeat([0, 1, 2], [len(pool_sample), len(known_sample), len(train_sample)])
    in_pool, is_known = part_of_row == 0, part_of_row == 1
    labelled_sample, is_labelled = (known_sample, is_known) if is_known.any() else (train_sample, ~in_pool)
    n_test_in_sample = n_test * len(pool_sample) / n_pool
    with ecot.one_blas_thread():
        scale, blocks_of_columns = scaling_by_blocks(rows, rng, is_labelled, sources)
        seen = blends.Sample(scale(rows), in_pool, is_known, n_test_in_sample, blocks_of_columns, dtype=dtype)
        learnt = None
        if sources is not None and kinds is not None and "surprise" not in without:
            learnt = fit_surprise(rows[in_pool], rows[part_of_row == 2], sources, kinds, rng, dtype)
        if learnt:
            surprise, held_out = learnt
            column = np.insert(held_out, len(pool_sample), surprise.of(rows[is_known]))
            is_a_log = bool(surprise.repeats)
            seen = attrs.evolve(seen, rows=np.column_stack([seen.rows, column]), has_surprise=True, is_a_log=is_a_log)
            scale = partial(_with_surprise, scale, surprise)
        learners, weights = (blends.with_non_null if is_known.any() else blends.from_nulls)(seen, rng, without)
        scores = {name: np.empty(n_pool) for name in learners}
        unseen = np.delete(np.arange(n_pool), pool_sample)
        # The rough scores know nothing of blocks of columns, and would miss a row that is remote in a narrow one.
        has_cascade = len(unseen) >= _FEWEST_FOR_A_CASCADE and len(seen.blocks) == 1 and "cascade" not in without
        cascade = Cascade(seen.rows, in_pool, learners, rng) if has_cascade else None

        def score_block(positions: Array) -> None:
            scaled = scale(pool[positions])
            found = cascade.scores(scaled) if cascade else {name: learners[name].predict(scaled) for name in learners}
            for name, values in found.items():
                scores[name][positions] = values

        ecot.threaded(score_block, blocks(unseen))
    for name, learner in learners.items():
        scores[name][pool_sample] = learner.held_out[in_pool]
    labelled_scores = {name: learner.held_out[is_labelled] for name, learner in learners.items()}
    train_scores = {name: learner.held_out[part_of_row == 2] for name, learner in learners.items()}
    of_a_block = partial(_of_a_block, scale, {name: learner.predict for name, learner in learners.items()})

    def predict(name: str, new_rows: ecot.Rows) -> Array:
        with ecot.one_blas_thread():
            in_blocks = blocks(np.arange(new_rows.shape[0]))
            return np.concatenate(ecot.threaded(lambda block: of_a_block([name], new_rows[block])[name], in_blocks))

    relations = learnt[0].relations if learnt else None
    return Analysis(
        scores, weights, pool_sample, labelled_sample, labelled_scores, predict, train_scores, of_a_block, relations
    )


def _of_a_block(
    scale: Scaling, functions: dict[str, ecot.ScoreFunction], names: Iterable[str], rows: ecot.Rows
) -> dict[str, Array]:
    scaled = scale(rows)
    return {name: functions[name](scaled) for name in names}


def _with_surprise(scale: Scaling, surprise: Surprise, rows: ecot.Rows) -> Array:
    return np.column_stack([scale(rows), surprise.of(rows)])


def sample(n_rows: int, most: int, rng: np.random.Generator) -> Array:
    """Return the positions of all rows, or of a random `most` of them if there are more, in rising order."""
    if n_rows <= most:
        return np.arange(n_rows)
    return np.sort(rng.choice(n_rows, most, replace=False))


def blocks(positions: Array) -> list[Array]:
    """Cut the positions into blocks that are small enough to score at once."""
    return [positions[start : start + _ROWS_IN_A_BLOCK] for start in range(0, len(positions), _ROWS_IN_A_BLOCK)]
