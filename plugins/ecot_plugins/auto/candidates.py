"""Other methods as candidates for auto's blend. The core cross-fits each, and held-out scores decide what it adds."""

from collections.abc import Sequence

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto.analysis import Analysis
from ecot_plugins.auto.ranking import FLOOR_WITH_NON_NULLS, Ranking
from ecot_plugins.selection import Candidates, configured, names_of, refuse_settings

FOLDS = 3
_BEST_CANDIDATE = "the best candidate"
_AUTOS_LEARNERS = "auto's own learners"
# A candidate must beat chance by this many standard errors to join the blend.
_ABOVE_CHANCE = 3.5
_FLOOR_WITH_NULLS = 0.003
# With a response, a good part of the pool is usually wanted, and fills the top tenth by itself.
_TOP_WITH_A_RESPONSE = 0.5
_FLOOR_WITH_A_RESPONSE = 0.1
# A score that joins the blend is tried with each of these shares of it.
_SHARES = (0.25, 0.5)
_MOST_JOINING = 3
_RESAMPLES = 40
# So much of auto's blend is added to a candidate's score to break its ties, which would cost power.
_TIE_BREAK = 1e-6


def admitted(
    task: ecot.Task, candidates: Candidates, most_fits: int, *, can_judge: bool
) -> tuple[tuple[ecot.ScoreBuilder, ...], dict[str, str]]:
    """Decide from their declarations which candidates may take part.

    Args:
        task: The task that auto is planned for.
        candidates: The candidates as the user gave them.
        most_fits: The most fits that one candidate may need, over all folds.
        can_judge: Whether there are labelled rows to judge a candidate by.

    Returns:
        The resolved builders of those that take part, and the reason for each that does not, by its label.
    """
    builders, left_out = [], {}
    for candidate in configured(task, candidates):
        refuse_settings(task, candidate)
        try:
            builder = task.resolve(candidate)
            objection = _objection(task, builder, most_fits)
        except ecot.EcotError as error:
            objection, _, _ = str(error).partition(". ")
        if objection:
            left_out[candidate.label] = objection
        elif not can_judge:
            left_out[candidate.label] = "there are no known non-nulls or training nulls to judge it by"
        else:
            builders.append(builder)
    return tuple(builders), left_out


def _objection(task: ecot.Task, builder: ecot.Builder, most_fits: int) -> str | None:
    if builder.invalid:
        return f"it has no guarantee, as {builder.invalid}"
    if not isinstance(builder, ecot.ScoreBuilder):
        return "it does not score all rows from one set of fits"
    if task.has_response and (task.weighted or task.grouped):
        return "with a response, auto has no candidates under weights or groups"
    if builder.label_integrated and not task.has_response:
        return "it is label-integrated, which assumes more"
    if not builder.fit_once and not task.counts_as(builder, "fixed", "joint"):
        return "it does not score all rows from one set of fits"
    if builder.fits * FOLDS > most_fits:
        return f"it needs {builder.fits * FOLDS:,} fits, past candidate_fits={most_fits}"
    return None


def fallback_names(builders: Sequence[ecot.Builder], *, has_non_null: bool) -> list[str]:
    """Name the fallback scores, which are the candidates' scores that a test row may choose in place of the blend.

    Known non-nulls tell which candidate is best, so then only that one is offered. Training nulls often cannot tell,
    so without known non-nulls every candidate is.
    """
    if not builders:
        return []
    if has_non_null:
        return [_BEST_CANDIDATE]
    return [f"{name} alone" for name in names_of(builders)]


@attrs.frozen(eq=False)
class CandidateScores:
    """What the candidates add to auto.

    Attributes:
        blend: The pool's scores from auto's blend, with the candidates that joined it.
        fallback_scores: The pool's scores under each of the `fallback_names`.
        verdicts: For each candidate, a phrase that says what became of it.
    """

    blend: Array
    fallback_scores: dict[str, Array]
    verdicts: dict[str, str]


def add_candidates(
    view: ecot.View,
    analysis: Analysis,
    builders: Sequence[ecot.Builder],
    rng: np.random.Generator,
    *,
    has_response: bool = False,
) -> CandidateScores:
    """Cross-fit the candidates, and weigh them against auto's blend.

    Args:
        view: The joint or masked view that was analysed.
        analysis: What auto's learners made of it.
        builders: The candidates, as `admitted` returns them.
        rng: Draws the resamples that decide whether a candidate adds enough.
        has_response: Whether rows are selected by a response. No test row can then choose a fallback score.
    """
    has_non_null = bool(view.non_null.shape[0])
    # Scores are judged on the rows that auto's learners saw: first the pool's, and then the labelled ones.
    n_seen = len(analysis.pool_sample) + len(analysis.labelled_sample)
    is_labelled = np.arange(n_seen) >= len(analysis.pool_sample)
    if has_response:
        ranking = Ranking(is_labelled, _FLOOR_WITH_A_RESPONSE, _TOP_WITH_A_RESPONSE)
    elif has_non_null:
        ranking = Ranking(is_labelled, FLOOR_WITH_NON_NULLS)
    else:
        ranking = Ranking(~is_labelled, _FLOOR_WITH_NULLS)

    # Every score is put on one scale: the log odds of its rank in the pool.
    blend = analysis.scores["blend"]
    auto_pool = _log_odds(_share_below(blend, blend))
    auto_labelled = _log_odds(_share_below(analysis.labelled_scores["blend"], blend))
    auto_held_out = np.append(auto_pool[analysis.pool_sample], auto_labelled)

    pool_scores = {_AUTOS_LEARNERS: auto_pool}
    held_out_scores = {_AUTOS_LEARNERS: auto_held_out}
    fallback_scores = dict.fromkeys(fallback_names(builders, has_non_null=has_non_null), blend)
    verdicts = {}
    best_name, best_strength = "", -np.inf
    for name, builder in zip(names_of(builders), builders, strict=True):
        try:
            pool_over_folds, pool_in_one_fold, labelled = map(_log_odds, view.cross_fit(builder, FOLDS))
        except ecot.EcotError as error:
            reason, _, _ = str(error).partition(", at row")
            verdicts[name] = f"left out, as {reason.rstrip('.')}"
            continue
        held_out = np.append(pool_in_one_fold[analysis.pool_sample], labelled[analysis.labelled_sample])
        strength = ranking.above_chance(held_out)
        pool = pool_over_folds + _TIE_BREAK * auto_pool
        if strength > _ABOVE_CHANCE:
            pool_scores[name] = pool
            held_out_scores[name] = held_out + _TIE_BREAK * auto_held_out
        verdicts[name] = "not clearly better than chance"
        if not has_non_null:
            verdicts[name] += " for the blend, so only tried alone"
            fallback_scores[f"{name} alone"] = pool
        elif strength > best_strength:
            best_name, best_strength = name, strength
            fallback_scores[_BEST_CANDIDATE] = pool

    held_out_table = np.array(list(held_out_scores.values()))
    weights = dict(zip(pool_scores, _blend_weights(held_out_table, ranking, rng), strict=True))
    for name, weight in weights.items():
        verdicts[name] = f"{weight:.0%} of the blend" if weight else "informative, but adds nothing"
    if best_name and not has_response:
        verdicts[best_name] += f', and a test row may choose it as "{_BEST_CANDIDATE}"'
    if weights[_AUTOS_LEARNERS] < 1:
        blend = np.array(list(weights.values())) @ np.array(list(pool_scores.values()))
    blended_first = sorted(verdicts, key=lambda name: not weights.get(name))
    return CandidateScores(blend, fallback_scores, {name: verdicts[name] for name in blended_first})


def _blend_weights(table: Array, ranking: Ranking, rng: np.random.Generator) -> Array:
    """A weight for each row of held-out scores. The best starts, and others join while each adds a standard error."""
    one_score_alone = np.eye(len(table))
    weights = one_score_alone[np.argmax([ranking.merit(scores) for scores in table])]
    counts = rng.poisson(size=(table.shape[1], _RESAMPLES)).astype(float)
    for _ in range(_MOST_JOINING):
        newcomers = one_score_alone[weights == 0]
        if not len(newcomers):
            break
        trials = [(1 - share) * weights + share * newcomer for newcomer in newcomers for share in _SHARES]
        best = max(trials, key=lambda trial: ranking.merit(trial @ table))
        gains = ranking.resampled_merits(best @ table, counts) - ranking.resampled_merits(weights @ table, counts)
        if gains.mean() <= gains.std():
            break
        weights = best
    return np.asarray(weights)


def _share_below(scores: Array, pool_scores: Array) -> Array:
    """The share of the pool that lies below each score, kept clear of 0 and 1."""
    n_below = np.searchsorted(np.sort(pool_scores), scores)
    return np.asarray((n_below + 0.5) / (len(pool_scores) + 1))


def _log_odds(shares: Array) -> Array:
    return np.asarray(np.log(shares / (1 - shares)))
