"""Read the sides by a schema, and turn them into matrices of numbers."""

import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.auxiliary import AuxiliaryRows, read_each
from ecot_framework.data.encoded import Data
from ecot_framework.data.schema.column_types import as_matrix
from ecot_framework.data.schema.containers import sizes_of, split_into_sides
from ecot_framework.data.schema.encoding import Encoder
from ecot_framework.data.schema.learning import Schema
from ecot_framework.data.schema.matrices import MatrixSchema, flattened
from ecot_framework.data.schema.ngrams import USE, NgramAxes, is_a_log
from ecot_framework.data.schema.tables import TableSchema
from ecot_framework.data.schema.text import TextSchema, all_as_texts
from ecot_framework.data.schema.uses import EMBEDDED, NUMBER, Form
from ecot_framework.numerics.arrays import Rows, stack
from ecot_framework.numerics.deferred import pd

# Some sets of auxiliary rows, by name.
Sets = Mapping[str, Rows]
NO_SETS: Sets = types.MappingProxyType({})


def encode(schema: Schema, sides: dict[str, Rows], *, will_embed: bool, auxiliary: Sets = NO_SETS) -> Data:
    """The matrices for some aligned sides. If they `will_embed`, texts and objects get no columns yet.

    The aligned `auxiliary` rows get the encoding that is learnt from the sides.
    """
    if isinstance(schema, TableSchema):
        return _encode_tables(schema, sides, auxiliary, will_embed=will_embed)
    if isinstance(schema, TextSchema):
        return _encode_texts(sides, "text", auxiliary, will_embed=will_embed)
    read = {side: schema.apply(rows, side) for side, rows in sides.items()}
    further = read_each(auxiliary, schema.apply)
    if not isinstance(schema, MatrixSchema):
        no_columns = {side: np.zeros((len(rows), 0)) for side, rows in read.items()}
        encoded = {name: AuxiliaryRows(np.zeros((len(rows), 0)), rows) for name, rows in further.items()}
        return Data.of(no_columns, labels=[], uses={"rows": EMBEDDED}, tables=tuple(read.values()), auxiliary=encoded)
    matrices = {side: flattened(rows) for side, rows in read.items()}
    images = tuple(read.values()) if len(schema.shape) > 1 else ()
    encoded = {name: AuxiliaryRows(flattened(rows), rows if images else None) for name, rows in further.items()}
    return Data.of(matrices, labels=list(map(str, range(matrices["null"].shape[1]))), tables=images, auxiliary=encoded)


def _encode_texts(sides: dict[str, Rows], name: str, auxiliary: Sets, *, will_embed: bool) -> Data:
    """Give each text its n-gram features, and keep the strings in `Data.tables`."""
    sides = {side: TextSchema().apply(rows, side) for side, rows in sides.items()}
    texts = stack(*sides.values())
    axes = None if will_embed else NgramAxes.fit(texts, name)

    def features_of(texts: Rows) -> Rows:
        return axes.of_distinct(texts) if axes and len(texts) else np.zeros((len(texts), axes.width if axes else 0))

    features = features_of(texts)
    matrices = split_into_sides(features, sizes_of(sides))
    uses = {name: axes.use if axes else USE}
    data = Data.of(matrices, labels=[name] * features.shape[1], uses=uses, tables=tuple(sides.values()))
    further = read_each(auxiliary, TextSchema().apply)
    encoded = {key: AuxiliaryRows(features_of(rows), rows) for key, rows in further.items()}
    return attrs.evolve(data, encode=axes.transform if axes else None, auxiliary=encoded)


def _encode_tables(schema: TableSchema, frames: dict[str, Any], auxiliary: Sets, *, will_embed: bool) -> Data:
    """`Data.tables` keeps the sides as frames. A table of nothing but free text is encoded as texts."""
    read = {side: schema.apply(rows, side) for side, rows in frames.items() if len(rows)}
    flat = {side: read.get(side, read["null"][:0]) for side in frames}
    further = read_each(auxiliary, lambda rows, side: schema.apply(rows, side) if len(rows) else read["null"][:0])
    # Text that is alone in its table, or that goes to an embedding, is not the table encoder's to read.
    data = _as_numbers(schema, flat, further, reads_free_text=flat["null"].shape[1] > 1 and not will_embed)
    uses = schema.uses(data.uses)
    tables = {side: schema.for_a_learner(flat[side], frames[side]) for side in frames}
    further = {name: schema.for_a_learner(rows, auxiliary[name]) for name, rows in further.items()}

    first_name, *other_names = uses
    form = None if other_names else uses[first_name].form
    is_only_text = form is Form.LIKE_AN_ID or (form is Form.CATEGORY and holds_a_log(stack(*tables.values())))
    if is_only_text:
        texts = read_each(further, TextSchema().aligned)
        data = _encode_texts(all_as_texts(tables), first_name, texts, will_embed=will_embed)
        uses = data.uses
    # An embedding takes the strings, and a pipeline for arrays of dates or durations expects numbers.
    if will_embed if is_only_text else not schema.is_named:
        return attrs.evolve(data, uses=uses)
    encoded = {name: AuxiliaryRows(rows.matrix, further[name]) for name, rows in data.auxiliary.items()}
    return attrs.evolve(data, uses=uses, tables=tuple(tables.values()), auxiliary=encoded)


def holds_a_log(table: Any) -> bool:
    """Whether a frame has one column, of the lines of a log. That is free text, however often its rows repeat."""
    cells = table.iloc[:, 0] if table.shape[1] == 1 else None
    if cells is None or pd.api.types.infer_dtype(cells) != "string" or cells.isna().any():
        return False
    return is_a_log(cells.to_numpy(object), cells.name)


def _as_numbers(schema: TableSchema, tables: dict[str, Any], auxiliary: Sets, *, reads_free_text: bool) -> Data:
    """The matrices for some tables. Numbers of which none is missing need no encoder."""
    names, data = list(map(str, tables["null"].columns)), None
    if len(schema.types.numeric) == len(names):
        numbers = {side: as_matrix(table, schema.types.numeric, side) for side, table in tables.items()}
        if not any(np.isnan(matrix.min(initial=0)) for matrix in numbers.values()):
            data = Data.of(numbers, labels=names, uses=dict.fromkeys(names, NUMBER))
    if data and not auxiliary:
        return data
    # One encoder for all rows, fitted without their labels, treats calibration and test rows alike.
    all_rows = stack(*tables.values())
    encoder = Encoder.fit(all_rows, reads_free_text=reads_free_text)
    if data is None:
        matrices = split_into_sides(encoder.transform(all_rows), sizes_of(tables))
        data = Data.of(matrices, labels=encoder.labels, uses=encoder.uses, free_texts=encoder.free_texts)
    encoded = read_each(auxiliary, lambda rows, _: AuxiliaryRows(encoder.transform(rows).astype(data.null.dtype)))
    return attrs.evolve(data, auxiliary=encoded) if encoded else data
