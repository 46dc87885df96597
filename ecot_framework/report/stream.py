"""The picture of a monitor: its scores, its findings and its evidence over time."""

from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array
from ecot_framework.report.p_values import ALPHA_LINE

_GREY, _BLUE = "#8a8f98", "#0072b2"
_MOST_POINTS = 20_000
_MOST_WINDOWS_MARKED = 20


def _thinned(rows: Array) -> Array:
    return rows[:: len(rows) // _MOST_POINTS + 1]


def _draw_scores(ax: Any, monitor: Any, calibration: Array) -> None:
    scores, rejected, horizon = monitor.scores, monitor.rejected, monitor.plan.horizon
    finite = calibration[np.isfinite(calibration)]
    if monitor.plan.refit_every:  # Each fit has a scale of its own.
        scores = monitor.p_values
        ax.set(ylabel="p-value", yscale="log", ylim=(1.2, 0.7 / (len(calibration) + 1)))
    else:
        ax.set(ylabel="score")
    if len(finite) and not monitor.plan.refit_every:
        ax.axhspan(finite[0], finite[-1], color=_GREY, alpha=0.15, linewidth=0, label="range of the known nulls")
    others, found = _thinned(np.flatnonzero(~rejected)), _thinned(np.flatnonzero(rejected))
    ax.plot(others, scores[others], ".", color=_GREY, markersize=2, label="not reported")
    ax.plot(found, scores[found], ".", color=_BLUE, markersize=5, label=f"reported ({rejected.sum():,})")
    if len(scores) <= _MOST_WINDOWS_MARKED * horizon:
        for start in range(horizon, len(scores), horizon):
            ax.axvline(start, color=_GREY, linewidth=0.6, label="a new window" if start == horizon else None)


def _draw_evidence(ax: Any, monitor: Any) -> None:
    evidence, limit = monitor.evidence, monitor.plan.alarm_limit
    # A long stream is drawn by the highest evidence of each stretch, so that no peak is lost.
    starts = _thinned(np.arange(len(evidence)))
    ax.plot(starts, np.maximum.reduceat(evidence, starts) if len(starts) else [], color="#1d2127", linewidth=1)
    ax.axhline(limit, label=f"the alarm's limit, {limit:g}", **ALPHA_LINE)
    if monitor.alarm_at is not None:
        ax.axvline(monitor.change_at, color=_BLUE, linestyle=":", label=f"change near row {monitor.change_at:,}")
        alarms = monitor.alarms
        label = f"{'alarm' if len(alarms) == 1 else f'{len(alarms):,} alarms, the last'} at row {monitor.alarm_at:,}"
        ax.plot(alarms, np.full(len(alarms), limit), "o", color=ALPHA_LINE["color"], label=label)
    lowest = min(0.1, evidence[evidence > 0].min(initial=1) / 2)
    ax.set(xlabel="row", ylabel="evidence of a change", yscale="log", ylim=(lowest, 100 * limit))


def stream_plot(monitor: Any, calibration: Array, axes: Any) -> Any:
    """Draw a monitor on two axes, or with None on a new figure, and return them. `calibration` is in rising order."""
    if axes is None:
        import matplotlib.pyplot as plt

        _, axes = plt.subplots(2, sharex=True, figsize=(8, 4.6), layout="constrained", height_ratios=[3, 2])
    _draw_scores(axes[0], monitor, calibration)
    _draw_evidence(axes[1], monitor)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return axes
