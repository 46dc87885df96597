"""What an audit finds."""

import textwrap
from collections.abc import Callable

import attrs


@attrs.frozen
class Finding:
    """One check's outcome. `status` is "passed", "failed", "advice" or "skipped"."""

    status: str
    message: str = ""
    counterexample: str = ""
    fix: str = ""
    name: str = ""

    def named(self, name: str) -> "Finding":
        """This finding, under its check's name."""
        return attrs.evolve(self, name=name)

    def __str__(self) -> str:
        status = "FAILED" if self.status == "failed" else self.status
        headline = f"{self.name}: {self.message}" if self.message else self.name
        advice = {"Counterexample": self.counterexample, "Fix": self.fix}
        lines = [textwrap.indent(f"{title}: {text}", " " * 9) for title, text in advice.items() if text]
        return "\n".join([f"{status:<8} {headline}", *lines])


Check = Callable[[], Finding]
PASSED = Finding("passed")


@attrs.frozen(repr=False)
class Audit:
    """All findings for one plugin. It is true when none failed, and at least one passed."""

    name: str
    findings: tuple[Finding, ...]

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings that failed."""
        return tuple(finding for finding in self.findings if finding.status == "failed")

    @property
    def ok(self) -> bool:
        """Whether no check failed. An audit that could check nothing has not passed."""
        return not self.failures and any(finding.status == "passed" for finding in self.findings)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        n_passed = sum(finding.status == "passed" for finding in self.findings)
        if self.failures:
            tally = f"{len(self.failures)} of {len(self.findings)} checks failed"
        elif n_passed:
            tally = f"passed {n_passed} of {len(self.findings)} checks"
        else:
            tally = "nothing could be checked, so it has not passed"
        return "\n".join([*map(str, self.findings), f"{self.name}: {tally}"])
