"""The way in: read the containers, learn a schema, encode all sides together, and check the numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

from ecot_framework.data import auxiliary as auxiliary_rows
from ecot_framework.data.encoded import Data
from ecot_framework.data.features import NO_SETS, Sets, encode
from ecot_framework.data.schema.containers import as_rows, index_of, sizes_of, split_into_sides
from ecot_framework.data.schema.learning import Schema, learn
from ecot_framework.data.schema.matrices import MatrixSchema
from ecot_framework.data.schema.tables import TableSchema
from ecot_framework.data.schema.text import TextSchema, all_as_texts
from ecot_framework.data.schema.uses import EMBEDDED
from ecot_framework.errors import BadRows, InputError
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack

__all__ = ["Data", "Embedding", "Labelled", "check_finite", "prepare", "read_later_rows"]

# Takes all rows at once. It returns a row of features for each, and the function that gives those of further rows.
Embedding = Callable[[Rows], tuple[Rows, Callable[[Rows], Rows]]]
# Sparse input becomes dense up to this many cells, so that every score and detector can read it.
DENSE_CELLS = 2**25
# Each kind of number that no score can take: its name, its test and the remedy.
_NOT_FINITE = (
    ("NaN", np.isnan, "Fill them in, or pass DataFrames, whose missing values are filled in for you."),
    ("infinite values", np.isinf, "Replace them with finite numbers."),
)


def prepare(
    test: Any,
    null: Any,
    non_null: Any,
    embed: Embedding | None = None,
    labelled_order: Array | None = None,
    schema: Schema | None = None,
    auxiliary: Sets = NO_SETS,
) -> Data:
    """Bring the three sides to matrices of finite numbers, in one encoding that does not tell the sides apart.

    Args:
        test: The rows to test, in any container that `as_rows` reads.
        null: The rows that are known to be null.
        non_null: The rows that are known to be non-null, or None.
        embed: The user's embedding, if there is one.
        labelled_order: If the nulls and non-nulls came as one set of labelled rows, the position of each in that set.
        schema: One that was learnt earlier. By default it is learnt from all these rows.
        auxiliary: Further sets of rows by name, from which nothing is learnt.
    """
    will_embed = embed is not None
    containers = {"null": null, "non-null": [] if non_null is None else non_null, "test": test}
    if schema is None:
        schema, sides = _learn(containers, will_embed=will_embed)
        schema.tell()
    else:
        sides = {side: schema.aligned(container, side) for side, container in containers.items()}
    further = auxiliary_rows.aligned(schema, auxiliary, will_embed=will_embed)
    data = encode(schema, sides, will_embed=will_embed, auxiliary=further)
    data = attrs.evolve(data, index=_pandas_index(test), null_index=index_of(null), labelled_order=labelled_order)
    _check_finite(data)

    return data if embed is None else _embed(data, embed)


def _learn(containers: dict[str, Any], *, will_embed: bool) -> tuple[Schema, dict[str, Rows]]:
    sides = {side: as_rows(container, side, keep_objects=will_embed) for side, container in containers.items()}
    return learn(sides, will_embed=will_embed, dense_cells=DENSE_CELLS)


@attrs.frozen(eq=False)
class Labelled:
    """The labelled rows of a test whose test rows come later.

    Attributes:
        schema: That of all these rows. Only its `for_later_rows` may read rows for a score.
        raw: The nulls and then the non-nulls, aligned and otherwise as they came.
        data: The rows as a batch test would encode them. This sets their anonymous order, and serves the warnings.
    """

    schema: Schema
    raw: Rows
    data: Data

    @classmethod
    def read(cls, null: Any, non_null: Any, *, will_embed: bool) -> "Labelled":
        """Read the rows. If they `will_embed`, that step is left to the caller."""
        containers = {"null": null, "non-null": [] if non_null is None else non_null, "test": []}
        schema, sides = _learn(containers, will_embed=will_embed)
        data = encode(schema, sides, will_embed=will_embed)
        _check_finite(data)
        if data.is_free_text:
            schema, sides = TextSchema(), all_as_texts(sides)
        parts = [rows for rows in sides.values() if rows.shape[0]]
        if isinstance(schema, MatrixSchema) and any(map(is_sparse, parts)):
            parts = [data.null, data.non_null]  # Sparse rows do not stack with dense ones.
        raw = stack(*parts)
        if isinstance(schema, TableSchema):
            schema = schema.refusing_rows_unlike(raw)
        return cls(schema, raw, data)


def read_later_rows(schema: Schema, given: Any) -> Rows:
    """Read one row or many by a schema for later rows. A matrix is copied, so that no score can change the user's."""
    aligned = schema.aligned(given, "new")
    rows = schema.apply(aligned, "new")
    if isinstance(schema, TableSchema) and schema.own_types is not None:
        return schema.for_a_learner(rows, aligned)
    if isinstance(schema, MatrixSchema):
        check_finite(rows)
        return rows if schema.stays_sparse else np.array(rows, order="C")
    return rows


def check_finite(rows: Rows, remedy: str = "Replace them with finite numbers.", side: str = "new") -> None:
    """Refuse later or auxiliary rows that hold NaN or an infinite value."""
    is_finite = np.isfinite(rows.data if is_sparse(rows) else rows)
    if not is_finite.all():
        bad_rows = np.unique(_coordinates(rows, ~is_finite)[0])
        raise BadRows(f"The {side} rows have NaN or infinite values{{at}}. {remedy}", bad_rows)


def _pandas_index(container: Any) -> Any:
    """The index of a pandas frame or Series. Other libraries' indexes cannot label a result."""
    is_from_pandas = is_frame(container) or type(container).__module__.startswith("pandas")
    return index_of(container) if is_from_pandas else None


def _embed(data: Data, embed: Embedding) -> Data:
    """Replace the matrices by the features that the user's embedding gives."""
    all_rows = data.frame if data.tables else stack(*data.parts.values())
    features, function = embed(all_rows)
    sides = split_into_sides(features, sizes_of(data.parts))
    schema = MatrixSchema.learn(sides, dense_cells=DENSE_CELLS)
    schema.tell()
    further = {
        name: function(rows.read(frames=True)) if len(rows) else features[:0] for name, rows in data.auxiliary.items()
    }
    matrices = encode(schema, sides, will_embed=False, auxiliary=further)
    embedded = attrs.evolve(
        matrices,
        encode=function if is_sparse(matrices.null) else partial(_dense, function),
        uses=dict.fromkeys(data.uses, EMBEDDED),
        unembedded=all_rows,
        index=data.index,
        null_index=data.null_index,
        labelled_order=data.labelled_order,
    )
    _check_finite(embedded)
    return embedded


def _dense(embed: Callable[[Rows], Rows], rows: Rows) -> Array:
    features = embed(rows)
    return np.asarray(features.toarray() if is_sparse(features) else features)


def _check_finite(data: Data) -> None:
    """Refuse NaN and infinite values, and say in which rows they are."""
    for name, rows in data.auxiliary.items():
        check_finite(rows.matrix, side=auxiliary_rows.side_of(name))
    starts = np.cumsum([0, *data.sizes[:2]])
    for matrix, start in zip(data.parts.values(), starts, strict=True):
        values = matrix.data if is_sparse(matrix) else matrix
        with np.errstate(all="ignore"):
            if np.isfinite(values.sum()):  # A sum needs no mask of the size of the matrix.
                continue
        for name, is_of_this_kind, remedy in _NOT_FINITE:
            bad_rows, bad_columns = _coordinates(matrix, is_of_this_kind(values))
            if not len(bad_rows):
                continue
            place = data.locate(start + np.unique(bad_rows))
            if data.unembedded is not None:
                raise InputError(f"embed gave {name} for {place}.")
            side, _, row_numbers = place.partition(" ")
            column = data.labels[bad_columns[0]]
            raise InputError(f"The {side} rows have {name} at {row_numbers} (first in column {column}). {remedy}")


def _coordinates(matrix: Rows, is_chosen: Array) -> tuple[Array, ...]:
    """The rows and the columns of some of the values that a matrix stores."""
    if is_sparse(matrix):
        return tuple(axis[is_chosen] for axis in matrix.tocoo().coords)
    return np.nonzero(is_chosen)
