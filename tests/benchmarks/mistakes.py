"""The default method on copied rows, and the warnings: how often they fire, and what they cost."""

import os
import re
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_framework.data import diagnostics
from ecot_framework.data.inputs import prepare
from tests import mistakes
from tests.benchmarks.timing import race, report, rows, run
from tests.support import rates, real_rows

DRAWS = 200
FOREST = ecot.method("cp-oc", learner="fast-isolation-forest")
# The warnings read the rows and the p-values, so a quick method serves to count them.
QUICK = ecot.method("fullnd", learner={"name": "fast-isolation-forest", "n_estimators": 50})
REAL = (
    "annthyroid", "cardiotocography", "covtype", "creditcard", "mammography", "mnist", "pendigits", "satellite",
    "shuttle", "skin-sample", "spambase", "wilt",
)  # fmt: skip


def copies():
    """Every row is null, so the FDR is the chance of any finding."""
    cases = {name: make for name, (make, words) in mistakes.CAUGHT.items() if "copies" in words}
    for name, make in {"no copies": mistakes.clean, **cases}.items():
        errs = []
        for seed in range(DRAWS):
            rng = np.random.default_rng([1, seed])
            (test, null), non_null = make(rng), rng.normal(2, size=(30, mistakes.WIDTH))
            runs = [("auto", None), ("auto", non_null), (FOREST, None)]
            errs.append(
                [ecot.conformal_test(test, null, known, method=m, rng=seed).rejected.any() for m, known in runs]
            )
        alone, with_labels, forest = np.mean(errs, axis=0)
        note = f"auto {alone:.3f}; with 30 known non-nulls {with_labels:.3f}; cp-oc {forest:.3f}"
        report(
            f"{name}: auto's FDR above cp-oc's, in per cent",
            100 * (max(alone, with_labels) - forest),
            at_most=5,
            note=note,
        )


def caught():
    for name, (make, words) in (mistakes.CAUGHT | mistakes.SELDOM_CAUGHT).items():
        results = (ecot.conformal_test(*make(np.random.default_rng([1, k])), method=QUICK, rng=k) for k in range(DRAWS))
        share = np.mean([any(re.search(words, text) for text in result.warnings) for result in results])
        report(f"{name}: per cent of runs that name it", 100 * share, at_least=90 if name in mistakes.CAUGHT else 0)


def _clean_run(name, seed, share, in_file_order):
    """400 nulls and 1,000 test rows, or fewer if the data have too few non-nulls."""
    table, truth = real_rows(name)
    rng = np.random.default_rng([1, seed])
    nulls, non_nulls = rng.permutation(np.flatnonzero(~truth)), rng.permutation(np.flatnonzero(truth))
    size = min(1000, int(len(non_nulls) / share))
    tested = round(share * size)
    null, test = nulls[:400], rng.permutation(np.append(nulls[400 : 400 + size - tested], non_nulls[:tested]))
    null, test = (np.sort(null), np.sort(test)) if in_file_order else (null, test)
    return ecot.conformal_test(table[test], table[null], method=QUICK, rng=seed)


def false_alarms():
    settings = {"5% non-null": (0.05, False), "half non-null": (0.5, False), "5%, in the file's order": (0.05, True)}
    for title, (share, in_order) in settings.items() if "ECOT_DATA" in os.environ else ():
        by_data = {
            name: np.mean([bool(_clean_run(name, seed, share, in_order).warnings) for seed in range(100)])
            for name in REAL
        }
        worst = max(by_data, key=by_data.get)
        note = f"most on {worst}: {100 * by_data[worst]:.0f}"
        mean = 100 * np.mean(list(by_data.values()))
        report(f"clean draws, {title}: per cent with a warning", mean, at_most=np.inf if in_order else 2, note=note)


def cost_of_warnings():
    for sizes in ((400, 100, 1000, 30), (600, 0, 100, 10), (2000, 100, 100_000, 30), (100_000, 100, 1000, 30)):
        draw = rows(*sizes)
        data = prepare(draw.test, draw.null, draw.non_null)
        with warnings.catch_warnings(action="ignore"):
            check = partial(diagnostics.check_exchangeable, data, weighted=False)
            (checks, whole), _ = race(check, partial(run, draw, "auto"), repeats=9 if sum(sizes) < 10_000 else 3)
        work = f"the warnings' share of auto's time, in per cent, at {sizes[0]:,} + {sizes[1]} + {sizes[2]:,} rows"
        report(work, 100 * checks / whole, at_most=5, note=f"{1000 * checks:.1f} ms")


def _through_the_command(folder, draw, tested, seed):
    table = pd.DataFrame(np.vstack([draw.null, draw.non_null, draw.test[tested]])).add_prefix("x")
    table["label"] = ["0"] * len(draw.null) + ["1"] * len(draw.non_null) + [""] * len(tested)
    table.to_csv(f"{folder}/all.csv", index=False)
    outputs = ["--out", f"{folder}/out.csv", "--report", f"{folder}/report.html"]
    arguments = ["run", f"{folder}/all.csv", "--label", "label", "--seed", str(seed), *outputs]
    CliRunner().invoke(main, arguments, catch_exceptions=False)
    said = Path(folder, "report.html").read_text(encoding="utf-8")
    return pd.read_csv(f"{folder}/out.csv")["rejected"].to_numpy(), draw.truth[tested], "are copies" in said


def copies_in_a_file():
    for name in ("creditcard", "mammography") if "ECOT_DATA" in os.environ else ():
        copied, plain = [], []
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(DRAWS):
                rng = np.random.default_rng([1, seed])
                draw = ecot.Draw.from_labelled(*real_rows(name), rng, 400, 100, 950, 50)
                copied.append(_through_the_command(folder, draw, rng.permutation(np.r_[:1000, :200]), seed))
                plain.append(_through_the_command(folder, draw, np.arange(1000), seed))
        for title, runs in (("a fifth of the test rows copied", copied), ("no copies", plain)):
            rejected, truths, noted = zip(*runs, strict=True)
            fdr, error, power = rates(rejected, truths)
            note = f"s.e. {100 * error:.1f}; power {power:.3f}; copies noted in {np.mean(noted):.0%}"
            report(f"ecot run on {name}, {title}: FDR in per cent", 100 * fdr, note=note)


BENCHMARKS = [copies, caught, false_alarms, cost_of_warnings, copies_in_a_file]
