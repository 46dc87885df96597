"""The checks of an online rule, on the p-values that a monitor gives it: ranks among one set of calibration rows."""

import functools
import itertools
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ecot_framework.audit.common import searched, uses_its_level
from ecot_framework.audit.findings import PASSED, Check, Finding
from ecot_framework.audit.inputs import hard_cases
from ecot_framework.audit.inputs.recipes import Recipe, on_one_score, placings
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.judging.cost import cost_of
from ecot_framework.audit.judging.cuts import changes
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.search import Case
from ecot_framework.audit.methods import on_data
from ecot_framework.audit.worst_cases.dependence import Promise, under_dependence
from ecot_framework.audit.worst_cases.habits import Habits
from ecot_framework.audit.worst_cases.of_a_rule import RuleSubject, WithLabels
from ecot_framework.audit.worst_cases.one_score import OneScore
from ecot_framework.audit.worst_cases.shared_values import with_shared_values
from ecot_framework.errors import counted
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.rates import error_rate
from ecot_framework.planning.streams import KINDS_OF_EVIDENCE
from ecot_framework.registry.stream_entries import OnlineRule

_BUDGET, _BUDGET_FOR_CUTS = 32_000, 6000
# Calibration rows, and rows in a window. A small calibration set makes a long window's p-values much alike.
_SIZES = ((999, 20), (1999, 100), (39, 100))
_LONG = ((9999, 1000), (99, 1000), (19, 1000), (99, 10_000))
_QUIET = ((99_999, 100), (999_999, 1000), (999_999, 10_000))
_RUNS_FOR_A_CUT = 22


def _suits_a_monitor(rule: OnlineRule) -> Finding:
    if rule.needs in KINDS_OF_EVIDENCE:
        return PASSED
    fix = 'Use a rule that is proved for needs="positive-dependence".'
    return Finding("failed", f"It needs {rule.needs}, which p-values from one calibration set do not have.", fix=fix)


def _ignores_the_cuts(subject: RuleSubject) -> Finding:
    n, horizon, rng = 999, 40, subject.request.rng(0)
    for number in range(30):
        p_values, alpha = np.ceil(rng.random(horizon) ** 4 * (n + 1)) / (n + 1), subject.level(1, 2 + number % 4)
        at_once, again, singly = (
            subject.times_of_findings(alpha, np.split(p_values, parts), n, horizon) for parts in (1, 1, horizon)
        )
        example = f"the p-values {p_values.tolist()} at alpha = {alpha}"
        if not np.array_equal(at_once, again):
            return Finding("failed", "One window gave two answers.", example, "Keep its state in what `start` returns.")
        if not np.array_equal(at_once, singly):
            fix = "Keep what the rule needs of earlier calls, and let no decision read a later p-value."
            return Finding("failed", "It answers differently when the rows come one by one.", example, fix)
    return PASSED


def _cut(subject: RuleSubject, alpha: Fraction, n: int, horizon: int, row: int) -> int:
    """The largest rank at which a row is reported when all others have the p-value 1, or 0."""

    def is_reported(rank: int) -> bool:
        ranks = np.append(np.full(row, n + 1), rank)
        return bool(subject.result(alpha, {"ranks": ranks, "n": n, "horizon": horizon}).rejected[row])

    return next(changes(is_reported, 1, n + 1), 0)


def chance_of_any(cuts: Array, n: int) -> float:
    """The chance that some null row is within its cut. A row beyond a wider cut adds a place beyond the next."""
    falling, earlier = np.sort(cuts)[::-1], np.arange(len(cuts))
    return float(-np.expm1(np.log1p(-falling / (n + 1 + earlier)).sum()))


def _quiet_window(subject: RuleSubject, alpha: Fraction, n: int, horizon: int) -> Recipe | None:
    """The cuts of a window with no finding say how much of its level a rule spends, however thinly.

    They are found at some rows, and filled in between. Only windows with a row within its cut are then drawn, so that
    a small level shows an excess as soon as a large one.
    """
    quiet = {"ranks": np.full(horizon, n + 1), "n": n}
    affordable = subject.request.budget(_BUDGET_FOR_CUTS) / cost_of(lambda: subject.result(alpha, quiet), horizon)
    n_rows = int(np.clip(affordable / _RUNS_FOR_A_CUT, 8, 50))
    rows = np.unique(np.geomspace(1, horizon, n_rows).round().astype(int) - 1).tolist()
    ranks = [_cut(subject, alpha, n, horizon, row) for row in rows]
    cuts = np.exp(np.interp(np.log1p(range(horizon)), np.log1p(rows), np.log(np.add(ranks, 1e-6)))).astype(int)
    is_any = subject.plugin.needs == "p-values"
    chance = min(1.0, cuts.sum() / (n + 1)) if is_any else chance_of_any(cuts, n)
    if chance < alpha / 4:
        return None
    words = f"a window of {counted(horizon, 'null row')} and {counted(n, 'calibration row')}, over which the rule's "
    words += f"cuts sum to about {cuts.sum() / (n + 1):.3g}" + (", and no two p-values are small at once" * is_any)
    function = hard_cases.one_row_at_its_cut if is_any else hard_cases.some_row_within_its_cut
    return Recipe(words, ((function, {"n": n, "m": horizon, "rows": rows, "ranks": ranks}),), horizon, chance)


def _cases(subject: RuleSubject, asked: list[tuple[int, int]]) -> Iterator[Case]:
    tenth, half, twentieth = (subject.level(1, denominator) for denominator in (10, 2, 20))
    for n, horizon in [*_SIZES, *asked]:
        for alpha in (tenth, half):
            yield from (each.case(subject, alpha) for each in placings(n, horizon, alpha, ("first", "random", "last")))
            halfway = on_one_score(n, max(1, horizon // 2))
            halfway = halfway.then(
                f", which begin a window of {horizon}", hard_cases.with_more, more={"horizon": horizon}
            )
            yield halfway.case(subject, alpha)
    for n, horizon in _LONG:
        for share, alpha in ((0, tenth), (0, half), (0.1, tenth)):
            yield on_one_score(n, horizon, share).case(subject, alpha)
    n, horizon = asked[0] if asked else _SIZES[1]
    yield on_one_score(n, horizon).case(subject, half, is_favoured=True)
    if subject.rate.is_for_each_row:
        yield from (on_one_score(n, horizon).case(subject, half, row) for row in {0, horizon // 2, horizon - 1})
    for n, horizon in [*_QUIET[: 3 if subject.request.budget(1) > 0.3 else 2], *asked]:
        try:
            recipe = _quiet_window(subject, twentieth, n, horizon)
        except Declined:
            continue
        if recipe:
            yield recipe.case(subject, twentieth, is_partial=True)
    if subject.plugin.needs == "p-values":
        recipes = with_shared_values(subject, Promise.P_VALUES, tenth, [12, 42])
        yield from (recipe.case(subject, tenth, is_partial=True) for recipe in recipes)


def _over_long_windows(subject: RuleSubject) -> Finding:
    asked = subject.request.asked
    return searched(subject, list(_cases(subject, asked)), [*_SIZES, *_LONG, *asked], _BUDGET)


def _with_labels(subject: WithLabels) -> Finding:
    """Labels free most of the level where many non-nulls come first."""
    sizes = [*_SIZES, *subject.request.asked]
    cases = [
        recipe.case(subject, alpha)
        for (n, horizon), alpha in itertools.product(sizes, (subject.level(1, 10), subject.level(1, 2)))
        for recipe in placings(n, horizon, alpha, ("first", "random"))
    ]
    return searched(subject, cases, sizes, _BUDGET)


def checks(rule: OnlineRule, request: Request) -> Iterator[tuple[str, Check]]:
    """Its form, and then its error rate. Here m is the number of rows in a window."""
    subject = RuleSubject(plugin=rule, rate=error_rate(rule.controls), request=request)
    yield "needs no more than a monitor gives", functools.partial(_suits_a_monitor, rule)
    yield "ignores how the stream is cut", functools.partial(_ignores_the_cuts, subject)
    habits = Habits(reads_order=True, reads_values=False)
    in_short_windows = OneScore(subject, habits, is_online=True)
    named: dict[str, Check] = {"over short windows": in_short_windows.finding}
    if rule.needs == "p-values":
        named["under any dependence"] = functools.partial(under_dependence, subject, Promise.P_VALUES, reads_order=True)
    named["over long windows"] = functools.partial(_over_long_windows, subject)
    for whose, of_findings in {"all rows": False, "its findings": True}.items() if rule.takes_labels else ():
        told = WithLabels(plugin=rule, rate=subject.rate, request=request, of_findings=of_findings)
        named[f"with the labels of {whose}, over short windows"] = OneScore(told, habits, is_online=True).finding
        named[f"with the labels of {whose}, over long windows"] = functools.partial(_with_labels, told)
    if request.rows:
        named["on your data"] = functools.partial(on_data.of_a_rule, subject)
    cached: dict[str, Check] = {name: functools.cache(check) for name, check in named.items()}
    for name, check in cached.items():
        yield f"holds the {subject.rate.short_name} {name}", check
    yield "uses its level", functools.partial(uses_its_level, subject, list(cached.values()))
