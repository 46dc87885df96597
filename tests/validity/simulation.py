"""A small world in which the FDR bound is nearly tight, and in which weights, groups and thresholds all matter."""

import attrs
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, OutlierMixin

import ecot_framework as ecot


class Memoriser(OutlierMixin, BaseEstimator):
    """A quick detector that knows the signal and overfits grossly, so that a row which it trained on stands out."""

    name = "memoriser"

    def __init__(self):
        pass

    def fit(self, X, y=None):
        self.rows_ = np.array(X, float)
        # Fitted to non-nulls, it takes low values for outliers.
        self.direction_ = -1 if np.median(self.rows_[:, 0]) > 6 else 1
        return self

    def score_samples(self, X):
        has_seen = np.isin(np.asarray(X)[:, 2], self.rows_[:, 2])
        return has_seen - self.direction_ * np.asarray(X)[:, 0]


class NoisyShare(ClassifierMixin, BaseEstimator):
    """A quick classifier for estimating weights, from the one column that shifts."""

    name = "share of noisy rows"

    def __init__(self):
        pass

    def fit(self, X, y):
        self.classes_ = np.arange(2)
        self.shares_ = np.array([(y[X[:, 1] == value].sum() + 1) / ((X[:, 1] == value).sum() + 2) for value in (0, 1)])
        return self

    def predict_proba(self, X):
        shares = self.shares_[X[:, 1].astype(int)]
        return np.column_stack([1 - shares, shares])


def true_weights(rows):
    return np.where(rows[:, 1] > 0, 0.7 / 0.3, 0.3 / 0.7)


@attrs.frozen(kw_only=True)
class World:
    """The sizes and the level of a simulation. A third of the labelled rows are non-null, as in `USUAL`'s test rows.

    Noisy rows are 30% of the labelled rows and, if `shifted`, 70% of the test rows. The same goes for a site with high
    readings, if `grouped`. A test that ignores either has about twice the FDR. If `clustered`, the sizes count
    clusters, each of one to three close rows. The side data, and auxiliary rows, are there if `has_side_data` or
    if the method needs them. If it `has_losses`, a null row loses from 0.8 to 1.
    """

    null: int
    non_null: int
    test_null: int
    test_non_null: int
    alpha: float
    draws: int
    shifted: bool = False
    grouped: bool = False
    has_response: bool = False
    clustered: bool = False
    has_side_data: bool = False
    has_losses: bool = False

    def _side(self, rng, truth, *, is_test):
        size = len(truth)
        is_noisy = rng.random(size) < (0.7 if is_test and self.shifted else 0.3)
        site = (rng.random(size) < (0.7 if is_test else 0.3)) * self.grouped
        reading = 10 * truth + 2 * site + np.where(is_noisy, 1.5 + rng.normal(size=size), rng.normal(size=size) / 2)
        return np.column_stack([reading, is_noisy, rng.normal(size=size)]), site.astype(int)

    @property
    def truth(self):
        return np.repeat([False, True], [self.test_null, self.test_non_null])

    def run(self, method, seed, alpha=None):
        try:
            return self._run(method, seed, alpha)
        except ecot.NoSideData:
            return attrs.evolve(self, has_side_data=True)._run(method, seed, alpha)

    def _run(self, method, seed, alpha):
        rng = np.random.default_rng(seed)
        labels = np.repeat([False, True], [self.null, self.non_null])
        (labelled, sites), (test, test_sites) = (
            self._side(rng, truth, is_test=truth is not labels) for truth in (labels, self.truth)
        )
        clusters = side = None
        if self.clustered:
            in_labelled, in_test = (np.repeat(np.arange(len(x)), rng.integers(1, 4, len(x))) for x in (labelled, test))
            labelled, labels, sites, test_sites = (
                labelled[in_labelled],
                labels[in_labelled],
                sites[in_labelled],
                test_sites[in_test],
            )
            test = test[in_test]
            for rows in (labelled, test):
                rows[:, 0] += rng.normal(size=len(rows)) / 20
            clusters = self._by_side(-1 - in_test, in_labelled, labels)
        if self.has_side_data:
            side = {
                "position": {"test": np.arange(len(test))},
                "reader": self._by_side(test[:, 1], labelled[:, 1], labels),
            }
        groups = self._by_side(test_sites, sites, labels) if self.grouped else None
        options = {"alpha": alpha or self.alpha, "groups": groups, "side": side, "rng": seed, "n_jobs": 1}
        options["auxiliary"] = {"odd": -100 * test[:5].astype(np.float32)} if self.has_side_data else None
        if self.has_response:
            wanted = {"loss": lambda y: (y < 1) * (0.8 + y / 5)} if self.has_losses else {"above": 1}
            response = labels + rng.random(len(labels))
            return ecot.conformal_select(test, labelled, response, **wanted, method=method, **options)
        result = ecot.conformal_test(
            test, labelled[~labels], labelled[labels], method=method, clusters=clusters, **options
        )
        return result.of_clusters if self.clustered else result

    def _by_side(self, of_test, of_labelled, labels):
        if self.has_response:
            return {"test": of_test, "labelled": of_labelled}
        return {"test": of_test, "null": of_labelled[~labels], "non_null": of_labelled[labels]}

    def plan(self, method):
        sizes = {"null": self.null, "non_null": self.non_null, "test": len(self.truth)}
        traits = {"groups": 2 if self.grouped else None, "response": self.has_response, "clusters": self.clustered}
        return ecot.explain(method, **sizes, alpha=self.alpha, **traits)

    def bound(self, plan):
        """The bound on its error rate that the plan's assumptions give at these sizes.

        For the FDR it is alpha m0 / m. Storey's estimate and pairs raise that to alpha, and the labelled rows' share of
        nulls divides it.
        """
        if not plan.controls_fdr or plan.symmetry == "paired" or any("Storey" in reason for reason in plan.reasons):
            return self.alpha
        labelled_share = (1 + self.null) / (1 + self.null + self.non_null) if plan.needs_random_labels else 1
        return self.alpha * self.test_null / len(self.truth) / labelled_share

    def loss(self, result):
        return result.loss(self.truth, self.truth + 0.5)


# Clear non-nulls make the FDP vary little, so that few draws tell the bound from 1.5 times the bound.
USUAL = World(null=78, non_null=39, test_null=18, test_non_null=9, alpha=0.4, draws=55)


def mean_and_error(values):
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


def is_within(values, bound, errors=3):
    mean, error = mean_and_error(values)
    return mean <= bound + errors * error + 1e-12
