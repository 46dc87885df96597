"""The checks of a procedure: what it makes of valid evidence must be valid too."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from ecot_framework.api.from_scores import from_scores
from ecot_framework.api.procedures import CombinedEvidence, combine
from ecot_framework.api.result import Result
from ecot_framework.audit import scores
from ecot_framework.audit.findings import PASSED, REFUTED, Check, Finding, cannot_be_checked, not_checked
from ecot_framework.audit.judging.enumeration import Enumeration, levels_in_words
from ecot_framework.audit.judging.reproduction import QUIETLY, literal, naming
from ecot_framework.audit.judging.rotation import Rotation, e_value
from ecot_framework.audit.judging.statistics import at_the_worst_row, exceeds, mean_exceeds_one, over
from ecot_framework.audit.judging.watchdog import tick
from ecot_framework.audit.methods.problems import SmallProblems, shown
from ecot_framework.errors import EcotError, NoSideData
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.support import E_VALUES_BY_ROW
from ecot_framework.registry.plugins import catalogue

# A high level and some clear non-nulls put the thresholds deep among the nulls, where e-values vary little.
_ALPHA, _N, _M, _NON_NULL = 0.8, 199, 100, 10
_DRAWS = 400
_ROTATED, _LEVELS, _BUDGET_IF_RANDOM = 60, (Fraction(1, 5), Fraction(1, 2)), 8000
_FIX_OF_P_VALUES = "The smallest of k p-values must be multiplied by k, and their mean or median by 2."
_IS_NULL = np.arange(_M) >= _NON_NULL
_FIX = (
    "A mean of e-values, with weights that are fixed beforehand and sum to 1, is an e-value. A maximum, a product or a "
    "multiple is not."
)


def _refuted(message: str, example: str, fix: str) -> Finding:
    return Finding("failed", f"Refuted. {message[0].upper()}{message[1:]}", example, fix, verdict=REFUTED)


def _on_simulated_runs(problems: SmallProblems, agreement: float) -> Iterator[CombinedEvidence]:
    """The function's output when each run is replaced by a score of noise that correlates so much with the others."""
    procedure = problems.task(problems.sizes).builder
    yields = catalogue().get("evidence kind", procedure.yields)
    for number in range(max(_DRAWS, problems.request.replicates or 0)):
        tick()
        rng = np.random.default_rng([problems.seed, number])
        noise = rng.normal(size=(len(procedure.parts) + 1, _N + _M))
        table = math.sqrt(agreement) * noise[0] + math.sqrt(1 - agreement) * noise[1:]
        table[:, :_NON_NULL] += 9
        inner = _ALPHA * float(procedure.level)
        drawn = problems.side.draw({"test": _M}, [problems.seed, number])
        side = {name: values for name, values in drawn.items() if values}
        results = [from_scores(row[:_M], row[_M:], alpha=inner, rng=0, side=side) for row in table]
        yield combine(procedure, results, yields, _ALPHA, number)


def _rankings(n_runs: int) -> Iterator[tuple[str, Array]]:
    """Ways for some runs to rank the same rows, with a line of ranks for each run."""
    ranks, runs = np.arange(1, _ROTATED + 1), np.arange(n_runs)[:, None]
    yield "rank them alike", np.tile(ranks, (n_runs, 1))
    for top in (2, 3, 4, 6, 10, 20, 30, _ROTATED):
        reversed_top = np.where((ranks <= top) & (runs % 2 == 1), top + 1 - ranks, ranks)
        yield f"rank the top {top} in opposite orders", reversed_top
        shifted = (ranks - 1 + runs * max(1, top // n_runs)) % top + 1
        yield f"each begin the top {top} at another row", np.where(ranks <= top, shifted, ranks)


def _under_rotation(problems: SmallProblems) -> Finding:
    """With one test row, a run's result follows from that row's rank. So each way to rank some rows is an exact law."""
    procedure, request = problems.task(problems.sizes).builder, problems.request
    yields = catalogue().get("evidence kind", procedure.yields)
    enumeration, is_random = Enumeration(request.rng(12), request.budget(_BUDGET_IF_RANDOM)), False
    side = {name: by_side for name, by_side in problems.side.draw({"test": 1}, [problems.seed]).items() if by_side}

    @functools.cache
    def of_a_rank(rank: int, alpha: Fraction) -> Result:
        inner = float(alpha * procedure.level)
        return from_scores([_ROTATED - 0.5 - rank], np.arange(_ROTATED - 1), alpha=inner, rng=0, side=side)

    def run(table: Array, alpha: Fraction, k: int, seed: int) -> CombinedEvidence:
        tick()
        return combine(procedure, [of_a_rank(rank, alpha) for rank in table[:, k].tolist()], yields, float(alpha), seed)

    def head(table: Array, alpha: Fraction) -> str:
        return f"""{naming(problems.builder)}
{QUIETLY}
procedure = ecot.method(plugin)
ranks = {literal(table.T)}  # Each row's rank in each run.

def run(k, seed):
    scores, null = {_ROTATED - 0.5} - ranks[k], np.arange({_ROTATED - 1})
    settings = dict(alpha={float(alpha * procedure.level)}, rng=0, side={literal(side)})
    runs = [ecot.from_scores([score], null, **settings) for score in scores]
    values = procedure.function(runs, np.random.default_rng(seed), **procedure.options)
    return SimpleNamespace({yields.values.replace("-", "_")}=values)"""

    rankings = list(_rankings(len(procedure.parts)))
    for (words, table), alpha in itertools.product(rankings, _LEVELS):
        turns = Rotation(
            words=f"{_ROTATED} null rows, each of which is the one test row in turn. The {len(table)} runs {words}",
            turns=dict.fromkeys(range(_ROTATED - 1, -1, -1), Fraction(1, _ROTATED)),
            run=partial(run, table, alpha),
            head=partial(head, table, alpha),
            n_rows=_ROTATED,
            seed=problems.seed,
        )
        try:
            figures = (
                [e_value(alpha, 1, _FIX)] if yields.values == "e-values" else [*turns.p_values(alpha, _FIX_OF_P_VALUES)]
            )
            laws = list(map(turns.law, figures))
        except NoSideData:
            raise
        except EcotError as error:
            return not_checked(f"it cannot combine results that have one test row ({error})")
        is_random = is_random or turns.is_random(figures)
        if law := enumeration.refuted_by(laws):
            return law.refutation(is_random=is_random)
    scope = (
        f"for one test row and {_ROTATED - 1} calibration rows, under {len(rankings)} ways for its runs to rank them, "
        f"at {levels_in_words(_LEVELS)}"
    )
    return enumeration.finding(scope, is_random=is_random, is_a_proof=False)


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
                return _refuted(message, example, "Each row's p-value must be valid by itself.")
            if exceeds(shares, cut, 4):
                message = f"{np.mean(shares):.0%} of the null p-values are at most {cut} {over(len(draws))}."
                return _refuted(message, example, _FIX_OF_P_VALUES)
        return Finding("passed", over(len(draws)))
    e_values = [draw.e_values for draw in draws if draw.e_values is not None]
    in_sum = _null_mean([(values, _IS_NULL) for values in e_values], example)
    _, of_one_row = at_the_worst_row([values[_IS_NULL] for values in e_values])
    if in_sum.status == "passed" and draws[0].yields.name == E_VALUES_BY_ROW and mean_exceeds_one(of_one_row):
        message = f"One null row's e-value has a mean of {np.mean(of_one_row):.2f} {over(len(of_one_row))}."
        return _refuted(message, example, 'If only their sum is bounded, declare yields="e-values".')
    return in_sum


def _null_mean(draws: Sequence[tuple[Array, Array]], example: str) -> Finding:
    """e-BH needs the null rows' e-values to sum to at most the number of test rows, on average."""
    sums = [float(e_values[is_null].sum() / len(e_values)) for e_values, is_null in draws]
    message = f"the null e-values sum to {np.mean(sums):.2f} a test row, and may sum to 1 {over(len(sums))}"
    return _refuted(message, example, _FIX) if mean_exceeds_one(sums) else Finding("passed", message)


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
        return cannot_be_checked(str(error), example=shown(problems.draw(0)))


def checks(problems: SmallProblems) -> Iterator[tuple[str, Check]]:
    """Its own runs may be slow and much alike, which hides a mistake. So simulated runs stand in for them too."""
    named: dict[str, Callable[[SmallProblems], Finding]] = {
        "well-formed and reproducible": _runs,
        "null evidence under rotation": lambda problems: problems.side.supplying(partial(_under_rotation, problems)),
        "null evidence from runs that disagree": partial(_with_simulated_runs, 0.0),
        "null evidence from runs that agree": partial(_with_simulated_runs, 1.0),
        "null mean with its own runs": _with_its_own_runs,
        **scores.checks_of_the_rate(problems),
    }
    for name, check in named.items():
        yield name, partial(_guarded, check, problems)
