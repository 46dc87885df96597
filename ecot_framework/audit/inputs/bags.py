"""The sets of rows through which a calibrator's test row is rotated. A row has one column, which a probe scores."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.inputs.side import SIDES, AuditSide
from ecot_framework.audit.judging.reproduction import literal, source
from ecot_framework.data.side_data.side import Kind
from ecot_framework.errors import counted, listed
from ecot_framework.numerics.arrays import Array

Columns = dict[str, Array]


def in_turn(k: int, bag: Columns, others: Columns, sides: Mapping[str, Sequence[str]]) -> Given:
    """The bag's row k, or its cluster k, is the first to be tested. The rest of the bag is labelled."""
    is_tested = bag.get("clusters", np.arange(len(bag["rows"]))) == k
    labels, split = np.where(is_tested, -1, bag.get("is_non_null", 0)), {}
    for name, of_others in others.items():
        by_side = {"null": bag[name][labels == 0], "non_null": bag[name][labels == 1]}
        by_side["test"] = np.concatenate([bag[name][is_tested], of_others])
        split[name] = {side: by_side[side] for side in sides.get(name, by_side) if len(by_side[side])}
    rows = {side: values[:, None] * 1.0 for side, values in split.pop("rows").items()}
    return rows | {"groups": split.pop("groups", None), "clusters": split.pop("clusters", None), "side": split or None}


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Bag:
    """Some exchangeable rows, and the other test rows, which are non-null.

    Attributes:
        n: The number of rows or clusters that calibrate.
        alpha: The level.
        words: What sets it apart from rows with evenly spaced values.
        columns: The rows' values, rising, under "rows", and whatever else goes with each row.
        others: The same for the other test rows.
        sides: For side data, the sides that have them.
        power: If there are weights, the power of a row's value that is its weight.
        has_random_labels: Whether its non-nulls could as well have been the test row.
        most_turns: Only so many rows are tested, from the highest down.
    """

    n: int
    alpha: Fraction
    columns: Columns
    others: Columns
    words: str = ""
    sides: Mapping[str, Sequence[str]] = attrs.field(factory=dict)
    power: int | None = None
    has_random_labels: bool = False
    most_turns: int | None = None

    @classmethod
    def plain(cls, n: int, m: int, **fields: Any) -> "Bag":
        """The values are 1 to n + 1. Half of the other test rows lie above them, and the rest along BH's line."""
        alpha = Fraction(1, 2) if n < 5 * m + 10 else Fraction(1, 10)
        ranks = np.floor(float(alpha) * (n + 1) * np.arange(2, m + 1) / m) * (np.arange(2, m + 1) > (m + 1) // 2)
        others = n + 1.5 - ranks + np.arange(m - 1) / (4 * m)
        return cls(n=n, alpha=alpha, columns={"rows": np.arange(1, n + 2)}, others={"rows": others.round(4)}, **fields)

    @property
    def m(self) -> int:
        """The number of test rows or clusters."""
        return 1 + len(np.unique(self.others["clusters"]) if "clusters" in self.others else self.others["rows"])

    def having(self, words: str, name: str, values: Array, of_others: Array, **fields: Any) -> "Bag":
        """The same with one column added or replaced."""
        columns, others = self.columns | {name: values}, self.others | {name: of_others}
        return attrs.evolve(self, words=self.words + words, columns=columns, others=others, **fields)

    def _all_turns(self) -> dict[int, Fraction]:
        """Each null row's chance to be the test row, the highest first."""
        units = self.columns.get("clusters", np.arange(len(self.columns["rows"])))
        first_rows = np.unique(units, return_index=True)[1]
        is_null = self.columns.get("is_non_null", np.zeros(len(units)))[first_rows] == 0
        could_be = is_null | self.has_random_labels
        if "groups" in self.columns:
            could_be &= self.columns["groups"][first_rows] == self.columns["groups"][first_rows][is_null][-1]
        turns = np.flatnonzero(could_be & is_null)[::-1].tolist()
        if self.power is None:
            return dict.fromkeys(turns, Fraction(1, int(could_be.sum())))
        weights = [Fraction(value) ** self.power for value in self.columns["rows"].tolist()]
        total = sum(itertools.compress(weights, could_be))
        return {k: weights[k] / total for k in turns}

    @functools.cached_property
    def turns(self) -> dict[int, Fraction]:
        """The rows that are tested, with their chances."""
        return dict(itertools.islice(self._all_turns().items(), self.most_turns))

    @property
    def is_partial(self) -> bool:
        """Whether some null rows get no turn."""
        return self.most_turns is not None and self.most_turns < len(self._all_turns())

    def given(self, k: int) -> Given:
        """The rows of the test in which row k is tested."""
        return in_turn(k, self.columns, self.others, self.sides) | ({} if self.power is None else {"power": self.power})

    @property
    def code(self) -> str:
        """Lines that define `run(k, seed)`, given `result_of`."""
        power = "" if self.power is None else f", power={self.power}"
        return f"""{source(in_turn)}

bag, others = {literal(self.columns)}, {literal(self.others)}

def run(k, seed):
    return result_of(seed, **in_turn(k, bag, others, {dict(self.sides)!r}){power})"""

    def __str__(self) -> str:
        unit, values = "cluster" if "clusters" in self.columns else "row", self.columns["rows"]
        shown = (
            listed((f"{value:g}" for value in values), 10)
            if len(values) <= 10
            else f"{values.min():g} to {values.max():g}"
        )
        words = (
            f"{counted(self.n, f'calibration {unit}')} and one null test {unit}, with the values {shown}{self.words}"
        )
        words += (
            f". Each of them is the test {unit} in turn"
            + f", of which the top {self.most_turns} were run" * self.is_partial
        )
        if self.m > 1:
            of_others = listed((f"{value:g}" for value in self.others["rows"]), 6)
            words += f", beside {counted(self.m - 1, f'non-null test {unit}')} at {of_others}"
        return words


def with_all_ties(n: int, m: int) -> Iterator[Bag]:
    """Every order of n + 1 rows and one other test row or none, with ties."""
    for rises in itertools.product([0, 1], repeat=n):
        values = np.cumsum([1, *rises])
        for others in np.arange(1, 2 * values[-1] + 2)[:, None] / 2 if m == 2 else [np.zeros(0)]:
            yield Bag(n=n, alpha=Fraction(1, 2), columns={"rows": values}, others={"rows": others})


def with_ties(bag: Bag) -> Bag:
    """The rows take five values."""
    block = max(2, (bag.n + 1) // 5)
    return bag.having(", with ties", "rows", 1 + np.arange(bag.n + 1) // block, 1 + bag.others["rows"] // block)


def at_random(bag: Bag, rng: np.random.Generator) -> Bag:
    """The values are drawn, and the other test rows tend to lie higher."""
    values, of_others = np.sort(rng.exponential(size=bag.n + 1)), rng.exponential(2, bag.m - 1)
    return bag.having("", "rows", values.round(2), of_others.round(2))


def with_a_heavy_tail(bag: Bag) -> Bag:
    """The highest rows lie far apart."""

    def stretched(values: Array) -> Array:
        return np.asarray(((bag.n + 3) / (bag.n + 2.1 - values)) ** 2).round(4)

    return bag.having(", with a heavy tail", "rows", stretched(bag.columns["rows"]), stretched(bag.others["rows"]))


def with_weights(bag: Bag) -> Iterator[Bag]:
    """The weights rise with the value, or fall."""
    for power in (2, -1):
        yield attrs.evolve(bag, words=f"{bag.words}, and weights that are the values to the power {power}", power=power)


def in_groups(bag: Bag) -> Iterator[Bag]:
    """The test row is in the upper of two groups, or in one that has every third row."""
    from_the_top = np.arange(bag.n + 1)[::-1]
    designs = {"the upper half": from_the_top <= bag.n // 2, "every third from the top": from_the_top % 3 == 0}
    for words, groups in designs.items():
        yield bag.having(f". The test row's group is {words}", "groups", 1 * groups, 1 - np.arange(bag.m - 1) % 2)


def in_clusters(bag: Bag) -> Iterator[Bag]:
    """The rows of a cluster are much alike. The clusters have one size, or the upper ones are larger, or smaller."""
    is_high = np.arange(bag.n + 1) >= 0.7 * (bag.n + 1)
    designs = {"Each cluster has 4 rows": np.full(bag.n + 1, 4)}
    designs["The top 30% of the clusters have 5 rows, and the others 1"] = 1 + 4 * is_high
    designs["The top 30% of the clusters have 1 row, and the others 5"] = 5 - 4 * is_high
    for words, sizes in designs.items():
        clusters, of_others = np.repeat(np.arange(bag.n + 1), sizes), np.repeat(np.arange(bag.m - 1), 2)
        within = (np.arange(len(clusters)) - np.searchsorted(clusters, clusters)) / 100
        rows = bag.having(f". {words}", "rows", clusters + 1 + within, bag.others["rows"][of_others])
        yield rows.having("", "clusters", clusters, bag.n + 1 + of_others)


def in_a_setting(bag: Bag, setting: str | None) -> Bag:
    """The bag with weights, with one group, or with a cluster for each row, unless it has that setting already."""
    n_rows, n_others = len(bag.columns["rows"]), len(bag.others["rows"])
    if setting == "weights" and bag.power is None:
        return next(with_weights(bag))
    if setting == "groups" and "groups" not in bag.columns:
        return bag.having(", all in one group", "groups", np.zeros(n_rows, int), np.zeros(n_others, int))
    if setting == "clusters" and "clusters" not in bag.columns:
        return bag.having(", each a cluster", "clusters", np.arange(n_rows), n_rows + np.arange(n_others))
    return bag


def with_random_labels(bag: Bag) -> Iterator[Bag]:
    """Some of the rows are non-null, and could as well have been tested."""
    from_the_top = np.arange(bag.n + 1)[::-1]
    for words, labels in {"the top third": from_the_top <= bag.n // 3, "every second": from_the_top % 2 == 1}.items():
        columns = bag.columns | {"is_non_null": 1 * labels}
        yield attrs.evolve(
            bag, words=f"{bag.words}, of which {words} is non-null", columns=columns, has_random_labels=True
        )


def with_known_non_nulls(bag: Bag, count: int = 12) -> Bag:
    """The same with some known non-nulls above all other rows, for a method that needs them."""
    of_them = {"rows": bag.columns["rows"].max() + 2 + np.arange(count), "is_non_null": np.ones(count, int)}
    of_them["clusters"] = bag.n + bag.m + np.arange(count)
    columns = {"is_non_null": np.zeros(len(bag.columns["rows"]), int)} | bag.columns
    added = {name: of_them.get(name, values[-np.ones(count, int)]) for name, values in columns.items()}
    columns = {name: np.concatenate([values, added[name]]) for name, values in columns.items()}
    return attrs.evolve(bag, words=f"{bag.words}, of which the top {count} are known non-nulls", columns=columns)


def with_side_data(bag: Bag, side: AuditSide, way: int = 0) -> Bag:
    """Side data that go with a row alternate, or are high in the top third, or low there. Others stay in place."""
    from_the_top = np.arange(len(bag.columns["rows"]))[::-1]
    is_top = from_the_top <= len(from_the_top) // 3
    how, is_high = [
        ("alternate", from_the_top % 2 == 0),
        ("are high in the top third", is_top),
        ("are low in the top third", ~is_top),
    ][way]
    for name, kind in side.kinds.items():
        typical, words = side.typical(name), f". The side data {name!r} {how}"
        if kind is Kind.TEST_ONLY:
            is_high, words = (
                np.full(len(is_top), way == 1),
                f". The test row's side data {name!r} are {'high' if way == 1 else 'low'}",
            )
        of_others = typical[-1 * (np.arange(len(bag.others["rows"])) % (way + 1) == 0)]
        bag = bag.having(words, name, typical[-1 * is_high], of_others, sides={**bag.sides, name: SIDES[kind]})
    return bag
