"""Rows that a monitor has read, as JSON for its state. They come back with the same values and types."""

import json
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Rows, is_frame
from ecot_framework.numerics.deferred import pd


def _cells(column: Any) -> list[Any]:
    """A time is a whole number of its type's units."""
    if column.dtype.kind in "mM":
        return list(column.astype("int64").tolist())
    return list(column.astype(object).where(column.notna(), None).tolist())


def _plain(cell: Any) -> Any:
    return cell.tolist() if isinstance(cell, np.ndarray | np.generic) else str(cell)


def as_json(rows: Rows) -> str:
    """A table as a list of its columns, each with its name, type and cells; and texts as they are."""
    if not is_frame(rows):
        return json.dumps({"texts": rows.tolist()})
    columns = [[name, str(column.dtype), _cells(column)] for name, column in rows.items()]
    return json.dumps({"columns": columns}, default=_plain)


def _column(dtype: str, cells: list[Any]) -> Any:
    if pd.api.types.pandas_dtype(dtype).kind in "mM":
        return pd.Series(cells, dtype="int64").astype(dtype)
    return pd.Series(cells, dtype=dtype)


def from_json(text: str) -> Rows:
    """The rows for which `as_json` gave this."""
    stored = json.loads(text)
    if "texts" in stored:
        return np.array(stored["texts"], object)
    return pd.DataFrame({name: _column(dtype, cells) for name, dtype, cells in stored["columns"]})
