"""Write the lines of Python that reproduce a counterexample with public names alone."""

import inspect
import re
import sys
import textwrap
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ecot_framework.calibration.one_score import SharedScores
from ecot_framework.registry.hooks import KINDS
from ecot_framework.registry.plugins import additions, catalogue
from ecot_framework.registry.stream_entries import Bet

# Each import is written only if the lines use it.
_IMPORTS = {
    "copy.": "import copy",
    "itertools.": "import itertools",
    "runpy.": "import runpy",
    "warnings.": "import warnings",
    "Fraction(": "from fractions import Fraction",
    "SimpleNamespace(": "from types import SimpleNamespace",
    "np.": "import numpy as np",
    "ecot.": "import ecot_framework as ecot",
}
_LONGEST_LIST = 12
QUIETLY = 'warnings.simplefilter("ignore")'


def literal(value: Any) -> str:
    """A value as Python. A long array of a simple form is written as the call that makes it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, SharedScores):
        return f"ecot.SharedScores({literal(value.calibration)}, {literal(value.test)})"
    if isinstance(value, np.generic):
        return repr(value.item())
    if not isinstance(value, np.ndarray):
        return repr(value)
    if value.ndim == 1 and len(value) > _LONGEST_LIST and value.dtype.kind in "iuf":
        n_first = int((value == value[0]).sum())
        if n_first == len(value):
            return f"np.full({len(value)}, {value[0].item()!r})"
        if np.array_equal(value, value[0] + np.arange(len(value)) // n_first):
            first = f"{value[0].item()!r} + " if value[0] else ""
            return f"{first}np.arange({len(value)})" + (f" // {n_first}" if n_first > 1 else "")
        if np.array_equal(value, np.arange(len(value), 0, -1)):
            return f"np.arange({len(value)}, 0, -1)"
        if np.allclose(value, np.linspace(value[0], value[-1], len(value)), rtol=1e-15, atol=0):
            return f"np.linspace({value[0].item()!r}, {value[-1].item()!r}, {len(value)})"
    return f"np.array({value.tolist()!r})"


def keywords(arguments: Mapping[str, Any]) -> str:
    """Keyword arguments as they would follow others in a call."""
    return "".join(f", {key}={literal(value)}" for key, value in arguments.items())


def source(function: Callable[..., Any]) -> str:
    """A function of the audit that needs only NumPy and public names, without its type annotations."""
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in _parameters(function)]
    _, _, body = re.split(r"(\) -> [^\n]*:\n)", textwrap.dedent(inspect.getsource(function)), maxsplit=1)
    body = re.sub(r"\b(Localized|SharedScores)\(", r"ecot.\1(", body)
    return f"def {function.__name__}{inspect.Signature(parameters)}:\n{body.rstrip()}"


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())


def _variable_in(module: Any, plugin: object) -> str | None:
    return next((name for name, value in vars(module).items() if value is plugin and name[0] != "_"), None)


def naming(plugin: Any) -> str:
    """The lines that put a plugin, or its name, into the variable `plugin`."""
    kind = next(kind for kind, (_, cls) in KINDS.items() if isinstance(plugin, cls))
    files = [module for _, module in additions().plugins if getattr(module, "__name__", "").startswith("ecot_file_")]
    lines = [f"ecot.register({module.__file__!r})" for module in files]  # type: ignore[attr-defined]
    installed = catalogue().entries[kind].get(plugin.name)
    is_installed = installed is plugin or (kind == "tester" and installed is not None and installed.run is plugin.run)
    in_files = [(module, name) for module in files if (name := _variable_in(module, plugin))]
    if variable := _variable_in(sys.modules["__main__"], plugin):
        lines.append(f"plugin = {variable}")
    elif is_installed and not isinstance(plugin, Bet):
        lines.append(f"plugin = {plugin.name!r}")
    elif in_files:
        lines.append(f"plugin = runpy.run_path({in_files[0][0].__file__!r})[{in_files[0][1]!r}]")  # type: ignore[attr-defined]
    else:
        lines.append(f"# First put the {kind} {plugin.name!r} into the variable `plugin`.")
    return "\n".join(lines)


def program(*blocks: str) -> str:
    """Blocks of lines, below the imports that they need."""
    body = "\n\n".join(filter(None, blocks))
    imports = [line for use, line in _IMPORTS.items() if re.search(rf"(?<![\w.]){re.escape(use)}", body)]
    return "\n".join([*imports, "", body])


def number(value: Fraction | float) -> str:
    """A level or a bound for a sentence. A fraction that has no short decimal form is given both ways."""
    if not isinstance(value, Fraction):
        return f"{value:.3g}"
    decimal = f"{float(value):.4g}"
    return decimal if Fraction(decimal) == value else as_a_fraction(value)


def as_a_fraction(value: Fraction | float) -> str:
    """A rate for a sentence. One that is exact is a fraction, with its decimal form."""
    decimal = f"{float(value):.3g}"
    if not isinstance(value, Fraction) or value.denominator == 1:
        return decimal
    return f"{value} ({'' if Fraction(decimal) == value else 'about '}{decimal})"
