import numpy as np
import pytest
from sklearn.base import BaseEstimator, OutlierMixin

import ecot_framework as ecot
from tests.support import gaussian, run


class FromTheMean(OutlierMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.mean_ = np.mean(X, axis=0)
        return self

    def score_samples(self, X):
        return -np.linalg.norm(X - self.mean_, axis=1)


def test_with_a_fold_for_each_null_it_equals_its_definition():
    draw = gaussian(0, null=12, shift=1)
    as_high = np.zeros(len(draw.test))
    for left_out, row in enumerate(draw.null):
        mean = np.delete(draw.null, left_out, axis=0).mean(axis=0)
        as_high += np.linalg.norm(row - mean) >= np.linalg.norm(draw.test - mean, axis=1)
    result = run(draw, ecot.method("cross-conformal", learner=FromTheMean(), folds=12), alpha=0.2)
    np.testing.assert_allclose(result.p_values, (1 + as_high) / 13)
    assert np.array_equal(result.rejected, result.p_values <= 0.2)


def test_the_plan_gives_the_true_bound():
    plan = ecot.explain("cross-conformal", null=400, test=1000, alpha=0.05)
    assert (plan.error_rate, plan.fits, plan.bound) == ("fpr", 5, pytest.approx(0.1 + 8 / 405))


@pytest.mark.parametrize(("n", "excess"), [(100, (1 - 50 / 100) / 51), (101, 0.03), (125, 98 / 175)])
def test_many_folds_have_the_smaller_bound(n, excess):
    plan = ecot.explain(ecot.method("cross-conformal", folds=50), null=n, test=10, alpha=0.05)
    assert plan.bound == pytest.approx(0.1 + excess)


@pytest.mark.parametrize(("n", "n_folds"), [(2, 2), (3, 3), (4, 4), (4, 2), (3, 2)])
def test_no_scores_at_all_pass_the_bound(n, n_folds):
    """Each pair of rows in different folds has a winner, by the fit without both folds. Every outcome is tried."""
    sizes = [len(fold) for fold in np.array_split(np.arange(n), n_folds)]
    for alpha in np.arange(1, n + 1) / (n + 1):
        worst = []
        for size in set(sizes):
            folds = np.repeat(np.arange(n_folds + 1), [*sizes, size])
            is_alike = np.bincount(folds)[folds] == size
            pairs = np.array([(i, j) for i in range(len(folds)) for j in range(i) if folds[i] != folds[j]])
            outcomes = (np.arange(2 ** len(pairs))[:, None] >> np.arange(len(pairs))) & 1
            losses = (pairs[np.arange(len(pairs)), outcomes][:, :, None] == np.arange(len(folds))).sum(axis=1)
            worst.append(((1 + losses[:, is_alike]) <= alpha * (n + 1) + 1e-9).mean(axis=1).max())
        plan = ecot.explain(ecot.method("cross-conformal", folds=n_folds), null=n, test=1, alpha=alpha)
        assert min(worst) <= plan.bound
        if (n, n_folds, alpha) == (4, 4, 0.4):
            assert min(worst) == 0.6  # So alpha alone is no bound.


def test_bh_on_its_p_values_runs_only_with_no_guarantee():
    method = ecot.method("cross-conformal", learner="knn")
    with pytest.raises(ecot.InputError, match="no guarantee"):
        run(gaussian(0), method, error_rate="fdr")
    result = run(gaussian(0, shift=5), method, error_rate="fdr", allow_invalid=True)
    assert result.rejected[-10:].all() and not result.plan.guarantee


@pytest.mark.parametrize(
    ("options", "message"),
    [({"folds": 1}, "at least 2"), ({"folds": 61}, "61 folds need as many nulls"), ({"repeats": 2}, "neither valid")],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ecot.InputError, match=message):
        run(gaussian(0), ecot.method("cross-conformal", **options), error_rate="fpr")
