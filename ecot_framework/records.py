"""What plugins register, beside builders."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ecot_framework.arrays import Array, Rows, take
from ecot_framework.builders import SYMMETRIES, Builder, ScoreFunction
from ecot_framework.errors import InputError, unknown
from ecot_framework.scores.evidence import Shares
from ecot_framework.scores.measures import Scores

if TYPE_CHECKING:
    from ecot_framework.planner import Task
    from ecot_framework.problem import Problem

PROPERTIES = {
    "positive-dependence": "positively dependent p-values",
    "conditional": "p-values that are valid given the sizes |R_j|",
}


def _no_objection(task: "Task") -> str | None:
    return None


@attrs.frozen(eq=False, kw_only=True)
class Calibrator:
    """A way from a builder to p-values. The planner takes the one with the fewest fits that does not refuse.

    Attributes:
        name: Its own name.
        reduction: What `plan.reduction` shows, and `reduction=` asks for.
        symmetries: The declarations for which it is valid.
        yields: What holds of its p-values: "conditional", and "positive-dependence" if BH is valid too.
        fits: Its cost for a task, in fits.
        run: Turns a `Problem` into `Scores`.
        why: Why it is valid, in a sentence.
        refuses: Gives a further reason that it cannot take a task, or None.
        cost: Its rank among calibrators with as many fits. The lowest wins, and then the first.
    """

    name: str
    reduction: str
    symmetries: Sequence[str]
    fits: Callable[["Task"], int]
    run: Callable[["Problem"], Scores]
    why: str
    yields: Sequence[str] = ("conditional",)
    refuses: Callable[["Task"], str | None] = _no_objection
    cost: float = 0

    def __attrs_post_init__(self) -> None:
        for kind, given, known in (("symmetry", self.symmetries, SYMMETRIES), ("property", self.yields, PROPERTIES)):
            for name in set(given) - set(known):
                raise unknown(kind, name, known)


@attrs.frozen(kw_only=True)
class Tester:
    """A way from p-values to rejections. The planner takes the valid one of least cost, and the first among equals.

    Attributes:
        name: What `plan.tester` shows, and `tester=` asks for.
        needs: What must hold of the p-values: "positive-dependence" or "conditional".
        run: Takes `(evidence, rng, pruning)` and returns the mask of rejections.
        why: Why it holds the FDR, in a sentence.
        cost: Its rank. BH has 0 and conditional calibration 1.
    """

    __test__ = False

    name: str
    needs: str
    run: Callable[..., Array]
    why: str
    cost: float = 2

    def __attrs_post_init__(self) -> None:
        if self.needs not in PROPERTIES:
            raise unknown("property", self.needs, PROPERTIES)


@attrs.frozen(kw_only=True)
class Modifier:
    """An option of every method. `apply(builder, task, *, <name>, ...)` returns the changed builder, or refuses.

    It runs when the option `name` is set. Its further keyword parameters are options too.
    """

    name: str
    apply: Callable[..., Builder]
    summary: str = ""


@attrs.frozen(kw_only=True)
class NullProportion:
    """An estimate of the share of nulls, which a modifier attaches to a builder.

    Attributes:
        estimate: Takes the problem and the method's scores.
        why: What it does, in a sentence.
        per_row: It differs between rows, which rules BH out.
        needs_random_labels: It assumes that the labelled rows are a random sample of the test population.
        auxiliary: A builder that it runs, if any.
    """

    estimate: Callable[["Problem", Scores], Shares]
    why: str
    per_row: bool = False
    needs_random_labels: bool = False
    auxiliary: Builder | None = None


@attrs.frozen
class Learner:
    """A name for `learner=`. `make()` returns an unfitted estimator."""

    name: str
    make: Callable[[], Any]
    summary: str = ""


@attrs.frozen(eq=False, kw_only=True)
class Draw:
    """One replicate's rows. `truth` is True for each non-null test row.

    A simulation may add the `likelihood_ratio` of non-nulls to nulls, and the `weights` of its covariate shift.
    """

    null: Rows
    non_null: Rows
    test: Rows
    truth: Array
    likelihood_ratio: ScoreFunction | None = None
    weights: ScoreFunction | None = None

    @classmethod
    def from_labelled(cls, rows: Rows, is_non_null: Array, rng: np.random.Generator, *counts: int) -> "Draw":
        """Draw the four counts of a `Dataset` from labelled rows, without replacement."""
        sides = []
        for flag, name in enumerate(("nulls", "non-nulls")):
            known, tested = counts[flag::2]
            available = np.flatnonzero(is_non_null == flag)
            if known + tested > len(available):
                raise InputError(
                    f"A draw needs {known:,} + {tested:,} {name}, and the data have {len(available):,}. "
                    "Lower the sizes: null, non_null, test and share."
                )
            sides.append(np.split(rng.choice(available, known + tested, replace=False), [known]))
        test = rng.permutation(np.append(sides[0][1], sides[1][1]))
        null, non_null = (take(rows, side[0]) for side in sides)
        return cls(null=null, non_null=non_null, test=take(rows, test), truth=is_non_null[test])


@attrs.frozen
class Dataset:
    """A source of draws: `draw(rng, null, non_null, test_null, test_non_null, **options)`, given those four counts.

    `sizes` replaces the harness's defaults for `null`, `non_null`, `test` and `share`.
    """

    name: str
    draw: Callable[..., Draw]
    summary: str = ""
    sizes: Mapping[str, float] = attrs.field(factory=dict)
