"""Cross-fitting: labelled rows are hidden in the pool, where a builder cannot tell them from the other rows."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.order.anonymous import Stream
from ecot_framework.data.side_data.side import GROUPS, MARGIN, Kind, SideData
from ecot_framework.errors import ViewError
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import NO_ROWS, Array, is_sparse, take
from ecot_framework.numerics.compute import setting
from ecot_framework.symmetry.layout import Layout

# These keep the folds' random numbers apart from those of the split into training and calibration rows.
_FOLDS, _ORDER = 1, 2
# For each symmetry that can cross-fit, the part in which calibration rows and test rows are mixed.
_POOLS = {"joint": "pool", "masked": "hidden"}


def _side_of_fold(layout: Layout, origin: Array, n_outside_pool: int) -> SideData:
    """The side data of a fold's rows, with nothing that only labelled rows have for those that are or were pooled.

    A calibration row has a response and a test row has none. So both get their threshold, the most that a null has.
    """
    rows = layout.rows
    side = rows.side.at(rows.members(origin))
    was_outside_pool = np.isin(origin, np.append(layout.known, layout.train))
    stays_labelled = rows.by_row(was_outside_pool & (np.arange(len(origin)) < n_outside_pool), origin)
    changed = {}
    for name, column in side.columns.items():
        if name == GROUPS:
            changed[name] = attrs.evolve(column, values=np.maximum(column.values, 0), is_given=None)
        elif name == MARGIN:
            margins = np.where(stays_labelled, column.values, rows.thresholds(origin))
            changed[name] = attrs.evolve(column, values=margins, is_given=None)
        elif column.kind is Kind.LABELLED_ONLY:
            is_given = stays_labelled if column.is_given is None else stays_labelled & column.is_given
            changed[name] = attrs.evolve(column, is_given=is_given)
    return side.with_columns(changed)


def _rearranged(layout: Layout, known: Array, train: Array, pool: Array) -> Layout:
    """A joint view of these rows alone, in which nothing is left of the labels of those in the pool."""
    rows, origin = layout.rows, np.concatenate([known, train, pool])
    matrix = rows.matrix[rows.members(origin)]
    if not is_sparse(matrix):
        matrix.flags.writeable = False
    n_test = min(rows.n_test, len(pool) - 1)
    rows_of_fold = attrs.evolve(
        rows,
        matrix=matrix,
        frame=None if rows.frame is None else take(rows.frame, rows.members(origin)),
        labels=(np.arange(len(origin)) < len(known)).astype(np.int8),
        n_known=len(known),
        n_labelled=len(train) + len(pool) - n_test,
        n_test=n_test,
        side=_side_of_fold(layout, origin, len(known) + len(train)),
        starts=None if rows.starts is None else np.append(0, np.cumsum(rows.sizes(origin))),
    )
    known, train, pool = np.split(np.arange(len(origin)), [len(known), len(known) + len(train)])
    return attrs.evolve(
        layout, rows=rows_of_fold, symmetry="joint", known=known, train=train, parts={"pool": pool}, notes={}, facts={}
    )


def _shares_below(reference: Array, scores: Array) -> Array:
    """The share of `reference` below each score, with ties counted as half, and never quite 0 or 1."""
    reference = np.sort(reference)
    below, at_or_below = np.searchsorted(reference, scores), np.searchsorted(reference, scores, "right")
    return np.asarray((below + at_or_below + 1) / (2 * len(reference) + 2))


def _check(layout: Layout, folds: object) -> None:
    non_nulls_calibrate = layout.rows.labels[layout.rows.n_known :].any()
    if layout.symmetry not in _POOLS or non_nulls_calibrate:
        raise ViewError('cross_fit() needs a "joint" view or a "masked" one, which is not label-integrated.')
    if not isinstance(folds, int) or folds < 2:
        raise ViewError(f"cross_fit() needs at least 2 folds; got {folds!r}.")


def cross_fit(layout: Layout, builder: Any, folds: int, fit: Callable[[Layout, Any], Any]) -> tuple[Array, ...]:
    """See `View.cross_fit`. `fit` calls a builder on a layout."""
    _check(layout, folds)
    pool, has_known, seed = layout.positions(_POOLS[layout.symmetry]), bool(len(layout.known)), layout.rows.seed
    labelled = layout.known if has_known else layout.train
    rng = Stream.SPLIT.of(seed, _FOLDS)
    pool_fold = rng.permutation(len(pool)) % folds
    labelled_fold = rng.permutation(len(labelled)) % folds

    pool_scores = np.full((folds, len(pool)), np.nan)
    labelled_scores = np.empty(len(labelled))
    for k in range(folds):
        hidden, kept = labelled[labelled_fold == k], labelled[labelled_fold != k]
        known, train = (kept, layout.train) if has_known else (NO_ROWS, kept)
        is_scored = np.ones(len(pool), bool)
        if builder.train and not len(train):
            is_scored = pool_fold != (k + 1) % folds
            train = pool[~is_scored]
        n_scored = is_scored.sum()

        mixed = np.append(pool[is_scored], hidden)
        order = Stream.SPLIT.of(seed, _ORDER, k).permutation(len(mixed))
        fold = _rearranged(layout, known, train, mixed[order])
        training_share = (len(train) + 0.5) / fold.rows.n_labelled if builder.train else 0.0
        scores = np.empty(len(mixed))
        with setting(reuse.store, {}):
            scores[order] = fit(fold, builder.replace(train=training_share)).at(fold.parts["pool"])

        shares = _shares_below(scores[:n_scored], scores)
        pool_scores[k, is_scored] = shares[:n_scored]
        labelled_scores[labelled_fold == k] = shares[n_scored:]
    from_own_fold = pool_scores[pool_fold, np.arange(len(pool))]
    by_row = layout.rows.by_row
    return by_row(np.nanmean(pool_scores, axis=0), pool), by_row(from_own_fold, pool), by_row(labelled_scores, labelled)
