"""Small problems on which a score is audited."""

import functools
import math
import textwrap
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.draws import encode_draw, run_draw, task_of_draw
from ecot_framework.api.result import Result
from ecot_framework.audit.inputs.request import Request
from ecot_framework.audit.inputs.side import AuditSide
from ecot_framework.audit.inputs.sources import SMALLEST, DrawnRows, GaussianRows, Sizes, with_random_labels
from ecot_framework.audit.judging.cost import cost_of
from ecot_framework.audit.judging.reproduction import QUIETLY, program
from ecot_framework.audit.judging.watchdog import tick
from ecot_framework.calibration.calibrating import anonymous_problem
from ecot_framework.calibration.problem import Problem
from ecot_framework.data.draws import Draw
from ecot_framework.errors import EcotError, counted
from ecot_framework.numerics.arrays import Array, Rows, is_frame, is_sparse, stack, take
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import make_plan, resolve_task, task_for_data, task_for_sizes
from ecot_framework.planning.rates import holds_out_labelled, rate_of
from ecot_framework.planning.settings import settings_of
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import FDR, MEAN_LOSS, ErrorRate
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import Builder
from ecot_framework.symmetry.declarations import is_permutable

Runs = list[tuple[Draw, Result]]

# A score's form is checked at the largest of these sizes that is within `_FITS`, or else at the smallest.
SIZES: tuple[Sizes, ...] = ((60, 24, 20), (24, 12, 6), (12, 6, 4), (6, 4, 2), SMALLEST)
_FITS = 70
# Unless the number of draws is given, a simulation has as many as this budget allows, within these limits.
_BUDGET = 40_000
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_DRAWS_OF_NULLS = 12, 1000, 3000
# The draws are kept, so together they have at most this many cells, unless more work is asked for.
_MOST_CELLS = 2 * 10**7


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
        outcome=None if draw.outcome is None else np.asarray(draw.outcome)[kept],
        groups=narrowed(draw.groups),
        clusters=narrowed(draw.clusters),
        side={name: narrowed(by_side) for name, by_side in (draw.side or {}).items()},
    )


def _one_less(response: Array) -> Array:
    return 1 - response


@attrs.frozen(slots=False)
class SmallProblems:
    """A score under audit, with what its checks share."""

    builder: Builder
    request: Request

    @property
    def seed(self) -> int:
        """The seed of the audit."""
        return self.request.seed

    @property
    def side(self) -> AuditSide:
        """The side data of the audit."""
        return self.request.side

    @property
    def rows(self) -> GaussianRows:
        """Where its problems come from."""
        return self.request.rows or GaussianRows()

    def _sample(self, sizes: Sizes, seed: list[int], *, random_labels: bool = False) -> Draw:
        rng, counts = np.random.default_rng(seed), self.rows.counts(sizes)
        draw = self.rows.draw(rng, with_random_labels(rng, counts) if random_labels else counts)
        if draw.outcome is not None or not self._rate.reads_outcome:
            return draw
        draw = attrs.evolve(draw, outcome=1.0 * draw.truth)
        if not self._makes_up_responses or draw.response is not None:
            return draw
        response = np.repeat([0.0, 1.0], [draw.null.shape[0], draw.non_null.shape[0]])
        return attrs.evolve(draw, response=response, above=0.0, loss=_one_less if self._has_losses else None)

    @functools.cached_property
    def _rate(self) -> ErrorRate:
        return rate_of(settings_of(self.builder))

    @property
    def _makes_up_responses(self) -> bool:
        """Whether rows that have none get the response 0 if they are null, and otherwise 1."""
        return self._rate.reads_outcome and holds_out_labelled(settings_of(self.builder))

    @property
    def _has_losses(self) -> bool:
        return self._makes_up_responses and self._rate.name == MEAN_LOSS.name

    def _weights_of(self, draw: Draw) -> Any:
        """Those of a simulated shift, unless the method has its own."""
        return draw.weights if settings_of(self.builder).weights is None else None

    def task(self, sizes: Sizes) -> Task:
        """The resolved task at some sizes."""
        traits = {"has_response": self._makes_up_responses, "has_losses": self._has_losses}
        task, weights = task_for_sizes(self.builder, sizes, 0.2, **traits), None
        if isinstance(self.rows, DrawnRows):
            draw = self.draw(0, sizes)
            task, weights = task_of_draw(self.builder, draw, 0.2), self._weights_of(draw)

        def resolved() -> Task:
            with_side = attrs.evolve(task, side={**self.side.kinds, **task.side})
            with_side = attrs.evolve(
                with_side, auxiliary={**dict.fromkeys(self.side.auxiliary, sizes[0]), **task.auxiliary}
            )
            return resolve_task(with_side, weights=weights, allow_invalid=True)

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
        """The size of the problems on which its form is checked."""
        possible = (sizes for sizes in SIZES if not self.rows.shortage(sizes))
        return next((sizes for sizes in possible if self.plan(sizes).fits <= _FITS), SMALLEST)

    @property
    def simulated_sizes(self) -> Sizes:
        """The size of those on which its error rate is simulated."""
        return self.request.sizes or self.sizes

    @functools.cached_property
    def alpha(self) -> float:
        """A level at which its problems can have rejections."""
        return 0.2 if self.simulated_sizes[0] >= SIZES[0][0] else 0.5

    def draw(self, number: int, sizes: Sizes | None = None) -> Draw:
        """One of its problems."""
        return self._sample(sizes or self.sizes, [self.seed, number])

    def run(self, draw: Draw, seed: int = 0) -> Result:
        """The whole test."""
        tick()
        settings: dict[str, Any] = {"alpha": self.alpha, "n_jobs": None, "allow_invalid": True, "max_fits": 10**6}
        settings["weights"] = self._weights_of(draw)
        return self.side.supplying(lambda: run_draw(self.builder, self._with_side(draw, seed), rng=seed, **settings))

    def _with_side(self, draw: Draw, number: int) -> Draw:
        sizes = {side: getattr(draw, side).shape[0] for side in ("null", "non_null", "test")}
        drawn = self.side.draw(sizes, [self.seed, number], draw.truth)
        auxiliary = {name: self._auxiliary_rows(draw, number) for name in self.side.auxiliary}
        return attrs.evolve(
            draw, side={**drawn, **(draw.side or {})}, auxiliary={**auxiliary, **(draw.auxiliary or {})}
        )

    def _auxiliary_rows(self, draw: Draw, number: int) -> Rows:
        """Rows of another draw. With no non-null to test they are all alike, so that every row stands out from them."""
        other = self._sample(self.simulated_sizes, [self.seed, 3, number])
        if draw.truth.any():
            return stack(other.null, other.non_null)
        if is_numeric(other.null):
            return other.null.mean(axis=0) + other.null / 100
        return take(other.null, np.zeros(other.null.shape[0], int))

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
        tick()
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
        random_labels = self.plan(self.simulated_sizes).needs_random_labels

        def draw(number: int) -> Draw:
            return self._sample(self.simulated_sizes, [self.seed, 1, number], random_labels=random_labels)

        return self._simulated(draw, _MOST_DRAWS)

    @functools.cached_property
    def simulation_of_nulls(self) -> Runs | EcotError:
        """The same with no non-null to test, and so few test rows that a single one can be reported.

        If the labelled rows must be a sample of the test population, the test row is drawn from that population.
        """
        sizes = self.simulated_sizes
        plan = self.plan(sizes)
        n_test = min(sizes[2], max(1, int(self.alpha * (plan.n_calibration + 1) / 2)))

        def draw(number: int) -> Draw:
            whole = self._sample(sizes, [self.seed, 2, number], random_labels=plan.needs_random_labels)
            if plan.needs_random_labels:
                return _with_test_units(whole, np.ones_like(whole.truth), 1)
            return _with_test_units(whole, ~whole.truth, n_test)

        return self._simulated(draw, _MOST_DRAWS_OF_NULLS)

    def _n_draws(self, first: Draw, most: int) -> int:
        if self.request.replicates:
            return self.request.replicates
        cost = cost_of(lambda: self.run(first), first.null.shape[0] + len(first.truth))
        cells = sum(rows.nnz + 1 if is_sparse(rows) else math.prod(rows.shape) for rows in (first.null, first.test))
        affordable = min(_BUDGET / cost, _MOST_CELLS / cells, most) * self.request.budget(1)
        return max(int(affordable), _FEWEST_DRAWS)

    def _simulated(self, draw_number: Callable[[int], Draw], most: int) -> Runs | EcotError:
        needs_both_classes = self.plan(self.simulated_sizes).needs_random_labels

        def has_enough_labels(draw: Draw) -> bool:
            return not needs_both_classes or min(draw.null.shape[0], draw.non_null.shape[0]) >= 2

        try:
            first = next(filter(has_enough_labels, map(draw_number, range(_FEWEST_DRAWS))), None)
            draws = enumerate(map(draw_number, range(self._n_draws(first, most) if first else 0)))
            return [(draw, self.run(draw, number)) for number, draw in draws if has_enough_labels(draw)]
        except EcotError as error:
            return error

    def in_words(self, runs: Runs) -> str:
        """The rows of a simulation, and whether they are fewer than the author's."""
        draw = runs[0][0]
        non_nulls = "all null" if not any(draw.truth.any() for draw, _ in runs) else "with non-nulls among them"
        words = (
            f"{counted(draw.null.shape[0], 'null')}, {counted(draw.non_null.shape[0], 'known non-null')} and "
            f"{counted(len(draw.truth), 'test row')}, {non_nulls}, drawn from {self.rows.words}"
        )
        is_cut_down = self.request.rows and not self.request.sizes
        return f"{words} (for more rows in each draw, give sizes)" if is_cut_down else words

    def code(self, definition: str, runs: Runs, figure: str = "result.loss(d.truth, outcome)") -> str:
        """The lines that print the mean of a figure of each draw `d`. Those of `definition` define `method`."""
        draw, result = runs[0]
        counts = self.rows.counts(self.simulated_sizes)
        if not any(draw.truth.any() for draw, _ in runs):
            counts = (
                counts[0],
                counts[1],
                len(result.rejected if draw.clusters is None else set(draw.clusters["test"])),
                0,
            )
        remarks = [
            f"# Add the side data {name!r} to each draw." for name in self.side.kinds if name not in (draw.side or {})
        ]
        which = "those of another draw" if counts[3] else "the mean null, repeated"
        made_up = [name for name in self.side.auxiliary if name not in (draw.auxiliary or {})]
        remarks += [f"# Add the auxiliary rows {name!r} to each draw: {which}." for name in made_up]
        if result.plan.needs_random_labels:
            remarks.append("# The audit drew the numbers of non-nulls at random too, so its rate differs a little.")
        body = f"""losses = []
for seed in range({max(len(runs), 300)}):
    d = draw(np.random.default_rng(seed), *{counts})
    outcome = 1.0 * d.truth if d.outcome is None else d.outcome
    beside = dict(groups=d.groups, clusters=d.clusters, side=d.side, weights=d.weights, auxiliary=d.auxiliary)
    settings = dict(method=ecot.method(method, allow_invalid=True), alpha={self.alpha}, rng=seed)
{self._call(draw)}
    losses.append({figure})
print(np.mean(losses))"""
        return program(f"{definition}\n{QUIETLY}", self.rows.code, "\n".join([*remarks, body]))

    def _call(self, draw: Draw) -> str:
        """The lines that test the draw `d`."""
        if draw.response is None:
            return "    result = ecot.conformal_test(d.test, d.null, d.non_null, **settings, **beside)"
        made_up = "np.repeat([0.0, 1.0], [d.null.shape[0], d.non_null.shape[0]])"
        wanted = "above=d.above, region=d.region" if draw.region else f"above={draw.above!r}"
        if draw.loss and self._makes_up_responses:
            wanted = "loss=d.loss or (lambda y: 1 - y)"
        return f"""    labelled = ecot.stack(d.null, d.non_null)
    response = {made_up} if d.response is None else d.response
    as_one = lambda x: x and {{"labelled": np.concatenate([x["null"], x["non_null"]]), "test": x["test"]}}
    beside |= dict(groups=as_one(d.groups), clusters=as_one(d.clusters))
    beside["side"] = d.side and {{name: as_one(x) if "null" in x else x for name, x in d.side.items()}}
    result = ecot.conformal_select(d.test, labelled, response, {wanted}, **settings, **beside)"""


def _gist(message: str) -> str:
    return "".join(mark for mark in message if mark.isalpha())[:60]
