"""Run a study, and hand back its figures."""

import contextlib
import importlib.metadata
import os
import platform
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import cloudpickle

from ecot_framework.errors import InputError, listed, warn
from ecot_framework.harness import executors
from ecot_framework.harness.cells import Cell, expand
from ecot_framework.harness.store import Interrupted, Outcome, Store, open_store
from ecot_framework.harness.study import Study
from ecot_framework.harness.summary import summarise
from ecot_framework.numerics import compute
from ecot_framework.planning.plan import Plan
from ecot_framework.registry import plugins
from ecot_framework.report.page import prepare_folder, write_all
from ecot_framework.report.tables import as_html, as_text


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Comparison:
    """A study's results.

    Attributes:
        summary: A DataFrame with a row for each data set, point of the grid and method, as in summary.csv.
        plans: Each method's plan, on the first data set where it has one.
        left_out: The installed methods that a study of all of them did not run, with the reason.
        versions: The versions of the software.
    """

    summary: Any
    plans: Mapping[str, Plan]
    left_out: Mapping[str, str]
    versions: Mapping[str, str]
    title: str
    seed: int
    axes: tuple[str, ...]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write summary.csv, table.tex, the PDFs in figures/ and report.html."""
        try:
            write_all(self, Path(folder))
        except OSError as error:
            raise Interrupted(f"Cannot write the report in {folder}: {error.strerror}. The results are kept.") from None

    def __repr__(self) -> str:
        return as_text(self.summary, self.axes)

    def _repr_html_(self) -> str:
        return as_html(self.summary, self.axes)


def _versions() -> dict[str, str]:
    packages = ("ecot-framework", "numpy", "scipy", "scikit-learn", "pyod", "numba")
    installed = [point.dist.name for point in importlib.metadata.entry_points(group="ecot") if point.dist]
    return {"Python": platform.python_version()} | {n: importlib.metadata.version(n) for n in [*packages, *installed]}


def _pickled(value: object, what: str) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise InputError(f"{what} cannot be sent to a worker ({error}). Keep locks and open files out of it.") from None


def _execute(cells: list[Cell], store: Store, replicates: int, jobs: int | None, scheduler: str | None) -> None:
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
                yield (
                    (cell.key, replicate),
                    (registered, builder, draw, cell.alpha, cell.sampler.method_seed(replicate)),
                )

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


def run_study(study: Study, out: Path | None, jobs: int | None, scheduler: str | None) -> Comparison:
    """Run what `out` does not hold yet, and write the report there."""
    compute.check_jobs(jobs)
    cells, left_out = expand(study)
    versions = _versions()
    if out is not None:
        prepare_folder(
            out, [study.folder / os.path.expandvars(e.what) for e in study.datasets if isinstance(e.what, str)]
        )
    with open_store(out and out / "results.sqlite") as store:
        for cell in cells:
            sampler = cell.sampler
            settings = {"alpha": cell.alpha, "seed": sampler.seed, "counts": sampler.counts, **sampler.options}
            store.describe(cell.key, cell.dataset, cell.method, {**settings, "method": cell.builder.label, **versions})
        _execute(cells, store, study.replicates, jobs, scheduler)
        summary = summarise(cells, store, study.replicates)
    plans: dict[str, Plan] = {}
    for cell in cells:
        if cell.plan:
            plans.setdefault(cell.method, cell.plan)
    comparison = Comparison(
        summary=summary,
        plans=plans,
        left_out=left_out,
        versions=versions,
        title=study.title,
        seed=study.seed,
        axes=tuple(study.grid),
    )
    if out is not None:
        comparison.save(out)
    return comparison


def compare(
    methods: Sequence[Any] | Mapping[str, Any] | str | None = None,
    datasets: Sequence[Any] | Mapping[str, Any] | str | None = None,
    *,
    replicates: int = 10,
    seed: int = 0,
    alpha: float = 0.1,
    null: int | None = None,
    non_null: int | None = None,
    test: int | None = None,
    share: float | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    label: str = "outlier",
    out: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Measure the FDR and the power of methods on the same draws.

    Args:
        methods: Names, methods, builders or "oracle"; in a dict, under their titles. The first is the baseline of the
            paired differences. By default, every installed method that needs at most 10 fits.
        datasets: Names, paths, `Dataset`s or pairs (rows, labels); in a dict, under their titles. An item may be a
            dict of "name" and options. By default, the digits.
        replicates: The number of draws.
        seed: With a data set's name and the replicate's number, this fixes a draw.
        alpha: The bound on the FDR.
        null: Known nulls in a draw (400, unless the data set says otherwise).
        non_null: Known non-nulls (100).
        test: Test rows (1,000).
        share: The share of the test rows that are non-null (0.05).
        grid: Values to cross, for `alpha`, a size, or an option of a method or a data set.
        label: The column of a file that holds the truth.
        out: A folder for the results and the report. A later call with it runs only what is missing.
        n_jobs: Worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler to run on instead.
    """
    sizes = {"null": null, "non_null": non_null, "test": test, "share": share}
    asked = {"methods": methods, "datasets": datasets, "replicates": replicates, "seed": seed, "alpha": alpha}
    study = Study().updated({**asked, **sizes, "grid": grid, "label": label})
    comparison = run_study(study, None if out is None else Path(out), n_jobs, scheduler)
    if len(failed := comparison.summary.query("failed > 0")):
        warn(f"{listed(failed['method'].unique())} failed on some draws. The first error: {failed['error'].iloc[0]}")
    return comparison
