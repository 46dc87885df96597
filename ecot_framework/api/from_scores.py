"""The test, for scores that were made elsewhere."""

import functools
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ecot_framework.api.checks import check_scores
from ecot_framework.api.findings import Finisher
from ecot_framework.api.result import Result
from ecot_framework.calibration.calibrated import Calibrated
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.ranks import Groups, Weights
from ecot_framework.calibration.weights import checked
from ecot_framework.data.anonymous import Seed, digest_of, seed_from
from ecot_framework.data.containers import check_order, index_of
from ecot_framework.data.scores import comparable_scores, comparable_weights
from ecot_framework.data.side import encode_groups
from ecot_framework.errors import InputError, collecting
from ecot_framework.numerics.levels import exact
from ecot_framework.planning.planner import Steps, plan_steps
from ecot_framework.registry.catalogue import Catalogue
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder

_GIVEN_SCORES = Builder(function=lambda view, rng: None, name="given scores", symmetry="fixed", resolved=True)
_PREMISE = "The scores come from a function that treats calibration and test rows alike."


@functools.lru_cache(maxsize=32)
def _steps(
    plugins: Catalogue, n: int, m: int, alpha: Any, weighted: bool, pruning: str, tester: str | None, grouped: bool
) -> Steps:
    """Kept for each set of plugins, since a simulation asks for one plan again and again."""
    steps = plan_steps(
        _GIVEN_SCORES,
        (n, 0, m),
        alpha,
        {"largest_group": n if grouped else None},
        weights=weighted or None,
        pruning=pruning,
        tester=tester,
    )
    plan = attrs.evolve(steps.plan, assumptions=(*steps.plan.assumptions, _PREMISE), fits=0)
    return attrs.evolve(steps, plan=plan)


def _weights(calibration: object, test: object, scores: SharedScores) -> Weights | None:
    """Both sides' weights, scaled so that the largest is 1."""
    if (test is None) != (calibration is None):
        raise InputError("Give both test_weights and calibration_weights, or neither.")
    if test is None:
        return None
    alike = comparable_weights({"calibration": calibration, "test": test})
    sizes = {"calibration": len(scores.calibration), "test": len(scores.test)}
    given = [checked(alike[whose], size, whose) for whose, size in sizes.items()]
    largest = max(side.max(initial=0) for side in given)
    return Weights(given[0] / largest, given[1] / largest)


def _groups(calibration: object, test: object, n: int, m: int) -> tuple[Groups | None, tuple[Any, ...]]:
    """Both sides' groups as numbers, and their names."""
    if (test is None) != (calibration is None):
        raise InputError("Give both test_groups and calibration_groups, or neither.")
    if test is None:
        return None, ()
    side = encode_groups({"calibration": calibration, "test": test}, {"calibration": n, "test": m})
    return Groups(*np.split(np.asarray(side.groups), [n])), side.group_names


def _calibrated(scores: SharedScores, weights: Weights | None, groups: Groups | None, pruning: str) -> Calibrated:
    digest = digest_of([scores.calibration, scores.test], [weights.calibration, weights.test] if weights else ())
    if weights is None or pruning != "heterogeneous":
        return Calibrated(scores=scores, weights=weights, groups=groups, digest=digest, rows=slice(None))
    # Each row draws its own epsilon, so the rows need an order that is not the one they came in.
    order = np.lexsort([*([groups.test] if groups else []), weights.test, scores.test])
    return Calibrated(
        scores=SharedScores(scores.calibration, scores.test[order]),
        weights=Weights(weights.calibration, weights.test[order]),
        groups=groups and Groups(groups.calibration, groups.test[order]),
        back=np.argsort(order),
        digest=digest,
        rows=slice(None),
    )


def from_scores(
    test_scores: ArrayLike,
    calibration_scores: ArrayLike,
    *,
    alpha: float = 0.1,
    test_weights: ArrayLike | None = None,
    calibration_weights: ArrayLike | None = None,
    pruning: str = "homogeneous",
    rng: Seed = None,
    tester: str | None = None,
    test_groups: ArrayLike | None = None,
    calibration_groups: ArrayLike | None = None,
) -> Result:
    """Test with scores that were made elsewhere: p_j = (1 + #{i: S_i >= S_j}) / (n + 1), then BH.

    With weights, the p-values are weighted and conditional calibration follows. With groups, each row is ranked
    within its own. Nothing here can check that the score
    treated calibration and test rows alike, and the guarantee rests on that.

    >>> from_scores([9], [1, 2, 3, 4, 5, 6], alpha=0.2).p_values * 7
    array([1.])
    """
    with collecting() as warnings:
        scores = SharedScores(*comparable_scores(calibration_scores, test_scores))
        n, m = len(scores.calibration), len(scores.test)
        if not n:
            raise InputError("There are no calibration scores. Pass the scores of rows that are known to be null.")
        for values in (test_weights, test_groups):
            check_order(values, test_scores, "test weights or groups")
        for values in (calibration_weights, calibration_groups):
            check_order(values, calibration_scores, "calibration weights or groups")
        weights = _weights(calibration_weights, test_weights, scores)
        groups, names = _groups(calibration_groups, test_groups, n, m)
        settings = weights is not None, str(pruning), tester and str(tester), groups is not None
        steps = _steps(catalogue(), n, m, exact(alpha), *settings)
        labels = {"index": index_of(test_scores), "null_index": index_of(calibration_scores), "group_names": names}
        calibrated = _calibrated(scores, weights, groups, pruning)
        result = Finisher.of(steps, calibrated, seed_from(rng), **labels)(alpha)
        check_scores(result)
    return attrs.evolve(result, warnings=tuple(warnings)) if warnings else result
