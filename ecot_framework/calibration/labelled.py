"""The labelled rows that did not train the score, as a tester of the kind "labelled-scores" gets them."""

import attrs
import numpy as np

from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.data.side_data.side import LOSSES, RESPONSE, ROW_CLUSTERS, Kind, SideData
from ecot_framework.errors import InputError, NoSideData
from ecot_framework.numerics.arrays import Array


@attrs.frozen(eq=False)
class LabelledScores:
    """They were scored as the test rows were, with their labels hidden, and are in no particular order.

    Attributes:
        scores: Their scores.
        is_null: Whether each is null. With losses, a row is null if it has any loss.
        side_data_read: The names for which `side` has been called.
    """

    scores: Array
    is_null: Array
    _side: SideData
    side_data_read: set[str] = attrs.field(factory=set)

    @property
    def are_in_clusters(self) -> bool:
        """Whether the test was given clusters, which `side("clusters")` returns."""
        return ROW_CLUSTERS in self._side.columns

    @property
    def response(self) -> Array:
        """Their responses, or their losses if the test has those. With neither, 1 for a non-null and 0 for a null."""
        name = next((name for name in (LOSSES, RESPONSE) if name in self._side.columns), None)
        return self.side(name) if name else 1.0 * ~self.is_null

    def side(self, name: str) -> Array:
        """Return their side data `name`."""
        self.side_data_read.add(name)
        column = self._side.column(name, Kind.TRAVELS)
        if column.kind is Kind.TEST_ONLY:
            raise NoSideData(name, Kind.TRAVELS, [other for other in self._side.kinds if other != name])
        if not column.has(slice(None)):
            raise InputError(
                f"Not every labelled row has the side data {name!r}, and the tester reads them. Give theirs."
            )
        return column.read(slice(None))


def for_ranking(labelled: LabelledScores, test_scores: Array) -> SharedScores:
    """A non-null counts only in a p-value's denominator, as in a label-integrated method."""
    return SharedScores(np.where(labelled.is_null, labelled.scores, -np.inf), test_scores)
