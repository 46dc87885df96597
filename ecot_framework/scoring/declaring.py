"""The decorators with which an author declares a method."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeVar

from ecot_framework.errors import InputError
from ecot_framework.numerics.levels import exact
from ecot_framework.scoring.builder import Builder, Composition, Procedure, ScoreBuilder
from ecot_framework.scoring.describing import describe
from ecot_framework.scoring.released import with_contaminant

_KEPT = "__function"
Kind = TypeVar("Kind", bound=Builder)


def _wrapped(kind: type[Kind], function: Any, name: str | None, **declaration: Any) -> Kind:
    if hasattr(function, "fit"):
        raise InputError(f"{describe(function)} is a learner. Pass ecot.method('ecot-bi', learner=...) instead.")
    if not callable(function):
        raise InputError(f"A method is a name, the value of ecot.method() or a builder, not {describe(function)}.")
    function_name = getattr(function, "__name__", type(function).__name__)
    hyphenated = function_name.strip("_<>").replace("_", "-")
    first_line = (inspect.getdoc(function) or "").partition("\n")[0]
    return kind(function=function, name=name or hyphenated, summary=first_line, **declaration)


def as_builder(function: Any) -> ScoreBuilder:
    """A score builder for a function that was not decorated. The hook `ecot_symmetry` must then give its symmetry."""
    return _wrapped(ScoreBuilder, function, None)


def _keep_importable(function: Any) -> None:
    """The builder is about to take the function's name in its module, so pickle needs another by which to find it."""
    module = sys.modules.get(function.__module__)
    if module and "<" not in function.__qualname__:
        function.__qualname__ = function.__qualname__.removesuffix(_KEPT).replace(".", "_") + _KEPT
        setattr(module, function.__qualname__, function)


def _decorator(kind: type[Kind], name: str | None, **declaration: Any) -> Callable[[Callable[..., Any]], Kind]:
    def declare(function: Callable[..., Any]) -> Kind:
        if inspect.isfunction(function) and function.__globals__.get(function.__name__) is not function:
            _keep_importable(function)
        return _wrapped(kind, function, name, **declaration)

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
    frames: bool = False,
    if_trained: Mapping[str, Any] | None = None,
    takes_thresholds: bool = False,
    takes_side: Sequence[str] = (),
    assumes: Sequence[str] = (),
    calibrator: str | None = None,
    tester: Any = None,
    tags: Mapping[str, Any] | None = None,
    contaminant: str | None = "non-null",
) -> Callable[[Callable[..., Any]], ScoreBuilder]:
    """Declare `function(view, rng, **options)` to be a score builder.

    It returns a function from rows to scores, larger for more evidence against the null. A joint builder may return
    the scores of `view.pool` instead. The declaration decides what the view holds, so it cannot be untrue.

    Args:
        symmetry: "fixed", "joint", "jackknife", "calibration", "set", "none", or one that a plugin registers.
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
        frames: Give it DataFrames, text or images as the user passed them, and not encoded arrays.
        if_trained: The arguments above that change when its `learner` is trained already, such as `{"train": 0}`.
        takes_thresholds: The score function gets the rows' thresholds for the response as a further argument.
        takes_side: The names of side data that travel with the rows, which the score function gets as its last
            arguments.
        assumes: The names of further `Assumption`s that its guarantee rests on.
        calibrator: The calibrator that it must run with, unless the user names another. By default the planner chooses.
        tester: The same for the tester.
        tags: Facts about the score that other plugins read, and that the core only passes on. For instance, `purify=`
            reads the tag "contaminant", which says which test rows spoil the training set: "non-null", "null" or None.
        contaminant: The earlier spelling of that tag.

    Returns:
        A decorator, which turns the function into a `ScoreBuilder`.

    >>> import numpy as np
    >>> @score(symmetry="joint")
    ... def far_from_centre(view, rng):
    ...     centre = np.median(view.pool, axis=0)
    ...     return lambda x: np.linalg.norm(x - centre, axis=1)
    >>> far_from_centre
    <method far-from-centre>
    """
    if contaminant != "non-null":
        tags = with_contaminant(tags or {}, contaminant)
    return _decorator(
        ScoreBuilder,
        name,
        symmetry=symmetry,
        train=train,
        needs_non_null=needs_non_null,
        label_integrated=label_integrated,
        fit_once=fit_once,
        fits=fits,
        shares=shares,
        shortcut=shortcut,
        frames=frames,
        takes_thresholds=takes_thresholds,
        takes_side=(takes_side,) if isinstance(takes_side, str) else tuple(takes_side),
        if_trained=dict(if_trained or {}),
        assumes=(assumes,) if isinstance(assumes, str) else tuple(assumes),
        calibrator=calibrator,
        tester=tester,
        tags=dict(tags or {}),
    )


def composition(*, name: str | None = None) -> Callable[[Callable[..., Any]], Builder]:
    """Declare `function(task, **options)`, which returns the builder to run for a `Task`.

    It sees sizes and no rows, so whatever it decides leaves the guarantee whole.

    Args:
        name: The method's name. By default the function's, with hyphens.

    Returns:
        A decorator, which turns the function into a method.

    >>> from ecot_framework import explain, method
    >>> @composition()
    ... def by_labels(task):
    ...     return method("ecot-bi" if task.n_non_null else "fullnd")
    >>> explain(by_labels, null=400, test=1000).symmetry
    'joint'
    """
    return _decorator(Composition, name)


def procedure(
    *,
    runs: Sequence[Any],
    yields: str,
    level: float = 1.0,
    name: str | None = None,
    assumes: Sequence[str] = (),
    tester: Any = None,
) -> Callable[[Callable[..., Any]], Builder]:
    """Declare `function(results, rng, **options)`, which combines the results of other methods into new evidence.

    It returns a value for each test row. The first line of its docstring goes into the plan, as the reason that those
    are valid. Nothing makes that true by construction, so audit it with `check`.

    Args:
        runs: The methods to run. Each gets all the rows, and a seed of its own.
        yields: The kind of evidence that it returns. "e-values" claims that their sum over the null rows has a mean of
            at most m, which serves the FDR. "e-values-by-row" claims that each row's is valid if those of the runs are,
            which serves the other error rates too. "p-values", or a kind such as "positive-dependence", needs runs
            whose p-values are valid.
        level: The runs' level, as a share of the test's.
        name: The method's name. By default the function's, with hyphens.
        assumes: The names of any `Assumption`s that it needs beyond those of its runs.
        tester: The tester that it must run with, unless the user names another.

    Returns:
        A decorator, which turns the function into a method.

    >>> @procedure(runs=["cp-oc", "fullnd"], yields="e-values", level=0.5)
    ... def mean_of_two(results, rng):
    ...     return (results[0].e_values + results[1].e_values) / 2
    >>> mean_of_two
    <method mean-of-two>
    """
    if not isinstance(runs, list | tuple) or not runs:
        raise InputError(f"runs must be a list of one or more methods; got {runs!r}.")
    share = Fraction(1) if level == 1 else exact(level, "level")
    return _decorator(
        Procedure, name, runs=tuple(runs), yields=yields, level=share, assumes=tuple(assumes), tester=tester
    )
