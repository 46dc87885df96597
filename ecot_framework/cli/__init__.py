"""The `ecot` command. Exit status: 0 done, 1 a check or a run failed, 2 bad input."""

import sys
import traceback
import warnings
from typing import Any

import click

from ecot_framework.cli import authoring, compare, listing, run
from ecot_framework.cli.terminal import say
from ecot_framework.errors import EcotError, EcotNote, InputError
from ecot_framework.version import __version__


def _show_warning(message: object, category: type[Warning], *_: object, **__: object) -> None:
    say(f"{'Note' if issubclass(category, EcotNote) else 'Warning'}: {message}")


class _Command(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except InputError as error:
                say(f"Error: {error}")
                ctx.exit(2)
            except EcotError as error:
                if error.__cause__:
                    say("".join(traceback.format_exception(error.__cause__)))
                say(f"Error: {error}")
                ctx.exit(1)


@click.group(cls=_Command, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="ecot")
def main() -> None:
    """Find the non-null rows of a table with the false discovery rate held, and design tests that do.

    Try `ecot run` and `ecot compare`: with no files, both use embedded data.
    """


for command in (run.run, compare.compare, listing.explain, listing.plugins, authoring.check, authoring.new):
    main.add_command(command)
