"""Count each copied row once, so that no learner finds a row by way of its own copies.

A held-out score leaves out one row. If a join has copied that row, the copies stay in, and a learner that tells the
pool from the known nulls recognises it by them. So the learners see one row of each set of copies, and all of the set
get that row's score. Equal rows are not always copies: in a table of a few categories they are the rule, and how often
a value occurs is then all that there is to learn from. Such natural ties are left as they are: those of a table with
few distinct rows, those that the frequencies of their values make likely, and a row that occurs among the nulls ten
times as often as a typical row does. In a log, a fault shows by its repeats, so there the pool counts towards that too.

Every step reads the pool as a set, so the scores stay joint whichever rows are taken for copies.
"""

import math

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array

# A row that occurs this many times as often as the typical row does is a common value, such as all zeros.
_COMMON = 10
# In a log, this quantile of the lines' counts is the typical one. So it grows if either side has been copied.
_TYPICAL_LINE = 0.8
_MOST_COMPARED = 3000
# The scores allow for copies as a test at this level needs. The true level would make the scores depend on it.
_LEVEL = 0.1
# With more copied rows than this for each test row, the nulls must have copies, and not just a few.
_MOST_FROM_TEST_ROWS = 1.15
# The tie below a copied test row reaches this many times as far as the rank at which its copies would just pass.
_SAFETY = 1.5


@attrs.frozen(eq=False)
class Originals:
    """The rows that the learners see.

    Attributes:
        pool: The positions of the pool's rows that are kept.
        of_pool: For each row of the pool, the place among those of the row whose score it takes.
        labelled: The positions of the labelled rows that are kept.
    """

    pool: Array
    of_pool: Array
    labelled: Array


def originals(pool: ecot.Rows, labelled: ecot.Rows, is_null: Array, *, is_a_log: bool = False) -> Originals:
    """Keep one row of each set of copies.

    A labelled null with a copy in the pool is dropped, or that copy would look more ordinary than the pool's other
    rows. A known non-null stays, since a row that equals one is rightly suspected.

    Args:
        pool: The calibration and test rows together.
        labelled: The rows whose labels the learners see.
        is_null: For each labelled row, whether it is a null.
        is_a_log: Whether the rows are the lines of a log, or have a column of them.
    """
    n_pool = pool.shape[0]
    rows = ecot.stack(pool, labelled)
    codes = ecot.row_codes(rows)  # Equal rows have equal codes, which count from 0.
    n_distinct = codes.max(initial=-1) + 1
    if n_distinct == len(codes):
        return Originals(np.arange(n_pool), np.arange(n_pool), np.arange(labelled.shape[0]))
    pool_codes, labelled_codes = codes[:n_pool], codes[n_pool:]
    null_codes = labelled_codes[is_null] if is_null.any() else pool_codes
    is_natural = _natural_ties(rows, codes, null_codes)
    if is_a_log:
        counts = np.bincount(codes)
        is_natural |= counts > _COMMON * np.quantile(counts, _TYPICAL_LINE)

    kept = np.flatnonzero(is_natural[pool_codes] | _is_first(pool_codes))
    place_of_code = np.zeros(n_distinct, np.intp)
    place_of_code[pool_codes[kept]] = np.arange(len(kept))
    of_pool = place_of_code[pool_codes]
    of_pool[kept] = np.arange(len(kept))  # Each of a natural tie's rows is kept, and takes its own score.

    codes_with_label = 2 * labelled_codes + is_null
    is_null_in_pool = is_null & np.isin(labelled_codes, pool_codes)
    is_original = _is_first(codes_with_label) & ~is_null_in_pool
    return Originals(kept, of_pool, np.flatnonzero(is_natural[labelled_codes] | is_original))


def _is_first(codes: Array) -> Array:
    """For each row, whether no earlier row has its code."""
    _, first_rows = np.unique(codes, return_index=True)
    is_first = np.zeros(len(codes), bool)
    is_first[first_rows] = True
    return is_first


def _natural_ties(rows: ecot.Rows, codes: Array, null_codes: Array) -> Array:
    """For each distinct row, whether its repeats are natural. `null_codes` are those of rows that are mostly null."""
    _, first_rows, counts = np.unique(codes, return_index=True, return_counts=True)
    n_distinct = len(counts)
    if n_distinct <= 2 * np.sqrt(len(codes)):  # So few values can only repeat.
        return np.ones(n_distinct, bool)
    null_counts = np.bincount(null_codes, minlength=n_distinct)
    typical_count = np.median(null_counts[null_counts > 0])
    is_natural = null_counts >= _COMMON * typical_count
    if isinstance(rows, np.ndarray):
        distinct, is_repeated = rows[first_rows], counts > 1
        is_natural[is_repeated] |= _recur_by_chance(distinct, distinct[is_repeated], len(codes))
    return np.asarray(is_natural)


def _recur_by_chance(distinct: Array, repeated: Array, n_rows: int) -> Array:
    """Which of the repeated rows would be expected among `n_rows`, if the columns drew their values independently."""
    step = max(1, len(distinct) // _MOST_COMPARED)
    compared = distinct[::step]
    expected_counts = np.full(len(repeated), float(n_rows))
    still_likely = np.arange(len(repeated))
    for column in range(distinct.shape[1]):
        ordered = np.sort(compared[:, column])
        values = repeated[still_likely, column]
        n_equal = np.searchsorted(ordered, values, "right") - np.searchsorted(ordered, values, "left")
        # A row does not count towards the frequency of its own value.
        expected_counts[still_likely] *= np.maximum(n_equal - 1, 0) / max(1, len(ordered) - 1)
        still_likely = still_likely[expected_counts[still_likely] >= 1]
        if not len(still_likely):
            break
    return expected_counts >= 1


def for_every_copy(scores: Array, of_pool: Array, n_test: int) -> Array:
    """Give each row of the pool its original's score, with the very highest tied where copies would flatter them.

    Ties count against the test rows, so they never add a finding. They cost nothing where many rows stand out.

    Args:
        scores: The scores of the rows that were kept.
        of_pool: For each row of the pool, the place of its original among those.
        n_test: How many of the pool's rows are test rows.
    """
    counts = np.bincount(of_pool)
    if len(counts) == len(of_pool):
        return scores
    n_copied_rows = counts[counts > 1].sum()
    if n_copied_rows > _MOST_FROM_TEST_ROWS * n_test:
        ceiling = _ceiling_for_copied_nulls(scores, counts, n_test)
    else:
        ceiling = _ceiling_for_copied_test_rows(scores, counts, n_test)
    return np.asarray(np.minimum(scores, ceiling)[of_pool])


def _ceiling_for_copied_nulls(scores: Array, counts: Array, n_test: int) -> float:
    """The score above which all rows tie, where the nulls have copies. `counts` says how often each row occurs.

    Copies make the calibration rows seem more than they are, so that too few test rows have to beat them all.
    The tie is one row wider than the number that would have to without the copies.
    """
    counts_of_copied = counts[counts > 1]
    n_calibration = counts.sum() - n_test
    n_surplus = (counts_of_copied - 1).sum()
    n_distinct_calibration = max(n_calibration - n_surplus, n_calibration / counts_of_copied.mean())
    fewest_findings = math.ceil(n_test / (_LEVEL * (n_distinct_calibration + 1)))
    n_tied = min(fewest_findings + 1, n_test)
    pool_scores = np.repeat(scores, counts)
    return float(np.partition(pool_scores, -n_tied)[-n_tied])


def _ceiling_for_copied_test_rows(scores: Array, counts: Array, n_test: int) -> float:
    """The score above which all rows tie, where the copies may all be test rows.

    A copied test row that is near the top makes up, by itself, the number of rows that have to stand out.
    So if a copied row is that high, the tie reaches down to where its copies could no longer pass on their own.
    """
    falling = np.argsort(-scores)
    calibration_per_test_row = counts.sum() / n_test - 1
    safe_ranks = np.ceil(_SAFETY * _LEVEL * counts[falling] * calibration_per_test_row).astype(np.intp)
    would_pass = (counts[falling] > 1) & (np.arange(len(falling)) < safe_ranks)
    lowest_tied_rank = min(safe_ranks[would_pass].max(initial=0), len(falling) - 1)
    return float(scores[falling[lowest_tied_rank]])
