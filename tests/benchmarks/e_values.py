"""E-values: their speed, the stability that repeats buy, and the randomised tester."""

import itertools
import os

import numpy as np

import ecot_framework as ecot
from tests.benchmarks.calibration import peak, weighted_scores
from tests.benchmarks.timing import race, report
from tests.plugins.test_e_values import few_clear_rows
from tests.support import rates, real_draw


def e_values():
    def call(size, tester="e-bh", **signal):
        test, calibration, options = weighted_scores(*size, **signal)
        return lambda: ecot.from_scores(test, calibration, tester=tester, rng=0, **options)

    scores = np.concatenate(weighted_scores(10**6, 10**6)[:2])
    times, _ = race(call([10**6] * 2), scores.argsort, repeats=5)
    work = "weighted e-values and e-BH"
    report(f"{work}, a million of each: time over one argsort of both", times[0] / times[1], at_most=4)
    report(f"{work}: memory for ten times the rows", peak(call([10**6] * 2)) / peak(call([10**5] * 2)), at_most=11)
    (seconds,), _ = race(call([2000, 10_000], "e-bh-boosted", signal=4), repeats=1)
    report("boosted e-BH, 2,000 and 10,000 weighted scores: seconds", seconds)


def repeats():
    """A logistic cp-bi on 1,000 nulls and 800 + 200 test rows: 12 draws, each with 4 seeds."""
    once = ecot.method("cp-bi", learner="logistic")
    for name in ("satellite", "shuttle", "creditcard") if "ECOT_DATA" in os.environ else ():
        draws, figures = [real_draw(name, seed, (1000, 100, 800, 200)) for seed in range(12)], []
        for method in (once, ecot.method(once, repeats=10)):
            masks = [
                [ecot.conformal_test(d.test, d.null, d.non_null, method=method, rng=k).rejected for k in range(4)]
                for d in draws
            ]
            differ = [(a != b).sum() for own in masks for a, b in itertools.combinations(own, 2)]
            power = [mask[draw.truth].mean() for own, draw in zip(masks, draws, strict=True) for mask in own]
            figures.append((np.mean(differ), np.mean(power)))
        (before, power), (after, repeated) = figures
        work = f"repeats=10 on {name}"
        report(
            f"{work}: rows that differ between seeds", after / before, at_most=0.5, note=f"{before:.1f} to {after:.1f}"
        )
        report(f"{work}: power lost", power - repeated, at_most=0.06, note=f"{power:.2f} to {repeated:.2f}")


def randomised():
    draws = [few_clear_rows(seed) for seed in range(20_000)]
    for tester, least in (("bh", 0), ("e-bh-randomised", 0.42)):
        found = [ecot.from_scores(*draw[:2], tester=tester, rng=k).rejected for k, draw in enumerate(draws)]
        fdr, error, power = rates(found, [draw[2] for draw in draws])
        note = f"FDR {fdr:.3f} ({error:.3f})"
        report(f"{tester}, 10 clear non-nulls among 1,000 with 400 nulls: power", power, at_least=least, note=note)


BENCHMARKS = [e_values, repeats, randomised]
