"""Which figures a result may offer beside its findings. This too follows from what the parts of a method declare."""

from collections.abc import Sequence

from ecot_framework.planning.plan import NO_BOUND, Figures, Plan
from ecot_framework.planning.support import kinds_yielded_by, supported_by
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Calibrator, EvidenceKind, Tester
from ecot_framework.scoring.builder import uses_alpha


def _why_no_q_values(task: Task, tester: Tester, flaw: str | None) -> str | None:
    if flaw:
        return "The method has no guarantee."
    if not tester.is_bh:
        return f"The tester {tester.name} is not BH."
    if uses_alpha(task.builder):
        return "The score depends on alpha, so another level would give other p-values."
    return None


def _why_no_bounds(task: Task) -> str | None:
    if task.weighted:
        return NO_BOUND["weights"]
    return NO_BOUND["groups"] if task.grouped else None


def _undeclared(calibrator: Calibrator, figure: str) -> str:
    return f'The calibrator {calibrator.name} does not list "{figure}" among what it supports.'


def of_a_score(task: Task, calibrator: Calibrator, tester: Tester, flaw: str | None) -> Figures:
    """The figures of a method that has a score of its own."""
    supported = supported_by(calibrator, task.builder)
    no_p_values = None if "p-values" in supported else _undeclared(calibrator, "p-values")
    no_bounds = None if "bounds" in supported else _undeclared(calibrator, "bounds")
    if "e-values" in supported:
        e_values = "in sum" if task.builder.null_proportion else "one by one"
    elif any(kind.values == "e-values" and not kind.needs_scores for kind in kinds_yielded_by(calibrator)):
        e_values = "in sum"
    else:
        e_values = "from the findings"
    return Figures(
        why_no_p_values="The method has no guarantee." if flaw else no_p_values,
        p_values_with_label=task.builder.label_integrated,
        why_no_q_values=_why_no_q_values(task, tester, flaw),
        why_no_bounds=_why_no_bounds(task) or no_bounds,
        e_values=e_values,
    )


def of_a_procedure(task: Task, runs: Sequence[Plan], yields: EvidenceKind, tester: Tester, flaw: str | None) -> Figures:
    """The figures of a procedure. What it makes of its runs' figures is no better than those are."""
    if yields.values != "e-values":
        e_values = "from the findings"
    elif all(run.figures.e_values == "one by one" for run in runs):
        e_values = "one by one"
    else:
        e_values = "in sum"
    no_p_values = next(filter(None, (run.figures.why_no_p_values for run in runs)), None)
    no_bounds = [run.figures.why_no_bounds for run in runs]
    return Figures(
        why_no_p_values="The method has no guarantee." if flaw else no_p_values,
        p_values_with_label=any(run.figures.p_values_with_label for run in runs),
        why_no_q_values=_why_no_q_values(task, tester, flaw),
        why_no_bounds=no_bounds[0] if all(no_bounds) else None,
        e_values=e_values,
    )
