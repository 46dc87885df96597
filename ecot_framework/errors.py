"""What can go wrong, and the phrases that messages share."""

import contextlib
import difflib
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any

import attrs
from numpy.typing import NDArray


class EcotError(ValueError):
    """The base of every error raised here."""


class InputError(EcotError):
    """Bad data, a bad option, or a plan that is refused."""


class NotNumbers(InputError, TypeError):
    """Rows hold objects where numbers are needed. scikit-learn's tools expect a `TypeError` for that."""


class BadRows(InputError):
    """Some of the rows that were passed together cannot be read.

    Args:
        fault: Why not. The positions take the place of any "{at}" in it.
        rows: Their positions.
    """

    def __init__(self, fault: str, rows: NDArray[Any]) -> None:
        super().__init__(fault, rows)
        self.fault, self.rows = fault, rows

    def __str__(self) -> str:
        return self.fault.replace("{at}", f" at {positions(self.rows)}")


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


class NoSideData(InputError):
    """A method needs side data that were not given.

    Args:
        name: The name under which they are needed.
        kind: "travels" if all rows need them, "test-only" if the test rows do, "labelled-only" if the labelled
            rows do, and "auxiliary" if a set of auxiliary rows is missing.
        given: The names of the side data that there are.
    """

    def __init__(self, name: str, kind: str, given: Iterable[str] = ()) -> None:
        self.name, self.kind, self.given = name, str(kind), tuple(given)
        super().__init__(self.name, self.kind, self.given)

    def __str__(self) -> str:
        if self.kind == "auxiliary":
            others = f" There are auxiliary rows under {listed(map(repr, self.given))}." if self.given else ""
            return (
                f"The auxiliary rows {self.name!r} are needed, and were not given. Pass "
                f'auxiliary={{"{self.name}": ...}}, or --auxiliary {self.name}=FILE.{others}'
            )
        keys = {"travels": '"test": ..., "null": ...', "test-only": '"test": ...'}.get(self.kind, '"null": ...')
        flag = "--test-side" if self.kind == "test-only" else "--side"
        others = f" There are side data under {listed(map(repr, self.given))}." if self.given else ""
        return (
            f'The side data {self.name!r} are needed, and were not given. Pass side={{"{self.name}": {{{keys}}}}}, '
            f"or {flag} {self.name}=COLUMN.{others}"
        )


class EcotWarning(UserWarning):
    """The result stands, but something about the input deserves a look."""


class EcotNote(EcotWarning):
    """The input was read in a way that the user should know of, and needs no remedy if that way is right."""


@attrs.frozen(eq=False)
class _Call:
    """A call into the library: the frame of the user's line that made it, and the warnings that it has given."""

    caller: FrameType | None
    messages: list[str] = attrs.field(factory=list)


_call: ContextVar[_Call | None] = ContextVar("call", default=None)
_PACKAGE = os.path.dirname(__file__)


def _first_frame_outside() -> FrameType | None:
    frame = inspect.currentframe()
    while frame and (frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_code.co_filename == contextlib.__file__):
        frame = frame.f_back
    return frame


def _collect(message: str) -> None:
    call = _call.get()
    if call is not None and message not in call.messages:
        call.messages.append(message)


class _AtTheUsersLine:
    """Stands in for `warnings.showwarning`, and moves a warning that a plugin gave with `warnings.warn`."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(
        self, message: Any, category: type[Warning], filename: str, lineno: int, file: Any = None, line: Any = None
    ) -> None:
        call = _call.get()
        is_for_the_user = category is UserWarning or issubclass(category, EcotWarning)
        if call is not None and call.caller is not None and is_for_the_user:
            filename, lineno = call.caller.f_code.co_filename, call.caller.f_lineno
        if issubclass(category, EcotWarning):
            _collect(str(message))
        self.show(message, category, filename, lineno, file, line)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """A list of the warnings that are given within a block. They reach the user all the same, at the user's line."""
    outer = _call.get()
    call = _Call(outer.caller if outer else _first_frame_outside())
    token, show = _call.set(call), warnings.showwarning
    is_moved_already = isinstance(show, _AtTheUsersLine)
    if not is_moved_already:
        warnings.showwarning = _AtTheUsersLine(show)
    try:
        yield call.messages
    finally:
        _call.reset(token)
        if not is_moved_already and isinstance(warnings.showwarning, _AtTheUsersLine):
            warnings.showwarning = show


def warn(message: str, category: type[EcotWarning] = EcotWarning) -> None:
    """Warn at the line where the user called the library, and keep the message in `result.warnings`.

    Args:
        message: What deserves a look, and what to do about it.
        category: `EcotWarning`, or a subclass of it.
    """
    _collect(message)
    call, frames = _call.get(), []
    frame = inspect.currentframe()
    while frame:
        frames.append(frame)
        frame = frame.f_back
    caller = call.caller if call and call.caller in frames else _first_frame_outside()
    level = frames.index(caller) + 1 if caller else 1
    frames.clear()  # It holds this frame, and that circle would keep every caller's rows in memory.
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
