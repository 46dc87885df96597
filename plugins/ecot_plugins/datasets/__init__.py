"""Data sets for the harness."""

import ecot_framework as ecot
from ecot_plugins.datasets import adbench, bundled, simulations


@ecot.hookimpl
def ecot_datasets() -> list[ecot.Dataset]:
    return [*bundled.DATASETS, *simulations.DATASETS, *adbench.DATASETS]
