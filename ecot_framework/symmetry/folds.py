"""Cross-fitting: labelled rows are hidden in the pool, where a builder cannot tell them from the other rows."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.anonymous import Stream
from ecot_framework.data.side import SideData
from ecot_framework.errors import ViewError
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import NO_ROWS, Array, is_sparse, take
from ecot_framework.numerics.compute import setting
from ecot_framework.symmetry.layout import Layout

# These keep the folds' random numbers apart from those of the split into training and calibration rows.
_FOLDS, _ORDER = 1, 2


def _side_of_fold(layout: Layout, origin: Array, n_outside_pool: int) -> SideData:
    """The side data of a fold's rows, with nothing that only labelled rows have for those that are or were pooled.

    A calibration row has a response and a test row has none. So both get their threshold, the most that a null has.
    """
    side = layout.rows.side.at(origin)
    if side.groups is not None:
        side = attrs.evolve(side, groups=np.maximum(side.groups, 0))
    if side.response is None:
        return side
    is_labelled = np.isin(origin, np.append(layout.known, layout.train)) & (np.arange(len(origin)) < n_outside_pool)
    return attrs.evolve(side, response=np.where(is_labelled, side.response, layout.rows.thresholds(origin)))


def _rearranged(layout: Layout, known: Array, train: Array, pool: Array) -> Layout:
    """A joint view of these rows alone, in which nothing is left of the labels of those in the pool."""
    rows, origin = layout.rows, np.concatenate([known, train, pool])
    matrix = rows.matrix[origin]
    if not is_sparse(matrix):
        matrix.flags.writeable = False
    n_test = min(rows.n_test, len(pool) - 1)
    own = attrs.evolve(
        rows,
        matrix=matrix,
        frame=None if rows.frame is None else take(rows.frame, origin),
        labels=(np.arange(len(origin)) < len(known)).astype(np.int8),
        n_known=len(known),
        n_labelled=len(train) + len(pool) - n_test,
        n_test=n_test,
        side=_side_of_fold(layout, origin, len(known) + len(train)),
    )
    known, train, pool = np.split(np.arange(len(origin)), [len(known), len(known) + len(train)])
    return attrs.evolve(layout, rows=own, known=known, train=train, parts={"pool": pool}, notes={})


def _shares_below(reference: Array, scores: Array) -> Array:
    reference = np.sort(reference)
    twice = np.searchsorted(reference, scores) + np.searchsorted(reference, scores, "right")
    return np.asarray((twice + 1) / (2 * len(reference) + 2))


def cross_fit(layout: Layout, builder: Any, folds: int, fit: Callable[[Layout, Any], Any]) -> tuple[Array, ...]:
    """See `View.cross_fit`."""
    if layout.symmetry != "joint" or builder.label_integrated or layout.rows.labels[layout.rows.n_known :].any():
        raise ViewError('cross_fit() needs a "joint" view, and nothing that is label-integrated.')
    if not isinstance(folds, int) or folds < 2:
        raise ViewError(f"cross_fit() needs at least 2 folds; got {folds!r}.")
    pool, has_known = layout.positions("pool"), bool(len(layout.known))
    labelled, draw = layout.known if has_known else layout.train, Stream.SPLIT.of(layout.rows.seed, _FOLDS)
    pool_fold, labelled_fold = (draw.permutation(len(rows)) % folds for rows in (pool, labelled))
    table, held_out = np.full((folds, len(pool)), np.nan), np.empty(len(labelled))
    for k in range(folds):
        hidden, kept = labelled[labelled_fold == k], labelled[labelled_fold != k]
        known, train = (kept, layout.train) if has_known else (NO_ROWS, kept)
        is_scored = np.ones(len(pool), bool)
        if builder.train and not len(train):
            is_scored = pool_fold != (k + 1) % folds
            train = pool[~is_scored]
        mixed = np.append(pool[is_scored], hidden)
        order = Stream.SPLIT.of(layout.rows.seed, _ORDER, k).permutation(len(mixed))
        fold, scores = _rearranged(layout, known, train, mixed[order]), np.empty(len(mixed))
        share = (len(train) + 0.5) / fold.rows.n_labelled if builder.train else 0.0
        with setting(reuse.store, {}):
            scores[order] = fit(fold, builder.replace(train=share)).at(fold.parts["pool"])
        shares = _shares_below(scores[: is_scored.sum()], scores)
        table[k, is_scored], held_out[labelled_fold == k] = np.split(shares, [is_scored.sum()])
    return np.nanmean(table, axis=0), table[pool_fold, np.arange(len(pool))], held_out
