"""The checks of a calibrator: rotate the test row through the calibration rows, and search among hard cases."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.findings import Check, Finding, cannot_be_checked, not_checked
from ecot_framework.audit.inputs import bags, hard_cases
from ecot_framework.audit.inputs.bags import Bag
from ecot_framework.audit.inputs.recipes import POWER, Recipe, extent, on_one_score, placings
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.judging.cost import cost_of
from ecot_framework.audit.judging.enumeration import Enumeration, levels_in_words, sizes_in_words
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.search import Case, Search
from ecot_framework.audit.methods import on_data, oracle
from ecot_framework.audit.methods.claims import Claims, changing_counts
from ecot_framework.audit.methods.lineup import Lineup
from ecot_framework.audit.methods.whole_tests import WholeTest
from ecot_framework.errors import listed
from ecot_framework.planning.support import claims_the_permutation_p_value
from ecot_framework.registry.entries import Calibrator

_BUDGET_AT_THE_SMALLEST, _BUDGET, _BUDGET_FOR_THE_USERS_SIZES, _BUDGET_TO_SEARCH = 18_000, 56_000, 30_000, 64_000
_SMALLEST = ((1, 1), (2, 1), (1, 2), (3, 1), (2, 2), (4, 1), (3, 2))
_SIZES = ((9, 1), (9, 3), (19, 5), (99, 1), (99, 10), (399, 20))
_WITH_A_SETTING = ((3, 2), (9, 3), (59, 5))
_FOR_THE_COUNTS, _BAGS_FOR_THE_COUNTS, _FITS_FOR_THE_COUNTS = ((3, 2), (5, 4), (9, 6)), 20, 100
# At these sizes only the highest rows are tested. They are the ones that get small p-values.
_LARGE, _TOP = ((399, 1), (1999, 1), (1999, 100), (19_999, 1), (19_999, 1000)), 40
_FOR_PLAIN_SCORES = "It is for scores that ignore their view, and takes for granted that only their ranks count."
_TO_SEARCH = ((99, 10), (999, 100))
_SHARE_FOR_THE_LARGE = 0.25
_LEAST_COST_OF_A_FIT, _OF_A_ROW_IN_A_FIT = 0.25, 1e-4


@attrs.frozen(eq=False)
class _Job:
    """Some bags of one size, which the verdict names as its `family`. One that is asked for is run at any cost."""

    family: str
    test: WholeTest
    bags: Sequence[Bag]
    is_asked_for: bool = False

    @property
    def size(self) -> tuple[int, int]:
        return self.bags[0].n, self.bags[0].m

    @property
    def n_runs(self) -> int:
        """Each bag is run three more times, to see whether the seed matters."""
        return sum(len(bag.turns) + 3 for bag in self.bags)

    def cost(self, most: float) -> float:
        """What it costs in all. It is not run to find that out if its fits alone cost more than `most`."""
        bag, n_runs = self.bags[0], self.n_runs
        given = bag.given(next(iter(bag.turns)))
        least = n_runs * (_LEAST_COST_OF_A_FIT + _OF_A_ROW_IN_A_FIT * bag.n) * self.test.plan(bag.alpha, given).fits
        return (
            least if least > most else n_runs * cost_of(lambda: self.test.result(bag.alpha, given, 0), sum(self.size))
        )


@attrs.define(eq=False)
class _Done:
    """What the rotations of one check have covered. As text it follows "Proved by enumeration"."""

    sizes: dict[str, set[tuple[int, int]]] = attrs.field(factory=dict)
    titles: dict[str, None] = attrs.field(factory=dict)
    levels: set[Fraction] = attrs.field(factory=set)
    is_random: bool = False
    has_further_levels: bool = False

    def add(self, job: _Job, claims: list[Claims], further: list[Claims]) -> None:
        self.is_random = self.is_random or any(of_a_bag.is_random for of_a_bag in claims)
        self.sizes.setdefault(job.family, set()).add(job.size)
        self.titles |= dict.fromkeys(title for of_a_bag in claims for title in of_a_bag.titles)
        self.levels |= {bag.alpha for bag in job.bags}
        self.has_further_levels |= bool(further)

    def __str__(self) -> str:
        families = "; ".join(f"{family} at {sizes_in_words(sizes)}" for family, sizes in self.sizes.items())
        further = ", and at the smallest p-values" if self.has_further_levels else ""
        return (
            f"for {listed(self.titles, 9)}, with one null among m test rows and n calibration rows: {families}. This "
            f"was at {levels_in_words(self.levels or [Fraction(1, 2)])}{further}"
        )


@attrs.define(eq=False, slots=False)
class _Checks:
    """The checks of a calibrator on the scores of one symmetry."""

    lineup: Lineup
    request: Request

    def _job(self, family: str, test: WholeTest, of_a_size: Any, way: int = 0) -> _Job:
        completed = (self.lineup.completed(bag, way) for bag in of_a_size)
        return _Job(family, test, list(completed))

    def _at_real_sizes(self) -> Iterator[_Job]:
        lineup, plain = self.lineup, self.lineup.plain
        for n, m in _SIZES:
            yield self._job("with evenly spaced values", plain, [Bag.plain(n, m)])
        for n, m in _LARGE:
            yield self._job(f"with only the top {_TOP} rows tested", plain, [Bag.plain(n, m, most_turns=_TOP)])
        for n, m in _WITH_A_SETTING:
            bag = Bag.plain(n, m)
            yield self._job(
                "with ties and with a heavy tail", plain, [bags.with_ties(bag), bags.with_a_heavy_tail(bag)]
            )
            for test in lineup.memorising:
                yield self._job("with scores that overfit", test, [Bag.plain(min(n, 29), m)])
            for way in (1, 2) if self.request.side.kinds else ():
                yield self._job("with side data that follow the values", plain, [bag], way)
            designs = {"weights": bags.with_weights, "groups": bags.in_groups, "clusters": bags.in_clusters}
            for setting, design in designs.items():
                if getattr(lineup.validity, setting):
                    yield self._job(f"with {setting}", lineup.in_a_setting, design(bag))
            if lineup.label_integrated:
                yield self._job(
                    "with known non-nulls that calibrate", lineup.label_integrated, bags.with_random_labels(bag)
                )

    def _at_the_users_sizes(self) -> Iterator[_Job]:
        if self.request.sizes is None:
            return
        n, _, m = self.request.sizes
        budget = self.request.budget(_BUDGET_FOR_THE_USERS_SIZES)
        try:
            job = self._job("", self.lineup.plain, [Bag.plain(n, m, most_turns=1)])
            cost = job.cost(budget) / job.n_runs
        except Declined:
            cost = 1
        n_turns = max(1, int(budget / cost))
        family = "with your sizes" + f", with only the top {n_turns} rows tested" * (n_turns <= n)
        yield attrs.evolve(
            self._job(family, self.lineup.plain, [Bag.plain(n, m, most_turns=n_turns)]), is_asked_for=True
        )

    def _rotated(self, jobs: Iterator[_Job], budget: float, *, is_exhaustive: bool) -> Finding:
        """Go from the smallest size up, and leave out what the budget does not allow."""
        request, budget = self.request, self.request.budget(budget)
        enumeration, done = Enumeration(request.rng(10), budget / 3), _Done()
        kept_for_the_large = 0 if is_exhaustive else _SHARE_FOR_THE_LARGE * budget
        for job in sorted(jobs, key=lambda job: sum(job.size)):
            available = budget - (0 if job.size in _LARGE else kept_for_the_large)
            try:
                cost = 0 if job.is_asked_for else job.cost(available)
                if cost > max(available, 0) and done.sizes:
                    raise Declined("it is too slow there, unless replicates is raised")
                claims = [Claims.of(job.test, bag, request.seed) for bag in job.bags]
                further = [other for of_a_bag in claims for other in of_a_bag.at_its_hardest_levels()]
                laws = [law for of_a_bag in claims + further for law in of_a_bag.laws()]
                done.add(job, claims, further)
            except Declined as refusal:
                enumeration.decline(refusal, f"{job.size}{'' if is_exhaustive else f' {job.family}'}")
                continue
            budget -= cost * (1 + len(further) / len(claims))
            if refutation := enumeration.refutation(laws, is_random=any(of_a_bag.is_random for of_a_bag in claims)):
                return refutation
        is_a_proof = is_exhaustive and Claims.WHOLE_RATE not in done.titles
        remark = _FOR_PLAIN_SCORES if is_exhaustive else self.lineup.not_tried
        return enumeration.finding(str(done), is_random=done.is_random, is_a_proof=is_a_proof, remark=remark)

    def keeps_its_counts(self) -> Finding:
        """A selection needs row j's count to stay the same whichever row of its bag is tested."""
        lineup, rng, tried = self.lineup, self.request.rng(15), []
        for n, m in _FOR_THE_COUNTS:
            with contextlib.suppress(Declined):
                drawn = [lineup.completed(bags.at_random(Bag.plain(n, m), rng)) for _ in range(_BAGS_FOR_THE_COUNTS)]
                fits = lineup.plain.plan(drawn[0].alpha, drawn[0].given(n)).fits
                for bag in drawn[: _FITS_FOR_THE_COUNTS // max(fits, 1)]:
                    if finding := changing_counts(lineup.plain, bag, self.request.seed):
                        return finding
                    tried.append((n, m))
        if not tried:
            return not_checked("it has no plan that gives the counts")
        return Finding("passed", f"They did not change under rotation at {sizes_in_words(set(tried))}.")

    def at_the_smallest_sizes(self) -> Finding:
        """Every order of a few rows, with ties."""
        if not self.lineup.takes_probes:
            return not_checked(f"it takes no plain score, and is tried with {self.lineup.plain.probe.builder.name}")
        jobs = (
            self._job("with every pattern of ties", self.lineup.plain, bags.with_all_ties(*size)) for size in _SMALLEST
        )
        return self._rotated(jobs, _BUDGET_AT_THE_SMALLEST, is_exhaustive=True)

    def at_real_sizes(self) -> Finding:
        """A few hard sets of rows, in each setting that it claims."""
        jobs = itertools.chain(self._at_real_sizes(), self._at_the_users_sizes())
        return self._rotated(jobs, _BUDGET, is_exhaustive=False)

    def _recipes(self, n: int, m: int, alpha: Fraction) -> Iterator[tuple[WholeTest, Recipe]]:
        lineup, validity = self.lineup, self.lineup.validity
        further = [*lineup.with_other_rates, *lineup.with_modifiers, *lineup.with_its_bounds]
        yield from ((lineup.plain, recipe) for recipe in placings(n, m, alpha))
        yield from ((test, on_one_score(n, m)) for test in further)
        for plain in (on_one_score(n, m), on_one_score(n, m, 0.3)):
            yield from ((test, plain) for test in lineup.memorising)
            if validity.weights:
                yield (
                    lineup.in_a_setting,
                    plain.then(", under a shift with known weights", hard_cases.with_a_shift, power=POWER),
                )
            if validity.groups:
                yield lineup.in_a_setting, plain.then(", in 3 groups", hard_cases.in_groups, groups=3)
            if validity.clusters:
                yield lineup.in_a_setting, plain.then(", each a cluster of 1 or 4 rows", hard_cases.in_clusters, size=4)

    def _case(self, test: WholeTest, recipe: Recipe, alpha: Fraction, way: int = 0, **fields: Any) -> Iterator[Case]:
        recipe = self.lineup.as_rows(recipe, way)
        recipe = attrs.evolve(recipe, words=f"{recipe.words}. The score is {test.probe.words}")
        if test.takes(alpha, recipe.example):
            yield recipe.case(test, alpha, **fields)

    def in_hard_cases(self) -> Finding:
        """Its whole error rate, with many null test rows."""
        request, half = self.request, Fraction(1, 2)
        if not self.lineup.takes_probes:
            return on_data.of_a_method(self.lineup.plain.probe, self.lineup.plain.head, request, self.lineup.plain.fix)
        sizes = [size for size in (*_TO_SEARCH, *request.asked) if self.lineup.is_within_reach(*size)] or [(9, 3)]
        cases: list[Case] = []
        for (n, m), alpha in zip(sizes, itertools.cycle([half, Fraction(1, 5)])):
            for way, (test, recipe) in enumerate(self._recipes(n, m, alpha)):
                cases += self._case(test, recipe, alpha, way)
        cases += self._case(self.lineup.plain, on_one_score(*sizes[-1]), half, is_favoured=True)
        if not cases:
            return not_checked("it has no plan at these sizes")
        finding = Search(cases, request.budget(_BUDGET_TO_SEARCH), request.rng(11)).finding(extent(cases, sizes))
        if finding.status != "passed" or set(request.asked) <= set(sizes):
            return finding
        return attrs.evolve(
            finding, message=f"{finding.message} Not checked at your sizes: it has no plan there, or too many fits."
        )

    def against_the_oracle(self) -> Finding:
        """See `oracle`."""
        lineup, count = self.lineup, int(np.clip(self.request.budget(72), 12, 36))
        return oracle.compared(lineup.calibrator, lineup.symmetry, count, self.request.seed, self.request.side)

    def guarded(self, check: Check) -> Finding:
        """A check, unless there is no method to run the calibrator with."""
        if self.lineup.refusal is None:
            return check()
        fix = f'Register a score with symmetry="{self.lineup.symmetry}" that it takes, beside the calibrator.'
        return cannot_be_checked(self.lineup.refusal, fix)


def checks(calibrator: Calibrator, request: Request) -> Iterator[tuple[str, Check]]:
    """Each symmetry that it accepts gets a share of the work. They must run while the calibrator is registered."""
    request = attrs.evolve(request, share=1 / len(calibrator.symmetries))
    request.side.let_examples_travel()
    for symmetry in calibrator.symmetries:
        of_it = _Checks(Lineup.of(calibrator, symmetry, request), request)
        named: dict[str, Check] = {
            f"valid at the smallest sizes, on {symmetry} scores": of_it.at_the_smallest_sizes,
            f"valid at real sizes, on {symmetry} scores": of_it.at_real_sizes,
            f"holds the error rate on {symmetry} scores": of_it.in_hard_cases,
        }
        if of_it.lineup.validity.selection:
            named[f"keeps its counts for a selection, on {symmetry} scores"] = of_it.keeps_its_counts
        if claims_the_permutation_p_value(calibrator, symmetry):
            named[f"equals the oracle on {symmetry} scores"] = of_it.against_the_oracle
        if request.rows:
            named[f"holds the error rate on your data, with {symmetry} scores"] = of_it.lineup.on_your_data
        for name, check in named.items():
            yield name, functools.partial(of_it.guarded, check)
