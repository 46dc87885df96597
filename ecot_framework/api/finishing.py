"""The last step of a test: speak of the rows as the user knows them."""

from collections.abc import Sequence

import attrs
import numpy as np

from ecot_framework.api.clustered import ClusteredResult
from ecot_framework.api.result import Result
from ecot_framework.data.inputs import Data
from ecot_framework.data.schema.uses import as_words
from ecot_framework.numerics.deferred import pd
from ecot_framework.report.provenance import Provenance


def for_the_user(result: Result, data: Data, warnings: Sequence[str], provenance: Provenance | None = None) -> Result:
    """The result with the rows' indexes and the use of each column. Each row of a cluster gets its cluster's answer."""
    index, null_index = data.index, data.null_index
    if data.clusters:
        index = pd.Index(data.clusters.test_names.tolist(), name="cluster", tupleize_cols=False)
        null_index = data.null_ids
    result = attrs.evolve(
        result,
        data=data,
        index=index,
        null_index=null_index,
        columns=as_words(data.uses),
        group_names=data.side.group_names,
        warnings=tuple(warnings),
        provenance=provenance,
        loss_function=data.loss_function,
    )
    if not data.clusters:
        return result
    side_of_rows = data.side.at(np.arange(sum(data.sizes[:2]), sum(data.sizes)))
    return ClusteredResult.of(result, data.clusters.of_test_row, data.index, side_of_rows)
