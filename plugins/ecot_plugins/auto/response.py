"""auto for a response: a blend of regressors, refitted as masking reveals more of the labelled rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto import analysis
from ecot_plugins.auto.candidates import FOLDS, add_candidates
from ecot_plugins.auto.columns import scaling
from ecot_plugins.auto.copies import Originals, originals
from ecot_plugins.auto.learners import MOST_TRIED_COLUMNS, FittedLearner, KernelBasis, TrainingSet, forest
from ecot_plugins.learners import BEST, RANDOM, grow
from ecot_plugins.response import clipped, labelled, next_to_reveal

_FITS = 3
_TREES = 150
_MOST_LABELLED = 5000
_LANDMARKS = 400
_PENALTIES = np.array([0.01, 0.03, 0.1, 0.3, 1, 3])
_MOST_LEVERAGE = 0.999
# The regressors' weights are shrunk to equal ones by a penalty of this number, squared.
_SHRINKAGE = 2
# The classifier's vote counts a fifth as much in the score as the predicted margin does.
_VOTE_WEIGHT = 0.2
# A kernel of this width is nearly linear.
_WIDE = 16.0


def _regression_forest(rows: Array, response: Array, rng: np.random.Generator, *, extra: bool) -> FittedLearner:
    n_columns = rows.shape[1]
    if extra:
        kind, tries = RANDOM, min(n_columns, MOST_TRIED_COLUMNS)
    else:
        kind, tries = BEST, max(1, n_columns // 3)

    def bootstrap(tree_rng: np.random.Generator) -> Array:
        return tree_rng.integers(len(rows), size=len(rows))

    # The trees take a node whose mean is 0 or 1 to be pure, so the response is lifted to be 2 or more.
    lift = 2 - response.min()
    grown = grow(rows, response + lift, bootstrap, rng, kind=kind, n_trees=_TREES, tries=tries, leaf=3, out_of_bag=True)
    return FittedLearner(grown.out_of_bag - lift, lambda new_rows: grown(new_rows) - lift)


def _kernel_ridge(rows: Array, response: Array, rng: np.random.Generator) -> FittedLearner:
    """The fit with the least leave-one-out error, over the penalties and three kernels."""
    covariances = (rows - rows.mean(axis=0)).T @ (response - response.mean())
    # This is in proportion to each column's correlation with the response. The small terms keep clear of 0.
    relevance = np.abs(covariances) / (rows.std(axis=0) + 1e-9) + 1e-9
    by_relevance = np.sqrt(relevance / np.sqrt(np.mean(relevance**2)))
    fits = []
    for stretch, width in ((1.0, 1.0), (by_relevance, 1.0), (1.0, _WIDE)):
        basis = KernelBasis(rows, rng, stretch, _LANDMARKS, width)
        features = basis.features(rows)
        # Along these axes the features are orthogonal, so each penalty needs only a division.
        eigenvalues, axes = np.linalg.eigh(features.T @ features)
        rotated = features @ axes
        for penalty in _PENALTIES:
            coefficients = rotated.T @ response / (eigenvalues + penalty)
            leverages = np.minimum(np.square(rotated) @ (1 / (eigenvalues + penalty)), _MOST_LEVERAGE)
            errors = (response - rotated @ coefficients) / (1 - leverages)
            learner = FittedLearner(response - errors, basis.linear_function(axes @ coefficients))
            fits.append((float(np.square(errors).sum()), learner))
    _, best = min(fits, key=lambda fit: fit[0])
    return best


def _regression(rows: Array, response: Array, rng: np.random.Generator) -> tuple[FittedLearner, dict[str, float]]:
    """A weighted sum of three regressors, and the weights. They are fitted to held-out predictions."""
    from scipy.optimize import nnls

    regressors: dict[str, Callable[..., FittedLearner]] = {
        "random-forest": partial(_regression_forest, extra=False),
        "extra-trees": partial(_regression_forest, extra=True),
        "kernel": _kernel_ridge,
    }
    count = len(regressors)
    streams = dict(zip(regressors, rng.spawn(count), strict=True))
    fitted = ecot.threaded(lambda name: regressors[name](rows, response, streams[name]), regressors)
    held_out = np.column_stack([learner.held_out for learner in fitted])
    # One further equation for each weight asks it to be 1/count, which shrinks the weights to equal ones.
    design = np.vstack([held_out - held_out.mean(axis=0), _SHRINKAGE * np.eye(count)])
    target = np.append(response - response.mean(), np.full(count, _SHRINKAGE / count))
    weights, _ = nnls(design, target)
    weights += 1e-9  # If all are 0, they become equal.
    weights /= weights.sum()

    def predict(new_rows: Array) -> Array:
        return np.asarray(np.column_stack([learner.predict(new_rows) for learner in fitted]) @ weights)

    return FittedLearner(held_out @ weights, predict), dict(zip(regressors, weights.tolist(), strict=True))


def _originals(view: ecot.View, part: str, rows: ecot.Rows, response: Array, thresholds: Array) -> Originals:
    """One of each set of copies. A row that is judged against another threshold is no copy."""
    found = originals(getattr(view, part), rows, is_null=response <= thresholds)
    part_thresholds = view.thresholds(part)
    thresholds_differ = np.ptp(np.append(thresholds, part_thresholds)) != 0
    if thresholds_differ:
        of_pool = ecot.row_codes(np.column_stack([found.of_pool, part_thresholds]))
        _, first_of_each = np.unique(of_pool, return_index=True)
        found = Originals(first_of_each, of_pool, found.labelled)
    if len(found.labelled) > 1:
        return found
    # With few labelled rows, each may have a copy in the pool, and something must be left to learn from.
    return attrs.evolve(found, labelled=np.arange(len(response)))


def _scores(view: ecot.View, part: str, rng: np.random.Generator, *revealed: str) -> analysis.Analysis:
    """Score each row of a part by its predicted margin over its threshold, and by how like the non-nulls it is.

    That score is named "blend". The result's `predict` gives it for any rows and their thresholds.

    The learners train on the view's labelled rows, and on the parts that `revealed` names.
    """
    from scipy.special import expit

    rows, response = labelled(view, *revealed)
    thresholds = np.concatenate([view.thresholds(name) for name in ("train", "non_null", *revealed)])
    distinct = _originals(view, part, rows, response, thresholds)
    kept = distinct.labelled[analysis.sample(len(distinct.labelled), _MOST_LABELLED, rng)]
    rows, response, thresholds = rows[kept], response[kept], thresholds[kept]
    pool = getattr(view, part)[distinct.pool]
    pool_sample = analysis.sample(pool.shape[0], analysis.MOST_POOL, rng)
    seen = ecot.stack(rows, pool[pool_sample])
    is_labelled = np.arange(seen.shape[0]) < len(kept)
    with ecot.one_blas_thread():
        scale_rows = scaling(seen, rng, np.append(response, np.full(len(pool_sample), response.mean())))
        scale_column = scaling(response[:, None], rng)

        def scale_response(values: Array) -> Array:
            return scale_column(values[:, None])[:, 0]

        seen_scaled = scale_rows(seen)
        pool_thresholds = scale_response(view.thresholds(part)[distinct.pool])
        blend, weights = _regression(seen_scaled[is_labelled], scale_response(response), rng)

        # The regression never sees the pool's rows, which are the hard cases. A classifier takes them all as nulls.
        is_non_null = np.append(response > thresholds, np.zeros(len(pool_sample), bool))
        seen_thresholds = np.append(scale_response(thresholds), pool_thresholds[pool_sample])
        training = TrainingSet.of_all(np.column_stack([seen_scaled, seen_thresholds]), is_non_null)
        classifier = forest(training, rng, extra=True, n_trees=_TREES, leaf=5) if is_non_null.any() else None

        margins = np.empty(pool.shape[0])
        log_odds = np.zeros(pool.shape[0])

        def margins_and_log_odds(new_rows: ecot.Rows, scaled_thresholds: Array) -> tuple[Array, Array]:
            scaled = scale_rows(new_rows)
            of_classifier = (
                classifier.predict(np.column_stack([scaled, scaled_thresholds]))
                if classifier
                else np.zeros(len(scaled))
            )
            return blend.predict(scaled) - scaled_thresholds, of_classifier

        def score_block(positions: Array) -> None:
            margins[positions], log_odds[positions] = margins_and_log_odds(pool[positions], pool_thresholds[positions])

        ecot.threaded(score_block, analysis.blocks(np.arange(pool.shape[0])))
    if classifier:
        log_odds[pool_sample] = classifier.held_out[~is_labelled]
    view.report("blend", weights)
    # Constant values would divide by 0.
    unit_of_margins, unit_of_votes = margins.std() + 1e-12, expit(log_odds).std() + 1e-12

    def combined(of_blend: Array, of_classifier: Array) -> Array:
        return np.asarray(of_blend / unit_of_margins + _VOTE_WEIGHT * (expit(of_classifier) / unit_of_votes))

    def of_any_rows(new_rows: ecot.Rows, new_thresholds: Array) -> Array:
        return combined(*margins_and_log_odds(new_rows, scale_response(new_thresholds)))

    is_known = response > thresholds
    of_labelled = combined(
        blend.held_out - seen_thresholds[is_labelled], classifier.held_out[is_labelled] if classifier else 0 * response
    )
    return analysis.Analysis(
        scores={"blend": combined(margins, log_odds)[distinct.of_pool]},
        weights=weights,
        pool_sample=distinct.pool[pool_sample],
        labelled_sample=kept[is_known] - view.train.shape[0],
        labelled_scores={"blend": of_labelled[is_known]},
        predict=of_any_rows,
    )


_DECLARED: dict[str, Any] = {"needs_non_null": True, "takes_thresholds": True, "tags": {"contaminant": None}}


@ecot.score(symmetry="masked", train=0.3, fits=_FITS, **_DECLARED)
def masked(
    view: ecot.View, rng: np.random.Generator, *, candidates: tuple[ecot.Builder, ...] = ()
) -> Array | ecot.Explained:
    """Every labelled non-null trains, with three tenths of the nulls at first and the others as they are revealed."""
    own = _scores(view, "hidden", rng, "revealed_calibration")
    scores = own.scores["blend"]
    # Later on, so many hidden rows are non-null that no score can be judged by them. So a blend with a candidate in it
    # is chosen at the first fit, and reveals all rows.
    is_first_fit = not view.revealed_calibration.shape[0] and not view.revealed_test.shape[0]
    if candidates and is_first_fit and len(own.labelled_sample):
        added = add_candidates(view, own, candidates, rng, has_response=True)
        view.report("candidates", added.verdicts)
        if added.blend is not scores:
            return next_to_reveal(view, added.blend, fits=1)
    return ecot.Explained(next_to_reveal(view, scores, _FITS), own.predict)


@ecot.score(symmetry="joint", train=0.6, label_integrated=True, **_DECLARED)
def split(view: ecot.View, rng: np.random.Generator) -> ecot.Explained:
    """For groups, weights and a tester of labelled scores, where masking has no proof."""
    own = _scores(view, "pool", rng)
    return ecot.Explained(
        clipped(view.labels(), own.scores["blend"]), lambda rows, labels, thresholds: own.predict(rows, thresholds)
    )


def for_a_response(task: ecot.Task, candidates: tuple[ecot.ScoreBuilder, ...]) -> ecot.Builder:
    """Return the builder that auto is for a task with a response, and with the candidates that were admitted."""
    if task.weighted or task.grouped or task.holds_out_labelled:
        return split
    fits = _FITS + FOLDS * sum(candidate.fits for candidate in candidates)
    builder = masked.replace(options={"candidates": candidates}, parts=candidates, fits=fits) if candidates else masked
    return ecot.method(builder, null_proportion="labels") if task.error_rate.is_fdr else builder
