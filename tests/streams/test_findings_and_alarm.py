"""A monitor's two answers: each equals its definition, holds its bound, and fails the same test at a higher level."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecot_framework as ecot
from ecot_framework.decision.online import Windows
from ecot_framework.numerics.running_ranks import RunningRanks, p_values_among
from ecot_framework.registry.plugins import catalogue
from tests.support import ALPHAS, integers
from tests.validity.simulation import is_within

pytestmark = pytest.mark.filterwarnings("ignore::ecot_framework.EcotWarning")
RULES = list(catalogue().entries["online rule"])
watch = ecot.Monitor.from_scores


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, size: rng.normal(size=size),
        lambda rng, size: rng.choice([-np.inf, -0.0, 0.0, 1.0, np.inf], size),
        lambda rng, size: np.arange(size) // 3.0,
        lambda rng, size: -np.arange(size, dtype=float),
    ],
    ids=["distinct", "five values", "rising", "falling"],
)
def test_running_ranks_equal_plain_counts(draw):
    rng, tree = np.random.default_rng(0), RunningRanks()
    values = draw(rng, 200_000)  # So many split inner nodes at two heights.
    ranks = np.concatenate([tree.add(part) for part in np.split(values, [0, 1, 70, 5000])])
    for t in [*range(300), *rng.integers(len(values), size=300)]:
        assert ranks[t].tolist() == [(values[:t] > values[t]).sum(), (values[:t] == values[t]).sum()]


@given(integers(0, 20), integers(0, 8, top=7))
def test_the_p_values_equal_plain_counts(null, values):
    expected = [(1 + sum(other >= value for other in null)) / (1 + len(null)) for value in values]
    assert p_values_among(np.sort(np.array(null, float)), np.array(values, float)).tolist() == expected


def test_the_power_bet_equals_its_formula():
    p_values, exponents = np.geomspace(1e-30, 1, 50), np.array([0.1, 0.25, 0.5, 0.75, 0.9])
    factors = catalogue().get("bet", "power").factors(p_values)
    np.testing.assert_allclose(factors, exponents * p_values[:, None] ** (exponents - 1))


def plain_bh(p_values, alpha):
    ranks = range(len(p_values) + 1)
    k = max(k for k in ranks if sum(p <= alpha * k / len(p_values) for p in p_values) >= k)
    return {row for row, p in enumerate(p_values) if p <= alpha * k / len(p_values)}


def plain_lond(p_values, alpha, horizon):
    found = set()
    for row, p in enumerate(p_values):
        if p <= alpha * (len(found) + 1) / horizon:
            found.add(row)
    return found


def plain_e_lond(p_values, alpha, horizon, n):
    harmonic = [sum(Fraction(1, r) for r in range(1, k + 1)) for k in range(1, n + 2)]
    k = max(1, sum(h <= alpha * (n + 1) / horizon for h in harmonic))
    return plain_lond([p * harmonic[k - 1] if p * (n + 1) <= k else 9 for p in p_values], alpha, horizon)


DEFINITIONS = {
    "online-bh": lambda p, alpha, horizon, n: plain_bh([*p, *[1] * (horizon - len(p))], alpha),
    "lond": lambda p, alpha, horizon, n: plain_lond(p, alpha, horizon),
    "e-lond": plain_e_lond,
    "online-bonferroni": lambda p, alpha, horizon, n: {row for row in range(len(p)) if p[row] <= alpha / horizon},
    "each-row": lambda p, alpha, horizon, n: {row for row in range(len(p)) if p[row] <= alpha},
}


@pytest.mark.parametrize("rule", RULES)
@given(integers(5, 30, top=9), integers(1, 40, top=12), ALPHAS, st.integers(1, 12))
def test_each_finding_comes_when_the_definition_first_has_it(rule, null, stream, alpha, horizon):
    p_values = [Fraction(1 + sum(other >= score for other in null), len(null) + 1) for score in stream]
    expected = {}
    for t in range(len(stream)):
        start = t - t % horizon
        for row in DEFINITIONS[rule](p_values[start : t + 1], alpha, horizon, len(null)):
            expected.setdefault(start + row, t)
    monitor = watch(null, alpha=alpha, horizon=horizon, rule=rule)
    news = monitor.update(stream)
    assert dict(zip(news.found.tolist(), news.found_at.tolist(), strict=True)) == expected
    assert np.flatnonzero(monitor.rejected).tolist() == sorted(expected)
    assert monitor.p_values.tolist() == news.p_values.tolist() == [float(p) for p in p_values]


def mixed_stream(seed, size, share=0.1, shift=4):
    rng = np.random.default_rng(seed)
    truth = rng.random(size) < share
    return rng.normal(size=size) + shift * truth, truth


def test_at_each_horizon_the_findings_are_bhs_and_some_came_late():
    null, (stream, _) = np.random.default_rng(1).normal(size=400), mixed_stream(0, 3000)
    monitor = watch(null)
    news = monitor.update(stream)
    by_bh = [ecot.from_scores(window, null).rejected for window in np.split(stream, 3)]
    assert np.array_equal(monitor.rejected, np.concatenate(by_bh)) and monitor.rejected.sum() > 200
    assert (news.found_at > news.found).any()


@pytest.mark.parametrize("rule", RULES)
def test_neither_the_cuts_nor_a_pickle_change_an_answer(rule):
    null, (stream, _) = np.random.default_rng(1).normal(size=2000).round(1), mixed_stream(0, 40_000, share=0.001)
    stream[30_000:] += 3 * (np.arange(10_000) % 7 == 0)
    whole, cut = (watch(null, horizon=150, rule=rule, rng=0) for _ in range(2))
    at_once, in_parts = whole.update(stream.round(1)), []
    for part in np.split(stream.round(1), [0, 1, 2, 149, 151, 20_000, 30_003, 30_004, 30_050]):
        in_parts.append(cut.update(float(part[0]) if len(part) == 1 else part))
        cut = pickle.loads(pickle.dumps(cut, protocol=5))
    assert len(at_once.found) > 100 and at_once.alarm and sum(news.alarm for news in in_parts) == 1
    for name in ("found", "found_at", "p_values"):
        assert np.array_equal(getattr(at_once, name), np.concatenate([getattr(news, name) for news in in_parts]))
    for name in ("alarm_at", "change_at", "evidence", "rejected", "scores"):
        assert np.array_equal(getattr(whole, name), getattr(cut, name))


# For each rule: the calibration rows, the non-nulls, the horizon and the level. The non-nulls come first, so that the
# bound of alpha times the share of nulls is nearly reached. e-LOND reaches it only where the smallest p-value just
# passes.
WORLDS = {"e-lond": [(2, 0, 1, 0.34), (2, 0, 1, 0.23)], "online-bonferroni": [(99, 0, 5, 0.25)]}


def loss_over_bound(rule, world, seed, factor):
    rng, entry = np.random.default_rng(seed), catalogue().get("online rule", rule)
    n, n_non_null, horizon, alpha = world
    truth, calibration = np.arange(horizon) < n_non_null, np.sort(rng.normal(size=n))
    p_values = (n + 1 - calibration.searchsorted(rng.normal(size=horizon) + 9 * truth)) / (n + 1)
    windows = Windows(entry, factor * alpha, horizon, n)
    windows.advance(p_values)
    result = type("Result", (), {"rejected": np.frombuffer(windows.is_reported, bool)})
    bound = alpha * (np.mean(~truth) if entry.controls == "fdr" else 1)
    return ecot.error_rate(entry.controls).loss(result, truth) / bound


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("factor", "expected"), [(1, True), (1.5, False)])
def test_a_rule_holds_its_rate_but_not_at_a_higher_level(rule, factor, expected):
    worlds = WORLDS.get(rule, [(199, 10, 20, 0.25)])
    losses = ([loss_over_bound(rule, world, seed, factor) for seed in range(1500)] for world in worlds)
    assert all(is_within(of_a_world, 1) for of_a_world in losses) == expected


def test_the_evidence_equals_a_sum_over_every_start():
    seen = []
    spy = ecot.Bet(
        name="spy", factors=lambda p: seen.extend(p) or np.column_stack([2 * (1 - p), 0.5 * p**-0.5]), why=""
    )
    rng = np.random.default_rng(0)
    null, stream = rng.integers(9, size=30), np.append(rng.integers(9, size=40), rng.integers(7, 30, size=40))
    monitor = watch(null, bet=spy, rng=0)
    monitor.update(stream)
    p_values, everything = np.array(seen), np.append(null, stream)
    for t, (score, p_value) in enumerate(zip(stream, p_values, strict=True)):
        so_far = everything[: 31 + t]
        assert (so_far > score).mean() < p_value < (so_far >= score).mean()
    factors, shares = spy.factors(p_values), 1000 / ((1000 + np.arange(80)) * (1001 + np.arange(80)))
    capitals = [np.array([shares[s] * factors[s : t + 1].prod(axis=0) for s in range(t + 1)]) for t in range(80)]
    expected = [by_start.sum(axis=0).mean() + 1 - shares[: len(by_start)].sum() for by_start in capitals]
    np.testing.assert_allclose(monitor.evidence, expected, rtol=1e-6)
    assert monitor.alarm_at == np.argmax(np.array(expected) >= 20) > 40
    assert monitor.change_at == capitals[monitor.alarm_at].max(axis=1).argmax()


NULLS = {
    "continuous": lambda rng, size: rng.normal(size=size),
    "three values": lambda rng, size: rng.integers(3, size=size),
    "nearly always 0": lambda rng, size: 1.0 * (rng.random(size) < 0.002),
}


def false_alarms(draw, n_streams, **options):
    """With 30 nulls, and one seed for every stream."""
    sounded = []
    for stream in range(n_streams):
        rng = np.random.default_rng(stream)
        monitor = watch(draw(rng, 30), horizon=10**4, rule="each-row", rng=0, **options)
        sounded.append(monitor.update(draw(rng, 10_000)).alarm)
    return np.array(sounded, float)


@pytest.mark.parametrize("draw", NULLS.values(), ids=NULLS)
def test_the_alarm_holds_its_bound(draw):
    assert is_within(false_alarms(draw, 300), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "expected"), [(1, True), (1.5, False)])
def test_it_is_held_by_a_bet_that_nearly_reaches_it_but_not_at_a_higher_level(factor, expected):
    """Small stakes overshoot the limit little, and lose slowly, so most of Ville's bound is used."""
    timid = ecot.Bet(name="timid", factors=lambda p: 1 + 0.1 * (1 - 2 * p), why="")
    assert is_within(false_alarms(NULLS["three values"], 600, bet=timid, false_alarm=factor * 0.3), 0.3) == expected


def test_no_seed_raises_an_alarm_on_scores_that_never_vary_and_a_later_change_is_seen():
    monitors = [watch(np.zeros(30), false_alarm=0.5, rng=seed) for seed in range(40)]
    assert not any(monitor.update(np.zeros(5000)).alarm for monitor in monitors)
    assert all(monitor.update(np.ones(10)).alarm for monitor in monitors)


@pytest.mark.parametrize(("share", "shift", "most"), [(1, 1, 30), (0.1, 4, 70)])
def test_the_median_delay_and_the_estimate_of_the_start(share, shift, most):
    delays, errors = [], []
    for seed in range(200):
        quiet = np.random.default_rng([1, seed]).normal(size=2400)
        monitor = watch(quiet[:400], rng=0)
        if not monitor.update(quiet[400:]).alarm:
            monitor.update(mixed_stream(seed, 2000, share, shift)[0])
            delays.append(monitor.alarm_at - 1999)
            errors.append(abs(monitor.change_at - 2000))
    assert np.median(delays) <= most and np.median(errors) <= most / 4
    assert "To start afresh" in repr(monitor)


def test_only_the_two_sided_bet_sees_scores_fall():
    rng = np.random.default_rng(0)
    null, stream = rng.normal(size=400), rng.normal(-2, size=100)
    assert [watch(null, bet=bet, rng=0).update(stream).alarm for bet in ("power", "two-sided")] == [False, True]
