"""A simulation asks for one plan many times, so the latest plans of plain scores are kept."""

import functools
from typing import Any

import attrs

from ecot_framework.planning.plan import Plan
from ecot_framework.planning.planner import make_plan, resolve_task
from ecot_framework.planning.task import Task
from ecot_framework.registry.catalogue import Catalogue
from ecot_framework.registry.plugins import catalogue
from ecot_framework.scoring.builder import ScoreBuilder

# A task that is not resolved yet has the defaults in its other fields.
_FIELDS = tuple(name for name in attrs.fields_dict(Task) if name not in ("side", "settings", "auxiliary"))


def planned(task: Task, **arguments: Any) -> tuple[Task, Plan]:
    """The resolved task and its plan. The `arguments` of the call are settings."""
    builder = task.builder
    # An option may be a model that has been changed since, and a composition or a modifier may have a warning to give.
    is_plain = isinstance(builder, ScoreBuilder) and not (builder.options or builder.configuration or builder.parts)
    if (
        is_plain
        and not task.auxiliary
        and all(value is None or type(value) in (str, bool) for value in arguments.values())
    ):
        fields = tuple(getattr(task, name) for name in _FIELDS)
        return _remembered(catalogue(), fields, tuple(task.side.items()), **arguments)
    task = resolve_task(task, **arguments)
    return task, make_plan(task)


@functools.lru_cache(maxsize=32)
def _remembered(
    plugins: Catalogue, fields: tuple[Any, ...], side: tuple[tuple[str, str], ...], **arguments: Any
) -> tuple[Task, Plan]:
    task = resolve_task(Task(**dict(zip(_FIELDS, fields, strict=True)), side=dict(side)), **arguments)
    return task, make_plan(task)
