"""`ecot compare` and `ecot benchmark`."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from ecot_framework.benchmarking.pairing import run_benchmark
from ecot_framework.cli.terminal import (
    error_rate_option,
    pairs,
    progress_bar,
    say,
    set_option,
    show,
    value_of,
    with_plugins,
)
from ecot_framework.harness.comparison import Comparison, run_study
from ecot_framework.harness.study import Study, read_study

_jobs_option = click.option("--jobs", type=int, help="Worker processes; by default, one for each core.")
_scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster.")
_out_option = click.option(
    "--out", type=click.Path(path_type=Path), default="ecot-results", show_default=True, help="The folder."
)


def _name_or_table(text: str) -> Any:
    """Read the value of --method or --dataset: a bare name, or a TOML table of a name and its options."""
    return value_of(text) if text.startswith("{") else text


def _dataset(text: str, study_file: Path | None) -> Any:
    """Read the value of --dataset. A path in a flag starts from the working folder, and not from the study file's."""
    if study_file and os.path.exists(text):
        return os.path.abspath(text)
    return _name_or_table(text)


def _run_and_show(run: Callable[[], Comparison], out: Path) -> None:
    try:
        with progress_bar("Comparing"):
            comparison = run()
    except KeyboardInterrupt:
        say(f"Stopped. What had finished is in {out}, and the same command resumes.")
        raise click.exceptions.Exit(1) from None
    show(repr(comparison))
    for name, reason in comparison.left_out.items():
        say(f"Left out: {name}. {reason}")
    failed = comparison.summary.query("error != ''").drop_duplicates(["method", "error"])
    for row in failed.to_dict("records"):
        say(f"Failed: {row['method']} on {row['dataset']}. {row['error']}")
    show(f"\nReport: {out / 'report.html'}")
    if len(failed):
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("study_file", metavar="[STUDY.toml]", required=False, type=click.Path(path_type=Path))
@click.option(
    "--dataset",
    "datasets",
    multiple=True,
    metavar="NAME_OR_FILE",
    help="Or a folder or pattern. By default, the digits.",
)
@click.option("--method", "methods", multiple=True, metavar="NAME", help="By default, all that need at most 10 fits.")
@set_option
@click.option("--grid", multiple=True, metavar="KEY=A,B,C", help="Values of alpha, a size or an option to cross.")
@click.option("--metric", "metrics", multiple=True, metavar="NAME", help="A further figure; see `ecot plugins`.")
@click.option("--replicates", type=int, help="The number of draws.  [default: 10]")
@click.option("--seed", type=int, help="[default: 0]")
@click.option("--alpha", type=float, help="[default: 0.1]")
@error_rate_option
@click.option("--null", type=int, help="Known nulls in a draw.  [default: 400]")
@click.option("--non-null", type=int, help="Known non-nulls.  [default: 100]")
@click.option("--test", type=int, help="Test rows.  [default: 1000]")
@click.option("--share", type=float, help="The share of the test rows that are non-null.  [default: 0.05]")
@click.option("--label", metavar="COLUMN", help="The column of a file that holds the truth.  [default: outlier]")
@click.option("--null-label", metavar="WORD", help="Your own word for a null in that column.")
@_jobs_option
@_scheduler_option
@_out_option
@with_plugins
def compare(
    study_file: Path | None,
    datasets: tuple[str, ...],
    methods: tuple[str, ...],
    options: tuple[str, ...],
    grid: tuple[str, ...],
    metrics: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    out: Path,
    error_rate: str | None,
    **changes: Any,
) -> None:
    """Measure the error rate and the power of methods on the same draws.

    Flags override the study file. A method or a data set with options is a TOML table:
    --method '{name="ecot-bi", purify=0.5}'. The same command resumes a study that was cut short.
    """
    study = read_study(study_file) if study_file else Study()
    if methods:
        changes["methods"] = [_name_or_table(text) for text in methods]
    if datasets:
        changes["datasets"] = [_dataset(text, study_file) for text in datasets]
    if metrics:
        changes["metrics"] = list(metrics)
    changes["options"] = pairs(options)
    if error_rate:
        changes["options"]["error_rate"] = error_rate
    # In brackets, the A,B,C of --grid KEY=A,B,C reads as a list.
    changes["grid"] = pairs(grid, "[{}]")
    study = study.updated(changes)
    _run_and_show(partial(run_study, study, out, jobs, scheduler), out)


@click.command()
@click.option("--method", "methods", multiple=True, metavar="NAME", help="A method or a tester of yours.")
@click.option("--dataset", "datasets", multiple=True, metavar="NAME", help="Some of its data sets; by default, all.")
@click.option("--replicates", type=int, help="The number of draws.  [default: 20]")
@click.option("--rerun", is_flag=True, help="Run the known methods too, in place of their shipped results.")
@_jobs_option
@_scheduler_option
@_out_option
@with_plugins
def benchmark(
    methods: tuple[str, ...],
    datasets: tuple[str, ...],
    replicates: int | None,
    rerun: bool,
    jobs: int | None,
    scheduler: str | None,
    out: Path,
) -> None:
    """Rank a method among the known ones, on fixed draws from public data.

    Only your methods are run, and with none it shows the known ones. A method with options is a TOML table:
    --method '{name="ecot-bi", purify=0.5}'. The same command resumes a benchmark that was cut short.
    """
    own = [_name_or_table(text) for text in methods]
    _run_and_show(partial(run_benchmark, own, datasets or None, replicates, out, jobs, scheduler, rerun=rerun), out)
