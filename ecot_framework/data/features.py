"""Read the sides by a schema, and turn them into matrices of numbers."""

from typing import Any

import attrs
import numpy as np

from ecot_framework.data.encoded import Data
from ecot_framework.data.schema.column_types import as_matrix
from ecot_framework.data.schema.containers import sizes_of, split_into_sides
from ecot_framework.data.schema.encoding import Encoder
from ecot_framework.data.schema.learning import Schema
from ecot_framework.data.schema.matrices import MatrixSchema, flattened
from ecot_framework.data.schema.ngrams import USE, NgramAxes
from ecot_framework.data.schema.tables import TableSchema
from ecot_framework.data.schema.text import TextSchema, all_as_texts
from ecot_framework.data.schema.uses import EMBEDDED, NUMBER, Form
from ecot_framework.numerics.arrays import Rows, stack


def encode(schema: Schema, sides: dict[str, Rows], *, will_embed: bool) -> Data:
    """The matrices for some aligned sides. If they `will_embed`, texts and objects get no columns yet."""
    if isinstance(schema, TableSchema):
        return _encode_tables(schema, sides, will_embed=will_embed)
    if isinstance(schema, TextSchema):
        return _encode_texts(sides, "text", will_embed=will_embed)
    read = {side: schema.apply(rows, side) for side, rows in sides.items()}
    if not isinstance(schema, MatrixSchema):
        no_columns = {side: np.zeros((len(rows), 0)) for side, rows in read.items()}
        return Data.of(no_columns, labels=[], uses={"rows": EMBEDDED}, tables=tuple(read.values()))
    matrices = {side: flattened(rows) for side, rows in read.items()}
    images = tuple(read.values()) if len(schema.shape) > 1 else ()
    return Data.of(matrices, labels=list(map(str, range(matrices["null"].shape[1]))), tables=images)


def _encode_texts(sides: dict[str, Rows], name: str, *, will_embed: bool) -> Data:
    """Give each text its n-gram features, and keep the strings in `Data.tables`."""
    sides = {side: TextSchema().apply(rows, side) for side, rows in sides.items()}
    texts = stack(*sides.values())
    axes = None if will_embed else NgramAxes.fit(texts)
    features = axes.of_distinct(texts) if axes else np.zeros((len(texts), 0))
    matrices = split_into_sides(features, sizes_of(sides))
    data = Data.of(matrices, labels=[name] * features.shape[1], uses={name: USE}, tables=tuple(sides.values()))
    return attrs.evolve(data, encode=axes.transform if axes else None)


def _encode_tables(schema: TableSchema, frames: dict[str, Any], *, will_embed: bool) -> Data:
    """`Data.tables` keeps the sides as frames. A table of nothing but free text is encoded as texts."""
    read = {side: schema.apply(rows, side) for side, rows in frames.items() if len(rows)}
    flat = {side: read.get(side, read["null"][:0]) for side in frames}
    # Text that is alone in its table, or that goes to an embedding, is not the table encoder's to read.
    data = _as_numbers(schema, flat, reads_free_text=flat["null"].shape[1] > 1 and not will_embed)
    uses = schema.uses(data.uses)
    tables = {side: schema.for_a_learner(flat[side], frames[side]) for side in frames}

    first_name, *other_names = uses
    if not other_names and uses[first_name].form is Form.LIKE_AN_ID:
        texts = _encode_texts(all_as_texts(tables), first_name, will_embed=will_embed)
        # An embedding takes the strings, and a pipeline still gets them as a table.
        return texts if will_embed else attrs.evolve(texts, tables=tuple(tables.values()))
    # A pipeline for arrays of dates or durations expects numbers.
    return attrs.evolve(data, uses=uses, tables=tuple(tables.values()) if schema.is_named else ())


def _as_numbers(schema: TableSchema, tables: dict[str, Any], *, reads_free_text: bool) -> Data:
    """The matrices for some tables. Numbers of which none is missing need no encoder."""
    names = list(map(str, tables["null"].columns))
    if len(schema.types.numeric) == len(names):
        numbers = {side: as_matrix(table, schema.types.numeric, side) for side, table in tables.items()}
        if not any(np.isnan(matrix.min(initial=0)) for matrix in numbers.values()):
            return Data.of(numbers, labels=names, uses=dict.fromkeys(names, NUMBER))
    # One encoder for all rows, fitted without their labels, treats calibration and test rows alike.
    all_rows = stack(*tables.values())
    encoder = Encoder.fit(all_rows, reads_free_text=reads_free_text)
    matrices = split_into_sides(encoder.transform(all_rows), sizes_of(tables))
    return Data.of(matrices, labels=encoder.labels, uses=encoder.uses, free_texts=encoder.free_texts)
