"""How many rows to have checked, where none is known to be null."""

import bisect
import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

from ecot_framework.errors import InputError
from ecot_framework.numerics.levels import as_fraction
from ecot_framework.planning.planner import make_plan, resolve_with_any_side_data, task_for_sizes, tester_of
from ecot_framework.planning.rates import fewest_findings
from ecot_framework.scoring.builder import Builder

SHARE = 0.02
_LARGEST_SHARE = 0.25


def sample_size(
    n_rows: int, method: Builder, alpha: float | Fraction, error_rate: Any, share: float = SHARE, **traits: Any
) -> int | None:
    """The smallest sample with which the other rows can be reported, if this `share` of them stand out.

    It is None if that would be over half of the rows. Twice that share of the sample is taken to be non-null. The
    `traits` are further fields of the `Task`.
    """
    if not 0 < share <= _LARGEST_SHARE:
        raise InputError(f"The share of faulty rows must be above 0 and at most {_LARGEST_SHARE}; got {share!r}.")

    def is_enough(size: int) -> bool:
        n_null, n_test = math.floor(size * (1 - 2 * share)), n_rows - size
        if n_null < 1:
            return False
        task = task_for_sizes(method, (n_null, 0, n_test), alpha, **traits)
        task = resolve_with_any_side_data(task, error_rate=error_rate)
        plan = make_plan(task)
        fewest = fewest_findings(tester_of(task, plan), plan.n_calibration, n_test, as_fraction(plan.alpha))
        return fewest <= max(1, share * n_test)

    most = n_rows // 2
    # The largest size comes first, so that a method which cannot run at all says why.
    if not is_enough(most):
        return None
    return bisect.bisect_left(range(most), True, key=partial(_unless_refused, is_enough))


def _unless_refused(is_enough: Callable[[int], bool], size: int) -> bool:
    try:
        return is_enough(size)
    except InputError:
        return False


def way_in(n_rows: int, size: int | None, how: str) -> str:
    """The advice for a user with no known nulls. `how` says how a sample is drawn and used."""
    if size is None:
        return (
            "No rows are known to be null, and a random sample that is large enough would be over half of these "
            f"{n_rows:,} rows. Have all of them checked, or get rows from the same source that are known to be null."
        )
    return (
        f"No rows are known to be null. The cheapest valid way to get some is to have a random sample of {size:,} of "
        f"the {n_rows:,} rows checked, and to test the others against it. {how} Rows that no one has checked must not "
        "be passed as nulls."
    )
