"""What becomes of an error that a plugin raises during an audit."""

import traceback

from ecot_framework.audit.judging.watchdog import where
from ecot_framework.errors import EcotError, InputError, NoSideData, PluginError

# With fewer calibration rows than this, an error only leaves that size unchecked.
_FEWEST_THAT_MUST_RUN = 9


class Declined(Exception):
    """The plugin does not take some input, and says so. That input is left out, and the verdict says why."""


def raised_at(error: EcotError) -> str:
    """The plugin's own line behind an error, to follow its message."""
    return where(traceback.extract_tb(error.__cause__.__traceback__ if error.__cause__ else None))


class Crash(PluginError):
    """A plugin has raised an error or returned nonsense, on the input that `example` describes."""

    def __init__(self, error: EcotError, example: str) -> None:
        super().__init__(f"{str(error).rstrip('.')}{raised_at(error)}")
        self.example = example


def blame(error: EcotError, n_calibration: float, example: str) -> Exception:
    """What to raise for a plugin's error: it has declined the input, or it has crashed."""
    if isinstance(error, NoSideData):  # The audit supplies them, and starts again.
        return error
    if isinstance(error, InputError) or n_calibration < _FEWEST_THAT_MUST_RUN:
        return Declined(str(error))
    return Crash(error, example)
