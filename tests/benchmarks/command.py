"""The command: starting, and reading files."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from tests.benchmarks.timing import race, report, rows

ECOT = str(Path(sys.executable).with_name("ecot"))


def start():
    commands = [ECOT, "--help"], [sys.executable, "-c", "import sklearn.ensemble"]
    times, _ = race(*(lambda command=command: subprocess.check_output(command) for command in commands), repeats=7)
    report(
        "ecot --help: time over importing sklearn.ensemble", times[0] / times[1], at_most=0.33, note=f"{times[0]:.2f} s"
    )


def run_at_the_papers_sizes(folder):
    """Write CSV files at the paper's sizes, and return the arguments of `ecot` that test them."""
    draw, arguments = rows(), ["run", "--seed", "0"]
    for side in ("test", "null", "non_null"):
        pd.DataFrame(getattr(draw, side)).add_prefix("x").to_csv(f"{folder}/{side}", index=False)
        arguments += [f"--{side.replace('_', '-')}", f"{folder}/{side}"]
    return arguments


def whole_run():
    """`ecot run` on CSV files at the paper's sizes. A first run has no machine code in numba's cache."""
    with tempfile.TemporaryDirectory() as folder:
        command = [ECOT, *run_at_the_papers_sizes(folder)]

        def first():
            fresh = {**os.environ, "NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
            return subprocess.run(command, env=fresh, capture_output=True, text=True, check=True)

        importing = [sys.executable, "-c", "import pandas, sklearn.ensemble"]
        calls = first, lambda: subprocess.check_output(command), lambda: subprocess.check_output(importing)
        (first_time, later_time, import_time), (first_run, _, _) = race(*calls, repeats=4)
    if "Compiling" not in first_run.stderr:
        raise SystemExit("The first run did not say that it was compiling.")
    work = "ecot run at the paper's sizes: time over importing pandas and sklearn.ensemble"
    report(work, later_time / import_time, at_most=1, note=f"{later_time:.2f} s")
    work = "the first ecot run after an install: time over a later one"
    report(work, first_time / later_time, at_most=4, note=f"{first_time:.1f} s")


# The routines that auto has of its own, each with the module that has the library's, and the share of a run that the
# library's must cost.
LIBRARY_VERSIONS = [
    ("stacking weights", "scipy.optimize", 0.2),
    ("ranks", "scipy.stats", 0.2),
    ("Nyström basis", "sklearn.kernel_approximation", 0.2),
    ("kernel logistic fit", "sklearn.linear_model", 0.2),
    ("neighbour search", "sklearn.neighbors", 0.2),
]
RUN_THEN_IMPORT = """
import importlib, sys, time
from ecot_framework.cli import main
main(sys.argv[2:], standalone_mode=False)
run_time = time.process_time()
importlib.import_module(sys.argv[1])
print(time.process_time() / run_time - 1)
"""


def libraries():
    """What the library's version of each routine would add to `ecot run` at the paper's sizes, by its import alone.

    One process makes the run and then the import, so modules that the run loads anyway are not counted.
    """
    with tempfile.TemporaryDirectory() as folder:
        arguments = run_at_the_papers_sizes(folder)
        subprocess.check_output([ECOT, *arguments])  # It fills numba's cache.
        for routine, module, least in LIBRARY_VERSIONS:
            command = [sys.executable, "-c", RUN_THEN_IMPORT, module, *arguments]
            shares = [float(subprocess.check_output(command).split()[-1]) for _ in range(3)]
            work = f"auto's {routine} from {module}: processor time added to ecot run, as a share of it"
            report(work, np.median(shares), at_least=least)


def measured(folder, *arguments):
    """The command's time in seconds and its peak memory in GB, as Linux reports it."""
    code = (
        "import atexit; from ecot_framework.cli import main;"
        "atexit.register(lambda: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])); main()"
    )
    command = [sys.executable, "-c", code, *arguments]
    (seconds,), (done,) = race(lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True), repeats=1)
    return seconds, int(done.stdout.split()[-1]) / 1e6


def replicates():
    with tempfile.TemporaryDirectory() as folder:
        study = ["compare", "--method", "oracle", "--dataset", "mean-shift", "--replicates"]
        few, many = (measured(folder, *study, count)[1] for count in ("30", "3000"))
    report("ecot compare: peak memory for 3,000 replicates over that for 30", many / few, at_most=1.05)


def files():
    """The whole command, on a table of 20 columns, with a learner that costs next to nothing."""
    figures = []
    for size in (10**5, 10**6):
        rng = np.random.default_rng(0)
        columns = {f"x{k}": rng.normal(size=size).round(5) for k in range(18)}
        columns |= {
            "kind": rng.choice(["a", "b", "c"], size),
            "y": rng.choice(["0", "1", ""], size, p=[0.1, 0.01, 0.89]),
        }
        with tempfile.TemporaryDirectory() as folder:
            csv.write_csv(pa.table(columns), f"{folder}/rows.csv")
            method = ["--method", "cp-bi", "--set", "learner=ridge"]
            figures.append(measured(folder, "run", "rows.csv", "--label", "y", "--out", "out.csv", *method))
    for k, (what, unit) in enumerate((("time", "s"), ("peak memory", "GB"))):
        note = f"{figures[0][k]:.1f} {unit}, {figures[1][k]:.1f} {unit}"
        report(
            f"ecot run on a CSV file: {what} for a million rows over that for 100,000",
            figures[1][k] / figures[0][k],
            at_most=12,
            note=note,
        )


BENCHMARKS = [start, whole_run, libraries, *([replicates, files] if sys.platform == "linux" else [])]
