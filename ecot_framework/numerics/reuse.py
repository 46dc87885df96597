"""Let the candidates of one test share work that they would each do alike."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

store: ContextVar[dict[Hashable, tuple[Any, Any]] | None] = ContextVar("store", default=None)
"""The running test's shared values, each with its inputs. It is None where nothing may be shared."""


def shared(compute: Callable[[], T], *inputs: object) -> T:
    """Call `compute`, unless another candidate of this test has done so with equal `inputs`.

    Nothing is kept once the test ends, or between the fits of a method that refits for each row.

    Args:
        compute: A function of no arguments that does the work.
        *inputs: All that the value depends on: a name, the rows, the options and the seed.

    Returns:
        The value of `compute`, from this call or from the earlier one.

    Examples:
        >>> rows = np.array([[1.0, 2.0], [3.0, 6.0]])
        >>> shared(lambda: rows.mean(axis=0), "column means", rows).tolist()
        [2.0, 4.0]
    """
    kept = store.get()
    if kept is None:
        return compute()
    key = tuple(_key_of(value) for value in inputs)
    if key not in kept:
        # The inputs are kept too, so that no other object can take an address that the key holds.
        kept[key] = compute(), inputs
    result: T = kept[key][0]
    return result


def _key_of(value: object) -> Hashable:
    """A key that two inputs share only if they are equal."""
    # A read-only array is known by its memory, so a large pool is never hashed.
    if isinstance(value, np.ndarray) and not value.flags.writeable:
        address, _ = value.__array_interface__["data"]
        return address if value.size else None, value.shape, value.strides, value.dtype.str
    if isinstance(value, str | int | None):
        return repr(value)
    import joblib

    try:
        return str(joblib.hash(value))
    except Exception:  # What cannot be pickled can only be told apart by identity.
        return id(value)
