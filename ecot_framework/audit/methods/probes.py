"""The scores with which a calibrator or a tester is tried. A counterexample prints these functions."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.judging.reproduction import keywords, source
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.options import method
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.declaring import score
from ecot_framework.scoring.localized import Localized
from ecot_framework.symmetry.views import View

Rng = np.random.Generator


def its_value(view: View, rng: Rng) -> Callable[..., Array]:
    """A row's score is its first column."""
    return lambda rows: rows[:, 0]


def its_value_if_null(view: View, rng: Rng) -> Callable[..., Array]:
    """A row's score is its first column, and a known non-null counts for nothing."""
    return lambda rows, labels: rows[:, 0] - 1e6 * labels


def memorising(view: View, rng: Rng, part: str = "pool", bonus: float = 1e6) -> Callable[..., Array]:
    """A row's score is its first column, with a bonus if the fit has seen it. No score overfits more."""
    seen = getattr(view, part)[:, 0]
    return lambda rows: rows[:, 0] + bonus * np.isin(rows[:, 0], seen)


def its_value_at_once() -> Callable[..., Array]:
    """The same as a shortcut for a leave-one-out score."""
    return lambda view, rng: view.pool[:, 0]


def its_value_localized(view: View, rng: Rng) -> Localized:
    """The same as a score that is fitted once, and may be finished for each test row."""
    return Localized(np.asarray, lambda pool, batch: batch[:, 0])


def its_length(view: View, rng: Rng) -> Callable[..., Array]:
    """A row's score is the sum of its absolute values. One column is its own score."""
    return lambda rows: np.asarray(rows.sum(axis=1) if rows.shape[1] == 1 else abs(rows).sum(axis=1)).ravel()


@attrs.frozen(eq=False)
class Probe:
    """A method, with the lines that define it.

    Attributes:
        builder: The method.
        words: Its score, to follow "The score is".
        definition: The lines that must come before `expression`.
        expression: It as Python.
    """

    builder: Builder
    words: str
    definition: str
    expression: str

    @classmethod
    def of(cls, function: Callable[..., Any], words: str, **declaration: Any) -> "Probe":
        """One of the functions above, with the arguments of `score`."""
        functions = [function, *filter(callable, declaration.values())]
        definition = "\n\n".join(map(source, functions))
        arguments = (
            f"{key}={value.__name__ if callable(value) else repr(value)}" for key, value in declaration.items()
        )
        expression = f"ecot.score({', '.join(arguments)})({function.__name__})"
        return cls(score(**declaration)(function), words, definition, expression)

    @classmethod
    def installed(cls, builder: Builder) -> "Probe":
        """An installed method."""
        return cls(builder, f"that of the method {builder.name}", "", repr(builder.name))

    def with_options(self, options: Mapping[str, Any], in_code: str | None = None) -> "Probe":
        """The method with these options. `in_code` writes them, if they have no literal form."""
        expression = f"ecot.method({self.expression}{keywords(options) if in_code is None else in_code})"
        return attrs.evolve(self, builder=method(self.builder, **options), expression=expression)

    @property
    def code(self) -> str:
        """The lines that put it into the variable `method`."""
        return "\n\n".join(filter(None, [self.definition, f"method = {self.expression}"]))


def of_a_value(symmetry: str) -> Iterator[Probe]:
    """A row's value as a score of this symmetry, in each form that a calibrator may ask for."""
    yield Probe.of(its_value, "a row's value", symmetry=symmetry)
    if symmetry == "jackknife":
        yield Probe.of(its_value, "a row's value", symmetry=symmetry, shortcut=its_value_at_once)
    if symmetry == "calibration":
        yield Probe.of(its_value_localized, "a row's value", symmetry=symmetry, fit_once="joint")
