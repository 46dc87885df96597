"""What the parts of a method support. A combination runs, and a figure is offered, only if they declare it.

A builder needs no declaration beside its symmetry, since its view makes that true with any option. The same goes for a
modifier or a composition that only changes the builder's function. But a calibrator, and an estimate of the share of
nulls, know which rows are tested. Each lists in `supports` the conditions under which it is proved, and a calibrator
also lists the figures that may be read from its scores.
"""

from collections.abc import Callable, Collection
from typing import Any

import attrs

from ecot_framework.errors import InputError, PluginError
from ecot_framework.registry.entries import Calibrator, EvidenceKind
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder, null_proportion_of
from ecot_framework.symmetry.declarations import is_permutable


@attrs.frozen(kw_only=True)
class Condition:
    """Something about a test that a proof must allow for.

    Attributes:
        name: What `supports` calls it.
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
        name="label-integrated",
        title="a label-integrated score",
        applies=lambda task: task.builder.label_integrated,
        objection="it has no proof where known non-nulls calibrate too",
        remedy="Use a score that calibrates on the nulls alone.",
    ),
    Condition(
        name="null-proportion",
        title="null_proportion",
        applies=_estimates_one_share,
        objection="it has no proof with an estimate of the share of nulls",
        remedy='Set null_proportion="none".',
    ),
    Condition(
        name="null-proportion-by-row",
        title="a null_proportion that differs by row",
        applies=_estimates_a_share_for_each_row,
        objection="it has no proof with a null proportion for each row",
        remedy='Set null_proportion="none".',
    ),
)
# A calibrator that supports this may score a candidate of a selection, whose own calibrator then ranks those scores.
AS_A_PART = "selection"
FIGURES = ("p-values", "e-values", "bounds")
E_VALUES_BY_ROW = "e-values-by-row"
ONLY_THE_SUM = (
    "The procedure declares only that the sum of its e-values is bounded. If it keeps each row's e-value valid, as a "
    f'mean with fixed weights does, declare yields="{E_VALUES_BY_ROW}".'
)
_WORDS = (*(condition.name for condition in CONDITIONS), AS_A_PART, *FIGURES)


def _checked(words: Collection[str], declared_by: str) -> set[str]:
    strange = set(words) - set(_WORDS)
    if strange:
        raise PluginError(f"{declared_by} supports {min(strange)!r}, which is none of: {', '.join(_WORDS)}.")
    return set(words)


def kinds_yielded_by(calibrator: Calibrator) -> list[EvidenceKind]:
    """The installed kinds of evidence that a calibrator yields."""
    return [kind for kind in catalogue().all("evidence kind") if kind.name in calibrator.yields]


def claims_the_permutation_p_value(calibrator: Calibrator, symmetry: str) -> bool:
    """Whether a calibrator's p-values must be the paper's for this symmetry, or else be raised above them."""
    return is_permutable(symmetry, catalogue().entries["symmetry"]) and not calibrator.has_own_bound


def supported_by(calibrator: Calibrator, builder: ScoreBuilder) -> set[str]:
    """The conditions and figures that a calibrator supports for a builder.

    One that declares nothing is taken at its word only where `check` compares it with the permutation p-value. It then
    supports what is proved for the kinds of evidence that it yields, but never the bounds for one run.
    """
    if calibrator.supports is not None:
        words = _checked(calibrator.supports, f"The calibrator {calibrator.name}")
    elif not claims_the_permutation_p_value(calibrator, str(builder.symmetry)):
        words = set()
    elif calibrator.raised_by:
        words = {"p-values"}
    else:
        kinds = kinds_yielded_by(calibrator)
        words = {word for kind in kinds for word in _checked(kind.supports, f"The evidence {kind.name}")} - {"bounds"}
    if calibrator.takes_groups:
        words.add("groups")
    return words


def unsupported(words: Collection[str], task: Any) -> Condition | None:
    """The first condition of a task that is not among the supported `words`, or None."""
    for condition in CONDITIONS:
        if condition.name not in words and condition.applies(task):
            return condition
    return None


def option_behind(calibrator: Calibrator) -> str | None:
    """The option by which a user asks for a calibrator, if it has one."""
    return next(iter(calibrator.raised_by), None)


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
    words = _checked(estimate.supports, estimate.name) | {"null-proportion", "null-proportion-by-row"}
    condition = unsupported(words, task)
    if condition is None:
        return
    reason = condition.objection
    if condition.name == "label-integrated":
        reason = "its p-values already allow for the share of nulls, and counting it twice breaks the FDR"
    raise InputError(
        f"{estimate.name} does not combine with {condition.title}: {reason}. "
        f'Leave it out of {task.builder.name}, or set null_proportion="none".'
    )
