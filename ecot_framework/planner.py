"""Pick the cheapest valid calibrator and tester, from what they declare. No method is known here by name."""

from collections.abc import Hashable
from fractions import Fraction

import attrs

from ecot_framework.builders import Builder, keyword_options
from ecot_framework.configure import method, with_non_null_class
from ecot_framework.data.anonymous import train_size
from ecot_framework.errors import InputError, PluginError, unknown
from ecot_framework.fitting import blamed
from ecot_framework.records import PROPERTIES, Calibrator, Tester
from ecot_framework.registry import catalogue
from ecot_framework.scoring.anatomy import needs_no_fit
from ecot_framework.scoring.trained import frozen_in, learner_of

MAX_FITS = 10_000


@attrs.frozen(eq=False, kw_only=True)
class Task:
    """All that is known before any row is read: the sizes, the level, and the builder to be planned.

    `train` is the training share of the whole test, which a part of a composition may use less of.
    """

    builder: Builder
    n_null: int
    n_non_null: int
    n_test: int
    alpha: Fraction
    weighted: bool = False
    train: float = 0.0

    @property
    def n_calibration(self) -> int:
        """The number of rows that calibrate."""
        labelled = self.n_null + self.n_non_null * self.builder.label_integrated
        return labelled - train_size(max(self.train, self.builder.train), labelled)

    def of(self, builder: Builder) -> "Task":
        """The task of one part of this task's builder."""
        return attrs.evolve(self, builder=builder, train=max(self.train, self.builder.train))

    def resolve(self, candidate: str | Builder) -> Builder:
        """The builder that a method stands for at these sizes, with its modifiers applied. Raises if it cannot run."""
        given = builder = method(candidate)
        if builder.resolved:
            return builder
        builder = _for_its_learner(with_non_null_class(builder))
        if builder.composition:
            with blamed(builder.label):
                built = builder.function(self, **builder.options)
            if not isinstance(built, Builder):
                raise PluginError(f"The composition {builder.name} must return a builder, not {built!r}.")
            builder = self.resolve(built).replace(name=given.name, configuration=given.configuration)
        else:
            builder = builder.replace(symmetry=catalogue().first("ecot_symmetry", builder=builder))
        if builder.symmetry is None:
            raise InputError(f'{builder.name} declares no symmetry. Decorate it with @ecot.score(symmetry="joint").')
        if builder.needs_non_null and not self.n_non_null:
            raise InputError(
                f"{builder.name} needs known non-nulls, and none were given. "
                "Pass some (non_null=, or --non-null), or use a method that needs none, such as auto."
            )
        builder = builder.replace(resolved=True)
        asked = {key: value for key, value in given.configuration.items() if key not in given.options}
        for modifier in catalogue().entries["modifier"].values():
            options = {key: asked[key] for key in keyword_options(modifier.apply, 2) if asked.get(key) is not None}
            if options and modifier.name not in options:
                raise InputError(f"The option {next(iter(options))} does nothing without {modifier.name}. Set both.")
            if options:
                with blamed(f"The modifier {modifier.name}"):
                    builder = modifier.apply(builder, self.of(builder), **options)
        return builder

    def fits(self, builder: Builder) -> int:
        """What the cheapest valid way to run a resolved builder costs."""
        return choose_calibrator(self.of(builder))[1]

    def fits_together(self, builders: tuple[Builder, ...]) -> int:
        """What several resolved builders cost in one test, where a fit that they share counts once."""
        total, seen = 0, set[Hashable]()
        for builder in builders:
            keys = self._shared_fits(builder)
            total += self.fits(builder) - len(keys & seen)
            seen |= keys
        return total

    def _shared_fits(self, builder: Builder) -> set[Hashable]:
        if builder.parts and not builder.shares:
            return set().union(*map(self._shared_fits, builder.parts))
        if self.fits(builder) != builder.fits:
            return set()
        return {(name, builder.train, id(builder.options.get("learner"))) for name in builder.shares}


def _for_its_learner(builder: Builder) -> Builder:
    """What the author declared for a trained learner takes effect, except where the user has set it."""
    learner = learner_of(builder.function, builder.options).get("learner")
    if not builder.if_trained or not any(map(needs_no_fit, frozen_in(learner))):
        return builder
    return builder.replace(**{k: v for k, v in builder.if_trained.items() if k not in builder.configuration})


def choose_calibrator(task: Task, reduction: str | None = None) -> tuple[Calibrator, int, dict[str, str]]:
    """The cheapest calibrator that takes the task, its fits, and why each other one was ruled out."""
    calibrators: list[Calibrator] = list(catalogue().entries["calibrator"].values())
    asked = [c for c in calibrators if reduction in (None, c.name, c.reduction)]
    if not asked:
        raise unknown("reduction", reduction, dict.fromkeys(n for c in calibrators for n in (c.reduction, c.name)))
    costs, ruled_out = {}, {}
    for calibrator in calibrators:
        with blamed(f"The calibrator {calibrator.name}"):
            if task.builder.symmetry not in calibrator.symmetries:
                ruled_out[calibrator.name] = f'it is not valid for symmetry "{task.builder.symmetry}"'
            elif objection := calibrator.refuses(task):
                ruled_out[calibrator.name] = objection
            elif calibrator not in asked:
                ruled_out[calibrator.name] = f'reduction="{reduction}" was asked for'
            else:
                costs[calibrator] = int(calibrator.fits(task))
    if not costs:
        reasons = "; ".join(f"{c.name}: {ruled_out[c.name]}" for c in asked)
        remedy = "Leave reduction= out, and the cheapest valid one is chosen." if reduction else "Unblock a calibrator."
        raise InputError(f"No valid reduction for {task.builder.label}. {reasons}. {remedy}")
    best = min(costs, key=lambda calibrator: (costs[calibrator], calibrator.cost))
    for calibrator, fits in costs.items():
        if calibrator is not best:
            size = "more than 10^15" if fits > 10**15 else f"{fits:,}"
            ruled_out[calibrator.name] = f"valid, but no cheaper (fits: {size})"
    return best, costs[best], ruled_out


def choose_tester(
    task: Task, calibrator: Calibrator, name: str | None = None
) -> tuple[Tester, str | None, dict[str, str]]:
    """The cheapest valid tester or the one named, why it is invalid if it is, and why each other one was ruled out."""
    share = task.builder.null_proportion

    def objection(tester: Tester) -> str | None:
        if tester.needs not in calibrator.yields:
            return f"it needs {PROPERTIES[tester.needs]}, which the {calibrator.name} calibrator does not yield"
        if tester.needs == "positive-dependence" and (task.weighted or (share and share.per_row)):
            cause = "weights" if task.weighted else "a null proportion for each row"
            return f"it needs {PROPERTIES[tester.needs]}, which rules out {cause}"
        return None

    testers: list[Tester] = list(catalogue().entries["tester"].values())
    valid = [tester for tester in testers if not objection(tester)]
    if name is None and not valid:
        raise InputError(f"No installed tester is valid after the {calibrator.name} calibrator. Unblock one.")
    best = min(valid, key=lambda tester: tester.cost) if name is None else catalogue().get("tester", name)
    otherwise = "valid, but not preferred" if name is None else f'tester="{name}" was asked for'
    return best, objection(best), {t.name: objection(t) or otherwise for t in testers if t is not best}
