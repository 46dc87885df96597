"""`ecot run` on real data whose sides are stored at different precisions."""

import json
import os
import tempfile

import numpy as np
import pandas as pd
from click.testing import CliRunner

from ecot_framework.cli import main
from tests.benchmarks.timing import agree, report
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


BENCHMARKS = [mixed_precision]
