"""Methods from other libraries: any function from rows to rejections. No guarantee of ours covers them."""

import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.data.draws import Draw
from ecot_framework.errors import InputError, unknown
from ecot_framework.numerics.arrays import Array
from ecot_framework.registry.plugins import module_from_file
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.parameters import keyword_options

# What a function gets from the harness, beside the test rows and the nulls, if it has a parameter of that name.
_OFFERED = ("non_null", "alpha", "seed")
# A function whose first parameter has such a name takes the nulls first, as most libraries' do.
_KNOWN_NULLS = re.compile(r"(?i)(^|_)(nulls?|train|calib|calibration|normal|inliers)($|_)")


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class OutsideMethod(Builder):
    """A function from rows to rejections, which only the harness can run."""


def function_of(what: Any, folder: Path) -> Callable[..., Any] | None:
    """The plain function that an entry is, or that it names as "FILE.py:NAME". None for a method of ours."""
    if isinstance(what, str) and (named := re.fullmatch(r"(.+\.py):(\w+)", what)):
        module = module_from_file(folder / named[1])
        if isinstance(module, BaseException):
            raise InputError(f"{named[1]} cannot be imported: {type(module).__name__}: {module}.") from module
        if not callable(function := getattr(module, named[2], None)):
            raise InputError(f"{named[1]} has no function {named[2]}.")
        return None if isinstance(function, Builder) else function
    return what if callable(what) and not isinstance(what, Builder | type) else None


def options_of(builder: Builder) -> list[str]:
    """The names of the function's own options."""
    return [name for name in keyword_options(builder.function, 2) if name not in _OFFERED]


def with_options(builder: Builder, options: Mapping[str, Any]) -> Builder:
    """A copy with these options set."""
    for key in set(options) - set(options_of(builder)):
        raise unknown(f"option of {builder.name}:", key, options_of(builder))
    return builder.replace(options={**builder.options, **options}, configuration={**builder.options, **options})


def _first_parameter(function: Callable[..., Any]) -> str:
    return next(iter(inspect.signature(function).parameters), "")


def as_builder(function: Callable[..., Any]) -> Builder:
    """A record of the function, which only the harness can run."""
    name = getattr(function, "__name__", type(function).__name__)
    if _first_parameter(function) == "view":
        raise InputError(f'{name} takes a view, so it is a score. Decorate it with @ecot.score(symmetry="joint").')
    return OutsideMethod(function=function, name=name)


def rejections(builder: Builder, draw: Draw, alpha: float, seed: int) -> Array:
    """The mask of the test rows that the function reports."""
    offered = dict(zip(_OFFERED, (draw.non_null, alpha, seed % 2**31), strict=True))
    wanted = {name: offered[name] for name in keyword_options(builder.function, 2) if name in offered}
    takes_nulls_first = _KNOWN_NULLS.search(_first_parameter(builder.function))
    rows = (draw.null, draw.test) if takes_nulls_first else (draw.test, draw.null)
    output, m = np.asarray(builder.function(*rows, **wanted, **builder.options)), len(draw.truth)
    is_a_mask = output.shape == (m,) and output.dtype.kind in "biuf" and np.isin(output, (0, 1)).all()
    if is_a_mask:
        return output.astype(bool)
    are_whole = output.ndim == 1 and (output.dtype.kind in "iu" or not output.size)
    if not are_whole or len(np.unique(output)) < len(output) or not ((output >= 0) & (output < m)).all():
        raise InputError(f"{builder.name} must return a mask of the {m:,} test rows, or the rejected rows' positions.")
    return np.isin(np.arange(m), output)
