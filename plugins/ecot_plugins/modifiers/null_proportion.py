"""Estimates of the share of nulls, by which the level may be raised (Huo et al., Section A.1)."""

import math
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np

import ecot_framework as ecot
from ecot_plugins.methods import fullnd

_SHARED = ("fixed", "joint", "jackknife")


def _with_one_score(builder: ecot.ScoreBuilder) -> ecot.ScoreBuilder:
    """A joint builder, less any more general reduction that the user has forced on it."""
    settings = {key: value for key, value in builder.configuration.items() if key not in ("calibrator", "reduction")}
    return builder.replace(configuration=settings)


@runtime_checkable
class _Selected(Protocol):
    def candidates(self) -> list[tuple[str, ecot.Scores]]: ...


def _storey(
    source: ecot.ScoreBuilder, place: int | None, threshold: float, problem: ecot.Problem, scores: ecot.Scores
) -> ecot.NullShares:
    """pi_j = (1 + #{l != j: p_l^(j) >= lambda}) / (m (1 - lambda)), with lambda = k/(n + 1) and no cap at 1.

    The joint score is that of `source`, which is at `place` among the method and its candidates if it is one of them.
    """
    joint: Any = None if place is None else scores
    if place:  # It is a candidate of a selection. A reduction that was forced on that has no candidates' scores.
        joint = scores.candidates()[place - 1][1] if isinstance(scores, _Selected) else None
    if not isinstance(joint, ecot.SharedScores):
        joint = problem.of(_with_one_score(source)).scores()
    if not isinstance(joint, ecot.SharedScores):
        raise ecot.InputError(f"Storey's estimate needs one score for all rows, and {source.label} gave none.")
    return _storey_shares(joint, threshold)


def _after_a_swap(joint: ecot.SharedScores, threshold: float, i: int, j: int) -> ecot.NullShares:
    return _storey_shares(joint.swapped(i, j), threshold)


def _storey_shares(joint: ecot.SharedScores, threshold: float) -> ecot.NullShares:
    n, m = len(joint.calibration), len(joint.test)
    k = min(math.ceil(Fraction(str(round(threshold, 12))) * (n + 1)), n)
    # p_l^(j) >= k/(n + 1) when S_l is at most the k-th largest score of C + j, which is S_j held between two of C's.
    falling = np.append(np.inf, np.sort(joint.calibration)[::-1])
    cut = np.clip(joint.test, falling[k], falling[k - 1])
    others_at_or_below = np.searchsorted(np.sort(joint.test), cut, "right") - (joint.test <= cut)
    counts, group = np.unique(others_at_or_below, return_inverse=True)
    values = tuple(Fraction((1 + count) * (n + 1), m * (n + 1 - k)) for count in counts.tolist())
    return ecot.NullShares(values, group, swapped=partial(_after_a_swap, joint, threshold))


def _labels(problem: ecot.Problem, scores: ecot.Scores) -> ecot.NullShares:
    task = problem.task
    if task.weighted:
        return ecot.NullShares(padding=problem.non_null_weight)
    return ecot.NullShares((Fraction(1 + task.n_null, 1 + task.n_null + task.n_non_null),))


def _auxiliary_score(
    builder: ecot.ScoreBuilder, task: ecot.Task, auxiliary: str | ecot.Builder | None
) -> ecot.ScoreBuilder:
    """A joint score for a method that has none: the one that was named, or else fullnd with the method's learner."""
    learner = builder.options.get("learner", builder.configuration.get("learner", "fast-isolation-forest"))
    extra: ecot.ScoreBuilder = task.resolve(auxiliary or fullnd.replace(options={"learner": learner}))
    is_joint = task.counts_as(extra, *_SHARED) and not extra.label_integrated
    if not is_joint or extra.invalid or extra.train > builder.train:
        raise ecot.InputError(
            f"The auxiliary score {extra.label} must be joint, and train on no more nulls than {builder.name} does."
        )
    return extra


def _with_storey(
    builder: ecot.ScoreBuilder, task: ecot.Task, threshold: float, auxiliary: str | ecot.Builder | None
) -> ecot.NullProportion:
    if not isinstance(threshold, Real) or not 0 < float(threshold) < 1:
        raise ecot.InputError(f"storey_lambda must be between 0 and 1, such as 0.5; got {threshold!r}.")
    at_hand = [builder, *builder.parts] if builder.tags.get("is_a_selection") else [builder]
    joint_places = [k for k, candidate in enumerate(at_hand) if task.counts_as(candidate, *_SHARED)]
    if joint_places and not auxiliary:
        place, source, extra = joint_places[0], at_hand[joint_places[0]], None
    else:
        extra = _auxiliary_score(builder, task, auxiliary)
        place, source = None, extra
    return ecot.NullProportion(
        estimate=partial(_storey, source, place, threshold),
        why=f"Storey's estimate of the share of nulls comes from the joint score of {source.name} (Section A.1).",
        per_row=True,
        auxiliary=extra,
        validity=ecot.Validity(clusters=True),
        name='null_proportion="storey"',
    )


def _with_labels(builder: ecot.ScoreBuilder, task: ecot.Task) -> ecot.NullProportion:
    if not task.n_non_null:
        raise ecot.InputError('null_proportion="labels" needs known non-nulls, and none were given. Try "storey".')
    if task.weighted and builder.train:
        raise ecot.InputError(
            f'With weights, null_proportion="labels" needs every null to calibrate, and {builder.name} trains on some. '
            "Use label-integrated, which allows for the share of nulls itself."
        )
    why = "The level is divided by the share of nulls among the labelled rows (Section A.1)."
    validity = ecot.Validity(weights=not builder.train)
    name = 'null_proportion="labels"'
    return ecot.NullProportion(estimate=_labels, why=why, needs_random_labels=True, validity=validity, name=name)


def apply(
    builder: ecot.ScoreBuilder,
    task: ecot.Task,
    *,
    null_proportion: str,
    storey_lambda: float = 0.5,
    auxiliary: str | ecot.Builder | None = None,
) -> ecot.Builder:
    """Attach the estimate "storey" or "labels", or with "none" take away the method's own."""
    if null_proportion == "none":
        return builder.replace(null_proportion=None)
    if null_proportion not in ("storey", "labels"):
        raise ecot.InputError(f'null_proportion must be "storey", "labels" or "none"; got {null_proportion!r}.')
    if null_proportion == "labels":
        return builder.replace(null_proportion=_with_labels(builder, task))
    return builder.replace(null_proportion=_with_storey(builder, task, storey_lambda, auxiliary))
