"""What a calibrator's plan promises about one null row, as figures whose mean over a rotation is bounded."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from ecot_framework.audit.findings import REFUTED, Finding
from ecot_framework.audit.inputs.bags import Bag
from ecot_framework.audit.judging import rotation
from ecot_framework.audit.judging.laws import Law
from ecot_framework.audit.judging.reproduction import program, source
from ecot_framework.audit.judging.rotation import Figure, Rotation
from ecot_framework.audit.judging.search import Claim
from ecot_framework.audit.methods.whole_tests import WholeTest
from ecot_framework.calibration.evidence import Evidence
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.plan import Plan
from ecot_framework.registry.entries import Tester

_CONDITIONAL, _POSITIVE = "conditional", "positive-dependence"
_FOR_THE_SIZES = (
    f'Count R_j so that it stays the same if row j is swapped with a calibration row, or drop "{_CONDITIONAL}".'
)
_FOR_BH = f'BH is not valid on these p-values. Drop "{_POSITIVE}" from what it yields.'


def plain_bh(evidence: Evidence, rng: np.random.Generator, pruning: str) -> Array:
    """BH, with the terms of conditional calibration if the evidence has them."""
    if evidence.ranks.sizes:
        evidence.report("terms", evidence.initial / evidence.sizes)
    return evidence.bh()


@functools.lru_cache(maxsize=64)
def _needing(test: WholeTest, kind: str) -> WholeTest:
    """The method with a tester that needs this kind of evidence. It has a plan only if the calibrator claims that."""
    tester = Tester(name="plain-bh", needs=kind, run=plain_bh, why="")
    in_code = f', tester=ecot.Tester(name="plain-bh", needs={kind!r}, run=plain_bh, why="")'
    return test.with_options({"tester": tester}, in_code, source(plain_bh))


@attrs.frozen(eq=False, slots=False)
class Claims:
    """The claims of a method on one bag. `kinds` are those of its kinds of evidence that bound each row's term."""

    WHOLE_RATE = "the error rate"

    test: WholeTest
    bag: Bag
    plan: Plan
    kinds: list[str]
    seed: int

    @classmethod
    def of(cls, test: WholeTest, bag: Bag, seed: int) -> "Claims":
        """Ask the planner what is claimed."""
        given = bag.given(next(iter(bag.turns)))
        plan = test.plan(bag.alpha, given)
        has_terms = plan.controls_fdr and plan.bound_rule.is_alpha
        kinds = [
            kind for kind in (_CONDITIONAL, _POSITIVE) if has_terms and _needing(test, kind).takes(bag.alpha, given)
        ]
        test = _needing(test, kinds[0]) if kinds else test
        return cls(test, bag, test.plan(bag.alpha, given), kinds, seed)

    @functools.cached_property
    def _rotation(self) -> Rotation:
        test, bag = self.test, self.bag
        return Rotation(
            words=f"{bag}. The score is {test.probe.words}",
            turns=bag.turns,
            run=lambda k, seed: test.result(bag.alpha, bag.given(k), seed),
            head=lambda: f"{test.code(bag.alpha, bag.given(0))}\n\n{bag.code}",
            n_rows=bag.n + bag.m,
            seed=self.seed,
            is_partial=bag.is_partial,
        )

    def _term(self, quantity: str, fix: str) -> Claim:
        return Claim(quantity=quantity, alpha=self.bag.alpha, bound=float(self.bag.alpha / self.bag.m), fix=fix)

    def _whole_rate(self) -> Figure:
        bag = self.bag
        claim, truth = self.test.claim(bag.alpha, bag.given(next(iter(bag.turns)))), np.arange(bag.m) > 0
        code = f"result.loss(np.arange({bag.m}) > 0)"
        return Figure(claim, lambda result: result.loss(truth), code)

    @functools.cached_property
    def _figures(self) -> dict[str, Figure]:
        """Each but the p-values, by its title."""
        figures, by_title = self.plan.figures, {}
        if figures.e_values in ("one by one", "in sum") and not self.plan.bound_rule.may_exceed_alpha:
            bound = 1 if figures.e_values == "one by one" else self.bag.m
            by_title["its e-values"] = rotation.e_value(self.bag.alpha, bound, self.test.fix)
        if _CONDITIONAL in self.kinds:
            claim = self._term("The mean of the null row's term in conditional calibration", _FOR_THE_SIZES)
            term = Figure(claim, lambda result: float(result.details["terms"][0]), 'result.details["terms"][0]')
            by_title["each row's term in conditional calibration"] = term
        if _POSITIVE in self.kinds:
            by_title["each row's term in the FDR of BH"] = Figure(
                self._term("The FDR of BH with this one null", _FOR_BH),
                lambda result: float(result.rejected[0] / max(1, result.rejected.sum())),
                "result.rejected[0] / max(1, result.rejected.sum())",
            )
        return by_title if self.kinds else by_title | {self.WHOLE_RATE: self._whole_rate()}

    @property
    def _has_p_values(self) -> bool:
        return not (self.plan.figures.why_no_p_values or self.plan.bound_rule.may_exceed_alpha)

    @property
    def titles(self) -> list[str]:
        """What is checked, for a verdict."""
        return ["its p-values"] * self._has_p_values + list(self._figures)

    @functools.cached_property
    def is_random(self) -> bool:
        """Whether the seed was seen to matter."""
        return self._rotation.is_random(list(self._figures.values()))

    def at_its_hardest_levels(self) -> Iterator["Claims"]:
        """If only the whole rate is claimed: the same at the lowest levels at which the null row may be reported."""
        if self.WHOLE_RATE in self._figures:
            smallest = self._rotation.smallest_p_value
            for alpha in {smallest, smallest * self.bag.m}:
                if alpha < self.bag.alpha:
                    yield Claims.of(self.test, attrs.evolve(self.bag, alpha=alpha), self.seed)

    def laws(self) -> Iterator[Law]:
        """The law of each figure."""
        p_values = self._rotation.p_values(self.bag.alpha, self.test.fix) if self._has_p_values else ()
        return map(self._rotation.law, [*p_values, *self._figures.values()])


def counting(evidence: Evidence, rng: np.random.Generator, pruning: str) -> Array:
    """It reports the first test row's count, or 0 if that row does not pass."""
    evidence.report("count", int(evidence.initial[0] * evidence.sizes[0]))
    return evidence.initial


def changing_counts(test: WholeTest, bag: Bag, seed: int) -> Finding | None:
    """The refutation of a claim of `selection`, if the null row's count depends on which row of the bag it is."""
    tester = Tester(name="counting", needs=_CONDITIONAL, run=counting, why="")
    in_code = f', tester=ecot.Tester(name="counting", needs={_CONDITIONAL!r}, run=counting, why=""), allow_invalid=True'
    test = test.with_options({"tester": tester, "allow_invalid": True}, in_code, source(counting))
    counts = {k: test.result(bag.alpha, bag.given(k), seed).details["count"] for k in bag.turns}
    rows = list({count: k for k, count in counts.items() if count}.values())[:2]
    if len(rows) < 2:
        return None
    first, second = rows
    message = (
        f"Refuted. The count |R_j| is {counts[first]} when row {first} is tested, and {counts[second]} when row "
        f"{second} is, at alpha = {bag.alpha}. A selection could then choose by which row is tested."
    )
    body = f'print([run(k, {seed}).details["count"] for k in {rows}])  # They must be equal.'
    code = program(test.code(bag.alpha, bag.given(0)), bag.code, body)
    return Finding("failed", message, str(bag), "Drop selection=True.", verdict=REFUTED, reproduction=code)
