"""Let the candidates of one test share work that they would each do alike."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

store: ContextVar[dict[Hashable, tuple[Any, Any]] | None] = ContextVar("store", default=None)


def _identity(value: object) -> Hashable:
    # A read-only array is known by its memory, which the store keeps alive, so a large pool is never hashed.
    if isinstance(value, np.ndarray) and not value.flags.writeable:
        return value.size and value.ctypes.data, value.shape, value.strides, value.dtype.str
    if isinstance(value, str | int | None):
        return repr(value)
    import joblib

    try:
        return str(joblib.hash(value))
    except Exception:  # What cannot be pickled can only be told apart by identity.
        return id(value)


def shared(compute: Callable[[], T], *inputs: object) -> T:
    """Call `compute`, unless another candidate of this test has done so with equal `inputs`.

    The inputs must cover all that the value depends on: a name, the rows, the options and the seed.
    Nothing is kept once the test ends, or between the fits of a method that refits for each row.
    """
    kept = store.get()
    if kept is None:
        return compute()
    key = tuple(map(_identity, inputs))
    if key not in kept:
        kept[key] = compute(), inputs
    return kept[key][0]  # type: ignore[no-any-return]
