"""Find the trained models among a method's options."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ecot_framework.scoring.learners.anatomy import holds_frozen


def learner_of(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with the function's default `learner` if that is an estimator and none was set."""
    parameter = inspect.signature(function).parameters.get("learner")
    return {"learner": parameter.default, **options} if parameter and hasattr(parameter.default, "fit") else {**options}


@functools.lru_cache(maxsize=64)
def _made(make: Callable[[], Any]) -> Any:
    return make()


def estimators_in(value: object) -> Iterator[Any]:
    """The estimators in an option's value, which may be a list or a dict. A named learner is made."""
    if isinstance(value, list | tuple | Mapping):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from estimators_in(part)
    elif hasattr(value, "fit") and not isinstance(value, type):
        yield value
    elif hasattr(value, "make"):
        yield _made(value.make)


def frozen_in(value: object) -> list[Any]:
    """The estimators in an option's value that have a frozen part."""
    return [estimator for estimator in estimators_in(value) if holds_frozen(estimator)]
