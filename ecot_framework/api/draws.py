"""Test one draw of a data set, by its labels or by its response."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ecot_framework.api.checks import check_models, check_plan, check_result, check_rows
from ecot_framework.api.finishing import for_the_user
from ecot_framework.api.reading import read, side_arguments
from ecot_framework.api.result import Result
from ecot_framework.api.selecting import split_by_response
from ecot_framework.api.steps import run
from ecot_framework.data.auxiliary import by_name
from ecot_framework.data.draws import Draw
from ecot_framework.data.inputs import Data
from ecot_framework.data.order.anonymous import seed_from
from ecot_framework.errors import collecting
from ecot_framework.numerics.arrays import stack
from ecot_framework.numerics.compute import on_cores
from ecot_framework.planning.planner import task_for_data, task_for_side
from ecot_framework.planning.rates import holds_out_labelled, rate_of
from ecot_framework.planning.remembering import planned
from ecot_framework.planning.settings import settings_of
from ecot_framework.planning.task import Task
from ecot_framework.scoring.builder import Builder


def _arguments(builder: Builder, draw: Draw) -> dict[str, Any]:
    """The draw's own groups, clusters and side data, except where the method names a column or says False."""
    settings = settings_of(builder)
    return {name: getattr(draw, name) for name in ("groups", "clusters", "side") if getattr(settings, name) is None}


def _with_labelled_as_one(by_side: Any) -> Any:
    """Arrays for the test rows, the nulls and the non-nulls, under the keys that `conformal_select` takes."""
    if not isinstance(by_side, Mapping) or "null" not in by_side:
        return by_side
    labelled = np.concatenate([by_side[side] for side in ("null", "non_null") if side in by_side])
    return {"test": by_side.get("test"), "labelled": labelled}


def _loss_for(builder: Builder, draw: Draw, settings: Mapping[str, Any]) -> Any:
    """The draw's function from responses to losses, if the method's tester and error rate would both read those."""
    if draw.loss is None or draw.response is None:
        return None
    in_force = settings_of(builder, **settings)
    return draw.loss if holds_out_labelled(in_force) and rate_of(in_force).reads_outcome else None


def task_of_draw(builder: Builder, draw: Draw, alpha: float) -> Task:
    """The task of a method on a draw, for which the features need not be encoded."""
    rows = {"null": draw.null, "non-null": draw.non_null, "test": draw.test}
    sizes = {side: 0 if of_side is None else np.shape(of_side)[0] for side, of_side in rows.items()}
    side, clusters = side_arguments(settings_of(builder, **_arguments(builder, draw)), rows).encode(sizes)
    task = task_for_side(builder, list(sizes.values()), side, clusters, alpha)
    return attrs.evolve(
        task,
        has_response=draw.response is not None,
        has_losses=_loss_for(builder, draw, {}) is not None,
        auxiliary={name: np.shape(rows)[0] for name, rows in by_name(draw.auxiliary).items()},
    )


def encode_draw(builder: Builder, draw: Draw, **settings: Any) -> Data:
    """The rows of a draw, encoded as the method asks, in a call with these further `settings`."""
    arguments = {**_arguments(builder, draw), **settings, "auxiliary": draw.auxiliary}
    if draw.response is None:
        return read(builder, draw.test, draw.null, draw.non_null, **arguments)
    arguments |= {name: _with_labelled_as_one(arguments.get(name)) for name in ("groups", "clusters")}
    if arguments.get("side"):
        arguments["side"] = {name: _with_labelled_as_one(by_side) for name, by_side in arguments["side"].items()}
    loss = _loss_for(builder, draw, settings)
    wanted = (None, None, loss) if loss else (draw.above, draw.region, None)
    data, _ = split_by_response(
        builder, draw.test, stack(draw.null, draw.non_null), draw.response, *wanted, **arguments
    )
    return data


def run_draw(
    builder: Builder, draw: Draw, *, alpha: float, rng: int, n_jobs: int | None, warns: bool = False, **settings: Any
) -> Result:
    """The result of a method on a draw. The other arguments are those of `conformal_test`.

    A simulation knows its truth, so only if it `warns` are the rows searched for signs that an assumption fails. What
    would be refused is refused either way.
    """
    with on_cores(n_jobs), collecting() as warnings:
        data = encode_draw(builder, draw, tester=settings.get("tester"), error_rate=settings.get("error_rate"))
        task, plan = planned(task_for_data(builder, data, alpha), **settings)
        looks_exchangeable = False
        if warns:
            looks_exchangeable = check_rows(task, plan, data)
        else:
            check_plan(task, plan)
            check_models(task.builder, data, holds_out_labelled=task.holds_out_labelled)
        result = run(task, plan, data, seed_from(rng))
        check_result(result, with_scores=looks_exchangeable)
    return for_the_user(result, data, warnings)
