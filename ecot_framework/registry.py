"""Find the plugins, one at a time, so that a broken one takes nothing else down."""

import contextlib
import functools
import importlib
import importlib.metadata
import os
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import attrs
import pluggy

from ecot_framework.builders import Builder, as_builder
from ecot_framework.errors import InputError, unknown, warn
from ecot_framework.hooks import Hooks
from ecot_framework.records import Calibrator, Dataset, Learner, Modifier, Tester

KINDS: dict[str, tuple[str, type]] = {
    "method": ("ecot_score_builders", Builder),
    "calibrator": ("ecot_calibrators", Calibrator),
    "tester": ("ecot_testers", Tester),
    "modifier": ("ecot_modifiers", Modifier),
    "learner": ("ecot_learners", Learner),
    "dataset": ("ecot_datasets", Dataset),
}
_CORE = {"ecot-reductions": "ecot_framework.reductions", "ecot-testers": "ecot_framework.testers"}


def _manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager("ecot")
    manager.add_hookspecs(Hooks)
    return manager


@attrs.define(eq=False)
class Catalogue:
    """What the loaded plugins offer, by kind and name, and which plugins are `broken`, with the cause."""

    blocked: frozenset[str]
    manager: pluggy.PluginManager = attrs.field(factory=_manager)
    entries: dict[str, dict[str, Any]] = attrs.field(factory=lambda: {kind: {} for kind in KINDS})
    sources: dict[tuple[str, str], str] = attrs.field(factory=dict)
    broken: list[tuple[str, str]] = attrs.field(factory=list)

    def get(self, kind: str, name: str) -> Any:
        """An entry, or an error that lists the choices."""
        if name not in self.entries[kind]:
            raise unknown(kind, name, self.entries[kind], self.remarks(name))
        return self.entries[kind][name]

    def remarks(self, name: str) -> str:
        """What may explain that a name is missing."""
        broken = "".join(f" The plugin {plugin} is broken: {cause}." for plugin, cause in self.broken)
        return " That name is blocked." * (name in self.blocked) + broken

    def first(self, hook: str, **arguments: Any) -> Any:
        """The first result of a hook. A plugin that raises is named in a warning, and the next is asked."""
        for implementation in reversed(getattr(self.manager.hook, hook).get_hookimpls()):
            try:
                result = implementation.function(*(arguments[name] for name in implementation.argnames))
            except Exception as error:
                warn(f"The plugin {implementation.plugin_name} raised in {hook}: {type(error).__name__}: {error}")
                continue
            if result is not None:
                return result
        return None

    def add(self, name: str, load: Callable[[], object]) -> None:
        """Load a plugin. It is tried on a manager of its own first, so a failure leaves nothing behind."""
        if name in self.blocked:
            return
        try:
            plugin = load()
            offers = _offers(plugin)
            self.manager.register(plugin, name)
        except (Exception, SystemExit) as error:
            exited = f"it exited on import, with {error.code!r}" if isinstance(error, SystemExit) else None
            self.broken.append((name, exited or " ".join(f"{type(error).__name__}: {error}".split())))
            return
        for kind, entry in offers:
            if entry.name in self.entries[kind]:
                owner = self.sources[kind, entry.name]
                self.broken.append((name, f"duplicate name: {owner} already has a {kind} {entry.name!r}; rename it"))
            elif entry.name not in self.blocked:
                self.entries[kind][entry.name], self.sources[kind, entry.name] = entry, name


def _offers(plugin: object) -> list[tuple[str, Any]]:
    """A plugin's entries. One without hooks offers itself, if it is an entry, or else the entries that it defines."""
    trial = _manager()
    trial.register(plugin, "the plugin")
    trial.check_pending()
    offers = []
    if not trial.get_hookcallers(plugin):
        for entry in [plugin, *getattr(plugin, "__dict__", {}).values()]:
            imported = isinstance(entry, Builder) and entry is not plugin and not _defines(plugin, entry)
            offers += [(kind, entry) for kind, (_, cls) in KINDS.items() if isinstance(entry, cls) and not imported]
        if not offers:
            raise TypeError("it has no hook and no builder; mark its hooks with @ecot.hookimpl")
    for kind, (hook, cls) in KINDS.items():
        for entries in getattr(trial.hook, hook)():
            for entry in [entries] if isinstance(entries, cls) else entries:
                if cls is Builder and not isinstance(entry, cls) and callable(entry):
                    entry = as_builder(entry)
                if not isinstance(entry, cls):
                    raise TypeError(f"{hook} must return a list of {cls.__name__}, but holds {entry!r}")
                offers.append((kind, entry))
    return offers


def _defines(plugin: object, builder: Builder) -> bool:
    return getattr(builder.function, "__module__", None) == getattr(plugin, "__name__", None)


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
        found.add(name, functools.partial(importlib.import_module, module))
    # This distribution's plugins come first, so that no other can take one of their names.
    points = importlib.metadata.entry_points(group="ecot")
    for point in sorted(points, key=lambda p: (getattr(p.dist, "name", "") != "ecot-framework", p.name)):
        found.add(point.name, point.load)
    for name, plugin in extra.plugins:
        found.add(name, functools.partial(_given, plugin))
    for name, cause in found.broken:
        warn(f"The plugin {name} is broken: {cause}. Mend it, or block it with ECOT_BLOCK={name}.")
    return found


def catalogue() -> Catalogue:
    """The plugins in force. They load on first use."""
    return _load(additions(), os.environ.get("ECOT_BLOCK", ""))


def _from_file(path: Path) -> object:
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
            added[Path(plugin).stem] = _from_file(Path(plugin))
        else:
            added[getattr(plugin, "name", None) or getattr(plugin, "__name__", type(plugin).__name__)] = plugin
    names = [block] if isinstance(block, str) else block
    return adopt(Additions(tuple(added.items()), additions().blocked.union(names)))


def methods() -> dict[str, Builder]:
    """Every installed or registered method, by name."""
    return dict(catalogue().entries["method"])
