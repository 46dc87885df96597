"""Everything but the learners."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import Ridge
from sklearn.neighbors import KernelDensity, NearestNeighbors

import ecot_framework as ecot
from ecot_framework.data.inputs import prepare
from tests.benchmarks.timing import Timed, agree, race, report, rows, run


def weighted_scores(n, m, signal=6, seed=0):
    rng = np.random.default_rng(seed)
    weights = {"test_weights": rng.uniform(0.5, 2, m), "calibration_weights": rng.uniform(0.5, 2, n)}
    return rng.normal(size=m) + signal * (rng.random(m) < 0.1), rng.normal(size=n), weights


def sorts():
    test, calibration, options = weighted_scores(10**6, 10**6)
    scores = np.append(test, calibration)
    times, (result, _) = race(lambda: ecot.from_scores(test, calibration, rng=0, **options), scores.argsort, repeats=5)
    weights = options["calibration_weights"]
    plain = (weights[calibration >= test[0]].sum() + options["test_weights"][0]) / (
        weights.sum() + options["test_weights"][0]
    )
    agree(np.isclose(result.p_values[0], plain), "a weighted p-value")
    report("weighted calibration, a million of each: time over one argsort of both", times[0] / times[1], at_most=4)


def error_rates():
    test, calibration, _ = weighted_scores(10**6, 10**6)
    scores = np.append(test, calibration)
    calls = {
        rate: partial(ecot.from_scores, test, calibration, error_rate=rate, rng=0)
        for rate in ("fwer", "k-fwer(k=5)", "fdx(share=0.1)", "fpr")
    }
    given = ecot.score(symmetry="fixed", name="given")(lambda view, rng: lambda rows: rows[:, 0])
    confident = ecot.method(given, calibration_confidence=0.9)
    # This modifier needs a method, so the time includes all that conformal_test does with rows.
    calls["fpr with calibration_confidence, from rows"] = partial(
        ecot.conformal_test, test, calibration, method=confident, error_rate="fpr", rng=0
    )
    for work, call in calls.items():
        times, (result, _) = race(call, scores.argsort, repeats=5)
        report(
            f"{work}, a million scores of each: time over one argsort of both",
            times[0] / times[1],
            at_most=4,
            note=f"{result.rejected.sum():,} findings",
        )


def peak(call):
    tracemalloc.start()
    call()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def column(k):
    return ecot.score(symmetry="joint", name=f"column-{k}")(lambda view, rng: view.pool[:, k])


@ecot.score(symmetry="calibration", fit_once="joint")
def free_ratio(view, rng):
    reference = np.sort(view.non_null[:, 1])
    return ecot.RankRatio(lambda x: x[:, 0], lambda x: 1 + np.searchsorted(reference, x[:, 1]))


def growth():
    six = ecot.method("ecot-as", candidates=[column(k) for k in range(6)])
    draws = [rows(size // 10, 100, size - size // 10, width=6) for size in (10**4, 10**5, 10**6)]
    for work, method in (("selection among six joint scores", six), ("ecot-oc's sweep", free_ratio)):
        calls = [lambda draw=draw, method=method: run(draw, method) for draw in draws]
        times, _ = race(*calls, repeats=5)
        note = ", ".join(f"{seconds:.3f} s" for seconds in times)
        report(
            f"{work}: time for ten times the rows, the worse step from 10,000 to a million",
            max(times[1:] / times[:-1]),
            at_most=15,
            note=note,
        )
        report(f"{work}: memory for a million rows over that for 100,000", peak(calls[2]) / peak(calls[1]), at_most=11)


def outside_learner(draw, name, learner, repeats):
    method, shares = ecot.method(name, learner=Timed(learner)), []
    for _ in range(repeats):
        Timed.seconds = 0.0
        (total,), _ = race(lambda: run(draw, method), repeats=1)
        shares.append(1 - Timed.seconds / total)
    return 100 * np.median(shares), total


def overhead():
    for draw, size, trees in ((rows(), "the paper's sizes", 500), (rows(100_000, 100, 900_000), "a million rows", 500)):
        small = len(draw.test) == 1000
        # With 500 trees, a forest on a million rows takes many minutes. Fewer make the share larger.
        forest = ecot.make_learner({"name": "random-forest", "n_estimators": trees if small else 20})
        for name, learner in (
            ("ecot-bi", forest),
            *((n, IsolationForest(n_estimators=trees)) for n in ("cp-oc", "fullnd")),
        ):
            share, total = outside_learner(draw, name, learner, 5 if small else 1)
            report(f"{name} at {size}: per cent outside the learner", share, at_most=5, note=f"{total:.2f} s")
    share, total = outside_learner(rows(10_000, 100, 100_000), "ecot-oc", IsolationForest(n_estimators=500), 1)
    report(
        "ecot-oc, 10,000 nulls and 100,000 test rows: per cent outside the learners",
        share,
        at_most=50,
        note=f"{total:.2f} s",
    )


def memory():
    draw = rows(100_000, 100, 900_000)
    size = draw.test.nbytes + draw.null.nbytes
    for work, method in (("a joint score", column(0)), ("ecot-oc's sweep", free_ratio)):
        report(
            f"{work}, a million rows: peak memory over the input, itself included",
            1 + peak(lambda m=method: run(draw, m)) / size,
            at_most=3,
        )


def groups():
    rng = np.random.default_rng(0)
    test, calibration, _ = weighted_scores(10**6, 10**6)
    draw = rows(20_000, 100, 20_000)

    def scores(count):
        labels = rng.integers(count, size=(2, 10**6))
        return lambda: ecot.from_scores(test, calibration, test_groups=labels[0], calibration_groups=labels[1])

    def auto(count):
        labels = dict(zip(("test", "null"), rng.integers(count, size=(2, 20_000)), strict=True))
        return lambda: run(draw, "auto", groups=labels)

    for work, call in (("a million scores of each side", scores), ("auto on 40,000 rows", auto)):
        times, _ = race(call(1000), call(1), repeats=2)
        report(
            f"{work}: time with 1,000 groups over that with one",
            times[0] / times[1],
            at_most=1.5,
            note=f"{times[0]:.2f} s",
        )


def encoding():
    """Checking and encoding the rows, against a whole run of the default method."""
    draw = rows(100_000, 100, 900_000)
    size = draw.test.nbytes + draw.null.nbytes
    (whole,), _ = race(lambda: run(draw, "auto"), repeats=1)
    for name, hold in (("arrays", np.asarray), ("frames", pd.DataFrame)):
        sides = [hold(side) for side in (draw.test, draw.null, draw.non_null)]
        (seconds,), _ = race(lambda own=sides: prepare(*own))
        work = f"encoding a million clean rows in {name}"
        report(f"{work}: per cent of auto's time", 100 * seconds / whole, at_most=5, note=f"{1000 * seconds:.0f} ms")
        report(f"{work}: copies of the input", peak(lambda own=sides: prepare(*own)) / size, at_most=1)


def closed_forms():
    draw = rows()
    for name, learner in (
        ("jackknife", NearestNeighbors()),
        ("jackknife", KernelDensity()),
        ("jackknife", Ridge()),
        ("adadetect-enhanced", Ridge()),
    ):
        method = ecot.method(name, learner=learner)
        (fast,), (result,) = race(lambda m=method: run(draw, m), repeats=9)
        with ecot.register(block=["leave-one-out", "fit-once"]):
            (slow,), (refitted,) = race(lambda m=method: run(draw, m), repeats=1)
        agree(np.array_equal(result.p_values, refitted.p_values), f"the closed form for {learner}")
        report(
            f"{name} with {learner}: speed of the closed form over refitting",
            slow / fast,
            at_least=100 if name == "jackknife" else 1,
            note=f"{1000 * fast:.0f} ms",
        )


BENCHMARKS = [sorts, error_rates, growth, overhead, memory, groups, encoding, closed_forms]
