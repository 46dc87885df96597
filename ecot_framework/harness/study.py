"""What a study asks for, from arguments or a TOML file."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import attrs

from ecot_framework.errors import InputError, unknown
from ecot_framework.planning.rates import any_level

# The sizes of a draw, with their defaults: known nulls, known non-nulls, test rows, and the non-null share of those.
SIZES: dict[str, float] = {"null": 400, "non_null": 100, "test": 1000, "share": 0.05}
# The keys that a study file may have.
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
DEFAULT_TITLE = "Comparison of conformal tests"
# The keys that take whole numbers, each with the least that it takes.
_LEAST_WHOLE_NUMBER = {"null": 1, "non_null": 0, "test": 1, "replicates": 1, "seed": 0}


def _check_value(key: str, value: Any) -> None:
    """Refuse a size, a count or a level that is out of range. A method or a data set checks its options itself."""
    if key in _LEAST_WHOLE_NUMBER:
        least = _LEAST_WHOLE_NUMBER[key]
        is_whole = isinstance(value, Integral) and not isinstance(value, bool)
        if not is_whole or value < least:
            raise InputError(f"{key} must be a whole number of at least {least}; got {value!r}.")
    elif key == "share":
        if not (isinstance(value, Real) and 0 <= float(value) <= 1):
            raise InputError(f"share is the share of the test rows that are non-null, from 0 to 1; got {value!r}.")
    elif key == "alpha":
        any_level(value)


def _check_values(values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        _check_value(key, value)


def as_list(given: Any) -> list[Any]:
    """Return the items of a list or a tuple. Anything else is the only item."""
    return list(given) if isinstance(given, list | tuple) else [given]


@attrs.frozen
class Entry:
    """A method or a data set of a study.

    Attributes:
        what: Its name or its path, or the object itself.
        options: Its options, by name.
        title: The title under which it is shown, or None for one that is made from its name and options.
    """

    what: Any
    options: Mapping[str, Any] = attrs.field(factory=dict)
    title: str | None = None


def _entry(kind: str, given: Any) -> Entry:
    """Read one method or data set, which is given bare or as a table of "name", options and maybe "title"."""
    if isinstance(given, Entry):
        return given
    options = dict(given) if isinstance(given, Mapping) else {"name": given}
    what = options.pop("name", None)
    title = options.pop("title", None)
    if what is None or isinstance(what, Real | list | Mapping) or not isinstance(title, str | None):
        raise InputError(f"Each {kind} is a name, or a table with a name, options and maybe a title; got {given!r}.")
    _check_values(options)
    if isinstance(what, os.PathLike):
        what = os.fspath(what)
    return Entry(what, options, title)


def _entries(kind: str, given: Any) -> tuple[Entry, ...]:
    """Read one entry, a list of them, or a dict of them by title. `kind` is what a message calls each."""
    is_by_title = isinstance(given, Mapping) and "name" not in given
    if is_by_title:
        return tuple(attrs.evolve(_entry(kind, item), title=str(title)) for title, item in given.items())
    return tuple(_entry(kind, item) for item in as_list(given))


def keys_of(axis: str) -> list[str]:
    """Return the names that an axis of the grid sets. The axis "null,non_null" moves two of them together."""
    return [key.strip() for key in axis.split(",")]


def settings_at(axis: str, value: Any) -> dict[str, Any]:
    """Return what one value of an axis sets: at [200, 50], "null,non_null" sets {"null": 200, "non_null": 50}."""
    keys = keys_of(axis)
    if len(keys) == 1:
        return {keys[0]: value}
    return dict(zip(keys, value, strict=True))


def _checked_grid(given: Any) -> dict[str, list[Any]]:
    if not isinstance(given, Mapping):
        raise InputError(f"grid must map each name to a list of values; got {given!r}.")
    for axis, values in given.items():
        n_keys = len(keys_of(axis))
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(f"The grid over {axis} must be a list of one or more values; got {values!r}.")
        # The values are compared as text, since a list or a table cannot go into a set.
        if len({repr(value) for value in values}) < len(values):
            raise InputError(f"The grid over {axis} has a value twice. Remove the copy.")
        for value in values:
            has_a_part_for_each_key = isinstance(value, list | tuple) and len(value) == n_keys
            if n_keys > 1 and not has_a_part_for_each_key:
                raise InputError(f"Each value of the grid over {axis} must be a list of {n_keys}; got {value!r}.")
            _check_values(settings_at(axis, value))
    return {axis: list(values) for axis, values in given.items()}


@attrs.frozen(kw_only=True)
class Study:
    """A request for a comparison. Make one with `Study().updated(...)` or `read_study`, which check it.

    The fields are the arguments of `compare`, and these.

    Attributes:
        sizes: Those of the `SIZES` that were given.
        options: Options for every method or data set that takes them.
        null_label: The user's word for a null in the column `label` of a file.
        title: The heading of the report.
        folder: Where the study's relative paths start.
    """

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
    title: str = DEFAULT_TITLE
    folder: Path = Path()

    def updated(self, changes: Mapping[str, Any]) -> "Study":
        """Check the changes, which go by the `KEYS`, and return a copy of this study that has them.

        A value of None changes nothing. A grid and options are added to those that the study has.
        """
        fields: dict[str, Any] = {"sizes": dict(self.sizes)}
        for key, value in changes.items():
            if key not in KEYS:
                raise unknown("key", key, KEYS)
            if value is None:
                continue
            _check_value(key, value)
            if key in SIZES:
                fields["sizes"][key] = value
            elif key == "methods":
                fields[key] = _entries("method", value)
            elif key == "datasets":
                fields[key] = _entries("dataset", value)
            elif key == "grid":
                fields[key] = {**self.grid, **_checked_grid(value)}
            elif key == "options":
                if not isinstance(value, Mapping):
                    raise InputError(f"options must be a table; got {value!r}.")
                _check_values(value)
                fields[key] = {**self.options, **value}
            elif key in ("label", "null_label", "title") and not isinstance(value, str):
                raise InputError(f"{key} must be text; got {value!r}.")
            else:
                fields[key] = value
        return attrs.evolve(self, **fields)

    def path_of(self, name: str) -> Path:
        """Return the path of a file that the study names. The name starts from `folder`, and may hold $VARIABLES."""
        return self.folder / os.path.expandvars(name)


def read_study(path: Path) -> Study:
    """Read and check a TOML study file. Paths in it start from its folder."""
    try:
        content = path.read_bytes()
        is_utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if is_utf_16 else "utf-8-sig")
        return Study(folder=path.parent).updated(tomllib.loads(text))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (UnicodeError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a TOML study file: {error}. For a data file, use --dataset.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
