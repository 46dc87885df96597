"""Run jobs on this machine or on a Dask cluster. Only a few are in flight at a time."""

import itertools
import os
import shutil
from collections.abc import Generator, Iterator
from concurrent import futures
from typing import Any, TypeVar

from ecot_framework.errors import InputError
from ecot_framework.harness import worker
from ecot_framework.harness.store import Interrupted, Outcome

Tag = TypeVar("Tag")
Job = tuple[Tag, tuple[Any, ...]]

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_KILLED = "It killed its worker process, as a crash or running out of memory does."


def new_process() -> Any:
    """An executor of one fresh process with one thread, from joblib's process back end."""
    from joblib.externals.loky import ProcessPoolExecutor

    limits = dict.fromkeys([*_THREAD_LIMITS, "LOKY_MAX_CPU_COUNT"], "1")
    return ProcessPoolExecutor(1, initializer=worker.start_local, initargs=(os.getpid(),), env=limits)


def stop(executor: Any, *, is_idle: bool = False) -> None:
    """End an executor's process. With neither psutil nor pgrep, loky fails to kill it, and would wait for ever."""
    from joblib.externals.loky.backend import utils

    can_kill = bool(utils.psutil or shutil.which("pgrep") or os.name == "nt")
    if not can_kill and not is_idle:
        for process in list(executor._processes.values()):  # noqa: SLF001
            process.terminate()
    executor.shutdown(kill_workers=can_kill)


def locally(jobs: Iterator[Job[Tag]], processes: int) -> Generator[tuple[Tag, Outcome], None, None]:
    """Each process has an executor to itself. In a shared pool, one death fails every job, and the cause is lost.

    A worker gets its next job first, so that it need not wait while an outcome is saved and further rows are drawn.
    """
    running: dict[futures.Future[Outcome], tuple[Tag, Any]] = {}
    idle: list[Any] = []
    ready: list[Job[Tag]] = []
    finished: list[tuple[Tag, Outcome]] = []
    try:
        while True:
            while ready and len(running) < processes:
                (tag, arguments), executor = ready.pop(0), idle.pop() if idle else new_process()
                running[executor.submit(worker.run, *arguments)] = tag, executor
            while finished:
                yield finished.pop(0)
            ready += itertools.islice(jobs, processes - len(ready))
            if ready and len(running) < processes:
                continue
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                tag, executor = running.pop(future)
                if future.exception():
                    stop(executor)
                    finished.append((tag, Outcome(error=f"{_KILLED}\n\n{future.exception()}")))
                else:
                    idle.append(executor)
                    finished.append((tag, future.result()))
    finally:
        for executor in [*idle, *(executor for _, executor in running.values())]:
            stop(executor, is_idle=executor in idle)


def on_cluster(jobs: Iterator[Job[Tag]], address: str) -> Generator[tuple[Tag, Outcome], None, None]:
    """The scheduler reruns the jobs of a lost worker, and gives up on a job that keeps killing them."""
    try:
        import distributed
    except ImportError:
        raise InputError('A scheduler needs Dask. From the checkout, run: pip install ".[dask]"') from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address} ({error}). Check the address.") from None
    with client:
        running: dict[Any, Tag] = {}
        finished = distributed.as_completed(loop=client.loop)
        try:
            while True:
                room = 2 * max(1, sum(client.nthreads().values())) - len(running)
                for tag, arguments in itertools.islice(jobs, max(room, 0)):
                    running[future := client.submit(worker.run, *arguments, pure=False)] = tag
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                try:
                    outcome = future.result()
                except distributed.KilledWorker as error:
                    outcome = Outcome(error=f"{_KILLED}\n\n{error}")
                yield running.pop(future), outcome
        except Exception as error:
            raise Interrupted(
                f"The cluster at {address} failed ({type(error).__name__}: {error}). What had finished is kept. "
                "Check that its workers have this package and the same plugins, and run the same command again."
            ) from error
