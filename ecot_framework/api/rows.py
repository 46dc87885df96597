"""Encode the rows of a test as a method asks: with its groups taken out, and through its embedding."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import attrs

from ecot_framework.data.containers import check_order
from ecot_framework.data.embedding import embedded
from ecot_framework.data.encoded import sizes_of
from ecot_framework.data.inputs import Data, prepare
from ecot_framework.data.side import by_side, encode_groups, without_column
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array, Rows
from ecot_framework.planning.options import named_learner
from ecot_framework.planning.settings import settings_of
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.learners.inspection import is_fitted
from ecot_framework.scoring.learners.seeding import seeded_copy


def encode(
    builder: Builder, test: Any, null: Any, non_null: Any, groups: Any = None, labelled_order: Array | None = None
) -> Data:
    """Bring the rows and their groups to one encoding.

    Args:
        builder: The method, whose options may give an embedding or the groups.
        test: The rows to test.
        null: The rows that are known to be null.
        non_null: The rows that are known to be non-null, or None.
        groups: The name of the column of groups, or a dict with each side's groups, or None.
        labelled_order: If the nulls and non-nulls came as one set of labelled rows, the position of each in that set.
    """
    settings = settings_of(builder, groups=groups)
    groups = settings.groups
    sides, groups_by_side = _take_out_groups({"null": null, "non-null": non_null, "test": test}, groups)
    embed = _embedding_function(settings.embed)
    data = prepare(sides["test"], sides["null"], sides["non-null"], embed, labelled_order)
    if groups_by_side is None:
        return data
    uses = (data.uses | {groups: "not used: the groups"}) if isinstance(groups, str) else data.uses
    return attrs.evolve(data, side=encode_groups(groups_by_side, sizes_of(data.parts)), uses=uses)


def _take_out_groups(sides: dict[str, Any], groups: Any) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The sides without any column of groups, and each side's groups. Those are None if `groups` is None or False."""
    if groups is None or groups is False:
        return sides, None
    if isinstance(groups, str):
        return without_column(sides, groups)
    if not isinstance(groups, Mapping):
        raise InputError("groups must be a column's name, or a dict with the groups of each set of rows.")
    groups_by_side = by_side(groups, "groups", ("test", "null", "non-null"), optional="non_null")
    for side, labels in groups_by_side.items():
        check_order(labels, sides[side], f"{side} groups")
    return sides, groups_by_side


def _embedding_function(embed: Any) -> Callable[[Rows], Rows] | None:
    """The function from all rows to their features, for any value of the option `embed`."""
    if embed is None:
        return None
    if isinstance(embed, str | dict):
        embed = named_learner(embed).make()
    return partial(embedded, embed, is_fitted=is_fitted, unfitted_copy=partial(seeded_copy, seed=0))
