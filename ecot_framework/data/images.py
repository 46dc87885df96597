"""Rows that are images, or other arrays of two or more dimensions. Each pixel becomes a column."""

import math

import attrs
import numpy as np

from ecot_framework.data.encoded import Data
from ecot_framework.data.matrices import encode_dense
from ecot_framework.errors import InputError
from ecot_framework.numerics.arrays import Array


def encode_images(sides: dict[str, Array]) -> Data:
    """Flatten images of one shape. `Data.tables` has the same pixels in that shape, for a learner that wants it."""
    filled_sides = {side: rows for side, rows in sides.items() if len(rows)}
    _check_one_scale(filled_sides)
    shape = sides["null"].shape[1:]
    data = encode_dense({side: rows.reshape(len(rows), math.prod(shape)) for side, rows in sides.items()})
    if all(rows.dtype.kind in "iub" for rows in filled_sides.values()):
        dtype = np.result_type(*filled_sides.values())
    else:
        dtype = np.result_type(*data.parts.values())
    images = tuple(matrix.reshape(-1, *shape).astype(dtype, copy=False) for matrix in data.parts.values())
    return attrs.evolve(data, tables=images)


def _check_one_scale(sides: dict[str, Array]) -> None:
    up_to_255 = [side for side, rows in sides.items() if rows.dtype == np.uint8 and rows.max() > 1]
    up_to_1 = [side for side, rows in sides.items() if rows.dtype.kind == "f" and 0 < rows.max() <= 1]
    if up_to_255 and up_to_1:
        raise InputError(
            f"The pixels run from 0 to 255 in the {up_to_255[0]} rows, but from 0 to 1 in the {up_to_1[0]} rows. "
            "Put them on one scale."
        )
