"""`ecot run`: check the flags, read the files, run the test and give the findings."""

import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import click
import numpy as np

from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.result import Result, provenance_of
from ecot_framework.api.selecting import conformal_select
from ecot_framework.cli import inputs, run_output
from ecot_framework.cli.checking_nulls import Checklist
from ecot_framework.cli.column_roles import ColumnRoles, find_column
from ecot_framework.cli.inputs import TableRows
from ecot_framework.cli.sample import CheckedSample, Unlabelled, check_flags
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
from ecot_framework.planning.rates import any_level, holds_out_labelled, rate_of
from ecot_framework.planning.sampling import SHARE
from ecot_framework.planning.settings import settings_of
from ecot_framework.report.provenance import wanted_response

_LABEL_TRIM = "Write the most suspect nulls here to be checked; or, if it exists, leave out those marked as outliers."
_SAMPLE = "With no known nulls: write a random sample here to be checked; or, if it exists, test the rest against it."


@click.command()
@click.argument("file", required=False)
@click.option("--label", metavar="COLUMN", help="In FILE: 0 for a null, 1 for a non-null, empty for a row to test.")
@click.option("--null-label", "null_words", multiple=True, metavar="WORD", help="Your own word for a null in --label.")
@click.option("--response", metavar="COLUMN", help="In FILE: a number for each labelled row, empty for a row to test.")
@click.option("--above", metavar="NUMBER_OR_COLUMN", help="Report the rows whose unseen response is above this.")
@click.option("--loss", metavar="COLUMN", help="In FILE: a loss from 0 to 1, empty for a row to test. Bounds its mean.")
@click.option("--group", metavar="COLUMN", help="Rows are exchangeable only within the groups that this names.")
@click.option("--cluster", metavar="COLUMN", help="Test the sources that this names, such as patients, and not rows.")
@click.option("--side", multiple=True, metavar="[NAME=]COLUMN", help="Side data for the method, and not a feature.")
@click.option("--test-side", multiple=True, metavar="[NAME=]COLUMN", help="The same, read for the test rows alone.")
@click.option("--label-trim", type=click.Path(path_type=Path), metavar="FILE.csv", help=_LABEL_TRIM)
@click.option("--sample", "sample_path", type=click.Path(path_type=Path), metavar="FILE.csv", help=_SAMPLE)
@click.option("--share", default=SHARE, show_default=True, help="Size --sample for so small a share of faulty rows.")
@click.option("--test", metavar="FILE", help="The rows to test.")
@click.option("--null", metavar="FILE", help="Rows known to be null.")
@click.option("--non-null", metavar="FILE", help="Rows known to be non-null.")
@click.option("--auxiliary", multiple=True, metavar="NAME=FILE", help="Further rows, for a method that asks for them.")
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
    loss: str | None,
    group: str | None,
    cluster: str | None,
    side: tuple[str, ...],
    test_side: tuple[str, ...],
    label_trim: Path | None,
    sample_path: Path | None,
    share: float,
    test: str | None,
    null: str | None,
    non_null: str | None,
    auxiliary: tuple[str, ...],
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

    Give --test and --null, or one FILE with --label, with --response and --above, with --loss, or with
    --sample. A file is a log, or CSV, Excel, JSON, Parquet, ARFF or another common table, packed or not, and - is
    standard input. With no files, the digits that come with scikit-learn serve as an example.
    """
    sources = {name: path for name, path in (("null", null), ("non_null", non_null), ("test", test)) if path}
    if loss and (response or above):
        raise InputError("--loss COLUMN takes the place of --response and --above.")
    response = response or loss
    if test and not file and list(sources) == ["test"] and not label and not response:
        file, sources = test, {}
    _check_flags(file, sources, label, response)
    further = _auxiliary_files(auxiliary)
    paths = [*([file] if file else sources.values()), *further.values()]
    run_output.check_targets(out, report, [*paths, *map(str, filter(None, (label_trim, sample_path)))])
    checked = None
    if sample_path:
        is_bare = bool(file) and not (label or response or cluster or label_trim)
        check_flags(
            sample_path, has_one_bare_file=is_bare, has_groups_or_weights=bool(group) or "weights" in pairs(options)
        )
        check_target(sample_path, paths)
        if sample_path.resolve() in [target.resolve() for target in (out, report) if target]:
            raise InputError("--sample names the same file as --out or --report. Give each its own.")
        checked = CheckedSample.read(sample_path) if sample_path.exists() else None
        seed = checked.seed if checked and seed is None else seed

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
    in_force = settings_of(builder, error_rate=error_rate)
    reads_responses = rate_of(in_force).reads_outcome and holds_out_labelled(in_force)
    if (above and not response) or (response and above is None and not loss and not reads_responses):
        raise InputError("--response COLUMN and --above NUMBER go together.")
    if response and cluster and not holds_out_labelled(in_force):
        raise InputError("--cluster does not combine with --response or --loss. Combine each cluster's rows into one.")
    if seed is None:
        seed = secrets.randbelow(10**6)

    read_options = ReadOptions(text=(*text, *roles.text_columns), unread=drop, **reading)
    if file and not label and not response and not checked:
        (table,), _ = inputs.read_files([file], {}, read_options)
        unlabelled = Unlabelled(table, list(map(table.column, roles.by_name)), builder, alpha, error_rate, share)
        if not sample_path:
            raise unlabelled.refusal()
        say(unlabelled.write_sample(sample_path, seed))
        return
    sides, further_rows, truth = _read_sides(file, sources, further, roles, null_words, read_options, seed, checked)
    not_features = roles.as_spelled_in(sides)
    for name in text:
        find_column(sides, name)  # This refuses a misspelt name.

    arguments = roles.arguments(sides, list(not_features))
    if further_rows:
        arguments["auxiliary"] = {name: rows.features(list(not_features), None) for name, rows in further_rows.items()}
    if loss:
        arguments["loss"] = np.asarray
    if response and above is not None and not roles.thresholds:
        arguments["above"] = float(above)
    if checklist:
        checklist.nulls, checklist.ids = sides["null"], _ids_of_nulls(arguments)
    procedure: Any = conformal_select if response else conformal_test
    with progress_bar("Fitting"):
        result = procedure(**arguments, method=builder, alpha=alpha, error_rate=error_rate, rng=seed, n_jobs=jobs)
    if response:
        name = sides["labelled"].table.column(response)
        wanted = (
            f"loss {name!r} is small" if loss else wanted_response(name, roles.thresholds or arguments.get("above"))
        )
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
        command = command_line(click.get_current_context(), seed=seed)
        run_output.write_report(report, result, [*sides.values(), *further_rows.values()], command)
    for written in filter(None, (out, report)):
        say(f"Wrote {written}.")
    if checked:
        say(checked.summary)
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


def _auxiliary_files(flags: tuple[str, ...]) -> dict[str, str]:
    files = {name: path for name, _, path in (flag.partition("=") for flag in flags)}
    if len(files) < len(flags) or not all(files) or not all(files.values()):
        raise InputError("--auxiliary takes NAME=FILE, as in synthetic=made_up.csv, with another name each time.")
    return files


def _check_flags(file: str | None, sources: Mapping[str, str], label: str | None, response: str | None) -> None:
    """The rows come from one FILE with a column that splits it, from a file for each side, or from the example."""
    if file:
        is_complete = not sources and not (label and response)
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
    auxiliary: Mapping[str, str],
    roles: ColumnRoles,
    null_words: tuple[str, ...],
    options: ReadOptions,
    seed: int,
    checked: CheckedSample | None,
) -> tuple[dict[str, TableRows], dict[str, TableRows], Array | None]:
    """The rows of each side, and the auxiliary rows. The example also has the mask of its non-null test rows."""
    if not file and not sources:
        if auxiliary:
            raise InputError("--auxiliary needs the rows to test too. Give --test FILE and --null FILE, or one FILE.")
        sides, truth = inputs.example(seed)
        return sides, {}, truth
    tables, further = inputs.read_files([file] if file else list(sources.values()), auxiliary, options)
    if checked:
        return checked.sides(tables[0]), further, None
    if roles.label:
        return inputs.split_by_label(tables[0], roles.label, null_words), further, None
    if roles.response:
        return inputs.split_by_response(tables[0], roles.response), further, None
    return inputs.from_files(list(sources), tables), further, None


def _uses_of_columns(result: Result, sides: Mapping[str, TableRows], roles: Mapping[str, str]) -> dict[str, str]:
    """How each column was used: the features, then what the files set aside, then those with `roles` from the flags."""
    set_aside = {name: role for rows in sides.values() for name, role in rows.table.aside.items()}
    unused = {name: f"not used: {role}" for name, role in {**set_aside, **roles}.items()}
    return {**result.columns, **unused}
