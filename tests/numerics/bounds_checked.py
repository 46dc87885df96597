"""A seeded property test of every compiled loop. test_compiled.py runs it with numba's bounds checks on."""

import contextlib
import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ecot_framework as ecot
from ecot_framework.decision import alarm
from ecot_framework.numerics import running_ranks, sweeps
from ecot_plugins.learners import ensemble, trees
from ecot_plugins.streams import bets, rules

VALUES = st.sampled_from([0.0, -0.0, 1.0, 1 + 2.0**-23, 2.0, -3e38, 1e300, 5e-324, np.inf, -np.inf, np.nan])
SCORES = VALUES.filter(lambda value: value == value)
WEIGHTS = st.sampled_from([0.0, 5e-324, 1e-9, 1.0, 3.0, 1e300])
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@seeded
@given(arrays(float, st.tuples(st.integers(0, 9), st.integers(0, 3)), elements=VALUES), st.data())
def trees_take_any_rows(rows, data):
    labels = data.draw(arrays(float, len(rows), elements=st.sampled_from([0.0, 1.0])))
    drawn = data.draw(arrays(np.uint8, (3, len(rows)), elements=st.integers(0, 2)))
    is_usable = rows.size and not np.isnan(rows).any()
    for kind in (trees.BEST, trees.RANDOM, trees.ISOLATE):
        with contextlib.nullcontext() if is_usable else contextlib.suppress(ValueError):
            grown = ensemble.grow(
                rows, labels, lambda _: np.arange(len(rows)), np.random.default_rng(0), kind=kind, n_trees=3
            )
            assert is_usable
            assert np.isfinite(grown(rows)).all()
            assert grown(rows[:0]).shape == (0,)
        if rows.size:  # The loops themselves, past the checks, and with trees that drew no row.
            columns = np.array(rows.T, np.float32, order="C")
            grown = trees.grow(columns, *ensemble._binned(columns), labels, drawn, kind, 2, 1, 0)
            assert trees.sum_outputs(grown, columns, drawn).shape == labels.shape


@seeded
@given(st.integers(1, 6), st.integers(0, 6), st.data())
def sweeps_take_any_scores(n, m, data):
    rows = data.draw(arrays(float, (n + m, 2), elements=SCORES))
    weights = data.draw(arrays(float, n + m, elements=WEIGHTS))
    ratio = ecot.score(symmetry="calibration", fit_once="joint")(
        lambda view, rng: ecot.RankRatio(
            lambda x: rows[x[:, 0].astype(int), 0], lambda x: np.abs(rows[x[:, 0].astype(int), 1]) + 1e-300
        )
    )
    shared = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: rows[x[:, 0].astype(int), 0])
    test, null = np.arange(n, n + m), np.arange(n)
    weighted = {"weights": {"test": weights[n:], "null": weights[:n]}}
    grouped = {**weighted, "groups": {"test": test % 2, "null": null % 2}}
    for name, options in ((ratio, {}), (shared, weighted), (shared, grouped)):
        for method in (name, ecot.method("ecot-as", candidates=[name, shared])):
            try:
                result = ecot.conformal_test(test, null, method=method, alpha=0.6, rng=0, **options)
            except ecot.InputError as error:
                assert "all zero" in str(error)
                continue
            assert result.e_values.shape == result.rejected.shape == (m,)


@seeded
@given(st.integers(1, 6), st.integers(1, 9), st.data())
def monitors_take_any_scores(n, horizon, data):
    null, stream = (data.draw(arrays(float, size, elements=SCORES)) for size in (n, 12))
    monitor = ecot.Monitor.from_scores(null, alpha=0.9, horizon=horizon, false_alarm=0.9, rng=0)
    assert monitor.update(stream).p_values.shape == (12,)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with contextlib.suppress(IndexError):
        sweeps._add_to_leaf(np.zeros((2, 3), np.int64), 9, 1, 1)
        raise SystemExit("The bounds checks are off.")
    trees_take_any_rows()
    sweeps_take_any_scores()
    monitors_take_any_scores()
    running_ranks.RunningRanks().add(np.random.default_rng(0).normal(size=200_000).round(4))
    loops = [
        loop
        for module in (sweeps, trees, running_ranks, alarm, rules, bets)
        for loop in vars(module).values()
        if hasattr(loop, "signatures")
    ]
    assert len(loops) > 10
    assert [loop.__name__ for loop in loops if not loop.signatures] == []
