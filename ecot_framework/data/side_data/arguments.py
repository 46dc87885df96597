"""Read the arguments `groups`, `clusters` and `side`. Each names a column, or has an array for each side."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from ecot_framework.data.schema.containers import as_rows, check_order
from ecot_framework.data.schema.spelling import loose
from ecot_framework.data.schema.uses import Form, Use
from ecot_framework.data.side_data.clusters import Clusters, clusters_of_rows
from ecot_framework.data.side_data.labels import number_every_row
from ecot_framework.data.side_data.side import GROUPS, RESERVED, ROW_CLUSTERS, Column, SideData
from ecot_framework.data.side_data.values import encode_column
from ecot_framework.errors import InputError, listed
from ecot_framework.numerics.arrays import is_frame

# For each side that has them, an entry for each row. A side is spelt as in "non-null".
BySide = dict[str, Any]


def by_side(argument: object, name: str, sides: Sequence[str], optional: Sequence[str] = ()) -> BySide:
    """Check an argument that has an entry for each side, and return the entries that are not None.

    Args:
        argument: What the user passed. It should be a dict, whose keys are spelt as in "non_null".
        name: What the argument is called in messages.
        sides: The sides, spelt as in "non-null". The result has these keys.
        optional: The sides that the argument need not have.
    """
    keys = [side.replace("-", "_") for side in sides]
    required = {key for key, side in zip(keys, sides, strict=True) if side not in optional}
    if not isinstance(argument, Mapping) or not argument or not required <= set(argument) <= set(keys):
        which = "the keys" if required else "some of the keys"
        raise InputError(f"{name} must have {which} {listed(map(repr, keys))}, each with a value for every such row.")
    return {side: argument[key] for side, key in zip(sides, keys, strict=True) if argument.get(key) is not None}


def encode_groups(labels: BySide, sizes: Mapping[str, int]) -> Column:
    """The groups of all sides, whose `sizes` are in the order in which the result lists the rows."""
    numbers, names = number_every_row(labels, sizes, "group")
    return Column(values=numbers, names=names, is_given=numbers >= 0)


def _is_set(argument: object) -> bool:
    return argument is not None and argument is not False


def is_empty(column: Any) -> bool:
    """Whether a Series has rows, and no value in any of them."""
    return bool(len(column)) and bool((column.isna() | (column.astype(object) == "")).all())


def _named(side: Any) -> Mapping[str, Any]:
    """The argument `side` as a dict from each name to a column's name, or to a dict by side."""
    if isinstance(side, str):
        return {side: side}
    if isinstance(side, list | tuple) and all(isinstance(name, str) for name in side):
        return {name: name for name in side}
    if not isinstance(side, Mapping) or not all(isinstance(name, str) for name in side):
        raise InputError('side must be the names of columns, or a dict such as {"position": {"test": ...}}.')
    return side


@attrs.define(eq=False)
class SideArguments:
    """What the arguments give, before it is encoded. Make one with `read`.

    Attributes:
        rows: The rows of each side, less the columns that the arguments name.
        uses: For each of those columns, what it is used for.
        groups: The labels of the groups, or None.
        clusters: The labels of the clusters, or None.
        named: The other side data, by name.
        tests_rows: Whether the rows of a cluster are tested one by one.
    """

    rows: BySide
    uses: dict[str, Use] = attrs.field(factory=dict)
    groups: BySide | None = None
    clusters: BySide | None = None
    named: dict[str, BySide] = attrs.field(factory=dict)
    tests_rows: bool = False
    # One column may serve two arguments, so it is looked up in the rows as they were passed.
    _passed: BySide = attrs.field(default=attrs.Factory(lambda self: dict(self.rows), takes_self=True), init=False)

    @classmethod
    def read(cls, rows: BySide, *, groups: Any = None, clusters: Any = None, side: Any = None) -> "SideArguments":
        """Read the arguments for these sides' rows. One that is None or False gives nothing."""
        arguments = cls(dict(rows))
        if _is_set(groups):
            arguments.groups = arguments._labels(groups, "groups")
        if _is_set(clusters):
            arguments.clusters = arguments._labels(clusters, "clusters")
        if _is_set(side):
            arguments.named = {name: arguments._values(name, given) for name, given in _named(side).items()}
        return arguments

    def encode(self, sizes: Mapping[str, int]) -> tuple[SideData, Clusters | None]:
        """The side data and the clusters of all rows, in the order of the sides in `sizes`."""
        columns = {name: encode_column(f"values of {name!r}", given, sizes) for name, given in self.named.items()}
        if self.groups is not None:
            columns[GROUPS] = encode_groups(self.groups, sizes)
        if self.clusters is not None and self.tests_rows:
            return SideData({**columns, ROW_CLUSTERS: clusters_of_rows(self.clusters, sizes)}), None
        side = SideData(columns)
        return side, None if self.clusters is None else Clusters.of(self.clusters, sizes, side.groups)

    @property
    def _sides(self) -> list[str]:
        """The sides in the order of the arguments of a test."""
        return ["test", *(side for side in self.rows if side != "test")]

    def _take_out(self, name: str, what: str) -> BySide:
        """Remove a column from the features of each side, and return it for each side that has it."""
        columns: BySide = {}
        for side, container in self._passed.items():
            rows = None if container is None else as_rows(container, side, keep_objects=True)
            if rows is None or not rows.shape[0]:
                columns[side] = []
            elif not is_frame(rows):
                raise InputError(f"{what}={name!r} names a column, but the {side} rows are no DataFrame. Pass a dict.")
            elif (match := _matching_column(rows, name)) is not None:
                columns[side] = rows[match]
                self.rows[side] = as_rows(self.rows[side], side).drop(columns=[match], errors="ignore")
        role = "side data" if what == "side" else f"the {what}"
        self.uses.setdefault(name, Use(Form.LEFT_OUT, f"not used: {role}"))
        return columns

    def _no_column(self, side: str, name: str, what: str) -> InputError:
        names = as_rows(self._passed[side], side).columns
        return InputError(f"The {side} rows have no column {name!r} of {what}. They have {listed(names)}.")

    def _labels(self, argument: Any, what: str) -> BySide:
        """The groups or the clusters. The known non-nulls need not have any."""
        if isinstance(argument, str):
            columns = self._take_out(argument, what)
            for side in self.rows:
                if side not in columns and side != "non-null":
                    raise self._no_column(side, argument, what)
            return columns
        if not isinstance(argument, Mapping):
            raise InputError(f"{what} must be a column's name, or a dict with the {what} of each set of rows.")
        labels = by_side(argument, what, self._sides, optional=["non-null"])
        for side, values in labels.items():
            check_order(values, self._passed[side], f"{side} {what}")
        return labels

    def _values(self, name: str, given: Any) -> BySide:
        """The side data under one name. A side whose column is absent or wholly empty does not have them."""
        if name in RESERVED:
            raise InputError(f"The name {name!r} is taken by the test's own side data. Give yours another.")
        if isinstance(given, str):
            columns = {side: column for side, column in self._take_out(given, "side").items() if not is_empty(column)}
            if not any(map(len, columns.values())):
                raise self._no_column("test", given, "side data, or it is empty")
            return columns
        values = by_side(given, f"side[{name!r}], if it is no column's name,", self._sides, optional=self._sides)
        for side, of_side in values.items():
            if not isinstance(of_side, str):
                check_order(of_side, self._passed[side], f"{side} values of {name!r}")
            elif side in (columns := self._take_out(of_side, "side")):
                values[side] = columns[side]
            else:
                raise self._no_column(side, of_side, "side data")
        return values


def _matching_column(frame: Any, name: Any) -> Any:
    """The frame's spelling of a column's name, or None."""
    if name in frame.columns:
        return name
    return next((candidate for candidate in frame.columns if loose(candidate) == loose(name)), None)
