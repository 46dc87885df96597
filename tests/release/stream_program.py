"""A program that watches streams. As a script, it writes to the working folder the monitors and states of a release."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import ecot_framework as ecot
from ecot_framework.cli import main

N_NULL, N_BEFORE, N_ROWS = 450, 100, 200
KNN = ecot.method("cp-oc", learner="knn")
WORDS = ["mill", "lane", "park", "road", "high", "old", "north", "street", "church", "green", "hill"]


def numbers(seed, size):
    """The rows of a stream have the seed 1, and every fifth of those is far out."""
    rows = np.random.default_rng(seed).normal(size=(size, 4))
    rows[:: 5 if seed == 1 else 1, 0] += 8 * (seed > 0)
    return rows


def table(seed, size):
    rng, frame = np.random.default_rng(seed), pd.DataFrame(numbers(seed, size).round(3), columns=list("abcd"))
    frame["kind"] = rng.choice(["red", "green", "blue"], size)
    frame["day"] = (pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(40, size=size), "D")).strftime("%Y-%m-%d")
    frame.loc[::9, "c"] = np.nan
    return frame


def texts(seed, size):
    return [" ".join(words) for words in np.random.default_rng(seed).choice(WORDS, (size, 4))]


def with_text(seed, size):
    return table(seed, size).assign(address=texts(seed, size))


def with_blanks(seed, size):
    """The release made "none" a missing value in the nulls, and left it as it was in later rows."""
    pain = np.random.default_rng(seed).choice(["mild", "severe", "none"], size).astype(object)
    pain[::100] = None
    return table(seed, size).assign(pain=pain)


def monitors():
    """By title: the function that makes rows, whether there are known non-nulls, and the monitor's arguments."""
    encoder = make_column_transformer((OneHotEncoder(), ["kind"]), ("passthrough", ["a", "b"]))
    counting_words = make_pipeline(CountVectorizer(), NearestNeighbors())
    return {
        "numbers": (numbers, False, {}),
        "known non-nulls": (numbers, True, {"rule": "lond", "bet": "two-sided"}),
        "float32": (lambda *size: numbers(*size).astype(np.float32), False, {"method": KNN, "error_rate": "fpr"}),
        "sparse": (lambda *size: sparse.csr_matrix(numbers(*size).clip(0)), False, {"method": KNN}),
        "images": (lambda *size: numbers(*size).reshape(-1, 2, 2), False, {"method": KNN}),
        "an embedding": (numbers, False, {"method": ecot.method(KNN, embed=PCA(3))}),
        "texts": (texts, False, {"method": KNN}),
        "a pipeline of texts": (texts, False, {"method": ecot.method("cp-oc", learner=counting_words)}),
        "a table": (table, False, {}),
        "text beside numbers": (with_text, False, {}),
        "vectors": (lambda *size: table(*size).assign(v=list(numbers(*size))), False, {"method": KNN}),
        "a pipeline": (
            table,
            True,
            {"method": ecot.method("cp-bi", learner=make_pipeline(encoder, LogisticRegression()))},
        ),
        "scores": (lambda *size: numbers(*size)[:, 0], False, {}),
        "blanks": (with_blanks, False, {}),
    }


def begun(title):
    """A monitor that has seen the first rows of its stream, and the other rows."""
    make, has_non_nulls, arguments = monitors()[title]
    null, rows = make(0, N_NULL), make(1, N_ROWS)
    if title == "scores":
        monitor = ecot.Monitor.from_scores(null, horizon=80, rng=3)
    else:
        monitor = ecot.Monitor(null, make(2, 20) if has_non_nulls else None, horizon=80, rng=3, **arguments)
    monitor.update(rows[:N_BEFORE])
    return monitor, rows[N_BEFORE:]


def answers(monitor):
    return [monitor.p_values.tolist(), monitor.rejected.tolist(), monitor.alarm_at, monitor.change_at]


# By title: the function that makes rows, how they are saved, and further flags.
STATES = {
    "table": (table, {}, []),
    "semicolons": (table, {"sep": ";", "decimal": ","}, ["--method", "cp-oc"]),
    "text": (with_text, {}, []),
    "scores": (table, {}, ["--score", "a"]),
    "blanks": (with_blanks, {}, []),
    "quoted commas": (table, {"decimal": ","}, []),
}


def watch(title, rows, state):
    flags = ["watch", rows, "--null", f"{title} null.csv", "--state", state, "--horizon", "80", "--seed", "3"]
    result = CliRunner().invoke(main, [*flags, *STATES[title][2]], catch_exceptions=False)
    return result.exit_code, [json.loads(line) for line in result.stdout.splitlines()], result.stderr


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    facts = {"source": ecot.__file__, "monitors": {}, "states": {}}
    for title in monitors():
        monitor, rest = begun(title)
        Path(f"{title}.pickle").write_bytes(pickle.dumps(monitor))
        monitor.update(rest)
        facts["monitors"][title] = answers(monitor)
    for title, (make, dialect, _) in STATES.items():
        rows = make(1, N_ROWS)
        parts = {"null": make(0, N_NULL), "first": rows[:N_BEFORE], "rest": rows[N_BEFORE:], "all": rows}
        for part, frame in parts.items():
            frame.to_csv(f"{title} {part}.csv", index=False, **dialect)
        before, unbroken = (
            watch(title, f"{title} first.csv", f"{title}.db"),
            watch(title, f"{title} all.csv", f"{title} 2.db"),
        )
        facts["states"][title] = {"before": before[1], "unbroken": unbroken[1]}
    lines = Path("table all.csv").read_text().splitlines(keepends=True)
    for n_lines in (N_BEFORE, None):
        Path("empty rows.csv").write_text("".join([*lines[:11], ",,,,,\n", *lines[11:n_lines]]))
        if n_lines:
            watch("table", "empty rows.csv", "empty rows.db")
    Path("facts.json").write_text(json.dumps(facts))
