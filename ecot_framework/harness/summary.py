"""Means, standard errors, paired differences and flags, for each cell."""

import math
from typing import Any

from ecot_framework.harness.cells import Cell
from ecot_framework.harness.store import Store
from ecot_framework.numerics.deferred import pd
from ecot_framework.scoring.describing import describe

# An FDR is flagged when a one-sided t-test puts it above alpha at this level.
FLAG_LEVEL = 0.01


def _mean_and_error(count: int, total: float, squares: float) -> tuple[float, float]:
    if count < 2:
        return total if count else math.nan, math.nan
    mean = total / count
    return mean, math.sqrt(max(0.0, squares / count - mean**2) / (count - 1))


def _row(cell: Cell, baseline: Cell, store: Store, replicates: int) -> dict[str, Any]:
    from scipy.special import stdtrit

    done, *sums = store.moments(cell.key, replicates, "fdp")
    fdr, fdr_se = _mean_and_error(done, *sums)
    power, power_se = _mean_and_error(*store.moments(cell.key, replicates, "power"))
    pairs, *sums = store.paired_moments(cell.key, baseline.key, replicates)
    gain, gain_se = _mean_and_error(pairs, *sums)
    margin = float(stdtrit(pairs - 1, 0.975)) * gain_se
    failed, error = (replicates, cell.refusal) if cell.refusal else store.failures(cell.key, replicates)
    guarantee = str(cell.plan.guarantee) if cell.plan else ""
    flags = {
        "FDR above alpha": fdr - float(stdtrit(done - 1, 1 - FLAG_LEVEL)) * fdr_se > cell.alpha,
        "no guarantee": guarantee == "none",
        "approximate guarantee": guarantee == "approximate",
        "assumes equal class shares": cell.unequal_shares,
        f"{failed} of {replicates} failed": failed,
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
        "alpha": float(cell.alpha),
        **{axis: value if isinstance(value, int | float) else describe(value) for axis, value in cell.point.items()},
        "baseline": baseline.method,
        "gain": gain,
        "gain_low": gain - margin,
        "gain_high": gain + margin,
        "failed": failed,
        "guarantee": guarantee,
        "flags": "; ".join(flag for flag, raised in flags.items() if raised),
        "error": (error or "").partition("\n\n")[0],
    }


def summarise(cells: list[Cell], store: Store, replicates: int) -> Any:
    """A row for each cell. `gain` is its power less that of the first method on the same draws, with a 95% interval."""
    first = {cell.sampler: cell for cell in reversed(cells)}
    return pd.DataFrame([_row(cell, first[cell.sampler], store, replicates) for cell in cells])
