"""What a study asks for, from arguments or a TOML file."""

import os
import tomllib
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import attrs

from ecot_framework.errors import InputError, unknown
from ecot_framework.numerics.levels import exact

SIZES: dict[str, float] = {"null": 400, "non_null": 100, "test": 1000, "share": 0.05}


def check_value(key: str, value: Any) -> None:
    """Refuse a size, a count or a level that is out of range. Any other key is its owner's to check."""
    least = {"null": 1, "non_null": 0, "test": 1, "replicates": 1, "seed": 0}.get(key)
    if least is not None and (not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least):
        raise InputError(f"{key} must be a whole number of at least {least}; got {value!r}.")
    if key == "share" and not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise InputError(f"share is the share of the test rows that are non-null, from 0 to 1; got {value!r}.")
    if key == "alpha":
        exact(value)


@attrs.frozen
class Entry:
    """A method or a data set, with its options and the title under which it is shown."""

    what: Any
    options: Mapping[str, Any] = attrs.field(factory=dict)
    title: str | None = None


def _entry(kind: str, given: Any) -> Entry:
    if isinstance(given, Entry):
        return given
    options = dict(given) if isinstance(given, Mapping) else {"name": given}
    what, title = options.pop("name", None), options.pop("title", None)
    if what is None or isinstance(what, Real | list | Mapping) or not isinstance(title, str | None):
        raise InputError(f"Each {kind} is a name, or a table with a name, options and maybe a title; got {given!r}.")
    for key, value in options.items():
        check_value(key, value)
    return Entry(os.fspath(what) if isinstance(what, os.PathLike) else what, options, title)


def _entries(kind: str, given: Any) -> tuple[Entry, ...]:
    if isinstance(given, Mapping) and "name" not in given:
        return tuple(attrs.evolve(_entry(kind, each), title=str(title)) for title, each in given.items())
    return tuple(_entry(kind, each) for each in (given if isinstance(given, list | tuple) else [given]))


def _grid(given: Any) -> dict[str, list[Any]]:
    if not isinstance(given, Mapping):
        raise InputError(f"grid must map each name to a list of values; got {given!r}.")
    for axis, values in given.items():
        keys = keys_of(axis)
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(f"The grid over {axis} must be a list of one or more values; got {values!r}.")
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"The grid over {axis} has a value twice. Remove the copy.")
        for value in values:
            if len(keys) > 1 and not (isinstance(value, list | tuple) and len(value) == len(keys)):
                raise InputError(f"Each value of the grid over {axis} must be a list of {len(keys)}; got {value!r}.")
            for key, part in settings_at(axis, value).items():
                check_value(key, part)
    return {axis: list(values) for axis, values in given.items()}


def keys_of(axis: str) -> list[str]:
    """The names that an axis of the grid sets. "null,non_null" moves two of them together."""
    return [key.strip() for key in axis.split(",")]


def settings_at(axis: str, value: Any) -> dict[str, Any]:
    """What one value of an axis sets."""
    keys = keys_of(axis)
    return dict(zip(keys, value if len(keys) > 1 else [value], strict=True))


@attrs.frozen(kw_only=True)
class Study:
    """A checked request. `options` go to every method or data set that takes them."""

    methods: tuple[Entry, ...] = ()
    datasets: tuple[Entry, ...] = ()
    replicates: int = 10
    seed: int = 0
    alpha: float = 0.1
    sizes: Mapping[str, float] = attrs.field(factory=dict)
    grid: Mapping[str, list[Any]] = attrs.field(factory=dict)
    options: Mapping[str, Any] = attrs.field(factory=dict)
    metrics: Any = ()
    label: str = "outlier"
    null_label: str | None = None
    title: str = "Comparison of conformal tests"
    folder: Path = Path()

    def updated(self, changes: Mapping[str, Any]) -> "Study":
        """This study with the changes that are not None, checked."""
        fields: dict[str, Any] = {"sizes": dict(self.sizes)}
        for key, value in changes.items():
            if key not in KEYS:
                raise unknown("key", key, KEYS)
            if value is None:
                continue
            check_value(key, value)
            if key in SIZES:
                fields["sizes"][key] = value
            elif key in ("methods", "datasets"):
                fields[key] = _entries(key[:-1], value)
            elif key == "grid":
                fields[key] = {**self.grid, **_grid(value)}
            elif key == "options" and isinstance(value, Mapping):
                for option, setting in value.items():
                    check_value(option, setting)
                fields[key] = {**self.options, **value}
            elif key == "options" or (key in ("label", "null_label", "title") and not isinstance(value, str)):
                raise InputError(f"{key} must be {'a table' if key == 'options' else 'text'}; got {value!r}.")
            else:
                fields[key] = value
        return attrs.evolve(self, **fields)


KEYS = (
    "methods",
    "datasets",
    "replicates",
    "seed",
    "alpha",
    *SIZES,
    "grid",
    "options",
    "metrics",
    "label",
    "null_label",
    "title",
)


def read_study(path: Path) -> Study:
    """A study file. Paths in it start from its own folder."""
    try:
        content = path.read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return Study(folder=path.parent).updated(tomllib.loads(text))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (UnicodeError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a TOML study file: {error}. For a data file, use --dataset.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
