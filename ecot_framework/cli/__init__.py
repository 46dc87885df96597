"""The `ecot` command. Exit status: 0 done, 1 a check or a run failed, 2 bad input."""

import importlib
import sys
import traceback
import warnings
from typing import Any

import click

from ecot_framework.cli.terminal import say
from ecot_framework.errors import EcotError, EcotNote, InputError
from ecot_framework.numerics.compiling import on_compiling
from ecot_framework.numerics.compute import with_standard_streams
from ecot_framework.version import __version__

# Each command's module and its line of help. A command loads only its own module, so that it starts sooner.
_COMMANDS = {
    "run": ("run", "Report the non-null rows of a table."),
    "watch": ("watch", "Report the non-null rows of a stream as they arrive, and any change."),
    "compare": ("compare", "Measure the error rate and the power of methods on the same draws."),
    "benchmark": ("compare", "Rank a method among the known ones, on public data."),
    "explain": ("listing", "Say how a method would run, why that is valid, and what it costs."),
    "plugins": ("listing", "List what the installed plugins offer, and those that are broken."),
    "check": ("authoring", "Audit a plugin."),
    "new": ("authoring", "Write a small package with a working plugin."),
}


def _show_warning(message: object, category: type[Warning], *_: object, **__: object) -> None:
    say(f"{'Note' if issubclass(category, EcotNote) else 'Warning'}: {message}")


class _Command(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{_COMMANDS[cmd_name][0]}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        waiting = "Compiling a few loops, which takes some seconds. Later runs will not need to."
        with with_standard_streams(), warnings.catch_warnings(), on_compiling(lambda: say(waiting)):
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except InputError as error:
                say(f"Error: {error}")
                ctx.exit(2)
            except MemoryError:
                say("Error: there is not enough memory for these rows. Test them in parts, or drop columns.")
                ctx.exit(2)
            except EcotError as error:
                if error.__cause__:
                    say("".join(traceback.format_exception(error.__cause__)))
                say(f"Error: {error}")
                ctx.exit(1)


@click.group(cls=_Command, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="ecot")
def main() -> None:
    """Find the non-null rows of a table with an error rate such as the FDR held, and design tests that do.

    Try `ecot run` and `ecot compare`: with no files, both use embedded data.
    """
