"""Data sets by name: where their files are looked for, and what a failed download says and leaves behind."""

import hashlib
import http.server
import io
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import requests
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_plugins.datasets import adbench, downloads
from tests.support import adbench_folder

CONTENT = bytes(range(256)) * 400
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A mirror that answers with `files`, and sends only half of each if `breaks`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            mirror.asked.append(self.path)
            content = mirror.files.get(self.path.removeprefix("/mirror/"))
            if content is None:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if mirror.breaks else content)

        def log_message(self, *_):
            pass

    mirror = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    mirror.files, mirror.asked, mirror.breaks, mirror.cache = {"a.npz": CONTENT}, [], False, tmp_path / "cache"
    monkeypatch.setenv("ECOT_DATA_URL", f"http://127.0.0.1:{mirror.server_port}/mirror/")
    monkeypatch.setenv("ECOT_CACHE", str(mirror.cache))
    monkeypatch.setenv("ECOT_DATA", str(tmp_path / "data"))
    threading.Thread(target=mirror.serve_forever, args=(0.01,), daemon=True).start()
    yield mirror
    mirror.shutdown()
    mirror.server_close()


def fetch():
    return downloads.fetched("a.npz", SHA256, "unused, since there is a mirror", "suite")


def test_a_file_is_downloaded_once_and_again_if_the_cache_is_spoilt(server, capfd):
    assert fetch().read_bytes() == CONTENT and fetch() == server.cache / "a.npz"
    assert server.asked == ["/mirror/a.npz"] and capfd.readouterr() == ("", "")
    fetch().write_bytes(b"spoilt")
    assert fetch().read_bytes() == CONTENT and len(server.asked) == 2


def test_a_terminal_shows_a_progress_bar(server, capfd, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    fetch()
    assert "Downloading a.npz" in capfd.readouterr().err


@pytest.mark.parametrize("subfolder", ["suite", "."])
def test_the_data_folder_comes_first_and_a_wrong_file_there_is_left_alone(server, subfolder):
    path = Path(os.environ["ECOT_DATA"], subfolder, "a.npz")
    path.parent.mkdir(parents=True)
    path.write_bytes(CONTENT)
    assert fetch() == path
    path.write_bytes(b"mine")
    with pytest.raises(ecot.InputError, match=r"wrong checksum\. Replace it"):
        fetch()
    assert path.read_bytes() == b"mine" and not server.asked


FAULTS = {
    "wrong checksum": lambda server: server.files.update({"a.npz": b"<html>Sign in</html>"}),
    "broke off": lambda server: setattr(server, "breaks", True),
    "answered 404": lambda server: server.files.clear(),
    "no network": lambda server: (server.shutdown(), server.server_close()),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_failure_is_one_line_with_its_cause_and_remedy_and_leaves_no_file(server, cause, monkeypatch):
    monkeypatch.setenv("ECOT_DATA_URL", os.environ["ECOT_DATA_URL"].replace("//", "//me:secret@"))
    server.cache.mkdir()
    (server.cache / "a.npz").write_bytes(b"spoilt")
    FAULTS[cause](server)
    with pytest.raises(ecot.InputError, match=f"{cause}.*ECOT_DATA_URL") as raised:
        fetch()
    assert "\n" not in str(raised.value) and "secret" not in str(raised.value)
    assert not list(server.cache.iterdir())


def test_an_address_that_never_answers_is_waited_for_once(server, monkeypatch):
    calls = []

    def never_answers(url, **_):
        calls.append(url)
        raise requests.ConnectTimeout

    monkeypatch.setattr(requests, "get", never_answers)
    for _ in range(3):
        with pytest.raises(ecot.InputError, match="timed out"):
            fetch()
    downloads._unanswered().clear()
    assert len(calls) == 1


def test_a_cache_that_is_no_folder_and_a_mirror_that_is_no_address_are_named(server, monkeypatch):
    server.cache.write_text("a file")
    with pytest.raises(ecot.InputError, match="ECOT_CACHE"):
        fetch()
    monkeypatch.setenv("ECOT_DATA_URL", "some/folder")
    with pytest.raises(ecot.InputError, match="For a folder, set ECOT_DATA"):
        fetch()


@pytest.fixture
def wilt():
    return (adbench_folder() / "44_Wilt.npz").read_bytes()


def test_a_name_works_in_any_case_and_in_a_pattern_and_gives_the_rows_of_its_file(wilt, server):
    server.files["44_Wilt.npz"] = wilt
    arrays, fullnd = np.load(io.BytesIO(wilt)), ecot.method("fullnd", learner="knn")
    datasets = ["adbench/wilt", {"name": (arrays["X"], arrays["y"]), "title": "adbench/Wilt"}, "adbench/W*"]
    with pytest.warns(ecot.EcotWarning, match="Left out: adbench/Waveform.*404"):
        summary = ecot.compare([fullnd], datasets, alpha=0.9, replicates=2, n_jobs=1).summary
    assert len(summary) == 3 and summary["power"].nunique() == 1 and summary["power"][0] > 0


def test_the_command_says_one_line_and_a_folder_of_that_name_still_comes_first(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["compare", "--dataset", "adbench/wine", "--method", "cp-oc", "--replicates", "1", "--jobs", "1"]
    run = CliRunner().invoke(main, command)
    assert run.exit_code == 2 and run.output.count("\n") == 1 and "45_wine.npz" in run.output
    Path("adbench/wine").mkdir(parents=True)
    np.savez("adbench/wine/mine.npz", X=np.random.default_rng(0).normal(size=(2000, 2)), y=np.arange(2000) < 200)
    assert "mine, alpha=0.1" in CliRunner().invoke(main, command).output


def test_the_list_has_the_published_checksums_and_the_sizes_of_the_files_at_hand():
    published = dict(line.split()[::-1] for line in (adbench_folder() / "SHA256SUMS").read_text().splitlines())
    by_file = {dataset.draw.args[0]: dataset for dataset in adbench.DATASETS}
    assert {file: dataset.draw.args[1] for file, dataset in by_file.items()} == published
    for path in adbench_folder().glob("*.npz"):
        with np.load(path) as arrays:
            (n_rows, n_columns), n_outliers = arrays["X"].shape, int(arrays["y"].sum())
        assert by_file[path.name].summary.startswith(f"{n_rows:,} rows, {n_columns:,} columns, {n_outliers:,} outliers")


@given(st.integers(30, 5000), st.integers(4, 500))
def test_the_sizes_of_a_small_set_fit(n_nulls, n_outliers):
    sizes = adbench.sizes_that_fit(n_nulls, n_outliers)
    n_to_find = round(sizes["share"] * sizes["test"])
    assert sizes["null"] + sizes["test"] - n_to_find < n_nulls and sizes["non_null"] + n_to_find < n_outliers
    assert min(n_to_find, sizes["non_null"]) >= 1 and sizes["share"] <= 0.25
    assert adbench.sizes_that_fit(5000, 500) == {"null": 400, "non_null": 100, "test": 1000, "share": 0.05}
