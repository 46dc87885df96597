"""Side data and auxiliary scores for an audit: from the author's examples, or made up once a plugin asks for them."""

import contextlib
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from ecot_framework.audit.findings import MEND_IT
from ecot_framework.audit.judging.cuts import spread_over
from ecot_framework.data.auxiliary import AUXILIARY
from ecot_framework.data.side_data.side import RESERVED, Kind
from ecot_framework.data.side_data.values import kind_for
from ecot_framework.errors import InputError, NoSideData, listed
from ecot_framework.numerics.arrays import Array

Outcome = TypeVar("Outcome")
SIDES = {
    Kind.TRAVELS: ("null", "non_null", "test"),
    Kind.TEST_ONLY: ("test",),
    Kind.LABELLED_ONLY: ("null", "non_null"),
}
_MADE_UP = np.linspace(0.05, 0.95, 10).round(2)
# Of ten values for a null row and ten for a non-null, how many are the highest example. The others are the lowest.
_HIGH_OF_TEN = ((5, 10), (5, 0), (10, 0), (0, 10), (1, 9), (9, 1), (5, 5))
N_WAYS = len(_HIGH_OF_TEN) + 1
# For each way, the number of auxiliary scores and their range, where the nulls' scores run from 0 to 1.
_AUXILIARY = (
    (1000, -1, -1),
    (1000, 2, 2),
    (1000, 0.5, 0.5),
    (1000, 0, 1),
    (3, -1, -1),
    (1000, 0.9, 0.9),
    (1000, 0, 0.8),
    (1000, 0.5, 1.5),
)


def values_in_words(values: Array) -> str:
    """Side data for a message. Vectors would fill the page, and a reproduction has them."""
    return str(values.tolist()) if values.ndim == 1 else f"{len(values)} of your example vectors"


@attrs.frozen(eq=False)
class AuditSide:
    """The side data of an audit.

    Attributes:
        examples: For some names, the values to draw from. Any other name gets numbers between 0 and 1.
        kinds: The kind of each name that is known to be needed. It grows as the plugin asks for more.
        auxiliary: The names of the auxiliary rows that it has asked for.
    """

    examples: Mapping[str, Array] = attrs.field(factory=dict)
    kinds: dict[str, Kind] = attrs.field(factory=dict)
    auxiliary: list[str] = attrs.field(factory=list)

    @classmethod
    def of(cls, side: Any) -> "AuditSide":
        """From the argument of `check`: for each name some values, or a dict of values by side."""
        if side is None:
            return cls()
        if not isinstance(side, Mapping):
            raise InputError('side must be a dict of example values, such as {"weight": [0.5, 1, 2]}.')
        examples, kinds = {}, {}
        for name, given in side.items():
            if isinstance(given, Mapping):
                kinds[name] = kind_for(given)
            parts = list(map(np.asarray, given.values() if isinstance(given, Mapping) else [given]))
            if not all(part.ndim for part in parts) or not sum(map(len, parts)):
                raise InputError(f"side[{name!r}] must hold some example values, and no column's name.")
            examples[name] = np.concatenate(parts)
        return cls(examples, kinds)

    def typical(self, name: str) -> Array:
        """Up to ten distinct values, the lowest first."""
        values = self.examples.get(name, _MADE_UP)
        distinct = (
            np.array(sorted(set(values.tolist()), key=str)) if values.dtype == object else np.unique(values, axis=0)
        )
        return np.array(spread_over(list(distinct), 10))

    def fix_for_a_crash(self) -> str:
        """What to do about an error of the plugin, which made-up side data may have caused."""
        made_up = [repr(name) for name in self.kinds if name not in self.examples and name not in RESERVED]
        if not made_up:
            return MEND_IT
        return (
            f"{MEND_IT} The side data {listed(made_up)} were made up, as one number between 0 and 1 for each row. If "
            "yours have another form, pass examples in side=."
        )

    def by_truth(self, name: str, number: int) -> tuple[Array, Array]:
        """The values to draw from for a null row and for a non-null, in one of `N_WAYS` ways."""
        typical = self.typical(name)
        if number % N_WAYS == 0:
            return typical, typical
        of_ten = {0: [0], 5: [0, -1], 10: [-1], 1: [0] * 9 + [-1], 9: [0] + [-1] * 9}
        for_nulls, for_non_nulls = _HIGH_OF_TEN[number % N_WAYS - 1]
        return typical[of_ten[for_nulls]], typical[of_ten[for_non_nulls]]

    def patterns(self, m: int) -> list[dict[str, dict[str, Array]]]:
        """A few fixed side data for m test rows: the highest example for the first k, and last a rising sequence."""
        if not self.kinds:
            return []
        typical = {name: self.typical(name) for name in self.kinds}
        choices = [{name: -1 * (np.arange(m) < k) for name in typical} for k in range(1, m)]
        choices.append(
            {name: np.linspace(0, len(values) - 1, m).round().astype(int) for name, values in typical.items()}
        )
        return [{name: {"test": typical[name][places]} for name, places in choice.items()} for choice in choices]

    def auxiliary_ranges(self, number: int) -> dict[str, tuple[int, float, float]]:
        """For each set, how many scores it has and from where to where. After the first ways, the sets differ."""
        return {name: _AUXILIARY[(number + k * (number > 1)) % N_WAYS] for k, name in enumerate(self.auxiliary)}

    def auxiliary_patterns(self, highest: float, count: int = 5) -> list[dict[str, Any]]:
        """Some values of the argument `auxiliary`, for scores from 0 to `highest`. The first is below them all."""
        ranges = [self.auxiliary_ranges(number) for number in range(count if self.auxiliary else 0)]
        return [
            {"auxiliary": {name: highest * np.linspace(low, high, min(n, 50)) for name, (n, low, high) in way.items()}}
            for way in ranges
        ] or [{}]

    def draw(
        self, sizes: Mapping[str, int], seed: list[int], truth: Array | None = None
    ) -> dict[str, dict[str, Array]]:
        """The argument `side` for sides of these sizes, under the keys of `conformal_test`.

        With the test rows' `truth`, two draws in three give the non-nulls only low values, or only high ones.
        """
        drawn = {}
        for name, kind in self.kinds.items():
            rng = np.random.default_rng([*seed, zlib.crc32(name.encode())])
            values = {side: self._values(name, sizes[side], rng) for side in SIDES[kind] if side in sizes}
            if truth is not None and (way := rng.integers(3)):
                non_nulls: dict[str, Any] = {"non_null": slice(None), "test": truth}
                for side in non_nulls.keys() & values.keys():
                    values[side][non_nulls[side]] = self.typical(name)[1 - way]
            drawn[name] = values
        return drawn

    def _values(self, name: str, size: int, rng: np.random.Generator) -> Array:
        return np.asarray(rng.choice(self.examples[name], size)) if name in self.examples else rng.random(size)

    @contextlib.contextmanager
    def on_trial(self) -> Iterator[None]:
        """Forget afterwards what a method has asked for, since it may not be the one that is used."""
        before = dict(self.kinds)
        try:
            yield
        finally:
            self.kinds.clear()
            self.kinds.update(before)

    def of_one_pattern(self, m: int) -> dict[str, Any]:
        """The argument `side` with the last of `patterns`, and the first of `auxiliary_patterns`, as far as needed."""
        return ({"side": self.patterns(m)[-1]} if self.kinds else {}) | self.auxiliary_patterns(1, 1)[0]

    def let_examples_travel(self) -> None:
        """Give every row those side data whose examples were not given by side."""
        for name in self.examples:
            self.kinds.setdefault(name, Kind.TRAVELS)

    def _supply(self, missing: NoSideData) -> bool:
        """Make up from now on what is missing, and return whether that is new."""
        name = missing.name
        if missing.kind == AUXILIARY:
            is_new = name not in self.auxiliary
            self.auxiliary.extend([name] * is_new)
            return is_new
        must_travel = self.kinds.get(name) is Kind.TEST_ONLY and missing.kind == Kind.TRAVELS
        if name in RESERVED or (name in self.kinds and not must_travel):
            return False
        self.kinds[name] = Kind(missing.kind)
        return True

    def supplying(self, attempt: Callable[[], Outcome], retrying: tuple[type[Exception], ...] = ()) -> Outcome:
        """Call `attempt`, and call it again with each name of side data or auxiliary rows that it turns out to need.

        After one of the errors `retrying`, the side data that were made up for the test rows alone go to all rows.
        """
        while True:
            try:
                return attempt()
            except NoSideData as missing:
                if not self._supply(missing):
                    raise
            except retrying:
                made_up = [
                    name for name, kind in self.kinds.items() if kind is Kind.TEST_ONLY and name not in self.examples
                ]
                if not made_up:
                    raise
                self.kinds.update(dict.fromkeys(made_up, Kind.TRAVELS))
