"""The default method: a few joint scores from one analysis of the pool, and Algorithm 3's choice among them."""

import copy
from collections.abc import Sequence
from functools import partial
from numbers import Integral

import numpy as np

import ecot_framework as ecot
from ecot_plugins.auto.analysis import analyse
from ecot_plugins.auto.candidates import FOLDS, admitted, joined, standing_by
from ecot_plugins.auto.copies import for_every_copy, originals
from ecot_plugins.auto.response import for_a_response
from ecot_plugins.selection.candidates import Candidates
from ecot_plugins.selection.per_row import MARGIN, Rule, select

PARTS = (
    "purification", "extra-trees", "random-forest", "kernel", "stacking", "novelty", "two-sample", "self-training",
    "storey",
)  # fmt: skip
_FEWEST_TRAINING_NULLS = 20
_BOTH = "blend, then remoteness"


def _without_copies(view: ecot.View) -> tuple[ecot.View, ecot.Array]:
    """The view with one row of each set of copies, and for each row of the pool the place of its original."""
    part = "non_null" if view.non_null.shape[0] else "train"
    labelled = getattr(view, part)
    found = originals(view.pool, labelled, is_null=np.full(labelled.shape[0], part == "train"))
    return view.subset(pool=found.pool, **{part: found.labelled}), found.of_pool


def _analysed(
    view: ecot.View, without: frozenset[str], candidates: tuple[ecot.Builder, ...], rng: np.random.Generator
) -> tuple[dict[str, ecot.Array], dict[str, object]]:
    """Each of auto's scores for the pool, by name, and what the result should say of them."""
    distinct, original = _without_copies(view)
    candidates_rng = copy.deepcopy(rng)
    n_test = view.n_test * distinct.pool.shape[0] / len(original)
    analysis = analyse(distinct.pool, distinct.non_null, distinct.train, n_test, rng, without)
    scores: dict[str, ecot.Array] = dict(analysis.scores)
    details: dict[str, object] = {"blend": analysis.weights}
    if "blend" not in scores:  # There are no training nulls, or each has a copy in the pool.
        scores["blend"] = scores["distance"]
    elif candidates:
        found = joined(distinct, analysis, candidates, candidates_rng)
        scores |= {"blend": found.blend, **found.alone}
        details["candidates"] = found.verdicts
    # The rows of which the blend is sure come first, and the others follow by their remoteness.
    blend, remoteness = scores["blend"], scores["remoteness"]
    scores[_BOTH] = np.where(blend >= 0, remoteness.max() + 1 + blend, remoteness)
    return {name: for_every_copy(values, original, view.n_test) for name, values in scores.items()}, details


def _score(
    name: str, without: frozenset[str], candidates: tuple[ecot.Builder, ...], view: ecot.View, rng: np.random.Generator
) -> ecot.Array:
    inputs = ("auto", view.pool, view.non_null, view.train, *sorted(without), id(candidates))
    scores, details = ecot.shared(lambda: _analysed(view, without, candidates, rng), *inputs)
    for key, value in details.items():
        view.report(key, value)
    return scores.get(name, scores["blend"])


def _training_share(task: ecot.Task) -> float:
    """With no non-nulls to learn from, a quarter to a half of the nulls train, so that about m of them calibrate."""
    share = min(max(1 - task.n_test / task.n_null, 0.25), 0.5)
    return 0.0 if task.n_non_null or share * task.n_null < _FEWEST_TRAINING_NULLS else share


@ecot.composition()
def auto(
    task: ecot.Task, *, candidates: Candidates = (), candidate_fits: int = 50, without: str | Sequence[str] = ()
) -> ecot.Builder:
    """Blend several learners, purified and weighted by held-out rows, and keep watch for new kinds of non-null.

    `candidates` may join the blend: a list of names, methods and builders, or "installed". One that needs more than
    `candidate_fits` fits is left out. `without` names parts to leave out, for an ablation.
    """
    absent = frozenset([without] if isinstance(without, str) else without)
    if strange := absent - set(PARTS):
        raise ecot.InputError(f"auto has no part {min(strange)!r}. Its parts are {', '.join(PARTS)}.")
    if not isinstance(candidate_fits, Integral):
        raise ecot.InputError(f"candidate_fits must be a whole number; got {candidate_fits!r}.")
    if task.has_response and candidates:
        raise ecot.InputError("With a response, auto takes no candidates. Choose among methods with ecot-as.")
    if task.has_response:
        return for_a_response(task)
    train = 0.0 if "two-sample" in absent else _training_share(task)
    learns = bool(task.n_non_null or train)
    others, left_out = admitted(task, candidates or (), candidate_fits, can_judge=learns)
    names = ["blend", *standing_by(others, has_known=bool(task.n_non_null))] if learns else []
    if "novelty" not in absent or not learns:
        names += [_BOTH, "distance", "remoteness"] if task.n_non_null else ["distance", "remoteness"]
    parts = [
        ecot.ScoreBuilder(
            function=partial(_score, name, absent, others),
            name=name,
            symmetry="joint",
            train=train,
            shares=("auto's analysis",),
            tags={"contaminant": None},
            resolved=True,
        )
        for name in names
    ]
    parts[0] = parts[0].replace(parts=others, fits=1 + FOLDS * sum(other.fits for other in others))
    method = select(task, parts, Rule(margin=MARGIN)).replace(resolved=False, left_out=left_out)
    # Storey's estimate needs exchangeable nulls, and enough test rows to be more than noise.
    plain = task.weighted or task.grouped or "storey" in absent or min(task.n_test, task.n_null) < 50
    return method if plain else ecot.method(method, null_proportion="storey")


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [auto]
