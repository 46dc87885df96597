"""Equal rows that chance cannot explain. Ties that are natural fall on both sides alike, and copies stay on one."""

import itertools

import attrs
import numpy as np

from ecot_framework.data.auxiliary import side_of
from ecot_framework.data.diagnostics.compared import ComparedRows, surprise
from ecot_framework.data.order.anonymous import row_codes
from ecot_framework.numerics.arrays import Array, Rows, stack

_MOST_ROWS = 50_000
_SURPRISE_LIMIT = np.log(1e4)
# Non-nulls may tie more often than nulls do: up to so many times as often, in up to this share of the test rows, or
# with up to so many rows on one value.
_ALLOWED_FACTOR = 5
_ALLOWED_SHARE = 0.05
_ALLOWED_ON_ONE = 7


def _counts(null: Rows, test: Rows) -> tuple[Array, Array]:
    """How often each distinct row occurs among the nulls, and among the test rows."""
    codes = row_codes(stack(null, test))
    null_codes, test_codes = np.split(codes, [null.shape[0]])
    return np.bincount(null_codes, minlength=codes.max() + 1), np.bincount(test_codes, minlength=codes.max() + 1)


def _nulls_are_copied(in_null: Array, in_test: Array) -> bool:
    """A null test row is as likely to equal some known null as a known null is to equal another."""
    nulls_equal_to_a_null = in_null[in_null > 1].sum()
    tests_equal_to_a_null = in_test[in_null > 0].sum()
    return bool(surprise(nulls_equal_to_a_null, in_null.sum(), tests_equal_to_a_null, in_test.sum()) > _SURPRISE_LIMIT)


def _test_rows_are_copied(in_null: Array, in_test: Array) -> bool:
    """Whether rows that no null equals repeat among the test rows far more than the nulls' ties would suggest."""
    n_null, n_test = in_null.sum(), in_test.sum()
    repeated = in_test[(in_test > 1) & (in_null == 0)]
    if not len(repeated):
        return False
    natural_tie_sizes = np.where(in_null > 0, in_null + in_test, 0)
    second_largest = np.sort(natural_tie_sizes)[-2:][0]
    if repeated.max() > max(_ALLOWED_ON_ONE, 2 * second_largest):
        return True
    # Both rows of a natural tie are test rows with this chance.
    chance = (n_test / (n_null + n_test)) ** 2
    expected = (1 + np.count_nonzero(natural_tie_sizes > 1)) * chance / (1 - chance)
    are_many = len(repeated) >= 4 and (repeated - 1).sum() > _ALLOWED_SHARE * n_test
    nulls_are_mostly_distinct = np.count_nonzero(in_null) > n_null / 2
    return bool(are_many and len(repeated) > _ALLOWED_FACTOR * expected and nulls_are_mostly_distinct)


def _how_many_copies(counts: Array, other_counts: Array, noun: str) -> str:
    n_copies = np.maximum(counts[other_counts == 0] - 1, 0).sum()
    return f"{n_copies:,} of the {counts.sum():,} {noun}"


def copied_rows(compared: ComparedRows) -> str | None:
    """How many rows of either side are copies, if any clearly are."""
    if compared.is_whole and not compared.has_ties.all():
        return None  # Equal rows would tie in every column.
    in_null, in_test = _counts(compared.all_null[:_MOST_ROWS], compared.all_test[:_MOST_ROWS])
    nulls_are_copied = _nulls_are_copied(in_null, in_test)
    test_rows_are_copied = _test_rows_are_copied(in_null, in_test)
    if not nulls_are_copied and not test_rows_are_copied:
        return None
    in_null, in_test = _counts(compared.all_null, compared.all_test)
    amounts = []
    if nulls_are_copied:
        amounts.append(_how_many_copies(in_null, in_test, "nulls"))
    if test_rows_are_copied:
        amounts.append(_how_many_copies(in_test, in_null, "test rows"))
    return (
        f"{' and '.join(amounts)} are copies of other rows on their own side, which is more than chance explains. A "
        "join or a repeated export is the usual cause. Copies are not exchangeable with the other rows, so the error "
        "rate may be above alpha. To have the guarantee, keep one row of each, as DataFrame.drop_duplicates does."
    )


def copied_lines(compared: ComparedRows) -> str | None:
    """In a log, a fault shows by its repeats, so those are no sign. But copies leave a side with no single lines."""
    in_null, in_test = _counts(compared.all_null[:_MOST_ROWS], compared.all_test[:_MOST_ROWS])
    is_single = in_null + in_test == 1
    sides = {"nulls": (in_null[is_single].sum(), in_null.sum()), "test rows": (in_test[is_single].sum(), in_test.sum())}
    for copied, other in itertools.permutations(sides):
        if not sides[copied][0] and surprise(*sides[other], *sides[copied]) > _SURPRISE_LIMIT:
            return (
                f"{sides[other][0]:,} of the {other} are lines that occur only once, and none of the {copied} is. "
                f"The usual cause is that the {copied} were written or joined more than once. Copies are not "
                "exchangeable with the other rows, so the error rate may be above alpha. Take the copies out."
            )
    return None


def copied_into_auxiliary(compared: ComparedRows, name: str, auxiliary: Rows) -> str | None:
    """Whether some auxiliary rows hold the rows of one side far more often than those of the other."""
    null, test = compared.all_null[:_MOST_ROWS], compared.all_test[:_MOST_ROWS]
    n_null, n_test = null.shape[0], test.shape[0]
    of_null, of_test, of_auxiliary = np.split(row_codes(stack(null, test, auxiliary)), [n_null, n_null + n_test])
    nulls_in, tests_in = (np.isin(codes, of_auxiliary).sum() for codes in (of_null, of_test))
    too_few_in = surprise(nulls_in, n_null, tests_in, n_test)
    too_few_out = surprise(n_null - nulls_in, n_null, n_test - tests_in, n_test)
    if max(too_few_in, too_few_out) <= _SURPRISE_LIMIT:
        return None
    return (
        f"{nulls_in / n_null:.0%} of the nulls and {tests_in / n_test:.0%} of the test rows are also among the "
        f"{side_of(name)} rows. Those then tell the sides apart, and a method that reads them has no guarantee. Leave "
        "out the auxiliary rows that were copied or made from either side."
    )


def without_copies(compared: ComparedRows) -> ComparedRows:
    """The same rows, with only the first of each set of equal rows on a side."""

    def distinct(rows: Rows) -> Rows:
        _, first_rows = np.unique(row_codes(rows), return_index=True)
        return rows[first_rows]

    return attrs.evolve(compared, all_null=distinct(compared.all_null), all_test=distinct(compared.all_test))
