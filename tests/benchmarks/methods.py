"""Whole methods, and the second core."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from threadpoolctl import threadpool_limits

import ecot_framework as ecot
from ecot_plugins.datasets.simulations import bursts
from tests.benchmarks.timing import agree, race, report, rows, run
from tests.support import real_draw, real_rows


def draws():
    """The paper's sizes, on its real data where they are at hand."""
    names = ("creditcard", "satellite", "shuttle", "covtype", "mammography") if "ECOT_DATA" in os.environ else ()
    return [rows(), *(real_draw(name, 0) for name in names)]


def selection():
    draw = rows()
    times, _ = race(*(lambda name=name: run(draw, name) for name in ("ecot-as", "ecot-bi", "ecot-oc", "fullnd")))
    report(
        "ecot-as: time over its candidates run alone", times[0] / times[1:].sum(), at_most=1.1, note=f"{times[0]:.2f} s"
    )


def plain_script(draw):
    pool = np.vstack([draw.null, draw.test])
    labels = np.repeat([0, 1], [len(pool), len(draw.non_null)])
    scores = (
        RandomForestClassifier(500, random_state=0)
        .fit(np.vstack([pool, draw.non_null]), labels)
        .predict_proba(pool)[:, 1]
    )
    calibration, test = np.split(scores, [len(draw.null)])
    return ecot.bh((1 + (calibration >= test[:, None]).sum(axis=1)) / (len(calibration) + 1), 0.1)


def default_learner():
    times, gaps = [], []
    for draw in draws():
        calls = lambda d=draw: plain_script(d), lambda d=draw: run(d, "ecot-bi").rejected, lambda d=draw: run(d, "auto")
        seconds, (theirs, ours, _) = race(*calls)
        (fast,), _ = race(lambda d=draw: run(d, ecot.method("ecot-bi", learner="fast-forest")))
        times.append([*seconds, fast])
        gaps.append(ours[draw.truth].mean() - theirs[draw.truth].mean())
    agree(abs(np.median(gaps)) <= 0.1, "the power of ecot-bi and of the script")
    script, bi, auto, fast = np.transpose(times)
    report(
        "ecot-bi: speed over a plain scikit-learn script, on the worst data set",
        min(script / bi),
        at_least=1.7,
        note=f"up to {max(script / bi):.2f}",
    )
    report("the same with learner=fast-forest", min(script / fast), note=f"up to {max(script / fast):.0f}")
    report(
        "auto: time over ecot-bi's, on the worst data set",
        max(auto / bi),
        at_most=3,
        note=f"{auto.max():.2f} s at most",
    )


def auto_growth():
    small, large = rows(test=10_000), rows(test=100_000)
    times, _ = race(lambda: run(small, "auto"), lambda: run(large, "auto"), repeats=2)
    report(
        "auto: time for 100,000 test rows over that for 10,000",
        times[1] / times[0],
        at_most=12,
        note=f"{times[1]:.1f} s",
    )
    code = (
        "from tests.benchmarks.timing import rows, run; run(rows(10_000, 100, 990_000), 'auto');"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    if Path("/proc/self/status").exists():
        (seconds,), (output,) = race(lambda: subprocess.check_output([sys.executable, "-c", code]), repeats=1)
        report(
            "auto on a million rows: the process's peak memory, in GB",
            int(output) / 1e6,
            at_most=4,
            note=f"{seconds:.0f} s",
        )


def _table(name, size):
    """Up to 50 columns of a data set's nulls. A little noise keeps the rows distinct where they are drawn again."""
    rng = np.random.default_rng(0)
    if name == "flags":
        return 1.0 * (rng.normal(size=(size, 5)) @ rng.normal(size=(5, 50)) + rng.normal(size=(size, 50)) > 1)
    table, truth = real_rows(name)
    drawn = rng.choice(table[~truth, :50], size)
    return drawn + 1e-4 * drawn.std(axis=0) * rng.normal(size=drawn.shape)


def cost_of_surprise():
    names = ["flags", *(("covtype", "satellite", "spambase") if "ECOT_DATA" in os.environ else ())]
    methods = ["auto", ecot.method("auto", without="surprise")]
    for n_test in (1000, 100_000):
        ratios = []
        for name, n_known in itertools.product(names, (0, 100)):
            known, null, test = np.split(_table(name, n_known + 2000 + n_test), [n_known, n_known + 2000])
            calls = (partial(ecot.conformal_test, test, null, known, method=method, rng=0) for method in methods)
            times, _ = race(*calls)
            ratios.append(times[0] / times[1])
        work = f"auto on {n_test:,} test rows: time over that without the surprise, on the worst table"
        report(work, max(ratios), at_most=1.5, note=f"{min(ratios):.2f} on the best")
    tables = [np.tile(_table(names[-1], 20_000), width) for width in (1, 10)]
    times, _ = race(*(partial(ecot.conformal_test, t[2000:], t[:2000], method="surprise", rng=0) for t in tables))
    report("surprise: time for 500 columns over that for 50", times[1] / times[0], at_most=15)


def refits():
    draw, method = rows(test=300), ecot.method("adadetect-enhanced", learner=RandomForestClassifier(10))
    run(rows(test=4), method, n_jobs=2)  # Starts the workers, which later calls reuse.
    with threadpool_limits(1):
        times, results = race(*(lambda jobs=jobs: run(draw, method, n_jobs=jobs) for jobs in (1, 2)), repeats=1)
    agree(np.array_equal(results[0].p_values, results[1].p_values), "one core and two")
    report(
        "a fit for each row: speed on two cores over one", times[0] / times[1], at_least=1.7, note=f"{times[1]:.1f} s"
    )


def harness():
    calls = (lambda jobs=jobs: ecot.compare(["ecot-bi", "fullnd"], replicates=24, n_jobs=jobs) for jobs in (1, 2))
    times, results = race(*calls, repeats=1)
    agree(results[0].summary["power"].equals(results[1].summary["power"]), "one worker and two")
    report("the harness: speed on two cores over one", times[0] / times[1], at_least=1.7, note=f"{times[1]:.1f} s")


def harness_cost():
    """What each further replicate costs, with the results and a metric written to disk."""

    def slow(test, null):
        time.sleep(0.1)
        return test[:, 0] > 2

    def study(replicates):
        with tempfile.TemporaryDirectory() as folder:
            ecot.compare([slow], "mean-shift", replicates=replicates, metrics="fdp-90", out=folder, n_jobs=1)

    study(1)
    (few, many), _ = race(lambda: study(10), lambda: study(210), repeats=1)
    report("the harness: per cent added to a method of 0.1 s", 100 * ((many - few) / 20 - 1), at_most=5)


def candidates():
    draw, names = rows(), ["ecot-bi", "fullnd", "ecot-oc"]
    calls = (
        lambda method=method: run(draw, method, n_jobs=1)
        for method in (ecot.method("auto", candidates=names), "auto", *names)
    )
    (joined, plain, *alone), _ = race(*calls, repeats=2)
    report(
        "auto's time for three candidates, over theirs times the folds",
        (joined - plain) / (3 * sum(alone)),
        at_most=1.1,
    )


def claw_growth():
    def call(size):
        draw = bursts(np.random.default_rng(0), 2 * size, 0, size - size // 8, size // 8)
        return lambda: run(draw, "claw", side=draw.side)

    times, _ = race(*map(call, (2000, 20_000, 200_000)), repeats=2)
    report("claw on a line: growth of time", max(times[1:] / times[:-1]), at_most=15, note=f"{times.round(1)} s")


BENCHMARKS = [
    claw_growth,
    selection,
    default_learner,
    auto_growth,
    cost_of_surprise,
    refits,
    harness,
    harness_cost,
    candidates,
]
