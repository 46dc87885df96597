"""`ecot watch`."""

import gzip
import json
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_framework.files import row_stream
from ecot_framework.files.watch_state import WatchState

FLAGS = ["watch", "--null", "null.csv", "--id", "name", "--horizon", "100", "--seed", "0"]
QUICK = [*FLAGS, "--method", "cp-oc", "--set", "learner=knn"]


def readings(seed, size, faulty=()):
    rng = np.random.default_rng(seed)
    level = rng.normal(size=size) + 9 * np.isin(np.arange(size), faulty)
    when = pd.Timestamp("2024-01-20") + pd.to_timedelta(rng.integers(3, size=size), "D")
    columns = {"level": level.round(4), "kind": rng.choice(["café", "b, c"], size), "when": when.strftime("%Y-%m-%d")}
    return pd.DataFrame({"name": [f"r{seed}-{k}" for k in range(size)], **columns})


NULL, ROWS = readings(0, 600), readings(1, 300, faulty=range(140, 300, 4))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NULL.to_csv("null.csv", index=False)
    ROWS.to_csv("rows.csv", index=False)


def watch(*arguments, flags=QUICK, status=0, **options):
    result = CliRunner().invoke(main, [*flags, *arguments], catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return [json.loads(line) for line in result.stdout.splitlines()], result.stderr


def answers(events):
    return [{key: value for key, value in event.items() if key != "line"} for event in events]


def lines_of(path="rows.csv"):
    return Path(path).read_text(encoding="utf-8").splitlines(keepends=True)


def test_it_writes_what_a_monitor_finds_in_the_users_terms():
    events, said = watch("rows.csv", flags=FLAGS)
    monitor = ecot.Monitor(NULL.drop(columns="name"), horizon=100, rng=0)
    news = monitor.update(ROWS.drop(columns="name"))
    findings, (alarm,) = ([event for event in events if event["event"] == kind] for kind in ("finding", "alarm"))
    assert len(findings) >= 40
    assert [(event["row"], event["reported_at_row"]) for event in findings] == list(
        zip(news.found + 1, news.found_at + 1, strict=True)
    )
    assert all((event["id"], event["line"]) == (f"r1-{event['row'] - 1}", event["row"] + 1) for event in events)
    assert (alarm["row"], alarm["change_near_row"]) == (monitor.alarm_at + 1, monitor.change_at + 1)
    assert "start afresh" in alarm["next"] and "300 rows so far" in said


WRITERS = {
    "JSON Lines": lambda: ROWS.iloc[:, ::-1].assign(more=1).to_json(orient="records", lines=True).encode(),
    "semicolons and decimal commas": lambda: ROWS.to_csv(index=False, sep=";", decimal=",").encode(),
    "UTF-16 with tabs": lambda: ROWS.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "a mark and other spellings": lambda: ROWS.rename(columns=str.upper).to_csv(index=False).encode("utf-8-sig"),
    "no header and no last line end": lambda: ROWS.to_csv(index=False, header=False).rstrip().encode(),
    "the day first": lambda: ROWS.assign(when=pd.to_datetime(ROWS["when"]).dt.strftime("%d.%m.%Y")).to_csv().encode(),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_any_spelling_from_a_pipe_in_any_chunks_gives_the_same(write, monkeypatch):
    expected, _ = watch("rows.csv")
    monkeypatch.setattr(row_stream, "_CHUNK", 1001)
    events, said = watch(input=write())
    assert answers(events) == answers(expected) and "0 skipped" in said


def test_a_packed_file_and_a_column_of_scores():
    Path("rows.csv.gz").write_bytes(gzip.compress(Path("rows.csv").read_bytes()))
    events, _ = watch("rows.csv.gz", "--score", "level", flags=FLAGS)
    monitor = ecot.Monitor.from_scores(NULL["level"], horizon=100, rng=0)
    assert [event["row"] - 1 for event in events if "score" in event] == monitor.update(ROWS["level"]).found.tolist()


def test_a_bad_row_is_reported_with_its_line_counted_and_skipped():
    bad = ["x,high,a,2024-01-20\n", "x,1\n", 'x,1,"open,2024-01-20\n', "x,inf,a,2024-01-20\n", "x,1,a,Friday\n"]
    lines = lines_of()
    content = "".join([*lines[:3], *bad, "\n", *lines[3:]]).encode() + b"x,1,\xff,2024-01-20\n"
    (expected, _), (events, said) = watch("rows.csv"), watch(input=content)
    assert [event["id"] for event in events] == [event["id"] for event in expected]
    assert [event["row"] for event in events] == [event["row"] + 5 for event in expected]
    for message in (
        "line 4: in column 'level', 'high' is not a number",
        "line 5: it has 2 cells, where 4 are expected",
        "line 6: a quote is not closed",
        "line 7: in column 'level', 'inf' is infinite",
        "line 8: in column 'when', 'Friday' is not a date",
        "line 308: it is not UTF-8",
        "6 skipped as bad",
    ):
        assert message in said


def test_bad_records_and_a_cell_of_several_lines():
    good = '{"name": 7, "level": null, "kind": "new", "when": "2024-01-20"}\n'
    _, said = watch(input=good + '{"name": 1\n[1]\n{"beat": 1}\n' + good.replace("null", "[2]") + good)
    assert "line 2: it is not JSON" in said and "line 4: it has no field 'level'" in said and "4 skipped" in said
    _, said = watch(input=lines_of()[0] + 'x,1,"two\nlines",2024-01-20\nx,low,a,\n')
    assert "2 rows so far" in said and "line 4:" in said


def test_a_row_that_the_score_refuses_harms_no_other():
    Path("picky.py").write_text(
        "import numpy as np\nimport ecot_framework as ecot\n@ecot.score(symmetry='fixed')\n"
        "def picky(view, rng):\n    return lambda x: np.where(x[:, 0] > 9.5, np.nan, x[:, 0])\n"
    )
    _, said = watch("rows.csv", "--plugin", "picky.py", "--method", "picky", flags=FLAGS)
    assert f"{(ROWS['level'] > 9.5).sum()} skipped" in said and "picky gave NaN scores." in said


@pytest.mark.parametrize(
    "how", ["the whole again", "only the rest", "the rest with a header", "a line that was cut off"]
)
def test_a_second_run_goes_on_where_the_first_stopped(how):
    lines, state = lines_of(), ["--state", "state.db"]
    first_input = "".join(lines[:144]) + (lines[144][:9] if "cut off" in how else "")
    rest = {"only the rest": lines[144:], "the rest with a header": [lines[0], *lines[144:]]}.get(how, lines)
    before, _ = watch(*state, input=first_input)
    after, said = watch(*state, input="".join(rest), flags=[flag for flag in QUICK if flag not in ("--seed", "0")])
    assert answers(before + after) == answers(watch("rows.csv")[0])
    assert f"Resuming from row {145 if 'cut off' in how else 144}" in said
    assert watch(*state, "rows.csv")[0] == []


def test_rows_that_equal_earlier_ones_can_be_declared_new():
    for flags, count in (([], "1 row so far"), ([], "1 row so far"), (["--all-new"], "2 rows so far")):
        assert count in watch("--state", "state.db", *flags, input="".join(lines_of()[:2]))[1]


@pytest.mark.parametrize("failing_write", [1, 4, 8])
def test_a_stop_between_a_finding_and_its_record_loses_nothing(failing_write, monkeypatch):
    expected, _ = watch("rows.csv")
    add, calls = WatchState.add, []

    def add_until_full(state, *arguments):
        calls.append(1)
        if len(calls) == failing_write:
            raise ecot.EcotError("The disk is full.")
        add(state, *arguments)

    monkeypatch.setattr(row_stream, "_CHUNK", 1001)
    monkeypatch.setattr(WatchState, "add", add_until_full)
    before, _ = watch("rows.csv", "--state", "state.db", status=1)
    after, _ = watch("rows.csv", "--state", "state.db")
    assert [*before, *(event for event in after if event not in before)] == expected


def test_findings_come_while_the_pipe_is_open_and_a_killed_run_resumes():
    flags, lines = [*FLAGS, "--score", "level", "--state", "state.db"], lines_of()
    expected, _ = watch("rows.csv", "--score", "level", flags=FLAGS)
    command = [sys.executable, "-c", "from ecot_framework.cli import main; main()", *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8") as process:
        process.stdin.writelines(lines[: expected[0]["reported_at_row"] + 1])
        process.stdin.flush()
        before = [json.loads(process.stdout.readline())]
        assert "Another run is using" in watch("rows.csv", flags=flags, status=2)[1]
        process.stdin.writelines(lines[expected[0]["reported_at_row"] + 1 : 200])
        process.stdin.flush()
        process.kill()
        before += map(json.loads, process.stdout)
    after, _ = watch("rows.csv", flags=flags)
    assert [*before, *(event for event in after if event not in before)] == expected


def test_a_state_of_another_monitor_is_refused_and_left_alone():
    def refused(*arguments, message):
        stored = Path("state.db").read_bytes()
        assert message in watch("--state", "state.db", *arguments, status=2)[1]
        assert Path("state.db").read_bytes() == stored

    watch("rows.csv", "--state", "state.db")
    refused("rows.csv", "--set", "learner=kde", message="the method cp-oc(learner=knn)")
    refused("rows.csv", "--alpha", "0.2", message="the alpha 0.1")
    NULL[1:].to_csv("fewer.csv", index=False)
    refused("rows.csv", "--null", "fewer.csv", message="other nulls")
    ROWS.drop(index=50).to_csv("edited.csv", index=False)
    refused("edited.csv", message="differs from it at line 52")
    for change, message in (
        ("UPDATE batches SET n_events = 1", "a rule or a bet that gave other answers"),
        ("UPDATE monitor SET calibration = zeroblob(2400)", "gave the nulls other scores"),
        ("PRAGMA user_version = 3", "from a later release"),
        ("PRAGMA application_id = 7", "is no state of `ecot watch`"),
    ):
        database = sqlite3.connect("state.db")
        database.executescript(change)
        database.close()
        refused("rows.csv", message=message)
    Path("state.db").write_text("my notes, which are long enough to be looked at as a database" * 9)
    refused("rows.csv", message="is no state of `ecot watch`")


@pytest.mark.parametrize(
    ("arguments", "given", "message"),
    [
        (["absent.csv"], None, "Cannot read absent.csv"),
        ([], "name,level\nx,1\n", "has no column 'kind', 'when'"),
        ([], b"PAR1\x00", "must be CSV or JSON Lines"),
        (["rows.csv", "--state", "rows.csv"], None, "is an input"),
        (["rows.csv", "--score", "level"], None, "With --score nothing is fitted"),
        (["rows.csv", "--method", "fullnd"], None, "cannot watch a stream"),
    ],
)
def test_bad_input_is_named(arguments, given, message):
    assert message in watch(*arguments, input=given, status=2)[1]
