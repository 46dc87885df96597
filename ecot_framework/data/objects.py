"""Rows that are arbitrary objects, such as molecules or graphs. Only the user's embedding can read them."""

import numpy as np

from ecot_framework.data.encoded import Data
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Rows


def _is_flat_array_of_objects(rows: Rows) -> bool:
    return isinstance(rows, np.ndarray) and rows.dtype == object and rows.ndim == 1


def are_objects(rows: Rows) -> bool:
    """Whether a side has rows, and each is an object that is neither text nor numbers."""
    return _is_flat_array_of_objects(rows) and len(rows) > 0 and not any(isinstance(row, str) for row in rows)


def encode_objects(sides: dict[str, Rows]) -> Data:
    """Keep the objects in `Data.tables`. The matrices have no columns until the embedding has run."""
    sides = {side: rows if rows.shape[0] else np.zeros(0, object) for side, rows in sides.items()}
    if not sides["null"].shape[0] or not all(map(_is_flat_array_of_objects, sides.values())):
        raise InputError("Some rows are objects for embed=, and others are not or are empty. Pass one kind everywhere.")
    matrices = {side: np.zeros((len(rows), 0)) for side, rows in sides.items()}
    return Data.of(matrices, labels=[], uses={"rows": ""}, tables=tuple(sides.values()))
