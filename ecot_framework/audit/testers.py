"""The checks of a tester, on evidence that has just the property that it says it needs."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import attrs
import numpy as np

from ecot_framework.api.figures import figures_of
from ecot_framework.api.from_scores import GIVEN_SCORES
from ecot_framework.api.result import Result
from ecot_framework.audit.findings import PASSED, Check, Finding
from ecot_framework.audit.rates import judge
from ecot_framework.audit.side import AuditSide
from ecot_framework.audit.statistics import at_the_worst_row
from ecot_framework.calibration.evidence import Evidence, evidence_from
from ecot_framework.calibration.ranks import Scores
from ecot_framework.data.side_data.side import SideData
from ecot_framework.data.side_data.values import encode_column
from ecot_framework.decision.deciding import decide
from ecot_framework.errors import EcotError, blamed
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning import rates
from ecot_framework.planning.plan import Guarantee, Plan
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_sizes
from ecot_framework.registry.entries import ErrorRate, EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue

_ALPHA = Fraction(1, 5)
_DRAWS = 1000
_FOR_EACH_ROW = "This rate is a promise for each null row, so no row may get more than the level at the cost of others."

Scenario = Callable[[np.random.Generator], tuple[Scores, Array]]


def _scenarios(kind: EvidenceKind, seen: frozenset[str] = frozenset()) -> dict[str, Scenario]:
    """A kind's own simulations, and those of every kind that it follows from, directly or not."""
    scenarios: dict[str, Scenario] = {}
    for name in kind.follows_from:
        if name not in seen:
            scenarios |= _scenarios(catalogue().get("evidence kind", name), seen | {kind.name})
    if kind.from_p_values:
        for other in catalogue().all("evidence kind"):
            scenarios |= other.scenarios if other.from_p_values else {}
    return scenarios | dict(kind.scenarios)


@attrs.frozen(eq=False)
class _Trial:
    """A tester with the options of one error rate, the kind of evidence that it needs, and the seed of its audit."""

    tester: Tester
    rate: ErrorRate
    kind: EvidenceKind
    seed: int
    side: AuditSide

    def evidence(self, scenario: Scenario, number: int) -> tuple[Evidence, Array]:
        """One draw of a scenario, with the mask of its non-null rows."""
        with blamed(f"A scenario of the evidence {self.kind.name}"):
            scores, truth = scenario(np.random.default_rng([self.seed, number]))
            evidence = evidence_from(scores, _ALPHA, self.kind)
        return attrs.evolve(evidence, side=self._side_data(len(truth), number)), np.asarray(truth, bool)

    def _side_data(self, n_test: int, number: int) -> SideData:
        drawn = self.side.draw({"test": n_test}, [self.seed, number])
        return SideData({name: encode_column(name, values, {"test": n_test}) for name, values in drawn.items()})

    def plan(self, evidence: Evidence) -> Plan:
        """A plan for such evidence. No calibrator need yield it, so the scenario is taken at its word."""
        task = task_for_sizes(GIVEN_SCORES, (evidence.n_calibration, 0, len(evidence.p_values)), _ALPHA)
        plan = make_plan(resolve_task(task, tester=self.tester, error_rate=self.rate, allow_invalid=True))
        return attrs.evolve(plan, guarantee=Guarantee.FINITE_SAMPLE, flaw=None)

    def result(self, evidence: Evidence, plan: Plan, number: int) -> Result:
        """What the tester makes of one draw."""
        plan = attrs.evolve(plan, n_test=len(evidence.p_values))
        seed, side = (self.seed, number), self._side_data(plan.n_test, number)
        rejected = decide(plan, self.tester, evidence, seed)
        figures = figures_of(plan, self.tester, evidence, rejected, {}, keep=True)
        return Result(rejected=rejected, plan=plan, error_rate=self.rate, seed=seed, side=side, **figures)


def _example(evidence: Evidence) -> str:
    p_values = evidence.p_values.round(3).tolist()
    shown = f"{p_values}" if len(p_values) <= 12 else f"{p_values[:12]} and {len(p_values) - 12} more"
    return f"the p-values {shown} at alpha={evidence.alpha}"


def _well_formed(trial: _Trial, scenario: Scenario) -> Finding:
    def output(number: int) -> tuple[Evidence, Array]:
        evidence, _ = trial.evidence(scenario, number)
        with blamed(f"The tester {trial.tester.name}"):
            rng = np.random.default_rng(number)
            return evidence, np.asarray(trial.tester.run(evidence, rng, "homogeneous", **trial.tester.options))

    for number in range(30):
        (evidence, first), (_, second) = output(number), output(number)
        if first.shape != evidence.p_values.shape or first.dtype != bool:
            message = f"It returned {first.dtype} values of shape {first.shape} for {len(evidence.p_values)} rows."
            return Finding("failed", message, _example(evidence), "Return a boolean mask, and not row numbers.")
        if not np.array_equal(first, second):
            return Finding("failed", "One seed gave two answers.", _example(evidence), "Draw only from its rng.")
    return PASSED


def _holds_its_rate(trial: _Trial, scenario: Scenario, replicates: int) -> Finding:
    plan = trial.plan(trial.evidence(scenario, 0)[0])

    def outcome(number: int) -> tuple[float, Array]:
        evidence, truth = trial.evidence(scenario, number)
        result = trial.result(evidence, plan, number)
        return result.loss(truth), result.rejected & ~truth

    def example(number: int) -> str:
        evidence, truth = trial.evidence(scenario, number)
        false_findings = np.flatnonzero(trial.result(evidence, plan, number).rejected & ~truth)
        return f"it rejects the null rows {false_findings[:12].tolist()} from {_example(evidence)}"

    fix = "Allow for the number of tests, or declare in `controls` the error rate that it does control."
    if trial.kind.sizes:
        fix += ' With needs="conditional", reject only within evidence.initial, and prune.'
    losses, is_false = zip(*map(outcome, range(replicates)), strict=True)
    if not trial.rate.is_for_each_row:
        return judge(losses, plan, example, fix)
    row, of_that_row = at_the_worst_row(is_false)
    at_that_row = judge(
        of_that_row, plan, lambda number: f"at row {row}: {example(replicates // 2 + number)}", _FOR_EACH_ROW, tests=2
    )
    return at_that_row if at_that_row.status == "failed" else judge(losses, plan, example, fix, tests=2)


def _guarded(check: Check, side: AuditSide) -> Finding:
    try:
        return side.supplying(check)
    except EcotError as error:
        return Finding("failed", str(error), "a simulation of its kind of evidence", "Mend what the message names.")


def _rates(tester: Tester) -> list[ErrorRate]:
    """The rate that it controls. If that needs options which the tester leaves open, one for each example of them."""
    rate = rates.rate_controlled_by(tester)
    if not rate.missing_options:
        return [rate]
    with_examples = (rates.error_rate(rate, **{**example, **rate.options}) for example in rate.examples)
    return [example for example in with_examples if not example.missing_options]


def _cannot_be_checked(message: str, fix: str) -> Iterator[tuple[str, Check]]:
    yield "holds its error rate", lambda: Finding("failed", f"Nothing was checked: {message}.", "", fix)


def checks(tester: Tester, replicates: int | None, seed: int, side: AuditSide) -> Iterator[tuple[str, Check]]:
    """Its form, then its error rate in each scenario that its need allows."""
    kind = catalogue().get("evidence kind", tester.needs)
    scenarios, its_rates = _scenarios(kind), _rates(tester)
    if not scenarios:
        fix = (
            f"Give the EvidenceKind {kind.name!r} scenarios={{title: function}}, where each function takes a generator "
            "and returns scores of that kind with the mask of the non-null test rows. Or name in follows_from a kind "
            "that has some."
        )
        yield from _cannot_be_checked(f"the evidence {kind.name!r} has no scenarios to simulate", fix)
        return
    if not its_rates:
        fix = "Check ecot.tester(name, option=value), or give the ErrorRate examples of its options."
        yield from _cannot_be_checked("its error rate needs options that have no values", fix)
    for number, rate in enumerate(its_rates):
        objection = rates.why_not_controlled(tester, rate)
        if objection:
            yield from _cannot_be_checked(objection, "Give `run` that parameter, or set the option in `controls`.")
            return
        trial = _Trial(rates.for_rate(tester, rate), rate, kind, seed, side)
        if number == 0:
            check = partial(_well_formed, trial, next(iter(scenarios.values())))
            yield "a reproducible mask", partial(_guarded, check, side)
        for title, scenario in scenarios.items():
            check = partial(_holds_its_rate, trial, scenario, replicates or _DRAWS)
            yield f"holds the {rate.short_name} with {title}", partial(_guarded, check, side)
