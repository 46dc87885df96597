"""CLAW (Zhao and Sun): a row's evidence, weighed by how many non-nulls stand near its position."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto import analyse, idle_parts, scaling, whitening
from ecot_plugins.paired.neighbours import Neighbourhood, neighbourhoods
from ecot_plugins.paired.prior import Fit, RankedScore

# With fewer spare nulls than this, nothing is trained on them.
_FEWEST_SPARE = 20
_MOST_SPARE = 3000
_MOST_ROWS_FOR_SCALING = 3000


def _scores_of_a_learner(learner: Any, paired: ecot.Rows, view: ecot.View, rng: np.random.Generator) -> Array:
    """A detector learns the spare nulls. A classifier tells known non-nulls from the pairs, or the pairs from nulls."""
    has_spare = view.spare.shape[0] >= _FEWEST_SPARE
    if not ecot.is_supervised(learner):
        return ecot.fit_detector(learner, view.spare if has_spare else paired, rng=rng)(paired)
    if view.non_null.shape[0] or ecot.is_trained(learner):
        return ecot.fit_classifier(learner, negative=paired, positive=view.non_null, rng=rng)(paired)
    if not has_spare:
        raise ecot.InputError(
            f"A classifier in claw needs known non-nulls, or {_FEWEST_SPARE} more nulls than test rows. Use a detector."
        )
    return ecot.fit_classifier(learner, negative=view.spare, positive=paired, rng=rng)(paired)


def _scores_of_auto(paired: ecot.Rows, view: ecot.View, rng: np.random.Generator) -> tuple[list[Array], ecot.Rows]:
    """Several held-out scores of the paired rows and then of some spare nulls; and all those rows."""
    spare, non_null = view.spare[:_MOST_SPARE], view.non_null
    if non_null.shape[0] or spare.shape[0] < _FEWEST_SPARE:
        rows = ecot.stack(paired, spare)
        without = idle_parts(non_null.shape[0])
        return list(analyse(rows, non_null, spare[:0], view.n_test, rng, without).scores.values()), rows
    analysis = analyse(paired, non_null, spare, view.n_test, rng, frozenset())
    scores = [np.append(of_pairs, analysis.labelled_scores[name]) for name, of_pairs in analysis.scores.items()]
    return scores, ecot.stack(paired, spare[analysis.labelled_sample])


def _towards_the_non_nulls(rows: ecot.Rows, chances: Array, rng: np.random.Generator) -> Array:
    """A linear score, along the line from the centre to the likely non-nulls. No pair has a say in its own direction.

    `chances` has a line for the pairs' first rows and one for their second rows, with which `rows` begin.
    """
    sample = rng.permutation(rows.shape[0])[:_MOST_ROWS_FOR_SCALING]
    scaled = scaling(rows[sample], rng)(rows)
    white = whitening(scaled[sample])(scaled)
    paired = white[: chances.size].reshape(*chances.shape, -1)
    pull_of_pair = (chances[:, :, None] * paired).sum(axis=0)
    scores = white @ pull_of_pair.sum(axis=0)
    scores[: chances.size] -= (paired * pull_of_pair).sum(axis=2).ravel()
    return np.asarray(scores)


def _averaged(fits: Sequence[Fit], neighbourhood: Neighbourhood | None) -> Fit:
    """The model for the mean of several scores' log likelihood ratios, each weighted by its model's likelihood."""
    log_likelihoods = np.array([fit.log_likelihood for fit in fits])
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    mean = weights @ np.array([fit.log_ratios for fit in fits])
    return RankedScore.of(mean, len(fits[0].shares)).best_fit(neighbourhood)


@ecot.score(symmetry="paired", tags={"contaminant": None})
def _local_odds(view: ecot.View, rng: np.random.Generator, *, names: Sequence[str], learner: Any) -> Array:
    """Each row's log odds of being its pair's test row, which are high for a likely non-null beside a plain null."""
    partner = view.facts["partner"]
    first = np.flatnonzero(np.arange(len(partner)) < partner)
    in_pairs, n_pairs = np.append(first, partner[first]), len(first)
    paired = ecot.take(view.pool, in_pairs)
    candidates = list(neighbourhoods([view.side(name)[first] for name in names]))
    with ecot.one_blas_thread():
        if learner is None:
            scores, rows = _scores_of_auto(paired, view, rng)
        else:
            scores, rows = [_scores_of_a_learner(learner, paired, view, rng)], None
        ranked = [RankedScore.of(score, n_pairs) for score in scores]
        nearby = ranked[0].best_neighbourhood(candidates)
        fits = [score.best_fit(nearby) for score in ranked]
        fit = _averaged(fits, nearby)
        if rows is not None:
            linear = RankedScore.of(_towards_the_non_nulls(rows, fit.chances, rng), n_pairs)
            fit = _averaged([*fits, linear.best_fit(nearby)], nearby)
            final = RankedScore.of(fit.log_ratios, n_pairs)
            nearby = final.best_neighbourhood(candidates)
            fit = final.best_fit(nearby)
    view.report("positions", "They tell where the non-nulls are." if nearby else "They tell little, and were not used.")
    of_first, of_second = np.log(fit.likelihoods)
    log_odds = np.empty(len(partner))
    log_odds[in_pairs] = np.append(of_first - of_second, of_second - of_first)
    return log_odds


@ecot.composition()
def claw(task: ecot.Task, *, position: str | Sequence[str] | None = None, learner: Any = None) -> ecot.Builder:
    """Let each test row compete with a null, and favour positions among other non-nulls (Zhao and Sun).

    Args:
        task: The sizes and the kind of the test, which the planner passes.
        position: The names of the side data that place the test rows. By default "position", or else all that only
            the test rows have.
        learner: What scores the rows. By default, auto's learners and a linear score are weighed against each other.

    Returns:
        A builder of the symmetry "paired".
    """
    test_only = [name for name, kind in task.side.items() if kind == "test-only"]
    if position is None:
        position = test_only if test_only and "position" not in task.side else "position"
    names = [position] if isinstance(position, str) else list(position)
    for name in names:
        if name not in task.side:
            raise ecot.NoSideData(name, "test-only", task.side)
        if name not in test_only:
            raise ecot.InputError(
                f"claw puts a null at each test row's position, so only the test rows may have {name!r}. Pass "
                f'side={{"{name}": {{"test": ...}}}}, with values or a column\'s name, or use --test-side.'
            )
    fits = 0 if learner is not None and ecot.is_trained(learner) else 1
    return _local_odds.replace(name="claw", options={"names": names, "learner": learner}, fits=fits)
