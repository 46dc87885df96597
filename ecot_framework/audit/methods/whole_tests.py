"""A whole method as a function from rows to its result.

The rows of a test are a dict of the arguments of `conformal_test`. In place of `weights` it has their `power`: a row's
weight is its first column to that power.
"""

import functools
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.api import steps
from ecot_framework.api.reading import read
from ecot_framework.api.result import Result
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.judging.faults import Declined, blame
from ecot_framework.audit.judging.reproduction import QUIETLY
from ecot_framework.audit.judging.search import Claim
from ecot_framework.audit.judging.watchdog import tick
from ecot_framework.audit.methods.probes import Probe
from ecot_framework.data.auxiliary import AUXILIARY
from ecot_framework.data.inputs import Data
from ecot_framework.data.order.anonymous import seed_from
from ecot_framework.errors import EcotError, NoSideData, counted
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_data
from ecot_framework.planning.support import validity_of
from ecot_framework.planning.task import Task
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder


def _to_a_power(power: int, rows: Array) -> Array:
    return np.asarray(rows[:, 0] ** power)


@attrs.define(eq=False, slots=False)
class WholeTest:
    """A method whose plans are kept.

    Attributes:
        probe: The method.
        head: The lines that register the plugin under audit.
        fix: What to do if its error rate is too high.
        calibrator: The name of the calibrator under audit. A plan with any other is declined.
        may_decline: Whether an error leaves the rows unchecked, and is no failure.
    """

    probe: Probe
    head: str
    fix: str
    calibrator: str
    may_decline: bool = False
    _plans: dict[tuple[Any, ...], tuple[Task, Plan]] = attrs.field(factory=dict, init=False)

    def with_options(self, options: dict[str, Any], in_code: str | None = None, definition: str = "") -> "WholeTest":
        """The same with further options. See `Probe.with_options`."""
        head = "\n\n".join(filter(None, [self.head, definition]))
        return attrs.evolve(self, probe=self.probe.with_options(options, in_code), head=head)

    def _read(self, given: Given) -> Data:
        beside = {name: given.get(name) or None for name in ("groups", "clusters", "side")}
        return read(self.probe.builder, given["test"], given["null"], given.get("non_null"), **beside)

    def _new_plan(self, task: Task, power: int | None) -> tuple[Task, Plan]:
        task = resolve_task(task, weights=None if power is None else functools.partial(_to_a_power, power))
        if not isinstance(task.builder, ScoreBuilder):
            raise Declined("the method combines the results of others")
        # The calibrator's own reason is shorter than the planner's.
        if objection := validity_of(catalogue().get("calibrator", self.calibrator), task.builder).refuses(task):
            raise Declined(objection)
        plan = make_plan(task)
        if plan.calibrator != self.calibrator:
            raise Declined("the planner takes another calibrator there")
        if plan.refusal:
            raise Declined("it needs too many fits")
        return task, plan

    def _planned(self, alpha: Fraction, data: Data, power: int | None) -> tuple[Task, Plan]:
        task = task_for_data(self.probe.builder, data, alpha)
        key = alpha, power, task.n_null, task.n_non_null, task.n_test, task.largest_group, task.clustered, *task.side
        if key not in self._plans:
            try:
                self._plans[key] = self._new_plan(task, power)
            except NoSideData:
                raise
            except EcotError as error:
                raise Declined(str(error)) from None
        return self._plans[key]

    def plan(self, alpha: Fraction, given: Given) -> Plan:
        """Its plan for such rows. It raises `Declined` if there is none."""
        return self._planned(alpha, self._read(given), given.get("power"))[1]

    def takes(self, alpha: Fraction, given: Given) -> bool:
        """Whether it has a plan for such rows."""
        try:
            self.plan(alpha, given)
        except Declined:
            return False
        return True

    def result(self, alpha: Fraction, given: Given, seed: int) -> Result:
        """Its result. With clusters, that has an entry for each cluster."""
        tick()
        data = self._read(given)
        task, plan = self._planned(alpha, data, given.get("power"))
        try:
            return steps.run(task, plan, data, seed_from(seed))
        except EcotError as error:
            if isinstance(error, NoSideData) and error.kind == AUXILIARY:
                raise Declined("the method needs auxiliary rows") from None
            example = f"{counted(task.n_null, 'null')} and {counted(task.n_test, 'test row')} at alpha = {alpha}"
            example += f". The score is {self.probe.words}"
            raise blame(error, 0 if self.may_decline else task.n_null, example) from error.__cause__

    def loss(self, alpha: Fraction, given: Given, truth: Array, rng: Any = None, row: int | None = None) -> float:
        """The loss of one run."""
        return self.result(alpha, given, int(rng.integers(2**32))).loss(truth, 1.0 * truth)

    def claim(self, alpha: Fraction, given: Given, row: int | None = None) -> Claim:
        """What its plan promises."""
        return Claim.of_a_plan(self.plan(alpha, given), alpha, self.fix)

    def code(self, alpha: Fraction, given: Given) -> str:
        """Lines that define `result_of(seed, **rows)` for rows of this form."""
        power, weights = (", power", ", weights=lambda x: x[:, 0] ** power") if "power" in given else ("", "")
        of_clusters = ".of_clusters" if given.get("clusters") else ""
        return f"""{self.head}
{QUIETLY}

{self.probe.code}

def result_of(seed{power}, **rows):
    return ecot.conformal_test(**rows, method=method, alpha={alpha!r}, rng=seed{weights}){of_clusters}"""

    def loss_code(self, alpha: Fraction, given: Given, row: int | None = None) -> str:
        """Lines that define `loss(truth, seed, **rows)`."""
        loss = "def loss(truth, seed, **rows):\n    return result_of(seed, **rows).loss(truth, 1.0 * truth)"
        return f"{self.code(alpha, given)}\n\n{loss}"


class BoundsOfOneRun(WholeTest):
    """A method whose loss is that `non_null_count`, at a confidence of 1 - alpha, counts too many non-nulls."""

    def takes(self, alpha: Fraction, given: Given) -> bool:
        """Whether it has a plan for such rows, and gives a bound there."""
        return super().takes(alpha, given) and not self.result(alpha, given, 0).why_no_bound

    def loss(self, alpha: Fraction, given: Given, truth: Array, rng: Any = None, row: int | None = None) -> float:
        """See `WholeTest`."""
        result = self.result(alpha, given, int(rng.integers(2**32)))
        return float(result.non_null_count(confidence=float(1 - alpha)) > truth.sum())

    def claim(self, alpha: Fraction, given: Given, row: int | None = None) -> Claim:
        """See `WholeTest`."""
        quantity = "The chance that non_null_count, at a confidence of 1 - alpha, is too high"
        return Claim(quantity=quantity, alpha=alpha, bound=float(alpha), fix=self.fix)

    def loss_code(self, alpha: Fraction, given: Given, row: int | None = None) -> str:
        """See `WholeTest`."""
        count = f"result_of(seed, **rows).non_null_count(confidence={float(1 - alpha)})"
        return f"{self.code(alpha, given)}\n\ndef loss(truth, seed, **rows):\n    return {count} > truth.sum()"
