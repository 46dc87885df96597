"""One replicate of one method, as a worker runs it."""

import contextlib
import functools
import os
import pickle
import signal
import threading
import time
import traceback
import warnings
from typing import Any

import numpy as np

from ecot_framework.api.draws import run_draw
from ecot_framework.data.draws import Draw
from ecot_framework.errors import InputError
from ecot_framework.harness import external
from ecot_framework.harness.cells import ORACLE, wants_true_weights
from ecot_framework.harness.store import Outcome, packed
from ecot_framework.registry import plugins
from ecot_framework.scoring.builder import Builder


def wait_for_exit(parent: int) -> None:
    """Return once the parent has gone. On Windows, os.getppid() does not change when it does."""
    try:
        import psutil
    except ImportError:  # It is a dependency, but an install that was stripped of it must still work.
        while os.getppid() == parent:
            time.sleep(0.5)
        return
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)


def start_local(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        wait_for_exit(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@functools.lru_cache(maxsize=4)
def _additions(pickled: bytes) -> Any:
    return pickle.loads(pickled)


@functools.cache
def _one_thread() -> None:
    """A cluster's workers were not started with limits of ours. SciPy is loaded first, as it has a BLAS of its own."""
    if os.environ.get("OMP_NUM_THREADS") != "1":
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_limits

        os.environ["OMP_NUM_THREADS"] = "1"
        threadpool_limits(1)


def _outcome(builder: Builder, draw: Draw, alpha: float, seed: int) -> Outcome:
    if builder.function is ORACLE.function:
        builder = builder.replace(function=lambda view, rng: draw.likelihood_ratio)
    weights = draw.weights if wants_true_weights(builder) else None
    start = time.perf_counter()
    if isinstance(builder, external.OutsideMethod):
        rejected = external.rejections(builder, draw, alpha, seed)
    else:
        rejected = run_draw(builder, draw, alpha=alpha, weights=weights, rng=seed, n_jobs=1).rejected
    seconds, truth = time.perf_counter() - start, np.asarray(draw.truth, bool)
    found, right = int(rejected.sum()), int((rejected & truth).sum())
    power = right / int(truth.sum()) if truth.any() else None
    return Outcome(found, (found - right) / max(found, 1), power, seconds, masks=packed(rejected, truth))


def run(registered: bytes, builder: bytes, draw: bytes, alpha: float, seed: int) -> Outcome:
    """Whatever the method raises is its outcome. The inputs come as bytes, so that failing to load is one too."""
    try:
        _one_thread()
        # The plugins stay in force afterwards, so that a job never undoes them for another thread of its worker.
        if plugins.additions() is not (wanted := _additions(registered)):
            plugins.adopt(wanted)
        with warnings.catch_warnings(action="ignore"):
            return _outcome(pickle.loads(builder), pickle.loads(draw), alpha, seed)
    except InputError as error:
        return Outcome(error=str(error))
    except BaseException as error:
        text = f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}"
        return Outcome(error=text.encode("utf-8", "replace").decode())
