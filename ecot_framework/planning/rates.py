"""Which error rate a test controls, and which testers control it. The default rates are registered here."""

import ast
import math
from collections.abc import Mapping
from fractions import Fraction
from numbers import Real
from typing import Any

import attrs
import numpy as np

from ecot_framework.errors import InputError, blamed, unknown
from ecot_framework.numerics.levels import as_fraction, exact, fewest_rejections
from ecot_framework.planning.settings import Settings
from ecot_framework.registry.entries import FDR, MEAN_LOSS, Calibrator, ErrorRate, Tester
from ecot_framework.registry.hooks import hookimpl
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.parameters import keyword_options, parameters_of


@hookimpl
def ecot_error_rates() -> list[ErrorRate]:
    return [FDR, MEAN_LOSS]


def name_and_options(given: object, kind: str) -> tuple[str, dict[str, Any]]:
    """Read a name, a name with options such as "k-fwer(k=7)", or a table of "name" and options."""
    if isinstance(given, Mapping):
        return str(given.get("name", "")), {key: value for key, value in given.items() if key != "name"}
    if not isinstance(given, str):
        other = "a table" if kind == "calibrator" else f"the value of ecot.{kind.replace(' ', '_')}()"
        raise InputError(f"The {kind} must be a name, or {other}; got {given!r}.")
    name, bracket, arguments = given.partition("(")
    if not bracket or given in catalogue().entries[kind]:
        return given, {}
    try:
        call = ast.parse(f"call({arguments}", mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
            raise ValueError
        return name.strip(), {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError):
        raise InputError(f'Cannot read the {kind} {given!r}. Write its options as in "k-fwer(k=7)".') from None


def _refuse_unknown(entry: Any, options: Mapping[str, Any], known: list[str]) -> None:
    for key in options:
        if key not in known:
            raise unknown(f"option of {entry.name}:", key, known)


def _with_options(entry: Any, options: Mapping[str, Any], known: list[str]) -> Any:
    _refuse_unknown(entry, options, known)
    return attrs.evolve(entry, options={**entry.options, **options}) if options else entry


def error_rate(name: str | ErrorRate, /, **options: Any) -> ErrorRate:
    """An error rate with options, for `error_rate=` or for a tester's `controls`.

    Args:
        name: The name of an installed error rate, such as "fwer", "k-fwer", "fdx" or "fpr"; or an `ErrorRate`.
        **options: Its options, which are the keyword parameters of its `loss`.

    Returns:
        A copy of the rate that carries the options.

    >>> error_rate("k-fwer", k=7)
    <error rate k-fwer(k=7)>
    """
    if isinstance(name, ErrorRate):
        rate = name
    else:
        name, written = name_and_options(name, "error rate")
        rate, options = catalogue().get("error rate", name), {**written, **options}
    configured: ErrorRate = _with_options(rate, options, keyword_options(rate.loss, 2))
    if not configured.missing_options:
        with blamed(f"The error rate {rate.name}"):
            objection = configured.refuses(**configured.values)
        if objection:
            raise InputError(f"{configured.label}: {objection}.")
    return configured


def tester(name: str | Tester, /, **options: Any) -> Tester:
    """A tester with options, for `tester=`.

    Args:
        name: The name of an installed tester, or a `Tester`.
        **options: Its options, which are the keyword parameters of its `run`.

    Returns:
        A copy of the tester that carries the options.

    >>> tester("lehmann-romano", k=7).options
    {'k': 7}
    """
    if isinstance(name, Tester):
        entry = name
    else:
        name, written = name_and_options(name, "tester")
        entry, options = catalogue().get("tester", name), {**written, **options}
    if not options:
        return entry
    configured: Tester = _with_options(entry, options, keyword_options(entry.run, 3))
    return configured


def named_calibrator(given: object) -> tuple[Calibrator, dict[str, Any]]:
    """The calibrator that a setting names, and its options. Those are the keyword parameters of its `run`."""
    name, options = name_and_options(given, "calibrator")
    calibrator: Calibrator = catalogue().get("calibrator", name)
    _refuse_unknown(calibrator, options, keyword_options(calibrator.run, 1))
    return calibrator, options


def _declared_options(entry: Tester) -> dict[str, Any]:
    """The options of its rate that a tester is tied to: by its `controls`, or by the user's options for it."""
    rate = error_rate(entry.controls)
    set_by_user = {key: value for key, value in entry.options.items() if key in keyword_options(rate.loss, 2)}
    return {**rate.options, **set_by_user}


def rate_controlled_by(entry: Tester) -> ErrorRate:
    """The rate that a tester controls when no other options are asked for."""
    rate, parameters = error_rate(entry.controls), parameters_of(entry.run)
    shared = [parameters[key] for key in keyword_options(rate.loss, 2) if key in parameters]
    defaults = {parameter.name: parameter.default for parameter in shared if parameter.default is not parameter.empty}
    return error_rate(rate, **{**defaults, **_declared_options(entry)})


def name_of_rate(entry: Tester) -> str:
    """The name of the rate that a tester controls, which need not be installed."""
    if isinstance(entry.controls, ErrorRate):
        return entry.controls.name
    return name_and_options(entry.controls, "error rate")[0]


def rate_of(settings: Settings) -> ErrorRate:
    """The rate that the settings ask for: by its name, or else by naming a tester, or else the FDR."""
    named_tester = None if settings.tester is None else tester(settings.tester)
    if settings.error_rate is None:
        rate = rate_controlled_by(named_tester) if named_tester else error_rate(FDR.name)
    elif named_tester and settings.error_rate == name_of_rate(named_tester):
        rate = rate_controlled_by(named_tester)
    else:
        rate = error_rate(settings.error_rate)
    if rate.missing_options:
        example = rate.examples[0] if rate.examples else dict.fromkeys(rate.missing_options, "...")
        written = ", ".join(f"{key}={value}" for key, value in example.items())
        raise InputError(
            f"The error rate {rate.name} needs a value for {rate.missing_options[0]}. Write "
            f'ecot.error_rate("{rate.name}", {written}), or on the command line --error-rate "{rate.name}({written})".'
        )
    return rate


def _reads_labelled(entry: Tester) -> bool:
    kind = catalogue().entries["evidence kind"].get(entry.needs)
    return bool(kind and kind.labelled)


def holds_out_labelled(settings: Settings) -> bool:
    """Whether the tester will need labelled scores: the one that is named, or else each that has the error rate."""
    if settings.tester is not None:
        return _reads_labelled(tester(settings.tester))
    if settings.error_rate is None:
        return False
    name = rate_of(settings).name
    testers = [entry for entry in catalogue().all("tester") if name_of_rate(entry) == name and entry.cost < math.inf]
    return bool(testers) and all(map(_reads_labelled, testers))


def why_not_controlled(entry: Tester, rate: ErrorRate) -> str | None:
    """Why a tester does not control a rate with its options, or None if it does."""
    if name_of_rate(entry) != rate.name:
        return f"it controls {name_of_rate(entry)}, and not {rate.name}"
    if not rate.values:
        return None
    tied_to, takes = _declared_options(entry), keyword_options(entry.run, 3)
    defaults = attrs.evolve(rate, options={}).values
    for key, wanted in rate.values.items():
        if key in takes and key not in tied_to:
            continue
        if key not in tied_to and key not in defaults:
            return f"it does not say for which {key} it controls {rate.name}: its run needs a parameter {key}"
        controlled: Any = tied_to.get(key, defaults.get(key))
        if controlled is not wanted and not np.array_equal(controlled, wanted):
            return f"it controls {rate.name} with {key}={controlled}, and not with {key}={wanted}"
    return None


def for_rate(entry: Tester, rate: ErrorRate) -> Tester:
    """The tester with those options of the rate that its `run` takes."""
    if name_of_rate(entry) != rate.name:
        rate = rate_controlled_by(entry)
    if not rate.values:
        return entry
    passed_on = {key: value for key, value in rate.values.items() if key in keyword_options(entry.run, 3)}
    return attrs.evolve(entry, options={**passed_on, **entry.options}) if passed_on else entry


def fewest_findings(entry: Tester, n: int, m: int, alpha: Fraction) -> float:
    """How many of m test rows must score above all n calibration rows before a tester, with its options, reports any.

    One that does not say is taken to need as many as BH if it controls the FDR, and otherwise a single row.
    """
    if entry.fewest_findings is None:
        return fewest_rejections(n, m, alpha) if name_of_rate(entry) == FDR.name else 1
    takes = keyword_options(entry.fewest_findings, 3)
    with blamed(f"The tester {entry.name}"):
        return entry.fewest_findings(n, m, alpha, **{key: entry.options[key] for key in takes if key in entry.options})


def can_report(rate: ErrorRate, n: int, m: int, alpha: Fraction) -> bool:
    """Whether some installed tester of a rate could report any of m test rows, with n calibration rows."""
    testers = [for_rate(entry, rate) for entry in catalogue().all("tester") if not why_not_controlled(entry, rate)]
    return not testers or any(fewest_findings(entry, n, m, alpha) <= m for entry in testers)


def any_level(alpha: object) -> Fraction:
    """A level as a fraction. Whether it may be 1 or more depends on the rate, so `check_level` decides that."""
    if isinstance(alpha, Real) and not isinstance(alpha, bool) and 1 <= float(alpha) < math.inf:
        return as_fraction(alpha)  # type: ignore[arg-type]
    return exact(alpha)


def check_level(alpha: Fraction, rate: ErrorRate) -> None:
    """Refuse a level that every test would hold."""
    if alpha < rate.largest_loss:
        return
    allowed = f"between 0 and {rate.largest_loss:g}, both excluded"
    raise InputError(f"alpha must be a number {allowed}, such as 0.1; got {float(alpha):g}.")
