"""The monitors and the state files of the releases open, and go on as they would have."""

import json
import pickle
import re
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.release import stream_program
from tests.release.checkout import run_under

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("released streams")]
MISREAD = ("blanks", "quoted commas")


@pytest.fixture(scope="module", params=["6fe32a2"])
def release(request, tmp_path_factory):
    return run_under(request.param, stream_program, tmp_path_factory.mktemp("release"))


@pytest.fixture
def facts(release, monkeypatch):
    monkeypatch.chdir(release)
    found = json.loads((release / "facts.json").read_text())
    assert found["source"].startswith(str(release))
    return found


def resumed(title, part):
    shutil.copy(f"{title}.db", "copy.db")
    return stream_program.watch(title, f"{title} {part}.csv", "copy.db")


def without_lines(events):
    """The release wrote no reasons."""
    return [{key: event[key] for key in event.keys() - {"line", "reasons", "moved"}} for event in events]


@pytest.mark.parametrize("title", [title for title in stream_program.monitors() if title not in MISREAD])
def test_a_pickled_monitor_goes_on_and_can_be_saved_again(release, facts, title):
    rest = stream_program.monitors()[title][0](1, stream_program.N_ROWS)[stream_program.N_BEFORE :]
    monitor = pickle.loads((release / f"{title}.pickle").read_bytes())
    monitor.update(rest[:50])
    monitor = pickle.loads(pickle.dumps(monitor))
    monitor.update(rest[50:])
    assert stream_program.answers(monitor) == facts["monitors"][title]
    assert monitor.plan.method in repr(monitor)


@pytest.mark.parametrize("part", ["all", "rest"])
@pytest.mark.parametrize("title", [title for title in stream_program.STATES if title not in MISREAD])
def test_a_state_goes_on_with_the_findings_of_an_unbroken_run(facts, title, part):
    status, after, said = resumed(title, part)
    stored = facts["states"][title]
    assert status == 0 and "misread" not in said
    assert without_lines(stored["before"] + after) == without_lines(stored["unbroken"])


def test_a_state_in_format_1_is_migrated_and_keeps_its_fixed_score(facts):
    def version():
        with closing(sqlite3.connect("copy.db")) as database:
            return database.execute("PRAGMA user_version").fetchone()[0]

    resumed("table", "first")
    assert version() == 1
    stream_program.table(1, 900)[200:].to_csv("more.csv", index=False)
    stream_program.watch("table", "table rest.csv", "copy.db")
    status, events, said = stream_program.watch("table", "more.csv", "copy.db")
    assert (status, version()) == (0, 2) and "900 rows so far" in said and "fixed before the first row" in said
    assert events[-1]["reasons"][0]["column"] == "a"


def test_a_pickled_monitor_that_misread_rows_says_so(release, facts):
    with pytest.warns(UserWarning, match="'pain'.*has misread such rows.*To go on, make a new monitor"):
        monitor = pickle.loads((release / "blanks.pickle").read_bytes())
    assert monitor.n_rows == stream_program.N_BEFORE and "misread" in monitor.warnings[-1]


@pytest.mark.parametrize(
    ("part", "words"), [("all", "misread [0-9]+ rows, the first on line"), ("rest", "may have misread")]
)
@pytest.mark.parametrize("title", MISREAD)
def test_a_state_with_misread_rows_says_so_and_goes_on(facts, title, part, words):
    status, after, said = resumed(title, part)
    assert status == 0 and re.search(f"{words}.*To go on with the guarantee, name a new state file", said)
    assert "200 rows so far" in said and sum(event["row"] > 160 for event in after) < 16


def test_a_state_that_recorded_empty_rows_goes_on(facts):
    status, _, said = stream_program.watch("table", "empty rows.csv", "empty rows.db")
    assert status == 0 and "misread 1 row, the first on line 12" in said and "201 rows so far" in said
