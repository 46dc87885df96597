"""Small problems on which a score is audited."""

import functools
import time
from collections.abc import Callable

import attrs
import numpy as np

from ecot_framework.api.from_rows import conformal_test
from ecot_framework.api.result import Result
from ecot_framework.calibration.posing import pose
from ecot_framework.calibration.problem import Problem
from ecot_framework.data.draws import Draw
from ecot_framework.data.inputs import prepare
from ecot_framework.errors import EcotError
from ecot_framework.numerics.arrays import Array
from ecot_framework.planning.planner import Steps, plan_steps
from ecot_framework.scoring.builder import Builder, needs_random_labels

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


def shown(draw: Draw) -> str:
    """A draw as Python, if it is small."""
    parts = {"test": draw.test, "null": draw.null, "non_null": draw.non_null}
    if sum(map(len, parts.values())) > 14:
        return ", ".join(f"{len(rows)} {name} rows such as {rows[0].round(1).tolist()}" for name, rows in parts.items())
    return ", ".join(f"{name}={rows.round(2).tolist()}" for name, rows in parts.items())


@attrs.frozen(slots=False)
class SmallProblems:
    """A score under audit, with what its checks share."""

    builder: Builder
    replicates: int | None
    seed: int

    def steps(self, sizes: Sizes) -> Steps:
        """The plan at some sizes, valid or not."""
        return plan_steps(self.builder, sizes, 0.2, allow_invalid=True)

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
        return next((sizes for sizes in LADDER if self.steps(sizes).plan.fits <= _FITS), LADDER[-1])

    @functools.cached_property
    def alpha(self) -> float:
        """A level at which its problems can have rejections."""
        return 0.2 if self.sizes == LADDER[0] else 0.5

    def draw(self, number: int, sizes: Sizes | None = None) -> Draw:
        """One of its problems."""
        return sample(sizes or self.sizes, [self.seed, number])

    def run(self, draw: Draw, seed: int = 0) -> Result:
        """The whole test."""
        rows = draw.test, draw.null, draw.non_null
        return conformal_test(
            *rows, method=self.builder, alpha=self.alpha, rng=seed, allow_invalid=True, max_fits=10**6
        )

    def problem(self, draw: Draw) -> Problem:
        """A draw, as a calibrator gets it."""
        data = prepare(draw.test, draw.null, draw.non_null)
        return pose(self.steps(data.sizes).task, data, self.seed).problem

    def scores(self, draw: Draw) -> Array:
        """One fit's scores for the calibration rows and the first test row."""
        problem = self.problem(draw)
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
            draw = sample(self.sizes, [self.seed, 1, number], random_labels=random_labels)
            if min(len(draw.null), len(draw.non_null)) < 2:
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
