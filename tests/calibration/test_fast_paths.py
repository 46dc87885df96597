"""Each sweep against its plain twin, for every row, on heavy ties."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecot_framework as ecot
from ecot_framework.calibration.rank_ratio import RatioScores
from ecot_framework.calibration.ranks import Weights
from ecot_framework.decision.testers import _conditional
from ecot_framework.numerics.levels import slope
from tests import oracle
from tests.support import integers

LEVELS = st.sampled_from([Fraction(1, 10), Fraction(1, 4), Fraction(1, 2), Fraction("0.3333333333333333"), Fraction(2)])
ROWS = st.tuples(st.integers(0, 9), st.integers(1, 4), st.integers(1, 5))


def compare(scores, function_for, calibration, test, level, spare, weighted):
    def weight(row):
        return Fraction(row[2], 10) if weighted else 1

    rows = [oracle.reduced_p_values(function_for(j), calibration, test, j, weight) for j in range(len(test))]
    lowered = Fraction(spare, len(calibration) + 1)
    p_values, sizes, initial = oracle.calibrate([(p - lowered, [q - lowered for q in rest]) for p, rest in rows], level)
    weights = Weights(*(np.array([float(weight(row)) for row in side]) for side in (calibration, test)))
    levels = (ecot.Level((level,), spare=spare, everyone=True),) + (ecot.Level((level,)),) * (spare == 0)
    answer = scores.answer(ecot.RankQuery(level, levels, weights if weighted else None))
    np.testing.assert_allclose(answer.tail / answer.total, [float(p + lowered) for p in p_values], rtol=1e-13)
    assert answer.sizes[0].tolist() == sizes
    if not spare:
        assert answer.sizes[1][initial].tolist() == answer.sizes[0][initial].tolist()
        assert (answer.sizes[1] <= answer.sizes[0]).all()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["shared", "per-row", "ratio"])
@settings(max_examples=150)
@given(st.lists(ROWS, min_size=1, max_size=12), st.lists(ROWS, min_size=1, max_size=12), LEVELS, st.integers(0, 1))
def test_p_values_and_sizes(kind, weighted, calibration, test, level, spare):
    if weighted and level.denominator > 100:
        level = Fraction(1, 3)
    table, n = np.array(calibration + test, float), len(calibration)
    scores = {
        "shared": ecot.SharedScores(table[:n, 0], table[n:, 0]),
        "per-row": ecot.RowScores(lambda j: ecot.RowScore.of(table[:n, 0], table[n:, 0], j), len(test)),
        "ratio": RatioScores(table[:, 0], table[:, 1], n),
    }[kind]

    def function_for(j):
        if kind != "ratio":
            return lambda row: row[0]
        pool = [*calibration, test[j]]
        return lambda row: Fraction(row[1], k) if (k := sum(row[0] <= other[0] for other in pool)) else np.inf

    compare(scores, function_for, calibration, test, level, spare, weighted)


@pytest.mark.parametrize("seed", range(4))
def test_the_ratio_sweep_at_a_size_where_its_trees_are_deep(seed):
    rng = np.random.default_rng(seed)
    s0 = np.append(rng.normal(size=500), rng.normal(3, size=80)).round(seed + 1)
    numerator = np.append(rng.integers(1, 9, 500), rng.integers(4, 30, 80)).astype(float)
    levels = tuple(ecot.Level((Fraction(1, 5),), spare=spare, everyone=True) for spare in (0, 1))
    query = ecot.RankQuery(Fraction(1, 5), levels)
    form, table = ecot.RankRatio(None, None), np.column_stack([s0, numerator])

    def row(j):
        scores = form.score(table[[*range(200), 200 + j]], table)
        return ecot.RowScore.of(scores[:200], scores[200:], j)

    fast, plain = RatioScores(s0, numerator, 200).answer(query), ecot.RowScores(row, 380).answer(query)
    assert fast.tail.tolist() == plain.tail.tolist()
    assert np.array_equal(fast.sizes, plain.sizes)
    assert fast.sizes[0].max() > 40


@given(st.fractions(Fraction(1, 10**17), 3), st.integers(1, 30), st.integers(1, 30))
def test_the_small_slope_decides_as_the_true_one(level, denominator, m):
    a, b = slope(level, denominator, m)
    assert b <= m + 1
    for count in range(denominator + 1):
        for r in range(1, m + 2):
            assert (count * b <= a * r) == (Fraction(count, denominator) <= level * r / m)


@pytest.mark.parametrize("pruning", ["homogeneous", "heterogeneous", "deterministic"])
@given(rows=st.lists(st.tuples(st.booleans(), st.integers(1, 12)), min_size=1, max_size=12), seed=st.integers(0, 99))
def test_pruning(pruning, rows, seed):
    initial, sizes = (list(side) for side in zip(*rows, strict=True))
    draw, m = np.random.default_rng(seed).random, len(rows)
    eps = draw(m) if pruning == "heterogeneous" else [draw() if pruning == "homogeneous" else 1] * m
    evidence = SimpleNamespace(initial=np.array(initial), sizes=np.array(sizes), uniforms=lambda rng: rng.random(m))
    assert _conditional(evidence, np.random.default_rng(seed), pruning).tolist() == oracle.prune(initial, sizes, eps)


@given(integers(1, 30, 250), st.sampled_from([0.05, 0.1, 0.25, 0.7]))
def test_bh_on_floats_equals_bh_on_fractions(counts, alpha):
    expected = oracle.bh([Fraction(count, 250) for count in counts], Fraction(str(alpha)))
    assert ecot.bh(np.array(counts) / 250, alpha).tolist() == expected


@pytest.mark.parametrize("pruning", ["homogeneous", "heterogeneous", "deterministic"])
@given(integers(1, 30), integers(1, 30, 9), st.sampled_from([0.1, 0.3, 0.5]), st.sampled_from([1, 0.1, 1e-300, 7e300]))
def test_equal_weights_give_exactly_bh(pruning, calibration, test, alpha, weight):
    plain = ecot.from_scores(test, calibration, alpha=alpha)
    weights = {"test_weights": [weight] * len(test), "calibration_weights": [weight] * len(calibration)}
    weighted = ecot.from_scores(test, calibration, alpha=alpha, pruning=pruning, rng=0, **weights)
    p_values = [Fraction(1 + sum(c >= t for c in calibration), len(calibration) + 1) for t in test]
    assert plain.rejected.tolist() == weighted.rejected.tolist() == oracle.bh(p_values, Fraction(str(alpha)))
    assert weighted.plan.tester == "conditional"
