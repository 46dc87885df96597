"""Run a calibrator on the anonymous rows, and hand its scores on in the user's order."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration import kinds, users_order
from ecot_framework.calibration.auxiliary import AuxiliaryScores
from ecot_framework.calibration.evidence import NullShares
from ecot_framework.calibration.joint_score import JointScore, Rankings, joint_scores_of, rankings_of
from ecot_framework.calibration.labelled import LabelledScores, for_ranking
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.problem import Problem, fits_of, rows_of
from ecot_framework.calibration.ranks import Groups, Scores, Weights
from ecot_framework.calibration.weights import weights_by_position
from ecot_framework.data.inputs import Data
from ecot_framework.data.order.anonymous import Stream, anonymise
from ecot_framework.data.side_data.side import ROW_CLUSTERS, SideData
from ecot_framework.errors import InputError, NanScores, PluginError, blamed, positions
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import Array, unsorted
from ecot_framework.numerics.compute import setting
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import tester_of
from ecot_framework.planning.support import gives_pairs
from ecot_framework.planning.task import Task, calibrates_on_nulls_alone, splits_both_classes
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import all_builders
from ecot_framework.scoring.fitting import ANONYMOUS, of_other_rows, scores_any_rows


@attrs.frozen(eq=False)
class Source:
    """The rows that some scores come from.

    Attributes:
        data: The rows in the user's order.
        problem: The same rows in anonymous order, with the fits that were made to them.
        origin: For each position in the problem, the number of its row or cluster in `data`.
    """

    data: Data
    problem: Problem
    origin: Array


@attrs.frozen(eq=False, kw_only=True)
class Calibrated:
    """What the step `calibrate` gives for a score. The test rows are in the user's order.

    Attributes:
        scores: The calibrator's scores.
        n_calibration: The number of rows that calibrate.
        seed: The test's seed, and a hash of its pool as a set. The tester's random numbers follow from both.
        shares: The estimate of the share of nulls, if the method makes one. `weights` and `groups` are those of the
            rows, if they have any, and `side` the test rows' side data.
        anonymous_places: Each test row's place in an order that does not depend on the user's, or a function that
            works those out.
        joints: Those of the scores that bound the false findings of one run. `rankings` describe the nulls.
        notes: What the builder has reported.
        source: The rows, unless the user passed scores.
        order: See `Evidence.order`.
        labelled: The calibration rows with their labels, if the tester needs them.
        auxiliary: The scores of the auxiliary rows.
    """

    scores: Scores
    n_calibration: int
    seed: tuple[int, int]
    shares: NullShares | None = None
    weights: Weights | None = None
    groups: Groups | None = None
    side: SideData = attrs.field(factory=SideData)
    anonymous_places: Array | slice | Callable[[], Array] = slice(None)
    joints: tuple[JointScore, ...] = ()
    rankings: Rankings | None = None
    notes: Mapping[str, Any] = attrs.field(factory=dict)
    source: Source | None = None
    order: Array | slice = slice(None)
    labelled: LabelledScores | None = None
    auxiliary: AuxiliaryScores = attrs.field(factory=AuxiliaryScores)


def anonymous_problem(task: Task, data: Data, seed: int) -> Source:
    """Give each row a position that depends only on its content and the seed, and say which positions calibrate."""
    builder, groups = task.builder, data.side.groups
    if builder.label_integrated and groups is not None and (groups < 0).any():
        raise InputError(f'{builder.label} calibrates on the known non-nulls too. Add their groups, under "non_null".')
    if builder.label_integrated and data.clusters and None in data.clusters.names.tolist():
        raise InputError(f'{builder.label} calibrates on the known non-nulls too. Add their clusters, as "non_null".')
    frames = any(part.wants_frames for part in all_builders(builder))
    split = {"label_integrated": splits_both_classes(task), "hides_labels": task.holds_out_labelled}
    rows, origin = anonymise(data, seed, train=builder.train, frames=frames, **split)

    pool = np.arange(len(origin) - task.n_calibration - task.n_test, len(origin))
    is_test = origin[pool] >= len(origin) - task.n_test
    calibration, test = pool[~is_test], pool[is_test]
    if calibrates_on_nulls_alone(task):
        calibration = calibration[rows.labels[calibration] == 0]
    if splits_both_classes(task):
        # As given, the nulls come before the non-nulls, and that order is not exchangeable.
        calibration = Stream.GIVEN.of(rows.seed).permutation(calibration)
    else:
        calibration = calibration[np.argsort(origin[calibration])]
    weights = None if task.settings.weights is None else weights_by_position(task, data, rows, origin)
    null_ids = partial(_ids, data.null_ids, origin)
    return Source(data, Problem(task, calibration, test, rows, weights, null_ids=null_ids), origin)


def _ids(null_ids: Any, origin: Array, places: Array) -> Any:
    return null_ids[origin[places]]


@contextlib.contextmanager
def naming_rows(source: Source | None) -> Iterator[None]:
    """If a score is NaN, say which of the user's rows it is for."""
    try:
        yield
    except NanScores as error:
        if error.batch != ANONYMOUS or source is None:
            raise
        raise InputError(
            f"{error.source} gave NaN scores for {source.data.locate_units(source.origin[error.rows])}. Duplicate rows "
            "or constant columns are the usual cause: use a learner that copes with them."
        ) from None


def calibrate_a_score(task: Task, plan: Plan, data: Data, seed: int) -> Calibrated:
    """Call the plan's calibrator, which calls the builder."""
    if not task.n_test:
        nothing = SharedScores(np.zeros(0), np.zeros(0))
        return Calibrated(scores=nothing, n_calibration=plan.n_calibration, seed=(seed, 0))
    source = anonymous_problem(task, data, seed)
    problem, estimate = source.problem, task.builder.null_proportion
    has_parts_that_share_fits = len(all_builders(task.builder)) > 1
    with naming_rows(source), setting(reuse.store, {} if has_parts_that_share_fits else None):
        scores = problem.scores(catalogue().get("calibrator", plan.calibrator))
        shares = estimate.estimate(problem, scores) if estimate else None
    # The rows are anonymous up to this line, and in the user's order after it.
    calibrated = _in_users_order(plan, source, scores, shares)
    if data.auxiliary:
        by_name = {name: partial(_of_auxiliary_rows, problem, scores, name) for name in data.auxiliary}
        calibrated = attrs.evolve(calibrated, auxiliary=AuxiliaryScores.of(by_name))
    # With allow_invalid, the tester may have been given a method that has no such scores.
    is_labelled = task.holds_out_labelled and type(calibrated.scores) is SharedScores
    return _with_labelled_scores(calibrated, source) if is_labelled else calibrated


def _with_labelled_scores(calibrated: Calibrated, source: Source) -> Calibrated:
    """Give the calibration rows their labels back, now that they are scored."""
    scores, problem, side = calibrated.scores, source.problem, rows_of(source.problem).side
    assert isinstance(scores, SharedScores)
    if len(scores.calibration) != len(problem.calibration):
        raise PluginError('A calibrator that yields "labelled-scores" must score every calibration row, in order.')
    is_kept: Array | slice = slice(None)
    if (clusters := side.get(ROW_CLUSTERS)) is not None:  # The training rows may end within a cluster.
        n_training = len(clusters) - len(problem.calibration) - len(problem.test)
        is_kept = ~np.isin(clusters[problem.calibration], clusters[:n_training])
    kept = problem.calibration[is_kept]
    is_null = ~source.data.is_non_null[source.origin[kept]]
    labelled = LabelledScores(scores.calibration[is_kept], is_null, side.at(kept).for_a_tester())
    return attrs.evolve(
        calibrated,
        scores=for_ranking(labelled, scores.test),
        n_calibration=len(kept),
        labelled=labelled,
        side=calibrated.side.for_a_tester(),
        joints=(),
        rankings=None,
    )


def _of_auxiliary_rows(problem: Problem, scores: Scores, name: str) -> Array:
    """Their scores from the one fit that has scored the other rows, by its function `by` if it is `Explained`."""
    task, builder, fits = problem.task, problem.builder, fits_of(problem)
    has_one_score = type(scores) is SharedScores and len(fits) == 1 and task.counts_as(builder, "fixed", "joint")
    causes = {
        'has no one score for all rows. Declare needs="one-score", or use a fixed or joint score': not has_one_score,
        "returns no score function. Use a builder that returns one, or Explained": not all(map(scores_any_rows, fits)),
        "scores whole clusters, and the auxiliary rows have none": task.clustered,
        "reads side data or thresholds that differ by row, and the auxiliary rows have none": bool(builder.takes_side)
        or (builder.takes_thresholds and task.thresholds_vary),
    }
    for cause, applies in causes.items():
        if applies:
            raise InputError(f"The auxiliary rows {name!r} cannot be scored: {builder.label} {cause}.")
    anonymous = rows_of(problem)
    rows = anonymous.auxiliary[name].read(anonymous.frame is not None and fits[0].builder.wants_frames)
    if not rows.shape[0]:
        return np.zeros(0)
    with blamed(builder.label):  # Any one row's side data will do for the threshold that all rows share.
        found = of_other_rows(fits[0], rows, anonymous.side.at(np.zeros(rows.shape[0], int)), problem.calibration)
    if np.isnan(found).any():
        where = positions(np.flatnonzero(np.isnan(found)))
        raise InputError(f"{builder.label} gave NaN scores for the auxiliary rows {name!r}, at {where}.")
    return found


def _in_users_order(plan: Plan, source: Source, scores: Scores, shares: NullShares | None) -> Calibrated:
    problem, origin, rows = source.problem, source.origin, rows_of(source.problem)
    first_test_row = len(origin) - len(problem.test)
    places = unsorted(np.arange(len(problem.test)), origin[problem.test] - first_test_row)

    is_null = rows.labels[problem.calibration] == 0 if problem.builder.label_integrated else slice(None)
    joints = joint_scores_of(scores, is_null, places)
    # Scores that give no p-values need not follow the order of the calibration rows, and so name none of them.
    names_nulls = not (plan.guarantee and plan.figures.why_no_p_values)
    nulls = origin[problem.calibration]
    rankings = rankings_of(scores, is_null, nulls, problem.groups, places) if names_nulls else None

    are_pairs = gives_pairs(catalogue().get("calibrator", plan.calibrator), problem.builder)
    stays_anonymous = False
    if are_pairs is None:
        are_pairs, stays_anonymous = _order_as_released(plan, problem, scores, shares)
    if not stays_anonymous:
        scores = users_order.scores_in_users_order(scores, places, are_pairs=are_pairs)
        shares = shares and users_order.shares_in_users_order(shares, places)
        moves_all_nulls = are_pairs and len(problem.calibration) == len(places)
        calibration = problem.calibration[places] if moves_all_nulls else problem.calibration
        problem = attrs.evolve(problem, calibration=calibration, test=problem.test[places])
    return Calibrated(
        scores=scores,
        n_calibration=len(problem.calibration),
        seed=(rows.seed, rows.digest),
        shares=shares,
        weights=problem.weights,
        groups=problem.groups,
        side=rows.side_by_position.at(problem.test),
        anonymous_places=slice(None) if stays_anonymous else places,
        joints=joints,
        rankings=rankings,
        notes=problem.notes,
        source=source,
        order=places if stays_anonymous else slice(None),
    )


def _order_as_released(plan: Plan, problem: Problem, scores: Scores, shares: NullShares | None) -> tuple[bool, bool]:
    """For a calibrator with no `validity`: whether to move its scores as pairs, and whether not to move them at all.

    Version 0.2 promised both, and a tester that relies on either would silently match the wrong rows without it. Such a
    calibrator's own kind of evidence may be laid out in any way, so that only `Evidence.order` can undo it.
    """
    has_other_arrays = bool(problem.weights or problem.groups or shares)
    is_whole = isinstance(scores, SharedScores) and len(scores.test) == len(problem.test)
    if is_whole and users_order.has_a_score_for_each_test_row(scores) and not has_other_arrays:
        return True, False
    kind = catalogue().get("evidence kind", tester_of(problem.task, plan).needs)
    is_its_own_kind = not (kind.name in kinds.NAMES or kind.follows_from or kind.from_p_values)
    return False, is_its_own_kind
