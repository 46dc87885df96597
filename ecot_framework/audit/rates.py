"""Judge the losses of simulated runs against the bound that their plan promises."""

from collections.abc import Callable, Sequence

import numpy as np

from ecot_framework.audit.findings import Finding
from ecot_framework.audit.statistics import highest_plausible_mean, loss_exceeds, over
from ecot_framework.planning.plan import Plan


def judge(losses: Sequence[float], plan: Plan, example: Callable[[int], str], fix: str, tests: int = 1) -> Finding:
    """The finding on an error rate.

    Args:
        losses: The loss of each draw.
        plan: The plan that they followed.
        example: Takes the number of a draw, and describes it as a counterexample.
        fix: What to do if the check fails.
        tests: The number of simulations that share the chance of a false alarm.
    """
    if not losses:
        return Finding("failed", "No draw could be simulated.", "every draw", "Raise replicates, or give more rows.")
    worst = example(int(np.argmax(losses)))
    if not np.isfinite(losses).all():
        message = f"The loss of {plan.error_rate} is not a finite number."
        return Finding("failed", message, worst, "Return a number for every run, even one with no finding.")
    bound = plan.alpha if plan.bound is None else plan.bound
    against = "" if bound == plan.alpha else f", against a bound of {bound:g}"
    measured = f"{np.mean(losses):.3f} at alpha={plan.alpha:g}{against} {over(len(losses))}"
    if plan.flaw:
        return Finding("failed", f"It has no guarantee, as {plan.flaw}. Measured: {measured}", worst, fix)
    if loss_exceeds(losses, bound, tests):
        if plan.bound is None:
            fix = "Its assumption gives the bound only in words, so alpha was tested. Set the assumption's factor."
        return Finding("failed", measured, worst, fix)
    highest = highest_plausible_mean(losses)
    if highest <= bound:
        return Finding("passed", f"{measured}. With 99% confidence no excess was missed.")
    missed = f"It could have missed an excess of up to {highest - bound:.2g}, which is a rate of {highest:.2g}"
    return Finding("passed", f"{measured}. {missed}.")
