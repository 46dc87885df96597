"""The checks that testers of every kind and online rules have in common."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from ecot_framework.audit.findings import PASSED, Check, Finding, cannot_be_checked
from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.inputs.recipes import extent
from ecot_framework.audit.judging.faults import Declined
from ecot_framework.audit.judging.search import Case, Search
from ecot_framework.audit.worst_cases.subjects import Subject, described

_MUCH_UNUSED = 0.7


def reproducible(subject: Subject, tests: Iterable[tuple[Fraction, Given]]) -> Finding:
    """It must run on some of these levels and rows, and give the same mask again from the same seed."""
    refusals, n_tests = [], 0
    for alpha, rows in tests:
        n_tests += 1
        try:
            first, second = (subject.result(alpha, rows, np.random.default_rng(0)).rejected for _ in range(2))
        except Declined as refusal:
            refusals.append((str(refusal), described(rows, alpha)))
            continue
        if not np.array_equal(first, second):
            return Finding("failed", "One seed gave two answers.", described(rows, alpha), "Draw only from its rng.")
    return cannot_be_checked(refusals[0][0], example=refusals[0][1]) if len(refusals) == n_tests else PASSED


def uses_its_level(subject: Subject, checks: list[Check]) -> Finding:
    """Advice for a rule that none of the `checks` of its error rate has brought near its bound."""
    if any(check().status == "failed" for check in checks):
        return Finding("skipped", "its error rate is not held")
    if len(checks) == 1:
        return Finding("skipped", "its worst case was not computed")
    if subject.highest_use >= _MUCH_UNUSED:
        return PASSED
    return Finding(
        "advice",
        f"With three or more test rows, no case that was tried took its {subject.rate.short_name} clearly above "
        f"{subject.highest_use:.2f} times the level. It leaves much of its level unused there, which may cost power.",
    )


def searched(subject: Subject, cases: list[Case], sizes: list[tuple[int, int]], budget: float) -> Finding:
    """The finding of a search among some cases."""
    search = Search(cases, subject.request.budget(budget), subject.request.rng(8))
    finding = search.finding(extent(cases, sizes)) if cases else cannot_be_checked("there is no case to try")
    subject.note_use(search.highest_ratio(), 3)
    return finding
