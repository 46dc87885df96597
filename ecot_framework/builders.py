"""Score builders, and what they declare."""

import inspect
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ecot_framework.arrays import Array, Rows
from ecot_framework.errors import InputError, unknown
from ecot_framework.scoring.conventions import reads_tables
from ecot_framework.scoring.trained import frozen_in, learner_of

if TYPE_CHECKING:
    from ecot_framework.records import NullProportion
    from ecot_framework.views import View

SYMMETRIES = ("fixed", "joint", "jackknife", "calibration", "set", "none")

ScoreFunction = Callable[[Rows], Array]
"""Takes a batch of rows and returns a score for each. Larger means more evidence against the null."""


def keyword_options(function: Callable[..., Any], after: int) -> list[str]:
    """The names of a function's options: its named parameters past the first few."""
    parameters = list(inspect.signature(function).parameters.values())[after:]
    return [p.name for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)]


def describe(value: object) -> str:
    """An option's value in a few words."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if isinstance(value, Builder):
        return value.label
    if isinstance(value, dict) and "name" in value:
        return _called(value["name"], {key: part for key, part in value.items() if key != "name"})
    if isinstance(value, str | Real) or value is None:
        return str(value)
    name = getattr(value, "name", None) or getattr(value, "__name__", None)
    text = " ".join(repr(value).split())
    return name if isinstance(name, str) else text if len(text) <= 60 and " at 0x" not in text else type(value).__name__


def _called(name: str, options: Mapping[str, Any]) -> str:
    shown = ", ".join(f"{key}={describe(value)}" for key, value in options.items())
    return f"{name}({shown})" if shown else name


def _is_pipeline(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_pipeline, value))
    if isinstance(value, type) or not hasattr(value, "get_params"):
        return False
    return hasattr(value, "named_steps") or any(hasattr(part, "named_steps") for part in value.get_params().values())


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Builder:
    """A method: a function that builds a score, with its declaration and options. `score` describes the fields.

    Modifiers and compositions derive one builder from another with `replace`. They may also set:

    Attributes:
        parts: The builders that this one runs.
        form: A tag by which a plugin's calibrator can recognise it.
        null_proportion: How the share of nulls is estimated, if it is.
        uses_alpha: The score depends on alpha, so a result cannot be re-thresholded.
        remarks: Sentences for the plan.
        left_out: Candidates that were not taken, with the reason.
        invalid: Why the method has no guarantee, if it has none.
    """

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
    summary: str = ""
    composition: bool = False
    options: Mapping[str, Any] = attrs.field(factory=dict)
    configuration: Mapping[str, Any] = attrs.field(factory=dict)
    parts: tuple["Builder", ...] = ()
    form: str = "score"
    null_proportion: "NullProportion | None" = None
    uses_alpha: bool = False
    remarks: tuple[str, ...] = ()
    left_out: Mapping[str, str] = attrs.field(factory=dict)
    invalid: str | None = None
    resolved: bool = False
    if_trained: Mapping[str, Any] = attrs.field(factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"if_trained": {}, **state})

    def __attrs_post_init__(self) -> None:
        if self.symmetry is not None and self.symmetry not in SYMMETRIES:
            raise unknown("symmetry", self.symmetry, SYMMETRIES)
        if not isinstance(self.train, Real) or not 0 <= float(self.train) < 1:
            raise InputError(f"train is the share of the nulls to train on, from 0 to below 1; got {self.train!r}.")
        if self.fit_once not in (None, "fixed", "joint") or (self.fit_once and self.symmetry != "calibration"):
            raise InputError('fit_once must be "fixed" or "joint", and goes with symmetry="calibration".')
        if self.contaminant not in ("non-null", "null", None):
            raise unknown("contaminant", self.contaminant, ["non-null", "null"])

    def __call__(self, view: "View", rng: np.random.Generator, **options: Any) -> Any:
        """Run the function on a view, as it stands."""
        return self.function(view, rng, **{**self.options, **options})

    def __repr__(self) -> str:
        return f"<method {self.label}>"

    @property
    def label(self) -> str:
        """The name, with the options that the user set."""
        return _called(self.name, self.configuration)

    @property
    def wants_frames(self) -> bool:
        """Whether its rows come as DataFrames when the user's did: it asked, or its learner reads tables."""
        trained = frozen_in(learner_of(self.function, self.options))
        return self.frames or any(map(_is_pipeline, self.options.values())) or any(map(reads_tables, trained))

    def replace(self, **changes: Any) -> "Builder":
        """A copy with some fields changed."""
        return attrs.evolve(self, **changes)


def as_builder(function: Any, name: str | None = None, **declaration: Any) -> Builder:
    """Wrap a function, under its own name with hyphens."""
    if hasattr(function, "fit"):
        raise InputError(f"{describe(function)} is a learner. Pass ecot.method('ecot-bi', learner=...) instead.")
    if not callable(function):
        raise InputError(f"A method is a name, the value of ecot.method() or a builder, not {describe(function)}.")
    own = getattr(function, "__name__", type(function).__name__).strip("_<>").replace("_", "-")
    summary = (inspect.getdoc(function) or "").partition("\n")[0]
    return Builder(function=function, name=name or own, summary=summary, **declaration)


def _decorator(name: str | None, **declaration: Any) -> Callable[[Callable[..., Any]], Builder]:
    def declare(function: Callable[..., Any]) -> Builder:
        if inspect.isfunction(function) and function.__globals__.get(function.__name__) is not function:
            # The builder is about to take the function's name in its module, and this is where pickle will find it.
            function.__qualname__ = function.__qualname__.removesuffix(".function") + ".function"
        return as_builder(function, name, **declaration)

    return declare


def score(
    *,
    symmetry: str,
    name: str | None = None,
    train: float = 0.0,
    needs_non_null: bool = False,
    label_integrated: bool = False,
    fit_once: str | None = None,
    fits: int = 1,
    shares: tuple[str, ...] = (),
    shortcut: Callable[..., Any] | None = None,
    contaminant: str | None = "non-null",
    frames: bool = False,
    if_trained: Mapping[str, Any] | None = None,
) -> Callable[[Callable[..., Any]], Builder]:
    """Declare `function(view, rng, **options)` to be a score builder.

    It returns a function from rows to scores, larger for more evidence against the null. A joint builder may return
    the scores of `view.pool` instead. The declaration decides what the view holds, so it cannot be untrue.

    Args:
        symmetry: "fixed", "joint", "jackknife", "calibration", "set" or "none".
        name: The method's name. By default the function's, with hyphens.
        train: The share of the nulls that goes to `view.train` and does not calibrate.
        needs_non_null: Refuse to run without known non-nulls.
        label_integrated: Non-nulls calibrate too. The score function takes `(rows, labels)`, a test row's label
            is 0, and `train` splits the labelled rows of both kinds.
        fit_once: With "calibration": the builder is called once, on a "fixed" or "joint" view, and returns a
            `Localized`, `RankRatio` or `Summed`.
        fits: How many models one call fits, for the plan.
        shares: Names for those of its fits that another method may make too, so that a selection counts them once.
        shortcut: For "jackknife" or "calibration": takes the options and returns None, or a function `(view, rng)`
            that gives the same scores from one joint view: the pool's leave-one-out scores, or a `Localized`.
        contaminant: Which test rows spoil its training set, and so which `purify=` drops: "non-null", "null" or None.
        frames: Give it DataFrames, as the user passed them, and not encoded arrays.
        if_trained: The arguments above that change when its `learner` is trained already, such as `{"train": 0}`.

    >>> @score(symmetry="joint")
    ... def far_from_centre(view, rng):
    ...     centre = np.median(view.pool, axis=0)
    ...     return lambda x: np.linalg.norm(x - centre, axis=1)
    >>> far_from_centre
    <method far-from-centre>
    """
    if symmetry not in SYMMETRIES:
        raise unknown("symmetry", symmetry, SYMMETRIES)
    return _decorator(
        name,
        symmetry=symmetry,
        train=train,
        needs_non_null=needs_non_null,
        label_integrated=label_integrated,
        fit_once=fit_once,
        fits=fits,
        shares=shares,
        shortcut=shortcut,
        contaminant=contaminant,
        frames=frames,
        if_trained=dict(if_trained or {}),
    )


def composition(*, name: str | None = None) -> Callable[[Callable[..., Any]], Builder]:
    """Declare `function(task, **options)`, which returns the builder to run for a `Task`.

    It sees sizes and no rows, so whatever it decides leaves the guarantee whole.
    """
    return _decorator(name, composition=True)
