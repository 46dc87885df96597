"""What one run of a plugin costs, so that an audit can share out its work.

The unit is one run of BH on a few rows, which takes about 0.2 ms. A cost is counted in lines of Python, and not timed,
so that an audit does the same work on every machine. The clock counts only for a plugin that is slow in compiled code.
"""

import gc
import math
import sys
import timeit
from collections.abc import Callable
from typing import Any

_LINES, _ROWS, _SECONDS = 330, 2500, 2e-4
_SLOWER_THAN_ITS_LINES = 5
_TOO_SLOW_TO_TRACE = 0.5


def _lines_of(run: Callable[[], object]) -> int:
    lines = 0

    def count(frame: Any, event: str, argument: Any) -> Any:
        nonlocal lines
        lines += 1
        return count

    earlier, collects = sys.gettrace(), gc.isenabled()
    gc.disable()  # Other objects' finalisers would be counted.
    sys.settrace(count)
    try:
        run()
    finally:
        sys.settrace(earlier)
        if collects:
            gc.enable()
    return lines


def cost_of(run: Callable[[], object], n_rows: int) -> float:
    """The cost of a call that handles so many rows, and that does the same each time."""
    seconds = min(timeit.repeat(run, number=1, repeat=2))  # The first call may import or compile.
    by_lines = 0.0 if seconds > _TOO_SLOW_TO_TRACE else max(1, _lines_of(run) / _LINES) + n_rows / _ROWS
    if seconds / _SECONDS > _SLOWER_THAN_ITS_LINES * by_lines and seconds < _TOO_SLOW_TO_TRACE:
        seconds = min(timeit.repeat(run, number=1, repeat=3))  # Another program may have had the processor.
    if seconds / _SECONDS <= _SLOWER_THAN_ITS_LINES * by_lines:
        return by_lines
    return float(2 ** round(math.log2(seconds / _SECONDS)))
