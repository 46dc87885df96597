"""Ordinary ways to break exchangeability. Each function gives the test rows and the nulls, with every row null."""

from functools import partial

import numpy as np
from sklearn.decomposition import PCA

N, M, WIDTH = 600, 100, 10


def clean(rng, width=WIDTH):
    return rng.normal(size=(M, width)), rng.normal(size=(N, width))


def copied(rng, *, test=1, null=1):
    """So many copies of each row of a side, which keeps its size."""
    sides = zip(clean(rng), (test, null), strict=True)
    return tuple(rng.permutation(np.repeat(rows[: len(rows) // copies], copies, axis=0)) for rows, copies in sides)


def one_row_ten_times(rng):
    test, null = clean(rng)
    test[:10] = test[0]
    return rng.permutation(test), null


def patients(rng, correlation, *, shuffled=False, among_nulls=True):
    """Five rows for each patient."""

    def rows(size):
        patient = np.repeat(rng.normal(size=(size // 5, WIDTH)), 5, axis=0)
        visits = np.sqrt(correlation) * patient + np.sqrt(1 - correlation) * rng.normal(size=(size, WIDTH))
        return rng.permutation(visits) if shuffled else visits

    return rows(M), rows(N) if among_nulls else clean(rng)[1]


def drift(rng, columns=WIDTH):
    """One standard deviation from the first null to the last test row."""
    test, null = clean(rng)
    time = np.linspace(0, 1, N + M)[:, None] * (np.arange(WIDTH) < columns)
    return test + time[N:], null + time[:N]


def filled(rng, centre=np.mean, sides=("test", "null"), share=0.3):
    """Missing cells in one column, set to their own side's centre."""
    test, null = clean(rng)
    for name, rows in (("test", test), ("null", null)):
        is_missing = rng.random(len(rows)) < share * (name in sides)
        rows[is_missing, 3] = centre(rows[~is_missing, 3])
    return test, null


def whitened(rng):
    """By a PCA that was fitted to the nulls."""
    test, null = rng.normal(size=(200, 100)), rng.normal(size=(400, 100))
    transformer = PCA(whiten=True).fit(null)
    return transformer.transform(test), transformer.transform(null)


# For each mistake: its rows, and words of the warning that names it.
CAUGHT = {
    "each test row twice": (partial(copied, test=2), "50 of the 100 test rows are copies"),
    "each test row five times": (partial(copied, test=5), "80 of the 100 test rows are copies"),
    "one test row ten times": (one_row_ten_times, "9 of the 100 test rows are copies"),
    "each null three times": (partial(copied, null=3), "400 of the 600 nulls are copies"),
    "five rows a patient, correlated at 0.9": (partial(patients, correlation=0.9), "clusters"),
    "the same, in shuffled files": (partial(patients, correlation=0.9, shuffled=True), "clusters"),
    "the same, among the test rows only": (partial(patients, correlation=0.9, among_nulls=False), "clusters"),
    "five rows a patient, correlated at 0.5": (partial(patients, correlation=0.5), "clusters"),
    "drift of one standard deviation": (drift, "drift"),
    "the same, in one column of ten": (partial(drift, columns=1), "drift"),
    "30% of a column filled with each side's mean": (filled, "column '3'.*filled on each side"),
    "the same, with each side's median": (partial(filled, centre=np.median), "column '3'.*filled on each side"),
    "the same, among the test rows only, with their mean": (partial(filled, sides=["test"]), "filled on each side"),
    "a whitening PCA fitted to the nulls": (whitened, "transformer that was fitted to the known nulls"),
}
SELDOM_CAUGHT = {
    "patients correlated at 0.5, in shuffled files": (partial(patients, correlation=0.5, shuffled=True), "clusters"),
}
