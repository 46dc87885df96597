"""`ecot new` and `ecot check`."""

import keyword
import re
import string
import sys
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

import click
import numpy as np

from ecot_framework import audit
from ecot_framework.cli.terminal import pairs, progress_bar, set_option, show, with_plugins
from ecot_framework.errors import InputError
from ecot_framework.files.options import ReadOptions
from ecot_framework.files.table import UNLABELLED, read_table
from ecot_framework.harness.sources import installed_dataset
from ecot_framework.harness.study import Study
from ecot_framework.planning.options import method
from ecot_framework.planning.rates import tester
from ecot_framework.registry.plugins import catalogue, methods

_TEMPLATES = {
    "pyproject.toml.in": "pyproject.toml",
    "README.md.in": "README.md",
    "$kind.py.in": "src/$package/__init__.py",
    "test.py.in": "tests/test_$function.py",
}
_KINDS = ["score", "procedure", "tester", "calibrator"]


def _commands(kind: str, name: str) -> dict[str, str]:
    """What the package's README and the closing message tell its author to type."""
    explained = f"fullnd --set tester={name}" if kind == "tester" else name
    return {"audited": f"calibrator:{name}" if kind == "calibrator" else name, "explained": explained}


def _template(name: str) -> str:
    return resources.files(__package__).joinpath("templates", name).read_text(encoding="utf-8")


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.option("--kind", type=click.Choice(_KINDS), default="score", show_default=True)
def new(folder: Path, kind: str) -> None:
    """Write a small package with a working plugin, named after FOLDER."""
    name = re.sub(r"[\s_.]+", "-", folder.resolve().name).lower()
    if not re.fullmatch(r"[a-z][a-z0-9]*(-[a-z0-9]+)*", name):
        raise InputError(f"{name!r} cannot name a plugin. Start with a letter, and use letters, digits and hyphens.")
    taken = {*catalogue().entries["method"], *catalogue().sources.values()}
    if kind in ("tester", "calibrator"):  # These packages hold entries of several kinds under their name.
        taken.update(*catalogue().entries.values())
    if name in taken | {"framework", "plugins", "ecot-plugins", "ecot-framework"}:
        raise InputError(f"The name {name!r} is taken. Choose another.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder. Choose another name; nothing was changed.")
    function = name.replace("-", "_")
    if keyword.iskeyword(function) or function in ("np", "ecot", "check", "plugin", "run", *sys.stdlib_module_names):
        function += "_score"
    # The prefix keeps a score called "numpy" or "test" from shadowing another package.
    words = {"name": name, "function": function, "package": f"ecot_{function}", "kind": kind, **_commands(kind, name)}
    for key, output in tomllib.loads(_template("outputs.toml"))[kind].items():
        words[key] = string.Template(output).substitute(words)
    try:
        for source, target in _TEMPLATES.items():
            path = folder / string.Template(target).substitute(words)
            path.parent.mkdir(parents=True, exist_ok=True)
            text = _template(source.replace("$kind", kind))
            path.write_text(string.Template(text).substitute(words), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another folder.") from None
    show(f"Wrote {folder}. The {kind} is in {folder / 'src' / words['package'] / '__init__.py'}. Next:")
    show(f"  pip install -e {folder.resolve()}")
    show(f"  ecot check {words['audited']}")
    show(f"  ecot benchmark --method {name}")


def _with_options(name: str, options: dict[str, Any]) -> Any:
    """The method or the tester of this name with the options of --set. With none, the audit looks the name up."""
    if not options:
        return name
    is_a_tester = name.startswith("tester:") or (name in catalogue().entries["tester"] and name not in methods())
    return tester(name.removeprefix("tester:"), **options) if is_a_tester else method(name, **options)


def _sizes(text: str) -> dict[str, Any]:
    parts = text.split(",")
    if not all("=" in part for part in parts):
        raise InputError(f"Write --sizes as in null=400,test=1000, with no comma within a number; got {text!r}.")
    return pairs(parts)


def _authors_rows(source: str, label: str | None, drop: tuple[str, ...]) -> tuple[Any, ...]:
    """A file's test rows, nulls and non-nulls. With no column of labels, all are nulls."""
    table = read_table(source, ReadOptions(text=(label or "outlier", *drop)))
    name = table.column(label) if label else table.find("outlier")
    labels = table.labels(name) if name else np.zeros(len(table.frame))
    frame = table.frame.drop(columns=list({*map(table.column, drop), *table.aside, *filter(None, [name])}))
    return tuple(frame[labels == code] for code in (UNLABELLED, 0, 1))


@click.command()
@click.argument("name")
@set_option
@click.option(
    "--replicates", type=click.IntRange(12), help="Draws for a method. For any other plugin, 1000 is the usual work."
)
@click.option("--sizes", metavar="null=N,test=M", help="Further sizes to try it at.")
@click.option("--timeout", type=click.FloatRange(0, min_open=True), help="Seconds after which one call is a hang.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--data", metavar="FILE", help="Rows of your own to audit it on, or an installed data set's name.")
@click.option("--label", metavar="COLUMN", help="In that file: 0 for a null, 1 for a non-null.  [default: outlier]")
@click.option("--drop", multiple=True, metavar="COLUMN", help="A column of that file that is not a feature.")
@with_plugins
def check(
    name: str,
    options: tuple[str, ...],
    replicates: int | None,
    sizes: str | None,
    timeout: float | None,
    seed: int,
    data: str | None,
    label: str | None,
    drop: tuple[str, ...],
) -> None:
    """Audit a method, a calibrator, a tester, an online rule or a bet. Write KIND:NAME where two have the name."""
    rows: Any = None
    if data is not None:
        installed = None if Path(data).exists() else installed_dataset(data, Study())
        rows = installed.name if installed else _authors_rows(data, label, drop)
    target, asked = _with_options(name, pairs(options)), _sizes(sizes) if sizes else None
    with progress_bar("Checking"):
        report = audit.check(target, replicates=replicates, seed=seed, data=rows, sizes=asked, timeout=timeout)
    show(repr(report))
    if not report.ok:
        raise click.exceptions.Exit(1)
