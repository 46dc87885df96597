import gc
import math
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

# The tests run a process on each core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"
# Many tests start a new Python, which would otherwise compile the whole library again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from hypothesis.internal.conjecture import providers  # noqa: E402

import ecot_framework as ecot  # noqa: E402
from ecot_framework.data import inputs  # noqa: E402
from ecot_framework.files import table  # noqa: E402
from tests import parity, replay  # noqa: E402
from tests.support import UNPRUNED  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
# With ECOT_EXAMPLES=5000, a test that sets no number of its own runs that many examples, and new ones each time.
if examples := os.environ.get("ECOT_EXAMPLES"):
    settings.register_profile("seeded", settings.get_profile("seeded"), derandomize=False, max_examples=int(examples))
else:
    # Hypothesis also draws the constants of whatever modules are imported, so the order of tests would change examples.
    providers.is_local_module_file = lambda path: False
settings.load_profile("seeded")


def pytest_collection_finish():
    """Keep the garbage collector off the imported modules. It would take a fifth of the simulations' time."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True, scope="session")
def no_downloads(tmp_path_factory):
    """No test reaches the network or the user's cache. The mirror is a port of our own, on which nothing listens."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        places = {
            "ECOT_DATA_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "ECOT_CACHE": str(tmp_path_factory.mktemp("cache")),
            "no_proxy": ",".join(filter(None, ["127.0.0.1", os.environ.get("no_proxy")])),
        }
        with mock.patch.dict(os.environ, places):
            yield


@pytest.fixture
def unpruned():
    with ecot.register(UNPRUNED):
        yield


# The checks of streams are run on so many of a test's inputs, and on none that is larger.
_MOST_INPUTS, _MOST_BYTES, _MOST_CELLS = 40, 200_000, 20_000
_TESTS_OF_FILES = ("tests.files.", "tests.data.")
_TESTS_OF_CONTAINERS = ("tests.data.", "tests.api.test_as_others_hand_them_over", "tests.api.test_cases")


@pytest.fixture(autouse=True)
def parity_of_every_file(request, tmp_path_factory):
    """Once a test of the files has passed, read each of its files as a stream beside the first."""
    if not request.module.__name__.startswith(_TESTS_OF_FILES) or request.node.get_closest_marker("no_table"):
        yield
        return
    runs, read = [], table._tables

    def recording(sources, options, *, is_whole):
        if len(runs) < _MOST_INPUTS and all(os.path.isfile(p) and os.path.getsize(p) < _MOST_BYTES for p in sources):
            runs.append(([Path(source).read_bytes() for source in sources], options))
        return read(sources, options, is_whole=is_whole)

    with mock.patch.object(table, "_tables", recording):
        yield
    null, rows = (tmp_path_factory.getbasetemp() / name for name in ("parity null", "parity rows"))
    for contents, options in runs:
        null.write_bytes(contents[0])
        for content in contents[1:] or contents:
            rows.write_bytes(content)
            parity.check(str(null), str(rows), options, chunks=(2**16, max(23, len(content) // 9)))


@pytest.fixture(autouse=True)
def replay_of_every_table(request):
    """Once a test of containers or storage has passed, replay the nulls of each batch test that it has run."""
    if not request.module.__name__.startswith(_TESTS_OF_CONTAINERS):
        yield
        return
    labelled, learn = [], inputs._learn

    def recording(containers, *, will_embed):
        schema, sides = learn(containers, will_embed=will_embed)
        n_null, n_cells = sides["null"].shape[0], math.prod(sides["null"].shape)
        if len(labelled) < _MOST_INPUTS // 4 and not will_embed and n_null >= 4 and n_cells < _MOST_CELLS:
            labelled.append((containers["null"], containers["non-null"]))
        return schema, sides

    with mock.patch.object(inputs, "_learn", recording):
        yield
    for null, non_null in labelled:
        try:
            inputs.prepare([], null, non_null)
        except ecot.InputError:
            continue  # A batch test refuses these nulls too.
        replay.check(null, non_null)


@pytest.fixture
def without_warnings_about_rows(monkeypatch):
    """The warnings change no result, and would take a fifth of a simulation's time."""
    monkeypatch.setattr("ecot_framework.data.diagnostics.check_exchangeable", lambda data, weighted: True)


@pytest.fixture
def without_a_new_process(monkeypatch):
    """The check for state starts a new Python, which takes seconds. Tests of the other checks use a thread instead."""
    monkeypatch.setattr("ecot_framework.audit.scores.new_process", lambda: ThreadPoolExecutor(1))
