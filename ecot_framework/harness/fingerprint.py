"""A digest of what a plugin would compute: its code, the code and values that it refers to, and its options."""

import dis
import functools
import hashlib
import importlib.util
import inspect
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import note

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def _package(value: object) -> str:
    name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0]


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))


class _Walk:
    """Follows references within plugins' own code. A library counts by its name and version."""

    def __init__(self) -> None:
        self.seen: dict[int, object] = {}
        self.own: set[str] = set()

    def is_library(self, value: object) -> bool:
        package = _package(value)
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        if package == "__main__" or package in self.own:
            return False
        return package == "ecot_framework" or package in sys.stdlib_module_names or path.startswith(_LIBRARIES)

    def tokens(self, value: Any, names: frozenset[str] = frozenset()) -> Iterator[str]:
        if isinstance(value, str | bytes | int | float | complex | np.generic | None):
            yield repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, set | frozenset):
            yield from sorted(map(_digest, value))
        elif id(value) in self.seen:
            yield "again"
        else:
            self.seen[id(value)] = value
            yield type(value).__name__
            for part in self.parts(value, names):
                yield from self.tokens(part, names)
            # Only a cycle is cut short, so whether two equal values are one object makes no difference.
            if not callable(value) or self.is_library(value):
                del self.seen[id(value)]

    def parts(self, value: Any, names: frozenset[str]) -> list[Any]:
        if isinstance(value, list | tuple | np.ndarray):
            return list(value)
        if isinstance(value, Mapping):
            return [part for item in sorted(value.items(), key=lambda item: repr(item[0])) for part in item]
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.FunctionType | type | types.ModuleType):
            return self.definition(value, names)
        if isinstance(value, property):
            return [value.fget]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if attrs.has(type(value)):
            fields = attrs.asdict(value, recurse=False)
            # The function of a builder or a data set is a plugin's, wherever it is installed.
            for function in filter(None, map(fields.get, ("function", "draw", "run"))):
                self.own |= {_package(getattr(function, "func", function))} - {"ecot_framework"}
            return [fields]
        if isinstance(value, np.random.Generator):
            return [value.bit_generator.state]
        if hasattr(value, "get_params") or not self.is_library(type(value)):
            return [type(value), getattr(value, "__dict__", None)]
        return [type(value), _pickled(value)]

    def source(self, module: str) -> list[bytes]:
        """For a plugin's module that a function imports when it runs: its file, and those of its package."""
        try:
            top = importlib.util.find_spec(module.partition(".")[0])
            theirs = top and top.name not in self.own and (top.origin or "").startswith(_LIBRARIES)
            spec = None if theirs or module.startswith("ecot_framework") else importlib.util.find_spec(module)
        except (ImportError, ValueError):
            return []
        if not spec or not spec.has_location or not spec.origin:
            return []
        return [
            path.read_bytes()
            for path in sorted(Path(spec.origin).parent.glob("*.py") if spec.parent else [Path(spec.origin)])
        ]

    def definition(self, value: Any, names: frozenset[str]) -> list[Any]:
        if self.is_library(value):
            version = getattr(sys.modules.get(_package(value)), "__version__", None)
            return [_package(value), getattr(value, "__qualname__", value.__name__), str(version)]
        if isinstance(value, types.ModuleType):
            return [{name: part for name, part in vars(value).items() if name in names}]
        if isinstance(value, type):
            # Of the special names only methods count: the rest are line numbers, caches and bookkeeping.
            own = {name: part for name, part in vars(value).items() if name[:1] != "_" or inspect.isroutine(part)}
            return [value.__bases__, own]
        used = frozenset(_names(value.__code__))
        referred = {name: value.__globals__[name] for name in used if name in value.__globals__}
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        late = [self.source(step.argval) for step in dis.get_instructions(value) if step.opname == "IMPORT_NAME"]
        inner = [late, value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), referred, cells]
        return ["".join(self.tokens(inner, used))]


def _pickled(value: object) -> str | None:
    import joblib

    try:
        return str(joblib.hash(value))
    except RecursionError:
        raise
    except Exception:  # A lock or an open file has no content to compare.
        return None


def _digest(value: object) -> str:
    return hashlib.sha256("\0".join(_Walk().tokens(value)).encode("utf-8", "backslashreplace")).hexdigest()


def fingerprint(value: object, name: str = "A data set") -> str:
    """Equal across processes for equal code and values. Comments and line numbers do not count.

    What cannot be followed gets a new digest each time, so that no stored result is ever taken for its own.
    """
    try:
        return _digest(value)
    except Exception as error:  # Looking at an object runs its code, which may raise anything.
        note(f"{name} is rerun each time, since what it refers to cannot be compared ({type(error).__name__}).")
        return uuid.uuid4().hex
