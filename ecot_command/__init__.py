"""Starts the `ecot` command. It stands outside the library, since importing that takes a moment."""

import signal


def main() -> None:
    """Run the command. While it loads there is nothing to clean up, so Ctrl-C ends it at once and without a word."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from ecot_framework import cli

    signal.signal(signal.SIGINT, handler)
    cli.main()
