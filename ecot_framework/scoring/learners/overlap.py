"""Find calibration rows among those that a trained model has kept from its training."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array, Rows, is_sparse
from ecot_framework.scoring.learners.anatomy import comes_from, parts_of
from ecot_framework.scoring.learners.reading import through_steps

_FALSE_ALARM = 1e-6


def _digests(rows: Rows) -> Array:
    """A number for each row, equal for rows that are equal as float32."""
    if rows.ndim != 2:
        raise TypeError("These rows are no table.")
    if is_sparse(rows):
        rows = rows @ np.random.default_rng(0).normal(size=(rows.shape[1], 3))
    with np.errstate(over="ignore"):
        bits = (np.ascontiguousarray(rows, np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64)
    keys = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64) | np.uint64(1)
    return np.asarray(bits @ keys)


def _kept(model: Any, width: int) -> Iterator[Rows]:
    """Every table of that width in the model. Training rows have no common name, so none is looked for by name."""
    for part in parts_of(model, into_frozen=True):
        if hasattr(type(part), "get_arrays"):  # A k-d tree or a ball tree.
            part = np.asarray(part.get_arrays()[0])
        is_table = is_sparse(part) or (isinstance(part, np.ndarray) and part.dtype.kind in "fiub")
        if is_table and part.ndim == 2 and part.shape[1] == width and part.shape[0] > 1:
            yield part


def _shared(kept: Array, calibration: Array, test: Array) -> int:
    """How many calibration rows are among the kept ones, or 0 if chance explains that.

    Real tables repeat rows, so only those that the model kept once count. A fresh row equals one of them with a chance
    of about twice the number of rows kept twice, over all kept rows (Good and Turing).
    """
    from scipy.stats import binom

    distinct, counts = np.unique(kept, return_counts=True)
    single, doubles = distinct[counts == 1], int((counts == 2).sum())
    matches, test_matches = (int(np.isin(single, rows).sum()) for rows in (calibration, test))
    chance = min(1.0, 2 * (doubles + 3 * np.sqrt(doubles) + 1) / len(kept))
    # A model that was fitted to calibration and test rows alike is a joint score, which is valid.
    saw_test_too = len(test) > 0 and test_matches / len(test) >= matches / len(calibration) / 2
    if saw_test_too or binom.sf(matches - 1, len(calibration), chance) > _FALSE_ALARM:
        return 0
    return int(np.isin(calibration, distinct).sum())


def seen_rows(model: Any, calibration: Rows, test: Rows) -> int:
    """How many of the calibration rows the model was clearly trained on. It is 0 if the model keeps no trace."""
    sides = [through_steps(model, rows) for rows in (calibration, test) if rows.shape[0]]
    final, arrived = sides[0][0], [rows for _, rows in sides]
    try:
        digests = [*map(_digests, arrived), np.zeros(0, np.uint64)][:2]
    except (TypeError, ValueError, AttributeError):  # The last step reads text, so it keeps no table of numbers.
        return 0
    found = [_shared(_digests(kept), *digests) for kept in _kept(final, arrived[0].shape[1])]
    if not any(found) and comes_from("pyod", final):
        # A detector that keeps no rows still keeps their scores.
        scores = [_digests(final.decision_function(rows)[:, None]) for rows in arrived]
        found.append(_shared(_digests(final.decision_scores_[:, None]), *[*scores, digests[1]][:2]))
    return max(found, default=0)
