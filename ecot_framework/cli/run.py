"""`ecot run`: check the flags, read the files, run the test and give the findings."""

import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import click

from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.result import Result, provenance_of
from ecot_framework.api.selecting import conformal_select
from ecot_framework.cli import inputs, run_output
from ecot_framework.cli.checking_nulls import Checklist
from ecot_framework.cli.column_roles import ColumnRoles, find_column
from ecot_framework.cli.inputs import TableRows
from ecot_framework.cli.terminal import (
    command_line,
    error_rate_option,
    json_option,
    pairs,
    progress_bar,
    say,
    set_option,
    with_plugins,
    with_reading_options,
)
from ecot_framework.data.side_data.labels import number_labels
from ecot_framework.errors import InputError
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.output import check_target
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning import options as configure
from ecot_framework.planning.rates import any_level, rate_of
from ecot_framework.planning.settings import settings_of
from ecot_framework.report.provenance import wanted_response

_LABEL_TRIM = "Write the most suspect nulls here to be checked; or, if it exists, leave out those marked as outliers."


@click.command()
@click.argument("file", required=False)
@click.option("--label", metavar="COLUMN", help="In FILE: 0 for a null, 1 for a non-null, empty for a row to test.")
@click.option("--null-label", "null_words", multiple=True, metavar="WORD", help="Your own word for a null in --label.")
@click.option("--response", metavar="COLUMN", help="In FILE: a number for each labelled row, empty for a row to test.")
@click.option("--above", metavar="NUMBER_OR_COLUMN", help="Report the rows whose unseen response is above this.")
@click.option("--group", metavar="COLUMN", help="Rows are exchangeable only within the groups that this names.")
@click.option("--cluster", metavar="COLUMN", help="Test the sources that this names, such as patients, and not rows.")
@click.option("--side", multiple=True, metavar="[NAME=]COLUMN", help="Side data for the method, and not a feature.")
@click.option("--test-side", multiple=True, metavar="[NAME=]COLUMN", help="The same, read for the test rows alone.")
@click.option("--label-trim", type=click.Path(path_type=Path), metavar="FILE.csv", help=_LABEL_TRIM)
@click.option("--test", metavar="FILE", help="The rows to test.")
@click.option("--null", metavar="FILE", help="Rows known to be null.")
@click.option("--non-null", metavar="FILE", help="Rows known to be non-null.")
@click.option("--method", default="auto", show_default=True, metavar="NAME", help="See `ecot plugins`.")
@set_option
@click.option("--alpha", default=0.1, show_default=True, help="The bound on the error rate.")
@error_rate_option
@click.option("--seed", type=click.IntRange(0), help="By default a new one, which is shown.")
@click.option("--id", "id_column", metavar="COLUMN", help="Names the rows, and is not a feature.")
@click.option("--drop", multiple=True, metavar="COLUMN", help="A column that is not a feature.")
@click.option(
    "--out", type=click.Path(path_type=Path), help="Write the test rows as CSV, with their verdicts and ranks."
)
@click.option("--report", type=click.Path(path_type=Path), metavar="FILE.html", help="Write a page to read or send on.")
@click.option(
    "--reasons", "with_reasons", is_flag=True, help="Say why each row is reported, in --out, --json or the summary."
)
@click.option("--e-values", "with_e_values", is_flag=True, help="Add the e-values to --out and --json.")
@json_option
@click.option("--jobs", default=-1, help="The cores to use; by default all.")
@with_reading_options
@click.option("--sheet", metavar="NAME", help="The sheet of an Excel file.")
@with_plugins
def run(
    file: str | None,
    label: str | None,
    null_words: tuple[str, ...],
    response: str | None,
    above: str | None,
    group: str | None,
    cluster: str | None,
    side: tuple[str, ...],
    test_side: tuple[str, ...],
    label_trim: Path | None,
    test: str | None,
    null: str | None,
    non_null: str | None,
    method: str,
    options: tuple[str, ...],
    alpha: float,
    error_rate: str | None,
    seed: int | None,
    id_column: str | None,
    drop: tuple[str, ...],
    out: Path | None,
    report: Path | None,
    with_reasons: bool,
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
    sources = {name: path for name, path in (("null", null), ("non_null", non_null), ("test", test)) if path}
    _check_flags(file, sources, label, response, above)
    paths = [file] if file else list(sources.values())
    run_output.check_targets(out, report, [*paths, str(label_trim)] if label_trim else paths)

    settings = pairs(options)
    checklist = None
    if label_trim:
        if response or label_trim.suffix.lower() != ".csv":
            raise InputError("--label-trim names a file that ends in .csv, and does not combine with --response.")
        check_target(label_trim, [*paths, *map(str, filter(None, (out, report)))])
        checklist = settings["label_trim"] = Checklist.read(label_trim)
        seed = checklist.seed if seed is None else seed
    roles = ColumnRoles(
        id=id_column,
        label=label,
        weights=_take_weight_column(settings),
        response=response,
        thresholds=None if above is None or _is_number(above) else above,
        groups=group,
        clusters=cluster,
        side=dict(map(_name_and_column, side)),
        test_side=dict(map(_name_and_column, test_side)),
        dropped=drop,
    )
    builder = configure.method(method, **settings)
    # A bad level or error rate is refused before any file is read.
    any_level(alpha)
    rate_of(settings_of(builder, error_rate=error_rate))
    if seed is None:
        seed = secrets.randbelow(10**6)

    read_options = ReadOptions(text=(*text, *roles.text_columns), unread=drop, **reading)
    sides, truth = _read_sides(file, sources, roles, null_words, read_options, seed)
    not_features = roles.as_spelled_in(sides)
    for name in text:
        find_column(sides, name)  # This refuses a misspelt name.

    arguments = roles.arguments(sides, list(not_features))
    if response and cluster:
        raise InputError("--cluster does not combine with --response. Combine each cluster's rows into one.")
    if response and above is not None and not roles.thresholds:
        arguments["above"] = float(above)
    if checklist:
        checklist.nulls, checklist.ids = sides["null"], _ids_of_nulls(arguments)
    procedure: Any = conformal_select if response else conformal_test
    with progress_bar("Fitting"):
        result = procedure(**arguments, method=builder, alpha=alpha, error_rate=error_rate, rng=seed, n_jobs=jobs)
    if response:
        name = sides["labelled"].table.column(response)
        wanted = wanted_response(name, roles.thresholds or arguments["above"])
        result = attrs.evolve(result, provenance=attrs.evolve(provenance_of(result), wanted=wanted))

    reasons = run_output.reasons_by_row(result) if with_reasons else None
    if out:
        run_output.write_findings(out, sides["test"], result, reasons, with_e_values=with_e_values)
    uses = _uses_of_columns(result, sides, not_features)
    if as_json:
        ids = run_output.reported_ids(result, sides["test"], id_column)
        run_output.print_json(result, uses, seed, truth, ids=ids, reasons=reasons, with_e_values=with_e_values)
    else:
        run_output.print_text(result, uses, seed, truth, reasons)
    if report:
        run_output.write_report(report, result, sides.values(), command_line(click.get_current_context(), seed=seed))
    for written in filter(None, (out, report)):
        say(f"Wrote {written}.")
    if checklist and checklist.answers is None:
        checklist.write(seed)
        say(checklist.instructions)


def _ids_of_nulls(arguments: Mapping[str, Any]) -> list[Any]:
    """What the test calls each null row: its cluster, or else its entry in the index."""
    if "clusters" not in arguments:
        if not arguments["null"].index.is_unique:
            raise InputError("--label-trim needs an --id that differs between the nulls. Leave out --id.")
        return list(arguments["null"].index.tolist())
    sizes = {side: len(labels) for side, labels in arguments["clusters"].items()}
    numbers, names = number_labels(arguments["clusters"], {"null": sizes["null"], **sizes}, "clusters")
    return [names[number] for number in numbers[: sizes["null"]]]


def _check_flags(
    file: str | None, sources: Mapping[str, str], label: str | None, response: str | None, above: str | None
) -> None:
    """The rows come from one FILE with a column that splits it, from a file for each side, or from the example."""
    if (response is None) != (above is None):
        raise InputError("--response COLUMN and --above NUMBER go together.")
    if file:
        is_complete = not sources and bool(label) != bool(response)
    else:
        has_both_or_none = not sources or ("test" in sources and "null" in sources)
        is_complete = has_both_or_none and not label and not response
    if not is_complete:
        raise InputError("Give either --test FILE and --null FILE, or one FILE with --label or --response COLUMN.")


def _name_and_column(flag: str) -> tuple[str, str]:
    """Side data go by their column's name, unless the flag gives another before an equals sign."""
    name, has_a_name, column = flag.partition("=")
    return name, column if has_a_name else name


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _take_weight_column(settings: dict[str, Any]) -> str | None:
    """Remove `weights` from the method's settings if it names a column, and return that name."""
    if settings.get("weights", "estimate") == "estimate":
        return None
    return str(settings.pop("weights"))


def _read_sides(
    file: str | None,
    sources: dict[str, str],
    roles: ColumnRoles,
    null_words: tuple[str, ...],
    options: ReadOptions,
    seed: int,
) -> tuple[dict[str, TableRows], Array | None]:
    """The rows of each side. For the example, there is also the mask of the test rows that are non-null."""
    if file and roles.label:
        return inputs.split_by_label(file, roles.label, null_words, options), None
    if file and roles.response:
        return inputs.split_by_response(file, roles.response, options), None
    if sources:
        return inputs.from_files(sources, options), None
    return inputs.example(seed)


def _uses_of_columns(result: Result, sides: Mapping[str, TableRows], roles: Mapping[str, str]) -> dict[str, str]:
    """How each column was used: the features, then what the files set aside, then those with `roles` from the flags."""
    set_aside = {name: role for rows in sides.values() for name, role in rows.table.aside.items()}
    unused = {name: f"not used: {role}" for name, role in {**set_aside, **roles}.items()}
    return {**result.columns, **unused}
