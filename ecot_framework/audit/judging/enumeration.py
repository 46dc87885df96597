"""What the exact checks share: they go from the smallest size up, and stop at the first law that refutes the plugin."""

from collections.abc import Collection, Iterable
from fractions import Fraction

import attrs
import numpy as np

from ecot_framework.audit.findings import NO_COUNTEREXAMPLE, PROVED, Finding, not_checked
from ecot_framework.audit.judging.laws import ABOVE_ONE, Law, Suspects
from ecot_framework.audit.judging.reproduction import as_a_fraction, number
from ecot_framework.audit.judging.search import Search
from ecot_framework.errors import listed

# A tester's search among its laws, if it is random. An excess of 5% takes some 10,000 draws to confirm.
BUDGET_IF_RANDOM = 36_000
_MOST_SUSPECTS, _MOST_REASONS = 24, 2


def sizes_in_words(sizes: Collection[tuple[int, int]]) -> str:
    """Pairs of n and m. Those that fill a triangle are named together."""
    total = 1
    while all((n, total + 1 - n) in sizes for n in range(1, total + 1)):
        total += 1
    total = total if total > 2 else 0
    others = sorted((size for size in sizes if sum(size) > total), key=lambda size: size[::-1])
    parts = [f"every n + m <= {total}"] if total else []
    if others:
        parts.append(f"(n, m) = {', '.join(map(str, others))}")
    return " and ".join(parts)


def levels_in_words(levels: Iterable[Fraction]) -> str:
    """Some levels, the lowest first."""
    *first, last = (number(level) for level in sorted(set(levels)))
    return f"the levels {', '.join(first)} and {last}" if first else f"the level {last}"


@attrs.define(eq=False)
class Enumeration:
    """The laws that one check has computed so far.

    Attributes:
        rng: The check's source of randomness.
        budget: What a search among its laws may spend, if the plugin turns out to be random.
        worst: The law with the highest rate over its bound.
        declined: For each reason that the plugin gave, where it declined to run.
    """

    rng: np.random.Generator
    budget: float
    worst: Law | None = None
    declined: dict[str, list[str]] = attrs.field(factory=dict)
    _suspects: Suspects = attrs.field(factory=Suspects)

    def refutation(self, laws: list[Law], *, is_random: bool) -> Finding | None:
        """Take in the laws of one size, and give the finding for the worst that refutes the plugin, if any does."""
        for law in laws:
            if self.worst is None or law.ratio > self.worst.ratio + 1e-9:
                self.worst = law
        refuting = self._suspects.refuted_by(laws, self.rng, is_random=is_random)
        return refuting.refutation(is_random=is_random) if refuting else None

    def decline(self, reason: Exception, place: str) -> None:
        """Note that the plugin did not run somewhere."""
        places = self.declined.setdefault(str(reason).rstrip("."), [])
        if place not in places:
            places.append(place)

    def _left_out(self) -> str:
        """A plugin's reason may name the size, so only the first few are given."""
        reasons = list(self.declined.items())
        sentences = [f" Not checked at {listed(places, 8)}: {reason}." for reason, places in reasons[:_MOST_REASONS]]
        others = [place for _, places in reasons[_MOST_REASONS:] for place in places]
        return "".join(sentences) + (f" Nor at {listed(others, 8)}." if others else "")

    def finding(self, scope: str, *, is_random: bool, is_a_proof: bool = True, remark: str = "") -> Finding:
        """The verdict when no law has refuted the plugin. `scope` says what was tried, and begins with "for"."""
        if self.worst is None:
            return not_checked(next(iter(self.declined), "it is too slow at every size, unless replicates is raised"))
        left_out = self._left_out()
        if is_random or self.worst.ratio > ABOVE_ONE:
            search = Search(self._suspects.cases(_MOST_SUSPECTS, self.rng), self.budget, self.rng)
            finding = search.finding(f"{scope}. It is random, so the worst laws of one pass were simulated")
            return attrs.evolve(finding, message=finding.message + left_out) if finding.status == "passed" else finding
        claim, rate = self.worst.claim, self.worst.rate
        if not rate:  # A proof that no loss is possible with so few rows would mislead.
            is_a_proof, remark = False, "These sizes tell little, since no law has a loss there."
        opening = (
            "Proved by enumeration" if is_a_proof else "No counterexample found, with every rate computed exactly,"
        )
        worst = (
            f"In the worst case, {claim.quantity[0].lower()}{claim.quantity[1:]} is {as_a_fraction(rate)} {claim.level}"
        )
        if claim.bound != float(claim.alpha):
            worst += f", where {claim.bound:.3g} is allowed"
        message = " ".join(filter(None, [f"{opening} {scope}.", remark, f"{worst}.{left_out}"]))
        return Finding(
            "passed", message, verdict=PROVED if is_a_proof else NO_COUNTEREXAMPLE, rate=rate, bound=claim.bound
        )
