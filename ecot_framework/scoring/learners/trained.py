"""Find the trained models among a method's options."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ecot_framework.scoring.learners.inspection import holds_frozen
from ecot_framework.scoring.learners.models import Learner
from ecot_framework.scoring.parameters import parameters_of


def learner_of(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with the function's default `learner` if that is an estimator and none was set."""
    parameter = parameters_of(function).get("learner")
    if parameter and hasattr(parameter.default, "fit"):
        return {"learner": parameter.default, **options}
    return dict(options)


@functools.lru_cache(maxsize=64)
def _made(make: Callable[[], Any]) -> Any:
    """The estimator of a named learner. It is only looked at, so one serves all who ask."""
    return make()


def estimators_in(value: object) -> Iterator[Any]:
    """Yield the estimators in an option's value, which may be a list or a dict. A named learner is made."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for part in value:
            yield from estimators_in(part)
    elif hasattr(value, "fit") and not isinstance(value, type):
        yield value
    elif isinstance(value, Learner):
        yield _made(value.make)


def frozen_in(value: object) -> list[Any]:
    """Return the estimators in an option's value that have a frozen part."""
    return [estimator for estimator in estimators_in(value) if holds_frozen(estimator)]
