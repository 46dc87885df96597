"""Judge a score by how high it ranks the rows that hold more non-nulls."""

import attrs
import numpy as np

from ecot_framework import Array

# The merit tells apart only this top share of a ranking, since that is where rows are reported.
_TOP = 0.1
# The pool's own non-nulls outrank many known ones, so the very top of a ranking of known non-nulls says little.
FLOOR_WITH_NON_NULLS = 0.02


@attrs.frozen(eq=False)
class Ranking:
    """Judges a score by how high it ranks the signal rows, which hold more non-nulls than the other rows.

    Let t be the share of the other rows that score at least as high as some row, but at most `top`. That row's merit
    is log((top + floor) / (t + floor)), which is 0 outside the top of the ranking.

    Attributes:
        is_signal: For each row, whether it is a signal row.
        floor: Shares well below this are hardly told apart.
        top: Shares above this are not told apart at all.
    """

    is_signal: Array
    floor: float
    top: float = _TOP

    def merit(self, scores: Array) -> float:
        """Return the signal rows' mean merit."""
        once_each = np.ones((len(scores), 1))
        return float(self.resampled_merits(scores, once_each)[0])

    def resampled_merits(self, scores: Array, counts: Array) -> Array:
        """Return the signal rows' mean merit in each resample. A column of `counts` says how often each row is in."""
        signal_counts = counts[self.is_signal]
        signal_merits = self.row_merits(scores, counts)[self.is_signal]
        return np.asarray((signal_merits * signal_counts).sum(axis=0) / np.maximum(signal_counts.sum(axis=0), 1))

    def above_chance(self, scores: Array) -> float:
        """Return by how many standard errors the signal rows' mean merit exceeds that of the other rows."""
        once_each = np.ones((len(scores), 1))
        merits = self.row_merits(scores, once_each)[:, 0]
        signal, others = merits[self.is_signal], merits[~self.is_signal]
        standard_error = merits.std() * np.sqrt(1 / len(signal) + 1 / len(others)) + 1e-12  # Never 0.
        return float((signal.mean() - others.mean()) / standard_error)

    def row_merits(self, scores: Array, counts: Array) -> Array:
        """Return each row's merit in each resample."""
        others = np.flatnonzero(~self.is_signal)
        falling = others[np.argsort(-scores[others], kind="stable")]
        # Row k of this table counts the k highest of the other rows, as often as each resample has them.
        running_counts = np.cumsum(np.vstack([np.zeros(counts.shape[1]), counts[falling]]), axis=0)
        n_as_high = np.searchsorted(-scores[falling], -scores, "right")
        share_as_high = running_counts[n_as_high] / np.maximum(running_counts[-1], 1)
        return np.asarray(np.log((self.top + self.floor) / (np.minimum(share_as_high, self.top) + self.floor)))
