"""A digest of what a plugin would compute: its code, the code and values that it refers to, and its options.

A value is taken apart, recursively, until only plain values are left. Their text is the stream of tokens that is
hashed. A plugin's code is followed into all that it refers to, whereas a library counts only by its name and version.
"""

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

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
# The fields in which a builder, a data set, a calibrator or a tester holds its function.
_FUNCTION_FIELDS = ("function", "draw", "run", "loss")


def _package(value: object) -> str:
    """Return the name of the top-level package of a module, a class or a function."""
    module = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return str(module).partition(".")[0]


def _names_used(code: types.CodeType) -> set[str]:
    """Return the global names and the attributes that some code uses, with those of the functions inside it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names_used(constant)
    return names


def _hash_of_pickle(value: object) -> str | None:
    import joblib

    try:
        return str(joblib.hash(value))
    except RecursionError:
        raise
    except Exception:  # A lock or an open file has no content to compare.
        return None


class _Tokeniser:
    """Turns one value into tokens.

    Its methods pass on `names`, the names that the enclosing function uses. Of a module, only those attributes count.
    """

    def __init__(self) -> None:
        # The objects that are not to be taken apart again, by id. Holding them keeps their ids from being reused.
        self.visited: dict[int, object] = {}
        # The packages that hold plugins. Their code is followed even if they are installed among the libraries.
        self.plugin_packages: set[str] = set()

    def is_library(self, value: object) -> bool:
        package = _package(value)
        if package == "__main__" or package in self.plugin_packages:
            return False
        if package == "ecot_framework" or package in sys.stdlib_module_names:
            return True
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return path.startswith(_LIBRARY_FOLDERS)

    def tokens(self, value: Any, names: frozenset[str] = frozenset()) -> Iterator[str]:
        if isinstance(value, str | bytes | int | float | complex | np.generic | None):
            yield repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, set | frozenset):
            # The order of a set differs between processes.
            yield from sorted(_digest(item) for item in value)
        elif id(value) in self.visited:
            yield "again"
        else:
            self.visited[id(value)] = value
            yield type(value).__name__
            for part in self.parts(value, names):
                yield from self.tokens(part, names)
            # A plugin's function or class is taken apart once. Anything else is cut short only within a cycle, so
            # whether two equal values are one object makes no difference.
            is_plugin_code = callable(value) and not self.is_library(value)
            if not is_plugin_code:
                del self.visited[id(value)]

    def parts(self, value: Any, names: frozenset[str]) -> list[Any]:
        """Return the values that together decide how this one behaves."""
        if isinstance(value, list | tuple | np.ndarray):
            return list(value)
        if isinstance(value, Mapping):
            items = sorted(value.items(), key=lambda item: repr(item[0]))
            return [key_or_value for item in items for key_or_value in item]
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.FunctionType | type | types.ModuleType):
            return self.parts_of_definition(value, names)
        if isinstance(value, property):
            return [value.fget]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if attrs.has(type(value)):
            fields = attrs.asdict(value, recurse=False)
            self.note_plugin_packages(fields)
            return [fields]
        if isinstance(value, np.random.Generator):
            return [value.bit_generator.state]
        if hasattr(value, "get_params") or not self.is_library(type(value)):
            return [type(value), getattr(value, "__dict__", None)]
        return [type(value), _hash_of_pickle(value)]

    def note_plugin_packages(self, fields: Mapping[str, Any]) -> None:
        """The function of a builder or a data set is a plugin's, wherever it is installed."""
        for name in _FUNCTION_FIELDS:
            if function := fields.get(name):
                without_partial = getattr(function, "func", function)
                self.plugin_packages.add(_package(without_partial))
        self.plugin_packages.discard("ecot_framework")

    def parts_of_definition(self, value: Any, names: frozenset[str]) -> list[Any]:
        """Return the parts of a module, a class or a function."""
        if self.is_library(value):
            version = getattr(sys.modules.get(_package(value)), "__version__", None)
            return [_package(value), getattr(value, "__qualname__", value.__name__), str(version)]
        if isinstance(value, types.ModuleType):
            return [{name: member for name, member in vars(value).items() if name in names}]
        if isinstance(value, type):
            # Of the names with an underscore only methods count: the rest are line numbers, caches and bookkeeping.
            members = {
                name: member
                for name, member in vars(value).items()
                if not name.startswith("_") or inspect.isroutine(member)
            }
            return [value.__bases__, members]
        return [self.text_of_function(value)]

    def text_of_function(self, function: types.FunctionType) -> str:
        """Return the joined tokens of a function's code, and of everything that it can reach."""
        names = frozenset(_names_used(function.__code__))
        used_globals = {name: function.__globals__[name] for name in names if name in function.__globals__}
        empty_cell = types.CellType()
        enclosed = [cell.cell_contents for cell in function.__closure__ or () if cell != empty_cell]
        imported = [step.argval for step in dis.get_instructions(function) if step.opname == "IMPORT_NAME"]
        parts = [
            [self.source_files(module) for module in imported],
            function.__code__,
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
            used_globals,
            enclosed,
        ]
        return "".join(self.tokens(parts, names))

    def source_files(self, module: str) -> list[bytes]:
        """Return the source of a module that a function imports when it runs, and of the others in its package.

        A library's module, or one that cannot be found, gives nothing.
        """
        if module.startswith("ecot_framework"):
            return []
        try:
            package = importlib.util.find_spec(module.partition(".")[0])
            is_among_libraries = package and (package.origin or "").startswith(_LIBRARY_FOLDERS)
            if package and is_among_libraries and package.name not in self.plugin_packages:
                return []
            spec = importlib.util.find_spec(module)
        except (ImportError, ValueError):
            return []
        if not spec or not spec.has_location or not spec.origin:
            return []
        file = Path(spec.origin)
        files = sorted(file.parent.glob("*.py")) if spec.parent else [file]
        return [path.read_bytes() for path in files]


def _digest(value: object) -> str:
    text = "\0".join(_Tokeniser().tokens(value))
    return hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()


def fingerprint(value: object, name: str = "A data set") -> str:
    """Return a digest that is equal, in any process, for equal code and values. Comments and line numbers do not count.

    A value that cannot be taken apart gets a new digest each time, with a note, so no stored result is reused for it.

    Args:
        value: Any object, such as a builder, a data set, or a list of them.
        name: What the note calls it.
    """
    try:
        return _digest(value)
    except Exception as error:  # Looking at an object runs its code, which may raise anything.
        note(f"{name} is rerun each time, since what it refers to cannot be compared ({type(error).__name__}).")
        return uuid.uuid4().hex
