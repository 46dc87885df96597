"""Find by bisection where a rule's answer changes: along the level, or along a p-value."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from fractions import Fraction
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")

_LOWEST_LEVEL = 1 / 500
# Levels are searched on a logarithmic scale with so many steps, each of about half a per cent.
_STEPS = 1024


def changes(answer: Callable[[int], Hashable], low: int, high: int) -> Iterator[int]:
    """Each k from `low` to below `high` whose answer differs from that of k + 1, the lowest first.

    A stretch whose two ends have one answer is taken to have no other.
    """
    stretches = [(low, answer(low), high, answer(high))]
    while stretches:
        low, at_low, high, at_high = stretches.pop()
        if at_low == at_high:
            continue
        if high == low + 1:
            yield low
            continue
        middle = (low + high) // 2
        at_middle = answer(middle)
        stretches += [(middle, at_middle, high, at_high), (low, at_low, middle, at_middle)]


def simplest_between(low: Fraction, high: Fraction) -> Fraction:
    """The fraction with the smallest denominator that is above `low` and at most `high`."""
    denominator = 1
    while Fraction(math.floor(high * denominator), denominator) <= low:
        denominator += 1
    return Fraction(math.floor(high * denominator), denominator)


def levels_of_change(answer: Callable[[Fraction], Hashable], highest: Fraction) -> Iterator[Fraction]:
    """Simple levels on or just above those at which an answer changes.

    A rate is a step function of the level, so its ratio to the level is greatest there.
    """

    def level(step: int) -> Fraction:
        return highest * Fraction(round(10**6 * (_LOWEST_LEVEL / highest) ** (1 - step / _STEPS)), 10**6)

    for step in changes(lambda step: answer(level(step)), 0, _STEPS):
        below, above = level(step), level(step + 1)
        simple = simplest_between(below, above)
        # A rule with a strict inequality changes only beyond the simple fraction.
        yield simple if answer(simple) != answer(below) else simplest_between(simple, above)


def spread_over(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many of some items, evenly from the first to the last."""
    if len(items) <= most:
        return list(items)
    return [items[place] for place in np.linspace(0, len(items) - 1, max(most, 0)).round().astype(int)]
