"""The step `decide`: run a tester on the evidence."""

from typing import Any

import numpy as np

from ecot_framework.data.order.anonymous import Stream
from ecot_framework.errors import PluginError, blamed, listed, warn
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.plan import Plan
from ecot_framework.registry.entries import Tester


def decide(plan: Plan, tester: Tester, evidence: Any, seed: tuple[int, int] | np.random.Generator) -> Array:
    """The mask of the findings. `evidence` is a score's `Evidence`, or a procedure's `CombinedEvidence`.

    `seed` is the test's seed and a hash of its pool. With the first alone, a user who keeps one seed would prune with
    one random number for ever, and the error rate is only held on average over that number. An audit passes
    a generator instead, so that it can see whether the tester draws from it.
    """
    if not plan.n_test:
        return np.zeros(0, bool)
    rng = Stream.PRUNING.of(seed[0], 1, seed[1]) if isinstance(seed, tuple) else seed
    with blamed(f"The tester {tester.name}"):
        rejected = np.asarray(tester.run(evidence, rng, plan.pruning, **tester.options))
    if rejected.shape != (plan.n_test,) or rejected.dtype != bool:
        raise PluginError(f"The tester {tester.name} must return one boolean for each test row.")
    if plan.needs_random_labels and plan.controls_fdr and not plan.holds_out_labelled and evidence.side_data_read:
        warn(
            f"The tester {tester.name} read the side data {listed(map(repr, sorted(evidence.side_data_read)))}. "
            f"{plan.method} allows for the share of nulls among all rows, and not among those with a given value. So "
            "the guarantee fails if these data say anything of which rows are null. If they may, use a method that "
            'calibrates on the nulls alone, and no null_proportion="labels".'
        )
    # With allow_invalid, there may be no labelled scores.
    is_in_clusters = plan.guarantee and plan.holds_out_labelled and evidence.labelled.are_in_clusters
    if is_in_clusters and "clusters" not in evidence.side_data_read | evidence.labelled.side_data_read:
        warn(
            f'The tester {tester.name} did not read side("clusters"), and `check` tries clusters only on a tester that '
            "does. If it takes the rows to be exchangeable one by one, the guarantee fails. Keep one row of each "
            "cluster, or use a tester that allows for them."
        )
    return np.asarray(rejected[evidence.order])
