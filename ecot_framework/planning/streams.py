"""Plan a monitor: refuse what has no proof on a stream, and say what is guaranteed."""

from numbers import Integral
from typing import Any

import attrs

from ecot_framework.errors import InputError, NoSideData, counted
from ecot_framework.numerics.levels import exact
from ecot_framework.planning.plan import in_sections
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_sizes
from ecot_framework.planning.rates import error_rate
from ecot_framework.planning.settings import chosen_settings
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import FDR, ErrorRate
from ecot_framework.registry.plugins import catalogue
from ecot_framework.registry.stream_entries import Bet, OnlineRule
from ecot_framework.scoring.builder import Builder, ScoreBuilder

# What holds of p-values against one calibration set.
KINDS_OF_EVIDENCE = ("positive-dependence", "p-values")
# The settings of a method that a monitor follows, or that change nothing in it. Any other is refused.
_SETTINGS_FOLLOWED = {"embed", "error_rate", "non_null_class", "max_fits", "allow_invalid", "pruning"}
_REMEDIES = {
    "groups": "Keep a monitor for each group",
    "clusters": "Make one row of each cluster, such as its mean",
    "tester": "Choose an online rule with rule=",
}
# A rule may keep a table with a line for each row of its window.
_LONGEST_HORIZON = 10**8
_FIXED_METHODS = "auto, cp-oc, cp-bi, or a trained model as the learner of cp-oc"
_ASSUMPTIONS = (
    "For the findings, the known nulls and the stream's null rows are exchangeable, given its other rows. For the "
    "alarm, "
    '"no change" means that they and all rows of the stream are, so non-null rows count as a change.',
    "Neighbouring rows are therefore no more alike than distant ones. Readings of one sensor usually are.",
)
WHY_VALID = (
    "For the findings, each row is ranked among the calibration nulls. Those p-values are positively dependent.",
    "For the alarm, it is ranked among those nulls and all earlier rows. Without a change these p-values are "
    "independent and uniform, so the capital of fair bets on them seldom grows large (Vovk; Ville).",
)
_ASSUMPTION_OF_A_BATCH = "exchangeable-nulls"


@attrs.frozen(kw_only=True, slots=False)
class StreamPlan:
    """How a monitor works, and what it guarantees.

    Attributes:
        method: The score, with its options.
        rule: The name of the online rule.
        bet: The name of the bet.
        error_rate: The error rate of the findings.
        alpha: Its bound.
        horizon: The number of rows in a window.
        false_alarm: The bound on the chance that the alarm ever sounds without a change.
        n_calibration: The number of nulls among which each row is ranked.
        fewest_findings: How many of a window's rows must score above all those nulls before any is reported. It is None
            if no number would do.
        reasons: Why the rule and the bet are valid, and any remarks on the score.
        assumptions: What the guarantees rest on.
    """

    method: str
    rule: str
    bet: str
    error_rate: ErrorRate
    alpha: float
    horizon: int
    false_alarm: float
    n_calibration: int
    fewest_findings: int | None
    reasons: tuple[str, ...]
    assumptions: tuple[str, ...]

    @property
    def promise(self) -> str:
        """Both guarantees in a few words."""
        return (
            f"{self.error_rate.short_name} <= {self.alpha:g} within each window of {counted(self.horizon, 'row')}, at "
            f"any row fixed in advance; a chance of at most {self.false_alarm:g} that the alarm ever sounds without a "
            "change"
        )

    @property
    def resolution(self) -> str:
        """How many rows must stand out before any is reported."""
        nulls = counted(self.n_calibration, "calibration null")
        if self.fewest_findings is None:
            return (
                f"With {nulls}, the rule {self.rule} can report no row at alpha={self.alpha:g} and horizon="
                f"{self.horizon}. The alarm still works. For findings, use more nulls or a shorter horizon."
            )
        if self.fewest_findings == 1:
            return f"A single row can be reported, if it scores above all {nulls}."
        return (
            f"{self.fewest_findings:,} rows of a window must stand out before any is reported, and more unless they "
            f"score above all {nulls}. More nulls, or a shorter horizon, lower that number."
        )

    def explain(self) -> str:
        """Return in words what is guaranteed, for which rows and at which times, why, and on what assumptions."""
        rate = self.error_rate
        findings = [
            f"The stream is cut into windows of {counted(self.horizon, 'row')}. Among the findings of one window, "
            f"{rate.in_words} ({rate.short_name}) is at most {self.alpha:g}. That holds at the window's end, and at "
            "any earlier row that was fixed in advance. It is a mean over calibration sets, and one monitor keeps one "
            "set for all its windows. The more nulls it has, the closer it stays to that mean.",
            "It is not claimed at a time that depends on the stream, such as that of the first finding or of the "
            "alarm, nor for the findings of several windows together. A finding is never withdrawn.",
        ]
        alarm = [
            f"If nothing changes, the chance that the alarm ever sounds is at most {self.false_alarm:g}, however long "
            "the stream. That chance is over the seed too, so give each stream its own. Where the change began is an "
            "estimate, with no guarantee."
        ]
        chosen = f'The score is fixed before the first row. The rule is "{self.rule}", and the bet "{self.bet}".'
        return in_sections(
            {
                "Method": [self.method],
                "Chosen": [chosen],
                "Findings": findings,
                "Alarm": alarm,
                "Why valid": self.reasons,
                "Assumes": self.assumptions,
                "Resolution": [self.resolution],
            }
        )


def checked_horizon(horizon: Any) -> int:
    """The horizon, if it is a number of rows."""
    if not isinstance(horizon, Integral) or isinstance(horizon, bool) or not 1 <= int(horizon) <= _LONGEST_HORIZON:
        raise InputError(f"horizon must be a whole number of rows, from 1 to {_LONGEST_HORIZON:,}; got {horizon!r}.")
    return int(horizon)


def _refuse_settings(builder: Builder) -> None:
    for name, value in chosen_settings(builder).items():
        if name in _SETTINGS_FOLLOWED or value is False:
            continue
        asked_for = catalogue().entries["calibrator"].get(value) if name == "calibrator" else None
        option = (asked_for and catalogue().validity(asked_for, None).option) or name
        raise InputError(f"A monitor has no proof with {option}. {_REMEDIES.get(option, 'Leave it out')}.")


def _objection(task: Task) -> str | None:
    builder = task.builder
    if not isinstance(builder, ScoreBuilder):
        return "it combines the results of whole tests"
    if not task.counts_as(builder, "fixed"):
        return f'its symmetry is "{builder.symmetry}", so it learns from the test rows, which have not arrived'
    if builder.null_proportion:
        return "it estimates the share of nulls among the test rows, which have not arrived"
    return builder.invalid


def task_of_a_stream(builder: Builder, n_null: int, n_non_null: int, alpha: float, horizon: int) -> Task:
    """The resolved task of a method with a fixed score. Any other method is refused, with the reason."""
    _refuse_settings(builder)
    task = task_for_sizes(builder, (n_null, n_non_null, horizon), exact(alpha), is_stream=True)
    try:
        task = resolve_task(task)
    except NoSideData as missing:
        raise InputError(f"{builder.label} reads the side data {missing.name!r}, and a monitor takes none.") from None
    if objection := _objection(task):
        raise InputError(f"{builder.label} cannot watch a stream: {objection}. Use a fixed score: {_FIXED_METHODS}.")
    _refuse_settings(task.builder)
    return task


def assumptions_of(task: Task | None) -> tuple[str, ...]:
    """Those of any stream, and those that the task's score brings. It is refused if they weaken the bound."""
    if task is None:
        return (
            *_ASSUMPTIONS,
            "A row's score depends on that row alone, by a function that has seen none of these rows.",
        )
    # Only nulls calibrate a monitor, so even a label-integrated score needs no more than exchangeable nulls.
    plan = make_plan(attrs.evolve(task, builder=task.builder.replace(label_integrated=False)))
    if not plan.bound_rule.is_alpha or plan.guarantee != "finite-sample":
        raise InputError(f"{plan.method} cannot watch a stream: its bound is not alpha, but this: {plan.promise}.")
    replaced = catalogue().get("assumption", _ASSUMPTION_OF_A_BATCH).statement
    return (*_ASSUMPTIONS, *(statement for statement in plan.assumptions if statement != replaced))


def choose_rule(rule: str | OnlineRule | None, rate: str | ErrorRate | None) -> tuple[OnlineRule, ErrorRate]:
    """The rule that is named, or else the first one installed for the error rate; and the rate that it controls."""
    wanted = None if rate is None else error_rate(rate)
    if rule is None:
        label = (wanted or FDR).label
        valid = [entry for entry in catalogue().all("online rule") if entry.needs in KINDS_OF_EVIDENCE]
        rates = [error_rate(entry.controls).label for entry in valid]
        if label not in rates:
            raise InputError(
                f"No installed online rule controls {label}. They control: {', '.join(sorted(set(rates)))}."
            )
        rule = valid[rates.index(label)]
    entry: OnlineRule = rule if isinstance(rule, OnlineRule) else catalogue().get("online rule", rule)
    controlled = error_rate(entry.controls)
    if entry.needs not in KINDS_OF_EVIDENCE:
        raise InputError(
            f"The rule {entry.name} needs {entry.needs}, but a stream's p-values share one calibration set, which "
            "makes them positively dependent. Use a rule that is proved for that, such as online-bh or lond."
        )
    if wanted and wanted.label != controlled.label:
        raise InputError(f"The rule {entry.name} controls {controlled.label}, and not {wanted.label}.")
    return entry, controlled


def choose_bet(bet: str | Bet) -> Bet:
    """The bet itself, or the installed one of that name."""
    entry: Bet = bet if isinstance(bet, Bet) else catalogue().get("bet", bet)
    return entry
