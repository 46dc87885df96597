"""What is known of a test before any row is read, and the builder that a method stands for at those sizes."""

from collections.abc import Hashable
from fractions import Fraction

import attrs

from ecot_framework.data.anonymous import train_size
from ecot_framework.errors import InputError, PluginError, blamed
from ecot_framework.planning.choosing import CalibratorChoice, choose_calibrator, served_as
from ecot_framework.planning.options import method, settings_of, with_non_null_class
from ecot_framework.planning.support import AS_A_PART, check_null_proportion, option_behind, supported_by
from ecot_framework.registry.entries import Calibrator, Modifier
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder, keyword_options
from ecot_framework.scoring.learners.inspection import needs_no_fit
from ecot_framework.scoring.learners.trained import frozen_in, learner_of


@attrs.frozen(eq=False, kw_only=True)
class Task:
    """All that is known before any row is read: the sizes, the level, and the builder to be planned.

    `train` is the training share of the whole test, which a part of a composition may use less of. With groups,
    `largest_group` is the most labelled rows that one has. With a response, the labelled rows sample the test rows,
    and `thresholds_vary` unless all rows have one threshold. With a `trained_embedding`, the features come from a model
    that is not fitted here.
    """

    builder: Builder
    n_null: int
    n_non_null: int
    n_test: int
    alpha: Fraction
    weighted: bool = False
    estimated_weights: bool = False
    train: float = 0.0
    largest_group: int | None = None
    has_response: bool = False
    thresholds_vary: bool = False
    trained_embedding: bool = False

    @property
    def grouped(self) -> bool:
        """Whether the rows are exchangeable only within groups."""
        return self.largest_group is not None

    @property
    def n_calibration(self) -> int:
        """The number of rows that calibrate."""
        labelled = self.n_null + (self.n_non_null if self.builder.label_integrated else 0)
        return labelled - train_size(max(self.train, self.builder.train), labelled)

    def of(self, builder: Builder) -> "Task":
        """The task of one part of this task's builder."""
        return attrs.evolve(self, builder=builder, train=max(self.train, self.builder.train))

    def resolve(self, candidate: str | Builder) -> Builder:
        """The builder that a method stands for at these sizes, with its modifiers applied. Raises if it cannot run."""
        given = builder = method(candidate)
        if builder.resolved:
            return builder
        builder = _for_its_learner(with_non_null_class(builder))
        if builder.composition:
            builder = self._composed(builder)
        elif builder.is_procedure:
            inner = attrs.evolve(self, alpha=self.alpha * builder.declaration.level)
            builder = builder.replace(parts=tuple(map(inner.resolve, builder.declaration.runs)))
        else:
            builder = _with_symmetry(builder)
        if builder.needs_non_null and not self.n_non_null:
            raise InputError(
                f"{builder.name} needs known non-nulls, and none were given. "
                "Pass some (non_null=, or --non-null), or use a method that needs none, such as auto."
            )
        asked = {key: value for key, value in given.configuration.items() if key not in given.options}
        builder = self._modified(builder.replace(resolved=True), asked)
        check_null_proportion(self.of(builder))
        return builder

    def _composed(self, given: Builder) -> Builder:
        with blamed(given.label):
            built = given.function(self, **given.options)
        if not isinstance(built, Builder):
            raise PluginError(f"The composition {given.name} must return a builder, not {built!r}.")
        built = self.resolve(built)
        return built.replace(
            name=given.name,
            configuration=given.configuration,
            inherited=settings_of(built),
            assumes=(*built.declaration.assumes, *given.declaration.assumes),
        )

    def _modified(self, builder: Builder, asked: dict[str, object]) -> Builder:
        for modifier in sorted(catalogue().all("modifier"), key=lambda own: own.takes_procedures):
            options = {key: asked[key] for key in keyword_options(modifier.apply, 2) if asked.get(key) is not None}
            if options and modifier.name not in options:
                raise InputError(f"The option {next(iter(options))} does nothing without {modifier.name}. Set both.")
            if options:
                with blamed(f"The modifier {modifier.name}"):
                    builder = self._applied(modifier, builder, options)
        return builder

    def _applied(self, modifier: Modifier, builder: Builder, options: dict[str, object]) -> Builder:
        if builder.is_procedure and not modifier.takes_procedures:
            return builder.replace(parts=tuple(self._applied(modifier, run, options) for run in builder.parts))
        return modifier.apply(builder, self.of(builder), **options)

    def calibrator(self) -> Calibrator:
        """The calibrator that its resolved builder names, or else the cheapest valid one."""
        return _choice(self).calibrator

    def objection_to_part(self, part: Builder) -> str | None:
        """Why a selection cannot rank the scores of a resolved builder beside those of others, or None if it can."""
        if part.is_procedure:
            return "it is a procedure, and has no score of its own"
        if "weights" in settings_of(part) and not self.weighted:
            return f"it has weights of its own, which must be set on {self.builder.name} itself"
        calibrator = self.of(part).calibrator()
        if AS_A_PART in supported_by(calibrator, part):
            return None
        cause = option_behind(calibrator) or f"its calibrator {calibrator.name}"
        return f"{cause} has no proof inside a selection, so run {part.name} alone or do without {cause}"

    def counts_as(self, builder: Builder, *symmetries: str) -> bool:
        """Whether a resolved builder has one of these symmetries, or a plugin's that is run as one of them."""
        if builder.is_procedure:
            return False
        return bool(served_as(str(builder.symmetry), catalogue().all("calibrator")).intersection(symmetries))

    def fits(self, builder: Builder) -> int:
        """What it costs to run a resolved builder."""
        return sum(map(self.fits, builder.parts)) if builder.is_procedure else _choice(self.of(builder)).fits

    def fits_together(self, builders: tuple[Builder, ...]) -> int:
        """What several resolved builders cost in one test, where a fit that they share counts once."""
        total, seen = 0, set[Hashable]()
        for builder in builders:
            keys = self._shared_fits(builder)
            total += self.fits(builder) - len(keys & seen)
            seen |= keys
        return total

    def _shared_fits(self, builder: Builder) -> set[Hashable]:
        if builder.parts and not builder.shares:
            return set().union(*map(self._shared_fits, builder.parts))
        if self.fits(builder) != builder.fits:
            return set()
        return {(name, builder.train, id(builder.options.get("learner"))) for name in builder.shares}


def _choice(task: Task) -> CalibratorChoice:
    settings = settings_of(task.builder)
    return choose_calibrator(task, settings.get("calibrator"), settings.get("reduction"))


def _with_symmetry(builder: Builder) -> Builder:
    symmetry = catalogue().first("ecot_symmetry", builder=builder)
    if symmetry is None:
        raise InputError(f'{builder.name} declares no symmetry. Decorate it with @ecot.score(symmetry="joint").')
    return builder.replace(symmetry=catalogue().get("symmetry", symmetry).name)


def _for_its_learner(builder: Builder) -> Builder:
    """What the author declared for a trained learner takes effect, except where the user has set it."""
    changes, learner = builder.declaration.if_trained, learner_of(builder.function, builder.options).get("learner")
    if not changes or not any(map(needs_no_fit, frozen_in(learner))):
        return builder
    return builder.replace(**{key: value for key, value in changes.items() if key not in builder.configuration})
