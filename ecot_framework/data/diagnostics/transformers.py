"""The traces of a transformer that was fitted to the known nulls, and so fits them better than it does new rows."""

import numpy as np

from ecot_framework.data.diagnostics.compared import (
    FEWEST_ROWS,
    ComparedRows,
    are_as_given,
    column_deviations,
    sample,
    surprise,
)
from ecot_framework.data.encoded import Data
from ecot_framework.data.schema.uses import EMBEDDED
from ecot_framework.errors import listed
from ecot_framework.numerics.arrays import Array, Rows, is_sparse

_EXACT = 1e-6
_FIRST_COLUMNS = 30
_SURPRISE_LIMIT = np.log(1e4)
_CONSEQUENCE = (
    "The likely cause is a transformer that was fitted to the known nulls: a fitted embed=, an earlier step of a "
    "Pipeline that ends in ConformalDetector, or your own preprocessing. The nulls then differ from null test rows, "
    "and the guarantee fails. Mere scaling does little harm, but PCA or a vocabulary can get every test row reported. "
    "Pass the transformer unfitted, as ecot.method(..., embed=PCA()), or inside the learner, as "
    "learner=make_pipeline(PCA(), model)."
)


def _count_finely_graded(matrices: list[Array], is_exact: Array) -> int:
    """How many of the first few flagged columns are finely graded. Rounded values can hit a statistic by chance."""
    columns = [np.concatenate([rows[:, column] for rows in matrices]) for column in np.flatnonzero(is_exact)[:3]]
    return sum(len(np.unique(column)) > 0.7 * len(column) and not _is_mirrored(column) for column in columns)


def _exact_statistic(matrices: list[Array], sampled: Array) -> str | None:
    """A statistic of all `matrices` together that is just what a scaler makes it. `sampled` are some of the rows."""
    tolerance = _EXACT * column_deviations(sampled)
    enough = min(2, sampled.shape[1])
    mean = sum(rows.sum(axis=0, dtype=np.float64) for rows in matrices) / sum(map(len, matrices))
    if _count_finely_graded(matrices, np.abs(mean) < tolerance) >= enough:
        return "a mean of exactly 0"
    if sampled.min() < -_EXACT or sampled.max() > 1 + _EXACT:
        return None
    at_0 = sum((np.abs(rows) < tolerance).sum(axis=0) for rows in matrices)
    at_1 = sum((np.abs(rows - 1) < tolerance).sum(axis=0) for rows in matrices)
    # Columns that run from 0 to 1 by nature have many rows at their ends.
    if np.max(at_1) < 3 and _count_finely_graded(matrices, np.asarray((at_0 == 1) & (at_1 == 1))) >= enough:
        return "a range of exactly 0 to 1"
    return None


def _is_mirrored(column: Array) -> bool:
    """Whether the values are symmetric by design, as those of a grid are."""
    ordered = np.sort(column)
    return bool(np.ptp(ordered + ordered[::-1]) < _EXACT * np.ptp(ordered))


@np.errstate(all="ignore")
def exact_scaling(data: Data) -> str | None:
    """A message if columns are centred or scaled exactly over the nulls or over all labelled rows, or else None."""
    if data.sizes[0] < FEWEST_ROWS or is_sparse(data.null) or not data.null.shape[1]:
        return None
    null, non_null = data.null[:, :_FIRST_COLUMNS], data.non_null[:, :_FIRST_COLUMNS]
    sampled = sample(null)
    statistic = _exact_statistic([null], sampled)
    if statistic:
        return f"Over the known nulls, columns have {statistic}. {_CONSEQUENCE}"
    statistic = _exact_statistic([null, non_null], sampled) if len(non_null) else None
    if statistic:
        return f"Over the labelled rows, columns have {statistic}. {_CONSEQUENCE}"
    return None


def fitted_steps(names: list[str]) -> str | None:
    """The message for a pipeline whose steps of these names were fitted to the labelled rows, if there are any."""
    if not names:
        return None
    return f"The pipeline's step {listed(map(repr, names))} has learnt from the labelled rows. {_CONSEQUENCE}"


def _is_alone_in_a_column(null: Rows, test: Rows) -> tuple[Array, Array]:
    """For each row of both sides, whether it is the only one in which some column is not zero."""
    null_is_filled, test_is_filled = null != 0, test != 0
    has_one_row = np.asarray(null_is_filled.sum(axis=0) + test_is_filled.sum(axis=0)).ravel() == 1

    def is_alone(is_filled: Rows) -> Array:
        return np.asarray(is_filled[:, has_one_row].sum(axis=1)).ravel() > 0

    return is_alone(null_is_filled), is_alone(test_is_filled)


def vocabulary_of_nulls(compared: ComparedRows) -> str | None:
    """Columns, such as words, that single nulls have and no test row has: the test rows' own words were dropped."""
    if not is_sparse(compared.all_null) and not (compared.null_quantile(0.9) == 0).any():
        return None
    null, test = compared.all_null, compared.all_test
    if compared.uses and EMBEDDED not in compared.uses.values():
        users = np.flatnonzero(are_as_given(compared.labels, compared.uses))
        null, test = null[:, users], test[:, users]
    lone_nulls, lone_tests = _is_alone_in_a_column(null, test)
    if surprise(lone_nulls.sum(), len(lone_nulls), lone_tests.sum(), len(lone_tests)) < _SURPRISE_LIMIT:
        return None
    return (
        f"{lone_nulls.mean():.0%} of the nulls have a column, such as a word, that no other row has, against "
        f"{lone_tests.mean():.0%} of the test rows. {_CONSEQUENCE}"
    )
