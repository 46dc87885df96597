"""Run a study or load one, and hand back its figures."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from ecot_framework.errors import InputError, listed, unknown, warn
from ecot_framework.harness.cells import Cell, expand
from ecot_framework.harness.metrics import metrics_of, second_seed_key, store_metric, takes_the_result
from ecot_framework.harness.old_store import infer_record
from ecot_framework.harness.record import StudyRecord, from_json, record_of
from ecot_framework.harness.running import run_missing
from ecot_framework.harness.store import Interrupted, Outcome, Store, open_store
from ecot_framework.harness.study import Study
from ecot_framework.harness.summary import replicates_of, summarise
from ecot_framework.numerics import compute
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.planning.plan import Plan
from ecot_framework.registry.entries import Metric
from ecot_framework.report import figures, standings_words
from ecot_framework.report.page import prepare_folder, write_all
from ecot_framework.report.ranks import mean_ranks
from ecot_framework.report.standings import Standings, standings_of
from ecot_framework.report.tables import as_html, as_text


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class Comparison:
    """The results of a study, from `compare`, `benchmark` or `load_comparison`.

    Printing it shows a table for each data set, or for a benchmark its standings.

    Attributes:
        summary: A DataFrame with a row for each data set, point of the grid and method, as in summary.csv.
        plans: Each method's plan, on the first data set where it has one.
        left_out: The installed methods and the files of a suite that were not run, with the reason.
        versions: The versions of the software.
        title: The heading of the report.
        seed: The seed of the study.
        axes: The names of the axes of the grid. Each is a column of `summary`.
        metrics: The names of the further metrics.
    """

    summary: Any
    plans: Mapping[str, Plan]
    left_out: Mapping[str, str]
    versions: Mapping[str, str]
    title: str
    seed: int
    axes: tuple[str, ...]
    metrics: tuple[str, ...] = ()
    # The DataFrame of the replicates, or a function that reads it from the store.
    _replicates: Any = None
    _standings: Standings | None = None
    __setstate__ = with_defaults

    @functools.cached_property
    def replicates(self) -> Any:
        """A DataFrame with a row for each replicate of each row of `summary`.

        If the study was run into a folder, this is read from there when it is first asked for.
        """
        return self._replicates() if callable(self._replicates) else self._replicates

    @property
    def standings(self) -> Any:
        """For a benchmark, a DataFrame of each method's `rank` and mean `power`. For any other study it is None.

        It has them for each number of known non-nulls, and for the `sets` "all", "held out" and "guiding". The rank is
        NaN for a method whose error rate is above its bound.
        """
        return self._standings.as_frame() if self._standings else None

    def figure(self, x: str | None = None, width: float | None = None, *, metric: str = "power") -> Any:
        """Draw the error rate above the power, with a column for each data set and each value of the other axes.

        The error bars are 95% intervals from Student's t.

        Args:
            x: The axis of the grid to draw along, by default the first. With no grid, the methods stand side by side.
            width: The width in inches. By default it is 3.4, a journal's column, or 7 where the panels need it.
            metric: One of `metrics`, to draw in place of the power.

        Returns:
            A matplotlib figure, to change or save as you like.
        """
        if metric not in ("power", *self.metrics):
            raise unknown("metric", metric, ("power", *self.metrics))
        return figures.overview(self.summary, self.axes, self._methods(), x, width, metric)

    def ranks(self, **point: Any) -> Any:
        """Rank the methods by power on each data set where all of them ran, and average their ranks.

        Args:
            **point: Values of axes of the grid, such as `non_null=20`, to rank at those alone. A benchmark is ranked at
                one point, by default its first, and without the methods whose error rate is above its bound.

        Returns:
            A Series of mean ranks by method, where 1 is the most powerful. Two methods differ at the 5% level of
            Nemenyi's test if they are more than its `attrs["critical difference"]` apart.

        Raises:
            InputError: There are fewer than two methods, or fewer than two such data sets.
        """
        rows = self.summary
        for axis, value in point.items():
            if axis not in self.axes:
                raise unknown("axis", axis, self.axes)
            rows = rows[rows[axis] == value]
        return self._standings.contest_at(point).mean_ranks() if self._standings else mean_ranks(rows, self.axes)

    def rank_figure(self, **point: Any) -> Any:
        """Draw `ranks(**point)`. Two methods whose bars do not overlap differ at the 5% level.

        Returns:
            A matplotlib figure.
        """
        return figures.rank_plot(self.ranks(**point), self._methods())

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write summary.csv, table.tex, the PDFs in figures/ and report.html; for a benchmark also standings.tex.

        Args:
            folder: Where to write them. It is created if need be, and earlier files of these names are replaced.
        """
        try:
            write_all(self, self._standings, Path(folder))
        except OSError as error:
            raise Interrupted(f"Cannot write the report in {folder}: {error.strerror}. The results are kept.") from None

    def _methods(self) -> list[str]:
        return list(self.summary["method"].unique())

    def __repr__(self) -> str:
        if self._standings:
            return standings_words.as_text(self._standings)
        return as_text(self.summary, self.axes, self.metrics)

    def _repr_html_(self) -> str:
        if self._standings:
            return standings_words.as_html(self._standings)
        return as_html(self.summary, self.axes, self.metrics)


def _stored_replicates(record: StudyRecord, path: Path) -> Any:
    """Read the replicates from the store at `path`. A pickled `Comparison` refers to this function by its name."""
    with open_store(path, reading=True) as store:
        return replicates_of(record, store)


def _comparison(record: StudyRecord, store: Store, path: Path | None) -> Comparison:
    """Sum up a stored study. If the store's `path` is given, the replicates stay there until they are asked for."""
    summary = summarise(record, store)
    replicates = replicates_of(record, store) if record.roles or not path else None
    standings = standings_of(summary, replicates, record.roles) if record.roles else None
    if standings and (unranked := [method for method, verdict in standings.verdicts.items() if verdict.above]):
        summary = summarise(record, store, unranked)
    return Comparison(
        summary=summary,
        plans=record.plans,
        left_out=record.left_out,
        versions=record.versions,
        title=record.title,
        seed=record.seed,
        axes=record.axes,
        metrics=tuple(metric.name for metric in record.metrics),
        replicates=functools.partial(_stored_replicates, record, path) if path else replicates,
        standings=standings,
    )


def _store_study(store: Store, record: StudyRecord, cells: list[Cell], given: Mapping[str, Sequence[Outcome]]) -> None:
    """Keep the study's record, what the key of each of its cells stands for, and the outcomes that are `given`."""
    with store.transaction():
        store.set_record(record.as_json())
        for each in (each for each in record.cells if each.key in given):
            store.add_cell(each.key, each.dataset, each.method, {"alpha": each.alpha, **each.point, **record.versions})
            for replicate, outcome in enumerate(given[each.key]):
                store.add_in_a_transaction(each.key, replicate, outcome)
        for cell in cells:
            settings = {
                "alpha": cell.alpha,
                "seed": cell.sampler.seed,
                "counts": cell.sampler.counts,
                **cell.sampler.options,
                "method": cell.builder.label,
                **record.versions,
            }
            store.add_cell(cell.key, cell.dataset, cell.method, settings)


def run_study(study: Study, out: Path | None, jobs: int | None, scheduler: str | None) -> Comparison:
    """Run the replicates of a study that are not stored yet, write its report, and return its results.

    Args:
        study: What to run.
        out: The folder of the store and the report. With None, everything is run and nothing is kept.
        jobs: The number of worker processes, or None for one on each core.
        scheduler: The address of a Dask scheduler to run on instead, or None.
    """
    compute.check_jobs(jobs)
    cells, left_out = expand(study)
    has_own_rates = record_of(study, cells, [], left_out).has_own_rates
    metrics = metrics_of(
        study.metrics, tuple(study.grid), has_own_rates=has_own_rates, has_streams=any(cell.stream for cell in cells)
    )
    record = record_of(study, cells, metrics, left_out)
    if any(metric.second_seed for metric in metrics):
        cells += [attrs.evolve(cell, key=second_seed_key(cell.key), second_seed=True) for cell in cells]
    inputs = [study.path_of(entry.what) for entry in study.datasets if isinstance(entry.what, str)]
    return run_recorded(record, cells, out, jobs, scheduler, metrics=metrics, inputs=inputs)


def run_recorded(
    record: StudyRecord,
    cells: list[Cell],
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    *,
    metrics: Sequence[Metric] = (),
    inputs: Sequence[Path] = (),
    given: Mapping[str, Sequence[Outcome]] | None = None,
) -> Comparison:
    """The second half of `run_study`.

    The record's cells are either among the `cells` to run, or have their outcomes `given` under their keys. The
    `inputs` are files that must not be overwritten.
    """
    path = None
    if out is not None:
        prepare_folder(out, inputs)
        path = out.absolute() / "results.sqlite"
    with open_store(path) as store:
        _store_study(store, record, cells, given or {})
        by_key = {metric_record.key: metric for metric, metric_record in zip(metrics, record.metrics, strict=True)}
        of_results = {key: metric for key, metric in by_key.items() if takes_the_result(metric)}
        run_missing(cells, store, record.replicates, of_results, jobs, scheduler)
        for metric_key in by_key.keys() - of_results.keys():
            for key in dict.fromkeys(cell.key for cell in record.cells):
                store_metric(store, key, record.replicates, by_key[metric_key], metric_key)
        comparison = _comparison(record, store, path)
    if out is not None:
        comparison.save(out)
    return comparison


def load_comparison(folder: str | os.PathLike[str]) -> Comparison:
    """Read the results of the latest study that was run into a folder.

    Nothing is run or written, and neither the study's plugins nor its data are needed.

    Args:
        folder: The folder that was given as `out` to `compare`, or as `--out` to `ecot compare`.

    Returns:
        The `Comparison`. If the study was cut short, it holds the replicates that had finished.
    """
    with open_store(Path(folder) / "results.sqlite", reading=True) as store:
        try:
            stored_record = store.record()
            record = from_json(stored_record) if stored_record else infer_record(store, Path(folder))
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"The record of the study in {folder} is damaged ({error!r}). Run it again.") from None
        if not record.cells:
            raise InputError(f"{folder} holds no study yet.")
        return _comparison(record, store, None)


def warn_of_gaps(comparison: Comparison, *, names_its_methods: bool) -> None:
    """Warn of the methods and the metrics that failed, and of the files that were left out."""
    failed = comparison.summary.query("failed > 0")
    if len(failed):
        warn(f"{listed(failed['method'].unique())} failed on some draws. The first error: {failed['error'].iloc[0]}")
    metric_errors = comparison.summary.query("failed == 0 and error != ''")["error"]
    for error in metric_errors.unique():
        warn(error)
    # Where no method was named, the costly ones are left out as a matter of course.
    if names_its_methods and comparison.left_out:
        names = list(comparison.left_out)
        warn(f"Left out: {listed(names)}. {comparison.left_out[names[0]]}")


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
    error_rate: Any = None,
    horizon: int | None = None,
) -> Comparison:
    """Measure the error rate and the power of methods on the same draws.

    A draw is a random set of known nulls, known non-nulls and test rows from a data set whose truth is known. A
    replicate is one run of a method on one draw.

    Args:
        methods: A list of names, methods, builders, "oracle", or functions from (test, null) to rejections; or a dict
            of them by title. The first is the baseline of the paired differences.
            By default, every installed method that needs at most 10 fits.
        datasets: A list of names, files, folders, patterns, `Dataset`s or pairs (rows, labels); or a dict of them by
            title. An item may be a dict of "name" and options. By default, the digits.
        replicates: The number of draws from each data set.
        seed: With a data set's name and the replicate's number, this fixes a draw.
        alpha: The bound on the error rate.
        error_rate: As in `conformal_test`, for each method that has none of its own. The summary then gives each
            method's own rate beside its FDR.
        horizon: Run each method as a `Monitor` with windows of so many rows. This and `rule`, `bet`, `learn`,
            `false_alarm`, `alarm_every`, `quiet` and `label_delay` may also be a method's options, or axes of the grid.
        null: The number of known nulls in a draw (400, unless the data set says otherwise).
        non_null: The number of known non-nulls (100).
        test: The number of test rows (1,000).
        share: The share of the test rows that are non-null (0.05).
        grid: Lists of values to cross, by the name of `alpha`, a size, or an option of a method or a data set.
        metrics: Further figures: a list of names, `Metric`s or functions of (rejected, truth) or (result, truth); or
            a dict of them by title.
        label: The column of a file that holds the truth.
        out: A folder for the results and the report. A later call with it runs only what is missing.
        n_jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler to run on instead.

    Returns:
        A `Comparison`. Its `summary` has a row for each data set, point of the grid and method. A method that fails on
        a draw gives a warning, and the others go on.

    Example:
        >>> import ecot_framework as ecot
        >>> comparison = ecot.compare("oracle", "mean-shift", grid={"signal": [1, 2]}, replicates=3, n_jobs=1)
        >>> comparison.summary[["method", "signal", "replicates"]]
           method  signal  replicates
        0  oracle       1           3
        1  oracle       2           3
    """
    study = Study().updated(
        {
            "methods": methods,
            "datasets": datasets,
            "replicates": replicates,
            "seed": seed,
            "alpha": alpha,
            "null": null,
            "non_null": non_null,
            "test": test,
            "share": share,
            "grid": grid,
            "metrics": metrics,
            "label": label,
            "options": {
                key: value for key, value in (("error_rate", error_rate), ("horizon", horizon)) if value is not None
            },
        }
    )
    folder = None if out is None else Path(out)
    comparison = run_study(study, folder, n_jobs, scheduler)
    warn_of_gaps(comparison, names_its_methods=bool(study.methods))
    return comparison
