"""Compiled loops, threads and worker processes."""

import contextlib
import functools
import gc
import math
import operator
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from ecot_framework.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")

Progress = Callable[[int, int], None]
"""Is told how many items are done, and how many there are."""

jobs: ContextVar[int | None] = ContextVar("jobs", default=None)
"""The `n_jobs` of the running test."""
progress: ContextVar[Progress | None] = ContextVar("progress", default=None)
"""Whoever has asked to hear of the running test's progress."""

# The functions that wait to hear of a compilation. Any thread may compile, so this is no context variable.
_compile_reports: list[Callable[[], None]] = []
_numba_import_lock = threading.Lock()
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


def _numba_dispatcher(function: Callable[..., Any]) -> Any:
    """numba's object for a function, which compiles it or loads it from the cache when it is called."""
    with _numba_import_lock:
        numba = _import_numba()
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # No folder for the cache can be written.
        return numba.njit(nogil=True, error_model="numpy")(function)


@functools.cache
def _import_numba() -> Any:
    """Import numba as cheaply as can be, since that is a large part of a small run."""
    with _collector_paused():
        import numba

        _skip_blas_probe()
    _listen_for_compiling()
    return numba


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Collect no garbage within a block. An import makes many objects, which would be searched again and again."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _skip_blas_probe() -> None:
    """Keep numba from importing `scipy.linalg` only to learn that SciPy is installed, which this package requires.

    That import would be a tenth of a small run. numba asks once, as its module `arraymath` loads, and asks again when
    it compiles a function that does use BLAS. If a later numba is laid out otherwise, only the time is lost.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from numba.np import linalg

        probe = linalg.ensure_blas
        linalg.ensure_blas = lambda: None
        try:
            import numba.np.arraymath  # noqa: F401
        finally:
            linalg.ensure_blas = probe


class _Compiled:
    """Stands for a compiled function, and imports numba only when it is first used."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    @functools.cached_property
    def _dispatcher(self) -> Any:
        return _numba_dispatcher(self._function)

    # A call goes straight to numba. A method in between would take as long as a short loop does.
    __call__: Any = property(operator.attrgetter("_dispatcher"))

    def __getattr__(self, name: str) -> Any:
        """Another compiled function asks for `_numba_type_`, and can then call this one directly."""
        if name.startswith("_") and name != "_numba_type_":
            raise AttributeError(name)
        return getattr(self._dispatcher, name)

    def __reduce__(self) -> Any:
        """One that can be imported is stored by its name. numba would store its bytecode."""
        module, name = sys.modules.get(self._function.__module__), self._function.__qualname__
        is_imported = getattr(module, "__spec__", None) and self._function.__module__ != "__main__"
        return name if is_imported and getattr(module, name, None) is self else self._dispatcher.__reduce__()


@contextlib.contextmanager
def on_compiling(report: Callable[[], None]) -> Iterator[None]:
    """Call `report` once, if numba has to compile a loop within the block and cannot load it from its cache."""
    _compile_reports.append(report)
    try:
        yield
    finally:
        _compile_reports.clear()


def _listen_for_compiling() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            with contextlib.suppress(IndexError):
                report = _compile_reports.pop()
                report()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a loop with numba when it is first called, without the GIL, and keep the machine code for later runs.

    A read-only install caches in the user's cache folder. Where that cannot be written either, each process compiles.

    Args:
        function: A function of arrays and numbers that numba can compile. It may call other compiled functions.

    Returns:
        A function that is called as the given one is. A division by 0 in it gives infinity or NaN, as in NumPy.

    Examples:
        >>> @compiled
        ... def count_above(values, threshold):
        ...     count = 0
        ...     for value in values:
        ...         count += value > threshold
        ...     return count
        >>> count_above((0.2, 1.5, 3.0), 1.0)
        2
    """
    return _Compiled(function)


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


def with_progress(items: Sequence[T], what: str) -> Iterator[T]:
    """Yield the items, and report the progress to whoever has asked for it.

    If nobody has, a terminal or a notebook shows a bar with the title `what`.
    """
    report = progress.get()
    if report is None and len(items) > 1 and (sys.stderr.isatty() or "ipykernel" in sys.modules):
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
    for results in joblib.Parallel(n_processes, return_as="generator", batch_size=1)(calls):
        yield from results


def _run_chunk(function: Callable[[int], T], indices: Sequence[int]) -> list[T]:
    with setting(jobs, 1), setting(progress, None):
        return [function(index) for index in indices]
