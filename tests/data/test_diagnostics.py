import re
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

import ecot_framework as ecot
from ecot_framework.data import diagnostics
from ecot_framework.data.diagnostics import compared
from ecot_framework.data.inputs import prepare
from ecot_framework.data.schema import precision
from tests import mistakes
from tests.support import gaussian, real_draw, run

FIRST = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: x[:, 0])


def warned(check, draw, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        check(prepare(draw.test, draw.null, draw.non_null), **options)
    return bool(caught)


def tables():
    draw = gaussian(0, null=400, test_null=950, test_non_null=50, width=8)
    return (pd.DataFrame(rows, columns=list("abcdefgh")) for rows in (draw.test, draw.null))


@pytest.mark.parametrize(
    ("of_null", "of_test"),
    [
        (np.arange(400), np.arange(400, 1400)),
        (np.arange(400), np.arange(1000)),
        (np.arange(400)[::-1], np.arange(1000)[::-1]),
        (pd.date_range("2020", periods=400), pd.date_range("2024", periods=1000)),
        ("old.csv", "new.csv"),
    ],
)
def test_a_column_that_separates_is_named(of_null, of_test):
    test, null = tables()
    with pytest.warns(ecot.EcotWarning, match="'row' separates"):
        result = ecot.conformal_test(test.assign(row=of_test), null.assign(row=of_null), method=FIRST)
    assert result.p_values.tolist() == ecot.conformal_test(test, null, method=FIRST).p_values.tolist()


@pytest.mark.parametrize(
    "change", [lambda t: t.assign(d=t["d"] + 1.5), lambda t: t.assign(d=t["d"] * 8), lambda t: t + 0.7]
)
def test_a_shift_in_the_bulk_warns(change):
    test, null = tables()
    one_column = change(test)["a"].equals(test["a"])
    with pytest.warns(ecot.EcotWarning, match=r"in column 'd'\. .*weights=" if one_column else "exchangeable"):
        ecot.conformal_test(change(test), null, method=FIRST)


@pytest.mark.parametrize("non_null", [0, 50, 500])
def test_the_warning_is_rare_on_clean_data(non_null):
    draws = (
        gaussian(seed, null=400, test_null=1000 - non_null, test_non_null=non_null, width=20) for seed in range(100)
    )
    assert sum(warned(diagnostics.check_exchangeable, draw, weighted=False) for draw in draws) <= 1


@pytest.mark.parametrize("counts", [(400, 0, 950, 50), (400, 0, 150, 150)])
def test_warnings_are_rare_on_real_data_and_with_half_non_null(counts):
    names = ["spambase", "shuttle", "satellite", "mnist", "mammography", "skin-sample", "creditcard", "pendigits"]
    draws = [real_draw(name, seed, counts) for name in names for seed in range(15)]
    assert np.mean([warned(diagnostics.check_exchangeable, draw, weighted=False) for draw in draws]) <= 0.02


@pytest.mark.parametrize("mistake", mistakes.CAUGHT)
def test_an_ordinary_mistake_is_named_in_nine_runs_of_ten(mistake):
    make, words = mistakes.CAUGHT[mistake]
    results = (ecot.conformal_test(*make(np.random.default_rng(seed)), method=FIRST) for seed in range(20))
    assert np.mean([any(re.search(words, text) for text in result.warnings) for result in results]) >= 0.9


def test_a_shift_is_not_put_down_to_clusters_nor_a_sorted_file_to_drift():
    test, null = mistakes.clean(np.random.default_rng(0))
    (shift,) = ecot.conformal_test(test + 1, null, method=FIRST).warnings
    assert shift.startswith("The bulk")
    assert not ecot.conformal_test(test, null[np.argsort(null[:, 0])], method=FIRST).warnings


def test_the_checks_look_within_a_group_and_at_all_labelled_rows_of_a_response():
    rng = np.random.default_rng(0)
    sites = {"null": np.repeat([0, 1], [500, 100]), "test": np.repeat([0, 1], [40, 160])}
    null, test = (rng.normal(3 * site[:, None], size=(len(site), 3)) for site in sites.values())
    assert ecot.conformal_test(test, null, method=FIRST).warnings
    assert not ecot.conformal_test(test, null, method=FIRST, groups=sites).warnings
    rows = rng.normal(size=(1500, 3))
    assert not ecot.conformal_select(rows[:500], rows[500:], rows[500:, 0], -1, method=FIRST).warnings


@pytest.mark.parametrize("transformer", [PCA(whiten=True), StandardScaler(), MinMaxScaler()], ids=str)
@pytest.mark.parametrize("labelled", [0, 30])
def test_the_estimator_warns_of_earlier_steps_that_saw_the_nulls(transformer, labelled):
    draw = gaussian(0, null=400, non_null=labelled, width=8)
    rows, labels = np.vstack([draw.null, draw.non_null]), [0] * 400 + [1] * labelled
    detector = ecot.ConformalDetector(ecot.method("cp-oc", learner="knn"), random_state=0)
    with pytest.warns(ecot.EcotWarning, match=r"Pipeline.*embed=PCA\(\)"):
        pipeline = make_pipeline(transformer, detector).fit(rows, labels)
    result = pipeline[-1].test(pipeline[:-1].transform(draw.test))
    assert "fitted to the known nulls" in result.warnings[0]
    assert "earlier step of a pipeline" in result.plan.assumptions[-1]
    safe = ecot.ConformalDetector(ecot.method("cp-oc", learner="knn", embed=PCA(whiten=True)), random_state=0)
    assert not safe.fit(rows, labels).test(draw.test).warnings


def test_an_embedding_that_was_fitted_to_the_nulls_warns_and_one_of_other_rows_does_not():
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{word}" for word in rng.zipf(1.5, size=8)) for _ in range(900)]
    for rows, transformer in ((rng.normal(size=(900, 6)), PCA(whiten=True)), (texts, TfidfVectorizer())):
        test, null, others = rows[:100], rows[100:500], rows[500:]
        for seen in (null, others):
            result = ecot.conformal_test(test, null, method=ecot.method(FIRST, embed=transformer.fit(seen)))
            assert any("fitted to the known nulls" in text for text in result.warnings) == (seen is null)


def test_scores_that_set_most_test_rows_apart_warn_where_the_columns_show_nothing():
    test, null = mistakes.clean(np.random.default_rng(0))
    remembered = set(null[:, 0])
    method = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: [value not in remembered for value in x[:, 0]])
    with pytest.warns(ecot.EcotWarning, match="Only 0 of the 100 test rows score as low as the median null"):
        ecot.conformal_test(test, null, method=method)
    with pytest.warns(ecot.EcotWarning, match="over half of them look non-null"):
        ecot.from_scores(test[:, 0] + 2, null[:, 0])
    assert not ecot.from_scores(test[:, 0] + 9 * (np.arange(100) < 50), null[:, 0]).warnings


def test_a_different_share_of_non_nulls_warns_where_it_matters():
    same = (gaussian(seed, null=400, non_null=100, test_null=800, test_non_null=200) for seed in range(50))
    assert not any(warned(diagnostics.check_label_shares, draw) for draw in same)
    different = gaussian(0, null=400, non_null=100, test_null=950, test_non_null=50)
    with pytest.warns(ecot.EcotWarning, match="clearly lower"):
        run(different, ecot.method(FIRST, null_proportion="labels"))


def test_a_small_effective_sample_size_warns():
    with pytest.warns(ecot.EcotWarning, match="effective sample size of 1.2"):
        result = ecot.from_scores([1], np.arange(100), test_weights=[1], calibration_weights=[1000] + [1] * 99)
    assert result.effective_sample_size == pytest.approx(1099**2 / (1000**2 + 99))


@pytest.mark.parametrize("levels", [3, 40, None], ids=["many ties", "some ties", "no ties"])
def test_the_shortfall_equals_a_count_in_each_region(levels):
    rng = np.random.default_rng(0)
    null, test = rng.normal(size=(90, 6)), rng.normal(np.linspace(-2, 2, 6), size=(70, 6))
    if levels:
        null, test = (np.round(rows * levels / 6) for rows in (null, test))
    expected = np.zeros(6)
    for column in range(6):
        in_order = np.sort(null[:, column])
        for low, high in zip(compared._LOW, compared._HIGH, strict=True):
            least = in_order[int(low * 89)] if low > 0 else -np.inf
            most = in_order[int(high * 89)] if high < 1 else np.inf
            nulls, tests = (np.sum((least <= rows[:, column]) & (rows[:, column] <= most)) for rows in (null, test))
            expected[column] = max(expected[column], compared.surprise(nulls, 90, tests, 70))
    assert expected.max() > 3
    np.testing.assert_allclose(compared.shortfall(*map(compared.sorted_columns, (null, test))), expected)


def test_the_quick_look_for_ties_misses_none():
    rng = np.random.default_rng(0)
    sample = rng.normal(size=(40, 100))
    sample[::2, 7] = sample[::2, 50]
    sample[1] = np.arange(100)  # Whole numbers agree in their last bits, and so may be taken for ties.
    has_ties = np.array([len(set(column)) < len(column) for column in sample])
    assert np.flatnonzero(precision._may_have_ties(sample) != has_ties).tolist() == [1]
    assert not has_ties[1]
