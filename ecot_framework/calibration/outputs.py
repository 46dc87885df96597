"""Further values that a tester gives each test row, such as an interval or a set of classes."""

import re
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from ecot_framework.errors import PluginError
from ecot_framework.numerics.arrays import Array

# An output of this name becomes the result's e-values, where the tester needs labelled scores.
E_VALUE = "e_value"
_TAKEN = re.compile(r"p_value|rejected|score|rank|q_value|group|cluster|rows|guarantee|reason_\d+")


def checked_output(name: Any, values: Any, size: int) -> Array:
    """A copy as an array with an entry for each row. Entries that differ in shape or type are kept as objects."""
    if not isinstance(name, str) or not name or _TAKEN.fullmatch(name):
        raise PluginError(f"An output needs a name of its own, which no column of a result has; got {name!r}.")
    n_axes = getattr(values, "ndim", 1)
    is_a_list = n_axes and hasattr(values, "__len__") and not isinstance(values, str | Mapping | Set)
    if not is_a_list or len(values) != size:
        how_many = f"{len(values):,}" if is_a_list else "no list of"
        raise PluginError(
            f"The output {name!r} has {how_many} values for {size:,} test rows. Give one for each row, reported or not."
        )
    try:
        array = np.array(values)
    except ValueError:
        return np.fromiter(values, object, size)
    return np.array(values, object) if array.dtype.kind in "US" else array


def as_cells(values: Array) -> Array:
    """An output as one column of a table, in which a row's several numbers are a list."""
    return values if values.ndim == 1 else np.fromiter(values.tolist(), object, len(values))


def as_plain(value: Any) -> Any:
    """One row's output in Python's own types. A set becomes a sorted list, so that it always prints alike."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = value.tolist()
    if isinstance(value, Set):
        items = list(map(as_plain, value))
        return sorted(items, key=lambda item: (0, item) if isinstance(item, int | float) else (1, str(item)))
    return list(map(as_plain, value)) if isinstance(value, list | tuple) else value


def in_words(value: Any, digits: int | None = None) -> str:
    """One row's output as text. Its numbers are exact, or have so many significant `digits`."""
    value = as_plain(value)
    if isinstance(value, list):
        return f"[{', '.join(repr(item) if isinstance(item, str) else in_words(item, digits) for item in value)}]"
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:.{digits}g}" if digits and isinstance(value, float) else str(value)
