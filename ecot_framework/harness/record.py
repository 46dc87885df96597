"""What a study was, in plain values: enough to read its results from the store without any of its code or data.

The fields of these records are the keys of the JSON in results.sqlite, so their names are part of its format.
"""

import importlib.metadata
import json
import math
import platform
from collections.abc import Mapping
from typing import Any

import attrs

from ecot_framework.compatibility import stored_plan
from ecot_framework.harness import external
from ecot_framework.harness.cells import ORACLE, Cell
from ecot_framework.harness.fingerprint import fingerprint
from ecot_framework.harness.study import Study
from ecot_framework.planning.plan import Bound, Figures, Guarantee, Plan
from ecot_framework.registry.entries import Metric
from ecot_framework.report.standings import Roles
from ecot_framework.scoring.describing import describe


@attrs.frozen(kw_only=True)
class CellRecord:
    """One method on one data set at one point of the grid.

    Attributes:
        dataset: The title of the data set.
        method: The title of the method.
        point: The value of each axis of the grid, as a number or as text.
        key: The key of its results in the store.
        draws: A number that is equal for the cells that saw the same rows, whose results can therefore be paired.
        alpha: The level of the test.
        guarantee: The plan's guarantee, or "" if it is not known.
        refusal: Why the method cannot run here, or None if it can.
        unequal_shares: The guarantee needs equal shares of non-nulls in the labelled and the test rows; they differ.
        is_oracle: The method scores by the simulation's true likelihood ratio.
        rate_name: The short name of the error rate that it controls, or None for the FDR.
        bound: The bound on that rate, or None if it is alpha. A bound that is known only in words is NaN.
        clustered: The error rate and the power are over clusters.
    """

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
    rate_name: str | None = None
    bound: float | None = None
    clustered: bool = False


@attrs.frozen
class MetricRecord:
    """A metric's name, the key of its values in the store, and the quantile that sums them up, or None for the mean."""

    name: str
    key: str
    quantile: float | None = None


@attrs.frozen(kw_only=True)
class StudyRecord:
    """The cells and metrics of a study, and the number of its replicates. A benchmark's also has `roles`.

    The other fields are as in `Comparison`.
    """

    cells: tuple[CellRecord, ...]
    replicates: int
    axes: tuple[str, ...]
    title: str
    seed: int
    versions: Mapping[str, str]
    metrics: tuple[MetricRecord, ...] = ()
    plans: Mapping[str, Plan] = attrs.field(factory=dict)
    left_out: Mapping[str, str] = attrs.field(factory=dict)
    roles: Roles | None = None

    @property
    def has_own_rates(self) -> bool:
        """Whether some method controls another rate than the FDR, or has another bound than alpha."""
        return any(cell.rate_name is not None or cell.bound is not None for cell in self.cells)

    def as_json(self) -> str:
        """Return the record as the store keeps it."""
        return json.dumps(attrs.asdict(self), default=float)


def versions() -> dict[str, str]:
    """Return the versions of Python, of the libraries that results depend on, and of the installed plugins."""
    packages = ["ecot-framework", "numpy", "scipy", "scikit-learn", "pyod", "numba"]
    packages += [point.dist.name for point in importlib.metadata.entry_points(group="ecot") if point.dist]
    installed = {package: importlib.metadata.version(package) for package in packages}
    return {"Python": platform.python_version(), **installed}


def _guarantee(cell: Cell) -> str:
    if cell.plan:
        return str(cell.plan.guarantee)
    if cell.stream:
        return "finite-sample"
    return "none" if isinstance(cell.builder, external.OutsideMethod) else ""


def _bound(cell: Cell) -> float | None:
    if cell.plan is None or cell.plan.bound_rule.is_alpha:
        return None
    return math.nan if cell.plan.bound is None else cell.plan.bound


def _cell_record(cell: Cell, draws: int) -> CellRecord:
    point = {axis: value if isinstance(value, int | float) else describe(value) for axis, value in cell.point.items()}
    return CellRecord(
        dataset=cell.dataset,
        method=cell.method,
        point=point,
        key=cell.key,
        draws=draws,
        clustered=bool(cell.plan and cell.plan.clustered),
        alpha=float(cell.alpha),
        guarantee=_guarantee(cell),
        refusal=cell.refusal,
        unequal_shares=cell.unequal_shares,
        is_oracle=cell.builder.function is ORACLE.function,
        rate_name=None if cell.error_rate.is_fdr else cell.error_rate.short_name,
        bound=_bound(cell),
    )


def _metric_record(metric: Metric) -> MetricRecord:
    digest = fingerprint([metric.function, metric.second_seed], f"The metric {metric.name}")
    return MetricRecord(metric.name, digest[:32], metric.quantile)


def record_of(study: Study, cells: list[Cell], metrics: list[Metric], left_out: Mapping[str, str]) -> StudyRecord:
    """Return the record of a study that is about to run. `cells` and `left_out` are what `expand` made of it."""
    samplers = dict.fromkeys(cell.sampler for cell in cells)
    sampler_numbers = {sampler: number for number, sampler in enumerate(samplers)}
    plans: dict[str, Plan] = {}
    for cell in cells:
        if cell.plan:
            plans.setdefault(cell.method, cell.plan)
    return StudyRecord(
        cells=tuple(_cell_record(cell, sampler_numbers[cell.sampler]) for cell in cells),
        replicates=int(study.replicates),
        axes=tuple(study.grid),
        title=study.title,
        seed=int(study.seed),
        versions=versions(),
        metrics=tuple(_metric_record(metric) for metric in metrics),
        plans=plans,
        left_out=left_out,
    )


def _plan_from_json(stored: dict[str, Any]) -> Plan:
    fields: Any = {name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()}
    if "figures" in fields:
        fields["figures"] = Figures(**fields["figures"])
    fields["bound_rule"] = Bound(**fields.get("bound_rule", {}))
    fields["guarantee"] = Guarantee(fields["guarantee"])
    fields["runs"] = tuple(_plan_from_json(run) for run in fields["runs"])
    return stored_plan(fields)


def from_json(text: str) -> StudyRecord:
    """Return the record that `StudyRecord.as_json` wrote."""
    fields = json.loads(text)
    fields["cells"] = tuple(CellRecord(**cell) for cell in fields["cells"])
    fields["axes"] = tuple(fields["axes"])
    fields["metrics"] = tuple(MetricRecord(**metric) for metric in fields["metrics"])
    fields["plans"] = {method: _plan_from_json(plan) for method, plan in fields["plans"].items()}
    fields["roles"] = fields.get("roles") and Roles(**fields["roles"])
    return StudyRecord(**fields)
