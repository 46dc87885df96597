"""Pickle objects that may hold a user's closures, and never run bytecode that another Python has made.

Only cloudpickle can store a closure, and it stores the bytecode. To run that on another Python crashes the process.
"""

import io
import opcode
import pickle
import sys
import types
from collections.abc import Mapping
from typing import Any

import attrs

from ecot_framework.errors import InputError

_PYTHON = "{}.{}".format(*sys.version_info)


def dumps(value: Any) -> tuple[bytes, str]:
    """The pickle of a value, and the version of Python that its bytecode needs."""
    import cloudpickle

    return cloudpickle.dumps(value), _PYTHON


def loads(content: bytes, python: str | None = None) -> Any:
    """The value for which `dumps` gave these. If the version was not stored, the bytecode itself is examined."""

    def code(*fields: Any) -> types.CodeType:
        bytecode = next(field for field in fields if isinstance(field, bytes))
        if python == _PYTHON or (python is None and _is_of_this_python(bytecode)):
            return types.CodeType(*fields)
        raise InputError(
            f"This pickle holds functions that were compiled for {f'Python {python}' if python else 'another Python'}, "
            f"and cannot run on Python {_PYTHON}. Open it there, or make it afresh here. A function that can be "
            "imported from a module is stored by its name, and loads on any Python."
        )

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            if name == "_builtin_type":  # cloudpickle asks this function for the class of code objects.
                return lambda type_name: code if type_name == "CodeType" else found(type_name)
            return found

    return Unpickler(io.BytesIO(content)).load()


def _is_of_this_python(bytecode: bytes) -> bool:
    """Each version numbers its instructions in its own way, and follows each with its own number of zeros."""
    n_zeros, operations = vars(opcode)["_inline_cache_entries"], bytecode[::2]
    place = 0
    while place < len(operations):
        operation = operations[place]
        n_after = n_zeros.get(opcode.opname[operation], 0) if isinstance(n_zeros, dict) else n_zeros[operation]
        end = place + 1 + n_after
        if not operation or any(operations[place + 1 : end]):
            return False
        place = end
    return place == len(operations) and opcode.opmap["RESUME"] in operations


def with_defaults(record: Any, state: Mapping[str, Any]) -> None:
    """The `__setstate__` of a record that has gained fields. Those that an earlier pickle lacks get their defaults."""
    for field in attrs.fields(type(record)):
        if field.name in state:
            vars(record)[field.name] = state[field.name]
        else:
            factory = getattr(field.default, "factory", None)
            vars(record)[field.name] = factory() if factory else field.default
