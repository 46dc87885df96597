"""What a symmetry is, and the six of the paper. C is the calibration rows, U the test rows, j the row under test."""

import math
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from ecot_framework.numerics.arrays import NO_ROWS, Array

Parts = Mapping[str, Array]
"""Sets of rows by name, each as positions in the anonymous order."""


def _once(n_calibration: int, n_test: int) -> int:
    return 1


@attrs.frozen(kw_only=True)
class Symmetry:
    """A promise about what a builder cannot tell apart, which its view keeps by not showing it.

    Attributes:
        name: What `@score(symmetry=...)` declares.
        holds: The parts that a builder may read from its view, beside `train` and `non_null`.
        implies: The weaker symmetries that its scores also have. Their views can run such a builder, and if no
            calibrator names this symmetry, theirs serve it.
        narrow: Takes the positions of the parts of an implied view, by name, and returns those of its own.
        calls: How often a builder is called, given the numbers of calibration and test rows.
        labelled: Those of its parts that hold only labelled rows, and whose responses a builder may read.
        summary: What its view holds, in a sentence.
    """

    name: str
    holds: Sequence[str]
    implies: Sequence[str] = ()
    narrow: Callable[[Parts], Parts] = dict
    calls: Callable[[int, int], int] = _once
    labelled: Sequence[str] = ()
    summary: str = ""


def merged(parts: Parts, *names: str) -> Array:
    """Those of the named parts that exist, as one. Sorting the positions erases which part each came from."""
    filled = [parts[name] for name in names if len(parts.get(name, ()))]
    return np.sort(np.concatenate(filled), kind="stable") if filled else NO_ROWS


def _pooled(parts: Parts) -> Parts:
    return {"pool": merged(parts, "pool", "calibration", "point", "others")}


def _without_the_point(parts: Parts) -> Parts:
    return {"pool": merged(parts, "pool", "calibration", "others"), "left_out": merged(parts, "point", "left_out")}


def _with_the_point(parts: Parts) -> Parts:
    return {"pool": merged(parts, "pool", "calibration", "point"), "others": parts["others"]}


def _as_a_set(parts: Parts) -> Parts:
    return {**parts, "calibration": merged(parts, "calibration")}


def _each_row(n: int, m: int) -> int:
    return n + m


def _each_test_row(n: int, m: int) -> int:
    return m


def _each_swap(n: int, m: int) -> int:
    return m * (n + 1)


def _each_order(n: int, m: int) -> int:
    """Past 30 calibration rows, (n + 1)! is given as 31!, which is past any budget too."""
    return m * math.factorial(min(n, 30) + 1)


_APART = ("calibration", "point", "others")
SYMMETRIES = (
    Symmetry(
        name="fixed",
        holds=(),
        implies=("joint",),
        narrow=_pooled,
        summary="The builder sees no calibration row and no test row.",
    ),
    Symmetry(
        name="joint",
        holds=("pool",),
        implies=("jackknife", "calibration"),
        narrow=_pooled,
        summary="It sees the calibration and test rows mixed, as one pool.",
    ),
    Symmetry(
        name="jackknife",
        holds=("pool",),
        # Scoring each row of a pool without that row treats the pool's rows alike, as a joint score does.
        implies=("joint", "set"),
        narrow=_without_the_point,
        calls=_each_row,
        summary="It sees that pool, without the row to be scored.",
    ),
    Symmetry(
        name="calibration",
        holds=("pool", "others"),
        implies=("set",),
        narrow=_with_the_point,
        calls=_each_test_row,
        summary="It sees the calibration rows mixed with one test row, and the other test rows apart.",
    ),
    Symmetry(
        name="set",
        holds=_APART,
        implies=("none",),
        narrow=_as_a_set,
        calls=_each_swap,
        summary="It sees the calibration rows in anonymous order, one test row, and the other test rows.",
    ),
    Symmetry(
        name="none",
        holds=_APART,
        calls=_each_order,
        summary="It sees the same, with the calibration rows in the order given.",
    ),
)


def implied_by(name: str, symmetries: Mapping[str, Symmetry]) -> set[str]:
    """A symmetry, and all that it implies, directly or not."""
    implied, waiting = set[str](), [name]
    while waiting:
        current = waiting.pop()
        if current in symmetries and current not in implied:
            implied.add(current)
            waiting += symmetries[current].implies
    return implied


def is_permutable(name: str, symmetries: Mapping[str, Symmetry]) -> bool:
    """Whether the paper's permutation p-value is valid for a symmetry. Any other needs a calibrator of its own."""
    return "none" in implied_by(name, symmetries)
