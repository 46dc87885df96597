"""The scores of the auxiliary rows. They are worked out only if a tester asks for them."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.auxiliary import named
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array


@attrs.frozen(eq=False)
class AuxiliaryScores:
    """For each name, the scores or a function that gives them."""

    _by_name: dict[str, Array | Callable[[], Array] | None] = attrs.field(factory=dict)

    @classmethod
    def of(cls, by_name: Mapping[str, Any]) -> "AuxiliaryScores":
        """From a mapping that is left as it is."""
        return cls(dict(by_name))

    def __call__(self, name: str) -> Array:
        scores = named(self._by_name, name)
        if scores is None:
            raise InputError(f"This result has not kept the scores of the auxiliary rows {name!r}. Run the test again.")
        if callable(scores):
            scores = self._by_name[name] = scores()
        return np.array(scores)

    def __reduce__(self) -> Any:
        """A pickle keeps those that were asked for, and no fit."""
        return AuxiliaryScores, ({name: None if callable(each) else each for name, each in self._by_name.items()},)
