"""Audits for plugins, as a function and as a pytest parametriser."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from typing import Any

from ecot_framework.audit import bets, calibrators, procedures, rules, scores, testers
from ecot_framework.audit.findings import Audit, Check, Finding, cannot_be_checked, not_checked
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.judging.faults import Crash, Declined
from ecot_framework.audit.judging.watchdog import Hang, tick, watched
from ecot_framework.audit.methods.problems import SmallProblems
from ecot_framework.errors import EcotError, InputError, unknown
from ecot_framework.numerics import compute
from ecot_framework.planning.options import method
from ecot_framework.planning.rates import tester
from ecot_framework.registry.entries import Calibrator, Tester
from ecot_framework.registry.plugins import catalogue, register
from ecot_framework.registry.stream_entries import Bet, OnlineRule
from ecot_framework.scoring.builder import Builder

# The seconds after which one call counts as a hang. A plugin that fits models gets longer.
_TIMEOUT, _TIMEOUT_OF_A_FIT = 20, 120
_KINDS = ("method", "calibrator", "tester", "online rule", "bet")


def _plugin(target: Any) -> Any:
    if not isinstance(target, str):
        return target if isinstance(target, Calibrator | Tester | OnlineRule | Bet) else method(target)
    kind, _, name = target.rpartition(":")
    kind, installed = "online rule" if kind == "rule" else kind, catalogue()
    if kind in ("", "tester") and name.partition("(")[0] in installed.entries["tester"] and "(" in name:
        return tester(name)
    if kind and kind not in _KINDS:
        raise unknown("kind", kind, _KINDS)
    if kind:
        return installed.get(kind, name)
    for kind in _KINDS:
        if name in installed.entries[kind]:
            return installed.get(kind, name)
    names = dict.fromkeys(known for kind in _KINDS for known in installed.entries[kind])
    raise unknown("name", name, names, installed.remarks(name))


def _checks(plugin: Any, request: Request) -> dict[str, Check]:
    if isinstance(plugin, Builder):
        problems = SmallProblems(plugin, request)
        return dict((procedures if problems.is_procedure else scores).checks(problems))
    modules: dict[type, Any] = {Calibrator: calibrators, Tester: testers, OnlineRule: rules, Bet: bets}
    return dict(next(module for kind, module in modules.items() if isinstance(plugin, kind)).checks(plugin, request))


def _timeout(plugin: Any, given: Any) -> float:
    if given is None:
        return _TIMEOUT_OF_A_FIT if isinstance(plugin, Builder | Calibrator) else _TIMEOUT
    if not isinstance(given, Real) or not 0 < float(given) <= math.inf:
        raise InputError(f"timeout must be a number of seconds above 0; got {given!r}.")
    return float(given)


def _guarded(check: Check, request: Request) -> Finding:
    try:
        return request.side.supplying(check)
    except Declined as refusal:
        return not_checked(str(refusal).rstrip("."))
    except EcotError as error:
        crash = error if isinstance(error, Crash) else Crash(error, "")
        return cannot_be_checked(str(crash), request.side.fix_for_a_crash(), crash.example)


def _run(plugin: Any, request: Request, timeout: float, name: str, check: Check) -> Finding:
    is_new = isinstance(plugin, Calibrator) and catalogue().entries["calibrator"].get(plugin.name) is not plugin
    with (
        register(plugin) if is_new else contextlib.nullcontext(),
        warnings.catch_warnings(action="ignore"),
        compute.setting(compute.progress, tick),
    ):
        return watched(partial(_guarded, check, request), timeout).named(name)


def _ends_the_audit(plugin: Any, finding: Finding) -> bool:
    """A method's faults are of several kinds, so all are sought. For any other plugin the first tells most."""
    if finding.status != "failed":
        return False
    return isinstance(finding, Hang) or not isinstance(plugin, Builder)


def check(
    target: Any,
    *,
    replicates: int | None = None,
    seed: int = 0,
    data: Any = None,
    side: Any = None,
    sizes: Any = None,
    timeout: float | None = None,
) -> Audit:
    """Audit a score, a procedure, a calibrator, a tester, an online rule or a bet.

    At small sizes it computes the worst case exactly, and at larger ones it searches among hard cases. A search refutes
    a sound plugin with a chance of at most 0.00001, and a plain simulation with one of at most 0.001.

    Args:
        target: The plugin, or its name. Where two kinds have that name, write the kind first, as in "tester:NAME".
        replicates: The amount of work. For a method it is the number of draws of each simulation. For any other plugin
            1,000 is the default, and 4,000 does four times as much.
        seed: The seed of all draws.
        data: Rows of your own to draw from, as `(test, null)` or `(test, null, non_null)`; or a `Dataset` or its name,
            whose draws bring their side data, clusters and responses.
        side: For each name of side data that the plugin reads, example values from which each row's is drawn. By
            default it gets numbers between 0 and 1 under any name that it asks for.
        sizes: Further sizes to try it at, such as `{"null": 400, "test": 1000}`. There may be a "non_null" too. For an
            online rule or a bet, "test" is the length of the window or the stream.
        timeout: The seconds after which one call of the plugin counts as a hang. By default 20, or 120 if it fits.

    Returns:
        An audit with `ok`, `verdict`, `findings` and `failures`. It prints each failure with a counterexample, the
        fix, and lines of Python that reproduce it.

    >>> check("bh", replicates=50).verdict
    'proved by enumeration at some sizes'
    """
    plugin, request = _plugin(target), Request.of(replicates, seed, sizes, data, side)
    seconds, findings = _timeout(plugin, timeout), list[Finding]()
    for name, run_check in compute.with_progress(list(_checks(plugin, request).items()), "Checking"):
        if not findings or not _ends_the_audit(plugin, findings[-1]):
            findings.append(_run(plugin, request, seconds, name, run_check))
    return Audit(getattr(plugin, "label", plugin.name), tuple(findings))


def _assert(run: Check, plugin: object) -> None:
    import pytest

    finding = run()
    if finding.status == "failed":
        raise AssertionError(str(finding))
    if finding.status == "skipped":
        pytest.skip(finding.message)


def parametrize_with_checks(
    targets: Iterable[Any],
    *,
    replicates: int | None = None,
    seed: int = 0,
    data: Any = None,
    side: Any = None,
    sizes: Any = None,
    timeout: float | None = None,
) -> Callable[[Callable[..., None]], Any]:
    """Make a pytest test of each check of each plugin.

    Args:
        targets: The plugins, or their names.
        replicates: As in `check`.
        seed: As in `check`.
        data: As in `check`.
        side: As in `check`.
        sizes: As in `check`.
        timeout: As in `check`.

    Returns:
        A decorator for a test that takes `plugin` and `check`:

    ```python
    @ecot.parametrize_with_checks([my_score])
    def test_audit(plugin, check):
        check(plugin)
    ```
    """
    import pytest

    cases = []
    for plugin in map(_plugin, targets):
        request, seconds = Request.of(replicates, seed, sizes, data, side), _timeout(plugin, timeout)
        for name, run_check in _checks(plugin, request).items():
            run = partial(_run, plugin, request, seconds, name, run_check)
            cases.append(pytest.param(plugin, partial(_assert, run), id=f"{plugin.name}-{name.replace(' ', '-')}"))
    return pytest.mark.parametrize(("plugin", "check"), cases)
