"""e-BH, plain and randomised."""

import numpy as np

import ecot_framework as ecot


def plain(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> ecot.Array:
    """Reject the k largest e-values, for the largest k whose k-th is at least m / (alpha k)."""
    return ecot.e_bh(evidence.e_values, evidence.alpha)


def randomised(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> ecot.Array:
    """e-BH on e / U, with one uniform U for all rows. It keeps all that e-BH finds."""
    uniform = 1 - rng.random()
    rejected = ecot.e_bh(evidence.e_values / uniform, evidence.alpha)
    if by_chance := int(rejected.sum() - plain(evidence, rng, pruning).sum()):
        evidence.report(
            "chance",
            f"{by_chance:,} of the {rejected.sum():,} findings owe themselves to the random number U = {uniform:.2g}. "
            "Another seed may not report them, and trying several voids the guarantee.",
        )
    return rejected
