"""The three kinds of method: a score builder, a composition and a procedure. Each is a `Builder`."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any, Self, cast

import attrs
import numpy as np

from ecot_framework.errors import InputError
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.scoring import released
from ecot_framework.scoring.describing import as_called
from ecot_framework.scoring.learners.conventions import reads_tables
from ecot_framework.scoring.learners.trained import frozen_in, learner_of
from ecot_framework.scoring.validity import Validity
from ecot_framework.symmetry.views import View


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False, init=False)
class Builder(released.ReleasedAttributes):
    """What every method has. Make one with `score`, `composition` or `procedure`, and change it with `replace`.

    Attributes:
        function: The function that its author wrote.
        name: The name by which users ask for it.
        summary: What it does, in a sentence.
        assumes: The names of further `Assumption`s that its guarantee rests on.
        tester: The tester that it runs with, unless the user names another.
        options: The keyword arguments that the function gets.
        configuration: Every option that the user set, as it was typed.
        shadowed: The names of settings that its function takes as options of its own, and that are no settings here.
        inherited: The settings, such as a tester, of the method that a composition returned, or of a modifier.
        parts: The builders that this one runs.
        uses_alpha: Whether its scores depend on alpha, so that another level needs a new run.
        remarks: Sentences for the plan.
        left_out: Candidates that were not taken, with the reason.
        invalid: Why the method has no guarantee, if it has none.
        resolved: Whether its compositions and modifiers have been applied, by `Task.resolve`.
    """

    function: Callable[..., Any]
    name: str
    summary: str = ""
    assumes: tuple[str, ...] = ()
    tester: Any = None
    options: Mapping[str, Any] = attrs.field(factory=dict)
    configuration: Mapping[str, Any] = attrs.field(factory=dict)
    shadowed: tuple[str, ...] = ()
    inherited: Mapping[str, Any] = attrs.field(factory=dict)
    parts: tuple[Any, ...] = ()
    uses_alpha: bool = False
    remarks: tuple[str, ...] = ()
    left_out: Mapping[str, str] = attrs.field(factory=dict)
    invalid: str | None = None
    resolved: bool = False

    def __init__(self, **fields: Any) -> None:
        """`Builder(...)` is the released constructor. It turns into the kind of method that its fields describe."""
        of_its_kind = _of_its_kind(fields)
        object.__setattr__(self, "__class__", type(of_its_kind))
        vars(self).update(vars(of_its_kind))

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if type(self) is Builder:
            Builder.__init__(self, **state)
        else:
            with_defaults(self, state)

    def __call__(self, view: View, rng: np.random.Generator, **options: Any) -> Any:
        """Call the function with its options, and with any further ones given here."""
        return self.function(view, rng, **{**self.options, **options})

    def __repr__(self) -> str:
        return f"<method {self.label}>"

    @property
    def label(self) -> str:
        """The name, with the options that the user set."""
        return as_called(self.name, self.configuration)

    @property
    def is_procedure(self) -> bool:
        """Whether it combines the results of other methods, and so has no score of its own."""
        return isinstance(self, Procedure)

    @property
    def wants_frames(self) -> bool:
        """Whether its rows come as DataFrames when the user's did, because its learner reads tables."""
        if any(map(_is_pipeline, self.options.values())):
            return True
        trained_models = frozen_in(learner_of(self.function, self.options))
        return any(map(reads_tables, trained_models))

    def replace(self, **changes: Any) -> Self:
        """Return a copy in which the attributes named in `changes` have new values."""
        if changes.keys() <= vars(self).keys():
            return attrs.evolve(self, **changes)
        # A released program may set a field of another kind of method.
        return cast(Self, _of_its_kind({**vars(self), "composition": self.composition, **changes}))


@attrs.frozen(kw_only=True, slots=False)
class NullProportion:
    """An estimate of the share of nulls among the test rows, which a modifier attaches to a score builder.

    Attributes:
        estimate: Takes the `Problem` and the method's `Scores`, and returns `NullShares`.
        why: What it does, in a sentence.
        per_row: Whether it differs between rows, which rules BH out.
        needs_random_labels: Whether it assumes that the labelled rows are a random sample of the test population.
        auxiliary: A builder that it runs, if any.
        name: What a refusal calls it.
        validity: Whether it is proved with `weights`, `groups`, `clusters` and `label_integrated`.
        supports: The earlier spelling of `validity`, as a list of words.
    """

    estimate: Callable[[Any, Any], Any]
    why: str
    per_row: bool = False
    needs_random_labels: bool = False
    auxiliary: "ScoreBuilder | None" = None
    supports: Sequence[str] = attrs.field(default=(), hash=False)
    name: str = "The estimate of the share of nulls"
    validity: Validity | None = None

    __setstate__ = with_defaults


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class ScoreBuilder(Builder):
    """A method whose function makes a score from a view. `score` makes one, and describes most of its attributes.

    Attributes:
        form: The earlier spelling of the tag "form".
        null_proportion: How the share of nulls is estimated, if a modifier has asked for that.
    """

    symmetry: str | None = None
    train: float = 0.0
    needs_non_null: bool = False
    label_integrated: bool = False
    fit_once: str | None = None
    fits: int = 1
    shares: tuple[str, ...] = ()
    shortcut: Callable[..., Any] | None = None
    frames: bool = False
    takes_thresholds: bool = False
    takes_side: tuple[str, ...] = ()
    if_trained: Mapping[str, Any] = attrs.field(factory=dict)
    calibrator: str | None = None
    tags: Mapping[str, Any] = attrs.field(factory=dict)
    form: str = "score"
    null_proportion: NullProportion | None = None

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.train, Real) or not 0 <= float(self.train) < 1:
            raise InputError(f"train is the share of the nulls to train on, from 0 to below 1; got {self.train!r}.")
        if self.fit_once not in (None, "fixed", "joint") or (self.fit_once and self.symmetry != "calibration"):
            raise InputError('fit_once must be "fixed" or "joint", and goes with symmetry="calibration".')
        if self.form != "score":
            vars(self)["tags"] = {**self.tags, "form": self.form}

    @property
    def wants_frames(self) -> bool:
        """Whether its rows come as DataFrames when the user's did: it asked for that, or its learner reads tables."""
        return self.frames or super().wants_frames


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Composition(Builder):
    """A method whose function takes a `Task`, and returns the method to run at those sizes."""

    composition = True


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Procedure(Builder):
    """A method whose function combines the results of other methods. `procedure` describes its attributes."""

    runs: tuple[Any, ...] = ()
    yields: str
    level: Fraction = Fraction(1)
    fits = 0


def _of_its_kind(fields: Mapping[str, Any]) -> Builder:
    """The builder that these fields describe. Those of another kind of method never had an effect, and are dropped."""
    if "declaration" in fields:
        fields = {name: value for section in released.SECTIONS for name, value in vars(fields[section]).items()}
    for name in fields.keys() - {*attrs.fields_dict(Builder), *released.FIELDS}:
        raise TypeError(f"A Builder has no field {name!r}.")
    if "contaminant" in fields:
        fields = {**fields, "tags": released.with_contaminant(fields.get("tags", {}), fields["contaminant"])}
    kind: type[Builder] = ScoreBuilder
    if fields.get("composition"):
        kind = Composition
    elif fields.get("yields") is not None:
        kind = Procedure
    return kind(**{name: value for name, value in fields.items() if name in attrs.fields_dict(kind)})


def null_proportion_of(builder: Builder) -> NullProportion | None:
    """The builder's estimate of the share of nulls. Only a score builder can have one."""
    return builder.null_proportion if isinstance(builder, ScoreBuilder) else None


def training_share(builder: Builder) -> float:
    """The share of the labelled rows that the builder trains on. Only a score builder trains."""
    return builder.train if isinstance(builder, ScoreBuilder) else 0.0


def is_label_integrated(builder: Builder) -> bool:
    """Whether the known non-nulls calibrate the builder's score too."""
    return isinstance(builder, ScoreBuilder) and builder.label_integrated


def needs_random_labels(builder: Builder) -> bool:
    """Whether the guarantee needs the labelled rows to have the test rows' class shares."""
    estimate = null_proportion_of(builder)
    return is_label_integrated(builder) or (estimate is not None and estimate.needs_random_labels)


def all_builders(builder: Builder) -> list[Builder]:
    """A builder, followed by every builder that it runs, at any depth."""
    parts = list(builder.parts)
    estimate = null_proportion_of(builder)
    if estimate and estimate.auxiliary:
        parts.append(estimate.auxiliary)
    return [builder, *(inner for part in parts for inner in all_builders(part))]


def all_score_builders(builder: Builder) -> list[ScoreBuilder]:
    """Those of `all_builders` that make a score."""
    return [part for part in all_builders(builder) if isinstance(part, ScoreBuilder)]


def option_values(builder: Builder) -> list[Any]:
    """The values of the options of a builder and of all that it runs. Any trained model is among them."""
    values: list[Any] = []
    for part in all_builders(builder):
        values += learner_of(part.function, part.options).values()
        values.append(part.configuration.get("learner"))
    return values


def uses_alpha(builder: Builder) -> bool:
    """Whether the score of a builder, or of any that it runs, depends on the level."""
    return any(part.uses_alpha for part in all_builders(builder))


def _is_pipeline(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_pipeline, value))
    if isinstance(value, type) or not hasattr(value, "get_params"):
        return False
    return hasattr(value, "named_steps") or any(hasattr(part, "named_steps") for part in value.get_params().values())
