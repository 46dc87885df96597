"""The methods that a calibrator is tried with, on the scores of one symmetry."""

import functools
import itertools
from fractions import Fraction

import attrs

from ecot_framework.audit.findings import Finding
from ecot_framework.audit.inputs import bags, hard_cases
from ecot_framework.audit.inputs.bags import Bag
from ecot_framework.audit.inputs.recipes import POWER, Recipe
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.inputs.side import N_WAYS, SIDES, values_in_words
from ecot_framework.audit.judging.faults import Crash, Declined
from ecot_framework.audit.judging.reproduction import keywords, naming
from ecot_framework.audit.methods import on_data, probes
from ecot_framework.audit.methods.probes import Probe
from ecot_framework.audit.methods.whole_tests import BoundsOfOneRun, WholeTest
from ecot_framework.errors import EcotError, NoSideData, listed
from ecot_framework.planning.rates import error_rate
from ecot_framework.registry.entries import Calibrator
from ecot_framework.registry.plugins import catalogue, methods
from ecot_framework.registry.spellings import Inferred
from ecot_framework.scoring.builder import ScoreBuilder
from ecot_framework.scoring.validity import Validity

_FIX = (
    "Treat the test row just as a calibration row: count it and every tie in its p-value, drop no row by its score, "
    "and let a fit see either both or neither."
)
_FIX_OF_BOUNDS = "Not every order of the calibration rows and the null test rows is equally likely. Drop bounds=True."
# A calibrator is first run at the first of these sizes for which it has a plan.
_TRIAL_SIZES = ((19, 3), (3, 2), (199, 20))
_MOST_FITS = 400


@attrs.frozen
class _Choice:
    """A method, with the error rate and the setting without which the calibrator has no plan for it."""

    probe: Probe
    rate: str | None
    setting: str | None


@attrs.define(eq=False, slots=False)
class Lineup:
    """It prefers the probes. If the calibrator takes none, the installed method with the fewest fits serves."""

    calibrator: Calibrator
    symmetry: str
    request: Request
    head: str

    @classmethod
    def of(cls, calibrator: Calibrator, symmetry: str, request: Request) -> "Lineup":
        """Call this before the audit registers the calibrator, since a reproduction must do that too."""
        is_installed = catalogue().entries["calibrator"].get(calibrator.name) is calibrator
        registering = "" if is_installed else "\necot.register(plugin)"
        return cls(calibrator, symmetry, request, naming(calibrator) + registering)

    @property
    def validity(self) -> Validity:
        """What the calibrator claims."""
        return catalogue().validity(self.calibrator, self.symmetry)

    @property
    def not_tried(self) -> str:
        """A sentence on what the audit cannot try."""
        if self._takes_any_function:
            return ""
        claims = ["its claim of label_integrated"] * self.validity.label_integrated
        return f"It takes only scores of one form, so these were not tried: {listed(['scores that overfit', *claims])}."

    def completed(self, bag: Bag, way: int = 0, choice: _Choice | None = None) -> Bag:
        """A bag with the setting, the side data and the known non-nulls that are needed."""
        choice = choice or self._chosen
        bag = bags.with_side_data(bags.in_a_setting(bag, choice.setting), self.request.side, way)
        return bag if choice.probe.definition else bags.with_known_non_nulls(bag)

    def as_rows(self, recipe: Recipe, way: int) -> Recipe:
        """A recipe for scores, as one for rows with the side data that are needed."""
        side = self.request.side
        recipe = recipe.then("", hard_cases.as_rows, power=POWER)
        for name, kind in side.kinds.items():
            of_nulls, of_non_nulls = side.by_truth(name, way % N_WAYS)
            words = f". The side data {name!r} are drawn from {values_in_words(of_nulls)} for a null row"
            values = {"of_nulls": of_nulls, "of_non_nulls": of_non_nulls}
            recipe = recipe.then(words, hard_cases.with_side_data_of_rows, name=name, sides=SIDES[kind], **values)
        return recipe

    def _through_the_calibrator(self, probe: Probe, rate: str | None) -> WholeTest:
        """If a modifier selects the calibrator, that modifier's options take the place of its name."""
        raised_by = dict(self.validity.raised_by)
        options = ({} if raised_by else {"calibrator": self.calibrator.name}) | ({"error_rate": rate} if rate else {})
        has_literals = not any(map(callable, raised_by.values()))
        in_code = keywords(options) + (keywords(raised_by) if has_literals else ", **plugin.validity.raised_by")
        return WholeTest(probe.with_options(options | raised_by, in_code), self.head, _FIX, self.calibrator.name)

    def _trial(self, choice: _Choice, *, runs: bool) -> int:
        """The number of fits at the first size that has a plan. It raises `Declined` if none has."""
        refusals = []
        for n, m in _TRIAL_SIZES:
            bag = self.completed(Bag.plain(n, m), choice=choice)
            try:
                test = self._through_the_calibrator(choice.probe, choice.rate)
                plan = test.plan(bag.alpha, bag.given(n))
                if plan.symmetry != self.symmetry:
                    raise Declined(f'it does not have the symmetry "{self.symmetry}"')
                if runs:
                    test.result(bag.alpha, bag.given(n), 0)
                return plan.fits
            except (NoSideData, Crash):
                raise
            except (Declined, EcotError) as refusal:
                refusals.append(str(refusal))
        raise Declined(refusals[0])

    def _rates(self) -> list[str | None]:
        """None stands for the method's own rate."""
        others = [rate for rate in catalogue().all("error rate") if not (rate.is_fdr or rate.reads_outcome)]
        with_options = [error_rate(rate, **example) for rate in others for example in rate.examples[:1] or [{}]]
        return [None, *(rate.label for rate in with_options if not rate.missing_options)]

    def _planned(self, probe: Probe, reasons: list[Exception]) -> tuple[int, _Choice] | None:
        """The plainest way in which a method has a plan, with its fits. Why others have none goes into `reasons`."""
        settings = [None, *(name for name in ("weights", "groups", "clusters") if getattr(self.validity, name))]
        for setting, rate in itertools.product(settings, self._rates()):
            choice = _Choice(probe, rate, setting)
            try:
                with self.request.side.on_trial():
                    return self.request.side.supplying(functools.partial(self._trial, choice, runs=False)), choice
            except Declined as refusal:
                reasons.append(refusal)
        return None

    @functools.cached_property
    def _choice(self) -> _Choice | Exception:
        """The first way that runs, or else the best reason that there is none."""
        reasons: list[Exception] = []
        for group in (probes.of_a_value(self.symmetry), map(Probe.installed, methods().values())):
            with_plans = filter(None, [self._planned(probe, reasons) for probe in group])
            for _, choice in sorted(with_plans, key=lambda planned: planned[0]):
                try:
                    self.request.side.supplying(functools.partial(self._trial, choice, runs=True), retrying=(Crash,))
                except (Declined, Crash) as error:
                    reasons.insert(0, error)
                else:
                    return choice
        return reasons[0]

    @property
    def refusal(self) -> str | None:
        """Why no method has a plan with the calibrator. If one has, and the calibrator fails, this raises `Crash`."""
        if isinstance(self._choice, Crash):
            raise self._choice
        if isinstance(self._choice, Exception):
            return f"it takes no probe and no installed method. {self._choice}"
        return None

    @property
    def _chosen(self) -> _Choice:
        assert isinstance(self._choice, _Choice)
        return self._choice

    @functools.cached_property
    def plain(self) -> WholeTest:
        """The method whose score is a row's value, or the installed one."""
        return self._through_the_calibrator(self._chosen.probe, self._chosen.rate)

    @property
    def takes_probes(self) -> bool:
        """Whether it runs on the audit's own scores."""
        return bool(self._chosen.probe.definition)

    @property
    def _takes_any_function(self) -> bool:
        builder = self._chosen.probe.builder
        return self.takes_probes and isinstance(builder, ScoreBuilder) and not (builder.fit_once or builder.shortcut)

    @functools.cached_property
    def in_a_setting(self) -> WholeTest:
        """`plain`, for weights, groups or clusters. It may fail there if the calibrator has only left them undenied."""
        return attrs.evolve(self.plain, may_decline=isinstance(self.validity, Inferred))

    @functools.cached_property
    def memorising(self) -> list[WholeTest]:
        """For each part of the view, a score that raises the rows that it has seen there, and one that lowers them."""
        tests = []
        for part in catalogue().get("symmetry", self.symmetry).holds if self._takes_any_function else ():
            for how, bonus in (("raised", 1e6), ("lowered", -1e6)):
                words = f"a row's value, {how} if the fit has it in view.{part}"
                probe = Probe.of(probes.memorising, words, symmetry=self.symmetry).with_options(
                    {"part": part, "bonus": bonus}
                )
                tests.append(self._through_the_calibrator(probe, self._chosen.rate))
        return tests

    @functools.cached_property
    def label_integrated(self) -> WholeTest | None:
        """A method on which known non-nulls calibrate too, if that is claimed."""
        if not (self._takes_any_function and self.validity.label_integrated):
            return None
        probe = Probe.of(probes.its_value_if_null, "a null row's value", symmetry=self.symmetry, label_integrated=True)
        test = self._through_the_calibrator(probe, self._chosen.rate)
        return attrs.evolve(test, may_decline=self.in_a_setting.may_decline)

    @functools.cached_property
    def with_other_rates(self) -> list[WholeTest]:
        """`plain` at the other error rates. Their testers may lean on other kinds of evidence that it yields."""
        others = (rate for rate in self._rates()[1:] if rate != self._chosen.rate)
        return [self._through_the_calibrator(self._chosen.probe, rate) for rate in others]

    @functools.cached_property
    def with_modifiers(self) -> list[WholeTest]:
        """`plain` with each example of each modifier. Those that it does not claim to allow have no plan."""
        examples = (example for modifier in catalogue().all("modifier") for example in modifier.examples)
        plain = attrs.evolve(self.plain, may_decline=True)  # A modifier may need a part that this view does not hold.
        return [plain.with_options(dict(example)) for example in examples if not any(map(callable, example.values()))]

    @functools.cached_property
    def with_its_bounds(self) -> list[WholeTest]:
        """`plain`, judged by its bound on the false findings of one run, if it claims to give one."""
        plain = self.plain
        return [BoundsOfOneRun(plain.probe, plain.head, _FIX_OF_BOUNDS, plain.calibrator)] * self.validity.bounds

    def is_within_reach(self, n: int, m: int) -> bool:
        """Whether it has a plan at these sizes, with so few fits that it can be simulated."""
        try:
            return self.plain.plan(Fraction(1, 2), self.completed(Bag.plain(n, m)).given(0)).fits <= _MOST_FITS
        except Declined:
            return False

    def on_your_data(self) -> Finding:
        """The error rate of a method with this calibrator, on the rows of the request."""
        probe = self.plain.probe
        if self._takes_any_function:
            of_any_rows = Probe.of(probes.its_length, "a row's length", symmetry=self.symmetry)
            probe = self._through_the_calibrator(of_any_rows, self._chosen.rate).probe
        return on_data.of_a_method(probe, self.head, self.request, _FIX)
