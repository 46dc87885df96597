"""Rows that come later are read as the calibration rows were, and what the nulls never showed is a signal."""

import os
import pickle
import pickletools
import re
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import ecot_framework as ecot
from ecot_framework.api.first_fit import schema_for_later_rows
from ecot_framework.api.fixed_score import _NEVER
from ecot_framework.data.inputs import Labelled
from ecot_framework.data.schema.never_seen import NeverSeen
from ecot_framework.numerics import pickling
from ecot_framework.registry.plugins import catalogue
from tests import replay
from tests.release.stream_program import texts
from tests.replay import scores_of
from tests.streams import test_monitor
from tests.support import holds

KNN = ecot.method("cp-oc", learner="knn")
METHODS = pytest.mark.parametrize("method", ["auto", KNN], ids=str)


def with_blanks(rng, size):
    pain = rng.choice(np.array(["mild", "severe", "none", None]), size, p=[0.3, 0.2, 0.49, 0.01])
    return pd.DataFrame({"x": rng.normal(size=size), "pain": pain})


def tied(rng, size):
    return rng.choice([0.1, 0.2, 1 / 3, 0.7], (size, 2))


def as_float32(rows):
    return rows.astype(np.float32)


# How rows are drawn, and how the known non-nulls and the later rows are stored.
QUIET = {
    "a word for missing beside blanks": (with_blanks, None, pd.DataFrame),
    "float32 non-nulls": (tied, as_float32, np.asarray),
    "float32 later rows": (tied, None, as_float32),
    "later rows with six decimals": (tied, None, lambda rows: rows.round(6)),
}


@pytest.mark.parametrize(("draw", "store_non_null", "store_later"), QUIET.values(), ids=QUIET)
def test_the_false_positive_rate_holds_for_a_monitor_and_a_threshold(draw, store_non_null, store_later):
    shares = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        null, later = draw(rng, 900), store_later(draw(rng, 400))
        non_null = store_non_null(draw(rng, 20) + 3) if store_non_null else null[:0]
        monitor = ecot.Monitor(null, non_null, method=KNN, error_rate="fpr", alpha=0.05, rng=seed)
        monitor.update(later)
        detector = ecot.ConformalDetector(KNN, error_rate="fpr", alpha=0.05, random_state=seed)
        detector.fit(ecot.stack(null, non_null), [0] * 900 + [1] * len(non_null))
        is_above = detector.decision_function(later) > detector.threshold_
        assert is_above.tolist() == detector.predict(later).tolist()
        shares.append([monitor.rejected.mean(), is_above.mean()])
    assert all(holds(share, 0.05) for share in np.transpose(shares))


def test_no_calibration_row_has_a_say_in_how_a_row_is_read():
    """Whichever rows calibrate, a spelling or a precision that one of them alone has changes no other row's score."""
    null = with_blanks(np.random.default_rng(0), 400).round(1)
    labelled = Labelled.read(null, None, will_embed=False)
    other = null.copy()
    other.loc[200:, ["x", "pain"]] = [0.123456, "MILD"]
    changed = Labelled.read(other, None, will_embed=False)
    later = pd.DataFrame({"x": np.float32([0.1, 0.123456]), "pain": ["Mild", None]})
    first, second = (
        schema_for_later_rows(rows, np.arange(200), is_for_a_learner=False).apply(later, "new")
        for rows in (labelled, changed)
    )
    pd.testing.assert_frame_equal(first, second)
    assert (first["x"][0], first["pain"][0]) == (0.1, "mild")


def test_times_with_no_zone_are_refused_beside_local_times_and_the_rows_are_known():
    times = pd.Series(pd.date_range("2024-01-01", periods=60, freq="h", tz="Europe/Paris"))
    monitor = ecot.Monitor(pd.DataFrame({"at": times.sample(frac=1, random_state=0)}), rng=0)
    later = pd.DataFrame({"at": ["2024-01-02T10:00:00+01:00", "2024-01-02T10:00:00", "2024-01-02T10:00:00Z"]})
    with pytest.raises(ecot.InputError, match="'at' has times in the zone Europe/Paris in the null rows, but") as bad:
        monitor.update(later)
    assert bad.value.rows.tolist() == [1] and len(monitor.update(later[::2]).p_values) == 2


@pytest.mark.parametrize("stray", [True, 1.5, pd.Timestamp("2024-01-31")])
def test_a_number_or_a_time_in_a_column_of_words_is_refused_as_in_a_batch(stray):
    null = pd.DataFrame({"x": np.arange(60.0) % 7, "paid": ["yes", "no"] * 30})
    with pytest.raises(ecot.InputError, match="'paid' is text in the null rows"):
        ecot.conformal_test(null.assign(paid=stray), null)
    monitor = ecot.Monitor(null, rng=0)
    with pytest.raises(ecot.InputError, match=r"'paid' is text in the null rows.*at row 1\b"):
        monitor.update([{"x": 1, "paid": "no"}, {"x": 1, "paid": stray}])
    codes = ecot.Monitor(null.assign(paid=["none yet", "7"] * 30), rng=0)
    codes.update([{"x": 1, "paid": 7}, {"x": 1, "paid": "7"}])
    assert monitor.n_rows == 0 and codes.scores[0] == codes.scores[1]


def test_pixels_on_another_scale_are_refused():
    images = np.random.default_rng(0).integers(256, size=(40, 3, 3), dtype=np.uint8)
    with pytest.raises(ecot.InputError, match="from 0 to 255 in the null rows, but from 0 to 1 in the new rows"):
        ecot.Monitor(images, method=KNN).update(images / 255)


def test_half_of_a_character_in_a_dict_is_read():
    monitor = replay.monitor_of(with_blanks(np.random.default_rng(0), 60))
    assert len(scores_of(monitor, {"x": 1.0, "pain": "\ud83d"})) == 1


def test_float32_rows_get_a_warning_where_no_rows_train():
    rows = tied(np.random.default_rng(0), 60)
    for hold in (np.asarray, pd.DataFrame):
        with pytest.warns(ecot.EcotWarning, match="The new rows are float32"):
            ecot.Monitor(hold(rows), method=test_monitor.first_column).update(hold(np.float32(rows)))


def test_a_pipeline_gets_later_rows_in_the_types_of_the_nulls():
    rng, seen = np.random.default_rng(0), []
    null = sensors(rng, 80).assign(count=rng.integers(9, size=80), flag=True, site=pd.Categorical(["u", "v"] * 40))

    def numbers(table):
        seen.append(table.dtypes.tolist())
        return table[["a"]]

    method = ecot.method("cp-oc", learner=make_pipeline(FunctionTransformer(numbers), NearestNeighbors()))
    ecot.Monitor(null, method=method, rng=0).update(null.iloc[0].to_dict())
    assert seen[-1] == seen[0] == null.dtypes.tolist()


def sensors(rng, size):
    table = pd.DataFrame(rng.normal(size=(size, 3)), columns=list("abc"))
    return table.assign(zero=0.0, kind=rng.choice(list("xyz"), size), empty=np.nan)


NEWS = {
    "a column goes missing": {"a": np.nan},
    "a new category": {"kind": "q"},
    "an empty column fills": {"empty": 1.0},
    "an empty column gets text": {"empty": "on"},
    "a constant moves": {"zero": 0.05},
}


@METHODS
@pytest.mark.parametrize("news", NEWS)
def test_what_the_nulls_never_showed_is_found(news, method):
    rng = np.random.default_rng(0)
    monitor = ecot.Monitor(sensors(rng, 900), method=method, horizon=300, rng=0)
    assert not monitor.update(sensors(rng, 270)).alarm
    has_alarm = monitor.update(sensors(rng, 30).assign(**NEWS[news])).alarm
    # A learner of the user's choice sees a constant move, and weighs that as it would in a batch.
    is_expected = method == "auto" or news != "a constant moves"
    assert monitor.rejected[270:].all() == has_alarm == is_expected and monitor.rejected[:270].sum() < 9


@METHODS
@pytest.mark.parametrize("seed", range(3))
def test_a_column_goes_missing_that_a_few_nulls_lack_too(method, seed):
    rng = np.random.default_rng(seed)
    rows = sensors(rng, 2100).assign(paid=rng.choice(["cash", "card", None], 2100, p=[0.5, 0.493, 0.007]))
    monitor = ecot.Monitor(rows[:1500], method=method, horizon=300, rng=seed)
    monitor.update(pd.concat([rows[1500:1800], rows[1800:].assign(paid=None)]))
    assert monitor.rejected[300:].all() and monitor.rejected[:300].sum() < 9


def test_a_gap_that_one_training_null_had_does_not_outrank_all_else():
    training = sensors(np.random.default_rng(0), 1500)
    training.loc[0, "a"] = np.nan
    chances = NeverSeen.learn(training, with_constants=False).chances(
        training[1:3].assign(a=[np.nan, 0], b=[0, np.nan])
    )
    assert chances[0] > _NEVER >= chances[1]


@pytest.mark.parametrize("start", [pd.Timestamp("2024-01-20"), pd.Timestamp("2024-01-20", tz="CET"), pd.Timedelta(0)])
def test_a_constant_time_moves(start):
    rows = sensors(np.random.default_rng(0), 960).assign(when=start)
    monitor = ecot.Monitor(rows[:900], horizon=300, rng=0)
    monitor.update(pd.concat([rows[900:930], rows[930:].assign(when=start + pd.Timedelta(hours=1))]))
    assert monitor.rejected[30:].all() and monitor.rejected[:30].sum() < 3


@pytest.mark.parametrize(("of_nulls", "later"), [("ns", "us"), ("ns", "ms"), ("ms", "ns")])
def test_a_constant_time_in_another_unit_has_not_moved(of_nulls, later):
    # As a float, one such time in five differs in its last bit between two units.
    times = pd.Timestamp("2024-01-20") + pd.to_timedelta(np.arange(20) * 1_234_567, "ms")
    rows = sensors(np.random.default_rng(0), 90)[["a", "b"]]
    method = replay.fingerprint.replace(tags={"constants": True})
    for time in times:
        null = rows.assign(when=time).astype({"when": f"M8[{of_nulls}]"})
        monitor = ecot.Monitor(null, method=method, rng=0)
        assert np.array_equal(scores_of(monitor, null.astype({"when": f"M8[{later}]"})), scores_of(monitor, null))


def test_a_dict_of_columns_is_not_taken_for_one_row_and_a_generator_is_named():
    null = pd.DataFrame(np.random.default_rng(0).choice(list("xyz"), (90, 2)), columns=["a", "b"])
    monitor = ecot.Monitor(null, rng=0)
    with pytest.raises(ecot.InputError, match="a dict of columns"):
        monitor.update(null.to_dict("list"))
    with pytest.raises(ecot.InputError, match="not generator"):
        monitor.update(row for row in null.to_dict("records"))


def test_a_constant_moves_in_an_array():
    rows = sensors(np.random.default_rng(0), 1200)[["a", "b", "zero"]].to_numpy()
    monitor = ecot.Monitor(rows[:900], horizon=300, rng=0)
    assert len(monitor.update(rows[900:930] + np.array([0, 0, 0.05])).found) == 30


def test_new_categories_drown_no_number_where_nulls_often_have_them():
    rng = np.random.default_rng(0)
    rows = sensors(rng, 1200).assign(shop=[f"s{k}" for k in rng.zipf(1.6, 1200)])
    rows.loc[1185:, "a"] = 8.0
    monitor = ecot.Monitor(rows[:900], horizon=300, rng=0)
    monitor.update(rows[900:])
    assert monitor.rejected[285:].all()


@pytest.mark.parametrize("fault", [{"a": 6.0}, {"address": "zxq jjkw vvv"}], ids=["the number", "the text"])
@pytest.mark.parametrize("seed", range(3))
def test_text_beside_numbers_drowns_neither(fault, seed):
    rows = sensors(np.random.default_rng(seed), 1200).assign(address=texts(seed, 1200))
    monitor = ecot.Monitor(rows[:900], horizon=300, rng=seed)
    monitor.update(pd.concat([rows[900:1185], rows[1185:].assign(**fault)]))
    assert monitor.rejected[285:].all()


def test_a_score_that_looks_at_its_batch_offers_no_threshold():
    null = np.random.default_rng(0).normal(size=(400, 3))
    detector = ecot.ConformalDetector(ecot.method("cp-oc", learner="ecod"), error_rate="fpr", random_state=0).fit(null)
    with pytest.raises(AttributeError, match="scores each row of a table by itself"):
        _ = detector.threshold_


def test_a_trained_models_threshold_is_right_in_any_batch():
    rng = np.random.default_rng(0)
    is_blank = make_column_transformer((FunctionTransformer(pd.isna), ["pain"]), ("passthrough", ["x"]))
    model = FrozenEstimator(make_pipeline(is_blank, NearestNeighbors()).fit(with_blanks(rng, 300)))
    detector = ecot.ConformalDetector(ecot.method("cp-oc", learner=model), error_rate="fpr").fit(with_blanks(rng, 900))
    later = with_blanks(rng, 3000)
    for batch in (later, later[:5]):
        assert (detector.decision_function(batch) > detector.threshold_).tolist() == detector.predict(batch).tolist()


def test_another_thread_may_read_and_pickle_a_monitor():
    monitor, errors, is_done = ecot.Monitor.from_scores(np.arange(999.0), horizon=100), [], threading.Event()

    def read():
        try:
            while not is_done.is_set():
                _ = monitor.scores, monitor.evidence, monitor.rejected, monitor.p_values, repr(monitor)
                copy = pickle.loads(pickle.dumps(monitor))
                assert len(copy.scores) == len(copy.rejected) and copy.update(1.0)
        except Exception as error:
            errors.append(error)

    monitor.update(np.zeros(100_000))
    reader, interval = threading.Thread(target=read), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    reader.start()
    try:
        for score in np.random.default_rng(0).uniform(0, 1100, 4000):
            monitor.update(score)
    finally:
        is_done.set()
        reader.join()
        sys.setswitchinterval(interval)
    assert errors == [] and monitor.n_rows == 104_000


def has_bytecode(content):
    """Whether a pickle, or one within it, asks cloudpickle for a class of the interpreter, as it does for code."""
    arguments = [argument for _, argument, _ in pickletools.genops(content)]
    within = [
        argument for argument in arguments if isinstance(argument, bytes) and argument.startswith(b"\x80\x05\x95")
    ]
    return "CodeType" in arguments or any(map(has_bytecode, within))


def bundled_monitors():
    draw = test_monitor.DRAW
    for name, (make, _, method) in test_monitor.KINDS.items():
        if name not in ("objects", "table, untrained"):
            yield ecot.Monitor(make(draw.null), make(draw.non_null), method=method), make(draw.test)
    for method in test_monitor.SCORES.values():
        yield ecot.Monitor(draw.null, draw.non_null, method=method), draw.test
    for learner in catalogue().all("learner"):
        if not ecot.is_supervised(learner.name):
            yield ecot.Monitor(draw.null[:60], method=ecot.method("cp-oc", learner=learner.name)), draw.test[:3]
    for rule in catalogue().all("online rule"):
        for bet in catalogue().all("bet"):
            yield ecot.Monitor.from_scores(draw.null[:, 0], rule=rule, bet=bet, horizon=20), draw.test[:, 0]
    rows = sensors(np.random.default_rng(0), 200).assign(address=texts(0, 200))
    yield ecot.Monitor(rows), rows[:9]
    wide = np.random.default_rng(0).normal(size=(330, 700))
    yield ecot.Monitor(wide), wide[:9]


@pytest.mark.slow
def test_a_monitor_of_bundled_parts_holds_no_bytecode_and_loads_on_another_python(tmp_path):
    """ECOT_OTHER_PYTHON names the other one, and .ci/run sets it. Without it, this Python only claims to be another."""
    cases = []
    for monitor, rows in bundled_monitors():
        content = pickle.dumps(monitor)
        assert not has_bytecode(content), monitor.plan.method
        if not re.search(b"sklearn|pyod|pandas|scipy", content):  # The other Python may have other versions of those.
            cases.append((content, rows, monitor.update(rows).p_values))
    assert len(cases) > 10
    (tmp_path / "cases").write_bytes(pickle.dumps(cases))
    program = (
        "import pickle, sys; from ecot_framework.numerics import pickling; pickling._PYTHON = 'another'\n"
        "for content, rows, expected in pickle.load(open(sys.argv[1], 'rb')):\n"
        "    assert abs(pickle.loads(content).update(rows).p_values - expected).max() < 0.02"
    )
    python = os.environ.get("ECOT_OTHER_PYTHON", sys.executable)
    subprocess.run([python, "-W", "ignore", "-c", program, tmp_path / "cases"], check=True)


def test_a_users_closure_loads_on_its_own_python_and_is_refused_on_another(monkeypatch):
    with warnings.catch_warnings(action="ignore"):
        content = pickle.dumps(ecot.Monitor(np.arange(30.0), method=test_monitor.first_column))
    assert has_bytecode(content) and pickle.loads(content).update(99.0).p_values[0] == 1 / 31
    monkeypatch.setattr(pickling, "_PYTHON", "4.0")
    with pytest.raises(ecot.InputError, match=r"compiled for Python 3\.\d+, and cannot run on Python 4\.0"):
        pickle.loads(content)


def test_bytecode_of_an_unknown_python_is_examined():
    content, _ = pickling.dumps(lambda rows: np.asarray(rows).sum())
    assert pickling.loads(content)([1, 2]) == 3
    python = os.environ.get("ECOT_OTHER_PYTHON") or pytest.skip("needs ECOT_OTHER_PYTHON")
    program = "import sys, cloudpickle; sys.stdout.buffer.write(cloudpickle.dumps(lambda rows: sum(rows).real))"
    with pytest.raises(ecot.InputError, match="compiled for another Python"):
        pickling.loads(subprocess.check_output([python, "-c", program]))


def test_an_estimator_whose_score_trains_on_no_nulls_rounds_each_batch_with_them():
    null, batch = np.split(tied(np.random.default_rng(0), 600), 2)
    detector = ecot.ConformalDetector(test_monitor.first_column).fit(null)
    assert detector.p_values(np.float32(batch)).tolist() == detector.p_values(batch).tolist()
