"""Run jobs on this machine or on a Dask cluster. Only a few are in flight at a time."""

import itertools
import os
import shutil
from collections import deque
from collections.abc import Generator, Iterator
from concurrent import futures
from typing import Any, TypeVar

from ecot_framework.errors import InputError
from ecot_framework.harness import worker
from ecot_framework.harness.store import Interrupted, Outcome
from ecot_framework.numerics.compute import with_standard_streams

# A job is a tag, by which its caller will know its outcome, and the arguments of `worker.run`.
Tag = TypeVar("Tag")
Job = tuple[Tag, tuple[Any, ...]]

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# Otherwise glibc gives a small test's arrays back to the system after each job, and a fifth of the time goes to that.
_KEEPING_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
_MOST_AT_ONCE = 16
_KILLED = "It killed its worker process, as a crash or running out of memory does."


def new_process() -> Any:
    """Return an executor with one fresh process that is limited to one thread, from joblib's process back end."""
    from joblib.externals.loky import ProcessPoolExecutor

    limits = dict.fromkeys([*_THREAD_LIMITS, "LOKY_MAX_CPU_COUNT"], "1")
    return ProcessPoolExecutor(1, initializer=worker.start_local, initargs=(os.getpid(),), env=limits | _KEEPING_MEMORY)


def _stop(executor: Any, *, is_idle: bool = False) -> None:
    """End an executor's process."""
    from joblib.externals.loky.backend import utils

    # With neither psutil nor pgrep, loky fails to kill a process, and would wait for ever for a busy one.
    loky_can_kill = bool(utils.psutil or shutil.which("pgrep") or os.name == "nt")
    if not loky_can_kill and not is_idle:
        for process in list(executor._processes.values()):  # noqa: SLF001
            process.terminate()
    executor.shutdown(kill_workers=loky_can_kill)


def _killed(error: BaseException) -> Outcome:
    return Outcome(error=f"{_KILLED}\n\n{error}")


def locally(jobs: Iterator[Job[Tag]], processes: int) -> Generator[tuple[Tag, Outcome], None, None]:
    """Run the jobs in up to this many processes, and yield each job's tag and outcome as it finishes.

    Each process has an executor to itself. In a shared pool one death would fail every job, and hide which caused it.
    Quick jobs go to a process together, since to send one costs more than to run it.
    """
    waiting: deque[list[Job[Tag]]] = deque()
    running: dict[futures.Future[tuple[list[Outcome], float]], tuple[list[Job[Tag]], Any]] = {}
    finished: deque[tuple[Tag, Outcome]] = deque()
    idle_executors: list[Any] = []
    at_once = 1
    try:
        while True:
            # Free workers get their jobs first, so that they need not wait while outcomes are saved and rows are drawn.
            while waiting and len(running) < processes:
                batch = waiting.popleft()
                with with_standard_streams():
                    executor = idle_executors.pop() if idle_executors else new_process()
                    running[executor.submit(worker.run_several, [arguments for _, arguments in batch])] = (
                        batch,
                        executor,
                    )
            while finished:
                yield finished.popleft()
            while len(waiting) < processes and (batch := list(itertools.islice(jobs, at_once))):
                waiting.append(batch)
            if waiting and len(running) < processes:
                continue
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                batch, executor = running.pop(future)
                # `worker.run` catches everything, so an exception here means that the process died.
                if death := future.exception():
                    _stop(executor)
                    # Of several jobs, each is run again by itself, to see which one it was.
                    outcomes, at_once = [_killed(death)] if len(batch) == 1 else [], 1
                else:
                    idle_executors.append(executor)
                    outcomes, seconds = future.result()
                    at_once = _jobs_at_once(at_once, seconds / len(outcomes))
                finished += [(tag, outcome) for (tag, _), outcome in zip(batch, outcomes, strict=False)]
                waiting.extendleft([job] for job in reversed(batch[len(outcomes) :]))
    finally:
        for executor in idle_executors:
            _stop(executor, is_idle=True)
        for _, executor in running.values():
            _stop(executor)


def _jobs_at_once(so_far: int, seconds_for_one: float) -> int:
    """It grows slowly, so that one quick job among slow ones sends few of those to the same worker."""
    return max(1, min(so_far + 1, _MOST_AT_ONCE, int(worker.SECONDS_AT_ONCE / max(seconds_for_one, 1e-6))))


def on_cluster(jobs: Iterator[Job[Tag]], address: str) -> Generator[tuple[Tag, Outcome], None, None]:
    """Run the jobs through the Dask scheduler at this address, and yield each job's tag and outcome as it finishes.

    The scheduler reruns the jobs of a lost worker, and gives up on a job that keeps killing its workers.
    """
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
                # Workers may come and go. Two jobs for each thread keep them busy, with few draws in memory.
                n_threads = max(1, sum(client.nthreads().values()))
                n_to_submit = max(0, 2 * n_threads - len(running))
                for tag, arguments in itertools.islice(jobs, n_to_submit):
                    future = client.submit(worker.run, *arguments, pure=False)
                    running[future] = tag
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                try:
                    outcome = future.result()
                except distributed.KilledWorker as death:
                    outcome = _killed(death)
                yield running.pop(future), outcome
        except Exception as error:
            raise Interrupted(
                f"The cluster at {address} failed ({type(error).__name__}: {error}). What had finished is kept. "
                "Check that its workers have this package and the same plugins, and run the same command again."
            ) from error
