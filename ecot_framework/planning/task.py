"""What is known of a test before any row is read, and the builder that a method stands for at those sizes."""

import functools
from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import Any

import attrs

from ecot_framework.data.order.anonymous import train_size
from ecot_framework.data.side_data.side import Kind
from ecot_framework.errors import InputError, NoSideData, PluginError, blamed
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.planning.choosing import choose_calibrator, served_as
from ecot_framework.planning.options import method, with_non_null_class
from ecot_framework.planning.rates import can_report, holds_out_labelled, rate_of
from ecot_framework.planning.settings import Settings, chosen_settings, settings_of
from ecot_framework.planning.support import check_null_proportion, validity_of
from ecot_framework.registry.entries import FDR, Calibrator, ErrorRate, Modifier
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import (
    Builder,
    Composition,
    Procedure,
    ScoreBuilder,
    is_label_integrated,
    needs_random_labels,
    training_share,
)
from ecot_framework.scoring.learners.inspection import needs_no_fit
from ecot_framework.scoring.learners.trained import frozen_in, learner_of
from ecot_framework.scoring.parameters import keyword_options


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Task:
    """All that is known before any row is read: the sizes, the level, and the method to be planned.

    Attributes:
        builder: The method. A calibrator, a modifier or an assumption finds a resolved `ScoreBuilder` here, and a
            composition finds itself.
        n_null: The number of known nulls.
        n_non_null: The number of known non-nulls.
        n_test: The number of test rows.
        alpha: The level.
        weighted: Whether the rows have weights.
        estimated_weights: Whether those are estimated from the rows.
        train: The share of the labelled rows that the whole test trains on. A part of it may use fewer.
        largest_group: With groups, the most labelled rows that one group has.
        clustered: Whether the rows come in clusters. Every size here then counts clusters.
        side: For each name of side data, its kind: "travels", "test-only" or "labelled-only".
        has_response: Whether the labelled rows have a response, and so are a sample of the test population.
        thresholds_vary: Whether the threshold for that response differs between rows.
        trained_embedding: Whether the features come from a model that is not fitted here.
        is_stream: Whether a monitor asks, which needs a fixed score. `n_test` is then its horizon.
        settings: The settings of the whole test, such as its `tester` and `pruning`.
        error_rate: The error rate that the whole test controls.
        holds_out_labelled: Whether the tester needs labelled scores. The labelled rows are then split without regard
            to their labels, and the builder is not shown the labels of those that calibrate.
        has_losses: Whether the labelled rows have losses.
        rows_in_clusters: Whether the rows come in clusters, and are still tested one by one.
        auxiliary: The number of rows in each set of auxiliary rows, by name.
        is_a_log: Whether the rows are the lines of a log, or have a column of them.
    """

    builder: Any
    n_null: int
    n_non_null: int
    n_test: int
    alpha: Fraction
    weighted: bool = False
    estimated_weights: bool = False
    train: float = 0.0
    largest_group: int | None = None
    clustered: bool = False
    side: Mapping[str, str] = attrs.field(factory=dict)
    has_response: bool = False
    thresholds_vary: bool = False
    trained_embedding: bool = False
    is_stream: bool = False
    settings: Settings = attrs.field(factory=Settings)
    error_rate: ErrorRate = FDR
    holds_out_labelled: bool = False
    has_losses: bool = False
    rows_in_clusters: bool = False
    auxiliary: Mapping[str, int] = attrs.field(factory=dict)
    is_a_log: bool = False

    @property
    def grouped(self) -> bool:
        """Whether the rows are exchangeable only within groups."""
        return self.largest_group is not None

    @property
    def n_calibration(self) -> int:
        """The number of rows that calibrate."""
        n_labelled = self.n_null + self.n_non_null if splits_both_classes(self) else self.n_null
        return n_labelled - train_size(self._training_share, n_labelled)

    @property
    def _training_share(self) -> float:
        return max(self.train, training_share(self.builder))

    def of(self, builder: Builder) -> "Task":
        """Return the task of `builder`, as a part of this task's builder."""
        if builder not in self._tasks_of_parts:
            self._tasks_of_parts[builder] = attrs.evolve(self, builder=builder, train=self._training_share)
        return self._tasks_of_parts[builder]

    @functools.cached_property
    def _tasks_of_parts(self) -> dict[Builder, "Task"]:
        """To plan a selection asks for each candidate's calibrator many times, so each answer is kept."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """The kept answers are not sent to another process."""
        return attrs.asdict(self, recurse=False)

    __setstate__ = with_defaults

    def resolve(self, candidate: str | Builder) -> Any:
        """Work out what a method stands for at these sizes: expand its compositions, and apply its modifiers.

        Args:
            candidate: A method, or its name.

        Returns:
            A `ScoreBuilder`, or else a procedure whose `parts` are its resolved runs.

        Raises:
            InputError: If the method cannot run on this task.
        """
        given = method(candidate)
        if given.resolved:
            return given
        builder = self._expanded(with_non_null_class(given))
        learns_a_response = self.holds_out_labelled and self.has_response
        if isinstance(builder, ScoreBuilder) and builder.needs_non_null and not (self.n_non_null or learns_a_response):
            raise InputError(
                f"{builder.name} needs known non-nulls, and none were given. "
                "Pass some (non_null=, or --non-null), or use a method that needs none, such as auto."
            )
        for name in builder.takes_side if isinstance(builder, ScoreBuilder) else ():
            if name not in self.side:
                raise NoSideData(name, Kind.TRAVELS, self.side)
        general_options = {key: value for key, value in given.configuration.items() if key not in given.options}
        builder = self._modified(builder.replace(resolved=True), general_options)
        check_null_proportion(self.of(builder))
        return builder

    def _expanded(self, builder: Builder) -> Builder:
        if isinstance(builder, ScoreBuilder):
            builder = _with_symmetry(_for_its_learner(builder))
            # It would have learnt from all known non-nulls, and now gets only those that are set aside for training.
            would_get_none = self.holds_out_labelled and builder.needs_non_null and builder.fits and not builder.train
            return builder.replace(train=0.5) if would_get_none and "train" not in builder.configuration else builder
        if isinstance(builder, Procedure):
            inner = attrs.evolve(self, alpha=self.alpha * builder.level)
            return builder.replace(
                parts=tuple(for_method(inner, run).resolve(run) for run in map(method, builder.runs))
            )
        assert isinstance(builder, Composition)
        return self._composed(builder)

    def _composed(self, composition: Composition) -> Builder:
        with blamed(composition.label):
            returned = composition.function(self, **composition.options)
        if not isinstance(returned, Builder):
            raise PluginError(f"The composition {composition.name} must return a builder, not {returned!r}.")
        builder: Builder = self.resolve(returned)
        return builder.replace(
            name=composition.name,
            configuration=composition.configuration,
            shadowed=composition.shadowed,
            inherited={**chosen_settings(builder), **composition.inherited},
            assumes=(*builder.assumes, *composition.assumes),
        )

    def _modified(self, builder: Builder, options: Mapping[str, object]) -> Builder:
        for modifier in sorted(catalogue().all("modifier"), key=lambda modifier: modifier.takes_procedures):
            names = keyword_options(modifier.apply, 2)
            its_options = {name: options[name] for name in names if options.get(name) is not None}
            if not its_options:
                continue
            if modifier.name not in its_options:
                stray = next(iter(its_options))
                raise InputError(f"The option {stray} does nothing without {modifier.name}. Set both.")
            with blamed(f"The modifier {modifier.name}"):
                builder = self._applied(modifier, builder, its_options)
        return builder

    def _applied(self, modifier: Modifier, builder: Builder, options: Mapping[str, object]) -> Builder:
        if isinstance(builder, Procedure) and not modifier.takes_procedures:
            return builder.replace(parts=tuple(self._applied(modifier, run, options) for run in builder.parts))
        return modifier.apply(builder, self.of(builder), **options)

    def calibrator(self) -> Calibrator:
        """Return the calibrator that its resolved builder names, or else the cheapest valid one."""
        return self._calibrator

    @functools.cached_property
    def _calibrator(self) -> Calibrator:
        calibrator, _ = choose_calibrator(self, settings_of(self.builder))
        return calibrator

    def can_report(self, n_calibration: int) -> bool:
        """Return whether some installed tester of the error rate could report a row with so many calibration rows."""
        return can_report(self.error_rate, n_calibration, max(self.n_test, 1), self.alpha)

    def objection_to_part(self, part: Builder) -> str | None:
        """Return why a selection cannot rank the scores of the resolved builder `part`, or None if it can."""
        if not isinstance(part, ScoreBuilder):
            return "it is a procedure, and has no score of its own"
        if settings_of(part).weights is not None and not self.weighted:
            return f"it has weights of its own, which must be set on {self.builder.name} itself"
        calibrator = self.of(part).calibrator()
        validity = validity_of(calibrator, part)
        if validity.selection:
            return None
        cause = validity.option or f"its calibrator {calibrator.name}"
        return f"{cause} has no proof inside a selection, so run {part.name} alone or do without {cause}"

    def counts_as(self, builder: Builder, *symmetries: str) -> bool:
        """Return whether the resolved `builder` has one of the `symmetries`, or a plugin's that is run as one."""
        if not isinstance(builder, ScoreBuilder):
            return False
        return not served_as(str(builder.symmetry), catalogue().all("calibrator")).isdisjoint(symmetries)

    def fits(self, builder: Builder) -> int:
        """Return how many fits it takes to run the resolved `builder`."""
        if isinstance(builder, Procedure):
            return sum(map(self.fits, builder.parts))
        task = self.of(builder)
        return int(task.calibrator().fits(task))

    def fits_together(self, builders: tuple[Builder, ...]) -> int:
        """Return how many fits several resolved `builders` take in one test, where a shared fit counts once."""
        total, made = 0, set[Hashable]()
        for builder in builders:
            sharable = self._sharable_fits(builder)
            total += self.fits(builder) - len(sharable & made)
            made |= sharable
        return total

    def _sharable_fits(self, builder: Builder) -> set[Hashable]:
        """A key for each fit that another builder could make too."""
        if not isinstance(builder, ScoreBuilder) or not builder.shares:
            return set().union(*map(self._sharable_fits, builder.parts))
        is_refitted = self.fits(builder) != builder.fits
        if is_refitted:
            return set()
        return {(name, builder.train, id(builder.options.get("learner"))) for name in builder.shares}


def for_method(task: Task, builder: Builder, **arguments: Any) -> Task:
    """The task with the error rate that a method, or the `arguments` of its call, asks for, if any does."""
    settings = settings_of(builder, **arguments)
    if settings.error_rate is None and settings.tester is None:
        return task
    return attrs.evolve(task, error_rate=rate_of(settings), holds_out_labelled=holds_out_labelled(settings))


def splits_both_classes(task: Task) -> bool:
    """Whether the known non-nulls are split into training and calibration rows as the nulls are."""
    return task.holds_out_labelled or is_label_integrated(task.builder)


def rests_on_random_labels(task: Task) -> bool:
    """Whether the guarantee needs the labelled rows to have the test rows' class shares."""
    return task.holds_out_labelled or needs_random_labels(task.builder)


def calibrates_on_nulls_alone(task: Task) -> bool:
    """Whether a label-integrated score must leave its non-null calibration rows out of the ranking.

    Among all calibration rows, its p-values are valid only together with the event that the row is null. That is
    enough for the FDR. Any other rate needs them to be valid given that event, as they are among the nulls alone.
    """
    return is_label_integrated(task.builder) and not task.error_rate.is_fdr and not task.holds_out_labelled


def _with_symmetry(builder: ScoreBuilder) -> ScoreBuilder:
    symmetry = catalogue().first("ecot_symmetry", builder=builder)
    if symmetry is None:
        raise InputError(f'{builder.name} declares no symmetry. Decorate it with @ecot.score(symmetry="joint").')
    return builder.replace(symmetry=catalogue().get("symmetry", symmetry).name)


def _for_its_learner(builder: ScoreBuilder) -> ScoreBuilder:
    """What the author declared for a trained learner takes effect, except where the user has set it."""
    if not builder.if_trained:
        return builder
    learner = learner_of(builder.function, builder.options).get("learner")
    if not any(map(needs_no_fit, frozen_in(learner))):
        return builder
    changes = {key: value for key, value in builder.if_trained.items() if key not in builder.configuration}
    return builder.replace(**changes)
