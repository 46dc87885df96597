"""Clusters: several rows from one source, such as a patient, which are tested as one."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.side_data.labels import number_every_row, sides_by_type
from ecot_framework.data.side_data.side import Column
from ecot_framework.errors import InputError, listed, warn
from ecot_framework.numerics.arrays import Array, unsorted

NO_RESPONSE = (
    "clusters do not combine with a response, since a cluster's rows may lie on both sides of the threshold. Combine "
    "each cluster's rows into one, with one response, or name a tester of labelled scores that allows for clusters."
)


@attrs.frozen(eq=False, kw_only=True)
class Clusters:
    """The clusters, numbered in the order of their first rows: the null ones, the non-null ones and the tested ones.

    Attributes:
        of_row: Each row's cluster.
        first_rows: Each cluster's first row.
        names: Each cluster's label. A known non-null row with no label is a cluster of its own, and has None.
        sizes: The numbers of null, non-null and test clusters.
    """

    of_row: Array
    first_rows: Array
    names: Array
    sizes: tuple[int, int, int]

    @classmethod
    def of(cls, labels: Mapping[str, Any], sizes: Mapping[str, int], groups: Array | None) -> "Clusters":
        """Read each side's labels, and refuse a cluster that is on two sides or in two of the rows' `groups`."""
        if "labelled" in sizes:
            raise InputError(NO_RESPONSE)
        numbers, distinct = number_every_row(labels, sizes, "cluster")
        of_their_own = len(distinct) + np.arange(len(numbers))
        _, first_rows, inverse = np.unique(
            np.where(numbers < 0, of_their_own, numbers), return_index=True, return_inverse=True
        )
        of_row = unsorted(np.arange(len(first_rows)), np.argsort(first_rows))[inverse]
        first_rows = np.sort(first_rows)
        names = np.fromiter([*distinct, None], object)[numbers[first_rows]]
        side_of_row = np.repeat(np.arange(3), list(sizes.values()))
        n_null, n_non_null, n_test = np.bincount(side_of_row[first_rows], minlength=3).tolist()
        clusters = cls(of_row=of_row, first_rows=first_rows, names=names, sizes=(n_null, n_non_null, n_test))

        if len(astray := clusters._rows_that_differ(side_of_row)):
            first, second = (list(sizes)[side_of_row[row]] for row in (first_rows[of_row[astray[0]]], astray[0]))
            raise InputError(
                f"The cluster {clusters._named(astray)} is on two sides, the {first} rows and the {second} rows. "
                "Put each cluster wholly on one side. If each side numbers its own clusters, give them other labels."
            )
        if groups is not None and len(astray := clusters._rows_that_differ(groups)):
            raise InputError(f"The cluster {clusters._named(astray)} is in two groups. Put each wholly in one group.")
        if len(typed := sides_by_type(labels)) > 1:
            warn(
                f"The clusters are numbers in the {typed['numbers']} rows, but text in the {typed['text']} rows. A "
                "cluster that is on both sides may then pass for two, which voids the guarantee. Give them one type."
            )
        return clusters

    def _rows_that_differ(self, values: Array) -> Array:
        """The rows whose value is not that of their cluster's first row."""
        return np.flatnonzero(values != values[self.first_rows][self.of_row])

    def _named(self, rows: Array) -> str:
        return listed(map(repr, self.names[np.unique(self.of_row[rows])]))

    @property
    def null_names(self) -> Array:
        """The labels of the null clusters."""
        return self.names[: self.sizes[0]]

    @property
    def test_names(self) -> Array:
        """The labels of the test clusters."""
        return self.names[sum(self.sizes[:2]) :]

    @property
    def of_test_row(self) -> Array:
        """Each test row's cluster, counted from the first test cluster."""
        from_first_test_cluster = self.of_row - sum(self.sizes[:2])
        return np.asarray(from_first_test_cluster[from_first_test_cluster >= 0])


def clusters_of_rows(labels: Mapping[str, Any], sizes: Mapping[str, int]) -> Column:
    """The clusters, where their rows are tested one by one. A labelled cluster may then have nulls and non-nulls."""
    numbers, names = number_every_row(labels, sizes, "cluster")
    if (numbers < 0).any():
        raise InputError('The known non-nulls calibrate too here. Add their clusters, under "non_null".')
    n_labelled = len(numbers) - sizes["test"]
    if len(shared := np.intersect1d(numbers[:n_labelled], numbers[n_labelled:])):
        raise InputError(
            f"The cluster {listed(repr(names[number]) for number in shared)} has both labelled rows and test rows. Put "
            "each cluster wholly on one side. If each side numbers its own clusters, give them other labels."
        )
    return Column(values=numbers, names=names)


def members(starts: Array, clusters: Array) -> Array:
    """The rows of some clusters, one cluster after another. `starts` has each cluster's first row, and the end."""
    sizes = starts[clusters + 1] - starts[clusters]
    starts_in_result = np.cumsum(sizes) - sizes
    return np.asarray(np.repeat(starts[clusters] - starts_in_result, sizes) + np.arange(sizes.sum()))


def means(values: Any, sizes: Array) -> Any:
    """The mean of each run of consecutive rows, for runs of these sizes. The rows may be sparse."""
    from scipy.sparse import csr_matrix

    n_rows, ends = int(sizes.sum()), np.append(0, np.cumsum(sizes))
    averaging = csr_matrix((np.repeat(1 / sizes, sizes), np.arange(n_rows), ends), shape=(len(sizes), n_rows))
    return averaging @ values
