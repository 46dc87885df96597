"""The plan: what will run, why it is valid, and what it costs."""

import enum
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs

from ecot_framework.errors import counted
from ecot_framework.numerics.levels import as_fraction, fewest_rejections
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.planning.resolution import Departure, advice, in_the_case, qualified, smallest_p_value
from ecot_framework.registry.entries import FDR


class Guarantee(enum.StrEnum):
    """How far the bound on the error rate is proved. It equals its string, and "none" is false."""

    FINITE_SAMPLE = "finite-sample"
    APPROXIMATE = "approximate"
    NONE = "none"

    def __bool__(self) -> bool:
        return self is not Guarantee.NONE


NO_BOUND = {
    "weights": "With weights, the ranks of the nulls are not equally likely. Test without weights to get a bound.",
    "groups": "With groups, the rows have no common ranking. Test one group at a time, to get a bound for each.",
}


@attrs.frozen(kw_only=True, slots=False)
class Figures:
    """What a result offers beside its findings. Each `why_no_` is a sentence, or None where the figure is proved.

    Attributes:
        why_no_p_values: Why the p-values only rank the rows.
        p_values_with_label: The p-values are valid together with the event that the row is null, and not given it.
        why_no_q_values: Why there are no q-values.
        why_no_bounds: Why the false findings of one run cannot be bounded. A bound also needs one score for all rows.
        e_values: "one by one" if each null row's has a mean of at most 1. "in sum" if only their sum is bounded, which
            is all that e-BH needs. "from the findings" if they are m / (bound R) for each of R reported rows.
            "from the tester" if there are just those that it gives as its output "e_value". "none" if there are no
            e-values.
    """

    why_no_p_values: str | None = None
    p_values_with_label: bool = False
    why_no_q_values: str | None = None
    why_no_bounds: str | None = None
    e_values: str = "one by one"


@attrs.frozen(kw_only=True, slots=False)
class Bound:
    """How the bound on the error rate follows from alpha: it is `factor * alpha + excess`.

    An assumption may give it in `words` too. If that is all that is known of it, the factor is None.
    """

    factor: float | None = 1.0
    excess: float = 0.0
    words: str = ""

    @property
    def is_alpha(self) -> bool:
        """Whether the bound is alpha itself."""
        return self.factor == 1 and not self.excess

    @property
    def may_exceed_alpha(self) -> bool:
        """Whether the bound is above alpha, or is not known."""
        return self.factor is None or self.factor > 1 or self.excess > 0


@attrs.frozen(kw_only=True, repr=False, slots=False)
class Plan:
    """How a test is run. `explain()` puts all of it in words.

    Attributes:
        method: The method, with its options.
        symmetry: The score's symmetry, declared or derived.
        reduction: The form that the permutation p-values take.
        calibrator: The plugin that computes them.
        tester: The rule that turns them into rejections.
        pruning: The kind of pruning, which counts only if the findings are pruned (`is_pruned`).
        fits: The number of models fitted, and `max_fits` the most that are allowed.
        guarantee: "finite-sample", "approximate" (estimated weights) or "none".
        flaw: Why there is no guarantee, if there is none.
        alpha: The level.
        n_calibration: The number of rows that calibrate, and `n_test` that of test rows.
        reasons: Why each step is valid.
        needs_random_labels: Whether the labelled rows must have the test rows' share of non-nulls.
        assumptions: What must be true of the data.
        ruled_out: The other calibrators and testers, each with the reason.
        left_out: The methods that a selection did not take, each with the reason.
        summary: How the rows are tested, in a short sentence.
        runs: For a procedure, the plan of each method that it runs. Its own symmetry and reduction are then theirs.
        grouped: Each row is ranked within its group.
        clustered: Clusters are tested, and not rows. The sizes count them, and the error rate is over them.
        weighted: The rows have weights.
        work: What it costs beside the fits, where that is much.
        for_few_rows: What other testers offer when too few rows stand out.
        figures: Which p-values, q-values, e-values and bounds are proved.
        idle_options: A sentence for each option that was set and has no effect.
        tester_options: The options of the tester, as they would be typed.
        error_rate: The name of the error rate that is controlled, with its options.
        rate_name: Its short name, such as "FDR" or "7-FWER".
        rate_statement: What it is, in words.
        bound_rule: How `bound` follows from alpha.
        advice: The tester's own advice on the number of nulls, if it gives any. `resolution` has some for any tester.
        has_too_few_nulls: Whether that advice is that no row can be reported.
        departures: What else than weights and groups keeps the advice from being exact, such as raised p-values.
        holds_out_labelled: Whether the tester gets the labelled rows that did not train.
        own_assumptions: Those of the `assumptions` that the tester declares, or that replace another.
        replaces_the_usual: Whether one of those takes the place of exchangeability.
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
    runs: tuple["Plan", ...] = ()
    for_few_rows: str = ""
    grouped: bool = False
    clustered: bool = False
    weighted: bool = False
    work: str = ""
    figures: Figures = attrs.field(factory=Figures)
    idle_options: tuple[str, ...] = ()
    is_pruned: bool = False
    tester_options: str = ""
    error_rate: str = FDR.name
    rate_name: str = FDR.abbreviation
    rate_statement: str = FDR.statement
    bound_rule: Bound = attrs.field(factory=Bound)
    advice: str = ""
    has_too_few_nulls: bool = False
    departures: tuple[Departure, ...] = ()
    holds_out_labelled: bool = False
    own_assumptions: tuple[str, ...] = ()
    replaces_the_usual: bool = False

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """A plan from before `figures` has no bounds if it, or a run of it, has weights or groups."""
        with_defaults(self, state)
        if "figures" in state:
            return
        weighted = self.weighted or any(run.weighted for run in self.runs)
        why_no_bounds = None
        if weighted or self.grouped:
            why_no_bounds = NO_BOUND["weights" if weighted else "groups"]
        figures = Figures(why_no_bounds=why_no_bounds)
        vars(self).update(weighted=weighted, figures=figures, is_pruned=self.tester == "conditional")

    def __repr__(self) -> str:
        return f"<plan for {self.method}. {self.steps} {self.promise}>"

    def at(self, alpha: float) -> "Plan":
        """Return the same plan at the level `alpha`."""
        runs = tuple(run.at(run.alpha * alpha / self.alpha) for run in self.runs)
        return attrs.evolve(self, alpha=alpha, runs=runs, advice="", has_too_few_nulls=False)

    @property
    def steps(self) -> str:
        """How the rows are tested and what that costs, in a sentence."""
        how = self.summary or f"The rows are ranked by the calibrator {self.calibrator}"
        if self.grouped and not self.runs:
            how += ", within its group"
        return f"{self.of_its_unit(how)} ({counted(self.fits, 'fit')})."

    @property
    def unit(self) -> str:
        """What is tested and counted: "row" or "cluster"."""
        return "cluster" if self.clustered else "row"

    def of_its_unit(self, sentence: str) -> str:
        """Return a `sentence` that is written for rows, so that it speaks of clusters if those are tested."""
        return re.sub(r"\brow(?=s?\b)", self.unit, sentence)

    @property
    def controls_fdr(self) -> bool:
        """Whether the error rate is the false discovery rate."""
        return self.error_rate == FDR.name

    @property
    def bound(self) -> float | None:
        """The most that the error rate can be. That is alpha, unless a part of the test declares another bound.

        It is None if an assumption gives its bound only in words.
        """
        rule = self.bound_rule
        return None if rule.factor is None else rule.factor * self.alpha + rule.excess

    @property
    def promise(self) -> str:
        """The guarantee in a few words."""
        if self.guarantee is Guarantee.NONE:
            return f"INVALID, no guarantee on the {self.rate_name}: {self.flaw}"
        is_approximate = self.guarantee is Guarantee.APPROXIMATE
        how_far = "only as far as the estimates that it assumes are right" if is_approximate else "in finite samples"
        promise = self._claim(how_far)
        if not self.controls_fdr:
            promise += f" ({self.of_its_unit(self.rate_statement)})"
        if self.clustered:
            promise += ", over clusters and not over rows"
        return f"approximate: {promise}" if is_approximate else promise

    def _claim(self, how_far: str) -> str:
        words, level = self.bound_rule.words, f"alpha={self.alpha:g}"
        if self.bound is None or (words and self.rate_name not in words):
            # The assumption's words may be about anything, so nothing is claimed beside them.
            return f"{words}, with {level}, {how_far}"
        claim = f"{self.rate_name} <= {self.bound:g} {how_far}"
        if words:
            return f"{claim}, as {words} with {level}"
        return claim if self.bound_rule.is_alpha else f"{claim}, when it is run at {level}"

    @property
    def resolution(self) -> str:
        """How many rows must stand out before any is reported, and how many nulls would lower that."""
        if self.runs and self.controls_fdr:
            best_run = max(self.runs, key=lambda run: run.n_calibration)
            departures = (*best_run.departures, *self.departures)
            of_best_run = attrs.evolve(best_run, for_few_rows=self.for_few_rows, departures=departures).resolution
            return in_the_case(f"for one run at its inner level of {best_run.alpha:g}", of_best_run)
        n, m = self.n_calibration, max(self.n_test, 1)
        if self.controls_fdr and not self.advice:
            words = advice(self._fewest_for_bh, n, m, self.alpha)
        else:
            words = self.advice or f"{smallest_p_value(n)}."
        applies = dict.fromkeys(self.departures, True)
        applies |= {Departure.WEIGHTS: self.weighted, Departure.GROUPS: self.grouped}
        # Where a few rows stand out, the estimated share of nulls is about 1.
        applies[Departure.NULL_SHARE] = Departure.NULL_SHARE in self.departures and self.lacks_nulls
        applies[Departure.COMBINED] = bool(self.runs)
        words = words.replace("calibration nulls", "calibration rows") if self.holds_out_labelled else words
        sentences = [qualified(words, [departure for departure in applies if applies[departure]])]
        if self.for_few_rows and (not self.controls_fdr or self._fewest_for_bh(n) > 1):
            sentences.append(self.for_few_rows)
        return self.of_its_unit(" ".join(sentences))

    @property
    def lacks_nulls(self) -> bool:
        """Whether so few rows calibrate that plain ranks among them would let no row be reported."""
        if self.controls_fdr and not self.advice:
            return self._fewest_for_bh(self.n_calibration) > max(self.n_test, 1)
        return self.has_too_few_nulls

    def _fewest_for_bh(self, n_calibration: int) -> int:
        return fewest_rejections(n_calibration, max(self.n_test, 1), as_fraction(self.alpha))

    @property
    def refusal(self) -> str | None:
        """Why the plan is past its budget and what would make it cheap, or None if it is within it."""
        if self.fits <= self.max_fits:
            return None
        if self.runs:
            return (
                f"{self.method} needs {counted(self.fits, 'fit')} in its {counted(len(self.runs), 'run')}, past the "
                f"budget of max_fits={self.max_fits:,}. Use fewer or cheaper runs, or raise max_fits."
            )
        costs = {"joint": 1, "calibration": self.n_test}
        ways = [f'symmetry="{name}" ({counted(fits, "fit")})' for name, fits in costs.items() if fits < self.fits]
        return (
            f"{self.method} needs {counted(self.fits, 'fit')} with the {self.reduction} reduction, past the budget "
            f"of max_fits={self.max_fits:,}. Declare {' or '.join(ways) or 'fewer fits'}, or raise max_fits."
        )

    @property
    def _calibration(self) -> str:
        if self.runs:
            return ""
        return (
            f'The score has the symmetry "{self.symmetry}", so the calibrator "{self.calibrator}" can compute its '
            f"p-values by the {self.reduction} reduction. "
        )

    @property
    def _limits_of_figures(self) -> list[str]:
        figures, lines = self.figures, list[str]()
        if not self.guarantee:
            return lines
        if figures.why_no_p_values:
            lines.append(f"The p-values only rank the rows. {figures.why_no_p_values}")
        elif figures.p_values_with_label:
            lines.append(
                "The chance that a row is null and has a p-value of at most t is at most t. Given that it is "
                "null, that chance may be higher."
            )
        if figures.e_values == "none":
            lines.append("There are no e-values.")
        elif figures.e_values == "from the tester":
            lines.append("There are no e-values but any that the tester gives.")
        elif figures.e_values != "one by one":
            lines.append("The e-values are bounded only in their sum over the null rows, which is what e-BH needs.")
        if figures.why_no_q_values:
            lines.append(f"There are no q-values. {figures.why_no_q_values}")
        if figures.why_no_bounds:
            lines.append(f"There is no bound for one run. {figures.why_no_bounds}")
        return lines

    def explain(self) -> str:
        """Return in words what was chosen, why it is valid, what it assumes and costs, and what was ruled out."""
        pruning = f", with {self.pruning} pruning" if self.is_pruned else ""
        options = f", with {self.tester_options}" if self.tester_options else ""
        sections = {
            "Method": [self.method],
            "Chosen": [self.steps, f'{self._calibration}The tester is "{self.tester}"{options}{pruning}.'],
            "Runs": _lines_for_runs(self.runs),
            "Guarantee": [self.promise],
            "Why valid" if self.guarantee else "Steps": list(self.reasons),
            "Assumes": list(self.assumptions),
            "Figures": list(map(self.of_its_unit, self._limits_of_figures)),
            "No effect": list(self.idle_options),
            "Cost": [f"{counted(self.fits, 'fit')}, of a budget of {self.max_fits:,}", *filter(None, [self.work])],
            "Refused": [self.refusal] if self.refusal else [],
            "Resolution": [self.resolution],
            "Left out": [f"{name}: {reason}" for name, reason in self.left_out.items()],
            "Ruled out": _by_reason(self.ruled_out),
        }
        return in_sections(sections)


def in_sections(sections: Mapping[str, Sequence[str]]) -> str:
    """The paragraphs under each title, as text for a terminal."""
    return "\n".join(paragraph for title, lines in sections.items() for paragraph in _section(title, lines))


def _section(title: str, lines: Sequence[str]) -> Iterator[str]:
    """The lines wrapped and indented, with the title in the margin of the first."""
    for line in lines:
        yield textwrap.fill(
            line,
            width=110,
            initial_indent=title.ljust(12),
            subsequent_indent=" " * 14,
            break_on_hyphens=False,
            break_long_words=False,
        )
        title = ""


def _by_reason(ruled_out: Mapping[str, str]) -> list[str]:
    """A line for each reason, with all that it rules out."""
    names_by_reason: dict[tuple[str, str], list[str]] = {}
    for entry, reason in ruled_out.items():
        kind, _, name = entry.partition(" ")
        names_by_reason.setdefault((kind, reason), []).append(name)
    return [f"{kind} {' or '.join(names)}: {reason}" for (kind, reason), names in names_by_reason.items()]


def _lines_for_runs(runs: Sequence[Plan]) -> list[str]:
    """A line for each distinct run of a procedure."""
    counts = Counter(
        f"{run.method} at alpha={run.alpha:g}, with {run.n_calibration:,} calibration rows. {run.steps}" for run in runs
    )
    return [line if n == 1 else f"{n} times, each from a seed of its own: {line}" for line, n in counts.items()]
