"""What a simulation of many small tests costs, beside the same test in plain NumPy."""

import contextlib
import os

import numpy as np
from scipy.stats import false_discovery_control

import ecot_framework as ecot
from tests.benchmarks.timing import agree, race, report

NULL, TEST, NON_NULL, WIDTH = 400, 1000, 100, 50


def draw(rng, *sizes):
    null, test = rng.normal(size=(NULL, WIDTH)), rng.normal(size=(TEST, WIDTH))
    test[:NON_NULL, 0] += 4
    return ecot.Draw(null=null, non_null=null[:0], test=test, truth=np.arange(TEST) < NON_NULL)


# As a lambda it goes to a worker by value, as a script's function does, and the worker need not import SciPy's tests.
first_column = ecot.score(symmetry="fixed", name="first")(lambda view, rng: lambda rows: rows[:, 0])


def in_numpy(seed):
    rows = draw(np.random.default_rng(seed))
    p_values = (1 + NULL - np.searchsorted(np.sort(rows.null[:, 0]), rows.test[:, 0])) / (NULL + 1)
    return false_discovery_control(p_values) <= 0.1


def in_the_library(seed):
    rows = draw(np.random.default_rng(seed))
    return ecot.conformal_test(rows.test, rows.null, method=first_column, rng=seed).rejected


@contextlib.contextmanager
def on_one_core():
    """A worker process inherits the limit, so it cannot overlap with this one. Only Linux can set it."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def small_loop(count=300):
    loops = (lambda: [in_the_library(k) for k in range(count)], lambda: [in_numpy(k) for k in range(count)])
    (ours, plain), (found, expected) = race(*loops, repeats=5)
    agree(np.array_equal(found, expected), "a loop of small tests")
    note = f"{1000 * ours / count:.1f} ms a test"
    report("a loop of small tests, over plain NumPy", ours / plain, at_most=4, note=note)


def small_comparison(count=2000):
    sizes = {"null": NULL, "non_null": 0, "test": TEST, "share": NON_NULL / TEST}

    def compared():
        return ecot.compare([first_column], [ecot.Dataset("small", draw)], replicates=count, n_jobs=1, **sizes)

    with on_one_core():
        (ours, plain), (comparison, _) = race(compared, lambda: [in_numpy(k) for k in range(count)])
    agree(comparison.summary["replicates"].tolist() == [count], "a comparison of small tests")
    note = f"{count:,} replicates in {ours:.1f} s, with the start of the worker"
    report("`compare` of small tests on one core, over plain NumPy", ours / plain, at_most=2.5, note=note)


BENCHMARKS = [small_loop, small_comparison]
