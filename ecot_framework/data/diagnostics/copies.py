"""Equal rows that chance cannot explain. Ties that are natural fall on both sides alike, and copies stay on one."""

import attrs
import numpy as np

from ecot_framework.data.anonymous import row_codes
from ecot_framework.data.diagnostics.sides import Sides, surprise
from ecot_framework.numerics.arrays import Array, Rows, stack

_MOST_ROWS = 50_000
_SURPRISING = np.log(1e4)
# Non-nulls may tie more often than nulls do: up to so many times as often, in up to this share of the test rows, or
# with up to so many rows on one value.
_ALLOWED_FACTOR, _ALLOWED_SHARE, _ALLOWED_ON_ONE = 5, 0.05, 7


def _counts(null: Rows, test: Rows) -> tuple[Array, Array]:
    """How often each distinct row occurs among the nulls, and among the test rows."""
    codes = row_codes(stack(null, test))
    of_null, of_test = np.split(codes, [null.shape[0]])
    return np.bincount(of_null, minlength=codes.max() + 1), np.bincount(of_test, minlength=codes.max() + 1)


def _nulls_are_copied(nulls: Array, tests: Array) -> bool:
    """A null test row is as likely to equal some known null as a known null is to equal another."""
    return bool(surprise(nulls[nulls > 1].sum(), nulls.sum(), tests[nulls > 0].sum(), tests.sum()) > _SURPRISING)


def _test_rows_are_copied(nulls: Array, tests: Array) -> bool:
    n, m = nulls.sum(), tests.sum()
    repeated = tests[(tests > 1) & (nulls == 0)]
    if not len(repeated):
        return False
    if repeated.max() > max(_ALLOWED_ON_ONE, 2 * np.sort(nulls + tests * (nulls > 0))[-2:][0]):
        return True
    # Both rows of a natural tie are test rows with this chance.
    chance = (m / (n + m)) ** 2
    expected = (1 + np.count_nonzero((nulls + tests > 1) & (nulls > 0))) * chance / (1 - chance)
    are_many = len(repeated) >= 4 and (repeated - 1).sum() > _ALLOWED_SHARE * m
    return bool(are_many and len(repeated) > _ALLOWED_FACTOR * expected and np.count_nonzero(nulls) > n / 2)


def copied_rows(sides: Sides) -> str | None:
    """How many rows of either side are copies, if any clearly are."""
    nulls, tests = _counts(sides.all_null[:_MOST_ROWS], sides.all_test[:_MOST_ROWS])
    in_nulls, in_tests = _nulls_are_copied(nulls, tests), _test_rows_are_copied(nulls, tests)
    if not in_nulls and not in_tests:
        return None
    nulls, tests = _counts(sides.all_null, sides.all_test)
    found = [
        f"{np.maximum(here[there == 0] - 1, 0).sum():,} of the {here.sum():,} {whose}"
        for is_copied, here, there, whose in ((in_nulls, nulls, tests, "nulls"), (in_tests, tests, nulls, "test rows"))
        if is_copied
    ]
    return (
        f"{' and '.join(found)} are copies of other rows on their own side, which is more than chance explains. A join "
        "or a repeated export is the usual cause. Copies are not exchangeable with the other rows, so the FDR may be "
        "above alpha. To have the guarantee, keep one row of each, as DataFrame.drop_duplicates does."
    )


def without_copies(sides: Sides) -> Sides:
    """The sides, with the first of each set of equal rows."""

    def distinct(rows: Rows) -> Rows:
        return rows[np.unique(row_codes(rows), return_index=True)[1]]

    return attrs.evolve(sides, all_null=distinct(sides.all_null), all_test=distinct(sides.all_test))
