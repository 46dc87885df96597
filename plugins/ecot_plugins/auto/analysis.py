"""Fit auto's scores to a sample of bounded size, and score the rest of the pool in blocks."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from threadpoolctl import ThreadpoolController

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto import blends

MOST_POOL = 3000
_MOST_KNOWN = 1500
_MOST_COLUMNS = 500
_BLOCK = 2048


@attrs.frozen(eq=False)
class Analysis:
    """The pool's `scores` by name, and each learner's weight in the blend.

    The learners saw the pool's rows at `seen` and the labelled rows at `labelled`. `held_out` is the latter's blend.
    """

    scores: dict[str, Array]
    weights: dict[str, float]
    seen: Array
    labelled: Array
    held_out: Array


def sample(size: int, most: int, rng: np.random.Generator) -> Array:
    """The positions of all rows, or of a random `most` of them."""
    return np.arange(size) if size <= most else np.sort(rng.choice(size, most, replace=False))


def scaling(rows: ecot.Rows, rng: np.random.Generator) -> Callable[[ecot.Rows], Array]:
    """Centre each column, divide by a spread that a few wild values cannot inflate, and draw in the far tails."""
    if rows.shape[1] > _MOST_COLUMNS:
        from sklearn.preprocessing import MaxAbsScaler
        from sklearn.utils.extmath import randomized_svd

        level = MaxAbsScaler().fit(rows)
        with one_thread():
            axes = randomized_svd(level.transform(rows), 100, random_state=int(rng.integers(2**31)))[2].T
        narrow = scaling(level.transform(rows) @ axes, rng)
        return lambda x: narrow(level.transform(x) @ axes)

    def dense(x: ecot.Rows) -> Array:
        return np.asarray(x.toarray() if hasattr(x, "toarray") else x, np.float64).clip(-1e300, 1e300)

    rows = dense(rows)
    low, centre, high = np.quantile(rows, [0.01, 0.5, 0.99], axis=0)
    spread = np.abs(np.clip(rows, low, high) - centre).mean(axis=0)
    spread = np.where(spread > 0, spread, np.abs(rows - centre).max(axis=0))
    unit = 3 * np.where(spread > 0, spread, np.maximum(np.abs(centre), 1.0))
    return lambda x: 3 * np.arcsinh(np.clip(dense(x) - centre, -1e6 * unit, 1e6 * unit) / unit)


@functools.cache
def _libraries(with_scipy: bool) -> Any:
    """The libraries that have threads. SciPy has a BLAS of its own, so the list is made anew once that is loaded."""
    return ThreadpoolController()


def one_thread() -> Any:
    """One BLAS thread for a block: the matrices are small, and the last bits must not depend on the number of cores."""
    return _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


def blocks(rows: Array) -> list[Array]:
    """Positions, in blocks that are small enough to score at once."""
    return [rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK)]


def analyse(
    pool: ecot.Rows,
    non_null: ecot.Rows,
    train: ecot.Rows,
    n_test: float,
    rng: np.random.Generator,
    without: frozenset[str],
) -> Analysis:
    """Score the pool. It is only ever seen as a pool."""
    known = non_null if non_null.shape[0] else train
    seen = sample(pool.shape[0], MOST_POOL, rng)
    labelled = sample(known.shape[0], _MOST_KNOWN, rng)
    rows = ecot.stack(pool[seen], known[labelled])
    in_pool = np.arange(rows.shape[0]) < len(seen)
    with one_thread():
        scale = scaling(rows, rng)
        learn = blends.with_non_null if non_null.shape[0] else blends.from_nulls
        members, weights = learn(scale(rows), in_pool, n_test * len(seen) / pool.shape[0], rng, without)
        scores = {name: np.empty(pool.shape[0]) for name in members}
        rest = np.delete(np.arange(pool.shape[0]), seen)

        def block(at: Array) -> None:
            x = scale(pool[at])
            for name, member in members.items():
                scores[name][at] = member.predict(x)

        ecot.threaded(block, blocks(rest))
    for name, member in members.items():
        scores[name][seen] = member.held_out[in_pool]
    return Analysis(scores, weights, seen, labelled, next(iter(members.values())).held_out[~in_pool])
