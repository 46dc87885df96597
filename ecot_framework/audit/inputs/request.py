"""What the user has asked of an audit."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.inputs.side import AuditSide
from ecot_framework.audit.inputs.sources import SMALLEST, USUAL_SIZES, GaussianRows, Sizes, rows_for
from ecot_framework.errors import InputError, unknown

_USUAL_REPLICATES = 1000
# However few replicates are asked for, a check does this share of its usual work.
_LEAST_EFFORT = 0.04


def _is_a_count(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _sizes(given: Any) -> Sizes | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f'sizes must be a dict such as {{"null": 400, "test": 1000}}; got {given!r}.')
    for key, size in given.items():
        if key not in USUAL_SIZES:
            raise unknown("size", key, USUAL_SIZES)
        least = 0 if key == "non_null" else 1
        if not _is_a_count(size, least):
            raise InputError(f"The size {key} must be a whole number of at least {least}; got {size!r}.")
    n_null, n_non_null, n_test = map(int, {**USUAL_SIZES, **given}.values())
    return (n_null, n_non_null, n_test) if given else None


@attrs.frozen(eq=False)
class Request:
    """The arguments of `check`, once they are read.

    Attributes:
        rows: Where its `data` come from.
        share: The share of the usual work that falls to one of several variants of a plugin.
    """

    replicates: int | None = None
    seed: int = 0
    sizes: Sizes | None = None
    rows: GaussianRows | None = None
    side: AuditSide = attrs.field(factory=AuditSide)
    share: float = 1.0

    @classmethod
    def of(cls, replicates: Any, seed: Any, sizes: Any, data: Any, side: Any) -> "Request":
        """From the arguments as they were given."""
        if replicates is not None and not _is_a_count(replicates, 1):
            raise InputError(f"replicates must be a whole number of at least 1; got {replicates!r}.")
        if not _is_a_count(seed, 0):
            raise InputError(f"seed must be a whole number of at least 0; got {seed!r}.")
        request = cls(replicates, int(seed), _sizes(sizes), rows_for(data), AuditSide.of(side))
        if request.rows and (shortage := request.rows.shortage(request.sizes or SMALLEST)):
            raise InputError(shortage)
        return request

    @property
    def asked(self) -> list[tuple[int, int]]:
        """The numbers of nulls and test rows that were asked for, as a list of one pair or none."""
        return [(self.sizes[0], self.sizes[2])] if self.sizes else []

    def budget(self, usual: float) -> float:
        """What a check may spend, in the units of `cost_of`, if it spends `usual` by default."""
        return usual * max((self.replicates or _USUAL_REPLICATES) / _USUAL_REPLICATES * self.share, _LEAST_EFFORT)

    def rng(self, *keys: int) -> np.random.Generator:
        """A new generator, which follows from the seed."""
        return np.random.default_rng([self.seed, *keys])
