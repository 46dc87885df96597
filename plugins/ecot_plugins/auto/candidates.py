"""Other methods as candidates for auto's blend. The core cross-fits each, and held-out scores decide what it adds."""

from collections.abc import Sequence

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array
from ecot_plugins.auto.analysis import Analysis
from ecot_plugins.selection.candidates import Candidates, configured, refuse_settings
from ecot_plugins.selection.per_row import names_of

FOLDS = 3
_BEST = "the best candidate"
_OWN = "auto's own learners"
# A candidate must beat chance by this many standard errors to join the blend.
_ABOVE_CHANCE = 3.5
# The merit tells apart only the top tenth of a ranking, since that is where rows are reported.
_TOP = 0.1
_SHARES = (0.25, 0.5)
_MOST_JOINED = 3
_RESAMPLES = 40


def _objection(task: ecot.Task, part: ecot.Builder, most_fits: int) -> str | None:
    if part.invalid:
        return f"it has no guarantee, as {part.invalid}"
    if not isinstance(part, ecot.ScoreBuilder):
        return "it does not score all rows from one set of fits"
    if part.label_integrated:
        return "it is label-integrated, which assumes more"
    if not part.fit_once and not task.counts_as(part, "fixed", "joint"):
        return "it does not score all rows from one set of fits"
    if part.fits * FOLDS > most_fits:
        return f"it needs {part.fits * FOLDS:,} fits, past candidate_fits={most_fits}"
    return None


def admitted(
    task: ecot.Task, candidates: Candidates, most_fits: int, *, can_judge: bool
) -> tuple[tuple[ecot.Builder, ...], dict[str, str]]:
    """The resolved candidates, and those that their declarations rule out, with the reason."""
    parts, left_out = [], {}
    for given in configured(task, candidates):
        refuse_settings(task, given)
        try:
            part = task.resolve(given)
            reason = _objection(task, part, most_fits)
        except ecot.EcotError as error:
            reason = str(error).partition(". ")[0]
        if reason or not can_judge:
            left_out[given.label] = reason or "there are no known non-nulls or training nulls to judge it by"
        else:
            parts.append(part)
    return tuple(parts), left_out


@attrs.frozen(eq=False)
class Contest:
    """Rows of which some, the `signal` side, hold more non-nulls than the rest, and should rank above them.

    A signal row's merit is minus the log of the share of other rows above it, kept between `floor` and a tenth.
    """

    is_signal: Array
    floor: float

    def row_merits(self, scores: Array, weights: Array) -> Array:
        others = np.flatnonzero(~self.is_signal)
        others = others[np.argsort(-scores[others], kind="stable")]
        above = np.cumsum(np.vstack([np.zeros(weights.shape[1]), weights[others]]), axis=0)
        tail = above[np.searchsorted(-scores[others], -scores, "right")] / np.maximum(above[-1], 1)
        return np.asarray(np.log((_TOP + self.floor) / (np.minimum(tail, _TOP) + self.floor)))

    def merit(self, scores: Array, weights: Array | None = None) -> Array:
        """The signal rows' mean merit, for each column of weights."""
        weights = np.ones((len(scores), 1)) if weights is None else weights
        own = weights[self.is_signal]
        return np.asarray((self.row_merits(scores, weights)[self.is_signal] * own).sum(0) / np.maximum(own.sum(0), 1))

    def above_chance(self, scores: Array) -> float:
        """By how many standard errors the signal rows' merit exceeds that of the others."""
        merits = self.row_merits(scores, np.ones((len(scores), 1)))[:, 0]
        signal, others = merits[self.is_signal], merits[~self.is_signal]
        error = merits.std() * np.sqrt(1 / len(signal) + 1 / len(others))
        return float((signal.mean() - others.mean()) / (error + 1e-12))


def weigh(table: Array, contest: Contest, rng: np.random.Generator) -> Array:
    """A weight for each row of held-out scores: the best starts, and others join while each adds a standard error."""
    weights = np.eye(len(table))[np.argmax([contest.merit(scores)[0] for scores in table])]
    resamples = rng.poisson(size=(table.shape[1], _RESAMPLES)).astype(float)
    for _ in range(_MOST_JOINED):
        trials = [(1 - share) * weights + share * one for one in np.eye(len(table))[weights == 0] for share in _SHARES]
        if not trials:
            break
        best = max(trials, key=lambda trial: contest.merit(trial @ table)[0])
        gains = contest.merit(best @ table, resamples) - contest.merit(weights @ table, resamples)
        if gains.mean() <= gains.std():
            break
        weights = best
    return np.asarray(weights)


def _logit(shares: Array) -> Array:
    return np.asarray(np.log(shares / (1 - shares)))


def standing_by(parts: Sequence[ecot.Builder], *, has_known: bool) -> list[str]:
    """The names of the candidates' own scores, which a test row may choose in place of the blend.

    Known non-nulls tell which candidate is best. Training nulls often cannot, so without the former all stand by.
    """
    return [_BEST][: len(parts)] if has_known else [f"{name} alone" for name in names_of(parts)]


@attrs.frozen(eq=False)
class Joined:
    """The pool's scores from the `blend` with the candidates, those that stand by `alone`, and what each gave."""

    blend: Array
    alone: dict[str, Array]
    verdicts: dict[str, str]


def joined(view: ecot.View, own: Analysis, parts: Sequence[ecot.Builder], rng: np.random.Generator) -> Joined:
    """Weigh the candidates against auto's own blend."""
    has_known, blend = bool(view.non_null.shape[0]), own.scores["blend"]
    is_labelled = np.arange(len(own.seen) + len(own.labelled)) >= len(own.seen)
    # The pool's own non-nulls outrank many known ones, so the very top of that ranking says little.
    contest = Contest(is_labelled, 0.02) if has_known else Contest(~is_labelled, 0.003)
    ordered = np.sort(blend)
    own_pool, own_labelled = (
        _logit((np.searchsorted(ordered, scores) + 0.5) / (len(blend) + 1)) for scores in (blend, own.held_out)
    )
    own_held_out = np.append(own_pool[own.seen], own_labelled)
    pools, held_out, verdicts = {_OWN: own_pool}, {_OWN: own_held_out}, {}
    alone, best_name, most = dict.fromkeys(standing_by(parts, has_known=has_known), blend), "", -np.inf
    for name, part in zip(names_of(parts), parts, strict=True):
        try:
            mean, one_fold, labelled = map(_logit, view.cross_fit(part, FOLDS))
        except ecot.EcotError as error:
            verdicts[name] = f"left out, as {str(error).partition(', at row')[0].rstrip('.')}"
            continue
        scores = np.append(one_fold[own.seen], labelled[own.labelled])
        strength = contest.above_chance(scores)
        # The blend breaks a candidate's ties, which would cost power.
        mean, scores = mean + 1e-6 * own_pool, scores + 1e-6 * own_held_out
        verdicts[name] = "not clearly better than chance" + ("" if has_known else " for the blend, so only tried alone")
        if strength > _ABOVE_CHANCE:
            pools[name], held_out[name] = mean, scores
        if not has_known:
            alone[f"{name} alone"] = mean
        elif strength > most:
            alone[_BEST], best_name, most = mean, name, strength
    table = np.array(list(held_out.values()))
    weights = weigh(table, contest, rng)
    for name, weight in zip(pools, weights, strict=True):
        verdicts[name] = f"{weight:.0%} of the blend" if weight else "informative, but adds nothing"
    if best_name:
        verdicts[best_name] += f', and stands by as "{_BEST}"'
    if weights[0] < 1:
        # As for auto's blend alone, 0 is the score that a quarter of the known non-nulls fall short of.
        blend = weights @ np.array(list(pools.values())) - np.quantile((weights @ table)[is_labelled], 0.25)
    return Joined(blend, alone, dict(sorted(verdicts.items(), key=lambda item: not item[1][0].isdigit())))
