"""Options and learners in a few words, for plans and messages."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Protocol, runtime_checkable

_LONGEST_REPR = 60


@runtime_checkable
class WithOptions(Protocol):
    """A builder, a tester or an error rate."""

    @property
    def options(self) -> Mapping[str, Any]:
        """The options that have been set."""

    @property
    def label(self) -> str:
        """Its name, with its options."""


def describe(value: object) -> str:
    """An option's value in a few words."""
    if isinstance(value, str | Real) or value is None:
        return str(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if isinstance(value, WithOptions):
        return value.label
    if isinstance(value, dict) and "name" in value:
        options = {key: option for key, option in value.items() if key != "name"}
        return as_called(value["name"], options)
    name = getattr(value, "name", None) or getattr(value, "__name__", None)
    if isinstance(name, str):
        return name
    text = " ".join(repr(value).split())
    is_readable = len(text) <= _LONGEST_REPR and " at 0x" not in text
    return text if is_readable else type(value).__name__


def as_typed(options: Mapping[str, Any]) -> str:
    """Some options as the arguments of a call."""
    return ", ".join(f"{key}={describe(value)}" for key, value in options.items())


def as_called(name: str, options: Mapping[str, Any]) -> str:
    """A name with its options, as a call would be written."""
    return f"{name}({as_typed(options)})" if options else name
