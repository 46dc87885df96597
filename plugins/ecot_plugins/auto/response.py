"""auto for a response: a blend of regressors, refitted as masking reveals more of the labelled rows."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto import analysis
from ecot_plugins.auto.copies import Originals, originals
from ecot_plugins.auto.members import KernelBasis, Member, TrainingSet, expit, forest
from ecot_plugins.learners import ensemble, trees
from ecot_plugins.response.masking import next_to_reveal
from ecot_plugins.response.methods import clipped, labelled

_FITS = 3
_TREES = 150
_MOST_LABELLED = 5000
_LANDMARKS = 400
_PENALTIES = np.array([0.01, 0.03, 0.1, 0.3, 1, 3])


def _regression_forest(x: Array, y: Array, rng: np.random.Generator, *, extra: bool) -> Member:
    kind, tries = (trees.RANDOM, min(x.shape[1], 32)) if extra else (trees.BEST, max(1, x.shape[1] // 3))
    lift = 2 - y.min()  # The trees take a node whose mean is 0 or 1 to be pure.

    def sample(own: np.random.Generator) -> Array:
        return own.integers(len(y), size=len(y))

    grown = ensemble.grow(x, y + lift, sample, rng, kind=kind, n_trees=_TREES, tries=tries, leaf=3, out_of_bag=True)
    return Member(grown.out_of_bag - lift, lambda rows: grown(rows) - lift)


def _kernel_ridge(x: Array, y: Array, rng: np.random.Generator) -> Member:
    """The best by leave-one-out error, over penalties and over stretching the columns that correlate with y."""
    strength = np.abs((x - x.mean(axis=0)).T @ (y - y.mean())) / (x.std(axis=0) + 1e-9) + 1e-9
    fits = []
    for stretch in (1.0, np.sqrt(strength / np.sqrt(np.mean(strength**2)))):
        basis = KernelBasis(x, rng, stretch, _LANDMARKS)
        features = basis.features(x)
        values, axes = np.linalg.eigh(features.T @ features)
        rotated = features @ axes
        for penalty in _PENALTIES:
            coefficients = rotated.T @ y / (values + penalty)
            leverage = np.minimum(np.square(rotated) @ (1 / (values + penalty)), 0.999)
            fits.append(((y - rotated @ coefficients) / (1 - leverage), basis, axes @ coefficients))
    errors, basis, coefficients = min(fits, key=lambda fit: float(np.square(fit[0]).sum()))
    return Member(y - errors, basis.function(coefficients))


def _regression(x: Array, y: Array, rng: np.random.Generator) -> tuple[Member, dict[str, float]]:
    """Three regressors, weighted by their held-out errors, with the weights shrunk to equal ones."""
    from scipy.optimize import nnls

    learners: dict[str, Callable[..., Member]] = {
        "random-forest": partial(_regression_forest, extra=False),
        "extra-trees": partial(_regression_forest, extra=True),
        "kernel": _kernel_ridge,
    }
    members = ecot.threaded(lambda job: job[0](x, y, job[1]), zip(learners.values(), rng.spawn(3), strict=True))
    table = np.column_stack([member.held_out for member in members])
    weights = (
        nnls(np.vstack([table - table.mean(axis=0), 2 * np.eye(3)]), np.append(y - y.mean(), [2 / 3] * 3))[0] + 1e-9
    )
    weights /= weights.sum()
    blend = Member(table @ weights, lambda rows: np.column_stack([own.predict(rows) for own in members]) @ weights)
    return blend, dict(zip(learners, weights.tolist(), strict=True))


def _originals(view: ecot.View, part: str, rows: ecot.Rows, response: Array, thresholds: Array) -> Originals:
    """One of each set of copies. A row that is judged against another threshold is no copy."""
    pool = getattr(view, part)
    found = originals(pool, rows, is_null=response <= thresholds)
    if np.ptp(np.append(thresholds, view.thresholds(part))):
        pairs = np.column_stack([found.of_pool, view.thresholds(part)])
        of_pool = ecot.row_codes(pairs)
        found = Originals(np.unique(of_pool, return_index=True)[1], of_pool, found.labelled)
    # With few labelled rows, each may have a copy in the pool, and something must be left to learn from.
    return found if len(found.labelled) > 1 else attrs.evolve(found, labelled=np.arange(len(response)))


def _scores(view: ecot.View, part: str, rng: np.random.Generator, *revealed: str) -> Array:
    """For each row of a part: its predicted margin over the threshold, and how like the non-nulls it is."""
    rows, response = labelled(view, *revealed)
    thresholds = np.concatenate([view.thresholds(own) for own in ("train", "non_null", *revealed)])
    distinct = _originals(view, part, rows, response, thresholds)
    kept = distinct.labelled[analysis.sample(len(distinct.labelled), _MOST_LABELLED, rng)]
    unlabelled = getattr(view, part)[distinct.pool]
    seen = analysis.sample(unlabelled.shape[0], analysis.MOST_POOL, rng)
    both, is_labelled = ecot.stack(rows[kept], unlabelled[seen]), np.arange(len(kept) + len(seen)) < len(kept)
    with analysis.one_thread():
        scale, rescale = analysis.scaling(both, rng), analysis.scaling(response[kept, None], rng)
        x, cuts = scale(both), rescale(view.thresholds(part)[distinct.pool, None])
        blend, weights = _regression(x[is_labelled], rescale(response[kept, None])[:, 0], rng)
        # The regression never sees the unlabelled rows, which are the hard cases. This forest takes them all as nulls.
        is_non_null = np.append(response[kept] > thresholds[kept], np.zeros(len(seen)))
        with_cuts = np.column_stack([x, np.append(rescale(thresholds[kept, None]), cuts[seen])])
        training = TrainingSet(with_cuts, is_non_null, np.ones(len(x), bool))
        likeness = forest(training, rng, extra=True, n_trees=_TREES, leaf=5) if is_non_null.any() else None

        def block(at: Array) -> Array:
            own = scale(unlabelled[at])
            like = likeness.predict(np.column_stack([own, cuts[at]])) if likeness else np.zeros(len(at))
            return np.column_stack([blend.predict(own) - cuts[at, 0], like])

        table = np.concatenate(ecot.threaded(block, analysis.blocks(np.arange(unlabelled.shape[0]))))
    if likeness:
        table[seen, 1] = likeness.held_out[~is_labelled]
    view.report("blend", weights)
    votes = expit(table[:, 1])
    scores = table[:, 0] / (table[:, 0].std() + 1e-12) + 0.5 * votes / (votes.std() + 1e-12)
    return np.asarray(scores[distinct.of_pool])


@ecot.score(symmetry="masked", train=0.3, fits=_FITS, needs_non_null=True, tags={"contaminant": None})
def masked(view: ecot.View, rng: np.random.Generator) -> Array:
    """Every labelled non-null trains, with three tenths of the nulls at first and the others as they are revealed."""
    return next_to_reveal(view, _scores(view, "hidden", rng, "revealed_calibration"), _FITS)


@ecot.score(symmetry="joint", train=0.6, label_integrated=True, needs_non_null=True, tags={"contaminant": None})
def split(view: ecot.View, rng: np.random.Generator) -> Array:
    """For groups and weights, where masking has no proof."""
    return clipped(view.labels(), _scores(view, "pool", rng))


def for_a_response(task: ecot.Task) -> ecot.Builder:
    """The builder that suits the task."""
    return split if task.weighted or task.grouped else ecot.method(masked, null_proportion="labels")
