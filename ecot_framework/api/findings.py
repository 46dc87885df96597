"""From calibrated scores to a `Result`. This step can be repeated at another level."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.result import Result
from ecot_framework.calibration.calibrated import Calibrated
from ecot_framework.calibration.evidence import Evidence, GivenEvidence
from ecot_framework.calibration.joint_score import Rankings
from ecot_framework.calibration.ranks import Groups
from ecot_framework.calibration.weights import effective_size
from ecot_framework.data.diagnostics import distances_from_centre
from ecot_framework.data.inputs import Data
from ecot_framework.decision.deciding import decide
from ecot_framework.errors import counted, listed, warn
from ecot_framework.numerics.arrays import Array, take
from ecot_framework.numerics.levels import exact, fewest_rejections, nulls_needed
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import Steps
from ecot_framework.registry.entries import EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue
from ecot_framework.report.findings import MOST_ROWS, Cells, strongest


def _own_scores(evidence: Evidence | GivenEvidence, back: Array | slice) -> Array | None:
    scores = evidence.ranks.scores if isinstance(evidence, Evidence) else evidence.e_values
    return None if scores is None else np.array(scores[back], np.float64)


def _by_distance(result: Result, data: Data) -> Rankings | None:
    """Where next to nothing is reported, a plain ranking of all nulls. A fitted score may miss their outliers."""
    n_null, _, n_test = data.sizes
    has_many_findings = result.rejected.sum() > max(5, n_test / 100)
    if has_many_findings or result.plan.grouped or not n_test or not data.null.shape[1]:
        return None
    return Rankings((distances_from_centre(data),), np.arange(n_null))


def with_context(result: Result, data: Data, warnings: Sequence[str]) -> Result:
    """The result with what its page shows: the run's warnings, and the cells of the strongest rows."""
    rows = data.tables[2] if data.tables else data.test
    if data.unembedded is not None:
        rows = take(data.unembedded, slice(sum(data.sizes[:2]), None))
    cells = Cells.of(rows, strongest(result.p_values, result.scores, MOST_ROWS))
    return attrs.evolve(result, warnings=tuple(warnings), strongest_rows=cells, by_distance=_by_distance(result, data))


def _warn_of_small_groups(groups: Groups, names: tuple[Any, ...], alpha: float) -> None:
    needed = nulls_needed(1, 1, exact(alpha))
    nulls, tested = (np.bincount(side, minlength=len(names)) for side in (groups.calibration, groups.test))
    if len(small := np.flatnonzero((tested > 0) & (nulls < needed))):
        warn(
            f"Too few nulls calibrate in the group {listed(f'{names[k]!r} ({nulls[k]})' for k in small)}. At "
            f"alpha={alpha:g} a group needs {needed} before any of its rows can be reported, and far more for good "
            f"power. This concerns {counted(int(tested[small].sum()), 'test row')}: add nulls, or merge groups."
        )


@attrs.frozen(eq=False, slots=False)
class Finisher:
    """All that is left of a test once its models are fitted. `labels` are the result's `columns` and `index`.

    `calibrated` holds the `Calibrated` scores of a method, or the `Combined` runs of a procedure.
    """

    plan: Plan
    calibrated: Any
    kind: EvidenceKind
    tester: Tester
    seed: int
    labels: Mapping[str, Any] = attrs.field(factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 kept the fields of `Calibrated` here."""
        if "calibrated" not in state:
            fields, tester = state["fields"], state["tester"]
            kept = {key: state[key] for key in ("scores", "shares", "weights", "back")}
            state = {
                **{key: state[key] for key in ("plan", "tester", "seed")},
                "calibrated": Calibrated(**kept, details=fields.get("details", {})),
                "kind": catalogue().get("evidence kind", tester.needs),
                "labels": {key: fields[key] for key in ("columns", "index") if key in fields},
            }
        self.__dict__.update(state)

    @classmethod
    def of(cls, steps: Steps, calibrated: Any, seed: int, **labels: Any) -> "Finisher":
        """The finisher of a planned test."""
        return cls(steps.plan, calibrated, steps.kind, steps.tester, seed, labels)

    def __call__(self, alpha: float | Fraction) -> Result:
        """The result at a level."""
        evidence = self._evidence(alpha)
        return self.result(evidence, decide(evidence, self.tester, self.plan, self.seed, self.calibrated.digest))

    def _evidence(self, alpha: float | Fraction) -> Any:
        return self.calibrated.evidence(self.plan.calibrator, alpha, self.kind, self.plan.n_test)

    def e_values(self, alpha: float) -> Array:
        """The e-values at a level, which are worked out only when they are asked for."""
        return np.asarray(self._evidence(alpha).e_values[self.calibrated.back])

    def result(self, evidence: Evidence | GivenEvidence, rejected: Array) -> Result:
        """The findings, with the test rows in the user's order."""
        plan = self.plan if evidence.alpha == self.plan.alpha else self.plan.at(evidence.alpha)
        calibrated, back, m = self.calibrated, self.calibrated.back, plan.n_test
        weights = calibrated.weights
        size = None if weights is None else effective_size(weights.calibration, plan.alpha)
        if m and fewest_rejections(plan.n_calibration, m, exact(plan.alpha)) > m and not rejected.any():
            warn(plan.resolution)
        groups = calibrated.groups and Groups(calibrated.groups.calibration, calibrated.groups.test[back])
        if groups:
            _warn_of_small_groups(groups, self.labels["group_names"], plan.alpha)
        details = {**calibrated.details, **evidence.notes}
        choices, candidates = None, tuple[str, ...]()
        if isinstance(evidence, Evidence):
            choices, candidates = evidence.ranks.selected, evidence.ranks.candidates
        if (winner := details.pop("selected", None)) is not None and choices is None:
            choices, candidates = np.zeros(m, int), (winner,)
        return Result(
            rejected=rejected[back],
            p_values=self._p_values(evidence)[back],
            plan=plan,
            null_proportion=evidence.null_proportion[back] if calibrated.shares else None,
            effective_sample_size=size,
            details=details,
            choices=None if choices is None else choices[back],
            candidates=candidates,
            again=self if calibrated.reusable else None,
            e_values=self._e_values_now(evidence, rejected),
            groups=groups,
            scores=_own_scores(evidence, back),
            is_bh=self._has_q_values(evidence),
            joint=calibrated.joint,
            rankings=calibrated.rankings,
            **self.labels,
        )

    def _p_values(self, evidence: Evidence | GivenEvidence) -> Array:
        """The inverse of an e-value is no p-value if only the e-values' sum is bounded."""
        merged = evidence.merged_p_values if isinstance(evidence, GivenEvidence) else None
        return evidence.p_values if merged is None or self.plan.figures.e_values == "one by one" else merged

    def _has_q_values(self, evidence: Evidence | GivenEvidence) -> bool:
        ignores_level = isinstance(evidence, Evidence) or evidence.ignores_level
        return self.tester.is_bh and ignores_level and not self.plan.figures.why_no_q_values

    def _e_values_now(self, evidence: Evidence | GivenEvidence, rejected: Array) -> Array | None:
        """The e-values, if they are at hand or could not be had later."""
        has_none = isinstance(evidence, GivenEvidence) and evidence.e_values is None
        if has_none or self.plan.figures.e_values == "from the findings":
            # These sum over the nulls to m times the FDP over alpha, which is what e-BH needs of e-values.
            each = len(rejected) / (evidence.alpha * max(1, int(rejected.sum())))
            return np.where(rejected[self.calibrated.back], each, 0.0)
        if self.kind.values == "e-values" or isinstance(evidence, GivenEvidence) or not self.calibrated.reusable:
            return np.asarray(np.asarray(evidence.e_values)[self.calibrated.back])
        return None
