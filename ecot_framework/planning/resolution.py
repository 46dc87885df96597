"""Advice on the number of nulls: how many rows must stand out before any is reported, and what would lower that.

A row stands out if it scores above every calibration row. Each function takes `fewest`, which gives the fewest such
rows that a tester needs when there are so many calibration rows.
"""

import enum
import math
from collections.abc import Callable, Sequence

from ecot_framework.errors import counted
from ecot_framework.registry.entries import Tester

Fewest = Callable[[int], float]
_MOST_NULLS = 10**15


class Departure(enum.StrEnum):
    """A way in which a plan differs from plain ranks among all calibration rows, for which the advice is worked out."""

    WEIGHTS = enum.auto()
    GROUPS = enum.auto()
    RAISED = enum.auto()
    COMBINED = enum.auto()
    NULL_SHARE = enum.auto()
    FEWER_THAN_BH = enum.auto()
    ROUGH = enum.auto()
    OWN_RULE = enum.auto()


# For each: the case for which the advice holds, and what is different here.
_CASES = {
    Departure.WEIGHTS: (
        "with equal weights",
        "A test row of large weight needs more nulls, and one of small weight fewer.",
    ),
    Departure.GROUPS: ("with all rows in one group", "Each group's p-values are limited by its own nulls."),
    Departure.RAISED: ("with plain p-values", "This method raises its p-values, and so needs more nulls."),
    Departure.COMBINED: (
        "for a single run",
        "Combining runs can take more nulls: twice as many if p-values are averaged.",
    ),
    Departure.NULL_SHARE: (
        "with the share of nulls taken as 1",
        "A smaller estimate can let rows be reported all the same.",
    ),
    Departure.FEWER_THAN_BH: ("for BH", "This tester can report fewer rows."),
    Departure.ROUGH: ("by a rough estimate", "The tester itself may need fewer rows or more."),
    Departure.OWN_RULE: ("for BH at alpha", "This tester has a rule of its own, which may need fewer rows or more."),
}


def departures_of(tester: Tester, *, is_for_fdr: bool, reads_labelled: bool) -> tuple[Departure, ...]:
    """How a tester differs from the advice. That is BH's, if it is for the FDR and the tester gives none."""
    is_unlike_bh = reads_labelled or tester.factor != 1 or bool(tester.excess)
    applies = {
        Departure.FEWER_THAN_BH: bool(tester.for_few_rows),
        Departure.ROUGH: tester.fewest_is_rough,
        Departure.OWN_RULE: is_for_fdr and is_unlike_bh and tester.fewest_findings is None and not tester.for_few_rows,
    }
    return tuple(departure for departure in applies if applies[departure])


def smallest_p_value(n: int) -> str:
    """The start of a sentence, on the floor under the p-values that n calibration rows give."""
    return f"{counted(n, 'calibration row')} {'gives' if n == 1 else 'give'} p-values of at least 1/{n + 1}"


def in_the_case(case: str, sentence: str) -> str:
    """A sentence with some words before it that say when it holds."""
    return f"{case[0].upper()}{case[1:]}, {sentence[0].lower()}{sentence[1:]}"


def qualified(words: str, departures: Sequence[Departure]) -> str:
    """The advice in `words`, with the case for which it holds and what differs from that."""
    if not departures:
        return words
    cases, differences = zip(*(_CASES[departure] for departure in departures), strict=True)
    return " ".join([in_the_case(" and ".join(cases), words), *differences])


def _nulls_for(fewest: Fewest, group: int) -> int:
    """The least number of calibration nulls with which `group` rows that stand out are reported, by bisection."""
    too_few, enough = -1, 1
    while fewest(enough) > group and enough < _MOST_NULLS:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if fewest(middle) > group:
            too_few = middle
        else:
            enough = middle
    return enough


def advice(fewest: Fewest, n: int, m: int, alpha: float, rate: str | None = None) -> str:
    """The advice for n calibration rows and m test rows. `rate` names the error rate, unless it is the FDR."""
    floor, now = smallest_p_value(n), fewest(n)
    if 1 < now < math.inf and fewest(_MOST_NULLS) == now:
        return f"At alpha={alpha:g}, {now:,} rows must stand out before any is reported, with any number of nulls."
    if now > m:
        group = max(1, m // 20)
        for_any, for_a_group = _nulls_for(fewest, m), _nulls_for(fewest, group)
        level = f"at alpha={alpha:g}" if rate is None else f"with the {rate} at alpha={alpha:g}"
        remedy = f"Use at least {for_any:,} nulls for calibration"
        if rate is None or for_a_group > for_any:
            remedy += (
                f"; with {counted(m, 'test row')}, {for_a_group:,} let a group of {counted(group, 'row')} be found"
            )
        return f"No row can be reported {level}: {floor}. {remedy}."
    if now > 1:
        half = int(now) // 2
        return (
            f"{floor}, so about {int(now):,} of the {m:,} test rows must stand out before any is reported. "
            f"{_nulls_for(fewest, half):,} calibration nulls would lower that to {half:,}."
        )
    if rate is None:
        return f"{floor}, so a single row that stands out can be reported."
    return f"{floor}. The {rate} needs at least {_nulls_for(fewest, 1):,} of them before a row can be reported."
