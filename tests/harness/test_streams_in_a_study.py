"""`compare` runs methods as monitors."""

import attrs
import numpy as np
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from tests.support import gaussian

FIRST = ecot.score(symmetry="fixed", name="first")(lambda view, rng: lambda x: x[:, 0])
SHIFTED = ecot.Dataset(
    "shifted", lambda rng, *counts: gaussian(rng, *counts), sizes={"null": 1000, "test": 600, "share": 0.1}
)


def compare(methods, **options):
    return ecot.compare(methods, [SHIFTED], **{"replicates": 20, "n_jobs": 1, **options})


def test_each_rule_is_judged_by_its_own_rate_beside_a_batch_test(tmp_path):
    rules = [{"name": FIRST, "horizon": 50, "rule": rule} for rule in ("online-bh", "online-bonferroni", "each-row")]
    comparison = compare([FIRST, *rules], out=tmp_path)
    summary = comparison.summary
    assert summary["method"][1] == "first(horizon=50, rule=online-bh)"
    assert summary["rate_name"].tolist() == ["FDR", "FDR", "FWER", "FPR"]
    assert (summary["rate"] < 0.1 + 3 * summary["rate_se"]).all() and summary["fdr"][3] > 0.5
    assert summary["power"][2] < summary["power"][1] < summary["power"][3] and not summary["flags"].any()
    assert np.isnan(summary["delay"][0]) and summary["delay"][1:].between(5, 150).all()
    assert "delay" in repr(comparison) and "delay" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ecot.load_comparison(tmp_path).summary.equals(summary)


def test_the_figures_are_those_of_the_monitor():
    def by_hand(result, truth):
        found, (alarm, *_) = result.monitor.rejected.reshape(3, 200), result.monitor.alarms
        assert not truth[:100].any() and truth[100:].sum() == 60
        return np.mean((found & ~truth.reshape(3, 200)).sum(axis=1) / found.sum(axis=1).clip(1)) + 1000 * (alarm - 99)

    runs = compare([{"name": FIRST, "quiet": 100}], horizon=200, metrics=[by_hand]).replicates.query(
        "false_alarms == 0"
    )
    assert len(runs) > 15 and not runs["missed"].any()
    np.testing.assert_allclose(runs["fdp"] + 1000 * runs["delay"], runs["by_hand"])


def test_a_metric_gets_the_outcome_in_the_order_of_the_stream():
    def with_an_outcome(rng, *counts):
        draw = gaussian(rng, *counts)
        return attrs.evolve(draw, outcome=1.0 * draw.truth)

    def agreement(result, truth, outcome):
        return np.mean(outcome == truth)

    data = attrs.evolve(SHIFTED, draw=with_an_outcome)
    comparison = ecot.compare([FIRST], [data], horizon=200, metrics=[agreement], replicates=2, n_jobs=1)
    assert comparison.summary["agreement"].tolist() == [1]


def test_false_alarms_are_counted_and_the_options_are_axes():
    summary = compare([FIRST], horizon=100, share=0, grid={"alarm_every": [5, 10**9]}).summary
    assert summary["false_alarms"].tolist() == [1, 0] and summary["delay"].isna().all()


def test_what_a_monitor_refuses_fails_with_its_reason():
    with pytest.warns(ecot.EcotWarning, match="failed"):
        errors = compare(["ecot-bi", {"name": FIRST, "quiet": 599}, {"name": FIRST, "rule": "no"}], horizon=9).summary
    for error, words in zip(errors["error"], ("cannot watch a stream", "quiet must be", "online rule"), strict=True):
        assert words in error


def test_an_option_of_that_name_which_a_method_takes_stays_its_own():
    own = ecot.score(symmetry="fixed", name="own")(lambda view, rng, horizon=0: lambda x: x[:, horizon])
    assert "delay" not in compare([{"name": own, "horizon": 1}], replicates=2).summary


def test_the_command_compares_learning_with_the_fixed_score(tmp_path):
    flags = "--dataset mean-shift --method auto --set horizon=400 --set quiet=0 --grid learn=false,true --replicates 2"
    sizes = "--null 900 --non-null 0 --test 800 --share 0.2 --jobs 1"
    done = CliRunner().invoke(main, ["compare", *flags.split(), *sizes.split(), "--out", str(tmp_path)])
    assert done.exit_code == 0, done.output
    fixed, learning = ecot.load_comparison(tmp_path).summary["power"]
    assert learning > fixed
