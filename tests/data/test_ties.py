"""The compiled restoring of ties equals its definition, and leaves the training rows as they are."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ecot_framework.data.schema.ties import Ties

STORED = [float, lambda x: float(np.float32(x)), lambda x: float(np.float16(x)), lambda x: float(np.round(x, 3))]


def is_a_rounding(value, other):
    as_decimals = [np.round(other, decimals) for decimals in range(10)]
    return np.float32(value) == np.float32(other) or value in [float(np.float16(other)), *as_decimals]


def by_definition(value, training):
    distinct, counts = np.unique(training, return_counts=True)
    quarter = len(distinct) // 4
    limit = 0.01 * (distinct[-1 - quarter] - distinct[quarter]) or 1e-5 * abs(distinct[quarter])
    decimals = next((k for k in range(10) if (distinct.round(k) == distinct).all()), None)
    if decimals is not None:
        move = abs(np.round(value, decimals) - value)
        if move <= limit and (counts.max() > 1 or move <= 2.0**-23 * abs(value)):
            value = np.round(value, decimals)
    repeated = [tie for tie in distinct[counts > 1] if float(f"{tie:.3g}") != tie]
    if not repeated or (decimals is not None and decimals <= 4 and counts.min() == 1):
        return value
    tie = min(repeated[::-1], key=lambda tie: abs(tie - value))
    limit = min([limit, *(abs(distinct[distinct != tie] - tie) / 2)])
    return tie if abs(tie - value) <= limit and (is_a_rounding(value, tie) or is_a_rounding(tie, value)) else value


@given(st.integers(0, 10**6), st.lists(st.tuples(st.integers(1, 60), st.sampled_from(STORED)), min_size=1, max_size=3))
def test_it_equals_its_definition(seed, columns):
    rng = np.random.default_rng(seed)
    pools = [rng.uniform(0.5, 9, n_values) for n_values, _ in columns]
    training = np.column_stack(
        [list(map(store, rng.choice(pool, 40))) for pool, (_, store) in zip(pools, columns, strict=True)]
    )
    later = np.column_stack([[store(value) for store in STORED for value in rng.choice(pool, 9)] for pool in pools])
    ties = Ties.learn(training)
    expected = [[by_definition(value, training[:, k]) for k, value in enumerate(row)] for row in later]
    assert (ties.apply(later) if ties else later).tolist() == expected
    assert ties is None or ties.apply(training).tolist() == training.tolist()


def test_a_missing_value_stays_missing_and_a_moved_constant_stays_moved():
    ties = Ties.learn(np.array([[0.0, 100.0, np.nan]] * 9))
    np.testing.assert_array_equal(
        ties.apply(np.array([[1e-9, 100.4, 0.3], [np.nan] * 3])), [[1e-9, 100.4, 0.3], [np.nan] * 3]
    )
