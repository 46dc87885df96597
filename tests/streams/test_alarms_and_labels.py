"""An alarm that sounds again, a bet on the fixed calibration set, and labels that come later."""

import pickle

import attrs
import numpy as np
import pytest

import ecot_framework as ecot
from tests.test_gallery import from_the_gallery
from tests.validity.simulation import is_within

pytestmark = pytest.mark.filterwarnings("ignore::ecot_framework.EcotWarning")
watch = ecot.Monitor.from_scores
NULL = np.random.default_rng(0).normal(size=500)
CONDITIONAL, FEEDBACK = from_the_gallery("conditional_martingale"), from_the_gallery("feedback_lond")


def recording(seen, **declared):
    def factors(p_values, *size):
        seen.extend(p_values)
        return np.column_stack([0.5 / np.sqrt(p_values), 1.5 - p_values])

    return ecot.Bet(name="recording", factors=factors, why="", **declared)


def with_bursts():
    stream = np.random.default_rng(1).normal(size=6000)
    stream[2000:2030] += 4
    stream[5000:5030] += 4
    return stream


def test_the_alarms_are_those_of_the_definition():
    monitor = watch(NULL, bet=recording(seen := []), alarm_every=200, rng=0)
    monitor.update(with_bursts())
    capital, expected, evidence = np.zeros(2), [], []
    for row, p_value in enumerate(seen):
        capital = (1 + capital) * [0.5 / np.sqrt(p_value), 1.5 - p_value]
        evidence.append(capital.mean())
        if capital.mean() >= 200:
            capital, expected = np.zeros(2), [*expected, row]
    assert monitor.alarms.tolist() == expected and len(expected) > 10
    np.testing.assert_allclose(monitor.evidence, evidence, rtol=1e-6)


def test_each_burst_raises_it_however_the_stream_is_cut():
    whole, cut, once = (watch(NULL, rng=0, alarm_every=every) for every in (10**6, 10**6, None))
    whole.update(stream := with_bursts()), once.update(stream)
    sounded = []
    for part in np.array_split(stream, 1200):
        if cut.update(part).alarm:
            sounded.append(cut.alarm_at)
    assert np.array_equal(pickle.loads(pickle.dumps(cut)).alarms, whole.alarms) and set(sounded) <= set(whole.alarms)
    assert set(whole.alarms // 100) == {20, 50} and whole.alarm_at == whole.alarms[-1] and whole.change_at > 4900
    assert once.alarms.tolist() == [once.alarm_at] and watch(NULL).alarms.tolist() == []
    assert "times, last at row" in repr(whole) and "one false alarm in 1,000,000 rows" in whole.plan.promise
    assert "ever sounds" not in whole.plan.explain() and len(whole.plot()) == 2


def test_false_alarms_come_at_most_once_in_so_many_rows_and_not_at_a_higher_rate():
    gentle = ecot.Bet(name="gentle", factors=lambda p: 1.1 - 0.2 * p, why="")  # It hardly overshoots the limit.

    def share_of_allowance(seed, every, bet):
        rng = np.random.default_rng(seed)
        monitor = watch(rng.normal(size=20), alarm_every=every, bet=bet, rng=seed)
        monitor.update(rng.normal(size=3000))
        return len(monitor.alarms) / 3000

    for bet in ("power", "two-sided", gentle):
        assert is_within([share_of_allowance(seed, 150, bet) for seed in range(100)], 1 / 150)
    assert not is_within([share_of_allowance(seed, 100, gentle) for seed in range(100)], 1 / 150)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alarm_every": 0}, "alarm_every must be a whole number"),
        ({"alarm_every": 2.5}, "alarm_every must be a whole number"),
        ({"alarm_every": True}, "alarm_every must be a whole number"),
        ({"alarm_every": 100, "false_alarm": 0.01}, "Give one of the two"),
        ({"bet": CONDITIONAL.conditional, "false_alarm": 0.01}, "takes 0.01 from false_alarm"),
    ],
)
def test_what_cannot_hold_is_refused(options, message):
    with pytest.raises(ecot.InputError, match=message):
        watch(NULL, **options)


def test_a_bet_on_fixed_calibration_gets_the_ranks_among_the_nulls_alone():
    null, stream = NULL.round(1), with_bursts().round(1)
    monitor = watch(null, bet=recording(seen := [], needs="fixed-calibration", excess=0.01), rng=0)
    for part in np.array_split(stream, 7):
        monitor.update(part)
    above = (null > stream[:, None]).sum(axis=1) / 501
    assert (above < seen).all() and (seen < monitor.p_values).all()
    assert monitor.plan.alarm_limit == pytest.approx(25) and "also independent" in monitor.plan.explain()
    assert "all but a share 0.01" in watch(null, bet=CONDITIONAL.conditional, alarm_every=99).plan.promise


@pytest.mark.parametrize("declared", [{"needs": "ranks"}, {"excess": 0.1}, {"needs": "fixed-calibration", "excess": 1}])
def test_a_bet_that_declares_nonsense_is_refused(declared):
    with pytest.raises(ecot.PluginError):
        recording([], **declared)


def test_the_conditional_bet_holds_where_one_without_an_allowance_fails():
    def sounded(bet, seed):
        rng = np.random.default_rng(seed)
        return 1.0 * watch(rng.normal(size=50), bet=bet, rng=seed).update(rng.normal(size=20_000)).alarm

    naive = attrs.evolve(CONDITIONAL.conditional, factors=lambda p, n: 1 + CONDITIONAL.STAKES * (0.5 - p[:, None]))
    assert is_within([sounded(CONDITIONAL.conditional, seed) for seed in range(200)], 0.05)
    assert not is_within([sounded(naive, seed) for seed in range(200)], 0.05)


def listening(heard):
    class Rule(FEEDBACK.FeedbackLond):
        def reveal(self, rows, is_non_null):
            heard.append((rows.tolist(), is_non_null.tolist()))

    return attrs.evolve(FEEDBACK.feedback_lond, start=Rule)


def test_a_rule_gets_each_label_of_its_window_once():
    monitor = watch(NULL, horizon=10, rule=listening(heard := []))
    monitor.update(np.zeros(15))
    monitor.reveal([3, 12, 11, 12], [1, 1, 0, 1])
    monitor.reveal(12, True), monitor.reveal([], []), monitor.reveal(np.array([14, 11]), False)
    with pytest.raises(ecot.InputError, match="Row 12 is called both"):
        monitor.reveal([13, 12], False)
    monitor.reveal(13, 1)
    assert heard == [([2, 1], [True, False]), ([4], [False]), ([3], [True])]
    assert "labels that are revealed are right" in " ".join(monitor.plan.explain().split())


@pytest.mark.parametrize(
    ("rows", "labels", "message"),
    [
        ([5], True, "Row 5 has not come"),
        (-1, True, "Row -1 has not come"),
        ([True, False], True, "must be positions"),
        ([0.5], True, "must be positions"),
        ([0, 1], [True], "for each of the 2 rows"),
        ([0, 1], [1, np.nan], "for each of the 2 rows"),
        ([0, 1], ["yes", "no"], "for each of the 2 rows"),
        (0, None, "True or False"),
    ],
)
def test_bad_labels_are_refused(rows, labels, message):
    monitor = watch(NULL)
    monitor.update(np.zeros(5))
    with pytest.raises(ecot.InputError, match=message):
        monitor.reveal(rows, labels)


def test_a_rule_that_declares_labels_must_take_them():
    with pytest.raises(ecot.PluginError, match="takes labels"):
        watch(NULL, rule=attrs.evolve(FEEDBACK.feedback_lond, start=lambda *_: lambda p: p < 0))


def test_lond_with_feedback_holds_its_fdr_and_not_at_a_higher_level():
    def loss(seed, alpha):
        rng, truth = np.random.default_rng(seed), np.arange(60) < 40
        monitor = watch(rng.normal(size=4999), horizon=60, alpha=alpha, rule=FEEDBACK.feedback_lond)
        monitor.reveal(monitor.update(np.full(40, 9.0)).found, True)
        monitor.update(rng.normal(size=20))
        return (monitor.rejected & ~truth).sum() / monitor.rejected.sum()

    assert is_within([loss(seed, 0.1) for seed in range(200)], 0.1)
    assert not is_within([loss(seed, 0.15) for seed in range(200)], 0.1)
