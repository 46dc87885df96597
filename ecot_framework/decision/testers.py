"""The bundled testers: BH, and conditional calibration."""

import numpy as np

from ecot_framework.calibration.evidence import Evidence
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry.entries import Tester
from ecot_framework.registry.hooks import hookimpl


def _bh(evidence: Evidence, rng: np.random.Generator, pruning: str) -> Array:
    return evidence.bh()


def _conditional(evidence: Evidence, rng: np.random.Generator, pruning: str) -> Array:
    """Keep the rows of R_init with epsilon_j |R_j| <= r, for the largest r that keeps at least r of them."""
    rejected = evidence.initial
    rows = np.flatnonzero(rejected)
    epsilon: Array | float = 1.0
    if pruning == "homogeneous":
        epsilon = rng.random()
    elif pruning == "heterogeneous":
        epsilon = evidence.uniforms(rng)[rows]
    findings_needed = np.ceil(epsilon * evidence.sizes[rows]).astype(np.int64)
    n_kept_at = np.cumsum(np.bincount(findings_needed, minlength=1))
    largest = np.flatnonzero(n_kept_at >= np.arange(len(n_kept_at)))[-1]
    rejected[rows] = findings_needed <= largest
    return rejected


@hookimpl
def ecot_testers() -> list[Tester]:
    return [
        Tester(
            name="bh",
            needs="positive-dependence",
            run=_bh,
            cost=0,
            is_bh=True,
            why="With one shared score, conditional calibration rejects exactly what BH does.",
        ),
        Tester(
            name="conditional",
            needs="conditional",
            run=_conditional,
            cost=1,
            prunes=True,
            why="Each row's threshold comes from data that cannot tell it from the calibration rows, "
            "and pruning makes the thresholds agree (Theorem 1).",
        ),
    ]
