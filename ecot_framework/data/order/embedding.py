"""Embed each distinct row once, in batches whose make-up says nothing about the sides."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ecot_framework.data.schema.vectors import holds_objects
from ecot_framework.errors import EcotError, InputError
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack, take
from ecot_framework.numerics.compute import with_progress
from ecot_framework.numerics.deferred import pd

_BATCH = 256


def _cell_key(cell: Any) -> Any:
    """Text as it is, and any other object as bytes that depend only on its content."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, np.ndarray) and cell.dtype.kind in "fiub":
        return repr(cell.shape).encode() + (cell + 0.0).tobytes()  # Adding zero turns -0.0 into 0.0.
    import cloudpickle

    try:
        return cloudpickle.dumps(cell)
    except Exception as error:
        raise InputError(
            f"A row of type {type(cell).__name__} cannot be pickled ({error}), so it cannot be put in an order that "
            "hides its side. Pass what names the rows, such as paths, and let embed= load them."
        ) from None


def _hash_keys(keys: list[str | bytes]) -> Array:
    return np.asarray(pd.util.hash_array(np.array(keys, object), categorize=False))


def frame_hashes(frame: Any) -> Array:
    """A hash of each row of a frame, whose cells may be any objects."""
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        if holds_objects(column):
            frame = frame.copy(deep=False)
            frame.isetitem(position, _hash_keys(list(map(_cell_key, column))))
    return np.asarray(pd.util.hash_pandas_object(frame, index=False))


def _content_hashes(rows: Rows) -> Array:
    if is_frame(rows):
        return frame_hashes(rows)
    if is_sparse(rows):
        spans = (slice(start, stop) for start, stop in itertools.pairwise(rows.indptr))
        return _hash_keys([rows.indices[span].tobytes() + rows.data[span].tobytes() for span in spans])
    if rows.dtype == object:
        return _hash_keys(list(map(_cell_key, rows)))
    return _hash_keys([(row + 0).tobytes() for row in rows])


def _for_a_model(rows: Rows) -> Rows:
    """Text and other objects go to a model as a list."""
    return rows.tolist() if isinstance(rows, np.ndarray) and rows.dtype == object else rows


def _batch_function(
    embed: Any, rows: Rows, is_fitted: Callable[[Any], bool], unfitted_copy: Callable[[Any], Any]
) -> Any:
    """The function that embeds a batch. A transformer that needs a fit is first fitted to `rows`."""
    if hasattr(embed, "encode") and not isinstance(embed, str):
        return embed.encode
    if hasattr(embed, "transform") and not isinstance(embed, type):
        if hasattr(embed, "fit") and not is_fitted(embed):
            embed = unfitted_copy(embed).fit(_for_a_model(rows))
        return embed.transform
    if callable(embed) and not isinstance(embed, type):
        return embed
    raise InputError(f"embed must be a function, a transformer or a model with an encode method; got {embed!r}.")


def _as_matrix(output: Any, size: int) -> Rows:
    """What an embedding gave for a batch of `size` rows, as a matrix."""
    if not is_sparse(output):
        with contextlib.suppress(AttributeError):
            output = output.detach().cpu().float()  # A PyTorch tensor.
        output = np.ma.filled(np.ma.asarray(output, np.float64), np.nan)
    if not output.ndim or output.shape[0] != size:
        raise InputError(f"embed gave the shape {output.shape} for a batch of {size} rows. Return one row for each.")
    return output.tocsr() if is_sparse(output) else output.reshape(size, -1)


@contextlib.contextmanager
def _failures_named() -> Iterator[None]:
    try:
        yield
    except (EcotError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"embed failed with {type(error).__name__}: {error}") from error


def _in_batches(function: Callable[[Rows], Any], rows: Rows) -> Rows:
    batches = []
    with _failures_named():
        for start in with_progress(range(0, rows.shape[0], _BATCH), "Embedding"):
            batch = take(rows, slice(start, start + _BATCH))
            batches.append(_as_matrix(function(_for_a_model(batch)), batch.shape[0]))
    widths = {batch.shape[1] for batch in batches}
    if len(widths) > 1:
        raise InputError(
            f"embed gave {min(widths)} columns for one batch and {max(widths)} for another. Fix its width."
        )
    return stack(*batches)


def fitted_embedding(
    embed: Any, rows: Rows, is_fitted: Callable[[Any], bool], unfitted_copy: Callable[[Any], Any]
) -> Callable[[Rows], Rows]:
    """The function that embeds any rows. A transformer that is not fitted is fitted to these. See `embedded`."""
    with _failures_named():
        return partial(_in_batches, _batch_function(embed, rows, is_fitted, unfitted_copy))


def embedded(
    embed: Any, rows: Rows, is_fitted: Callable[[Any], bool], unfitted_copy: Callable[[Any], Any]
) -> tuple[Rows, Callable[[Rows], Rows]]:
    """The embedding of all rows of a run, and the function that gave it.

    A transformer that is not fitted is fitted to them, without their labels. The rows go in the order of their hashes,
    so padding and batch statistics treat calibration and test rows alike.

    Args:
        embed: A function of a batch of rows, a transformer, or a model with an `encode` method.
        rows: The rows of all sides, one below the other.
        is_fitted: Says whether a transformer is fitted.
        unfitted_copy: Gives a copy of a transformer to fit, so that the user's is left as it was.
    """
    _, first_rows, inverse = np.unique(_content_hashes(rows), return_index=True, return_inverse=True)
    distinct = take(rows, first_rows)
    function = fitted_embedding(embed, distinct, is_fitted, unfitted_copy)
    return function(distinct)[inverse], function
