"""The columns that the flags of `ecot run` give a role, and the arguments of the test that follow from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from ecot_framework.cli.inputs import TableRows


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
        dropped: The columns that the user dropped.
    """

    id: str | None
    label: str | None
    weights: str | None
    response: str | None
    thresholds: str | None
    groups: str | None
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
            *((name, "dropped") for name in self.dropped),
        ]
        return {name: role for name, role in roles if name is not None}

    @property
    def text_columns(self) -> list[str]:
        """Those of the columns that hold no numbers, and so are read as they were written."""
        return [name for name in self.by_name if name not in (self.weights, self.response, self.thresholds)]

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
        if self.groups:
            arguments["groups"] = {
                side: rows.column(self.groups)
                for side, rows in sides.items()
                if side != "non_null" or rows.table.find(self.groups)  # The known non-nulls need no groups.
            }
        if self.response:
            arguments["response"] = sides["labelled"].numbers(self.response, "responses")
        if self.thresholds:
            arguments["above"] = {side: rows.numbers(self.thresholds, "thresholds") for side, rows in sides.items()}
        return arguments


def find_column(sides: Mapping[str, TableRows], wanted: str) -> str:
    """The name of a column in the first file that has it. If none does, the error lists the test rows' columns."""
    for rows in sides.values():
        if name := rows.table.find(wanted):
            return name
    return sides["test"].table.column(wanted)
