"""The power of a monitor that learns, beside its fixed score and a batch test. Every window has 450 + 50 rows."""

import os
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import rankdata
from sklearn.cluster import KMeans

import ecot_framework as ecot
from tests.benchmarks.timing import report
from tests.support import real_rows

# These are the shared sets that have enough rows.
NAMES = "annthyroid covtype creditcard mammography mnist pendigits satellite shuttle skin-sample spambase wilt"
DATA = NAMES.split() if "ECOT_DATA" in os.environ else []
SEEDS = range(200, 220)


def windows(name, seed, start):
    """The known nulls, the earlier rows, and the last window, whose last 50 rows are non-null. None if rows lack."""
    rng, (rows, truth) = np.random.default_rng(seed), real_rows(name)
    nulls, outliers = rng.permutation(rows[~truth]), rng.permutation(rows[truth])
    known, last, others = nulls[:1000], nulls[1000:1450], nulls[1450:]
    earlier, new = np.vstack([others[:900], outliers[50:150]]), outliers[:50]
    if start == "quiet":
        earlier = others[: min(5000, len(others) // 500 * 500)]
    elif start == "another cluster":
        cluster = KMeans(2, n_init=1, random_state=seed).fit_predict(rankdata(outliers, axis=0))
        is_larger = cluster == np.bincount(cluster).argmax()
        earlier, new = np.vstack([others[:900], outliers[is_larger][:100]]), outliers[~is_larger][:50]
    elif start == "one far column":
        spread, new = nulls.std(axis=0), others[900:950].copy()
        column = rng.choice(np.flatnonzero(spread))
        new[:, column] += 6 * spread[column]
    return None if len(earlier) % 500 or len(new) < 50 else (known, rng.permutation(earlier), np.vstack([last, new]))


def simulated(seed):
    """Of 10 columns, earlier non-nulls are 2 to 4 higher in three, and new ones 2.5 to 4 lower in three others."""
    rng = np.random.default_rng(seed)
    known, earlier, last = (rng.normal(size=(size, 10)) for size in (1000, 1000, 500))
    earlier[::10, :3] += rng.uniform(2, 4)
    last[450:, -3:] -= rng.uniform(2.5, 4)
    return known, earlier, last


def findings(rows, seed, with_a_batch):
    """Those of the last window: with learning, with the fixed score, and perhaps by a batch test."""
    known, earlier, last = rows
    found = []
    warnings.simplefilter("ignore")
    for learn in (True, False):
        monitor = ecot.Monitor(known, horizon=500, rng=seed, learn=learn, n_jobs=1)
        monitor.update(np.vstack([earlier, last]))
        found.append(monitor.rejected[-500:])
    return [*found, *([ecot.conformal_test(last, known, rng=seed, n_jobs=1).rejected] if with_a_batch else [])]


def compared(work, draws, leeway, with_a_batch=False):
    found = np.array(Parallel(-1)(delayed(findings)(rows, seed, with_a_batch) for rows, seed in draws if rows))
    power, fdp = found[..., 450:].mean(axis=2), found[:, 0, :450].sum(axis=1) / found[:, 0].sum(axis=1).clip(1)
    means, gains = power.mean(axis=0), power[:, 0] - power[:, -1]
    note = f"fixed score {means[1]:.3f}; " + f"batch test {means[-1]:.3f}; " * with_a_batch
    note += f"s.e. of the gap {gains.std() / len(gains) ** 0.5:.3f}; FDR {fdp.mean():.3f}; {len(gains)} draws"
    report(f"power of a monitor that learns, {work}", means[0], at_least=round(means[-1] - leeway, 3), note=note)


def stream_learning():
    def real(start):
        return ((windows(name, seed, start), seed) for name in DATA for seed in SEEDS)

    if DATA:
        compared("in the third window", real("the same kind"), 0.03, with_a_batch=True)
        compared("after up to ten quiet windows", real("quiet"), 0.02)
        for start in ("another cluster", "one far column"):
            compared(f"for a new kind: {start}", real(start), 0.02)
    compared("for a new kind: simulated", ((simulated(seed), seed) for seed in range(100)), 0.02)


BENCHMARKS = [stream_learning]
