"""Selection by a loss: its speed beside the authors' package, and with a million rows."""

import numpy as np
from SCoRE import SCoRE_SDR

import ecot_framework as ecot
from tests.benchmarks.timing import agree, race, report


def scores_and_losses(size):
    rng = np.random.default_rng(0)
    test, labelled = rng.normal(size=(2, size))
    return test, labelled, np.clip(0.3 - 0.3 * labelled + rng.normal(0, 0.1, size), 0, 1)


def by_loss():
    test, labelled, losses = scores_and_losses(1000)
    (ours, theirs), (result, (_, e_values)) = race(
        lambda: ecot.from_scores(test, labelled, calibration_losses=losses, rng=0),
        lambda: SCoRE_SDR((losses, -labelled), -test, 0.1, gamma=0.1, return_evals=True),
    )
    agree(result.e_values.any() and np.allclose(result.e_values, e_values), "the e-values of a selection by a loss")
    work = "selection by a loss, 1,000 labelled and 1,000 test rows: speed over score-select"
    report(work, theirs / ours, at_least=200, note=f"{1000 * ours:.1f} ms")

    test, labelled, losses = scores_and_losses(10**6)
    (ours, a_sort), _ = race(
        lambda: ecot.from_scores(test, labelled, calibration_losses=losses, rng=0), np.append(test, labelled).argsort
    )
    report("the same, a million of each: time over one argsort of both", ours / a_sort, at_most=6, note=f"{ours:.2f} s")


BENCHMARKS = [by_loss]
