"""Fit the scores of a test and keep them, so that evidence can be had at any level without another fit."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.calibration.evidence import Evidence, NullShares, evidence_from
from ecot_framework.calibration.joint_score import JointScore, Rankings, common_scores, joint_score_of
from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.calibration.posing import pose
from ecot_framework.calibration.ranks import Groups, Scores, Weights
from ecot_framework.data.inputs import Data
from ecot_framework.errors import InputError, NanScores, PluginError, blamed
from ecot_framework.moved import fill_defaults
from ecot_framework.numerics import reuse
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.compute import setting
from ecot_framework.numerics.levels import exact
from ecot_framework.planning.planner import Steps
from ecot_framework.registry.entries import EvidenceKind
from ecot_framework.scoring.builder import all_builders, uses_alpha
from ecot_framework.scoring.fitting import ANONYMOUS


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Calibrated:
    """The scores of a test, with all that ranking them needs.

    Attributes:
        shares: The estimate of the share of nulls, if there is one.
        back: The order that puts the test rows as the user had them.
        digest: A hash of the pool as a set.
        reusable: Whether evidence at another level would be that of a new run.
        is_null: Which calibration rows are nulls. All are, unless the score is label-integrated.
        details: What the builder has reported.
        rows: Each calibration row's position among the labelled rows as passed. A slice stands for all.
    """

    scores: Scores
    shares: NullShares | None = None
    weights: Weights | None = None
    groups: Groups | None = None
    back: Array | slice = slice(None)
    is_null: Array | slice = slice(None)
    digest: int = 0
    reusable: bool = True
    details: Mapping[str, Any] = attrs.field(factory=dict)
    rows: Array | slice | None = None
    __setstate__ = fill_defaults

    @property
    def rankings(self) -> Rankings | None:
        """Its scores that rank all rows together, if it has any and knows which of the user's nulls calibrate."""
        pairs = common_scores(self.scores)
        if not pairs or self.rows is None:
            return None
        rows = np.arange(len(pairs[0][0])) if isinstance(self.rows, slice) else self.rows
        groups = self.groups and Groups(self.groups.calibration[self.is_null], self.groups.test)
        return Rankings(tuple((nulls[self.is_null], tests) for nulls, tests in pairs), rows[self.is_null], groups)

    @property
    def joint(self) -> JointScore | None:
        """The one score that ranks all rows, if there is one."""
        return joint_score_of(self.scores, self.is_null, self.back)

    def evidence(self, calibrator: str, alpha: float | Fraction, kind: EvidenceKind, n_test: int) -> Evidence:
        """The evidence of a kind, at a level."""
        with blamed(f"The calibrator {calibrator}"):
            evidence = evidence_from(
                self.scores, exact(alpha), self.shares or NullShares(), self.weights, kind, self.groups
            )
        if (found := evidence.ranks.tail).shape != (n_test,):
            raise PluginError(f"The calibrator {calibrator} gave {len(found)} p-values for {n_test} test rows.")
        if n_test and (self.weights or self.groups) and isinstance(evidence.ranks.total, int):
            ignored = "weights" if self.weights else "groups"
            raise InputError(
                f"The calibrator {calibrator} does not combine with {ignored}: its scores rank the rows without them. "
                f"Use another calibrator, or test without {ignored}."
            )
        return evidence


def _located(error: NanScores, data: Data, origin: Array) -> InputError:
    return InputError(
        f"{error.source} gave NaN scores for {data.locate(origin[error.rows])}. Duplicate rows or constant columns "
        "are the usual cause: use a learner that copes with them."
    )


def calibrate(steps: Steps, data: Data, seed: int) -> Calibrated:
    """Show the builder its view of the rows, as often as the calibrator needs."""
    if not steps.task.n_test:
        return Calibrated(scores=SharedScores(np.zeros(0), np.zeros(0)))
    builder, posed = steps.task.builder, pose(steps.task, data, seed, steps.weights)
    problem, share = posed.problem, builder.null_proportion
    try:
        with setting(reuse.store, {} if len(all_builders(builder)) > 1 else None):
            scores = problem.scores(steps.calibrator)
            shares = share.estimate(problem, scores) if share else None
    except NanScores as error:
        raise (_located(error, data, posed.origin) if error.batch == ANONYMOUS else error) from None
    return Calibrated(
        scores=scores if scores.reusable else _Located(scores, data, posed.origin),
        shares=shares,
        weights=problem.weights,
        groups=problem.groups,
        back=posed.back,
        is_null=posed.rows.labels[problem.calibration] == 0 if builder.label_integrated else slice(None),
        digest=posed.rows.digest,
        reusable=scores.reusable and not uses_alpha(builder),
        details=problem.notes,
        rows=posed.origin[problem.calibration],
    )


@attrs.frozen(eq=False)
class _Located:
    """Scores that are fitted while they are ranked, so that a NaN among them still names the user's rows."""

    scores: Scores
    data: Data
    origin: Array
    reusable = False

    def __getattr__(self, name: str) -> Any:
        if name not in ("bag", "swapped", "candidates"):
            raise AttributeError(name)
        return getattr(self.scores, name)

    def answer(self, question: Any) -> Any:
        try:
            return self.scores.answer(question)
        except NanScores as error:
            raise (_located(error, self.data, self.origin) if error.batch == ANONYMOUS else error) from None
