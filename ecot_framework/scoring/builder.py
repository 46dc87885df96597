"""A method, in three parts: what its author declares, what the user sets, and what planning derives."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from ecot_framework.errors import InputError, unknown
from ecot_framework.moved import fill_defaults
from ecot_framework.scoring.describing import as_called
from ecot_framework.scoring.learners.conventions import reads_tables
from ecot_framework.scoring.learners.trained import frozen_in, learner_of
from ecot_framework.symmetry.views import View


@attrs.frozen(eq=False, kw_only=True)
class Declaration:
    """What the author says of a function. `score` and `procedure` describe the fields."""

    function: Callable[..., Any]
    name: str
    symmetry: str | None = None
    train: float = 0.0
    needs_non_null: bool = False
    label_integrated: bool = False
    fit_once: str | None = None
    fits: int = 1
    shares: tuple[str, ...] = ()
    shortcut: Callable[..., Any] | None = None
    contaminant: str | None = "non-null"
    frames: bool = False
    takes_thresholds: bool = False
    if_trained: Mapping[str, Any] = attrs.field(factory=dict)
    assumes: tuple[str, ...] = ()
    calibrator: str | None = None
    tester: str | None = None
    summary: str = ""
    composition: bool = False
    form: str = "score"
    yields: str | None = None
    runs: tuple[Any, ...] = ()
    level: Fraction = Fraction(1)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.train, Real) or not 0 <= float(self.train) < 1:
            raise InputError(f"train is the share of the nulls to train on, from 0 to below 1; got {self.train!r}.")
        if self.fit_once not in (None, "fixed", "joint") or (self.fit_once and self.symmetry != "calibration"):
            raise InputError('fit_once must be "fixed" or "joint", and goes with symmetry="calibration".')
        if self.contaminant not in ("non-null", "null", None):
            raise unknown("contaminant", self.contaminant, ["non-null", "null"])


@attrs.frozen(eq=False, kw_only=True)
class Choices:
    """What the user has set: the whole `configuration` as it was typed, and the `options` that the function gets."""

    options: Mapping[str, Any] = attrs.field(factory=dict)
    configuration: Mapping[str, Any] = attrs.field(factory=dict)


@attrs.frozen(kw_only=True, slots=False)
class NullProportion:
    """An estimate of the share of nulls, which a modifier attaches to a builder.

    Attributes:
        estimate: Takes the `Problem` and the method's `Scores`, and returns `NullShares`.
        why: What it does, in a sentence.
        per_row: It differs between rows, which rules BH out.
        needs_random_labels: It assumes that the labelled rows are a random sample of the test population.
        auxiliary: A builder that it runs, if any.
        supports: Those of "weights", "groups" and "label-integrated" with which it is proved. The others are refused.
        name: What a refusal calls it.
    """

    estimate: Callable[[Any, Any], Any]
    why: str
    per_row: bool = False
    needs_random_labels: bool = False
    auxiliary: "Builder | None" = None
    supports: Sequence[str] = attrs.field(default=(), hash=False)
    name: str = "The estimate of the share of nulls"
    __setstate__ = fill_defaults


@attrs.frozen(eq=False, kw_only=True)
class Derived:
    """What compositions, modifiers and the planner have worked out. `Builder` describes most fields.

    `inherited` holds the settings, such as a tester, of the method that a composition stands for.
    """

    parts: tuple["Builder", ...] = ()
    null_proportion: NullProportion | None = None
    uses_alpha: bool = False
    remarks: tuple[str, ...] = ()
    left_out: Mapping[str, str] = attrs.field(factory=dict)
    invalid: str | None = None
    inherited: Mapping[str, Any] = attrs.field(factory=dict)
    resolved: bool = False


T = TypeVar("T")
_SECTIONS: dict[str, Any] = {"declaration": Declaration, "choices": Choices, "derived": Derived}
_SECTION_OF = {field.name: section for section, cls in _SECTIONS.items() for field in attrs.fields(cls)}


class _Field(Generic[T]):
    """Reads a field of one of a builder's three parts, under that field's own name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.section, self.name = _SECTION_OF[name], name

    def __get__(self, builder: object, owner: type) -> T:
        return self if builder is None else getattr(getattr(builder, self.section), self.name)  # type: ignore[return-value]


def _by_section(fields: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    sections: dict[str, dict[str, Any]] = {section: {} for section in _SECTIONS}
    for name, value in fields.items():
        if name not in _SECTION_OF:
            raise TypeError(f"A Builder has no field {name!r}.")
        sections[_SECTION_OF[name]][name] = value
    return sections


@attrs.frozen(eq=False, repr=False, init=False, slots=False)
class Builder:
    """A method: a function that builds a score, with its declaration and options.

    It is made with, and read by, the names of the arguments of `score`. Modifiers and compositions derive one builder
    from another with `replace`. They may also set:

    Attributes:
        options: The keyword arguments that the function gets.
        parts: The builders that this one runs.
        form: A tag by which a plugin's calibrator can recognise it.
        null_proportion: How the share of nulls is estimated, if it is.
        uses_alpha: The score depends on alpha, so a result cannot be re-thresholded.
        remarks: Sentences for the plan.
        left_out: Candidates that were not taken, with the reason.
        invalid: Why the method has no guarantee, if it has none.
    """

    declaration: Declaration
    choices: Choices
    derived: Derived

    function = _Field[Callable[..., Any]]()
    name = _Field[str]()
    symmetry = _Field[str | None]()
    train = _Field[float]()
    needs_non_null = _Field[bool]()
    label_integrated = _Field[bool]()
    fit_once = _Field[str | None]()
    fits = _Field[int]()
    shares = _Field[tuple[str, ...]]()
    shortcut = _Field[Callable[..., Any] | None]()
    contaminant = _Field[str | None]()
    frames = _Field[bool]()
    summary = _Field[str]()
    composition = _Field[bool]()
    form = _Field[str]()
    options = _Field[Mapping[str, Any]]()
    configuration = _Field[Mapping[str, Any]]()
    parts = _Field[tuple["Builder", ...]]()
    null_proportion = _Field[NullProportion | None]()
    uses_alpha = _Field[bool]()
    remarks = _Field[tuple[str, ...]]()
    left_out = _Field[Mapping[str, str]]()
    invalid = _Field[str | None]()
    resolved = _Field[bool]()

    def __init__(self, **fields: Any) -> None:
        self.__setstate__(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A new builder, and one that version 0.1 pickled, give their fields side by side."""
        if "declaration" not in state:
            state = {section: _SECTIONS[section](**own) for section, own in _by_section(state).items()}
        self.__dict__.update(state)

    def __call__(self, view: View, rng: np.random.Generator, **options: Any) -> Any:
        """Run the function on a view, as it stands."""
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
        return self.declaration.yields is not None

    @property
    def wants_frames(self) -> bool:
        """Whether its rows come as DataFrames when the user's did: it asked, or its learner reads tables."""
        if self.frames or any(map(_is_pipeline, self.options.values())):
            return True
        return any(map(reads_tables, frozen_in(learner_of(self.function, self.options))))

    def replace(self, **changes: Any) -> "Builder":
        """A copy with some fields changed."""
        sections = {section: getattr(self, section) for section in _SECTIONS}
        changed = {name: attrs.evolve(sections[name], **own) for name, own in _by_section(changes).items() if own}
        return Builder(**sections | changed)


def all_builders(builder: Builder) -> list[Builder]:
    """A builder, and every builder that it runs."""
    auxiliary = builder.null_proportion and builder.null_proportion.auxiliary
    inner = [*builder.parts, auxiliary] if auxiliary else builder.parts
    return [builder, *(each for part in inner for each in all_builders(part))]


def option_values(builder: Builder) -> list[Any]:
    """The values of the options of a builder and of all that it runs."""
    return [
        value
        for own in all_builders(builder)
        for value in (*learner_of(own.function, own.options).values(), own.configuration.get("learner"))
    ]


def needs_random_labels(builder: Builder) -> bool:
    """Whether the guarantee needs the labelled rows to have the test rows' class shares."""
    return builder.label_integrated or bool(builder.null_proportion and builder.null_proportion.needs_random_labels)


def uses_alpha(builder: Builder) -> bool:
    """Whether the score of a builder, or of any that it runs, depends on the level."""
    return any(part.uses_alpha for part in all_builders(builder))


def keyword_options(function: Callable[..., Any], after: int) -> list[str]:
    """The names of a function's options: its named parameters past the first few."""
    parameters = list(inspect.signature(function).parameters.values())[after:]
    return [p.name for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)]


def _is_pipeline(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_pipeline, value))
    if isinstance(value, type) or not hasattr(value, "get_params"):
        return False
    return hasattr(value, "named_steps") or any(hasattr(part, "named_steps") for part in value.get_params().values())
