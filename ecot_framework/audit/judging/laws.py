"""A law with finitely many outcomes, under which a rate is a plain sum."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import attrs
import numpy as np

from ecot_framework.audit.findings import REFUTED, Finding
from ecot_framework.audit.judging.reproduction import as_a_fraction
from ecot_framework.audit.judging.search import FALSE_ALARM, Case, Claim, times_its_bound
from ecot_framework.numerics.arrays import Array

# A rate exceeds its bound only by more than rounding can explain.
ABOVE_ONE = 1 + 1e-8
_FEWEST_RERUNS, _MOST_RERUNS, _MOST_RERUNS_IF_RANDOM = 40, 600, 3000
# The laws of an audit share its chance of a false alarm. Fewer than so many look too high in one pass.
_MANY_LAWS = 1000
_SEEDS_IF_RANDOM = 20


def simple_fraction(value: float) -> Fraction | None:
    """The simple fraction that a float stands for, if there is one."""
    fraction = Fraction(value).limit_denominator(10**5)
    return fraction if abs(fraction - value) < 1e-13 else None


@attrs.frozen(eq=False, kw_only=True)
class Law:
    """A distribution that has all that a plugin says it needs.

    Attributes:
        words: It in words.
        claim: What is to be bounded under it.
        chances: The chance of each outcome. Outcomes that are left out have no loss, or were not run.
        losses: The loss that each gave when it was run.
        rerun: Takes the number of an outcome and a generator. It runs that outcome with new random numbers, and in a
            new order of whichever rows the law does not tell apart.
        code: Takes a number of seeds to average over, and gives the lines that print the rate.
        n_rows: The number of its rows.
        is_partial: Whether outcomes that may have a loss are left out, so that the true rate may be higher.
    """

    words: str
    claim: Claim
    chances: Sequence[Fraction]
    losses: Array
    rerun: Callable[[int, np.random.Generator], float]
    code: Callable[[int], str]
    n_rows: int
    is_partial: bool = False

    @property
    def _floats(self) -> Array:
        return np.array(self.chances, float)

    @property
    def ratio(self) -> float:
        """The rate over its bound."""
        return float(self._floats @ self.losses) / self.claim.bound

    @property
    def rate(self) -> Fraction | float:
        """The mean loss, as a fraction if every loss is one."""
        fractions = [simple_fraction(loss) for loss in self.losses.tolist()]
        if None in fractions:
            return float(self._floats @ self.losses)
        return sum((chance * (loss or 0) for chance, loss in zip(self.chances, fractions, strict=True)), Fraction(0))

    def _shares_of_the_loss(self) -> Array:
        weights = self._floats * np.abs(self.losses)
        return np.asarray(weights / weights.sum() if weights.any() else self._floats / self._floats.sum())

    def is_stable(self, rng: np.random.Generator, *, is_random: bool) -> bool:
        """Whether its losses come again in new runs, so that they owe nothing to a seed or to an order of the rows.

        Were the true rate within its bound, an outcome that is drawn by its share of the loss would repeat that loss
        with a chance of at most 1 / ratio. A random plugin may repeat nearly every loss and still be valid, as with
        smoothed p-values, so it must pass all the runs that this calls for.
        """
        needed = math.ceil(math.log(_MANY_LAWS / FALSE_ALARM) / math.log(self.ratio))
        if is_random and needed > _MOST_RERUNS_IF_RANDOM:
            return False
        n_reruns = max(_FEWEST_RERUNS, needed if is_random else min(needed, _MOST_RERUNS))
        outcomes = rng.choice(len(self.losses), n_reruns, p=self._shares_of_the_loss())
        return all(math.isclose(self.rerun(outcome, rng), self.losses[outcome]) for outcome in outcomes.tolist())

    def as_case(self, rng: np.random.Generator) -> Case:
        """The law for a search. Each draw runs one outcome whose loss has come twice, and one of the others.

        Most random rules lose the same on most outcomes. So the draws hardly vary, and a rare further loss stands out.
        """
        chances = self._floats
        has_lost = np.array([loss != 0 and self.rerun(k, rng) != 0 for k, loss in enumerate(self.losses.tolist())])
        strata = [shares for shares in (chances * np.abs(self.losses) * has_lost, chances * ~has_lost) if shares.any()]
        ends = [np.cumsum(shares) for shares in strata]

        def draw(rng: np.random.Generator) -> float:
            total = 0.0
            for shares, end in zip(strata, ends, strict=True):
                outcome = int(np.searchsorted(end, rng.random() * end[-1], "right"))
                total += float(chances[outcome] * end[-1] / shares[outcome]) * self.rerun(outcome, rng)
            return total

        def code(draws: int) -> str:
            return self.code(max(2, math.ceil(4 * draws / len(chances))))

        return Case(words=self.words, claim=self.claim, draw=draw, code=code, n_rows=self.n_rows)

    def _repeats_itself(self) -> bool:
        """Whether the outcomes with no loss come again too, so that the rate is exact."""
        rng = np.random.default_rng(0)
        outcomes = np.resize(rng.permutation(len(self.losses)), _FEWEST_RERUNS).tolist()
        return all(math.isclose(self.rerun(outcome, rng), self.losses[outcome]) for outcome in outcomes)

    def refutation(self, *, is_random: bool = False) -> Finding:
        """The finding for a stable law whose rate is above its bound. Only a repeated rate is exact."""
        is_random = is_random or not self._repeats_itself()
        rate = float(self.rate) if is_random else self.rate
        how = "at least " if self.is_partial else "exactly " if isinstance(rate, Fraction) else "about " * is_random
        message = (
            f"Refuted. {self.claim.quantity} is {how}{as_a_fraction(rate)} {self.claim.level}. "
            f"That is {times_its_bound(self.ratio, self.claim)}."
        )
        code, bound = self.code(_SEEDS_IF_RANDOM if is_random else 1), self.claim.bound
        return Finding(
            "failed", message, self.words, self.claim.fix, verdict=REFUTED, reproduction=code, rate=rate, bound=bound
        )


@attrs.define(eq=False)
class Suspects:
    """The laws whose rate looked too high in one pass, and did not come again."""

    laws: list[Law] = attrs.field(factory=list)

    def refuted_by(self, laws: Sequence[Law], rng: np.random.Generator, *, is_random: bool) -> Law | None:
        """The worst of some laws that is above its bound and stable, and the first among equals. The rest are kept."""
        for law in sorted(laws, key=lambda law: -round(law.ratio, 9)):
            if law.ratio > ABOVE_ONE and law.is_stable(rng, is_random=is_random):
                return law
            self.laws.append(law)
        return None

    def cases(self, most: int, rng: np.random.Generator) -> list[Case]:
        """Those whose excess is least likely to be chance."""

        def standard_score(law: Law) -> float:
            return (law.ratio - 1) * math.sqrt(len(law.losses) * min(law.claim.bound, 1))

        return [law.as_case(rng) for law in sorted(self.laws, key=standard_score, reverse=True)[:most]]
