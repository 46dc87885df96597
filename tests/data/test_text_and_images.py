"""Rows that are no table, and embeddings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_framework.data.inputs import prepare
from ecot_framework.data.schema import ngrams
from ecot_framework.numerics import compute
from tests.support import gaussian, holds, rates

WORDS = (
    [
        "the",
        "my",
        "order",
        "parcel",
        "late",
        "arrived",
        "refund",
        "size",
        "colour",
        "wrong",
        "please",
        "thanks",
        "shoes",
        "box",
        "delivery",
        "return",
    ],
    [
        "the",
        "my",
        "win",
        "free",
        "prize",
        "click",
        "now",
        "cash",
        "lottery",
        "winner",
        "urgent",
        "claim",
        "bonus",
        "offer",
        "please",
        "money",
    ],
)
KNN = ecot.method("fullnd", learner={"name": "knn", "n_neighbors": 15})


def texts(seed=0, sizes=(48, 12, 120, 20)):
    """The test rows, of which the last are non-null, the nulls and the non-nulls."""
    rng = np.random.default_rng(seed)
    parts = [[" ".join(rng.choice(WORDS[k % 2], rng.integers(5, 10))) for _ in range(n)] for k, n in enumerate(sizes)]
    return parts[0] + parts[1], parts[2], parts[3]


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_the_default_method_on_text(known):
    draws = [texts(seed) for seed in range(12)]
    found = [ecot.conformal_test(*draw[: 2 + known], alpha=0.2, rng=0, n_jobs=1).rejected for draw in draws]
    measured = rates(found, [np.arange(60) >= 48] * 12)
    assert holds(measured, 0.2)
    assert measured[2] > 0.8


def test_the_features_of_a_text_do_not_depend_on_its_side_or_container():
    test, null, _ = texts()
    first = prepare(test, null, None)
    for hold in (np.array, pd.Series, tuple, lambda rows: pd.DataFrame({"message": rows})):
        moved = prepare(hold(null[::-1]), hold(test), None)
        assert np.array_equal(first.test, moved.null)
        assert np.array_equal(first.null, moved.test[::-1])
    same = prepare(["cafe\u0301 ole\r\n"], ["caf\u00e9 ole\n", "tea ole"], None)
    assert np.array_equal(same.test[0], same.null[0])


def images():
    digits = load_digits()
    eights, others = digits.images[digits.target == 8], digits.images[digits.target == 0]
    return np.concatenate([others[:48], eights[:12]]), others[48:], eights[12:32]


@pytest.mark.parametrize("hold", [np.asarray, np.uint8, list, lambda rows: rows[..., None]])
def test_the_default_method_on_images(hold):
    result = ecot.conformal_test(*map(hold, images()), alpha=0.2, rng=0)
    assert result.rejected[-12:].all()
    assert result.rejected.sum() < 20


def test_a_pipeline_gets_the_rows_as_they_came():
    shapes = []
    flatten = FunctionTransformer(lambda x: (shapes.append((x.shape[1:], x.dtype)), x.reshape(len(x), -1))[1])
    for rows, step in ((texts(), TfidfVectorizer()), (tuple(map(np.uint8, images())), flatten)):
        method = ecot.method("ecot-bi", learner=make_pipeline(step, LogisticRegression(max_iter=999)))
        assert ecot.conformal_test(*rows, method=method, alpha=0.2, rng=0).rejected[-12:].sum() >= 10
    assert set(shapes) == {((8, 8), np.dtype("uint8"))}


def counts(batch):
    return np.array([[sum(word in topic for word in text.split()) for topic in WORDS] for text in batch])


class Encoder:
    def __init__(self):
        self.batches = []

    def encode(self, batch):
        self.batches.append(batch)
        return counts(batch) / max(map(len, batch))  # As with padding, a row's value depends on its batch.


@pytest.mark.parametrize("embed", [counts, Encoder(), TfidfVectorizer(), FunctionTransformer(counts)])
def test_every_kind_of_embedding(embed):
    method = ecot.method("ecot-bi", learner="ridge", embed=embed)
    assert ecot.conformal_test(*texts(), method=method, alpha=0.2, rng=0).rejected[-12:].sum() >= 11
    assert not hasattr(embed, "vocabulary_")


def test_each_row_is_embedded_once_in_batches_that_do_not_tell_the_sides_apart():
    test, null, _ = texts(sizes=(300, 20, 300, 0))
    models, reports = (Encoder(), Encoder()), []
    with compute.setting(compute.progress, lambda *done: reports.append(done)):
        ecot.conformal_test(test + test, null, method=ecot.method(KNN, embed=models[0], repeats=2))
    ecot.conformal_test(null[::-1], test, method=ecot.method(KNN, embed=models[1]))
    assert models[0].batches == models[1].batches
    assert sorted(text for batch in models[0].batches for text in batch) == sorted({*test, *null})
    assert reports == [(1, 3), (2, 3), (3, 3)]


def test_an_embedding_of_arrays_in_the_estimator():
    draw = gaussian(0, null=200, shift=6)
    detector = ecot.ConformalDetector(ecot.method("cp-oc", learner="knn", embed=PCA(2)), alpha=0.2, random_state=0)
    assert detector.fit(draw.null).predict(draw.test)[-10:].all()
    for test, null, _ in (texts(), images()):
        assert ecot.ConformalDetector(KNN, alpha=0.3, random_state=0).fit(null).predict(test)[-12:].sum() > 8


@pytest.mark.parametrize(
    ("test", "null", "embed", "message"),
    [
        ([np.ones((2, 2)), np.ones((2, 3))], np.ones((4, 2, 2)), None, r"row 0 has \(2, 2\) and row 1 has \(2, 3\)"),
        (np.ones((1, 3, 3)), np.ones((4, 2, 2)), None, r"shape \(1, 3, 3\), and each null row has the shape \(2, 2\)"),
        (np.ones((1, 2, 2)) / 2, np.full((4, 2, 2), 9, np.uint8), None, "0 to 255 in the null rows, but from 0 to 1"),
        (["a", None], ["b"], None, "text, but missing or no strings at row 1"),
        (["a"], [1.5], None, "test rows are text, but the null rows are not"),
        (["a", "bb"], ["c"], lambda x: [[np.nan if t == "bb" else 1] for t in x], "embed gave NaN for test row 1"),
        (["a", "bb"], ["c"], lambda x: np.ones((2, 4)), r"embed gave the shape \(2, 4\) for a batch of 3 rows"),
        (["a"], ["c"], lambda x: 1 / 0, "embed failed with ZeroDivisionError"),
        (["a"], ["c"], 3, "embed must be a function"),
    ],
)
def test_bad_input_names_its_cause(test, null, embed, message):
    with pytest.raises(ecot.InputError, match=message):
        ecot.conformal_test(test, null, method=ecot.method(KNN, embed=embed))


def test_an_embedding_belongs_to_the_whole_test():
    with pytest.raises(ecot.InputError, match="Set embed on ecot-as itself"):
        ecot.conformal_test(*texts(), method=ecot.method("ecot-as", candidates=[ecot.method(KNN, embed=counts)]))


PLUGIN = """
import numpy as np
import ecot_framework as ecot

@ecot.score(symmetry="joint", frames=True)
def spam_words(view, rng, sign=1):
    words = ("win", "free", "cash", "prize")
    return lambda x: [sign * sum(word in text for word in words) + len(text) / 99 for text in np.ravel(x)]
"""


@pytest.mark.slow
def test_the_audit_and_the_command_on_an_authors_own_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(PLUGIN)
    test, null, non_null = rows = texts()
    with ecot.register("mine.py"):
        assert not ecot.check("spam-words", replicates=12).ok
        assert ecot.check("spam-words", replicates=12, data=(test, null)).ok
        audit = ecot.check(ecot.method("spam-words", sign=-1), replicates=30, data=rows)
        with pytest.raises(ecot.InputError, match="at least 5 known nulls"):
            ecot.check("spam-words", data=(test, null[:2]))
    assert [finding.name for finding in audit.failures] == ["points the right way"]
    labels = [""] * len(test) + ["0"] * len(null) + ["1"] * len(non_null)
    pd.DataFrame({"message": test + null + non_null, "outlier": labels}).to_csv("rows.csv", index=False)
    checked = CliRunner().invoke(
        main, ["check", "spam-words", "--plugin", "mine.py", "--data", "rows.csv", "--replicates", "12"]
    )
    assert "passed 10 of 10" in checked.stdout
    found = CliRunner().invoke(
        main, ["run", "rows.csv", "--label", "outlier", "--alpha", "0.2", "--seed", "0", "--json"]
    )
    assert all(json.loads(found.stdout)["rejected"][-12:])


def test_the_counts_of_a_fit_are_used_once_and_change_nothing(monkeypatch):
    texts = np.array([f"order {number % 40} is {'late' if number % 3 else 'lost'}" for number in range(100)], object)
    counted, count = [], ngrams._count_ngrams
    monkeypatch.setattr(ngrams, "_count_ngrams", lambda block: counted.append(len(block)) or count(block))
    axes = ngrams.NgramAxes.fit(texts)
    features = axes.of_distinct(texts)
    assert counted == [len(set(texts))]
    np.testing.assert_array_equal(features, axes.of_distinct(texts))
    np.testing.assert_allclose(features, axes.transform(texts), atol=1e-5)
