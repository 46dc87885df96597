"""Make the shipped results afresh."""

import importlib.metadata
from collections.abc import Sequence
from pathlib import Path

from ecot_framework.benchmarking.design import METHODS, TESTERS, Design, Point
from ecot_framework.benchmarking.shipped import Shipped, ShippedCell, checksums
from ecot_framework.errors import InputError
from ecot_framework.harness.cells import expand
from ecot_framework.harness.record import record_of, versions
from ecot_framework.harness.running import run_missing
from ecot_framework.harness.store import LOSS, Store, open_store
from ecot_framework.harness.study import Study


def computed(study: Study, kind: str, point: Point, store: Store) -> list[ShippedCell]:
    """Run what the store lacks of a study of known methods or testers, and return its results as they would ship."""
    cells, _ = expand(study)
    run_missing(cells, store, study.replicates, {}, n_jobs=None, scheduler=None)
    shipped = []
    for cell, record in zip(cells, record_of(study, cells, [], {}).cells, strict=True):
        if error := cell.refusal or store.failures(cell.key, study.replicates)[1]:
            raise InputError(f"{cell.method} failed on {cell.dataset}, so nothing is shipped. {error}")
        counts = [(found, round(found * fdp)) for _, found, fdp, *_ in store.results(cell.key, study.replicates)]
        losses = store.metric_values(cell.key, LOSS, study.replicates)
        shipped.append(
            ShippedCell(
                kind=kind,
                dataset=cell.dataset,
                non_null=point.non_null,
                method=cell.method,
                guarantee=record.guarantee,
                rate_name=record.rate_name,
                bound=record.bound,
                true=[found - false for found, false in counts],
                false=[false for _, false in counts],
                losses=[loss for _, loss in sorted(losses.items()) if loss is not None],
            )
        )
    return shipped


def remake(design: Design, datasets: Sequence[str], store_path: Path | None) -> Shipped:
    """Run every known method and tester. With a `store_path`, a run that was cut short resumes."""
    try:
        of_peers = {library: importlib.metadata.version(library) for library in design.libraries.values()}
    except importlib.metadata.PackageNotFoundError as missing:
        raise InputError(f'{missing.name} is missing. With Python 3.12, run: pip install ".[peers]"') from None
    with open_store(store_path) as store:
        cells = [
            cell
            for kind in (TESTERS, METHODS)
            for point in design.points
            for cell in computed(design.study_at(point, design.known(kind, point), datasets), kind, point, store)
        ]
    of_draws = {
        name: {
            str(point.non_null): checksums(design.sampler(name, point), design.study.replicates)
            for point in design.points
        }
        for name in datasets
    }
    return Shipped(versions=versions() | of_peers, checksums=of_draws, cells=cells)
