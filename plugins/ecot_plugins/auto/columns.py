"""Put the columns on one scale, bound their number, and tell which of them belong together."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto.learners import in_turn
from ecot_plugins.relations import spread_of

Scaling = Callable[[ecot.Rows], Array]

_MOST_COLUMNS = 600
_AXES = 100
_MOST_RELEVANT = 50
# A text, a vector or a category that becomes this many columns would outweigh a single number.
_SMALLEST_BLOCK = 8
# The columns of one category are at most this many flags, and a frequency.
_MOST_FLAGS = 32
_LEAST_SPREAD_OF_A_FLAG = 0.08
# Scaling is nearly linear up to this many spreads from a column's centre, and logarithmic beyond.
_LINEAR_SPREADS = 3
# The difference of two values within this bound cannot overflow.
_LARGEST_VALUE = 1e300
# A value further than this many units from the centre counts as being that far.
_FURTHEST = 1e6


def scaling_by_blocks(
    rows: ecot.Rows, rng: np.random.Generator, signal: Array, sources: Array | None
) -> tuple[Scaling, list[slice]]:
    """Return the `scaling` that keeps the blocks of columns apart, and the columns that each block then has.

    `sources` gives for each column the user's column that it was made from. Each text and each long vector is a block.
    The categories with many values form one more, and so do all other columns.
    """
    sources = np.arange(rows.shape[1]) if sources is None else sources
    wide = [np.flatnonzero(sources == source) for source in np.flatnonzero(np.bincount(sources) >= _SMALLEST_BLOCK)]
    if not wide:
        return scaling(rows, rng, signal), [slice(None)]
    flags = np.array([column for block in wide if _is_a_category(rows[:, block]) for column in block], np.intp)
    narrow = np.delete(np.arange(rows.shape[1]), np.concatenate(wide))
    blocks = [block for block in (*wide, narrow) if len(block) and block[0] not in flags]
    scalings = [(block, scaling(rows[:, block], rng, signal)) for block in blocks]
    if len(flags):
        scalings.append((flags, _by_rarity(rows[:, flags])))
    ends = np.cumsum([0, *(scale(rows[:1, block]).shape[1] for block, scale in scalings)])
    return partial(_side_by_side, scalings), list(itertools.starmap(slice, itertools.pairwise(ends)))


def _side_by_side(scalings: list[tuple[Array, Scaling]], rows: ecot.Rows) -> Array:
    return np.hstack([scale(rows[:, block]) for block, scale in scalings])


def _is_a_category(block: ecot.Rows) -> bool:
    return block.shape[1] <= _MOST_FLAGS + 1 and bool(np.isin(_dense(block[:, :_MOST_FLAGS]), (0, 1)).all())


def _by_rarity(flags: ecot.Rows) -> Scaling:
    """Standardise the flags, so that the rarer a value is, the further its rows lie from the others."""
    return partial(_divided, np.maximum(_dense(flags).std(axis=0), _LEAST_SPREAD_OF_A_FLAG))


def _divided(spread: Array, rows: ecot.Rows) -> Array:
    return np.asarray(_dense(rows) / spread)


def scaling(rows: ecot.Rows, rng: np.random.Generator, signal: Array | None = None) -> Scaling:
    """Return the map that puts the columns of `rows`, and of any further rows, on one scale.

    It centres each column, divides by a spread that a few wild values cannot inflate, and draws in the far tails.

    Args:
        rows: The rows that set the scale.
        rng: Gives the seed with which very wide rows are first narrowed.
        signal: A number for each row, such as its label. Narrowing keeps the columns that go with it most closely.
    """
    if rows.shape[1] > _MOST_COLUMNS:
        narrow = _narrowing(rows, rng, signal)
        return partial(in_turn, narrow, scaling(narrow(rows), rng))

    rows = _dense(rows)
    return partial(_scaled, np.quantile(rows, 0.5, axis=0), _LINEAR_SPREADS * spread_of(rows))


def _scaled(centre: Array, unit: Array, rows: ecot.Rows) -> Array:
    deviations = np.clip(_dense(rows) - centre, -_FURTHEST * unit, _FURTHEST * unit)
    return np.asarray(_LINEAR_SPREADS * np.arcsinh(deviations / unit))


def _narrowing(rows: ecot.Rows, rng: np.random.Generator, signal: Array | None) -> Scaling:
    """Keep the leading singular vectors, for a signal in many columns, and some columns, for a signal in a few."""
    from sklearn.preprocessing import MaxAbsScaler
    from sklearn.utils.extmath import randomized_svd

    scaler = MaxAbsScaler().fit(rows)
    bounded = scaler.transform(rows)
    seed = int(rng.integers(2**31))
    with ecot.one_blas_thread():  # The imports above may have loaded SciPy's BLAS, which an outer limit does not cover.
        _, _, axes = randomized_svd(bounded, _AXES, random_state=seed)
        kept = _columns_to_keep(bounded, signal)
    return partial(_narrowed, scaler, axes, kept)


def _narrowed(scaler: Any, axes: Array, kept: Array, rows: ecot.Rows) -> Array:
    bounded = scaler.transform(rows)
    return np.hstack([bounded @ axes.T, _dense(bounded[:, kept])])


def _columns_to_keep(rows: ecot.Rows, signal: Array | None) -> Array:
    """Those most correlated with the signal. Dense rows are filled up with those whose tails are heaviest."""
    is_sparse = hasattr(rows, "toarray")
    if is_sparse:
        variances = np.asarray(rows.power(2).mean(axis=0) - np.square(rows.mean(axis=0))).ravel().clip(0)
    else:
        rows = rows - rows.mean(axis=0)
        variances = np.square(rows).mean(axis=0)
    kept = np.zeros(0, np.intp)
    if signal is not None and np.ptp(signal.astype(float)):
        correlations = np.abs(rows.T @ (signal - signal.mean())) / np.sqrt(variances + 1e-300)
        kept = np.argsort(-correlations * (variances > 1e-20), kind="stable")[:_MOST_RELEVANT]
    if is_sparse:  # Every column of a sparse matrix has heavy tails.
        return kept
    kurtosis = np.square(np.square(rows) / (variances + 1e-300)).mean(axis=0)
    kurtosis[kept] = np.inf
    return np.argsort(-kurtosis, kind="stable")[: _MOST_COLUMNS - _AXES]


def _dense(rows: ecot.Rows) -> Array:
    if hasattr(rows, "toarray"):
        rows = rows.toarray()
    return np.asarray(rows, np.float64).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
