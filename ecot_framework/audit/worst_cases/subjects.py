"""A tester or an online rule as a function from the rows of one test to its loss.

The rows of a test are a dict, in one of three forms:

- the arguments of `from_scores`, such as `test_scores` and `calibration_scores`;
- `ranks` and `n`, for the p-values ranks / (n + 1). With `sizes` these are the terms of conditional calibration. With
  `are_e_values` the e-values are (n + 1) / ranks, and 0 for the last rank;
- `scores`, as a calibrator returns them.

Each may have `side` and `auxiliary`, and those of an online rule may have a `horizon` beyond their number.
"""

import functools
import itertools
import math
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from ecot_framework.audit.inputs.hard_cases import Given
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.judging import cuts
from ecot_framework.audit.judging.faults import blame
from ecot_framework.audit.judging.search import Claim
from ecot_framework.audit.judging.watchdog import tick
from ecot_framework.errors import EcotError, PluginError, blamed
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.levels import as_fraction
from ecot_framework.registry.entries import ErrorRate, loss_of

_FOR_EACH_ROW = "This rate is a promise for each null row, so no row may get more than the level at the cost of others."


@functools.cache
def all_truths(m: int) -> Array:
    """Every mask of non-nulls among m rows. Row j is non-null in mask t if bit j of t is set."""
    masks = np.asarray((np.arange(2**m)[:, None] >> np.arange(m)) & 1, bool)
    masks.flags.writeable = False
    return masks


def sizes_of(given: Given) -> tuple[int, int]:
    """The numbers of calibration rows and test rows. Both are 0 for `scores`, which do not tell."""
    if "ranks" in given:
        return given["n"], len(given["ranks"])
    return len(given.get("calibration_scores", ())), len(given.get("test_scores", ()))


def described(given: Given, alpha: Fraction) -> str:
    """The rows of one test, for a message."""
    parts = [f"{key} = {_abridged(value)}" for key, value in given.items() if isinstance(value, np.ndarray | int)]
    return ", ".join([*parts, f"alpha = {alpha}"])


def _abridged(values: Array | int) -> str:
    if isinstance(values, int) or len(values) <= 12:
        return str(np.round(values, 3).tolist())
    return f"{values[:6].round(3).tolist()} and {len(values) - 6:,} more"


class _ReadsMore(BaseException):
    """A loss has asked for more of a result than its findings."""


@attrs.frozen
class _OnlyTheFindings:
    rejected: Array

    def __getattr__(self, name: str) -> Any:
        raise _ReadsMore


@attrs.define(eq=False, kw_only=True, slots=False)
class Subject:
    """What a tester and an online rule have in common.

    Attributes:
        rate: The error rate that it controls.
        request: The arguments of the audit.
        reads_calibration_order: Whether its answer was seen to depend on the order of the calibration rows. They are
            then shuffled for each run.
        highest_use: The highest share of its bound that it was seen to use with three or more test rows.
    """

    rate: ErrorRate
    request: Request
    reads_calibration_order: bool = False
    highest_use: float = 0.0
    _rng: np.random.Generator = attrs.field(init=False)
    _first_state: Any = attrs.field(init=False)
    _has_drawn: bool = False
    _by_findings: dict[bytes, Array] = attrs.field(factory=dict)

    fix = ""

    def __attrs_post_init__(self) -> None:
        self._rng = self.request.rng()
        self._first_state = self._state

    def _result(self, alpha: Fraction, given: Given, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def level(self, numerator: int, denominator: int) -> Fraction:
        """A level to try. It is scaled down for a loss that is always below 1."""
        return Fraction(numerator, denominator) * as_fraction(min(1, self.rate.largest_loss))

    def takes(self, alpha: Fraction, given: Given) -> bool:
        """Whether the planner lets it run on such scores."""
        return "test_weights" not in given and "test_groups" not in given

    def bound(self, alpha: Fraction, given: Given) -> float:
        """The most that its error rate may be."""
        return float(alpha)

    def loss_code(self, alpha: Fraction, given: Given, row: int | None = None) -> str:
        """Lines that define `loss(truth, seed, **rows)` for rows of this form. See `loss` for `row`."""
        raise NotImplementedError

    def restart(self, *keys: int) -> None:
        """Begin a check with random numbers that do not depend on the checks before it."""
        self._has_drawn, self._rng = self.is_random, self.request.rng(*keys)
        self._first_state = self._state

    @property
    def _state(self) -> Any:
        generator: Any = self._rng.bit_generator
        return generator.state, generator.seed_seq.n_children_spawned

    @property
    def is_random(self) -> bool:
        """Whether it has drawn a random number in any run that was given no generator."""
        return self._has_drawn or self._state != self._first_state

    def result(self, alpha: Fraction, given: Given, rng: np.random.Generator | None = None) -> Any:
        """What it makes of some rows, as the loss of its error rate gets that."""
        tick()
        rng = rng or self._rng
        if self.reads_calibration_order and "calibration_scores" in given:
            order = rng.permutation(len(given["calibration_scores"]))
            given = {key: value[order] if key.startswith("calibration") else value for key, value in given.items()}
        try:
            return self._result(alpha, given, rng)
        except EcotError as error:
            raise blame(error, sizes_of(given)[0] or math.inf, described(given, alpha)) from error.__cause__

    def levels_of_change(self, given: Given, number: int, *, most: int | None = None) -> list[Fraction]:
        """The levels at which its findings on some rows change, or the lowest so many.

        Each size and `number` has a seed of its own, since under one seed a random rule may never report a row.
        """

        def answer(alpha: Fraction) -> bytes:
            rng = np.random.default_rng([*sizes_of(given), number])
            return bytes(self.result(alpha, given, rng).rejected.tobytes())

        return list(itertools.islice(cuts.levels_of_change(answer, self.level(1, 2)), most))

    def _truth_and_outcome(self, truth: Array) -> tuple[Array, Array | None]:
        """An error rate that reads the responses gets 0 for a null row, and 1 for a non-null."""
        return truth, 1.0 * truth if self.rate.reads_outcome else None

    @property
    def call_of_the_loss(self) -> str:
        """The expression for a reproduction, where the variables `rate`, `result` and `truth` are defined."""
        outcome = ", outcome=1.0 * np.array(truth)" * self.rate.reads_outcome
        return f"rate.loss(result, np.array(truth){outcome}, **rate.options)"

    def _losses_of(self, result: Any, truths: Array) -> Array:
        rate = self.rate
        with blamed(f"The loss of the error rate {rate.name}"):
            losses = np.array([loss_of(rate, result, *self._truth_and_outcome(truth)) for truth in truths])
        if not np.isfinite(losses).all():
            raise PluginError(f"The loss of the error rate {rate.name} is not a finite number for every run.")
        return losses

    def loss(self, alpha: Fraction, given: Given, truth: Array, rng: Any = None, row: int | None = None) -> float:
        """The loss of one run. With a `row`, it is whether that row is null and reported."""
        result = self.result(alpha, given, rng)
        if row is not None:
            return float(result.rejected[row] and not truth[row])
        return float(self._losses_of(result, truth[None])[0])

    def losses(self, alpha: Fraction, given: Given) -> Array:
        """The losses of one run, with a line for each of `all_truths`.

        The first column has the loss itself. For a rate that is a promise for each row, a column for each row follows.
        """
        result = self.result(alpha, given)
        findings = result.rejected.tobytes()
        if findings in self._by_findings:
            return self._by_findings[findings]
        truths = all_truths(len(result.rejected))
        by_row = [result.rejected & ~truths] if self.rate.is_for_each_row else []
        try:
            table = np.column_stack([self._losses_of(_OnlyTheFindings(result.rejected), truths), *by_row])
        except _ReadsMore:
            return np.column_stack([self._losses_of(result, truths), *by_row])
        return self._by_findings.setdefault(findings, table)

    def claim(self, alpha: Fraction, given: Given, row: int | None = None) -> Claim:
        """What it promises on such rows."""
        bound = self.bound(alpha, given)
        if row is None:
            return Claim(quantity=f"The {self.rate.short_name}", alpha=alpha, bound=bound, fix=self.fix)
        return Claim(quantity=f"The chance that row {row} is reported", alpha=alpha, bound=bound, fix=_FOR_EACH_ROW)

    def note_use(self, ratio: float, m: int) -> None:
        """Keep how much of its bound it has used. With one or two rows, a wasteful rule still uses all of it."""
        if m >= 3:
            self.highest_use = max(self.highest_use, ratio)
