"""Means, standard errors, paired differences and flags for each cell, and the frame of its replicates."""

import math
from typing import Any

from ecot_framework.harness.record import CellRecord, StudyRecord
from ecot_framework.harness.store import Store
from ecot_framework.numerics.deferred import pd

# An FDR is flagged when a one-sided t-test puts it above alpha at this level.
FLAG_LEVEL = 0.01
# A method is worse than the best when a one-sided paired t-test says so at this level.
WORSE_LEVEL = 0.05


def _mean_and_error(count: int, total: float, squares: float) -> tuple[float, float]:
    if count < 2:
        return total if count else math.nan, math.nan
    mean = total / count
    return mean, math.sqrt(max(0.0, squares / count - mean**2) / (count - 1))


def _t(count: int, level: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 1 - level))


def _metrics(cell: CellRecord, store: Store, study: StudyRecord) -> tuple[dict[str, float], dict[str, str]]:
    """Each metric's columns, and the first error of each that failed."""
    columns, errors = {}, {}
    for metric in study.metrics:
        count, *sums, error = store.measure_moments(cell.key, metric.key, study.replicates)
        if metric.quantile is None:
            columns[metric.name], columns[f"{metric.name}_se"] = _mean_and_error(count, *sums)
        else:
            rank = math.ceil(round(metric.quantile * count, 9))
            columns[metric.name] = store.measure_at(cell.key, metric.key, study.replicates, rank)
        if error:
            errors[metric.name] = error
    return columns, errors


def _row(cell: CellRecord, baseline: CellRecord, store: Store, study: StudyRecord) -> dict[str, Any]:
    replicates = study.replicates
    done, *sums = store.moments(cell.key, replicates, "fdp")
    fdr, fdr_se = _mean_and_error(done, *sums)
    power, power_se = _mean_and_error(*store.moments(cell.key, replicates, "power"))
    pairs, *sums = store.paired_moments(cell.key, baseline.key, replicates)
    gain, gain_se = _mean_and_error(pairs, *sums)
    margin = _t(pairs, 0.025) * gain_se
    failed, error = (replicates, cell.refusal) if cell.refusal else store.failures(cell.key, replicates)
    metrics, metric_errors = _metrics(cell, store, study)
    flags = {
        "FDR above alpha": fdr - _t(done, FLAG_LEVEL) * fdr_se > cell.alpha,
        "no guarantee": cell.guarantee == "none",
        "approximate guarantee": cell.guarantee == "approximate",
        "assumes equal class shares": cell.unequal_shares,
        f"{failed} of {replicates} failed": failed,
        **{f"the metric {name} failed": True for name in metric_errors},
    }
    return {
        "dataset": cell.dataset,
        "method": cell.method,
        "replicates": done,
        "fdr": fdr,
        "fdr_se": fdr_se,
        "power": power,
        "power_se": power_se,
        "seconds": store.median_seconds(cell.key, replicates, done),
        "alpha": cell.alpha,
        **cell.point,
        "baseline": baseline.method,
        "gain": gain,
        "gain_low": gain - margin,
        "gain_high": gain + margin,
        "failed": failed,
        "guarantee": cell.guarantee,
        "flags": "; ".join(flag for flag, raised in flags.items() if raised),
        "error": (error or " ".join(metric_errors.values())).partition("\n\n")[0],
        "standing": "",
        **metrics,
    }


def _mark_the_best(rows: list[tuple[CellRecord, dict[str, Any]]], store: Store, replicates: int) -> None:
    """Among the methods at one setting. The oracle takes no part, and nor does a method whose FDR is flagged."""
    rows = [
        (cell, row)
        for cell, row in rows
        if not (cell.is_oracle or math.isnan(row["power"]) or "FDR above alpha" in row["flags"])
    ]
    if not rows:
        return
    best, top = max(rows, key=lambda pair: pair[1]["power"])
    for cell, row in rows:
        pairs, *sums = store.paired_moments(cell.key, best.key, replicates)
        gap, error = _mean_and_error(pairs, *sums)
        is_worse = gap + _t(pairs, WORSE_LEVEL) * error < 0
        row["standing"] = "best" if row["power"] == top["power"] else "worse" if is_worse else "not significantly worse"


def summarise(study: StudyRecord, store: Store) -> Any:
    """A row for each cell. `gain` is its power less that of the first method on the same draws, with a 95% interval."""
    first = {cell.draws: cell for cell in reversed(study.cells)}
    rows = [(cell, _row(cell, first[cell.draws], store, study)) for cell in study.cells]
    for draws in first:
        _mark_the_best([pair for pair in rows if pair[0].draws == draws], store, study.replicates)
    return pd.DataFrame([row for _, row in rows])


def replicates_of(study: StudyRecord, store: Store) -> Any:
    """A row for each replicate of each cell, the failed ones too."""
    figures, rows = ("replicate", "rejections", "fdp", "power", "seconds", "error"), []
    for cell in study.cells:
        place = {"dataset": cell.dataset, "method": cell.method, "alpha": cell.alpha, **cell.point}
        values = {metric.name: store.measures(cell.key, metric.key, study.replicates) for metric in study.metrics}
        for *numbers, error in store.results(cell.key, study.replicates):
            own = dict(zip(figures, (*numbers, (error or "").partition("\n\n")[0]), strict=True))
            rows.append(place | own | {name: found.get(numbers[0]) for name, found in values.items()})
    names = [metric.name for metric in study.metrics]
    columns = dict.fromkeys(["dataset", "method", "alpha", *study.axes, *figures[:-1], *names, "error"])
    frame = pd.DataFrame(rows, columns=list(columns))
    return frame.astype(dict.fromkeys(["fdp", "power", "seconds", *names], float))
