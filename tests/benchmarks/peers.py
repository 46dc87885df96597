"""Beside nonconform and fcnd."""

import fcnd
import nonconform
import numpy as np
from fcnd.calibration import ebhcc
from nonconform.enums import Pruning
from nonconform.fdr import FDPCertificate, weighted_false_discovery_control_from_arrays
from sklearn.ensemble import IsolationForest

import ecot_framework as ecot
from tests.benchmarks.calibration import weighted_scores
from tests.benchmarks.timing import agree, race, report, rows, run

SIZES = 200, 300


class FirstColumn(fcnd.BaseLearner):
    def reset(self):
        return self

    def fit(self, x):
        return self

    def score(self, x):
        return x[:, 0]


def weighted():
    test, calibration, options = weighted_scores(2000, 10_000)
    own, theirs = options["test_weights"], options["calibration_weights"]

    def ours():
        return ecot.from_scores(test, calibration, rng=0, **options)

    arrays = {"test_scores": test, "calib_scores": calibration, "test_weights": own, "calib_weights": theirs}
    p_values = ours().p_values

    def by_nonconform():
        return weighted_false_discovery_control_from_arrays(
            p_values=p_values, alpha=0.1, pruning=Pruning.HOMOGENEOUS, seed=0, **arrays
        )

    def by_fcnd():
        sets = calibration[:, None], calibration[:, None], test[:, None]
        return fcnd.SCND(FirstColumn(), use_numba=True).detect(*sets, alpha=0.1, calib_weights=theirs, test_weights=own)

    (mine,), (result,) = race(ours, repeats=30)
    times, (mask, detection) = race(by_nonconform, by_fcnd, repeats=2)
    agree(result.rejected.any() and np.array_equal(mask, result.rejected), "nonconform's weighted selection")
    # fcnd's e-BH prunes deterministically. The rows with an e-value above 0 are the set before pruning.
    agree(np.array_equal(detection.values > 0, result.rejected), "fcnd's weighted e-values")
    for name, seconds in zip(("nonconform", "fcnd"), times, strict=True):
        work = f"weighted calibration, 2,000 and 10,000 scores: speed over {name}'s"
        report(work, seconds / mine, at_least=1000 if name == "nonconform" else 1, note=f"{1000 * mine:.1f} ms")


def boosted():
    """fcnd's time grows so fast that it is given smaller sizes than 2,000 and 10,000."""

    def by_fcnd(test, calibration, options):
        mask = np.zeros(len(test), bool)
        mask[
            fcnd.EBHCC(0.1, esT=True).boost_vector(
                CC_stat=ebhcc.pBH_threshold_vector,
                R_stat=ebhcc.hatR_p_combination_vector,
                cal_weights=options["calibration_weights"],
                test_weights=options["test_weights"],
                scores_vec=np.append(calibration, test),
            )[1]
        ] = True
        return mask

    def ours(test, calibration, options):
        return ecot.from_scores(test, calibration, tester="e-bh-boosted", rng=0, **options).rejected

    for run_one in (ours, by_fcnd):
        run_one(*weighted_scores(20, 30))
    draws = [weighted_scores(*SIZES, signal=signal, seed=seed) for signal in (3, 4) for seed in range(3)]
    times, masks = race(*(lambda own=own: [own(*draw) for draw in draws] for own in (ours, by_fcnd)), repeats=1)
    found = [[int(mask.sum()) for mask in own] for own in masks]
    work = f"boosted e-BH, {SIZES[0]:,} and {SIZES[1]:,} weighted scores"
    report(f"{work}: speed over fcnd's compiled path", times[1] / times[0], at_least=20, note=f"{times[0] / 6:.2f} s")
    report(f"{work}: findings over fcnd's", sum(found[0]) / sum(found[1]), at_least=1, note=f"{found[0]}, {found[1]}")


def by_nonconform(draw, trees, alpha=0.1):
    forest = IsolationForest(n_estimators=trees, random_state=0)
    split = nonconform.Split(n_calib=len(draw.null) // 2)
    return (
        nonconform.ConformalDetector(detector=forest, strategy=split, seed=0)
        .fit(draw.null)
        .select(draw.test, alpha=alpha)
    )


def by_fcnd(draw, trees, alpha=0.1, full=True):
    learner, half = fcnd.IsoForestLearner(random_state=0, n_estimators=trees), len(draw.null) // 2
    detector = (fcnd.FCND if full else fcnd.SCND)(learner, use_numba=True)
    sets = (draw.null,) if full else (draw.null[:half], draw.null[half:])
    return np.isin(np.arange(len(draw.test)), detector.detect(*sets, draw.test, alpha=alpha, method="ebh").rejections)


def end_to_end():
    for null, test in ((400, 1000), (2000, 10_000)):
        draw = rows(null, 0, test)
        draw.test[draw.truth] *= 4
        split, full = (ecot.method(name, learner=IsolationForest(random_state=0)) for name in ("cp-oc", "fullnd"))
        times, masks = race(
            lambda: run(draw, split, alpha=0.2).rejected,  # noqa: B023
            lambda: run(draw, full, alpha=0.2).rejected,  # noqa: B023
            lambda: by_nonconform(draw, 100, 0.2),  # noqa: B023
            lambda: by_fcnd(draw, 100, 0.2, full=False),  # noqa: B023
            lambda: by_fcnd(draw, 100, 0.2),  # noqa: B023
            repeats=9 if null == 400 else 3,
        )
        agree(all(mask[draw.truth].all() and mask.mean() < 0.1 for mask in masks), "the non-nulls found")
        for ours, theirs, work in (
            (0, 2, "cp-oc over nonconform"),
            (0, 3, "cp-oc over fcnd"),
            (1, 4, "fullnd over fcnd"),
        ):
            report(f"speed of {work}, {null:,} nulls and {test:,} test rows", times[theirs] / times[ours], at_least=1)


def default_method():
    for size in (10**4, 10**5, 10**6):
        draw = rows(2000, 100, size)
        times, _ = race(
            lambda d=draw: run(d, "auto"), lambda d=draw: by_nonconform(d, 100), repeats=2 + 3 * (size < 10**6)
        )
        work = f"auto on {size:,} test rows: time over nonconform with an isolation forest"
        report(work, times[0] / times[1], at_most=1, note=f"{times[0]:.2f} s")


def bounds():
    """Mean 90% bounds on the FDP of BH's rejections, with 400 nulls and 1,000 test rows, over 100 draws."""
    for non_null, most in ((50, 0.5), (500, 1)):
        rng, found = np.random.default_rng(0), []
        for seed in range(100):
            result = ecot.from_scores(rng.normal(size=1000) + 4 * (np.arange(1000) < non_null), rng.normal(size=400))
            if result.rejected.any():
                theirs = FDPCertificate.from_p_values(result.p_values, n_calibration=400, confidence=0.9, seed=seed)
                found.append([result.fdp_bound(), theirs.bound_at(result.p_values[result.rejected].max())])
        ours, theirs = np.mean(found, axis=0)
        work = f"the bound on the FDP with {non_null} non-nulls, over nonconform's default"
        report(work, ours / theirs, at_most=most, note=f"{ours:.3f} and {theirs:.3f}")


BENCHMARKS = [weighted, boosted, end_to_end, default_method, bounds]
