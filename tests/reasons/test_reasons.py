"""`Result.reasons`."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_framework.data import inputs
from tests.reasons.spoiling import N_SPOILT, first_reasons, spoilt

pytestmark = pytest.mark.filterwarnings("ignore::ecot_framework.EcotWarning")


def draw(width=4, column=2, seed=0):
    """120 nulls; 20 known non-nulls and the first 15 of 50 test rows are far out in one column."""
    rng = np.random.default_rng(seed)
    test, null, non_null = (rng.normal(size=(size, width)) for size in (50, 120, 20))
    test[:15, column] += 9
    non_null[:, column] += 9
    return test, null, non_null


def fixed(function, **declared):
    return ecot.score(symmetry="fixed", name="mine", **declared)(lambda view, rng: function)


def run(*rows, method="auto", **options):
    return ecot.conformal_test(*rows, method=method, alpha=0.2, rng=0, **options)


FIRST = np.arange(15)
LEARNERS = {
    "auto": {},
    "surprise": {},
    "fullnd": {"learner": "kde"},
    "ecot-as": {"learner": "logistic", "candidates": ["cp-bi", "ecot-bi"]},
}
DETECTORS = ("cp-oc", "ecot-oc", "integ", "localized", "jackknife", "cross-conformal", "claw")
METHODS = [
    *(
        ecot.method(name, **LEARNERS.get(name, {"learner": "knn" if name in DETECTORS else "ridge"}))
        for name in ecot.methods()
        if name != "e-average"
    ),
    ecot.method("e-average", candidates=[ecot.method("ecot-bi", learner="svm"), ecot.method("cp-oc", learner="ecod")]),
    ecot.method("ecot-bi", learner="fast-forest", purify=0.3, null_proportion="storey"),
    ecot.method("auto", candidates=[ecot.method("ecot-bi", learner="logistic")]),
    ecot.method("auto", error_rate="fwer"),
    ecot.method("cp-oc", learner="knn", embed=PCA(4), weights="estimate"),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.label)
def test_every_method_names_the_column_and_is_left_as_it_was(method):
    result = run(*draw(), method=method, side={"position": {"test": np.arange(50)}})
    before = result.to_frame()
    assert (first_reasons(result, FIRST) == 2).mean() > 0.85
    assert result.to_frame().equals(before)


@pytest.mark.parametrize("weights", [None, "estimate"])
def test_with_a_response(weights):
    rows = np.random.default_rng(0).normal(size=(400, 4))
    result = ecot.conformal_select(rows[300:], rows[:300], rows[:300, 1], above=0.5, weights=weights, alpha=0.2, rng=0)
    assert (first_reasons(result, np.flatnonzero(rows[300:, 1] > 1)) == 1).all()


@pytest.mark.parametrize("width", [4, 30, 700])
def test_for_a_sum_the_weights_follow_the_terms_and_an_ignored_column_is_never_named(width):
    """Every row is far out in the ignored columns, and only a little in the two that count."""
    test, null, _ = draw(width)
    null[:, :2], test[:, :2] = 0, [1, 2]
    test[:, 2:] += 50
    result = run(test, null, method=fixed(lambda x: 6 * x[:, 0] + x[:, 1]))
    reasons = result.reasons(np.arange(50), top=4)
    assert reasons["column"].tolist() == [0, 1] * 50
    np.testing.assert_allclose(reasons["weight"], [0.75, 0.25] * 50)


@pytest.mark.parametrize("symmetry", ["joint", "jackknife", "calibration"])
def test_nor_where_the_builder_gives_no_function_or_one_for_each_row(symmetry):
    def build(view, rng):
        centre = np.median(view.pool[:, 0])
        return np.abs(view.pool[:, 0] - centre) if symmetry == "joint" else lambda x: np.abs(x[:, 0] - centre)

    test, null, _ = draw(column=0)
    test[:, 1:] += 30
    reasons = run(test, null, method=ecot.score(symmetry=symmetry)(build)).reasons(FIRST)
    assert reasons["column"].tolist() == [0] * 15


def test_a_row_is_explained_by_the_candidate_that_it_chose():
    test, null, _ = draw()
    test[:15, 0] += 1
    useless, good = fixed(lambda x: x[:, 0]), fixed(lambda x: x[:, 2]).replace(name="good")
    result = run(test, null, method=ecot.method("ecot-as", candidates=[useless, good]))
    assert set(result.selected[:15]) == {"good"} and set(result.reasons(FIRST)["column"]) == {2}


def test_columns_of_which_no_single_one_lowers_the_score_are_still_named():
    test, null, _ = draw()
    test[:15, 3] += 9
    saturating = fixed(lambda x: 1.0 * (x[:, 2:].max(axis=1) > 5))
    assert set(run(test, null, method=saturating).reasons(FIRST)["column"]) == {2, 3}


@pytest.mark.parametrize("in_range", [False, True])
@pytest.mark.parametrize("name", ["cardiotocography", "covtype", "pendigits", "satellite", "shuttle"])
def test_a_spoilt_column_of_real_data_comes_first(name, in_range):
    test, null, columns = spoilt(name, 0, in_range=in_range)
    result = run(test, null)
    rows = np.flatnonzero(result.ranks[:N_SPOILT] <= N_SPOILT)
    assert len(rows) > 15 and (first_reasons(result, rows) == columns[rows]).mean() >= 0.9


def orders():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"amount": rng.normal(500, 10, 400), "country": rng.choice(["DE", "DE", "FR"], 400)})
    table["placed"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(100, size=400), "D")
    table["vector"] = list(rng.normal(size=(400, 3)))
    table.index = [f"order {number}" for number in range(400)]
    table.iloc[0, 0], table.iloc[1, 0], table.iloc[2, 1], table.iloc[3, 2] = (
        900,
        np.nan,
        "XX",
        pd.Timestamp("2019-05-06"),
    )
    table.iat[4, 3] = np.full(3, 9.0)
    return table[:100], table[100:]


def test_they_are_in_the_users_columns_and_units():
    test, null = orders()
    reasons = run(test, null).reasons(np.arange(5), top=1).set_index("row")
    assert list(reasons) == ["column", "value", "usual", "weight"]
    assert reasons.loc["order 0"].tolist()[:3] == ["amount", 900, null["amount"].median()]
    assert reasons.loc["order 1", "column"] == "amount" and np.isnan(reasons.loc["order 1", "value"])
    assert reasons.loc["order 2"].tolist()[:3] == ["country", "XX", "DE"]
    assert reasons.loc["order 3"].tolist()[:2] == ["placed", pd.Timestamp("2019-05-06")]
    assert abs(reasons.loc["order 3", "usual"] - null["placed"].median()) <= pd.Timedelta(days=1)
    assert reasons.loc["order 4", "column"] == "vector"


def test_a_pipeline_is_asked_about_tables():
    picker = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["country"]))
    result = run(*orders(), method=ecot.method("cp-oc", learner=make_pipeline(picker, NearestNeighbors())))
    assert result.reasons(np.arange(5))[["row", "column"]].to_numpy().tolist() == [["order 2", "country"]]


def queries(seed, size, extra=""):
    words = np.random.default_rng(seed).choice(
        ["pay", "my", "bill", "card", "today", "please", "now", "the"], (size, 6)
    )
    return [f"{' '.join(own[:3])} {extra} {' '.join(own[3:])}" for own in words]


@pytest.mark.parametrize("wrap", [list, lambda texts: pd.DataFrame({"text": texts})], ids=["list", "frame"])
@pytest.mark.parametrize("how", ["auto", "embed", "pipeline"])
def test_for_text_they_are_words(how, wrap):
    vectoriser = (
        TfidfVectorizer() if wrap is list or how == "embed" else make_column_transformer((TfidfVectorizer(), "text"))
    )
    method = {
        "auto": "auto",
        "embed": ecot.method("auto", embed=vectoriser),
        "pipeline": ecot.method("ecot-bi", learner=make_pipeline(vectoriser, LogisticRegression())),
    }[how]
    result = run(
        *map(wrap, (queries(0, 15, "Zebra") + queries(1, 40), queries(2, 150), queries(3, 20, "zebra"))), method=method
    )
    reasons = result.reasons(FIRST, top=1)
    assert (
        reasons[["column", "value", "usual"]].to_numpy().tolist()
        == [["text", "zebra", "in none of the ordinary rows"]] * 15
    )


def test_a_word_is_found_in_a_long_text():
    filler = " ".join(f"w{number}" for number in range(900))
    score = fixed(lambda texts: np.array([text.count("w567 ") for text in texts], float), frames=True)
    assert run([filler], ["a lamp", "a kettle"] * 9, method=score).reasons([True])["value"].tolist() == ["w567"]


def test_images_and_very_sparse_rows(monkeypatch):
    test, null, _ = draw(width=12, column=7)
    assert set(run(test.reshape(-1, 3, 4), null.reshape(-1, 3, 4)).reasons(FIRST, top=1)["column"]) == {(1, 3)}
    monkeypatch.setattr(inputs, "DENSE_CELLS", 0)
    result = run(
        *(sparse.csr_matrix(rows * (rows > 1)) for rows in (test, null)), method=ecot.method("cp-oc", learner="knn")
    )
    reasons = result.reasons(FIRST, top=1).sort_values("row")
    assert set(reasons["column"]) == {7} and np.array_equal(reasons["value"], test[:15, 7])


def test_with_groups_clusters_and_side_data():
    test, null, _ = draw()
    sites = {"test": np.arange(50) % 2, "null": np.arange(120) % 2}
    test[:, 2] += 100 * sites["test"]
    null[:, 2] += 100 * sites["null"]
    reasons = run(test, null, method=fixed(lambda x: x[:, 2]), groups=sites).reasons(FIRST)
    np.testing.assert_allclose(reasons["usual"], 100 * (reasons["row"] % 2), atol=0.5)
    by_side = fixed(lambda x, site: np.where(site == 1, x[:, 2], 0), takes_side=["site"])
    assert set(run(test, null, method=by_side, side={"site": sites}).reasons(FIRST)["row"]) == set(FIRST[1::2])
    clustered = run(*draw(), clusters={"test": np.arange(50) // 3, "null": 99 + np.arange(120) // 3})
    assert (first_reasons(clustered, FIRST) == 2).all() and (first_reasons(clustered.at(0.3), FIRST) == 2).all()


def test_they_are_computed_only_when_asked_for_and_in_few_calls():
    calls = []
    result = run(*draw(width=600)[:2], method=fixed(lambda x: calls.append(len(x)) or x[:, 2]))
    repr(result), result.to_frame(), pickle.dumps(result)
    assert len(calls) == 1
    reasons = result.reasons()
    assert reasons["row"].tolist() == sorted(reasons["row"], key=result.ranks.__getitem__)
    assert sum(calls[1:]) < 200 * result.rejected.sum()
    n_calls = len(calls)
    assert result.reasons(top=1).equals(reasons) and len(calls) == n_calls


def test_a_pickle_is_small_and_keeps_the_reasons_that_were_asked_for():
    test, null, _ = draw(width=30)
    result = run(np.tile(test, (20, 1)) + np.random.default_rng(1).normal(size=(1000, 30)), null)
    unasked, reasons = pickle.dumps(result), result.reasons(FIRST)
    assert len(pickle.dumps(result)) < 1000 * 30 * 8
    assert pickle.loads(pickle.dumps(result)).reasons(FIRST).equals(reasons)
    with pytest.raises(ecot.InputError, match=r"Call reasons\(\) first"):
        pickle.loads(unasked).reasons(FIRST)
    assert "Only the first 30 columns are shown" in pickle.loads(unasked)._repr_html_()


def test_what_has_no_reasons_says_why():
    test, null, _ = draw()
    result = run(test, null)
    assert list(run(test[20:], null, error_rate="fwer").reasons([])) == ["row", "column", "value", "usual", "weight"]
    with pytest.raises(ecot.InputError, match="top must be"):
        result.reasons(top=0)
    with pytest.raises(ecot.InputError, match="it comes from scores"):
        ecot.from_scores(test[:, 2], null[:, 2]).reasons()
    pool_scores = ecot.score(symmetry="joint")(lambda view, rng: view.pool[:, 2])
    with pytest.raises(ecot.InputError, match=r"would take 5 fits.*ecot\.Explained"):
        run(test, null, method=pool_scores, max_fits=2).reasons()
    test *= 2
    with pytest.raises(ecot.InputError, match="changed in place"):
        result.reasons()


def test_the_command_writes_them_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in zip(("test", "null"), draw(), strict=False):
        pd.DataFrame(rows, columns=["a", "b", "=1+1", "reason_1"]).to_csv(name, index=False)
    flags = ["run", "--test", "test", "--null", "null", "--seed", "0", "--reasons"]
    assert "=1+1 is " in CliRunner().invoke(main, [*flags, "--out", "out.csv"]).stdout
    written = pd.read_csv("out.csv")
    assert written["reason_1"][:15].str.match(r"'=1\+1 is [\d.]+ \(usually -?[\d.]+\)").all()
    assert written["reason_1"].notna().equals(written["rejected"]) and "reason_1 (input)" in written
    answer = json.loads(CliRunner().invoke(main, [*flags, "--json"]).stdout)
    assert len(answer["reasons"]) == len(answer["found"]) and answer["reasons"][0][0].startswith("=1+1 is")
