"""Compare a calibrator with the p-values that a fit under every permutation gives."""

import itertools
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from ecot_framework.api.from_scores import GIVEN_SCORES
from ecot_framework.api.reading import read
from ecot_framework.audit.findings import Finding, not_checked
from ecot_framework.audit.inputs.side import AuditSide
from ecot_framework.audit.judging.watchdog import tick
from ecot_framework.calibration.calibrating import anonymous_problem
from ecot_framework.calibration.evidence import evidence_from
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.problem import Problem
from ecot_framework.errors import EcotError, NoSideData, blamed
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.options import method
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_data
from ecot_framework.planning.support import validity_of
from ecot_framework.registry.entries import Calibrator
from ecot_framework.registry.plugins import catalogue, methods
from ecot_framework.scoring.builder import Builder, ScoreBuilder
from ecot_framework.scoring.localized import Localized
from ecot_framework.symmetry.views import View

_ALPHA = Fraction(3, 5)
_NOT_BH = 'It yields "positive-dependence", but BH differs from conditional calibration here. Drop that claim.'
_FIX = "In the permutation p-value, p_j counts j itself and every tie, and R_j ranks the other test rows among C + j."
# For each symmetry, a number that has that symmetry and no more.
_CENTRES: dict[str, Callable[[View], Any]] = {
    "fixed": lambda view: 1,
    "joint": lambda view: view.pool.sum(),
    "jackknife": lambda view: view.pool.sum(),
    "calibration": lambda view: view.pool.sum() + 3 * view.others.sum(),
    "set": lambda view: view.calibration.sum() + 2 * view.point.sum(),
    "none": lambda view: view.calibration[:, 0] @ np.arange(len(view.calibration)) + view.point.sum(),
}


def _away(centre: Any, rows: Array) -> Array:
    return np.asarray(abs(rows[:, 0] - centre % 7))


def _probes(symmetry: str) -> Iterator[Builder]:
    """Scores that have a bundled symmetry and no more. For a plugin's own symmetry there are none."""
    if symmetry not in _CENTRES:
        return
    plain = ScoreBuilder(
        function=lambda view, rng: partial(_away, _CENTRES[symmetry](view)), name="probe", symmetry=symmetry
    )
    yield plain
    if symmetry == "jackknife":
        yield plain.replace(shortcut=lambda: lambda view, rng: _away(view.pool.sum() - view.pool[:, 0], view.pool))
    if symmetry == "calibration":
        local = Localized(np.asarray, lambda pool, batch: _away(pool.sum(), batch))
        yield plain.replace(function=lambda view, rng: local, fit_once="joint")


def _bh_count(p_values: list[Fraction]) -> int:
    return max((r for r, p in enumerate(sorted(p_values), 1) if p <= _ALPHA * r / len(p_values)), default=0)


def _share_at_or_above(score: float, reference: list[tuple[float, Fraction]]) -> Fraction:
    """`reference` holds scores with their weights."""
    at_or_above = sum((weight for other, weight in reference if other >= score), Fraction(0))
    return at_or_above / sum(weight for _, weight in reference)


def brute_force(problem: Problem, *, jackknife: bool) -> tuple[list[Fraction], list[int]]:
    """Each p_j and |R_j|, in exact fractions, from a fit under every order of C + j.

    With `jackknife`, R_j ranks each other row's own score and not its median, as in Section A.5 of the paper.
    """
    rows, weights = np.append(problem.calibration, problem.test), problem.weights
    values = np.append(weights.calibration, weights.test) if weights else np.ones(len(rows))
    weight_of = dict(zip(rows, map(Fraction, values), strict=True))
    test_scores = np.array([problem.fit(row).at(np.array([row]))[0] for row in problem.test])
    p_values, sizes = [], []
    for j, row in enumerate(problem.test):
        others = np.delete(problem.test, j)
        orders = list(itertools.permutations([*problem.calibration, row]))
        # A line for each order: the score of the row in j's place, and then those of the other test rows.
        table = np.array([problem.fit(last, np.array(rest)).at(np.append(last, others)) for *rest, last in orders])
        reference = [(line[0], weight_of[order[-1]]) for line, order in zip(table, orders, strict=True)]
        other_scores = np.delete(test_scores, j) if jackknife else np.median(table[:, 1:], axis=0)
        p_values.append(_share_at_or_above(test_scores[j], reference))
        sizes.append(_bh_count([Fraction(0), *(_share_at_or_above(score, reference) for score in other_scores)]))
    return p_values, sizes


def _difference(calibrator: Calibrator, problem: Problem) -> str | None:
    tick()
    try:
        scores = problem.scores(calibrator)
        kind = catalogue().get("evidence kind", "conditional")
        with blamed(f"The calibrator {calibrator.name}"):
            evidence = evidence_from(scores, _ALPHA, kind, weights=problem.weights)
    except NoSideData:
        raise  # The audit supplies them, and starts again.
    except EcotError as error:
        return str(error)
    jackknife = problem.builder.symmetry == "jackknife" and isinstance(scores, SharedScores)
    p_values, sizes = brute_force(problem, jackknife=jackknife)
    if (
        validity_of(calibrator, problem.builder).raised_by
        and (evidence.p_values >= np.array(p_values, float) - 1e-12).all()
    ):
        return None
    if evidence.p_values.shape != (len(sizes),) or not np.allclose(evidence.p_values, np.array(p_values, float)):
        return (
            f"Its p-values are {evidence.p_values.round(3).tolist()}, and the oracle's {', '.join(map(str, p_values))}."
        )
    initial = [p <= _ALPHA * size / len(sizes) for p, size in zip(p_values, sizes, strict=True)]
    if evidence.initial.tolist() != initial or (evidence.sizes != sizes)[initial].any():
        return f"Its sizes |R_j| are {evidence.sizes.tolist()}, and the oracle's {sizes}."
    claims_bh = "positive-dependence" in calibrator.yields and not problem.weights
    if claims_bh and (evidence.bh().tolist() != initial or (np.array(sizes)[initial] != sum(initial)).any()):
        return _NOT_BH
    return None


def _problems(
    calibrator: Calibrator, builder: Builder, count: int, seed: int, side: AuditSide
) -> Iterator[tuple[Problem, str]]:
    """Problems that the calibrator takes, the smallest first, and what to show of each."""
    rng = np.random.default_rng(seed)
    for k in range(count):
        null, test = (rng.integers(7, size=size).tolist() for size in (1 + 3 * k // count, 1 + 4 * k // count))
        non_null = [8, 9] if builder.name != "probe" else []
        sizes = {"null": len(null), "non_null": len(non_null), "test": len(test)}
        data = read(GIVEN_SCORES, test, null, non_null, side=side.draw(sizes, [seed, k]))
        weights = (lambda rows: 2.0 ** (rows[:, 0] % 3)) if k % 3 == 2 and builder.name == "probe" else None
        try:
            task = resolve_task(task_for_data(builder, data, _ALPHA), weights=weights)
            plan = make_plan(task)
        except EcotError:
            continue
        if plan.runs or plan.symmetry not in calibrator.symmetries:
            continue
        validity = validity_of(calibrator, task.builder)
        if validity.refuses(task) or (weights and not validity.weights):
            continue
        example = f"null={null}, test={test}, alpha=0.6{', weights 2 ** (x % 3)' if weights else ''}"
        problem = anonymous_problem(task, data, seed).problem
        yield problem, f'{example}, with the "{plan.symmetry}" score {builder.name}'


def compared(calibrator: Calibrator, symmetry: str, count: int, seed: int, side: AuditSide) -> Finding:
    """A difference is only advice, since a valid calibrator may well compute another p-value."""
    raised_by = catalogue().validity(calibrator, symmetry).raised_by
    probes = [method(probe, **raised_by) for probe in _probes(symmetry)]
    problems = [each for probe in probes for each in _problems(calibrator, probe, count, seed, side)]
    # A calibrator for one family of methods refuses the probes, so the first installed method that it takes serves.
    for builder in methods().values():
        problems = problems or list(_problems(calibrator, builder, min(count, 6), seed, side))
    if not problems:
        return not_checked("it takes no method at these sizes")
    for problem, example in problems:
        if message := _difference(calibrator, problem):
            if message == _NOT_BH:
                return Finding("failed", message, example, "Only one score for all test rows is known to allow BH.")
            return Finding(
                "advice", f"{message} So its proof cannot be that of the permutation p-value.", example, _FIX
            )
    return Finding("passed", f"({len(problems)} problems, {'never below it' if raised_by else 'exactly'})")
