"""Run from the checkout: python -m tests.benchmarks [NAME]... Prints a Markdown table, and fails on a missed target."""

import os
import sys
import warnings

from tests.benchmarks import (
    audits,
    by_loss,
    calibration,
    command,
    e_values,
    learning,
    methods,
    mistakes,
    reasons,
    small_tests,
    storage,
    timing,
    watch,
)

os.environ["TQDM_DISABLE"] = "1"
try:
    from tests.benchmarks import peers, streams

    PEERS = [*peers.BENCHMARKS, *streams.BENCHMARKS]
except ImportError:
    print('The peers are skipped. On Python 3.12, pip install ".[peers,test]" brings them.', file=sys.stderr)
    PEERS = []

warnings.simplefilter("ignore")
known = {
    benchmark.__name__: benchmark
    for benchmark in [
        *PEERS,
        *calibration.BENCHMARKS,
        *small_tests.BENCHMARKS,
        *methods.BENCHMARKS,
        *command.BENCHMARKS,
        *storage.BENCHMARKS,
        *e_values.BENCHMARKS,
        *by_loss.BENCHMARKS,
        *reasons.BENCHMARKS,
        *mistakes.BENCHMARKS,
        *watch.BENCHMARKS,
        *learning.BENCHMARKS,
        *audits.BENCHMARKS,
    ]
}
if unknown := set(sys.argv[1:]) - set(known):
    raise SystemExit(f"No benchmark is named {min(unknown)}. Choose from: {', '.join(known)}.")
print("| work | measured | target | note |\n|---|---|---|---|")
for name in sys.argv[1:] or known:
    known[name]()
raise SystemExit(bool(timing.MISSED))
