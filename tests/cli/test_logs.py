"""Logs: a new kind of line is found however often it repeats, and time stamps and counters make no line new."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_framework.data.schema.log_lines import without_values
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import read_table
from tests.support import data_file, holds, rates

KINDS = [
    "INFO request {n} handled in {small} ms",
    'INFO user "u{small}" logged in, session {hex}',
    "DEBUG cache hit for key item:{n}",
    "INFO job {n} finished; wrote {small} rows, 0 skipped",
    "WARN slow query took {small}.{small} s",
    "INFO connection from 10.0.{small}.{small}:{n} closed",
    "INFO checkpoint saved",
]
FAULT = "ERROR disk quota exceeded on volume {small}"
STAMPS = {
    "python": "%Y-%m-%d %H:%M:%S,%f",
    "iso": "%Y-%m-%dT%H:%M:%SZ",
    "syslog": "%b %d %H:%M:%S host",
    "apache": "[%a %b %d %I:%M:%S %p %Y]",
    "none": "",
}


def lines(seed, first, count, stamp="python", n_faults=0):
    """Consecutive lines, three minutes apart, so that later ones reach another month. Every tenth may be a fault."""
    rng, shares, written = np.random.default_rng([seed, first]), 0.5 ** np.arange(len(KINDS)), []
    for k in range(count):
        is_a_fault = k % 10 == 0 and k < 10 * n_faults
        kind = FAULT if is_a_fault else rng.choice(KINDS, p=shares / shares.sum())
        time = pd.Timestamp("2024-02-27 20:00") + pd.Timedelta(minutes=3 * (first + k), microseconds=k * 911)
        message = kind.format(n=9000 + first + k, small=rng.integers(200), hex=rng.bytes(8).hex())
        written.append(f"{time.strftime(STAMPS[stamp])} {message}".strip())
    return written


def write(path, written):
    path.write_text("".join(f"{line}\n" for line in written))
    return str(path)


def command(*words, **options):
    done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False, **options)
    assert done.exit_code == 0, done.output
    return done


def findings(done):
    return list(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize("stamp", STAMPS)
def test_run_finds_a_line_that_repeats_and_names_its_words(tmp_path, stamp):
    later = lines(0, 1000, 400, stamp, n_faults=30)
    files = (
        "--null",
        write(tmp_path / "old.log", lines(0, 0, 1000, stamp)),
        "--test",
        write(tmp_path / "new.log", later),
    )
    done = command("run", *files, "--seed", 0, "--reasons", "--out", tmp_path / "out.csv")
    assert "Warning" not in done.output
    assert "copies" not in done.output
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["log"].tolist() == later
    is_a_fault = table["log"].str.contains("quota")
    assert table.loc[is_a_fault, "rejected"].all()
    assert table.loc[~is_a_fault, "rejected"].sum() <= 12
    assert table.loc[is_a_fault, "reason_1"].str.contains('word "(?:error|disk|quota|exceeded|on|volume)"').all()


@pytest.mark.parametrize("stamp", STAMPS)
def test_watch_is_quiet_on_later_lines_and_finds_a_new_kind(tmp_path, stamp):
    flags = "--null", write(tmp_path / "old.log", lines(0, 0, 1000, stamp)), "--seed", 0, "--horizon", 400
    assert not findings(command("watch", write(tmp_path / "quiet", lines(0, 1000, 800, stamp)), *flags))
    found = findings(command("watch", *flags, input="\n".join(lines(0, 1000, 400, stamp, n_faults=30))))
    assert {event["row"] for event in found if "row" in event} >= set(range(1, 300, 10))


def test_watch_reads_a_half_written_line_once_it_is_whole(tmp_path):
    flags = "--null", write(tmp_path / "old.log", lines(0, 0, 600)), "--state", tmp_path / "state", "--seed", 0
    later = lines(0, 600, 60)
    (tmp_path / "new.log").write_text("\n".join(later[:40])[:-9])
    assert "may be half written" in command("watch", tmp_path / "new.log", *flags).stderr
    resumed = command("watch", write(tmp_path / "new.log", later), *flags)
    assert "Row 40 was cut off before" in resumed.stderr
    assert "60 rows" in resumed.stderr


@pytest.mark.parametrize(
    ("line", "later"),
    [
        ("Feb 29 23:59:58 db sshd[24]: ok", "Mar  1 00:00:01 db sshd[101332]: ok"),
        ("Sun, 31 Mar 2024 01:59:00 CET job -3 done", "Mon, 1 Apr 2024 03:00:00 CEST job 1,204.5 done"),
        ("2024-03-01T10:00:00+01:00 id=0xdeadbeef up", "2024-11-01T09:00:00.25Z id=0x1f up"),
        ("req 38101a0b-beef-447d-96ea-a692162415ae ok", "req 9a-2096-447d-face-a692162415ae ok"),
        ("FRI 01-MAR-2024 ERROR 812 blk_-7 lost", "SAT 01-JUN-2024 ERROR 9 blk_85 lost"),
        ("11:59:00 AM tick 9", "12:01:00 PM tick 10"),
    ],
)
def test_values_make_no_line_new(line, later):
    assert without_values(line) == without_values(later)


def test_a_status_code_is_read():
    assert without_values('"GET /a HTTP/1.1" 200 512') != without_values('"GET /a HTTP/1.1" 500 512')
    assert without_values('"GET /a HTTP/1.1" 200 512') == without_values('"GET /a HTTP/1.1" 200 77')
    assert without_values("10:00:00 7 POST") != without_values("10:00:00 7 LOST")
    assert without_values("exit code 0") != without_values("exit code 137")


@pytest.mark.parametrize(
    ("name", "content", "columns"),
    [
        ("app.log", "a,b\n1,2\n3,4\n", ["a", "b"]),
        (
            "app.log",
            "when,what\n2024-01-01 10:00:00,it went very well\n2024-01-01 10:00:01,it went on\n",
            ["when", "what"],
        ),
        ("app.log", '{"a": "x y z"}\n{"a": "x y"}\n', ["a"]),
        ("notes.txt", "text\nthe first of them\nthe second of them\n", ["text"]),
        (
            "rows",
            "2024-01-01 10:00:00,1.5,New York\n2024-01-01 10:00:01,2.5,San Jose\n",
            ["column1", "column2", "column3"],
        ),
        ("syslog", "Mar  1 10:00:00 db up, at last\nMar  1 10:00:01 db down\n", ["log"]),
        ("app.log.2", "started the server\nstopped, at last\n", ["log"]),
        (
            "out",
            "2024-01-01 10:00:00,120 | INFO | it has begun\n2024-01-01 10:00:01,000 | INFO | it goes on\n",
            ["log"],
        ),
    ],
)
def test_a_log_is_told_from_a_table(tmp_path, name, content, columns):
    (tmp_path / name).write_text(content)
    assert list(read_table(str(tmp_path / name)).frame) == columns


def test_a_log_may_be_packed_coloured_or_named_by_the_flag(tmp_path):
    (tmp_path / "a.log.gz").write_bytes(gzip.compress(b'\x1b[31mit "failed\x1b[0m\r\n\r\n  at one, two\r\n'))
    table = read_table(str(tmp_path / "a.log.gz"))
    assert (table.frame["log"].tolist(), table.place(1)) == (['it "failed', "at one, two"], "line 3")
    path = write(tmp_path / "lines.txt", ["one", "two, three", "4"])
    assert read_table(path, ReadOptions(log=True)).frame["log"].tolist() == ["one", "two, three", "4"]


def test_the_numbers_of_other_texts_are_read():
    texts = [f"the price is {number} euros" for number in range(300)]
    assert ecot.conformal_test(texts[:20], texts[20:], rng=0).columns["text"].startswith("text, as up to")


def test_a_log_may_be_a_column_of_a_table():
    def table(written):
        return pd.DataFrame({"host": [f"h{k % 3}" for k in range(len(written))], "log": written})

    draws = [(table(lines(seed, 1000, 400, "none", 30)), table(lines(seed, 0, 1000, "none"))) for seed in range(5)]
    results = [ecot.conformal_test(*draw, rng=0) for draw in draws]
    assert all(result.rejected[:300:10].all() and not result.warnings for result in results)
    assert np.median([result.rejected.sum() for result in results]) <= 36


def bgl_halves(seed):
    log = pd.read_csv(data_file("bgl")).sample(frac=1, random_state=seed)
    return log[1000:], log[:1000].query("outlier == 0")["text"].tolist()


@pytest.mark.slow
def test_the_alerts_of_a_supercomputer_are_found_and_the_fdr_is_held():
    halves = list(map(bgl_halves, range(20)))
    results = [ecot.conformal_test(test["text"].tolist(), null, rng=seed) for seed, (test, null) in enumerate(halves)]
    measured = rates([result.rejected for result in results], [test["outlier"].to_numpy() == 1 for test, _ in halves])
    assert holds(measured, 0.1)
    assert measured[2] >= 0.7
    assert not any(result.warnings for result in results)


@pytest.mark.slow
def test_the_repeats_of_ordinary_lines_are_not_reported():
    draws = ((test.query("outlier == 0")["text"].tolist()[:300], null) for test, null in map(bgl_halves, range(40)))
    assert np.mean([ecot.conformal_test(*draw, rng=seed).rejected.any() for seed, draw in enumerate(draws)]) <= 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*written or joined more than once")
@pytest.mark.parametrize(("of_test_rows", "of_nulls"), [(5, 1), (1, 3)])
def test_copied_lines_are_not_taken_for_a_fault_that_repeats(of_test_rows, of_nulls):
    errors = []
    for seed, (test, null) in enumerate(map(bgl_halves, range(30))):
        ordinary = test.query("outlier == 0")["text"].tolist()
        sides = ordinary[: 600 // of_test_rows] * of_test_rows, null[: 900 // of_nulls] * of_nulls
        errors.append(ecot.conformal_test(*sides, rng=seed).rejected.any())
    assert np.mean(errors) <= 0.15


def test_a_log_that_was_written_twice_gets_a_warning():
    test, null = bgl_halves(0)
    with pytest.warns(ecot.EcotWarning, match="test rows were written or joined more than once"):
        ecot.conformal_test(test["text"].tolist() * 2, null, rng=0)


def test_a_kind_of_line_that_differs_only_in_its_status_is_found():
    def requests(first, n_faults):
        written = lines(0, first, 1500)
        for k in range(0, 1500, 5):
            written[k] = f"{written[k][:26]} INFO GET /items/{k} status {500 if k < 5 * n_faults else 200}"
        return written

    result = ecot.conformal_test(requests(1500, 40), requests(0, 0), rng=0)
    assert result.rejected[:200:5].all()
    assert result.reasons(rows=[0])["value"].tolist() == ["500"]


def test_the_rare_kinds_of_line_among_the_nulls_are_no_suspects():
    results = [ecot.conformal_test(lines(seed, 2000, 2000), lines(seed, 0, 2000), rng=0) for seed in range(4)]
    assert sum(bool(result.suspect_nulls) for result in results) <= 1
