"""What a finished result reads from its rows when a summary, a page or a pickle needs it. Each takes a `Result`."""

from typing import Any

import numpy as np

from ecot_framework.calibration.joint_score import Rankings
from ecot_framework.data.diagnostics import distances_from_centre
from ecot_framework.data.inputs import Data
from ecot_framework.numerics.deferred import pd
from ecot_framework.report.findings import MOST_ROWS, Cells, strongest


def ranking_by_distance(result: Any, data: Data) -> Rankings | None:
    """Where next to nothing is reported, a plain ranking of all nulls. A fitted score may miss their outliers."""
    n_null, _, n_test = data.unit_sizes
    has_many_findings = result.rejected.sum() > max(5, n_test / 100)
    if has_many_findings or result.plan.grouped or not n_test or not data.null.shape[1]:
        return None
    return Rankings((distances_from_centre(data.one_row_of_each_unit()),), np.arange(n_null))


def strongest_cells(result: Any, data: Data) -> Cells:
    """The first columns of the strongest rows, or the sizes of the strongest clusters."""
    shown = strongest(result.p_values, result.scores, MOST_ROWS)
    if data.clusters:
        return Cells.of(pd.DataFrame({"rows": np.bincount(data.clusters.of_test_row)[shown]}), shown)
    return Cells.of(data.as_passed(sum(data.sizes[:2]) + shown), shown)
