"""auto for a monitor: a first score from some of the nulls and any known non-nulls, to which refits may add."""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto import blends
from ecot_plugins.auto.analysis import MOST_LABELLED, blocks, sample
from ecot_plugins.auto.columns import scaling_by_blocks
from ecot_plugins.auto.earlier import from_earlier_rows
from ecot_plugins.auto.learners import (
    FittedLearner,
    TrainingSet,
    distance,
    in_turn,
    upper_spread,
    whitening,
)
from ecot_plugins.auto.stacking import stacked
from ecot_plugins.learners import isolate

# The nulls that calibrate decide how few rows can be reported, so most are kept for that.
_TRAINING_SHARE = 1 / 3
# A log's faults come in groups, so it needs fewer to calibrate, and more to show its rare kinds of line.
_SHARE_OF_A_LOG = 1 / 2
_FEWEST_NULLS = 9
_TREES = 200
_NEIGHBOURS = 5
# Beside a blend, a row's distance counts only where it leads by so many spreads, as that of a new kind of non-null
# does.
_LEAD_OF_DISTANCE = 3
# In each block of columns, this share of the nulls is the tail, and its mean lies so many spreads above the median.
_TAIL = 0.02
_SPREADS_TO_THE_TAIL = 3
# Where nearly all nulls have copies, their distances have no spread, and the least difference would seem remote.
_LEAST_SPREAD = 0.05
# In a block of so many columns, remoteness beyond the tail counts by its logarithm.
_WIDE = 40


def _mean_of(learners: Sequence[FittedLearner], is_null: Array, least_spread: float = 0.0) -> FittedLearner:
    """The mean of the learners' scores, each in upper spreads of its scores for the nulls."""
    parts, held_out = [], []
    for learner in learners:
        median, spread = upper_spread(learner.held_out[is_null])
        parts.append((learner.predict, median, max(spread, least_spread)))
        held_out.append((learner.held_out - median) / parts[-1][2])
    return FittedLearner(np.mean(held_out, axis=0), partial(_mean, parts))


def _mean(parts: Sequence[tuple[ecot.ScoreFunction, float, float]], rows: Array) -> Array:
    return np.asarray(sum((predict(rows) - median) / spread for predict, median, spread in parts) / len(parts))


def _distances(rows: Array, is_null: Array) -> list[FittedLearner]:
    """To the nearest nulls: as they are, and whitened. In float32, the last bits would depend on a row's batch."""
    nulls = np.flatnonzero(is_null)
    return [distance(rows, nulls, _NEIGHBOURS, project, np.float64) for project in (np.asarray, whitening(rows[nulls]))]


def _remoteness(rows: Array, is_null: Array) -> FittedLearner:
    """The mean of the two distances themselves, and not of their logarithms, which a block of many columns squeezes."""
    logs = _distances(rows, is_null)
    distances = [FittedLearner(np.exp(log.held_out), partial(in_turn, log.predict, np.exp)) for log in logs]
    return _mean_of(distances, is_null, _LEAST_SPREAD)


def _by_blocks(rows: Array, is_null: Array, blocks_of_columns: list[slice]) -> FittedLearner:
    """How remote a row is in the block of columns where that is most unusual, so that no block drowns another.

    Each block is scaled by its most remote nulls, since its tail decides the findings. A rare flag makes that tail
    long, so the numbers that share a block with flags are also a block by themselves.
    """
    is_a_flag = np.array([len(np.unique(column)) <= 2 for column in rows.T])
    whole = [np.arange(rows.shape[1])[block] for block in blocks_of_columns]
    numbers = [block[~is_a_flag[block]] for block in whole if 0 < np.sum(~is_a_flag[block]) < len(block)]
    parts, held_out = [], []
    for block in whole + numbers:
        learner = _remoteness(rows[:, block], is_null)
        ordered = np.sort(learner.held_out[is_null])
        median, tail = np.median(ordered), ordered[-max(3, int(_TAIL * len(ordered))) :].mean()
        unit = max(tail - median, 1.0) / _SPREADS_TO_THE_TAIL
        parts.append((block, learner.predict, median, unit))
        held_out.append((learner.held_out - median) / unit)
    return FittedLearner(_smooth_maximum(np.array(held_out), whole + numbers), partial(_most_remote, parts))


def _most_remote(parts: list[tuple[Array, ecot.ScoreFunction, float, float]], rows: Array) -> Array:
    scores = np.array([(predict(rows[:, block]) - median) / unit for block, predict, median, unit in parts])
    return _smooth_maximum(scores, [block for block, *_ in parts])


def _smooth_maximum(scores: Array, blocks_of_columns: list[Array]) -> Array:
    # A text's axes were fitted to the training rows, so new nulls reach further beyond the tail than those did.
    is_wide = [len(block) >= _WIDE for block in blocks_of_columns]
    excess = np.maximum(scores[is_wide] - _SPREADS_TO_THE_TAIL, 0)
    scores[is_wide] += np.log1p(2 * excess) / 2 - excess
    return np.asarray(np.logaddexp.reduce(2 * scores) / 2)


def _from_nulls(nulls: Array, rng: np.random.Generator) -> FittedLearner:
    everywhere = np.ones(len(nulls), bool)
    shallowness = partial(in_turn, isolate(nulls, rng, n_trees=_TREES), np.negative)
    return _mean_of([*_distances(nulls, everywhere), FittedLearner(shallowness(nulls), shallowness)], everywhere)


def _with_non_null(rows: Array, is_null: Array, columns: list[slice], rng: np.random.Generator) -> FittedLearner:
    training = TrainingSet.of_all(rows, ~is_null)
    learners = blends.fit_all(blends.classifiers(training, _TREES), rng, frozenset())
    learners["distance"] = distance(rows, np.flatnonzero(is_null), _NEIGHBOURS, dtype=np.float64)
    blend = _mean_of([stacked(learners, training, equal_weights=False)[0]], is_null)
    novelty = _by_blocks(rows, is_null, columns) if len(columns) > 1 else _mean_of(_distances(rows, is_null), is_null)
    held_out = np.maximum(blend.held_out, novelty.held_out - _LEAD_OF_DISTANCE)
    return FittedLearner(held_out, partial(_blend_unless_remote, blend.predict, novelty.predict))


def _blend_unless_remote(blend: ecot.ScoreFunction, novelty: ecot.ScoreFunction, rows: Array) -> Array:
    return np.asarray(np.maximum(blend(rows), novelty(rows) - _LEAD_OF_DISTANCE))


@attrs.frozen(eq=False)
class _Score:
    """The score, and its values for the training nulls as if each had not been trained on."""

    predict: ecot.ScoreFunction
    held_out_scores: Array

    def __call__(self, rows: ecot.Rows) -> Array:
        with ecot.one_blas_thread():
            return np.concatenate([self.predict(rows[part]) for part in blocks(np.arange(rows.shape[0]))])


def _first(view: ecot.View, rng: np.random.Generator) -> _Score:
    non_null = view.non_null[sample(view.non_null.shape[0], MOST_LABELLED, rng)]
    rows = ecot.stack(view.train, non_null)
    is_null = np.arange(rows.shape[0]) < view.train.shape[0]
    with ecot.one_blas_thread():
        scale, columns = scaling_by_blocks(rows, rng, ~is_null, view.sources)
        if not is_null.all():
            of_scaled = _with_non_null(scale(rows), is_null, columns, rng)
        elif len(columns) > 1:
            of_scaled = _by_blocks(scale(rows), is_null, columns)
        else:
            of_scaled = _from_nulls(scale(rows), rng)
    return _Score(partial(in_turn, scale, of_scaled.predict), of_scaled.held_out[is_null])


def _fit(view: ecot.View, rng: np.random.Generator) -> ecot.ScoreFunction | ecot.Explained | None:
    first = _first(view, rng)
    if not view.earlier.shape[0]:
        return first
    if (learnt := from_earlier_rows(view, FittedLearner(first.held_out_scores, first), rng)) is None:
        return None
    score = _Score(learnt.predict, learnt.held_out_scores)
    return ecot.Explained(score, score, learnt.suggests)


# A monitor is pickled with this builder. Its function keeps its own name, so that the pickle holds no bytecode.
_fixed = ecot.score(symmetry="fixed", tags={"constants": True})(_fit)


def for_a_stream(task: ecot.Task) -> ecot.Builder:
    """The builder for a monitor with so many nulls."""
    if task.n_null < _FEWEST_NULLS:
        raise ecot.InputError(
            f"To watch a stream, auto needs {_FEWEST_NULLS} known nulls, and there are {task.n_null}."
        )
    return _fixed.replace(train=min(_SHARE_OF_A_LOG if task.is_a_log else _TRAINING_SHARE, MOST_LABELLED / task.n_null))
