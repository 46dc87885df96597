"""Pick the cheapest valid calibrator and tester from what they declare. No method is known here by name.

One that the method or the user names is never replaced. If it is not valid, the planner says why.
Each `task` here is a `Task`, whose own module imports this one.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ecot_framework.errors import InputError, blamed, unknown
from ecot_framework.planning.rates import for_rate, name_of_rate, named_calibrator, rate_of, tester, why_not_controlled
from ecot_framework.planning.settings import Settings
from ecot_framework.planning.support import Condition, conditions_of, unsupported, validity_of
from ecot_framework.registry.entries import Calibrator, ErrorRate, EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder

_TOO_MANY_TO_PRINT = 10**15


def served_as(symmetry: str, calibrators: Sequence[Calibrator]) -> set[str]:
    """The symmetry itself if some calibrator names it, and otherwise the nearest ones that it implies."""
    names, seen = {symmetry}, set[str]()
    while names and not any(names.intersection(calibrator.symmetries) for calibrator in calibrators):
        seen |= names
        names = {implied for name in names for implied in catalogue().get("symmetry", name).implies} - seen
    return names


def _allowed_by(settings: Settings) -> tuple[list[Calibrator], str]:
    """The calibrators that the settings leave open, and the setting that narrows them down, as it was typed."""
    name, reduction = settings.calibrator, settings.reduction
    installed: list[Calibrator] = catalogue().all("calibrator")
    allowed, setting = installed, ""
    if reduction is not None:
        allowed = [calibrator for calibrator in installed if reduction in (calibrator.name, calibrator.reduction)]
        setting = f'reduction="{reduction}"'
        if not allowed:
            known = (word for calibrator in installed for word in (calibrator.reduction, calibrator.name))
            raise unknown("reduction", reduction, dict.fromkeys(known))
    if name is None:
        return allowed, setting
    named, _ = named_calibrator(name)
    name = named.name
    if named not in allowed:
        raise InputError(f'calibrator="{name}" does not have reduction="{reduction}". Set only one of them.')
    return [named], f'calibrator="{name}"'


def _clash(builder: ScoreBuilder, calibrator: Calibrator, condition: Condition) -> InputError:
    """The refusal for a method whose calibrator does not support a condition of the test."""
    option = validity_of(calibrator, builder).option
    remedy = f"Leave out {option}, or else {condition.title}." if option else condition.remedy
    return InputError(
        f"{option or builder.label} does not combine with {condition.title}. "
        f"It runs through the calibrator {calibrator.name}: {condition.objection}. {remedy}"
    )


def choose_calibrator(task: Any, settings: Settings) -> tuple[Calibrator, dict[str, str]]:
    """The calibrator with the fewest fits that takes the task and that the settings allow.

    Returns:
        That calibrator, and by name why each other one was not taken.
    """
    installed: list[Calibrator] = catalogue().all("calibrator")
    allowed, setting = _allowed_by(settings)
    symmetries = served_as(str(task.builder.symmetry), installed)
    conditions = conditions_of(task)
    costs, ruled_out, clashes = {}, {}, {}
    for calibrator in installed:
        if symmetries.isdisjoint(calibrator.symmetries):
            ruled_out[calibrator.name] = f'it is not valid for symmetry "{task.builder.symmetry}"'
            continue
        validity = validity_of(calibrator, task.builder)
        with blamed(f"The calibrator {calibrator.name}"):
            if condition := unsupported(validity, conditions):
                ruled_out[calibrator.name] = condition.objection
                clashes[calibrator] = condition
            elif objection := validity.refuses(task):
                ruled_out[calibrator.name] = objection
            elif calibrator not in allowed:
                ruled_out[calibrator.name] = f"{setting} was asked for"
            else:
                costs[calibrator] = int(calibrator.fits(task))
    if not costs:
        suitable = [calibrator for calibrator in allowed if symmetries.intersection(calibrator.symmetries)]
        if suitable and all(calibrator in clashes for calibrator in suitable):
            raise _clash(task.builder, suitable[0], clashes[suitable[0]])
        reasons = "; ".join(f"{calibrator.name}: {ruled_out[calibrator.name]}" for calibrator in suitable or allowed)
        remedy = f"Without {setting}, the cheapest valid one is chosen." if setting else "Choose another method."
        raise InputError(f"No valid reduction for {task.builder.label}. {reasons}. {remedy}")
    best = min(costs, key=lambda calibrator: (costs[calibrator], calibrator.cost))
    for calibrator, fits in costs.items():
        if calibrator is not best:
            number = "more than 10^15" if fits > _TOO_MANY_TO_PRINT else f"{fits:,}"
            ruled_out[calibrator.name] = f"valid, but no cheaper (fits: {number})"
    return best, ruled_out


def _is_at_hand(kind: EvidenceKind, task: Any, yields: Sequence[str], seen: tuple[str, ...] = ()) -> bool:
    """Whether a kind of evidence is among `yields`, or follows from one of those by kinds that the task allows."""
    if kind.name in yields:
        return True
    kinds: Mapping[str, EvidenceKind] = catalogue().entries["evidence kind"]
    seen = (*seen, kind.name)
    stronger = [kinds[name] for name in kind.follows_from if name in kinds and name not in seen]
    return any(not other.refuses(task) and _is_at_hand(other, task, yields, seen) for other in stronger)


def objection_to_tester(entry: Tester, rate: ErrorRate, task: Any, source: str, yields: Sequence[str]) -> str | None:
    """Why a tester does not control `rate` for the task, or None if it does.

    `source` names the calibrator or the procedure for a message, and `yields` lists its kinds of evidence.
    """
    kind = catalogue().entries["evidence kind"].get(entry.needs)
    if kind is None:
        return f"no plugin defines the evidence {entry.needs!r}"
    if objection := why_not_controlled(entry, rate):
        return objection
    if kind.labelled and (cause := kind.refuses(task)):  # This says more than the calibrator that the cause brings.
        return f"it needs {kind.description}, which rule out {cause}"
    if not _is_at_hand(kind, task, yields):
        return f"it needs {kind.description}, which {source} does not yield"
    cause = kind.refuses(task)
    return f"it needs {kind.description}, which rules out {cause}" if cause else None


def choose_tester(
    task: Any, settings: Settings, source: str, yields: Sequence[str]
) -> tuple[Tester, dict[str, str | None]]:
    """The tester that the settings name, valid or not, or else the cheapest that controls their error rate.

    Returns:
        That tester with its options. And by name, for it and for each installed tester of the same error rate, why that
        one is not valid here, or None if it is.
    """
    rate = rate_of(settings)
    installed: list[Tester] = [entry for entry in catalogue().all("tester") if name_of_rate(entry) == rate.name]
    objections = {entry.name: objection_to_tester(entry, rate, task, source, yields) for entry in installed}
    if settings.tester is not None:
        chosen = tester(settings.tester)
        objections[chosen.name] = objection_to_tester(chosen, rate, task, source, yields)
        return for_rate(chosen, rate), objections
    valid = [entry for entry in installed if not objections[entry.name] and entry.cost < math.inf]
    if valid:
        return for_rate(min(valid, key=lambda entry: entry.cost), rate), objections
    if rate.is_fdr:
        kinds = ", ".join(dict.fromkeys(yields))
        raise InputError(f"No installed tester is valid after {source}, which yields {kinds}. Unblock one.")
    reasons = "".join(f" {name}: {why or 'it runs only when it is named'}." for name, why in objections.items())
    raise InputError(
        f"No installed tester controls {rate.label} for {task.builder.label}.{reasons} Use another method, or pass a "
        "tester for that rate."
    )
