"""The plan: what will run, why it is valid, and what it costs."""

import enum
import textwrap
from collections.abc import Mapping
from typing import Any

import attrs

from ecot_framework.errors import counted
from ecot_framework.numerics.levels import exact, fewest_rejections, nulls_needed


class Guarantee(enum.StrEnum):
    """How far the bound on the FDR is proved. It equals its string, and "none" is false."""

    FINITE_SAMPLE = "finite-sample"
    APPROXIMATE = "approximate"
    NONE = "none"

    def __bool__(self) -> bool:
        return self is not Guarantee.NONE


@attrs.frozen(kw_only=True, repr=False, slots=False)
class Plan:
    """How a test is run. `explain()` puts all of it in words.

    Attributes:
        method: The method, with its options.
        symmetry: The score's symmetry, declared or derived.
        reduction: The form that the permutation p-values take.
        calibrator: The plugin that computes them.
        tester: The rule that turns them into rejections.
        fits: The number of models fitted.
        guarantee: "finite-sample", "approximate" (estimated weights) or "none".
        assumptions: What must be true of the data.
        ruled_out: The other calibrators and testers, each with the reason.
        left_out: The methods that a selection did not take, each with the reason.
        summary: How the rows are tested, in a short sentence.
    """

    method: str
    symmetry: str
    reduction: str
    calibrator: str
    tester: str
    pruning: str
    fits: int
    max_fits: int
    guarantee: Guarantee
    alpha: float
    n_calibration: int
    n_test: int
    reasons: tuple[str, ...]
    assumptions: tuple[str, ...]
    ruled_out: Mapping[str, str]
    left_out: Mapping[str, str]
    needs_random_labels: bool
    flaw: str | None = None
    summary: str = ""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A plan that was pickled by an earlier version lacks the later fields."""
        defaults = {field.name: field.default for field in attrs.fields(Plan) if field.default is not attrs.NOTHING}
        self.__dict__.update(defaults | state)

    def __repr__(self) -> str:
        return f"<plan for {self.method}. {self.steps} {self.promise}>"

    @property
    def steps(self) -> str:
        """How the rows are tested and what that costs, in a sentence."""
        how = self.summary or f"The rows are ranked by the calibrator {self.calibrator}"
        return f"{how} ({counted(self.fits, 'fit')})."

    @property
    def promise(self) -> str:
        """The guarantee in a few words."""
        if self.guarantee is Guarantee.NONE:
            return f"INVALID, no guarantee on the FDR: {self.flaw}"
        if self.guarantee is Guarantee.APPROXIMATE:
            return f"approximate: FDR <= {self.alpha:g} only as far as the estimates that it assumes are right"
        return f"FDR <= {self.alpha:g} in finite samples"

    @property
    def resolution(self) -> str:
        """How many rows must stand out before any is reported, and how many nulls would lower that."""
        alpha, n, m = exact(self.alpha), self.n_calibration, max(self.n_test, 1)
        fewest = fewest_rejections(n, m, alpha)
        floor = f"{counted(n, 'calibration row')} {'gives' if n == 1 else 'give'} p-values of at least 1/{n + 1}"
        if fewest > m:
            group = max(1, m // 20)
            return (
                f"No row can be reported at alpha={self.alpha:g}: {floor}. Use at least {nulls_needed(m, m, alpha):,} "
                f"nulls for calibration; with {counted(m, 'test row')}, {nulls_needed(group, m, alpha):,} let a group "
                f"of {counted(group, 'row')} be found."
            )
        if fewest == 1:
            return f"{floor}, so a single row that stands out can be reported."
        return (
            f"{floor}, so about {fewest:,} of the {m:,} test rows must stand out before any is reported. "
            f"{nulls_needed(fewest // 2, m, alpha):,} calibration nulls would lower that to {fewest // 2:,}."
        )

    @property
    def refusal(self) -> str | None:
        """Why the plan is past its budget and what would make it cheap, or None if it is within it."""
        if self.fits <= self.max_fits:
            return None
        costs = {"joint": 1, "calibration": self.n_test}
        ways = [f'symmetry="{s}" ({counted(fits, "fit")})' for s, fits in costs.items() if fits < self.fits]
        return (
            f"{self.method} needs {counted(self.fits, 'fit')} with the {self.reduction} reduction, past the budget "
            f"of max_fits={self.max_fits:,}. Declare {' or '.join(ways) or 'fewer fits'}, or raise max_fits."
        )

    def explain(self) -> str:
        """What was chosen, why it is valid, what it assumes, what it costs and what was ruled out."""
        pruning = f", with {self.pruning} pruning" if self.tester == "conditional" else ""
        sections = {
            "Method": [self.method],
            "Chosen": [
                self.steps,
                f'The score has the symmetry "{self.symmetry}", so the calibrator "{self.calibrator}" can compute its '
                f'p-values by the {self.reduction} reduction. The tester is "{self.tester}"{pruning}.',
            ],
            "Guarantee": [self.promise],
            "Why valid" if self.guarantee else "Steps": list(self.reasons),
            "Assumes": list(self.assumptions),
            "Cost": [f"{counted(self.fits, 'fit')}, of a budget of {self.max_fits:,}"],
            "Refused": [self.refusal] if self.refusal else [],
            "Resolution": [self.resolution],
            "Left out": [f"{name}: {reason}" for name, reason in self.left_out.items()],
            "Ruled out": _by_reason(self.ruled_out),
        }
        return "\n".join(
            textwrap.fill(line, 110, initial_indent=f"{'' if i else title:<12}", subsequent_indent=" " * 14, **_WHOLE)
            for title, lines in sections.items()
            for i, line in enumerate(lines)
        )


_WHOLE: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}


def _by_reason(ruled_out: Mapping[str, str]) -> list[str]:
    """A line for each reason, with all that it rules out."""
    names: dict[tuple[str, str], list[str]] = {}
    for entry, reason in ruled_out.items():
        kind, _, name = entry.partition(" ")
        names.setdefault((kind, reason), []).append(name)
    return [f"{kind} {' or '.join(own)}: {reason}" for (kind, reason), own in names.items()]
