"""The parameters of a plugin's function, which say what options it takes."""

import contextlib
import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any

_NAMED = (inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
# Planning asks for the same few signatures many times, and working one out is slow.
_known: weakref.WeakKeyDictionary[Any, Mapping[str, inspect.Parameter]] = weakref.WeakKeyDictionary()


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A function's parameters by name."""
    with contextlib.suppress(KeyError, TypeError):  # Not every callable can be a key.
        return _known[function]
    parameters = inspect.signature(function).parameters
    with contextlib.suppress(TypeError):
        _known[function] = parameters
    return parameters


def keyword_options(function: Callable[..., Any], after: int) -> list[str]:
    """The names of a function's options: its named parameters, less the first `after` of them."""
    parameters = list(parameters_of(function).values())[after:]
    return [parameter.name for parameter in parameters if parameter.kind in _NAMED]
