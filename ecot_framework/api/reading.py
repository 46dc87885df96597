"""The step `read`: encode the rows of a test as a method asks, without their side data and through its embedding."""

from functools import partial
from typing import Any

import attrs

from ecot_framework.data.auxiliary import without_columns
from ecot_framework.data.inputs import Data, Embedding, prepare
from ecot_framework.data.order.embedding import embedded
from ecot_framework.data.schema.containers import sizes_of
from ecot_framework.data.side_data.arguments import BySide, SideArguments
from ecot_framework.planning.options import named_learner
from ecot_framework.planning.rates import holds_out_labelled
from ecot_framework.planning.settings import Settings, settings_of
from ecot_framework.scoring.builder import Builder, ScoreBuilder
from ecot_framework.scoring.learners.inspection import is_fitted
from ecot_framework.scoring.learners.seeding import seeded_copy


def side_arguments(settings: Settings, rows: BySide) -> SideArguments:
    """What the settings say of the groups, the clusters and the other side data of these sides' rows."""
    given = SideArguments.read(rows, groups=settings.groups, clusters=settings.clusters, side=settings.side)
    given.tests_rows = given.clusters is not None and holds_out_labelled(settings)
    return given


def read(builder: Builder, test: Any, null: Any, non_null: Any, auxiliary: Any = None, **arguments: Any) -> Data:
    """Bring the rows and their side data to one encoding.

    Args:
        builder: The method, whose options may give an embedding or side data.
        test: The rows to test.
        null: The rows that are known to be null.
        non_null: The rows that are known to be non-null, or None.
        auxiliary: The auxiliary rows by name, or None.
        **arguments: The `groups`, `clusters`, `side`, `tester` and `error_rate` of the call.
    """
    settings = settings_of(builder, **arguments)
    given = side_arguments(settings, {"null": null, "non-null": non_null, "test": test})
    schema = builder.tags.get("schema") if isinstance(builder, ScoreBuilder) else None  # An estimator may have one.
    rows = given.rows["test"], given.rows["null"], given.rows["non-null"]
    data = prepare(
        *rows, embedding_function(settings.embed), schema=schema, auxiliary=without_columns(auxiliary, given.uses)
    )
    side, clusters = given.encode(sizes_of(data.parts))
    return attrs.evolve(data, side=side, clusters=clusters, uses=data.uses | given.uses)


def embedding_function(embed: Any) -> Embedding | None:
    """The function from all rows to their features, for any value of the option `embed`."""
    if embed is None:
        return None
    if isinstance(embed, str | dict):
        embed = named_learner(embed).make()
    return partial(embedded, embed, is_fitted=is_fitted, unfitted_copy=partial(seeded_copy, seed=0))
