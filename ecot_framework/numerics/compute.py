"""Threads and worker processes."""

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from ecot_framework.errors import InputError

T = TypeVar("T")
U = TypeVar("U")

Progress = Callable[[int, int], None]
"""Is told how many items are done, and how many there are."""

jobs: ContextVar[int | None] = ContextVar("jobs", default=None)
"""The `n_jobs` of the running test."""
progress: ContextVar[Progress | None] = ContextVar("progress", default=None)
"""Whoever has asked to hear of the running test's progress."""

_blas_lock = threading.Lock()
# The blocks that any thread is in, and for each list of libraries what restores their threads.
_blas_blocks: set[object] = set()
_blas_limits: dict[Any, Any] = {}
# The data travel to a worker once a chunk, so chunks are as few as an even load and a moving progress bar allow.
_CHUNKS_PER_PROCESS = 16


@contextlib.contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _has_a_quota() -> bool:
    """Whether a container limits the processor time."""
    files = [Path("/sys/fs/cgroup/cpu.max"), Path("/sys/fs/cgroup/cpu/cpu.cfs_quota_us")]
    quotas = [file.read_text() for file in files if os.access(file, os.R_OK)]
    unlimited = ("max", "-1")
    return any(not quota.startswith(unlimited) for quota in quotas)


@functools.cache
def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity") and "LOKY_MAX_CPU_COUNT" not in os.environ and not _has_a_quota():
        return len(os.sched_getaffinity(0))
    import joblib  # It reads every kind of limit, and takes a while to import.

    return int(joblib.cpu_count())


def check_jobs(n_jobs: object) -> None:
    """Raise an `InputError` unless `n_jobs` is None or a whole number other than 0."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"The number of jobs must be a positive number of cores, or -1 for all; got {n_jobs!r}.")


@contextlib.contextmanager
def on_cores(n_jobs: int | None) -> Iterator[None]:
    """Use so many cores for the length of a block. None keeps what an outer block has set."""
    check_jobs(n_jobs)
    with setting(jobs, jobs.get() if n_jobs is None else int(n_jobs)):
        yield


def workers(n_jobs: int | None) -> int:
    """Return the number of workers that `n_jobs` asks for. None and -1 mean every core, and -2 all but one."""
    if n_jobs is None:
        return cores()
    return n_jobs if n_jobs > 0 else max(1, cores() + 1 + n_jobs)


def threaded(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Call a function on each item, on as many threads as the running test may use cores.

    Inside a worker that is one thread. Threads gain time only where the function releases the GIL, as NumPy's
    routines and `compiled` loops do.

    Args:
        function: A function of one item.
        items: The items.

    Returns:
        The function's values, in the order of the items.

    Examples:
        >>> threaded(sum, [[1, 2], [3, 4], [5]])
        [3, 7, 5]
    """
    items = list(items)
    n_threads = min(workers(jobs.get()), len(items))
    if n_threads <= 1:
        return [function(item) for item in items]
    # Each thread is given one core, so that a call within it starts no further threads.
    with ThreadPoolExecutor(n_threads, initializer=jobs.set, initargs=(1,)) as pool:
        return list(pool.map(function, items))


@functools.cache
def _blas_libraries(has_scipy: bool) -> tuple[Any, Any]:
    """Those with one pool of threads for the process, as in NumPy's and SciPy's wheels, and the others.

    SciPy has a BLAS of its own, so they are listed anew once it loads.
    """
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    shared = blas.select(internal_api="openblas").select(threading_layer="pthreads")
    others = [each.filepath for each in blas.lib_controllers if each not in shared.lib_controllers]
    return shared, blas.select(filepath=others)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit linear algebra to one thread within a `with` block, so that no result's last bits depend on the cores.

    Where that limit holds for the whole process, it is lifted when the last thread that is in such a block leaves it.

    >>> import numpy as np
    >>> with one_blas_thread():
    ...     float(np.ones(3) @ np.ones(3))
    3.0
    """
    block = object()
    with _blas_lock:
        shared, others = _blas_libraries("scipy.linalg" in sys.modules)
        _blas_blocks.add(block)
        if shared not in _blas_limits:
            _blas_limits[shared] = shared.limit(limits=1)
            _let_other_threads_set(shared)
    try:
        with others.limit(limits=1) if others.lib_controllers else contextlib.nullcontext():
            yield
    finally:
        with _blas_lock:
            _blas_blocks.remove(block)
            while _blas_limits and not _blas_blocks:
                _blas_limits.popitem()[1].restore_original_limits()
                _let_other_threads_set(shared)


def _let_other_threads_set(libraries: Any) -> None:
    """From version 3.8, threadpoolctl ignores other threads until the one that set a limit has left a `with` block."""
    with libraries.limit(limits=None):
        pass


@contextlib.contextmanager
def with_standard_streams() -> Iterator[None]:
    """Give a process that has no standard output or error, as under pythonw, ones that discard what is written."""
    with contextlib.ExitStack() as stack:
        for stream, redirect in ((sys.stdout, contextlib.redirect_stdout), (sys.stderr, contextlib.redirect_stderr)):
            if stream is None:
                stack.enter_context(redirect(stack.enter_context(open(os.devnull, "w", encoding="utf-8"))))
        yield


def with_progress(items: Sequence[T], what: str) -> Iterator[T]:
    """Yield the items, and report the progress to whoever has asked for it.

    If nobody has, a terminal or a notebook shows a bar with the title `what`.
    """
    report = progress.get()
    if report is None and len(items) > 1 and sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        from rich.console import Console
        from rich.progress import track

        yield from track(items, what, console=Console(stderr=True), transient=True)
        return
    for done, item in enumerate(items, 1):
        yield item
        if report:
            report(done, len(items))


def each_row(function: Callable[[int], T], count: int) -> Iterator[T]:
    """Yield `function(0)` to `function(count - 1)`, from worker processes if the test's `n_jobs` asks for them."""
    n_jobs, report = jobs.get(), progress.get()
    n_processes = 1 if n_jobs is None else min(workers(n_jobs), count)
    results = _in_processes(function, count, n_processes) if n_processes > 1 else map(function, range(count))
    for done, result in enumerate(results, 1):
        if report:
            report(done, count)
        yield result


def _in_processes(function: Callable[[int], T], count: int, n_processes: int) -> Iterator[T]:
    import joblib

    size = math.ceil(count / (_CHUNKS_PER_PROCESS * n_processes))
    chunks = (range(start, min(start + size, count)) for start in range(0, count, size))
    calls = (joblib.delayed(_run_chunk)(function, chunk) for chunk in chunks)
    # joblib's back end "multiprocessing" can neither hand results over as they come nor send a user's closure.
    backend = None if joblib.parallel.get_active_backend()[0].supports_return_generator else "loky"
    with with_standard_streams():
        for results in joblib.Parallel(n_processes, backend, return_as="generator", batch_size=1)(calls):
            yield from results


def _run_chunk(function: Callable[[int], T], indices: Sequence[int]) -> list[T]:
    with setting(jobs, 1), setting(progress, None):
        return [function(index) for index in indices]
