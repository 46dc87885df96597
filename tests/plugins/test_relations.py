"""The surprise of a cell: its fast forms against plain ones, its symmetry, and the faults that it finds."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ecot_framework as ecot
from ecot_framework.reasons.reason import ColumnOfNulls
from ecot_plugins.auto import surprises
from ecot_plugins.relations import counts, mixture
from tests.support import holds, rates

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def orders(rng, size):
    """Orders with a sum, a product, a span of time, a price for each article and a region for each town."""
    prices, article, town = np.geomspace(2, 200, 60), rng.integers(60, size=size), rng.integers(90, size=size)
    table = pd.DataFrame({"article": [f"A{k}" for k in article], "count": 1 + rng.geometric(0.2, size)})
    table["price"] = (prices[article] * rng.uniform(0.98, 1.02, size)).round(2)
    table["net"] = (table["count"] * table["price"]).round(2)
    table["postage"] = rng.uniform(20, 200, size).round(2)
    table["total"] = (table["net"] + table["postage"]).round(2)
    table["town"], table["region"] = [f"T{k}" for k in town], [f"R{k % 6}" for k in town]
    table["ordered"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(700, size=size), "D")
    table["shipped"] = table["ordered"] + pd.to_timedelta(rng.integers(2, 4, size), "D")
    return table


def priced_anew(rows, price):
    net = (rows["count"] * price).round(2)
    return rows.assign(price=price, net=net, total=net + rows["postage"])


# Each fault, under the column that it spoils.
FAULTS = {
    "total": lambda rows: rows.assign(total=rows["total"] + 60),
    "count": lambda rows: rows.assign(count=2 * rows["count"]),
    "price": lambda rows: priced_anew(rows, 1.6 * rows["price"]),
    "region": lambda rows: rows.assign(region=[f"R{(int(name[1]) + 1) % 6}" for name in rows["region"]]),
    "shipped": lambda rows: rows.assign(shipped=rows["ordered"] - pd.Timedelta(days=5)),
}


def with_a_fault(column, seed=0, n_null=1500, n_test=300, n_spoilt=20):
    """The test rows, of which the first are spoilt; the nulls; and the spoilt rows as they should be."""
    rng = np.random.default_rng(seed)
    test, null = orders(rng, n_test), orders(rng, n_null)
    return pd.concat([FAULTS[column](test[:n_spoilt]), test[n_spoilt:]]), null, test[:n_spoilt]


@pytest.mark.parametrize("method", ["auto", "surprise"])
@pytest.mark.parametrize("column", FAULTS)
def test_each_kind_of_relation_is_learnt(column, method):
    results = [ecot.conformal_test(*with_a_fault(column, seed)[:2], method=method, rng=seed) for seed in range(3)]
    assert np.median([result.rejected[:20].mean() for result in results]) >= 0.8
    assert np.median([result.rejected[20:].sum() for result in results]) <= 5


def test_distances_alone_miss_a_broken_sum():
    test, null, _ = with_a_fault("total")
    assert ecot.conformal_test(test, null, method=ecot.method("auto", without="surprise"), rng=0).rejected.sum() < 5


@pytest.mark.parametrize("column", ["total", "region", "shipped"])
def test_a_reason_gives_the_value_that_the_other_columns_suggest(column):
    test, null, right = with_a_fault(column)
    result = ecot.conformal_test(test, null, rng=0)
    reasons = result.reasons(range(20), in_words=True).query("column == @column").set_index("row")
    assert len(reasons) >= 17
    assert reasons["reason"].str.match(f"{column} is .*; the other columns suggest ").mean() > 0.8
    suggested, truth = reasons["suggested"].dropna(), right[column]
    if column == "region":
        assert (suggested == truth[suggested.index]).all()
    else:
        allowed = pd.Timedelta(days=2) if column == "shipped" else 10
        assert np.mean([abs(value - truth[row]) <= allowed for row, value in suggested.items()]) > 0.8
    assert list(result.reasons()) == ["row", "column", "value", "usual", "weight"]


def test_nothing_is_suggested_for_a_column_that_no_other_tells_of():
    rng = np.random.default_rng(0)
    test, null = rng.normal(size=(100, 4)), rng.normal(size=(500, 4))
    test[:15, 2] = 9
    reasons = ecot.conformal_test(test, null, method="surprise", rng=0).reasons(range(15), top=1, in_words=True)
    assert reasons["reason"].str.startswith("column 2 is 9 (usually").all()


def test_a_gap_does_not_make_the_other_cells_surprising():
    test, null, _ = with_a_fault("total")
    for rows in (test, null):
        rows.loc[rows.index[25::8], "postage"] = np.nan
    with pytest.warns(ecot.EcotWarning, match="Missing values"):
        result = ecot.conformal_test(test, null, method="surprise", rng=0)
    assert result.rejected[:20].mean() >= 0.8


def test_two_readings_of_a_meter_count_through_their_difference():
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 1e6, 1200)
    rows = np.column_stack([start, start + rng.uniform(20, 40, 1200)])
    rows[:20, 1] -= 60
    assert ecot.conformal_test(rows[:200], rows[200:], method="surprise", rng=0).rejected[:20].all()


def test_a_monitor_finds_a_broken_relation_and_survives_a_pickle():
    test, null, _ = with_a_fault("total", n_null=3000)
    monitor = pickle.loads(pickle.dumps(ecot.Monitor(null, method="surprise", horizon=300, rng=0)))
    found = np.concatenate([monitor.update(test[:7]).found, monitor.update(test[7:]).found])
    assert np.isin(range(20), found).mean() >= 0.8
    assert len(found) <= 26


@pytest.mark.parametrize("method", ["surprise", ecot.method("auto", error_rate="fwer")], ids=["surprise", "auto"])
def test_a_rows_score_does_not_depend_on_its_side(method):
    """`auto` sets nulls aside at random, so it gets enough known non-nulls to set none aside."""
    test, null, _ = with_a_fault("total", n_null=200, n_test=60)
    known = FAULTS["count"](orders(np.random.default_rng(1), 25))
    swapped = pd.concat([test[:30], null[:30]]), pd.concat([test[30:], null[30:]])
    scores = [ecot.conformal_test(*sides, known, method=method, rng=0).scores[:30] for sides in ((test, null), swapped)]
    np.testing.assert_array_equal(*scores)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "surprise"])
def test_the_fdr_is_held_on_a_table_and_not_at_a_higher_level(method):
    draws = [with_a_fault("shipped", seed, 600, 300, 30)[:2] for seed in range(80)]
    results = [ecot.conformal_test(*draw, method=method, alpha=0.2, rng=seed) for seed, draw in enumerate(draws)]
    truths = [np.arange(300) < 30] * len(draws)
    assert holds(rates([result.rejected for result in results], truths), 0.2)
    assert not holds(rates([result.at(0.3).rejected for result in results], truths), 0.2)


@pytest.mark.slow
def test_known_non_nulls_of_mixed_kinds_do_not_hurt():
    def power(n_known, seed):
        rng = np.random.default_rng(seed)
        null, clean = orders(rng, 1000), orders(rng, 250)
        spoilt = [fault(orders(rng, 12)) for fault in FAULTS.values()]
        test, known = pd.concat([*(rows[2:] for rows in spoilt), clean]), pd.concat(rows[:n_known] for rows in spoilt)
        return ecot.conformal_test(test, null, known, rng=seed).rejected[:50].mean()

    none, few = (np.mean([power(n_known, seed) for seed in range(10)]) for n_known in (0, 2))
    assert few >= none - 0.02
    assert few > 0.8


AWKWARD = {
    "one column": lambda rng, n: rng.normal(size=(n, 1)),
    "constants": lambda rng, n: np.ones((n, 3)),
    "equal columns": lambda rng, n: np.repeat(rng.normal(size=(n, 1)), 4, axis=1),
    "huge and tiny": lambda rng, n: rng.standard_cauchy((n, 4)) * [1e-300, 1, 1e150, 1e290],
    "mostly zeros": lambda rng, n: rng.exponential(size=(n, 6)) * (rng.random((n, 6)) < 0.04),
    "wide": lambda rng, n: rng.lognormal(size=(n, 150)),
    "mostly missing": lambda rng, n: pd.DataFrame(rng.lognormal(size=(n, 4))).where(rng.random((n, 4)) < 0.3),
    "categories alone": lambda rng, n: pd.DataFrame(rng.choice(["a", "b", "c"], (n, 3))),
    "times with gaps": lambda rng, n: orders(rng, n)[["ordered", "shipped", "town"]].where(rng.random((n, 3)) < 0.5),
}


@pytest.mark.filterwarnings("ignore::ecot_framework.EcotWarning")
@pytest.mark.parametrize("n_null", [3, 12, 150])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_tables_get_finite_scores_and_reasons(name, n_null):
    rows = AWKWARD[name](np.random.default_rng(0), n_null + 8)
    for method in ("surprise", "auto"):
        result = ecot.conformal_test(rows[:8], rows[8:], method=method, rng=0)
        assert np.isfinite(result.scores).all()
        assert set(result.reasons(np.ones(8, bool), in_words=True)["row"]) <= set(range(8))


def test_very_wide_rows_are_refused():
    with pytest.raises(ecot.InputError, match="up to 5,000 columns"):
        ecot.conformal_test(np.eye(5, 6000), np.eye(30, 6000), method="surprise")


def fitted_mixture():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(240, 3)) @ rng.normal(size=(3, 3)) / 4 + 3 * rng.integers(3, size=(240, 1))
    return rows, *mixture.fit_mixture(rows, rng)


def plain_surprise(row, column, centres, covariances, log_weights):
    """From the definition: each component's density as the row is, and with the cell at that component's mode."""
    others, as_it_is, if_mended = np.arange(len(row)) != column, 0.0, 0.0
    for centre, covariance, weight in zip(centres, covariances, np.exp(log_weights), strict=True):
        gap, power = row - centre, (mixture.FREEDOM + len(row) - 1) / 2
        squares = gap @ np.linalg.solve(covariance, gap)
        without = gap[others] @ np.linalg.solve(covariance[np.ix_(others, others)], gap[others])
        as_it_is += weight * (mixture.FREEDOM + squares) ** -power
        if_mended += weight * (mixture.FREEDOM + without) ** -power
    return np.log(if_mended / as_it_is)


@pytest.mark.parametrize("leaves_out", [False, True])
def test_the_mixtures_surprise_is_that_of_the_definition(leaves_out):
    rows, model, shares = fitted_mixture()
    assert len(model.centres) > 1
    found, _ = model.judge(rows, shares if leaves_out else None)
    for place, row in enumerate(rows[:20]):
        gaps = row - model.centres
        own_parts = shares[:, place, None, None] * gaps[:, :, None] * gaps[:, None, :]
        covariances = np.linalg.inv(model.precisions) - leaves_out * own_parts
        for column in range(3):
            log_weights = model.log_weights - np.log(model.precisions[:, column, column]) / 2
            expected = plain_surprise(row, column, model.centres, covariances, log_weights)
            assert found[place, column] == pytest.approx(expected, abs=1e-8)


def test_single_precision_changes_no_surprise_by_much():
    rows, model, _ = fitted_mixture()
    rows[::2, 0] += np.geomspace(0.1, 100, 120)
    np.testing.assert_allclose(model.judge(rows.astype(np.float32))[0], model.judge(rows)[0], rtol=0.01, atol=0.01)


def plain_chance(codes, row, model):
    """Witten and Bell's estimate for one row, from the other rows."""
    own, others = codes[row], np.delete(codes, row, axis=0)
    chance = (np.sum(others[:, model.target] == own[model.target]) + 0.5) / (len(others) + 1)
    for level in model.levels:
        others = others[others[:, level.partner] == own[level.partner]]
        values = others[:, model.target]
        prior_rows = max(len(set(values)), 1)
        chance = (np.sum(values == own[model.target]) + prior_rows * chance) / (len(values) + prior_rows)
    return chance


@pytest.mark.parametrize("n_values", [3, 12])
def test_a_categorys_held_out_chance_is_that_of_a_count_without_the_row(n_values):
    codes = np.random.default_rng(0).integers(n_values, size=(400, 5))
    codes[20:, 0] = np.maximum(codes[20:, 2], codes[20:, 4])
    model = counts.count(codes, 0)
    assert {level.partner for level in model.levels} == {2, 4}
    assert model.chances(codes, own=1) == pytest.approx([plain_chance(codes, row, model) for row in range(400)])


def test_the_repeats_of_a_line_are_those_of_the_definition():
    rng = np.random.default_rng(0)
    kinds = rng.normal(size=(30, 6))
    kinds /= np.linalg.norm(kinds, axis=1, keepdims=True)
    pool, nulls = kinds[rng.integers(30, size=300)], kinds[rng.integers(25, size=40)]
    _, found = surprises._fit_repeats(pool, nulls, np.arange(6), np.float32)

    def plain(line, other_lines, other_nulls):
        nearest = max((other_nulls @ line).max(), 0)
        return np.maximum(np.append(other_lines @ line, 1) - nearest, 0).sum()

    expected = [plain(line, np.delete(pool, k, axis=0), nulls) for k, line in enumerate(pool)]
    expected += [plain(line, pool, np.delete(nulls, k, axis=0)) for k, line in enumerate(nulls)]
    assert found == pytest.approx(expected, abs=0.011)


def test_no_negative_count_is_suggested():
    nulls = ColumnOfNulls("items", pd.Series([1, 2, 3, 9]), "the ordinary rows", holds_vectors=False)
    assert str(nulls.reason(4, np.nan, suggested=-3.0)) == "items is 4; the other columns suggest 1"
