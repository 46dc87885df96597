"""The monitors and the state files of the releases open, and go on as they would have."""

import json
import pickle
import shutil

import pytest

from tests.release import stream_program
from tests.release.checkout import run_under

pytestmark = pytest.mark.xdist_group("released streams")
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
    return [{key: value for key, value in event.items() if key != "line"} for event in events]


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
