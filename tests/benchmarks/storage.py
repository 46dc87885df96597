"""`ecot run` on sides that are stored at different precisions, the memory for reading, and the cost of a summary."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial

import attrs
import numpy as np
import pandas as pd
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from ecot_framework.decision import bounds
from tests.benchmarks.timing import agree, race, report, rows, run
from tests.support import rates, real_draw

DRAWS = 200


def findings(folder, seed, test, null):
    files = ["--test", f"{folder}/test.{test}", "--null", f"{folder}/null.{null}"]
    arguments = ["run", *files, "--non-null", f"{folder}/non_null.csv", "--seed", str(seed), "--json"]
    return np.array(json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)["rejected"])


def mixed_precision():
    for name in ("mammography", "creditcard") if "ECOT_DATA" in os.environ else ():
        mixed, clean, truths = [], [], []
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(DRAWS):
                draw = real_draw(name, seed)
                for side in ("test", "null", "non_null"):
                    frame = pd.DataFrame(getattr(draw, side)).add_prefix("x")
                    frame.to_csv(f"{folder}/{side}.csv", index=False)
                    frame.astype("float32").to_parquet(f"{folder}/{side}.parquet")
                mixed.append(findings(folder, seed, "csv", "parquet"))
                clean.append(findings(folder, seed, "csv", "csv"))
                truths.append(draw.truth)
                if seed < 10:
                    agree(np.array_equal(mixed[-1], findings(folder, seed, "parquet", "parquet")), "mixed and float32")
        (fdr, error, power), (clean_fdr, _, clean_power) = rates(mixed, truths), rates(clean, truths)
        note = f"s.e. {100 * error:.1f}; power {power:.2f}. All as CSV: {100 * clean_fdr:.1f}, power {clean_power:.2f}"
        report(f"{name}, float32 Parquet nulls and CSV test rows: FDR in per cent", 100 * fdr, at_most=10, note=note)


_READING = """
import resource, sys, pandas, pyarrow.compute, pyarrow.csv
from ecot_framework.files.table import read_table
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
cells = read_table(sys.argv[1]).frame.size
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / (8 * cells))
"""
_WRITING = """
import sys, numpy, pyarrow, pyarrow.csv
columns = numpy.random.default_rng(0).normal(size=(100, 300_000)).round(int(sys.argv[2]))
pyarrow.csv.write_csv(pyarrow.table({f"x{k}": column for k, column in enumerate(columns)}), sys.argv[1])
"""


def reading_memory():
    for decimals in (1, 4, 6, 17):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, "-c", _WRITING, f"{folder}/a.csv", str(decimals)], check=True)
            ratio = float(subprocess.check_output([sys.executable, "-c", _READING, f"{folder}/a.csv"]))
        report(
            f"reading a CSV file of 300,000 x 100, {decimals} decimals: peak memory over the array", ratio, at_most=3
        )


def summary():
    def fresh_summary(result):
        bounds.envelope.cache_clear()
        return repr(attrs.evolve(result))

    for n, m in ((100_000, 30), (30, 100_000), (400, 1000)):
        draw = rows(n, 100, m)
        scores = draw.test.sum(axis=1), draw.null.sum(axis=1)
        for title, test in (("auto", partial(run, draw, "auto")), ("from_scores", partial(ecot.from_scores, *scores))):
            (printing, testing), _ = race(partial(fresh_summary, test()), test)
            work = f"the summary's time over the test's, for {title} with {n:,} nulls and {m:,} test rows"
            report(work, printing / testing, at_most=1, note=f"{1000 * printing:.0f} ms")


BENCHMARKS = [mixed_precision, reading_memory, summary]
