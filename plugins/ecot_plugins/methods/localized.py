"""Localised conformal p-values: a row's score is ranked among the nulls that lie near it."""

from typing import Any

import numpy as np

import ecot_framework as ecot
from ecot_plugins.methods.trained import AS_IT_IS

_UNIT = 2**30
_MOST_COLUMNS = 1000


def _coordinates(rows: ecot.Rows) -> ecot.Array:
    if hasattr(rows, "select_dtypes"):
        return np.nan_to_num(rows.select_dtypes(["number", "bool"]).to_numpy(dtype=float, na_value=np.nan))  # type: ignore[no-any-return]
    if hasattr(rows, "toarray"):
        # Very wide sparse rows are folded into fewer columns, as feature hashing does.
        from scipy import sparse

        folded = sparse.csr_matrix(
            (rows.data, rows.indices % _MOST_COLUMNS, rows.indptr), (rows.shape[0], _MOST_COLUMNS)
        )
        return np.asarray(folded.toarray())
    return np.asarray(rows, float)


@ecot.score(
    symmetry="calibration",
    fit_once="fixed",
    train=0.5,
    shares=("detector of the training nulls",),
    if_trained={**AS_IT_IS, "fit_once": "joint"},
)
def localized(
    view: ecot.View, rng: np.random.Generator, *, learner: Any = "isolation-forest", bandwidth: float = 1.0
) -> ecot.Summed:
    """Rank a detector's score among nearby nulls, with a Gaussian kernel (Huo et al., Example 2).

    `bandwidth` is in units of the root mean square distance between two standardised training nulls.
    """
    if not isinstance(bandwidth, int | float) or not bandwidth > 0:
        raise ecot.InputError(f"bandwidth must be a positive number; got {bandwidth!r}.")
    # With a trained model no null need be set aside, and the pool gives the spread.
    rows = view.pool if view.symmetry == "joint" and not view.train.shape[0] else view.train
    base = ecot.fit_detector(learner, rows, rng=rng)
    spread = _coordinates(rows).std(axis=0)
    unit = np.where(spread > 0, spread, np.inf) * bandwidth * np.sqrt(2 * max(1, int(np.count_nonzero(spread))))

    def term(row: ecot.Array, batch: ecot.Array) -> ecot.Array:
        # The added 1 keeps the kernel positive, so a row far from all nulls is ranked among all of them.
        kernel = (_UNIT * np.exp(-np.square(batch[:, 1:] - row[1:]).sum(axis=1) / 2)).astype(np.int64) + 1
        return np.column_stack([kernel * (batch[:, 0] >= row[0]), kernel])

    return ecot.Summed(
        features=lambda x: np.column_stack([base(x), _coordinates(x) / unit]),
        term=term,
        finish=lambda sums: sums[:, 0] / sums[:, 1],
    )
