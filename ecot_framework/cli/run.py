"""`ecot run`."""

import json
import secrets
import sys
from pathlib import Path
from typing import Any

import attrs
import click
import numpy as np

from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.result import Result
from ecot_framework.api.selecting import conformal_select
from ecot_framework.cli import inputs
from ecot_framework.cli.inputs import Part
from ecot_framework.cli.terminal import json_option, pairs, progress_bar, say, set_option, show, with_plugins
from ecot_framework.errors import EcotError, InputError, listed
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.output import check_target
from ecot_framework.files.table import Table
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.levels import exact
from ecot_framework.planning import options as configure
from ecot_framework.registry.plugins import catalogue

_SHOWN = 12


def _example(seed: int) -> tuple[dict[str, Part], Array]:
    dataset = catalogue().get("dataset", "digits")
    say(f"No files were given, so this is an example. {dataset.summary}")
    draw = dataset.draw(np.random.default_rng(seed), 400, 100, 950, 50)
    frames = {whose: pd.DataFrame(getattr(draw, whose)).add_prefix("pixel") for whose in ("null", "non_null", "test")}
    parts = {whose: Part(Table("digits", frame, str), np.arange(len(frame))) for whose, frame in frames.items()}
    return parts, draw.truth


def _columns_used(result: Result, aside: dict[str, str]) -> list[str]:
    by_use: dict[str, list[str]] = {}
    for name, use in {**result.columns, **aside}.items():
        by_use.setdefault(use, []).append(name)
    return [f"  {listed(names, _SHOWN)}: {use}" for use, names in by_use.items()]


def _report(
    result: Result, test: Part, id_column: str | None, aside: dict[str, str], facts: dict[str, Any], as_json: bool
) -> None:
    found = np.flatnonzero(result.rejected)
    ids = test.spelled(test.table.column(id_column), test.rows[found]) if id_column else (test.rows[found] + 1).tolist()
    if as_json:
        plan = attrs.asdict(result.plan)
        headline = {key: plan[key] for key in ("method", "alpha", "guarantee", "n_test")}
        whole = {
            **headline,
            **facts,
            "n_rejected": len(found),
            "found": ids,
            "rejected": result.rejected.tolist(),
            "p_values": result.p_values.tolist(),
            "ranks": result.ranks.tolist(),
            "scores": np.nan_to_num(result.scores).tolist(),
            "q_values": None if result.q_values is None else result.q_values.tolist(),
            "fdp_bound": None if result.why_no_bound else result.fdp_bound(),
            "non_null_count": None if result.why_no_bound else result.non_null_count(),
            "suspect_nulls": result.suspect_nulls,
            "selected": None if result.selected is None else result.selected.tolist(),
            "wins": result.wins,
            "groups": None if result.groups is None else result.by_group().reset_index().to_dict("records"),
            "effective_sample_size": result.effective_sample_size,
            "details": result.details,
            "columns": {**result.columns, **aside},
            "warnings": result.warnings,
            "plan": {**plan, "promise": result.plan.promise},
        }
        click.echo(json.dumps(whole, default=str))
        return
    lines = [repr(result), f"Seed: {facts['seed']}", "Columns:", *_columns_used(result, aside)]
    if "true_discoveries" in facts:
        lines.append(
            f"Against the truth: {facts['true_discoveries']} of the {facts['n_non_null']} non-null rows were found "
            f"(power {facts['power']:.2f}), with {facts['false_discoveries']} false discoveries "
            f"(a proportion of {facts['fdp']:.2f}; the FDR is its mean over draws)."
        )
    show("\n".join(lines))


def _against(truth: Array, rejected: Array) -> dict[str, Any]:
    right, wrong, there = int((rejected & truth).sum()), int((rejected & ~truth).sum()), int(truth.sum())
    counts = {"true_discoveries": right, "false_discoveries": wrong, "n_non_null": there}
    return {**counts, "power": right / there, "fdp": wrong / max(1, right + wrong)}


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _check_output(out: Path, sources: list[str]) -> None:
    check_target(out, sources)
    if out.suffix.lower() in (".xlsx", ".xls", ".parquet", ".npy", ".npz", ".gz", ".json", ".tsv"):
        raise InputError(f"--out writes CSV, and {out} would be mistaken for something else. End its name in .csv.")


@click.command()
@click.argument("file", required=False)
@click.option("--label", metavar="COLUMN", help="In FILE: 0 for a null, 1 for a non-null, empty for a row to test.")
@click.option("--null-label", "null_words", multiple=True, metavar="WORD", help="Your own word for a null in --label.")
@click.option("--response", metavar="COLUMN", help="In FILE: a number for each labelled row, empty for a row to test.")
@click.option("--above", metavar="NUMBER_OR_COLUMN", help="Report the rows whose unseen response is above this.")
@click.option("--group", metavar="COLUMN", help="Rows are exchangeable only within the groups that this names.")
@click.option("--test", metavar="FILE", help="The rows to test.")
@click.option("--null", metavar="FILE", help="Rows known to be null.")
@click.option("--non-null", metavar="FILE", help="Rows known to be non-null.")
@click.option("--method", default="auto", show_default=True, metavar="NAME", help="See `ecot plugins`.")
@set_option
@click.option("--alpha", default=0.1, show_default=True, help="The bound on the false discovery rate.")
@click.option("--seed", type=click.IntRange(0), help="By default a new one, which is shown.")
@click.option("--id", "id_column", metavar="COLUMN", help="Names the rows, and is not a feature.")
@click.option("--drop", multiple=True, metavar="COLUMN", help="A column that is not a feature.")
@click.option(
    "--out", type=click.Path(path_type=Path), help="Write the test rows as CSV, with their verdicts and ranks."
)
@click.option("--report", type=click.Path(path_type=Path), metavar="FILE.html", help="Write a page to read or send on.")
@click.option("--e-values", "with_e_values", is_flag=True, help="Add the e-values to --out and --json.")
@json_option
@click.option("--jobs", default=-1, help="The cores to use; by default all.")
@click.option("--text", multiple=True, metavar="COLUMN", help="Read a column as text, whatever it looks like.")
@click.option("--encoding", metavar="NAME", help="The files' encoding, such as cp1250.")
@click.option("--delimiter", metavar="CHARACTER", help="What separates cells, or the word tab.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where numbers do not show it.")
@click.option("--dates", type=click.Choice(["dmy", "mdy"]), help="Whether the day or the month comes first.")
@click.option("--header/--no-header", default=None, help="Whether the first row names the columns.")
@click.option("--sheet", metavar="NAME", help="The sheet of an Excel file.")
@with_plugins
def run(
    file: str | None,
    label: str | None,
    null_words: tuple[str, ...],
    response: str | None,
    above: str | None,
    group: str | None,
    test: str | None,
    null: str | None,
    non_null: str | None,
    method: str,
    options: tuple[str, ...],
    alpha: float,
    seed: int | None,
    id_column: str | None,
    drop: tuple[str, ...],
    out: Path | None,
    report: Path | None,
    with_e_values: bool,
    as_json: bool,
    jobs: int,
    text: tuple[str, ...],
    **reading: Any,
) -> None:
    """Report the non-null rows of a table.

    Give --test and --null, or one FILE with --label, or one with --response and --above.
    A file is CSV, Excel, JSON, Parquet, ARFF or another common table, packed or not, and - is
    standard input. With no files, the digits that come with scikit-learn serve as an example.
    """
    exact(alpha)
    sources = {whose: path for whose, path in (("null", null), ("non_null", non_null), ("test", test)) if path}
    if (response is None) != (above is None):
        raise InputError("--response COLUMN and --above NUMBER go together.")
    if (
        bool(file) != bool(label or response)
        or (label and response)
        or (file and sources)
        or (sources and not (test and null))
    ):
        raise InputError("Give either --test FILE and --null FILE, or one FILE with --label or --response COLUMN.")
    threshold_column = above if above is not None and not _is_number(above) else None
    if out:
        _check_output(out, [file] if file else list(sources.values()))
    if report:
        check_target(report, [file] if file else list(sources.values()))
        if out and report.resolve() == out.resolve():
            raise InputError("--out and --report name the same file. Give each its own.")
    settings = pairs(options)
    weight_column = None if settings.get("weights", "estimate") == "estimate" else str(settings.pop("weights"))
    builder, seed = configure.method(method, **settings), secrets.randbelow(10**6) if seed is None else seed
    roles = [
        (id_column, "the id"),
        (label, "the label"),
        (weight_column, "the weights"),
        (response, "the response"),
        (threshold_column, "the thresholds"),
        (group, "the groups"),
        *((d, "dropped") for d in drop),
    ]
    aside = {name: f"not used: {role}" for name, role in roles if name is not None}
    read = ReadOptions(
        text=(*text, *(name for name in aside if name not in (weight_column, response, threshold_column))),
        unread=drop,
        **reading,
    )

    truth = None
    if file and label:
        parts = inputs.from_one_file(file, label, null_words, read)
    elif file and response:
        parts = inputs.by_response(file, response, read)
    elif sources:
        parts = inputs.from_files(sources, read)
    else:
        parts, truth = _example(seed)
    for name in (*aside, *text):
        holder = (
            parts["test"]
            if name == id_column
            else next((p for p in parts.values() if p.table.find(name)), parts["test"])
        )
        if (spelled := holder.table.column(name)) != name and name in aside:
            aside[spelled] = aside.pop(name)
    arguments = {
        whose: part.features(list(aside), id_column if id_column and part.table.find(id_column) else None)
        for whose, part in parts.items()
    }
    aside = {name: f"not used: {role}" for part in parts.values() for name, role in part.table.aside.items()} | aside
    if weight_column:
        arguments["weights"] = {whose: part.numbers(weight_column, "weights") for whose, part in parts.items()}
    if group:
        arguments["groups"] = inputs.groups_of(parts, group)
    if response and above is not None:
        arguments["response"] = parts["labelled"].numbers(response, "responses")
        arguments["above"] = (
            {w: part.numbers(above, "thresholds") for w, part in parts.items()} if threshold_column else float(above)
        )
    with progress_bar("Fitting"):
        way_in: Any = conformal_select if response else conformal_test
        result = way_in(**arguments, method=builder, alpha=alpha, rng=seed, n_jobs=jobs)

    if out:
        try:
            inputs.write_findings(out, parts["test"], result, with_e_values=with_e_values)
        except OSError as error:
            raise EcotError(f"Cannot write {out}: {error.strerror}. It was left as it was.") from None
    facts = {"seed": seed, **({} if truth is None else _against(truth, result.rejected))}
    if with_e_values:  # JSON has no infinity.
        facts["e_values"] = (
            None if result.e_values is None else np.minimum(result.e_values, sys.float_info.max).tolist()
        )
    _report(result, parts["test"], id_column, aside, facts, as_json)
    if report:
        notes = [note for part in parts.values() for note in part.table.notes]
        warnings = tuple(dict.fromkeys([*result.warnings, *notes]))
        attrs.evolve(result, warnings=warnings, details={**result.details, "seed": seed}).save_report(report)
    for written in filter(None, (out, report)):
        say(f"Wrote {written}.")
