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
from ecot_framework.registry.hooks import KINDS
from ecot_framework.scoring.builder import Builder

# The core's own entries come in through the hooks, like any plugin's.
_CORE = {
    "ecot-symmetries": "ecot_framework.planning.symmetries",
    "ecot-assumptions": "ecot_framework.planning.assumptions",
    "ecot-fdr": "ecot_framework.planning.rates",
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


def _loaded(plugin: object) -> object:
    """The plugin. For a file that could not be imported, this raises what the import did."""
    if isinstance(plugin, BaseException):
        raise plugin
    return plugin


@functools.lru_cache(maxsize=8)
def _load(extra: Additions, environment: str) -> Catalogue:
    blocked_by_environment = {name.strip() for name in environment.split(",") if name.strip()}
    loaded = Catalogue(extra.blocked | blocked_by_environment)
    for name, module in _CORE.items():
        loaded.add(name, functools.partial(importlib.import_module, module), bundled=True)
    points = importlib.metadata.entry_points(group="ecot")
    is_foreign = {point: getattr(point.dist, "name", "") != "ecot-framework" for point in points}
    for point in sorted(points, key=lambda point: (is_foreign[point], point.name)):
        loaded.add(point.name, point.load, bundled=not is_foreign[point])
    for name, plugin in extra.plugins:
        loaded.add(name, functools.partial(_loaded, plugin))
    loaded.read_declarations()
    for name, cause in loaded.broken:
        warn(f"The plugin {name} is broken: {cause}. Mend it, or block it with ECOT_BLOCK={name}.")
    return loaded


def catalogue() -> Catalogue:
    """The plugins in force. They load on first use."""
    return _load(additions(), os.environ.get("ECOT_BLOCK", ""))


def module_from_file(path: Path) -> object:
    """A file's module, or what importing it raised. Workers get it by value, so they need not find the file."""
    import cloudpickle

    if not path.is_file():
        raise InputError(f"There is no plugin file {path}. Check the path.")
    name, file = f"ecot_file_{path.stem.replace('.', '_')}", str(path.resolve())
    while getattr(sys.modules.get(name), "__file__", file) != file:  # A file in another folder has this stem.
        name += "_"
    module = types.ModuleType(name)
    module.__file__ = file
    sys.modules[module.__name__] = module
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)  # Like a script, it may import its neighbours.
    try:
        exec(compile(path.read_bytes(), module.__file__, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        vars(error)["__file__"] = file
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


def _identity(name: str, plugin: object) -> tuple[str, str | None]:
    """What tells plugins of one name apart: the kind of a single entry, or the path of a file."""
    kind = next((kind for kind, (_, cls) in KINDS.items() if isinstance(plugin, cls)), None)
    return name, kind or getattr(plugin, "__file__", None)


def register(*plugins: object, block: Iterable[str] = ()) -> contextlib.AbstractContextManager[None]:
    """Add plugins without packaging them, and block plugins or their entries by name.

    To register a plugin again replaces it, as when a notebook cell is run twice. Entries of different kinds, and files
    in different folders, may share a name.

    Args:
        *plugins: Each is the path of a Python file, a module or object with hooks, or a single builder, calibrator
            or other entry.
        block: The names of plugins, or of single entries, to leave out.

    Returns:
        A context manager. In a `with` statement the change lasts for the block, and otherwise for the process.

    >>> with register(block=["cp-oc"]):
    ...     "cp-oc" in methods()
    False
    """
    added = list(additions().plugins)
    replaceable = {_identity(*named): place for place, named in enumerate(added)}
    for plugin in {id(plugin): plugin for plugin in plugins}.values():
        if isinstance(plugin, str | os.PathLike):
            named = Path(plugin).stem, module_from_file(Path(plugin))
        else:
            named = getattr(plugin, "name", None) or getattr(plugin, "__name__", type(plugin).__name__), plugin
        place = replaceable.pop(_identity(*named), len(added))
        added[place : place + 1] = [named]
    names = [block] if isinstance(block, str) else block
    return adopt(Additions(tuple(added), additions().blocked.union(names)))


def methods() -> dict[str, Builder]:
    """Return every installed or registered method, by name.

    >>> methods()["ecot-bi"]
    <method ecot-bi>
    """
    return dict(catalogue().entries["method"])
