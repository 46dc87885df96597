"""The checks of a procedure: what it makes of valid evidence must be valid too."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ecot_framework.api.from_scores import from_scores
from ecot_framework.api.procedures import CombinedEvidence, combine
from ecot_framework.audit import scores
from ecot_framework.audit.findings import PASSED, Check, Finding
from ecot_framework.audit.problems import SmallProblems, shown
from ecot_framework.audit.statistics import at_the_worst_row, exceeds, mean_exceeds_one, over
from ecot_framework.errors import EcotError
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.support import E_VALUES_BY_ROW
from ecot_framework.registry.plugins import catalogue

# A high level and some clear non-nulls put the thresholds deep among the nulls, where e-values vary little.
_ALPHA, _N, _M, _NON_NULL = 0.8, 199, 100, 10
_DRAWS = 400
_IS_NULL = np.arange(_M) >= _NON_NULL
_FIX = (
    "A mean of e-values, with weights that are fixed beforehand and sum to 1, is an e-value. A maximum, a product or a "
    "multiple is not."
)


def _on_simulated_runs(problems: SmallProblems, agreement: float) -> Iterator[CombinedEvidence]:
    """The function's output when each run is replaced by a score of noise that correlates so much with the others."""
    procedure = problems.task(problems.sizes).builder
    yields = catalogue().get("evidence kind", procedure.yields)
    for number in range(max(_DRAWS, problems.replicates or 0)):
        rng = np.random.default_rng([problems.seed, number])
        noise = rng.normal(size=(len(procedure.parts) + 1, _N + _M))
        table = math.sqrt(agreement) * noise[0] + math.sqrt(1 - agreement) * noise[1:]
        table[:, :_NON_NULL] += 9
        inner = _ALPHA * float(procedure.level)
        drawn = problems.side.draw({"test": _M}, [problems.seed, number])
        side = {name: values for name, values in drawn.items() if values}
        results = [from_scores(row[:_M], row[_M:], alpha=inner, rng=0, side=side) for row in table]
        yield combine(procedure, results, yields, _ALPHA, number)


def _with_simulated_runs(agreement: float, problems: SmallProblems) -> Finding:
    try:
        draws = problems.side.supplying(lambda: list(_on_simulated_runs(problems, agreement)))
    except EcotError as error:
        return Finding("skipped", f"it cannot combine simulated results ({error})")
    example = f"runs whose scores have the correlation {agreement:g}, on {_N} nulls and {_M} test rows"
    if draws[0].e_values is None:
        for cut in (0.05, 0.25):
            shares = [float(np.mean(draw.p_values[_IS_NULL] <= cut)) for draw in draws]
            _, of_one_row = at_the_worst_row([draw.p_values[_IS_NULL] <= cut for draw in draws])
            if exceeds(of_one_row, cut, 4) and not exceeds(shares, cut, 4):
                message = (
                    f"One null row's p-value is at most {cut} in {np.mean(of_one_row):.0%} {over(len(of_one_row))}."
                )
                return Finding("failed", message, example, "Each row's p-value must be valid by itself.")
            if exceeds(shares, cut, 4):
                message = f"{np.mean(shares):.0%} of the null p-values are at most {cut} {over(len(draws))}."
                return Finding("failed", message, example, "The smallest of k p-values must be multiplied by k.")
        return Finding("passed", over(len(draws)))
    e_values = [draw.e_values for draw in draws if draw.e_values is not None]
    in_sum = _null_mean([(values, _IS_NULL) for values in e_values], example)
    _, of_one_row = at_the_worst_row([values[_IS_NULL] for values in e_values])
    if in_sum.status == "passed" and draws[0].yields.name == E_VALUES_BY_ROW and mean_exceeds_one(of_one_row):
        message = f"One null row's e-value has a mean of {np.mean(of_one_row):.2f} {over(len(of_one_row))}."
        return Finding("failed", message, example, 'If only their sum is bounded, declare yields="e-values".')
    return in_sum


def _null_mean(draws: Sequence[tuple[Array, Array]], example: str) -> Finding:
    """e-BH needs the null rows' e-values to sum to at most the number of test rows, on average."""
    sums = [float(e_values[is_null].sum() / len(e_values)) for e_values, is_null in draws]
    message = f"the null e-values sum to {np.mean(sums):.2f} a test row, and may sum to 1 {over(len(sums))}"
    return Finding("failed", message, example, _FIX) if mean_exceeds_one(sums) else Finding("passed", message)


def _runs(problems: SmallProblems) -> Finding:
    draw = problems.draw(0)
    first, second = problems.run(draw), problems.run(draw)
    if not np.array_equal(first.p_values, second.p_values):
        return Finding("failed", "One seed gave two answers.", shown(draw), "Draw only from its rng.")
    return PASSED


def _with_its_own_runs(problems: SmallProblems) -> Finding:
    runs = scores.simulated(problems)
    draws = [(result.e_values, ~draw.truth) for draw, result in runs if result.e_values is not None]
    return _null_mean(draws, shown(runs[0][0])) if draws else Finding("skipped", "it has no e-values")


def _guarded(check: Callable[[SmallProblems], Finding], problems: SmallProblems) -> Finding:
    try:
        return check(problems)
    except EcotError as error:
        return Finding("failed", str(error), shown(problems.draw(0)), "Mend what the message names.")


def checks(problems: SmallProblems) -> Iterator[tuple[str, Check]]:
    """Its own runs may be slow and much alike, which hides a mistake. So simulated runs stand in for them too."""
    named: dict[str, Callable[[SmallProblems], Finding]] = {
        "well-formed and reproducible": _runs,
        "null evidence from runs that disagree": partial(_with_simulated_runs, 0.0),
        "null evidence from runs that agree": partial(_with_simulated_runs, 1.0),
        "null mean with its own runs": _with_its_own_runs,
        **scores.checks_of_the_rate(problems),
    }
    for name, check in named.items():
        yield name, partial(_guarded, check, problems)
