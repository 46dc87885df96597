"""What a study was, in plain values: enough to read its results from the store without any of its code or data."""

import csv
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs

from ecot_framework.harness.study import SIZES
from ecot_framework.planning.plan import Figures, Guarantee, Plan


@attrs.frozen(kw_only=True)
class CellRecord:
    """One method on one data set at one point of the grid. Cells with one `draws` number saw the same rows."""

    dataset: str
    method: str
    point: Mapping[str, Any]
    key: str
    draws: int
    alpha: float
    guarantee: str = ""
    refusal: str | None = None
    unequal_shares: bool = False
    is_oracle: bool = False


@attrs.frozen
class MetricRecord:
    """A metric's name, the digest under which its values are kept, and the quantile that sums them up, if any."""

    name: str
    key: str
    quantile: float | None = None


@attrs.frozen(kw_only=True)
class StudyRecord:
    """The cells and metrics of a study, and what its report says beside the figures."""

    cells: tuple[CellRecord, ...]
    replicates: int
    axes: tuple[str, ...]
    title: str
    seed: int
    versions: Mapping[str, str]
    metrics: tuple[MetricRecord, ...] = ()
    plans: Mapping[str, Plan] = attrs.field(factory=dict)
    left_out: Mapping[str, str] = attrs.field(factory=dict)

    def as_json(self) -> str:
        """The record as the store keeps it."""
        return json.dumps(attrs.asdict(self), default=float)


def _plan(fields: dict[str, Any]) -> Plan:
    own: Any = {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}
    own["figures"] = Figures(**own.get("figures", {}))
    return Plan(**own | {"guarantee": Guarantee(own["guarantee"]), "runs": tuple(map(_plan, own["runs"]))})


def from_json(text: str) -> StudyRecord:
    """The inverse of `StudyRecord.as_json`."""
    fields = json.loads(text)
    fields["cells"] = tuple(CellRecord(**cell) for cell in fields["cells"])
    fields["metrics"] = tuple(MetricRecord(**metric) for metric in fields["metrics"])
    fields["plans"] = {name: _plan(plan) for name, plan in fields["plans"].items()}
    return StudyRecord(**fields | {"axes": tuple(fields["axes"])})


def _guarantees(folder: Path) -> dict[str, str]:
    """Each method's guarantee, which version 0.1 wrote only into the summary beside its store."""
    try:
        with open(folder / "summary.csv", encoding="utf-8", newline="") as stream:
            return {row["method"].removeprefix("'"): row.get("guarantee") or "" for row in csv.DictReader(stream)}
    except (OSError, ValueError, KeyError, csv.Error):
        return {}


def _guarantee_shown(options: str) -> str:
    """What a method's options show of its guarantee, where there is no summary."""
    if "allow_invalid=True" in options:
        return "none"
    return "approximate" if re.search(r"weights=(estimate|\w+\()", options) else ""


def from_cells(rows: Iterable[tuple[str, str, str, str]], replicates: int, folder: Path) -> StudyRecord:
    """The record of a store from version 0.1, which kept only each cell's settings, oldest first.

    The axes are the settings that vary for some method on some data set. Of cells with equal settings, the last counts.
    """
    latest, versions, seed = {}, {}, 0
    for key, dataset, method, text in rows:
        settings = json.loads(text)
        names = list(settings)
        versions = {name: settings.pop(name) for name in names[names.index("Python") :]}
        (null, non_null, *tested), seed = settings.pop("counts"), settings["seed"]
        settings |= dict(zip(SIZES, (null, non_null, sum(tested), tested[1] / sum(tested)), strict=True))
        settings["options"] = settings.pop("method")
        plain = {name: own if isinstance(own, int | float) else str(own) for name, own in settings.items()}
        latest[dataset, method, tuple(plain.items())] = key
    seen: dict[tuple[str, str, str], set[Any]] = {}
    for dataset, method, pairs in latest:
        for name, value in pairs:
            seen.setdefault((dataset, method, name), set()).add(value)
    axes, cells = tuple(dict.fromkeys(name for (*_, name), own in seen.items() if len(own) > 1)), []
    draws: dict[tuple[Any, ...], int] = {}
    guarantees = _guarantees(folder)
    for (dataset, method, pairs), key in latest.items():
        own, rows_of = dict(pairs), (dataset, *(pair for pair in pairs if pair[0] != "options"))
        cells.append(
            CellRecord(
                dataset=dataset,
                method=method,
                point={axis: own.get(axis, "") for axis in axes},
                key=key,
                draws=draws.setdefault(rows_of, len(draws)),
                alpha=float(own["alpha"]),
                guarantee=_guarantee_shown(str(own["options"])) or guarantees.get(method, ""),
                is_oracle=str(own["options"]).startswith("oracle"),
            )
        )
    title = "Comparison of conformal tests"
    return StudyRecord(cells=tuple(cells), replicates=replicates, axes=axes, title=title, seed=seed, versions=versions)
