"""The figures of a result that depend on the level, such as its e-values. `Result.at` makes them again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ecot_framework.calibration.evidence import Evidence
from ecot_framework.calibration.outputs import E_VALUE
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.figures import has_inverse_e_values
from ecot_framework.planning.plan import Plan
from ecot_framework.registry.entries import Tester
from ecot_framework.symmetry.layout import CHOICE


def figures_of(
    plan: Plan, tester: Tester, evidence: Any, rejected: Array, notes: Mapping[str, Any], *, keep: bool
) -> dict[str, Any]:
    """Return those figures as arguments of `Result`.

    Args:
        plan: The plan, at the level of the evidence.
        tester: The tester that the plan names.
        evidence: A score's `Evidence`, or a procedure's `CombinedEvidence`.
        rejected: What the tester has made of it.
        notes: What the builder has reported.
        keep: Whether the evidence holds at other levels too, so that the result keeps it.
    """
    details = {**notes, **evidence.notes}
    one_choice = details.pop(CHOICE, None)
    fields = _of_a_score(evidence, one_choice) if isinstance(evidence, Evidence) else _of_a_procedure(plan, evidence)
    fields["is_bh"] = fields["is_bh"] and tester.is_bh and not plan.figures.why_no_q_values
    fields["outputs"] = {name: values[evidence.order] for name, values in evidence.outputs.items()}
    if plan.figures.e_values == "from the tester":
        fields["e_values"] = fields["outputs"].get(E_VALUE)
    elif plan.figures.e_values == "from the findings":
        fields["e_values"] = _e_values_of_findings(rejected, max(plan.alpha, plan.bound or 0))
    elif plan.figures.e_values != "none" and not keep:
        fields["e_values"] = evidence.e_values[evidence.order]
    else:
        fields["e_values"] = None  # They are worked out if they are asked for.
    if keep:
        fields |= {"evidence": evidence, "tester": tester, "notes": notes}
    return {"details": details, **fields}


def _of_a_score(evidence: Evidence, one_choice: str | None) -> dict[str, Any]:
    """`one_choice` names the candidate that a builder has chosen for all rows, if it has."""
    ranks, order = evidence.ranks, evidence.order
    choices, candidates = ranks.selected, ranks.candidates
    if choices is None and one_choice is not None:
        choices, candidates = np.zeros(len(ranks.tail), int), (one_choice,)
    return {
        "p_values": evidence.p_values[order],
        "scores": None if ranks.scores is None else np.array(ranks.scores[order], np.float64),
        "null_proportion": evidence.null_proportion[order] if evidence.shares else None,
        "choices": None if choices is None else choices[order],
        "candidates": candidates,
        "is_bh": True,
    }


def _of_a_procedure(plan: Plan, evidence: Any) -> dict[str, Any]:
    # The inverse of an e-value is no p-value if only the e-values' sum is bounded.
    are_valid_in_sum_only = evidence.e_values is not None and not has_inverse_e_values(plan.runs)
    return {
        "p_values": evidence.merged_p_values if are_valid_in_sum_only else evidence.p_values,
        "scores": None if evidence.e_values is None else np.array(evidence.e_values, np.float64),
        "is_bh": evidence.ignores_level,
    }


def _e_values_of_findings(rejected: Array, bound: float) -> Array:
    """These sum over the nulls to m times the FDP over its bound, which is what e-BH needs of e-values."""
    of_a_finding = len(rejected) / (bound * max(1, int(rejected.sum())))
    return np.where(rejected, of_a_finding, 0.0)
