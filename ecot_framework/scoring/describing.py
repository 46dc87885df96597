"""Options and learners in a few words, for plans and messages."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

_LONGEST_REPR = 60


def describe(value: object) -> str:
    """An option's value in a few words."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if hasattr(value, "options") and hasattr(value, "label"):  # A builder, a tester or an error rate.
        return str(value.label)
    if isinstance(value, dict) and "name" in value:
        options = {key: option for key, option in value.items() if key != "name"}
        return as_called(value["name"], options)
    if isinstance(value, str | Real) or value is None:
        return str(value)
    name = getattr(value, "name", None) or getattr(value, "__name__", None)
    if isinstance(name, str):
        return name
    text = " ".join(repr(value).split())
    is_readable = len(text) <= _LONGEST_REPR and " at 0x" not in text
    return text if is_readable else type(value).__name__


def as_called(name: str, options: Mapping[str, Any]) -> str:
    """A name with its options, as a call would be written."""
    shown = ", ".join(f"{key}={describe(value)}" for key, value in options.items())
    return f"{name}({shown})" if shown else name
