"""The checks of a bet. Each factor needs a mean of at most 1, whatever p-values came before.

Running ranks are independent and uniform. Given n calibration nulls, a p-value from those alone falls between
k / (n + 1) and (k + 1) / (n + 1) with the chance of the k-th gap between them. Those gaps follow a flat Dirichlet law.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ecot_framework.audit.findings import NO_COUNTEREXAMPLE, PASSED, REFUTED, Check, Finding, cannot_be_checked
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.judging.faults import Crash
from ecot_framework.audit.judging.reproduction import naming, program
from ecot_framework.audit.judging.statistics import exceeds, mean_exceeds_one, over
from ecot_framework.audit.judging.watchdog import tick
from ecot_framework.audit.methods import on_data
from ecot_framework.decision.alarm import factors_of
from ecot_framework.errors import PluginError, blamed, counted, listed
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry.stream_entries import Bet

# Over a million rows, a mean that is higher by this much multiplies the capital by e.
_TOLERANCE = 1e-6
_MUCH_UNUSED = 0.99
# The first cells of an integral, and the most that it may be cut into, for a plain bet and for one that learns.
_CELLS, _MOST_CELLS = {False: 8000, True: 240}, {False: 400_000, True: 3000}
_LENGTHS = (1, 2, 5, 30, 1000)
# The sizes of the calibration sets that a bet on fixed calibration is tried with, and the number of each.
_SIZES, _SETS = (19, 199, 1999), 20_000
_MOST_GAPS = 200
_FIX_OF_FIXED = (
    "Allow for how far the calibration set may lie from the nulls' distribution, or declare a larger excess."
)
_FIX = "Divide the factor by its mean, and let whatever it learns depend on earlier p-values alone."


def _factors(bet: Bet, function: Callable[[Array], object], p_values: Array) -> Array:
    tick()
    try:
        with blamed(f"The bet {bet.name}"):
            return factors_of(function(p_values.copy()), len(p_values), bet.name)
    except PluginError as error:
        raise Crash(error, f"the p-values {listed(p_values.round(3).tolist())}") from error.__cause__


def _edges(n_cells: int) -> Array:
    """A grid that is fine in both tails. Within 1e-15 of 1 floats run out."""
    middle, upper = np.linspace(0.01, 0.99, n_cells // 2)[1:-1], 1 - np.geomspace(1e-2, 1e-15, n_cells // 8)
    return np.concatenate([np.geomspace(1e-200, 1e-2, n_cells // 2), middle, upper])


def integral(function: Callable[[Array], Array], n_cells: int, most_cells: int) -> tuple[float, float]:
    """The mean of a function of a uniform number, and its error, by Simpson's rule on cells that are halved as needed.

    A cell far from 1 is halved on a logarithmic scale, on which a power of p is smooth.
    """
    edges, total, error, n_done = np.log(_edges(n_cells)), 0.0, 0.0, 0
    low, high = edges[:-1], edges[1:]
    while len(low):
        logs = low + np.linspace(0, 1, 5)[:, None] * (high - low)
        points, places = np.unique(np.minimum(np.exp(logs), 1 - 1e-15), return_inverse=True)
        values = (function(points) * points)[places.reshape(logs.shape)] * (high - low)
        coarse, fine = np.array([1, 0, 4, 0, 1]) @ values / 6, np.array([1, 4, 2, 4, 1]) @ values / 12
        n_done += len(low)
        is_rough = (np.abs(fine - coarse) > _TOLERANCE / 500) & (high - low > 1e-14)
        is_rough &= n_done + 2 * is_rough.sum() <= most_cells
        total, error = total + fine[~is_rough].sum(), error + np.abs(fine - coarse)[~is_rough].sum()
        low, high = (np.append(logs[one, is_rough], logs[one + 2, is_rough]) for one in (0, 2))
    return float(total), float(error)


def _after(bet: Bet, history: Array, n: int) -> list[Callable[[Array], Array]]:
    """Each column of factors as a function of the next p-value, after some earlier ones and n calibration nulls."""
    function, learns = bet.for_a_stream(n), isinstance(bet.factors, type)
    if len(history):
        _factors(bet, function, history)
    known: dict[float, Array] = {}

    def next_factors(p_values: Array) -> Array:
        if not learns:
            return _factors(bet, function, p_values)
        for p_value in set(p_values.tolist()) - known.keys():
            known[p_value] = _factors(bet, copy.deepcopy(function), np.array([p_value]))[0]
        return np.array([known[p_value] for p_value in p_values.tolist()])

    def column(number: int, p_values: Array) -> Array:
        factors = next_factors(p_values)[:, number]
        return np.where(factors >= 0, factors, np.nan)

    return [partial(column, number) for number in range(next_factors(np.array([0.5])).shape[1])]


def _mean(bet: Bet, column: Callable[[Array], Array]) -> tuple[float, float]:
    learns = isinstance(bet.factors, type)
    return integral(column, _CELLS[learns], _MOST_CELLS[learns])


def _mean_after(bet: Bet, history: Array) -> tuple[float, float]:
    """The highest mean that a column of factors has after some earlier p-values, and its error."""
    means = [_mean(bet, column) for column in _after(bet, history, _SIZES[-1])]
    return max(means, key=lambda mean: np.nan_to_num(mean[0] - mean[1], nan=np.inf))


def _histories(request: Request) -> Iterator[tuple[str, Array, str]]:
    """Each in words, as p-values and as Python. The shortest come first."""
    yield "no earlier p-value", np.zeros(0), "np.zeros(0)"
    asked = [m for _, m in request.asked]
    for length in [*_LENGTHS, *asked, 20_000]:
        for title, power in {"uniform": 1, "small": 8, "large": 0.1}.items() if length != 20_000 else [("uniform", 1)]:
            history = (1 - np.random.default_rng(request.seed).random(length)) ** power
            code = f"(1 - np.random.default_rng({request.seed}).random({length})) ** {power}"
            yield counted(length, f"{title} p-value"), history, code
    if request.rows:
        history = on_data.p_values(request)
        yield (
            f"the p-values of {counted(len(history), 'test row')} from your data",
            history,
            f"np.array({history.tolist()})",
        )


def _reproduction(bet: Bet, history: str) -> str:
    each = "[function(middles)]"
    if isinstance(bet.factors, type):
        each = "[copy.deepcopy(function)(p) for p in middles[:, None]]"
    body = f"""function, history = plugin.for_a_stream(), {history}
if len(history):
    function(history)
edges = np.append(np.geomspace(1e-200, 0.01, 20_000), 1 - np.geomspace(0.99, 1e-15, 60_000))
middles = (edges[1:] + edges[:-1]) / 2
print(np.max(np.diff(edges) @ np.concatenate({each})))  # It may be at most 1."""
    return program(naming(bet), body)


def _is_fair(bet: Bet, request: Request) -> Finding:
    highest, largest_error, lengths = 0.0, _TOLERANCE, []
    for words, history, code in _histories(request):
        mean, error = _mean_after(bet, history)
        if np.isnan(mean):
            cause = "some factors are negative, infinite or NaN"
            return cannot_be_checked(cause, "A bet may lose its stake, and no more.", f"the p-value after {words}")
        if mean - error > 1 + _TOLERANCE:
            message = f"Refuted. Its mean is {mean:.7g}, so its capital grows when nothing has changed."
            example, code = f"the factor after {words}", _reproduction(bet, code)
            return Finding("failed", message, example, _FIX, verdict=REFUTED, reproduction=code, rate=mean, bound=1)
        highest, largest_error = max(highest, mean), max(largest_error, mean + error - 1)
        lengths.append(len(history))
    message = (
        f"No counterexample found after {len(lengths)} histories of up to {max(lengths):,} p-values. Its mean is at "
        f"most {highest:.6g}, by an integral that could have missed an excess of {largest_error:.1g}, or a very narrow "
        "spike."
    )
    if highest < _MUCH_UNUSED:
        message += " It gives away part of its capital at each row, which costs power. Divide it by its mean."
    return Finding("passed", message, verdict=NO_COUNTEREXAMPLE, rate=highest, bound=1)


def _runs_of_gaps(n: int) -> Array:
    """The ends of some runs of the n + 1 gaps. The runs are single gaps in both tails, and longer between them."""
    from_an_end = np.geomspace(1, (n + 1) / 2, _MOST_GAPS // 2).astype(int)
    return np.unique([0, *from_an_end, *(n + 1 - from_an_end), n + 1])


def _means_by_run(bet: Bet, column: Callable[[Array], Array], ends: Array) -> Array:
    """A column's mean within each run, by the midpoint rule. Together they are made to give its exact mean."""
    edges = np.union1d(ends, _edges(_CELLS[isinstance(bet.factors, type)]))[1:]
    middles = (edges[1:] + edges[:-1]) / 2
    masses = np.bincount(np.searchsorted(ends[1:-1], middles), column(np.minimum(middles, 1 - 1e-15)) * np.diff(edges))
    mean, error = _mean(bet, column)
    return np.asarray(masses * max(mean - error, 0) / max(masses.sum(), 1e-300) / np.diff(ends))


def _reproduction_for_fixed(bet: Bet, n: int, history: str) -> str:
    each = (
        "[copy.deepcopy(function)(p) for p in p_values[:, None]]"
        if isinstance(bet.factors, type)
        else "[function(p_values)]"
    )
    body = f"""function, history = plugin.for_a_stream({n}), {history}
if len(history):
    function(history)
p_values = (np.arange(20 * {n + 1}) + 0.5) / (20 * {n + 1})
by_gap = np.concatenate({each}).reshape({n + 1}, 20, -1).mean(axis=1)
gaps = np.random.default_rng(0).dirichlet(np.ones({n + 1}), 5000)  # Each line is one calibration set.
print(np.mean((gaps @ by_gap).max(axis=1) > 1))  # It may be at most the bet's excess."""
    return program(naming(bet), body)


def _is_fair_for_most_sets(bet: Bet, request: Request) -> Finding:
    """The mean of the factors is linear in the gaps, so one integral serves all calibration sets."""
    sizes, histories = sorted({*_SIZES, *(n for n, _ in request.asked)}), list(_histories(request))
    histories, highest = histories if isinstance(bet.factors, type) else histories[:1], 0.0
    for n in sizes:
        ends = _runs_of_gaps(n)
        gaps = request.rng(n).dirichlet(np.diff(ends), int(request.budget(_SETS)))
        for words, history, code in histories:
            means = np.column_stack([_means_by_run(bet, column, ends / (n + 1)) for column in _after(bet, history, n)])
            if np.isnan(means).any():
                return cannot_be_checked(
                    "some factors are negative, infinite or NaN", "A bet may lose its stake, and no more."
                )
            is_unfair = (gaps @ means).max(axis=1) > 1 + _TOLERANCE
            highest = max(highest, share := float(is_unfair.mean()))
            if exceeds(is_unfair.tolist(), max(bet.excess, 1e-12), len(sizes) * len(histories)):
                message = (
                    f"Refuted. Its mean is above 1 for a share {share:.3g} of the calibration sets, and its excess is "
                    f"{bet.excess:g} {over(len(gaps))}."
                )
                example, code = f"{n:,} calibration nulls and {words}", _reproduction_for_fixed(bet, n, code)
                return Finding(
                    "failed",
                    message,
                    example,
                    _FIX_OF_FIXED,
                    verdict=REFUTED,
                    reproduction=code,
                    rate=share,
                    bound=bet.excess,
                )
    message = (
        f"No counterexample found with {listed(sizes)} calibration nulls and no ties. Its mean was above 1 for at "
        f"most a share {highest:.3g} of the calibration sets, and its excess is {bet.excess:g} {over(len(gaps))}."
    )
    return Finding("passed", message, verdict=NO_COUNTEREXAMPLE, rate=highest, bound=bet.excess)


def _gains_nothing(bet: Bet, request: Request) -> Finding:
    """A long stream reaches states that no history of the integrals does."""
    p_values = 1 - request.rng().random(int(request.budget(200_000)))
    function = bet.for_a_stream(_SIZES[-1])
    factors = np.vstack([_factors(bet, function, part) for part in np.array_split(p_values, len(p_values) // 1000)])
    if not (factors >= 0).all():
        return cannot_be_checked("some factors are negative or NaN", "A bet may lose its stake, and no more.")
    if any(mean_exceeds_one(column, factors.shape[1]) for column in factors.T):
        message = f"Refuted. Its mean was {factors.mean(axis=0).max():.4g} {over(len(p_values))}."
        stream = f"1 - np.random.default_rng({request.seed}).random({len(p_values)})"
        code = program(naming(bet), f"print(np.max(np.mean(plugin.for_a_stream({_SIZES[-1]})({stream}), axis=0)))")
        return Finding("failed", message, "a stream of uniform p-values", _FIX, verdict=REFUTED, reproduction=code)
    return Finding("passed", over(len(p_values)))


def _reads_no_later_p_value(bet: Bet, request: Request) -> Finding:
    p_values, function = (1 - request.rng().random(100)) ** 2, bet.for_a_stream(_SIZES[-1])
    singly = np.vstack([_factors(bet, function, p_value) for p_value in p_values[:, None]])
    at_once = _factors(bet, bet.for_a_stream(_SIZES[-1]), p_values)
    if singly.shape == at_once.shape and np.allclose(singly, at_once, equal_nan=True):
        return PASSED
    fix = "Let each factor depend only on its own p-value and, in a class, on earlier ones."
    example = f"the p-values {listed(p_values.round(3).tolist())}"
    return Finding("failed", "It gives other factors when the p-values come one by one.", example, fix)


def checks(bet: Bet, request: Request) -> Iterator[tuple[str, Check]]:
    """Each check by its name."""
    yield "ignores how the stream is cut", partial(_reads_no_later_p_value, bet, request)
    if bet.has_fixed_calibration:
        yield "has a mean of at most 1 given its calibration set", partial(_is_fair_for_most_sets, bet, request)
    else:
        yield "has a mean of at most 1", partial(_is_fair, bet, request)
    yield "gains nothing on uniform p-values", partial(_gains_nothing, bet, request)
