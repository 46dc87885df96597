"""The checks of a tester, on evidence that has just the property that it says it needs."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from ecot_framework.arrays import Array
from ecot_framework.errors import EcotError
from ecot_framework.fitting import blamed
from ecot_framework.records import Tester
from ecot_framework.scores.evidence import Evidence, Shares, weigh
from ecot_framework.scores.measures import Scores
from ecot_framework.scores.per_row import RowScore, RowScores
from ecot_framework.scores.shared import SharedScores
from ecot_framework.testing.findings import PASSED, Check, Finding, exceeds, over

_ALPHA = Fraction(1, 5)
_N, _M = 99, 10

Scenario = Callable[[np.random.Generator], tuple[Scores, Array]]


def _shared(non_null: int, rng: np.random.Generator) -> tuple[Scores, Array]:
    truth = np.arange(_M) < non_null
    return SharedScores(rng.normal(size=_N), rng.normal(size=_M) + 3 * truth), truth


def _discordant(rng: np.random.Generator) -> tuple[Scores, Array]:
    """All rows are null, and each one's own score makes half of the others look non-null."""
    calibration, test = rng.normal(size=(_M, _N)), np.where(np.arange(_M) % 2, 9.0, -9.0) + np.zeros((_M, 1))
    np.fill_diagonal(test, rng.normal(size=_M))
    return RowScores(lambda j: RowScore.of(calibration[j], test[j], j), _M, refits=False), np.zeros(_M, bool)


def _decide(tester: Tester, scenario: Scenario, seed: list[int]) -> tuple[Evidence, Array, Array]:
    rng = np.random.default_rng(seed)
    scores, truth = scenario(rng)
    evidence, _ = weigh(scores, _ALPHA, Shares(), None, conditional=tester.needs == "conditional")
    with blamed(f"The tester {tester.name}"):
        return evidence, np.asarray(tester.run(evidence, rng, "homogeneous")), truth


def _example(evidence: Evidence) -> str:
    return f"the p-values {evidence.p_values.round(2).tolist()} at alpha={evidence.alpha}"


def _well_formed(tester: Tester, seed: int) -> Finding:
    for number in range(30):
        (evidence, first, _), (_, second, _) = (_decide(tester, partial(_shared, 3), [seed, number]) for _ in range(2))
        if first.shape != (_M,) or first.dtype != bool:
            message = f"It returned {first.dtype} values of shape {first.shape} for {_M} rows."
            return Finding("failed", message, _example(evidence), "Return a boolean mask, and not row numbers.")
        if not np.array_equal(first, second):
            return Finding("failed", "One seed gave two answers.", _example(evidence), "Draw only from its rng.")
    return PASSED


def _fdr(tester: Tester, scenario: Scenario, replicates: int, seed: int) -> Finding:
    if _well_formed(tester, seed) is not PASSED:
        return Finding("skipped", "it does not return a reproducible mask")
    runs = [_decide(tester, scenario, [seed, number]) for number in range(replicates)]
    fdp = [(rejected & ~truth).sum() / max(1, rejected.sum()) for _, rejected, truth in runs]
    message = f"{np.mean(fdp):.3f} at alpha={float(_ALPHA)} {over(replicates)}"
    if not exceeds(fdp, float(_ALPHA)):
        return Finding("passed", message)
    evidence, rejected, truth = runs[int(np.argmax(fdp))]
    example = f"it rejects the null rows {np.flatnonzero(rejected & ~truth).tolist()} from {_example(evidence)}"
    fix = 'Allow for the number of tests. With needs="conditional", reject only within evidence.initial, and prune.'
    return Finding("failed", message, example, fix)


def _guarded(check: Check) -> Finding:
    try:
        return check()
    except EcotError as error:
        return Finding("failed", str(error), f"any {_M} p-values", "Mend what the message names.")


def checks(tester: Tester, replicates: int | None, seed: int) -> Iterator[tuple[str, Check]]:
    """Its form, then its FDR in each scenario that its need allows."""
    scenarios: dict[str, Scenario] = {"only nulls": partial(_shared, 0), "some non-nulls": partial(_shared, 3)}
    if tester.needs == "conditional":
        scenarios["a score for each row"] = _discordant
    yield "a reproducible mask", partial(_guarded, partial(_well_formed, tester, seed))
    for name, scenario in scenarios.items():
        yield f"holds the FDR with {name}", partial(_guarded, partial(_fdr, tester, scenario, replicates or 2000, seed))
