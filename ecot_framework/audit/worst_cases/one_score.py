"""The check of a rule on one score: which sizes, ties and levels are enumerated, and what that proves."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.findings import Finding
from ecot_framework.audit.judging.cost import cost_of
from ecot_framework.audit.judging.cuts import spread_over
from ecot_framework.audit.judging.enumeration import BUDGET_IF_RANDOM, Enumeration, levels_in_words, sizes_in_words
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.worst_cases.habits import Habits
from ecot_framework.audit.worst_cases.interleavings import Layout, worst_law
from ecot_framework.audit.worst_cases.subjects import Subject
from ecot_framework.numerics.arrays import Array

_BUDGET, _BUDGET_FOR_THE_USERS_SIZES = 45_000, 30_000
# Each size is tried at two round levels, and at up to so many where its answer changes.
_MOST_LEVELS_OF_CHANGE = 4
_RUNS_TO_FIND_THEM = 60
_MOST_TEST_ROWS = 10
_UNTIED = [(n, m) for n in range(1, 9) for m in range(1, 10 - n)]
_UNTIED += [(n, 1) for n in (9, 19, 39, 99, 199, 399)] + [(n, 2) for n in (9, 14, 19, 39)]
_UNTIED += [(9, 3), (14, 3), (9, 4), (6, 5)]
_ALL_TIES = [(n, m) for n, m in _UNTIED if n + m <= 5]
_SOME_TIES = [(9, 2), (9, 3), (19, 1), (19, 2)]
_WEIGHTED = [(3, 1), (3, 2), (5, 2), (5, 3), (9, 2)]
_GROUPED = [(6, 2), (9, 3), (14, 2)]
_NO_TIES = "with no ties"


@attrs.frozen(eq=False)
class _Job:
    """Some layouts of one size, which the verdict names as its `family`."""

    family: str
    layouts: list[Layout]

    @property
    def size(self) -> tuple[int, int]:
        return self.layouts[0].n, self.layouts[0].m

    @property
    def n_runs(self) -> int:
        n_distinct = sum(len(layout.distinct[0]) for layout in self.layouts)
        return n_distinct * (2 + _MOST_LEVELS_OF_CHANGE) + _RUNS_TO_FIND_THEM


def _all_ties(n_places: int) -> Iterator[Array]:
    for falls in itertools.product([0, 1], repeat=n_places - 1):
        if not all(falls):
            yield n_places - np.cumsum([0.0, *falls])


def _some_ties(n_places: int) -> list[Array]:
    return [n_places - np.arange(float(n_places)) // block for block in (2, n_places // 3, n_places)]


def _two_kinds(n_places: int) -> list[Array]:
    """Masks of half of the places: the upper half, and every second one."""
    places = np.arange(n_places)
    return [places < n_places // 2, places % 2 == 0]


@attrs.define(eq=False)
class OneScore:
    """The enumeration for one rule. With `adapts`, the non-nulls' places may depend on those of the nulls."""

    subject: Subject
    habits: Habits
    adapts: bool = False
    is_online: bool = False
    _levels: dict[Any, list[Fraction]] = attrs.field(factory=dict)
    _costs: dict[tuple[int, int], float] = attrs.field(factory=dict)

    def _count(self, n: int, m: int) -> int:
        return (math.perm if self.habits.reads_order else math.comb)(n + m, m)

    def _untied(self, n: int, m: int) -> list[Layout]:
        """One layout for each pattern of side data and auxiliary scores, or for two lengths of a window."""
        side = self.subject.request.side
        variants: list[dict[str, Any]] = [{"side": pattern} for pattern in side.patterns(m)] or [{}]
        variants = [variant | scores for scores in side.auxiliary_patterns(n + m + 0.75) for variant in variants]
        if self.is_online:
            variants = [{}, {"horizon": 2 * m}] if n + m <= 6 else [{}]
        return [Layout.untied(n, m, is_ordered=self.habits.reads_order, fixed=fixed) for fixed in variants]

    def _jobs(self, budget: float) -> Iterator[_Job]:
        def first(n: int, m: int, **fields: Any) -> Layout:
            return attrs.evolve(self._untied(n, m)[0], **fields)

        def within_reach(sizes: list[tuple[int, int]]) -> list[tuple[int, int]]:
            return [size for size in sizes if 4 * self._count(*size) <= budget]

        for n, m in within_reach(_UNTIED):
            yield _Job(_NO_TIES, self._untied(n, m))
        for n, m in _ALL_TIES:
            yield _Job("with every pattern of ties", [first(n, m, scores=scores) for scores in _all_ties(n + m)])
        for n, m in within_reach(_SOME_TIES):
            yield _Job("with three patterns of ties", [first(n, m, scores=scores) for scores in _some_ties(n + m)])
        for n, m in _WEIGHTED:
            heavy = [*_two_kinds(n + m), ~_two_kinds(n + m)[0]]
            yield _Job("with three patterns of weights", [first(n, m, weights=np.where(h, 1, 0.25)) for h in heavy])
        for n, m in within_reach(_GROUPED):
            yield _Job("with two patterns of groups", [first(n, m, groups=1 * half) for half in _two_kinds(n + m)])

    def _cost(self, job: _Job) -> float:
        """What it costs in all. It is 0 if the rule declines the size, which the job will then find out at once."""
        if job.size not in self._costs:
            layout = job.layouts[0]
            given = layout.given(
                np.arange(layout.m) * 2 % len(layout.scores) if layout.n > layout.m else layout.placements[0]
            )
            try:
                self._costs[job.size] = cost_of(
                    lambda: self.subject.losses(self.subject.level(1, 2), given), sum(job.size)
                )
            except Declined:
                self._costs[job.size] = 0
        return job.n_runs * self._costs[job.size]

    def _affordable(self) -> list[_Job]:
        """The cheapest jobs that the budget allows."""
        budget, jobs = self.subject.request.budget(_BUDGET), []
        half = self.subject.level(1, 2)
        for job in sorted(self._jobs(budget), key=lambda job: job.n_runs):
            if self.subject.takes(half, job.layouts[0].given(job.layouts[0].placements[0])):
                budget -= self._cost(job)
                if budget < 0:
                    break
                jobs.append(job)
        return jobs

    def _the_users_sizes(self) -> _Job | str | None:
        """The job for the sizes that were asked for, or else why there is none."""
        if self.subject.request.sizes is None:
            return None
        n, _, m = self.subject.request.sizes
        if m <= _MOST_TEST_ROWS and self._count(n, m) <= _BUDGET_FOR_THE_USERS_SIZES:
            job = _Job(_NO_TIES, self._untied(n, m))
            if self._cost(job) <= self.subject.request.budget(_BUDGET_FOR_THE_USERS_SIZES):
                return job
        return f"Your sizes, ({n}, {m}), have too many interleavings, and are left to the search."

    def _round_levels(self) -> list[Fraction]:
        return [self.subject.level(1, 10), self.subject.level(1, 2)]

    def _levels_for(self, layout: Layout) -> list[Fraction]:
        """The round levels, and some at which the answer to a few telling interleavings changes."""
        n, m = layout.n, layout.m
        key = n, m, id(layout.weights), id(layout.groups), repr(layout.fixed)
        if key not in self._levels:
            untied = attrs.evolve(layout, scores=Layout.untied(n, m).scores)
            top, bottom = np.arange(m), n + np.arange(m)
            telling = [top, top + 1, top + (n + 1) // 4, np.append(0, bottom[1:]), np.append(top[:-1], bottom[-1])]
            telling.append(np.append(top[:-1], m - 1 + (n + 1) // 3))
            found: set[Fraction] = set()
            for number, places in enumerate(sorted({tuple(places.tolist()) for places in telling})):
                found.update(self.subject.levels_of_change(untied.given(np.array(places)), number, most=3))
            others = spread_over(sorted(found - set(self._round_levels())), _MOST_LEVELS_OF_CHANGE)
            self._levels[key] = self._round_levels() + others
        return self._levels[key]

    def finding(self) -> Finding:
        """Enumerate the sizes from the smallest up."""
        subject, asked = self.subject, self._the_users_sizes()
        jobs = self._affordable() + ([asked] if isinstance(asked, _Job) else [])
        subject.restart(2)
        enumeration = Enumeration(subject.request.rng(3), subject.request.budget(BUDGET_IF_RANDOM))
        done: dict[str, set[tuple[int, int]]] = {}
        for _, of_a_size in itertools.groupby(sorted(jobs, key=_in_all), key=_in_all):
            laws = []
            for job in of_a_size:
                try:
                    of_the_job = list(self._laws(job))
                except Declined as refusal:
                    enumeration.decline(refusal, str(job.size))
                    continue
                laws += of_the_job
                done.setdefault(job.family, set()).add(job.size)
                if not subject.is_random:
                    subject.note_use(max((law.ratio for law in of_the_job), default=0), job.size[1])
            if refutation := enumeration.refutation(laws, is_random=subject.is_random):
                return refutation
        remark = " ".join(filter(None, [self._taken_for_granted(), asked if isinstance(asked, str) else ""]))
        is_a_proof = not self.habits.reads_values and not subject.request.side.auxiliary
        return enumeration.finding(self._scope(done), is_random=subject.is_random, is_a_proof=is_a_proof, remark=remark)

    def _laws(self, job: _Job) -> Iterator[Any]:
        for layout in job.layouts:
            is_plain = layout.weights is None and layout.groups is None and not layout.has_ties
            for alpha in self._levels_for(layout):
                if self.subject.takes(alpha, layout.given(layout.placements[0])):
                    yield worst_law(self.subject, layout, alpha, adapts=self.adapts and is_plain)

    def _scope(self, done: dict[str, set[tuple[int, int]]]) -> str:
        families = "; ".join(f"{family} at {sizes_in_words(sizes)}" for family, sizes in done.items())
        side = ", under a few patterns of side data" if self.subject.request.side.kinds else ""
        side += ", with a few patterns of auxiliary scores" * bool(self.subject.request.side.auxiliary)
        return (
            f"for n calibration rows and m test rows, wherever the non-nulls are{side}: {families}. Each size was "
            f"tried at {levels_in_words(self._round_levels())}, and at up to {_MOST_LEVELS_OF_CHANGE} more where the "
            "answer changes"
        )

    def _taken_for_granted(self) -> str:
        if self.is_online:
            return ""
        if self.habits.reads_values:
            return "It reads the scores' values, and only evenly spaced ones were enumerated."
        order = "" if self.habits.reads_order else ", and ignores the order of the rows"
        return f"This takes for granted what some trials showed: it reads only ranks{order}."


def _in_all(job: _Job) -> int:
    return sum(job.size)
