"""A monitor takes every kind of row and every fixed score, and refuses the rest with the reason."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import ecot_framework as ecot
from ecot_framework.registry.plugins import catalogue
from tests.support import gaussian, holds, rates

DRAW = gaussian(0, null=300, non_null=30, test_null=40, test_non_null=20, shift=6, width=4)
first_column = ecot.score(symmetry="fixed", name="first")(lambda view, rng: lambda x: x[:, 0])


def fixed(function, **declared):
    return ecot.score(symmetry="fixed", name="mine", **declared)(lambda view, rng: function)


def table(rows):
    frame = pd.DataFrame(rows[:, :2], columns=["a", "b"])
    frame["b"] = frame["b"].mask(np.abs(rows[:, 3]) < 0.1)
    frame["kind"] = np.where(rows[:, 2] > 3, "odd", np.where(rows[:, 2] > 0, "mW", "MW"))
    frame["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rows[:, 3].round(1), "D")
    frame["vector"] = list(rows[:, 1:])
    return frame


def texts(rows):
    usual, odd = ["pay", "my", "bill", "card", "today", "please"], ["zebra", "quartz", "vex", "jinx", "fjord", "lymph"]
    words = np.abs(1000 * np.hstack([rows, rows[:, ::-1] * 7])).astype(int) % 6
    return [" ".join((odd if row[0] > 3.5 else usual)[k] for k in own) for row, own in zip(rows, words, strict=True)]


class Molecule:
    def __init__(self, row):
        self.row = row


picker = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["kind"]), ("passthrough", ["a"]))
knn = {"learner": NearestNeighbors()}
# Each kind of rows: how to make them, how to take one by itself, and the method.
KINDS = {
    "matrix": (np.asarray, lambda rows, k: rows[k], "auto"),
    "lists": (np.ndarray.tolist, lambda rows, k: rows[k], "auto"),
    "numbers": (lambda rows: rows[:, 0], lambda rows, k: rows[k], "auto"),
    "float32": (np.float32, lambda rows, k: rows[k].astype(float), ecot.method("cp-oc", **knn)),
    "sparse": (sparse.csr_matrix, lambda rows, k: rows[k], "auto"),
    "images": (lambda rows: (128 + 9 * rows).astype(np.uint8).reshape(-1, 2, 2), lambda rows, k: rows[k], "auto"),
    "dates": (
        lambda rows: np.datetime64("2024-01-01") + (99 * rows[:, 0]).astype("m8[h]"),
        lambda rows, k: rows[k],
        "auto",
    ),
    "table, by dict": (table, lambda rows, k: rows.iloc[k].to_dict(), "auto"),
    "table, by Series": (table, lambda rows, k: rows.iloc[k][::-1], "auto"),
    "table, untrained": (table, lambda rows, k: rows[k : k + 1], first_column),
    "polars": (lambda rows: pl.DataFrame(rows, schema=list("abcd")), lambda rows, k: rows.row(k, named=True), "auto"),
    "pipeline": (
        table,
        lambda rows, k: rows[k : k + 1],
        ecot.method("cp-oc", learner=make_pipeline(picker, knn["learner"])),
    ),
    "text": (texts, lambda rows, k: rows[k], "auto"),
    "text column": (
        lambda rows: pd.DataFrame({"query": texts(rows)}),
        lambda rows, k: {"query": rows["query"][k]},
        "auto",
    ),
    "text pipeline": (
        texts,
        lambda rows, k: rows[k],
        ecot.method("cp-oc", learner=make_pipeline(TfidfVectorizer(), knn["learner"])),
    ),
    "unfitted embedding": (np.asarray, lambda rows, k: rows[k], ecot.method("auto", embed=PCA(4))),
    "objects": (
        lambda rows: list(map(Molecule, rows)),
        lambda rows, k: rows[k],
        ecot.method("auto", embed=lambda molecules: [molecule.row for molecule in molecules]),
    ),
}


@pytest.mark.parametrize(("make", "one", "method"), KINDS.values(), ids=KINDS)
def test_every_kind_of_row_at_once_or_one_by_one(make, one, method):
    labelled = make(DRAW.null), make(DRAW.non_null) if make is texts else None
    whole = ecot.Monitor(*labelled, method=method, horizon=60, rng=0)
    singly, rows = pickle.loads(pickle.dumps(whole)), make(DRAW.test)
    assert not whole.update(make(DRAW.test)[:0]).found.size
    whole.update(rows)
    for k in range(60):
        singly.update(one(rows, k))
    assert np.array_equal(whole.scores, singly.scores) and whole.alarm_at == singly.alarm_at
    assert whole.rejected[40:].sum() >= 18 and whole.rejected[:40].sum() <= 6 and 40 < whole.alarm_at < 55


PAST = gaussian(1, null=300, non_null=30, shift=6, width=4)
trained_classifier = LogisticRegression().fit(np.vstack([PAST.null, PAST.non_null]), ["ok"] * 300 + ["bad"] * 30)
SCORES = {
    "auto": "auto",
    "cp-oc": ecot.method("cp-oc", learner="fast-isolation-forest"),
    "cp-bi": ecot.method("cp-bi", learner="logistic"),
    "label-integrated": ecot.method("label-integrated", learner="logistic"),
    "cfbh": ecot.method("cfbh", learner="ridge"),
    "trained detector": ecot.method(
        "cp-oc", learner=FrozenEstimator(IsolationForest(n_estimators=20, random_state=0).fit(PAST.null))
    ),
    "trained classifier": ecot.method("cp-bi", learner=FrozenEstimator(trained_classifier), non_null_class="bad"),
    "trained classifier, by the non-nulls": ecot.method("cp-bi", learner=FrozenEstimator(trained_classifier)),
}


@pytest.mark.parametrize("method", SCORES.values(), ids=SCORES)
def test_every_fixed_score(method):
    monitor = ecot.Monitor(DRAW.null, DRAW.non_null, method=method, horizon=60, rng=0)
    monitor.update(DRAW.test)
    assert monitor.rejected[40:].all() and monitor.rejected[:40].sum() <= 6
    assert "by itself" not in monitor.plan.explain()


def test_a_fixed_score_gives_the_p_values_of_conformal_test():
    method = ecot.method("cp-oc", learner="knn")
    result = ecot.conformal_test(DRAW.test, DRAW.null, method=method, rng=0)
    assert np.array_equal(ecot.Monitor(DRAW.null, method=method, rng=0).update(DRAW.test).p_values, result.p_values)


@pytest.mark.slow
@pytest.mark.parametrize("non_null", [0, 20])
@pytest.mark.parametrize(("factor", "expected"), [(1, True), (1.5, False)])
def test_auto_holds_the_fdr_but_not_at_a_higher_level(non_null, factor, expected):
    draws, found = [gaussian(seed, 150, non_null, 30, 20, shift=6) for seed in range(30)], []
    for draw in draws:
        monitor = ecot.Monitor(draw.null, draw.non_null, alpha=factor * 0.4, horizon=50, rng=0, n_jobs=1)
        monitor.update(draw.test)
        found.append(monitor.rejected)
    assert holds(rates(found, [draw.truth for draw in draws]), 0.4 * 30 / 50) == expected


def test_auto_with_known_non_nulls_still_notices_another_kind_of_change():
    monitor = ecot.Monitor(DRAW.null, DRAW.non_null, rng=0)
    assert monitor.update(DRAW.test[:40] - 8).alarm


def test_no_calibration_row_has_a_say_in_the_encoding():
    """If the calibration rows' categories were all known, and new ones not, every new row would stand out."""
    rng = np.random.default_rng(0)
    null, stream = (
        pd.DataFrame({"x": rng.normal(size=60), "shop": rng.permutation(60) // 2 + first}).astype({"shop": str})
        for first in (0, 0)
    )
    stream["shop"] = "new" + stream["shop"]
    knows_the_shop = fixed(lambda x: -x[:, 1:].sum(axis=1))
    monitor = ecot.Monitor(null, method=knows_the_shop, horizon=6, alpha=0.2, rng=0)
    assert monitor.plan.n_calibration == 45 and "A quarter of the nulls" in monitor.plan.explain()
    assert monitor.update(stream).p_values.min() > 0.3


def test_a_detector_that_reads_its_batch_scores_each_row_alone():
    whole = ecot.Monitor(DRAW.null[:120], method=ecot.method("cp-oc", learner="ecod"), horizon=60, rng=0)
    halves = pickle.loads(pickle.dumps(whole))
    whole.update(DRAW.test)
    for part in np.split(DRAW.test, [40]):
        halves.update(part)
    assert np.array_equal(whole.scores, halves.scores) and "each row is scored by itself" in whole.plan.explain()


def needs_company(rows):
    return np.partition(np.abs(rows[:, :1] - rows[:, 0]), 1, axis=1)[:, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fullnd"}, 'symmetry is "joint", so it learns from the test rows'),
        ({"method": "e-average"}, "combines the results of whole tests"),
        ({"method": "claw"}, "reads the side data 'position'"),
        ({"method": fixed(lambda x: x[:, 0] - x[:, 0].mean())}, "gives every row that comes by itself the same score"),
        ({"method": fixed(needs_company)}, "cannot score a row by itself"),
        ({"method": ecot.method("cp-oc", groups="site")}, "a monitor for each group"),
        ({"method": ecot.method("auto", candidates=["fullnd"])}, "neither candidates nor without"),
        ({"error_rate": "k-fwer(k=2)"}, "No installed online rule controls k-fwer"),
        ({"rule": "lond", "error_rate": "fwer"}, "lond controls fdr, and not fwer"),
        (
            {"rule": ecot.OnlineRule(name="lord", start=print, why="", needs="independence")},
            "share one calibration set",
        ),
        ({"rule": "lord"}, "Unknown online rule"),
        ({"horizon": 0}, "horizon must be"),
        ({"false_alarm": 1}, "false_alarm must be"),
    ],
)
def test_what_has_no_proof_is_refused_with_the_reason(options, message):
    with pytest.raises(ecot.InputError, match=message):
        ecot.Monitor(DRAW.null, DRAW.non_null, **options)


def test_every_modifier_and_setting_is_refused_but_for_those_that_are_followed():
    options = [dict(example) for modifier in catalogue().all("modifier") for example in modifier.examples]
    options += [{"weights": "estimate"}, {"groups": "a"}, {"clusters": "a"}, {"side": "a"}, {"tester": "e-bh"}]
    options += [{"reduction": "swap"}, {"error_rate": "fpr"}, {"train": 0.2}, {"embed": np.asarray}]
    taken = set()
    for option in options:
        try:
            ecot.Monitor(DRAW.null, DRAW.non_null, method=ecot.method("cp-oc", learner="knn", **option))
            taken |= set(option)
        except ecot.InputError:
            pass
    assert taken == {"error_rate", "train", "embed"}


def test_a_trained_model_that_has_seen_the_nulls_is_refused():
    with pytest.raises(ecot.InputError, match="has seen the calibration rows"):
        ecot.Monitor(DRAW.null, method=ecot.method("cp-oc", learner=FrozenEstimator(NearestNeighbors().fit(DRAW.null))))


@pytest.mark.parametrize(
    ("make", "bad", "message"),
    [
        (np.asarray, [[0, 0, 0, 0], [0, np.nan, 0, 0]], "NaN or infinite values at row 1"),
        (np.asarray, [1, 2, 3], r"shape \(3,\), but each null row has the shape \(4,\)"),
        (np.asarray, [["a", "b", "c", "d"]], "real numbers"),
        (np.asarray, None, "not NoneType"),
        (table, table(DRAW.test).drop(columns="kind"), "no column 'kind'"),
        (table, table(DRAW.test).assign(a="high"), "Column 'a' should hold numbers"),
        (table, table(DRAW.test).assign(when=3), "Column 'when' is date in the null rows"),
        (table, table(DRAW.test).assign(vector=[[1, 2]] * 60), "vectors of 3 numbers"),
        (texts, [1.0], "null rows are text"),
    ],
)
def test_a_bad_row_is_named_and_the_monitor_goes_on(make, bad, message):
    monitor = ecot.Monitor(make(DRAW.null), rng=0)
    untouched = pickle.loads(pickle.dumps(monitor))
    with pytest.raises(ecot.InputError, match=message):
        monitor.update(bad)
    for each in (monitor, untouched):
        each.update(make(DRAW.test))
    assert np.array_equal(monitor.evidence, untouched.evidence)


def test_values_that_tie_in_float32_still_tie():
    values = np.random.default_rng(0).choice([0.1, 0.2, 0.3], 3000)
    for monitor in (
        ecot.Monitor.from_scores(values[:300].astype("f4")),
        ecot.Monitor(values[:300].astype("f4"), method=first_column),
    ):
        assert monitor.update(0.3).p_values[0] == (1 + (values[:300] == 0.3).sum()) / 301
    with pytest.warns(ecot.EcotWarning, match="The new rows are float32"):
        ecot.Monitor.from_scores(values[:300]).update(values.astype("f4"))


def autoregressive(seed, size, correlation):
    from scipy.signal import lfilter

    return lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=size))


@pytest.mark.parametrize(("size", "correlation"), [(400, 0.97), (400, 0.3), (40, 0.97)])
def test_correlated_nulls_get_a_warning(size, correlation):
    series = autoregressive(0, size, correlation)
    for start in (lambda: ecot.Monitor(series, horizon=10), lambda: ecot.Monitor.from_scores(series, horizon=10)):
        with pytest.warns(ecot.EcotWarning, match="Neighbouring nulls are correlated.*voids both.*block.*residuals"):
            assert start().warnings


def test_a_counter_gets_its_own_warning_and_independent_nulls_seldom_get_any():
    with pytest.warns(ecot.EcotWarning, match="never fall in column 'time'"):
        ecot.Monitor(pd.DataFrame({"x": DRAW.null[:, 0], "time": np.arange(300)}))
    draws = (np.random.default_rng(seed) for seed in range(150))
    nulls = (np.column_stack([rng.normal(size=(99, 3)), rng.random((99, 9)) < 0.03]) for rng in draws)
    assert sum(bool(ecot.Monitor(null, method=first_column, horizon=9).warnings) for null in nulls) <= 2


def test_the_plan_says_for_which_rows_and_at_which_times_and_how_many_must_stand_out():
    plan = ecot.Monitor.from_scores(DRAW.null[:, 0], horizon=500).plan
    words = " ".join(plan.explain().split())
    assert (
        "windows of 500 rows" in words and "fixed in advance" in words and "not claimed at a time that depends" in words
    )
    assert plan.fewest_findings == 17
    with pytest.warns(ecot.EcotWarning, match="lond can report no row"):
        ecot.Monitor.from_scores(DRAW.null[:, 0], rule="lond")


def test_the_plot_has_the_findings_and_the_alarm():
    import matplotlib.pyplot as plt

    monitor = ecot.Monitor(DRAW.null, horizon=60, rng=0)
    monitor.plot()
    monitor.update(DRAW.test)
    above, below = ({line.get_label(): line for line in ax.lines} for ax in monitor.plot())
    plt.close("all")
    found = above[f"reported ({monitor.rejected.sum()})"]
    assert found.get_xdata().tolist() == np.flatnonzero(monitor.rejected).tolist()
    assert below[f"alarm at row {monitor.alarm_at}"].get_xdata() == monitor.alarm_at
