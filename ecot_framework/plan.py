"""The plan: what will run, why it is valid, and what it costs."""

import enum
import textwrap
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.builders import Builder
from ecot_framework.configure import SETTINGS, method
from ecot_framework.errors import InputError, counted, unknown
from ecot_framework.levels import exact, fewest_rejections, nulls_needed
from ecot_framework.planner import MAX_FITS, Task, choose_calibrator, choose_tester
from ecot_framework.records import Calibrator, Tester
from ecot_framework.scoring.classes import classes_of
from ecot_framework.scoring.trained import frozen_in, learner_of
from ecot_framework.testers import PRUNINGS
from ecot_framework.views import calls

UNSEEN = "The trained model has not seen the calibration rows: it was trained and tuned on other rows."


class Guarantee(enum.StrEnum):
    """How far the bound on the FDR is proved. It equals its string, and "none" is false."""

    FINITE_SAMPLE = "finite-sample"
    APPROXIMATE = "approximate"
    NONE = "none"

    def __bool__(self) -> bool:
        return self is not Guarantee.NONE


@attrs.frozen(kw_only=True, repr=False)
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

    def __repr__(self) -> str:
        steps = f"{self.symmetry} score, {self.reduction} reduction, {self.tester}, {counted(self.fits, 'fit')}"
        return f"<plan for {self.method}: {steps}; {self.promise}>"

    @property
    def promise(self) -> str:
        """The guarantee in a few words."""
        if self.guarantee is Guarantee.NONE:
            return f"INVALID, no guarantee on the FDR: {self.flaw}"
        if self.guarantee is Guarantee.APPROXIMATE:
            return f"approximate: FDR <= {self.alpha:g} only as far as the estimated weights are right"
        return f"FDR <= {self.alpha:g} in finite samples"

    @property
    def resolution(self) -> str:
        """How many rows must stand out before any is reported, and how many nulls would lower that."""
        alpha, n, m = exact(self.alpha), self.n_calibration, max(self.n_test, 1)
        fewest = fewest_rejections(n, m, alpha)
        floor = f"{counted(n, 'calibration row')} give{'s' * (n == 1)} p-values of at least 1/{n + 1}"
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
        costs = {symmetry: calls(symmetry, self.n_calibration, self.n_test) for symmetry in ("joint", "calibration")}
        ways = [f'symmetry="{s}" ({counted(fits, "fit")})' for s, fits in costs.items() if fits < self.fits]
        return (
            f"{self.method} needs {counted(self.fits, 'fit')} with the {self.reduction} reduction, past the budget "
            f"of max_fits={self.max_fits:,}. Declare {' or '.join(ways) or 'fewer fits'}, or raise max_fits."
        )

    def explain(self) -> str:
        """What was chosen, why it is valid, what it assumes, what it costs and what was ruled out."""
        pruning = f", {self.pruning} pruning" * (self.tester == "conditional")
        sections = {
            "Method": [self.method],
            "Chosen": [
                f'symmetry "{self.symmetry}", reduction "{self.reduction}" (calibrator {self.calibrator}), '
                f'tester "{self.tester}"{pruning}'
            ],
            "Guarantee": [self.promise],
            "Why valid" if self.guarantee else "Steps": list(self.reasons),
            "Assumes": list(self.assumptions),
            "Cost": [f"{counted(self.fits, 'fit')}, of a budget of {self.max_fits:,}"],
            "Refused": [self.refusal] if self.refusal else [],
            "Resolution": [self.resolution],
            "Left out": [f"{name}: {reason}" for name, reason in self.left_out.items()],
            "Ruled out": [f"{name}: {reason}" for name, reason in self.ruled_out.items()],
        }
        return "\n".join(
            textwrap.fill(line, 110, initial_indent=f"{'' if i else title:<12}", subsequent_indent=" " * 14, **_WHOLE)
            for title, lines in sections.items()
            for i, line in enumerate(lines)
        )


_WHOLE: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}


@attrs.frozen
class Route:
    """A plan, with the objects that carry it out."""

    plan: Plan
    task: Task
    calibrator: Calibrator
    tester: Tester


def is_estimated(weights: object) -> bool:
    """Whether `weights` asks for an estimate."""
    return (isinstance(weights, str) and weights == "estimate") or hasattr(weights, "fit")


def needs_random_labels(builder: Builder) -> bool:
    """Whether the guarantee needs the labelled rows to share the test rows' class shares."""
    return builder.label_integrated or bool(builder.null_proportion and builder.null_proportion.needs_random_labels)


def options_of(builder: Builder) -> list[Any]:
    """The values of the options of a builder and of all that it runs."""
    auxiliary = builder.null_proportion and builder.null_proportion.auxiliary
    inner = [*builder.parts, *([auxiliary] if auxiliary else [])]
    own = [*learner_of(builder.function, builder.options).values(), builder.configuration.get("learner")]
    return own + [value for part in inner for value in options_of(part)]


def _assumptions(task: Task) -> tuple[str, ...]:
    if needs_random_labels(task.builder):
        sample = "The labelled rows are a random sample of the test population, class shares included"
        return (f"{sample}, up to a covariate shift that the weights describe." if task.weighted else f"{sample}.",)
    if task.weighted:
        return ("The rows are independent, and the weights are the density ratio of null test rows to known nulls.",)
    return ("The known nulls and the null test rows are exchangeable, given the other rows.",)


def settings_of(builder: Builder, **given: Any) -> dict[str, Any]:
    """The settings that a method carries, overridden by those of `given` that are not None."""
    carried = {key: value for key, value in builder.configuration.items() if key in SETTINGS}
    return {key: value for key, value in [*carried.items(), *given.items()] if value is not None}


def route(builder: Builder, sizes: tuple[int, int, int], alpha: float, settings: Mapping[str, Any]) -> Route:
    """Plan a test on so many null, non-null and test rows. An invalid one is refused unless the settings allow it."""
    pruning, max_fits = settings.get("pruning", PRUNINGS[0]), settings.get("max_fits", MAX_FITS)
    weights, allow_invalid = settings.get("weights"), settings.get("allow_invalid", False)
    if pruning not in PRUNINGS:
        raise unknown("pruning", pruning, PRUNINGS)
    if not isinstance(max_fits, int | float | np.integer) or not max_fits >= 1:
        raise InputError(f"max_fits must be a number of at least 1; got {max_fits!r}.")
    if not isinstance(allow_invalid, bool):
        raise InputError(f"allow_invalid must be True or False; got {allow_invalid!r}.")
    n_null, n_non_null, n_test = sizes
    task = Task(
        builder=builder,
        n_null=n_null,
        n_non_null=n_non_null,
        n_test=n_test,
        alpha=exact(alpha),
        weighted=weights is not None,
    )
    builder = task.resolve(builder)
    task = attrs.evolve(task, builder=builder)
    trained = frozen_in(options_of(builder))
    if "non_null_class" in settings and not any(map(classes_of, trained)):
        raise InputError("non_null_class is for a trained classifier. Pass one as learner=FrozenEstimator(model).")
    calibrator, fits, other_calibrators = choose_calibrator(task, settings.get("reduction"))
    tester, objection, other_testers = choose_tester(task, calibrator, settings.get("tester"))
    flaw = builder.invalid or (objection and f"the tester {tester.name} is not valid here, as {objection}")
    if flaw and not allow_invalid:
        raise InputError(
            f"{builder.label} would have no guarantee: {flaw}. Drop that choice, or pass allow_invalid=True to run it "
            "all the same."
        )
    share = builder.null_proportion
    if share and share.auxiliary:
        fits += task.fits_together((builder, share.auxiliary)) - task.fits(builder)
    proved = Guarantee.APPROXIMATE if is_estimated(weights) else Guarantee.FINITE_SAMPLE
    plan = Plan(
        method=builder.label,
        symmetry=str(builder.symmetry),
        reduction=calibrator.reduction,
        calibrator=calibrator.name,
        tester=tester.name,
        pruning=pruning,
        fits=fits,
        max_fits=int(min(max_fits, 10**40)),
        guarantee=Guarantee.NONE if flaw else proved,
        alpha=float(alpha),
        n_calibration=task.n_calibration,
        n_test=n_test,
        reasons=(*builder.remarks, calibrator.why, *([share.why] if share else []), tester.why),
        assumptions=(*_assumptions(task), *([UNSEEN] if trained else [])),
        ruled_out={f"calibrator {name}": why for name, why in other_calibrators.items()}
        | {f"tester {name}": why for name, why in other_testers.items()},
        left_out=dict(builder.left_out),
        needs_random_labels=needs_random_labels(builder),
        flaw=flaw,
    )
    return Route(plan, task, calibrator, tester)


def explain(name: str | Builder, /, *, null: int, test: int, non_null: int = 0, alpha: float = 0.1) -> Plan:
    """The plan that a method would follow on so many rows. A plan past its budget is returned, with its `refusal`.

    >>> plan = explain("ecot-oc", null=400, non_null=100, test=1000)
    >>> plan.reduction, plan.tester, plan.fits
    ('calibration', 'conditional', 2)
    """
    if null < 1 or min(non_null, test) < 0:
        raise InputError(f"A test needs at least one null and no negative size; got {null}, {non_null} and {test}.")
    builder = method(name)
    return route(builder, (null, non_null, test), alpha, settings_of(builder)).plan
