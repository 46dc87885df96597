"""The reasons for a monitor's findings, and the columns behind its alarm, with every kind of row and option."""

import itertools
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import ecot_framework as ecot
from tests.release import stream_program
from tests.test_gallery import from_the_gallery

pytestmark = pytest.mark.filterwarnings("ignore::ecot_framework.EcotWarning")


def orders(seed, size):
    rng = np.random.default_rng(seed)
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(90, size=size), "D")
    notes = [" ".join(words) for words in rng.choice(stream_program.WORDS, (size, 5))]
    columns = {"weight": rng.normal(20, 4, size).round(1), "price": rng.normal(50, 5, size).round(2)}
    return pd.DataFrame({**columns, "country": rng.choice(["DE", "FR"], size), "when": when, "note": notes})


NULL = orders(0, 900)
FAULTS = {
    "weight": (90.0, "weight is 90", "weight has risen: it is above"),
    "price": (np.nan, "price is missing", "price is missing in"),
    "country": ("XX", "country is XX", "country is XX in"),
    "when": (pd.Timestamp("2019-05-01"), "when is 2019-05-01", "when has fallen: it is below 2024-01-0"),
    "note": ("old mill on fire", 'the word "', 'note has the word "'),
}


@pytest.mark.parametrize("column", FAULTS)
def test_a_finding_and_the_alarm_name_the_faulty_column(column):
    stream, (value, reason, how) = orders(1, 200), FAULTS[column]
    stream.loc[150::2, column] = value
    monitor = ecot.Monitor(NULL, horizon=100, rng=0)
    monitor.update(stream)
    first = monitor.reasons(range(150, 200, 2), top=1, in_words=True)
    assert set(first["column"]) == {column} and first["reason"].str.startswith(reason).all()
    assert set(monitor.reasons()["row"]) == set(np.flatnonzero(monitor.rejected))
    (change,) = pickle.loads(pickle.dumps(monitor)).changes().to_dict("records")
    assert (change["alarm"], change["change_at"], change["column"]) == (monitor.alarm_at, monitor.change_at, column)
    assert change["how"].startswith(how) and f"moved      {change['how']}" in repr(monitor)


def test_the_reasons_are_those_that_a_batch_gives_for_the_same_score():
    by_a_sum = ecot.score(symmetry="fixed")(lambda view, rng: lambda x: x[:, 0] + np.abs(x[:, 2]))
    null, stream = stream_program.numbers(0, 500), stream_program.numbers(1, 100)
    monitor = ecot.Monitor(null, method=by_a_sum, horizon=100)
    monitor.update(stream)
    of_a_batch = ecot.conformal_test(stream, null, method=by_a_sum).reasons().sort_values("row", kind="stable")
    assert len(of_a_batch) > 20
    pd.testing.assert_frame_equal(monitor.reasons(), of_a_batch.reset_index(drop=True))


def test_the_counts_in_what_an_alarm_says_are_true():
    null, stream = stream_program.numbers(0, 500), stream_program.numbers(1, 100)
    monitor = ecot.Monitor(null, rng=0)
    monitor.update(stream)
    words = monitor.changes()["how"][0].split()
    rows = stream[monitor.change_at : monitor.alarm_at + 1, 0]
    assert words[:7] == ["column", "0", "has", "risen:", "it", "is", "above"]
    assert (int(words[9]), int(words[11])) == ((rows > float(words[7])).sum(), len(rows))


def test_a_false_alarm_seldom_names_a_column():
    monitor = ecot.Monitor(orders(0, 900).iloc[:, :4], rng=0, alarm_every=20, learn=False)
    monitor.update(orders(1, 2500).iloc[:, :4])
    assert len(monitor.alarms) > 40 and monitor.changes()["alarm"].nunique() < 0.3 * len(monitor.alarms)


def test_findings_keep_their_reasons_after_other_rows_are_dropped():
    stream = stream_program.numbers(0, 20_000)
    stream[100:130, 2] = 9
    monitor = ecot.Monitor(stream_program.numbers(0, 30_000)[-900:], horizon=200, rng=0, learn=False)
    for part in np.split(stream, 20):
        monitor.update(part)
    assert set(monitor.reasons(range(100, 130), top=1)["column"]) == {2} == set(monitor.changes()["column"])
    with pytest.raises(ecot.InputError, match="no reasons for row 50, since a monitor keeps only"):
        monitor.reasons(50)


def test_where_findings_have_been_dropped_it_says_so():
    monitor = ecot.Monitor(np.arange(500.0) % 97, rng=0, learn=False, horizon=100, method=stream_program.KNN)
    monitor.update(np.full(3100, 1e3))
    with pytest.warns(ecot.EcotWarning, match="no reasons for rows [0-9]"):
        assert monitor.reasons()["row"].tolist()[-3000:] == list(range(100, 3100))


def test_scores_have_no_columns_to_name():
    monitor = ecot.Monitor.from_scores(np.random.default_rng(0).normal(size=999))
    for ask in (monitor.reasons, monitor.changes):
        with pytest.raises(ecot.InputError, match="no columns to name"):
            ask()


KINDS = [title for title in stream_program.monitors() if title != "scores"]
RULE, BET = from_the_gallery("feedback_lond").feedback_lond, from_the_gallery("conditional_martingale").conditional
OPTIONS = [{"learn": False}, {"alarm_every": 500}, {"rule": RULE, "error_rate": None}, {"bet": BET}]


def answers(title, cuts, **options):
    make, has_non_nulls, arguments = stream_program.monitors()[title]
    arguments = {**arguments, **options}
    if title in ("sparse", "images", "an embedding", "texts"):
        embed = arguments.pop("method").configuration.get("embed")
        arguments["method"] = ecot.method("auto", embed=embed) if embed else "auto"
    monitor = ecot.Monitor(make(0, 450), make(2, 20) if has_non_nulls else None, horizon=100, rng=3, **arguments)
    stream = make(1, 500)
    for start, stop in itertools.pairwise([0, *cuts, 500]):
        monitor.update(stream[start:stop])
        monitor = pickle.loads(pickle.dumps(monitor))
    monitor.reveal(range(400, 500, 5), True)
    reasons = monitor.reasons([0, 495], in_words=True)["reason"].tolist()
    return monitor.p_values.tolist(), monitor.rejected.tolist(), monitor.alarms.tolist(), reasons, repr(monitor)


@pytest.mark.parametrize("title", KINDS)
def test_each_kind_of_row_is_learnt_from_and_explained_however_it_is_cut(title):
    at_once = answers(title, [])
    assert at_once == answers(title, [1, 399, 400, 401]) and at_once[3]


@pytest.mark.slow
@pytest.mark.parametrize("title", KINDS)
def test_each_pair_of_options_works_with_each_kind_of_row(title):
    for first, second in itertools.combinations(OPTIONS, 2):
        assert answers(title, [], **first, **second) == answers(title, [399, 402], **first, **second)


def test_a_column_that_varies_in_its_sixth_digit_is_printed_with_enough_digits_for_its_count():
    draw = np.random.default_rng(0).normal
    null, stream = (pd.DataFrame({"lat": draw(mean, 1e-4, 500), "b": draw(size=500)}) for mean in (40.7128, 40.7131))
    monitor = ecot.Monitor(null, rng=0)
    monitor.update(stream)
    cut, count = re.search(r"above (\S+) in (\d+) of", monitor.changes()["how"][0]).groups()
    assert (stream["lat"][monitor.change_at : monitor.alarm_at + 1] > float(cut)).sum() == int(count)
    assert (null["lat"] > float(cut)).mean() <= 0.5
    reason = monitor.reasons(stream["lat"].idxmax(), top=1, in_words=True)["reason"][0]
    value, usual = re.fullmatch(r"lat is (\S+) \(usually (\S+)\)", reason).groups()
    assert float(value) > float(usual)
