"""The entries that the planner chooses from. Their functions take objects of the later layers, such as a `Task`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import exact
from ecot_framework.scoring.builder import Builder


def _no_objection(task: Any) -> str | None:
    return None


def _only_if_named(task: Any) -> bool:
    return False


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
            non-null test rows.
        supports: What a calibrator of this kind supports if it does not say so itself; see `Calibrator`.
        needs_scores: Whether it is read from a calibrator's scores, so that no procedure can yield it.
    """

    name: str
    description: str
    follows_from: Sequence[str] = ()
    refuses: Callable[[Any], str | None] = _no_objection
    sizes: bool = False
    values: str = "p-values"
    scenarios: Mapping[str, Callable[[Any], tuple[Any, Array]]] = attrs.field(factory=dict, hash=False)
    supports: Sequence[str] = ()
    needs_scores: bool = False


@attrs.frozen(kw_only=True)
class Assumption:
    """Something that must be true of the data for a guarantee to hold.

    Attributes:
        name: What a builder's `assumes` calls it.
        statement: It in a sentence, for the plan.
        guarantee: The bound that holds under it.
        applies: Takes a `Task`, and says whether it rests on this even if its builder does not say so.
        approximate: The bound then holds only roughly.
    """

    name: str
    statement: str
    guarantee: str = "FDR <= alpha"
    applies: Callable[[Any], bool] = _only_if_named
    approximate: bool = False


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Calibrator:
    """A way from a builder to p-values. The planner takes the one with the fewest fits that does not refuse.

    Attributes:
        name: Its own name.
        reduction: What `plan.reduction` shows, and `reduction=` asks for.
        symmetries: The declarations for which it is valid.
        yields: The kinds of evidence that it gives: "conditional", and "positive-dependence" if BH is valid too.
        fits: Its cost for a `Task`, in fits.
        run: Turns a `Problem` into `Scores`.
        why: Why it is valid, in a sentence.
        refuses: Gives a further reason that it cannot take a task, or None.
        cost: Its rank among calibrators with as many fits. The lowest wins, and then the first.
        summary: How it tested the rows, in a short sentence with no full stop, for the result.
        takes_groups: Its scores are valid for rows that are exchangeable only within groups, and rank them so.
        raised_by: If a modifier selects it to raise the p-values, an example of those options. `check` then asks only
            that no p-value is below the permutation p-value.
        supports: The conditions under which it is proved, of "weights", "label-integrated", "null-proportion",
            "null-proportion-by-row" and "selection" (as the calibrator of a candidate); and the figures that its
            scores give, of "p-values", "e-values" and "bounds". Any other condition is refused. With None, one that
            computes the permutation p-value supports what its kinds of evidence do, and any other supports nothing.
        ranks_parts: It may ask for the scores of its builder's `parts`, whose calibrators must then support
            "selection". False says that the parts only ever run inside the builder's view.
    """

    name: str
    reduction: str
    symmetries: Sequence[str]
    fits: Callable[[Any], int]
    run: Callable[[Any], Any]
    why: str
    yields: Sequence[str] = ("conditional",)
    refuses: Callable[[Any], str | None] = _no_objection
    cost: float = 0
    summary: str = ""
    takes_groups: bool = False
    raised_by: Mapping[str, Any] = attrs.field(factory=dict, hash=False)
    supports: Sequence[str] | None = None
    ranks_parts: bool = True


@attrs.frozen(kw_only=True, slots=False)
class Tester:
    """A way from evidence to rejections. The planner takes the valid one of least cost, and the first among equals.

    Attributes:
        name: What `plan.tester` shows, and `tester=` asks for.
        needs: The kind of evidence under which it holds the FDR, such as "positive-dependence" or "conditional".
        run: Takes `(evidence, rng, pruning)` and returns the mask of rejections.
        why: Why it holds the FDR, in a sentence.
        cost: Its rank. BH has 0 and conditional calibration 1. With infinity it is used only when it is named.
        for_few_rows: If it can report fewer rows than BH can, a sentence that says so and at what price.
        is_bh: It rejects just what `evidence.bh()` does, so that a result has q-values.
        prunes: It reads its argument `pruning`, so that the plan names the kind of pruning.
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
    """

    name: str
    apply: Callable[..., Builder]
    summary: str = ""
    takes_procedures: bool = False
    examples: Sequence[Mapping[str, Any]] = attrs.field(default=(), hash=False)


@attrs.frozen
class Metric:
    """A figure of each replicate in a comparison.

    Attributes:
        name: The name of its column.
        function: Takes the masks `rejected` and `truth`, and returns a number, or NaN where it has none.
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
