"""What `ecot run` gives back: text or JSON on standard output, a CSV file of the test rows, and a report."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import click
import numpy as np

from ecot_framework.api.result import Result, provenance_of, reasons_of
from ecot_framework.calibration.outputs import as_plain, in_words
from ecot_framework.cli.inputs import TableRows
from ecot_framework.cli.terminal import say, show
from ecot_framework.errors import EcotError, InputError, listed
from ecot_framework.files.output import as_text, check_target, column_as_text, write_rows
from ecot_framework.numerics.arrays import Array
from ecot_framework.reasons.reason import Reason, worth_a_mention

_MOST_COLUMNS_SHOWN = 12
_BLOCK = 50_000
_REASONS = 3
_ROWS_WITH_REASONS_SHOWN = 8
# The reasons of each reported row, by its position.
Reasons = Mapping[int, list[Reason]]
_NOT_CSV = (".xlsx", ".xls", ".parquet", ".npy", ".npz", ".gz", ".json", ".tsv")


def check_targets(out: Path | None, report: Path | None, sources: list[str]) -> None:
    """Refuse, before any work, an --out or a --report that cannot be written or would replace one of the `sources`."""
    if out:
        check_target(out, sources)
        if out.suffix.lower() in _NOT_CSV:
            raise InputError(f"--out writes CSV, and {out} would be mistaken for something else. End its name in .csv.")
    if report:
        check_target(report, sources)
    if out and report and report.resolve() == out.resolve():
        raise InputError("--out and --report name the same file. Give each its own.")


def reasons_by_row(result: Result) -> Reasons:
    """Those of the reported rows. If there are none to be had, that is said, and the findings are still given."""
    reported = np.flatnonzero(result.rejected)
    try:
        return dict(zip(reported.tolist(), map(worth_a_mention, reasons_of(result, reported, _REASONS)), strict=True))
    except EcotError as error:
        say(f"Warning: There are no reasons. {error}")
        return {}


def print_text(
    result: Result, uses: Mapping[str, str], seed: int, truth: Array | None, reasons: Reasons | None
) -> None:
    """Print the result for a person.

    Args:
        result: The result of the test.
        uses: For each column of the files, how it was used or why it was not.
        seed: The seed of the test.
        truth: For the built-in example, the mask of the test rows that are non-null.
        reasons: If they were asked for, the reasons. Those of the strongest rows are printed.
    """
    names_by_use: dict[str, list[str]] = {}
    for name, use in uses.items():
        names_by_use.setdefault(use, []).append(name)
    lines = [repr(result), f"Seed: {seed}", "Columns:"]
    lines += [f"  {listed(names, _MOST_COLUMNS_SHOWN)}: {use}" for use, names in names_by_use.items()]
    if reasons:
        ids, strongest = result.to_frame().index, sorted(reasons, key=result.ranks.__getitem__)
        lines.append("Reasons, for the strongest rows:")
        lines += [f"  {ids[row]}: {' | '.join(map(str, reasons[row]))}" for row in strongest[:_ROWS_WITH_REASONS_SHOWN]]
    if truth is not None:
        figures = _against_the_truth(result.rejected, truth)
        of_the_rate = "; the FDR is its mean over draws" if result.plan.controls_fdr else ""
        lines.append(
            f"Against the truth: {figures['true_discoveries']} of the {figures['n_non_null']} non-null rows were found "
            f"(power {figures['power']:.2f}), with {figures['false_discoveries']} false discoveries "
            f"(a proportion of {figures['fdp']:.2f}{of_the_rate})."
        )
    show("\n".join(lines))


def print_json(
    result: Result,
    uses: Mapping[str, str],
    seed: int,
    truth: Array | None,
    *,
    ids: list[Any],
    reasons: Reasons | None,
    with_e_values: bool,
) -> None:
    """Print the result for a program. `ids` name the reported rows, and the other arguments are as for `print_text`."""
    plan = attrs.asdict(result.plan)
    fields = {key: plan[key] for key in ("method", "error_rate", "alpha", "guarantee", "n_test")}
    fields["unit"] = result.plan.unit
    fields["bound"] = result.plan.bound
    fields["seed"] = seed
    if truth is not None:
        fields |= _against_the_truth(result.rejected, truth)
    if with_e_values:
        # JSON has no infinity.
        finite_e_values = None if result.e_values is None else np.minimum(result.e_values, sys.float_info.max)
        fields["e_values"] = _as_list(finite_e_values)
    if reasons is not None:
        fields["reasons"] = [list(map(str, of_row)) for of_row in reasons.values()]
    fields |= {
        "n_rejected": len(ids),
        "found": ids,
        "rejected": result.rejected.tolist(),
        "p_values": result.p_values.tolist(),
        "ranks": result.ranks.tolist(),
        "scores": np.nan_to_num(result.scores).tolist(),
        "q_values": _as_list(result.q_values),
        "fdp_bound": None if result.why_no_bound else result.fdp_bound(),
        "non_null_count": None if result.why_no_bound else result.non_null_count(),
        "global_p_value": result.global_p_value,
        "threshold": result.threshold if result.threshold is None else float(np.nan_to_num(result.threshold)),
        "suspect_nulls": result.suspect_nulls,
        "selected": _as_list(result.selected),
        "wins": result.wins,
        "groups": None if result.groups is None else result.by_group().reset_index().to_dict("records"),
        "clusters": None if result.clusters is None else _clusters(result),
        "effective_sample_size": result.effective_sample_size,
        "outputs": {name: list(map(_for_json, values)) for name, values in result.outputs.items()},
        "details": result.details,
        "columns": uses,
        "warnings": result.warnings,
        "plan": {**plan, "promise": result.plan.promise},
    }
    click.echo(json.dumps(fields, default=str))


def _clusters(result: Result) -> Any:
    table = result.by_cluster().reset_index()
    return table.drop(columns=list(result.outputs)).assign(score=np.nan_to_num(table["score"])).to_dict("records")


def _for_json(value: Any) -> Any:
    """One row's output. JSON has no NaN and no infinity, which become null and the largest number."""
    value = as_plain(value)
    if isinstance(value, float):
        return None if np.isnan(value) else float(np.nan_to_num(value))
    return list(map(_for_json, value)) if isinstance(value, list) else value


def _for_a_file(values: Array) -> Array:
    """An output as a column of cells, in which nothing is a formula."""
    if values.ndim == 1 and values.dtype.kind in "iuf":
        return values
    return np.fromiter((as_text(in_words(value)) for value in values), object, len(values))


def reported_ids(result: Result, test: TableRows, id_column: str | None) -> list[Any]:
    """The id of each reported test row, or with no `id_column` its number in its file, counted from 1."""
    reported = np.flatnonzero(result.rejected)
    if id_column:
        return test.spelled(test.table.column(id_column), reported)
    return list((test.positions[reported] + 1).tolist())


def _as_list(array: Array | None) -> Any:
    return None if array is None else array.tolist()


def _against_the_truth(rejected: Array, truth: Array) -> dict[str, Any]:
    n_true = int((rejected & truth).sum())
    n_false = int((rejected & ~truth).sum())
    n_non_null = int(truth.sum())
    return {
        "true_discoveries": n_true,
        "false_discoveries": n_false,
        "n_non_null": n_non_null,
        "power": n_true / n_non_null,
        "fdp": n_false / max(1, n_true + n_false),
    }


def write_findings(
    target: Path, test: TableRows, result: Result, reasons: Reasons | None, *, with_e_values: bool
) -> None:
    """Write the test rows as CSV, with their p-values, their verdicts and any `reasons`.

    A column of the user's that has the name of an added one is kept, with "(input)" after its name.
    """
    n_test = len(test.positions)
    added = {
        "p_value": result.p_values,
        "rejected": np.where(result.rejected, "true", "false"),
        "score": result.scores,
        "rank": result.ranks,
    }
    if result.q_values is not None:
        added["q_value"] = result.q_values
    if with_e_values and result.e_values is not None:
        added["e_value"] = result.e_values
    added |= {name: _for_a_file(values) for name, values in result.outputs.items()}
    if reasons is not None:
        texts = np.full((_REASONS, n_test), "", object)
        for row, of_row in reasons.items():
            texts[: len(of_row), row] = [as_text(str(reason)) for reason in of_row]
        added |= {f"reason_{number}": column for number, column in enumerate(texts, 1)}
    if not result.plan.guarantee:
        added["guarantee"] = np.full(n_test, "no guarantee")
    elif result.plan.clustered:
        added["guarantee"] = np.full(n_test, f"{result.plan.rate_name} over clusters")
    input_names = list(test.table.frame.columns)
    header = [f"{name} (input)" if name in added else name for name in input_names] + list(added)

    def rows() -> Iterator[tuple[object, ...]]:
        # Python strings take many times the memory of the table, so only a block of them exists at a time.
        for start in range(0, n_test, _BLOCK):
            block = slice(start, start + _BLOCK)
            input_columns = [column_as_text(test.spelled(name, block)) for name in input_names]
            added_columns = [values[block].tolist() for values in added.values()]
            yield from zip(*input_columns, *added_columns, strict=True)

    try:
        write_rows(target, header, rows())
    except OSError as error:
        raise EcotError(f"Cannot write {target}: {error.strerror}. It was left as it was.") from None


def write_report(target: Path, result: Result, sides: Iterable[TableRows], command: str) -> None:
    """Write the result's page, with the command, and with the names of the `sides`' files and how they were read."""
    tables = [rows.table for rows in sides]
    warnings = tuple(dict.fromkeys([*result.warnings, *(note for table in tables for note in table.notes)]))
    names = tuple(dict.fromkeys(table.name for table in tables))
    provenance = attrs.evolve(provenance_of(result), inputs=names, command=command)
    attrs.evolve(result, warnings=warnings, provenance=provenance).save_report(target)
