"""The rules for a method that runs inside another. They are applied at every depth, whoever wrote the composition."""

from collections.abc import Iterator, Sequence

from ecot_framework.errors import InputError
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.rates import rate_of
from ecot_framework.planning.settings import chosen_settings, settings_of
from ecot_framework.planning.support import validity_of
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import Calibrator
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder, Procedure, ScoreBuilder, all_builders, all_score_builders


def calibrated_parts(task: Task, calibrator: Calibrator) -> Iterator[tuple[Task, ScoreBuilder]]:
    """Each builder that is scored by a calibrator of its own, with the task of the method that ranks those scores."""
    builder: ScoreBuilder = task.builder
    if builder.null_proportion and builder.null_proportion.auxiliary:
        yield task, builder.null_proportion.auxiliary
    if not calibrator.ranks_parts or task.counts_as(builder, "fixed", "joint"):
        return  # Its parts are only run inside its view.
    for part in builder.parts:
        yield task, part
        inner = task.of(part.replace(null_proportion=None))  # Only the whole method's estimate is used.
        yield from calibrated_parts(inner, inner.calibrator())


def all_calibrators(task: Task, calibrator: Calibrator) -> list[tuple[Calibrator, ScoreBuilder]]:
    """A method's calibrator and those of its parts, each with the builder that it scores."""
    of_parts = [(outer.of(part).calibrator(), part) for outer, part in calibrated_parts(task, calibrator)]
    return [(calibrator, task.builder), *of_parts]


def _split_objection(task: Task, part: ScoreBuilder) -> str | None:
    if part.label_integrated != task.builder.label_integrated:
        return "they must share a calibration set, so both or neither must be label-integrated"
    if part.train > max(task.train, task.builder.train):
        return f"it would train on rows that calibrate {task.builder.name}"
    return None


def check_parts(task: Task, calibrator: Calibrator) -> None:
    """Refuse a score that holds a part with which it has no proof."""
    whole = task.builder
    for part in all_builders(whole)[1:]:
        if settings_of(part).weights is not None and not task.weighted:
            raise InputError(f"Set weights on {whole.name} itself, and not on {part.name}, which it runs.")
        if settings_of(part).error_rate is not None and rate_of(settings_of(part)).label != task.error_rate.label:
            raise InputError(f"Set error_rate on {whole.name} itself, and not on {part.name}, which it runs.")
    for outer, part in calibrated_parts(task, calibrator):
        reason = outer.objection_to_part(part) or _split_objection(outer, part)
        if reason:
            raise InputError(f"{part.label} cannot run inside {whole.name}: {reason}.")


def check_shared_encoding(given: Builder, resolved: Builder) -> None:
    """The rows are encoded once, before any method that runs inside another is known."""
    outer = chosen_settings(given)
    for inner in map(chosen_settings, all_builders(resolved)):
        for key in ("embed", "groups", "clusters", "side"):
            if key in inner and inner[key] is not outer.get(key):
                raise InputError(f"Set {key} on {given.name} itself, and not on a method that it runs.")


def flaw_of(builder: Builder) -> str | None:
    """Why a method has no guarantee: it says so itself, or some part of it does."""
    return next((part.invalid for part in all_builders(builder) if part.invalid), None)


def idle_options(task: Task, calibrator: Calibrator) -> Iterator[str]:
    """A sentence for each option that asks for a calibrator which will not run. The usual guarantee holds without."""
    for part in all_score_builders(task.builder):
        asked_for = catalogue().entries["calibrator"].get(part.calibrator or "")
        option = asked_for and validity_of(asked_for, part).option
        if not option:
            continue
        if part is not task.builder:
            yield (
                f"{option} has no effect on {part.name} inside {task.builder.name}, which calibrates in its own way. "
                f"To have it, run {part.name} alone."
            )
        elif asked_for is not calibrator:
            yield f"{option} has no effect, since the calibrator {calibrator.name} was asked for. Set only one of them."


def runs_with_raised_p_values(runs: Sequence[Plan]) -> Iterator[tuple[Plan, Calibrator, str]]:
    """Each run whose calibrator an option has asked for, with that calibrator and that option."""
    for run in runs:
        if not run.runs:
            calibrator = catalogue().get("calibrator", run.calibrator)
            if option := catalogue().validity(calibrator, run.symmetry).option:
                yield run, calibrator, option


def runs_have_weights(builder: Builder) -> bool:
    """Whether a procedure has a run, at any depth, with weights of its own."""
    if not isinstance(builder, Procedure):
        return False
    return any(settings_of(run).weights is not None or runs_have_weights(run) for run in builder.parts)
