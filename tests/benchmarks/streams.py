"""A monitor beside nonconform's martingales and online-fdr's LOND; and its growth, its memory and its default score."""

import os
import pickle
import subprocess
import sys
import time
from functools import partial

import numpy as np
from nonconform import ConformalDetector, Split
from nonconform.martingales import AlarmConfig, PowerMartingale, SimpleJumperMartingale, SimpleMixtureMartingale
from nonconform.monitoring import SequentialRankConformalizer
from online_fdr.p_values.investing.lond.lond import Lond
from sklearn.ensemble import IsolationForest

import ecot_framework as ecot
from tests.benchmarks.timing import race, report
from tests.support import real_draw

QUIET, AFTER = 2000, 600
MARTINGALES = {"power": PowerMartingale, "mixture": SimpleMixtureMartingale, "jumper": SimpleJumperMartingale}
DATA = ("creditcard", "satellite", "shuttle", "covtype", "mammography") if "ECOT_DATA" in os.environ else ()


def alarms(null, stream, seed):
    """The row of each alarm, or None. nonconform's martingales are each run plain and restarted."""
    monitor = ecot.Monitor.from_scores(null, rng=0)
    monitor.update(stream)
    found = {"ours": monitor.alarm_at}
    p_values = SequentialRankConformalizer(seed=seed).prime_many(null).update_many(stream)
    for name, kind in MARTINGALES.items():
        martingale = kind(alarm_config=AlarmConfig(ville_threshold=20, restarted_ville_threshold=20))
        found[name] = found[f"restarted {name}"] = None
        for row, p_value in enumerate(p_values):
            for alarm in martingale.update(p_value).triggered_alarms:
                key = f"restarted {name}" if alarm.startswith("restarted") else name
                found[key] = row if found[key] is None else found[key]
    return found


def report_delays(work, streams, most=np.inf):
    """A stream whose alarm came before the change is left out for that method, and one with no alarm counts as late."""
    runs = [alarms(null, stream, seed) for seed, (null, stream) in enumerate(streams)]
    delays = {}
    for name in runs[0]:
        rows = np.array([np.inf if run[name] is None else run[name] for run in runs])
        delays[name] = np.median(rows[rows >= QUIET]) - QUIET + 1
    ours, early = delays.pop("ours"), sum(run["ours"] is not None and run["ours"] < QUIET for run in runs)
    best = min(delays, key=delays.get)
    note = f"nonconform's best: {delays[best]:g}, {best}; {early} of our {len(runs)} alarms came early"
    report(f"median rows to the alarm, {work}", ours, at_most=most, note=note)


def stream_delay():
    def simulated(seed, share, shift):
        rng = np.random.default_rng(seed)
        rise = np.append(np.zeros(QUIET), shift * (rng.random(AFTER) < share))
        return rng.normal(size=400), rng.normal(size=QUIET + AFTER) + rise

    def real(name, seed):
        """Both get the scores of an isolation forest. After the change, one row in ten is an outlier."""
        draw, rng = real_draw(name, seed, (200, 0, 400 + QUIET + AFTER, AFTER // 5)), np.random.default_rng(seed)
        scorer = ecot.Monitor(
            draw.null, method=ecot.method("cp-oc", learner="fast-isolation-forest", train=0.99), rng=0
        )
        scorer.update(draw.test)
        of_nulls, of_outliers = scorer.scores[~draw.truth], scorer.scores[draw.truth]
        places = 400 + QUIET + np.flatnonzero(rng.random(AFTER) < 0.1)
        of_nulls[places] = of_outliers[: len(places)]
        return of_nulls[:400], of_nulls[400:]

    report_delays("every score rises by 1", (simulated(seed, 1, 1) for seed in range(100)), most=30)
    report_delays("one row in ten rises by 4", (simulated(seed, 0.1, 4) for seed in range(100)), most=70)
    for name in DATA:
        report_delays(f"one row in ten is an outlier of {name}", (real(name, seed) for seed in range(30)))


def stream_speed():
    rng = np.random.default_rng(0)
    null, scores = rng.normal(size=400), rng.normal(size=100_000)
    few = scores[:20_000].tolist()

    def ours(singly):
        monitor = ecot.Monitor.from_scores(null, rng=0)
        for part in few if singly else [scores]:
            monitor.update(part)

    def theirs(singly, kind):
        ranks, martingale = SequentialRankConformalizer(seed=0).prime_many(null), kind()
        if not singly:
            martingale.update_many(ranks.update_many(scores))
        for score in few if singly else ():
            martingale.update(ranks.update(score))

    for singly, size, least in ((True, len(few), 5), (False, len(scores), 200)):
        peers = {"default": SimpleJumperMartingale, "quickest": PowerMartingale}
        (mine, *others), _ = race(partial(ours, singly), *(partial(theirs, singly, kind) for kind in peers.values()))
        work = f"{size:,} scores {'one at a time' if singly else 'in a batch'}: rows a second over nonconform's"
        for name, other in zip(peers, others, strict=True):
            report(f"{work} {name} martingale", other / mine, at_least=least, note=f"{size / mine:,.0f} rows a second")


def stream_of_rows():
    """Rows of 10 columns, of which one in ten is non-null. The peers give an isolation forest's p-values to LOND."""
    rng = np.random.default_rng(0)
    null, rows = rng.normal(size=(1000, 10)), rng.normal(size=(5000, 10))
    rows[::10, :3] += 2

    def ours(parts, learn):
        monitor = ecot.Monitor(null, horizon=500, rng=0, learn=learn)
        for part in parts:
            monitor.update(part)
        return monitor.rejected

    def theirs(parts):
        detector, rule = ConformalDetector(IsolationForest(), Split(n_calib=0.67), seed=0), Lond(alpha=0.1)
        detector.fit(null)
        return np.array([rule.test_one(float(p)) for part in parts for p in detector.compute_p_values(part)])

    for work, parts in {"one at a time": rows[:, None], "in a batch": [rows]}.items():
        calls = partial(ours, parts, False), partial(ours, parts, True), partial(theirs, parts)
        times, found = race(*calls, repeats=2)
        for title, seconds, rejected in zip(("the fixed score", "learning"), times, found, strict=False):
            note = f"{len(rows) / seconds:,.0f} rows a second; power {rejected[::10].mean():.2f}"
            note += f" against {found[2][::10].mean():.2f}"
            report(f"5,000 rows {work}, {title}: speed over nonconform with online-fdr", times[2] / seconds, note=note)


def stream_refits():
    """The cost of a monitor that learns, late in a stream over early in it. Both parts have ten refits."""
    rng, seconds, sizes = np.random.default_rng(0), [], []
    monitor = ecot.Monitor(rng.normal(size=(1000, 10)), rng=0)
    for _ in range(10):
        rows, start = rng.normal(size=(10_000, 10)), time.perf_counter()
        rows[::10, :3] += 2
        monitor.update(rows)
        seconds.append(time.perf_counter() - start)
        sizes.append(len(pickle.dumps(monitor)))
    report("learning: time for rows 90,000 to 100,000, over 10,000 to 20,000", seconds[-1] / seconds[1], at_most=1.3)
    report("learning: growth of its pickle between those, in bytes a row", (sizes[-1] - sizes[1]) / 80_000, at_most=50)


LONG_STREAM = """
import resource, time, numpy as np, ecot_framework as ecot
rng = np.random.default_rng(0)
monitor, seconds = ecot.Monitor.from_scores(rng.normal(size=400), rng=0), []
for _ in range(1000):
    scores, start = rng.normal(size=10_000), time.perf_counter()
    monitor.update(scores)
    seconds.append(time.perf_counter() - start)
print(np.median(seconds[-20:]) / np.median(seconds[90:110]), np.median(seconds[-20:]) / np.median(seconds[5:15]))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
"""


def stream_growth():
    printed = subprocess.run([sys.executable, "-c", LONG_STREAM], capture_output=True, text=True, check=True).stdout
    over_a_million, over_fewer, megabytes = map(float, printed.split())
    report("time for a row after ten million, over that after a million", over_a_million)
    report("the same, over that after 100,000", over_fewer)
    report("ten million rows: the whole process's peak, in MB", megabytes, at_most=500)


def stream_auto():
    """Power in a window of 450 + 50 rows after 1,000 nulls, over 10 draws of each data set."""
    names = [*DATA, "annthyroid", "cardiotocography", "mnist", "pendigits", "spambase", "wilt"] if DATA else []
    rivals = {
        0: [ecot.method("cp-oc", learner=name) for name in ("knn", "fast-isolation-forest")],
        10: [ecot.method("cp-bi", learner=name) for name in ("logistic", "svm", "fast-forest")],
    }

    def power(method, draw):
        monitor = ecot.Monitor(draw.null, draw.non_null, method=method, horizon=500, rng=0)
        monitor.update(draw.test)
        return monitor.rejected[draw.truth].mean()

    for n_non_null, methods in rivals.items() if names else ():
        draws = [real_draw(name, seed, (1000, n_non_null, 450, 50)) for name in names for seed in range(100, 110)]
        auto, *others = (np.mean([power(method, draw) for draw in draws]) for method in ("auto", *methods))
        note = "; ".join(f"{method.label} {mean:.2f}" for method, mean in zip(methods, others, strict=True))
        report(f"power of auto on a stream, with {n_non_null} known non-nulls", auto, at_least=max(others), note=note)


BENCHMARKS = [stream_delay, stream_speed, stream_of_rows, stream_refits, stream_growth, stream_auto]
