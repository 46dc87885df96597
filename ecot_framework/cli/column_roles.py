"""The columns that the flags of `ecot run` give a role, and the arguments of the test that follow from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from ecot_framework.cli.inputs import TableRows
from ecot_framework.data.side_data.arguments import is_empty
from ecot_framework.errors import InputError


@attrs.frozen(kw_only=True)
class ColumnRoles:
    """The columns that are no features, by the names that the user typed. None means that there is no such column.

    Attributes:
        id: Names the rows.
        label: Says which rows are nulls, non-nulls or to be tested.
        weights: The weights for covariate shift.
        response: The responses of the labelled rows.
        thresholds: The threshold for each row's response.
        groups: The groups within which rows are exchangeable.
        clusters: The clusters, which are tested in place of the rows.
        side: The column for each name of side data.
        test_side: The same, for side data that are read for the test rows alone.
        dropped: The columns that the user dropped.
    """

    id: str | None
    label: str | None
    weights: str | None
    response: str | None
    thresholds: str | None
    groups: str | None
    clusters: str | None
    side: Mapping[str, str]
    test_side: Mapping[str, str]
    dropped: tuple[str, ...]

    @property
    def by_name(self) -> dict[str, str]:
        """Each of these columns, with the words for its role."""
        roles = [
            (self.id, "the id"),
            (self.label, "the label"),
            (self.weights, "the weights"),
            (self.response, "the response"),
            (self.thresholds, "the thresholds"),
            (self.groups, "the groups"),
            (self.clusters, "the clusters"),
            *((name, "side data") for name in self._side_columns),
            *((name, "dropped") for name in self.dropped),
        ]
        return {name: role for name, role in roles if name is not None}

    @property
    def _side_columns(self) -> list[str]:
        return [*self.side.values(), *self.test_side.values()]

    @property
    def text_columns(self) -> list[str]:
        """Those of the columns that hold no numbers, and so are read as they were written."""
        may_be_numbers = {self.weights, self.response, self.thresholds, *self._side_columns}
        return [name for name in self.by_name if name not in may_be_numbers or name in (self.id, self.label)]

    def as_spelled_in(self, sides: Mapping[str, TableRows]) -> dict[str, str]:
        """`by_name`, under the names that the files have. It is an error if no file has one of the columns."""
        roles = self.by_name
        for name in list(roles):
            # The findings are listed by their ids, so the file of the test rows must have those.
            spelled = sides["test"].table.column(name) if name == self.id else find_column(sides, name)
            if spelled != name:
                roles[spelled] = roles.pop(name)
        return roles

    def arguments(self, sides: Mapping[str, TableRows], not_features: Sequence[str]) -> dict[str, Any]:
        """The keywords for `conformal_test` or `conformal_select`: each side's features, and these columns' values."""
        arguments = {side: rows.features(not_features, self.id) for side, rows in sides.items()}
        if self.weights:
            arguments["weights"] = {side: rows.numbers(self.weights, "weights") for side, rows in sides.items()}
        for keyword, column in (("groups", self.groups), ("clusters", self.clusters)):
            if column:
                # The known non-nulls need no groups and no clusters.
                needed = {side: rows for side, rows in sides.items() if side != "non_null" or rows.table.find(column)}
                arguments[keyword] = {side: rows.column(column) for side, rows in needed.items()}
        if self._side_columns:
            arguments["side"] = {name: _where_filled(sides, column) for name, column in self.side.items()}
            for name, column in self.test_side.items():
                arguments["side"][name] = {"test": sides["test"].column(column)}
        if self.response:
            arguments["response"] = sides["labelled"].numbers(self.response, "responses")
        if self.thresholds:
            arguments["above"] = {side: rows.numbers(self.thresholds, "thresholds") for side, rows in sides.items()}
        return arguments


def _where_filled(sides: Mapping[str, TableRows], wanted: str) -> dict[str, Any]:
    """A column on each side whose file has it, unless it is wholly empty there."""
    columns = {side: rows.column(wanted) for side, rows in sides.items() if rows.table.find(wanted)}
    filled = {side: column for side, column in columns.items() if not is_empty(column)}
    if not any(map(len, filled.values())):
        raise InputError(f"The column {wanted!r} of side data is empty. Fill it in, or leave out its flag.")
    return filled


def find_column(sides: Mapping[str, TableRows], wanted: str) -> str:
    """The name of a column in the first file that has it. If none does, the error lists the test rows' columns."""
    for rows in sides.values():
        if name := rows.table.find(wanted):
            return name
    return sides["test"].table.column(wanted)
