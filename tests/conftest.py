import gc
import os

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


@pytest.fixture
def unpruned():
    with ecot.register(UNPRUNED):
        yield
