"""Rows that are exchangeable only within groups."""

import itertools
import json
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import ecot_framework as ecot
from ecot_framework.calibration.ranks import Groups, Weights
from ecot_framework.cli import main
from ecot_plugins.datasets.simulations import sites
from tests import oracle
from tests.support import ALPHAS, column, holds, rates, run

# A row is its value, its group and its weight.
ROWS = st.tuples(st.integers(0, 7), st.integers(0, 2), st.integers(1, 3))


def plain(score, calibration, test, alpha, weight=lambda row: 1):
    """p-values, sizes and e-values from the definition, for a calibration-symmetric score."""
    p_values, sizes, e_values = [], [], []
    for j, own in enumerate(test):
        function = score(calibration, own, test[:j] + test[j + 1 :])

        def share(row, extra, function=function):
            bag = [other for other in calibration if other[1] == extra[1]] + [extra]
            return Fraction(sum(weight(o) for o in bag if function(o) >= function(row)), sum(map(weight, bag)))

        modified = [0 if k == j else share(row, own if row[1] == own[1] else row) for k, row in enumerate(test)]
        p_values.append(share(own, own))
        sizes.append(sum(oracle.bh(modified, alpha)))
        steps = [share(row, own) for row in [*calibration, own] if row[1] == own[1]]
        reached = max((step for step in steps if step <= alpha * sizes[-1] / len(test)), default=min(steps))
        e_values.append((p_values[-1] <= reached) / reached)
    return p_values, sizes, e_values


def floats(values):
    return np.array(values, float)


@pytest.mark.parametrize("kind", ["shared", "per-row", "weighted"])
@settings(max_examples=250)
@given(
    st.lists(ROWS, min_size=1, max_size=25), st.lists(ROWS, min_size=1, max_size=14), ALPHAS | st.just(Fraction(1, 5))
)
def test_ranks_equal_their_definition(kind, calibration, test, alpha):
    tables = np.array(calibration), np.array(test)
    weights = Weights(*(1.0 * own[:, 2] for own in tables)) if kind == "weighted" else None
    scores = ecot.SharedScores(tables[0][:, 0], tables[1][:, 0])
    if kind == "per-row":
        scores = ecot.RowScores(lambda j: ecot.RowScore.of(1.0 * tables[0][:, 0], 1.0 * tables[1][:, 0], j), len(test))
    levels = ecot.Level((alpha,), everyone=True), ecot.Level((alpha,), thresholds=True)
    ranks = scores.answer(ecot.RankQuery(alpha, levels, weights, Groups(*(own[:, 1] for own in tables))))
    weight = (lambda row: row[2]) if weights else (lambda row: 1)
    p_values, sizes, e_values = plain(lambda *_: lambda row: row[0], calibration, test, alpha, weight)
    np.testing.assert_allclose(ranks.tail / ranks.total, floats(p_values), rtol=1e-13)
    assert ranks.sizes[0].tolist() == sizes
    np.testing.assert_allclose(ranks.total / ranks.thresholds, floats(e_values), rtol=1e-13)


def by_side(calibration, test):
    return {"null": [row[1] for row in calibration], "test": [row[1] for row in test]}


@ecot.score(symmetry="calibration")
def refitted(view, rng):
    return lambda x: (x[:, 0] + view.pool.sum() + view.groups().sum()) % 5


@ecot.score(symmetry="calibration", fit_once="joint")
def ratio(view, rng):
    return ecot.RankRatio(lambda x: -x[:, 0], lambda x: x[:, 0] % 2 + 1)


RAW = {
    refitted: lambda c, x, u: lambda row: (row[0] + sum(o[0] + o[1] for o in [*c, x])) % 5,
    ratio: lambda c, x, u: (
        lambda row: Fraction(row[0] % 2 + 1, max(sum(row[0] >= o[0] for o in [*c, x]), Fraction(1, 99)))
    ),
}


@pytest.mark.parametrize("reduction", [None, "swap", "permutation"])
@pytest.mark.parametrize("method", list(RAW), ids=str)
@settings(max_examples=25)
@given(st.lists(ROWS, min_size=0, max_size=3), st.lists(ROWS, min_size=1, max_size=3), ALPHAS)
def test_every_reduction_swaps_within_the_group(method, reduction, calibration, test, alpha):
    calibration = [*calibration, (1, 0, 1), (2, 1, 1), (3, 2, 1)]
    p_values, _, e_values = plain(RAW[method], calibration, test, alpha)
    rows = column([row[0] for row in test]), column([row[0] for row in calibration])
    result = ecot.conformal_test(
        *rows, method=method, groups=by_side(calibration, test), alpha=alpha, reduction=reduction
    )
    np.testing.assert_allclose(result.p_values, floats(p_values))
    np.testing.assert_allclose(result.e_values, floats(e_values))


@settings(max_examples=25)
@given(st.lists(ROWS, min_size=3, max_size=6), st.lists(ROWS, min_size=1, max_size=4), ALPHAS)
def test_after_a_selection_the_mean_e_value_over_a_bag_is_1(labelled, others, alpha):
    """That holds only if the choice of candidate, and |R_j|, are the same whichever row of the bag is tested."""
    first = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: x[:, 0])
    method = ecot.method(
        "ecot-as", candidates=[first, ratio, ecot.score(symmetry="joint")(lambda v, r: v.pool[:, 0] % 3)]
    )
    e_values = []
    for i in (i for i, row in enumerate(labelled) if row[1] == labelled[0][1]):
        calibration, test = labelled[:i] + labelled[i + 1 :], [labelled[i], *others]
        rows = column([row[0] for row in test]), column([row[0] for row in calibration])
        e_values.append(
            ecot.conformal_test(*rows, method=method, groups=by_side(calibration, test), alpha=alpha).e_values[0]
        )
    assert np.mean(e_values) == pytest.approx(1)


def draws(count):
    return [sites(np.random.default_rng(seed), 200, 30, 45, 15) for seed in range(count)]


def measure(method, own, **options):
    found = [
        run(draw, method, alpha=0.2, rng=k, groups=draw.groups, n_jobs=1, **options).rejected
        for k, draw in enumerate(own)
    ]
    return rates(found, [draw.truth for draw in own])


BI = ecot.method("cp-bi", learner="ridge", train=0.3)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (BI, {}),
        (BI, {"tester": "e-bh-boosted"}),
        (BI, {"weights": lambda x: np.ones(len(x))}),
        (ecot.method(BI, repeats=2, train=0.1), {}),
        (ecot.method("ecot-as", learner="ridge"), {}),
        (ecot.method("jackknife", learner="ridge"), {}),
        ("auto", {}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else str(value),
)
def test_the_fdr_is_held_where_the_groups_shares_differ(method, options):
    measured = measure(method, draws(40), **options)
    assert holds(measured, 0.2)
    assert measured[2] > 0.15


def test_without_the_groups_the_same_test_fails():
    own = draws(100)
    found = [run(draw, BI, alpha=0.2, rng=k).rejected for k, draw in enumerate(own)]
    assert not holds(rates(found, [draw.truth for draw in own]), 0.2)


def tables(draw):
    names = np.array(["Leeds", "York", "Hull"])
    return [
        pd.DataFrame(getattr(draw, side)).assign(site=names[draw.groups[side]]) for side in ("test", "null", "non_null")
    ]


def test_a_column_of_groups_has_one_encoding_and_is_reported():
    (draw,) = draws(1)
    test, null, non_null = tables(draw)
    labels = {"test": test["site"].tolist(), "null": null["site"], "non_null": non_null["site"].astype("category")}
    expected = run(draw, BI, groups=labels, alpha=0.2)
    with pytest.warns(ecot.EcotWarning, match="The groups: one category was made of"):
        shouted = test.assign(site=test["site"].str.upper())
        result = ecot.conformal_test(shouted, null, non_null, method=BI, groups="site", alpha=0.2, rng=0)
    assert result.p_values.tolist() == expected.p_values.tolist()
    assert result.groups.tolist() == result.to_frame()["group"].tolist() == test["site"].tolist()
    assert result.by_group()["rejected"].to_dict() == pd.Series(result.rejected).groupby(test["site"]).sum().to_dict()
    assert "in Hull" in repr(result)
    assert "within each group" in result.plan.explain()


def test_a_group_with_too_few_nulls():
    with pytest.warns(ecot.EcotWarning, match=r"Too few nulls calibrate in the group 2 \(1\), 3 \(0\)"):
        result = ecot.from_scores([99] * 3, range(40), test_groups=[1.0, 2.0, 3.0], calibration_groups=[1] * 39 + [2])
    assert result.p_values.tolist() == [1 / 40, 1 / 2, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "site"}, "no DataFrame"),
        ({"groups": [0, 1]}, "a column's name, or a dict"),
        ({"groups": {"test": [0] * 60}}, "must have the keys"),
        ({"groups": {"test": [0] * 59, "null": [0] * 200}}, "59 test groups for 60 test rows"),
        ({"groups": {"test": [0] * 59 + [None], "null": [0] * 200}}, "test groups are missing at row 59"),
        ({"method": "label-integrated", "groups": {"test": [0] * 60, "null": [0] * 200}}, "Add their groups"),
        ({"method": ecot.method(BI, null_proportion="storey")}, "does not combine with groups"),
        ({"method": "acs"}, "masking: it has no proof for rows in groups"),
    ],
)
def test_bad_groups_and_combinations_with_no_proof(options, message):
    (draw,) = draws(1)
    with pytest.raises(ecot.InputError, match=message):
        run(draw, **{"method": BI, "groups": draw.groups, **options})


def test_a_calibrator_that_does_not_know_groups_is_passed_over():
    blind = ecot.Calibrator(
        name="blind", reduction="joint", symmetries=["fixed"], fits=lambda task: 0, run=None, why=""
    )
    with ecot.register(blind):
        plan = ecot.explain(BI, null=100, non_null=10, test=10, groups=2)
    assert (plan.calibrator, plan.ruled_out["calibrator blind"]) == ("joint", "it has no proof for rows in groups")


def test_the_command_the_estimator_and_the_harness(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test, null, non_null = sides = tables(draws(1)[0])
    for name, side in zip(("test", "null", "non-null"), sides, strict=True):
        side.rename(columns="x{}".format).to_csv(name, index=False)
    files = itertools.chain(*((f"--{name}", name) for name in ("test", "null", "non-null")))
    arguments = ["run", *files, "--group", "xsite", "--alpha", "0.2", "--seed", "0", "--json"]
    found = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)
    assert found["p_values"] == ecot.conformal_test(*sides, groups="site", alpha=0.2, rng=0).p_values.tolist()
    assert sum(group["rejected"] for group in found["groups"]) == found["n_rejected"] > 0
    detector = ecot.ConformalDetector(ecot.method(BI, groups="site"), random_state=0)
    assert detector.fit(pd.concat([null, non_null]), [0] * 200 + [1] * 30).test(test).plan.grouped
    summary = ecot.compare([BI, ecot.method(BI, groups=False)], "sites", replicates=8, n_jobs=1).summary
    assert summary["flags"].tolist() == ["", "FDR above alpha"]
