"""Which figures a result may offer beside its findings. This too follows from what the parts of a method declare."""

from collections.abc import Sequence

import attrs

from ecot_framework.planning.plan import NO_BOUND, Bound, Figures, Plan
from ecot_framework.planning.support import kinds_yielded_by, supported_by
from ecot_framework.planning.task import Task, calibrates_on_nulls_alone
from ecot_framework.registry.entries import Calibrator, ErrorRate, EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder, uses_alpha

_NO_GUARANTEE = "The method has no guarantee."


def _undeclared(calibrator: Calibrator, figure: str) -> str:
    return f'The calibrator {calibrator.name} does not list "{figure}" among what it supports.'


def _why_no_bounds(task: Task, calibrators: Sequence[tuple[Calibrator, ScoreBuilder]]) -> str | None:
    if task.weighted:
        return NO_BOUND["weights"]
    if task.grouped:
        return NO_BOUND["groups"]
    for calibrator, builder in calibrators:
        if "bounds" not in supported_by(calibrator, builder):
            return _undeclared(calibrator, "bounds")
    return None


def of_a_score(task: Task, calibrators: Sequence[tuple[Calibrator, ScoreBuilder]]) -> Figures:
    """The figures that a score's calibrator gives. It comes first in `calibrators`, and those of its parts follow."""
    calibrator, builder = calibrators[0]
    supported = supported_by(calibrator, builder)
    if "e-values" in supported:
        e_values = "in sum" if builder.null_proportion else "one by one"
    elif any(kind.values == "e-values" and not kind.needs_scores for kind in kinds_yielded_by(calibrator)):
        e_values = "in sum"
    else:
        e_values = "from the findings"
    return Figures(
        why_no_p_values=None if "p-values" in supported else _undeclared(calibrator, "p-values"),
        p_values_with_label=builder.label_integrated and not calibrates_on_nulls_alone(task),
        why_no_bounds=_why_no_bounds(task, calibrators),
        e_values=e_values,
    )


def of_a_procedure(runs: Sequence[Plan], yields: EvidenceKind) -> Figures:
    """The figures that a procedure gives. What it makes of its runs' figures is no better than those are."""
    if yields.values != "e-values":
        e_values = "from the findings"
    elif all(run.figures.e_values == "one by one" for run in runs):
        e_values = "one by one"
    else:
        e_values = "in sum"
    no_bounds = [run.figures.why_no_bounds for run in runs]
    return Figures(
        why_no_p_values=next(filter(None, (run.figures.why_no_p_values for run in runs)), None),
        p_values_with_label=any(run.figures.p_values_with_label for run in runs),
        why_no_bounds=no_bounds[0] if all(no_bounds) else None,
        e_values=e_values,
    )


def kinds_from_p_values(figures: Figures) -> list[str]:
    """The kinds of evidence that a method has because each of its p-values is valid for a null row, if each is."""
    if figures.why_no_p_values or figures.p_values_with_label:
        return []
    return [kind.name for kind in catalogue().all("evidence kind") if kind.from_p_values]


def _why_no_q_values(task: Task, tester: Tester, flaw: str | None) -> str | None:
    if flaw:
        return _NO_GUARANTEE
    if not tester.is_bh:
        return f"The tester {tester.name} is not BH."
    if uses_alpha(task.builder):
        return "The score depends on alpha, so another level would give other p-values."
    return None


def after_testing(
    figures: Figures, task: Task, tester: Tester, rate: ErrorRate, bound: Bound, flaw: str | None
) -> Figures:
    """The figures that are left once the tester, its error rate, the bound and any flaw are known."""
    changes = {"why_no_q_values": _why_no_q_values(task, tester, flaw)}
    if flaw:
        changes["why_no_p_values"] = _NO_GUARANTEE
    if bound.may_exceed_alpha and not figures.why_no_bounds:
        changes["why_no_bounds"] = (
            "The method's bound is not alpha, so the ranks of the nulls need not be equally likely."
        )
    # Findings give e-values only if the mean share of nulls among them is at most alpha.
    if figures.e_values == "from the findings" and (not rate.is_fdr or bound.may_exceed_alpha):
        changes["e_values"] = "none"
    return attrs.evolve(figures, **changes)  # type: ignore[arg-type]
