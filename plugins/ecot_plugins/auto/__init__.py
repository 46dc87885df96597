"""The default method: a few joint scores from one analysis of the pool, and Algorithm 3's choice among them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

import ecot_framework as ecot
from ecot_plugins.auto.analysis import analyse
from ecot_plugins.auto.response import for_a_response
from ecot_plugins.selection.per_row import Rule, select

PARTS = (
    "purification", "extra-trees", "random-forest", "kernel", "stacking", "novelty", "two-sample", "self-training",
    "storey",
)  # fmt: skip
# Another score must promise this many times the first score's rejections. Without it, chance would pick a worse score
# for some rows, and pruning would pay for their disagreement.
_MARGIN = 1.2
_FEWEST_TRAINING_NULLS = 20
_BOTH = "blend, then remoteness"


def _score(name: str, without: frozenset[str], view: ecot.View, rng: np.random.Generator) -> ecot.Array:
    rows = view.pool, view.non_null, view.train
    scores, weights = ecot.shared(lambda: analyse(*rows, view.n_test, rng, without), "auto", *rows, *sorted(without))
    view.report("blend", weights)
    if name != _BOTH:
        return scores[name]
    # The rows of which the blend is sure come first, and the others follow by their remoteness.
    return np.where(scores["blend"] >= 0, scores["remoteness"].max() + 1 + scores["blend"], scores["remoteness"])


def _training_share(task: ecot.Task) -> float:
    """With no non-nulls to learn from, a quarter to a half of the nulls train, so that about m of them calibrate."""
    share = min(max(1 - task.n_test / task.n_null, 0.25), 0.5)
    return 0.0 if task.n_non_null or share * task.n_null < _FEWEST_TRAINING_NULLS else share


@ecot.composition()
def auto(task: ecot.Task, *, without: str | Sequence[str] = ()) -> ecot.Builder:
    """Blend several learners, purified and weighted by held-out rows, and keep watch for new kinds of non-null.

    `without` names parts to leave out, for an ablation.
    """
    absent = frozenset([without] if isinstance(without, str) else without)
    if strange := absent - set(PARTS):
        raise ecot.InputError(f"auto has no part {min(strange)!r}. Its parts are {', '.join(PARTS)}.")
    if task.has_response:
        return for_a_response(task)
    train = 0.0 if "two-sample" in absent else _training_share(task)
    learns = bool(task.n_non_null or train)
    names = ["blend"] if learns else []
    if "novelty" not in absent or not learns:
        names += [_BOTH, "distance", "remoteness"] if task.n_non_null else ["distance", "remoteness"]
    parts = [
        ecot.Builder(
            function=partial(_score, name, absent),
            name=name,
            symmetry="joint",
            train=train,
            shares=("auto's analysis",),
            contaminant=None,
            resolved=True,
        )
        for name in names
    ]
    method = select(task, parts, Rule(margin=_MARGIN)).replace(resolved=False)
    # Storey's estimate needs exchangeable nulls, and enough test rows to be more than noise.
    plain = task.weighted or task.grouped or "storey" in absent or min(task.n_test, task.n_null) < 50
    return method if plain else ecot.method(method, null_proportion="storey")


@ecot.hookimpl
def ecot_score_builders() -> list[ecot.Builder]:
    return [auto]
