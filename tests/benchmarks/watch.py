"""`ecot watch` on real rows as a spreadsheet saves them, and its time as rows grow wider."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from click.testing import CliRunner

from ecot_framework.cli import main
from tests.benchmarks.timing import agree, race, report
from tests.support import data_file

N_STREAM, HORIZON, N_SPLITS = 3000, 200, 100
FLAGS = ["watch", "--null", "null.csv", "--horizon", str(HORIZON)]


def watch(*arguments):
    outcome = CliRunner().invoke(main, [*FLAGS, *arguments], catch_exceptions=False)
    agree(outcome.exit_code == 0 and " 0 skipped" in outcome.stderr, outcome.stderr)
    return [json.loads(line) for line in outcome.stdout.splitlines()]


def save_a_split(taxis, seed, factor=1):
    """Write the nulls and the stream, in which one fare in twenty is multiplied by `factor`. Return those rows."""
    rng = np.random.default_rng(seed)
    rows = taxis.iloc[rng.permutation(len(taxis))].reset_index(drop=True)
    spoilt = np.flatnonzero(rng.random(N_STREAM) < 0.05)
    rows.loc[spoilt, "fare"] *= factor
    dialect = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S", "lineterminator": "\r\n"}
    for name, part in (("rows.csv", rows[:N_STREAM]), ("null.csv", rows[N_STREAM:])):
        part.to_csv(name, index=False, encoding="utf-8-sig", **dialect)
    return set((spoilt + 1).tolist())


def killed_and_resumed(n_lines):
    """The events of a run that is killed while so many lines arrive on a pipe, and of the run that resumes it."""
    command = [sys.executable, "-c", "from ecot_framework.cli import main; main()", *FLAGS]
    flags = ["--seed", "0", "--state", f"{n_lines}.db"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, *flags], **pipes) as run, open("rows.csv", "rb") as rows:
        run.stdin.writelines(rows.readlines()[:n_lines])
        run.stdin.flush()
        before = [json.loads(run.stdout.readline())]
        run.kill()
        before += [json.loads(line) for line in run.stdout if line.endswith(b"\n")]
    return before + [event for event in watch("rows.csv", *flags) if event not in before]


def watch_taxis():
    """Random splits of the taxi trips into 3,433 nulls and a stream of 3,000."""
    if "ECOT_DATA" not in os.environ:
        return
    taxis = pd.read_csv(data_file("taxis"), parse_dates=["pickup", "dropoff"])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        save_a_split(taxis, 0, factor=10)
        unbroken = watch("rows.csv", "--seed", "0")
        for n_lines in (700, 1500, 2900):
            agree(killed_and_resumed(n_lines) == unbroken, f"a run that is killed within {n_lines} lines")

        windows, alarms = [], []
        for seed in range(N_SPLITS):
            save_a_split(taxis, seed)
            events = watch("rows.csv", "--seed", str(seed))
            found = {(event["row"] - 1) // HORIZON for event in events if event["event"] == "finding"}
            windows.append(len(found) / (N_STREAM // HORIZON))
            alarms.append(any(event["event"] == "alarm" for event in events))
        for work, shares, level in (("windows with a finding", windows, 0.1), ("streams with an alarm", alarms, 0.05)):
            error = np.std(shares, ddof=1) / np.sqrt(N_SPLITS)
            note = f"standard error {100 * error:.1f}"
            report(
                f"quiet taxis: per cent of {work}", 100 * np.mean(shares), at_most=100 * (level + 2 * error), note=note
            )

        for factor in (10, 2):
            powers, false_shares = [], []
            for seed in range(10):
                spoilt = save_a_split(taxis, seed, factor)
                found = {event["row"] for event in watch("rows.csv", "--seed", str(seed)) if "score" in event}
                powers.append(len(found & spoilt) / len(spoilt))
                for window in np.split(np.arange(1, N_STREAM + 1), N_STREAM // HORIZON):
                    false_shares.append(
                        len(found.intersection(window) - spoilt) / max(1, len(found.intersection(window)))
                    )
            note = f"FDR in a window {np.mean(false_shares):.2f}"
            report(f"taxis with fares {factor} times too high: power", np.mean(powers), note=note)


def watch_width():
    """The time for 3,000 rows of 1,000 columns, over that for 100 columns."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        calls = []
        for width in (1000, 100):
            table = pd.DataFrame(np.random.default_rng(0).normal(size=(3900, width)).round(4)).add_prefix("x")
            table[:900].to_csv(f"null{width}.csv", index=False)
            table[900:].to_csv(f"rows{width}.csv", index=False)
            calls.append(partial(watch, f"rows{width}.csv", "--null", f"null{width}.csv", "--seed", "0"))
        (wide, narrow), _ = race(*calls)
    report("ecot watch: time for ten times the columns", wide / narrow, at_most=15)


BENCHMARKS = [watch_taxis, watch_width]
