"""Run a check so that a plugin which never returns gets a verdict too."""

import contextvars
import ctypes
import sys
import threading
import traceback
from concurrent import futures

import attrs

from ecot_framework.audit.findings import NOT_CHECKED, Check, Finding

_SECONDS_BETWEEN_LOOKS = 0.1


class Hang(Finding):
    """The finding of a check in which the plugin never returned. No further check is run."""


class _Abandoned(BaseException):
    """Raised in a check's thread to end it. A plugin's `except Exception` does not catch it."""


@attrs.define
class _Counter:
    calls: int = 0


_counter: contextvars.ContextVar[_Counter | None] = contextvars.ContextVar("counter", default=None)


def tick(*progress: int) -> None:
    """Say that the plugin has returned from one call, and is about to be called again."""
    if counter := _counter.get():
        counter.calls += 1


def where(frames: traceback.StackSummary) -> str:
    """The plugin's own line in a stack, which is the first below the last line of the library."""
    own = [place for place, frame in enumerate(frames) if "ecot_framework" in frame.filename]
    below = frames[own[-1] + 1 :] if own else frames
    return f" (at {below[0].filename}, line {below[0].lineno})" if below else ""


def watched(check: Check, seconds: float) -> Finding:
    """The finding of a check, unless one call of the plugin takes more than so many seconds.

    The check has a thread of its own, so the plugin need not be pickled. Compiled code that never releases the
    interpreter's lock cannot be interrupted in this way.
    """
    counter, outcome = _Counter(), futures.Future[Finding]()

    def work() -> None:
        _counter.set(counter)
        try:
            outcome.set_result(check())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    thread.start()
    assert thread.ident is not None
    try:
        # The looks are counted, and not timed, so that a machine which wakes from sleep blames no plugin.
        calls, idle_looks = 0, 0
        while idle_looks * _SECONDS_BETWEEN_LOOKS < seconds:
            if futures.wait([outcome], _SECONDS_BETWEEN_LOOKS).done:
                return outcome.result()
            calls, idle_looks = counter.calls, idle_looks + 1 if counter.calls == calls else 0
        frame = sys._current_frames().get(thread.ident)  # noqa: SLF001
        line = where(traceback.extract_stack(frame)) if frame else ""
        fix = "Look for a loop that never ends. If it is only slow, raise timeout."
        message = f"Not checked: it hangs. One call did not return within {seconds:g} seconds{line}."
        return Hang("failed", message, fix=fix, verdict=NOT_CHECKED)
    finally:
        if not outcome.done():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(_Abandoned))
