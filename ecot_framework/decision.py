"""From scores to a result: the step that can be repeated at another level."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.arrays import Array
from ecot_framework.data.anonymous import Stream
from ecot_framework.errors import PluginError, warn
from ecot_framework.fitting import blamed
from ecot_framework.levels import exact, fewest_rejections
from ecot_framework.plan import Plan
from ecot_framework.records import Tester
from ecot_framework.result import Result
from ecot_framework.scores.evidence import Shares, weigh
from ecot_framework.scores.measures import Scores, Weights


@attrs.frozen(eq=False, kw_only=True)
class Decision:
    """All that is left to do once the models are fitted. `back` puts the test rows in the user's order.

    The tester's random numbers follow from the seed and the `digest` of the pool. From the seed alone, a user who
    keeps one seed would prune with one number for ever, and the FDR is only held on average over that number.
    """

    plan: Plan
    scores: Scores
    tester: Tester
    seed: int
    digest: int = 0
    shares: Shares | None = None
    weights: Weights | None = None
    back: Array | slice = slice(None)
    repeatable: bool = True
    fields: Mapping[str, Any] = attrs.field(factory=dict)

    def __call__(self, alpha: float) -> Result:
        level, m = exact(alpha), self.plan.n_test
        plan = attrs.evolve(self.plan, alpha=float(alpha))
        again = self if self.repeatable and self.scores.reusable else None
        if not m:
            return Result(rejected=np.zeros(0, bool), p_values=np.zeros(0), plan=plan, again=again, **self.fields)
        conditional = self.tester.needs == "conditional"
        with blamed(f"The calibrator {plan.calibrator}"):
            evidence, answer = weigh(self.scores, level, self.shares or Shares(), self.weights, conditional=conditional)
        with blamed(f"The tester {self.tester.name}"):
            rejected = np.asarray(self.tester.run(evidence, Stream.PRUNING.of(self.seed, 1, self.digest), plan.pruning))
        if answer.tail.shape != (m,):
            raise PluginError(f"The calibrator {plan.calibrator} gave {len(answer.tail)} p-values for {m} test rows.")
        if rejected.shape != (m,) or rejected.dtype != bool:
            raise PluginError(f"The tester {self.tester.name} must return one boolean for each test row.")
        if fewest_rejections(plan.n_calibration, m, level) > m and not rejected.any():
            warn(plan.resolution)
        fields = dict(self.fields)
        fields["details"] = details = dict(fields.get("details", {}))
        choices, candidates = answer.selected, answer.candidates
        if (winner := details.pop("selected", None)) is not None and choices is None:
            choices, candidates = np.zeros(m, int), (winner,)
        return Result(
            rejected=rejected[self.back],
            p_values=evidence.p_values[self.back],
            plan=plan,
            null_proportion=evidence.null_proportion[self.back] if self.shares else None,
            choices=None if choices is None else choices[self.back],
            candidates=candidates,
            again=again,
            **fields,
        )
