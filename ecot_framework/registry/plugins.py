"""Find the plugins that are installed, and add or block others for a process or a block of code."""

import contextlib
import functools
import importlib
import importlib.metadata
import os
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path

import attrs

from ecot_framework.errors import InputError, warn
from ecot_framework.registry.catalogue import Catalogue
from ecot_framework.scoring.builder import Builder

# The core's own entries come in through the hooks, like any plugin's.
_CORE = {
    "ecot-symmetries": "ecot_framework.planning.symmetries",
    "ecot-assumptions": "ecot_framework.planning.assumptions",
    "ecot-evidence": "ecot_framework.calibration.kinds",
    "ecot-reductions": "ecot_framework.calibration.reductions",
    "ecot-testers": "ecot_framework.decision.testers",
}


@attrs.frozen(eq=False)
class Additions:
    """The plugins registered and the names blocked in this process: what a worker needs beside its installed ones."""

    plugins: tuple[tuple[str, object], ...] = ()
    blocked: frozenset[str] = frozenset()


_active = [Additions()]


def additions() -> Additions:
    """What is registered now."""
    return _active[-1]


def _given(plugin: object) -> object:
    if isinstance(plugin, BaseException):
        raise plugin
    return plugin


@functools.lru_cache(maxsize=8)
def _load(extra: Additions, environment: str) -> Catalogue:
    found = Catalogue(extra.blocked | {name.strip() for name in environment.split(",") if name.strip()})
    for name, module in _CORE.items():
        found.add(name, functools.partial(importlib.import_module, module), bundled=True)
    points = importlib.metadata.entry_points(group="ecot")
    is_foreign = {point: getattr(point.dist, "name", "") != "ecot-framework" for point in points}
    for point in sorted(points, key=lambda own: (is_foreign[own], own.name)):
        found.add(point.name, point.load, bundled=not is_foreign[point])
    for name, plugin in extra.plugins:
        found.add(name, functools.partial(_given, plugin))
    for name, cause in found.broken:
        warn(f"The plugin {name} is broken: {cause}. Mend it, or block it with ECOT_BLOCK={name}.")
    return found


def catalogue() -> Catalogue:
    """The plugins in force. They load on first use."""
    return _load(additions(), os.environ.get("ECOT_BLOCK", ""))


def module_from_file(path: Path) -> object:
    """A file's module, or what importing it raised. Workers get it by value, so they need not find the file."""
    import cloudpickle

    if not path.is_file():
        raise InputError(f"There is no plugin file {path}. Check the path.")
    module = types.ModuleType(f"ecot_file_{path.stem.replace('.', '_')}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # Like a script, it may import its neighbours.
    try:
        exec(compile(path.read_bytes(), module.__file__, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        return error
    cloudpickle.register_pickle_by_value(module)
    return module


@contextlib.contextmanager
def _until_exit(state: Additions) -> Iterator[None]:
    try:
        yield
    finally:
        del _active[_active.index(state) :]


def adopt(state: Additions) -> contextlib.AbstractContextManager[None]:
    """Put `state` in force now; and until the end of the block, if the result is used in a `with`."""
    _active.append(state)
    return _until_exit(state)


def register(*plugins: object, block: Iterable[str] = ()) -> contextlib.AbstractContextManager[None]:
    """Add plugins without packaging them, and block plugins or their entries by name.

    A plugin is the path of a Python file, a module or object with hooks, or a single builder, calibrator or other
    entry. The change lasts for the process or, in a `with` statement, for the block. Registering a name again
    replaces it, as when a notebook cell is run twice.
    """
    added = dict(additions().plugins)
    for plugin in plugins:
        if isinstance(plugin, str | os.PathLike):
            added[Path(plugin).stem] = module_from_file(Path(plugin))
        else:
            added[getattr(plugin, "name", None) or getattr(plugin, "__name__", type(plugin).__name__)] = plugin
    names = [block] if isinstance(block, str) else block
    return adopt(Additions(tuple(added.items()), additions().blocked.union(names)))


def methods() -> dict[str, Builder]:
    """Every installed or registered method, by name."""
    return dict(catalogue().entries["method"])
