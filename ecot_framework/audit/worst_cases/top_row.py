"""Many rows and a small level, where a plain simulation would hardly ever see a loss.

With only nulls, the highest score belongs to a test row with the chance m / (n + m). If a rule then reports that row at
a level below this chance, its rate is too high. So only such draws are made, and their losses hardly vary.
"""

import functools
from fractions import Fraction

import numpy as np

from ecot_framework.audit.findings import NO_COUNTEREXAMPLE, Finding, not_checked
from ecot_framework.audit.inputs import hard_cases
from ecot_framework.audit.inputs.recipes import Recipe, under_side_data
from ecot_framework.audit.judging.cost import cost_of
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.search import Case, Search
from ecot_framework.audit.worst_cases.subjects import Subject
from ecot_framework.errors import counted

_SIZES = ((999, 1), (2999, 30), (29_999, 300), (29_999, 2500))
# The chance is so many times the level.
_RATIOS = (2, 1.3, 1.1, 1.035)
_BUDGET, _TRIALS = 16_000, 3
# After a run that costs this much, no larger size is tried.
_TOO_SLOW = 400


def _suspect(subject: Subject, recipe: Recipe) -> Case | None:
    """The case at the lowest level at which a few draws show too much loss."""
    rng = subject.request.rng(13)
    for ratio in _RATIOS:
        case = recipe.case(subject, Fraction(f"{recipe.chance / ratio:.4g}"), is_favoured=True, is_partial=True)
        if np.mean([case.draw(rng) for _ in range(_TRIALS)]) > case.claim.bound:
            return case
    return None


def with_a_test_row_on_top(subject: Subject) -> Finding:
    """Try the sizes that were asked for, and then its own from the smallest up."""
    request, done, reasons = subject.request, [], []
    for n, m in [*request.asked, *_SIZES]:
        words = f"{counted(n, 'calibration row')} and {counted(m, 'test row')}, all null, with a test row on top"
        recipe = Recipe(words, ((hard_cases.a_test_row_on_top, {"n": n, "m": m}),), n + m, m / (n + m))
        recipe = under_side_data(recipe, request.side, 0)
        try:
            suspect = _suspect(subject, recipe)
            cost = cost_of(functools.partial(subject.result, Fraction(m, 2 * (n + m)), recipe.example), n + m)
        except Declined as refusal:
            reasons.append(f"at {(n, m)}: {str(refusal).rstrip('.')}")
            continue
        if (
            suspect
            and (finding := Search([suspect], request.budget(_BUDGET), request.rng(14)).finding("")).reproduction
        ):
            return finding
        done.append((n, m))
        if cost > _TOO_SLOW and (n, m) in _SIZES[:-1]:
            reasons.append(f"beyond {(n, m)}: it is too slow there")
            break
    if not done:
        return not_checked(reasons[0])
    message = (
        f"No counterexample found at (n, m) = {', '.join(map(str, done))}, with only nulls, among draws whose highest "
        "score is a test row's. The levels were just below the chance of that, m / (n + m). It would have "
        f"seen an excess of {_RATIOS[-1] - 1:.1%} of the level in a rule that always reports such a row."
    )
    left_out = "".join(f" Not checked {reason}." for reason in reasons)
    return Finding("passed", message + left_out, verdict=NO_COUNTEREXAMPLE)
