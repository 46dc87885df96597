"""What can go wrong, and the phrases that messages share."""

import contextlib
import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from numpy.typing import NDArray


class EcotError(ValueError):
    """The base of every error raised here."""


class InputError(EcotError):
    """Bad data, a bad option, or a plan that is refused."""


class NotNumbers(InputError, TypeError):
    """Rows hold objects where numbers are needed. scikit-learn's tools expect a `TypeError` for that."""


class PluginError(EcotError):
    """A plugin raised, or broke its contract. What it raised is the `__cause__`."""


class ViewError(PluginError, AttributeError):
    """A builder asked its view for something that its symmetry hides."""


class NanScores(InputError):
    """NaN among a batch of scores. Each layer that knows more about the rows raises it again with better ones."""

    def __init__(self, source: str, rows: NDArray[Any], batch: int) -> None:
        super().__init__(source, rows, batch)
        self.source, self.rows, self.batch = source, rows, batch

    def __str__(self) -> str:
        return f"{self.source} gave NaN for {len(self.rows):,} of {self.batch:,} rows, at {positions(self.rows)}."


class EcotWarning(UserWarning):
    """The result stands, but something about the input deserves a look."""


class EcotNote(EcotWarning):
    """The input was read in a way that the user should know of, and needs no remedy if that way is right."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """A list of the warnings that are given within a block. They are given to the user all the same."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[EcotWarning] = EcotWarning) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    if (messages := _collected.get()) is not None and message not in messages:
        messages.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def note(message: str) -> None:
    """Say what was made of the input."""
    warn(message, EcotNote)


@contextlib.contextmanager
def blamed(plugin: str) -> Iterator[None]:
    """Name the plugin in whatever its code raises, and keep the traceback."""
    try:
        yield
    except ViewError as error:
        raise ViewError(f"{plugin}: {error}").with_traceback(error.__traceback__) from None
    except (EcotError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        hint = " Views are read-only: change a copy." if "read-only" in str(error) else ""
        raise PluginError(f"{plugin} raised {type(error).__name__}: {error}{hint}") from error


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def positions(rows: NDArray[Any]) -> str:
    """Row numbers, counted from 0, for a message."""
    return f"{'rows' if len(rows) > 1 else 'row'} {listed(rows.tolist())}"


def counted(number: int, noun: str) -> str:
    """A number with its noun."""
    if number > 10**15:
        return f"more than 10^15 {noun}s"
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def unknown(kind: str, name: object, known: Iterable[str], remark: str = "") -> InputError:
    """The error for a name that is not among `known`."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, 1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{guess} Choose from: {', '.join(known) or 'none'}.{remark}")
