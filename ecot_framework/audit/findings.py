"""What an audit finds."""

import textwrap
from collections.abc import Callable
from fractions import Fraction

import attrs

from ecot_framework.numerics.pickling import with_defaults

# The four verdicts on an error rate.
PROVED = "proved by enumeration at some sizes"
NO_COUNTEREXAMPLE = "no counterexample found"
REFUTED = "refuted"
NOT_CHECKED = "not checked"


@attrs.frozen(slots=False)
class Finding:
    """One check's outcome.

    Attributes:
        status: "passed", "failed", "advice" or "skipped".
        message: What was found, and at which sizes and levels.
        counterexample: The smallest one that was found, in words.
        fix: What to do about it.
        name: The name of the check.
        verdict: For a check of validity, one of the four verdicts. It is empty for a check of the plugin's form.
        reproduction: Lines of Python that print the counterexample's rate without the audit.
        rate: The rate of the worst case. It is a `Fraction` if it is exact.
        bound: What that rate was allowed to be.
    """

    status: str
    message: str = ""
    counterexample: str = ""
    fix: str = ""
    name: str = ""
    verdict: str = ""
    reproduction: str = ""
    rate: Fraction | float | None = None
    bound: float | None = None

    __setstate__ = with_defaults

    def named(self, name: str) -> "Finding":
        """This finding, under its check's name."""
        return attrs.evolve(self, name=name)

    def __str__(self) -> str:
        status = "FAILED" if self.status == "failed" else self.status
        headline = f"{self.name}: {self.message}" if self.message else self.name
        advice = {"Counterexample": self.counterexample, "Fix": self.fix}
        lines = [textwrap.indent(f"{title}: {text}", " " * 9) for title, text in advice.items() if text]
        if self.reproduction:  # It is not indented, so that it can be pasted.
            lines.append(f"{' ' * 9}To reproduce it:\n\n{self.reproduction}\n")
        return "\n".join([f"{status:<8} {headline}", *lines])


Check = Callable[[], Finding]
PASSED = Finding("passed")
MEND_IT = "Mend what the message names."


def not_checked(reason: str) -> Finding:
    """The finding of a check that was left out through no fault of the plugin."""
    return Finding("skipped", f"Not checked: {reason}.", verdict=NOT_CHECKED)


def cannot_be_checked(cause: str, fix: str = MEND_IT, example: str = "") -> Finding:
    """The finding of a check that the plugin has kept from running."""
    return Finding("failed", f"Not checked: {cause.rstrip('.')}.", example, fix, verdict=NOT_CHECKED)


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

    @property
    def verdict(self) -> str:
        """One of "refuted", "not checked", "proved by enumeration at some sizes" and "no counterexample found"."""
        verdicts = {finding.verdict for finding in self.findings}
        if REFUTED in verdicts:
            return REFUTED
        if not self.ok:
            return NOT_CHECKED
        return next((verdict for verdict in (PROVED, NO_COUNTEREXAMPLE) if verdict in verdicts), NOT_CHECKED)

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
        return "\n".join([*map(str, self.findings), f"{self.name}: {tally}", f"Verdict: {_IN_WORDS[self.verdict]}"])


_IN_WORDS = {
    PROVED: "proved by enumeration at the sizes and levels named above, and at no others. Beyond them, no "
    "counterexample was found.",
    NO_COUNTEREXAMPLE: "no counterexample found. That is no proof.",
    REFUTED: "refuted.",
    NOT_CHECKED: "not checked, for the reason given above.",
}
