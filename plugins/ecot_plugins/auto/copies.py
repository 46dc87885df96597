"""Count each copied row once, so that no learner finds a row by way of its own copies.

A held-out score leaves out one row. If a join has copied that row, the copies stay in, and a learner that tells the
pool from the known nulls recognises it by them. So the learners see one row of each set of copies, and all of the set
get that row's score. Equal rows are not always copies: in a table of a few categories they are the rule, and how often
a value occurs is then all that there is to learn from. Such natural ties are left as they are.

Every step reads the pool as a set, so the scores stay joint whichever rows are taken for copies.
"""

import math

import attrs
import numpy as np

import ecot_framework as ecot
from ecot_framework import Array

# A row that occurs this many times as often as the typical row does is a common value, such as all zeros.
_COMMON = 10
_MOST_COMPARED = 3000
# The scores allow for copies as a test at this level needs. The true level would make the scores depend on it.
_LEVEL = 0.1
# With more copied rows than this for each test row, the nulls must have copies, and not just a few.
_MOST_FROM_TEST_ROWS = 1.15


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


def _recur_by_chance(distinct: Array, tied: Array, n_rows: int) -> Array:
    """Which of the `tied` rows would be expected among `n_rows`, if each column drew its value on its own."""
    others = distinct[:: max(1, len(distinct) // _MOST_COMPARED)]
    expected, likely = np.full(len(tied), float(n_rows)), np.arange(len(tied))
    for column in range(distinct.shape[1]):
        values, wanted = np.sort(others[:, column]), tied[likely, column]
        sharing = np.searchsorted(values, wanted, "right") - np.searchsorted(values, wanted) - 1
        expected[likely] *= np.maximum(sharing, 0) / max(1, len(values) - 1)
        likely = likely[expected[likely] >= 1]
        if not len(likely):
            break
    return expected >= 1


def _natural_ties(rows: ecot.Rows, codes: Array, null_codes: Array) -> Array:
    """For each distinct row, whether its repeats are natural. `null_codes` are those of rows that are mostly null."""
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)
    if len(counts) <= 2 * np.sqrt(len(codes)):  # So few values can only repeat.
        return np.ones(len(counts), bool)
    among_nulls = np.bincount(null_codes, minlength=len(counts))
    is_natural = among_nulls >= _COMMON * np.median(among_nulls[among_nulls > 0])
    if isinstance(rows, np.ndarray):
        is_natural[counts > 1] |= _recur_by_chance(rows[first], rows[first[counts > 1]], len(codes))
    return np.asarray(is_natural)


def _is_first(codes: Array) -> Array:
    is_first = np.zeros(len(codes), bool)
    is_first[np.unique(codes, return_index=True)[1]] = True
    return is_first


def originals(pool: ecot.Rows, labelled: ecot.Rows, is_null: Array) -> Originals:
    """One row of each set of copies. `is_null` says which labelled rows are nulls.

    A labelled null with a copy in the pool is dropped, or that copy would look more ordinary than the pool's other
    rows. A known non-null stays, since a row that equals one is rightly suspected.
    """
    size = pool.shape[0]
    rows = ecot.stack(pool, labelled)
    codes = ecot.row_codes(rows)
    if len(codes) == codes.max(initial=-1) + 1:
        return Originals(np.arange(size), np.arange(size), np.arange(labelled.shape[0]))
    pool_codes, labelled_codes = codes[:size], codes[size:]
    is_natural = _natural_ties(rows, codes, labelled_codes[is_null] if is_null.any() else pool_codes)

    kept = np.flatnonzero(is_natural[pool_codes] | _is_first(pool_codes))
    place_of_code = np.zeros(len(is_natural), np.intp)
    place_of_code[pool_codes[kept]] = np.arange(len(kept))
    of_pool = place_of_code[pool_codes]
    of_pool[kept] = np.arange(len(kept))

    is_original = _is_first(2 * labelled_codes + is_null) & ~(is_null & np.isin(labelled_codes, pool_codes))
    return Originals(kept, of_pool, np.flatnonzero(is_natural[labelled_codes] | is_original))


def _tied_for_copied_nulls(scores: Array, copies: Array, n_test: int) -> Array:
    """Copies make the calibration rows seem more than they are, so that too few test rows have to beat them all.

    The tie is one row wider than the number that would have to without the copies.
    """
    copied, n_calibration = copies[copies > 1], copies.sum() - n_test
    n_distinct = max(n_calibration - (copied - 1).sum(), n_calibration / copied.mean())
    width = min(math.ceil(n_test / (_LEVEL * (n_distinct + 1))) + 1, n_test)
    return np.asarray(np.minimum(scores, np.partition(np.repeat(scores, copies), -width)[-width]))


def _tied_for_copied_test_rows(scores: Array, copies: Array, n_test: int) -> Array:
    """A copied test row that is near the top makes up, by itself, the number of rows that have to stand out.

    So if a copied row is that high, the tie reaches down to where its copies could no longer pass on their own.
    """
    order = np.argsort(-scores)
    reach = np.ceil(1.5 * _LEVEL * copies[order] * (copies.sum() / n_test - 1)).astype(np.intp)
    would_pass = (copies[order] > 1) & (np.arange(len(order)) < reach)
    lowest = min(reach[would_pass].max(initial=0), len(order) - 1)
    return np.asarray(np.minimum(scores, scores[order[lowest]]))


def for_every_copy(scores: Array, of_pool: Array, n_test: int) -> Array:
    """The pool's scores from those of its originals, with the very highest tied where copies would flatter them.

    Ties count against the test rows, so they never add a finding. They cost nothing where many rows stand out.
    """
    copies = np.bincount(of_pool)
    if len(copies) == len(of_pool):
        return scores
    if copies[copies > 1].sum() > _MOST_FROM_TEST_ROWS * n_test:
        scores = _tied_for_copied_nulls(scores, copies, n_test)
    else:
        scores = _tied_for_copied_test_rows(scores, copies, n_test)
    return np.asarray(scores[of_pool])
