"""The step `plan`: from a method and the sizes of a test, first `resolve_task`, and then `make_plan`."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.inputs import Data
from ecot_framework.data.side_data.clusters import NO_RESPONSE, Clusters
from ecot_framework.data.side_data.side import LOSSES, ROW_CLUSTERS, THRESHOLDS, SideData
from ecot_framework.errors import InputError, NoSideData, counted
from ecot_framework.numerics.levels import as_fraction
from ecot_framework.planning import assumptions, bounding, figures, labelled, nesting
from ecot_framework.planning.choosing import choose_calibrator, choose_tester
from ecot_framework.planning.options import method
from ecot_framework.planning.plan import Bound, Figures, Guarantee, Plan
from ecot_framework.planning.rates import (
    any_level,
    check_level,
    fewest_findings,
    for_rate,
    holds_out_labelled,
    rate_of,
    tester,
)
from ecot_framework.planning.resolution import Departure, advice, departures_of
from ecot_framework.planning.settings import check_settings, chosen_settings, settings_of
from ecot_framework.planning.support import E_VALUES_BY_ROW, ONLY_THE_SUM, check_null_proportion, validity_of
from ecot_framework.planning.task import Task, calibrates_on_nulls_alone, for_method, rests_on_random_labels
from ecot_framework.registry.entries import FDR, MEAN_LOSS, Assumption, EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import (
    Builder,
    Procedure,
    ScoreBuilder,
    all_score_builders,
)
from ecot_framework.scoring.describing import as_typed

# The settings of a procedure that hold for each of its runs.
_PASSED_ON_TO_RUNS = ("weights", "reduction", "calibrator", "pruning", "allow_invalid")
# An infinite budget of fits is stored as this.
_LARGEST_BUDGET = 10**40


def task_for_sizes(builder: Builder, sizes: Sequence[int], alpha: float | Fraction, **traits: Any) -> Task:
    """The task for so many null, non-null and test rows. `traits` are further attributes of a `Task`."""
    n_null, n_non_null, n_test = sizes
    level = any_level(alpha)
    return Task(builder=builder, n_null=n_null, n_non_null=n_non_null, n_test=n_test, alpha=level, **traits)


def task_for_side(
    builder: Builder, sizes: Sequence[int], side: SideData, clusters: Clusters | None, alpha: float | Fraction
) -> Task:
    """The task for so many rows with these side data. It takes the data's kinds, and none of their values."""
    groups, thresholds = side.groups, side.get(THRESHOLDS)
    if clusters:
        sizes = clusters.sizes
        groups = None if groups is None else groups[clusters.first_rows]
    largest_group = None
    if groups is not None:
        of_labelled = groups[: sum(sizes[:2])]
        largest_group = int(np.bincount(of_labelled[of_labelled >= 0]).max())
    return task_for_sizes(
        builder,
        sizes,
        alpha,
        largest_group=largest_group,
        clustered=clusters is not None,
        side=side.kinds,
        has_response=thresholds is not None,
        thresholds_vary=thresholds is not None and bool(np.ptp(thresholds)),
        has_losses=LOSSES in side.columns,
        rows_in_clusters=ROW_CLUSTERS in side.columns,
    )


def task_for_data(builder: Builder, data: Data, alpha: float | Fraction) -> Task:
    """The task for these rows."""
    task = task_for_side(builder, data.sizes, data.side, data.clusters, alpha)
    auxiliary = {name: len(rows) for name, rows in data.auxiliary.items()}
    return attrs.evolve(task, auxiliary=auxiliary, is_a_log=data.is_a_log) if auxiliary or data.is_a_log else task


def resolve_task(task: Task, **arguments: Any) -> Task:
    """The task with its builder resolved and its settings filled in. The `arguments` of the call are settings."""
    settings = settings_of(task.builder, **arguments)
    task = attrs.evolve(
        for_method(task, task.builder, **arguments),
        settings=settings,
        weighted=settings.weights is not None,
        estimated_weights=settings.estimates_weights,
        trained_embedding=task.trained_embedding or settings.has_trained_embedding,
    )
    if task.has_response and task.clustered:
        raise InputError(NO_RESPONSE)
    if task.weighted and task.clustered:
        raise InputError(
            "weights do not combine with clusters, since the rows' weights do not give the density ratio of a whole "
            "cluster. Combine each cluster's rows into one, and weigh those."
        )
    builder = task.resolve(task.builder)
    settings = settings_of(builder, **arguments)
    as_resolved = for_method(task, builder, **arguments)
    rate = as_resolved.error_rate
    if as_resolved.holds_out_labelled and not task.holds_out_labelled and settings.tester is not None:
        # A composition has brought a tester that needs another split of the labelled rows.
        return resolve_task(task, **{**arguments, "tester": settings.tester})
    if rate.label != task.error_rate.label:
        # A composition has brought an error rate of its own, and must be built again for it.
        return resolve_task(task, **{**arguments, "error_rate": rate})
    check_level(task.alpha, rate)
    labelled.check_losses(task)
    if not task.weighted and settings.weights is not None:
        # A composition has brought weights of its own, and must be built again now that it has them.
        return resolve_task(task, **{**arguments, "weights": settings.weights})
    if not task.weighted and nesting.runs_have_weights(builder):
        task = attrs.evolve(task, weighted=True)
        builder = task.resolve(task.builder)
    nesting.check_shared_encoding(task.builder, builder)
    check_settings(settings, builder)
    return attrs.evolve(task, builder=builder, settings=settings)


def _task_of_run(task: Task, settings: dict[str, Any]) -> Task:
    """A run's findings control the FDR, unless it asks for another rate or is itself a procedure for the whole's."""
    asks_for_a_rate = chosen_settings(task.builder).keys() & {"error_rate", "tester"}
    if isinstance(task.builder, Procedure) and not asks_for_a_rate:
        settings = {**settings, "error_rate": task.error_rate}
    return resolve_task(task, **settings)


def tasks_of_runs(task: Task) -> list[Task]:
    """For a resolved procedure, the resolved task of each run. A method that is run many times has one task."""
    procedure: Procedure = task.builder
    passed_on = {name: getattr(task.settings, name) for name in _PASSED_ON_TO_RUNS}
    inner = attrs.evolve(task, alpha=task.alpha * procedure.level)
    tasks = {run: _task_of_run(attrs.evolve(inner, builder=run), passed_on) for run in set(procedure.parts)}
    return [tasks[run] for run in procedure.parts]


def make_plan(task: Task) -> Plan:
    """The plan for a resolved task. One with no guarantee is refused, unless the settings allow it."""
    return _plan_for_a_procedure(task) if isinstance(task.builder, Procedure) else _plan_for_a_score(task)


def _assumed(task: Task, own: Sequence[Assumption]) -> list[Assumption]:
    """The method's assumptions and the tester's `own`, less any that is replaced. Those that replace come first."""
    together = list(dict.fromkeys([*assumptions.of_a_method(task), *own]))
    replaced = assumptions.replaced_by(together)
    return sorted((each for each in together if each not in replaced), key=lambda each: not each.replaces)


def _flaw(task: Task, chosen: Tester, objection: str | None) -> str | None:
    """Why the plan has no guarantee, if it has none. That is refused unless the settings allow it."""
    flaw = nesting.flaw_of(task.builder)
    if objection and not flaw:
        flaw = f"the tester {chosen.name} is not valid here, as {objection}"
    if flaw and not task.settings.allow_invalid:
        raise InputError(
            f"{task.builder.label} would have no guarantee: {flaw}. Drop that choice, or pass allow_invalid=True to "
            "run it all the same."
        )
    return flaw


def _guarantee(flaw: str | None, *, is_approximate: bool) -> Guarantee:
    if flaw:
        return Guarantee.NONE
    return Guarantee.APPROXIMATE if is_approximate else Guarantee.FINITE_SAMPLE


def _tester_and_fields(
    task: Task, source: str, yields: Sequence[str], offered: Figures, bound: Bound
) -> tuple[Tester, dict[str, Any]]:
    """The tester, and the fields of the plan that a score and a procedure fill in alike.

    Args:
        task: The resolved task.
        source: The calibrator or the procedure, as a message names it.
        yields: The kinds of evidence that it gives.
        offered: The figures that it gives.
        bound: The bound on the error rate.
    """
    settings, rate = task.settings, rate_of(task.settings)
    chosen, objections = choose_tester(task, settings, source, yields)
    catalogue().get("evidence kind", chosen.needs)  # This refuses a kind that no plugin defines.
    flaw = _flaw(task, chosen, objections.pop(chosen.name))
    if_valid = "valid, but not preferred" if settings.tester is None else f'tester="{chosen.name}" was asked for'
    other_valid_testers = [tester(name) for name, objection in objections.items() if not objection]
    offers = [other.for_few_rows for other in other_valid_testers if other.for_few_rows]
    own = assumptions.of_a_tester(chosen)
    assumed = _assumed(task, own)
    in_its_place = {each.name for each in assumptions.replaced_by(own)} & assumptions.USUAL
    labelled.check_clusters(task, chosen, in_its_place)
    of_ranks = figures.why_ranks_fail(bound, is_replaced=bool(in_its_place))
    bound = bounding.after_a_tester(
        bound, task, rate, chosen, [each for each in own if each not in assumptions.of_a_method(task)]
    )
    departures = departures_of(chosen, is_for_fdr=rate.name == FDR.name, reads_labelled=task.holds_out_labelled)
    return chosen, {
        "method": task.builder.label,
        "tester": chosen.name,
        "tester_options": as_typed(chosen.options),
        "pruning": settings.pruning,
        "is_pruned": chosen.prunes,
        "max_fits": int(min(settings.max_fits, _LARGEST_BUDGET)),
        "error_rate": rate.label,
        "rate_name": rate.short_name,
        "rate_statement": rate.in_words,
        "bound_rule": bound,
        "guarantee": _guarantee(flaw, is_approximate=any(assumption.approximate for assumption in assumed)),
        "alpha": float(task.alpha),
        "n_test": task.n_test,
        "assumptions": tuple(assumption.statement for assumption in assumed),
        "own_assumptions": tuple(each.statement for each in assumed if each in own or each.replaces),
        "replaces_the_usual": any(each.replaces for each in assumed)
        and assumptions.USUAL.isdisjoint(each.name for each in assumed),
        "holds_out_labelled": task.holds_out_labelled,
        "ruled_out": {f"tester {name}": objection or if_valid for name, objection in objections.items()},
        "left_out": dict(task.builder.left_out),
        "flaw": flaw,
        "figures": figures.after_testing(offered, task, chosen, rate, bound, flaw, of_ranks),
        "grouped": task.grouped,
        "clustered": task.clustered,
        "weighted": task.weighted,
        "for_few_rows": "" if chosen.for_few_rows else " ".join(offers),
        "departures": departures,
    }


def tester_of(task: Task, plan: Plan) -> Tester:
    """The tester that the plan for a task names, with its options."""
    named = plan.tester if task.settings.tester is None else task.settings.tester
    return for_rate(tester(named), rate_of(task.settings))


def with_advice(plan: Plan, chosen: Tester) -> Plan:
    """The plan with its tester's advice on the number of nulls, if the tester gives any."""
    if chosen.fewest_findings is None:
        return plan
    n, m = plan.n_calibration, max(plan.n_test, 1)
    fewest = partial(fewest_findings, chosen, m=m, alpha=as_fraction(plan.alpha))
    words = advice(fewest, n, m, plan.alpha, None if plan.controls_fdr else plan.rate_name)
    return attrs.evolve(plan, advice=words, has_too_few_nulls=fewest(n) > m)


def _work_beside_fits(task: Task) -> str:
    """A sentence on the time that ranking takes, where no single sort can serve all test rows."""
    builders = all_score_builders(task.builder)
    has_a_score_for_each_row = any(builder.symmetry == "calibration" and not builder.parts for builder in builders)
    complications = sum([has_a_score_for_each_row, task.weighted, task.grouped])
    if complications < 2:
        return ""
    return (
        f"Each of the {task.n_test:,} test rows is ranked on its own, so the time grows as m N log N: here up to "
        f"{task.n_test:,} sorts of {task.n_calibration + task.n_test:,} scores."
    )


def _plan_for_a_score(task: Task) -> Plan:
    builder: ScoreBuilder = task.builder
    check_null_proportion(task)
    calibrator, other_calibrators = choose_calibrator(task, task.settings)
    nesting.check_parts(task, calibrator)
    calibrators = nesting.all_calibrators(task, calibrator)
    offered = figures.of_a_score(task, calibrators)
    bound = bounding.of_a_score(task, rate_of(task.settings), [used for used, _ in calibrators], _assumed(task, ()))
    yields = [*calibrator.yields, *figures.kinds_from_p_values(offered)]
    chosen, fields = _tester_and_fields(task, f"the {calibrator.name} calibrator", yields, offered, bound)
    fields["ruled_out"] = {f"calibrator {name}": why for name, why in other_calibrators.items()} | fields["ruled_out"]

    fits, reasons = int(calibrator.fits(task)), [*builder.remarks, calibrator.why]
    if validity_of(calibrator, builder).raised_by and not bound.may_exceed_alpha:
        fields["departures"] += (Departure.RAISED,)
    if estimate := builder.null_proportion:
        reasons.append(estimate.why)
        fields["departures"] += (Departure.NULL_SHARE,)
        if estimate.auxiliary:
            fits += task.fits_together((builder, estimate.auxiliary)) - task.fits(builder)
    if task.holds_out_labelled:
        reasons.append("The labelled rows are split at random, and those that calibrate are scored without labels.")
    n_calibration = task.n_calibration
    if calibrates_on_nulls_alone(task):
        reasons.append("Only the nulls among the calibration rows are ranked, so each null row's p-value is valid.")
        n_calibration = n_calibration * task.n_null // (task.n_null + task.n_non_null)  # The split is random.
    plan = Plan(
        **fields,
        symmetry=str(builder.symmetry),
        reduction=calibrator.reduction,
        calibrator=calibrator.name,
        summary=calibrator.summary,
        work=_work_beside_fits(task),
        fits=fits,
        n_calibration=n_calibration,
        reasons=(*reasons, chosen.why),
        needs_random_labels=rests_on_random_labels(task),
        idle_options=tuple(nesting.idle_options(task, calibrator)),
    )
    return with_advice(plan, chosen)


def _check_runs(task: Task, runs: Sequence[Plan], yields: EvidenceKind) -> None:
    name = task.builder.name
    for run in runs:
        if run.holds_out_labelled:
            raise InputError(
                f"{name} cannot combine runs for a tester of labelled scores, since nothing is proved of such runs "
                "together. Run the method once, by itself."
            )
        if run.flaw:
            raise InputError(f"{name} cannot run {run.method}, which has no guarantee: {run.flaw}.")
        if not run.controls_fdr and run.figures.why_no_p_values and run.figures.e_values == "none":
            raise InputError(
                f"{name} cannot combine runs of {run.method}, which has neither valid p-values nor e-values. Run it "
                "once, by itself."
            )
        why_no_p_values = run.figures.why_no_p_values
        if run.figures.p_values_with_label and not task.error_rate.is_fdr:
            why_no_p_values = "They count the known non-nulls too, which is proved for the FDR alone."
        if yields.values == "p-values" and why_no_p_values:
            raise InputError(
                f"{name} needs valid p-values from its runs to control {task.error_rate.label}, and {run.method} has "
                f"none. {why_no_p_values} Control the FDR through e-values, or run another method."
            )
    for run in runs:
        if task.weighted and not run.weighted:
            raise InputError(
                f"{name} has a run with weights, and runs {run.method} without. The nulls are either shifted or "
                f"not, so both cannot be right. Set weights on {name} itself."
            )


def _plan_for_a_procedure(task: Task) -> Plan:
    procedure: Procedure = task.builder
    yields: EvidenceKind = catalogue().get("evidence kind", procedure.yields)
    if yields.needs_scores:
        raise InputError(f"{procedure.name} cannot yield {yields.description}: only a calibrator can.")
    tasks = tasks_of_runs(task)
    plans = {run: make_plan(run) for run in set(tasks)}
    runs = [plans[run] for run in tasks]
    _check_runs(task, runs, yields)

    offered = figures.of_a_procedure(runs, yields, is_fdr=task.error_rate.is_fdr)
    is_merged = figures.needs_merged_p_values(runs, yields, is_fdr=task.error_rate.is_fdr)
    assumed = [catalogue().get("assumption", name) for name in procedure.assumes]
    bound = bounding.of_a_procedure(task, rate_of(task.settings), runs, assumed)
    is_valid_in_sum_only = yields.name == E_VALUES_BY_ROW and offered.e_values != "one by one"
    kinds = ["e-values" if is_valid_in_sum_only else yields.name]
    # The inverse of an e-value is a p-value.
    if yields.values != "e-values" or offered.e_values == "one by one" or is_merged:
        kinds += figures.kinds_from_p_values(offered)
    chosen, fields = _tester_and_fields(task, procedure.name, kinds, offered, bound)
    replaced = {each.statement for each in assumptions.replaced_by([*assumed, *assumptions.of_a_tester(chosen)])}
    of_the_runs = [statement for run in runs for statement in run.assumptions if statement not in replaced]
    fields["assumptions"] = _distinct(of_the_runs, fields["assumptions"])
    fields["own_assumptions"] = _distinct(*(run.own_assumptions for run in runs), fields["own_assumptions"])
    if any(Departure.RAISED in run.departures for run in runs):
        fields["departures"] += (Departure.RAISED,)
    if any(run.guarantee is Guarantee.APPROXIMATE for run in runs):
        fields["guarantee"] = _guarantee(fields["flaw"], is_approximate=True)
    # A run's last reason is that of its tester, which the procedure's own tester takes the place of. And what a
    # calibrator promises beyond the usual guarantee is proved for that run's own findings.
    raised = list(nesting.runs_with_raised_p_values(runs))
    promises = {calibrator.why for _, calibrator, _ in raised}
    reasons_of_runs = [[reason for reason in run.reasons[:-1] if reason not in promises] for run in runs]
    not_promised = [
        f"{option} only raises the p-values of {run.method} inside {procedure.name}. What it promises "
        f"beyond the usual guarantee is not proved for {procedure.name}. To have that, run the method alone."
        for run, _, option in raised
    ]
    granted = catalogue().get("evidence kind", kinds[0])
    claim = f"{procedure.name} declares that it yields {granted.description}. {procedure.summary}".strip()
    if is_merged:
        claim += f" Each p-value is 1/e, or twice the mean of the runs' p-values if that is larger. {ONLY_THE_SUM}"
    plan = Plan(
        **fields,
        symmetry=", ".join(_distinct(run.symmetry for run in runs)),
        reduction=", ".join(_distinct(run.reduction for run in runs)),
        calibrator=", ".join(_distinct(run.calibrator for run in runs)),
        summary=f"The results of {counted(len(runs), 'run')} are combined into {yields.values}",
        fits=sum(run.fits for run in runs),
        n_calibration=max(run.n_calibration for run in runs),
        reasons=_distinct(*reasons_of_runs, [claim, *procedure.remarks, chosen.why]),
        needs_random_labels=any(run.needs_random_labels for run in runs),
        runs=tuple(runs),
        work=max((run.work for run in runs), key=len),
        idle_options=_distinct(*(run.idle_options for run in runs), not_promised),
    )
    return with_advice(plan, chosen)


def _distinct(*groups: Iterable[str]) -> tuple[str, ...]:
    """The items of all groups, each once, in the order in which they first appear."""
    return tuple(dict.fromkeys(item for group in groups for item in group))


def explain(
    name: str | Builder,
    /,
    *,
    null: int,
    test: int,
    non_null: int = 0,
    alpha: float = 0.1,
    groups: int | None = None,
    response: bool = False,
    error_rate: Any = None,
    clusters: bool = False,
) -> Plan:
    """The plan that a method would follow on so many rows. Nothing is fitted.

    Side data that the method needs are taken to be given.

    Args:
        name: A method's name, the value of `method()`, or a builder.
        null: The number of known nulls.
        test: The number of test rows.
        non_null: The number of known non-nulls.
        alpha: The level.
        groups: The number of groups, if there are any. They are taken to be equally large.
        response: Whether to plan for `conformal_select`.
        error_rate: As in `conformal_test`.
        clusters: Whether the rows come in clusters. The three numbers then count clusters.

    Returns:
        The plan. One that is past its budget of fits is returned too, and its `refusal` says so.

    >>> plan = explain("ecot-oc", null=400, non_null=100, test=1000)
    >>> plan.reduction, plan.tester, plan.fits
    ('calibration', 'conditional', 2)
    """
    if null < 1 or min(non_null, test) < 0:
        raise InputError(f"A test needs at least one null and no negative size; got {null}, {non_null} and {test}.")
    largest_group = math.ceil((null + non_null) / groups) if groups else None
    sizes = null, non_null, test
    builder = method(name)
    clustered = clusters or bool(settings_of(builder).clusters)
    settings = settings_of(builder, error_rate=error_rate)
    tests_rows = holds_out_labelled(settings)
    has_losses = tests_rows and rate_of(settings).name == MEAN_LOSS.name
    traits = {"has_response": response or has_losses, "has_losses": has_losses}
    traits["rows_in_clusters" if tests_rows else "clustered"] = clustered
    task = task_for_sizes(builder, sizes, alpha, largest_group=largest_group, **traits)
    return make_plan(resolve_with_any_side_data(task, error_rate=error_rate))


def resolve_with_any_side_data(task: Task, **arguments: Any) -> Task:
    """As `resolve_task`, where there are no rows: whatever side data the method asks for are added to the task."""
    try:
        return resolve_task(task, **arguments)
    except NoSideData as missing:
        if missing.name in task.side:
            raise
        task = attrs.evolve(task, side={**task.side, missing.name: missing.kind})
    return resolve_with_any_side_data(task, **arguments)
