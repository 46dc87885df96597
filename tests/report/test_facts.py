"""What a report or a warning says of the user's rows is true of all of them, and is said in the user's terms."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_framework.reasons.reason import ColumnOfNulls
from tests.support import data_file

KNN = ecot.method("cp-oc", learner="knn")


def trips(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"fare": rng.uniform(5, 50, n), "payment": rng.choice(["card", "card", "cash"], n)})


def rare_things():
    """Five of 10,000 nulls have a category, and one has the highest fare. Test rows 0 and 1 have such things."""
    null, test = trips(10_000, 0), trips(40, 1)
    null.loc[[11, 2222, 4444, 7777, 9998], "payment"], null.loc[5555, "fare"] = "voucher", 150
    test.loc[0, "payment"], test.loc[1, "fare"] = "voucher", 400
    return test, null


@ecot.score(symmetry="fixed", train=0.5)
def large(view, rng):
    centre, spread = view.train.mean(axis=0), view.train.std(axis=0) + 0.01
    return lambda x: np.abs((x - centre) / spread).max(axis=1)


@pytest.mark.parametrize("by_an_estimator", [False, True])
def test_counts_and_ranges_are_those_of_all_the_nulls(by_an_estimator):
    test, null = rare_things()
    if by_an_estimator:
        result = ecot.ConformalDetector(large, random_state=0).fit(null).test(test)
    else:
        result = ecot.conformal_test(test, null, method=large, rng=0)
    (category,), (fare,) = result._explainer.reasons(np.arange(2), 1)
    assert category.against == "usually card; 0.05% of the ordinary rows have this value"
    assert fare.scale == (*null["fare"].quantile([0, 0.05, 0.5, 0.95, 1]), 400)


def test_words_and_sparse_entries_are_counted_over_all_the_nulls():
    rng = np.random.default_rng(0)
    null = [" ".join(rng.choice(["my", "order", "is", "late", "again"], 5)) for _ in range(4000)]
    null[3999] += " Zebra"
    result = ecot.conformal_test(["my zebra zebra is late", *null[:30]], null, method=KNN, rng=0)
    assert result.reasons([0], top=1).iloc[0][["value", "usual"]].tolist() == [
        "zebra",
        "in 0.025% of the ordinary rows",
    ]

    rows = sparse.random(4000, 20_000, 1e-4, "lil", random_state=rng)
    rows[3999, 0], rows[0, 0] = 7, 50
    summed = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: np.asarray(x.sum(axis=1)).ravel())
    result = ecot.conformal_test(rows[:30].tocsr(), rows[30:].tocsr(), method=summed, rng=0)
    assert result._explainer.reasons(np.arange(1), 1)[0][0].scale[4] == 7


def test_with_groups_a_fact_is_said_of_the_rows_own_group():
    test, null = rare_things()
    groups = {"null": (null["payment"] == "voucher") | (null.index < 50), "test": np.zeros(40, bool)}
    result = ecot.conformal_test(test, null, method=large, groups=groups, rng=0)
    assert "none of its group's ordinary rows have" in result._explainer.reasons(np.arange(1), 1)[0][0].against


def test_a_share_is_rounded_to_neither_none_nor_all_and_a_minority_is_not_usual():
    def against(values, value):
        return ColumnOfNulls("x", pd.Series(values), "the rows", holds_vectors=False).reason(value, None).against

    assert against(["a"] * 999 + ["b"], "a") == "usually a; over 99% of the rows have this value"
    assert against(list("aabcd"), "e") == "most often a; none of the rows have this value"


def test_lines_of_a_log_that_are_split_at_random_get_no_warning():
    lines = pd.read_csv(data_file("bgl"))
    for seed in range(3):
        known, test = np.split(np.random.default_rng(seed).permutation(len(lines)), 2)
        null = lines.iloc[known].query("outlier == 0")["text"]
        assert ecot.conformal_test(lines["text"].iloc[test], null, method=KNN, rng=seed).warnings == ()


def test_our_own_median_is_not_blamed_on_the_user_and_a_flag_goes_by_its_column():
    null, test = trips(600, 0), trips(600, 1)
    test.loc[:99, "fare"] = np.nan
    assert not any("filled on each side" in text for text in ecot.conformal_test(test, null, method=KNN).warnings)
    test["fare"] = np.nan
    test.loc[0, "fare"] = 20
    said = " ".join(ecot.conformal_test(test, null, method=KNN).warnings)
    assert "'fare'" in said and "(missing)" not in said


def test_a_warning_about_a_value_counts_all_rows():
    null, test = (np.random.default_rng(seed).normal(size=(20_000, 2)) for seed in (0, 1))
    test[::10, 0] = 0.001

    def said():
        return " ".join(ecot.conformal_test(test, null, method=large, rng=0).warnings)

    assert "In column '0', the value 0.001 is in 10% of the test rows and in no null." in said()
    null[12_345, 0] = 0.001
    assert "in no null" not in said()


def test_a_warning_names_no_column_of_an_embedding_and_says_which_rows_it_is_about():
    null, test = trips(300, 0)[["fare"]], trips(300, 1)[["fare"]] + 100
    said = " ".join(ecot.conformal_test(test, null, method=ecot.method(KNN, embed=np.sqrt)).warnings)
    assert "A feature from embed= separates" in said
    groups = {"null": np.arange(300) < 50, "test": np.arange(300) < 50}
    assert "Only the largest group" in " ".join(ecot.conformal_test(test, null, method=KNN, groups=groups).warnings)


def test_a_selection_says_which_response_and_threshold_were_asked_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = trips(400, 0).assign(tip=lambda rows: rows["fare"] / 5, limit=6.5)
    method = ecot.method("cfbh", learner="ridge")
    result = ecot.conformal_select(rows[["fare"]][:100], rows[["fare"]][100:], rows["tip"][100:], 7.25, method=method)
    assert "The rows whose response 'tip' is above 7.25." in repr(result.at(0.2))
    assert "whose response &#39;tip&#39; is above 7.25" in result._repr_html_()
    rows.assign(tip=rows["tip"].mask(rows.index < 100)).to_csv("rows.csv", index=False)
    for above, words in (("7.25", "above 7.25"), ("limit", "above their &#39;limit&#39;")):
        flags = ["run", "rows.csv", "--response", "TIP", "--above", above, "--report", "page.html"]
        assert CliRunner().invoke(main, [*flags, "--method", "cfbh", "--set", "learner=ridge"]).exit_code == 0
        assert f"whose response &#39;tip&#39; is {words}" in (tmp_path / "page.html").read_text()


def test_a_word_keeps_its_vowel_marks_and_no_text_turns_the_page_round():
    rng = np.random.default_rng(0)
    null = [" ".join(rng.choice(["আমার", "অর্ডার", "এখনো", "আসেনি", "কেন"], 5)) for _ in range(300)]
    test = pd.Series([f"{text} পুরস্কার \u202e" for text in null[:30]], index=[f"\u202e{k}" for k in range(30)])
    result = ecot.conformal_test(test, null, method=KNN, rng=0)
    assert result.reasons(top=1)["value"].mode()[0] == "পুরস্কার"
    page = result._repr_html_()
    assert "<mark>পুরস্কার</mark>" in page and "\u202e" not in page


@pytest.mark.parametrize("texts", [lambda k: f"v{k % 3}", lambda k: f"a text with the number {k}"])
def test_columns_with_a_multiindex_have_reasons_and_a_report(texts):
    def table(n, shift):
        columns = {("a", 1): np.random.default_rng(n).normal(shift, size=n), ("b", 2): list(map(texts, range(n)))}
        return pd.DataFrame(columns)

    result = ecot.conformal_test(table(30, 30), table(300, 0), rng=0)
    assert result.reasons(top=1)["column"].mode()[0] == ("a", 1) and "(&#39;a&#39;, 1)" in result._repr_html_()


@pytest.mark.parametrize("index", [np.random.default_rng(0).permutation(40), [f"trip {k}" for k in range(40)]])
def test_the_rows_of_the_reasons_can_be_handed_back(index):
    test, null = trips(40, 1).set_axis(index), trips(600, 0)
    test.iloc[:8, 0] = 500
    result = ecot.conformal_test(test, null, method=large, rng=0)
    rows = result.reasons()["row"]
    assert set(result.reasons(rows=rows)["row"]) == set(rows) >= set(index[:8])
    assert result.fdp_bound(rows) == result.fdp_bound()
    if rows.dtype.kind == "i":
        with pytest.warns(ecot.EcotWarning, match="also the labels of reported rows"):
            result.reasons(rows=rows.tolist())


def test_a_list_of_our_labels_names_those_rows_or_is_not_taken_for_others_in_silence():
    rng = np.random.default_rng(0)
    null, test = (pd.DataFrame({"a": rng.normal(size=size)}) for size in (400, 60))
    test.loc[50:, "a"] += 9
    for index in ([f"r{k}" for k in range(60)], pd.date_range("2024", periods=60, tz="CET")):
        result = ecot.conformal_test(test.set_axis(index), null, rng=0)
        rows = result.reasons()["row"]
        assert len(rows) >= 10 and result.reasons(rows=rows.tolist()).equals(result.reasons())
        assert result.fdp_bound(rows.unique()) == result.fdp_bound()
    result = ecot.conformal_test(test.set_axis(np.arange(60) // 2), null, rng=0)
    with pytest.warns(ecot.EcotWarning, match="since those labels repeat"):
        result.reasons(rows=result.reasons()["row"].tolist())
