"""Side data: whatever is known of the rows and is no feature. Groups, responses and thresholds are side data too."""

import enum
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError, NoSideData
from ecot_framework.numerics.arrays import Array

# The core's own side data. The margin is a response as one number, which is above the threshold for a non-null row.
GROUPS, RESPONSE, MARGIN, THRESHOLDS = "groups", "response", "margin", "thresholds"
# A tester of labelled scores may have losses, and clusters whose rows are tested one by one.
LOSSES, ROW_CLUSTERS = "losses of the responses", "clusters of the rows"
RESERVED = GROUPS, RESPONSE, MARGIN, THRESHOLDS, LOSSES, ROW_CLUSTERS


class Kind(enum.StrEnum):
    """Which rows have some side data. That decides who may read it, since having it may tell a row's side."""

    TRAVELS = "travels"
    TEST_ONLY = "test-only"
    LABELLED_ONLY = "labelled-only"


@attrs.frozen(eq=False, kw_only=True)
class Column:
    """The side data under one name.

    Attributes:
        values: An entry of any shape for each row. For categories, it is a position in `names`.
        kind: Which rows have it.
        is_given: The mask of the rows that have it, or None if all do. The other rows' values mean nothing.
        names: For categories, the distinct ones in sorted order.
    """

    values: Array
    kind: Kind = Kind.TRAVELS
    is_given: Array | None = None
    names: tuple[Any, ...] | None = None

    def at(self, rows: Array | slice) -> "Column":
        """The entries at some row numbers."""
        is_given = None if self.is_given is None else self.is_given[rows]
        return attrs.evolve(self, values=self.values[rows], is_given=is_given)

    def has(self, rows: Array | slice) -> bool:
        """Whether all of these rows have an entry."""
        return self.is_given is None or bool(self.is_given[rows].all())

    def read(self, rows: Array | slice) -> Array:
        """A copy of some rows' values as the user gave them. A missing category is None."""
        if self.names is None:
            return np.array(self.values[rows])
        return np.asarray(np.fromiter([*self.names, None], object)[self.values[rows]])


@attrs.frozen(eq=False)
class SideData:
    """All side data of some rows, by name.

    Attributes:
        columns: The data under each name.
        varying: Where an entry stands for a cluster, the names of the data that differ within some cluster.
    """

    columns: Mapping[str, Column] = attrs.field(factory=dict)
    varying: frozenset[str] = frozenset()

    def get(self, name: str) -> Array | None:
        """The stored values under a name, or None if there are none."""
        return self.columns[name].values if name in self.columns else None

    @property
    def groups(self) -> Array | None:
        """Each row's group, as a position in `group_names`. A known non-null with no group has -1."""
        return self.get(GROUPS)

    @property
    def group_names(self) -> tuple[Any, ...]:
        """The distinct groups, in sorted order."""
        return (self.columns[GROUPS].names or ()) if GROUPS in self.columns else ()

    @property
    def kinds(self) -> dict[str, Kind]:
        """The kind of the data under each of the user's own names."""
        return {name: column.kind for name, column in self.columns.items() if name not in RESERVED}

    def at(self, rows: Array | slice) -> "SideData":
        """The entries at some row numbers."""
        return SideData({name: column.at(rows) for name, column in self.columns.items()}, self.varying)

    def with_columns(self, columns: Mapping[str, Column]) -> "SideData":
        """The same, with these columns added or replaced."""
        return SideData({**self.columns, **columns}, self.varying)

    def for_a_tester(self) -> "SideData":
        """The same, with any clusters of the rows under "clusters". A builder is not shown those."""
        return self.with_columns({"clusters": self.columns[ROW_CLUSTERS]}) if ROW_CLUSTERS in self.columns else self

    def column(self, name: str, kind_wanted: Kind) -> Column:
        """The data under a name. `kind_wanted` is the kind that the error asks for if there are none."""
        if name not in self.columns:
            raise NoSideData(name, kind_wanted, tuple(self.kinds))
        if name in self.varying:
            raise InputError(
                f"The side data {name!r} differ within a cluster, and here one value is needed for each cluster. "
                "Give all rows of a cluster the same value."
            )
        return self.columns[name]

    def of_test_rows(self, name: str) -> Array:
        """Where all of these rows are test rows: their values under a name."""
        column = self.column(name, Kind.TEST_ONLY)
        if column.kind is Kind.LABELLED_ONLY:
            raise InputError(f"Only labelled rows have the side data {name!r}. Give it for the test rows too.")
        return column.read(slice(None))

    def of_clusters(self, starts: Array) -> "SideData":
        """An entry for each cluster, whose rows are consecutive. `starts` has each one's first row, and the end."""
        first_of_own_cluster = np.repeat(starts[:-1], np.diff(starts))
        varying = {
            name
            for name, column in self.columns.items()
            if not np.array_equal(column.values, column.values[first_of_own_cluster], equal_nan=True)
        }
        return SideData(self.at(starts[:-1]).columns, frozenset(varying))
