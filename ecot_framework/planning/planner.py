"""Make the plan for a method and the sizes of a test."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError, unknown
from ecot_framework.numerics.levels import exact
from ecot_framework.planning.choosing import choose_calibrator, choose_tester
from ecot_framework.planning.options import is_estimated, method, settings_of
from ecot_framework.planning.plan import Guarantee, Plan
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Assumption, Calibrator, EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder, all_builders, needs_random_labels, option_values
from ecot_framework.scoring.learners.classes import classes_of
from ecot_framework.scoring.learners.trained import frozen_in

MAX_FITS = 10_000
PRUNINGS = ("homogeneous", "heterogeneous", "deterministic")


@attrs.frozen(kw_only=True)
class Steps:
    """A plan, with the objects that carry it out. The builder is the task's."""

    plan: Plan
    task: Task
    calibrator: Calibrator
    kind: EvidenceKind
    tester: Tester
    weights: Any = None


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
    return attrs.evolve(task, builder=builder), settings


def _assumptions(task: Task) -> list[Assumption]:
    declared = {name for builder in all_builders(task.builder) for name in builder.declaration.assumes}
    for name in declared:
        catalogue().get("assumption", name)
    return [own for own in catalogue().all("assumption") if own.name in declared or own.applies(task)]


def _guarantee(flaw: str | None, assumptions: list[Assumption]) -> Guarantee:
    if flaw:
        return Guarantee.NONE
    return Guarantee.APPROXIMATE if any(own.approximate for own in assumptions) else Guarantee.FINITE_SAMPLE


def plan_steps(builder: Builder, sizes: tuple[int, int, int], alpha: float, **asked: Any) -> Steps:
    """Plan a test on so many null, non-null and test rows. An invalid one is refused unless the settings allow it.

    The settings in `asked` that are not None override those of the method.
    """
    task = Task(builder=builder, n_null=sizes[0], n_non_null=sizes[1], n_test=sizes[2], alpha=exact(alpha))
    task, settings = _resolved(task, asked)
    builder, share = task.builder, task.builder.null_proportion
    _check(settings, builder)
    chosen = choose_calibrator(task, settings.get("calibrator"), settings.get("reduction"))
    calibrator = chosen.calibrator
    decided = choose_tester(task, f"the {calibrator.name} calibrator", calibrator.yields, settings.get("tester"))
    tester = decided.tester
    flaw = builder.invalid or (
        decided.objection and f"the tester {tester.name} is not valid here, as {decided.objection}"
    )
    if flaw and not settings.get("allow_invalid"):
        raise InputError(
            f"{builder.label} would have no guarantee: {flaw}. Drop that choice, or pass allow_invalid=True to run it "
            "all the same."
        )
    fits = chosen.fits
    if share and share.auxiliary:
        fits += task.fits_together((builder, share.auxiliary)) - task.fits(builder)
    assumptions = _assumptions(task)
    plan = Plan(
        method=builder.label,
        symmetry=str(builder.symmetry),
        reduction=calibrator.reduction,
        calibrator=calibrator.name,
        tester=tester.name,
        pruning=settings.get("pruning", PRUNINGS[0]),
        fits=fits,
        max_fits=int(min(settings.get("max_fits", MAX_FITS), 10**40)),
        guarantee=_guarantee(flaw, assumptions),
        alpha=float(alpha),
        n_calibration=task.n_calibration,
        n_test=task.n_test,
        reasons=(*builder.remarks, calibrator.why, *([share.why] if share else []), tester.why),
        assumptions=tuple(own.statement for own in assumptions),
        ruled_out={f"calibrator {name}": why for name, why in chosen.ruled_out.items()}
        | {f"tester {name}": why for name, why in decided.ruled_out.items()},
        left_out=dict(builder.left_out),
        needs_random_labels=needs_random_labels(builder),
        flaw=flaw,
        summary=calibrator.summary,
    )
    return Steps(
        plan=plan, task=task, calibrator=calibrator, kind=decided.kind, tester=tester, weights=settings.get("weights")
    )


def explain(name: str | Builder, /, *, null: int, test: int, non_null: int = 0, alpha: float = 0.1) -> Plan:
    """The plan that a method would follow on so many rows. A plan past its budget is returned, with its `refusal`.

    >>> plan = explain("ecot-oc", null=400, non_null=100, test=1000)
    >>> plan.reduction, plan.tester, plan.fits
    ('calibration', 'conditional', 2)
    """
    if null < 1 or min(non_null, test) < 0:
        raise InputError(f"A test needs at least one null and no negative size; got {null}, {non_null} and {test}.")
    return plan_steps(method(name), (null, non_null, test), alpha).plan
