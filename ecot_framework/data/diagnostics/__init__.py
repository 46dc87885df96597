"""Warnings about assumptions that the rows contradict. They read a sample of the rows, and change no result.

Each sign is a function that gives its message, or None. A message says what was seen, the likely cause and the remedy.
"""

import numpy as np

from ecot_framework.data.diagnostics import columns, copies, dependence
from ecot_framework.data.diagnostics.compared import FEWEST_ROWS, ComparedRows, are_as_given, dense, in_words, surprise
from ecot_framework.data.diagnostics.labelled import check_label_shares, check_row_by_row, check_thresholds
from ecot_framework.data.diagnostics.transformers import exact_scaling, fitted_steps, vocabulary_of_nulls
from ecot_framework.data.encoded import Data
from ecot_framework.errors import note, warn
from ecot_framework.numerics.arrays import Array

__all__ = [
    "check_exchangeable",
    "check_label_shares",
    "check_nulls_of_a_stream",
    "check_p_values",
    "check_row_by_row",
    "check_thresholds",
    "distances_from_centre",
    "exact_scaling",
    "fitted_steps",
]

_SURPRISE_LIMIT = np.log(100)
_BLOCK = 4096


def _are_enough(compared: ComparedRows) -> bool:
    n_null, n_columns = compared.all_null.shape
    return bool(min(n_null, compared.all_test.shape[0]) >= FEWEST_ROWS and n_columns > 0)


def _signs(compared: ComparedRows, *, weighted: bool) -> list[str | None]:
    """A sign that explains what a more general one would see takes its place. Weights may allow for any shortfall."""
    separating = columns.separating_columns(compared)
    if separating:
        return [separating]
    correlated = dependence.correlated_neighbours(compared)
    if weighted:
        return [correlated]
    prepared_apart = vocabulary_of_nulls(compared) or columns.filled_cells(compared)
    if prepared_apart:
        return [prepared_apart, correlated]
    return [correlated or dependence.clusters(compared), dependence.drift(compared) or columns.shifted_bulk(compared)]


def _which_rows(data: Data) -> str:
    """Sentences that end a message whose figures are not of all the nulls and all the test rows."""
    limits = {
        " Here the nulls are all the labelled rows.": data.labelled_order is not None,
        " Only the first row of each cluster was looked at.": data.clusters is not None,
        " Only the largest group was looked at.": data.side.groups is not None,
    }
    return "".join(sentence for sentence, applies in limits.items() if applies)


@np.errstate(all="ignore")
def check_exchangeable(data: Data, *, weighted: bool) -> bool:
    """Warn of each sign that the nulls and the null test rows are not exchangeable, and say whether there was one.

    If the test is `weighted`, the signs of a shift are not looked for, since the weights may allow for it.
    """
    units, scope = data.one_row_of_each_unit(), _which_rows(data)
    compared = ComparedRows.of(units)
    messages = [exact_scaling(units)]
    if data.is_a_log and _are_enough(compared):
        messages.append(copies.copied_lines(compared))
    copied = copies.copied_rows(compared) if _are_enough(compared) and not data.is_a_log else None
    if copied:
        note(copied + scope)
        scope += " Each set of copies counts as one row here."
        compared = copies.without_copies(compared)
    if _are_enough(compared):
        signs = [columns.label_among_features(compared), *_signs(compared, weighted=weighted)]
        signs += [copies.copied_into_auxiliary(compared, name, rows.matrix) for name, rows in data.auxiliary.items()]
        messages += [sign + scope for sign in signs if sign]
    for message in filter(None, messages):
        warn(message)
    return any(messages)


@np.errstate(all="ignore")
def check_nulls_of_a_stream(data: Data | None, scores: Array) -> None:
    """Warn of what the nulls alone can show. `scores` are those that calibrate, in order; with given scores, all."""
    columns = np.zeros((0, 0)) if data is None else dense(data.null)
    labels, uses = (data.labels[: columns.shape[1]], data.uses) if data else ([], {})
    names, is_as_given = [in_words([label], uses) for label in labels], are_as_given(labels, uses).tolist()
    in_time = dependence.in_time(columns, names, is_as_given)
    in_time = in_time or dependence.in_time(scores[:, None], ["their scores"], [True])
    for message in filter(None, [in_time, exact_scaling(data) if data else None]):
        warn(message)


def check_p_values(n_large: int, n_calibration: int, n_test: int) -> None:
    """Warn if `n_large`, the number of p-values of a half or more, is too small. Half of the null ones are so large."""
    if min(n_calibration, n_test) < FEWEST_ROWS:
        return
    if surprise(n_calibration / 2, n_calibration, n_large, n_test) > _SURPRISE_LIMIT:
        warn(
            f"Only {n_large:,} of the {n_test:,} test rows score as low as the median null, so over half of them look "
            "non-null. If you expect fewer, the likely cause is that something else tells the sides apart: another "
            "source, clusters, or a transformer or model that was fitted to the known nulls. The guarantee then fails. "
            "Use nulls from the test rows' source, and pass transformers and models unfitted."
        )


def distances_from_centre(data: Data) -> tuple[Array, Array]:
    """The log distance of each null and each test row from the nulls' median. No cluster of outliers can hide in it."""
    compared = ComparedRows(data.null, data.test, data.labels)

    def distances(rows: Array) -> Array:
        blocks = (compared.scaled(dense(rows[start : start + _BLOCK])) for start in range(0, rows.shape[0], _BLOCK))
        squares = np.concatenate([np.square(block).sum(axis=1) for block in blocks])
        return np.asarray(np.log(squares + 1e-6) / 2)

    return distances(data.null), distances(data.test)
