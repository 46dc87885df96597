"""The test, for scores that were made elsewhere."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ecot_framework.api.checks import check_result
from ecot_framework.api.result import Result
from ecot_framework.api.steps import make_result, rank
from ecot_framework.calibration.auxiliary import AuxiliaryScores
from ecot_framework.calibration.calibrating import Calibrated
from ecot_framework.calibration.joint_score import JointScore, rankings_of
from ecot_framework.calibration.labelled import LabelledScores, for_ranking
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.ranks import Groups, Weights
from ecot_framework.calibration.weights import checked
from ecot_framework.data.auxiliary import by_name, side_of
from ecot_framework.data.order.anonymous import Seed, Stream, digest_of, repeatable, seed_from
from ecot_framework.data.schema.containers import check_order, index_of
from ecot_framework.data.schema.scores import comparable_scores, comparable_weights
from ecot_framework.data.side_data.arguments import SideArguments, encode_groups
from ecot_framework.data.side_data.losses import LossFunction, checked_losses
from ecot_framework.data.side_data.side import LOSSES, Column, SideData
from ecot_framework.decision.deciding import decide
from ecot_framework.errors import InputError, collecting
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.reals import as_stored
from ecot_framework.planning.labelled import rate_for_losses
from ecot_framework.planning.planner import task_for_sizes, tester_of
from ecot_framework.planning.remembering import planned
from ecot_framework.planning.settings import settings_of
from ecot_framework.registry.entries import ErrorRate, Tester
from ecot_framework.report.provenance import SMALL_LOSS, Provenance
from ecot_framework.scoring.builder import ScoreBuilder

GIVEN_SCORES = ScoreBuilder(function=lambda view, rng: None, name="given scores", symmetry="fixed", resolved=True)
_PREMISE = "The scores come from a function that treats calibration and test rows alike."


def _weights(calibration: object, test: object, scores: SharedScores) -> Weights | None:
    """Both sides' weights, scaled so that the largest is 1."""
    if (test is None) != (calibration is None):
        raise InputError("Give both test_weights and calibration_weights, or neither.")
    if test is None:
        return None
    by_side = comparable_weights({"calibration": calibration, "test": test})
    of_calibration = checked(by_side["calibration"], len(scores.calibration), "calibration")
    of_test = checked(by_side["test"], len(scores.test), "test")
    largest = max(of_calibration.max(initial=0), of_test.max(initial=0))
    return Weights(of_calibration / largest, of_test / largest)


def _groups(calibration: object, test: object, n: int, m: int) -> tuple[Groups | None, tuple[Any, ...]]:
    """Both sides' groups as numbers, and their names."""
    if (test is None) != (calibration is None):
        raise InputError("Give both test_groups and calibration_groups, or neither.")
    if test is None:
        return None, ()
    groups = encode_groups({"calibration": calibration, "test": test}, {"calibration": n, "test": m})
    return Groups(*np.split(groups.values, [n])), groups.names or ()


def _side_data(side: Any, calibration_scores: Any, test_scores: Any, n: int, m: int) -> SideData:
    """Those of the calibration rows and then the test rows."""
    if side is None:
        return SideData()
    if not isinstance(side, Mapping) or any(isinstance(values, str) for values in side.values()):
        raise InputError('side must be a dict such as {"position": {"test": ...}}, with a value for each test score.')
    given = SideArguments.read({"calibration": calibration_scores, "test": test_scores}, side=side)
    return given.encode({"calibration": n, "test": m})[0]


def _auxiliary_scores(auxiliary: Any) -> dict[str, Array]:
    sets = {name: as_stored(given, f"{side_of(name)} scores") for name, given in by_name(auxiliary).items()}
    for name, scores in sets.items():
        if scores.dtype.kind != "f":
            raise InputError(f"The {side_of(name)} scores must be numbers. Give all scores as numbers, in one unit.")
    return {name: scores.astype(np.float64) for name, scores in sets.items()}


def _labelled(scores: SharedScores, side: SideData, losses: Array | None, seed: tuple[int, int]) -> LabelledScores:
    """The calibration rows with their `side` data, in a random order that does not depend on the user's."""
    if losses is not None:
        side = side.with_columns({LOSSES: Column(values=losses)})
    is_null = np.ones(len(scores.calibration), bool) if losses is None else losses > 0
    keys = [key for column in side.columns.values() for key in column.values.reshape(len(is_null), -1).T]
    order = np.argsort(scores.calibration)
    if keys and not np.diff(scores.calibration[order]).all():
        order = np.lexsort([*keys, scores.calibration])
    order = Stream.GIVEN.of(*seed).permutation(order)
    return LabelledScores(scores.calibration[order], is_null[order], side.at(order))


def _anonymous_places(scores: SharedScores, weights: Weights | None, groups: Groups | None) -> Array:
    """Each test row's place in an order that depends only on the rows' values."""
    keys = [sides.test for sides in (groups, weights, scores) if sides is not None]
    return np.argsort(np.lexsort(keys))


def from_scores(
    test_scores: ArrayLike,
    calibration_scores: ArrayLike,
    *,
    alpha: float = 0.1,
    test_weights: ArrayLike | None = None,
    calibration_weights: ArrayLike | None = None,
    pruning: str = "homogeneous",
    rng: Seed = None,
    tester: str | Tester | None = None,
    test_groups: ArrayLike | None = None,
    calibration_groups: ArrayLike | None = None,
    error_rate: str | ErrorRate | None = None,
    side: Mapping[str, Any] | None = None,
    calibration_losses: ArrayLike | None = None,
    auxiliary: Mapping[str, ArrayLike] | None = None,
) -> Result:
    """Test with scores that were made elsewhere: p_j = (1 + #{i: S_i >= S_j}) / (n + 1), then BH.

    Nothing here can check that the score treated calibration and test rows alike, and the guarantee rests on that.

    Args:
        test_scores: A score for each test row, larger for more evidence against the null.
        calibration_scores: The scores of rows that are known to be null, unless there are `calibration_losses`.
        alpha: The bound on the error rate.
        error_rate: As in `conformal_test`. By default, the FDR.
        test_weights: For covariate shift, the test rows' density ratios. The p-values are then weighted, and
            conditional calibration takes the place of BH.
        calibration_weights: The same for the calibration rows.
        pruning: As in `conformal_test`.
        rng: A seed or a Generator, for pruning.
        tester: As in `conformal_test`.
        test_groups: The test rows' groups, if each is to be ranked within its own.
        calibration_groups: The same for the calibration rows.
        side: Side data of the test rows, for a tester or an error rate to read, as `{"position": {"test": ...}}`.
            A tester of labelled scores may read those under "calibration" too.
        calibration_losses: A loss from 0 to 1 for each calibration row. Those rows must then be a random sample of the
            test population, a larger score means a safer row, and `alpha` bounds the selected rows' mean loss.
        auxiliary: The scores of auxiliary rows by name, for a tester that asks for them.

    Returns:
        The findings, in the order of the test scores.

    >>> from_scores([9], [1, 2, 3, 4, 5, 6], alpha=0.2).p_values * 7
    array([1.])
    """
    with collecting() as warnings:
        rng = repeatable(rng)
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
        of_all_rows, further = _side_data(side, calibration_scores, test_scores, n, m), _auxiliary_scores(auxiliary)
        losses = None
        if calibration_losses is not None:
            check_order(calibration_losses, calibration_scores, "calibration losses")
            losses = checked_losses(calibration_losses, "calibration losses", n)

        traits: dict[str, Any] = {"side": of_all_rows.kinds, "has_losses": losses is not None}
        traits["auxiliary"] = {name: len(values) for name, values in further.items()}
        task = task_for_sizes(GIVEN_SCORES, (n, 0, m), alpha, largest_group=n if groups else None, **traits)
        settings = {"tester": tester, "error_rate": error_rate, "pruning": str(pruning)}
        if losses is not None:
            settings["error_rate"] = rate_for_losses(settings_of(GIVEN_SCORES, **settings))
        task, plan = planned(task, weights=True if weights else None, **settings)
        plan = attrs.evolve(plan, assumptions=(*plan.assumptions, _PREMISE), fits=0)

        digest = digest_of([scores.calibration, scores.test], [weights.calibration, weights.test] if weights else ())
        calibrated = Calibrated(
            scores=scores,
            n_calibration=n,
            seed=(seed_from(rng), digest),
            weights=weights,
            groups=groups,
            side=of_all_rows.at(slice(n, None)),
            auxiliary=AuxiliaryScores.of(further),
            anonymous_places=functools.partial(_anonymous_places, scores, weights, groups),
        )
        if task.holds_out_labelled:
            labelled = _labelled(scores, of_all_rows.at(slice(n)), losses, calibrated.seed)
            calibrated = attrs.evolve(calibrated, scores=for_ranking(labelled, scores.test), labelled=labelled)
        else:
            rankings = rankings_of(scores, slice(None), np.arange(n), groups, slice(None))
            joints = (JointScore(scores.calibration, scores.test),)
            calibrated = attrs.evolve(calibrated, joints=joints, rankings=rankings)
        evidence = rank(task, plan, calibrated)
        rejected = decide(plan, tester_of(task, plan), evidence, calibrated.seed)
        result = make_result(task, plan, calibrated, evidence, rejected)
        result = attrs.evolve(result, group_names=names) if names else result
        check_result(result)

    given: dict[str, Any] = {"test_weights": test_weights, "calibration_weights": calibration_weights}
    given |= {"test_groups": test_groups, "calibration_groups": calibration_groups, "side": side, **settings}
    given |= {"error_rate": error_rate, "calibration_losses": calibration_losses, "auxiliary": auxiliary}
    call = Provenance.of_a_call("from_scores", "test_scores, calibration_scores", (n, 0, m), rng, None, given)
    if losses is not None:
        result, call = attrs.evolve(result, loss_function=LossFunction()), attrs.evolve(call, wanted=SMALL_LOSS)
    index, null_index = index_of(test_scores), index_of(calibration_scores)
    return attrs.evolve(result, index=index, null_index=null_index, warnings=tuple(warnings), provenance=call)
