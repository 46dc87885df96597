"""The tables of ADBench (Han, Hu, Huang, Jiang and Zhao), which are fetched when they are first drawn from.

adbench.csv lists them. The labels are those of each table's own authors.
"""

import csv
import os
from functools import cache, partial
from importlib import resources

import numpy as np

import ecot_framework as ecot
from ecot_plugins.datasets.downloads import fetched

_ADDRESS = (
    "https://raw.githubusercontent.com/Minqi824/ADBench/3dac8221081e190f157d78e93bfa8867f90d0965"
    "/adbench/datasets/Classical/"
)
_PLACES = ("ECOT_DATA", "ECOT_DATA_URL", "ECOT_CACHE")


@cache
def _load(file: str, sha256: str, places: tuple[str | None, ...]) -> tuple[ecot.Array, ecot.Array]:
    """The file is looked for again if the `places` change."""
    with np.load(fetched(file, sha256, _ADDRESS, "adbench")) as arrays:
        return arrays["X"].astype(np.float64), arrays["y"].ravel() == 1


def _draw(file: str, sha256: str, rng: np.random.Generator, *counts: int) -> ecot.Draw:
    return ecot.Draw.from_labelled(*_load(file, sha256, tuple(map(os.environ.get, _PLACES))), rng, *counts)


def sizes_that_fit(n_nulls: int, n_outliers: int) -> dict[str, float]:
    """The usual sizes of a draw, or smaller ones that leave some rows of each class out, so that draws differ."""
    n_nulls, n_outliers = int(0.95 * n_nulls), int(0.95 * n_outliers)
    null = min(400, 2 * n_nulls // 3)
    test_null = min(950, n_nulls - null)
    test_non_null = min(50, 2 * n_outliers // 3, test_null // 3)
    test = test_null + test_non_null
    non_null = min(100, n_outliers - test_non_null)
    return {"null": null, "non_null": non_null, "test": test, "share": test_non_null / test}


def _dataset(file: str, rows: str, columns: str, outliers: str, origin: str, sha256: str) -> ecot.Dataset:
    return ecot.Dataset(
        f"adbench/{file.partition('_')[2].removesuffix('.npz')}",
        partial(_draw, file, sha256),
        f"{int(rows):,} rows, {int(columns):,} columns, {int(outliers):,} outliers. {origin}, from ADBench.",
        sizes_that_fit(int(rows) - int(outliers), int(outliers)),
    )


_LISTED = resources.files(__package__).joinpath("adbench.csv").read_text(encoding="utf-8")
DATASETS = [_dataset(**row) for row in csv.DictReader(_LISTED.splitlines())]
