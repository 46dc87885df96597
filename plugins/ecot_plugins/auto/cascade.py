"""Score a large pool's ordinary rows roughly, and only its highest rows in full.

The rough scores are a ridge regression on the full scores of the rows that the learners saw. Those rows are a random
sample of the pool as a set, so the cascade treats calibration rows and test rows alike.
"""

import numpy as np

from ecot_framework import Array
from ecot_plugins.auto.learners import FittedLearner, KernelBasis, distance, whitening

_LANDMARKS = 64
_PENALTY = 0.01
_MOST_LEVERAGE = 0.99
# For each score, at least this share of the rows are scored in full: those that the rough score puts highest.
_LEAST_SHARE_IN_FULL = 0.1
# More are, if the rough score would otherwise miss over `_MOST_MISSED` of the sample's `_TOP` share.
_TOP = 0.03
_MOST_MISSED = 0.02


class Cascade:
    """Stands in for some learners.

    Args:
        rows: The scaled rows that the learners were fitted to.
        in_pool: For each of those, whether it is the pool's.
        learners: The learners, by the names of their scores.
        rng: Draws the landmarks.
    """

    def __init__(
        self, rows: Array, in_pool: Array, learners: dict[str, FittedLearner], rng: np.random.Generator
    ) -> None:
        self._learners = learners
        basis = KernelBasis(rows, rng, 1.0, _LANDMARKS)
        # A kernel is flat far from its landmarks. The distances to some rows keep rising there.
        references = rng.choice(len(rows), _LANDMARKS, replace=False)
        self._distances = [distance(rows, references, 1, project) for project in (np.asarray, whitening(rows))]
        features = np.column_stack([basis.features(rows), self._far_out(rows)])
        full = np.column_stack([learner.held_out for learner in learners.values()])
        inverse = np.linalg.inv(features.T @ features + _PENALTY * np.eye(features.shape[1]))
        self._coefficients = inverse @ (features.T @ full)
        leverages = np.minimum(((features @ inverse) * features).sum(axis=1), _MOST_LEVERAGE)
        held_out = full - (full - features @ self._coefficients) / (1 - leverages[:, None])
        rough, exact = held_out[in_pool], full[in_pool]
        self._cuts = np.array([_cut(*pair) for pair in zip(rough.T, exact.T, strict=True)])
        is_at_hand = np.array(list(learners)) == "surprise"
        self._tops = np.quantile(np.where(is_at_hand, exact, rough), 1 - _TOP, axis=0)
        self._on_the_basis = basis.linear_function(self._coefficients[: -len(self._distances)])

    def _far_out(self, rows: Array) -> Array:
        return np.column_stack([each.predict(rows) for each in self._distances])

    def scores(self, rows: Array) -> dict[str, Array]:
        """Return each score of some scaled rows. It is in full where it is roughly high, or any score is very high."""
        table = self._on_the_basis(rows) + self._far_out(rows) @ self._coefficients[-len(self._distances) :]
        scores = dict(zip(self._learners, table.T, strict=True))
        if "surprise" in scores:  # It is a column of the rows, and so costs nothing.
            scores["surprise"][:] = self._learners["surprise"].predict(rows)
        is_at_a_top = (table >= self._tops).any(axis=1)
        for (name, learner), cut in zip(self._learners.items(), self._cuts, strict=True):
            is_high = is_at_a_top | (scores[name] >= cut)
            scores[name][is_high] = learner.predict(rows[is_high])
        return scores


def _cut(rough: Array, full: Array) -> float:
    """The rough score from which a row is scored in full."""
    of_the_top = rough[full >= np.quantile(full, 1 - _TOP)]
    return float(min(np.quantile(rough, 1 - _LEAST_SHARE_IN_FULL), np.quantile(of_the_top, _MOST_MISSED)))
