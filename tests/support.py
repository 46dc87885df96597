"""What several test modules share."""

import functools
import os
import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import ecot_framework as ecot
from tests import oracle

ROOT = Path(__file__).parent.parent
ALPHAS = st.sampled_from([Fraction(3, 10), Fraction(1, 2), Fraction(2, 3), Fraction(4, 5), Fraction(9, 10)])


def general_methods():
    """The installed methods, but for claw, which needs positions, and cross-conformal, which bounds only the FPR."""
    return [name for name in ecot.methods() if name not in ("claw", "cross-conformal")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def data_file(name):
    path = Path(os.environ.get("ECOT_DATA", "/nonexistent")) / f"{name}.csv.gz"
    if not path.is_file():
        pytest.skip("set ECOT_DATA to the folder of real data sets")
    return path


def adbench_folder():
    folder = Path(os.environ.get("ECOT_DATA", "/nonexistent")) / "adbench"
    if not folder.is_dir():
        pytest.skip("set ECOT_DATA to the folder of real data sets")
    return folder


@functools.cache
def real_rows(name):
    table = pd.read_csv(data_file(name))
    truth = table.pop("outlier").to_numpy() == 1
    return table.to_numpy(float), truth


def real_draw(name, seed, counts=(400, 100, 950, 50)):
    return ecot.Draw.from_labelled(*real_rows(name), np.random.default_rng(seed), *counts)


def gaussian(seed, null=60, non_null=20, test_null=30, test_non_null=10, shift=3.0, width=3):
    rng = np.random.default_rng(seed)
    rows = [rng.normal(size=(n, width)) for n in (null, non_null, test_null, test_non_null)]
    truth = np.arange(test_null + test_non_null) >= test_null
    return ecot.Draw(null=rows[0], non_null=rows[1] + shift, test=np.vstack([rows[2], rows[3] + shift]), truth=truth)


def run(draw, method, **options):
    return ecot.conformal_test(draw.test, draw.null, draw.non_null, method=method, **{"rng": 0, **options})


def rates(rejections, truths):
    """The mean false discovery proportion, its standard error, and the mean power."""
    pairs = list(zip(rejections, truths, strict=True))
    fdp = [(rejected & ~truth).sum() / max(1, rejected.sum()) for rejected, truth in pairs]
    power = [(rejected & truth).sum() / max(1, truth.sum()) for rejected, truth in pairs]
    return np.mean(fdp), np.std(fdp, ddof=1) / np.sqrt(len(fdp)), np.mean(power)


def simulate(method, draws, **options):
    draws = list(draws)
    results = [run(draw, method, rng=seed, n_jobs=1, **options).rejected for seed, draw in enumerate(draws)]
    return rates(results, [draw.truth for draw in draws])


def holds(measured, alpha):
    return measured[0] <= alpha + 3 * measured[1]


def integers(least, most, top=6):
    return st.lists(st.integers(0, top), min_size=least, max_size=most)


def column(values):
    return np.array(values, float).reshape(-1, 1)


def assert_equals_oracle(result, expected):
    """The same p-values, and the same rejections from BH or from deterministic pruning."""
    p_values, sizes, initial = expected
    np.testing.assert_allclose(result.p_values, [float(p) for p in p_values], rtol=1e-12)
    assert result.rejected.tolist() == oracle.prune(initial, sizes, [1] * len(sizes))


# Rejects R_init. It is not valid, and shows the step before pruning, which deterministic pruning often hides.
UNPRUNED = ecot.Tester(name="unpruned", needs="conditional", run=lambda evidence, *_: evidence.initial, why="", cost=9)


def check_against_oracle(expected, test, null, non_null=None, **options):
    options = {"rng": 0, "max_fits": 10**6, **options}
    result = ecot.conformal_test(column(test), column(null), non_null, pruning="deterministic", **options)
    assert_equals_oracle(result, expected)
    unpruned = ecot.conformal_test(column(test), column(null), non_null, tester="unpruned", **options)
    assert unpruned.rejected.tolist() == expected[2]
    return result
