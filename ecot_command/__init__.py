"""Starts the `ecot` command. It stands outside the library, since importing that takes a moment."""

import atexit
import gc
import signal


def main() -> None:
    """Run the command. While it loads there is nothing to clean up, so Ctrl-C ends it at once and without a word."""
    # Imports make many objects and next to no garbage. Searching them, now and at exit, takes a tenth of a small run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from ecot_framework import cli

    signal.signal(signal.SIGINT, handler)
    cli.main()
