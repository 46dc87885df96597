import gc
import weakref

import numpy as np
import pytest

import ecot_framework as ecot
from tests.audit.making import Learning
from tests.audit.making import a_bet as bet

NULL = np.random.default_rng(0).normal(size=200)


def rule(decide, **declared):
    return ecot.OnlineRule(name="mine", start=lambda alpha, horizon, n: lambda p: decide(p, alpha), why="", **declared)


@pytest.mark.parametrize(
    ("plugin", "failure"),
    [
        (bet(lambda p: 1 + 4 * (0.5 - p)), "negative"),
        (bet(lambda p: (1 - p) / (1 - p).mean()), "other factors when the p-values come one by one"),
        (rule(lambda p, alpha: ecot.bh(p, alpha)), "differently when the rows come one by one"),
        (rule(lambda p, alpha: p), "must return True or False"),
        (rule(lambda p, alpha: p < 0, needs="independence"), "It needs independence"),
    ],
)
def test_a_faulty_one_fails(plugin, failure):
    audit = ecot.check(plugin, replicates=200)
    assert failure in " ".join(map(str, audit.failures))


def test_registered_ones_are_found_by_name_and_each_stream_gets_its_own_state():
    with ecot.register(rule(lambda p, alpha: p <= alpha / 2, controls="fpr"), bet(Learning)):
        monitors = [ecot.Monitor.from_scores(NULL, rule="mine", bet="my-bet", rng=0) for _ in range(2)]
        assert ecot.check("my-bet").ok and ecot.check("rule:mine", replicates=50).ok
    news = [monitor.update(NULL - 3) for monitor in monitors]
    assert news[0].alarm and monitors[0].alarm_at == monitors[1].alarm_at
    assert "FPR <= 0.1" in monitors[0].plan.promise


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bet": bet(lambda p: -p)}, "negative or NaN"),
        ({"bet": bet(lambda p: p[:1])}, "gave the shape"),
        ({"bet": bet(lambda p: {}[0])}, "raised KeyError"),
        ({"rule": rule(lambda p, alpha: ([5], [5]))}, "before it came"),
        ({"rule": rule(lambda p, alpha: ([0, 0], [1, 1]) if len(p) == 2 else ([0], [0]))}, "reported a row twice"),
    ],
)
def test_a_plugin_that_breaks_its_contract_stops_the_monitor(options, message):
    monitor = ecot.Monitor.from_scores(NULL, **options)
    for _ in range(2):
        with pytest.raises(ecot.PluginError, match=message):
            monitor.update([0.0, 1.0])


def test_a_warning_does_not_keep_its_monitor_in_memory():
    gc.disable()
    try:
        with pytest.warns(ecot.EcotWarning):
            monitor = weakref.ref(ecot.Monitor.from_scores(np.arange(999.0), rng=0))
        assert monitor() is None
    finally:
        gc.enable()
