"""Test one draw of a data set, by its labels or by its response."""

from typing import Any

import numpy as np

from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.result import Result
from ecot_framework.api.selecting import conformal_select
from ecot_framework.data.draws import Draw
from ecot_framework.numerics.arrays import stack
from ecot_framework.planning.settings import settings_of
from ecot_framework.scoring.builder import Builder


def _groups(builder: Builder, draw: Draw) -> Any:
    """The draw's own groups, unless the method names a column or says `groups=False`."""
    return draw.groups if settings_of(builder).groups is None else None


def traits_of_draw(builder: Builder, draw: Draw) -> dict[str, Any]:
    """What planning needs to know of a draw, beside its sizes."""
    is_grouped = _groups(builder, draw) is not None or bool(settings_of(builder).groups)
    return {"largest_group": np.shape(draw.null)[0] if is_grouped else None, "has_response": draw.response is not None}


def run_draw(builder: Builder, draw: Draw, **options: Any) -> Result:
    """The result of a method on a draw."""
    groups = _groups(builder, draw)
    if draw.response is None:
        return conformal_test(draw.test, draw.null, draw.non_null, method=builder, groups=groups, **options)
    if groups is not None:
        groups = {"test": groups["test"], "labelled": np.append(groups["null"], groups["non_null"])}
    labelled = stack(draw.null, draw.non_null)
    return conformal_select(draw.test, labelled, draw.response, draw.above, method=builder, groups=groups, **options)
