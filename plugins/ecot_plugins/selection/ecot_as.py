"""ECOT-as: candidates, and a criterion to choose among them."""

from collections.abc import Callable, Sequence
from typing import Any

import ecot_framework as ecot
from ecot_plugins.selection import criteria
from ecot_plugins.selection.candidates import Candidates, gather
from ecot_plugins.selection.per_row import MARGIN, Rule, quoted, select

_JOINT = ("fixed", "joint")
_BY_ROW = (*_JOINT, "jackknife", "calibration")
_PAPER = ["ecot-bi", "ecot-oc", "fullnd"]

Combine = Callable[[ecot.Task, Sequence[ecot.ScoreBuilder]], ecot.Builder]
# For each criterion: how it combines the candidates, the symmetries that it takes, and its default candidates.
CRITERIA: dict[str, tuple[Combine, tuple[str, ...], list[Any]]] = {
    "per-row-margin": (lambda task, parts: select(task, parts, Rule(margin=MARGIN)), _BY_ROW, _PAPER),
    "per-row": (lambda task, parts: select(task, parts, Rule()), _BY_ROW, _PAPER),
    "per-row-plain": (lambda task, parts: select(task, parts, Rule(refined=False)), _BY_ROW, _PAPER),
    "naive": (lambda task, parts: select(task, parts, Rule(naive=True)), _BY_ROW, _PAPER),
    "joint": (criteria.joint, _JOINT, _PAPER),
    "permutation": (criteria.permutation, (*_BY_ROW, "set", "none"), _PAPER),
    "split": (criteria.split, _JOINT, ["adadetect", {"name": "adadetect", "learner": "logistic"}]),
    "median-difference": (criteria.median_difference, ("calibration",), ["integ", {"name": "integ", "learner": "knn"}]),
}


@ecot.composition()
def ecot_as(
    task: ecot.Task,
    *,
    candidates: Candidates | None = None,
    criterion: str = "per-row-margin",
    learner: Any = None,
    purify: float | None = None,
    candidate_fits: int = 50,
) -> ecot.Builder:
    """Choose among methods, by default ecot-bi, ecot-oc and fullnd, for each test row (Huo et al., Algorithm 3).

    By default a row leaves the first candidate only for a clearly better one; `criterion="per-row"` is as printed.
    `candidates` is a list of names, methods and builders, or "installed" for every method that calibrates on all the
    nulls in at most `candidate_fits` fits. `learner` goes to each candidate that takes one and has none set, and
    `purify` to each that trains on the test rows.
    """
    if criterion not in CRITERIA:
        raise ecot.InputError(f"Unknown criterion {criterion!r}. Choose from: {', '.join(CRITERIA)}.")
    combine, symmetries, default = CRITERIA[criterion]
    parts, left_out = gather(
        task,
        default if candidates is None else candidates,
        symmetries=symmetries,
        optional=candidates is None,
        learner=learner,
        purify=purify,
        most_fits=candidate_fits,
    )
    remark = f'The criterion "{criterion}" chooses among {quoted(parts)}, as part of the score.'
    return combine(task, parts).replace(left_out=left_out, remarks=(remark,))
