"""What an audit finds, and the test behind its statistical checks."""

import math
import textwrap
from collections.abc import Callable, Sequence

import attrs

FALSE_ALARM = 0.001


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
    """All findings for one plugin. It is true when none failed."""

    name: str
    findings: tuple[Finding, ...]

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings that failed."""
        return tuple(finding for finding in self.findings if finding.status == "failed")

    @property
    def ok(self) -> bool:
        """Whether no check failed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        passed = sum(finding.status == "passed" for finding in self.findings)
        tally = f"{self.name}: {len(self.failures)} of {len(self.findings)} checks failed" if self.failures else None
        return "\n".join(
            [*map(str, self.findings), tally or f"{self.name}: passed {passed} of {len(self.findings)} checks"]
        )


def exceeds(values: Sequence[float], bound: float, tests: int = 1) -> bool:
    """Whether independent values in [0, 1] have a mean above `bound`, with false alarms shared among `tests`.

    Hoeffding's bound in its Kullback-Leibler form holds at any sample size, so `FALSE_ALARM` is a true maximum.
    """
    mean = min(sum(values) / len(values), 1 - 1e-12)
    if mean <= bound:
        return False
    divergence = mean * math.log(mean / bound) + (1 - mean) * math.log((1 - mean) / (1 - bound))
    return len(values) * divergence > math.log(tests / FALSE_ALARM)


def over(draws: int) -> str:
    """The note that every statistical finding carries."""
    return f"({draws:,} draws; false-alarm rate at most {FALSE_ALARM})"
