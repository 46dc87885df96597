"""The tree kernels: from the C library if the install could compile it, and else from numba. Both agree exactly."""

import ctypes
import functools
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from ecot_framework import Array
from ecot_plugins.learners import trees

Trees = tuple[Array, Array, Array, Array]
# The library keeps its smallest values by insertion, which beats a partition only while they are few.
_MOST_INSERTED = 12


@functools.cache
def library() -> Any:
    """The library, or None. Its name holds a digest of its source, so one from an older checkout is never loaded."""
    source = Path(__file__).with_name("native.c")
    try:
        found = ctypes.CDLL(str(source.with_name(f"native-{hashlib.sha256(source.read_bytes()).hexdigest()[:12]}.so")))
    except OSError:
        return None
    found.grow.restype = found.read_trees.restype = ctypes.c_int64
    return found


def _pointer(array: Array | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


def _call(function: Any, *arguments: Array | int | None) -> int:
    """Arrays go as pointers, so each must be contiguous and of the type that native.c declares."""
    status = function(*(ctypes.c_int64(own) if isinstance(own, int) else _pointer(own) for own in arguments))
    if status < 0 and function.restype is ctypes.c_int64:
        raise MemoryError
    return int(status)


def grow(
    columns: Array, bins: Array, edges: Array, labels: Array, counts: Array, kind: int, tries: int, leaf: int, seed: int
) -> Trees:
    """See `trees.grow`."""
    if library() is None:
        return trees.grow(columns, bins, edges, labels, counts, kind, tries, leaf, seed)
    most = 2 * int(np.count_nonzero(counts)) + len(counts)
    roots, nodes = (
        np.zeros(len(counts), np.int32),
        (np.full(most, -1, np.int32), np.zeros(most), np.zeros(most, np.int32)),
    )
    data = columns, *columns.shape, bins, edges, edges.shape[1], labels, counts, len(counts)
    size = _call(library().grow, *data, kind, int(tries), int(leaf), seed, roots, *nodes)
    return roots, nodes[0][:size].copy(), nodes[1][:size].copy(), nodes[2][:size].copy()


def read(grown: Trees, columns: Array, counts: Array) -> Array:
    """See `trees.read`."""
    if grown[1].max() >= len(columns):
        raise ValueError(f"the trees were grown on more than the {len(columns)} columns that these rows have")
    if library() is None:
        return trees.read(*grown, columns, counts)
    total, (roots, *nodes) = np.zeros(columns.shape[1]), grown
    _call(library().read_trees, roots, len(roots), *nodes, columns, len(total), counts if len(counts) else None, total)
    return total


def smallest(table: Array, k: int) -> Array:
    """The k smallest values of each row of a float32 table, in rising order."""
    if library() is None or k > _MOST_INSERTED:
        return np.sort(np.partition(table, k - 1, axis=1)[:, :k], axis=1)
    table, found = np.ascontiguousarray(table, np.float32), np.empty((len(table), k), np.float32)
    _call(library().smallest, table, *table.shape, int(k), found)
    return found
