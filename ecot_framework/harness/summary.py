"""The two frames of a comparison: the summary, with a row for each cell, and the replicates."""

import math
from collections.abc import Collection
from typing import Any

from ecot_framework.harness.record import CellRecord, StudyRecord
from ecot_framework.harness.store import LOSS, RESULT_COLUMNS, Store
from ecot_framework.numerics.deferred import pd
from ecot_framework.report import error_rate
from ecot_framework.report.intervals import TAIL_OF_95

# An error rate is flagged when a one-sided t-test puts it above its bound at this level.
FLAG_LEVEL = 0.01
# A method is worse than the best when a one-sided paired t-test says so at this level.
WORSE_LEVEL = 0.05


def _without_traceback(error: str | None) -> str:
    message, _, _ = (error or "").partition("\n\n")
    return message


def _metric_columns(cell: CellRecord, store: Store, study: StudyRecord) -> dict[str, float]:
    """Return each metric's mean and standard error, or else the quantile that it asks for."""
    columns = {}
    for metric in study.metrics:
        if metric.quantile is None:
            estimate = store.metric_mean(cell.key, metric.key, study.replicates)
            columns[metric.name] = estimate.mean
            columns[f"{metric.name}_se"] = estimate.standard_error
        else:
            columns[metric.name] = store.metric_quantile(cell.key, metric.key, study.replicates, metric.quantile)
    return columns


def _metric_errors(cell: CellRecord, store: Store, study: StudyRecord) -> dict[str, str]:
    """Return an error of each metric that failed, by the metric's name."""
    errors = {metric.name: store.metric_error(cell.key, metric.key, study.replicates) for metric in study.metrics}
    return {name: error for name, error in errors.items() if error}


def _row(cell: CellRecord, baseline: CellRecord, store: Store, study: StudyRecord) -> dict[str, Any]:
    """Return a cell's row of the summary. Its standing depends on the other rows, and is left blank."""
    fdr = store.mean(cell.key, study.replicates, "fdp")
    rate = fdr if cell.rate_name is None else store.metric_mean(cell.key, LOSS, study.replicates)
    rate_name, bound = cell.rate_name or error_rate.FDR_NAME, cell.alpha if cell.bound is None else cell.bound
    own_rate = dict(zip(error_rate.OWN_COLUMNS, (rate_name, rate.mean, rate.standard_error, bound), strict=True))
    power = store.mean(cell.key, study.replicates, "power")
    gain = store.mean_gain(cell.key, baseline.key, study.replicates)
    error: str | None
    if cell.refusal:
        n_failed, error = study.replicates, cell.refusal
    else:
        n_failed, error = store.failures(cell.key, study.replicates)
    metric_errors = _metric_errors(cell, store, study)

    flags = []
    if rate.lower_bound(FLAG_LEVEL) > bound:
        flags.append(error_rate.flag(rate_name, bound_is_alpha=cell.bound is None))
    if cell.guarantee == "none":
        flags.append("no guarantee")
    if cell.guarantee == "approximate":
        flags.append("approximate guarantee")
    if cell.clustered:
        flags.append("counted over clusters")
    if cell.unequal_shares:
        flags.append("assumes equal class shares")
    if n_failed:
        flags.append(f"{n_failed} of {study.replicates} failed")
    flags += [f"the metric {name} failed" for name in metric_errors]

    return {
        "dataset": cell.dataset,
        "method": cell.method,
        "replicates": fdr.count,
        "fdr": fdr.mean,
        "fdr_se": fdr.standard_error,
        **(own_rate if study.has_own_rates else {}),
        "power": power.mean,
        "power_se": power.standard_error,
        "seconds": store.median_seconds(cell.key, study.replicates),
        "alpha": cell.alpha,
        **cell.point,
        "baseline": baseline.method,
        "gain": gain.mean,
        "gain_low": gain.lower_bound(TAIL_OF_95),
        "gain_high": gain.upper_bound(TAIL_OF_95),
        "failed": n_failed,
        "guarantee": cell.guarantee,
        "flags": "; ".join(flags),
        "error": _without_traceback(error or " ".join(metric_errors.values())),
        "standing": "",
        **_metric_columns(cell, store, study),
    }


def _can_be_best(cell: CellRecord, row: dict[str, Any]) -> bool:
    """The oracle takes no part, and nor does a method that has no power to compare or whose error rate is flagged."""
    return not (cell.is_oracle or math.isnan(row["power"]) or error_rate.is_flagged(row["flags"]))


def _fill_in_standings(cells_with_rows: list[tuple[CellRecord, dict[str, Any]]], store: Store, replicates: int) -> None:
    """Compare the power of each of these cells, which saw the same draws, with that of the best."""
    competitors = [(cell, row) for cell, row in cells_with_rows if _can_be_best(cell, row)]
    if not competitors:
        return
    best_power = max(row["power"] for _, row in competitors)
    best_cell = next(cell for cell, row in competitors if row["power"] == best_power)
    for cell, row in competitors:
        if row["power"] == best_power:
            row["standing"] = "best"
        elif store.mean_gain(cell.key, best_cell.key, replicates).upper_bound(WORSE_LEVEL) < 0:
            row["standing"] = "worse"
        else:
            row["standing"] = "not significantly worse"


def summarise(study: StudyRecord, store: Store, unranked: Collection[str] = ()) -> Any:
    """Return a DataFrame with a row for each cell of the study. `docs/comparing.md` describes its columns.

    The methods that a benchmark has left `unranked`, for their error rate over many data sets, are best on none.
    """
    # A cell's baseline is the first cell that saw the same draws.
    baselines: dict[int, CellRecord] = {}
    for cell in study.cells:
        baselines.setdefault(cell.draws, cell)
    rows = [_row(cell, baselines[cell.draws], store, study) for cell in study.cells]
    # Power is compared only among methods that saw the same draws and keep to the same bound on the same rate.
    rivals: dict[tuple[Any, ...], list[tuple[CellRecord, dict[str, Any]]]] = {}
    for cell, row in zip(study.cells, rows, strict=True):
        if cell.method in unranked:
            row["flags"] = "; ".join(filter(None, [row["flags"], "no rank, for its error rate"]))
        else:
            rivals.setdefault((cell.draws, cell.rate_name, cell.bound), []).append((cell, row))
    for cells_with_rows in rivals.values():
        _fill_in_standings(cells_with_rows, store, study.replicates)
    return pd.DataFrame(rows)


def replicates_of(study: StudyRecord, store: Store) -> Any:
    """Return a DataFrame with a row for each replicate of each cell of the study, the failed ones too."""
    rows = []
    for cell in study.cells:
        setting = {"dataset": cell.dataset, "method": cell.method, "alpha": cell.alpha, **cell.point}
        metrics = {metric.name: store.metric_values(cell.key, metric.key, study.replicates) for metric in study.metrics}
        losses = store.metric_values(cell.key, LOSS, study.replicates)
        for result in store.results(cell.key, study.replicates):
            row = setting | dict(zip(RESULT_COLUMNS, result, strict=True))
            row["error"] = _without_traceback(row["error"])
            row[LOSS] = losses.get(row["replicate"], row["fdp"])
            for name, values in metrics.items():
                row[name] = values.get(row["replicate"])
            rows.append(row)
    loss_columns = ["fdp", LOSS] if study.has_own_rates else ["fdp"]
    real_columns = [*loss_columns, "power", "seconds", *(metric.name for metric in study.metrics)]
    columns = ["dataset", "method", "alpha", *study.axes, "replicate", "rejections", *real_columns, "error"]
    # Alpha can also be an axis, and still gets only one column.
    frame = pd.DataFrame(rows, columns=list(dict.fromkeys(columns)))
    return frame.astype(dict.fromkeys(real_columns, float))
