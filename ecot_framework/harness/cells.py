"""Expand a study into cells: one method on one data set at one point of the grid."""

import hashlib
import itertools
import os
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.draws import task_of_draw
from ecot_framework.data.draws import Dataset, Draw
from ecot_framework.errors import EcotError, InputError, PluginError, blamed, unknown
from ecot_framework.harness import external, streams
from ecot_framework.harness.fingerprint import fingerprint
from ecot_framework.harness.sources import open_source, suite_of
from ecot_framework.harness.study import SIZES, Entry, Study, keys_of, settings_at
from ecot_framework.planning.options import (
    function_options,
    general_options,
    method,
    options_of_its_steps,
    takes_as_its_own,
)
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import make_plan, resolve_task, tasks_of_runs, tester_of
from ecot_framework.planning.rates import any_level, check_level, error_rate, rate_of
from ecot_framework.planning.settings import settings_of
from ecot_framework.planning.task import Task
from ecot_framework.registry.entries import FDR, ErrorRate, needs_outcome
from ecot_framework.registry.plugins import catalogue, methods
from ecot_framework.scoring.builder import Builder, ScoreBuilder
from ecot_framework.scoring.describing import as_called, describe
from ecot_framework.scoring.parameters import keyword_options

# With no methods named, a study takes every installed one that needs at most this many fits.
SMALL_BUDGET = 10


def _likelihood_ratio(view: object, rng: object) -> None:
    raise InputError("The oracle runs only in a comparison, where each draw brings its likelihood ratio.")


ORACLE = ScoreBuilder(
    function=_likelihood_ratio,
    name="oracle",
    symmetry="fixed",
    remarks=("The score is the simulation's true likelihood ratio, which no method can beat.",),
)


def wants_true_weights(builder: Builder) -> bool:
    """Whether a method asks for the simulation's own weights. TOML reads a bare `true` as a truth value."""
    asked = builder.configuration.get("weights")
    return asked is True or (isinstance(asked, str) and asked == "true")


def _seed(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8])


@attrs.frozen(eq=False)
class Sampler:
    """A data set with its sizes and options. A replicate's rows depend on its name and number alone."""

    dataset: Dataset
    counts: tuple[int, int, int, int]
    options: Mapping[str, Any]
    seed: int

    def draw(self, replicate: int) -> Draw:
        """The rows that every method sees in a replicate."""
        rng = np.random.default_rng(_seed(self.seed, self.dataset.name, replicate, "rows"))
        with blamed(f"The data set {self.dataset.name}"):
            draw = self.dataset.draw(rng, *self.counts, **self.options)
        if not isinstance(draw, Draw) or np.shape(draw.truth) != np.shape(draw.test)[:1]:
            raise PluginError(f"The data set {self.dataset.name} must return a Draw, with a truth for each test row.")
        if draw.outcome is not None and np.shape(draw.outcome)[:1] != np.shape(draw.truth):
            raise PluginError(f"The data set {self.dataset.name} must give its Draw an outcome for each test row.")
        return draw

    def method_seed(self, replicate: int, *, second: bool = False) -> int:
        """One seed for all methods, so that two which differ in one step are compared with the rest held equal."""
        return _seed(self.seed, self.dataset.name, replicate, "second seed" if second else "method")


@attrs.frozen(eq=False, kw_only=True)
class Cell:
    """`key` changes with anything that could change the results. A method that cannot run here has a `refusal`."""

    dataset: str
    method: str
    point: Mapping[str, Any]
    sampler: Sampler
    builder: Builder
    alpha: float
    key: str
    plan: Plan | None
    refusal: str | None
    has_response: bool = False
    second_seed: bool = False
    error_rate: ErrorRate = FDR
    stream: streams.AsAStream | None = None

    @property
    def unequal_shares(self) -> bool:
        """Whether the guarantee needs labelled and test rows with one share of non-nulls, and the draws are not so."""
        null, non_null, test_null, test_non_null = self.sampler.counts
        gap = non_null / (null + non_null) - test_non_null / (test_null + test_non_null)
        return bool(self.plan and self.plan.needs_random_labels and not self.has_response and abs(gap) > 0.01)


def _takes(builder: Builder, key: str) -> bool:
    if isinstance(builder, external.OutsideMethod):
        return key in external.options_of(builder)
    return key in (*function_options(builder), *general_options(builder))


def _of_a_stream(builder: Builder, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those options that are for a monitor. One that the method itself takes is the method's."""
    if isinstance(builder, external.OutsideMethod):
        return {}
    return {
        key: value for key, value in options.items() if key in streams.OPTIONS and not takes_as_its_own(builder, key)
    }


def _configured(builder: Builder, options: Mapping[str, Any]) -> Builder:
    return (
        external.with_options(builder, options)
        if isinstance(builder, external.OutsideMethod)
        else method(builder, **options)
    )


def _points(grid: Mapping[str, list[Any]]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each point of the grid: its place on each axis, and the values that it sets."""
    for values in itertools.product(*grid.values()):
        point = dict(zip(grid, values, strict=True))
        yield point, {key: part for axis, value in point.items() for key, part in settings_at(axis, value).items()}


def _distinct(titles: list[str]) -> list[str]:
    """The titles, with a number on each that repeats an earlier one."""
    return [
        f"{title} #{titles[: k + 1].count(title)}" if title in titles[:k] else title for k, title in enumerate(titles)
    ]


def sampler_of(dataset: Dataset, options: Mapping[str, Any], study: Study, setting: Mapping[str, Any]) -> Sampler:
    """The sampler of a data set with its own `options`, at the point of the grid that has this `setting`."""
    taken = keyword_options(dataset.draw, 1)
    for key in set(options) - {*SIZES, *taken}:
        raise unknown(f"option of {dataset.name}:", key, [*SIZES, *taken])
    values = {**SIZES, **dataset.sizes, **study.sizes, **study.options, **options, **setting}
    non_null = round(values["share"] * values["test"])
    counts = int(values["null"]), int(values["non_null"]), int(values["test"] - non_null), non_null
    its_options = {key: value for key, value in values.items() if key in taken and key not in SIZES}
    return Sampler(dataset, counts, its_options, int(study.seed))


def _code(task: Task, plan: Plan) -> list[Any]:
    """The calibrators and testers that a plan names, with those of its runs."""
    if plan.runs:
        return [tester_of(task, plan), *map(_code, tasks_of_runs(task), plan.runs)]
    return [tester_of(task, plan), catalogue().get("calibrator", plan.calibrator)]


def _planned(builder: Builder, draw: Draw, alpha: float) -> tuple[Task, Plan]:
    """The resolved task and the plan of a method on a draw. It raises an `EcotError` if the method cannot run there."""
    if wants_true_weights(builder) and draw.weights is None:
        raise InputError('weights="true" needs a simulation of covariate shift.')
    task = resolve_task(task_of_draw(builder, draw, alpha))
    if draw.outcome is None and needs_outcome(task.error_rate):
        raise InputError(f"The error rate {task.error_rate.label} needs the true responses. Give the Draw an outcome.")
    return task, make_plan(task)


def _rate_if_known(builder: Builder) -> ErrorRate:
    """The rate that a refused method would have controlled. The refusal may be that it names none."""
    try:
        return rate_of(settings_of(builder))
    except EcotError:
        return FDR


def _how_it_runs(
    builder: Builder, draw: Draw, alpha: float, asked_rate: Any, of_a_stream: Mapping[str, Any]
) -> tuple[dict[str, Any], list[Any]]:
    """The `plan`, `refusal` and `error_rate` of a method's cell, and all the code that would run in it.

    A method from outside has no plan, and is judged by the rate that the study has asked for. One with options
    `of_a_stream` has a `stream` in place of a plan.
    """
    if isinstance(builder, external.OutsideMethod):
        return {"plan": None, "refusal": None, "error_rate": error_rate(asked_rate or FDR)}, [builder]
    try:
        if builder.function is ORACLE.function and draw.likelihood_ratio is None:
            raise InputError("The oracle needs a simulation, whose likelihood ratio is known.")
        if of_a_stream:
            stream, task = streams.AsAStream.planned(builder, draw, alpha, of_a_stream)
            fields = {"plan": None, "refusal": None, "error_rate": stream.choices.rate, "stream": stream}
            return fields, [task.builder, stream]
        task, plan = _planned(builder, draw, alpha)
    except EcotError as error:
        return {"plan": None, "refusal": str(error), "error_rate": _rate_if_known(builder)}, [builder]
    return {"plan": plan, "refusal": plan.refusal, "error_rate": task.error_rate}, [task.builder, *_code(task, plan)]


def _builder(entry: Entry, study: Study) -> tuple[Builder, dict[str, Any]]:
    """An entry's method, and those of its options that are for a monitor."""
    if function := external.function_of(entry.what, study.folder):
        return external.with_options(external.as_builder(function), entry.options), {}
    is_oracle = entry.what == ORACLE.name and ORACLE.name not in catalogue().entries["method"]
    bare = method(ORACLE if is_oracle else entry.what)
    of_a_stream = _of_a_stream(bare, entry.options)
    return method(bare, **{key: value for key, value in entry.options.items() if key not in of_a_stream}), of_a_stream


def _sources(study: Study) -> tuple[list[tuple[Entry, Dataset, str, dict[str, Any]]], dict[str, str]]:
    """The data sets, and the files of a suite that cannot be read or are too small, with the reason."""
    sources, unfit = [], {}
    for given in study.datasets or [Entry("digits")]:
        suite = suite_of(given, study)
        if suite is None:
            sources.append((given, *open_source(given, study)))
            continue
        for entry in suite:
            try:
                dataset, digest, options = open_source(entry, study)
                for _, setting in _points(study.grid):
                    sampler_of(dataset, options, study, setting).draw(0)
                sources.append((entry, dataset, digest, options))
            except InputError as error:
                unfit[os.path.basename(entry.what) if os.path.isabs(entry.what) else entry.what] = str(error)
    if not sources:
        raise InputError("No file of the suite can be used. {}: {}".format(*next(iter(unfit.items()))))
    return sources, unfit


def _check_keys(study: Study, builders: list[Builder], of_draws: Collection[str]) -> None:
    """Refuse an option, or an axis of the grid, that nothing in the study takes."""
    keys = {*study.options, *(key for axis in study.grid for key in keys_of(axis))} - {"error_rate", *of_draws}
    builders = [_with_its_steps(each, study, setting) for each in builders for _, setting in _points(study.grid)]
    for key in keys:
        if not any(
            _takes(builder, key) or key in options_of_its_steps(builder) or _of_a_stream(builder, {key: None})
            for builder in builders
        ):
            raise InputError(f"No method or data set of this study takes {key!r}. Check its spelling.")


def _offered(builder: Builder, study: Study, setting: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a study offers a method. The grid's come first, then its own, and last the whole study's."""
    own = {*builder.configuration, *(key for key, is_set in options_of_its_steps(builder).items() if is_set)}
    if "tester" in builder.configuration:  # A tester brings its own error rate.
        own.add("error_rate")
    return {key: value for key, value in study.options.items() if key not in own} | dict(setting)


def _with_its_steps(builder: Builder, study: Study, setting: Mapping[str, Any]) -> Builder:
    """The method with any tester or calibrator that the study sets. Those decide which further options it takes."""
    offered = _offered(builder, study, setting)
    steps = [key for key in offered if key in ("tester", "calibrator") and _takes(builder, key)]
    return _configured(builder, {key: offered[key] for key in steps})


def _with_study_options(
    builder: Builder, study: Study, setting: Mapping[str, Any], of_draws: Collection[str]
) -> Builder:
    """The method with those options that it takes. The keys `of_draws` never go to its tester or its calibrator."""
    of_steps = options_of_its_steps(_with_its_steps(builder, study, setting)).keys() - of_draws
    offered = _offered(builder, study, setting)
    return _configured(builder, {key: offered[key] for key in offered if key in of_steps or _takes(builder, key)})


def _too_costly(plan: Plan | None, refusal: str | None) -> str | None:
    """Why a study that names no methods leaves an installed one out, if it does."""
    if plan is None:
        return refusal
    if refusal or plan.fits > SMALL_BUDGET:
        return f"It needs {min(plan.fits, 10**15):,} fits or more."
    return None


def _first_draw(sampler: Sampler, title: str) -> Draw:
    try:
        return sampler.draw(0)
    except InputError as error:
        raise InputError(f"{title}: {error}") from None


def expand(study: Study) -> tuple[list[Cell], dict[str, str]]:
    """The cells, and the installed methods and files of a suite that were left out, with the reason."""
    sources, unfit = _sources(study)
    entries = study.methods or [Entry(name) for name in [*methods(), ORACLE.name]]
    builders = [_builder(entry, study) for entry in entries]
    of_draws = {"alpha", *SIZES, *(key for _, dataset, _, _ in sources for key in keyword_options(dataset.draw, 1))}
    _check_keys(study, [builder for builder, _ in builders], of_draws)
    labels = [as_called(builder.name, {**builder.configuration, **own}) for builder, own in builders]
    method_titles = _distinct([entry.title or label for entry, label in zip(entries, labels, strict=True)])
    dataset_titles = _distinct(
        [entry.title or describe({"name": dataset.name, **options}) for entry, dataset, _, options in sources]
    )
    cells, left_out = [], {}
    for dataset_title, (_, dataset, digest, options) in zip(dataset_titles, sources, strict=True):
        for point, setting in _points(study.grid):
            sampler, alpha = sampler_of(dataset, options, study, setting), setting.get("alpha", study.alpha)
            draw = _first_draw(sampler, dataset_title)
            the_draws = [digest, dataset.name, sampler.counts, sampler.options, sampler.seed]
            for title, (as_named, own) in zip(method_titles, builders, strict=True):
                builder = _with_study_options(as_named, study, setting, of_draws)
                of_study, of_point = (
                    {key: each[key] for key in each.keys() - sampler.options} for each in (study.options, setting)
                )
                of_a_stream = _of_a_stream(builder, {**of_study, **own, **of_point})
                fields, code = _how_it_runs(
                    builder, draw, alpha, {**study.options, **setting}.get("error_rate"), of_a_stream
                )
                check_level(any_level(alpha), fields["error_rate"])
                reason = None if study.methods else _too_costly(fields["plan"], fields["refusal"])
                if reason:
                    left_out[title] = reason
                    continue
                cell = Cell(
                    dataset=dataset_title,
                    method=title,
                    point=point,
                    sampler=sampler,
                    builder=builder,
                    alpha=alpha,
                    key=fingerprint([*the_draws, alpha, code, fields["error_rate"]], title)[:32],
                    has_response=draw.response is not None,
                    **fields,
                )
                cells.append(cell)
    if not cells:
        raise InputError("No installed method fits the small budget at these sizes. Name the methods to compare.")
    that_run = {cell.method for cell in cells} | {ORACLE.name}
    return cells, unfit | {title: why for title, why in left_out.items() if title not in that_run}
