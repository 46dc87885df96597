"""Find the known nulls that look like findings. A few outliers among them take the top ranks, and leave no power.

This is a description of the scores, and no test: some nulls are always on top. They are named only if rows would be
reported without them, and if the top of the ranking is a group of its own. That is so if it holds far more than its
share of the test rows, or if a gap parts it from the other scores. In a log, a gap parts every rare kind of line, and
so it is no sign there.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from ecot_framework.calibration.joint_score import Rankings
from ecot_framework.numerics.arrays import NO_ROWS, Array

# At most this share of the calibration rows is suspected.
_MOST_SUSPECTS = 0.1
# Either sign must reach this log likelihood ratio.
_EVIDENCE = 7.0
_WIDEST_NATURAL_GAP = 3.0
_FEWEST_ALIKE = 3
_MOST_GROUPS = 10


@attrs.frozen(eq=False)
class Suspects:
    """Some calibration `rows`, from the highest score; the number of test rows that score alike; and the evidence."""

    rows: Array = NO_ROWS
    n_alike: int = 0
    evidence: float = 0.0


@attrs.frozen(kw_only=True)
class Signs:
    """Which of the two signs count. A shift, for which a test has weights, would explain a surplus."""

    surplus: bool
    gap: bool


def surplus(nulls: Array, n: int, tests: Array, m: int) -> Array:
    """The log likelihood ratio for a set, such as a top of the ranking, to hold more of m test rows than of n nulls."""
    share = (nulls + tests) / (n + m)
    cells = ((nulls, n * share), (tests, m * share), (n - nulls, n * (1 - share)), (m - tests, m * (1 - share)))
    ratio = sum(seen * np.log(np.maximum(seen, 1) / np.maximum(expected, 1e-9)) for seen, expected in cells)
    return np.where(tests * n > nulls * m, ratio, 0.0)


def _gap(falling: Array, sizes: Array) -> Array:
    """The log likelihood ratio for a gap below the top `sizes` scores, against the exponential tail under that gap."""
    width = np.maximum(1, sizes // 10)
    upper, lower = sizes - (width + 1) // 2, np.minimum(sizes + width // 2, len(falling) - 1)
    deep = np.minimum(3 * lower + 20, len(falling) - 1)
    with np.errstate(all="ignore"):
        scale_here = (falling[upper] - falling[lower]) * sizes / width
        scale_below = (falling[lower] - falling[deep]) / np.log((deep + 1) / (lower + 1))
        ratio = scale_here / scale_below
        evidence = width * (ratio - 1 - np.log(ratio))
    return np.where(np.isfinite(evidence) & (ratio > _WIDEST_NATURAL_GAP), evidence, 0.0)


def _in_one_ranking(calibration: Array, test: Array, fewest: float, signs: Signs) -> Suspects:
    """`fewest` test rows must beat every calibration row before any is reported."""
    n, m = len(calibration), len(test)
    most = int(_MOST_SUSPECTS * n)
    if not most or not m:
        return Suspects()
    # The scores down to four times as deep as the last suspect are all that the two signs read.
    depth = min(n, 4 * most + 20)
    floor = np.partition(calibration, n - depth)[n - depth]
    high_nulls = np.flatnonzero(calibration >= floor)
    scores = np.append(calibration[high_nulls], test[test >= floor])
    order = np.argsort(-scores)
    falling, is_null = scores[order], order < len(high_nulls)
    sizes = np.flatnonzero(falling[1:] != falling[:-1]) + 1
    nulls = np.cumsum(is_null)[sizes - 1]
    is_possible = (nulls >= 1) & (nulls <= most) & (sizes - nulls >= max(fewest, _FEWEST_ALIKE))
    sizes, nulls = sizes[is_possible], nulls[is_possible]
    if not len(sizes):
        return Suspects()
    evidence = signs.gap * _gap(falling, sizes) + signs.surplus * surplus(nulls, n, sizes - nulls, m)
    best = int(evidence.argmax())
    if evidence[best] < _EVIDENCE:
        return Suspects()
    top = order[: sizes[best]]
    return Suspects(high_nulls[top[top < len(high_nulls)]], int(sizes[best] - nulls[best]), float(evidence[best]))


def _in_groups(rankings: Rankings) -> list[tuple[Array, Array | slice]]:
    """The calibration rows and the test rows that are ranked together."""
    groups = rankings.groups
    if groups is None:
        return [(np.arange(len(rankings.rows)), slice(None))]
    largest = np.argsort(-np.bincount(groups.calibration))[:_MOST_GROUPS]
    return [(np.flatnonzero(groups.calibration == group), groups.test == group) for group in largest]


def _in_all_groups(rankings: Rankings, alpha: float, signs: Signs) -> Suspects:
    by_group = []
    for nulls, tests in _in_groups(rankings):
        by_score = []
        for calibration, test in rankings.scores:
            fewest = len(test) / (alpha * (len(nulls) + 1))
            by_score.append(_in_one_ranking(calibration[nulls], test[tests], fewest, signs))
        clearest = max(by_score, key=lambda candidate: candidate.evidence)
        by_group.append(attrs.evolve(clearest, rows=rankings.rows[nulls[clearest.rows]]))
    rows = np.concatenate([group.rows for group in by_group])
    return Suspects(rows, sum(group.n_alike for group in by_group), sum(group.evidence for group in by_group))


def suspects(rankings: Sequence[Rankings], n_found: int, alpha: float, signs: Signs) -> Suspects:
    """The clearest suspects, as positions among the user's nulls. There are none if many rows were reported anyway."""
    by_ranking = [_in_all_groups(ranking, alpha, signs) for ranking in rankings]
    clearest = max(by_ranking, key=lambda candidate: candidate.evidence, default=Suspects())
    return clearest if 4 * n_found < clearest.n_alike else Suspects()
