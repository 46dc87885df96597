"""Small problems on which a score is audited."""

import functools
import textwrap
import time
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.result import Result
from ecot_framework.api.rows import encode
from ecot_framework.calibration.posing import pose
from ecot_framework.calibration.problem import Problem
from ecot_framework.data.draws import Draw
from ecot_framework.data.inputs import prepare
from ecot_framework.errors import EcotError, InputError
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack
from ecot_framework.planning.planner import Steps, plan_steps, traits_of
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder, needs_random_labels
from ecot_framework.symmetry.declarations import implied_by

Sizes = tuple[int, int, int]

# Nulls, non-nulls and test rows. A score gets the largest that is within `_FITS`, or else the smallest.
LADDER: tuple[Sizes, ...] = ((60, 24, 20), (24, 12, 6), (12, 6, 4), (6, 4, 2), (3, 2, 2))
WIDTH = 4
_FITS = 70
_SECONDS = 10


def sample(sizes: Sizes, seed: list[int], *, random_labels: bool = False) -> Draw:
    """Normal nulls, and non-nulls that are wider and far off in a direction that differs from draw to draw."""
    rng = np.random.default_rng(seed)
    n_null, n_non_null, m = sizes
    truth = np.repeat([False, True, False, True], [n_null, n_non_null, m - max(1, m // 4), max(1, m // 4)])
    if random_labels:
        truth = rng.permutation(truth)
    rows = rng.normal(size=(len(truth), WIDTH))
    rows[truth] = 1.5 * rows[truth] + 3 * rng.choice([-1, 1], WIDTH)
    known, labels = rows[:-m], truth[:-m]
    return Draw(null=known[~labels], non_null=known[labels], test=rows[-m:], truth=truth[-m:])


def _first(rows: Rows) -> str:
    row = rows.iloc[0].to_dict() if is_frame(rows) else rows[0].toarray() if is_sparse(rows) else rows[0]
    return textwrap.shorten(repr(row.round(1).tolist() if isinstance(row, np.ndarray) else row), 100)


def shown(draw: Draw) -> str:
    """A draw as Python, if it is small."""
    parts = {name: rows for name in ("test", "null", "non_null") if (rows := getattr(draw, name)).shape[0]}
    if sum(rows.shape[0] for rows in parts.values()) > 14 or not all(map(is_numeric, parts.values())):
        return ", ".join(f"{rows.shape[0]} {name} rows such as {_first(rows)}" for name, rows in parts.items())
    return ", ".join(f"{name}={rows.round(2).tolist()}" for name, rows in parts.items())


def is_numeric(rows: Rows) -> bool:
    """Whether rows are a plain matrix of floats."""
    return isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.dtype.kind == "f"


@attrs.frozen(eq=False)
class OwnRows:
    """An author's rows, from which the audit's problems are drawn.

    Null test rows are drawn from the known nulls, so that the truth is known. With no known non-nulls, the author's
    test rows stand in for them, and `are_labelled` is false.
    """

    rows: Rows
    is_non_null: Array
    are_labelled: bool

    @classmethod
    def of(cls, data: Any) -> "OwnRows":
        """From (test, null) or (test, null, non_null)."""
        if not isinstance(data, tuple | list) or len(data) not in (2, 3):
            raise InputError("data must be (test, null) or (test, null, non_null), as conformal_test takes them.")
        encoded = prepare(data[0], data[1], data[2] if len(data) == 3 else None)
        null, non_null, test = encoded.tables or encoded.parts.values()
        others = non_null if non_null.shape[0] else test
        labels = np.repeat([False, True], [null.shape[0], others.shape[0]])
        return cls(stack(null, others), labels, are_labelled=others is non_null)

    def counts(self, sizes: Sizes) -> tuple[int, int, int, int]:
        """The known and tested nulls and non-nulls of a problem, with no more non-nulls than there are."""
        available = int(self.is_non_null.sum())
        tested = min(max(1, sizes[2] // 4), -(-available // 3))
        return sizes[0], min(sizes[1], available - tested) if self.are_labelled else 0, sizes[2] - tested, tested

    def suffice(self, sizes: Sizes) -> bool:
        """Whether there are enough nulls for a problem."""
        return sum(self.counts(sizes)[::2]) <= int((~self.is_non_null).sum())

    def sample(self, sizes: Sizes, seed: list[int], *, random_labels: bool = False) -> Draw:
        """One problem."""
        rng, counts = np.random.default_rng(seed), self.counts(sizes)
        if random_labels:
            tested = int(rng.hypergeometric(counts[1] + counts[3], counts[0] + counts[2], sizes[2]))
            counts = counts[0] + tested - counts[3], counts[1] + counts[3] - tested, sizes[2] - tested, tested
        return Draw.from_labelled(self.rows, self.is_non_null, rng, *counts)


@attrs.frozen(slots=False)
class SmallProblems:
    """A score under audit, with what its checks share."""

    builder: Builder
    replicates: int | None
    seed: int
    own: OwnRows | None = None

    @property
    def ladder(self) -> list[Sizes]:
        """The sizes that its rows allow, the largest first."""
        if not (allowed := [sizes for sizes in LADDER if self.own is None or self.own.suffice(sizes)]):
            raise InputError(f"The audit needs at least {LADDER[-1][0] + LADDER[-1][2]} known nulls in its data.")
        return allowed

    def _sample(self, sizes: Sizes, seed: list[int], *, random_labels: bool = False) -> Draw:
        return (self.own.sample if self.own else sample)(sizes, seed, random_labels=random_labels)

    def steps(self, sizes: Sizes, traits: dict[str, Any] | None = None) -> Steps:
        """The plan at some sizes, valid or not."""
        return plan_steps(self.builder, sizes, 0.2, traits, allow_invalid=True)

    @property
    def is_procedure(self) -> bool:
        """Whether the method combines other methods' results. One that cannot be planned counts as it is declared."""
        try:
            return self.steps(LADDER[0]).task.builder.is_procedure
        except EcotError:
            return self.builder.is_procedure

    @functools.cached_property
    def sizes(self) -> Sizes:
        """The size of its problems."""
        return next((sizes for sizes in self.ladder if self.steps(sizes).plan.fits <= _FITS), LADDER[-1])

    @functools.cached_property
    def alpha(self) -> float:
        """A level at which its problems can have rejections."""
        return 0.2 if self.sizes == LADDER[0] else 0.5

    def draw(self, number: int, sizes: Sizes | None = None) -> Draw:
        """One of its problems."""
        return self._sample(sizes or self.sizes, [self.seed, number])

    def run(self, draw: Draw, seed: int = 0) -> Result:
        """The whole test."""
        rows = draw.test, draw.null, draw.non_null
        return conformal_test(
            *rows, method=self.builder, alpha=self.alpha, rng=seed, allow_invalid=True, max_fits=10**6
        )

    def problem(self, draw: Draw) -> Problem:
        """A draw, as a calibrator gets it."""
        data = encode(self.builder, draw.test, draw.null, draw.non_null)
        return pose(self.steps(data.sizes, traits_of(data)).task, data, self.seed).problem

    def scores(self, draw: Draw) -> Array:
        """One fit's scores for the calibration rows and the first test row."""
        problem = self.problem(draw)
        if "none" not in implied_by(str(problem.builder.symmetry), catalogue().entries["symmetry"]):
            return self.run(draw, self.seed).p_values  # Only its own calibrator can open a view for it.
        return problem.fit(problem.test[0]).at(np.append(problem.calibration, problem.test[0]))

    def smallest(self, fault: Callable[[Sizes], str | None]) -> tuple[str, Sizes] | None:
        """The fault at the usual sizes, if there is one, and the smallest sizes at which it looks the same."""
        found = fault(self.sizes)
        if found is None:
            return None
        for sizes in reversed(LADDER[LADDER.index(self.sizes) + 1 :]):
            if (smaller := fault(sizes)) and _gist(smaller) == _gist(found):
                return smaller, sizes
        return found, self.sizes

    @functools.cached_property
    def simulation(self) -> list[tuple[Draw, Result]] | EcotError:
        """Many draws with their results, or what the score raised on one."""
        random_labels, done = needs_random_labels(self.steps(self.sizes).task.builder), []
        start = time.perf_counter()
        for number in range(self.replicates or 300):
            draw = self._sample(self.sizes, [self.seed, 1, number], random_labels=random_labels)
            if random_labels and min(draw.null.shape[0], draw.non_null.shape[0]) < 2:
                continue
            try:
                done.append((draw, self.run(draw, number)))
            except EcotError as error:
                return error
            if not self.replicates and len(done) >= 12 and time.perf_counter() - start > _SECONDS:
                break
        return done


def _gist(message: str) -> str:
    return "".join(mark for mark in message if mark.isalpha())[:60]
