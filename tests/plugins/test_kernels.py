"""The C kernels against numba's, and auto's own numerics against SciPy's."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from ecot_plugins.auto import blends, members
from ecot_plugins.learners import ensemble, kernels, trees
from tests.support import gaussian, run

needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler at the install")


@needs_c
@pytest.mark.parametrize("kind", [trees.BEST, trees.RANDOM, trees.ISOLATE])
@pytest.mark.parametrize(("size", "width", "decimals"), [(1, 1, 0), (40, 3, 0), (300, 7, 1), (5000, 2, 9)])
def test_both_grow_the_same_trees(kind, size, width, decimals, monkeypatch):
    rng = np.random.default_rng(0)
    rows, new = rng.normal(size=(2, size, width)).round(decimals)

    def outputs():
        for labels in (rows[:, 0] + new[:, 0] > 0, rows[:, 0] + 9):
            options = {"kind": kind, "n_trees": 6, "leaf": 2, "out_of_bag": True}
            grown = ensemble.grow(
                rows, labels, lambda own: own.integers(size, size=size), np.random.default_rng(1), **options
            )
            yield [part.tolist() for part in (*grown.batches[0], grown.out_of_bag, grown(new))]

    assert kernels.library() is not None
    from_c = list(outputs())
    monkeypatch.setattr(kernels, "library", lambda: None)
    assert list(outputs()) == from_c


def test_the_default_method_gives_the_same_without_a_compiler(monkeypatch):
    expected = run(gaussian(0), "auto").scores.tolist()
    monkeypatch.setattr(kernels, "library", lambda: None)
    assert run(gaussian(0), "auto").scores.tolist() == expected


@pytest.mark.parametrize("size", [2, 5, 16, 300])
def test_the_nearest_rows(size):
    x, new = np.random.default_rng(0).normal(size=(2, size + 3, 4)).round(1)
    member, k = members.distance(x, np.arange(size), 5), min(5, size - 1)
    own = cdist(x, x[:size])
    np.fill_diagonal(own, np.inf)
    for found, table in ((member.held_out, own), (member.predict(new), cdist(new, x[:size]))):
        np.testing.assert_allclose(found, np.log(np.sort(table)[:, :k].mean(axis=1) + 0.01), atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_stacking_weights(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(500, 4)) + rng.normal(size=(500, 1))
    y, prior = 1.0 * (x @ [2, 0.3, 0, -1] + rng.normal(size=500) > 2), np.full(4, 0.25)

    def loss(beta):
        margin = beta[0] + x @ beta[1:]
        return np.logaddexp(0, margin).sum() - margin @ y + 15 * np.square(beta[1:] - prior).sum()

    expected = minimize(loss, np.zeros(5), bounds=[(None, None)] + [(0, None)] * 4, tol=1e-12).x[1:]
    np.testing.assert_allclose(blends.logistic_weights(x, y, prior), expected, atol=1e-3)


@needs_c
def test_a_run_of_the_default_method_loads_nothing_heavy():
    code = (
        "import sys, numpy as np, ecot_framework as ecot; x = np.random.default_rng(0).normal(size=(300, 3)); "
        "repr(ecot.conformal_test(x[:100], x[100:280], x[280:] + 3)); "
        "print({'sklearn', 'pandas', 'scipy', 'numba', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
