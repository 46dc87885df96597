"""The worst case of a tester of labelled scores, at small sizes.

Fix the scores and the responses of n + m rows. If the rows are a random sample, every choice of the m test rows among
them is equally likely, so the error rate is a plain mean. Its maximum over the responses is the worst case.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.findings import Finding
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.inputs.recipes import auxiliary_in_words
from ecot_framework.audit.judging.cost import cost_of
from ecot_framework.audit.judging.cuts import spread_over
from ecot_framework.audit.judging.enumeration import BUDGET_IF_RANDOM, Enumeration, levels_in_words, sizes_in_words
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.laws import Law
from ecot_framework.audit.judging.reproduction import literal, program, source
from ecot_framework.audit.worst_cases.of_labelled_scores import CLUSTERS, LabelledSubject
from ecot_framework.data.side_data.side import Kind
from ecot_framework.errors import counted
from ecot_framework.numerics.arrays import Array

_BUDGET, _BUDGET_FOR_THE_USERS_SIZES = 75_000, 30_000
_MOST_LEVELS_OF_CHANGE, _COST_OF_A_LOSS = 3, 0.1
# Of each size and level, so many of the worst sets are kept, since a random rule's worst may be so by chance.
_KEPT = 3
_SMALL = [(n, m) for n in range(1, 7) for m in range(1, min(8 - n, 4))]
_LARGER = [(9, 1), (19, 1), (39, 1), (99, 1), (9, 2), (14, 2), (9, 3)]


def split(order: Array, m: int, scores: Array, responses: Array, side: Any, fixed: Given) -> tuple[Array, Given]:
    """The first m rows in this order are tested, and the others are labelled."""
    test, labelled = order[:m], order[m:]
    rows = {
        "test_scores": scores[test],
        "calibration_scores": scores[labelled],
        "calibration_responses": responses[labelled],
    }
    travelling = {name: {"labelled": values[labelled], "test": values[test]} for name, values in side.items()}
    return responses[test], rows | fixed | {"side": travelling | fixed.get("side", {})}


@attrs.frozen(eq=False, slots=False)
class _Sets:
    """Some sets of rows with the same `scores`, from the highest down. Each line of `responses` is one set's."""

    family: str
    m: int
    scores: Array
    responses: Array
    side: dict[str, Array]
    fixed: Given

    @property
    def size(self) -> tuple[int, int]:
        return len(self.scores) - self.m, self.m

    @functools.cached_property
    def orders(self) -> list[Array]:
        places = np.arange(len(self.scores))
        return [np.append(test, np.delete(places, test)) for test in itertools.combinations(places, self.m)]

    @property
    def n_runs(self) -> float:
        """At one level. Sets that differ only in the test rows' responses share a run."""
        distinct = len(np.unique(self.responses[:, self.m :], axis=0))
        return math.comb(len(self.scores), self.m) * (distinct + _COST_OF_A_LOSS * len(self.responses))

    def drawn(self, order: Array, responses: Array) -> tuple[Array, Given]:
        return split(order, self.m, self.scores, responses, self.side, self.fixed)


def _hard_responses(size: int, values: Array) -> Array:
    """The highest rows have one response and the rest another, or every second or fourth row differs."""
    places = np.arange(size)
    is_high = [places < share * size for share in (0, 0.25, 0.5, 0.8)] + [places >= count for count in (1, 2)]
    is_high += [places % period > 0 for period in (2, 4)]
    return np.unique([values[np.where(mask, -1, low)] for mask in is_high for low in range(len(values) - 1)], axis=0)


@attrs.define(eq=False)
class LabelledSets:
    """The enumeration for one tester. `values` are the responses that a row may have, from 0 to 1."""

    subject: LabelledSubject
    values: Array

    def _of_a_size(self, family: str, n: int, m: int, responses: Array, tied: int = 1) -> Iterator[_Sets]:
        side, places = self.subject.request.side, np.arange(n + m)
        scores = ((n + m - places // tied * tied) / (n + m + 1)).round(4)
        kinds = {name: kind for name, kind in side.kinds.items() if name != CLUSTERS}
        travelling = {name: side.typical(name)[-(places % 2)] for name, kind in kinds.items() if kind is Kind.TRAVELS}
        pattern = side.of_one_pattern(m).get("side", {})
        test_only = {name: pattern[name] for name in kinds if name not in travelling}
        for auxiliary in side.auxiliary_patterns(1, 3):
            yield _Sets(
                family, m, scores, responses, travelling, auxiliary | ({"side": test_only} if test_only else {})
            )

    def _all_sets(self) -> Iterator[_Sets]:
        for n, m in _SMALL:
            for values in [self.values[[0, -1]], *([self.values] if len(self.values) > 2 and n + m <= 5 else [])]:
                every, family = np.array(list(itertools.product(values, repeat=n + m))), f"of {len(values)} responses"
                yield from self._of_a_size(f"with every pattern {family}", n, m, every)
                for tied in {2, n + m} if len(values) == 2 and n + m <= 5 else ():
                    yield from self._of_a_size("with tied scores", n, m, every, tied)
        for n, m in _LARGER:
            yield from self._of_a_size("with a few hard patterns", n, m, _hard_responses(n + m, self.values))

    def _cost(self, sets: _Sets) -> float:
        _, given = sets.drawn(np.arange(len(sets.scores)), sets.responses[-1])
        try:
            of_a_run = cost_of(lambda: self.subject.result(self.subject.level(1, 2), given), len(sets.scores))
        except Declined:
            return 0
        return of_a_run * sets.n_runs * (len(self._round_levels) + _MOST_LEVELS_OF_CHANGE)

    def _affordable(self) -> tuple[list[_Sets], str]:
        """The cheapest sets that the budget allows, and those of the user's sizes or why there are none."""
        request, chosen, remark = self.subject.request, list[_Sets](), ""
        budget = request.budget(_BUDGET)
        for sets in sorted(self._all_sets(), key=lambda sets: sets.n_runs):
            budget -= self._cost(sets)
            if budget < 0:
                break
            chosen.append(sets)
        for n, m in request.asked:
            asked = list(self._of_a_size("with a few hard patterns", n, m, _hard_responses(n + m, self.values)))
            most = request.budget(_BUDGET_FOR_THE_USERS_SIZES)
            if math.comb(n + m, m) <= most and sum(map(self._cost, asked)) <= most:
                chosen += asked
            else:
                remark = f"Your sizes, ({n}, {m}), have too many choices of the test rows, and are left to the search."
        return chosen, remark

    @property
    def _round_levels(self) -> list[Fraction]:
        return [self.subject.level(1, 5), self.subject.level(1, 2)]

    def _levels(self, sets: _Sets) -> list[Fraction]:
        """The round levels, and some at which the answer changes when the test rows are on top."""
        found: set[Fraction] = set()
        for number, responses in enumerate([sets.responses[0], sets.responses[len(sets.responses) // 2]]):
            found.update(self.subject.levels_of_change(sets.drawn(sets.orders[0], responses)[1], number, most=2))
        return self._round_levels + spread_over(sorted(found - set(self._round_levels)), _MOST_LEVELS_OF_CHANGE)

    def _worst_laws(self, sets: _Sets, alpha: Fraction) -> list[Law]:
        table = np.empty((len(sets.responses), len(sets.orders)))
        for column, order in enumerate(sets.orders):
            results: dict[bytes, Any] = {}
            for line, responses in enumerate(sets.responses):
                key = responses[order[sets.m :]].tobytes()
                if key not in results:
                    results[key] = self.subject.result(alpha, sets.drawn(order, responses)[1])
                table[line, column] = self.subject.loss_on(results[key], responses[order[: sets.m]])
        worst = np.argsort(-table.mean(axis=1).round(12), kind="stable")[:_KEPT]
        return [self._law(sets, alpha, sets.responses[line], table[line]) for line in worst]

    def _law(self, sets: _Sets, alpha: Fraction, responses: Array, losses: Array) -> Law:
        subject, (n, m), example = self.subject, sets.size, sets.drawn(sets.orders[0], responses)[1]

        def rerun(outcome: int, rng: np.random.Generator) -> float:
            order = np.concatenate([rng.permutation(part) for part in np.split(sets.orders[outcome], [m])])
            truth, given = sets.drawn(order, responses)
            return subject.loss(alpha, given, truth, rng)

        def code(n_seeds: int) -> str:
            arguments = ", ".join(map(literal, [sets.scores, responses, sets.side, sets.fixed]))
            body = f"""losses = []
for seed, test in enumerate(list(itertools.combinations(range({n + m}), {m})) * {n_seeds}):
    order = np.append(np.random.default_rng(seed).permutation(test), np.delete(range({n + m}), test))
    truth, rows = split(order, {m}, {arguments})
    losses.append(loss(truth, seed, **rows))
print(np.mean(losses))"""
            return program(subject.loss_code(alpha, example), source(split), body)

        by_name = {"losses" if subject.has_losses else "responses": subject.as_the_tester_gets(responses)}
        by_name |= {"scores": sets.scores} if len(set(sets.scores)) < n + m or subject.rate.reads_outcome else {}
        by_name |= {f"side data {name!r}": values for name, values in sets.side.items()}
        sentences = [f"{counted(n, 'labelled row')} and {counted(m, 'test row')}"]
        sentences += [f"From the highest score down, the {name} are {_shown(each)}" for name, each in by_name.items()]
        sentences += ["A row is null if its response is 0"] * (not subject.has_losses and subject.examples is None)
        sentences += [auxiliary_in_words(name, each) for name, each in sets.fixed.get("auxiliary", {}).items()]
        sentences.append(f"There is a loss in {np.count_nonzero(losses)} of the {len(losses)} choices of the test rows")
        chances, claim = [Fraction(1, len(losses))] * len(losses), subject.claim(alpha, example)
        words = ". ".join(sentences)
        return Law(words=words, claim=claim, chances=chances, losses=losses, rerun=rerun, code=code, n_rows=n + m)

    def finding(self) -> Finding:
        """Enumerate the sizes from the smallest up."""
        subject, (chosen, remark) = self.subject, self._affordable()
        subject.restart(2)
        enumeration = Enumeration(subject.request.rng(3), subject.request.budget(BUDGET_IF_RANDOM))
        done: dict[str, set[tuple[int, int]]] = {}
        for sets in sorted(chosen, key=lambda sets: len(sets.scores)):
            try:
                laws = [law for alpha in self._levels(sets) for law in self._worst_laws(sets, alpha)]
            except Declined as refusal:
                enumeration.decline(refusal, str(sets.size))
                continue
            done.setdefault(sets.family, set()).add(sets.size)
            if not subject.is_random:
                subject.note_use(max(law.ratio for law in laws), sets.m)
            if refutation := enumeration.refutation(laws, is_random=subject.is_random):
                return refutation
        families = "; ".join(f"{family} at {sizes_in_words(sizes)}" for family, sizes in done.items())
        scope = (
            f"for n labelled rows and m test rows with evenly spaced scores: {families}. Each size was tried at "
            f"{levels_in_words(self._round_levels)}, and at up to {_MOST_LEVELS_OF_CHANGE} more where the "
            "answer changes"
        )
        finding = enumeration.finding(scope, is_random=subject.is_random, is_a_proof=False)
        return attrs.evolve(finding, message=f"{finding.message} {remark}".rstrip())


def _shown(values: Array) -> str:
    """A long run of one value is written once, with its length."""
    rounded = values.round(3) if values.ndim > 1 and values.dtype.kind == "f" else values
    runs = [(value, len(list(run))) for value, run in itertools.groupby(rounded.tolist())]
    words = [f"{value:g}" if isinstance(value, float) else str(value) for value, _ in runs]
    return ", ".join(
        f"{word} ({count} times)" if count > 4 else ", ".join([word] * count)
        for word, (_, count) in zip(words, runs, strict=True)
    )
