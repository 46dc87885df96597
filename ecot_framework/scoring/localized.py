"""Fit once, localise cheaply: what a builder with `fit_once` returns.

The models are fitted on a view that cannot tell calibration rows from test rows. Only a cheap formula then sees the
calibration rows C together with the test row j, as a set, so the score is calibration-symmetric by construction.
"""

from collections.abc import Callable

import attrs
import numpy as np

from ecot_framework.errors import PluginError
from ecot_framework.numerics.arrays import Array, Rows, ratio


@attrs.frozen(eq=False)
class Localized:
    """Any formula on top of fitted models. It costs a call for each test row, and no fit.

    Attributes:
        features: Rows to a 2-D array: all that the formula needs from the models. It is called once.
        score: Takes the features of C + j, in anonymous order, and those of a batch. Returns the batch's scores,
            or the scores and the name of a candidate that it chose.
    """

    features: Callable[[Rows], Array]
    score: Callable[[Array, Array], Array | tuple[Array, str]]


@attrs.frozen(eq=False)
class RankRatio:
    """S^(j)(x) = numerator(x) / #{i in C + j: null_score(x) <= null_score(X_i)}, for all j in O(N log N).

    Attributes:
        null_score: Rows to scores that are large for a row unlike the nulls.
        numerator: Rows to positive numbers. Whole numbers, such as ranks, are compared exactly.
    """

    null_score: Callable[[Rows], Array]
    numerator: Callable[[Rows], Array]

    def features(self, rows: Rows) -> Array:
        """Return two columns for `rows`: the null score and the numerator."""
        features = np.column_stack([self.null_score(rows), self.numerator(rows)])
        if (features[:, 1] <= 0).any():
            raise PluginError("The numerator of a RankRatio must be positive.")
        return features

    def score(self, pool: Array, batch: Array) -> Array:
        """Return the ratio for the features `batch`, with the ranks taken among the features `pool`."""
        at_least_as_high = len(pool) - np.searchsorted(np.sort(pool[:, 0]), batch[:, 0])
        return ratio(batch[:, 1], at_least_as_high)


@attrs.frozen(eq=False)
class Summed:
    """S^(j)(x) = finish(the sum of term(X_i, x) over i in C + j). The sum over C is taken once, a row at a time.

    Attributes:
        features: Rows to a 2-D array.
        term: Takes the features of one row and those of a batch of b rows, and returns integers of shape (b, k).
            Integers, since a sum of floats would depend on which row came last, and that is j.
        finish: Sums of shape (b, k) to b scores.
    """

    features: Callable[[Rows], Array]
    term: Callable[[Array, Array], Array]
    finish: Callable[[Array], Array]

    def total(self, pool: Array, batch: Array) -> Array:
        """Return, for each row of the features `batch`, the sum of the terms of the features `pool`."""
        total = np.zeros((), np.int64)
        for row in pool:
            terms = np.asarray(self.term(row, batch))
            if terms.dtype.kind not in "ib":
                raise PluginError("The terms of a Summed score must be integers: scale them by 2**30 and round.")
            total = total + terms
        return total

    def score(self, pool: Array, batch: Array) -> Array:
        """Return the scores of the features `batch`, from the sums over the features `pool`."""
        return self.finish(self.total(pool, batch))


Localizer = Localized | RankRatio | Summed
