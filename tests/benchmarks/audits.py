"""The time of a default audit, for a cheap plugin of each kind."""

import time

import ecot_framework as ecot
from tests.audit.right import RIGHT
from tests.benchmarks.small_tests import first_column
from tests.benchmarks.timing import agree, report

_LIMIT = 30


def default_audit():
    names = ["BH", "Holm", "BH with ties broken at random", "all calibration rows", "LOND", "a bet that learns"]
    for name, plugin in {
        "a score": first_column,
        **{name: RIGHT[name] for name in [*names, "the mean e-value", "BH on labelled scores"]},
    }.items():
        start = time.perf_counter()
        agree(ecot.check(plugin).ok, name)
        seconds = time.perf_counter() - start
        report(f"a default audit of {name}, over {_LIMIT} s", seconds / _LIMIT, at_most=1, note=f"{seconds:.1f} s")


BENCHMARKS = [default_audit]
