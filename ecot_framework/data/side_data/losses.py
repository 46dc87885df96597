"""The losses of rows whose response is known. A selection by a loss bounds their mean over the selected rows."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError, positions
from ecot_framework.numerics import pickling
from ecot_framework.numerics.arrays import Array, array_or_frame
from ecot_framework.numerics.reals import as_stored


def checked_losses(values: Any, what: str, size: int) -> Array:
    """So many losses from 0 to 1, as float64. True and False stand for 1 and 0."""
    losses = as_stored(values, what)
    if losses.dtype.kind != "f" or len(losses) != size:
        raise InputError(f"There are {len(losses):,} {what} for {size:,} rows. Give one number a row.")
    outside = np.flatnonzero(~((losses >= 0) & (losses <= 1)))
    if len(outside):
        raise InputError(
            f"The {what} must lie between 0 and 1, but run from {losses.min():g} to {losses.max():g} (see "
            f"{positions(outside)}). If no loss can ever be below a or above b, scale each to (loss - a) / (b - a), "
            "and alpha likewise. Choose a and b without looking at these rows, and clip any loss beyond them."
        )
    return losses.astype(np.float64)


@attrs.frozen(eq=False)
class LossFunction:
    """The user's function from responses to their losses. With None, the responses are the losses."""

    function: Callable[[Any], Any] | None = None

    def __call__(self, responses: Any, whose: str) -> Array:
        """The losses of the responses of the "labelled" or the "test" rows."""
        given = array_or_frame(responses)
        if not np.ndim(given):
            raise InputError(f"The responses of the {whose} rows must be a list, with an entry for each row.")
        try:
            losses = given if self.function is None else self.function(given)
        except Exception as error:
            raise InputError(
                f"The function loss raised {type(error).__name__}: {str(error).rstrip('.')}. It gets all the responses "
                "at once, and nothing else. If it needs a prediction too, give each row a response with both."
            ) from error
        return checked_losses(losses, f"losses of the {whose} rows", len(given))

    def __reduce__(self) -> Any:
        """A result holds it, and must pickle even where the function is a lambda."""
        return _unpickled, pickling.dumps(self.function)


def _unpickled(function: bytes, python: str) -> LossFunction:
    return LossFunction(pickling.loads(function, python))
