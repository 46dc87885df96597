"""The figures on the page of one result. Each `_draw` function fills one panel, and returns its caption."""

import warnings
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import counted
from ecot_framework.numerics.arrays import Array
from ecot_framework.report.p_values import ALPHA_LINE
from ecot_framework.report.rendering import STYLE, as_svg

_GREY, _BLUE = "#8a8f98", "#0072b2"
# Scores beyond this are drawn at it, so that the width of their range is a finite number.
_LARGEST_SCORE = 1e150


@attrs.frozen(eq=False)
class ScoresOfBothSides:
    """One score of the calibration nulls, of all test rows, and of the reported rows that were tested with it."""

    calibration: Array
    test: Array
    reported: Array


def _mark_the_cut(ax: Any, place: float, label: str) -> None:
    ax.axvline(place, ymax=0.85, color=ALPHA_LINE["color"], linewidth=1.4, label=label)


def _draw_p_values(ax: Any, result: Any) -> str:
    ax.hist(result.p_values, np.linspace(0, 1, 21), color=_BLUE)
    ax.set(xlabel="p-value (smaller is more unusual)", ylabel="test rows")
    caption = "The further to the left a row lies, the more it stands out."
    if not result.rejected.any():
        return caption
    _mark_the_cut(ax, result.p_values[result.rejected].max(), "the cut")
    ax.legend(frameon=False)
    return f"{caption} Every reported row lies at the red line or to the left of it."


def _draw_scores(ax: Any, scores: ScoresOfBothSides) -> str:
    null_scores = scores.calibration[np.isfinite(scores.calibration)]
    test_scores = scores.test[np.isfinite(scores.test)]
    # The few most extreme scores go into the outer bins, so that they do not squeeze the rest together.
    all_scores = np.concatenate([null_scores, test_scores])
    low, high = np.quantile(all_scores, [0.001, 0.999]).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    least_width = 1e-9 * max(1, abs(low))
    edges = np.linspace(low, max(high, low + least_width), 41)

    def share_in_each_bin(values: Array) -> Array:
        counts, _ = np.histogram(values.clip(low, high), edges)
        shares: Array = counts / max(1, len(values))
        return shares

    ax.stairs(share_in_each_bin(null_scores), edges, fill=True, color=_GREY, alpha=0.5, label="known ordinary rows")
    ax.stairs(share_in_each_bin(test_scores), edges, color=_BLUE, linewidth=1.6, label="test rows")
    ax.set(xlabel="score (larger is more unusual)", ylabel="share of the rows")
    caption = "How unusual the test rows are, beside rows that are known to be ordinary."
    if len(scores.reported):
        _mark_the_cut(ax, np.clip(scores.reported.min(), low, high), "the cut")
        caption += " The red line is the cut: the reported rows lie to the right of it."
    else:
        caption += " There is no cut, since too few test rows lie beyond the ordinary ones."
    ax.set_ylim(0, 1.35 * ax.get_ylim()[1])
    ax.legend(frameon=False, loc="upper left", ncols=3, columnspacing=1, handlelength=1.2, fontsize=8)
    return caption


def _draw_bound(ax: Any, result: Any) -> str:
    n_reported, n_test = int(result.rejected.sum()), len(result.rejected)
    most_taken = min(n_test, max(2 * n_reported, 50))
    counts = np.unique(np.linspace(1, most_taken, 80).astype(int))
    ranks = result.ranks
    percent_null = [100 * result.fdp_bound(ranks <= count) for count in counts]
    ax.plot(counts, percent_null, color=_BLUE)
    example = n_reported or min(n_test, 10)
    n_false = example - result.non_null_count(ranks <= example)
    ax.plot(example, 100 * n_false / example, "o", color=ALPHA_LINE["color"], clip_on=False)
    ax.set(xlabel="rows taken, from the strongest", ylabel="at most this % are ordinary", ylim=(0, 102), xlim=(0, None))
    reading = (
        f"at most {n_false:,} of them ({n_false / example:.0%}) are" if n_false < example else "all of them may be"
    )
    return (
        f"The red dot says: if you take the {counted(example, 'strongest row')}, then {reading} in truth ordinary. "
        "With 90% confidence the whole curve holds at once, so you may choose where to stop after looking at it."
    )


def captioned_figures(result: Any, scores: ScoresOfBothSides | None) -> list[tuple[str, str]]:
    """Return the SVG and the caption of each figure of a result.

    Args:
        result: The `Result`.
        scores: The scores of its calibration and test rows, or None if one score does not rank them all.
    """
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    if len(result.rejected) == 0:
        return []

    def figure_of(draw: Any, subject: Any) -> tuple[str, str]:
        figure = Figure(figsize=(4.6, 2.8), layout="constrained")
        caption = draw(figure.subplots(), subject)
        for text in figure.findobj(Text):
            text.set_text(result.plan.of_its_unit(text.get_text()))
        return as_svg(figure), result.plan.of_its_unit(caption)

    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        if scores is not None and np.isfinite(scores.test).any():
            figures = [figure_of(_draw_scores, scores)]
        else:
            figures = [figure_of(_draw_p_values, result)]
        if not result.why_no_bound:
            figures.append(figure_of(_draw_bound, result))
    return figures
