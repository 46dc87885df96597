"""The steps of a planned test: `calibrate`, `rank`, `decide` and `make_result`.

Every entry point takes them in that order. A procedure's scores are the results of its runs, and to rank them is to
combine them.
"""

import attrs

from ecot_framework.api.figures import figures_of
from ecot_framework.api.procedures import CombinedEvidence, Runs, combine
from ecot_framework.api.result import Result, inherited_from, seed_of
from ecot_framework.calibration.calibrating import Calibrated, calibrate_a_score, naming_rows
from ecot_framework.calibration.evidence import Evidence, evidence_from
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.ranks import Groups
from ecot_framework.calibration.weights import effective_size
from ecot_framework.data.inputs import Data
from ecot_framework.data.order.anonymous import Stream
from ecot_framework.decision.deciding import decide
from ecot_framework.errors import InputError, PluginError, blamed
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.figures import needs_merged_p_values
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import tasks_of_runs, tester_of, with_advice
from ecot_framework.planning.rates import rate_of
from ecot_framework.planning.task import Task
from ecot_framework.reasons.explainer import Explainer
from ecot_framework.reasons.tested import Run
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Procedure, uses_alpha


def run(task: Task, plan: Plan, data: Data, seed: int) -> Result:
    """All four steps. With clusters, the result has an entry for each cluster."""
    calibrated = calibrate(task, plan, data, seed)
    evidence = rank(task, plan, calibrated)
    rejected = decide(plan, tester_of(task, plan), evidence, calibrated.seed)
    return make_result(task, plan, calibrated, evidence, rejected)


def calibrate(task: Task, plan: Plan, data: Data, seed: int) -> Calibrated | Runs:
    """Score the rows. Each run of a procedure gets all of them, and a seed of its own."""
    if not isinstance(task.builder, Procedure):
        return calibrate_a_score(task, plan, data, seed)
    seeds = Stream.RUNS.of(seed).integers(2**63, size=len(plan.runs)).tolist()
    results = []
    for task_of_run, plan_of_run, seed_of_run in zip(tasks_of_runs(task), plan.runs, seeds, strict=True):
        results.append(run(task_of_run, plan_of_run, data, seed_of_run))
    return Runs(tuple(results), seed=(seed, sum(seed_of(result)[1] for result in results)))


def rank(task: Task, plan: Plan, calibrated: Calibrated | Runs) -> Evidence | CombinedEvidence:
    """Turn the scores into the kind of evidence that the plan's tester needs, and check what they gave."""
    if isinstance(calibrated, Runs):
        yields = catalogue().get("evidence kind", task.builder.yields)
        is_merged = needs_merged_p_values(plan.runs, yields, is_fdr=plan.controls_fdr)
        return combine(task.builder, calibrated.results, yields, plan.alpha, calibrated.seed[0], is_merged=is_merged)

    kind = catalogue().get("evidence kind", tester_of(task, plan).needs)
    scores, weights, groups = calibrated.scores, calibrated.weights, calibrated.groups
    # A calibrator need not use every calibration row.
    n = len(scores.calibration) if type(scores) is SharedScores and task.n_test else calibrated.n_calibration
    with naming_rows(calibrated.source), blamed(f"The calibrator {plan.calibrator}"):
        evidence = evidence_from(
            scores, task.alpha, kind, shares=calibrated.shares, weights=weights, groups=groups, n_calibration=n
        )
    tail, total = evidence.ranks.tail, evidence.ranks.total
    if tail.shape != (task.n_test,):
        raise PluginError(f"The calibrator {plan.calibrator} gave {len(tail)} p-values for {task.n_test} test rows.")
    if task.n_test and (weights or groups) and isinstance(total, int):
        ignored = "weights" if weights else "groups"
        raise InputError(
            f"The calibrator {plan.calibrator} does not combine with {ignored}: its scores rank the rows without them. "
            f"Use another calibrator, or test without {ignored}."
        )
    rows = {name: getattr(calibrated, name) for name in ("side", "anonymous_places", "order", "labelled", "auxiliary")}
    return attrs.evolve(evidence, **rows)


def make_result(
    task: Task, plan: Plan, calibrated: Calibrated | Runs, evidence: Evidence | CombinedEvidence, rejected: Array
) -> Result:
    """Keep the findings, with what the result needs to give its bounds, its reasons and another level when asked."""
    tester, rate, seed = tester_of(task, plan), rate_of(task.settings), calibrated.seed
    if_needed = task if plan.bound_rule.excess or callable(tester.excess) else None
    if isinstance(calibrated, Runs):
        figures = figures_of(plan, tester, evidence, rejected, {}, keep=calibrated.hold_at_any_level(task.builder))
        inherited = inherited_from(calibrated.results)
        return Result(rejected=rejected, plan=plan, error_rate=rate, seed=seed, task=if_needed, **figures, **inherited)

    if calibrated.n_calibration != plan.n_calibration:  # The plan could only estimate how many of them are nulls.
        plan = with_advice(attrs.evolve(plan, n_calibration=calibrated.n_calibration), tester)
    holds_at_any_level = calibrated.scores.reusable and not uses_alpha(task.builder)
    figures = figures_of(plan, tester, evidence, rejected, calibrated.notes, keep=holds_at_any_level)
    weights, groups, source = calibrated.weights, calibrated.groups, calibrated.source
    explainer = None
    if source:
        explainer = Explainer((Run(plan, source, figures["choices"], figures["candidates"]),), source.data)
    return Result(
        rejected=rejected,
        plan=plan,
        error_rate=rate,
        seed=seed,
        task=if_needed,
        effective_sample_size=effective_size(weights.calibration, plan.alpha) if weights else None,
        groups=Groups(groups.calibration, groups.test[calibrated.order]) if groups else None,
        group_names=source.data.side.group_names if source else (),
        side=calibrated.side.at(calibrated.order),
        joint=next(iter(calibrated.joints), None),
        further_joints=calibrated.joints[1:],
        rankings=calibrated.rankings,
        explainer=explainer,
        **figures,
    )
