"""The entries that the planner chooses from. Their functions take objects of the later layers, such as a `Task`."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from ecot_framework.errors import InputError
from ecot_framework.numerics import pickling
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import exact
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.describing import as_called
from ecot_framework.scoring.parameters import keyword_options, parameters_of
from ecot_framework.scoring.validity import Validity, no_objection

# What an assumption guarantees unless it says otherwise. It stands for the level alpha, whichever the error rate is.
USUAL_GUARANTEE = "FDR <= alpha"
OUTCOME = "outcome"


def _only_if_named(task: Any) -> bool:
    return False


def _takes_any_options(**options: Any) -> str | None:
    return None


def _as_tuple(given: Any) -> tuple[Any, ...]:
    """One name or entry need not be in a list."""
    return tuple(given) if isinstance(given, list | tuple | set | frozenset) else (given,)


def _no_excess(task: Any) -> float:
    return 0.0


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class ErrorRate:
    """What a tester keeps at or below alpha: the mean of a loss, over the draws of the rows.

    Attributes:
        name: What `error_rate=` and `Tester.controls` call it.
        statement: The rate in words, such as "the chance of {k} or more false findings". An option's name in braces
            stands for its value.
        loss: `loss(result, truth, **options)` gives the loss of one run. `truth` is the mask of the non-null test rows.
            If it has a parameter `outcome`, that gets their true responses, or their losses if the test has losses. Its
            further parameters are the rate's options.
        abbreviation: A short name for plans, tables and plots, such as "{k}-FWER". By default its name and options.
        largest_loss: The most that one run can lose. A level must be below it, so a count has `math.inf`.
        refuses: Takes the options as keywords, and says what is wrong with them, or returns None.
        examples: Typical values of its options, for `check` and for tests that combine it with other options.
        options: The options that have been set, by `error_rate`.
        is_for_each_row: Whether it bounds the chance that any given null row is reported. The loss is then a mean over
            the null rows, so `check` also tries a tester at the row where that chance is highest.
    """

    name: str
    statement: str
    loss: Callable[..., float]
    abbreviation: str = ""
    largest_loss: float = 1.0
    refuses: Callable[..., str | None] = _takes_any_options
    examples: Sequence[Mapping[str, Any]] = ()
    options: Mapping[str, Any] = attrs.field(factory=dict)
    is_for_each_row: bool = False

    def __repr__(self) -> str:
        return f"<error rate {self.label}>"

    def __reduce__(self) -> Any:
        """A result holds its rate, and must pickle even where the loss is a lambda."""
        return _unpickled_rate, pickling.dumps(attrs.asdict(self, recurse=False))

    @property
    def is_fdr(self) -> bool:
        """Whether it is the false discovery rate, for which alone some of the core's shortcuts are proved."""
        return self.name == FDR.name

    @functools.cached_property
    def values(self) -> dict[str, Any]:
        """The value of each option: the one that was set, or else the default of `loss`."""
        parameters = parameters_of(self.loss)
        defaults = {key: parameters[key].default for key in self._option_names}
        return {
            key: value for key, value in {**defaults, **self.options}.items() if value is not inspect.Parameter.empty
        }

    @property
    def missing_options(self) -> list[str]:
        """The options that have no default and have not been set."""
        return [key for key in self._option_names if key not in self.values]

    @functools.cached_property
    def reads_outcome(self) -> bool:
        """Whether its loss takes the test rows' true responses. An option of that name has a value."""
        if OUTCOME not in keyword_options(self.loss, 2) or OUTCOME in self.options:
            return False
        default = parameters_of(self.loss)[OUTCOME].default
        return default is None or default is inspect.Parameter.empty

    @property
    def _option_names(self) -> list[str]:
        return [key for key in keyword_options(self.loss, 2) if key != OUTCOME or not self.reads_outcome]

    @property
    def label(self) -> str:
        """The name, with the values of its options."""
        return as_called(self.name, self.values)

    @property
    def short_name(self) -> str:
        """The abbreviation with the options filled in, or else the label."""
        return self._filled_in(self.abbreviation) or self.label

    @property
    def in_words(self) -> str:
        """The statement with the options filled in."""
        return self._filled_in(self.statement)

    def _filled_in(self, text: str) -> str:
        for key, value in self.values.items():
            text = text.replace(f"{{{key}}}", str(value))
        return text


def _unpickled_rate(fields: bytes, python: str | None = None) -> ErrorRate:
    return ErrorRate(**pickling.loads(fields, python))


def needs_outcome(rate: ErrorRate) -> bool:
    """Whether its loss reads the true responses, and has no default of None for them."""
    return rate.reads_outcome and parameters_of(rate.loss)[OUTCOME].default is not None


def loss_of(rate: ErrorRate, result: Any, truth: Any, outcome: Any = None) -> float:
    """The loss of one run. The `outcome` is passed on only if the rate reads it."""
    if not rate.reads_outcome:
        return float(rate.loss(result, truth, **rate.options))
    if outcome is None and needs_outcome(rate):
        raise InputError(
            f"The error rate {rate.label} needs the test rows' true responses. Give them, as in "
            "result.loss(truth, outcome) or Draw(outcome=...)."
        )
    return float(rate.loss(result, truth, outcome=outcome, **rate.options))


def _mean_loss(result: Any, truth: Array, outcome: Array) -> float:
    return float(outcome[result.rejected].sum()) / max(1, int(result.rejected.sum()))


def _false_discovery_proportion(result: Any, truth: Array) -> float:
    return int((result.rejected & ~truth).sum()) / max(1, int(result.rejected.sum()))


FDR = ErrorRate(
    name="fdr",
    abbreviation="FDR",
    statement="the mean share of nulls among the reported rows",
    loss=_false_discovery_proportion,
)
MEAN_LOSS = ErrorRate(
    name="mean-loss",
    abbreviation="mean loss",
    statement="the expected mean loss of the reported rows",
    loss=_mean_loss,
)


@attrs.frozen(kw_only=True, slots=False)
class EvidenceKind:
    """What holds of the evidence that a calibrator yields and that a tester needs.

    Attributes:
        name: What `Calibrator.yields` and `Tester.needs` call it.
        description: It in a few words, to follow "it needs".
        follows_from: Kinds that give this one too, so that their calibrators need not name it.
        refuses: Takes a `Task`, and gives what about it rules this kind out, or None.
        sizes: Whether its testers read `Evidence.sizes` and `Evidence.initial`.
        values: What a procedure returns if it yields this kind: "p-values" or "e-values".
        scenarios: For `check`, by title: functions from a generator to `Scores` of just this kind and the mask of the
            non-null test rows. A kind needs none if it follows from a bundled one, or has `fair_pairs`.
        supports: What a calibrator of this kind is taken to be proved for if it has no `validity`, as a list of words.
        needs_scores: Whether it is read from a calibrator's scores, so that no procedure can yield it.
        from_p_values: Whether any method has it whose p-values are each valid for a null row.
        fair_pairs: It says no more than that each null test row and its partner could as well have each other's score,
            whatever the other pairs have. `check` then enumerates the wins and losses.
        labelled: Its testers read `Evidence.labelled`, so the labelled rows are split without regard to their labels.
    """

    name: str
    description: str
    follows_from: Sequence[str] = ()
    refuses: Callable[[Any], str | None] = no_objection
    sizes: bool = False
    values: str = "p-values"
    scenarios: Mapping[str, Callable[[Any], tuple[Any, Array]]] = attrs.field(factory=dict, hash=False)
    supports: Sequence[str] = ()
    needs_scores: bool = False
    from_p_values: bool = False
    fair_pairs: bool = False
    labelled: bool = False

    __setstate__ = pickling.with_defaults


@attrs.frozen(kw_only=True, slots=False)
class Assumption:
    """Something that must be true of the data for a guarantee to hold.

    Attributes:
        name: What the `assumes` of a builder or a tester calls it.
        statement: It in a sentence, for the plan.
        guarantee: The bound that holds under it, in words, if that is not alpha. The plan prints it. If it has the form
            "FDR <= 2 alpha", that also sets `factor`.
        applies: Takes a `Task`, and says whether it rests on this even if its builder does not say so.
        approximate: The bound then holds only roughly.
        factor: The error rate is at most `factor` times alpha, plus the excess.
        excess: Takes a `Task`, and gives what is added to the bound.
        replaces: The names of the assumptions whose place it takes, such as "exchangeable-nulls" or "random-labels".
    """

    name: str
    statement: str
    guarantee: str = USUAL_GUARANTEE
    applies: Callable[[Any], bool] = _only_if_named
    approximate: bool = False
    factor: float = 1.0
    excess: Callable[[Any], float] = _no_excess
    replaces: Sequence[str] = attrs.field(default=(), converter=_as_tuple)

    __setstate__ = pickling.with_defaults


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Calibrator:
    """A way from a builder to p-values. The planner takes the one with the fewest fits that does not refuse.

    Attributes:
        name: Its own name.
        reduction: What `plan.reduction` shows, and `reduction=` asks for.
        symmetries: The declarations for which it is valid.
        yields: The kinds of evidence that it gives: "conditional"; "positive-dependence" if BH is valid too; and
            "one-score" if, wherever the non-nulls are, every interleaving of the calibration rows and the null test
            rows is equally likely.
        fits: Its cost for a `Task`, in fits.
        run: Turns a `Problem` into `Scores`. Its further parameters are its options, which need defaults.
        why: Why it is valid, in a sentence.
        validity: The settings and the figures for which it is proved.
        cost: Its rank among calibrators with as many fits. The lowest wins, and then the first.
        summary: How it tested the rows, in a short sentence with no full stop, for the result.
        ranks_parts: It may ask for the scores of its builder's `parts`, whose calibrators must then be valid in a
            selection. False says that the parts only ever run inside the builder's view.
        factor: The error rate is at most `factor` times alpha, plus the excess.
        excess: Takes a `Task`, and gives what is added to the bound.
        supports: With `takes_groups`, `refuses` and `raised_by`, the earlier spelling of `validity`.
    """

    name: str
    reduction: str
    symmetries: Sequence[str]
    fits: Callable[[Any], int]
    run: Callable[..., Any]
    why: str
    yields: Sequence[str] = ("conditional",)
    refuses: Callable[[Any], str | None] = no_objection
    cost: float = 0
    summary: str = ""
    takes_groups: bool = False
    raised_by: Mapping[str, Any] = attrs.field(factory=dict, hash=False)
    supports: Sequence[str] | None = None
    ranks_parts: bool = True
    factor: float = 1.0
    excess: Callable[[Any], float] = _no_excess
    validity: Validity | None = None

    __setstate__ = pickling.with_defaults

    @property
    def has_own_bound(self) -> bool:
        """Whether it declares a bound other than alpha."""
        return self.factor != 1 or self.excess is not _no_excess


@attrs.frozen(kw_only=True, slots=False)
class Tester:
    """A way from evidence to rejections. The planner takes the valid one of least cost, and the first among equals.

    Attributes:
        name: What `plan.tester` shows, and `tester=` asks for.
        needs: The kind of evidence under which it is valid, such as "p-values", "one-score", "positive-dependence",
            "conditional" or "labelled-scores".
        run: `run(evidence, rng, pruning, **options)` returns the mask of rejections. Its further parameters are the
            tester's options. One that has the name of an option of its error rate gets that option's value.
        why: Why it controls its error rate, in a sentence.
        controls: That error rate, as a name or an `ErrorRate`.
        cost: Its rank. BH has 0 and conditional calibration 1. With infinity it is used only when it is named.
        for_few_rows: If it can report fewer rows than BH can, a sentence that says so and at what price.
        is_bh: It rejects just what `evidence.bh()` does, so that a result has q-values.
        prunes: It reads its argument `pruning`, so that the plan names the kind of pruning.
        cuts_at_alpha: It rejects just the rows whose p-value is at most alpha, so that a result has a `threshold`.
        fewest_findings: For the advice on the number of nulls, where that differs from BH's.
            `fewest_findings(n, m, alpha, **options)` gives how many of m test rows must score above all n calibration
            rows before it reports any, or `math.inf` if no number would do.
        options: The options that have been set, by `tester`.
        fewest_is_rough: `fewest_findings` only estimates that number, and the advice says so.
        factor: The error rate is at most `factor` times alpha, plus the excess.
        excess: A number, or a function of the `Task` and of any of the tester's options.
        assumes: The `Assumption`s that its proof needs beside the usual ones or in their place, or their names.
    """

    __test__ = False

    name: str
    needs: str
    run: Callable[..., Array]
    why: str
    cost: float = 2
    for_few_rows: str = ""
    is_bh: bool = False
    prunes: bool = False
    controls: str | ErrorRate = FDR.name
    cuts_at_alpha: bool = False
    fewest_findings: Callable[..., float] | None = None
    options: Mapping[str, Any] = attrs.field(factory=dict, hash=False)
    fewest_is_rough: bool = False
    factor: float = 1.0
    excess: float | Callable[..., float] = 0.0
    assumes: Sequence[str | Assumption] = attrs.field(default=(), converter=_as_tuple)

    __setstate__ = pickling.with_defaults

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A result holds its tester, and must pickle even where one of its functions is a lambda."""
        functions = [self.run, self.excess, self.fewest_findings]
        if self.assumes or any("<" in getattr(function, "__qualname__", "") for function in functions):
            return _unpickled_tester, (type(self), *pickling.dumps(attrs.asdict(self, recurse=False)))
        return super().__reduce_ex__(protocol)

    @property
    def label(self) -> str:
        """The name, with the options that have been set."""
        return as_called(self.name, self.options)


def _unpickled_tester(cls: type[Tester], fields: bytes, python: str) -> Tester:
    return cls(**pickling.loads(fields, python))


@attrs.frozen(kw_only=True, slots=False)
class Modifier:
    """An option that every method gains.

    Attributes:
        name: The option that turns it on.
        apply: `apply(builder, task, *, <name>, ...)` returns the changed builder, or raises an `InputError`. Its
            further keyword parameters are options too.
        summary: What it does, in a sentence.
        takes_procedures: Whether it is applied to a procedure as a whole. Otherwise it is applied to each of the
            procedure's runs. Those that take procedures are applied last.
        examples: Typical values of its options, one mapping for each way in which it works, for tests that combine it
            with other options.
        error_rate: The error rate of a method that has the option, unless the user names another.
    """

    name: str
    apply: Callable[..., Builder]
    summary: str = ""
    takes_procedures: bool = False
    examples: Sequence[Mapping[str, Any]] = attrs.field(default=(), hash=False)
    error_rate: str | None = None

    __setstate__ = pickling.with_defaults


@attrs.frozen
class Metric:
    """A figure of each replicate in a comparison.

    Attributes:
        name: The name of its column.
        function: Takes the masks `rejected` and `truth`, and returns a number, or NaN where it has none. If its
            first parameter is called `result`, it gets the whole `Result` in place of `rejected`, and may then have a
            parameter `outcome` for the test rows' true responses.
        quantile: The summary gives this quantile over the replicates, and by default their mean.
        second_seed: Each method also runs with another seed, and the function gets that run's mask as well.
        summary: What it measures, in a sentence.
    """

    name: str
    function: Callable[..., float]
    quantile: float | None = attrs.field(default=None, kw_only=True)
    second_seed: bool = attrs.field(default=False, kw_only=True)
    summary: str = attrs.field(default="", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.quantile is not None:
            exact(self.quantile, "quantile")
