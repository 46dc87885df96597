"""Run a user's methods on the benchmark's draws, and pair them with the known ones."""

import importlib.util
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from ecot_framework.benchmarking.design import METHODS, TESTERS, Design, Point, read_design
from ecot_framework.benchmarking.shipped import Shipped, checksums, read_shipped
from ecot_framework.errors import InputError, counted, unknown
from ecot_framework.harness.cells import Cell, expand
from ecot_framework.harness.comparison import Comparison, run_recorded, warn_of_gaps
from ecot_framework.harness.record import CellRecord, record_of
from ecot_framework.harness.store import Outcome
from ecot_framework.harness.study import Entry, Study, as_list
from ecot_framework.numerics import compute
from ecot_framework.planning.rates import tester
from ecot_framework.registry.entries import Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.report.standings import AXIS, Roles
from ecot_framework.scoring.describing import describe

_OTHER_DRAWS = (
    "Its draws differ from those of the shipped results, as they may with another NumPy. With --rerun, or rerun=True, "
    "the known methods are run on the draws that you get."
)


def _as_a_tester(entry: Entry) -> Entry | None:
    """If an entry is a tester, the same with that as its one option. A method of the same name comes first."""
    what, installed = entry.what, catalogue().entries
    if isinstance(what, str) and what.partition("(")[0] in installed["tester"].keys() - installed["method"].keys():
        what = f"tester:{what}"
    if not isinstance(what, Tester) and not (isinstance(what, str) and what.startswith("tester:")):
        return None
    named = tester(what if isinstance(what, Tester) else what.removeprefix("tester:"), **entry.options)
    return Entry(named.name, {"tester": named}, entry.title or named.label)


def _own_entries(methods: Any) -> tuple[str, list[Entry]]:
    """Whether the user gave methods or testers, and their entries."""
    entries = list(Study().updated({"methods": methods}).methods)
    testers = [each for each in map(_as_a_tester, entries) if each]
    if 0 < len(testers) < len(entries):
        raise InputError("Testers are ranked among testers, and methods among methods. Benchmark each kind by itself.")
    return (TESTERS, testers) if testers else (METHODS, entries)


def _chosen_datasets(design: Design, datasets: Any) -> list[str]:
    by_name = {name.lower(): name for name in design.datasets}
    asked = design.datasets if datasets is None else as_list(datasets)
    for name in asked:
        if str(name).lower() not in by_name:
            raise unknown("data set of the benchmark:", name, design.datasets, " For any other, use compare.")
    if not asked:
        raise InputError("datasets is empty. Name some, or leave it out.")
    return [name for key, name in by_name.items() if key in map(str.lower, asked)]


def _with_replicates(design: Design, replicates: int | None, *, rerun: bool) -> Design:
    study = design.study.updated({"replicates": replicates})
    if study.replicates < 2:
        raise InputError("replicates must be at least 2, since an error rate cannot be tested on a single draw.")
    if study.replicates > design.study.replicates and not rerun:
        raise InputError(f"The shipped results have {design.study.replicates} replicates. For more, add --rerun.")
    return attrs.evolve(design, study=study)


def _unusable(design: Design, datasets: Sequence[str], shipped: Shipped | None) -> dict[str, str]:
    """The data sets that cannot be had, or whose draws are not those of the `shipped` results, with the reason."""
    reasons, n_draws = {}, design.study.replicates
    for name in datasets:
        try:
            for point in design.points:
                sampler = design.sampler(name, point)
                if shipped is None:
                    sampler.draw(0)
                elif checksums(sampler, n_draws) != list(shipped.checksums[name][str(point.non_null)][:n_draws]):
                    reasons[name] = _OTHER_DRAWS
        except InputError as error:
            reasons[name] = str(error)
    if len(reasons) == len(datasets):
        raise InputError("No data set can be used. {}: {}".format(*next(iter(reasons.items()))))
    return reasons


def _own_cells(
    design: Design, kind: str, entries: list[Entry], datasets: list[str]
) -> tuple[list[Cell], dict[str, str]]:
    """The cells of the user's methods. One that is refused at a point, as for want of labels, is left out there."""
    cells, left_out = list[Cell](), dict[str, str]()
    for point in design.points:
        at_the_point = [point.with_its_score(entry) for entry in entries] if kind == TESTERS else entries
        expanded, _ = expand(design.study_at(point, at_the_point, datasets))
        refusals = {cell.method: cell.refusal for cell in expanded if cell.refusal}
        cells += [cell for cell in expanded if cell.method not in refusals]
        left_out |= {
            f"{title} with {counted(point.non_null, 'known non-null')}": why for title, why in refusals.items()
        }
    if not cells:
        raise InputError("{} cannot run. {}".format(*left_out.popitem()))
    return cells, left_out


def _rerun_cells(design: Design, kind: str, point: Point, datasets: list[str], left_out: dict[str, str]) -> list[Cell]:
    """The cells of the known methods at a point. Those whose library is missing are added to `left_out`."""
    entries = []
    for entry in design.known(kind, point):
        if (library := design.library_of(entry)) and not importlib.util.find_spec(library):
            left_out[str(entry.title)] = f"It needs {library}, which the extra `peers` has for Python 3.12."
        else:
            entries.append(entry)
    return expand(design.study_at(point, entries, datasets))[0]


def _shipped_cells(
    design: Design, shipped: Shipped, kind: str, datasets: list[str]
) -> tuple[list[CellRecord], dict[str, list[Outcome]]]:
    """The records of the shipped cells, and their outcomes by key."""
    cells = [cell for cell in shipped.cells if cell.kind == kind and cell.dataset in datasets]
    records = [cell.as_record(design.study.alpha) for cell in cells]
    *_, n_test_non_null = design.sampler(datasets[0], design.points[0]).counts
    return records, {record.key: cell.outcomes(n_test_non_null) for record, cell in zip(records, cells, strict=True)}


def _contest(cell: CellRecord) -> tuple[Any, ...]:
    return cell.point[AXIS], cell.rate_name, cell.bound


def _paired(own: Sequence[CellRecord], known: Sequence[CellRecord], datasets: list[str]) -> tuple[CellRecord, ...]:
    """The user's cells, each followed by the known ones that saw its draws and have its error rate and bound."""
    contests, titles = set(map(_contest, own)), {cell.method for cell in own}
    rivals = [
        attrs.evolve(cell, method=f"{cell.method} (known)") if cell.method in titles else cell
        for cell in known
        if _contest(cell) in contests or not own
    ]
    draws = sorted({(datasets.index(cell.dataset), cell.point[AXIS]) for cell in (*own, *rivals)})
    numbered = [
        attrs.evolve(cell, draws=draws.index((datasets.index(cell.dataset), cell.point[AXIS])))
        for cell in (*own, *rivals)
    ]
    return tuple(sorted(numbered, key=lambda cell: cell.draws))


def run_benchmark(
    methods: Any,
    datasets: Any,
    replicates: int | None,
    out: Path | None,
    n_jobs: int | None,
    scheduler: str | None,
    *,
    rerun: bool,
) -> Comparison:
    """Do what `benchmark` does, with no warnings."""
    compute.check_jobs(n_jobs)
    design = _with_replicates(read_design(), replicates, rerun=rerun)
    names, (kind, entries) = _chosen_datasets(design, datasets), _own_entries(methods)
    shipped = None if rerun else read_shipped()
    left_out = _unusable(design, names, shipped) if entries or rerun else {}
    names = [name for name in names if name not in left_out]

    cells, refused = _own_cells(design, kind, entries, names) if entries else ([], {})
    left_out |= refused
    n_own, given = len(cells), dict[str, list[Outcome]]()
    if rerun:
        cells += [cell for point in design.points for cell in _rerun_cells(design, kind, point, names, left_out)]
    record = record_of(design.study, cells, [], left_out)
    own, known, versions = record.cells[:n_own], list(record.cells[n_own:]), dict(record.versions)
    if shipped:
        known, given = _shipped_cells(design, shipped, kind, names)
        versions["shipped results from"] = ", ".join(map(" ".join, shipped.versions.items()))

    scores = {str(point.non_null): describe(dict(point.score)) for point in design.points if kind == TESTERS}
    roles = Roles(own=list(dict.fromkeys(cell.method for cell in own)), held_out=design.held_out, scores=scores)
    record = attrs.evolve(record, cells=_paired(own, known, names), axes=(AXIS,), versions=versions, roles=roles)
    wanted = {cell.key for cell in record.cells}
    return run_recorded(record, [cell for cell in cells if cell.key in wanted], out, n_jobs, scheduler, given=given)


def benchmark(
    methods: Sequence[Any] | Mapping[str, Any] | Any = None,
    *,
    datasets: Sequence[str] | str | None = None,
    replicates: int | None = None,
    rerun: bool = False,
    out: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Rank methods among the known ones, on fixed draws from 19 public data sets and two simulations.

    Only your methods are run. The known ones' results ship in the package. A data set that cannot be fetched is left
    out, with a warning.

    Args:
        methods: As in `compare`; or testers, which are ranked among the known testers on the same scores. With none,
            the standings are those of the known methods, and no data are needed.
        datasets: The names of some of the benchmark's data sets. By default, all.
        replicates: The number of draws from each, if fewer than 20. More need `rerun`.
        rerun: Run the known methods too, so that their times can be compared with yours.
        out: A folder for the results and the report. A later call with it runs only what is missing.
        n_jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler to run on instead.

    Returns:
        A `Comparison`. Printing it gives the standings in words, and `standings` has them as a DataFrame.

    Example:
        >>> standings = benchmark().standings
        >>> len(standings.query("non_null == 20 and sets == 'held out'"))
        13
    """
    folder = None if out is None else Path(out)
    comparison = run_benchmark(methods, datasets, replicates, folder, n_jobs, scheduler, rerun=rerun)
    warn_of_gaps(comparison, names_its_methods=True)
    return comparison
