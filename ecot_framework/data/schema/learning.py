"""Tell what kind of rows the sides hold, and learn the schema for that kind."""

from typing import Any, Protocol, Self

from ecot_framework.data.schema.containers import same_shape
from ecot_framework.data.schema.matrices import MatrixSchema
from ecot_framework.data.schema.objects import ObjectSchema, all_as_objects, are_objects
from ecot_framework.data.schema.tables import TableSchema, all_as_frames, needs_a_table
from ecot_framework.data.schema.text import TextSchema, all_as_texts, are_texts, parse_numbers
from ecot_framework.numerics.arrays import Rows, is_frame


class Schema(Protocol):
    """The way to read one kind of rows: tables, matrices and images, texts, or other objects."""

    def aligned(self, given: Any, side: str) -> Rows:
        """One row or many, from any container, with this schema's columns or shape. No value is changed."""

    def apply(self, rows: Rows, side: str) -> Rows:
        """Aligned rows with this schema's types, spellings and precision."""

    def for_later_rows(self, training: Rows, *, restores_ties: bool = True) -> Self:
        """The schema that is learnt from these aligned rows alone, and that also reads values which they lack."""

    def tell(self) -> None:
        """Tell the user what this schema changes."""


def learn(sides: dict[str, Rows], *, will_embed: bool, dense_cells: int) -> tuple[Schema, dict[str, Rows]]:
    """The schema of some sides, as `as_rows` gave them, and the sides aligned with it.

    Args:
        sides: The rows to learn from.
        will_embed: Whether the user has an embedding, which alone can read objects.
        dense_cells: Sparse rows become dense if all sides together have at most so many cells.
    """
    if will_embed and any(map(are_objects, sides.values())):
        return ObjectSchema(), all_as_objects(sides)
    sides = parse_numbers(sides)
    if any(map(are_texts, sides.values())):
        return TextSchema(), all_as_texts(sides)
    sides = same_shape(sides)
    if sides["null"].ndim <= 2 and any(map(needs_a_table, sides.values())):
        frames = all_as_frames(sides)
        return TableSchema.learn(frames, is_named=any(map(is_frame, sides.values()))), frames
    return MatrixSchema.learn(sides, dense_cells=dense_cells), sides
