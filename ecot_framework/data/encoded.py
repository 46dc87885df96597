"""The rows of a test, once they are encoded."""

import functools
import re
from collections.abc import Callable, Container, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.auxiliary import AuxiliaryRows
from ecot_framework.data.schema.containers import sizes_of, split_into_sides
from ecot_framework.data.schema.ngrams import USE, USE_OF_A_LOG
from ecot_framework.data.schema.uses import NUMBER, Form, Use
from ecot_framework.data.side_data.clusters import Clusters
from ecot_framework.data.side_data.losses import LossFunction
from ecot_framework.data.side_data.side import MARGIN, THRESHOLDS, SideData
from ecot_framework.errors import listed, positions
from ecot_framework.numerics.arrays import Array, Rows, is_frame, stack, take
from ecot_framework.numerics.pickling import with_defaults

# What the encoder adds to the name of a column, for a flag of missing cells or an element of a vector.
_SUFFIX = re.compile(r"(\[\d+\])?( \(missing\))?$")
_KINDS = {Form.TIME: "time", Form.CATEGORY: "category", Form.FREE_TEXT: "text"}


def source_of(label: str, names: Container[str]) -> str:
    """Which of the names of the user's columns is behind the label of an encoded column."""
    return next((name for name in (label, label.removesuffix(" (missing)")) if name in names), _SUFFIX.sub("", label))


def sources_of(labels: list[str], names: Container[str]) -> Array:
    """For each encoded column, a number for the user's column that is behind it."""
    sources = [source_of(label, names) for label in labels]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(sources))}
    return np.array([numbers[name] for name in sources], np.intp)


def kinds_of(labels: list[str], uses: Mapping[str, Use]) -> Array | None:
    """For each encoded column, what `View.column_kinds` calls it. It is None if all are numbers."""
    if all(use.is_as_given for use in uses.values()):
        return None

    def kind(label: str) -> str:
        if label not in uses and label.endswith(" (missing)"):
            return "missing"
        use = uses.get(label, NUMBER)
        return "log" if use == USE_OF_A_LOG else _KINDS.get(use.form, "number")

    return np.array(list(map(kind, labels)))


@attrs.frozen(eq=False, slots=False)
class Data:
    """Three matrices with the same columns. Row numbers run through the nulls, the non-nulls and the test rows.

    Attributes:
        null: The rows that are known to be null.
        non_null: The rows that are known to be non-null. There may be none.
        test: The rows to test.
        labels: For each column of the matrices, the name of the user's column that it was made from.
        uses: For each of the user's columns, how it was encoded or why it was left out.
        tables: The three sides as frames, texts or images, for a learner that reads those itself. It is empty if the
            input was matrices, and after an embedding.
        index: The index of the test rows, if they came with one.
        side: What is known of the rows and is no feature, such as their groups.
        clusters: The clusters, if those are tested and not the rows.
        unembedded: After an embedding, all rows as they were passed to it.
        labelled_order: If the nulls and non-nulls came as one set of labelled rows, the position of each in that set.
        null_index: The index of the nulls, if they came with one.
        encode: For texts and after an embedding, the function that gives further such rows their columns.
        free_texts: For each column of free text in a table with others, the function that gives texts their numbers.
        auxiliary: The auxiliary rows, by name.
        loss_function: In a selection by a loss, what turns responses into losses.
    """

    null: Rows
    non_null: Rows
    test: Rows
    labels: list[str]
    uses: dict[str, Use] = attrs.field(factory=dict)
    tables: tuple[Any, ...] = ()
    index: Any = None
    side: SideData = attrs.field(factory=SideData)
    clusters: Clusters | None = None
    unembedded: Rows = None
    labelled_order: Array | None = None
    null_index: Any = None
    encode: Callable[[Rows], Rows] | None = None
    free_texts: Mapping[str, Callable[[Any], Array]] = attrs.field(factory=dict)
    auxiliary: Mapping[str, AuxiliaryRows] = attrs.field(factory=dict)
    loss_function: LossFunction | None = None

    __setstate__ = with_defaults

    @classmethod
    def of(cls, sides: Mapping[str, Rows], **fields: Any) -> "Data":
        """The record for a dict of three matrices. `fields` are its other attributes."""
        return cls(sides["null"], sides["non-null"], sides["test"], **fields)

    @functools.cached_property
    def frame(self) -> Any:
        """The `tables`, one below the other, or None if there are none."""
        return stack(*self.tables) if self.tables else None

    @functools.cached_property
    def sources(self) -> Array | None:
        """If the rows are an encoded table: for each column of the matrices, a number for the table's column."""
        if not self.tables or not is_frame(self.tables[0]):
            return None
        return sources_of(self.labels, self.uses)

    @property
    def is_free_text(self) -> bool:
        """Whether the rows are texts, or a table of one column of them."""
        return list(self.uses.values()) in ([USE], [USE_OF_A_LOG])

    @property
    def is_a_log(self) -> bool:
        """Whether the rows are the lines of a log, or have a column of them."""
        return USE_OF_A_LOG in self.uses.values()

    @property
    def parts(self) -> dict[str, Rows]:
        """The matrix of each side."""
        return {"null": self.null, "non-null": self.non_null, "test": self.test}

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of null, non-null and test rows."""
        return self.null.shape[0], self.non_null.shape[0], self.test.shape[0]

    @property
    def is_non_null(self) -> Array:
        """The mask of the known non-nulls among all rows. With no labelled null, they stand in the nulls' place."""
        if MARGIN in self.side.columns:
            return np.asarray(self.side.columns[MARGIN].values > self.side.columns[THRESHOLDS].values)
        return np.repeat([False, True, False], self.sizes)

    @property
    def unit_sizes(self) -> tuple[int, int, int]:
        """The numbers of null, non-null and test units. A unit is a cluster if there are any, and otherwise a row."""
        return self.clusters.sizes if self.clusters else self.sizes

    @functools.cached_property
    def null_ids(self) -> Any:
        """What the user calls each null unit: its cluster's label, its entry in the index, or else its position."""
        if self.clusters:
            return self.clusters.null_names
        return np.arange(self.sizes[0]) if self.null_index is None else self.null_index

    def as_passed(self, rows: Array) -> Rows:
        """Some rows of one side, by their row numbers, as tables, texts or images if they came as such."""
        if self.unembedded is not None:
            return take(self.unembedded, rows)
        starts = np.cumsum([0, *self.sizes[:2]])
        side = int(np.searchsorted(starts, rows[0], "right")) - 1 if len(rows) else 2
        return take((self.tables or list(self.parts.values()))[side], rows - starts[side])

    def locate_units(self, units: Array) -> str:
        """Say which of the user's rows or clusters some numbers of units are."""
        if not self.clusters:
            return self.locate(units)
        return f"rows of the cluster {listed(map(repr, self.clusters.names[units]))}"

    def one_row_of_each_unit(self) -> "Data":
        """The first row of each cluster, which are exchangeable if the clusters are. Without clusters, all rows."""
        if not self.clusters:
            return self
        rows, sizes = self.clusters.first_rows, dict(zip(self.parts, self.unit_sizes, strict=True))
        sides = split_into_sides(take(stack(*self.parts.values()), rows), sizes)
        return Data.of(sides, labels=self.labels, uses=self.uses, side=self.side.at(rows))

    def locate(self, rows: Array) -> str:
        """Say which of the user's rows some row numbers are, as in "null row 3 and test rows 0, 7"."""
        sizes = sizes_of(self.parts)
        if self.labelled_order is not None:
            n_labelled = len(self.labelled_order)
            sizes = {"labelled": n_labelled, "test": sizes["test"]}
            rows = np.append(self.labelled_order[rows[rows < n_labelled]], rows[rows >= n_labelled])
        phrases = []
        start = 0
        for side, size in sizes.items():
            on_this_side = rows[(rows >= start) & (rows < start + size)]
            if len(on_this_side):
                phrases.append(f"{side} {positions(np.sort(on_this_side) - start)}")
            start += size
        return " and ".join(phrases)
