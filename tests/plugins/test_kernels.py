"""The compiled trees and auto's numerics, against plain versions."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import rankdata

from ecot_plugins.auto import learners, stacking
from ecot_plugins.learners import ensemble, trees


@pytest.mark.parametrize("kind", [trees.BEST, trees.RANDOM, trees.ISOLATE])
@pytest.mark.parametrize(("size", "width", "decimals"), [(1, 1, 0), (40, 3, 0), (300, 7, 1), (5000, 2, 9)])
def test_rows_that_go_down_together_reach_the_leaves_that_each_would_alone(kind, size, width, decimals):
    rng = np.random.default_rng(0)
    rows, new = rng.normal(size=(2, size, width)).round(decimals).astype(np.float32)
    labels = rows[:, 0] + new[:, 0] > 0
    grown = ensemble.grow(rows, labels, lambda rng: rng.integers(size, size=size), rng, kind=kind, n_trees=6, leaf=2)
    ((roots, feature, value, left),) = grown.batches

    def output(node, row):
        while feature[node] != trees.LEAF:
            node = left[node] + (float(row[feature[node]]) > value[node])
        return value[node]

    expected = [np.mean([output(root, row) for root in roots]) for row in new[:100]]
    np.testing.assert_allclose(grown(new)[:100], expected)


def test_a_cut_between_two_neighbouring_floats_parts_them():
    low = np.float32(1) + np.arange(4, dtype=np.float32) * np.spacing(np.float32(1))
    for below, above in itertools.pairwise(low):
        nodes = np.int32([0, -1, -1]), np.array([(float(below) + float(above)) / 2, 3, 4]), np.int32([1, 0, 0])
        assert trees.sum_outputs((np.int32([0]), *nodes), np.float32([[above, below]])).tolist() == [4, 3]


@pytest.mark.parametrize("size", [2, 5, 16, 300])
def test_the_nearest_rows(size):
    x, new = np.random.default_rng(0).normal(size=(2, size + 3, 4)).round(1)
    learner, k = learners.distance(x, np.arange(size), 5), min(5, size - 1)
    held_out = cdist(x, x[:size])
    np.fill_diagonal(held_out, np.inf)
    for found, table in ((learner.held_out, held_out), (learner.predict(new), cdist(new, x[:size]))):
        np.testing.assert_allclose(found, np.log(np.sort(table)[:, :k].mean(axis=1) + 0.01), atol=1e-3)


@pytest.mark.parametrize(("width", "k"), [(1, 1), (7, 5), (48, 5), (49, 12), (1000, 5), (1000, 13)])
@pytest.mark.parametrize("decimals", [0, 6])
def test_the_smallest_of_each_row(width, k, decimals):
    table = np.random.default_rng(0).normal(size=(200, width)).round(decimals).astype(np.float32)
    table[0], table[1, ::48] = np.inf, -9
    assert learners.smallest(table.copy(), k).tolist() == np.sort(table)[:, :k].tolist()


def test_a_kernel_function_is_its_features_times_its_coefficients():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 60, 4))
    basis = learners.KernelBasis(x, rng, np.array([1, 2, 0.5, 1]), 20)
    beta = rng.normal(size=basis.features(x).shape[1])
    np.testing.assert_allclose(basis.linear_function(beta)(new), basis.features(new) @ beta)


def test_a_learner_caches_only_the_block_that_it_scored_last():
    asked, (first, second) = [], np.arange(6.0).reshape(2, 3)
    learner = learners.caching_last_block(learners.FittedLearner(first, lambda rows: asked.append(rows) or -rows))
    assert [learner.predict(rows)[1] for rows in (first, first, second, first)] == [-1, -1, -4, -1]
    assert len(asked) == 3


@pytest.mark.parametrize("seed", range(5))
def test_the_stacking_weights(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(500, 4)) + rng.normal(size=(500, 1))
    y, prior = 1.0 * (x @ [2, 0.3, 0, -1] + rng.normal(size=500) > 2), np.full(4, 0.25)

    weights = stacking.logistic_weights(x, y, prior)
    intercept = brentq(lambda value: np.sum(expit(value + x @ weights) - y), -20, 20)
    gradient = (expit(intercept + x @ weights) - y) @ x + 30 * (weights - prior)
    # At the minimum the loss is flat in each weight above 0, and rises in each that is 0.
    np.testing.assert_allclose(gradient[weights > 0], 0, atol=1e-4)
    assert (weights >= 0).all()
    assert (gradient[weights == 0] > 0).all()


def test_the_ranks_are_scipys():
    values = np.random.default_rng(0).normal(size=200).round(1)
    assert learners.mid_ranks(values).tolist() == rankdata(values).tolist()


def test_a_run_of_the_default_method_loads_nothing_heavy():
    code = (
        # In older versions of SciPy, scipy.special itself loads scipy.linalg.
        "import sys, scipy.special; heavy = {'sklearn', 'pandas', 'matplotlib', 'scipy.linalg'} - set(sys.modules); "
        "import numpy as np, ecot_framework as ecot; x = np.random.default_rng(0).normal(size=(300, 3)); "
        "repr(ecot.conformal_test(x[:100], x[100:280], x[280:] + 3)); "
        "print(heavy & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
