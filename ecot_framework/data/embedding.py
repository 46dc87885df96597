"""Embed each distinct row once, in batches whose make-up says nothing about the sides."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ecot_framework.data.vectors import holds_objects
from ecot_framework.errors import EcotError, InputError
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack, take
from ecot_framework.numerics.compute import with_progress
from ecot_framework.numerics.deferred import pd

_BATCH = 256


def _cell_key(cell: Any) -> Any:
    """Text as it is, and any other object as a digest of its content."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, np.ndarray) and cell.dtype.kind in "fiub":
        return repr(cell.shape).encode() + (cell + 0.0).tobytes()
    import cloudpickle

    try:
        return cloudpickle.dumps(cell)
    except Exception as error:
        raise InputError(
            f"A row of type {type(cell).__name__} cannot be pickled ({error}), so it cannot be put in an order that "
            "hides its side. Pass what names the rows, such as paths, and let embed= load them."
        ) from None


def frame_hashes(frame: Any) -> Array:
    """A hash of each row of a frame, whose cells may be any objects."""
    for k in range(frame.shape[1]):
        if holds_objects(frame.iloc[:, k]):
            frame = frame.copy(deep=False)
            frame.isetitem(
                k, pd.util.hash_array(np.array(list(map(_cell_key, frame.iloc[:, k])), object), categorize=False)
            )
    return np.asarray(pd.util.hash_pandas_object(frame, index=False))


def _content_hashes(rows: Rows) -> Array:
    if is_frame(rows):
        return frame_hashes(rows)
    if is_sparse(rows):
        ends = zip(rows.indptr[:-1], rows.indptr[1:], strict=True)
        cells = [rows.indices[a:b].tobytes() + rows.data[a:b].tobytes() for a, b in ends]
    else:
        cells = list(map(_cell_key, rows)) if rows.dtype == object else [(row + 0).tobytes() for row in rows]
    return np.asarray(pd.util.hash_array(np.array(cells, object), categorize=False))


def _as_passed(rows: Rows) -> Rows:
    """Text and other objects go to a model as a list."""
    return rows.tolist() if isinstance(rows, np.ndarray) and rows.dtype == object else rows


def _function(embed: Any, rows: Rows, is_fitted: Callable[[Any], bool], fresh: Callable[[Any], Any]) -> Any:
    if hasattr(embed, "encode") and not isinstance(embed, str):
        return embed.encode
    if hasattr(embed, "transform") and not isinstance(embed, type):
        needs_a_fit = hasattr(embed, "fit") and not is_fitted(embed)
        return (fresh(embed).fit(_as_passed(rows)) if needs_a_fit else embed).transform
    if callable(embed) and not isinstance(embed, type):
        return embed
    raise InputError(f"embed must be a function, a transformer or a model with an encode method; got {embed!r}.")


def _as_matrix(output: Any, size: int) -> Rows:
    if not is_sparse(output):
        with contextlib.suppress(AttributeError):
            output = output.detach().cpu().float()  # A PyTorch tensor.
        output = np.ma.filled(np.ma.asarray(output, np.float64), np.nan)
    if not output.ndim or output.shape[0] != size:
        raise InputError(f"embed gave the shape {output.shape} for a batch of {size} rows. Return one row for each.")
    return output.tocsr() if is_sparse(output) else output.reshape(size, -1)


def embedded(embed: Any, rows: Rows, is_fitted: Callable[[Any], bool], fresh: Callable[[Any], Any]) -> Rows:
    """The embedding of all rows of a run. A transformer that is not fitted is fitted to them, without their labels.

    The rows go in the order of their hashes, so padding and batch statistics treat calibration and test rows alike.
    """
    _, first, inverse = np.unique(_content_hashes(rows), return_index=True, return_inverse=True)
    distinct = take(rows, first)
    try:
        function = _function(embed, distinct, is_fitted, fresh)
        batches = []
        for start in with_progress(range(0, len(first), _BATCH), "Embedding"):
            batch = take(distinct, slice(start, start + _BATCH))
            batches.append(_as_matrix(function(_as_passed(batch)), batch.shape[0]))
    except (EcotError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"embed failed with {type(error).__name__}: {error}") from error
    if len(widths := {batch.shape[1] for batch in batches}) > 1:
        raise InputError(
            f"embed gave {min(widths)} columns for one batch and {max(widths)} for another. Fix its width."
        )
    return stack(*batches)[inverse]
