"""The worst case of a rule on one score, exactly, at one size and level.

A rule that reads only ranks sees an interleaving of n calibration rows and m test rows, and is run once on each. Fix
the places of the non-nulls in the merged order. Every choice of the null test rows among the other places is then
equally likely, so the error rate is a plain mean. Its maximum over the number and places of the non-nulls is the worst
case over all distributions. With weights, a choice is as likely as the product of its weights. With groups, the choices
keep each group's number of test rows.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.inputs.recipes import auxiliary_in_words
from ecot_framework.audit.judging.laws import Law
from ecot_framework.audit.judging.reproduction import keywords, literal, program
from ecot_framework.audit.worst_cases.subjects import Subject, all_truths
from ecot_framework.errors import counted, listed
from ecot_framework.numerics.arrays import Array


@functools.lru_cache(maxsize=256)
def _placements(n_places: int, m: int, is_ordered: bool) -> Array:
    choose = itertools.permutations if is_ordered else itertools.combinations
    return np.array(list(choose(range(n_places), m)), np.intp)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Layout:
    """The calibration rows and the test rows in one order, from the highest score down.

    Attributes:
        scores: The score at each place.
        m: The number of test rows.
        is_ordered: Whether the test rows are tried in every order. Otherwise they come as their scores fall.
        weights: The weight at each place, if there are any.
        groups: The group at each place, 0 or 1, if there are any.
        fixed: What else the rows of a test hold, such as the test rows' side data.
    """

    scores: Array
    m: int
    is_ordered: bool = False
    weights: Array | None = None
    groups: Array | None = None
    fixed: Mapping[str, Any] = attrs.field(factory=dict)

    @classmethod
    def untied(cls, n: int, m: int, **fields: Any) -> "Layout":
        """The layout of so many rows with distinct scores."""
        return cls(scores=np.arange(n + m, 0.0, -1), m=m, **fields)

    @property
    def n(self) -> int:
        """The number of calibration rows."""
        return len(self.scores) - self.m

    @property
    def has_ties(self) -> bool:
        """Whether two places have one score."""
        return bool((np.diff(self.scores) == 0).any())

    @property
    def placements(self) -> Array:
        """A line for each interleaving, with the place of each test row."""
        return _placements(len(self.scores), self.m, self.is_ordered)

    @functools.cached_property
    def distinct(self) -> tuple[Array, Array]:
        """The interleavings that ties leave distinct, and for each of all the one that stands for it."""
        _, first, inverse = np.unique(self.scores[self.placements], axis=0, return_index=True, return_inverse=True)
        return self.placements[first], inverse.ravel()

    def given(self, places: Array) -> Given:
        """The rows of the test in which the test rows have these places."""
        calibrates = np.ones(len(self.scores), bool)
        calibrates[places] = False
        given = dict(self.fixed)
        for name, values in (("scores", self.scores), ("weights", self.weights), ("groups", self.groups)):
            if values is not None:
                given[f"test_{name}"], given[f"calibration_{name}"] = values[places], values[calibrates]
        return given


def _codes(digits: Array, is_counted: Array, base: int) -> Array:
    """For each interleaving and truth, one number for the sequence of digits of the rows that count."""
    powers = np.where(is_counted, base ** np.maximum(np.cumsum(is_counted, axis=1) - 1, 0), 0)
    return np.asarray(((digits + 1) * powers).sum(axis=-1))


def _numbered(keys: Array) -> Array:
    return np.asarray(np.unique(keys.ravel(), return_inverse=True)[1].ravel())


def _with_fixed_non_nulls(layout: Layout, losses: Array) -> tuple[Array, Array]:
    """The outcomes of the worst law, as flat positions in the table of losses, and their weights."""
    places, truths, base = layout.placements[:, None], all_truths(layout.m), len(layout.scores) + 1
    keys = _codes(places, truths, base)
    if layout.is_ordered:
        keys = keys * len(truths) + np.arange(len(truths))
    if layout.groups is not None:
        worth = 2 ** np.arange(layout.m) if layout.is_ordered else 1
        keys = keys * len(truths) + (layout.groups[places] * worth * ~truths).sum(axis=-1)
    weights = np.ones(losses.size)
    if layout.weights is not None:
        weights = np.where(truths, 1.0, layout.weights[places]).prod(axis=-1).ravel()
    laws = _numbered(keys)
    means = np.bincount(laws, weights * losses.ravel()) / np.bincount(laws, weights)
    outcomes = np.flatnonzero(laws == np.argmax(means > means.max() - 1e-12))
    return outcomes, weights[outcomes]


def _with_adapting_non_nulls(layout: Layout, losses: Array) -> tuple[Array, Array]:
    """The same where the non-nulls take the worst places for each interleaving of the nulls."""
    places, truths, flat = layout.placements, all_truths(layout.m), losses.ravel()
    non_nulls_above = np.einsum("ti,kij->ktj", 1 * truths, 1 * (places[:, :, None] < places[:, None, :]))
    of_the_nulls = _codes(places[:, None] - non_nulls_above, ~truths, len(layout.scores) + 1)
    laws = np.broadcast_to(np.arange(len(truths)) if layout.is_ordered else truths.sum(axis=1), losses.shape).ravel()
    interleavings = _numbered(of_the_nulls.ravel() * len(truths) + laws)
    worst_first = np.argsort(-flat, kind="stable")
    worst = worst_first[np.unique(interleavings[worst_first], return_index=True)[1]]
    means = np.bincount(laws[worst], flat[worst]) / np.bincount(laws[worst])
    outcomes = worst[laws[worst] == means.argmax()]
    return outcomes, np.ones(len(outcomes))


def worst_law(subject: Subject, layout: Layout, alpha: Fraction, *, adapts: bool = False) -> Law:
    """The law with the highest rate. With `adapts`, the non-nulls' places may depend on those of the nulls."""
    distinct, stands_for = layout.distinct
    table = np.array([subject.losses(alpha, layout.given(places)) for places in distinct])[stands_for]
    find = _with_adapting_non_nulls if adapts else _with_fixed_non_nulls
    candidates = []
    for column in range(table.shape[2] if layout.is_ordered else 1):
        outcomes, weights = find(layout, table[:, :, column])
        losses = table[:, :, column].ravel()[outcomes]
        candidates.append((round(float(np.average(losses, weights=weights)), 12), -column, outcomes, weights, losses))
    _, column, outcomes, weights, losses = max(candidates, key=lambda candidate: candidate[:2])

    places, truths = layout.placements[outcomes // 2**layout.m], all_truths(layout.m)[outcomes % 2**layout.m]
    if not layout.is_ordered:  # The order of the rows does not matter, so the non-nulls may as well come first.
        order = np.argsort(~truths, axis=1, kind="stable")
        places, truths = (np.take_along_axis(each, order, axis=1) for each in (places, truths))
    total = Fraction(weights.sum())
    chances = [Fraction(weight) / total for weight in weights.tolist()]
    row = -column - 1 if column else None
    return _Interleavings(subject, layout, alpha, places, truths[0], row, adapts).law(chances, losses)


def listing(truth: Array, outcomes: Sequence[tuple[Fraction, Given, float]], n_seeds: int) -> str:
    """The lines that print the rate of a law, from each outcome's chance, rows and loss."""
    shown = [(chance, given) for chance, given, loss in outcomes if loss or n_seeds > 1]
    lines = [f"    ({chance!r}, dict({keywords(given).removeprefix(', ')}))," for chance, given in shown]
    remark = "  # Each outcome with its chance. The others have no loss." if len(shown) < len(outcomes) else ""
    law, mean = ("law", "") if n_seeds == 1 else (f"law * {n_seeds}", f" / {n_seeds}")
    total = f"sum(chance * loss(truth, seed, **rows) for seed, (chance, rows) in enumerate({law}))"
    return "\n".join([f"truth = {truth.tolist()}", f"law = [{remark}", *lines, "]", f"print({total}{mean})"])


def _from_one(places: Array) -> str:
    return f"{'place' if len(places) == 1 else 'places'} {listed((places + 1).tolist(), 10)}"


@attrs.frozen(eq=False)
class _Interleavings:
    """The outcomes of one law: for each, the `places` of the test rows."""

    subject: Subject
    layout: Layout
    alpha: Fraction
    places: Array
    truth: Array
    row: int | None
    adapts: bool

    def law(self, chances: list[Fraction], losses: Array) -> Law:
        claim = self.subject.claim(self.alpha, self.layout.given(self.places[0]), self.row)
        code = functools.partial(self._code, chances, losses)
        words, n_rows = self._words(losses), len(self.layout.scores)
        return Law(
            words=words, claim=claim, chances=chances, losses=losses, rerun=self._rerun, code=code, n_rows=n_rows
        )

    def _rerun(self, outcome: int, rng: np.random.Generator) -> float:
        places = self.places[outcome].copy()
        if not self.layout.is_ordered:
            places[~self.truth] = rng.permutation(places[~self.truth])
        return self.subject.loss(self.alpha, self.layout.given(places), self.truth, rng, self.row)

    def _words(self, losses: Array) -> str:
        layout, truth, worst = self.layout, self.truth, self.places[losses.argmax()]
        words = f"{counted(layout.n, 'calibration row')} and {counted(layout.m, 'test row')}"
        which = f" (number {listed(np.flatnonzero(truth).tolist(), 10)}, from 0)" if layout.is_ordered else ""
        if not truth.any():
            words += ", all null"
        elif self.adapts:
            words += f", with {counted(int(truth.sum()), 'non-null')}{which} that may follow the places of the nulls"
        else:
            words += f", with {counted(int(truth.sum()), 'non-null')}{which} in {_from_one(worst[truth])} from the top"
        by_place = {"scores": layout.scores if layout.has_ties else None, "weights": layout.weights}
        for name, values in (by_place | {"groups": layout.groups}).items():
            if values is not None:
                words += f". From the top, the {name} are {', '.join(f'{value:g}' for value in values)}"
        for name, values in layout.fixed.get("side", {}).items():
            words += f". The test rows' side data {name!r} are {values['test'].tolist()}"
        for name, scores in layout.fixed.get("auxiliary", {}).items():
            words += f". {auxiliary_in_words(name, scores)}, where the places have the scores {len(layout.scores)} to 1"
        if "horizon" in layout.fixed:
            words += f". They begin a window of {layout.fixed['horizon']} rows"
        if truth.all():
            return words
        return (
            f"{words}. There is a loss in {np.count_nonzero(losses)} of the {len(losses)} ways to place the null test "
            f"rows. It is {losses.max():.3g} when they are in {_from_one(worst[~truth])}"
        )

    def _code(self, chances: list[Fraction], losses: Array, n_seeds: int) -> str:
        layout, truth = self.layout, self.truth
        head = self.subject.loss_code(self.alpha, layout.given(self.places[0]), self.row)
        if self.adapts or layout.weights is not None or layout.groups is not None:
            outcomes = list(zip(chances, map(layout.given, self.places), losses.tolist(), strict=True))
            return program(head, listing(truth, outcomes, n_seeds))
        choose = "permutations" if layout.is_ordered else "combinations"
        repeats = "" if n_seeds == 1 else f" * {math.ceil(n_seeds)}"
        body = f"""scores = {literal(layout.scores)}
truth, non_null_places = {literal(truth)}, {self.places[0][truth].tolist()}
law, places = [], np.zeros({layout.m}, int)
for null_places in itertools.{choose}(np.delete(range(len(scores)), non_null_places), {int((~truth).sum())}):
    places[truth], places[~truth] = non_null_places, null_places
    law.append(dict(test_scores=scores[places], calibration_scores=np.delete(scores, places){keywords(layout.fixed)}))
print(np.mean([loss(truth, seed, **rows) for seed, rows in enumerate(law{repeats})]))"""
        return program(head, body)
