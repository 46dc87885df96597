"""The same values, stored another way, give the same answer."""

import datetime
import unicodedata
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import ecot_framework as ecot
from ecot_framework.data.inputs import prepare
from tests.support import gaussian, holds, rates, real_draw

KNN = ecot.method("fullnd", learner="knn")
SPLIT_KNN = ecot.method("cp-oc", learner="knn")


def p_values(test, null, method=KNN):
    return ecot.conformal_test(test, null, method=method, rng=0).p_values.tolist()


def tied(seed=0, width=2):
    """Test rows and nulls from one law, on a few values that take every digit of a float64."""
    rng = np.random.default_rng(seed)
    return np.split(rng.choice(rng.normal(size=12), (300, width)), [180])


def printed(form):
    return lambda rows: np.array([[float(form % value) for value in row] for row in rows])


def as_frame(dtype):
    return lambda rows: pd.DataFrame(rows).astype(dtype)


ROUNDINGS = {
    "float32": np.float32,
    "float16": np.float16,
    "big-endian float32": lambda rows: rows.astype(">f4"),
    "a float32 frame": as_frame("float32"),
    "a nullable frame": as_frame("Float32"),
    "an Arrow frame": lambda rows: pd.DataFrame(np.float32(rows)).astype("float32[pyarrow]"),
    "a Polars frame": lambda rows: pl.DataFrame(np.float32(rows), schema=["0", "1"]),
    "a sparse matrix": lambda rows: sparse.csr_matrix(np.float32(rows)),
    "float32 in a list": lambda rows: np.float32(rows).tolist(),
    "float32 in float64": lambda rows: np.float64(np.float32(rows)),
    "float32 as text": lambda rows: np.float32(rows).astype(str).astype(float),
    "six decimals": printed("%.6f"),
    "three decimals": lambda rows: rows.round(3),
    "five digits": printed("%.5g"),
}


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("name", list(ROUNDINGS))
def test_one_rounded_side_gives_what_two_do(name, side):
    sides, store = tied(), ROUNDINGS[name]
    with warnings.catch_warnings(action="error"):
        expected = p_values(*map(store, sides))
    sides[side] = store(sides[side])
    with pytest.warns(ecot.EcotWarning, match="all were rounded"):
        assert p_values(*sides) == expected


@pytest.mark.parametrize("change", [printed("%.15g"), lambda rows: np.nextafter(rows, 9)])
def test_values_that_differ_in_their_last_digits_tie(change):
    test, null = tied()
    with pytest.warns(ecot.EcotWarning, match="last digits|rounded alike"):
        data = prepare(change(test), null, None)
    assert set(data.test.ravel()) == set(data.null.ravel())


def test_rounding_that_is_too_coarse_to_copy_warns():
    draw = gaussian(0, null=400, test_null=400)
    with pytest.warns(ecot.EcotWarning, match="rounded to 0 decimals in the null rows but not in the test rows"):
        data = prepare(draw.test, draw.null.round(), None)
    assert np.array_equal(data.test, draw.test)


@pytest.mark.parametrize(
    ("test", "null"),
    [
        (np.append(np.arange(90) % 5, np.linspace(7.1, 9.3, 10)), np.arange(200) % 5.0),
        (np.array([1.7e9]), 1.7e9 + np.linspace(0, 3, 50) ** 2),
        (np.array([0.5, 0.1]), np.arange(64) / 64),
        (np.full(50, np.nextafter(1, 2)), np.ones(200)),
    ],
)
def test_values_that_only_look_rounded_are_left_alone(test, null):
    with warnings.catch_warnings(action="error"):
        data = prepare(test, null, None)
    assert (data.test.ravel().tolist(), data.null.ravel().tolist()) == (test.tolist(), null.tolist())


@pytest.mark.parametrize("name", ["mammography", "creditcard", "spambase", "annthyroid", "wilt", "cardiotocography"])
def test_clean_real_data_are_left_alone(name):
    for seed, counts in enumerate([(400, 50, 950, 50), (400, 50, 3, 2), (30, 5, 950, 50)] * 3):
        draw = real_draw(name, seed, counts)
        with warnings.catch_warnings(action="error"):
            assert np.array_equal(prepare(draw.test, draw.null, draw.non_null).test, draw.test)


def test_a_value_too_large_for_the_narrower_type_stays():
    assert prepare([[1e39], [0.1]], np.float32([[0.1]]), None).test.tolist() == [[1e39], [float(np.float32(0.1))]]


def test_the_default_method_holds_the_fdr_with_float32_nulls():
    draws = [real_draw("mammography", seed, (400, 0, 600, 0)) for seed in range(12)]
    found = [ecot.conformal_test(d.test, np.float32(d.null), rng=0, n_jobs=1).rejected for d in draws]
    assert holds(rates(found, [draw.truth for draw in draws]), 0.1)


@pytest.mark.parametrize(
    "store", [np.float32, lambda s: np.float32(s).tolist(), lambda s: pd.Series(s, dtype="Float32")]
)
@pytest.mark.parametrize("side", [0, 1])
def test_tied_scores_stay_tied(store, side):
    scores = list(np.random.default_rng(0).integers(10, size=(2, 200)) / 10)
    expected = ecot.from_scores(*scores).p_values.tolist()
    scores[side] = store(scores[side])
    with pytest.warns(ecot.EcotWarning, match="rounded to float32"):
        assert ecot.from_scores(*scores).p_values.tolist() == expected


def test_float32_p_values_on_the_line():
    assert ecot.bh(np.float32([17 / 250] * 17 + [1] * 8), 0.1).sum() == 17
    assert ecot.bh(np.float32([0.1]), 0.1).all()
    assert not ecot.bh(np.float32([0.1000001]), 0.1).any()


@pytest.mark.parametrize("alpha", [1 - 0.9, 0.3 / 3, np.float32(0.1), np.float32(1) - np.float32(0.9)])
def test_a_level_that_was_computed(alpha):
    assert ecot.from_scores([9], range(9), alpha=alpha).rejected.all()
    assert ecot.bh([0.1], alpha).all()
    assert not ecot.from_scores([9], range(9), alpha=0.0999999999).rejected.any()


SECONDS = np.split(np.random.default_rng(0).integers(1, 90, 200).astype("m8[s]"), [120])


@pytest.mark.parametrize("hold", [np.asarray, pd.Series, lambda times: pd.DataFrame({"wait": times})])
@pytest.mark.parametrize("origin", [np.timedelta64(0, "s"), np.datetime64("2024-03-01", "s")])
def test_units(hold, origin):
    test, null = (origin + side for side in SECONDS)
    finer = test.astype(f"{test.dtype.kind}8[ms]")
    with pytest.warns(ecot.EcotWarning, match="seconds in the null rows but in milliseconds in the test rows"):
        assert p_values(hold(finer), hold(null)) == p_values(hold(test), hold(null))


def test_units_of_scores():
    test, null = SECONDS
    expected = ecot.from_scores(test.astype(int), null.astype(int)).p_values.tolist()
    assert ecot.from_scores(pd.Series(test.astype("m8[ms]")), null).p_values.tolist() == expected
    with pytest.raises(ecot.InputError, match="durations in the calibration rows but numbers in the test"):
        ecot.from_scores(test.astype(int), null)


def test_dates_beside_times_of_day():
    test, null = (pd.DataFrame({"at": np.datetime64("2024-03-01") + side * 9000}) for side in SECONDS)
    days = null.assign(at=null["at"].dt.floor("D"))
    expected = p_values(test.assign(at=test["at"].dt.floor("D")), days)
    assert p_values(test, days) == p_values(test, days.assign(at=days["at"].dt.date)) == expected


def test_time_zones():
    test, null = (pd.DataFrame({"at": np.datetime64("2024-03-01") + side * 900}) for side in SECONDS)
    utc = test.assign(at=test["at"].dt.tz_localize("UTC"))
    local = null.assign(
        at=null["at"].dt.tz_localize("UTC").dt.tz_convert(datetime.timezone(datetime.timedelta(0, 3600)))
    )
    assert p_values(utc, local) == p_values(utc, null) == p_values(test, null)
    with pytest.raises(ecot.InputError, match=r"'at' has times in the zone UTC\+01:00 in the null rows, but with no"):
        p_values(test, local)


@pytest.mark.parametrize(
    ("other", "message"),
    [(np.arange(80), "duration in the test rows"), (np.datetime64("2024") + SECONDS[1], "date in the null rows")],
)
def test_sides_that_conflict_are_named(other, message):
    with pytest.raises(ecot.InputError, match=f"Column 'wait' is.*{message}"):
        p_values(pd.DataFrame({"wait": SECONDS[0]}), pd.DataFrame({"wait": other}))


MASKED = np.ma.masked_greater([0.5, 9e36, 0.25], 1)
ROWS, ONES = np.ones((3, 1)), np.ones(3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ecot.bh(MASKED, 0.1),
        lambda: ecot.bh(list(MASKED), 0.1),
        lambda: ecot.from_scores(MASKED, ONES),
        lambda: ecot.from_scores(ONES, ONES, test_weights=ONES, calibration_weights=MASKED),
        lambda: ecot.conformal_test(MASKED[:, None], ROWS),
        lambda: ecot.conformal_test(list(MASKED[:, None]), pd.DataFrame(ROWS)),
        lambda: ecot.conformal_test(ROWS, ROWS, weights=(MASKED, ONES)),
        lambda: ecot.conformal_test([0, 9, 0], [1], weights=lambda x: np.ma.masked_greater(x + 1, 5)),
        lambda: ecot.conformal_test(
            [0, 9, 0], [1], method=ecot.score(symmetry="joint")(lambda view, rng: np.ma.masked_greater(view.pool, 5))
        ),
        lambda: ecot.ConformalDetector().fit(MASKED[:, None]),
        lambda: ecot.ConformalDetector().fit(ROWS, MASKED),
        lambda: ecot.ConformalDetector().fit(ROWS).predict(MASKED[:, None]),
        lambda: ecot.compare("auto", [(MASKED[:, None], [0, 0, 1])]),
    ],
)
def test_a_mask_is_an_error_that_names_the_rows(call):
    with pytest.raises(ecot.InputError, match=r"masked.* row 1\b"):
        call()


def test_a_mask_that_hides_nothing_is_harmless():
    test, null = tied()
    assert p_values(np.ma.array(test, mask=False), null) == p_values(test, null)


def with_kinds(kinds, missing=False):
    test, null = (pd.DataFrame({"x": side[:, 0]}) for side in tied())
    for frame in (test, null):
        frame["kind"] = pd.Series(np.resize(kinds, len(frame))).where(frame.index % 9 >= missing)
    return test, null


TOWNS = ["Zürich", "São Paulo", "New York", "New York"]


@pytest.mark.parametrize(
    ("kinds", "clean", "change"),
    [
        (TOWNS, object, lambda kind: kind.str.upper()),
        (TOWNS, object, lambda kind: " " + kind.str.replace(" ", "\u00a0") + "  "),
        (TOWNS, object, lambda kind: kind.map(lambda name: unicodedata.normalize("NFD", name), "ignore")),
        (TOWNS, object, lambda kind: kind.map(str.encode, "ignore")),
        (TOWNS, object, lambda kind: kind.fillna("NA")),
        (TOWNS, "category", lambda kind: kind.str.lower().astype("category")),
        ([1, 2, 10], "category", lambda kind: kind.astype(float).astype("category")),
        ([1, 2, 10], "category", lambda kind: kind.astype(float)),
        (["1", "2", "10"], object, lambda kind: kind.astype(float).map(str)),
    ],
)
def test_one_category_spelt_or_typed_two_ways(kinds, clean, change):
    test, null = with_kinds(kinds, missing=True)
    for frame in (test, null):
        frame["kind"] = frame["kind"].astype("Int64" if kinds[0] == 1 else object).astype(clean)
    with pytest.warns(ecot.EcotWarning, match="'kind': one category was made of"):
        result = ecot.conformal_test(test.assign(kind=change(test["kind"])), null, method=KNN, rng=0)
    assert result.p_values.tolist() == p_values(test, null)
    assert "one category" in result.columns["kind"]


def test_spellings_that_both_sides_keep_apart_stay_apart():
    test, null = with_kinds(["mW", "MW", "none"], missing=True)
    assert "its 4 values" in prepare(test, null, None).uses["kind"].words
    rare = pd.CategoricalDtype(["mW", "MW", "none"])
    assert (
        "its 4 values"
        in prepare(test[:5].astype({"kind": rare}), null[:5].astype({"kind": rare}), None).uses["kind"].words
    )


def test_the_encoding_does_not_depend_on_which_rows_are_tested():
    rows = pd.DataFrame({"kind": ["a"] * 30 + ["A"] * 3 + ["b", "B ", "NA", None]}).sample(frac=1, random_state=0)
    encoded = [prepare(rows[cut:], rows[:cut], None) for cut in range(1, len(rows))]
    assert len({np.vstack([data.null, data.test]).tobytes() for data in encoded}) == 1
    assert len({repr(data.frame["kind"].tolist()) for data in encoded}) == 1


def test_a_pipeline_gets_one_type_and_one_missing_value():
    test, null = with_kinds(TOWNS, missing=True)
    null = null.assign(kind=null["kind"].astype(object).where(null["kind"].notna(), None), flag=null["x"] > 0)
    frame = prepare(test.astype({"kind": object}).assign(flag=(test["x"] > 0) * 1), null, None).frame
    assert {type(value) for value in frame["kind"]} == {str, float}
    assert frame["flag"].dtype == float


def test_orders_that_conflict_are_named():
    test, null = with_kinds(["low", "high"])
    ordered = [pd.CategoricalDtype(order, ordered=True) for order in (["low", "high"], ["high", "low"])]
    with pytest.raises(ecot.InputError, match="'kind' orders its categories as high, low in the null rows, but as low"):
        prepare(test.astype({"kind": ordered[0]}), null.astype({"kind": ordered[1]}), None)


@pytest.mark.parametrize(
    "method", [KNN, ecot.method("cp-oc", learner=make_pipeline(ecot.make_learner("knn")))], ids=str
)
def test_a_header_that_is_almost_there(method):
    test, null = (pd.DataFrame(side, columns=[2020, "a", 1.5]) for side in tied(width=3))
    moved = test[["a", 1.5, 2020]].set_axis(["A", "1.5", 2020.0], axis=1).reset_index(names="Unnamed: 0")
    assert p_values(moved, null, method) == p_values(test, null, method)
    detector = ecot.ConformalDetector(method, random_state=0).fit(null)
    assert detector.p_values(moved).tolist() == detector.p_values(test).tolist()


@pytest.mark.parametrize("method", ["auto", SPLIT_KNN], ids=str)
@pytest.mark.parametrize("narrow", [np.float32, np.float16])
@pytest.mark.parametrize("side", [0, 1])
def test_precision_between_fit_and_predict(method, narrow, side):
    test, null = sides = tied(width=1)
    sides[side] = narrow(sides[side])
    found = ecot.ConformalDetector(method, random_state=0).fit(sides[1]).test(sides[0])
    assert not found.rejected.any()
    assert found.p_values.mean() > 0.45
    assert len(set(found.p_values)) <= len(np.unique(test)) or method == "auto"
    assert len(null) >= found.plan.n_calibration


PICKER = make_pipeline(
    make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough"), LogisticRegression()
)


@pytest.mark.parametrize("method", [SPLIT_KNN, ecot.method("cp-bi", learner=PICKER)], ids=["encoded", "pipeline"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_spelling_between_fit_and_predict(method, dtype):
    test, null = with_kinds(TOWNS)
    detector = ecot.ConformalDetector(method, random_state=0).fit(null.astype({"kind": dtype}), null["x"] > 0.5)
    shouted = test.assign(kind=test["kind"].str.upper())
    assert detector.p_values(shouted).tolist() == detector.p_values(test).tolist()


def test_units_between_fit_and_predict():
    test, null = (side[:, None] for side in SECONDS)
    detector = ecot.ConformalDetector(SPLIT_KNN, random_state=0).fit(null)
    assert detector.p_values(test.astype("m8[ms]")).tolist() == detector.p_values(test).tolist()


def test_a_label_among_the_features_warns():
    test, null = (pd.DataFrame({"x": side[:, 0], "outlier": 0}) for side in tied())
    test.loc[:9, "outlier"] = 1
    with pytest.warns(ecot.EcotWarning, match="'outlier' is used as a feature, and looks like the label"):
        p_values(test, null)


@pytest.mark.parametrize("container", [pd.Index, pd.array])
def test_pandas_containers_with_no_index_can_be_tested(container):
    data = prepare(container([1.5, 2.5]), [1.0, 2.0, 3.0], None)
    assert data.test.tolist() == [[1.5], [2.5]] and data.index is None
