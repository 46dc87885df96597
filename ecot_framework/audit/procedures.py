"""The checks of a procedure: what it makes of valid evidence must be valid too."""

import functools
import itertools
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
from ecot_framework.audit.judging.reproduction import QUIETLY, literal, naming, program, source
from ecot_framework.audit.judging.rotation import Rotation, e_value
from ecot_framework.audit.judging.search import Claim, judged
from ecot_framework.audit.judging.statistics import at_the_worst_row
from ecot_framework.audit.judging.watchdog import tick
from ecot_framework.audit.methods.problems import SmallProblems, shown
from ecot_framework.errors import EcotError, NoSideData
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import as_fraction
from ecot_framework.planning.support import E_VALUES_BY_ROW
from ecot_framework.registry.plugins import catalogue

# A high level and some clear non-nulls put the thresholds deep among the nulls, where e-values vary little.
_ALPHA, _N, _M, _NON_NULL = 0.8, 199, 100, 10
_DRAWS = 400
_ROTATED, _LEVELS, _BUDGET_IF_RANDOM = 60, (Fraction(1, 5), Fraction(1, 2)), 8000
_FIX_OF_P_VALUES = "The smallest of k p-values must be multiplied by k, and their mean or median by 2."
_FIX_OF_ONE_P_VALUE = "Each row's p-value must be valid by itself."
_FIX_OF_ONE_E_VALUE = 'If only their sum is bounded, declare yields="e-values".'
_NULL_SUM = "The sum of the null e-values, over the number of test rows,"
_FIX = (
    "A mean of e-values, with weights that are fixed beforehand and sum to 1, is an e-value. A maximum, a product or a "
    "multiple is not."
)


def scores_of_runs(rng: np.random.Generator, n_runs: int, agreement: float) -> Array:
    """For each run, scores that correlate so much with the others': 10 non-nulls, 90 null test rows and 199 nulls."""
    noise = rng.normal(size=(n_runs + 1, 299))
    return np.asarray(agreement**0.5 * noise[0] + (1 - agreement) ** 0.5 * noise[1:] + 9 * (np.arange(299) < 10))


def _side_of_a_draw(problems: SmallProblems, m: int, number: int) -> dict[str, dict[str, Array]]:
    drawn = problems.side.draw({"test": m}, [problems.seed, number])
    return {name: by_side for name, by_side in drawn.items() if by_side}


def _on_simulated_runs(problems: SmallProblems, agreement: float) -> Iterator[CombinedEvidence]:
    """The function's output when each run is replaced by a score of noise."""
    procedure = problems.task(problems.sizes).builder
    yields, inner = catalogue().get("evidence kind", procedure.yields), _ALPHA * float(procedure.level)
    for number in range(max(_DRAWS, problems.request.replicates or 0)):
        tick()
        table = scores_of_runs(np.random.default_rng([problems.seed, number]), len(procedure.parts), agreement)
        side = _side_of_a_draw(problems, _M, number)
        results = [from_scores(row[:_M], row[_M:], alpha=inner, rng=0, side=side) for row in table]
        yield combine(procedure, results, yields, _ALPHA, number)


def _code_of_simulated_runs(problems: SmallProblems, agreement: float, figure: str) -> str:
    """The lines that print the mean of `figure`, which is an expression of the null rows' `values`."""
    procedure = problems.task(problems.sizes).builder
    body = f"""procedure, figures = ecot.method(plugin), []
settings = dict(alpha={_ALPHA * float(procedure.level)}, rng=0, side={literal(_side_of_a_draw(problems, _M, 0))})
for seed in range({_DRAWS}):
    rng = np.random.default_rng(seed)
    table = scores_of_runs(rng, {len(procedure.parts)}, {agreement})
    runs = [ecot.from_scores(row[:{_M}], row[{_M}:], **settings) for row in table]
    values = np.asarray(procedure.function(runs, rng, **procedure.options))[{_NON_NULL}:]
    figures.append({figure})
print(np.mean(figures))"""
    return program(f"{naming(problems.builder)}\n{QUIETLY}", source(scores_of_runs), body)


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
    side = _side_of_a_draw(problems, 1, 0)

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
        if refutation := enumeration.refutation(laws, is_random=is_random):
            return refutation
    scope = (
        f"for one test row and {_ROTATED - 1} calibration rows, under {len(rankings)} ways for its runs to rank them, "
        f"at {levels_in_words(_LEVELS)}"
    )
    return enumeration.finding(scope, is_random=is_random, is_a_proof=False)


def _claim(quantity: str, bound: float, fix: str, alpha: float = _ALPHA) -> Claim:
    return Claim(quantity=quantity, alpha=as_fraction(alpha), bound=bound, fix=fix)


def _figures_of(draws: Sequence[CombinedEvidence]) -> Iterator[tuple[Claim, Sequence[float], str]]:
    """What is claimed of the null rows together, and of the worst one: each with its values and their expression."""
    if draws[0].e_values is None:
        for cut in (0.05, 0.25):
            are_small = [draw.p_values[_NON_NULL:] <= cut for draw in draws]
            claim = _claim(f"The share of the null p-values that are at most {cut}", cut, _FIX_OF_P_VALUES)
            yield claim, np.mean(are_small, axis=1).tolist(), f"np.mean(values <= {cut})"
            row, of_the_row = at_the_worst_row(are_small)
            claim = _claim(f"The chance that one null row's p-value is at most {cut}", cut, _FIX_OF_ONE_P_VALUE)
            yield claim, of_the_row, f"values[{row}] <= {cut}"
        return
    e_values = [draw.e_values[_NON_NULL:] for draw in draws if draw.e_values is not None]
    yield _claim(_NULL_SUM, 1, _FIX), (np.sum(e_values, axis=1) / _M).tolist(), f"values.sum() / {_M}"
    if draws[0].yields.name == E_VALUES_BY_ROW:
        row, of_the_row = at_the_worst_row(e_values)
        yield _claim("The mean of one null row's e-value", 1, _FIX_OF_ONE_E_VALUE), of_the_row, f"values[{row}]"


def _with_simulated_runs(agreement: float, problems: SmallProblems) -> Finding:
    try:
        draws = problems.side.supplying(lambda: list(_on_simulated_runs(problems, agreement)))
    except EcotError as error:
        return Finding("skipped", f"it cannot combine simulated results ({error})")
    words = f"runs whose scores have the correlation {agreement:g}, on {_N} nulls and {_M} test rows"
    figures, findings = list(_figures_of(draws)), []
    for claim, values, expression in figures:
        code = partial(_code_of_simulated_runs, problems, agreement, expression)
        findings.append(judged(values, claim, words, code, len(figures)))
    return next((finding for finding in findings if finding.verdict == REFUTED), findings[0])


def _runs(problems: SmallProblems) -> Finding:
    draw = problems.draw(0)
    first, second = problems.run(draw), problems.run(draw)
    if not np.array_equal(first.p_values, second.p_values):
        return Finding("failed", "One seed gave two answers.", shown(draw), "Draw only from its rng.")
    return PASSED


def _with_its_own_runs(problems: SmallProblems) -> Finding:
    runs = scores.simulated(problems)
    if runs[0][1].e_values is None:
        return Finding("skipped", "it has no e-values")
    sums = [float(np.sum(result.e_values, where=~draw.truth) / len(draw.truth)) for draw, result in runs]  # type: ignore[arg-type]
    figure = "result.e_values[~d.truth].sum() / len(d.truth)"
    code = partial(problems.code, scores.definition_of(problems), runs, figure)
    return judged(sums, _claim(_NULL_SUM, 1, _FIX, problems.alpha), problems.in_words(runs), code)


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
