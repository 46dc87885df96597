"""Run a planned test: from rows to scores, from scores to evidence, and from evidence to a result."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.findings import findings
from ecot_framework.api.procedures import combine
from ecot_framework.api.result import Result, of_a_procedure
from ecot_framework.calibration.evidence import Evidence, NullShares, evidence_from
from ecot_framework.calibration.joint_score import joint_score_of, rankings_of
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.problem_from_rows import anonymous_rows, make_problem
from ecot_framework.calibration.ranks import Groups, Scores, Weights
from ecot_framework.calibration.weights import effective_size
from ecot_framework.data.anonymous import Stream
from ecot_framework.data.inputs import Data
from ecot_framework.errors import InputError, NanScores, PluginError, blamed
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import NO_ROWS, Array
from ecot_framework.numerics.compute import setting
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import tasks_of_runs
from ecot_framework.planning.task import Task
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Procedure, all_builders, uses_alpha
from ecot_framework.scoring.fitting import ANONYMOUS


def run(task: Task, plan: Plan, data: Data, seed: int) -> Result:
    """Carry out the plan that was made for a resolved task."""
    if isinstance(task.builder, Procedure):
        return _run_a_procedure(task, plan, data, seed)
    if not task.n_test:
        nothing = SharedScores(np.zeros(0), np.zeros(0))
        return conclude(task, plan, rank(task, plan, nothing), (seed, 0), calibration_rows=NO_ROWS)
    return _run_a_score(task, plan, data, seed)


def _run_a_score(task: Task, plan: Plan, data: Data, seed: int) -> Result:
    builder = task.builder
    rows, origin = anonymous_rows(task, data, seed)
    problem = make_problem(task, data, rows, origin)
    has_parts_that_share_fits = len(all_builders(builder)) > 1
    try:
        with setting(reuse.store, {} if has_parts_that_share_fits else None):
            scores = problem.scores(catalogue().get("calibrator", plan.calibrator))
            shares = builder.null_proportion.estimate(problem, scores) if builder.null_proportion else None
        evidence = rank(task, plan, scores, shares=shares, weights=problem.weights, groups=problem.groups)
        return conclude(
            task,
            plan,
            attrs.evolve(evidence, order=_users_order(origin, problem.test)),
            (seed, rows.digest),
            calibration_rows=origin[problem.calibration],
            is_null=rows.labels[problem.calibration] == 0 if builder.label_integrated else slice(None),
            notes=problem.notes,
            group_names=data.side.group_names,
        )
    except NanScores as error:
        if error.batch != ANONYMOUS:
            raise
        raise InputError(
            f"{error.source} gave NaN scores for {data.locate(origin[error.rows])}. Duplicate rows or constant columns "
            "are the usual cause: use a learner that copes with them."
        ) from None


def _users_order(origin: Array, test: Array) -> Array:
    """For each of the user's test rows, its place among the positions `test`."""
    order = np.empty(len(test), np.intp)
    first_test_row = len(origin) - len(test)
    order[origin[test] - first_test_row] = np.arange(len(test))
    return order


def rank(
    task: Task,
    plan: Plan,
    scores: Scores,
    *,
    shares: NullShares | None = None,
    weights: Weights | None = None,
    groups: Groups | None = None,
) -> Evidence:
    """Rank a calibrator's scores into the evidence that the plan's tester needs, and check what they gave."""
    kind = catalogue().get("evidence kind", catalogue().get("tester", plan.tester).needs)
    with blamed(f"The calibrator {plan.calibrator}"):
        evidence = evidence_from(scores, task.alpha, kind, shares=shares, weights=weights, groups=groups)
    tail, total = evidence.ranks.tail, evidence.ranks.total
    if tail.shape != (task.n_test,):
        raise PluginError(f"The calibrator {plan.calibrator} gave {len(tail)} p-values for {task.n_test} test rows.")
    if task.n_test and (weights or groups) and isinstance(total, int):
        ignored = "weights" if weights else "groups"
        raise InputError(
            f"The calibrator {plan.calibrator} does not combine with {ignored}: its scores rank the rows without them. "
            f"Use another calibrator, or test without {ignored}."
        )
    return evidence


def conclude(
    task: Task,
    plan: Plan,
    evidence: Evidence,
    seed: tuple[int, int],
    *,
    calibration_rows: Array,
    is_null: Array | slice = slice(None),
    notes: Mapping[str, Any] | None = None,
    **labels: Any,
) -> Result:
    """Run the tester on a score's evidence, and make the result.

    Args:
        task: The resolved task.
        plan: Its plan.
        evidence: What `rank` gave.
        seed: The test's seed, and the digest of its pool.
        calibration_rows: Each calibration row's position among the labelled rows as they were passed.
        is_null: Which calibration rows are nulls. All are, unless the score is label-integrated.
        notes: What the builder has reported.
        **labels: The arguments of `Result` by which the user knows the rows and the groups.
    """
    scores, weights, groups, order = evidence.scores, evidence.weights, evidence.groups, evidence.order
    holds_at_any_level = scores.reusable and not uses_alpha(task.builder)
    tester = catalogue().get("tester", plan.tester)
    return Result(
        **findings(plan, evidence, tester, seed, notes or {}, keep=holds_at_any_level),
        effective_sample_size=effective_size(weights.calibration, plan.alpha) if weights else None,
        groups=Groups(groups.calibration, groups.test[order]) if groups else None,
        joint=joint_score_of(scores, is_null, order),
        rankings=rankings_of(scores, is_null, calibration_rows, groups),
        **labels,
    )


def _run_a_procedure(task: Task, plan: Plan, data: Data, seed: int) -> Result:
    """Each run gets all the rows, and a seed of its own."""
    procedure: Procedure = task.builder
    seeds = Stream.RUNS.of(seed).integers(2**63, size=len(plan.runs)).tolist()
    runs = [
        run(task_of_run, plan_of_run, data, seed_of_run)
        for task_of_run, plan_of_run, seed_of_run in zip(tasks_of_runs(task), plan.runs, seeds, strict=True)
    ]
    evidence = combine(procedure, runs, catalogue().get("evidence kind", procedure.yields), plan.alpha, seed)
    return of_a_procedure(plan, evidence, catalogue().get("tester", plan.tester), seed)
