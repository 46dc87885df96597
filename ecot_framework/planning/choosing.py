"""Pick the cheapest valid calibrator and tester from what they declare. No method is known here by name.

One that the method or the user names is never replaced. If it is not valid, the planner says why.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import attrs

from ecot_framework.errors import InputError, blamed, unknown
from ecot_framework.planning.support import Condition, option_behind, supported_by, unsupported
from ecot_framework.registry.entries import Calibrator, EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder


class HasBuilder(Protocol):
    """A `Task`, as far as choosing needs to know it."""

    @property
    def builder(self) -> Builder:
        """The builder to plan for."""


@attrs.frozen
class CalibratorChoice:
    """A calibrator, what it costs, and why each other one was not taken."""

    calibrator: Calibrator
    fits: int
    ruled_out: Mapping[str, str]


@attrs.frozen
class TesterChoice:
    """A tester, the kind of evidence that it needs, why it is invalid if it is, and why no other was taken."""

    tester: Tester
    kind: EvidenceKind
    objection: str | None
    ruled_out: Mapping[str, str]
    for_few_rows: str


def served_as(symmetry: str, calibrators: Sequence[Calibrator]) -> set[str]:
    """The symmetry itself if some calibrator names it, and otherwise the nearest ones that it implies."""
    names, seen = {symmetry}, set[str]()
    while names and not any(names.intersection(calibrator.symmetries) for calibrator in calibrators):
        seen |= names
        names = {implied for name in names for implied in catalogue().get("symmetry", name).implies} - seen
    return names


def _asked_for(calibrators: list[Calibrator], name: str | None, reduction: str | None) -> tuple[list[Calibrator], str]:
    """The calibrators that the settings leave open, and the setting that says so."""
    if reduction is not None:
        calibrators = [own for own in calibrators if reduction in (own.name, own.reduction)]
        if not calibrators:
            known = (word for own in catalogue().all("calibrator") for word in (own.reduction, own.name))
            raise unknown("reduction", reduction, dict.fromkeys(known))
    if name is None:
        return calibrators, f'reduction="{reduction}"' if reduction else ""
    named = catalogue().get("calibrator", name)
    if named not in calibrators:
        raise InputError(f'calibrator="{name}" does not have reduction="{reduction}". Set only one of them.')
    return [named], f'calibrator="{name}"'


def _clash(builder: Builder, calibrator: Calibrator, condition: Condition) -> InputError:
    """The refusal for a method whose calibrator does not support a condition of the test."""
    option = option_behind(calibrator)
    remedy = f"Leave out {option}, or else {condition.title}." if option else condition.remedy
    return InputError(
        f"{option or builder.label} does not combine with {condition.title}. "
        f"It runs through the calibrator {calibrator.name}: {condition.objection}. {remedy}"
    )


def choose_calibrator(task: HasBuilder, name: str | None = None, reduction: str | None = None) -> CalibratorChoice:
    """The calibrator with the fewest fits that takes the task, among those that `name` and `reduction` allow."""
    calibrators: list[Calibrator] = catalogue().all("calibrator")
    asked, setting = _asked_for(calibrators, name, reduction)
    symmetries = served_as(str(task.builder.symmetry), calibrators)
    costs, ruled_out, clashes = {}, {}, {}
    for calibrator in calibrators:
        with blamed(f"The calibrator {calibrator.name}"):
            if not symmetries.intersection(calibrator.symmetries):
                ruled_out[calibrator.name] = f'it is not valid for symmetry "{task.builder.symmetry}"'
            elif condition := unsupported(supported_by(calibrator, task.builder), task):
                ruled_out[calibrator.name], clashes[calibrator] = condition.objection, condition
            elif objection := calibrator.refuses(task):
                ruled_out[calibrator.name] = objection
            elif calibrator not in asked:
                ruled_out[calibrator.name] = f"{setting} was asked for"
            else:
                costs[calibrator] = int(calibrator.fits(task))
    if not costs:
        suitable = [calibrator for calibrator in asked if symmetries.intersection(calibrator.symmetries)]
        if suitable and all(calibrator in clashes for calibrator in suitable):
            raise _clash(task.builder, suitable[0], clashes[suitable[0]])
        reasons = "; ".join(f"{calibrator.name}: {ruled_out[calibrator.name]}" for calibrator in asked)
        remedy = f"Without {setting}, the cheapest valid one is chosen." if setting else "Choose another method."
        raise InputError(f"No valid reduction for {task.builder.label}. {reasons}. {remedy}")
    best = min(costs, key=lambda calibrator: (costs[calibrator], calibrator.cost))
    for calibrator, fits in costs.items():
        if calibrator is not best:
            size = "more than 10^15" if fits > 10**15 else f"{fits:,}"
            ruled_out[calibrator.name] = f"valid, but no cheaper (fits: {size})"
    return CalibratorChoice(best, costs[best], ruled_out)


def _why_not(kind: EvidenceKind, task: HasBuilder, source: str, yields: Sequence[str]) -> str | None:
    """Why this kind of evidence is not at hand, or None if it is."""
    kinds: Mapping[str, EvidenceKind] = catalogue().entries["evidence kind"]
    at_hand = {name for name in yields if name == kind.name or (name in kinds and not kinds[name].refuses(task))}
    for _ in kinds:
        derived = (own for own in kinds.values() if at_hand.intersection(own.follows_from))
        at_hand |= {own.name for own in derived if own is kind or not own.refuses(task)}
    if kind.name not in at_hand:
        return f"it needs {kind.description}, which {source} does not yield"
    cause = kind.refuses(task)
    return cause and f"it needs {kind.description}, which rules out {cause}"


def choose_tester(task: HasBuilder, source: str, yields: Sequence[str], name: str | None = None) -> TesterChoice:
    """The tester that is named, or else the cheapest that is valid for the kinds of evidence that `source` yields."""
    testers: list[Tester] = catalogue().all("tester")
    kinds: Mapping[str, EvidenceKind] = catalogue().entries["evidence kind"]
    needs = {tester.needs for tester in testers if tester.needs in kinds}
    missing = {need: _why_not(kinds[need], task, source, yields) for need in needs}
    objections = {own.name: missing.get(own.needs, f"no plugin defines the evidence {own.needs!r}") for own in testers}
    valid = [tester for tester in testers if not objections[tester.name]]
    if name is None and all(tester.cost == math.inf for tester in valid):
        raise InputError(f"No installed tester is valid after {source}, which yields {', '.join(yields)}. Unblock one.")
    best = min(valid, key=lambda tester: tester.cost) if name is None else catalogue().get("tester", name)
    otherwise = "valid, but not preferred" if name is None else f'tester="{name}" was asked for'
    ruled_out = {other: objection or otherwise for other, objection in objections.items() if other != best.name}
    offers = " ".join(tester.for_few_rows for tester in valid if tester.for_few_rows and not best.for_few_rows)
    return TesterChoice(best, catalogue().get("evidence kind", best.needs), objections[best.name], ruled_out, offers)
