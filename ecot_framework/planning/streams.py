"""Plan a monitor: refuse what has no proof on a stream, and say what is guaranteed."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import attrs

from ecot_framework.errors import InputError, NoSideData, counted
from ecot_framework.numerics.levels import exact
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.planning.plan import in_sections
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_sizes
from ecot_framework.planning.rates import error_rate, named_calibrator
from ecot_framework.planning.settings import chosen_settings
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import FDR, ErrorRate
from ecot_framework.registry.plugins import catalogue
from ecot_framework.registry.stream_entries import FIXED_CALIBRATION, RUNNING_RANKS, Bet, OnlineRule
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
_FIXED_METHODS = "auto, cp-oc, cp-bi, or a trained model as the learner of cp-oc. Your own may learn from view.earlier"
_ASSUMPTIONS = (
    "For the findings, the known nulls and the stream's null rows are exchangeable, given its other rows. For the "
    "alarm, "
    '"no change" means that they and all rows of the stream are, so non-null rows count as a change.',
    "Neighbouring rows are therefore no more alike than distant ones. Readings of one sensor usually are.",
)
_OF_LABELS = (
    "The labels that are revealed are right. Which rows get one, and when, does not depend on the p-values, unless the "
    "rule's proof allows for that."
)
_OF_FIXED_CALIBRATION = "For this bet, the rows are also independent: to be exchangeable is not enough."
_WHY_OF_FINDINGS = (
    "For the findings, each row is ranked among the calibration nulls. Those p-values are positively dependent."
)
_WHY_OF_LEARNING = (
    "A refit sees no calibration null, and no row of the windows that it serves. So those stay exchangeable. The alarm "
    "keeps the first score."
)
_WHY_OF_THE_ALARM = {
    RUNNING_RANKS: "For the alarm, it is ranked among those nulls and all earlier rows. Without a change these "
    "p-values are independent and uniform, so the capital of fair bets on them seldom grows large (Vovk; Ville).",
    FIXED_CALIBRATION: "For the alarm, it is ranked among those nulls alone. Given them, these p-values are "
    "independent, so the capital of bets that are fair for them seldom grows large (Ville).",
}
FALSE_ALARM = 0.05
_MOST_ROWS_BETWEEN_ALARMS = 10**15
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
        false_alarm: The bound on the chance that the alarm ever sounds without a change, unless it sounds again.
        n_calibration: The number of nulls among which each row is ranked.
        fewest_findings: How many of a window's rows must score above all those nulls before any is reported. It is None
            if no number would do.
        reasons: Why the rule and the bet are valid, and any remarks on the score.
        assumptions: What the guarantees rest on.
        alarm_every: If the alarm sounds again, the number of rows for each false alarm that it may have on average.
        excess: The share of the calibration sets for which the bet may be unfair.
        refit_every: If the score learns from the stream, the number of rows from one fit to the next.
        n_earlier: The most rows of the stream that a fit learns from.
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
    alarm_every: int | None = None
    excess: float = 0.0
    refit_every: int | None = None
    n_earlier: int = 0

    __setstate__ = with_defaults

    @property
    def alarm_limit(self) -> float:
        """The evidence at which the alarm sounds."""
        return float(self.alarm_every or 1 / (self.false_alarm - self.excess))

    @property
    def _rate_of_alarms(self) -> str:
        exception = f", for all but a share {self.excess:g} of the calibration sets" if self.excess else ""
        return f"on average at most one false alarm in {self.alarm_every:,} rows{exception}"

    @property
    def promise(self) -> str:
        """Both guarantees in a few words."""
        once = f"a chance of at most {self.false_alarm:g} that the alarm ever sounds without a change"
        return (
            f"{self.error_rate.short_name} <= {self.alpha:g} within each window of {counted(self.horizon, 'row')}, at "
            f"any row fixed in advance; {self._rate_of_alarms if self.alarm_every else once}"
        )

    @property
    def refits(self) -> str:
        """Whether the score learns, in words."""
        if not self.refit_every:
            return "The score is fixed before the first row."
        return f"The score is refitted after every {self.refit_every:,} rows, with the latest {self.n_earlier:,}."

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
        bound = (
            f"there is {self._rate_of_alarms}. That mean"
            if self.alarm_every
            else f"the chance that the alarm ever sounds is at most {self.false_alarm:g}, however long the stream. "
            "That chance"
        )
        alarm = [
            f"If nothing changes, {bound} is over the seed too, so give each stream its own. Where the change began is "
            "an estimate, with no guarantee."
        ]
        chosen = f'{self.refits} The rule is "{self.rule}", and the bet "{self.bet}".'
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


def number_of_rows(value: Any, name: str, least: int, most: int) -> int:
    """An argument, if it is a whole number in this range."""
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number of rows, from {least} to {most:,}; got {value!r}.")
    return int(value)


@attrs.frozen(kw_only=True)
class Choices:
    """The arguments that both ways to make a monitor have. They are checked before anything is fitted."""

    alpha: float
    horizon: int
    false_alarm: float
    alarm_every: int | None
    rule: OnlineRule
    rate: ErrorRate
    bet: Bet

    @classmethod
    def checked(
        cls, alpha: Any, horizon: Any, false_alarm: Any, alarm_every: Any, rate: Any, rule: Any, bet: Any
    ) -> "Choices":
        """The record of these arguments of `Monitor`."""
        rule, rate = choose_rule(rule, rate)
        bet = bet if isinstance(bet, Bet) else catalogue().get("bet", bet)
        false_alarm = float(exact(false_alarm, "false_alarm"))
        if alarm_every is not None:
            alarm_every = number_of_rows(alarm_every, "alarm_every", 2, _MOST_ROWS_BETWEEN_ALARMS)
            if false_alarm != FALSE_ALARM:
                raise InputError(
                    "An alarm that sounds again is sure to be false at some time, so false_alarm cannot hold with "
                    "alarm_every. Give one of the two."
                )
        elif false_alarm <= bet.excess:
            raise InputError(f"The bet {bet.name} takes {bet.excess:g} from false_alarm, so that must be larger.")
        return cls(
            alpha=float(exact(alpha)),
            horizon=number_of_rows(horizon, "horizon", 1, _LONGEST_HORIZON),
            false_alarm=false_alarm,
            alarm_every=alarm_every,
            rule=rule,
            rate=rate,
            bet=bet,
        )

    def plan(self, task: Task | None, remarks: Sequence[str], **fields: Any) -> StreamPlan:
        """The plan of a monitor with the score of a `task`, or with given scores. `fields` are its other ones."""
        why = [_WHY_OF_FINDINGS, _WHY_OF_THE_ALARM[self.bet.needs], self.rule.why, self.bet.why]
        further = {_OF_LABELS: self.rule.takes_labels, _OF_FIXED_CALIBRATION: self.bet.has_fixed_calibration}
        return StreamPlan(
            method="given scores" if task is None else task.builder.label,
            rule=self.rule.name,
            bet=self.bet.name,
            error_rate=self.rate,
            alpha=self.alpha,
            horizon=self.horizon,
            false_alarm=self.false_alarm,
            alarm_every=self.alarm_every,
            excess=self.bet.excess,
            reasons=(*remarks, *why, *([_WHY_OF_LEARNING] if fields.get("refit_every") else [])),
            assumptions=(*assumptions_of(task), *(statement for statement, holds in further.items() if holds)),
            **fields,
        )


def _refuse_settings(builder: Builder) -> None:
    for name, value in chosen_settings(builder).items():
        if name in _SETTINGS_FOLLOWED or value is False:
            continue
        asked_for = named_calibrator(value)[0] if name == "calibrator" else None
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


def task_of_a_stream(
    builder: Builder, n_null: int, n_non_null: int, alpha: float, horizon: int, *, is_a_log: bool = False
) -> Task:
    """The resolved task of a method with a fixed score. Any other method is refused, with the reason."""
    _refuse_settings(builder)
    task = task_for_sizes(builder, (n_null, n_non_null, horizon), exact(alpha), is_stream=True, is_a_log=is_a_log)
    try:
        task = resolve_task(task)
    except NoSideData as missing:
        raise InputError(f"{builder.label} reads the side data {missing.name!r}, and a monitor takes none.") from None
    if objection := _objection(task):
        raise InputError(f"{builder.label} cannot watch a stream: {objection}. Use a fixed score: {_FIXED_METHODS}.")
    _refuse_settings(task.builder)
    assumptions_of(task)  # This refuses a weaker bound before anything is fitted.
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
