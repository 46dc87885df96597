"""Audits for plugins, as a function and as a pytest parametriser."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ecot_framework.audit import calibrators, procedures, scores, testers
from ecot_framework.audit.findings import Audit, Check, Finding
from ecot_framework.audit.problems import SmallProblems
from ecot_framework.errors import unknown
from ecot_framework.numerics import compute
from ecot_framework.planning.options import method
from ecot_framework.registry.entries import Calibrator, Tester
from ecot_framework.registry.plugins import catalogue

_KINDS = ("method", "calibrator", "tester")


def _plugin(target: Any) -> Any:
    if not isinstance(target, str):
        return target if isinstance(target, Calibrator | Tester) else method(target)
    kind, _, name = target.rpartition(":")
    found = catalogue()
    if kind and kind not in _KINDS:
        raise unknown("kind", kind, _KINDS)
    if not kind and not (kind := next((own for own in _KINDS if name in found.entries[own]), "")):
        raise unknown("name", name, dict.fromkeys(n for own in _KINDS for n in found.entries[own]), found.remarks(name))
    return found.get(kind, name)


def _checks(plugin: Any, replicates: int | None, seed: int) -> dict[str, Check]:
    if isinstance(plugin, Calibrator | Tester):
        return dict((calibrators if isinstance(plugin, Calibrator) else testers).checks(plugin, replicates, seed))
    problems = SmallProblems(plugin, replicates, seed)
    return dict((procedures if problems.is_procedure else scores).checks(problems))


def _run(name: str, check: Check) -> Finding:
    with warnings.catch_warnings(action="ignore"), compute.setting(compute.progress, None):
        return check().named(name)


def check(target: Any, *, replicates: int | None = None, seed: int = 0) -> Audit:
    """Audit a score, a procedure, a calibrator or a tester, given as itself or by name.

    The result has `ok`, `findings` and `failures`, and prints each failure with a counterexample and the fix.
    A statistical check fails a sound plugin with a chance of at most 0.001. Without `replicates`, a score gets as
    many draws as take about 10 seconds, between 12 and 300.
    """
    plugin = _plugin(target)
    checks, findings = _checks(plugin, replicates, seed), []
    for name, one in checks.items():
        findings.append(_run(name, one))
        if report := compute.progress.get():
            report(len(findings), len(checks))
    return Audit(getattr(plugin, "label", plugin.name), tuple(findings))


def _assert(name: str, one: Check, plugin: object) -> None:
    import pytest

    finding = _run(name, one)
    if finding.status == "failed":
        raise AssertionError(str(finding))
    if finding.status == "skipped":
        pytest.skip(finding.message)


def parametrize_with_checks(
    targets: Iterable[Any], *, replicates: int | None = None, seed: int = 0
) -> Callable[[Callable[..., None]], Any]:
    """Make a pytest test of each check of each plugin.

    ```python
    @ecot.parametrize_with_checks([my_score])
    def test_audit(plugin, check):
        check(plugin)
    ```
    """
    import pytest

    cases = [
        pytest.param(plugin, partial(_assert, name, one), id=f"{plugin.name}-{name.replace(' ', '-')}")
        for plugin in map(_plugin, targets)
        for name, one in _checks(plugin, replicates, seed).items()
    ]
    return pytest.mark.parametrize(("plugin", "check"), cases)
