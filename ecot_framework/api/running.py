"""Run a planned test: from rows to scores, from scores to evidence, and from evidence to a result."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.findings import findings
from ecot_framework.api.procedures import combine
from ecot_framework.api.result import Result, of_a_procedure
from ecot_framework.calibration.evidence import Evidence, NullShares, evidence_from
from ecot_framework.calibration.joint_score import joint_scores_of, rankings_of
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.problem import Problem
from ecot_framework.calibration.problem_from_rows import anonymous_rows, make_problem
from ecot_framework.calibration.ranks import Groups, Scores
from ecot_framework.calibration.users_order import (
    are_pairs,
    pairs_in_users_order,
    scores_in_users_order,
    shares_in_users_order,
    with_test_rows_at,
)
from ecot_framework.calibration.weights import effective_size
from ecot_framework.data.inputs import Data
from ecot_framework.data.order.anonymous import AnonymousRows, Stream
from ecot_framework.errors import InputError, NanScores, PluginError, blamed
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import Array, unsorted
from ecot_framework.numerics.compute import setting
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import tasks_of_runs, tester_of, with_advice
from ecot_framework.planning.rates import rate_of
from ecot_framework.planning.task import Task
from ecot_framework.reasons.explainer import Explainer
from ecot_framework.reasons.tested import Run
from ecot_framework.registry.entries import Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Procedure, all_builders, uses_alpha
from ecot_framework.scoring.fitting import ANONYMOUS


def run(task: Task, plan: Plan, data: Data, seed: int) -> Result:
    """Carry out the plan that was made for a resolved task. With clusters, the result has an entry for each cluster."""
    if isinstance(task.builder, Procedure):
        return _run_a_procedure(task, plan, data, seed)
    if not task.n_test:
        nothing = SharedScores(np.zeros(0), np.zeros(0))
        return conclude(task, plan, rank(task, plan, nothing), (seed, 0))
    rows, origin = anonymous_rows(task, data, seed)
    try:
        return _run_a_score(task, plan, data, rows, origin)
    except NanScores as error:
        if error.batch != ANONYMOUS:
            raise
        raise InputError(
            f"{error.source} gave NaN scores for {data.locate_units(origin[error.rows])}. Duplicate rows or constant "
            "columns are the usual cause: use a learner that copes with them."
        ) from None


def _run_a_score(task: Task, plan: Plan, data: Data, rows: AnonymousRows, origin: Array) -> Result:
    builder, problem = task.builder, make_problem(task, data, rows, origin)
    if len(problem.calibration) != plan.n_calibration:  # The plan could only estimate how many of them are nulls.
        plan = with_advice(attrs.evolve(plan, n_calibration=len(problem.calibration)), tester_of(task, plan))
    has_parts_that_share_fits = len(all_builders(builder)) > 1
    with setting(reuse.store, {} if has_parts_that_share_fits else None):
        scores = problem.scores(catalogue().get("calibrator", plan.calibrator))
        shares = builder.null_proportion.estimate(problem, scores) if builder.null_proportion else None

    places = _places_of_test_rows(origin, problem.test)
    evidence = _evidence_for_the_tester(task, plan, problem, scores, shares, places)
    side = rows.side_by_position.at(problem.test[places])
    evidence = attrs.evolve(evidence, side=side if isinstance(evidence.order, slice) else side.at(np.argsort(places)))
    # Scores that give no p-values may be pairs, say, and then do not follow the order of the calibration rows.
    has_its_own_layout = bool(plan.guarantee and plan.figures.why_no_p_values)
    is_null = rows.labels[problem.calibration] == 0 if builder.label_integrated else slice(None)
    joints, choices = joint_scores_of(scores, is_null, places), evidence.ranks.selected
    has_chosen_a_part = choices is not None and len(evidence.ranks.candidates) == len(builder.parts)
    kept = Run(
        plan=plan,
        problem=problem,
        origin=origin,
        choices=choices[evidence.order] if has_chosen_a_part and choices is not None else None,
    )
    return conclude(
        task,
        plan,
        evidence,
        (rows.seed, rows.digest),
        problem.notes,
        joint=next(iter(joints), None),
        further_joints=joints[1:],
        rankings=None
        if has_its_own_layout
        else rankings_of(scores, is_null, origin[problem.calibration], problem.groups),
        group_names=data.side.group_names,
        side=side,
        explainer=Explainer((kept,), data),
    )


def _places_of_test_rows(origin: Array, test: Array) -> Array:
    """For each of the user's test rows, its place among the positions `test`."""
    first_test_row = len(origin) - len(test)
    return unsorted(np.arange(len(test)), origin[test] - first_test_row)


def _reads_the_scores_itself(tester: Tester) -> bool:
    """Whether a tester needs a plugin's own kind of evidence, and so may rely on how its scores are laid out."""
    installed = catalogue()
    kind = installed.get("evidence kind", tester.needs)
    return installed.sources["evidence kind", kind.name] not in installed.bundled and not kind.follows_from


def _evidence_for_the_tester(
    task: Task, plan: Plan, problem: Problem, scores: Scores, shares: NullShares | None, places: Array
) -> Evidence:
    """The evidence with the test rows in the user's order, unless that could mislead a tester that reads the scores."""
    weights, groups = problem.weights, problem.groups
    if are_pairs(scores, places) and not (weights or groups or shares):
        scores = pairs_in_users_order(scores, places)
    elif not _reads_the_scores_itself(tester_of(task, plan)):
        scores = scores_in_users_order(scores, places)
    else:
        return attrs.evolve(rank(task, plan, scores, shares=shares, weights=weights, groups=groups), order=places)
    evidence = rank(
        task,
        plan,
        scores,
        shares=shares_in_users_order(shares, places),
        weights=with_test_rows_at(weights, places),
        groups=with_test_rows_at(groups, places),
    )
    return attrs.evolve(evidence, anonymous_places=places)


def rank(task: Task, plan: Plan, scores: Scores, **sides: Any) -> Evidence:
    """Rank a calibrator's scores into the evidence that the plan's tester needs, and check what they gave.

    `sides` are the `shares`, `weights` and `groups` of the rows, where there are any.
    """
    kind = catalogue().get("evidence kind", tester_of(task, plan).needs)
    with blamed(f"The calibrator {plan.calibrator}"):
        evidence = evidence_from(scores, task.alpha, kind, n_calibration=plan.n_calibration, **sides)
    tail, total = evidence.ranks.tail, evidence.ranks.total
    if tail.shape != (task.n_test,):
        raise PluginError(f"The calibrator {plan.calibrator} gave {len(tail)} p-values for {task.n_test} test rows.")
    if task.n_test and (evidence.weights or evidence.groups) and isinstance(total, int):
        ignored = "weights" if evidence.weights else "groups"
        raise InputError(
            f"The calibrator {plan.calibrator} does not combine with {ignored}: its scores rank the rows without them. "
            f"Use another calibrator, or test without {ignored}."
        )
    if type(scores) is SharedScores and task.n_test:  # A calibrator need not use every calibration row.
        return attrs.evolve(evidence, n_calibration=len(scores.calibration))
    return evidence


def conclude(
    task: Task,
    plan: Plan,
    evidence: Evidence,
    seed: tuple[int, int],
    notes: Mapping[str, Any] | None = None,
    **fields: Any,
) -> Result:
    """Run the tester on a score's evidence, and make the result.

    Args:
        task: The resolved task.
        plan: Its plan.
        evidence: What `rank` gave.
        seed: The test's seed, and the digest of its pool.
        notes: What the builder has reported.
        **fields: Further arguments of `Result`, which do not depend on the level.
    """
    weights, groups = evidence.weights, evidence.groups
    holds_at_any_level = evidence.scores.reusable and not uses_alpha(task.builder)
    return Result(
        **findings(plan, evidence, tester_of(task, plan), seed, notes or {}, keep=holds_at_any_level),
        error_rate=rate_of(task.settings),
        effective_sample_size=effective_size(weights.calibration, plan.alpha) if weights else None,
        groups=Groups(groups.calibration, groups.test[evidence.order]) if groups else None,
        **fields,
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
    return of_a_procedure(plan, evidence, tester_of(task, plan), rate_of(task.settings), seed)
