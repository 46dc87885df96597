"""Warnings about assumptions that the rows contradict. They read a sample of the rows, and change no result.

Each sign is a function that gives its message, or None. A message says what was seen, the likely cause and the remedy.
"""

import numpy as np

from ecot_framework.data.diagnostics import columns, copies, dependence
from ecot_framework.data.diagnostics.labelled import check_label_shares, check_thresholds
from ecot_framework.data.diagnostics.sides import FEWEST_ROWS, Sides, dense, surprise
from ecot_framework.data.diagnostics.transformers import exact_scaling, vocabulary_of_nulls
from ecot_framework.data.inputs import Data
from ecot_framework.errors import note, warn
from ecot_framework.numerics.arrays import Array

__all__ = [
    "check_exchangeable",
    "check_label_shares",
    "check_p_values",
    "check_thresholds",
    "distances_from_centre",
    "exact_scaling",
]

_SURPRISING = np.log(100)
_BLOCK = 4096


def _are_enough(sides: Sides) -> bool:
    return bool(min(sides.all_null.shape[0], sides.all_test.shape[0]) >= FEWEST_ROWS and sides.all_null.shape[1])


def _signs(sides: Sides, *, weighted: bool) -> list[str | None]:
    """A sign that explains what a more general one would see takes its place. Weights may allow for any shortfall."""
    if separating := columns.bookkeeping(sides):
        return [separating]
    in_order = dependence.correlated_neighbours(sides)
    if weighted:
        return [in_order]
    prepared_apart = vocabulary_of_nulls(sides) or columns.filled_cells(sides)
    if prepared_apart:
        return [prepared_apart, in_order]
    return [in_order or dependence.clusters(sides), dependence.drift(sides) or columns.shifted_bulk(sides)]


@np.errstate(all="ignore")
def check_exchangeable(data: Data, *, weighted: bool) -> bool:
    """Warn of each sign that the nulls and the null test rows are not exchangeable, and say whether there was one."""
    sides = Sides.of(data)
    messages = [exact_scaling(data)]
    if _are_enough(sides) and (copied := copies.copied_rows(sides)):
        note(copied)
        sides = copies.without_copies(sides)
    if _are_enough(sides):
        messages += [columns.label_among_features(sides), *_signs(sides, weighted=weighted)]
    for message in filter(None, messages):
        warn(message)
    return any(messages)


def check_p_values(n_large: int, n_calibration: int, n_test: int) -> None:
    """Warn if too few test rows have a p-value of a half or more, as half of the null ones must."""
    if (
        min(n_calibration, n_test) >= FEWEST_ROWS
        and surprise(n_calibration / 2, n_calibration, n_large, n_test) > _SURPRISING
    ):
        warn(
            f"Only {n_large:,} of the {n_test:,} test rows score as low as the median null, so over half of them look "
            "non-null. If you expect fewer, the likely cause is that something else tells the sides apart: another "
            "source, clusters, or a transformer or model that was fitted to the known nulls. The FDR is then not held. "
            "Use nulls from the test rows' source, and pass transformers and models unfitted."
        )


def distances_from_centre(data: Data) -> tuple[Array, Array]:
    """The log distance of each null and each test row from the nulls' median. No cluster of outliers can hide in it."""
    sides = Sides(data.null, data.test, data.labels)

    def distances(rows: Array) -> Array:
        blocks = (sides.scaled(dense(rows[start : start + _BLOCK])) for start in range(0, rows.shape[0], _BLOCK))
        squares = np.concatenate([np.square(block).sum(axis=1) for block in blocks])
        return np.asarray(np.log(squares + 1e-6) / 2)

    return distances(data.null), distances(data.test)
