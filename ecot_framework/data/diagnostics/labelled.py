"""Signs that the labelled rows are no random sample of the test population: in classes, thresholds or losses."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ecot_framework.data.diagnostics.compared import largest_group, sample
from ecot_framework.data.encoded import Data
from ecot_framework.data.schema.containers import sizes_of, split_into_sides
from ecot_framework.data.side_data.side import THRESHOLDS
from ecot_framework.errors import warn
from ecot_framework.numerics.arrays import Array, Rows, array_or_frame

_FALSE_ALARM = 0.001
_MOST_GROUPS = 20


def _in_the_largest_group(data: Data) -> dict[str, Rows]:
    """Each side's rows in the largest group, or all of them if there are no groups."""
    sides = data.parts
    if data.side.groups is None or not data.test.shape[0]:
        return sides
    groups = split_into_sides(data.side.groups, sizes_of(sides))
    largest = largest_group(groups["null"], groups["test"])
    return {side: rows[groups[side] == largest] for side, rows in sides.items()}


def _clearly_differ(labelled: Array, test: Array, *, weighted: bool, false_alarm: float) -> bool:
    """Whether two samples of thresholds do. Weights may allow for any difference but two ranges that do not meet."""
    from scipy.stats import ks_2samp

    if min(len(labelled), len(test)) == 0:
        return False
    are_apart = labelled.min() > test.max() or labelled.max() < test.min()
    if are_apart and len(labelled) > 5 and np.ptp(labelled) == 0 and np.ptp(test) == 0:
        return True
    if weighted and not are_apart:
        return False
    return bool(ks_2samp(labelled, test, method="asymp").pvalue < false_alarm)


def check_thresholds(data: Data, *, weighted: bool) -> None:
    """Warn when the labelled rows' thresholds clearly differ from the test rows', within one of the largest groups."""
    thresholds = data.side.columns[THRESHOLDS].values
    groups = np.zeros(len(thresholds), int) if data.side.groups is None else data.side.groups
    is_test = np.arange(len(thresholds)) >= sum(data.sizes[:2])
    largest = np.argsort(-np.bincount(groups[is_test]))[:_MOST_GROUPS]
    for group in largest:
        in_group = groups == group
        labelled, test = thresholds[in_group & ~is_test], thresholds[in_group & is_test]
        if _clearly_differ(labelled, test, weighted=weighted, false_alarm=_FALSE_ALARM / len(largest)):
            warn(
                f"The thresholds differ by side: their mean is {labelled.mean():.4g} for labelled rows and "
                f"{test.mean():.4g} for test rows. The likely cause is that each side's were set by another rule. They "
                "must be exchangeable along with the rows, or the guarantee fails. Give each labelled row the "
                "threshold that it would have as a test row."
            )
            return


def check_row_by_row(name: str, function: Callable[[Any], Any], responses: Any, values: Any) -> None:
    """Warn if the user's `loss` or `region`, which made `values` of all the responses, makes others of each half."""
    given = array_or_frame(responses)
    half = len(given) // 2
    try:
        of_halves = np.concatenate([function(given[:half]), function(given[half:])], dtype=np.float64)
        agree = np.allclose(of_halves, np.asarray(values, np.float64), rtol=1e-4, atol=1e-6, equal_nan=True)
    except Exception:  # It may read an array with an entry for each labelled row, which is valid.
        return
    if not agree:
        warn(
            f"The function {name} gives a row another value when it gets only half of the responses. The likely cause "
            "is that it takes their mean, their range or a quantile. The guarantee needs each row's value to follow "
            "from its own response. Choose such numbers without looking at these rows."
        )


def _naive_bayes(null: Array, non_null: Array) -> Callable[[Array], Array]:
    """A function that gives larger values to rows that are more like the non-nulls, taking columns as independent."""
    least_variance = np.concatenate([null, non_null]).var(axis=0) * 0.1 + 1e-300

    def squared_deviations(rows: Array, class_rows: Array) -> Array:
        return np.asarray(np.square(rows - class_rows.mean(0)) / (class_rows.var(0) + least_variance))

    def log_odds(rows: Array) -> Array:
        return np.asarray((squared_deviations(rows, null) - squared_deviations(rows, non_null)).sum(axis=1))

    return log_odds


@np.errstate(all="ignore")
def check_label_shares(data: Data) -> None:
    """Warn when rows like the known non-nulls are clearly more or less common among the test rows than the labelled."""
    from scipy.stats import fisher_exact

    sides = _in_the_largest_group(data)
    null, non_null, test = map(sample, sides.values())
    if min(len(null), len(non_null), len(test)) < 4:
        return
    sizes = sizes_of(sides)
    share = sizes["non-null"] / (sizes["null"] + sizes["non-null"])

    # The classifier is fitted on half of the labelled rows, and the other half is compared with the test rows.
    log_odds = _naive_bayes(null[::2], non_null[::2])
    cut = np.median(log_odds(non_null[::2]))
    held_null, held_non_null = null[1::2], non_null[1::2]
    null_rate, non_null_rate, test_rate = (np.mean(log_odds(rows) > cut) for rows in (held_null, held_non_null, test))
    # Each class was sampled apart, so the held-out rows count as the largest sample that has the labelled shares.
    n_held = int(min(len(held_null) / (1 - share), len(held_non_null) / share))
    held_above = round(n_held * ((1 - share) * null_rate + share * non_null_rate))
    test_above = round(len(test) * test_rate)
    counts = [[held_above, n_held - held_above], [test_above, len(test) - test_above]]
    if fisher_exact(counts).pvalue < _FALSE_ALARM:
        direction = "lower" if test_above / len(test) < held_above / n_held else "higher"
        warn(
            f"{share:.0%} of the labelled rows are non-null, and the share among the test rows looks clearly "
            f"{direction}. This method needs the labelled rows to be a random sample of the test population. "
            "Use one that calibrates on nulls alone, such as auto."
        )
