"""What the loaded plugins offer, by kind and name. A broken plugin takes nothing else down."""

import contextlib
from collections.abc import Callable
from typing import Any

import attrs
import pluggy

from ecot_framework.errors import PluginError, unknown, warn
from ecot_framework.registry import spellings
from ecot_framework.registry.entries import Calibrator, ErrorRate
from ecot_framework.registry.hooks import KINDS, Hooks
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.declaring import as_builder
from ecot_framework.scoring.validity import Validity
from ecot_framework.symmetry.declarations import is_permutable


def _manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager("ecot")
    manager.add_hookspecs(Hooks)
    return manager


@attrs.define(eq=False)
class Catalogue:
    """What the loaded plugins offer, by kind and name, and which plugins are `broken`, with the cause.

    An entry of a user's plugin takes the place of a `bundled` plugin's, and `replaced` says whose that was.
    """

    blocked: frozenset[str]
    manager: pluggy.PluginManager = attrs.field(factory=_manager)
    entries: dict[str, dict[str, Any]] = attrs.field(factory=lambda: {kind: {} for kind in KINDS})
    sources: dict[tuple[str, str], str] = attrs.field(factory=dict)
    broken: list[tuple[str, str]] = attrs.field(factory=list)
    bundled: set[str] = attrs.field(factory=set)
    replaced: dict[tuple[str, str], str] = attrs.field(factory=dict)
    _validities: dict[tuple[Calibrator, str | None], Validity] = attrs.field(factory=dict)

    def get(self, kind: str, name: str) -> Any:
        """An entry, or an error that lists the choices."""
        if name not in self.entries[kind]:
            raise unknown(kind, name, self.entries[kind], self.remarks(name))
        return self.entries[kind][name]

    def all(self, kind: str) -> list[Any]:
        """The entries of a kind, in the order of their registration."""
        return list(self.entries[kind].values())

    def validity(self, calibrator: Calibrator, symmetry: str | None) -> Validity:
        """What a calibrator is proved for on scores of a symmetry, in any spelling. It need not be installed."""
        if (calibrator, symmetry) in self._validities:
            return self._validities[calibrator, symmetry]
        has_the_p_value = is_permutable(str(symmetry), self.entries["symmetry"])
        return spellings.of_a_calibrator(calibrator, self.all("evidence kind"), is_permutable=has_the_p_value)

    def read_declarations(self) -> None:
        """Make each calibrator's `Validity`, once all plugins are added. A faulty one is refused when it is planned."""
        for calibrator in self.all("calibrator"):
            for symmetry in self.entries["symmetry"]:
                with contextlib.suppress(PluginError):
                    self._validities[calibrator, symmetry] = self.validity(calibrator, symmetry)

    def remarks(self, name: str) -> str:
        """What may explain that a name is missing."""
        broken = "".join(f" The plugin {plugin} is broken: {cause}." for plugin, cause in self.broken)
        return f" That name is blocked.{broken}" if name in self.blocked else broken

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

    def add(self, name: str, load: Callable[[], object], *, bundled: bool = False) -> None:
        """Load a plugin. It is tried on a manager of its own first, so a failure leaves nothing behind."""
        if name in self.blocked:
            return
        try:
            plugin = load()
            offers = _offers(plugin)
            self.manager.register(plugin, f"{name} ({id(plugin)})" if self.manager.has_plugin(name) else name)
        except SystemExit as error:
            self.broken.append((name, f"it exited on import, with {error.code!r}"))
            return
        except Exception as error:
            self.broken.append((name, " ".join(f"{type(error).__name__}: {error}".split())))
            return
        if bundled:
            self.bundled.add(name)
        for kind, entry in offers:
            self._add_entry(kind, entry, name)
        for kind, entry in offers:
            rate = entry.controls if kind in ("tester", "online rule") else None
            if isinstance(rate, ErrorRate) and rate.name not in self.entries["error rate"]:
                self._add_entry("error rate", rate, name)

    def _add_entry(self, kind: str, entry: Any, plugin: str) -> None:
        owner = self.sources.get((kind, entry.name))
        if owner and isinstance(entry, ErrorRate) and entry.loss is self.entries[kind][entry.name].loss:
            return  # The plugin only names an installed rate, perhaps with options.
        may_replace = owner in self.bundled and plugin not in self.bundled
        if owner and not may_replace:
            self.broken.append((plugin, f"duplicate name: {owner} already has a {kind} {entry.name!r}; rename it"))
        elif entry.name not in self.blocked:
            self.entries[kind][entry.name] = entry
            self.sources[kind, entry.name] = plugin
            if owner:
                self.replaced[kind, entry.name] = owner


def _offers(plugin: object) -> list[tuple[str, Any]]:
    """A plugin's entries, each with its kind."""
    trial = _manager()
    trial.register(plugin, "the plugin")
    trial.check_pending()
    return _returned_by_hooks(trial) if trial.get_hookcallers(plugin) else _defined_in(plugin)


def _returned_by_hooks(manager: pluggy.PluginManager) -> list[tuple[str, Any]]:
    offers = []
    for kind, (hook, cls) in KINDS.items():
        for returned in getattr(manager.hook, hook)():
            entries = [returned] if isinstance(returned, cls) else returned
            for entry in entries:
                if cls is Builder and not isinstance(entry, cls) and callable(entry):
                    entry = as_builder(entry)
                if not isinstance(entry, cls):
                    raise TypeError(f"{hook} must return a list of {cls.__name__}, but holds {entry!r}")
                offers.append((kind, entry))
    return offers


def _defined_in(plugin: object) -> list[tuple[str, Any]]:
    """A plugin without hooks offers itself, if it is an entry, and the entries that it defines."""
    members = [member for member in getattr(plugin, "__dict__", {}).values() if not _is_imported(member, plugin)]
    offers = [
        (kind, entry) for entry in [plugin, *members] for kind, (_, cls) in KINDS.items() if isinstance(entry, cls)
    ]
    if not offers:
        raise TypeError("it has no hook and no builder; mark its hooks with @ecot.hookimpl")
    return offers


def _is_imported(member: object, plugin: object) -> bool:
    """Whether this is a builder that the plugin has only imported from elsewhere."""
    if not isinstance(member, Builder):
        return False
    return getattr(member.function, "__module__", None) != getattr(plugin, "__name__", None)
