"""The statistics of the standings, on made-up results whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ecot_framework.report import standings_words
from ecot_framework.report.standings import ALL, GUIDING, HELD_OUT, Roles, mean_over_sets, standings_of

SETS = ["a", "b", "c", "d"]


def standings(fdps, powers=None, own=("mine",)):
    """Each method has an array by data set and replicate."""
    rows = [
        {
            "method": method,
            "dataset": SETS[s],
            "replicate": r,
            "fdp": fdp,
            "power": powers[method][s, r] if powers else 0,
        }
        for method, values in fdps.items()
        for (s, r), fdp in np.ndenumerate(values)
    ]
    replicates = pd.DataFrame(rows).assign(non_null=0, rejections=40)
    by_cell = replicates.groupby(["dataset", "method", "non_null"], sort=False)
    summary = by_cell["fdp"].agg(fdr="mean", fdr_se="sem", replicates="count")
    summary = summary.assign(alpha=0.1, power=by_cell["power"].mean()).reset_index()
    return standings_of(summary, replicates, Roles(own=own, held_out=SETS[:2]))


def test_the_interval_over_sets_is_welchs():
    first, second = np.random.default_rng(0).normal(size=(2, 12)) * [[1], [3]]
    values = pd.concat({"a": pd.Series(first), "b": pd.Series(second)}, names=["dataset", "replicate"])
    estimate, welch = mean_over_sets(values), stats.ttest_ind(first, -second, equal_var=False)
    assert estimate.mean / estimate.standard_error == pytest.approx(welch.statistic)
    assert estimate.count - 1 == round(welch.df)


@pytest.mark.parametrize(
    ("rates", "least", "most"), [([0.1] * 4, 0, 0.03), ([0.15] * 4, 0.97, 1), ([0.02, 0.02, 0.02, 0.2], 0.97, 1)]
)
def test_a_rate_at_its_bound_is_seldom_refused_and_one_above_it_is_even_on_a_single_set(rates, least, most):
    rng = np.random.default_rng(0)
    fdps = {str(k): rng.binomial(40, np.array(rates)[:, None], (4, 20)) / 40 for k in range(150)}
    powers = {method: np.clip(0.4 + fdp, 0, 1) for method, fdp in fdps.items()}  # Luck then picks the strong sets.
    assert least <= np.mean([bool(verdict.above) for verdict in standings(fdps, powers).verdicts.values()]) <= most


def test_ranks_gains_and_words():
    luck, noise = np.random.default_rng(0).normal(size=(2, 4, 20)) * [[[0.1]], [[0.01]]]
    noise -= noise.mean()
    base, valid = 0.5 + luck, np.full((4, 20), 0.05)
    powers = {
        "mine": base,
        "cheat": base + 0.4,
        "a little better": base + 0.01 + noise,
        "alike": base + noise - 1e-4,
        "uneven": base + np.array([[0.1], [0.05], [-0.3], [-0.2]]),
    }
    found = standings({**dict.fromkeys(powers, valid), "cheat": valid + 0.3}, powers, own=("mine", "cheat"))
    (contest,) = found.contests
    assert contest.ranks(ALL).to_dict() == {"a little better": 1, "mine": 2, "alike": 3, "uneven": 4}
    assert (contest.ranks(HELD_OUT)["uneven"], contest.ranks(GUIDING)["uneven"]) == (1, 4)
    assert "cheat" not in contest.mean_ranks().index
    assert found.as_frame().query("method == 'cheat'")["rank"].isna().all()
    ([of_the_rate], [rank, beats, loses, alike, sets]) = [
        [" ".join(sentence.split()) for sentence in each] for each in standings_words.paragraphs(found, "mine")
    ]
    assert "FDR held" in of_the_rate and "rank is 2 of 4" in rank
    assert beats.startswith("It beats: uneven +0.087") or beats.startswith("It beats: uneven +0.088")
    assert loses.startswith("It loses to: a little better -0.010") and alike.startswith("It cannot be told from: alike")
    assert "worst on a (-0.10), b (-0.05)" in sets
    ([refused],) = standings_words.paragraphs(found, "cheat")
    assert "did NOT hold, so it gets no rank: it was 0.350" in refused


def test_a_rate_just_above_its_bound_is_not_said_to_hold():
    fdp = np.tile([0.0, 0.21], (4, 10))
    assert "above the bound of 0.1, but not significantly" in standings_words.as_text(standings({"mine": fdp}))
    power = np.repeat([[0.9], [0], [0], [0]], 20, axis=1)
    said = " ".join(standings_words.as_text(standings({"mine": fdp * (power > 0)}, {"mine": power})).split())
    assert "0.105 where its power is at least 0.5. That is above the bound" in said
