"""The worst case of a rule on a few p-values or e-values, over every dependence that its kind of evidence allows.

Each value is put on a grid that has the rule's own cuts, and the rule is run at every point of the grid. The unknowns
are the chances of those points. To maximise the mean loss under what the kind promises is a linear programme, whose
solution is the counterexample.
"""

import enum
import functools
import itertools
from collections.abc import Iterator
from fractions import Fraction

import attrs
import numpy as np

from ecot_framework.audit.findings import Finding
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.judging.cost import cost_of
from ecot_framework.audit.judging.cuts import changes, spread_over
from ecot_framework.audit.judging.enumeration import Enumeration, levels_in_words
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.laws import ABOVE_ONE, Law
from ecot_framework.audit.judging.reproduction import program
from ecot_framework.audit.worst_cases.interleavings import listing
from ecot_framework.audit.worst_cases.subjects import Subject, all_truths
from ecot_framework.errors import counted
from ecot_framework.numerics.arrays import Array

# The p-values are ranks over this number, which the cuts of the usual rules divide.
RANKS = 5040
_BUDGET = 22_000
# For each number of rows, the most values that one row takes.
_MOST_VALUES = {1: 40, 2: 20, 3: 11, 4: 6}
_MOST_VALUES_WITH_SIZES = {1: 40, 2: 10, 3: 4}
_MOST_SHOWN = 6


class Promise(enum.Enum):
    """What is known of the null rows. Each value names the laws that keep the promise, for a verdict."""

    P_VALUES = "every joint law of valid p-values"
    POSITIVE = "null p-values that are independent, and ones that are all equal"
    CONDITIONAL = "every joint law of p-values that are valid given their counts"
    E_VALUES = "every joint law of e-values whose null means sum to at most m"
    E_VALUES_BY_ROW = "every joint law of valid e-values"

    @property
    def is_of_e_values(self) -> bool:
        """Whether the ranks stand for e-values."""
        return self in (Promise.E_VALUES, Promise.E_VALUES_BY_ROW)


def given_ranks(subject: Subject, promise: Promise, ranks: Array, sizes: Array | None = None) -> Given:
    """The rows of a test that has these ranks, as `Subject` takes them."""
    given: Given = {"ranks": ranks, "n": RANKS - 1} | _side(subject, len(ranks))
    if promise is Promise.CONDITIONAL:
        return given | {"sizes": np.full(len(ranks), len(ranks)) if sizes is None else sizes}
    return given | {"are_e_values": True} if promise.is_of_e_values else given


@functools.lru_cache(maxsize=8)
def _side(subject: Subject, m: int) -> Given:
    """One object for all runs, so that it is encoded once."""
    return subject.request.side.of_one_pattern(m)


def _cuts(subject: Subject, promise: Promise, m: int, alpha: Fraction, *, reads_order: bool) -> list[int]:
    """The last ranks before the answer changes, as some rows rise together and each other one is first or last."""
    roles = (
        itertools.product(range(3), repeat=m) if reads_order else itertools.combinations_with_replacement(range(3), m)
    )
    sizes = range(1, m + 1) if promise is Promise.CONDITIONAL else [m]
    found: dict[int, None] = {}
    for role, size in itertools.product([np.array(role) for role in roles if 1 in role], sizes):

        def answer(rank: int, role: Array = role, size: int = size) -> bytes:
            given = given_ranks(subject, promise, np.array([1, rank, RANKS])[role], np.full(m, size))
            return bytes(subject.result(alpha, given, np.random.default_rng(0)).rejected.tobytes())

        found |= dict.fromkeys(itertools.islice(changes(answer, 1, RANKS), m + 1))
    return sorted(found)


def _grid(cuts: list[int], most: int) -> Array:
    """The cuts and the last rank. If there is room, the first rank too, and more between for curved borders."""
    ranks = {RANKS, *spread_over(cuts, most - 1)}
    highest = min(RANKS, 2 * max(cuts, default=RANKS))
    for rank in [1, *np.linspace(0, highest, max(0, most - len(ranks)) + 1)[1:-1].astype(int).tolist()]:
        if len(ranks) < most and rank:
            ranks.add(rank)
    return np.array(sorted(ranks))


@attrs.frozen(eq=False, slots=False)
class Table:
    """A rule's losses at every point of a grid. A row's state is a place in `ranks` and `sizes`."""

    subject: Subject
    promise: Promise
    m: int
    alpha: Fraction
    ranks: Array
    sizes: Array
    cuts: list[int]

    @classmethod
    def of(cls, subject: Subject, promise: Promise, m: int, alpha: Fraction, *, reads_order: bool = True) -> "Table":
        """The table on the rule's own cuts."""
        has_sizes = promise is Promise.CONDITIONAL
        cuts = _cuts(subject, promise, m, alpha, reads_order=reads_order and not has_sizes)
        grid = _grid(cuts, (_MOST_VALUES_WITH_SIZES if has_sizes else _MOST_VALUES)[m])
        sizes = np.arange(1, m + 1) if has_sizes else np.array([m])
        return cls(subject, promise, m, alpha, np.tile(grid, len(sizes)), np.repeat(sizes, len(grid)), cuts)

    def at_the_cuts_alone(self) -> "Table":
        """The same on a coarser grid, whose counterexamples are easier to read."""
        is_kept = np.isin(self.ranks, [*self.cuts, RANKS])
        return attrs.evolve(self, ranks=self.ranks[is_kept], sizes=self.sizes[is_kept])

    def _given(self, states: Array) -> Given:
        return given_ranks(self.subject, self.promise, self.ranks[states], self.sizes[states])

    @functools.cached_property
    def _points(self) -> Array:
        return np.array(list(itertools.product(range(len(self.ranks)), repeat=self.m)))

    @functools.cached_property
    def _losses(self) -> Array:
        return np.array([self.subject.losses(self.alpha, self._given(states)) for states in self._points])

    def _constraints(self, states: Array) -> tuple[Array, Array]:
        """A and b, such that the chances x of these states of the null rows keep the promise if A x <= b."""
        ranks, sizes = self.ranks[states].T, self.sizes[states].T
        if self.promise.is_of_e_values:
            e_values = np.where(ranks < RANKS, RANKS / ranks, 0.0)
            if self.promise is Promise.E_VALUES:
                return e_values.sum(axis=0)[None], np.array([self.m])
            return e_values, np.ones(len(e_values))
        # For each null row, size s and cut t: P(p <= t and size = s) - t P(size = s) <= 0.
        cuts = np.flatnonzero(self.ranks < RANKS)
        cut, size = self.ranks[cuts, None, None], self.sizes[cuts, None, None]
        lines = ((sizes == size) * ((ranks <= cut) - cut / RANKS)).reshape(-1, len(states))
        return lines, np.zeros(len(lines))

    def _by_programme(self, points: Array, states: Array, losses: Array) -> tuple[Array, list[Fraction]]:
        """The points and chances of the worst law. `points` has a line for each state of the nulls."""
        from scipy.optimize import linprog

        worst = points[np.arange(len(points)), losses[points].argmax(axis=1)]
        lines, limits = self._constraints(states)
        solution = linprog(-losses[worst], lines, limits, np.ones((1, len(worst))), [1.0], method="highs-ds")
        support = np.flatnonzero(solution.x > 1e-12)
        return worst[support], [Fraction(chance).limit_denominator(10**7) for chance in solution.x[support]]

    def _positively_dependent(
        self, points: Array, states: Array, losses: Array
    ) -> Iterator[tuple[Array, list[Fraction]]]:
        """Independent null p-values and equal ones, each with the worst fixed values for the non-nulls."""
        widths = np.diff(self.ranks, prepend=0)[states]
        are_equal = (states == states[:, :1]).all(axis=1)
        for weights in (widths.prod(axis=1), widths[:, 0] * are_equal):
            worst, support = points[:, (weights @ losses[points]).argmax()], np.flatnonzero(weights)
            total = int(weights.sum())
            yield worst[support], [Fraction(weight, total) for weight in weights[support].tolist()]

    def laws(self) -> Iterator[Law]:
        """The worst law for each truth."""
        numbers = np.arange(len(self._points)).reshape([len(self.ranks)] * self.m)
        for number, truth in enumerate(all_truths(self.m)[:-1]):
            nulls = np.flatnonzero(~truth)
            points = numbers.transpose([*nulls, *np.flatnonzero(truth)]).reshape(len(self.ranks) ** len(nulls), -1)
            states = self._points[points[:, 0]][:, nulls]
            for row in [None, *nulls.tolist()] if self.subject.rate.is_for_each_row else [None]:
                losses = self._losses[:, number, 0 if row is None else row + 1]
                if self.promise is Promise.POSITIVE:
                    worst = list(self._positively_dependent(points, states, losses))
                else:
                    worst = [self._by_programme(points, states, losses)]
                for support, chances in worst:
                    yield self._law(truth, row, self._points[support], chances, losses[support])

    def _in_words(self, states: Array) -> str:
        ranks = self.ranks[states].tolist()
        if self.promise.is_of_e_values:
            return f"the e-values are ({', '.join(str(Fraction(RANKS, r) if r < RANKS else 0) for r in ranks)})"
        counts = f" with the counts {self.sizes[states].tolist()}" if self.promise is Promise.CONDITIONAL else ""
        return f"the p-values are ({', '.join(str(Fraction(rank, RANKS)) for rank in ranks)}){counts}"

    def _law(self, truth: Array, row: int | None, points: Array, chances: list[Fraction], losses: Array) -> Law:
        subject, alpha = self.subject, self.alpha
        with_a_loss = np.flatnonzero(losses)
        shown = [f"with the chance {chances[k]} {self._in_words(points[k])}" for k in with_a_loss[:_MOST_SHOWN]]
        if len(with_a_loss) > _MOST_SHOWN:
            shown.append(f"and {counted(len(with_a_loss) - _MOST_SHOWN, 'more outcome')} with a loss")
        nulls = (
            f"of which number {', '.join(map(str, np.flatnonzero(truth)))} is non-null" if truth.any() else "all null"
        )
        words = f"{counted(self.m, 'test row')}, {nulls}: {'; '.join(shown) or 'no outcome has a loss'}"

        def code(n_seeds: int) -> str:
            outcomes = list(zip(chances, map(self._given, points), losses.tolist(), strict=True))
            return program(subject.loss_code(alpha, outcomes[0][1], row), listing(truth, outcomes, n_seeds))

        def rerun(outcome: int, rng: np.random.Generator) -> float:
            return subject.loss(alpha, self._given(points[outcome]), truth, rng, row)

        claim = subject.claim(alpha, self._given(points[0]), row)
        return Law(words=words, claim=claim, chances=chances, losses=losses, rerun=rerun, code=code, n_rows=self.m)


def under_dependence(subject: Subject, promise: Promise, *, reads_order: bool) -> Finding:
    """Solve the programme for one row, for two and so on, as far as the budget reaches."""
    most_values = _MOST_VALUES_WITH_SIZES if promise is Promise.CONDITIONAL else _MOST_VALUES
    levels, budget = [subject.level(1, 10), subject.level(1, 2)], subject.request.budget(_BUDGET)
    enumeration, done = Enumeration(subject.request.rng(7), budget / 3), []
    for m, n_values in most_values.items():
        if promise is Promise.POSITIVE and m > 3:
            break
        n_points = (n_values * (m if promise is Promise.CONDITIONAL else 1)) ** m
        try:
            given = given_ranks(subject, promise, np.arange(1, m + 1) * RANKS // 20)
            budget -= len(levels) * n_points * cost_of(functools.partial(subject.losses, levels[-1], given), RANKS // 4)
            if budget < 0 and m > 2:
                break
            subject.restart(6, m)
            tables = [Table.of(subject, promise, m, alpha, reads_order=reads_order) for alpha in levels]
            laws = [law for table in tables for law in table.laws()]
            if max(law.ratio for law in laws) > ABOVE_ONE:
                laws = [law for table in tables for law in table.at_the_cuts_alone().laws()] + laws
        except Declined as refusal:
            enumeration.decline(refusal, f"m = {m}")
            continue
        if refutation := enumeration.refutation(laws, is_random=subject.is_random):
            return refutation
        done.append(m)
        subject.note_use(0 if subject.is_random else max(law.ratio for law in laws), m)
    side = ", and under one pattern of side data" if subject.request.side.kinds else ""
    side += ", with auxiliary scores below all others" * bool(subject.request.side.auxiliary)
    scope = (
        f"for {promise.value}, with m = {', '.join(map(str, done))} test rows, at {levels_in_words(levels)}{side}. "
        f"The values lie on grids of {', '.join(str(most_values[m]) for m in done)} points at most, which are placed "
        "at the rule's own cuts"
    )
    is_a_proof = promise is not Promise.POSITIVE and not subject.request.side.auxiliary
    return enumeration.finding(scope, is_random=subject.is_random, is_a_proof=is_a_proof)
