"""The other ways to choose, from Supplement B of Huo et al. Each is a builder with a view of its own."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.methods import fit_to_non_nulls, integ, rank_among, split_non_null
from ecot_plugins.selection.per_row import combined, n_rejected, names_of

Parts = Sequence[ecot.ScoreBuilder]
_FOLDS = 3


def _winner(view: ecot.View, parts: Parts, merits: Sequence[float]) -> int:
    k = int(np.argmax(merits))
    view.report_choice(names_of(parts)[k])
    return k


def _by_separation(parts: Parts, view: ecot.View, rng: np.random.Generator) -> ecot.Fitted:
    """M^k, cross-fitted, since a forest separates its own training rows perfectly. The folds are anonymous."""
    folds = min(_FOLDS, view.non_null.shape[0], view.pool.shape[0])
    pool_fold, known_fold = (rng.permutation(rows.shape[0]) % folds for rows in (view.pool, view.non_null))

    def overlap(part: ecot.Builder, k: int) -> float:
        fitted = view.subset(pool=pool_fold != k, non_null=known_fold != k).fit(part)
        known = np.sort(fitted.scores(view, "non_null")[known_fold == k])
        return float(np.searchsorted(known, fitted.scores(view)[pool_fold == k], "right").mean() / len(known))

    separations = [-sum(overlap(part, k) for k in range(folds)) for part in parts]
    fitted: ecot.Fitted = view.fit(parts[_winner(view, parts, separations)])
    return fitted


def joint(task: ecot.Task, parts: Parts) -> ecot.Builder:
    """Section B.3: one choice for all rows, by how far out each candidate puts the known non-nulls."""
    if task.n_non_null < 2 or parts[0].label_integrated or task.holds_out_labelled:
        raise ecot.InputError('criterion="joint" needs at least two known non-nulls that do not calibrate.')
    fits = _FOLDS * sum(part.fits for part in parts) + max(part.fits for part in parts)
    return combined(parts, partial(_by_separation, parts), symmetry="joint", fits=fits)


def _by_second_split(parts: Parts, alpha: Fraction, view: ecot.View, rng: np.random.Generator) -> ecot.Fitted:
    fits: list[ecot.Fitted] = [view.fit(part) for part in parts]
    second_half = slice(view.train.shape[0] // 2, None)
    counts = []
    for fitted in fits:
        trial = ecot.SharedScores(fitted.scores(view, "train")[second_half], fitted.scores(view))
        counts.append(n_rejected(trial.answer(ecot.RankQuery(alpha)), alpha))
    return fits[_winner(view, parts, counts)]


def split(task: ecot.Task, parts: Parts) -> ecot.Builder:
    """Section B.4, AdaDetect's way: a second set of training nulls calibrates a trial test of the whole pool."""
    if parts[0].label_integrated:
        raise ecot.InputError('criterion="split" calibrates on nulls alone, so it takes no label-integrated candidate.')
    train = max(part.train for part in parts) or 0.5
    halved = [part.replace(train=train / 2 if part.train else 0.0) for part in parts]
    function = partial(_by_second_split, halved, task.alpha)
    return combined(halved, function, symmetry="joint", train=train, fits=sum(p.fits for p in parts), uses_alpha=True)


def _by_median(
    learners: Sequence[Any], names: Sequence[str], view: ecot.View, rng: np.random.Generator
) -> ecot.Localized:
    train, held_out = split_non_null(view)
    models = [ecot.fit_detector(learner, view.train, rng=rng) for learner in learners]
    models += [fit_to_non_nulls(learner, train, rng) for learner in learners]

    def features(rows: ecot.Rows) -> ecot.Array:
        return np.column_stack([model(rows) for model in models])

    reference, count = features(held_out), len(learners)
    centre = np.median(reference, axis=0)

    def score(pool: ecot.Array, batch: ecot.Array) -> tuple[ecot.Array, str]:
        # s0 should put the non-nulls above the pool, and s1 the pool above the non-nulls.
        gap = centre - np.median(pool, axis=0)
        k0, k1 = int(np.argmax(gap[:count])), int(np.argmin(gap[count:]))
        u1 = rank_among(reference[:, count + k1], batch[:, count + k1])
        with np.errstate(divide="ignore"):
            return u1 / (rank_among(pool[:, k0], batch[:, k0]) - 1), f"s0 of {names[k0]}, s1 of {names[k1]}"

    return ecot.Localized(features, score)


def median_difference(task: ecot.Task, parts: Parts) -> ecot.Builder:
    """Section B.4, Integ's way: each row takes the two detectors whose medians best separate the classes."""
    if any(part.function is not integ.function for part in parts) or task.n_non_null < 2:
        raise ecot.InputError('criterion="median-difference" chooses among learners for integ, from two non-nulls up.')
    learners = [part.options.get("learner", "isolation-forest") for part in parts]
    function = partial(_by_median, learners, names_of(parts))
    frames = any(part.wants_frames for part in parts)
    return combined(parts, function, symmetry="calibration", fit_once="fixed", fits=2 * len(parts), frames=frames)


def _by_rejections(parts: Parts, alpha: Fraction, view: ecot.View, rng: np.random.Generator) -> ecot.Fitted:
    counts = [ecot.Problem.within(view, part, alpha).rejections().sum() for part in parts]
    fitted: ecot.Fitted = view.fit(parts[_winner(view, parts, counts)])
    return fitted


def permutation(task: ecot.Task, parts: Parts) -> ecot.Builder:
    """Section B.2: the candidate with the most real rejections, chosen again under every permutation."""
    fits = sum(task.fits(part) for part in parts) + max(part.fits for part in parts)
    # A candidate that sees the calibration rows as a set has a count that does too, so swaps stand for all orders.
    symmetry = "none" if any(task.counts_as(part, "none") for part in parts) else "set"
    return combined(parts, partial(_by_rejections, parts, task.alpha), symmetry=symmetry, fits=fits, uses_alpha=True)
