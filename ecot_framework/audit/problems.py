"""Small problems on which a score is audited."""

import functools
import math
import textwrap
import time
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.draws import encode_draw, run_draw, task_of_draw
from ecot_framework.api.result import Result
from ecot_framework.audit.side import AuditSide
from ecot_framework.calibration.calibrating import anonymous_problem
from ecot_framework.calibration.problem import Problem
from ecot_framework.data.draws import Dataset, Draw
from ecot_framework.data.inputs import prepare
from ecot_framework.errors import EcotError, InputError
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack, take
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_data, task_for_sizes
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import FDR
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder
from ecot_framework.symmetry.declarations import is_permutable

Sizes = tuple[int, int, int]
Runs = list[tuple[Draw, Result]]

# Nulls, non-nulls and test rows. A score gets the largest that is within `_FITS`, or else the smallest.
SIZES: tuple[Sizes, ...] = ((60, 24, 20), (24, 12, 6), (12, 6, 4), (6, 4, 2), (3, 2, 2))
WIDTH = 4
_FITS = 70
_SECONDS = 10
# Unless the number of draws is given, a simulation has as many as take that time, within these limits.
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_DRAWS_OF_NULLS = 12, 300, 3000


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
    row = rows.iloc[0].to_dict() if is_frame(rows) else rows[0]
    if is_sparse(row):
        row = row.toarray()
    if isinstance(row, np.ndarray):
        row = row.round(1).tolist()
    return textwrap.shorten(repr(row), 100)


def shown(draw: Draw) -> str:
    """A draw as Python, if it is small."""
    sides = {"test": draw.test, "null": draw.null, "non_null": draw.non_null}
    parts = {name: rows for name, rows in sides.items() if rows.shape[0]}
    if sum(rows.shape[0] for rows in parts.values()) > 14 or not all(map(is_numeric, parts.values())):
        return ", ".join(f"{rows.shape[0]} {name} rows such as {_first(rows)}" for name, rows in parts.items())
    return ", ".join(f"{name}={rows.round(2).tolist()}" for name, rows in parts.items())


def is_numeric(rows: Rows) -> bool:
    """Whether rows are a plain matrix of floats."""
    return isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.dtype.kind == "f"


@attrs.frozen(eq=False)
class AuthorsRows:
    """An author's rows, from which the audit's problems are drawn.

    Null test rows are drawn from the known nulls, so that the truth is known. With no known non-nulls, the author's
    test rows stand in for them, and `are_labelled` is false.
    """

    rows: Rows
    is_non_null: Array
    are_labelled: bool

    @classmethod
    def of(cls, data: Any) -> "AuthorsRows":
        """From (test, null) or (test, null, non_null)."""
        if not isinstance(data, tuple | list) or len(data) not in (2, 3):
            raise InputError("data must be (test, null), (test, null, non_null), a Dataset or a data set's name.")
        encoded = prepare(data[0], data[1], data[2] if len(data) == 3 else None)
        null, non_null, test = encoded.tables or encoded.parts.values()
        others = non_null if non_null.shape[0] else test
        labels = np.repeat([False, True], [null.shape[0], others.shape[0]])
        return cls(stack(null, others), labels, are_labelled=others is non_null)

    def counts(self, sizes: Sizes) -> tuple[int, int, int, int]:
        """The known and tested nulls and non-nulls of a problem, with no more non-nulls than there are."""
        n_null, n_non_null, n_test = sizes
        available = int(self.is_non_null.sum())
        tested = min(max(1, n_test // 4), math.ceil(available / 3))
        known = min(n_non_null, available - tested) if self.are_labelled else 0
        return n_null, known, n_test - tested, tested

    def suffice(self, sizes: Sizes) -> bool:
        """Whether there are enough nulls for a problem."""
        known_nulls, _, tested_nulls, _ = self.counts(sizes)
        return known_nulls + tested_nulls <= int((~self.is_non_null).sum())

    def sample(self, sizes: Sizes, seed: list[int], *, random_labels: bool = False) -> Draw:
        """One problem."""
        rng, counts, n_test = np.random.default_rng(seed), self.counts(sizes), sizes[2]
        if random_labels:
            nulls, non_nulls = counts[0] + counts[2], counts[1] + counts[3]
            tested = int(rng.hypergeometric(non_nulls, nulls, n_test))
            counts = nulls - (n_test - tested), non_nulls - tested, n_test - tested, tested
        return Draw.from_labelled(self.rows, self.is_non_null, rng, *counts)


@attrs.frozen(eq=False)
class DrawnRows:
    """A data set, from which the audit's problems are drawn with their side data, clusters and responses."""

    dataset: Dataset
    are_labelled = True

    def suffice(self, sizes: Sizes) -> bool:
        """A data set says itself if it is too small."""
        return True

    def sample(self, sizes: Sizes, seed: list[int], *, random_labels: bool = False) -> Draw:
        """One problem."""
        rng, (n_null, n_non_null, n_test) = np.random.default_rng(seed), sizes
        tested = max(1, n_test // 4)
        if random_labels:
            nulls, non_nulls = n_null + n_test - tested, n_non_null + tested
            tested = int(rng.hypergeometric(non_nulls, nulls, n_test))
            n_null, n_non_null = nulls - (n_test - tested), non_nulls - tested
        return self.dataset.draw(rng, n_null, n_non_null, n_test - tested, tested)


def rows_for(data: Any) -> AuthorsRows | DrawnRows | None:
    """Where the problems come from, for any value of the argument `data`."""
    if isinstance(data, str):
        data = catalogue().get("dataset", data)
    if isinstance(data, Dataset):
        return DrawnRows(data)
    return None if data is None else AuthorsRows.of(data)


def _with_test_units(draw: Draw, is_eligible: Array, most: int) -> Draw:
    """The draw with only its first few test rows, or whole clusters, all of whose rows are eligible."""
    units = np.arange(len(draw.truth)) if draw.clusters is None else np.asarray(draw.clusters["test"])
    eligible = [unit for unit in dict.fromkeys(units.tolist()) if is_eligible[units == unit].all()]
    kept = np.flatnonzero(np.isin(units, eligible[:most]))

    def narrowed(by_side: Any) -> Any:
        has_test_values = by_side is not None and "test" in by_side
        return {**by_side, "test": np.asarray(by_side["test"])[kept]} if has_test_values else by_side

    return attrs.evolve(
        draw,
        test=take(draw.test, kept),
        truth=draw.truth[kept],
        groups=narrowed(draw.groups),
        clusters=narrowed(draw.clusters),
        side={name: narrowed(by_side) for name, by_side in (draw.side or {}).items()},
    )


@attrs.frozen(slots=False)
class SmallProblems:
    """A score under audit, with what its checks share."""

    builder: Builder
    replicates: int | None
    seed: int
    rows: AuthorsRows | DrawnRows | None = None
    side: AuditSide = attrs.field(factory=AuditSide)

    @property
    def possible_sizes(self) -> list[Sizes]:
        """The sizes that its rows allow, the largest first."""
        allowed = [sizes for sizes in SIZES if self.rows is None or self.rows.suffice(sizes)]
        if not allowed:
            raise InputError(f"The audit needs at least {SIZES[-1][0] + SIZES[-1][2]} known nulls in its data.")
        return allowed

    def _sample(self, sizes: Sizes, seed: list[int], *, random_labels: bool = False) -> Draw:
        return (self.rows.sample if self.rows else sample)(sizes, seed, random_labels=random_labels)

    def task(self, sizes: Sizes) -> Task:
        """The resolved task at some sizes."""
        task = task_for_sizes(self.builder, sizes, 0.2)
        if isinstance(self.rows, DrawnRows):
            task = task_of_draw(self.builder, self.draw(0, sizes), 0.2)

        def resolved() -> Task:
            return resolve_task(attrs.evolve(task, side={**self.side.kinds, **task.side}), allow_invalid=True)

        return self.side.supplying(resolved)

    def plan(self, sizes: Sizes) -> Plan:
        """The plan at some sizes, valid or not."""
        return make_plan(self.task(sizes))

    @property
    def is_procedure(self) -> bool:
        """Whether the method combines other methods' results. One that cannot be planned counts as it is declared."""
        try:
            return bool(self.plan(SIZES[0]).runs)
        except EcotError:
            return self.builder.is_procedure

    @property
    def rate_name(self) -> str:
        """The short name of the error rate that the method controls."""
        try:
            return self.task(SIZES[0]).error_rate.short_name
        except EcotError:
            return FDR.abbreviation

    @functools.cached_property
    def sizes(self) -> Sizes:
        """The size of its problems."""
        return next((sizes for sizes in self.possible_sizes if self.plan(sizes).fits <= _FITS), SIZES[-1])

    @functools.cached_property
    def alpha(self) -> float:
        """A level at which its problems can have rejections."""
        return 0.2 if self.sizes == SIZES[0] else 0.5

    def draw(self, number: int, sizes: Sizes | None = None) -> Draw:
        """One of its problems."""
        return self._sample(sizes or self.sizes, [self.seed, number])

    def run(self, draw: Draw, seed: int = 0) -> Result:
        """The whole test."""
        settings: dict[str, Any] = {"alpha": self.alpha, "n_jobs": None, "allow_invalid": True, "max_fits": 10**6}
        return self.side.supplying(lambda: run_draw(self.builder, self._with_side(draw, seed), rng=seed, **settings))

    def _with_side(self, draw: Draw, number: int) -> Draw:
        sizes = {side: getattr(draw, side).shape[0] for side in ("null", "non_null", "test")}
        return attrs.evolve(draw, side={**self.side.draw(sizes, [self.seed, number]), **(draw.side or {})})

    def problem(self, draw: Draw) -> Problem:
        """A draw, as a calibrator gets it."""
        data = encode_draw(self.builder, self._with_side(draw, 0))
        task = resolve_task(task_for_data(self.builder, data, 0.2), allow_invalid=True)
        unweighted = attrs.evolve(task, settings=attrs.evolve(task.settings, weights=None))
        return anonymous_problem(unweighted, data, self.seed).problem

    def scores(self, draw: Draw) -> Array:
        """One fit's scores for the calibration rows and the first test row."""
        return self.side.supplying(lambda: self._scores(draw))

    def _scores(self, draw: Draw) -> Array:
        problem = self.problem(draw)
        if not is_permutable(str(problem.builder.symmetry), catalogue().entries["symmetry"]):
            return self.run(draw, self.seed).p_values  # Only its own calibrator can open a view for it.
        scores = problem.fit(problem.test[0]).at(np.append(problem.calibration, problem.test[0]))
        # A label-integrated score may well give the known non-nulls minus infinity, so that they count for nothing.
        return np.maximum(scores, np.finfo(float).min) if problem.builder.label_integrated else scores

    def smallest(self, fault: Callable[[Sizes], str | None]) -> tuple[str, Sizes] | None:
        """The fault at the usual sizes, if there is one, and the smallest sizes at which it looks the same."""
        found = fault(self.sizes)
        if found is None:
            return None
        for sizes in reversed(SIZES[SIZES.index(self.sizes) + 1 :]):
            smaller = fault(sizes)
            if smaller and _gist(smaller) == _gist(found):
                return smaller, sizes
        return found, self.sizes

    @functools.cached_property
    def simulation(self) -> Runs | EcotError:
        """Many draws with their results, or what the score raised on one."""
        random_labels = self.plan(self.sizes).needs_random_labels

        def draw(number: int) -> Draw:
            return self._sample(self.sizes, [self.seed, 1, number], random_labels=random_labels)

        return self._simulated(draw, _MOST_DRAWS)

    @functools.cached_property
    def simulation_of_nulls(self) -> Runs | EcotError:
        """The same with no non-null to test, and so few test rows that a single one can be reported.

        If the labelled rows must be a sample of the test population, the test row is drawn from that population.
        """
        plan = self.plan(self.sizes)
        n_test = min(self.sizes[2], max(1, int(self.alpha * (plan.n_calibration + 1) / 2)))

        def draw(number: int) -> Draw:
            whole = self._sample(self.sizes, [self.seed, 2, number], random_labels=plan.needs_random_labels)
            if plan.needs_random_labels:
                return _with_test_units(whole, np.ones_like(whole.truth), 1)
            return _with_test_units(whole, ~whole.truth, n_test)

        return self._simulated(draw, _MOST_DRAWS_OF_NULLS)

    def _simulated(self, draw_number: Callable[[int], Draw], most: int) -> Runs | EcotError:
        runs, start = [], time.perf_counter()
        needs_both_classes = self.plan(self.sizes).needs_random_labels
        for number in range(self.replicates or most):
            draw = draw_number(number)
            if needs_both_classes and min(draw.null.shape[0], draw.non_null.shape[0]) < 2:
                continue
            try:
                runs.append((draw, self.run(draw, number)))
            except EcotError as error:
                return error
            if not self.replicates and len(runs) >= _FEWEST_DRAWS and time.perf_counter() - start > _SECONDS:
                break
        return runs


def _gist(message: str) -> str:
    return "".join(mark for mark in message if mark.isalpha())[:60]
