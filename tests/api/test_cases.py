"""Inputs that trip conformal and FDR libraries."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pyod.models.ecod import ECOD
from pyod.models.loda import LODA
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import ecot_framework as ecot
from ecot_framework.data import inputs
from tests.support import gaussian, general_methods, run

KNN = ecot.method("fullnd", learner="knn")
EVERY_METHOD = [
    ecot.method(name, **({} if name in ("auto", "surprise") else {"learner": "ridge"})) for name in general_methods()
]


def test_a_p_value_on_the_line():
    assert ecot.bh([17 / 250] * 17 + [1] * 8, 0.1).sum() == 17
    assert ecot.from_scores([233.5] * 17 + [0] * 8, np.arange(1, 250)).rejected.sum() == 17


def test_the_plus_one_and_ties():
    assert ecot.from_scores([9], [1, 2, 3, 4, 5, 6]).p_values.tolist() == [1 / 7]
    tied = ecot.from_scores([2] * 5, [2] * 50, alpha=0.9)
    assert tied.p_values.tolist() == [1] * 5
    assert not tied.rejected.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ecot.bh([0.1, np.nan], 0.1), "p-values are NaN at row 1"),
        (lambda: ecot.bh([0.1, 1.5], 0.1), r"\[0, 1\].*row 1"),
        (lambda: ecot.from_scores([1, np.nan], [1]), "test scores are NaN at row 1"),
        (lambda: ecot.from_scores([1], [np.nan, 1, np.nan]), "calibration scores are NaN at rows 0, 2"),
        (lambda: ecot.from_scores([1], []), "no calibration scores"),
        (lambda: ecot.from_scores([1], [1], test_weights=[np.nan], calibration_weights=[1]), "test weights are NaN"),
        (lambda: ecot.from_scores([1], [1], test_weights=[1], calibration_weights=[-1]), "negative"),
        (lambda: ecot.from_scores([1], [1], test_weights=[1], calibration_weights=[0]), "all zero"),
        (lambda: ecot.from_scores([1], [1], test_weights=[1]), "both"),
        (lambda: ecot.conformal_test([[1, np.nan]], [[1, 2]]), r"test rows have NaN at row 0 \(first in column 1"),
        (lambda: ecot.conformal_test([[1, 2]], [[1, 2], [np.inf, 2]]), "null rows have infinite values at row 1"),
        (lambda: ecot.conformal_test([[1, 2, 3]], [[1, 2]]), r"shape \(1, 3\).*2 columns"),
        (lambda: ecot.conformal_test(np.ones((2, 2, 2)), [[1, 2]]), "shape"),
        (lambda: ecot.conformal_test([["a"]], [[1]]), "real numbers"),
        (lambda: ecot.conformal_test([1], []), "null rows are empty"),
        (lambda: ecot.conformal_test([1], [1], alpha=1), "alpha must be"),
        (lambda: ecot.conformal_test([1], [1], alpha=np.nan), "alpha must be"),
        (lambda: ecot.conformal_test([1], [1], rng="x"), "rng must be"),
        (lambda: ecot.conformal_test([1], [1], n_jobs=0), "number of jobs"),
        (lambda: ecot.conformal_test([1], [1], method="ecot-bi"), "needs known non-nulls"),
        (lambda: ecot.conformal_test([1], [1], method=LogisticRegression()), "is a learner"),
        (lambda: ecot.conformal_test([1], [1, 2], weights=([1], [1])), "1 null weights for 2 null rows"),
        (lambda: ecot.conformal_test([1], [1, 2], weights=lambda x: 1 - x[:, 0]), "null weights are negative.*row 1"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ecot.InputError, match=message):
        call()


@pytest.mark.parametrize("name", ["fullnd", "cp-oc", "ecot-oc", "localized", "jackknife"])
def test_nan_from_a_detector_names_it_and_the_rows(name):
    class Fragile(NearestNeighbors):
        def score_samples(self, rows):
            return np.where(rows[:, 0] == 99, np.nan, 1.0)

    draw = gaussian(0)
    draw.test[7, 0] = 99
    with pytest.raises(ValueError, match=r"Fragile.*NaN scores for test row 7\."):
        run(draw, ecot.method(name, learner=Fragile()))


def test_too_few_nulls():
    with pytest.warns(ecot.EcotWarning, match="at least 19 nulls") as caught:
        assert not ecot.from_scores([9, 9], [1, 2, 3, 4, 5], alpha=0.05).rejected.any()
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert ecot.from_scores([99], np.arange(19), alpha=0.05).rejected.all()


def test_a_score_that_depends_on_its_batch():
    method = ecot.method("cp-oc", learner=ECOD())
    draws = (gaussian(seed, null=398, test_null=20, test_non_null=0, width=10) for seed in range(300))
    small = [np.mean(run(draw, method, rng=seed).p_values <= 0.01) for seed, draw in enumerate(draws)]
    assert np.mean(small) <= 0.01 + 3 * np.std(small) / np.sqrt(len(small))


def frames(draw):
    return [pd.DataFrame(rows, columns=["a", "b", "c"]) for rows in (draw.test, draw.null, draw.non_null)]


def test_columns_match_by_name():
    test, null, _ = frames(gaussian(0))
    plain = ecot.conformal_test(test, null, method=KNN, rng=0)
    moved = test[["c", "a", "b"]].rename(columns={"a": " A"}).set_axis(test.index + 100)
    result = ecot.conformal_test(moved, null, method=KNN, rng=0)
    assert result.p_values.tolist() == plain.p_values.tolist()
    assert result.to_frame().index.equals(moved.index)
    with pytest.raises(ValueError, match="test rows have no column 'b'"):
        ecot.conformal_test(test.drop(columns="b"), null)
    with pytest.raises(ValueError, match="'a' is number in the null rows but text in the test"):
        ecot.conformal_test(test.assign(a="x"), null)


@pytest.mark.parametrize(
    "learner", [RandomForestClassifier(5), LODA(), make_pipeline(StandardScaler(copy=False), ECOD())]
)
def test_the_callers_objects_are_unchanged(learner, capsys):
    draw = gaussian(0)
    before = pickle.dumps((learner, draw, np.random.get_state()))  # noqa: NPY002
    first, second = (run(draw, ecot.method("ecot-bi", learner=learner)) for _ in range(2))
    assert pickle.dumps((learner, draw, np.random.get_state())) == before  # noqa: NPY002
    assert first.p_values.tolist() == second.p_values.tolist()
    assert draw.test.flags.writeable
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("method", EVERY_METHOD, ids=str)
def test_edges(method):
    draw = gaussian(0, shift=9, width=1)
    for test, expected in (([], []), ([[9.0]], [True]), (draw.test[-10:], [True] * 10), ([0.0, 0.1], [False] * 2)):
        result = ecot.conformal_test(test, draw.null, draw.non_null, method=method, alpha=0.2, rng=0)
        assert result.rejected.dtype == bool
        assert len(result.to_frame()) == len(expected)
        assert repr(result).startswith(f"{result.rejected.sum()} of {len(expected)} test row")
        # A linear score is blind to outliers, and AdaDetect learns nothing from a single test row.
        if method.name in ("auto", "ecot-bi", "cp-bi", "jackknife", "label-integrated", "optcs-msel"):
            assert result.rejected.tolist() == expected


@pytest.mark.parametrize("name", ["ecot-bi", "cp-bi", "ecot-as", "label-integrated", "optcs-msel"])
def test_a_pipeline_that_picks_columns_gets_frames(name):
    tables = frames(gaussian(0))
    for table in tables:
        table["kind"] = np.where(table["a"] > 1.5, "high", "low")
        table["note"] = [f"row {value:.5f} is {kind}" for value, kind in zip(table["b"], table["kind"], strict=True)]
    picker = make_column_transformer(
        (OneHotEncoder(), ["kind"]), (StandardScaler(), ["c"]), (CountVectorizer(), "note")
    )
    options = {"candidates": ["ecot-bi", "cp-bi"]} if name == "ecot-as" else {}
    method = ecot.method(name, learner=make_pipeline(picker, LogisticRegression()), **options)
    assert ecot.conformal_test(*tables, method=method, alpha=0.3, rng=0).rejected[-10:].sum() >= 8


def test_text_dates_and_missing_values_are_encoded_alike():
    test, null, _ = frames(gaussian(0, shift=0))
    for table, rare in ((null, 0), (test, 10)):
        table["colour"] = ["odd" if k >= len(table) - rare else "rg"[k % 2] for k in range(len(table))]
        table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(table)) % 2, "D")
        table["id"] = [f"{rare}-{k}" for k in range(len(table))]
        table.loc[3, "a"] = np.nan
    with pytest.warns(ecot.EcotWarning, match="Missing values.*'a'"):
        result = ecot.conformal_test(test, null, method=KNN, rng=0)
    assert [use.split()[0].strip(",;") for use in result.columns.values()] == [*["number"] * 3, "text", "date", "not"]
    data = inputs.prepare(test, null, None)
    everything = pd.concat([null, test])
    again = inputs.prepare(everything[:25], everything[25:], None)
    assert np.array_equal(np.vstack([data.null, data.test]), np.vstack([again.test, again.null]))


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, pd.DataFrame, pl.DataFrame, sparse.csr_array, sparse.coo_matrix, np.float32]
)
def test_every_container_gives_the_same_p_values(convert):
    draw = gaussian(0)
    rows = [(4 * part).round() for part in (draw.test, draw.null, draw.non_null)]
    expected = ecot.conformal_test(*rows, rng=0).p_values
    assert ecot.conformal_test(*map(convert, rows), rng=0).p_values.tolist() == expected.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "ecot-bi", "ecot-as", "localized", "jackknife", "label-integrated"])
def test_large_sparse_input_stays_sparse(name, monkeypatch):
    monkeypatch.setattr(inputs, "DENSE_CELLS", 0)
    draw = gaussian(0, shift=5, test_non_null=4, test_null=16)
    rows = [
        sparse.hstack([part, sparse.csr_matrix((len(part), 600))]) for part in (draw.test, draw.null, draw.non_null)
    ]
    assert sparse.issparse(inputs.prepare(*rows).test)
    p_values = ecot.conformal_test(*rows, method=name, rng=0).p_values
    assert p_values[-4:].mean() < p_values[:-4].mean() / 2


@pytest.mark.parametrize("name", ["auto", "fullnd", "ecot-oc", "ecot-as"])
def test_rethresholding_equals_a_new_run_even_after_pickling(name):
    method = name if name == "auto" else ecot.method(name, learner="knn", null_proportion="storey")
    result = pickle.loads(pickle.dumps(run(gaussian(0, shift=1.5), method)))
    for alpha in (0.05, 0.4):
        fresh, again = run(gaussian(0, shift=1.5), method, alpha=alpha), result.at(alpha)
        assert (again.alpha, again.rejected.tolist()) == (alpha, fresh.rejected.tolist())
        assert again.p_values.tolist() == fresh.p_values.tolist()


def test_rethresholding_is_refused_where_it_would_refit():
    with pytest.raises(ValueError, match="cannot be re-thresholded"):
        run(gaussian(0), ecot.method("adadetect-enhanced", learner="knn")).at(0.2)


def test_names_stay_text_in_a_notebook():
    marked = ecot.score(symmetry="fixed", name="<script>x</script>")(lambda view, rng: lambda x: x[:, 0])
    assert "<script>" not in run(gaussian(0), marked)._repr_html_()


def test_importing_and_planning_load_nothing_heavy():
    code = (
        "import sys, ecot_framework.cli, ecot_framework as ecot; ecot.explain('auto', null=9, test=9); "
        "print({'sklearn', 'pandas', 'scipy', 'numba', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
