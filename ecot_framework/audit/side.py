"""Side data for an audit's problems: drawn from the author's examples, or made up once a plugin asks for them."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from ecot_framework.data.side_data.side import RESERVED, Kind
from ecot_framework.data.side_data.values import kind_for
from ecot_framework.errors import InputError, NoSideData
from ecot_framework.numerics.arrays import Array

Outcome = TypeVar("Outcome")
_SIDES = {
    Kind.TRAVELS: ("null", "non_null", "test"),
    Kind.TEST_ONLY: ("test",),
    Kind.LABELLED_ONLY: ("null", "non_null"),
}


@attrs.frozen(eq=False)
class AuditSide:
    """The side data of an audit. Every value is drawn by itself, so it says nothing of its row.

    Attributes:
        examples: For some names, the values to draw from. Any other name gets uniform numbers between 0 and 1.
        kinds: The kind of each name that is known to be needed. It grows as the plugin asks for more.
    """

    examples: Mapping[str, Array] = attrs.field(factory=dict)
    kinds: dict[str, Kind] = attrs.field(factory=dict)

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

    def draw(self, sizes: Mapping[str, int], seed: list[int]) -> dict[str, dict[str, Array]]:
        """The argument `side` for sides of these sizes, under the keys of `conformal_test`."""
        drawn = {}
        for name, kind in self.kinds.items():
            rng = np.random.default_rng([*seed, zlib.crc32(name.encode())])
            sides = [side for side in _SIDES[kind] if side in sizes]
            drawn[name] = {side: self._values(name, sizes[side], rng) for side in sides}
        return drawn

    def _values(self, name: str, size: int, rng: np.random.Generator) -> Array:
        return np.asarray(rng.choice(self.examples[name], size)) if name in self.examples else rng.random(size)

    def supplying(self, attempt: Callable[[], Outcome]) -> Outcome:
        """Call `attempt`, and call it again with each name of side data that it turns out to need."""
        while True:
            try:
                return attempt()
            except NoSideData as missing:
                if missing.name in self.kinds or missing.name in RESERVED:
                    raise
                self.kinds[missing.name] = Kind(missing.kind)
