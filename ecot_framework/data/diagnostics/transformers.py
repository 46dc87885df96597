"""The traces of a transformer that was fitted to the known nulls, and so fits them better than it does new rows."""

import numpy as np

from ecot_framework.data.diagnostics.sides import FEWEST_ROWS, Sides, sample, surprise
from ecot_framework.data.inputs import Data
from ecot_framework.numerics.arrays import Array, Rows, is_sparse

_EXACT = 1e-6
_FIRST_COLUMNS = 30
_SURPRISING = np.log(1e4)
_CONSEQUENCE = (
    "The likely cause is a transformer that was fitted to the known nulls: a fitted embed=, an earlier step of a "
    "Pipeline that ends in ConformalDetector, or your own preprocessing. The nulls then differ from null test rows, "
    "and the FDR is not held. Mere scaling does little harm, but PCA or a vocabulary can get every test row reported. "
    "Pass the transformer unfitted, as ecot.method(..., embed=PCA()), or inside the learner, as "
    "learner=make_pipeline(PCA(), model)."
)


def _fine_columns(parts: list[Array], is_exact: Array) -> int:
    """How many of the first few flagged columns are finely graded. Rounded values can hit a statistic by chance."""
    columns = [np.concatenate([rows[:, column] for rows in parts]) for column in np.flatnonzero(is_exact)[:3]]
    return sum(len(np.unique(column)) > 0.7 * len(column) and not _is_mirrored(column) for column in columns)


def _exact_statistic(parts: list[Array], some: Array) -> str | None:
    """A statistic of all `parts` together that is just what a scaler makes it. `some` is a sample of their rows."""
    tolerance, enough = _EXACT * some.std(axis=0), min(2, some.shape[1])
    mean = sum(rows.sum(axis=0, dtype=np.float64) for rows in parts) / sum(map(len, parts))
    if _fine_columns(parts, np.abs(mean) < tolerance) >= enough:
        return "a mean of exactly 0"
    if some.min() < -_EXACT or some.max() > 1 + _EXACT:
        return None
    at_0, at_1 = (sum((np.abs(rows - end) < tolerance).sum(axis=0) for rows in parts) for end in (0, 1))
    # Columns that run from 0 to 1 by nature have many rows at their ends.
    if np.max(at_1) < 3 and _fine_columns(parts, np.asarray((at_0 == 1) & (at_1 == 1))) >= enough:
        return "a range of exactly 0 to 1"
    return None


def _is_mirrored(column: Array) -> bool:
    """Whether the values are symmetric by design, as those of a grid are."""
    ordered = np.sort(column)
    return bool(np.ptp(ordered + ordered[::-1]) < _EXACT * np.ptp(ordered))


@np.errstate(all="ignore")
def exact_scaling(data: Data) -> str | None:
    """Columns that are centred or scaled exactly over the nulls, or over all labelled rows."""
    if data.sizes[0] < FEWEST_ROWS or is_sparse(data.null) or not data.null.shape[1]:
        return None
    null, non_null = data.null[:, :_FIRST_COLUMNS], data.non_null[:, :_FIRST_COLUMNS]
    some = sample(null)
    if statistic := _exact_statistic([null], some):
        return f"Over the known nulls, columns have {statistic}. {_CONSEQUENCE}"
    if len(non_null) and (statistic := _exact_statistic([null, non_null], some)):
        return f"Over the labelled rows, columns have {statistic}. {_CONSEQUENCE}"
    return None


def _has_a_column_of_its_own(null: Rows, test: Rows) -> tuple[Array, Array]:
    """For each row of both sides, whether it is the only one in which some column is not zero."""
    filled = [rows != 0 for rows in (null, test)]
    is_private = np.asarray(filled[0].sum(axis=0) + filled[1].sum(axis=0)).ravel() == 1
    of_null, of_test = (np.asarray(side[:, is_private].sum(axis=1)).ravel() > 0 for side in filled)
    return of_null, of_test


def vocabulary_of_nulls(sides: Sides) -> str | None:
    """Columns, such as words, that single nulls have and no test row has: the test rows' own words were dropped."""
    if not is_sparse(sides.all_null) and not (sides.null_quantile(0.9) == 0).any():
        return None
    of_null, of_test = _has_a_column_of_its_own(sides.all_null, sides.all_test)
    if surprise(of_null.sum(), len(of_null), of_test.sum(), len(of_test)) < _SURPRISING:
        return None
    return (
        f"{of_null.mean():.0%} of the nulls have a column, such as a word, that no other row has, against "
        f"{of_test.mean():.0%} of the test rows. {_CONSEQUENCE}"
    )
