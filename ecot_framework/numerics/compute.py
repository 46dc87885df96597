"""Compiled loops, threads and worker processes."""

import contextlib
import functools
import math
import os
import sys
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

jobs: ContextVar[int | None] = ContextVar("jobs", default=None)
_compile_reports: list[Callable[[], None]] = []
progress: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextlib.contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _jitted(function: Callable[P, T]) -> Callable[P, T]:
    import numba

    _listen()
    try:
        dispatcher: Callable[P, T] = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:
        dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    return dispatcher


class _Compiled:
    """Stands for a compiled function, and imports numba only when it is first used."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    @functools.cached_property
    def _dispatcher(self) -> Any:
        return _jitted(self._function)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._dispatcher(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        """Another compiled function asks for `_numba_type_`, and can then call this one directly."""
        if name.startswith("_") and name != "_numba_type_":
            raise AttributeError(name)
        return getattr(self._dispatcher, name)

    def __reduce__(self) -> Any:
        return self._dispatcher.__reduce__()


@contextlib.contextmanager
def on_compiling(report: Callable[[], None]) -> Iterator[None]:
    """Call `report` once, if numba has to compile a loop within the block and cannot load it from its cache."""
    _compile_reports.append(report)
    try:
        yield
    finally:
        _compile_reports.clear()


@functools.cache
def _listen() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            with contextlib.suppress(IndexError):
                _compile_reports.pop()()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a loop with numba when it is first called, without the GIL, and keep the machine code for later runs.

    A read-only install caches in the user's cache folder. Where that cannot be written either, each process compiles.
    """
    return _Compiled(function)


def _has_a_quota() -> bool:
    """Whether a container limits the processor time."""
    files = [Path("/sys/fs/cgroup/cpu.max"), Path("/sys/fs/cgroup/cpu/cpu.cfs_quota_us")]
    return any(os.access(file, os.R_OK) and not file.read_text().startswith(("max", "-1")) for file in files)


@functools.cache
def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity") and "LOKY_MAX_CPU_COUNT" not in os.environ and not _has_a_quota():
        return len(os.sched_getaffinity(0))
    import joblib  # It reads every kind of limit, and takes a while to import.

    return int(joblib.cpu_count())


def check_jobs(n_jobs: object) -> None:
    """Refuse what is not a number of cores."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"The number of jobs must be a positive number of cores, or -1 for all; got {n_jobs!r}.")


@contextlib.contextmanager
def on_cores(n_jobs: int | None) -> Iterator[None]:
    """Use so many cores for the length of a block. None keeps what an outer block has set."""
    check_jobs(n_jobs)
    with setting(jobs, jobs.get() if n_jobs is None else int(n_jobs)):
        yield


def workers(n_jobs: int | None) -> int:
    """Read `n_jobs` as joblib does, with None for every core."""
    if n_jobs is None:
        return cores()
    return n_jobs if n_jobs > 0 else max(1, cores() + 1 + n_jobs)


def threaded(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Map over threads, in order, on the cores that the running test may use (one, inside a worker)."""
    items = list(items)
    count = min(workers(jobs.get()), len(items))
    if count <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(count, initializer=jobs.set, initargs=(1,)) as pool:
        return list(pool.map(function, items))


def with_progress(items: Sequence[T], what: str) -> Iterator[T]:
    """Yield the items, and report the progress: to whoever has asked for it, or else as a bar on a terminal."""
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


def _chunk(function: Callable[[int], T], indices: Sequence[int]) -> list[T]:
    with setting(jobs, 1), setting(progress, None):
        return [function(index) for index in indices]


def each_row(function: Callable[[int], T], count: int) -> Iterator[T]:
    """Yield `function(0)` to `function(count - 1)`, from worker processes if `n_jobs` asks for them."""
    n_jobs, report = jobs.get(), progress.get()
    processes = 1 if n_jobs is None else min(workers(n_jobs), count)
    results: Iterable[Any]
    if processes <= 1:
        results = map(function, range(count))
    else:
        import joblib

        # The data travel once a chunk, so chunks are as large as an even load and a moving progress bar allow.
        size = math.ceil(count / (16 * processes))
        calls = (joblib.delayed(_chunk)(function, range(i, min(i + size, count))) for i in range(0, count, size))
        chunks = joblib.Parallel(processes, return_as="generator", batch_size=1)(calls)
        results = (result for chunk in chunks for result in chunk)
    for done, result in enumerate(results, 1):
        if report:
            report(done, count)
        yield result
