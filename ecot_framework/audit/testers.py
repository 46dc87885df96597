"""The checks of a tester, on evidence that has just the property that it says it needs."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from ecot_framework.audit.findings import PASSED, Check, Finding, exceeds, over
from ecot_framework.calibration.evidence import Evidence, evidence_from
from ecot_framework.calibration.ranks import Scores
from ecot_framework.errors import EcotError, blamed
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry.entries import EvidenceKind, Tester
from ecot_framework.registry.plugins import catalogue

_ALPHA = Fraction(1, 5)

Scenario = Callable[[np.random.Generator], tuple[Scores, Array]]


def _kind(tester: Tester) -> EvidenceKind:
    return catalogue().get("evidence kind", tester.needs)  # type: ignore[no-any-return]


def _scenarios(kind: EvidenceKind) -> dict[str, Scenario]:
    """A kind's own simulations, and those of the kinds that it follows from."""
    stronger = (catalogue().get("evidence kind", name).scenarios for name in kind.follows_from)
    return {title: scenario for scenarios in (*stronger, kind.scenarios) for title, scenario in scenarios.items()}


def _decide(tester: Tester, scenario: Scenario, seed: list[int]) -> tuple[Evidence, Array, Array]:
    rng = np.random.default_rng(seed)
    scores, truth = scenario(rng)
    evidence = evidence_from(scores, _ALPHA, _kind(tester))
    with blamed(f"The tester {tester.name}"):
        return evidence, np.asarray(tester.run(evidence, rng, "homogeneous")), truth


def _example(evidence: Evidence) -> str:
    return f"the p-values {evidence.p_values.round(2).tolist()} at alpha={evidence.alpha}"


def _well_formed(tester: Tester, seed: int) -> Finding:
    scenario = next(iter(_scenarios(_kind(tester)).values()))
    for number in range(30):
        (evidence, first, truth), (_, second, _) = (_decide(tester, scenario, [seed, number]) for _ in range(2))
        if first.shape != truth.shape or first.dtype != bool:
            message = f"It returned {first.dtype} values of shape {first.shape} for {len(truth)} rows."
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
        return Finding(
            "failed", str(error), "the first simulation of its kind of evidence", "Mend what the message names."
        )


def checks(tester: Tester, replicates: int | None, seed: int) -> Iterator[tuple[str, Check]]:
    """Its form, then its FDR in each scenario that its need allows."""
    if not (scenarios := _scenarios(_kind(tester))):
        yield "holds the FDR", lambda: Finding("skipped", f"the evidence {tester.needs!r} has no scenarios to simulate")
        return
    yield "a reproducible mask", partial(_guarded, partial(_well_formed, tester, seed))
    for name, scenario in scenarios.items():
        yield f"holds the FDR with {name}", partial(_guarded, partial(_fdr, tester, scenario, replicates or 2000, seed))
