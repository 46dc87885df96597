"""Find calibration rows among those that a trained model has kept from its training."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import NO_ROWS, Array, Rows, is_sparse
from ecot_framework.scoring.learners.inspection import comes_from, parts_of
from ecot_framework.scoring.learners.reading import through_steps

# The chance, at most, that fresh calibration rows are taken for training rows.
_FALSE_ALARM = 1e-6
# A sparse row is told from others by so many random projections.
_PROJECTIONS = 3


def seen_rows(model: Any, calibration: Rows, test: Rows) -> int:
    """Count the calibration rows on which a trained model was clearly trained. It is 0 if the model keeps no trace.

    The test rows, of which there may be none, show whether the model has seen both sides alike.
    """
    final, calibration = through_steps(model, calibration)
    sides = [calibration]
    if test.shape[0]:
        _, test = through_steps(model, test)
        sides.append(test)
    try:
        digests = [_digests(rows) for rows in sides]
    except (TypeError, ValueError, AttributeError):  # The last step reads text, so it keeps no table of numbers.
        return 0
    counts = [_n_seen(_digests(table), *digests) for table in _kept_tables(final, calibration.shape[1])]
    if not any(counts) and comes_from("pyod", final):
        # A detector that keeps no rows still keeps their scores.
        kept_scores = _digests(final.decision_scores_[:, None])
        scores = [_digests(final.decision_function(rows)[:, None]) for rows in sides]
        return _n_seen(kept_scores, *scores)
    return max(counts, default=0)


def _digests(rows: Rows) -> Array:
    """A number for each row, equal for rows that are equal as float32."""
    if rows.ndim != 2:
        raise TypeError("These rows are no table.")
    if is_sparse(rows):
        rows = rows @ np.random.default_rng(0).normal(size=(rows.shape[1], _PROJECTIONS))
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(rows, np.float32) + np.float32(0)  # Adding 0 turns -0.0 into 0.0.
    bits = values.view(np.uint32).astype(np.uint64)
    odd_keys = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64) | np.uint64(1)
    return np.asarray(bits @ odd_keys)


def _kept_tables(model: Any, width: int) -> Iterator[Rows]:
    """Every table of that width in the model. Training rows have no common name, so none is looked for by name."""
    for part in parts_of(model, into_frozen=True):
        if hasattr(type(part), "get_arrays"):  # A k-d tree or a ball tree.
            part = np.asarray(part.get_arrays()[0])
        is_table = is_sparse(part) or (isinstance(part, np.ndarray) and part.dtype.kind in "fiub")
        if is_table and part.ndim == 2 and part.shape[1] == width and part.shape[0] > 1:
            yield part


def _n_seen(kept: Array, calibration: Array, test: Array = NO_ROWS) -> int:
    """How many calibration rows are among the kept ones, or 0 if chance explains that. All are given as digests.

    Real tables repeat rows, so only those that the model kept once count. A fresh row equals one of them with a chance
    of about twice the number of rows kept twice, over all kept rows (Good and Turing).
    """
    from scipy.stats import binom

    distinct, counts = np.unique(kept, return_counts=True)
    kept_once = distinct[counts == 1]
    n_matches = int(np.isin(kept_once, calibration).sum())
    # A model that was fitted to calibration and test rows alike is a joint score, which is valid.
    if len(test):
        test_share = np.isin(kept_once, test).sum() / len(test)
        if test_share >= n_matches / len(calibration) / 2:
            return 0
    n_kept_twice = int((counts == 2).sum())
    generous_count = n_kept_twice + 3 * np.sqrt(n_kept_twice) + 1  # Three standard errors more, and never 0.
    chance_of_a_match = min(1.0, 2 * generous_count / len(kept))
    if binom.sf(n_matches - 1, len(calibration), chance_of_a_match) > _FALSE_ALARM:
        return 0
    return int(np.isin(calibration, distinct).sum())
