"""auto on tables that mix text, vectors, categories and numbers, and on very wide ones."""

import statistics

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_extraction.text import HashingVectorizer

import ecot_framework as ecot
from ecot_framework.data.inputs import prepare
from ecot_framework.data.schema import ngrams
from ecot_plugins.auto.analysis import analyse

THINGS, FAULTS = ["shoes", "kettle", "lamp", "jacket", "phone case"], ["arrived late", "is broken", "is too small"]


def table(rng, size):
    frame = pd.DataFrame(rng.normal(size=(size, 2)), columns=["amount", "age"])
    frame["note"] = [f"My {rng.choice(THINGS)} {rng.choice(FAULTS)}, order {rng.integers(10**4)}." for _ in range(size)]
    frame["vector"] = list(rng.normal(size=(size, 64)))
    for name in ("shop", "town", "clerk"):
        frame[name] = [f"{name}{number}" for number in rng.integers(12, size=size)]
    return frame


def spoilt(column, seed=0):
    """Test rows of which the first 20 differ from the nulls in one column, and the nulls."""
    rng = np.random.default_rng(seed)
    test, null = table(rng, 100), table(rng, 500)
    changed = {
        "amount": rng.choice([-6.0, 6.0], 20),
        "note": [f"Claim your free cruise now, lucky winner {number}!" for number in range(20)],
        "vector": list(rng.normal(scale=1.7, size=(20, 64))),
        "shop": [f"unknown{number}" for number in range(20)],
    }
    test[column] = [*changed[column], *test[column][20:]]
    return test, null


@pytest.mark.slow
@pytest.mark.parametrize("column", ["amount", "note", "vector", "shop"])
def test_no_kind_of_column_drowns_another(column):
    """The last bits of a text's axes differ between machines, and so does the split. So the median run is judged."""
    results = [ecot.conformal_test(*spoilt(column, seed), rng=seed) for seed in range(5)]
    assert np.median([result.rejected[:20].mean() for result in results]) >= 0.9
    assert np.median([result.rejected[20:].sum() for result in results]) <= 6
    assert statistics.mode(name for result in results for name in result.reasons(top=1)["column"]) == column


def test_odd_texts_and_odd_numbers_are_found_in_one_run():
    test, null = spoilt("note")
    test.loc[20:27, "amount"] = np.linspace(6, 8, 8)
    assert ecot.conformal_test(test, null, rng=0).rejected[:28].all()


def test_the_reasons_of_a_text_in_a_table_are_its_words():
    test, null = spoilt("note")
    reasons = ecot.conformal_test(test, null, rng=0).reasons(range(20), top=1)
    words = reasons.loc[reasons["column"] == "note", "value"]
    assert len(words) >= 15
    assert set(words) <= {"claim", "your", "free", "cruise", "now", "lucky", "winner", *map(str, range(20))}


def test_a_view_says_which_columns_belong_together():
    seen = []
    ecot.conformal_test(
        *spoilt("note"),
        method=ecot.score(symmetry="joint")(lambda view, rng: seen.append(view.sources) or view.pool[:, 0]),
    )
    assert sorted(np.bincount(seen[0])) == [1, 1, 12, 12, 12, 64, 99]


def test_the_numbers_of_a_text_in_a_table_do_not_depend_on_its_side():
    test, null = spoilt("note")
    test, null = (side.astype({"note": object}) for side in (test, null))
    test.loc[3, "note"], test.loc[4, "note"] = None, "half of a character: \ud83d"
    both = pd.concat([test, null], ignore_index=True)
    one, other = prepare(test, null, None), prepare(both[300:][::-1], both[:300], None)
    np.testing.assert_array_equal(np.vstack([one.test, one.null]), np.vstack([other.null, other.test[::-1]]))


def test_a_monitor_reads_the_text_in_a_table():
    test, null = (side[["amount", "note"]] for side in spoilt("note"))
    monitor = ecot.Monitor(null, horizon=100, rng=0)
    monitor.update(test)
    assert monitor.rejected[:20].mean() >= 0.9


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_signal_in_five_columns_of_many_is_found(form):
    rng = np.random.default_rng(0)
    test, null, non_null = (rng.normal(size=(size, 1500)) for size in (100, 200, 50))
    test[:20, -5:] += 2.5
    non_null[:, -5:] += 2.5
    scores = analyse(form(np.vstack([test, null])), form(non_null), form(null[:0]), 100, rng, frozenset()).scores
    assert (np.argsort(-scores["blend"])[:20] < 20).mean() >= 0.9


def test_character_ngrams_are_counted_as_scikit_learn_counts_them():
    texts = np.array(
        ["", " ", "a a  A\tbb\n", "\u0130stanbul \u039f\u0394\u039f\u03a3 x\u00a0y\x1fz", "the theme, the end"], object
    )
    plain = HashingVectorizer(analyzer="char_wb", ngram_range=(2, 4), n_features=2**18, alternate_sign=False, norm=None)
    assert (ngrams._count_ngrams(texts)[:, : 2**18] != plain.transform(texts)).nnz == 0


def test_the_middle_of_a_long_text_is_not_read_and_a_note_says_so():
    ends = "word " * (ngrams.MOST_CHARACTERS // 10)
    texts = [f"{ends}{middle}{ends}" for middle in ("cats", "dogs")]
    counts = ngrams._count_ngrams(np.array(texts, object))
    assert (counts[0] != counts[1]).nnz == 0
    result = ecot.conformal_test(texts, [f"order {number} of the day" for number in range(40)], rng=0)
    assert "only the first and the last 5,000 are read. There are 2 such texts" in " ".join(result.warnings)
