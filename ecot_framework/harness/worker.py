"""One replicate of one method, as a worker runs it."""

import contextlib
import functools
import math
import os
import pickle
import signal
import threading
import time
import traceback
import types
import warnings
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from ecot_framework.api.clustered import as_tested
from ecot_framework.api.draws import run_draw
from ecot_framework.api.result import Result
from ecot_framework.data.draws import Draw
from ecot_framework.data.side_data.losses import LossFunction
from ecot_framework.errors import InputError
from ecot_framework.harness import external
from ecot_framework.harness.cells import ORACLE, wants_true_weights
from ecot_framework.harness.metrics import measured_on_a_result
from ecot_framework.harness.store import LOSS, Outcome, pack_masks, storable
from ecot_framework.harness.streams import AsAStream
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry import plugins
from ecot_framework.registry.entries import FDR, ErrorRate, Metric, loss_of
from ecot_framework.scoring.builder import Builder

# Quick jobs go to a worker together, about so many seconds of them.
SECONDS_AT_ONCE = 0.05


def wait_for_exit(parent: int) -> None:
    """Return once the process with the id `parent` has gone.

    This asks psutil where it can, because on Windows os.getppid() does not change when the parent goes.
    """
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
    """Set up a worker on this machine. It leaves Ctrl-C to the process `parent`, and exits if that is killed."""

    def watch() -> None:
        wait_for_exit(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@functools.lru_cache(maxsize=4)
def _unpickle_plugins(pickled: bytes) -> Any:
    return pickle.loads(pickled)


def _adopt_plugins(pickled: bytes) -> None:
    """Register here what the study's process had registered.

    The plugins stay in force afterwards, so that a job never undoes them for another thread of its worker.
    """
    wanted = _unpickle_plugins(pickled)
    if plugins.additions() is not wanted:
        plugins.adopt(wanted)


@functools.cache
def _one_thread() -> None:
    """Limit this process to one thread. A worker on this machine starts with that limit, but a cluster's does not."""
    if os.environ.get("OMP_NUM_THREADS") != "1":
        # SciPy has a BLAS of its own, which can be limited only once it is loaded.
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_limits

        os.environ["OMP_NUM_THREADS"] = "1"
        threadpool_limits(1)


def _power(rejected: Array, truth: Array) -> float | None:
    """Return the share of the non-null rows that are rejected, or None if there are none."""
    if not truth.any():
        return None
    return int((rejected & truth).sum()) / int(truth.sum())


def _outcome(
    builder: Builder,
    rate: ErrorRate,
    metrics: Mapping[str, Metric],
    stream: AsAStream | None,
    draw: Draw,
    alpha: float,
    seed: int,
) -> Outcome:
    if builder.function is ORACLE.function:
        builder = builder.replace(function=lambda view, rng: draw.likelihood_ratio)
    weights = draw.weights if wants_true_weights(builder) else None
    start = time.perf_counter()
    result: Any
    if stream:
        result, draw = stream.run(builder, draw, seed)
    elif isinstance(builder, external.OutsideMethod):
        result = types.SimpleNamespace(rejected=external.rejections(builder, draw, alpha, seed), alpha=alpha)
    else:
        # Nobody sees a worker's warnings, but a metric may count them.
        result = run_draw(builder, draw, alpha=alpha, weights=weights, rng=seed, n_jobs=1, warns=bool(metrics))
    seconds = time.perf_counter() - start
    result, truth = as_tested(result, np.asarray(draw.truth, bool))
    windows = stream.by_window(result, truth) if stream else [(result, truth)]
    measures = {key: measured_on_a_result(metric, result, truth, draw.outcome) for key, metric in metrics.items()}
    if not rate.is_fdr:
        measures[LOSS] = fmean(_loss(rate, *window, draw) for window in windows), None
    return Outcome(
        rejections=int(result.rejected.sum()),
        fdp=fmean(FDR.loss(*window) for window in windows),
        power=_power(result.rejected, truth),
        seconds=seconds,
        masks=pack_masks(result.rejected, truth),
        measures=measures,
    )


def _loss(rate: ErrorRate, result: Any, truth: Array, draw: Draw) -> float:
    """A loss that is no number would leave its replicate out of the mean without a word, so it is a failure."""
    if isinstance(result, Result):
        loss = result.loss(truth, draw.outcome if rate.reads_outcome else None)
    else:
        has_losses = rate.reads_outcome and draw.loss is not None and draw.outcome is not None
        loss = loss_of(
            rate, result, truth, LossFunction(draw.loss)(draw.outcome, "test") if has_losses else draw.outcome
        )
    if not math.isfinite(loss):
        raise InputError(f"The loss of the error rate {rate.label} is {loss}. Return a number for every run.")
    return loss


def run(pickled_plugins: bytes, pickled_method: bytes, pickled_draw: bytes, alpha: float, seed: int) -> Outcome:
    """Run a method on a draw, and return its outcome. Whatever is raised becomes the outcome's error.

    The inputs come pickled, so that a failure to load them is also an outcome, and does not stop the study.

    Args:
        pickled_plugins: The plugins that were registered in the study's process.
        pickled_method: The method; its error rate; by their keys the metrics that take the whole result; and how it
            watches a stream, if it does.
        pickled_draw: The rows, with their truth.
        alpha: The level of the test.
        seed: The method's seed.
    """
    try:
        _one_thread()
        _adopt_plugins(pickled_plugins)
        with warnings.catch_warnings(action="ignore"):
            builder, rate, metrics, stream = pickle.loads(pickled_method)
            return _outcome(builder, rate, metrics, stream, pickle.loads(pickled_draw), alpha, seed)
    except InputError as error:
        return Outcome(error=str(error))
    except BaseException as error:
        return Outcome(error=storable(f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}"))


def run_several(jobs: Sequence[tuple[Any, ...]]) -> tuple[list[Outcome], float]:
    """Call `run` with each of some tuples of arguments, and also return how many seconds that took.

    It stops early if they take much longer than was expected, so that what has finished is soon saved.
    """
    start, outcomes = time.perf_counter(), list[Outcome]()
    for arguments in jobs:
        outcomes.append(run(*arguments))
        if time.perf_counter() - start > 5 * SECONDS_AT_ONCE:
            break
    return outcomes, time.perf_counter() - start
