"""From calibrated scores to a `Result`. This step can be repeated at another level."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.result import Result
from ecot_framework.calibration.calibrated import Calibrated
from ecot_framework.calibration.evidence import Evidence
from ecot_framework.calibration.weights import effective_size
from ecot_framework.decision.deciding import decide
from ecot_framework.errors import warn
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import exact, fewest_rejections
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import Steps
from ecot_framework.registry.entries import EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue


@attrs.frozen(eq=False, slots=False)
class Finisher:
    """All that is left of a test once its models are fitted. `labels` are the result's `columns` and `index`."""

    plan: Plan
    calibrated: Calibrated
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
    def of(cls, steps: Steps, calibrated: Calibrated, seed: int, **labels: Any) -> "Finisher":
        """The finisher of a planned test."""
        return cls(steps.plan, calibrated, steps.kind, steps.tester, seed, labels)

    def __call__(self, alpha: float) -> Result:
        """The result at a level."""
        evidence = self.calibrated.evidence(self.plan.calibrator, alpha, self.kind, self.plan.n_test)
        return self.result(evidence, decide(evidence, self.tester, self.plan, self.seed, self.calibrated.digest))

    def result(self, evidence: Evidence, rejected: Array) -> Result:
        """The findings, with the test rows in the user's order."""
        plan = self.plan if evidence.alpha == self.plan.alpha else attrs.evolve(self.plan, alpha=evidence.alpha)
        calibrated, back, m = self.calibrated, self.calibrated.back, plan.n_test
        weights = calibrated.weights
        size = None if weights is None else effective_size(weights.calibration, plan.alpha)
        if m and fewest_rejections(plan.n_calibration, m, exact(plan.alpha)) > m and not rejected.any():
            warn(plan.resolution)
        details = dict(calibrated.details)
        choices, candidates = evidence.ranks.selected, evidence.ranks.candidates
        if (winner := details.pop("selected", None)) is not None and choices is None:
            choices, candidates = np.zeros(m, int), (winner,)
        return Result(
            rejected=rejected[back],
            p_values=evidence.p_values[back],
            plan=plan,
            null_proportion=evidence.null_proportion[back] if calibrated.shares else None,
            effective_sample_size=size,
            details=details,
            choices=None if choices is None else choices[back],
            candidates=candidates,
            again=self if calibrated.reusable else None,
            **self.labels,
        )
