"""Predict each number of a row from the others, by a mixture of multivariate t distributions.

Within one component the prediction is a linear regression, and one inverse covariance matrix gives it for all columns.
The components make it local, in its slope and in its spread. A cell's surprise is the logarithm of how much likelier
its row would be if the cell had the value that each component predicts.

scikit-learn's mixtures have neither these conditional laws nor a way to leave a row out.
"""

import attrs
import numpy as np

from ecot_framework import Array

FREEDOM = 4.0
_MOST_COMPONENTS = 12
_ROWS_PER_COMPONENT = 40
# A row costs time in proportion to the components times the columns, so a wide table gets fewer components.
_MOST_CELLS = 320
# A component needs this share of the rows, so that a few faults of one kind do not get one to themselves.
_LEAST_SHARE = 0.01
_FEWEST_MEMBERS = 10
_K_MEANS_STEPS = 6
# A component's covariance is shrunk to that of all rows, which counts as so many rows for each column.
_PRIOR_ROWS = 0.2
# This is added to each variance, so that an exact relation such as a sum has a spread too.
_LEAST_VARIANCE = 1e-4
_TRIMMED = 0.02
_MOST_LEVERAGE = 0.999
# Smaller exponents are raised to this one, since float32 is very slow near its smallest numbers.
_LEAST_EXPONENT = -56
# The tables for so many cells stay in the processor's cache.
_CACHED_CELLS = 2**17


@attrs.frozen(eq=False)
class Mixture:
    """The fitted components. Each attribute has them on its first axis.

    Attributes:
        centres: The centre of each.
        precisions: The inverse of each one's covariance matrix.
        log_weights: The logarithm of each one's number of rows, over the root of its covariance's determinant.
    """

    centres: Array
    precisions: Array
    log_weights: Array

    def judge(self, rows: Array, shares: Array | None = None, *, predicts: bool = False) -> tuple[Array, Array]:
        """Return each cell's surprise and, if it `predicts`, the value that the rest of its row suggests.

        `shares` says what share each row has in the covariance of each component. That share is then taken out.
        The large tables have the type of the rows.
        """
        surprises, suggested = np.empty(rows.shape), np.empty(rows.shape if predicts else 0)
        step = max(1, _CACHED_CELLS // self.centres.size)
        power = (FREEDOM + rows.shape[1] - 1) / 2
        log_weights = self.log_weights[:, None] - np.log(np.einsum("kjj->kj", self.precisions)) / 2
        weights = np.exp((log_weights - log_weights.max(axis=0)).clip(_LEAST_EXPONENT / 2)).astype(rows.dtype)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            pulls, curvatures, squares = self._gaps(rows[block], None if shares is None else shares[:, block])
            # The tables are (component, column, row). This one has the squared distances without each column.
            table = np.square(pulls)
            table /= -curvatures
            table += squares[:, None]
            np.maximum(table, 0, out=table)
            table += FREEDOM
            nearest = table.min(axis=0)
            table /= nearest
            np.log(table, out=table)
            table *= -power
            np.maximum(table, _LEAST_EXPONENT, out=table)
            np.exp(table, out=table)
            if_mended = np.einsum("kj,kjn->jn", weights, table)
            least = FREEDOM + squares.min(axis=0)
            as_it_is = weights.T @ np.exp((-power * np.log((FREEDOM + squares) / least)).clip(_LEAST_EXPONENT))
            surprises[block] = (np.log(if_mended / as_it_is) + power * np.log(least / nearest)).T
            if predicts:
                likeliest = (weights[:, :, None] * table).argmax(axis=0)[None]
                suggested[block] = rows[block] - np.take_along_axis(pulls / curvatures, likeliest, 0)[0].T
        return np.maximum(surprises, 0), suggested

    def _gaps(self, rows: Array, shares: Array | None) -> tuple[Array, Array, Array]:
        """With P a precision and g a row less a centre: Pg, the diagonal of P, and g'Pg."""
        centres, precisions = (each.astype(rows.dtype, copy=False) for each in (self.centres, self.precisions))
        gaps = np.ascontiguousarray(rows.T) - centres[:, :, None]
        pulls = precisions @ gaps
        curvatures = np.einsum("kjj->kj", precisions)[:, :, None]
        squares = np.maximum(np.einsum("kjn,kjn->kn", pulls, gaps), 0)
        if shares is None:
            return pulls, curvatures, squares
        # Sherman and Morrison's formula takes a row out of the covariance.
        growth = 1 / (1 - np.minimum(shares * squares, _MOST_LEVERAGE))
        curvatures = curvatures + np.square(pulls) * (shares * growth)[:, None]
        return pulls * growth[:, None], curvatures, squares * growth


def fit_mixture(rows: Array, rng: np.random.Generator) -> tuple[Mixture, Array]:
    """Fit a mixture to rows whose columns have a spread of about 1. The second result is the `shares` of `judge`.

    If several components predict the held-out rows no better than one does, there is only one.
    """
    overall = _trimmed_covariance(rows)
    fits = [_of_groups(rows, groups, overall) for groups in (np.zeros(len(rows), np.intp), _k_means(rows, rng))]
    mixture, shares, _ = max(fits, key=lambda fit: fit[2])
    return mixture, shares


def _squared_distances(gaps: Array, precision: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", gaps @ precision, gaps))


def _trimmed_covariance(rows: Array) -> Array:
    """That of the rows which are not the most remote: first in any one column, and then in all together."""
    remoteness = np.abs(rows).max(axis=1)
    for _ in range(2):
        kept = rows[remoteness <= np.quantile(remoteness, 1 - _TRIMMED)]
        gaps = kept - kept.mean(axis=0)
        covariance = gaps.T @ gaps / len(kept) + _LEAST_VARIANCE * np.eye(rows.shape[1])
        remoteness = _squared_distances(rows - kept.mean(axis=0), np.linalg.inv(covariance))
    return np.asarray(covariance)


def _k_means(rows: Array, rng: np.random.Generator) -> Array:
    """A group for each row, after a few steps of Lloyd's algorithm. The far tails are drawn in first."""
    points = np.arcsinh(rows)
    n_groups = max(1, min(len(rows) // _ROWS_PER_COMPONENT, _MOST_CELLS // rows.shape[1], _MOST_COMPONENTS))
    centres = points[rng.choice(len(rows), n_groups, replace=False)]
    for _ in range(_K_MEANS_STEPS + 1):
        groups = (np.square(centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        sizes = np.bincount(groups)
        large = np.flatnonzero(sizes >= min(max(_FEWEST_MEMBERS, _LEAST_SHARE * len(rows)), sizes.max()))
        centres = (groups == large[:, None]) @ points / sizes[large, None]
    return np.asarray(groups)


def _of_groups(rows: Array, groups: Array, overall: Array) -> tuple[Mixture, Array, float]:
    """A component for each group, the rows' shares in them, and the held-out log likelihood up to a constant."""
    width = rows.shape[1]
    prior_rows, components, shares, log_densities = _PRIOR_ROWS * width, [], [], []
    for group in np.unique(groups):
        is_member = groups == group
        members, weights = rows[is_member], np.ones(is_member.sum())
        total = len(members) + prior_rows
        for is_final in (False, True):
            centre = weights @ members / weights.sum()
            gaps = members - centre
            covariance = ((gaps.T * weights) @ gaps + prior_rows * overall) / total
            # A variance that is large beside the least one would otherwise swallow it in rounding.
            precision = np.linalg.inv(covariance + np.diag(_LEAST_VARIANCE + 1e-10 * np.diag(covariance)))
            squares = _squared_distances(gaps, precision)
            squares /= 1 - np.minimum(weights / total * squares, _MOST_LEVERAGE)
            if not is_final:
                # As in a step of EM for a t distribution, remote rows weigh less in the second fit.
                weights = np.minimum(1, 2 * (FREEDOM + width) / (FREEDOM + squares))
        log_weight = np.log(len(members)) + np.linalg.slogdet(precision)[1] / 2
        components.append((centre, precision, log_weight))
        shares.append(np.zeros(len(rows)))
        shares[-1][is_member] = weights / total
        log_densities.append(log_weight - (FREEDOM + width) / 2 * np.log(FREEDOM + squares))
    mixture = Mixture(*map(np.array, zip(*components, strict=True)))
    return mixture, np.array(shares), float(np.concatenate(log_densities).sum())
