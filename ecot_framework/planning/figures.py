"""Which figures a result may offer beside its findings. This too follows from what the parts of a method declare."""

from collections.abc import Sequence

import attrs

from ecot_framework.planning.plan import NO_BOUND, Bound, Figures, Plan
from ecot_framework.planning.support import E_VALUES_BY_ROW, ONLY_THE_SUM, kinds_yielded_by, validity_of
from ecot_framework.planning.task import Task, calibrates_on_nulls_alone, splits_both_classes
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
    if task.holds_out_labelled:
        return "The tester reads the labelled rows in its own way."
    for calibrator, builder in calibrators:
        if not validity_of(calibrator, builder).bounds:
            return _undeclared(calibrator, "bounds")
    return None


def of_a_score(task: Task, calibrators: Sequence[tuple[Calibrator, ScoreBuilder]]) -> Figures:
    """The figures that a score's calibrator gives. It comes first in `calibrators`, and those of its parts follow."""
    calibrator, builder = calibrators[0]
    validity = validity_of(calibrator, builder)
    if task.holds_out_labelled:
        e_values = "from the tester"
    elif validity.e_values:
        e_values = "in sum" if builder.null_proportion else "one by one"
    elif any(kind.values == "e-values" and not kind.needs_scores for kind in kinds_yielded_by(calibrator)):
        e_values = "in sum"
    else:
        e_values = "from the findings"
    return Figures(
        why_no_p_values=None if validity.p_values else _undeclared(calibrator, "p-values"),
        p_values_with_label=splits_both_classes(task) and not calibrates_on_nulls_alone(task),
        why_no_bounds=_why_no_bounds(task, calibrators),
        e_values=e_values,
    )


def of_a_procedure(runs: Sequence[Plan], yields: EvidenceKind, *, is_fdr: bool) -> Figures:
    """The figures that a procedure declares, as far as its runs supply what it needs for them.

    The bounds for one run hold for every set of rows at once, and so for a procedure's findings, whatever it does.
    """
    why_no_p_values = next(filter(None, (run.figures.why_no_p_values for run in runs)), None)
    e_values = "from the findings"
    if yields.values == "e-values":
        e_values = "in sum"
        if has_inverse_e_values(runs) and not needs_merged_p_values(runs, yields, is_fdr=is_fdr):
            is_by_row = yields.name == E_VALUES_BY_ROW
            e_values, why_no_p_values = ("one by one", None) if is_by_row else ("in sum", ONLY_THE_SUM)
    no_bounds = [run.figures.why_no_bounds for run in runs]
    return Figures(
        why_no_p_values=why_no_p_values,
        p_values_with_label=any(run.figures.p_values_with_label for run in runs),
        why_no_bounds=no_bounds[0] if all(no_bounds) else None,
        e_values=e_values,
    )


def has_inverse_e_values(runs: Sequence[Plan]) -> bool:
    """Whether a procedure on e-values gives 1/e for its p-values, and not twice the mean of these runs' p-values."""
    return all(run.figures.e_values == "one by one" for run in runs)


def needs_merged_p_values(runs: Sequence[Plan], yields: EvidenceKind, *, is_fdr: bool) -> bool:
    """Whether the error rate needs each 1/e to be a p-value, which the procedure does not declare.

    It is then raised to twice the mean of the runs' p-values, which is valid whatever the procedure does.
    """
    return not is_fdr and yields.values == "e-values" and yields.name != E_VALUES_BY_ROW and has_inverse_e_values(runs)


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


def why_ranks_fail(bound: Bound, *, is_replaced: bool) -> str | None:
    """Why the null rows' ranks need not be equally likely. `bound` is the method's, and leaves out the tester's."""
    if is_replaced:
        return "The tester replaces the usual assumption, so the ranks of the nulls need not be equally likely."
    if bound.may_exceed_alpha:
        return "The method's bound is not alpha, so the ranks of the nulls need not be equally likely."
    return None


def after_testing(
    figures: Figures, task: Task, tester: Tester, rate: ErrorRate, bound: Bound, flaw: str | None, of_ranks: str | None
) -> Figures:
    """The figures that are left once the tester, its error rate, the bound and any flaw are known.

    `of_ranks` is what `why_ranks_fail` gave.
    """
    changes = {"why_no_q_values": _why_no_q_values(task, tester, flaw)}
    if flaw:
        changes["why_no_p_values"] = _NO_GUARANTEE
    if of_ranks:
        changes["why_no_p_values"] = changes.get("why_no_p_values") or figures.why_no_p_values or of_ranks
        changes["why_no_bounds"] = figures.why_no_bounds or of_ranks
    if figures.e_values == "from the findings" or (of_ranks and figures.e_values != "from the tester"):
        # Findings give e-values only if a number bounds the mean share of nulls among them.
        changes["e_values"] = "from the findings" if rate.is_fdr and bound.factor is not None else "none"
    return attrs.evolve(figures, **changes)  # type: ignore[arg-type]
