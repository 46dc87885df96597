"""Hold a task against what its parts are proved for. A combination runs, and a figure is offered, only if they say so.

A builder needs no declaration beside its symmetry, since its view makes that true with any option. The same goes for a
modifier or a composition that only changes the builder's function. But a calibrator, and an estimate of the share of
nulls, know which rows are tested. So each has a `Validity`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import attrs

from ecot_framework.errors import InputError, blamed
from ecot_framework.registry import spellings
from ecot_framework.registry.entries import Calibrator, EvidenceKind
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder, null_proportion_of
from ecot_framework.scoring.validity import Validity
from ecot_framework.symmetry.declarations import is_permutable


@attrs.frozen(kw_only=True)
class Condition:
    """Something about a test that a proof must allow for.

    Attributes:
        name: The field of `Validity` that declares it.
        title: It in a few words, to follow "does not combine with".
        applies: Takes a `Task`, and says whether the test has it.
        objection: Why a calibrator that does not support it is ruled out.
        remedy: What to use instead, in a sentence.
    """

    name: str
    title: str
    applies: Callable[[Any], bool]
    objection: str
    remedy: str


def _estimates_one_share(task: Any) -> bool:
    estimate = task.builder.null_proportion
    return estimate is not None and not estimate.per_row


def _estimates_a_share_for_each_row(task: Any) -> bool:
    estimate = task.builder.null_proportion
    return estimate is not None and estimate.per_row


CONDITIONS = (
    Condition(
        name="groups",
        title="groups",
        applies=lambda task: task.grouped,
        objection="it has no proof for rows in groups",
        remedy="Test one group at a time, or use a method that takes groups, such as auto.",
    ),
    Condition(
        name="clusters",
        title="clusters",
        applies=lambda task: task.clustered,
        objection="it has no proof for rows in clusters",
        remedy="Use a method that takes clusters, such as auto.",
    ),
    Condition(
        name="weights",
        title="weights",
        applies=lambda task: task.weighted,
        objection="it has no proof with weights",
        remedy="Use a method that takes weights, such as auto.",
    ),
    Condition(
        name="label_integrated",
        title="a label-integrated score",
        applies=lambda task: task.builder.label_integrated,
        objection="it has no proof where known non-nulls calibrate too",
        remedy="Use a score that calibrates on the nulls alone.",
    ),
    Condition(
        name="null_proportion",
        title="null_proportion",
        applies=_estimates_one_share,
        objection="it has no proof with an estimate of the share of nulls",
        remedy='Set null_proportion="none".',
    ),
    Condition(
        name="null_proportion_by_row",
        title="a null_proportion that differs by row",
        applies=_estimates_a_share_for_each_row,
        objection="it has no proof with a null proportion for each row",
        remedy='Set null_proportion="none".',
    ),
)
E_VALUES_BY_ROW = "e-values-by-row"
ONLY_THE_SUM = (
    "The procedure declares only that the sum of its e-values is bounded. If it keeps each row's e-value valid, as a "
    f'mean with fixed weights does, declare yields="{E_VALUES_BY_ROW}".'
)


def kinds_yielded_by(calibrator: Calibrator) -> list[EvidenceKind]:
    """The installed kinds of evidence that a calibrator yields."""
    return [kind for kind in catalogue().all("evidence kind") if kind.name in calibrator.yields]


def claims_the_permutation_p_value(calibrator: Calibrator, symmetry: str) -> bool:
    """Whether a calibrator's p-values must be the paper's for this symmetry, or else be raised above them."""
    return is_permutable(symmetry, catalogue().entries["symmetry"]) and not calibrator.has_own_bound


def validity_of(calibrator: Calibrator, builder: ScoreBuilder) -> Validity:
    """What a calibrator is proved for on a builder's scores."""
    return catalogue().validity(calibrator, builder.symmetry)


def conditions_of(task: Any) -> list[Condition]:
    """Those that a task with a resolved score builder has."""
    return [condition for condition in CONDITIONS if condition.applies(task)]


def unsupported(validity: Validity, conditions: Sequence[Condition]) -> Condition | None:
    """The first of some conditions that is not declared, or None."""
    return next((condition for condition in conditions if not getattr(validity, condition.name)), None)


def promises_sizes(calibrator: Calibrator, builder: ScoreBuilder) -> bool:
    """Whether a selection may use the calibrator's own counts |R_j|. Planning has held a declared one to its word."""
    validity = validity_of(calibrator, builder)
    return not isinstance(validity, spellings.Inferred) or validity.has_sizes


def gives_pairs(calibrator: Calibrator, builder: ScoreBuilder) -> bool | None:
    """Whether the calibrator's scores are pairs. It is None for one that has no `validity`, and so has not said."""
    validity = validity_of(calibrator, builder)
    return None if isinstance(validity, spellings.Inferred) else validity.pairs


def check_null_proportion(task: Any) -> None:
    """Refuse an estimate of the share of nulls under a condition that it does not support."""
    estimate = null_proportion_of(task.builder)
    if estimate is None:
        return
    if not task.error_rate.is_fdr:
        raise InputError(
            f"{estimate.name} does not combine with the error rate {task.error_rate.label}: raising the level by the "
            f"share of nulls is proved for the FDR alone. Leave it out of {task.builder.name}, or set "
            'null_proportion="none".'
        )
    validity = attrs.evolve(spellings.of_an_estimate(estimate), null_proportion=True, null_proportion_by_row=True)
    with blamed(estimate.name):
        objection = validity.refuses(task)
    if objection:
        raise InputError(f"{estimate.name} cannot run on {task.builder.name}: {objection}.")
    condition = unsupported(validity, conditions_of(task))
    if condition is None:
        return
    reason = condition.objection
    if condition.name == "label_integrated":
        reason = "its p-values already allow for the share of nulls, and counting it twice breaks the FDR"
    raise InputError(
        f"{estimate.name} does not combine with {condition.title}: {reason}. "
        f'Leave it out of {task.builder.name}, or set null_proportion="none".'
    )
