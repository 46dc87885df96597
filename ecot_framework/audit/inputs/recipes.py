"""The cases in which a search looks for a rate that is too high, at sizes beyond any enumeration."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, Protocol

import attrs
import numpy as np

from ecot_framework.audit.inputs import hard_cases
from ecot_framework.audit.inputs.hard_cases import Drawn, Given
from ecot_framework.audit.inputs.side import AuditSide, values_in_words
from ecot_framework.audit.judging.reproduction import keywords, number, program, source
from ecot_framework.audit.judging.search import Case, Claim
from ecot_framework.errors import counted
from ecot_framework.numerics.arrays import Array

# Under a shift, the weights are the scores to this power.
POWER = 3
Step = tuple[Callable[..., Any], dict[str, Any]]


class Simulated(Protocol):
    """What a case asks of a plugin. See `Subject`."""

    def loss(self, alpha: Fraction, given: Given, truth: Array, rng: Any = None, row: int | None = None) -> float: ...
    def claim(self, alpha: Fraction, given: Given, row: int | None = None) -> Claim: ...
    def loss_code(self, alpha: Fraction, given: Given, row: int | None = None) -> str: ...


@attrs.frozen(eq=False)
class Recipe:
    """How to draw the rows of a test: a function of `hard_cases`, and those that then change its rows.

    Attributes:
        words: It in words.
        steps: Each function with its arguments.
        n_rows: The number of rows.
        chance: The draws are those of an event that has this chance, and outside it the loss is taken for 0.
    """

    words: str
    steps: tuple[Step, ...]
    n_rows: int
    chance: float = 1.0

    def then(self, words: str, function: Callable[..., None], **arguments: Any) -> "Recipe":
        """This recipe with one more step."""
        return attrs.evolve(self, words=self.words + words, steps=(*self.steps, (function, arguments)))

    def draw(self, rng: np.random.Generator) -> Drawn:
        """The truth and the rows."""
        (first, arguments), *later = self.steps
        truth, rows = first(rng, **arguments)
        for function, arguments in later:
            function(rng, truth, rows, **arguments)
        return truth, rows

    @property
    def example(self) -> Given:
        """The rows of one draw."""
        return self.draw(np.random.default_rng(0))[1]

    def _code(self, draws: int) -> str:
        (first, arguments), *later = self.steps
        lines = [f"rng, losses = np.random.default_rng(0), []\nfor seed in range({draws}):"]
        lines.append(f"    truth, rows = {first.__name__}(rng{keywords(arguments)})")
        lines += [f"    {function.__name__}(rng, truth, rows{keywords(arguments)})" for function, arguments in later]
        lines.append("    losses.append(loss(truth, seed, **rows))")
        if self.chance == 1:
            lines.append("print(np.mean(losses))")
        else:
            lines.append(
                f"print({self.chance:.6g} * np.mean(losses))  # The first factor is the chance of such a draw."
            )
        return "\n\n".join([*dict.fromkeys(source(function) for function, _ in self.steps), "\n".join(lines)])

    def case(self, subject: Simulated, alpha: Fraction, row: int | None = None, **fields: Any) -> Case:
        """The case of a plugin on these rows. `fields` are further attributes of a `Case`."""

        def draw(rng: np.random.Generator) -> float:
            truth, rows = self.draw(rng)
            return self.chance * subject.loss(alpha, rows, truth, rng, row)

        def code(draws: int) -> str:
            return program(subject.loss_code(alpha, self.example, row), self._code(draws))

        claim = subject.claim(alpha, self.example, row)
        return Case(words=self.words, claim=claim, draw=draw, code=code, n_rows=self.n_rows, **fields)


def on_one_score(n: int, m: int, share: float = 0, place: float = 1, spread: float = 0, order: str = "first") -> Recipe:
    """A share of the test rows is non-null, and lies from the nulls' quantile `place` to `place + spread`."""
    arguments: dict[str, Any] = {"n": n, "m": m, "non_nulls": min(m, max(1, round(share * m))) if share else 0}
    words = f"{counted(n, 'calibration row')} and {counted(m, 'test row')}"
    if not share:
        return Recipe(f"{words}, all null", ((hard_cases.one_score, arguments),), n + m)
    if spread:
        where = f"spread from the nulls' quantile {place:.3g} to above all of them"
    else:
        where = "above all nulls" if place == 1 else f"packed at the nulls' quantile {place:.3g}"
    when = {"first": "", "last": " that come last", "random": " at random turns"}[order]
    arguments |= {"place": round(place, 4), "spread": spread or 1e-6, "order": order}
    words += f", with {counted(arguments['non_nulls'], 'non-null')}{when} {where}"
    return Recipe(words, ((hard_cases.one_score, arguments),), n + m)


def placings(n: int, m: int, alpha: Fraction, orders: Sequence[str] = ("first",)) -> Iterator[Recipe]:
    """The places of the non-nulls that are hard for some rule, with no ties and with many. The first has only nulls."""
    turns, level = itertools.cycle(orders), min(float(alpha), 0.5)
    yield on_one_score(n, m)
    for share, place, spread in ((0.03, 1, 0), (0.2, 1, 0), (0.7, 1, 0), (0.5, 1 - level / 2, 0), (0.5, 1 - level, 0)):
        yield on_one_score(n, m, share, place, spread, next(turns))
    yield on_one_score(n, m, 0.3, 1 - level, 2 * level, next(turns))
    yield on_one_score(n, m).then(", and scores with 8 values", hard_cases.with_ties, values=8)


def under_side_data(recipe: Recipe, side: AuditSide, number: int) -> Recipe:
    """The recipe with side data that depend on the truth in one of several ways, which `number` picks."""
    for name in side.kinds:
        of_nulls, of_non_nulls = side.by_truth(name, number)
        words = f". The side data {name!r} are drawn from {values_in_words(of_nulls)} for a null row"
        words += (
            f" and from {values_in_words(of_non_nulls)} for a non-null" if recipe.steps[0][1].get("non_nulls") else ""
        )
        recipe = recipe.then(words, hard_cases.with_side_data, name=name, of_nulls=of_nulls, of_non_nulls=of_non_nulls)
    return under_auxiliary_scores(recipe, side, number)


def under_auxiliary_scores(recipe: Recipe, side: AuditSide, number: int) -> Recipe:
    """The recipe with auxiliary scores that mislead in one of several ways, which `number` picks."""
    for name, (count, low, high) in side.auxiliary_ranges(number).items():
        words = f". {auxiliary_in_words(name, np.linspace(low, high, count))}, where the null scores run from 0 to 1"
        recipe = recipe.then(words, hard_cases.with_auxiliary_scores, name=name, count=count, low=low, high=high)
    return recipe


def auxiliary_in_words(name: str, scores: Array) -> str:
    """A sentence with no full stop."""
    where = f"run from {scores.min():.3g} to {scores.max():.3g}" if np.ptp(scores) else f"are all {scores[0]:.3g}"
    return f"The {len(scores):,} auxiliary scores {name!r} {where}"


def with_weights_or_groups(n: int, m: int) -> Iterator[Recipe]:
    """Rows that are exchangeable only with their weights, or only within their groups."""
    for share in (0, 0.3):
        plain = on_one_score(n, m, share)
        yield plain.then(", under a shift with known weights", hard_cases.with_a_shift, power=POWER)
        if n >= 6:
            yield plain.then(", in 3 groups", hard_cases.in_groups, groups=3)


def on_pairs(m: int) -> Iterator[Recipe]:
    """Fair pairs with some shares of non-nulls, with hardly any ties and with many."""
    for share, values in itertools.product((0, 0.1, 0.5), (10**9, 3)):
        arguments = {"m": m, "non_nulls": round(share * m), "values": values}
        words = f"{counted(m, 'pair')}, {arguments['non_nulls'] or 'none'} of them non-null"
        yield Recipe(words + ", with many ties" * (values == 3), ((hard_cases.in_fair_pairs, arguments),), 2 * m)


def extent(cases: Sequence[Case], sizes: Sequence[tuple[int, int]]) -> str:
    """Which cases a search has, to follow "No counterexample found"."""
    levels = [case.claim.alpha for case in cases]
    at_sizes = f" with (n, m) = {', '.join(map(str, dict.fromkeys(sizes)))}," if sizes else ""
    return (
        f"in {counted(len(cases), 'hard case')}{at_sizes} at levels from {number(min(levels))} to {number(max(levels))}"
    )
