"""Run a tester on the evidence."""

from typing import Any

import numpy as np

from ecot_framework.data.order.anonymous import Stream
from ecot_framework.errors import PluginError, blamed
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.plan import Plan
from ecot_framework.registry.entries import Tester


def decide(evidence: Any, tester: Tester, plan: Plan, seed: int, digest: int) -> Array:
    """The mask of the rejections, in the order of the evidence.

    The tester's random numbers follow from the seed and the `digest` of the pool. From the seed alone, a user who
    keeps one seed would prune with one number for ever, and the error rate is only held on average over that number.
    """
    if not plan.n_test:
        return np.zeros(0, bool)
    rng = Stream.PRUNING.of(seed, 1, digest)
    with blamed(f"The tester {tester.name}"):
        rejected = np.asarray(tester.run(evidence, rng, plan.pruning, **tester.options))
    if rejected.shape != (plan.n_test,) or rejected.dtype != bool:
        raise PluginError(f"The tester {tester.name} must return one boolean for each test row.")
    return rejected
