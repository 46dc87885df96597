"""`ecot watch` with a score that learns: its state, its reasons and an alarm that sounds again."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ecot_framework as ecot
from ecot_framework.files import row_stream, stored_rows
from ecot_framework.files.watch_state import WatchState
from tests.streams.test_watch import answers, lines_of, watch

FLAGS = ["watch", "--null", "null.csv", "--id", "name", "--horizon", "200", "--seed", "0", "--alarm-every", "5000"]
STATE = ["--state", "state.db"]
PLUGIN = """import ecot_framework as ecot

@ecot.score(symmetry="fixed", train=0.3)
def towards(view, rng):
    direction = view.earlier[:, :5].mean(axis=0) - view.train[:, :5].mean(axis=0) if len(view.earlier) else 1
    return lambda x: (x[:, :5] * direction).sum(axis=1)
"""
QUICK = [*FLAGS, "--plugin", "mine.py", "--method", "towards"]


def readings(seed, size, step=None):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(size, 5)).round(3), columns=list("abcde"))
    frame.loc[:: step or size, ["a", "b"]] += 2.5 * bool(step)
    frame.loc[3::17, "e"] = np.nan
    when = pd.Timestamp("2024-01-20 10:00", tz="UTC") + pd.to_timedelta(rng.integers(10**6, size=size), "s")
    return frame.assign(name=[f"r{seed}-{k}" for k in range(size)], when=when, kind=rng.choice(["é", "b, c"], size))


NULL, ROWS = readings(0, 900), readings(1, 1000, step=7)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NULL.to_csv("null.csv", index=False)
    ROWS.to_csv("rows.csv", index=False)
    Path("mine.py").write_text(PLUGIN)


def test_it_writes_the_findings_reasons_and_alarms_of_a_monitor():
    events, said = watch("rows.csv", flags=FLAGS)
    monitor = ecot.Monitor(NULL.drop(columns="name"), horizon=200, rng=0, alarm_every=5000)
    news = monitor.update(ROWS.drop(columns="name"))
    findings, alarms = ([event for event in events if event["event"] == kind] for kind in ("finding", "alarm"))
    assert [event["row"] - 1 for event in findings] == news.found.tolist()
    assert [event["p_value"] for event in findings] == monitor.p_values[news.found].tolist()
    first = monitor.reasons(in_words=True).groupby("row")["reason"].first()
    assert [event["reasons"][0]["reason"] for event in findings] == first[news.found].tolist()
    assert [event["row"] - 1 for event in alarms] == monitor.alarms.tolist() and len(alarms) > 1
    assert [moved["how"] for event in alarms for moved in event["moved"]] == monitor.changes()["how"].tolist()
    assert "refitted after every 400 rows" in said and f"sounded {len(alarms)} times" in said
    fixed, _ = watch("rows.csv", "--no-learn", "--no-reasons", flags=FLAGS)
    assert len(fixed) < 0.7 * len(events) and not any("reasons" in event or "moved" in event for event in fixed)


@pytest.mark.parametrize("stop", [150, 400, 401, 530])
def test_auto_resumes_with_the_lines_of_an_unbroken_run(stop):
    lines = lines_of()
    lines[50] = "a bad row\n"
    before, _ = watch(*STATE, input="".join(lines[: stop + 2]), flags=FLAGS)
    after, said = watch(*STATE, input="".join(lines[stop + 2 :]), flags=FLAGS)
    assert answers(before + after) == answers(watch(input="".join(lines), flags=FLAGS)[0])
    assert "Warning" not in said


@pytest.mark.parametrize("flags", [[], ["--no-learn"]])
def test_a_long_stream_resumes_anywhere_and_its_state_keeps_few_rows(flags):
    readings(2, 9000, step=7).to_csv("long.csv", index=False)
    lines, events = lines_of("long.csv"), []
    for stop in (3599, 3600, 3601, 7333, 9000):
        cut_off = lines[stop + 1][:9] if stop == 3600 else ""
        events += watch(*STATE, *flags, input="".join(lines[: stop + 1]) + cut_off, flags=QUICK)[0]
    assert answers(events) == answers(watch("long.csv", *flags, flags=QUICK)[0]) and len(events) > 400
    with closing(sqlite3.connect("state.db")) as database:
        stored = [stored_rows.from_json(cells) for (cells,) in database.execute("SELECT cells FROM rows")]
    assert 3000 <= sum(map(len, stored)) < 6500


@pytest.mark.parametrize("failing_write", [2, 6, 7, 11])
def test_a_stop_between_a_finding_and_its_record_loses_nothing(failing_write, monkeypatch):
    expected, _ = watch("rows.csv", flags=QUICK)
    add, calls = WatchState.add, []

    def add_until_full(state, *arguments):
        calls.append(1)
        if len(calls) == failing_write:
            raise ecot.EcotError("The disk is full.")
        add(state, *arguments)

    monkeypatch.setattr(row_stream, "_CHUNK", 3001)
    monkeypatch.setattr(WatchState, "add", add_until_full)
    before, _ = watch("rows.csv", *STATE, status=1, flags=QUICK)
    after, _ = watch("rows.csv", *STATE, flags=QUICK)
    assert [*before, *(event for event in after if event not in before)] == expected


@pytest.mark.slow
def test_a_run_that_is_killed_after_a_refit_resumes():
    expected, _ = watch("rows.csv", flags=FLAGS)
    command = [sys.executable, "-c", "from ecot_framework.cli import main; main()", *FLAGS, *STATE, "rows.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        before = [json.loads(process.stdout.readline())]
        while before[-1]["row"] <= 400:
            before.append(json.loads(process.stdout.readline()))
        process.kill()
        before += [json.loads(line) for line in process.stdout if line.endswith("\n")]
    after, _ = watch("rows.csv", *STATE, flags=FLAGS)
    assert [*before, *(event for event in after if event not in before)] == expected


def test_another_way_to_learn_or_to_sound_is_refused():
    watch(*STATE, input="".join(lines_of()[:500]), flags=QUICK)
    stored = Path("state.db").read_bytes()
    for flags, words in ((["--no-learn"], "a score that learns"), (["--alarm-every", "9"], "--alarm-every 5000")):
        assert f"was written with {words}" in watch(*STATE, "rows.csv", *flags, flags=QUICK, status=2)[1]
    assert Path("state.db").read_bytes() == stored


def test_a_refit_that_has_changed_is_warned_of_and_lost_rows_are_refused():
    watch(*STATE, input="".join(lines_of()[:500]), flags=QUICK)
    Path("other.py").write_text(PLUGIN.replace(" - view", " - 2 * view"))
    flags = [flag.replace("mine.py", "other.py") for flag in QUICK]
    assert "other scores than before" in watch(*STATE, input="".join(lines_of()[:510]), flags=flags)[1]
    for change, words in (("UPDATE rows SET cells = '{'", "are damaged"), ("DELETE FROM rows", "lacks rows")):
        with closing(sqlite3.connect("state.db")) as database:
            database.executescript(change)
        assert words in watch(*STATE, "rows.csv", flags=QUICK, status=2)[1]


def test_with_neither_learning_nor_reasons_the_state_holds_no_row():
    watch(*STATE, "rows.csv", "--no-learn", "--no-reasons", flags=QUICK)
    assert b"b, c" not in Path("state.db").read_bytes()


def test_stored_rows_come_back_as_they_were():
    frame = pd.DataFrame(
        {
            "number": [0.1 + 0.2, np.nan, -1e300],
            "time": pd.to_datetime(["2024-01-01 10:00:00.123456789", None, "1960-01-01 00:00:00.0"]),
            "zoned": pd.to_datetime(["2024-01-01", None, "2024-07-01"]).tz_localize("Europe/Berlin"),
            "duration": pd.to_timedelta([1, None, -3], "s"),
            "words": ["é\n", None, "1"],
            "mixed": pd.Series([True, "a", 1.5], dtype=object),
            "flag": [True, False, True],
            "whole": pd.array([2**60 + 1, None, 3], "Int64"),
        }
    )
    pd.testing.assert_frame_equal(stored_rows.from_json(stored_rows.as_json(frame)), frame, check_exact=True)
    assert stored_rows.from_json(stored_rows.as_json(np.array(["a b", ""], object))).tolist() == ["a b", ""]
