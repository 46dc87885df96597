"""Make the plan for a method and the sizes of a test."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.inputs import Data
from ecot_framework.errors import InputError, counted, unknown
from ecot_framework.numerics.levels import exact
from ecot_framework.planning import figures, nesting
from ecot_framework.planning.choosing import TesterChoice, choose_calibrator, choose_tester
from ecot_framework.planning.options import is_estimated, is_trained_embedding, method, settings_of
from ecot_framework.planning.plan import Guarantee, Plan
from ecot_framework.planning.support import check_null_proportion
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Assumption, Calibrator, EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder, all_builders, needs_random_labels, option_values
from ecot_framework.scoring.learners.classes import classes_of
from ecot_framework.scoring.learners.trained import frozen_in

MAX_FITS = 10_000
PRUNINGS = ("homogeneous", "heterogeneous", "deterministic")
# The settings of a procedure that hold for each of its runs.
_PASSED_ON = ("weights", "reduction", "calibrator", "pruning", "allow_invalid")
# What a task knows of the rows beside their numbers, which holds for each run of a procedure too.
_TRAITS = ("largest_group", "has_response", "thresholds_vary", "trained_embedding")


@attrs.frozen(kw_only=True)
class Steps:
    """A plan, with the objects that carry it out. The builder is the task's.

    `kind` is the evidence that the tester needs. A procedure has `runs`, and a kind that it `yields`.
    """

    plan: Plan
    task: Task
    calibrator: Calibrator | None = None
    kind: EvidenceKind
    tester: Tester
    weights: Any = None
    runs: tuple["Steps", ...] = ()
    yields: EvidenceKind | None = None


def _check(settings: Mapping[str, Any], builder: Builder) -> None:
    pruning, max_fits = settings.get("pruning", PRUNINGS[0]), settings.get("max_fits", MAX_FITS)
    if pruning not in PRUNINGS:
        raise unknown("pruning", pruning, PRUNINGS)
    if not isinstance(max_fits, int | float | np.integer) or not max_fits >= 1:
        raise InputError(f"max_fits must be a number of at least 1; got {max_fits!r}.")
    if not isinstance(settings.get("allow_invalid", False), bool):
        raise InputError(f"allow_invalid must be True or False; got {settings['allow_invalid']!r}.")
    if "non_null_class" in settings and not any(map(classes_of, frozen_in(option_values(builder)))):
        raise InputError("non_null_class is for a trained classifier. Pass one as learner=FrozenEstimator(model).")


def _resolved(task: Task, asked: Mapping[str, Any]) -> tuple[Task, dict[str, Any]]:
    """The task with its builder resolved, and the settings: the user's, and where those are silent the method's."""
    weights = settings_of(task.builder, **asked).get("weights")
    task = attrs.evolve(task, weighted=weights is not None, estimated_weights=is_estimated(weights))
    builder = task.resolve(task.builder)
    settings = settings_of(builder, **asked)
    if weights is None and "weights" in settings:  # A composition has brought its own.
        return _resolved(task, {**asked, "weights": settings["weights"]})
    if weights is None and nesting.runs_have_weights(builder):  # Each run must be built for them.
        task = attrs.evolve(task, weighted=True)
        builder = task.resolve(task.builder)
    return attrs.evolve(task, builder=builder), settings


def _assumptions(task: Task) -> list[Assumption]:
    declared = {name for builder in all_builders(task.builder) for name in builder.declaration.assumes}
    is_procedure = task.builder.is_procedure
    for name in declared:
        catalogue().get("assumption", name)
    return [
        own for own in catalogue().all("assumption") if own.name in declared or (not is_procedure and own.applies(task))
    ]


def _tester(
    task: Task, settings: Mapping[str, Any], source: str, yields: Sequence[str]
) -> tuple[TesterChoice, str | None]:
    """The tester, and the flaw that leaves the plan with no guarantee. A flaw is refused unless it is allowed."""
    choice, flaw = choose_tester(task, source, yields, settings.get("tester")), nesting.flaw_of(task.builder)
    if choice.objection and not flaw:
        flaw = f"the tester {choice.tester.name} is not valid here, as {choice.objection}"
    if flaw and not settings.get("allow_invalid"):
        raise InputError(
            f"{task.builder.label} would have no guarantee: {flaw}. Drop that choice, or pass allow_invalid=True to "
            "run it all the same."
        )
    return choice, flaw


def _common(task: Task, settings: Mapping[str, Any], choice: TesterChoice, flaw: str | None) -> dict[str, Any]:
    """The fields of a plan that a score and a procedure fill in alike."""
    assumptions = _assumptions(task)
    proved = Guarantee.APPROXIMATE if any(own.approximate for own in assumptions) else Guarantee.FINITE_SAMPLE
    return {
        "method": task.builder.label,
        "tester": choice.tester.name,
        "pruning": settings.get("pruning", PRUNINGS[0]),
        "max_fits": int(min(settings.get("max_fits", MAX_FITS), 10**40)),
        "guarantee": Guarantee.NONE if flaw else proved,
        "alpha": float(task.alpha),
        "n_test": task.n_test,
        "assumptions": tuple(own.statement for own in assumptions),
        "ruled_out": {f"tester {name}": why for name, why in choice.ruled_out.items()},
        "left_out": dict(task.builder.left_out),
        "flaw": flaw,
        "grouped": task.grouped,
        "weighted": task.weighted,
        "for_few_rows": choice.for_few_rows,
    }


def _work(task: Task) -> str:
    """No sweep serves a score for each row under weights or groups, nor any score under both."""
    own_scores = any(own.symmetry == "calibration" and not own.parts for own in all_builders(task.builder))
    if not (own_scores and (task.weighted or task.grouped)) and not (task.weighted and task.grouped):
        return ""
    rows = task.n_calibration + task.n_test
    return (
        f"Each of the {task.n_test:,} test rows is ranked on its own, so the time grows as m N log N: here up to "
        f"{task.n_test:,} sorts of {rows:,} scores."
    )


def _for_a_score(task: Task, settings: Mapping[str, Any]) -> Steps:
    builder, share = task.builder, task.builder.null_proportion
    check_null_proportion(task)
    chosen = choose_calibrator(task, settings.get("calibrator"), settings.get("reduction"))
    calibrator, fits = chosen.calibrator, chosen.fits
    nesting.check_parts(task, calibrator)
    choice, flaw = _tester(task, settings, f"the {calibrator.name} calibrator", calibrator.yields)
    if share and share.auxiliary:
        fits += task.fits_together((builder, share.auxiliary)) - task.fits(builder)
    fields = _common(task, settings, choice, flaw)
    fields["ruled_out"] = {f"calibrator {name}": why for name, why in chosen.ruled_out.items()} | fields["ruled_out"]
    plan = Plan(
        **fields,
        symmetry=str(builder.symmetry),
        reduction=calibrator.reduction,
        calibrator=calibrator.name,
        summary=calibrator.summary,
        work=_work(task),
        fits=fits,
        n_calibration=task.n_calibration,
        reasons=(*builder.remarks, calibrator.why, *([share.why] if share else []), choice.tester.why),
        needs_random_labels=needs_random_labels(builder),
        figures=figures.of_a_score(task, calibrator, choice.tester, flaw),
        idle_options=tuple(nesting.idle_options(task, calibrator)),
    )
    weights = settings.get("weights")
    return Steps(plan=plan, task=task, calibrator=calibrator, kind=choice.kind, tester=choice.tester, weights=weights)


def _for_a_procedure(task: Task, settings: Mapping[str, Any]) -> Steps:
    builder, declared = task.builder, task.builder.declaration
    yields: EvidenceKind = catalogue().get("evidence kind", str(declared.yields))
    if yields.name in ("conditional", "swaps"):
        raise InputError(f"{builder.name} cannot yield {yields.description}: only a calibrator can.")
    passed_on = {key: settings[key] for key in _PASSED_ON if key in settings}
    sizes = task.n_null, task.n_non_null, task.n_test
    traits = {name: getattr(task, name) for name in _TRAITS}
    # A method that is run many times is planned once.
    planned = {
        run: plan_steps(run, sizes, task.alpha * declared.level, traits, **passed_on) for run in set(builder.parts)
    }
    runs = tuple(planned[run] for run in builder.parts)
    plans = [run.plan for run in runs]
    if flawed := next((plan for plan in plans if plan.flaw), None):
        raise InputError(f"{builder.name} cannot run {flawed.method}, which has no guarantee: {flawed.flaw}.")
    if task.weighted and (plain := next((plan for plan in plans if not plan.weighted), None)):
        raise InputError(
            f"{builder.name} has a run with weights, and runs {plain.method} without. The nulls are either shifted or "
            f"not, so both cannot be right. Set weights on {builder.name} itself."
        )
    choice, flaw = _tester(task, settings, builder.name, [yields.name])
    fields = _common(task, settings, choice, flaw)
    fields["assumptions"] = _distinct(*(plan.assumptions for plan in plans), fields["assumptions"])
    if not flaw and any(plan.guarantee is Guarantee.APPROXIMATE for plan in plans):
        fields["guarantee"] = Guarantee.APPROXIMATE
    claim = f"{builder.name} declares that it yields {yields.description}. {builder.summary}".strip()
    plan = Plan(
        **fields,
        symmetry=", ".join(_distinct(plan.symmetry for plan in plans)),
        reduction=", ".join(_distinct(plan.reduction for plan in plans)),
        calibrator=", ".join(_distinct(plan.calibrator for plan in plans)),
        summary=f"The results of {counted(len(runs), 'run')} are combined into {yields.values}",
        fits=sum(plan.fits for plan in plans),
        n_calibration=max(plan.n_calibration for plan in plans),
        reasons=_distinct(*(plan.reasons[:-1] for plan in plans), [claim, *builder.remarks, choice.tester.why]),
        needs_random_labels=any(plan.needs_random_labels for plan in plans),
        runs=tuple(plans),
        work=max((plan.work for plan in plans), key=len),
        figures=figures.of_a_procedure(task, plans, yields, choice.tester, flaw),
        idle_options=_distinct(*(plan.idle_options for plan in plans)),
    )
    return Steps(plan=plan, task=task, kind=choice.kind, tester=choice.tester, runs=runs, yields=yields)


def _distinct(*groups: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(item for group in groups for item in group))


def traits_of(data: Data) -> dict[str, Any]:
    """What a task knows of the rows beside their numbers."""
    groups = data.side.groups
    labelled = None if groups is None else groups[: sum(data.sizes[:2])]
    largest = None if labelled is None else int(np.bincount(labelled[labelled >= 0]).max())
    thresholds = data.side.thresholds
    return {
        "largest_group": largest,
        "has_response": data.side.response is not None,
        "thresholds_vary": thresholds is not None and bool(np.ptp(thresholds)),
    }


def plan_steps(
    builder: Builder,
    sizes: tuple[int, int, int],
    alpha: float | Fraction,
    traits: Mapping[str, Any] | None = None,
    **asked: Any,
) -> Steps:
    """Plan a test on so many null, non-null and test rows. An invalid one is refused unless the settings allow it.

    The settings in `asked` that are not None override those of the method.
    """
    task = Task(builder=builder, n_null=sizes[0], n_non_null=sizes[1], n_test=sizes[2], alpha=exact(alpha))
    traits = {"trained_embedding": is_trained_embedding(settings_of(builder).get("embed")), **(traits or {})}
    task, settings = _resolved(attrs.evolve(task, **traits), asked)
    nesting.check_shared_encoding(builder, task.builder)
    _check(settings, task.builder)
    return _for_a_procedure(task, settings) if task.builder.is_procedure else _for_a_score(task, settings)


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
) -> Plan:
    """The plan that a method would follow on so many rows. A plan past its budget is returned, with its `refusal`.

    `groups` is a number of equally large groups, and `response` asks for the plan of `conformal_select`.

    >>> plan = explain("ecot-oc", null=400, non_null=100, test=1000)
    >>> plan.reduction, plan.tester, plan.fits
    ('calibration', 'conditional', 2)
    """
    if null < 1 or min(non_null, test) < 0:
        raise InputError(f"A test needs at least one null and no negative size; got {null}, {non_null} and {test}.")
    traits = {"largest_group": -(-(null + non_null) // groups) if groups else None, "has_response": response}
    return plan_steps(method(name), (null, non_null, test), alpha, traits).plan
