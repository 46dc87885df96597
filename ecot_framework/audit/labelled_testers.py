"""The checks of a tester of labelled scores, on rows that are a random sample of one population."""

import functools
import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.common import reproducible, searched
from ecot_framework.audit.findings import Check, Finding
from ecot_framework.audit.inputs import hard_cases
from ecot_framework.audit.inputs.recipes import Recipe, under_auxiliary_scores
from ecot_framework.audit.inputs.side import N_WAYS, values_in_words
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.methods import on_data
from ecot_framework.audit.worst_cases.labelled_sets import LabelledSets
from ecot_framework.audit.worst_cases.of_labelled_scores import CLUSTERS, LabelledSubject
from ecot_framework.data.side_data.side import LOSSES, RESPONSE, Kind
from ecot_framework.errors import EcotError, NoSideData, counted

_BUDGET = 36_000
_SIZES, _SIZES_IN_CLUSTERS = ((19, 10), (99, 10), (499, 50), (19, 100), (299, 1000)), ((9, 2), (39, 5))
# The mean response at evenly spaced scores, from the lowest to the highest. In the first, all rows are null.
_MEANS: tuple[list[float], ...] = (
    [0],
    [0.5],
    [0, 1],
    [0, 0, 0, 0, 1],
    [0, 1, 1, 1],
    [0.4, 0.9],
    [0, 1, 1, 1, 1, 1, 1, 1, 1, 0.3],
    [1, 0],
)
_NOISES = (0.02, 0.3)


@attrs.define(eq=False, slots=False)
class LabelledChecks:
    """The checks of a tester with one error rate and one kind of pruning."""

    subject: LabelledSubject

    def _recipe(self, n: int, m: int, means: Any, way: int = 0, **arguments: Any) -> Recipe:
        subject, side, unit = self.subject, self.subject.request.side, "cluster" if "sizes" in arguments else "row"
        what = "1 less the loss" if subject.has_losses else "the response"
        form = f"has a spread of {arguments['noise']}, within 0 to 1" if "noise" in arguments else "is 0 or 1"
        mean = f"is {means[0]}" if len(means) == 1 else f"runs through {means} as the score rises"
        words = f"{counted(n, f'labelled {unit}')} and {counted(m, f'test {unit}')}, "
        words += f"where {what} {form}, and its mean {mean}"
        if "sizes" in arguments:
            words += f". A cluster has {' or '.join(map(str, arguments['sizes']))} equal rows"
        recipe = Recipe(words, ((hard_cases.labelled_sample, {"n": n, "m": m, "means": means, **arguments}),), n + m)
        for name, kind in side.kinds.items():
            if name != CLUSTERS:
                # Side data that only the test rows have must say nothing of the responses.
                of_nulls, of_non_nulls = side.by_truth(name, way if kind is Kind.TRAVELS else 0)
                step = hard_cases.with_labelled_side_data if kind is Kind.TRAVELS else hard_cases.with_side_data
                words = f". The side data {name!r} are drawn from {values_in_words(of_nulls)} where {what} is 0"
                words += f", and otherwise from {values_in_words(of_non_nulls)}"
                recipe = recipe.then(words, step, name=name, of_nulls=of_nulls, of_non_nulls=of_non_nulls)
        return under_auxiliary_scores(recipe, side, way)

    def _outputs_with(self, dtype: str) -> list[Any]:
        recipe, half = self._recipe(99, 10, [0, 1], dtype=dtype), self.subject.level(1, 2)
        truth, rows = recipe.draw(np.random.default_rng(0))
        result = self.subject.result(half, rows, np.random.default_rng(0))
        self.subject.loss_on(result, truth)
        return list(result.outputs.values())

    @functools.cached_property
    def _has_classes(self) -> bool:
        """Whether its responses seem to be classes: it runs on whole numbers, and an output of it is no number."""
        try:
            return not self.subject.has_losses and any(each.dtype.kind != "f" for each in self._outputs_with("int"))
        except NoSideData:
            raise
        except (Declined, EcotError):
            return False

    @functools.cached_property
    def _reads_numbers(self) -> bool:
        """Whether it must meet responses between 0 and 1 too."""
        self.well_formed()
        reads_responses = not self.subject.names_read.isdisjoint({RESPONSE, LOSSES})
        return (
            self.subject.examples is not None or self.subject.has_losses or (reads_responses and not self._has_classes)
        )

    def _binary(self, n: int, m: int, means: Any, way: int = 0, **arguments: Any) -> Recipe:
        return self._recipe(n, m, means, way, **arguments, **({"dtype": "int"} if self._has_classes else {}))

    def well_formed(self) -> Finding:
        """It must return a mask, and the same one again from the same seed."""

        def attempt() -> Finding:
            recipes = [self._binary(n, m, means) for n, m in [(19, 1), *_SIZES[:3]] for means in _MEANS[:4]]
            return reproducible(self.subject, [(self.subject.level(1, 2), recipe.example) for recipe in recipes])

        return self.subject.request.side.supplying(attempt)

    def _at_small_sizes(self) -> Finding:
        values = np.array([0, 0.5, 1]) if self._reads_numbers else np.array([0, 1], int if self._has_classes else float)
        return LabelledSets(self.subject, values).finding()

    def _recipes(self, n: int, m: int) -> Iterator[Recipe]:
        side, ways = self.subject.request.side, itertools.cycle(range(N_WAYS))
        for means in _MEANS:
            yield self._binary(n, m, means)
            if side.auxiliary or side.kinds.keys() - {CLUSTERS}:
                yield self._binary(n, m, means, next(ways) + n % 7)
        for means in (_MEANS[0], _MEANS[2]):
            yield self._binary(n, m, means).then(". The scores have 4 values", hard_cases.with_ties, values=4)
        if self._reads_numbers and n > m:
            yield from (self._recipe(n, m, means, noise=noise) for means in _MEANS[1:6] for noise in _NOISES)

    def _at_larger_sizes(self) -> Finding:
        subject, sizes = self.subject, [*_SIZES, *self.subject.request.asked]
        _ = self._reads_numbers
        levels: list[Fraction] = [subject.level(1, 10), subject.level(1, 2)]
        recipes = [recipe for n, m in sizes for recipe in self._recipes(n, m)]
        for (n, m), means in itertools.product(_SIZES_IN_CLUSTERS, _MEANS[:6]) if subject.takes_clusters else ():
            recipes += [self._binary(n, m, means, sizes=rows) for rows in ((6,), (1, 8))]
        cases = [recipe.case(subject, alpha) for recipe in recipes for alpha in levels]
        cases.append(self._binary(*_SIZES[1], _MEANS[0]).case(subject, levels[1], is_favoured=True))
        return searched(subject, cases, sizes, _BUDGET)

    def of_the_rate(self) -> Iterator[tuple[str, Check]]:
        """Each check, by the end of its name."""
        yield "at small sizes", self._at_small_sizes
        yield "at larger sizes", self._at_larger_sizes

    def on_data(self) -> Iterator[tuple[str, Check]]:
        """The check within a whole method, if the user has given rows."""
        if self.subject.request.rows:
            yield from on_data.checks(self.subject)
