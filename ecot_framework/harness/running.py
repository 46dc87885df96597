"""Run the replicates that a store does not hold yet."""

import contextlib
from collections.abc import Iterator
from typing import Any

import cloudpickle

from ecot_framework.errors import InputError
from ecot_framework.harness import executors
from ecot_framework.harness.cells import Cell
from ecot_framework.harness.store import Outcome, Store
from ecot_framework.numerics import compute
from ecot_framework.registry import plugins


def _pickled(value: object, what: str) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise InputError(f"{what} cannot be sent to a worker ({error}). Keep locks and open files out of it.") from None


def execute(cells: list[Cell], store: Store, replicates: int, jobs: int | None, scheduler: str | None) -> None:
    """Commit each outcome as it comes."""
    runnable = list({cell.key: cell for cell in cells if not cell.refusal}.values())
    report = compute.progress.get() or (lambda done, total: None)
    total, done = len(runnable) * replicates, sum(store.moments(cell.key, replicates, "fdp")[0] for cell in runnable)
    registered = _pickled(plugins.additions(), "A registered plugin")

    def pending() -> Iterator[tuple[tuple[str, int], tuple[Any, ...]]]:
        # Replicate by replicate, so that a study cut short has every method on the same draws.
        for replicate in range(replicates):
            sampler, draw = None, b""
            for cell in runnable:
                if store.has(cell.key, replicate):
                    continue
                if cell.sampler is not sampler:
                    sampler, draw = cell.sampler, _pickled(cell.sampler.draw(replicate), cell.dataset)
                try:
                    builder = _pickled(cell.builder, cell.method)
                except InputError as error:
                    store.add(cell.key, replicate, Outcome(error=str(error)))
                    continue
                seed = cell.sampler.method_seed(replicate, second=cell.second_seed)
                yield (cell.key, replicate), (registered, builder, draw, cell.alpha, seed)

    report(done, total)
    outcomes = (
        executors.on_cluster(pending(), scheduler) if scheduler else executors.locally(pending(), compute.workers(jobs))
    )
    with contextlib.closing(outcomes):
        for (key, replicate), outcome in outcomes:
            store.add(key, replicate, outcome)
            done += 1
            report(done, total)
    report(total, total)
