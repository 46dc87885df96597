"""Encode the rows of a test as a method asks: with its groups taken out, and through its embedding."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import attrs

from ecot_framework.data.containers import check_order
from ecot_framework.data.embedding import embedded
from ecot_framework.data.inputs import Data, prepare
from ecot_framework.data.side import by_side, encode_groups, without_column
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.options import named_learner, settings_of
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.learners.inspection import is_fitted
from ecot_framework.scoring.learners.seeding import seeded_copy


def encode(
    builder: Builder, test: Any, null: Any, non_null: Any, groups: Any = None, labelled_order: Array | None = None
) -> Data:
    """The rows in one encoding. `labelled_order` gives the user's number of each null and then each non-null."""
    settings = settings_of(builder, groups=groups)
    groups, embed = settings.get("groups", False), settings.get("embed")
    sides, labels, uses = {"null": null, "non-null": non_null, "test": test}, None, {}
    if isinstance(groups, str):
        (sides, labels), uses = without_column(sides, groups), {groups: "not used: the groups"}
    elif isinstance(groups, Mapping):
        labels = by_side(groups, "groups", ("test", "null", "non-null"), optional="non_null")
        for whose, own in labels.items():
            check_order(own, sides[whose], f"{whose} groups")
    elif groups is not False:
        raise InputError("groups must be a column's name, or a dict with the groups of each set of rows.")
    if isinstance(embed, str | dict):
        embed = named_learner(embed).make()
    through = (
        None if embed is None else partial(embedded, embed, is_fitted=is_fitted, fresh=partial(seeded_copy, seed=0))
    )
    data = prepare(sides["test"], sides["null"], sides["non-null"], through, labelled_order)
    if labels is None:
        return data
    side = encode_groups(labels, dict(zip(data.parts, data.sizes, strict=True)))
    return attrs.evolve(data, side=side, uses=data.uses | uses)
