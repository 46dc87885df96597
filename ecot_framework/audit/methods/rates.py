"""Judge the simulated runs of a method against the bound that their plan promises."""

import attrs
import numpy as np

from ecot_framework.audit.findings import REFUTED, Finding, cannot_be_checked, not_checked
from ecot_framework.audit.inputs.sources import DrawnRows
from ecot_framework.audit.judging import search
from ecot_framework.audit.judging.search import Claim
from ecot_framework.audit.methods.problems import Runs, SmallProblems, shown
from ecot_framework.errors import EcotError
from ecot_framework.numerics.levels import as_fraction


def raised_if_failed(simulation: Runs | EcotError) -> Runs:
    """The runs of a simulation, unless the method has raised an error in one."""
    if isinstance(simulation, EcotError):
        raise simulation
    return simulation


def judged(problems: SmallProblems, definition: str, fix: str, *, only_nulls: bool) -> Finding:
    """The finding on an error rate. The lines of `definition` put the method into the variable `method`."""
    if only_nulls and isinstance(problems.rows, DrawnRows) and problems.plan(problems.simulated_sizes).own_assumptions:
        return not_checked("to drop the non-nulls from your draws might break the tester's own assumptions")
    runs = raised_if_failed(problems.simulation_of_nulls if only_nulls else problems.simulation)
    if not runs:
        return cannot_be_checked("no draw could be simulated", "Raise replicates, or give more rows.", "every draw")
    losses, plan = [result.loss(draw.truth, draw.outcome) for draw, result in runs], runs[0][1].plan
    worst = shown(runs[int(np.argmax(losses))][0])
    if not np.isfinite(losses).all():
        cause = f"the loss of {plan.error_rate} is not a finite number"
        return cannot_be_checked(cause, "Return a number for every run, even one with no finding.", worst)
    if plan.bound is None:
        fix = "Its assumption gives the bound only in words, so alpha was tested. Set the assumption's factor."
    claim = Claim.of_a_plan(plan, as_fraction(plan.alpha), fix)
    finding = search.judged(losses, claim, problems.in_words(runs), lambda: problems.code(definition, runs))
    if not plan.flaw:
        return finding
    message = f"It has no guarantee, as {plan.flaw}. {finding.message}"
    if finding.verdict == REFUTED:
        return attrs.evolve(finding, message=message)
    return Finding("failed", message, worst, fix)
