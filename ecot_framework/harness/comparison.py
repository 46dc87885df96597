"""Run a study or load one, and hand back its figures."""

import functools
import importlib.metadata
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from ecot_framework.compatibility import fill_defaults
from ecot_framework.errors import InputError, listed, warn
from ecot_framework.harness import external
from ecot_framework.harness.cells import ORACLE, Cell, expand
from ecot_framework.harness.fingerprint import fingerprint
from ecot_framework.harness.metrics import measure, metrics_of, second_seed
from ecot_framework.harness.record import CellRecord, MetricRecord, StudyRecord, from_cells, from_json
from ecot_framework.harness.running import execute
from ecot_framework.harness.store import Interrupted, Store, open_store
from ecot_framework.harness.study import Study
from ecot_framework.harness.summary import replicates_of, summarise
from ecot_framework.numerics import compute
from ecot_framework.planning.plan import Plan
from ecot_framework.report import figures
from ecot_framework.report.page import prepare_folder, write_all
from ecot_framework.report.ranks import mean_ranks
from ecot_framework.report.tables import as_html, as_text
from ecot_framework.scoring.describing import describe


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Comparison:
    """A study's results.

    Attributes:
        summary: A DataFrame with a row for each data set, point of the grid and method, as in summary.csv.
        plans: Each method's plan, on the first data set where it has one.
        left_out: The installed methods and the files of a suite that were not run, with the reason.
        metrics: The names of the further metrics.
        versions: The versions of the software.
    """

    summary: Any
    plans: Mapping[str, Plan]
    left_out: Mapping[str, str]
    versions: Mapping[str, str]
    title: str
    seed: int
    axes: tuple[str, ...]
    metrics: tuple[str, ...] = ()
    _replicates: Any = None
    __setstate__ = fill_defaults

    @functools.cached_property
    def replicates(self) -> Any:
        """A DataFrame with a row for each replicate of each row of `summary`. It is read from the folder, if any."""
        return self._replicates() if callable(self._replicates) else self._replicates

    def figure(self, x: str | None = None, width: float | None = None) -> Any:
        """A matplotlib figure of the FDR above the power, with a column for each data set and value of other axes.

        `x` is the axis of the grid to draw along, by default the first. `width` is in inches: by default 3.4, a
        journal's column, or 7 where the panels need it.
        """
        return figures.overview(self.summary, self.axes, list(self.summary["method"].unique()), x, width)

    def ranks(self) -> Any:
        """Each method's mean rank by power, from 1, over the data sets where all ran, as a Series.

        Two differ at the 5% level of Nemenyi's test if they are more than `attrs["critical difference"]` apart.
        """
        return mean_ranks(self.summary, self.axes)

    def rank_figure(self) -> Any:
        """A matplotlib figure of `ranks()`."""
        return figures.rank_plot(self.ranks(), list(self.summary["method"].unique()))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write summary.csv, table.tex, the PDFs in figures/ and report.html."""
        try:
            write_all(self, Path(folder))
        except OSError as error:
            raise Interrupted(f"Cannot write the report in {folder}: {error.strerror}. The results are kept.") from None

    def __repr__(self) -> str:
        return as_text(self.summary, self.axes, self.metrics)

    def _repr_html_(self) -> str:
        return as_html(self.summary, self.axes, self.metrics)


def _versions() -> dict[str, str]:
    packages = ("ecot-framework", "numpy", "scipy", "scikit-learn", "pyod", "numba")
    installed = [point.dist.name for point in importlib.metadata.entry_points(group="ecot") if point.dist]
    return {"Python": platform.python_version()} | {n: importlib.metadata.version(n) for n in [*packages, *installed]}


def _record(study: Study, cells: list[Cell], **fields: Any) -> StudyRecord:
    draws = {sampler: k for k, sampler in enumerate(dict.fromkeys(cell.sampler for cell in cells))}
    plans: dict[str, Plan] = {}
    records = []
    for cell in cells:
        if cell.plan:
            plans.setdefault(cell.method, cell.plan)
        records.append(
            CellRecord(
                dataset=cell.dataset,
                method=cell.method,
                point={
                    axis: own if isinstance(own, int | float) else describe(own) for axis, own in cell.point.items()
                },
                key=cell.key,
                draws=draws[cell.sampler],
                alpha=float(cell.alpha),
                guarantee=str(cell.plan.guarantee)
                if cell.plan
                else "none" * isinstance(cell.builder, external.OutsideMethod),
                refusal=cell.refusal,
                unequal_shares=cell.unequal_shares,
                is_oracle=cell.builder.function is ORACLE.function,
            )
        )
    asked: dict[str, Any] = {
        "replicates": int(study.replicates),
        "axes": tuple(study.grid),
        "title": study.title,
        "seed": int(study.seed),
    }
    return StudyRecord(cells=tuple(records), plans=plans, **asked | fields)


def _stored_replicates(record: StudyRecord, path: Path) -> Any:
    with open_store(path, reading=True) as store:
        return replicates_of(record, store)


def _comparison(record: StudyRecord, store: Store, later: Path | None) -> Comparison:
    """With the path of the store, the replicates stay there until they are asked for."""
    return Comparison(
        summary=summarise(record, store),
        metrics=tuple(metric.name for metric in record.metrics),
        replicates=functools.partial(_stored_replicates, record, later) if later else replicates_of(record, store),
        **{key: getattr(record, key) for key in ("plans", "left_out", "versions", "title", "seed", "axes")},
    )


def run_study(study: Study, out: Path | None, jobs: int | None, scheduler: str | None) -> Comparison:
    """Run what `out` does not hold yet, and write the report there."""
    compute.check_jobs(jobs)
    metrics = metrics_of(study.metrics, tuple(study.grid))
    digests = [fingerprint([own.function, own.second_seed], f"The metric {own.name}")[:32] for own in metrics]
    cells, left_out = expand(study)
    kept = tuple(MetricRecord(own.name, key, own.quantile) for own, key in zip(metrics, digests, strict=True))
    record = _record(study, cells, versions=_versions(), left_out=left_out, metrics=kept)
    if any(metric.second_seed for metric in metrics):
        cells += [attrs.evolve(cell, key=second_seed(cell.key), second_seed=True) for cell in cells]
    if out is not None:
        prepare_folder(
            out, [study.folder / os.path.expandvars(e.what) for e in study.datasets if isinstance(e.what, str)]
        )
    path = out and out.absolute() / "results.sqlite"
    with open_store(path) as store:
        with store.transaction():
            store.set_record(record.as_json())
            for cell in cells:
                sampler = cell.sampler
                settings = {"alpha": cell.alpha, "seed": sampler.seed, "counts": sampler.counts, **sampler.options}
                settings |= {"method": cell.builder.label, **record.versions}
                store.describe(cell.key, cell.dataset, cell.method, settings)
        execute(cells, store, study.replicates, jobs, scheduler)
        for metric, digest in zip(metrics, digests, strict=True):
            for key in dict.fromkeys(own.key for own in record.cells):
                measure(store, key, study.replicates, metric, digest)
        comparison = _comparison(record, store, path)
    if out is not None:
        comparison.save(out)
    return comparison


def load_comparison(folder: str | os.PathLike[str]) -> Comparison:
    """The latest study that was run into a folder, as far as it got. Nothing is run, and no plugin is needed."""
    with open_store(Path(folder) / "results.sqlite", reading=True) as store:
        try:
            record = from_json(text) if (text := store.record()) else from_cells(*store.cells(), Path(folder))
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"The record of the study in {folder} is damaged ({error!r}). Run it again.") from None
        if not record.cells:
            raise InputError(f"{folder} holds no study yet.")
        return _comparison(record, store, None)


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
    metrics: Sequence[Any] | Mapping[str, str | Callable[..., float]] | str | None = None,
    label: str = "outlier",
    out: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Measure the FDR and the power of methods on the same draws.

    Args:
        methods: Names, methods, builders, "oracle", or functions from (test, null) to rejections; in a dict, under
            their titles. The first is the baseline of the paired differences.
            By default, every installed method that needs at most 10 fits.
        datasets: Names, files, folders, patterns, `Dataset`s or pairs (rows, labels); in a dict, under their titles.
            An item may be a dict of "name" and options. By default, the digits.
        replicates: The number of draws.
        seed: With a data set's name and the replicate's number, this fixes a draw.
        alpha: The bound on the FDR.
        null: Known nulls in a draw (400, unless the data set says otherwise).
        non_null: Known non-nulls (100).
        test: Test rows (1,000).
        share: The share of the test rows that are non-null (0.05).
        grid: Values to cross, for `alpha`, a size, or an option of a method or a data set.
        metrics: Further figures: names, `Metric`s or functions of (rejected, truth); in a dict, under their titles.
        label: The column of a file that holds the truth.
        out: A folder for the results and the report. A later call with it runs only what is missing.
        n_jobs: Worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler to run on instead.
    """
    sizes = {"null": null, "non_null": non_null, "test": test, "share": share}
    asked = {"methods": methods, "datasets": datasets, "replicates": replicates, "seed": seed, "alpha": alpha}
    study = Study().updated({**asked, **sizes, "grid": grid, "metrics": metrics, "label": label})
    comparison = run_study(study, None if out is None else Path(out), n_jobs, scheduler)
    if len(failed := comparison.summary.query("failed > 0")):
        warn(f"{listed(failed['method'].unique())} failed on some draws. The first error: {failed['error'].iloc[0]}")
    for error in dict.fromkeys(comparison.summary.query("failed == 0 and error != ''")["error"]):
        warn(error)
    if unfit := [name for name in comparison.left_out if study.methods]:
        warn(f"Left out: {listed(unfit)}. {comparison.left_out[unfit[0]]}")
    return comparison
