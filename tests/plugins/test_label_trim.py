import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import ecot_framework as ecot
from ecot_framework.cli import main
from tests.validity.simulation import is_within

highest = ecot.score(symmetry="fixed", name="highest")(lambda view, rng: lambda x: x[:, 0])


def contaminated(seed):
    """400 nulls, of which the first 20 are outliers; and 200 test rows, of which the first 40 are."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=200) + 4 * (np.arange(200) < 40), rng.normal(size=400) + 4 * (np.arange(400) < 20)


def truthful(suspects):
    return [number < 20 for number in suspects]


def trimmed(seed=0, label_trim=truthful, alpha=0.05, side=None, **options):
    method = ecot.method(highest, label_trim=label_trim, **options)
    return ecot.conformal_test(*contaminated(seed), method=method, error_rate="fpr", alpha=alpha, side=side, rng=0)


def test_it_asks_about_the_top_nulls_and_equals_a_test_without_the_confirmed_ones():
    asked = []
    result = trimmed(label_trim=lambda suspects: asked.extend(suspects) or truthful(suspects), label_budget=12)
    test, null = contaminated(0)
    assert asked == np.argsort(-null)[:12].tolist()
    kept = np.delete(null, [number for number in asked if number < 20])
    assert np.array_equal(result.p_values, ecot.from_scores(test, kept).p_values)


def test_the_answers_may_be_side_data():
    side = {"checked": {"null": np.arange(400) < 20}}
    assert np.array_equal(trimmed(label_trim="checked", side=side).p_values, trimmed().p_values)


@pytest.mark.parametrize(("factor", "expected"), [(1, True), (1.5, False)])
def test_the_false_positive_rate_is_held_among_outliers_but_not_at_a_higher_level(factor, expected):
    shares = [trimmed(seed, alpha=factor * 0.05).rejected[40:].mean() for seed in range(60)]
    assert is_within(shares, 0.05 * 401 / 381) == expected


def test_power_returns():
    plain = [ecot.from_scores(*contaminated(seed), error_rate="fpr", alpha=0.03).rejected for seed in range(10)]
    mended = [trimmed(seed, alpha=0.03).rejected for seed in range(10)]
    assert np.mean(plain, axis=0)[:40].mean() < 0.7 and np.mean(mended, axis=0)[:40].mean() > 0.9


def test_outliers_that_score_like_nulls_raise_the_rate_but_not_past_the_bound():
    """Each draw's rate over a grid of normal scores. A tenth of the 500 known nulls are outliers, shifted by 0.25."""

    def rate(seed):
        null = np.random.default_rng(seed).normal(size=500) + 0.25 * (np.arange(500) < 50)
        method = ecot.method(highest, label_trim=lambda suspects: [number < 50 for number in suspects])
        grid = norm.ppf((np.arange(4000) + 0.5) / 4000)
        return ecot.conformal_test(grid, null, method=method, rng=0).rejected.mean()

    rates = list(map(rate, range(200)))
    assert is_within(rates, 0.1 * 501 / 451) and not is_within(rates, 0.1 + 1 / 451)


def test_the_plan_gives_no_number_that_depends_on_the_unknown_outliers():
    result = trimmed()
    assert result.plan.bound is None and result.plan.promise.startswith("FPR <= alpha (n + 1)/(n0 + 1), where an unk")
    assert result.e_values is None and result.why_no_bound and result.global_p_value is None
    with pytest.raises(ecot.InputError, match='error_rate="fpr" alone'):
        ecot.conformal_test(*contaminated(0), method=ecot.method(highest, label_trim=truthful), error_rate="fdr")
    with pytest.warns(ecot.EcotWarning, match="label_budget=30 was cut to 20"):
        assert trimmed(label_budget=30).details["nulls checked"] == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label_trim": lambda suspects: [True]}, "needs an answer for each"),
        ({"label_trim": lambda suspects: ["maybe"] * len(suspects)}, "needs an answer for each"),
        ({"label_trim": lambda suspects: 1 / 0}, "raised ZeroDivisionError"),
        ({"label_trim": 3}, "must be a function"),
        ({"label_budget": 0}, "whole number of at least 1"),
        ({"repeats": 2}, "repeats"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ecot.InputError, match=message):
        trimmed(**options)


def test_the_command_writes_the_suspects_and_reads_the_answers_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in zip(("test", "null"), contaminated(0), strict=True):
        pd.DataFrame({"name": [f"={name}{k}" for k in range(len(values))], "x": values}).to_csv(name, index=False)
    flags = [
        "run",
        "--test",
        "test",
        "--null",
        "null",
        "--id",
        "name",
        "--error-rate",
        "fpr",
        "--alpha",
        "0.05",
        "--label-trim",
        "check.csv",
        "--json",
    ]
    flags += ["--method", "fullnd", "--set", "learner=kde"]

    def ecot_run():
        return CliRunner().invoke(main, flags, catch_exceptions=False)

    before = json.loads(ecot_run().stdout)
    listed = pd.read_csv("check.csv")
    assert len(listed) == 20 and listed["is_outlier"].isna().all()
    assert not listed["name"].str.startswith("=").any()
    listed.assign(is_outlier=1 * (listed["null_row"] <= 20)).to_csv("check.csv", index=False)
    after = json.loads(ecot_run().stdout)
    assert after["seed"] == before["seed"]
    assert len(after["details"]["outliers left out"]) == (listed["null_row"] <= 20).sum() > 5
    assert after["n_rejected"] > before["n_rejected"]

    listed.assign(is_outlier="perhaps").to_csv("check.csv", index=False)
    assert "write 1, 0 or nothing" in ecot_run().output
    assert (pd.read_csv("check.csv")["is_outlier"] == "perhaps").all()
