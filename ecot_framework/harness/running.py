"""Run the replicates that a store does not hold yet."""

import contextlib
from collections.abc import Iterator, Mapping

import cloudpickle

from ecot_framework.errors import InputError
from ecot_framework.harness import executors
from ecot_framework.harness.cells import Cell
from ecot_framework.harness.store import Outcome, Store
from ecot_framework.numerics import compute
from ecot_framework.registry import plugins
from ecot_framework.registry.entries import Metric


def _pickled(value: object, what: str) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise InputError(f"{what} cannot be sent to a worker ({error}). Keep locks and open files out of it.") from None


def _is_done(store: Store, cell: Cell, replicate: int, metrics: Mapping[str, Metric]) -> bool:
    """Results are not stored whole, so a replicate is run again for a new metric that needs one."""
    has_metrics = all(store.has_metric_value(cell.key, key, replicate) for key in metrics)
    return has_metrics and store.has_succeeded(cell.key, replicate)


def _missing_jobs(
    cells: list[Cell], store: Store, replicates: int, metrics: Mapping[str, Metric], pickled_plugins: bytes
) -> Iterator[executors.Job[tuple[str, int]]]:
    """Yield a job for each replicate that has not succeeded yet, tagged with its cell's key and its number."""
    pickled_methods: dict[str, bytes] = {}
    # Replicate by replicate, so that a study cut short has every method on the same draws.
    for replicate in range(replicates):
        # Cells that share a sampler stand next to each other, so their rows are drawn once.
        sampler, pickled_draw = None, b""
        for cell in cells:
            if _is_done(store, cell, replicate, metrics):
                continue
            if cell.sampler is not sampler:
                sampler = cell.sampler
                pickled_draw = _pickled(sampler.draw(replicate), cell.dataset)
            try:
                if cell.key not in pickled_methods:
                    pickled_methods[cell.key] = _pickled(
                        (cell.builder, cell.error_rate, metrics, cell.stream), cell.method
                    )
            except InputError as error:
                store.add(cell.key, replicate, Outcome(error=str(error)))
                continue
            seed = cell.sampler.method_seed(replicate, second=cell.second_seed)
            yield (cell.key, replicate), (pickled_plugins, pickled_methods[cell.key], pickled_draw, cell.alpha, seed)


def run_missing(
    cells: list[Cell],
    store: Store,
    replicates: int,
    metrics: Mapping[str, Metric],
    n_jobs: int | None,
    scheduler: str | None,
) -> None:
    """Run each replicate that has not succeeded yet, and commit its outcome as soon as it comes.

    Args:
        cells: The cells. Those with a refusal are skipped, and of several with one key only one is run.
        store: Where the outcomes are kept.
        replicates: How many replicates each cell should have.
        metrics: The metrics that take the whole result, by their keys.
        n_jobs: The number of worker processes, or None for one on each core.
        scheduler: The address of a Dask scheduler to run on instead, or None.
    """
    runnable = {cell.key: cell for cell in cells if not cell.refusal}
    pickled_plugins = _pickled(plugins.additions(), "A registered plugin")
    jobs = _missing_jobs(list(runnable.values()), store, replicates, metrics, pickled_plugins)

    show_progress = compute.progress.get() or (lambda done, total: None)
    n_total = len(runnable) * replicates
    n_done = sum(store.count_successes(key, replicates) for key in runnable)
    show_progress(n_done, n_total)
    outcomes = executors.on_cluster(jobs, scheduler) if scheduler else executors.locally(jobs, compute.workers(n_jobs))
    with contextlib.closing(outcomes):
        for (key, replicate), outcome in outcomes:
            store.add(key, replicate, outcome)
            n_done = min(n_done + 1, n_total)
            show_progress(n_done, n_total)
    show_progress(n_total, n_total)
