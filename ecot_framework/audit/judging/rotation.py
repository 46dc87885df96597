"""Fix some rows, and let each be the null test row in turn. A mean over the turns is then exact, at any size."""

import functools
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.judging.laws import Law, simple_fraction
from ecot_framework.audit.judging.reproduction import number, program
from ecot_framework.audit.judging.search import Claim

_ROUNDING = 1e-12


@attrs.frozen
class Figure:
    """A number of a result whose mean is claimed to be bounded. `code` is the same as an expression of `result`."""

    claim: Claim
    of: Callable[[Any], float]
    code: str


def e_value(alpha: Fraction, bound: float, fix: str) -> Figure:
    """The null row's e-value."""
    claim = Claim(quantity="The mean of the null row's e-value", alpha=alpha, bound=bound, fix=fix)
    return Figure(claim, lambda result: float(result.e_values[0]), "result.e_values[0]")


def _p_value_within(cut: Fraction, alpha: Fraction, fix: str) -> Figure:
    quantity = f"The chance that the null row's p-value is at most {cut}"
    claim, limit = Claim(quantity=quantity, alpha=alpha, bound=float(cut), fix=fix), float(cut) + _ROUNDING
    return Figure(
        claim, lambda result: float(result.p_values[0] <= limit), f"result.p_values[0] <= {cut} + {_ROUNDING}"
    )


def _at_or_just_above(value: float) -> Fraction:
    return simple_fraction(value) or Fraction(int(value * 10**6) + 1, 10**6)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Rotation:
    """Some rows, of which each is the first test row in turn.

    Attributes:
        words: The rows in words.
        turns: For each row that is run, its chance to be the test row.
        run: Takes a row's number and a seed, and gives the result.
        head: Gives the lines that define the same function `run` with public names.
        n_rows: The number of rows.
        seed: The seed of the first pass.
        is_partial: Whether some rows that may have a loss get no turn.
    """

    words: str
    turns: Mapping[int, Fraction]
    run: Callable[[int, int], Any]
    head: Callable[[], str]
    n_rows: int
    seed: int
    is_partial: bool = False

    @functools.cached_property
    def _results(self) -> list[Any]:
        return [self.run(row, self.seed) for row in self.turns]

    def is_random(self, figures: list[Figure]) -> bool:
        """Whether another seed was seen to change a p-value, or one of these figures."""
        rows = list(self.turns)
        for place in {0, len(rows) // 4, len(rows) // 2}:
            both = self._results[place], self.run(rows[place], self.seed + 1 + place)
            first, second = ([*result.p_values, *(figure.of(result) for figure in figures)] for result in both)
            if not np.allclose(first, second):
                return True
        return False

    @property
    def smallest_p_value(self) -> Fraction:
        """That of the null row, over the turns."""
        return _at_or_just_above(max(min(float(result.p_values[0]) for result in self._results), 0.01 / self.n_rows))

    def p_values(self, alpha: Fraction, fix: str) -> Iterator[Figure]:
        """The cut at which the p-values fare worst, and two at which a simulation would see most."""
        p_values = np.array([result.p_values[0] for result in self._results])
        cuts = np.unique(np.maximum(p_values, 0.01 / self.n_rows))
        cuts = cuts[cuts < 1] if cuts[0] < 1 else cuts
        order = np.argsort(p_values)
        shares = np.cumsum(np.array(list(self.turns.values()), float)[order])
        ratios = shares[np.searchsorted(p_values[order], cuts + _ROUNDING) - 1] / cuts
        for place in {int(ratios.round(9).argmax()), *(int(np.abs(cuts - cut).argmin()) for cut in (0.1, 0.5))}:
            yield _p_value_within(_at_or_just_above(float(cuts[place])), alpha, fix)

    def law(self, figure: Figure) -> Law:
        """The law of one figure over the turns."""
        rows, losses = list(self.turns), np.array([figure.of(result) for result in self._results])

        def rerun(outcome: int, rng: np.random.Generator) -> float:
            return figure.of(self.run(rows[outcome], int(rng.integers(2**32))))

        chances, code = list(self.turns.values()), functools.partial(self._code, figure)
        fields: dict[str, Any] = {"words": self.words, "n_rows": self.n_rows, "is_partial": self.is_partial}
        return Law(claim=figure.claim, chances=chances, losses=losses, rerun=rerun, code=code, **fields)

    def _code(self, figure: Figure, n_seeds: int) -> str:
        rows, chances = list(self.turns), set(self.turns.values())
        turns = repr(list(self.turns.items()))
        if len(chances) == 1 and rows == list(range(rows[0], rows[-1] - 1, -1)):
            turns = f"[(k, {chances.pop()!r}) for k in range({rows[-1]}, {rows[0] + 1})]"
        repeats, mean = ("", "") if n_seeds == 1 else (f" * {n_seeds}", f" / {n_seeds}")
        body = f"""total = 0
for seed, (k, chance) in enumerate({turns}{repeats}):
    result = run(k, seed)
    total += chance * float({figure.code})
print(total{mean})  # It may be at most {number(figure.claim.bound)}."""
        return program(self.head(), body)
