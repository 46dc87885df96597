"""Bring side data of any type and shape to one encoding on all sides, so that a value cannot tell its row's side."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ecot_framework.data.schema.dates import in_utc
from ecot_framework.data.schema.scores import one_float_type
from ecot_framework.data.side_data.labels import number_labels
from ecot_framework.data.side_data.side import Column, Kind
from ecot_framework.errors import InputError, note, positions
from ecot_framework.numerics.arrays import Array, is_sparse
from ecot_framework.numerics.deferred import pd
from ecot_framework.numerics.reals import refuse_masked

_TYPES = {"b": "numbers", "i": "numbers", "u": "numbers", "f": "numbers", "M": "dates", "m": "durations"}
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def _from_objects(objects: Array) -> Array:
    """Python objects as numbers, dates or durations, if all of them are such. Missing ones become NaN or NaT."""
    flat = pd.Series(objects.ravel(), dtype=object)
    inferred = pd.api.types.infer_dtype(flat)
    if inferred in _NUMBERS:
        typed = np.array(flat.tolist()) if inferred in ("integer", "boolean") and flat.notna().all() else None
        if typed is None:
            typed = flat.where(flat.notna(), np.nan).to_numpy(float)
    elif inferred in ("date", "datetime", "datetime64"):
        typed = in_utc(flat).dt.tz_localize(None).to_numpy()
    elif inferred in ("timedelta", "timedelta64"):
        typed = pd.to_timedelta(flat).to_numpy()
    else:
        return objects
    return np.asarray(typed).reshape(objects.shape)


def _as_array(values: Any, what: str, side: str, size: int) -> Array:
    """One side's values, with an entry for each of its rows."""
    refuse_masked(values, f"{side} {what}")
    try:
        array = values.toarray() if is_sparse(values) else np.asarray(values)
    except ValueError:
        raise InputError(f"The {side} {what} differ in shape from row to row. Give them one shape.") from None
    if not array.ndim or len(array) != size:
        how_many = f"{len(array):,}" if array.ndim else "no list of"
        raise InputError(f"There are {how_many} {side} {what} for {size:,} {side} rows. Give one a row.")
    if array.dtype.kind == "c":
        raise InputError(f"The {side} {what} are complex. Give their two parts as two columns.")
    if str(getattr(values, "dtype", "")) == "category" or array.dtype.kind in "US":
        return np.asarray(values, object)  # NumPy would turn a NaN among strings into the text "nan".
    return _from_objects(array) if array.dtype == object else array


def _in_one_type(arrays: dict[str, Array], what: str) -> dict[str, Array]:
    """Numbers, dates or durations at the precision of the side that has the least."""
    dtypes = [array.dtype for array in arrays.values()]
    if dtypes[0].kind in "Mm":
        coarsest = next(dtype for dtype in dtypes if all(np.can_cast(dtype, other) for other in dtypes))
        return {side: array.astype(coarsest) for side, array in arrays.items()}
    if all(dtype.kind != "f" for dtype in dtypes):
        return arrays
    floats = {side: array if array.dtype.kind == "f" else array.astype(float) for side, array in arrays.items()}
    floats, reason = one_float_type(floats)
    if reason:
        note(f"The {what}: {reason}.")
    return {side: array.astype(np.float64) for side, array in floats.items()}


def _stacked(arrays: Mapping[str, Array], sizes: Mapping[str, int]) -> Array:
    """The sides' arrays one below the other, with zeros for a side that has none."""
    some = next(iter(arrays.values()))
    return np.concatenate([arrays.get(side, np.zeros((n, *some.shape[1:]), some.dtype)) for side, n in sizes.items()])


def _categories(arrays: Mapping[str, Array], sizes: Mapping[str, int], what: str) -> tuple[Array, tuple[Any, ...]]:
    shape = next(iter(arrays.values())).shape[1:]
    cells = {side: pd.Series(array.ravel(), dtype=object) for side, array in arrays.items()}
    numbers, names = number_labels(cells, {side: size * int(np.prod(shape)) for side, size in sizes.items()}, what)
    return numbers.reshape(-1, *shape), names


def kind_for(sides: Collection[str]) -> Kind:
    """The kind of the side data that these sides have. The known non-nulls have no say in it."""
    if "test" not in sides:
        return Kind.LABELLED_ONLY
    return Kind.TRAVELS if {"null", "labelled", "calibration"} & set(sides) else Kind.TEST_ONLY


def encode_column(what: str, given: Mapping[str, Any], sizes: Mapping[str, int]) -> Column:
    """Encode the side data under one name. Only data that no test row has may have missing entries.

    Args:
        what: What the entries are called in messages.
        given: For some sides, an entry for each row.
        sizes: The number of rows on each side, in the order in which the result lists the rows.
    """
    kind = kind_for(given)
    arrays = {side: _as_array(values, what, side, sizes[side]) for side, values in given.items()}
    arrays = {side: array for side, array in arrays.items() if len(array)}
    is_given = np.repeat([side in given for side in sizes], list(sizes.values()))
    if not arrays:
        return Column(values=np.zeros(len(is_given)), kind=kind, is_given=is_given)
    side_by_shape = {array.shape[1:]: side for side, array in arrays.items()}
    if len(side_by_shape) > 1:
        contrast = " but ".join(f"{shape} in the {side} rows" for shape, side in side_by_shape.items())
        raise InputError(f"The {what} have the shape {contrast}. Give them one shape.")
    side_by_type = {_TYPES.get(array.dtype.kind, "categories"): side for side, array in arrays.items()}
    names = None
    if "categories" in side_by_type:
        values, names = _categories(arrays, sizes, what)
    elif len(side_by_type) == 1:
        values = _stacked(_in_one_type(arrays, what), sizes)
    else:
        contrast = " but ".join(f"{name} in the {side} rows" for name, side in side_by_type.items())
        raise InputError(f"The {what} are {contrast}. Give them one type.")

    is_missing = (np.isnan(values) if names is None else values < 0).reshape(len(values), -1).any(axis=1) & is_given
    for side, of_side in zip(sizes, np.split(is_missing, np.cumsum(list(sizes.values()))[:-1]), strict=True):
        if of_side.any() and kind is not Kind.LABELLED_ONLY:
            raise InputError(
                f"The {side} {what} are missing at {positions(np.flatnonzero(of_side))}. Give every row a value."
            )
    return Column(values=values, kind=kind, is_given=None if is_given.all() else is_given, names=names)
