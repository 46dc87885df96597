"""What the commands share: messages, the progress bar and common options."""

import contextlib
import functools
import re
import shlex
import sys
import tomllib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import click

from ecot_framework.errors import InputError
from ecot_framework.numerics import compute
from ecot_framework.registry.plugins import register
from ecot_framework.report.rendering import without_overrides

Command = Callable[..., None]


def _tame(text: str) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", " ", without_overrides(text))


def say(text: str) -> None:
    """Write to standard error."""
    print(_tame(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Write to standard output. Control characters in users' names do not reach the terminal."""
    click.echo(_tame(text))


@contextlib.contextmanager
def progress_bar(what: str) -> Iterator[None]:
    """A bar on standard error from the first report of progress; in a log, a line at each tenth."""
    with contextlib.ExitStack() as stack:
        bar: Any = None
        tenth = -1

        def report(done: int, total: int) -> None:
            nonlocal bar, tenth
            if not sys.stderr.isatty():
                if total and 10 * done // total != tenth:
                    tenth = 10 * done // total
                    say(f"{what}: {done:,}/{total:,} ({100 * done // total}%)")
                return
            if bar is None:
                from rich.console import Console
                from rich.progress import MofNCompleteColumn, Progress

                columns = *Progress.get_default_columns(), MofNCompleteColumn()
                bar = stack.enter_context(Progress(*columns, console=Console(stderr=True), transient=True))
                bar.add_task(what)
            bar.update(bar.task_ids[0], completed=done, total=total)

        stack.enter_context(compute.setting(compute.progress, report))
        yield


def value_of(text: str) -> Any:
    """A value as TOML reads it; or else a bare word, or a list of them in brackets."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except tomllib.TOMLDecodeError as error:
        if text.lstrip("[ ").startswith("{"):
            raise InputError(
                f'Cannot read {text!r} ({error}). Write a table as {{name="ecot-bi", purify=0.5}}.'
            ) from None
        is_list = text.startswith("[") and text.endswith("]")
        return [value_of(part.strip()) for part in text[1:-1].split(",")] if is_list else text


def pairs(texts: Iterable[str], wrap: str = "{}") -> dict[str, Any]:
    """The options of repeated KEY=VALUE flags."""
    result = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{text!r} is not of the form KEY=VALUE, such as purify=0.5.")
        result[key.strip().replace("-", "_")] = value_of(wrap.format(value.strip()))
    return result


def command_line(context: click.Context, **settled: Any) -> str:
    """The running command as it could be typed again. `settled` are values that it chose itself, such as the seed."""
    words = ["ecot", str(context.info_name)]
    for parameter in context.command.params:
        name = str(parameter.name)
        was_typed = context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
        if not was_typed and name not in settled:
            continue
        value = settled.get(name, context.params[name])
        if not isinstance(parameter, click.Option):
            words.append(str(value))
        elif parameter.is_flag:
            words.append(parameter.opts[0] if value else parameter.secondary_opts[0])
        else:
            words += [
                word for each in (value if parameter.multiple else [value]) for word in (parameter.opts[0], str(each))
            ]
    return " ".join(map(_quoted_for_windows, words)) if sys.platform == "win32" else shlex.join(words)


def _quoted_for_windows(word: str) -> str:
    """Windows takes a single quote for part of a word, and a backslash as it is unless a double quote follows."""
    if re.fullmatch(r"[\w./\\:-]+", word):
        return word
    return '"' + re.sub(r'(\\*)("|\Z)', lambda match: 2 * match[1] + 2 * match[2], word) + '"'


set_option = click.option("--set", "options", multiple=True, metavar="KEY=VALUE", help="An option, such as purify=0.5.")
error_rate_option = click.option(
    "--error-rate", metavar="NAME", help='fdr (the default), fwer, fpr, "k-fwer(k=7)" or "fdx(share=0.2)".'
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def with_plugins(command: Command) -> Command:
    """Add --plugin and --block to a command."""

    @click.option("--plugin", multiple=True, metavar="FILE.py", help="Load a plugin that is not installed.")
    @click.option("--block", multiple=True, metavar="NAME", help="Leave out a plugin, or one thing that it offers.")
    @functools.wraps(command)
    def wrapped(*, plugin: tuple[str, ...], block: tuple[str, ...], **arguments: Any) -> None:
        with register(*plugin, block=block):
            command(**arguments)

    return wrapped


def with_reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that say how a table is written in its file."""
    options = [
        click.option("--text", multiple=True, metavar="COLUMN", help="Read a column as text, whatever it looks like."),
        click.option("--encoding", metavar="NAME", help="The files' encoding, such as cp1250."),
        click.option("--delimiter", metavar="CHARACTER", help="What separates cells, or the word tab."),
        click.option(
            "--decimal", type=click.Choice([".", ","]), help="The decimal mark, where numbers do not show it."
        ),
        click.option("--dates", type=click.Choice(["dmy", "mdy"]), help="Whether the day or the month comes first."),
        click.option("--header/--no-header", default=None, help="Whether the first row names the columns."),
        click.option("--log/--no-log", default=None, help="Whether the files are plain logs, with each line a row."),
    ]
    for option in reversed(options):
        command = option(command)
    return command
