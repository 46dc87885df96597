"""Signs that the labelled rows are no random sample of the test population: in their classes, or their thresholds."""

import numpy as np

from ecot_framework.data.diagnostics.sides import largest_group, sample
from ecot_framework.data.inputs import Data
from ecot_framework.errors import warn
from ecot_framework.numerics.arrays import Array, Rows

_FALSE_ALARM = 0.001
_MOST_GROUPS = 20


def _in_the_largest_group(data: Data) -> list[Rows]:
    """The nulls, the known non-nulls and the test rows."""
    if data.side.groups is None or not data.sizes[2]:
        return list(data.parts.values())
    groups = np.split(data.side.groups, np.cumsum(data.sizes)[:2])
    group = largest_group(groups[0], groups[2])
    return [rows[of_rows == group] for rows, of_rows in zip(data.parts.values(), groups, strict=True)]


def _clearly_differ(labelled: Array, test: Array, *, weighted: bool, false_alarm: float) -> bool:
    """Whether two samples of thresholds do. Weights may allow for any difference but two ranges that do not meet."""
    from scipy.stats import ks_2samp

    if min(len(labelled), len(test)) == 0:
        return False
    are_apart = labelled.min() > test.max() or labelled.max() < test.min()
    if are_apart and len(labelled) > 5 and not np.ptp(labelled) and not np.ptp(test):
        return True
    return bool((are_apart or not weighted) and ks_2samp(labelled, test, method="asymp").pvalue < false_alarm)


def check_thresholds(data: Data, *, weighted: bool) -> None:
    """Warn when the labelled rows' thresholds clearly differ from the test rows', within one of the largest groups."""
    thresholds = np.asarray(data.side.thresholds)
    groups = np.zeros(len(thresholds), int) if data.side.groups is None else data.side.groups
    is_test = np.arange(len(thresholds)) >= sum(data.sizes[:2])
    largest = np.argsort(-np.bincount(groups[is_test]))[:_MOST_GROUPS]
    for group in largest:
        labelled, test = thresholds[~is_test & (groups == group)], thresholds[is_test & (groups == group)]
        if _clearly_differ(labelled, test, weighted=weighted, false_alarm=_FALSE_ALARM / len(largest)):
            warn(
                f"The thresholds differ by side: their mean is {labelled.mean():.4g} for labelled rows and "
                f"{test.mean():.4g} for test rows. The likely cause is that each side's were set by another rule. They "
                "must be exchangeable along with the rows, or the FDR is not held. Give each labelled row the "
                "threshold that it would have as a test row."
            )
            return


@np.errstate(all="ignore")
def check_label_shares(data: Data) -> None:
    """Warn when rows like the known non-nulls are clearly more or less common among the test rows than the labelled."""
    from scipy.stats import fisher_exact

    parts = _in_the_largest_group(data)
    n_null, n_non_null = parts[0].shape[0], parts[1].shape[0]
    null, non_null, test = map(sample, parts)
    if min(len(null), len(non_null), len(test)) < 4:
        return
    # Naive Bayes is fitted on half of the labelled rows, and the other half is compared with the test rows.
    floor = np.concatenate([null[::2], non_null[::2]]).var(axis=0) * 0.1 + 1e-300

    def odds(rows: Array) -> Array:
        far = [np.square(rows - own[::2].mean(0)) / (own[::2].var(0) + floor) for own in (null, non_null)]
        return np.asarray((far[0] - far[1]).sum(axis=1))

    cut = np.median(odds(non_null[::2]))
    rates = [np.mean(odds(rows) > cut) for rows in (null[1::2], non_null[1::2], test)]
    share = n_non_null / (n_null + n_non_null)
    held_out = int(min(len(null[1::2]) / (1 - share), len(non_null[1::2]) / share))
    alike = round(held_out * ((1 - share) * rates[0] + share * rates[1])), round(len(test) * rates[2])
    if fisher_exact([[alike[0], held_out - alike[0]], [alike[1], len(test) - alike[1]]]).pvalue < _FALSE_ALARM:
        warn(
            f"{share:.0%} of the labelled rows are non-null, and the share among the test rows looks clearly "
            f"{'lower' if alike[1] / len(test) < alike[0] / held_out else 'higher'}. This method needs the "
            "labelled rows to be a random sample of the test population. "
            "Use one that calibrates on nulls alone, such as auto."
        )
