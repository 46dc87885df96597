"""Make the shipped results afresh, and write them into the package. A run that was cut short resumes."""

import sys
from pathlib import Path

from ecot_framework.benchmarking.design import read_design
from ecot_framework.benchmarking.remaking import remake
from ecot_framework.benchmarking.shipped import FILE
from ecot_framework.errors import EcotError
from ecot_framework.numerics import compute


def _show_progress(done: int, total: int) -> None:
    if done % 200 == 0:
        print(f"{done:,} of {total:,} replicates", file=sys.stderr)


if __name__ == "__main__":
    design, folder = read_design(), Path("ecot-results", "shipped")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with compute.setting(compute.progress, _show_progress):
            remake(design, design.datasets, folder / "results.sqlite").write(FILE)
    except EcotError as error:
        sys.exit(f"Error: {error}")
    print(f"Wrote {FILE}. Now redraw the manual's standings: python docs/studies/standings.py")
