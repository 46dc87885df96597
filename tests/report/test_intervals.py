"""With few replicates, what a comparison draws and what it flags follow Student's t, and not the normal quantile."""

import numpy as np
import pytest
from scipy import stats

import ecot_framework as ecot
from ecot_framework.harness.record import CellRecord, StudyRecord
from ecot_framework.harness.store import Outcome, open_store
from ecot_framework.report import figures

# The FDP and the power of each replicate. The second method has lost one of them.
OUTCOMES = {
    "first": {"fdp": [0.2, 0.3, 0.4, 0.25], "power": [0.7, 0.8, 0.9, 0.6]},
    "second": {"fdp": [0.2, 0.3, 0.4], "power": [0.68, 0.7, 0.7]},
}


@pytest.fixture
def comparison(tmp_path):
    cells = tuple(CellRecord(dataset="d", method=name, point={}, key=name, draws=0, alpha=0.1) for name in OUTCOMES)
    record = StudyRecord(cells=cells, replicates=4, axes=(), title="", seed=0, versions={})
    with open_store(tmp_path / "results.sqlite") as store:
        store.set_record(record.as_json())
        for name, outcomes in OUTCOMES.items():
            for replicate, (fdp, power) in enumerate(zip(outcomes["fdp"], outcomes["power"], strict=True)):
                store.add(name, replicate, Outcome(rejections=10, fdp=fdp, power=power, seconds=1.0))
    return ecot.load_comparison(tmp_path)


def t_interval(values):
    return tuple(stats.ttest_1samp(values, 0).confidence_interval(0.95))


def assert_bars_are_t_intervals(ax, column):
    for bars, outcomes in zip(ax.containers, OUTCOMES.values(), strict=True):
        _, _, (lines,) = bars
        (((_, low), (_, high)),) = lines.get_segments()
        assert (low, high) == pytest.approx(t_interval(outcomes[column]))


def test_error_bars_are_t_intervals_from_each_methods_number_of_replicates(comparison):
    above, below = comparison.figure().axes
    assert_bars_are_t_intervals(above, "fdp")
    assert_bars_are_t_intervals(below, "power")
    assert above.get_ylim()[1] > t_interval(OUTCOMES["second"]["fdp"])[1]
    (against_time,) = figures.against_time(comparison.summary, list(OUTCOMES)).axes
    assert_bars_are_t_intervals(against_time, "power")


def test_gains_flags_and_standings_use_t(comparison):
    second = comparison.summary.iloc[1]
    gains = np.subtract(OUTCOMES["second"]["power"], OUTCOMES["first"]["power"][:3])
    assert (second["gain_low"], second["gain_high"]) == pytest.approx(t_interval(gains))
    # By the normal quantiles, this method's FDR would be flagged, and its power would be worse than the best.
    assert second["fdr"] - stats.norm.ppf(0.99) * second["fdr_se"] > 0.1
    assert gains.mean() + stats.norm.ppf(0.95) * stats.sem(gains) < 0
    assert (second["flags"], second["standing"]) == ("", "not significantly worse")


def test_with_no_grid_the_methods_are_named_along_the_axis(comparison):
    above, below = comparison.figure().axes
    assert (above.get_ylabel(), below.get_ylabel(), below.get_xlabel()) == ("FDR", "power", "method")
    assert [label.get_text() for label in below.get_xticklabels()] == list(OUTCOMES)
