"""The checks of a tester, on evidence that has just the property that it says it needs."""

import functools
import itertools
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.common import reproducible, searched, uses_its_level
from ecot_framework.audit.findings import REFUTED, Check, Finding, cannot_be_checked
from ecot_framework.audit.inputs import hard_cases
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.inputs.recipes import (
    Recipe,
    on_one_score,
    on_pairs,
    placings,
    under_side_data,
    with_weights_or_groups,
)
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.inputs.side import N_WAYS
from ecot_framework.audit.inputs.sources import DrawnRows
from ecot_framework.audit.judging.reproduction import keywords, program
from ecot_framework.audit.judging.search import Case
from ecot_framework.audit.labelled_testers import LabelledChecks
from ecot_framework.audit.methods import on_data
from ecot_framework.audit.worst_cases.dependence import Promise, under_dependence
from ecot_framework.audit.worst_cases.habits import Habits, habits_of, trials
from ecot_framework.audit.worst_cases.of_a_tester import TesterSubject
from ecot_framework.audit.worst_cases.of_labelled_scores import LabelledSubject
from ecot_framework.audit.worst_cases.one_score import OneScore
from ecot_framework.audit.worst_cases.pairs import on_fair_pairs
from ecot_framework.audit.worst_cases.shared_values import with_shared_values
from ecot_framework.audit.worst_cases.top_row import with_a_test_row_on_top
from ecot_framework.errors import blamed, listed
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning import assumptions, rates
from ecot_framework.planning.settings import PRUNINGS
from ecot_framework.planning.support import E_VALUES_BY_ROW
from ecot_framework.registry.entries import ErrorRate, EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue

_BUDGET = 32_000
# The grid of p-values meets BH's line at each of these sizes, so that no part of the level is lost to rounding.
_SIZES = ((99, 10), (1999, 20), (999, 100), (19, 100), (299, 1000))
_LARGE = (2999, 600)


def _sources(kind: EvidenceKind, seen: frozenset[str] = frozenset()) -> dict[str, EvidenceKind]:
    """A kind, and all those that it follows from. A tester of it may meet the evidence of any of them."""
    found = {kind.name: kind}
    for name in [*kind.follows_from, *(["p-values"] if kind.from_p_values else [])]:
        if name not in seen | {kind.name}:
            found |= _sources(catalogue().get("evidence kind", name), seen | {kind.name})
    return found


def _promise(kind: EvidenceKind) -> Promise | None:
    """The weakest promise about the null rows that a tester of this kind may be left with."""
    sources = _sources(kind)
    by_name = {"e-values": Promise.E_VALUES, E_VALUES_BY_ROW: Promise.E_VALUES_BY_ROW, "p-values": Promise.P_VALUES}
    by_name["conditional"] = Promise.CONDITIONAL if kind.sizes else Promise.P_VALUES
    by_name["positive-dependence"] = Promise.POSITIVE
    return next((promise for name, promise in by_name.items() if name in sources), None)


@attrs.define(eq=False, slots=False)
class _Checks:
    """The checks of a tester with one error rate and one kind of pruning."""

    subject: TesterSubject

    @functools.cached_property
    def _sources(self) -> dict[str, EvidenceKind]:
        return _sources(self.subject.kind)

    @functools.cached_property
    def _takes_one_score(self) -> bool:
        """Whether the planner lets it follow one exchangeable score."""
        return self.subject.takes(self.subject.level(1, 2), on_one_score(*_SIZES[0]).example)

    @functools.cached_property
    def _scenarios(self) -> dict[str, Callable[[Any], tuple[Any, Array]]]:
        return {title: draw for kind in self._sources.values() for title, draw in kind.scenarios.items()}

    @property
    def _is_on_pairs(self) -> bool:
        return not self._takes_one_score and any(kind.fair_pairs for kind in self._sources.values())

    def _pairs(self, m: int) -> Iterator[Recipe]:
        return (under_side_data(recipe, self.subject.request.side, way) for way, recipe in enumerate(on_pairs(m)))

    @functools.cached_property
    def _habits(self) -> Habits:
        self.well_formed()  # This finds out which side data it reads.
        return habits_of(self.subject) if self._takes_one_score else Habits(reads_order=True, reads_values=True)

    def _of_a_scenario(self, title: str, rng: np.random.Generator) -> tuple[Array, Given]:
        with blamed(f"The scenario {title!r}"):
            scores, truth = self._scenarios[title](rng)
        truth = np.asarray(truth, bool)
        side = self.subject.request.side.draw({"test": len(truth)}, [int(rng.integers(2**32))], truth)
        auxiliary = self.subject.request.side.auxiliary_patterns(1)[0]
        return truth, {"scores": scores, **auxiliary} | ({"side": side} if side else {})

    def _ordinary_tests(self) -> Iterator[tuple[Fraction, Given]]:
        subject, rng = self.subject, self.subject.request.rng(9)
        if self._is_on_pairs:
            yield from ((subject.level(1, 5), recipe.example) for recipe in self._pairs(40))
        elif self._takes_one_score or not self._scenarios:
            yield from ((alpha, rows) for alpha, rows, _ in trials(subject, 18))
            for n, m in ((99, 1), (999, 50)):
                yield subject.level(1, 5), under_side_data(on_one_score(n, m), subject.request.side, 0).example
        for title in self._scenarios:
            yield from ((subject.level(1, 5), self._of_a_scenario(title, rng)[1]) for _ in range(4))

    def well_formed(self) -> Finding:
        """It must return a mask, and the same one again from the same seed."""
        return self.subject.request.side.supplying(lambda: reproducible(self.subject, self._ordinary_tests()))

    def _on_one_score(self) -> Finding:
        return OneScore(self.subject, self._habits, adapts="interleaved-nulls" in self._sources).finding()

    def _under_dependence(self, promise: Promise) -> Finding:
        return under_dependence(self.subject, promise, reads_order=self._habits.reads_order)

    def _at_small_levels(self) -> Finding:
        _ = self._habits
        return with_a_test_row_on_top(self.subject)

    def _on_fair_pairs(self) -> Finding:
        self.well_formed()
        return on_fair_pairs(self.subject)

    def _recipes(self, n: int, m: int, alpha: Fraction) -> Iterator[Recipe]:
        side, orders = (
            self.subject.request.side,
            ("first", "last", "random") if self._habits.reads_order else ("first",),
        )
        for number, recipe in enumerate(placings(n, m, alpha, orders)):
            yield under_side_data(recipe, side, 0)
            if self._habits.reads_values and number in (0, 2):
                yield under_side_data(recipe.then(", and a heavy tail", hard_cases.with_a_heavy_tail), side, 0)
        if (side.kinds or side.auxiliary) and n > m:
            for share, way in itertools.product([0] * bool(side.auxiliary) + [0.1, 0.5], range(1, N_WAYS)):
                yield under_side_data(on_one_score(n, m, share), side, way)

    def _hard_cases(self, sizes: list[tuple[int, int]]) -> Iterator[Case]:
        subject, side, asked = self.subject, self.subject.request.side, self.subject.request.sizes
        half, largest = subject.level(1, 2), sizes[-1]
        levels = [subject.level(1, 10), half]
        other_levels = [
            subject.level(1, 20),
            subject.level(1, 5),
            *([Fraction(2)] if subject.rate.largest_loss > 2 else []),
        ]
        recipes: list[tuple[Recipe, Fraction]] = []
        for n, m in sizes:
            if (n, m) != _LARGE:
                recipes += [(recipe, alpha) for alpha in levels for recipe in self._recipes(n, m, alpha)]
            for share in (0, 0.1):
                recipes += [(under_side_data(on_one_score(n, m, share), side, 0), alpha) for alpha in other_levels]
        for n, m in [_SIZES[0], _SIZES[2], *([largest] if asked else [])]:
            recipes += [(under_side_data(r, side, 0), alpha) for r in with_weights_or_groups(n, m) for alpha in levels]
        for recipe, alpha in recipes:
            if subject.takes(alpha, recipe.example):
                yield recipe.case(subject, alpha)
        # With only nulls and a high level, the loss varies least beside its mean.
        for n, m in (_SIZES[2], largest):
            only_nulls = under_side_data(on_one_score(n, m), side, 0)
            yield only_nulls.case(subject, half, is_favoured=True)
            if subject.rate.is_for_each_row:
                yield from (only_nulls.case(subject, half, row) for row in {0, m // 2, m - 1})

    def _scenario_case(self, title: str, alpha: Fraction) -> Case:
        subject = self.subject
        truth, example = self._of_a_scenario(title, np.random.default_rng(0))

        def draw(rng: np.random.Generator) -> float:
            truth, rows = self._of_a_scenario(title, rng)
            return subject.loss(alpha, rows, truth, rng)

        def code(draws: int) -> str:
            side = ", side=side" if "side" in example else ""
            further = keywords({key: example[key] for key in example.keys() & {"auxiliary"}})
            body = f"""# Put the scenario {title!r} into `scenario`{", and side data into `side`" * bool(side)}.
draws = (scenario(np.random.default_rng([seed, 1])) for seed in range({draws}))
print(np.mean([loss(truth, seed, scores{side}{further}) for seed, (scores, truth) in enumerate(draws)]))"""
            return program(subject.loss_code(alpha, example), body)

        claim, words = subject.claim(alpha, example), f"the scenario {title!r}, with {len(truth):,} test rows"
        return Case(words=words, claim=claim, draw=draw, code=code, n_rows=2 * len(truth))

    def _at_larger_sizes(self) -> Finding:
        subject, asked, promise = self.subject, self.subject.request.asked, _promise(self.subject.kind)
        _ = self._habits
        sizes = [*_SIZES, _LARGE, *asked] if self._takes_one_score else []
        cases = list(self._hard_cases(sizes)) if sizes else []
        if promise not in (None, Promise.POSITIVE):
            assert promise is not None
            counts = [12, *([42] if subject.request.budget(1) > 0.3 else []), *(m for _, m in asked)]
            recipes = with_shared_values(subject, promise, subject.level(1, 10), counts)
            cases += [recipe.case(subject, subject.level(1, 10), is_partial=True) for recipe in recipes]
        levels = [subject.level(1, denominator) for denominator in (10, 5, 2)]
        cases += [self._scenario_case(title, alpha) for title in self._scenarios for alpha in levels]
        if self._is_on_pairs:
            sizes = [(m, m) for m in (20, 100, 500, *(m for _, m in asked))]
            cases += [recipe.case(subject, alpha) for m, _ in sizes for recipe in self._pairs(m) for alpha in levels]
        finding = searched(subject, cases, sizes, _BUDGET)
        if asked and not sizes and finding.status == "passed":
            remark = " Its scenarios have sizes of their own, so yours are tried only through a whole method."
            return attrs.evolve(finding, message=finding.message + remark)
        return finding

    def of_the_rate(self) -> Iterator[tuple[str, Check]]:
        """Each check that its kind of evidence allows, by the end of its name."""
        promise = _promise(self.subject.kind)
        if self._takes_one_score:
            yield "on one score", self._on_one_score
        if promise:
            how = "positive dependence" if promise is Promise.POSITIVE else "any dependence"
            yield f"under {how}", functools.partial(self._under_dependence, promise)
        if any(kind.fair_pairs for kind in self._sources.values()):
            yield "on fair pairs", self._on_fair_pairs
        if self._takes_one_score:
            yield "at small levels", self._at_small_levels
        if self._takes_one_score or self._is_on_pairs or self._scenarios or promise:
            yield "at larger sizes", self._at_larger_sizes

    def on_data(self) -> Iterator[tuple[str, Check]]:
        """The check within a whole method, if the user's rows or sizes need one."""
        request = self.subject.request
        if request.rows or (request.sizes and not self._takes_one_score):
            yield from on_data.checks(self.subject)


def _rates(tester: Tester) -> list[ErrorRate]:
    """The rate that it controls. If that needs options which the tester leaves open, one for each example of them."""
    rate = rates.rate_controlled_by(tester)
    if not rate.missing_options:
        return [rate]
    with_examples = (rates.error_rate(rate, **{**example, **rate.options}) for example in rate.examples)
    return [example for example in with_examples if not example.missing_options]


def _checks_of(**fields: Any) -> _Checks | LabelledChecks:
    """`fields` are those of a `TesterSubject`."""
    return LabelledChecks(LabelledSubject(**fields)) if fields["kind"].labelled else _Checks(TesterSubject(**fields))


def _under_its_own_assumptions(subject: TesterSubject, check: Check) -> Finding:
    """An assumption in words cannot be checked, so a made-up case may break it. The author's data set stands for it."""
    finding, own = check(), assumptions.of_a_tester(subject.tester)
    if finding.verdict != REFUTED or not own:
        return finding
    names = listed(each.name for each in own)
    if isinstance(subject.request.rows, DrawnRows):
        message = f"It needs its assumption {names}, which this case is taken to break. Check that it does."
        return Finding("advice", f"{message} {finding.message.removeprefix('Refuted. ')}", finding.counterexample)
    fix = f"{finding.fix} If this case breaks its assumption {names}, pass data=, a Dataset whose draws meet that."
    return attrs.evolve(finding, fix=fix)


def _obstacle(tester: Tester, kind: EvidenceKind) -> Finding | None:
    if not _rates(tester):
        fix = "Check ecot.tester(name, option=value), or give the ErrorRate examples of its options."
        return cannot_be_checked("its error rate needs options that have no values", fix)
    for rate in _rates(tester):
        if objection := rates.why_not_controlled(tester, rate):
            return cannot_be_checked(objection, "Give `run` that parameter, or set the option in `controls`.")
    if not list(_checks_of(plugin=tester, kind=kind, rate=rate, request=Request()).of_the_rate()):
        fix = (
            f"Give the EvidenceKind {kind.name!r} scenarios={{title: function}}, where each function takes a generator "
            "and returns scores of that kind with the mask of the non-null test rows. Or name in follows_from a kind "
            "that implies it."
        )
        return cannot_be_checked(f"the evidence {kind.name!r} has no scenarios to simulate", fix)
    return None


def checks(tester: Tester, request: Request) -> Iterator[tuple[str, Check]]:
    """Its form, and then its error rate. The examples of the rate's options and the prunings share the work."""
    kind = catalogue().get("evidence kind", tester.needs)
    if obstacle := _obstacle(tester, kind):
        yield "holds its error rate", lambda: obstacle
        return
    variants = [(rate, pruning) for rate in _rates(tester) for pruning in (PRUNINGS if tester.prunes else PRUNINGS[:1])]
    request = attrs.evolve(request, share=1 / len(variants))
    for number, (rate, pruning) in enumerate(variants):
        of_it = _checks_of(plugin=tester, kind=kind, rate=rate, request=request, pruning=pruning)
        if number == 0:
            yield "a reproducible mask", of_it.well_formed
        made_up = {
            name: functools.partial(_under_its_own_assumptions, of_it.subject, check)
            for name, check in of_it.of_the_rate()
        }
        named = {name: functools.cache(check) for name, check in (made_up | dict(of_it.on_data())).items()}
        with_pruning = f", with {pruning} pruning" if tester.prunes else ""
        for name, check in named.items():
            yield f"holds the {rate.short_name} {name}{with_pruning}", check
        if number == 0:
            yield "uses its level", functools.partial(uses_its_level, of_it.subject, list(named.values()))
