import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

CODE = """
import ecot_framework as ecot
from ecot_framework.numerics import sweeps
result = ecot.from_scores([9, 0], range(8), alpha=0.5, test_weights=[1, 1], calibration_weights=[1] * 8)
print(sweeps.__file__, result.rejected.sum(), len(sweeps.weighted_sizes.stats.cache_misses))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("install", "home", "compiles"),
    [(True, True, "0"), (False, True, "0"), pytest.param(False, False, "1", marks=pytest.mark.slow)],
)
def test_a_second_process_does_not_compile_and_a_read_only_install_works(tmp_path, install, home, compiles):
    """A file in a cache folder's place cannot be written into, even by root."""
    shutil.copytree(ROOT / "ecot_framework", tmp_path / "ecot_framework", ignore=shutil.ignore_patterns("__pycache__"))
    for path, writable in ((tmp_path / "ecot_framework/numerics/__pycache__", install), (tmp_path / "home", home)):
        path.mkdir() if writable else path.touch()
    environment = {**os.environ, "HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home/cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    first, second = (
        subprocess.check_output([sys.executable, "-c", CODE], cwd=tmp_path, env=environment, text=True).split()
        for _ in range(2)
    )
    assert first[0].startswith(str(tmp_path))
    assert (first[1:], second[1:]) == (["1", "1"], ["1", compiles])


@pytest.mark.slow
def test_every_compiled_loop_is_safe_for_any_values(tmp_path):
    # numba's cache does not know of the bounds checks, so these loops are kept apart.
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    script = Path(__file__).with_name("bounds_checked.py")
    outcome = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr


def test_loading_numba_leaves_the_collector_on_and_blas_usable():
    code = """
import gc, numpy as np, ecot_framework as ecot
product = ecot.compiled(lambda left, right: left @ right)
print(product(np.ones(3), np.ones(3)), gc.isenabled())
"""
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split() == ["3.0", "True"]


LOOP = """
import sys, ecot_framework as ecot
FACTOR = int(sys.argv[1])

@ecot.compiled
def scaled(x):
    return FACTOR * x

@ecot.compiled
def outer(x):
    return scaled(x) + 1

print(outer(10), len(outer.stats.cache_misses))
"""


@pytest.mark.slow
def test_a_changed_global_a_damaged_cache_and_one_that_cannot_be_written(tmp_path):
    def run_with(factor):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, tmp_path / "loop.py", str(factor)]
        return list(map(int, subprocess.check_output(command, env=environment, text=True).split()))

    (tmp_path / "loop.py").write_text(LOOP)
    assert [run_with(2), run_with(2), run_with(3)] == [[21, 1], [21, 0], [31, 1]]
    for suffix in ("nbc", "nbi"):
        for path in tmp_path.rglob(f"*.{suffix}"):
            path.write_bytes(b"")
        assert [run_with(3), run_with(3)] == [[31, 1], [31, 0]]
    for path in list(tmp_path.rglob("*.nb?")):
        path.unlink()
        path.mkdir()  # Not even root can write a file in a folder's place.
    assert run_with(3) == [31, 1]
