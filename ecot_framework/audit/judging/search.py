"""Search among simulated cases for one whose rate is too high, and confirm it on fresh draws.

Each round draws from half as many cases as the last, those that are the most promising so far. So most draws go to the
worst, and a case that was unlucky at first can come back. The draws that pick a case do not judge it, and so the search
adds no false alarms.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import attrs
import numpy as np

from ecot_framework.audit.findings import NO_COUNTEREXAMPLE, REFUTED, Finding, not_checked
from ecot_framework.audit.judging import statistics
from ecot_framework.audit.judging.cost import cost_of
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.reproduction import number
from ecot_framework.errors import counted
from ecot_framework.planning.plan import Plan

FALSE_ALARM = 1e-5
# A confirmation goes on while a rate of this many times the bound is still plausible.
_SOUGHT = 1.05
_MOST_CONFIRMED, _RARE_LOSSES = 3, 5
# While its fresh draws keep a case suspect, its confirmation may spend so many times its budget.
_WHILE_SUSPECT = 5
_FEWEST_DRAWS, _FIRST_BATCH = 3, 200
# A reproduction needs few draws if all had the same loss.
_DRAWS_OF_ONE_LOSS = 40
# A case whose standard score is above the first is suspect, and one above the second needs no further round.
_SUSPECT, _OBVIOUS = 2, 5
# With fewer draws, a high standard score may only mean that their losses happened to be equal.
_DRAWS_FOR_A_VARIANCE = 20


@attrs.frozen(kw_only=True)
class Claim:
    """A mean that a plugin promises to bound.

    Attributes:
        quantity: Its name, to begin a sentence.
        alpha: The level of the test.
        bound: The most that it may be.
        fix: What to do if it is higher.
    """

    quantity: str
    alpha: Fraction
    bound: float
    fix: str

    @classmethod
    def of_a_plan(cls, plan: Plan, alpha: Fraction, fix: str) -> "Claim":
        """What a plan at this level promises. A bound that it gives only in words is taken for the level."""
        bound = float(alpha) if plan.bound is None else plan.bound
        return cls(quantity=f"The {plan.rate_name}", alpha=alpha, bound=bound, fix=fix)

    @property
    def level(self) -> str:
        """The level, to follow a rate."""
        return f"at alpha = {number(self.alpha)}"


def times_its_bound(ratio: float, claim: Claim) -> str:
    """A ratio in words, with as many digits as tell it from 1."""
    digits = 2 if ratio >= 1.005 else 1 - math.floor(math.log10(max(ratio - 1, 1e-9)))
    bound = "the level" if claim.bound == float(claim.alpha) else f"its bound of {claim.bound:.3g}"
    return f"{ratio:.{digits}f} times {bound}"


@attrs.frozen(eq=False, kw_only=True)
class Case:
    """A distribution to draw from.

    Attributes:
        words: It in words.
        claim: What is to be bounded under it.
        draw: Takes a generator, and gives the loss of one draw.
        code: Takes a number of draws, and gives the lines that print the rate.
        n_rows: The number of its rows.
        is_favoured: It stays in the search to the end, since a small excess shows here first.
        is_partial: Whether it leaves out outcomes that may have a loss, so that the true rate may be higher.
    """

    words: str
    claim: Claim
    draw: Callable[[np.random.Generator], float]
    code: Callable[[int], str]
    n_rows: int
    is_favoured: bool = False
    is_partial: bool = False


@attrs.define(eq=False)
class _Tally:
    """A case with its cost, and its losses so far."""

    case: Case
    cost: float
    losses: list[float] = attrs.field(factory=list)

    def add(self, draws: int, rng: np.random.Generator) -> None:
        self.losses += [self.case.draw(rng) for _ in range(draws)]

    @property
    def ratio(self) -> float:
        return float(np.mean(self.losses)) / self.case.claim.bound

    @property
    def error(self) -> float:
        """The standard error of the ratio. One made-up draw of a typical variance keeps it above 0."""
        bound, draws = self.case.claim.bound, len(self.losses)
        return math.sqrt(float(np.var(self.losses)) * draws / bound**2 + 1 / bound) / draws

    @property
    def standard_score(self) -> float:
        return (self.ratio - 1) / self.error

    @property
    def is_too_high(self) -> bool:
        tests = round(_MOST_CONFIRMED * statistics.FALSE_ALARM / FALSE_ALARM)
        return statistics.loss_exceeds(self.losses, self.case.claim.bound, tests)

    @property
    def highest_plausible(self) -> float:
        return statistics.highest_plausible_mean(self.losses)


def _confirmed(tally: _Tally, budget: float, rng: np.random.Generator) -> _Tally:
    """Fresh draws of a case, until its excess is certain or a sizeable one is unlikely. The test holds at any time."""
    fresh, most = _Tally(tally.case, tally.cost), max(int(budget / tally.cost), 10 * _FEWEST_DRAWS)
    limit = most
    while len(fresh.losses) < limit:
        fresh.add(min(max(_FIRST_BATCH, len(fresh.losses) // 2), limit - len(fresh.losses)), rng)
        limit = most * _WHILE_SUSPECT if fresh.standard_score > _SUSPECT else most
        is_unlikely = fresh.ratio + 2.5 * fresh.error < _SOUGHT or (fresh.ratio < 1 and fresh.error < 0.025)
        # A rule that uses all of its level may exceed it by a rare whole loss, which the draws so far need not show.
        may_hide_one = fresh.ratio > 0.95 and len(fresh.losses) * (_SOUGHT - 1) * tally.case.claim.bound < _RARE_LOSSES
        # An excess that the search has seen clearly is followed up while any is left, however small it is.
        is_fading = fresh.standard_score < (0 if tally.standard_score > _SUSPECT else _SUSPECT)
        if fresh.is_too_high or (is_unlikely and is_fading and not may_hide_one):
            break
    return fresh


@attrs.define(eq=False)
class Search:
    """One search. Its budget is in the units of `cost_of`, and its confirmations spend about as much again."""

    cases: Sequence[Case]
    budget: float
    rng: np.random.Generator
    _tallies: list[_Tally] = attrs.field(factory=list)
    _left_out: dict[str, int] = attrs.field(factory=dict)

    def _leave_out(self, reason: str) -> None:
        self._left_out[reason] = self._left_out.get(reason, 0) + 1

    def _price_the_cases(self) -> None:
        for case in self.cases:
            try:
                cost = cost_of(lambda case=case: case.draw(np.random.default_rng(0)), case.n_rows)  # type: ignore[misc]
            except Declined as refusal:
                self._leave_out(str(refusal))
                continue
            if cost * _FEWEST_DRAWS * len(self.cases) > 4 * self.budget and cost > 20 and not case.is_favoured:
                self._leave_out(f"it is too slow with {case.n_rows:,} rows, unless replicates is raised")
            else:
                self._tallies.append(_Tally(case, cost))

    def _narrow_down(self) -> list[_Tally]:
        alive, n_rounds = list(self._tallies), max(1, math.ceil(math.log2(len(self._tallies) or 1)) - 1)
        for _ in range(n_rounds):
            for tally in list(alive):
                try:
                    tally.add(max(_FEWEST_DRAWS, int(self.budget / n_rounds / len(alive) / tally.cost)), self.rng)
                except Declined as refusal:
                    self._leave_out(str(refusal))
                    alive.remove(tally)
                    self._tallies.remove(tally)
            ranked, half = sorted(self._tallies, key=lambda tally: -tally.standard_score), math.ceil(len(alive) / 2)
            alive = ranked[:half] + [tally for tally in ranked[half:] if tally.case.is_favoured]
            if not alive or (alive[0].standard_score > _OBVIOUS and len(alive[0].losses) >= _DRAWS_FOR_A_VARIANCE):
                break
        return alive

    def _to_confirm(self, alive: list[_Tally]) -> list[_Tally]:
        """The smallest case that is clearly too high, a favoured one that may be, and the most promising ones."""
        clear = sorted((tally for tally in alive if tally.standard_score > 3), key=lambda tally: tally.case.n_rows)
        favoured = [tally for tally in alive if tally.case.is_favoured and tally.standard_score > 0.5]
        promising = [alive[0], *(tally for tally in alive if tally.standard_score > 1)]
        return list(dict.fromkeys([*clear[:1], *favoured[:1], *promising]))[:_MOST_CONFIRMED]

    def finding(self, what: str) -> Finding:
        """Run the search. `what` says which cases these are, to follow "No counterexample found"."""
        self._price_the_cases()
        alive = self._narrow_down()
        confirmed: list[_Tally] = []
        for tally in self._to_confirm(alive) if alive else []:
            spent = sum(len(fresh.losses) * fresh.cost for fresh in confirmed)
            at_least = self.budget / 2 if tally.standard_score > _SUSPECT else 0
            try:
                confirmed.append(_confirmed(tally, max(1.25 * self.budget - spent, at_least), self.rng))
            except Declined as refusal:
                self._leave_out(str(refusal))
                continue
            if confirmed[-1].is_too_high:
                case, losses = tally.case, confirmed[-1].losses
                code = case.code(max(len(losses), 1000) if np.ptp(losses) else _DRAWS_OF_ONE_LOSS)
                return _refutation(losses, case.claim, case.words, code, is_partial=case.is_partial)
        if not confirmed:
            return not_checked(next(iter(self._left_out), "there is no case to try").rstrip("."))
        return self._no_counterexample(what, max(confirmed, key=lambda fresh: (len(fresh.losses), fresh.ratio)))

    def highest_ratio(self) -> float:
        """After the search, the highest rate over its bound that any case has shown beyond chance."""
        return max((tally.ratio - tally.error for tally in self._tallies), default=0.0)

    def _no_counterexample(self, what: str, worst: _Tally) -> Finding:
        claim, rate = worst.case.claim, float(np.mean(worst.losses))
        sentences = [f"No counterexample found {what}. The most suspect case has {worst.case.words}."]
        sentences.append(_measured(worst.losses, claim))
        others = [tally for tally in self._tallies if tally.case is not worst.case]
        if others:
            limits = [tally.highest_plausible / tally.case.claim.bound for tally in others]
            sentences.append(
                f"The {counted(len(others), 'other case')} had at least {min(len(t.losses) for t in others):,} draws "
                f"each. Their 99% upper limits are {np.median(limits):.2g} times the bound in the median, and at most "
                f"{max(limits):.2g} times."
            )
        for reason, count in list(self._left_out.items())[:3]:
            sentences.append(f"Not checked in {counted(count, 'case')}: {reason.rstrip('.')}.")
        if n_more := sum(list(self._left_out.values())[3:]):
            sentences.append(f"It declined {counted(n_more, 'more case')}.")
        return Finding("passed", " ".join(sentences), verdict=NO_COUNTEREXAMPLE, rate=rate, bound=claim.bound)


def _measured(losses: Sequence[float], claim: Claim) -> str:
    excess = statistics.highest_plausible_mean(losses) - claim.bound
    missed = f"it could have missed an excess of up to {excess:.2g}" if excess > 0 else "no excess was missed"
    allowed = "" if claim.bound == float(claim.alpha) else f", where {claim.bound:.3g} is allowed"
    return (
        f"{claim.quantity} was {np.mean(losses):.3g} there {claim.level}{allowed}, in "
        f"{counted(len(losses), 'fresh draw')}. With 99% confidence {missed}."
    )


def _refutation(losses: Sequence[float], claim: Claim, words: str, code: str, *, is_partial: bool = False) -> Finding:
    rate, error = float(np.mean(losses)), statistics.standard_error(losses)
    spread = f"with a standard error of {error:.1g} in" if error > 1e-12 else "with the same loss in each of"
    message = (
        f"Refuted. {claim.quantity} is {'at least ' * is_partial}{rate:.3g} {claim.level}, {spread} "
        f"{len(losses):,} fresh draws. That is {times_its_bound(rate / claim.bound, claim)}."
    )
    return Finding(
        "failed", message, words, claim.fix, verdict=REFUTED, reproduction=code, rate=rate, bound=claim.bound
    )


def judged(losses: Sequence[float], claim: Claim, words: str, code: Callable[[], str], tests: int = 1) -> Finding:
    """The finding on one case that needs no search, from its losses, its rows in words and its reproduction."""
    if statistics.loss_exceeds(losses, claim.bound, tests):
        return _refutation(losses, claim, words, code())
    message = f"No counterexample found with {words}. {_measured(losses, claim)}"
    return Finding("passed", message, verdict=NO_COUNTEREXAMPLE, rate=float(np.mean(losses)), bound=claim.bound)
