"""Which methods take part in a selection."""

import inspect
from collections.abc import Sequence
from typing import Any

import ecot_framework as ecot
from ecot_plugins.modifiers import check_share_to_purify, objection_to_purifying

Candidates = str | ecot.Builder | Sequence[str | ecot.Builder | dict[str, Any]]


def _configured(candidate: str | ecot.Builder | dict[str, Any], learner: Any) -> ecot.Builder:
    """A candidate as a builder. A table of `name` and options is how a study file writes one."""
    options = dict(candidate) if isinstance(candidate, dict) else {"name": candidate}
    builder = ecot.method(options.pop("name", ""), **options)
    takes_one = learner is not None and "learner" in inspect.signature(builder.function).parameters
    return builder.replace(options={"learner": learner, **builder.options}) if takes_one else builder


def configured(task: ecot.Task, candidates: Candidates, learner: Any = None) -> list[ecot.Builder]:
    """The builders that a list, names with commas between, or "installed" stand for."""
    if isinstance(candidates, str) and candidates == "installed":
        candidates = [builder for name, builder in ecot.methods().items() if name != task.builder.name]
    elif isinstance(candidates, str):
        candidates = [name.strip() for name in candidates.split(",")]
    elif not isinstance(candidates, list | tuple):
        candidates = [candidates]  # type: ignore[list-item]
    return [_configured(candidate, learner) for candidate in candidates]


def refuse_settings(task: ecot.Task, given: ecot.Builder, *, is_whole_test: bool = False) -> None:
    """Raise if a candidate has a setting that all candidates must share."""
    shared = {"weights", "tester", "error_rate"}
    if not is_whole_test:
        shared |= {"null_proportion", "reduction", "pruning"}
    if misplaced := shared & set(given.configuration):
        raise ecot.InputError(f"Set {min(misplaced)} on {task.builder.name}, and not on its candidate {given.name}.")


def _objection(task: ecot.Task, part: ecot.Builder, symmetries: Sequence[str] | None) -> str | None:
    if part.invalid:
        return f"it has no guarantee, as {part.invalid}"
    if symmetries is None:
        return None
    if not isinstance(part, ecot.ScoreBuilder):
        return "it is a procedure, and has no score of its own"
    if not task.counts_as(part, *symmetries):
        return f'its symmetry is "{part.symmetry}", and this criterion takes {", ".join(symmetries)}'
    return None


def _left_out_of_installed(task: ecot.Task, part: ecot.Builder, most_fits: int) -> str | None:
    if isinstance(part, ecot.ScoreBuilder) and part.label_integrated:
        return "it is label-integrated, which assumes more"
    if isinstance(part, ecot.ScoreBuilder) and part.train:
        return "it does not calibrate on every null"
    fits = task.fits(part)
    if fits > most_fits:
        return f"it needs {min(fits, 10**15):,} fits or more, past candidate_fits={most_fits}"
    return None


def _purified(task: ecot.Task, given: ecot.Builder, part: ecot.Builder, share: float | None) -> Any:
    """The resolved candidate `part`, purified if that was asked for and it has no setting of its own."""
    if share is None or objection_to_purifying(part) or "purify" in given.configuration:
        return part
    return task.resolve(ecot.method(given, purify=share))


def gather(
    task: ecot.Task,
    candidates: Candidates,
    *,
    symmetries: Sequence[str] | None,
    optional: bool = False,
    learner: Any = None,
    purify: float | None = None,
    most_fits: int = 0,
) -> tuple[list[Any], dict[str, str]]:
    """The resolved candidates, and those left out with the reason. One that the user named is never left out.

    They must have one of the `symmetries` and share a calibration set. With None, each is a whole test of its own.
    """
    check_share_to_purify(purify or 0)
    are_installed = isinstance(candidates, str) and candidates == "installed"
    parts, left_out, any_is_purified = [], {}, False
    for given in configured(task, candidates, learner):
        try:
            plain = task.resolve(given)
            part = _purified(task, given, plain, purify)
            reason = _left_out_of_installed(task, part, most_fits) if are_installed else None
            reason = reason or _objection(task, part, symmetries)
            if are_installed and symmetries is not None:  # The planner would refuse the whole selection for this one.
                reason = reason or task.objection_to_part(part)
        except ecot.EcotError as error:
            if not (are_installed or optional):
                raise
            reason = str(error).partition(". ")[0]
        if reason and not (are_installed or optional):
            raise ecot.InputError(f"{given.label} cannot be a candidate: {reason}.")
        refuse_settings(task, given, is_whole_test=symmetries is None)
        if reason:
            left_out[given.label] = reason
            continue
        parts.append(part)
        any_is_purified |= part is not plain
    if not parts:
        reasons = "".join(f" {name}: {reason}." for name, reason in left_out.items())
        raise ecot.InputError(f"{task.builder.name} has no candidate to choose from.{reasons}")
    if purify and not any_is_purified:
        raise ecot.InputError(
            "purify applies to none of the candidates, as none trains on the test rows. Leave it out."
        )
    if symmetries is not None and len({part.label_integrated for part in parts}) > 1:
        raise ecot.InputError("The candidates must share a calibration set, so all or none must be label-integrated.")
    return parts, left_out
